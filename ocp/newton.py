"""A damped Gauss-Newton method that keeps its Jacobian while it converges fast.

Least squares, because generated conditions can repeat each other.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from . import tolerances
from .numeric import Array

MOST_ITERATIONS = 40
KEEP_JACOBIAN = 0.03  # while each step is this much shorter than the last
LONGEST_STEP = 3.0  # in scaled variables
LEAST_DAMPING = 1e-3


class Evaluated(Protocol):
    @property
    def residual(self) -> Array: ...
    @property
    def jacobian(self) -> Array | None: ...


E = TypeVar("E", bound=Evaluated)


@dataclass(frozen=True, eq=False)
class Root(Generic[E]):
    y: Array
    at: E
    inverse: Array | None  # of a recent Jacobian
    history: tuple[float, ...]
    settled: bool  # no step improves it; the residual may still not be zero

    @property
    def converged(self) -> bool:
        return self.settled and self.history[-1] < tolerances.NEAR_ZERO


def size(vector: Array) -> float:
    norm = float(np.abs(vector).max(initial=0))
    return norm if np.isfinite(norm) else np.inf


def pseudo_inverse(jacobian: Array | None) -> Array | None:
    if jacobian is None or not np.isfinite(jacobian).all():
        return None
    rows, columns = jacobian.shape
    try:
        if rows >= columns:  # QR is several times faster than the SVD, where it serves
            Q, R = np.linalg.qr(jacobian)
            if (pivots := np.abs(R.diagonal())).min() > tolerances.NEAR_ZERO * pivots.max():
                return np.linalg.solve(R, Q.T)
        return np.asarray(np.linalg.pinv(jacobian, tolerances.RANK), float)
    except np.linalg.LinAlgError:
        return None


def newton(
    evaluate: Callable[[Array, bool], E],
    y: Array,
    inverse: Array | None = None,
    iterations: int = MOST_ITERATIONS,
) -> Root[E]:
    """Solve from `y`. `evaluate(y, True)` includes the Jacobian; `inverse` may be an old one."""
    fresh = inverse is None
    at = evaluate(y, fresh)
    history = [size(at.residual)]
    if fresh:
        inverse = pseudo_inverse(at.jacobian)
    for _ in range(iterations):
        if inverse is None or history[-1] == np.inf:
            break
        step = -inverse @ at.residual
        length = size(step)
        if length < tolerances.NEWTON or history[-1] < tolerances.NOISE:
            return Root(y, at, inverse, tuple(history), True)
        damping, accepted, contraction = min(1.0, LONGEST_STEP / length), False, 1.0
        while damping >= LEAST_DAMPING and not accepted:
            trial = evaluate(y + damping * step, False)
            # Deuflhard's test, in the size of the next step, ignores how rows are scaled.
            contraction = size(inverse @ trial.residual) / length
            falls = np.linalg.norm(trial.residual) < (1 - damping / 2) * np.linalg.norm(at.residual)
            if accepted := bool(contraction < 1 - damping / 4 or (falls and contraction < np.inf)):
                y, at = y + damping * step, trial
                history.append(size(at.residual))
            elif not fresh or history[-1] < 100 * tolerances.NEWTON:
                break
            damping /= 3
        if history[-1] < 100 * tolerances.NEWTON and contraction > 0.3:  # only rounding is left
            return Root(y, at, inverse, tuple(history), True)
        if not accepted and fresh:
            return Root(y, at, inverse, tuple(history), length < tolerances.NEAR_ZERO)
        fresh = not accepted or contraction > KEEP_JACOBIAN
        if fresh:
            at = evaluate(y, True)
            inverse = pseudo_inverse(at.jacobian)
    return Root(y, at, inverse, tuple(history), False)
