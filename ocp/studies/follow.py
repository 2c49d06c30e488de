"""`ocp.follow`: one parameter moves, and the extremal is followed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..chain import answer, checked_starts, examined
from ..errors import InputError, SolveError
from ..indirect.certify import certified
from ..indirect.shot import sharpened
from ..numerics.guard import guarded
from ..numerics.kernels import Array
from ..optimality.verifier import verify
from ..result.solution import Solution, abridged
from ..statement.instance import instance_of
from ..statement.problem import Problem
from .continuation import CONJUGATE, Crossing, Line, Stopped
from .table import table_of

LONGEST_STEP = 1 / 25  # of the range: an arc that comes and goes within less can be missed


@dataclass(frozen=True)
class Change:
    """A change of structure: the `parameters` that moved, at it, and the arcs on its two sides.

    At a `conjugate` point the extremal stops being an optimum, and the arcs need not change.
    """

    parameters: Mapping[str, float]
    before: tuple[str, ...]
    after: tuple[str, ...]
    conjugate: bool = False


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
        """Named columns, as `pandas.DataFrame` takes them, with a row for each solution."""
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
    end, first = start.changed({parameter: to}), answer(start, guess, None, checked_starts(starts))
    if first.shot is None:
        raise SolveError(
            f"only an extremal can be followed, and here {first.solution.reason}; ocp.sweep "
            "solves each point"
        )
    origin, solutions, changes, stopped = start.parameters[parameter], [first.solution], [], None
    try:
        for event in Line(first.shot, end, LONGEST_STEP) if origin != to else ():
            if isinstance(event, Crossing):
                changes += changes_at(event, start.theta, end.theta)
                continue
            # Near a singular point a step may not be verifiable, though the path goes on.
            if (verdict := certified(event, verify)).accepted:
                solutions.append(examined(verdict).solution)
            elif event.instance is end:
                raise Stopped(str(verdict.solution.reason), event)
            if progress:
                progress((event.instance.parameters[parameter] - origin) / (to - origin))
    except Stopped as stop:
        reached = stop.last.instance.parameters[parameter]
        stopped = f"the path stops at {parameter} = {reached:.9g}; {stop}"
        is_new = reached != solutions[-1].parameters[parameter]
        if is_new and (last := sharpened(stop.last)).is_solved:
            solutions += [
                examined(own).solution for own in [certified(last, verify)] if own.accepted
            ]
    values = tuple(solution.parameters[parameter] for solution in solutions)
    return Path(parameter, values, tuple(solutions), tuple(changes), stopped)


def changes_at(crossing: Crossing, start: Array, end: Array) -> list[Change]:
    """The change that a user sees, if any: a new touch point leaves the arcs' names alone."""
    before, after = crossing.before.structure, crossing.after.structure
    named = list(crossing.before.instance.at(crossing.theta).parameters.items())
    moved = dict(named[i] for i in np.flatnonzero(start != end))
    conjugate = crossing.monitor == CONJUGATE
    return [Change(moved, before, after, conjugate)] if conjugate or before != after else []
