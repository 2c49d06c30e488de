"""Handing a solution to the verifier, on finer steps if only its accuracy is in doubt.

1. Verify it, and stop if it is accepted.
2. Choose finer steps by what has failed:
   - `resolution`: split the steps that pass over a narrow feature of the problem;
   - `growth` alone: halve every step, since they are too long for a state's small values;
   - any checks, but each only just: cut the error of the worst steps.
   Any other failure is not the mesh's fault, and is final.
3. Solve on those steps, and go back to step 1.
"""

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
MOST_TIGHTENINGS = 2  # a check that still only just fails does not depend on the mesh
TIGHTENING = 4  # the worst step is refined as if it missed the tolerance by this factor
MOST_MESH_HALVINGS = 3  # of every step; each divides the error at its ends by 2^16
NEAR_MISS = 1e3  # tolerances, within which a failed check may be the mesh's fault


@dataclass(frozen=True)
class Verdict:
    """A solution of the boundary value problem, and what the verifier returned for it."""

    bvp_solution: BvpSolution
    solution: Solution

    @property
    def accepted(self) -> bool:
        return self.solution.status != "failed"

    @property
    def failed(self) -> set[str]:
        """The names of the checks that failed."""
        return {name for name, result in self.solution.checks.items() if not result.passed}


def certified(solution: BvpSolution, verify: Verifier) -> Verdict:
    """Return the last verdict of the module's steps, for a solution whose equations hold."""
    verdict = Verdict(solution, verify(solution.instance, solution.candidate))
    tightenings = halvings = 0
    for _ in range(MOST_REFINEMENTS):
        checks = verdict.solution.checks
        if verdict.accepted:
            break
        if "resolution" in verdict.failed:
            excess = np.where(_unresolved(solution) > tolerances.UNRESOLVED, np.inf, 1 / SPARE)
        elif verdict.failed == {"growth"} and halvings < MOST_MESH_HALVINGS:
            halvings += 1
            excess = np.full(len(solution.dense.errors), 2.0**NODES / SPARE)
        elif tightenings < MOST_TIGHTENINGS and all(
            checks[name].margin > -NEAR_MISS * checks[name].tolerance for name in verdict.failed
        ):
            tightenings += 1
            excess = TIGHTENING * solution.dense.errors / max(solution.error, tolerances.NOISE)
        else:
            break
        if not (solution := with_refined_mesh(solution.remeshed(excess))).is_solved:
            break
        verdict = Verdict(solution, verify(solution.instance, solution.candidate))
    return verdict


def _unresolved(solution: BvpSolution) -> Array:
    """Return the size of any feature of the problem that each step passes over: shape (steps,)."""
    steps, dense, n = solution.bvp.steps, solution.dense, solution.model.n
    breaks = np.cumsum([0, *(np.abs(solution.durations)[steps.chain] * steps.h)])
    xu = Curve(breaks, np.dstack([dense.z[..., :n], dense.shared["control"]]))
    return unresolved(solution.instance, xu, solution.bvp.sigma[steps.chain], solution.bvp.scales)[
        0
    ]
