"""A damped Gauss-Newton method that keeps its Jacobian while it converges fast.

The step is `-J^+ r`, and it is damped until the next one, with the same factor of J, is shorter:
the natural monotonicity test (Deuflhard 2004, Newton Methods for Nonlinear Problems, chapter 3).
Unknowns and rows are scaled by the caller.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Literal, Protocol, TypeVar

import numpy as np

from . import tolerances
from .budget import checkpoint
from .factor import Factor
from .kernels import Array

MOST_ITERATIONS = 40  # only a guard; an iteration that makes no progress is stopped sooner
PATIENCE = 8  # iterations with no real progress
KEEP_JACOBIAN = 0.03  # while each step is this much shorter than the last
LAST_STEPS = 5  # that cost less than a new Jacobian, however slowly they converge
FIRST_REACH = 3.0  # the longest step; it grows while steps succeed
STALLED = 1e-3  # a step this short that gains nothing is at a least-squares minimum
PROGRESS = 0.8  # of the shortest earlier step, which one of the last PATIENCE must get below
LEAST_DAMPING = 1e-3  # of the first damping tried; with less, the direction itself is at fault
DAMPING_CUT = 3  # divides the damping after each trial that fails
REACH_GROWTH = 4  # times the step just taken, that the next may be
SLOW = 0.3  # a contraction above this is no longer Newton's quadratic convergence
MOST_BRACKETINGS = 100  # more than bisection needs to reach rounding
ROUNDING = 100 * tolerances.NEWTON  # a residual below this may have nothing left to gain

# settled: no step improves it, though the residual may not be zero.
Ending = Literal["settled", "diverged", "out of iterations", "no Jacobian"]


class Evaluated(Protocol):
    @property
    def residual(self) -> Array: ...


E = TypeVar("E", bound=Evaluated)


@dataclass(frozen=True, eq=False)
class Root(Generic[E]):
    y: Array
    at: E
    factor: Factor | None  # of a recent Jacobian
    history: tuple[float, ...]  # the residual's size at each iteration
    ending: Ending
    jacobians: int = 0  # that were factorised
    evaluations: int = 0

    @property
    def settled(self) -> bool:
        return self.ending == "settled"

    @property
    def converged(self) -> bool:
        return self.settled and self.history[-1] < tolerances.CONVERGED


def size(vector: Array) -> float:
    norm = float(np.abs(vector).max(initial=0))
    return norm if np.isfinite(norm) else np.inf


def newton(
    evaluate: Callable[[Array], E],
    linearise: Callable[[Array], Factor | None],
    y: Array,
    factor: Factor | None = None,
    iterations: int = MOST_ITERATIONS,
) -> Root[E]:
    """Solve `evaluate(y).residual = 0` from `y`. `factor` may be that of a nearby Jacobian."""
    at = evaluate(y)
    history, lengths = [size(at.residual)], list[float]()
    reach, jacobians, evaluations, step = FIRST_REACH, 0, 1, None

    def root(ending: Ending) -> Root[E]:
        return Root(y, at, factor, tuple(history), ending, jacobians, evaluations)

    stale = factor is None
    for _ in range(iterations):
        checkpoint()
        if (fresh := stale) and history[-1] < np.inf:
            factor = None  # a large one is freed before the next is made
            factor, jacobians, step = linearise(y), jacobians + 1, None
        if factor is None or history[-1] == np.inf:
            return root("no Jacobian")
        step = -factor.solve(at.residual) if step is None else step
        lengths.append(length := size(step))
        if length < tolerances.NEWTON:
            return root("settled")
        stuck: Ending = "settled" if length < STALLED else "diverged"
        if len(lengths) > PATIENCE and min(lengths[-PATIENCE:]) > PROGRESS * min(
            lengths[:-PATIENCE]
        ):
            return root(stuck)
        damping, accepted, contraction = min(1.0, reach / length), False, 1.0
        least, norm = LEAST_DAMPING * damping, np.linalg.norm(at.residual)
        while damping >= least > 0 and not accepted:
            trial, evaluations = evaluate(point := y + damping * step), evaluations + 1
            onward = -factor.solve(trial.residual)
            contraction = size(onward) / length
            falls = np.linalg.norm(trial.residual) < (1 - damping / 2) * norm
            if accepted := bool(contraction < 1 - damping / 4 or (falls and contraction < np.inf)):
                y, at, step = point, trial, onward
                history.append(size(at.residual))
                reach = max(FIRST_REACH, REACH_GROWTH * damping * length)
            elif not fresh or history[-1] < ROUNDING:
                break
            damping /= DAMPING_CUT
        at_rounding = history[-1] < ROUNDING and (fresh or length < ROUNDING)
        if history[-1] < tolerances.NOISE / 10 or (at_rounding and contraction > SLOW):
            return root("settled")
        if not accepted and fresh:
            return root(stuck)
        nearly_there = contraction < SLOW and length * contraction**LAST_STEPS < tolerances.NEWTON
        stale = not accepted or (contraction > KEEP_JACOBIAN and not nearly_there)
    return root("out of iterations")


def bracketed_root(
    f: Callable[[float], float], a: float, at_a: float, b: float, at_b: float, tolerance: float
) -> float:
    """Return the last point tried in closing on a sign change, by the Anderson-Bjorck method.

    An infinite value stands for "on that side, by an unknown amount".
    """
    for _ in range(MOST_BRACKETINGS):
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
