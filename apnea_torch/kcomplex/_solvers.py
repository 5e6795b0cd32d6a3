"""The twelve solvers that Valdés-Santiago et al. (2023) compare, in their section 3.

Departures: every solver has the same budget of evaluations and hands on the best point that it
saw. `lm` and `hybr` get the analytic Jacobian, where the paper's routines take finite differences.
The paper gives no step count for its continuation; ours is a choice.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import root

from apnea_torch.kcomplex._pattern import Array
from apnea_torch.kcomplex._system import ShapeletSystem

BUDGET = 1000
_SETTLED = 1e-13
_NEWTON_STEPS = 200
_HOMOTOPY_STEPS = 20
_CORRECTIONS = 3


@dataclass
class Attempt:
    """The best point that a solver has seen so far."""

    system: ShapeletSystem
    highpass: Array
    residual: float = np.inf
    evaluations: int = 0

    def equations(self, highpass: Array) -> Array:
        """Evaluate the system, and stop the solver once it has succeeded or spent its budget."""
        errors = self.system.equations(highpass)
        residual = float(np.linalg.norm(errors))
        self.evaluations += 1
        # The zero start is a trap for the next solver, so any other point is worth more.
        if np.isfinite(residual) and (residual < self.residual or not self.highpass.any()):
            self.highpass, self.residual = highpass.copy(), residual
        if self.residual < _SETTLED or self.evaluations >= BUDGET or not np.isfinite(residual):
            raise _Stop
        return errors


class _Stop(Exception):
    pass


def run_solver(name: str, system: ShapeletSystem, start: Array) -> Attempt:
    attempt = Attempt(system, start)
    # Breaking down is one of the outcomes under study; the residual tells of it.
    with warnings.catch_warnings(action="ignore"), suppress(_Stop, ArithmeticError, ValueError):
        SOLVERS[name](attempt, start.copy())
    return attempt


def _newton(attempt: Attempt, point: Array) -> None:
    for _ in range(_NEWTON_STEPS):
        point = _step(attempt, point, 0.0)


def _continuation(attempt: Attempt, point: Array) -> None:
    """Follow F(x) = (1 - t) F(start) to t = 1; a step's first Newton iteration is its predictor."""
    initial = attempt.equations(point)
    for remaining in np.linspace(1, 0, _HOMOTOPY_STEPS + 1)[1:-1]:
        for _ in range(1 + _CORRECTIONS):
            point = _step(attempt, point, remaining * initial)
    _newton(attempt, point)


def _step(attempt: Attempt, point: Array, target: Array | float) -> Array:
    errors = attempt.equations(point) - target
    return point - np.linalg.pinv(attempt.system.jacobian(point)) @ errors


def _scipy(method: str, attempt: Attempt, point: Array) -> None:
    jacobian = attempt.system.jacobian if method in ("hybr", "lm") else None
    root(attempt.equations, point, method=method, jac=jacobian, tol=1e-15)


_SCIPY = (
    "anderson",
    "broyden1",
    "broyden2",
    "df-sane",
    "diagbroyden",
    "excitingmixing",
    "hybr",
    "krylov",
    "linearmixing",
    "lm",
)
SOLVERS: dict[str, Callable[[Attempt, Array], None]] = {
    "continuation": _continuation,
    "newton": _newton,
    **{method: partial(_scipy, method) for method in _SCIPY},
}
