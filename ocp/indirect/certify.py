"""Handing a shot to the verifier, on finer steps if only its accuracy is in doubt."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..errors import NoLaw
from ..numerics import tolerances
from ..numerics.curve import Curve
from ..numerics.gauss import NODES
from ..numerics.kernels import Array
from ..numerics.mesh import MOST_REFINEMENTS, SPARE
from ..result.solution import Solution
from ..statement.instance import Instance
from ..statement.resolution import unresolved
from .edits import omissions
from .shot import Shot, first_shot, sharpened

Verifier = Callable[[Instance, Solution], Solution]
MOST_TIGHTENINGS = 2
MOST_HALVINGS = 3  # of every step; each divides the error at its ends by 2^16
MOST_SLIVERS = 8  # that are left out one at a time, since each trial costs a shot
RESTORED = 0.1  # of its length, that a real arc may miss; a double root misses about half
NEARLY = 1e3  # tolerances, within which a failed check may be the mesh's fault


@dataclass(frozen=True)
class Verdict:
    """A shot, and its solution as the verifier returned it."""

    shot: Shot
    solution: Solution

    @property
    def accepted(self) -> bool:
        return self.solution.status != "failed"

    @property
    def failed(self) -> set[str]:
        return {name for name, result in self.solution.checks.items() if not result.passed}


def certified(shot: Shot, verify: Verifier) -> Verdict:
    """The verdict on a solved shot, with steps at any narrow feature that it had passed over."""
    verdict, tightenings, halvings = Verdict(shot, verify(shot.instance, shot.candidate)), 0, 0
    for _ in range(MOST_REFINEMENTS):
        checks = verdict.solution.checks
        if verdict.accepted:
            break
        if "resolution" in verdict.failed:
            excess = np.where(_hidden(shot) > tolerances.UNRESOLVED, np.inf, 1 / SPARE)
        elif verdict.failed == {"growth"} and halvings < MOST_HALVINGS:
            halvings += (
                1  # the steps are fine for the states' scales, but not for their small values
            )
            excess = np.full(len(shot.course.errors), 2.0**NODES / SPARE)
        elif tightenings < MOST_TIGHTENINGS and all(
            checks[name].margin > -NEARLY * checks[name].tolerance for name in verdict.failed
        ):
            tightenings += 1
            excess = 4 * shot.course.errors / max(shot.error, tolerances.NOISE)
        else:
            break
        if not (shot := sharpened(shot.remeshed(excess))).is_solved:
            break
        verdict = Verdict(shot, verify(shot.instance, shot.candidate))
    return verdict


def _hidden(shot: Shot) -> Array:
    """For each step, the size of any feature of the problem that it steps over."""
    steps, course, n = shot.shooting.steps, shot.course, shot.model.n
    breaks = np.cumsum([0, *(np.abs(shot.durations)[steps.chain] * steps.h)])
    xu = Curve(breaks, np.dstack([course.z[..., :n], course.shared["control"]]))
    return unresolved(shot.instance, xu, shot.shooting.sigma[steps.chain], shot.shooting.scales)[0]


def without_slivers(shot: Shot, verify: Verifier) -> Shot:
    """The same extremal without the arcs that are rounding or a double root, if it verifies."""
    short = _doubtful_arcs(shot)
    trials = [set(short)] * (len(short) > 1) + [{k} for k in short[:MOST_SLIVERS]]
    same_cost = tolerances.SAME_COST * shot.shooting.scales.cost
    for sketch in (own for gone in trials for own in omissions(shot.model, shot.sketch, gone)):
        with suppress(NoLaw):
            other = sharpened(first_shot(shot.instance, sketch))
            is_same = other.is_candidate and abs(other.root.at.cost - shot.root.at.cost) < same_cost
            if is_same and (verdict := certified(other, verify)).accepted:
                return without_slivers(verdict.shot, verify)
    return shot


def _doubtful_arcs(shot: Shot) -> list[int]:
    """The very short arcs whose lengths the equations do not determine, the shortest first.

    Each is set to zero, and the residual is disturbed by the error that a mesh may have. One step
    of Newton's method then brings back a simple root, but not a double one or rounding.
    """
    shooting, shares = shot.shooting, shot.durations / np.abs(shot.durations).sum()
    short = np.argsort(shares)[: np.count_nonzero(shares < tolerances.SLIVER)]
    if not short.size or shares.min() < -tolerances.CHECK:
        return []
    if factor := shooting.linearise(shot.instance, shot.y):
        y, places = shot.y.copy(), np.arange(len(shot.y))[shooting.durations][short]
        y[places] = 0
        residual = shooting.evaluate(shot.instance, y).residual
        noise = tolerances.DEFECT * np.random.default_rng(0).standard_normal(len(residual))
        miss = (y - factor.solve(residual + noise) - shot.y)[places]
        short = short[~(np.abs(miss) < RESTORED * shot.y[places])]
    return list(map(int, short))
