"""The model file: safetensors, with one JSON header. Opening it runs no code."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save

from apnea_torch._errors import InputError
from apnea_torch._files import write_atomically

FORMAT_VERSION = 2  # added dip models, lags and magnitudes; format 1 is read as it is
_KEY = "apnea_torch"


@dataclass(frozen=True)
class StoredModel:
    """`kind` names the class that understands `tensors` and `settings`."""

    kind: str
    tensors: dict[str, torch.Tensor]
    settings: dict[str, Any]
    provenance: dict[str, Any]


def write_model(path: Path, model: StoredModel) -> None:
    tensors = {name: t.detach().cpu().contiguous().clone() for name, t in model.tensors.items()}
    header = {
        "format_version": FORMAT_VERSION,
        "kind": model.kind,
        "settings": model.settings,
        "provenance": model.provenance,
    }
    header = json.loads(json.dumps(header))  # the checksum covers what a reader will see
    header["sha256"] = _checksum(tensors, header)
    write_atomically(path, save(tensors, {_KEY: json.dumps(header, sort_keys=True)}))


def read_model(path: Path) -> StoredModel:
    if not path.is_file():
        raise InputError(f"{path}: no such model file. Name a run's model.safetensors.")
    try:
        with safe_open(path, "pt") as file:
            header = json.loads((file.metadata() or {})[_KEY])
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        version, checksum = int(header["format_version"]), header.pop("sha256", None)
    except (SafetensorError, OSError, KeyError, ValueError, TypeError) as error:
        raise damaged(path) from error
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: the model has format {version}, newer than this release reads "
            f"({FORMAT_VERSION}). Upgrade apnea-torch."
        )
    if checksum != _checksum(tensors, header):
        raise damaged(path)
    return StoredModel(header["kind"], tensors, header["settings"], header["provenance"])


def damaged(path: Path) -> InputError:
    return InputError(
        f"{path}: the file is damaged or is not an apnea-torch model. Copy it again or retrain."
    )


def _checksum(tensors: dict[str, torch.Tensor], header: dict[str, Any]) -> str:
    digest = hashlib.sha256(json.dumps(header, sort_keys=True).encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name} {tensor.dtype} {tuple(tensor.shape)}".encode())
        digest.update(tensor.reshape(-1).view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()
