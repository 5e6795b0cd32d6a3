"""Noisy overcomplete independent component analysis."""

import math

import torch
from torch import Tensor

from apnea_torch._errors import InputError
from apnea_torch.sparse import _device
from apnea_torch.sparse._inputs import Matrix, check_count
from apnea_torch.sparse._learning import OnIteration, Update, learn
from apnea_torch.sparse._shards import Shards
from apnea_torch.sparse._tensor import unit

_DAMPING = 1e-5
_STIFFNESS, _RELAXATION = 0.7, 1.7  # Of ADMM; with these, 20 steps come within 1% of the optimum.
_HESSIANS = 2048  # Signals, evenly spaced, from which the mean of the Hessian term is taken.


def nocica(
    signals: Matrix,
    n_atoms: int,
    sparsity: int,
    iterations: int = 30,
    seed: int = 0,
    *,
    noise: float = 0.2,
    learning_rate: float = 1.0,
    map_steps: int = 20,
    initial: Matrix | None = None,
    start: int = 0,
    on_iteration: OnIteration | None = None,
    sharded: bool = False,
) -> Tensor:
    """Learn unit-norm atoms (n_atoms, N) from `signals` (n, N). See `ksvd` for shared arguments.

    NOCICA (Lewicki and Sejnowski 2000; equations 2 and 3 of Rolón et al. 2017) models a signal as
    atoms with Laplacian coefficients plus Gaussian noise. It alternates the most probable (MAP)
    coefficients a with a step along the gradient of the likelihood, (x - Da)a' - DH^-1, where H is
    the Hessian of the negative log posterior.

    Departures: the MAP step is solved as the lasso that it is, since the printed rule lacks the
    prior's sign(a). H is that of a smoothed prior, and its term is averaged over at most 2,048
    signals. The gradient is taken over all signals and scaled by the inverse second moment of the
    coefficients, so tens of iterations suffice. Atoms keep unit norm, and are started and replaced
    as in `ksvd`.

    Args:
        sparsity: Sets the prior: a signal's mean energy is that of this many typical coefficients.
            It does not cap the number of active atoms.
        noise: The noise's standard deviation along an atom, as a share of the signals' RMS norm.
        learning_rate: The share of the scaled gradient step that is taken, in (0, 1].
        map_steps: ADMM iterations for the lasso.
    """
    for name, value in (("noise", noise), ("learning_rate", learning_rate)):
        if not (isinstance(value, int | float) and 0 < value <= 1):
            raise InputError(f"{name} is {value!r}; give a number above 0 and at most 1.")
    check_count("map_steps", map_steps, 1)

    def step(signals: Tensor, atoms: Tensor, shards: Shards) -> Update:
        # A Laplacian of rate p has variance 2 / p^2, and the signals have a mean energy of 1.
        rate = math.sqrt(2 * sparsity)
        return _ascend(signals, atoms, shards, noise**2, rate, learning_rate, map_steps)

    return learn(
        step, signals, n_atoms, sparsity, iterations, seed, initial, start, on_iteration, sharded
    )


def _ascend(
    signals: Tensor,
    atoms: Tensor,
    shards: Shards,
    variance: float,
    rate: float,
    learning_rate: float,
    map_steps: int,
) -> Update:
    n_atoms = len(atoms)
    moments = atoms.new_zeros(n_atoms, n_atoms)
    gradient = torch.zeros_like(atoms)
    errors = signals.new_empty(len(signals))
    uses = atoms.new_zeros(n_atoms, dtype=torch.int64)
    for rows in _device.chunks(signals, 64 * n_atoms):
        codes = lasso(signals[rows], atoms, variance * rate, map_steps)
        residuals = signals[rows] - codes @ atoms
        moments.addmm_(codes.T, codes)
        gradient.addmm_(codes.T, residuals)
        errors[rows] = residuals.square().sum(1)
        uses += codes.count_nonzero(0)
    stride = -(-shards.total // _HESSIANS)
    sample = lasso(signals[-shards.first % stride :: stride], atoms, variance * rate, map_steps)
    volume = shards.sum(volume_term(sample, atoms, variance, rate))
    volume *= shards.total / len(range(0, shards.total, stride))
    diagonal = shards.sum(moments).diagonal()
    diagonal += volume.norm(dim=1) + _DAMPING * (diagonal + _DAMPING)
    step = torch.linalg.solve_ex(moments, shards.sum(gradient) - volume).result
    return Update(unit(atoms + learning_rate * step), errors, uses)


def volume_term(codes: Tensor, atoms: Tensor, variance: float, rate: float) -> Tensor:
    """The sum over `codes` (n, M) of H^-1 D, where H = DD' / variance + diag(rate / |a|).

    The second part is the curvature of the parabola that touches the prior at a, so an inactive
    atom is certain. By Woodbury's identity, only matrices of the atoms' length are inverted.
    """
    n_atoms, length = atoms.shape
    outer = (atoms[:, :, None] * atoms[:, None]).flatten(1)
    noise = variance * torch.eye(length, dtype=atoms.dtype, device=atoms.device)
    sums = torch.zeros_like(outer)
    for rows in _device.chunks(codes, 4 * length**2 + n_atoms):
        spreads = codes[rows].abs() / rate
        covariances = (spreads @ outer).view(-1, length, length) + noise
        sums.addmm_(spreads.T, torch.linalg.inv_ex(covariances).inverse.flatten(1))
    return variance * (sums.view(n_atoms, length, length) @ atoms[:, :, None])[:, :, 0]


def lasso(signals: Tensor, atoms: Tensor, penalty: float, steps: int) -> Tensor:
    """Codes (n, M) that minimise |x - aD|^2 / 2 + penalty |a|_1, by over-relaxed ADMM."""
    eye = torch.eye(atoms.shape[1], dtype=atoms.dtype, device=atoms.device)
    back = torch.linalg.solve_ex(atoms.T @ atoms + _STIFFNESS * eye, atoms.T).result
    state = signals @ back
    for _ in range(steps):
        dual = state.clamp(-penalty / _STIFFNESS, penalty / _STIFFNESS)
        misfit = torch.addmm(signals, state.sub(dual, alpha=2), atoms, alpha=-1)
        state.sub_(dual, alpha=_RELAXATION).addmm_(misfit, back, alpha=_RELAXATION)
    return torch.nn.functional.softshrink(state, penalty / _STIFFNESS)
