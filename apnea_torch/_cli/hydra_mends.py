"""Everything that reaches into Hydra 1.3's private parts."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

from hydra._internal.utils import get_args
from hydra.core.utils import JobReturn

from apnea_torch._errors import InputError

_RETURN_VALUE: property = vars(JobReturn)["return_value"]


def hydra_arguments() -> argparse.Namespace:
    """The command line as Hydra will read it."""
    return get_args()


@contextmanager
def mended_hydra() -> Iterator[None]:
    with (
        # From Python 3.14 argparse checks each help text, and one of Hydra's is not a string.
        patch.object(argparse.ArgumentParser, "_check_help", lambda *_: None, create=True),
        patch.object(JobReturn, "return_value", _RETURN_VALUE.getter(_quiet_return_value)),
    ):
        yield


def _quiet_return_value(job: JobReturn) -> Any:
    """Hydra announces a failed job with all its overrides. Our own errors need no such preface."""
    if isinstance(job._return_value, InputError):
        raise job._return_value
    return _RETURN_VALUE.__get__(job)
