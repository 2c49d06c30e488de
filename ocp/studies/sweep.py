"""`ocp.sweep`: a solution at each point of a grid of parameters.

`dispatch` shares the points among the workers, and `sweep_plan` decides how each is solved.
"""

import secrets
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any

from ..chain import answer_from, checked_starts, direct_answer
from ..errors import Error, InputError
from ..numerics.guard import guarded
from ..result.solution import Solution
from ..statement.arguments import finite_number
from ..statement.instance import Instance, instance_of
from ..statement.problem import Problem
from .changes import Change, changes_between
from .dispatch import Lattice, dispatch
from .sweep_plan import SweepPlan, failed
from .table import table_of
from .warm_start import WarmStart


@dataclass(frozen=True, repr=False)
class Sweep:
    """The `points` of a grid, with the last key varying fastest, and their `solutions`.

    A point with no answer has the status "failed", and a reason. A sweep over one key also lists
    the `changes` of structure between its points.
    """

    points: tuple[Mapping[str, float], ...]
    solutions: tuple[Solution, ...]
    changes: tuple[Change, ...]

    def table(self) -> dict[str, list[Any]]:
        """Return named columns, as `pandas.DataFrame` takes them, with a row for each solution."""
        return table_of(self.solutions, self.points[0])

    def __repr__(self) -> str:
        counts = Counter(solution.status for solution in self.solutions)
        return (
            f"Sweep: {', '.join(f'{n} {status}' for status, n in counts.items())}; "
            f"{len(self.changes)} changes"
        )


def solve_both_ways(
    warm_start: WarmStart, instance: Instance, starts: int | None, share: float | None
) -> tuple[Solution, Solution, list[Change]]:
    """Return the direct solution, the optimum that shooting finds from it, and the changes of
    structure since the warm start's last point. Without a `share`, no changes are sought."""
    try:
        direct, collocation = direct_answer(instance, starts=starts)
    except Error as error:
        return failed(error, instance), failed(error, instance), []
    try:
        found = answer_from(collocation)
    except Error as error:
        return direct, failed(error, instance), []
    before = warm_start.bvp_solution
    warm_start.remember(found.bvp_solution)
    changes = []
    if share and before and found.bvp_solution:
        changes = changes_between(before, [], found.bvp_solution)
    return direct, replace(found.solution, other_optima=direct.other_optima), changes


@dataclass(frozen=True)
class _ProblemSweep:
    """A sweep as a `dispatch.Job`. `fixed` are the parameters that it does not vary."""

    problem: Problem
    fixed: Mapping[str, float]
    grid: Lattice
    starts: int | None
    token: str = field(default_factory=secrets.token_hex)

    def solver(self) -> Callable[[int, float | None], tuple[Solution, list[Change]]]:
        warm_start, base = WarmStart(starts=self.starts), instance_of(self.problem, self.fixed)
        sweep_plan = SweepPlan(self.grid, base.changed, self.starts)
        return lambda k, share: sweep_plan.solve(
            warm_start, base.changed(self.grid.point(k)), k, share
        )


@guarded
def sweep(
    problem: Problem,
    grid: Mapping[str, Iterable[float]],
    *,
    parameters: Mapping[str, float] | None = None,
    executor: Executor | None = None,
    starts: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> Sweep:
    """Solve at every combination of the values in `grid`, such as `{"v_max": [0.1, 0.15]}`.

    Functions are built once, and most points start from their neighbour. Some are solved from fresh
    starts too, and more where those show another family of optima. `executor` is any
    `concurrent.futures.Executor`; each of its workers takes a stretch of the grid. `progress` is
    called with the share that is done. `starts` is that of `solve`.
    """
    if (
        not isinstance(grid, Mapping)
        or not grid
        or not all(isinstance(v, Iterable) for v in grid.values())
    ):
        raise InputError('grid must give a list of values for each parameter, as in {"a": [1, 2]}')
    axes = {
        key: [finite_number(value, f"a value of {key}") for value in values]
        for key, values in grid.items()
    }
    job = _ProblemSweep(problem, dict(parameters or {}), Lattice(axes), checked_starts(starts))
    instance_of(problem, {**job.fixed, **job.grid.point(0)})  # refuses a wrong name at once
    results = {}
    for index, result in dispatch(job, job.grid.tour(), executor):
        results[index] = result
        if progress:
            progress(len(results) / len(job.grid))
    order = range(len(job.grid))
    return Sweep(
        tuple(map(job.grid.point, order)),
        tuple(results[index][0] for index in order),
        tuple(change for index in order for change in results[index][1]),
    )
