"""K-SVD: the public function and the tensor path."""

from typing import Literal

import torch
from torch import Tensor

from apnea_torch._errors import InputError
from apnea_torch.sparse._codes import Codes
from apnea_torch.sparse._cpu import ksvd as cpu
from apnea_torch.sparse._inputs import Matrix
from apnea_torch.sparse._learning import OnIteration, Update, learn, unit
from apnea_torch.sparse._omp import encode
from apnea_torch.sparse._paths import path_of
from apnea_torch.sparse._shards import Shards

_SQUARINGS = 24


def ksvd(
    signals: Matrix,
    n_atoms: int,
    sparsity: int,
    iterations: int = 30,
    seed: int = 0,
    *,
    update: Literal["approximate", "exact"] = "approximate",
    initial: Matrix | None = None,
    start: int = 0,
    on_iteration: OnIteration | None = None,
    sharded: bool = False,
) -> Tensor:
    """Learn unit-norm atoms (n_atoms, N) that represent `signals` (n, N), `sparsity` at a time.

    K-SVD (Aharon, Elad and Bruckstein 2006). After each iteration, unused and duplicate atoms give
    way to the signals that are represented worst.

    Departures: half of the first atoms are residuals of signals; after iterations 3, 6, ..., 24,
    atoms with under half the median use are replaced too; atoms are kept in the signals' span.

    Args:
        seed: Draws the first atoms from the signals that are not flat.
        update: "exact" refits an atom by the leading singular vector of its users' residuals,
            "approximate" by one power iteration (Rubinstein, Zibulevsky and Elad 2008).
        initial: Atoms to start from instead.
        start: Iterations already done. With that iteration's dictionary as `initial`, the run
            continues exactly as an unbroken one.
        on_iteration: Called with the iterations done, the dictionary and the relative Frobenius
            error.
        sharded: Each rank of torch.distributed passes its part of the signals, in rank order. All
            get the dictionary that one process would learn from the whole, within rounding.
    """
    if update not in ("approximate", "exact"):
        raise InputError(f"update is {update!r}; choose 'approximate' or 'exact'.")

    def step(signals: Tensor, atoms: Tensor, shards: Shards) -> Update:
        codes = encode(signals, atoms, int(sparsity))
        exact = update == "exact"
        if path_of(signals) != "cpu":
            return _sweep(signals, atoms, codes, exact, shards)
        arrays = (signals.numpy(), atoms.numpy(), codes.indices.numpy(), codes.values.numpy())
        return Update(*map(torch.from_numpy, cpu.sweep(*arrays, exact, shards)))

    return learn(
        step, signals, n_atoms, sparsity, iterations, seed, initial, start, on_iteration, sharded
    )


def _sweep(signals: Tensor, atoms: Tensor, codes: Codes, exact: bool, shards: Shards) -> Update:
    """Refit each atom and its coefficients in turn.

    An atom's users are picked by a mask, since a list of them has a length that only the device
    knows.
    """
    residuals = signals - codes.reconstruct(atoms)
    atoms = atoms.clone()
    uses = codes.indices.new_zeros(len(atoms))
    for index in range(len(atoms)):
        atom = atoms[index]
        weights = torch.where(codes.indices == index, codes.values, 0).sum(1)
        users = weights != 0
        residuals.addr_(weights, atom)
        if exact:
            target = _leading(shards.sum((residuals * users[:, None]).T @ residuals), atom)
        else:
            target = shards.sum(weights @ residuals)
        atom.copy_(torch.where(target.any(), unit(target), atom))
        residuals.addr_((residuals @ atom) * users, atom, alpha=-1)
        uses[index] = users.sum()
    return Update(atoms, residuals.square().sum(1), uses)


def _leading(scatter: Tensor, atom: Tensor) -> Tensor:
    """The leading eigenvector, on the side of `atom`. Squaring, unlike eigh, needs no host."""
    for _ in range(_SQUARINGS):
        scatter = scatter / scatter.diagonal().sum().clamp_min(torch.finfo(atom.dtype).tiny)
        scatter = scatter @ scatter
    return scatter @ atom
