"""A small problem on which the kernels must match the tensor path before a device uses them."""

import torch
from torch import Tensor

from apnea_torch.sparse import _device, _tensor
from apnea_torch.sparse._shards import Shards
from apnea_torch.sparse._triton import ksvd, omp

SPARSITY = 17  # With 140 atoms, a signal's state spans several warps.
_TOLERANCE = 1e-3  # Rounding gives about 1e-6, and a fault about 1.


def disagreement(device: torch.device) -> str | None:
    """What the kernels get wrong on `device`, if anything."""
    signals, atoms = (matrix.to(device) for matrix in problem())
    with _device.full_precision(device):
        found, wanted = (path.encode(signals[:5], atoms, SPARSITY) for path in (omp, _tensor))
        if not _close(found.to_dense(), wanted.to_dense()):
            return "their codes differ from the tensor path's"
        # Few atoms, so that most signals pass from one atom's update to the next one's.
        atoms, shards = atoms[:4], Shards(signals, sharded=False)
        codes = _tensor.encode(signals, atoms, 3)
        expected = _tensor.sweep(signals, atoms, codes, False, shards)
        for parts in (1, 3):
            once, again = (ksvd.sweep(signals, atoms, codes, shards, parts) for _ in range(2))
            if not all(map(_close, once, expected)):
                return "their atoms differ from the tensor path's"
            if not all(map(torch.equal, once, again)):
                return "their atoms differ from run to run"
    return None


def problem() -> tuple[Tensor, Tensor]:
    """Signals and atoms at sizes that are no power of two. The first two signals stop early."""
    generator = torch.Generator().manual_seed(0)
    rows = torch.randn(440, 100, generator=generator, dtype=torch.float32, device="cpu")
    signals, atoms = _tensor.unit(rows).split([300, 140])
    signals[0], signals[1] = 0, atoms[139] - 0.5 * atoms[2]
    return signals, atoms


def _close(found: Tensor, expected: Tensor) -> bool:
    return bool(((found - expected).abs() <= _TOLERANCE).all())
