"""The chain: direct solution, bridge, shooting, checks and revision."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from .bridge import reading as bridge
from .direct import collocation
from .direct.diagnosis import check_ends
from .direct.guess import Path, path_of
from .direct.rough import Rough
from .errors import InputError, NoLaw, SolveError
from .indirect.search import Search
from .indirect.shot import Shot, first_shot, resolved
from .numerics import tolerances
from .numerics.guard import guarded
from .numerics.kernels import Array
from .result.solution import Check, Solution, check
from .statement.model import Model, model_of
from .statement.problem import Problem, finite
from .theory.arcs import Sketch
from .theory.laws import require_laws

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
) -> Solution:
    """Solve a problem from its statement: find the arcs, shoot, and check the maximum principle.

    The status is "extremal" when every check holds. Otherwise it is "approximate": the direct
    solution, refined until its cost is within the relative `tolerance`, with a `reason` and an
    `error`. `guess` is any solution with the same states and controls, and starts the direct
    method. Raises `SolveError` when there is no answer.
    """
    model = model_of(problem)
    return answer(model, model.values(parameters), guess, _tolerance(tolerance)).solution


@guarded
def collocate(
    problem: Problem,
    *,
    parameters: Mapping[str, float] | None = None,
    guess: Solution | None = None,
    tolerance: float = tolerances.MESH,
    intervals: int | None = None,
) -> Solution:
    """Solve by direct collocation alone, with costates and multipliers from the NLP's duals.

    The mesh is refined until the cost is within the relative `tolerance`. With `intervals` it is
    a fixed mesh of that many, whose two end intervals are cut finer, and `error` is only rough.
    """
    model = model_of(problem)
    if intervals is not None and (not isinstance(intervals, int) or intervals < 2):
        raise InputError(f"intervals is {intervals!r}; expected a whole number, at least 2")
    theta, path = model.values(parameters), path_of(model, guess)
    if path is None and intervals and intervals > 2 * collocation.CELLS:
        with suppress(SolveError):  # the wandering from a poor guess is cheaper on a coarse mesh
            path = collocation.first_solution(model, theta).path
    rough = collocation.first_solution(model, theta, path, intervals or collocation.CELLS)
    return _approximate(rough, DIRECT_ALONE, None if intervals else _tolerance(tolerance))


@guarded
def shoot(
    problem: Problem,
    *,
    guess: Solution | None = None,
    structure: Sequence[str] | None = None,
    parameters: Mapping[str, float] | None = None,
) -> Solution:
    """Find an extremal by indirect multiple shooting, from any solution as `guess`.

    The arcs are read from the guess and revised if a check fails. With `structure` they are the
    ones given, and are not revised. Without a guess, or with one that has no costate, a direct
    solution is made first. Raises `SolveError`, naming the check, if the result is no extremal.
    """
    model = model_of(problem)
    theta = model.values(parameters)
    require_laws(model)
    laws = None if structure is None else bridge.parse_structure(model, theta, structure)
    sketches = sketches_from(model, theta, guess)
    if laws is None:
        search = Search(model, theta)
        if shot := search.run(sketches):
            return shot.solution(shot.checks)
        raise SolveError(f"no extremal was found: {_why_not(search)}; try ocp.solve")
    shot = resolved(first_shot(model, theta, bridge.aligned(sketches[0], laws)))
    if not (shot.is_extremal and shot.resolution.passed):
        raise SolveError(f"no extremal was found: {shot.fault}; ocp.solve finds the arcs itself")
    return shot.solution(shot.checks)


def sketches_from(model: Model, theta: Array, guess: Solution | None) -> list[Sketch]:
    """Readings of a guess, with costates."""
    path = path_of(model, guess)
    if guess and guess.initial_costate and bridge.fits(model, guess):
        check_ends(model, theta)
        return [bridge.sketch_of(model, theta, guess._path())]
    return list(bridge.readings(collocation.first_solution(model, theta, path)))


def answer(
    model: Model,
    theta: Array,
    guess: Solution | None = None,
    tolerance: float = tolerances.MESH,
    refine: bool = True,
) -> Answer:
    """Without `refine`, an answer that is no extremal is left on its coarse mesh."""
    rough = collocation.first_solution(model, theta, path_of(model, guess))
    return answer_from(rough, tolerance if refine else None)


def direct_answer(model: Model, theta: Array, guess: Path | None = None) -> tuple[Solution, Rough]:
    """The direct solution at the default tolerance, and its grid."""
    rough, error, size = collocation.converged(
        collocation.first_solution(model, theta, guess), tolerances.MESH
    )
    return _refined(rough, DIRECT_ALONE, error, size, tolerances.MESH), rough


def answer_from(rough: Rough, tolerance: float | None = tolerances.MESH) -> Answer:
    model, theta, coarse, rough = rough.model, rough.theta, rough, collocation.resolved(rough)
    try:
        require_laws(model)
    except NoLaw as missing:
        return Answer(_approximate(rough, str(missing), tolerance), None)
    search = Search(model, theta, cells=None if rough is coarse else rough.t - rough.t[0])
    finer, no_law = collocation.refinements(rough), None
    for level in range(MESHES):
        rough = next(finer, rough) if level else rough
        # A coarse mesh can show a false arc, so believe in one that has no law only twice in a row.
        seen_before, no_law = no_law, bridge.missing_law(rough)
        if no_law and seen_before:
            break
        if not no_law and (found := _extremal(search, rough)):
            return found
    reason = no_law or _why_not(search)
    if no_law or tolerance is None:
        return Answer(_approximate(rough, reason, tolerance), None)
    # The finest mesh has to be made anyway, and may show what the others missed.
    finest, error, size = collocation.converged(rough, tolerance)
    if finest.scales.leverage > tolerances.ABNORMAL:
        reason = f"the costate is so large that the extremal may be abnormal; {reason}"
    last = Search(model, theta, LAST_TRIES, search.cells)
    return _extremal(last, finest) or Answer(_refined(finest, reason, error, size, tolerance), None)


def _extremal(search: Search, rough: Rough) -> Answer | None:
    if not (shot := search.run(bridge.readings(rough), partial(_is_no_worse, rough))):
        return None
    return Answer(shot.solution(shot.checks | {"cost": _cost_check(shot, rough)}), shot)


def _is_no_worse(rough: Rough, shot: Shot) -> bool:
    return _cost_check(shot, rough).passed


def _cost_check(shot: Shot, rough: Rough) -> Check:
    """An extremal that a grid beats by more than the grid's own error is not the optimum."""
    size = min(shot.shooting.scales.cost, rough.scales.cost)
    return check(
        (rough.optimum.cost - shot.root.at.cost) / size, rough.advantage / size + tolerances.CHECK
    )


def _why_not(search: Search) -> str:
    return (
        search.nearest or search.no_law or "shooting does not converge on the arcs that were read"
    )


def _approximate(rough: Rough, reason: str, tolerance: float | None) -> Solution:
    if tolerance is None:
        return bridge.direct_solution(
            rough, reason, rough.advantage + float(rough.losses.sum()), {}
        )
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
    return bridge.direct_solution(rough, reason, error, checks)


def _tolerance(value: float) -> float:
    if not 0 < finite(value, "tolerance") < 1:
        raise InputError(f"tolerance is {value!r}; expected a number between 0 and 1")
    return float(value)
