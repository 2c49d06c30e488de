"""Solving what a scenario asks for."""

import secrets
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise, product
from typing import Any

import numpy as np

from ..direct.diagnosis import check_numbers
from ..errors import InputError, SolveError
from ..flight.climb import Shape, problem_of, shape_of
from ..flight.feasibility import check_climb, check_schedule
from ..flight.procedures import ClimbSolver, Outcome, check_result
from ..report.output import Results
from ..report.records import Record, change_record, climb_records, record_of, samples_of
from ..result.solution import Solution, failure
from ..scenario.reader import Scenario
from ..statement.model import model_of
from ..statement.problem import Problem
from ..studies.atlas import structure_map
from ..studies.dispatch import Grid, dispatch
from ..studies.follow import Change, follow
from ..studies.sweep import solve_both_ways, solve_point
from ..studies.walker import Walker
from .journal import Journal

Progress = Callable[[float], None]
PointSolver = Callable[[Mapping[str, Any], float | None], tuple[list[Outcome], list[Change]]]
MOST_DRAWN = 8  # points of a sweep whose trajectories are drawn together
SCAN = 100  # steps in which a followed range is searched for an impossible climb


def _point_solver(scenario: Scenario) -> PointSolver:
    if scenario.problem is None:
        solver, shape = ClimbSolver(scenario.procedures), None
        if len(axes := scenario.study.axes) == 1 and scenario.kind(*axes) == "altitude":
            shape = _shape(scenario)  # one problem for the whole sweep, so that changes are located
        return lambda point, share: solver.solve(scenario.climb_at(point), share, shape)
    walker = Walker(model_of(scenario.problem))

    def solve(point: Mapping[str, Any], share: float | None) -> tuple[list[Outcome], list[Change]]:
        solved, changes = {}, list[Change]()
        if "direct" in scenario.procedures:
            solved["direct"], solved["optimal"] = solve_both_ways(walker.model, point)
        else:
            solved["optimal"], changes = solve_point(walker, point, share)
        return [Outcome(name, solved[name]) for name in scenario.procedures], changes

    return solve


def _shape(scenario: Scenario) -> Shape:
    """The shape of the climb that serves all of a study's corners."""
    axes = scenario.study.axes
    corners = product(*((min(values), max(values)) for values in axes.values()))
    return shape_of([scenario.climb_at(dict(zip(axes, corner, strict=True))) for corner in corners])


def _records(scenario: Scenario, outcomes: list[Outcome], point: Mapping[str, Any]) -> list[Record]:
    if scenario.climb:
        return climb_records(scenario.climb_at(point), outcomes, point)
    return [record_of(outcome.procedure, outcome.solution, point) for outcome in outcomes]


def refuse_if_impossible(scenario: Scenario) -> None:
    """What can be told without solving. In a sweep or map, such a point is only a failed row."""
    if scenario.study.kind in (None, "follow"):
        point = {key: values[0] for key, values in scenario.study.axes.items()}
        if scenario.problem:
            check_numbers(model := model_of(scenario.problem), model.values(point))
        else:
            check_climb(climb := scenario.climb_at(point))
            if "schedule" in scenario.procedures:
                check_schedule(climb)


def run_once(scenario: Scenario) -> Results:
    outcomes, _ = _point_solver(scenario)({}, None)
    if all(outcome.refused for outcome in outcomes):
        raise InputError(str(outcomes[0].solution.reason))
    return Results(
        _records(scenario, outcomes, {}), solutions={o.procedure: o.solution for o in outcomes}
    )


@dataclass(frozen=True)
class SweepJob:
    scenario: Scenario
    token: str = field(default_factory=secrets.token_hex)

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.scenario.study.axes)

    def solver(self) -> Callable[[int, float | None], dict[str, Any]]:
        solve, drawn = (
            _point_solver(self.scenario),
            len(self.grid.axes) == 1 and len(self.grid) <= MOST_DRAWN,
        )

        def result(index: int, share: float | None) -> dict[str, Any]:
            point = self.grid.point(index)
            outcomes, changes = solve(point, share)
            return {
                "records": _records(self.scenario, outcomes, point),
                "changes": [change_record(change) for change in changes],
                "samples": [samples_of(outcome.solution) for outcome in outcomes] if drawn else [],
            }

        return result


def run_sweep(
    job: SweepJob,
    done: dict[int, Any],
    journal: Journal,
    executor: Executor | None,
    lanes: int,
    progress: Progress,
) -> Results:
    """Solve the points that are not `done`."""
    count = len(job.grid)
    with journal.writing():
        for index, result in dispatch(
            job, [k for k in job.grid.tour() if k not in done], executor, lanes
        ):
            journal.add(index, result)
            done[index] = result
            progress(len(done) / count)
    lists = (
        [item for k in range(count) for item in done[k][name]]
        for name in ("records", "changes", "samples")
    )
    records, changes, samples = lists
    return Results(records, changes, samples=samples)


def _problem(scenario: Scenario) -> Problem:
    return scenario.problem or problem_of(scenario.climb_at({}), _shape(scenario))


def _flyable(scenario: Scenario, solution: Solution) -> Solution:
    """A climb's ceiling and masses are not constraints of its problem, so check them afterwards."""
    try:
        if scenario.climb:
            check_climb(climb := scenario.climb_at(solution.parameters))
            check_result(climb, solution)
    except InputError as error:
        return failure(str(error), solution.parameters)
    return solution


def _optimal_records(scenario: Scenario, solutions: list[Solution]) -> list[Record]:
    points = ({key: s.parameters[key] for key in scenario.study.axes} for s in solutions)
    return [
        _records(scenario, [Outcome("optimal", s)], point)[0]
        for s, point in zip(solutions, points, strict=True)
    ]


def _possible_part(
    scenario: Scenario, key: str, start: float, end: float
) -> tuple[float, list[Solution]]:
    """How far to follow a climb, and the refusal just beyond. Past it the path only gets slow."""
    if scenario.climb:
        for k, (before, value) in enumerate(pairwise(np.linspace(start, end, SCAN + 1).tolist())):
            try:
                check_climb(climb := scenario.climb_at({key: value}))
            except InputError as error:
                return before if k else value, [failure(str(error), climb.parameters)]
    return end, []


def run_follow(scenario: Scenario, progress: Progress) -> Results:
    ((key, (start, end)),) = scenario.study.axes.items()
    end, refused = _possible_part(scenario, key, start, end)
    try:
        path = follow(_problem(scenario), key, to=end, parameters={key: start}, progress=progress)
    except SolveError as error:
        return Results(_optimal_records(scenario, [failure(str(error), {key: start})]))
    solutions = [_flyable(scenario, solution) for solution in path.solutions]
    if path.stopped:
        solutions.append(failure(path.stopped, {**solutions[-1].parameters, key: end}))
    solutions += refused
    last = next(
        (k for k, solution in enumerate(solutions) if solution.status == "failed"),
        len(solutions) - 1,
    )
    reach = abs(solutions[last].parameters[key] - start)
    changes = [change_record(c) for c in path.changes if abs(c.parameters[key] - start) <= reach]
    return Results(_optimal_records(scenario, solutions[: last + 1]), changes)


def run_map(scenario: Scenario, progress: Progress) -> Results:
    ranges = {key: (low, high) for key, (low, high) in scenario.study.axes.items()}
    atlas = structure_map(
        _problem(scenario), ranges, points=scenario.study.points, progress=progress
    )
    atlas = replace(
        atlas, solutions=tuple(tuple(_flyable(scenario, s) for s in row) for row in atlas.solutions)
    )
    return Results(
        _optimal_records(scenario, [s for row in atlas.solutions for s in row]), atlas=atlas
    )
