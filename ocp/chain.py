"""The chain: direct solution, bridge, shooting, verification and revision."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from .bridge.description import direct_solution
from .bridge.reading import idle_control, missing_law, readings
from .bridge.search import Search
from .direct.attempt import Solver, is_clear_of_steps
from .direct.collocation import CollocationSolution
from .direct.grid import Guess, guess_from
from .direct.multistart import Multistart, descended, multistart
from .direct.refinement import Estimate, as_it_is, converged, refinements, solver_for
from .direct.tails import with_its_tail
from .errors import InputError, NoLaw, SolveError
from .indirect.bvp_solution import BvpSolution
from .indirect.certify import Verdict
from .numerics import tolerances
from .numerics.budget import time_limited
from .numerics.guard import guarded
from .optimality.second_order import Finding, second_order
from .optimality.sensitivities import sensitivities
from .result.solution import LARGEST, Check, Solution, abridged, check
from .statement.arguments import finite_number, whole_number
from .statement.instance import Instance, instance_of
from .statement.problem import Problem
from .theory.laws import require_smooth
from .verification.verifier import verify, verify_approximate

DIRECT_ALONE = "the direct method alone was asked for"
MESHES = 5  # on which the arcs are sought before the answer is left approximate
MOST_STARTS = 1000
PATIENCE = 120_000  # the search's work on the first mesh; it doubles on each
MOST_DESCENTS = 6  # from one saddle to the next
DESCENT_SHARES = (0.5, 0.1)  # of the room that a variation has, by which a saddle is left
LAST_TRIES = 10  # structures that are tried from the finest mesh


@dataclass(frozen=True)
class Answer:
    """A solution, and the shot that a study can go on from if it is an extremal."""

    solution: Solution
    bvp_solution: BvpSolution | None
    finding: Finding | None = None

    @property
    def is_a_saddle(self) -> bool:
        """Whether there is a direction in which the cost may fall."""
        return bool(self.finding and self.finding.variation)

    def beats(self, other: "Answer") -> bool:
        """Whether its cost is lower, by more than their errors. Either may have failed."""
        a, b, bvp_solution = self.solution, other.solution, self.bvp_solution or other.bvp_solution
        if a.objective is None or b.objective is None or bvp_solution is None:
            return b.objective is None and a.objective is not None
        error = (
            (a.error or 0) + (b.error or 0) + tolerances.SAME_COST * bvp_solution.bvp.scales.cost
        )
        return bvp_solution.model.sign * (b.objective - a.objective) > error


def examined(verdict: Verdict) -> Answer:
    """A verified extremal, with its second-order verdict and its sensitivities."""
    finding = second_order(verdict.bvp_solution)
    solution = replace(
        verdict.solution,
        optimality=finding.optimality,
        optimality_margin=finding.margin and min(finding.margin, LARGEST),
        optimality_reason=finding.reason,
        sensitivities=sensitivities(verdict.bvp_solution),
    )
    return Answer(solution, verdict.bvp_solution, finding)


def downhill(found: Answer, tolerance: float | None = tolerances.MESH) -> Answer:
    """From a saddle, along the direction of its negative second variation, to a lower answer. It
    is the saddle itself if none is found."""
    for _ in range(MOST_DESCENTS):
        if not (found.is_a_saddle and found.finding and found.bvp_solution):
            break
        best = found
        for share in DESCENT_SHARES:
            for guess in found.finding.ways_down(share):
                with suppress(SolveError):
                    if collocation := descended(found.bvp_solution.instance, guess):
                        other = _first_extremal(collocation, tolerance)
                        best = other if other.beats(best) else best
            if best is not found:
                break
        else:
            reason = f"{found.solution.optimality_reason}; no better optimum was found that way"
            return replace(found, solution=replace(found.solution, optimality_reason=reason))
        found = best
    return found


@guarded
def solve(
    problem: Problem,
    *,
    parameters: Mapping[str, float] | None = None,
    guess: Solution | None = None,
    tolerance: float = tolerances.MESH,
    starts: int | None = None,
    time_limit: float | None = None,
) -> Solution:
    """Solve a problem from its statement: find the arcs, shoot, and verify the maximum principle.

    The status is "extremal" when every check holds. Otherwise it is "approximate": the direct
    solution, refined until its cost is within the relative `tolerance`, with a `reason` and an
    `error`. Raises `SolveError` when there is no usable answer, or after `time_limit` seconds.

    An extremal is also tested to second order, and one that is no local optimum is left for a
    better one. It tries several seeded starts, more if they disagree, and goes on with the best.
    `starts` fixes their number; 1 is the statement's own guess alone. `guess` is any solution with
    the same states and controls. It is the first start, and unless `starts` is given the only
    one that has to be tried.
    """
    instance, tolerance = instance_of(problem, parameters), checked_tolerance(tolerance)
    with time_limited(checked_time_limit(time_limit)):
        return answer(instance, guess, tolerance, checked_starts(starts)).solution


def answer(
    instance: Instance,
    guess: Solution | None = None,
    tolerance: float | None = tolerances.MESH,
    starts: int | None = None,
) -> Answer:
    """With no `tolerance`, an answer that is no extremal is left on its coarse mesh. With 0
    `starts`, the first one that succeeds is taken."""
    starts = 0 if starts is None and guess is not None else starts
    with time_limited(None):
        found = multistart(instance, guess_from(instance.model, guess), starts)
        result = answer_from(found.best, tolerance)
    return replace(result, solution=with_other_optima(result.solution, found))


def with_other_optima(solution: Solution, found: Multistart) -> Solution:
    assert solution.objective is not None
    sign = found.best.model.sign
    others = [r for r in found.optima[1:] if not r.may_cost(sign * solution.objective)]
    return replace(
        solution, other_optima=tuple(sign * collocation.nlp.cost for collocation in others)
    )


def direct_answer(
    instance: Instance, guess: Guess | None = None, starts: int | None = 0
) -> tuple[Solution, CollocationSolution]:
    """The direct solution at the default tolerance, and its grid."""
    found = multistart(instance, guess, starts)
    estimate = converged(found.best, tolerances.MESH, solver_for(found.best))
    solution = _usable(estimate, DIRECT_ALONE, tolerances.MESH)
    return with_other_optima(solution, found), estimate.collocation


def answer_from(
    collocation: CollocationSolution, tolerance: float | None = tolerances.MESH
) -> Answer:
    found = _first_extremal(collocation, tolerance)
    # Where the test is in doubt, IPOPT's own finding of a minimum stands.
    is_suspect = found.solution.optimality == "not_optimal" or collocation.nlp.doubtful
    return downhill(found, tolerance) if is_suspect else found


def _first_extremal(collocation: CollocationSolution, tolerance: float | None) -> Answer:
    solver = solver_for(collocation)
    try:
        require_smooth(collocation.model)
    except NoLaw as missing:
        return Answer(approximate(collocation, str(missing), tolerance, solver), None)
    search, finer, no_law = (
        Search(collocation.instance, verify),
        refinements(collocation, solver),
        None,
    )
    for level in range(MESHES):
        if level:
            if search.work.spent or not (mesh := next(finer, None)):
                break
            collocation = mesh
        read = with_its_tail(solver, collocation)
        # A coarse mesh can show a false arc, so believe in one that has no law only twice in a row.
        seen_before, no_law = no_law, missing_law(read)
        if no_law and seen_before:
            break
        if not no_law and (found := _extremal(search, read, PATIENCE * 2**level)):
            return found
    reason = no_law or search.why_not
    if no_law or tolerance is None:
        return Answer(approximate(collocation, reason, tolerance, solver), None)
    # The finest mesh has to be made anyway, and may show what the others missed.
    finest = converged(collocation, tolerance, solver)
    if finest.collocation.scales.leverage > tolerances.ABNORMAL:
        reason = f"the costate is so large that the extremal may be abnormal; {reason}"
    if idle := idle_control(finest.collocation):
        reason = f"the control {idle} has no effect for a while, so it is not unique; {reason}"
    last = Search(collocation.instance, verify, LAST_TRIES)
    last.work.limit /= 4
    return _extremal(last, finest.collocation) or Answer(_usable(finest, reason, tolerance), None)


def _extremal(
    search: Search, collocation: CollocationSolution, patience: float = math.inf
) -> Answer | None:
    search.verify = partial(_verified_against, collocation)
    verdict = search.run(readings(collocation), patience)
    return examined(verdict) if verdict else None


def _verified_against(
    collocation: CollocationSolution, instance: Instance, candidate: Solution
) -> Solution:
    solution = verify(instance, candidate)
    if not is_clear_of_steps(collocation):  # the grid's cost is that of the side before the step
        return solution
    cost = cost_check(collocation, solution)
    solution = replace(solution, checks={**solution.checks, "cost": cost})
    if cost.passed or solution.status == "failed":
        return solution
    reason = f"the arcs {abridged(solution.structure)} fail the check of cost"
    return replace(solution, status="failed", reason=reason)


def cost_check(collocation: CollocationSolution, solution: Solution) -> Check:
    """An extremal that a grid beats by more than the grid's own error is not the optimum."""
    assert solution.objective is not None
    lead, size = (
        collocation.nlp.cost - collocation.model.sign * solution.objective,
        collocation.scales.cost,
    )
    return check(lead / size, collocation.advantage / size + tolerances.CHECK)


def approximate(
    collocation: CollocationSolution, reason: str, tolerance: float | None, solver: Solver
) -> Solution:
    """Refined to the `tolerance`, if there is one. Raises `SolveError` if it is not usable."""
    estimate = (
        as_it_is(collocation) if tolerance is None else converged(collocation, tolerance, solver)
    )
    return _usable(estimate, reason, tolerance)


def _usable(estimate: Estimate, reason: str, tolerance: float | None) -> Solution:
    collocation, checks = estimate.collocation, {}
    error = estimate.error + 2 * collocation.nlp.padding
    if tolerance is not None:
        checks["mesh"] = check(-estimate.error / estimate.size, tolerance)
        if not checks["mesh"].passed:
            reason += f"; the mesh could not be refined to the tolerance of {tolerance:g}"
        if collocation.model.constraints:
            checks["limits"] = check(
                -collocation.between_nodes.trespass.max(), tolerances.BETWEEN_NODES
            )
    if collocation.model.has_step:
        reason += (
            "; derivatives do not see a step in the states, so the error leaves out what it is "
            "worth: declare it as a seam"
        )
    allowed = tolerances.USABLE_ROUGHLY if tolerance is None else max(tolerances.USABLE, tolerance)
    solution = verify_approximate(
        collocation.instance, direct_solution(collocation, reason, error, checks), allowed
    )
    share = tolerances.IN_COST * allowed
    # A cost of zero has no share to take, so there the tolerance holds for the cost's range.
    floor = (tolerance or share) * collocation.cost_range
    if solution.status != "failed" and error <= max(share * abs(collocation.nlp.cost), floor):
        return solution
    fault = (
        f"its cost is {solution.objective:.4g} +- {error:.1g}"
        if solution.status != "failed"
        else solution.reason
    )
    cells = len(collocation.u)
    message = f"the best direct solution, on {cells} cells, is not usable: {fault} ({reason})"
    raise SolveError(message, replace(solution, status="failed", reason=message))


def checked_starts(value: int | None) -> int | None:
    return None if value is None else whole_number(value, "starts", 1, MOST_STARTS)


def checked_tolerance(value: float) -> float:
    if not 0 < finite_number(value, "tolerance") < 1:
        raise InputError(f"tolerance is {value!r}; expected a number between 0 and 1")
    return float(value)


def checked_time_limit(value: float | None) -> float | None:
    if value is not None and not finite_number(value, "time_limit") > 0:
        raise InputError(f"time_limit is {value!r}; expected a positive number of seconds")
    return value
