"""`ocp.follow`: one parameter moves, and the extremal is followed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ..chain import answer
from ..errors import SolveError
from ..indirect.shot import Shot, sharpened
from ..numerics.guard import guarded
from ..numerics.kernels import Array
from ..result.solution import Solution, abridged
from ..statement.model import Model, model_of
from ..statement.problem import Problem
from .continuation import Crossing, Line, Stopped

LONGEST_STEP = 1 / 25  # of the range: an arc that comes and goes within less can be missed


@dataclass(frozen=True)
class Change:
    """A change of structure: the `parameters` that moved, at it, and the arcs on its two sides."""

    parameters: Mapping[str, float]
    before: tuple[str, ...]
    after: tuple[str, ...]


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

    def __repr__(self) -> str:
        head = (
            f"Path: {self.parameter} from {self.values[0]:.9g} to {self.values[-1]:.9g}, "
            f"{len(self.values)} extremals"
        )
        changes = [
            f"  at {c.parameters[self.parameter]:.9g}: {abridged(c.before)} -> {abridged(c.after)}"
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
    progress: Callable[[float], None] | None = None,
) -> Path:
    """Follow the extremal as one parameter moves from its current value `to` another.

    Each change of structure is located to 1e-8, the arcs are revised, and the path goes on. At a
    turning point, or where solutions end, the path so far is returned, and `stopped` says why.
    `guess` starts the first solve. `progress` is called with the share that is done.
    """
    model = model_of(problem)
    start = model.values(parameters)
    end = model.values({**(parameters or {}), parameter: to})
    shot, index = first_extremal(model, start, guess), list(model.defaults).index(parameter)
    solutions, changes, stopped = [shot.solution()], [], None
    try:
        for event in Line(shot, end, LONGEST_STEP) if (start != end).any() else ():
            if isinstance(event, Crossing):
                changes += changes_at(event, start, end)
            else:
                solutions.append(event.solution())
                if progress:
                    progress(float((event.theta - start)[index] / (end - start)[index]))
    except Stopped as stop:
        stopped = f"the path stops at {parameter} = {stop.last.theta[index]:.9g}; {stop}"
        last = sharpened(stop.last)
        if last.is_extremal and last.theta[index] != solutions[-1].parameters[parameter]:
            solutions.append(last.solution())
    values = tuple(solution.parameters[parameter] for solution in solutions)
    return Path(parameter, values, tuple(solutions), tuple(changes), stopped)


def first_extremal(model: Model, theta: Array, guess: Solution | None) -> Shot:
    first = answer(model, theta, guess, refine=False)
    if first.shot is None:
        raise SolveError(
            f"only an extremal can be followed, and here {first.solution.reason}; ocp.sweep "
            "solves each point"
        )
    return first.shot


def changes_at(crossing: Crossing, start: Array, end: Array) -> list[Change]:
    """The change that a user sees, if any: a new touch point leaves the arcs' names alone."""
    before, after = crossing.before.structure, crossing.after.structure
    named = list(crossing.before.model.named(crossing.theta).items())
    return (
        [Change(dict(named[i] for i in np.flatnonzero(start != end)), before, after)]
        if before != after
        else []
    )
