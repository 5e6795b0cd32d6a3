"""Which implementation does the work: the CPU kernels, the Triton kernels or tensor operations."""

import os

import torch
from torch import Tensor

from apnea_torch._errors import InputError
from apnea_torch.sparse._device import has_values

_VARIABLE = "APNEA_TORCH_KERNELS"
_CHOICES = ("auto", "triton", "tensor")


def kernel_path(device: torch.device) -> str:
    """The path that work on `device` takes: "cpu", "triton" or "tensor"."""
    if _choice() == "tensor":
        return "tensor"
    return "cpu" if device.type == "cpu" else "tensor"


def path_of(tensor: Tensor) -> str:
    """`kernel_path` for a tensor's device. A kernel cannot read a tensor that has no values."""
    return kernel_path(tensor.device) if has_values(tensor) else "tensor"


def _choice() -> str:
    choice = os.environ.get(_VARIABLE, "").strip().lower() or "auto"
    if choice not in _CHOICES:
        raise InputError(
            f"{_VARIABLE} is {os.environ[_VARIABLE]!r}. Set it to auto, triton or tensor."
        )
    return choice
