"""Orthogonal matching pursuit: the public function and the tensor path."""

import torch
from torch import Tensor

from apnea_torch.sparse import _device
from apnea_torch.sparse._codes import Codes
from apnea_torch.sparse._cpu import omp as cpu
from apnea_torch.sparse._inputs import Matrix, as_atoms, as_matrix, check_sparsity, not_finite
from apnea_torch.sparse._paths import path_of

# A signal stops when its best correlation is under the first figure times its norm, or when the
# squared distance of the chosen atom from the span of the earlier ones is under the second.
_TOLERANCES = {torch.float32: (4e-6, 1e-5), torch.float64: (1e-13, 1e-10)}


def omp(signals: Matrix, dictionary: Matrix, sparsity: int) -> Codes:
    """Code `signals` (n, N) with at most `sparsity` atoms of `dictionary` (M, N) each.

    Orthogonal matching pursuit (Pati, Rezaiifar and Krishnaprasad 1993). Atoms are compared at unit
    norm; the coefficients refer to the atoms as given. The codes have the device and precision of
    the signals.

    Departure: a signal stops early once its residual is spent or its best atom adds no new
    direction, which keeps codes bounded when `sparsity` exceeds the rank of the dictionary.
    """
    signals = as_matrix("signals", signals)
    dictionary = as_atoms("dictionary", dictionary, signals)
    check_sparsity(sparsity, len(dictionary))
    # The kernel checks as it goes.
    if _device.has_values(signals) and path_of(signals) != "cpu":
        for name, matrix in (("dictionary", dictionary), ("signals", signals)):
            if len(matrix) and not torch.stack(matrix.aminmax()).isfinite().all():
                raise not_finite(f"the {name}")
    return encode(signals, dictionary, int(sparsity))


def encode(signals: Tensor, dictionary: Tensor, sparsity: int) -> Codes:
    """`omp` for checked input. Off the CPU it never waits on the device."""
    if path_of(signals) != "cpu":
        return encode_with_tensors(signals, dictionary, sparsity)
    indices, values = cpu.encode(
        signals.numpy(), dictionary.numpy(), sparsity, *_TOLERANCES[signals.dtype]
    )
    return Codes(torch.from_numpy(indices), torch.from_numpy(values), len(dictionary))


def encode_with_tensors(signals: Tensor, dictionary: Tensor, sparsity: int) -> Codes:
    n_atoms, length = dictionary.shape
    steps = min(sparsity, length)
    indices = signals.new_zeros(len(signals), sparsity, dtype=torch.int64)
    values = signals.new_zeros(len(signals), sparsity)
    with _device.full_precision(signals.device):
        norms = _norms(dictionary)
        scales = torch.where(norms > 0, 1 / norms, 0)
        atoms = dictionary * scales[:, None]
        for rows in _device.chunks(signals, (steps + 4) * (length + steps) + n_atoms):
            chosen, weights = _pursue(signals[rows], atoms, steps)
            indices[rows, :steps] = chosen
            values[rows, :steps] = weights * scales[chosen]
    return Codes(indices, values, n_atoms)


def _norms(rows: Tensor) -> Tensor:
    """Row norms whose squares may lie outside the range of the type."""
    peaks = rows.abs().amax(1, keepdim=True).clamp_min(torch.finfo(rows.dtype).tiny)
    return (rows / peaks).norm(dim=1) * peaks[:, 0]


def _pursue(signals: Tensor, atoms: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """Indices and values (n, steps) for unit-norm atoms.

    Each chosen atom is made orthogonal to the earlier ones, which gives a row of the LDL' factors
    of their Gram matrix. A signal that has stopped takes steps of length zero, so that no decision
    needs the host.
    """
    n, length = signals.shape
    spent, dependent = _TOLERANCES[signals.dtype]
    floor = spent * _norms(signals)
    residuals = signals.clone()
    directions = signals.new_empty(steps, n, length)
    factor = signals.new_zeros(steps, n, steps)
    inverse_pivots = signals.new_zeros(n, steps)
    running = signals.new_ones(n, dtype=torch.bool)
    indices, projections = [], []
    for step in range(steps):
        size, best = (residuals @ atoms.T).abs_().max(1)
        direction = torch.index_select(atoms, 0, best, out=directions[step])
        if step:
            earlier = directions[:step].transpose(0, 1)
            overlaps = torch.bmm(direction[:, None], earlier.mT)[:, 0]
            weights = torch.mul(overlaps, inverse_pivots[:, :step], out=factor[step, :, :step])
            direction[:, None].baddbmm_(weights[:, None], earlier, alpha=-1)
        pivot = direction.norm(dim=1).square_()
        running &= (size > floor) & (pivot > dependent)
        inverse_pivots[:, step] = pivot.reciprocal_().where(running, 0)
        projection = torch.linalg.vecdot(direction, residuals) * inverse_pivots[:, step]
        residuals.addcmul_(direction, projection[:, None], value=-1)
        indices.append(best)
        projections.append(projection)
    values = torch.stack(projections, 1)
    for step in range(steps - 1, 0, -1):
        values = values.addcmul(factor[step], values[:, step, None], value=-1)
    return torch.stack(indices, 1) * (values != 0), values
