"""`ocp.follow`: one parameter moves, and the extremal is followed.

The first point is solved from the statement, and the others by `continuation`. Each is verified
and tested to second order before it is listed, with the `changes` of structure that lead to it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from ..bridge.slivers import without_slivers
from ..chain import answer, checked_starts, examined
from ..errors import InputError, SolveError
from ..indirect.bvp_solution import BvpSolution, with_refined_mesh
from ..indirect.certify import Verdict, certified
from ..numerics.guard import guarded
from ..result.solution import Solution, abridged
from ..statement.instance import instance_of
from ..statement.problem import Problem
from ..verification.verifier import verify
from .arclength import Stopped
from .changes import Change, changes_between
from .continuation import Continuation
from .crossings import Crossing
from .table import table_of

LONGEST_PATH_STEP = 1 / 25  # of the range: an arc that comes and goes in less can be missed


@dataclass(frozen=True, repr=False)
class Path:
    """The extremals along one parameter.

    values, solutions: the parameter at each step, and the extremal there.
    changes: each `Change` of structure, in the order met.
    stopped: None if the end was reached; otherwise where the path stops, and why.
    """

    parameter: str
    values: tuple[float, ...]
    solutions: tuple[Solution, ...]
    changes: tuple[Change, ...]
    stopped: str | None

    def table(self) -> dict[str, list[Any]]:
        """Return named columns, as `pandas.DataFrame` takes them, with a row for each solution."""
        return table_of(self.solutions, [self.parameter])

    def __repr__(self) -> str:
        head = (
            f"Path: {self.parameter} from {self.values[0]:.9g} to {self.values[-1]:.9g}, "
            f"{len(self.values)} extremals"
        )
        changes = [
            f"  at {c.parameters[self.parameter]:.9g}: {abridged(c.before)} -> {abridged(c.after)}"
            + " (a conjugate point)" * c.conjugate
            for c in self.changes
        ]
        return "\n".join([head, *changes, *([f"  {self.stopped}"] if self.stopped else [])])


@guarded
def follow(
    problem: Problem,
    parameter: str,
    *,
    to: float,
    parameters: Mapping[str, float] | None = None,
    guess: Solution | None = None,
    starts: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> Path:
    """Follow the extremal as one parameter moves from its current value `to` another.

    Each change of structure is located to 1e-8, the arcs are revised, and the path goes on. So is
    a conjugate point, beyond which the path takes the branch that is still optimal. At a
    turning point, or where solutions end, the path so far is returned, and `stopped` says why.
    `guess` and `starts` are for the first solve. `progress` is called with the share that is done.
    """
    start = instance_of(problem, parameters)
    if not isinstance(parameter, str):
        raise InputError(f"follow takes the name of one parameter, not {parameter!r}")
    end = start.changed({parameter: to})
    first = answer(start, guess, None, checked_starts(starts))
    if first.bvp_solution is None:
        raise SolveError(
            f"only an extremal can be followed, and here {first.solution.reason}; ocp.sweep "
            "solves each point"
        )
    origin, way, stopped = start.parameters[parameter], end.theta - start.theta, None
    solutions, changes = [first.solution], list[Change]()
    last = first.bvp_solution  # the last point that was listed
    crossings: list[Crossing] = []  # those met since

    def visit(bvp_solution: BvpSolution) -> Verdict:
        """List a point and the changes that lead to it, if it verifies. Return the verdict."""
        nonlocal last, crossings
        if (verdict := certified(without_slivers(bvp_solution, verify), verify)).accepted:
            solutions.append(examined(verdict).solution)
            changes.extend(changes_between(last, crossings, verdict.bvp_solution, way))
            last, crossings = verdict.bvp_solution, []
        return verdict

    events = Continuation(first.bvp_solution, end, LONGEST_PATH_STEP) if origin != to else ()
    try:
        for event in events:
            if isinstance(event, Crossing):
                crossings.append(event)
                continue
            # Near a singular point a step may not be verifiable, though the path goes on.
            if not (verdict := visit(event)).accepted and event.instance is end:
                raise Stopped(str(verdict.solution.reason), event)
            if progress:
                progress((event.instance.parameters[parameter] - origin) / (to - origin))
    except Stopped as stop:
        reached = stop.last.instance.parameters[parameter]
        stopped = f"the path stops at {parameter} = {reached:.9g}; {stop}"
        is_new = reached != solutions[-1].parameters[parameter]
        if is_new and (final := with_refined_mesh(stop.last)).is_solved:
            visit(final)
    if crossings:
        changes += changes_between(last, crossings, crossings[-1].after, way)
    values = tuple(solution.parameters[parameter] for solution in solutions)
    return Path(parameter, values, tuple(solutions), tuple(changes), stopped)
