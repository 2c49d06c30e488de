"""A damped Gauss-Newton method that keeps its Jacobian while it converges fast.

Least squares, because generated conditions can repeat each other.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from . import tolerances
from .guard import stop_if_interrupted
from .kernels import Array

MOST_ITERATIONS = 40
PATIENCE = 8  # iterations with no real progress
KEEP_JACOBIAN = 0.03  # while each step is this much shorter than the last
FIRST_REACH = 3.0  # the longest step, in scaled variables; it grows while steps succeed
STALLED = 1e-3  # a step this short that gains nothing is at a least-squares minimum
LARGEST_SVD = 300  # beyond this, a slight damping stands in for it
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
        if columns > LARGEST_SVD:
            Q, R = np.linalg.qr(np.vstack([jacobian, tolerances.CHECK * np.eye(columns)]))
            return np.linalg.solve(R, Q[:rows].T)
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
    lengths, reach = list[float](), FIRST_REACH
    if fresh:
        inverse = pseudo_inverse(at.jacobian)
    for _ in range(iterations):
        stop_if_interrupted()
        if inverse is None or history[-1] == np.inf:
            break
        step = -inverse @ at.residual
        length = size(step)
        if length < tolerances.NEWTON or history[-1] < tolerances.NOISE:
            return Root(y, at, inverse, tuple(history), True)
        lengths.append(length)
        if len(lengths) > PATIENCE and min(lengths[-PATIENCE:]) > 0.8 * min(lengths[:-PATIENCE]):
            return Root(y, at, inverse, tuple(history), length < STALLED)
        damping, accepted, contraction = min(1.0, reach / length), False, 1.0
        least = LEAST_DAMPING * damping
        while damping >= least and not accepted:
            trial = evaluate(y + damping * step, False)
            # Deuflhard's test, in the size of the next step, ignores how rows are scaled.
            contraction = size(inverse @ trial.residual) / length
            falls = np.linalg.norm(trial.residual) < (1 - damping / 2) * np.linalg.norm(at.residual)
            if accepted := bool(contraction < 1 - damping / 4 or (falls and contraction < np.inf)):
                y, at = y + damping * step, trial
                history.append(size(at.residual))
                reach = max(FIRST_REACH, 4 * damping * length)
            elif not fresh or history[-1] < 100 * tolerances.NEWTON:
                break
            damping /= 3
        if history[-1] < 100 * tolerances.NEWTON and contraction > 0.3:  # only rounding is left
            return Root(y, at, inverse, tuple(history), True)
        if not accepted and fresh:
            return Root(y, at, inverse, tuple(history), length < STALLED)
        fresh = not accepted or contraction > KEEP_JACOBIAN
        if fresh:
            at = evaluate(y, True)
            inverse = pseudo_inverse(at.jacobian)
    return Root(y, at, inverse, tuple(history), False)


def bracketed_root(
    f: Callable[[float], float], a: float, at_a: float, b: float, at_b: float, tolerance: float
) -> float:
    """The last point tried in closing on a sign change, by the Anderson-Bjorck method.

    An infinite value stands for "on that side, by an unknown amount".
    """
    for _ in range(100):
        known = np.isfinite(at_a - at_b) and at_a != at_b
        c = b - at_b * (b - a) / (at_b - at_a) if known else (a + b) / 2
        at_c = f(c)
        if at_c == 0 or min(abs(c - b), abs(b - a)) <= tolerance:
            break
        if (at_c > 0) != (at_b > 0):
            a, at_a = b, at_b
        elif known and np.isfinite(at_c):
            at_a *= 1 - at_c / at_b if at_c / at_b < 1 else 0.5
        b, at_b = c, at_c
    return c
