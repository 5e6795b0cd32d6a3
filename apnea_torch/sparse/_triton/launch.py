"""The one place where kernels are started."""

import threading
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

# Neither Triton's compiler nor its interpreter expects a second thread. A launch does not wait
# for the device, so threads with streams of their own still overlap there.
_lock = threading.Lock()

# Each thread of a program keeps its own copy of a sum. A multiplication fused into the first
# addition would round the copies differently, and threads could then disagree on leaving a loop.
# A pipelined loop would load ahead of the barriers.
OPTIONS = {"enable_fp_fusion": False, "num_stages": 1}


def launch(kernel: Any, programs: int, *arguments: Tensor | int, **constants: float) -> None:
    """Run `kernel` on the device of the first argument. Tensors must be contiguous."""
    first = arguments[0]
    assert isinstance(first, Tensor)
    # Triton launches on the current device, wherever the tensors are.
    with _lock, torch.cuda.device(first.device) if first.is_cuda else nullcontext():
        try:
            kernel[(programs,)](*arguments, **constants, **OPTIONS)
        except Exception as error:
            error.add_note("Set APNEA_TORCH_KERNELS=tensor to do without the Triton kernels.")
            raise


def power_of_two(size: int, least: int = 1) -> int:
    """The side of a block that holds `size` items."""
    return max(least, 1 << max(0, size - 1).bit_length())
