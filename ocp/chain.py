"""The chain: direct solution, bridge, shooting, verification and revision."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

from .bridge.reading import direct_solution, missing_law, readings
from .direct import collocation
from .direct.grid import Guess
from .direct.guess import guess_from
from .direct.rough import Rough
from .errors import InputError, NoLaw
from .indirect.search import Search
from .indirect.shot import Shot
from .numerics import tolerances
from .numerics.budget import time_limited
from .numerics.guard import guarded
from .optimality.verifier import verify
from .result.solution import Check, Solution, abridged, check
from .statement.instance import Instance, instance_of
from .statement.problem import Problem, finite_number
from .theory.laws import require_smooth

DIRECT_ALONE = "the direct method alone was asked for"
MESHES = 4  # on which the arcs are sought before the answer is left approximate
LAST_TRIES = 10  # structures that are tried from the finest mesh


@dataclass(frozen=True)
class Answer:
    """A solution, and the shot that a study can go on from if it is an extremal."""

    solution: Solution
    shot: Shot | None


@guarded
def solve(
    problem: Problem,
    *,
    parameters: Mapping[str, float] | None = None,
    guess: Solution | None = None,
    tolerance: float = tolerances.MESH,
    time_limit: float | None = None,
) -> Solution:
    """Solve a problem from its statement: find the arcs, shoot, and verify the maximum principle.

    The status is "extremal" when every check holds. Otherwise it is "approximate": the direct
    solution, refined until its cost is within the relative `tolerance`, with a `reason` and an
    `error`. `guess` is any solution with the same states and controls, and starts the direct
    method. Raises `SolveError` when there is no answer, or after `time_limit` seconds.
    """
    instance, tolerance = instance_of(problem, parameters), checked_tolerance(tolerance)
    with time_limited(checked_time_limit(time_limit)):
        return answer(instance, guess, tolerance).solution


def answer(
    instance: Instance, guess: Solution | None = None, tolerance: float | None = tolerances.MESH
) -> Answer:
    """With no `tolerance`, an answer that is no extremal is left on its coarse mesh."""
    rough = collocation.first_solution(instance, guess_from(instance.model, guess))
    return answer_from(rough, tolerance)


def direct_answer(instance: Instance, guess: Guess | None = None) -> tuple[Solution, Rough]:
    """The direct solution at the default tolerance, and its grid."""
    first = collocation.first_solution(instance, guess)
    rough, error, size = collocation.converged(first, tolerances.MESH)
    return _refined(rough, DIRECT_ALONE, error, size, tolerances.MESH), rough


def answer_from(rough: Rough, tolerance: float | None = tolerances.MESH) -> Answer:
    rough = collocation.with_features(rough)
    try:
        require_smooth(rough.model)
    except NoLaw as missing:
        return Answer(approximate(rough, str(missing), tolerance), None)
    search, finer, no_law = Search(rough.instance, verify), collocation.refinements(rough), None
    for level in range(MESHES):
        rough = next(finer, rough) if level else rough
        # A coarse mesh can show a false arc, so believe in one that has no law only twice in a row.
        seen_before, no_law = no_law, missing_law(rough)
        if no_law and seen_before:
            break
        if not no_law and (found := _extremal(search, rough)):
            return found
    reason = no_law or search.why_not
    if no_law or tolerance is None:
        return Answer(approximate(rough, reason, tolerance), None)
    # The finest mesh has to be made anyway, and may show what the others missed.
    finest, error, size = collocation.converged(rough, tolerance)
    if finest.scales.leverage > tolerances.ABNORMAL:
        reason = f"the costate is so large that the extremal may be abnormal; {reason}"
    last = Search(rough.instance, verify, LAST_TRIES)
    return _extremal(last, finest) or Answer(_refined(finest, reason, error, size, tolerance), None)


def _extremal(search: Search, rough: Rough) -> Answer | None:
    search.verify = partial(_verified_against, rough)
    verdict = search.run(readings(rough))
    return Answer(verdict.solution, verdict.shot) if verdict else None


def _verified_against(rough: Rough, instance: Instance, candidate: Solution) -> Solution:
    solution = verify(instance, candidate)
    cost = cost_check(rough, solution)
    solution = replace(solution, checks={**solution.checks, "cost": cost})
    if cost.passed or solution.status == "failed":
        return solution
    reason = f"the arcs {abridged(solution.structure)} fail the check of cost"
    return replace(solution, status="failed", reason=reason)


def cost_check(rough: Rough, solution: Solution) -> Check:
    """An extremal that a grid beats by more than the grid's own error is not the optimum."""
    assert solution.objective is not None
    lead, size = rough.optimum.cost - rough.model.sign * solution.objective, rough.scales.cost
    return check(lead / size, rough.advantage / size + tolerances.CHECK)


def approximate(rough: Rough, reason: str, tolerance: float | None) -> Solution:
    if tolerance is None:
        return direct_solution(rough, reason, rough.advantage + float(rough.losses.sum()), {})
    rough, error, size = collocation.converged(rough, tolerance)
    return _refined(rough, reason, error, size, tolerance)


def _refined(rough: Rough, reason: str, error: float, size: float, tolerance: float) -> Solution:
    checks = {"mesh": check(-error / size, tolerance)}
    if not checks["mesh"].passed:
        reason += f"; the mesh could not be refined to the tolerance of {tolerance:g}"
    if rough.model.has_step:
        reason += (
            "; derivatives do not see a step in the states, so the error leaves out what it is "
            "worth: declare it as a seam"
        )
    if rough.model.constraints:
        checks["limits"] = check(-rough.between_nodes[1].max(), tolerances.BETWEEN_NODES)
    return direct_solution(rough, reason, error, checks)


def checked_tolerance(value: float) -> float:
    if not 0 < finite_number(value, "tolerance") < 1:
        raise InputError(f"tolerance is {value!r}; expected a number between 0 and 1")
    return float(value)


def checked_time_limit(value: float | None) -> float | None:
    if value is not None and not finite_number(value, "time_limit") > 0:
        raise InputError(f"time_limit is {value!r}; expected a positive number of seconds")
    return value
