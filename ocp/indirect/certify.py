"""Handing a shot to the verifier, on finer steps if only its accuracy is in doubt."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import compress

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
from .shot import Shot, first_shot, sharpened

Verifier = Callable[[Instance, Solution], Solution]
MOST_TIGHTENINGS = 2
MOST_HALVINGS = 3  # of every step; each divides the error at its ends by 2^16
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


def without_empty_arcs(shot: Shot) -> Shot:
    """The same extremal on fewer arcs, if some have no length and it holds without them."""
    solid = shot.durations > tolerances.EMPTY_ARC * shot.durations.sum()
    if not solid.all() and solid.any():
        with suppress(NoLaw):
            sketch = shot.sketch.of(compress(shot.sketch.pieces, solid))
            if (other := sharpened(first_shot(shot.instance, sketch))).is_candidate:
                return other
    return shot
