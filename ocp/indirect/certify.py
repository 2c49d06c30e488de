"""Handing a shot to the verifier, on finer steps if only its accuracy is in doubt."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..numerics import tolerances
from ..numerics.curve import Curve
from ..numerics.gauss import NODES
from ..numerics.kernels import Array
from ..numerics.mesh import MOST_REFINEMENTS, SPARE
from ..result.solution import Solution
from ..statement.instance import Instance
from ..statement.resolution import unresolved
from .bvp_solution import BvpSolution, with_refined_mesh

Verifier = Callable[[Instance, Solution], Solution]
MOST_TIGHTENINGS = 2
MOST_HALVINGS = 3  # of every step; each divides the error at its ends by 2^16
NEARLY = 1e3  # tolerances, within which a failed check may be the mesh's fault


@dataclass(frozen=True)
class Verdict:
    """A shot, and its solution as the verifier returned it."""

    bvp_solution: BvpSolution
    solution: Solution

    @property
    def accepted(self) -> bool:
        return self.solution.status != "failed"

    @property
    def failed(self) -> set[str]:
        return {name for name, result in self.solution.checks.items() if not result.passed}


def certified(bvp_solution: BvpSolution, verify: Verifier) -> Verdict:
    """The verdict on a solved shot, with steps at any narrow feature that it had passed over."""
    verdict, tightenings, halvings = (
        Verdict(bvp_solution, verify(bvp_solution.instance, bvp_solution.candidate)),
        0,
        0,
    )
    for _ in range(MOST_REFINEMENTS):
        checks = verdict.solution.checks
        if verdict.accepted:
            break
        if "resolution" in verdict.failed:
            excess = np.where(_hidden(bvp_solution) > tolerances.UNRESOLVED, np.inf, 1 / SPARE)
        elif verdict.failed == {"growth"} and halvings < MOST_HALVINGS:
            halvings += (
                1  # the steps are fine for the states' scales, but not for their small values
            )
            excess = np.full(len(bvp_solution.dense.errors), 2.0**NODES / SPARE)
        elif tightenings < MOST_TIGHTENINGS and all(
            checks[name].margin > -NEARLY * checks[name].tolerance for name in verdict.failed
        ):
            tightenings += 1
            excess = 4 * bvp_solution.dense.errors / max(bvp_solution.error, tolerances.NOISE)
        else:
            break
        if not (bvp_solution := with_refined_mesh(bvp_solution.remeshed(excess))).is_solved:
            break
        verdict = Verdict(bvp_solution, verify(bvp_solution.instance, bvp_solution.candidate))
    return verdict


def _hidden(bvp_solution: BvpSolution) -> Array:
    """For each step, the size of any feature of the problem that it steps over."""
    steps, dense, n = bvp_solution.bvp.steps, bvp_solution.dense, bvp_solution.model.n
    breaks = np.cumsum([0, *(np.abs(bvp_solution.durations)[steps.chain] * steps.h)])
    xu = Curve(breaks, np.dstack([dense.z[..., :n], dense.shared["control"]]))
    return unresolved(
        bvp_solution.instance, xu, bvp_solution.bvp.sigma[steps.chain], bvp_solution.bvp.scales
    )[0]
