"""The method of optimal directions."""

import torch
from torch import Tensor

from apnea_torch.sparse import _device
from apnea_torch.sparse._codes import Codes
from apnea_torch.sparse._inputs import Matrix
from apnea_torch.sparse._learning import OnIteration, Update, learn
from apnea_torch.sparse._omp import encode
from apnea_torch.sparse._shards import Shards
from apnea_torch.sparse._tensor import unit

_DAMPING = 1e-5


def mod(
    signals: Matrix,
    n_atoms: int,
    sparsity: int,
    iterations: int = 30,
    seed: int = 0,
    *,
    initial: Matrix | None = None,
    start: int = 0,
    on_iteration: OnIteration | None = None,
    sharded: bool = False,
) -> Tensor:
    """Learn unit-norm atoms (n_atoms, N) from `signals` (n, N). Arguments are as for `ksvd`.

    MOD (Engan, Aase and Husøy 1999) alternates OMP with a least-squares fit of all atoms at once.
    Departures: the fit is slightly damped, so that it is defined when the codes are dependent, and
    unused and duplicate atoms are replaced as in `ksvd`.
    """

    def step(signals: Tensor, atoms: Tensor, shards: Shards) -> Update:
        return _refit(signals, atoms, encode(signals, atoms, int(sparsity)), shards)

    return learn(
        step, signals, n_atoms, sparsity, iterations, seed, initial, start, on_iteration, sharded
    )


def _refit(signals: Tensor, atoms: Tensor, codes: Codes, shards: Shards) -> Update:
    n_atoms = len(atoms)
    parts = [
        (rows, Codes(codes.indices[rows], codes.values[rows], n_atoms))
        for rows in _device.chunks(signals, 4 * sum(atoms.shape))
    ]
    normal = atoms.new_zeros(n_atoms, n_atoms)
    pull = torch.zeros_like(atoms)
    for rows, part in parts:
        dense = part.to_dense()
        normal.addmm_(dense.T, dense)
        pull.addmm_(dense.T, signals[rows] - dense @ atoms)
    diagonal = shards.sum(normal).diagonal()
    diagonal += _DAMPING * (diagonal + _DAMPING)
    atoms = atoms + torch.linalg.solve_ex(normal, shards.sum(pull)).result
    errors = signals.new_empty(len(signals))
    uses = codes.indices.new_zeros(n_atoms)
    for rows, part in parts:
        errors[rows] = (signals[rows] - part.reconstruct(atoms)).square().sum(1)
        uses.scatter_add_(0, part.indices.flatten(), (part.values != 0).flatten().long())
    return Update(unit(atoms), errors, uses)
