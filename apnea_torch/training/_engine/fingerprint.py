"""Settings as text that changes whenever they, or a user's code behind them, change."""

import inspect
import uuid
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from apnea_torch._cache import digest


def attributes(part: object) -> dict[str, Any]:
    """The settings of a mode or of one of its parts, be it a dataclass or a plain class."""
    own = dict(getattr(part, "__dict__", {}))
    if is_dataclass(part):
        own = {field.name: getattr(part, field.name) for field in fields(part)} | own
        for field in fields(part):
            if not field.repr:
                del own[field.name]
    return own


def foreign_code(part: object) -> str | None:
    """A hash of the files that define a user's class; None for a class of ours.

    Code without a file, as in a notebook, never matches: nothing made with it is reused.
    """
    classes = [
        base
        for base in type(part).__mro__
        if base.__module__.partition(".")[0] not in ("apnea_torch", "abc", "builtins", "typing")
    ]
    try:
        sources = [Path(inspect.getfile(base)).read_bytes() for base in classes]
    except (OSError, TypeError):
        return uuid.uuid4().hex[:12]
    return digest(*sources)[:12] if sources else None


def fingerprint(value: object) -> str:
    if isinstance(value, Tensor):
        return digest(value.detach().cpu().numpy())
    if isinstance(value, list | tuple):
        return digest(*map(fingerprint, value))
    if isinstance(value, dict):
        return fingerprint(list(value.items()))
    ours = any(base.__module__.startswith("apnea_torch.") for base in type(value).__mro__)
    if isinstance(value, np.ndarray) or not ours:
        return digest(value)
    return digest(type(value).__qualname__, foreign_code(value), fingerprint(attributes(value)))
