"""Solving what a scenario asks for. Nothing here prints or writes."""

import secrets
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from ..errors import InputError, SolveError
from ..result.solution import Solution, failure
from ..scenario.records import Results, change_record, samples_of
from ..scenario.scenario import Scenario
from ..scenario.subject import Outcome
from ..studies.dispatch import Lattice, dispatch
from ..studies.follow import follow
from ..studies.structure_map import structure_map

Progress = Callable[[float], None]
Solved = dict[str, Any]  # one point of a sweep, as plain data that can be saved
MOST_DRAWN = 8  # points of a sweep whose trajectories are drawn together


def refuse_if_impossible(scenario: Scenario) -> None:
    """Raise for what can be told without solving. In a sweep or map, that is only a failed row."""
    if scenario.study.kind in (None, "follow"):
        start = {key: values[0] for key, values in scenario.study.axes.items()}
        scenario.subject.refuse_if_impossible(start)


def solve(scenario: Scenario, progress: Progress = lambda share: None) -> Results:
    """Return the results of a whole scenario, solved in this process."""
    match scenario.study.kind:
        case "sweep":
            job, done = SweepJob(scenario, keeps_solutions=True), dict[int, Solved]()
            for index, solved in job.solve_remaining(done):
                done[index] = solved
                progress(len(done) / len(job.grid))
            return job.results(done)
        case "follow":
            return _follow(scenario, progress)
        case "map":
            return _map(scenario, progress)
    return _once(scenario)


def _once(scenario: Scenario) -> Results:
    outcomes, _ = scenario.subject.solver(Lattice({}), scenario.starts)(0, None)
    if all(outcome.refused for outcome in outcomes):
        raise InputError(str(outcomes[0].solution.reason))
    solutions = {outcome.procedure: outcome.solution for outcome in outcomes}
    return Results(
        scenario.subject.records(outcomes, {}), solutions=solutions, every=[*solutions.values()]
    )


@dataclass(frozen=True)
class SweepJob:
    """A sweep as it is sent to workers, each of which builds its `solver` once."""

    scenario: Scenario
    keeps_solutions: bool = False  # the solutions too, which are no plain data
    token: str = field(default_factory=secrets.token_hex)

    @cached_property
    def grid(self) -> Lattice:
        return Lattice(self.scenario.study.axes)

    def solver(self) -> Callable[[int, float | None], Solved]:
        subject = self.scenario.subject
        solve_at = subject.solver(self.grid, self.scenario.starts)
        drawn = len(self.grid.axes) == 1 and len(self.grid) <= MOST_DRAWN

        def result(index: int, share: float | None) -> Solved:
            point = self.grid.point(index)
            outcomes, changes = solve_at(index, share)
            return {
                "records": subject.records(outcomes, point),
                "changes": [change_record(change) for change in changes],
                "samples": [samples_of(outcome.solution) for outcome in outcomes] if drawn else [],
                "every": [outcome.solution for outcome in outcomes] if self.keeps_solutions else [],
            }

        return result

    def solve_remaining(
        self,
        done: Mapping[int, Solved],
        executor: Executor | None = None,
        lanes: Callable[[], int] | None = None,
    ) -> Iterator[tuple[int, Solved]]:
        """Yield the index and the result of each point that is not `done`, as it is finished."""
        return dispatch(self, [k for k in self.grid.tour() if k not in done], executor, lanes)

    def results(self, done: Mapping[int, Solved]) -> Results:
        def gathered(name: str) -> list[Any]:
            return [item for k in range(len(self.grid)) for item in done[k][name]]

        return Results(
            gathered("records"),
            gathered("changes"),
            samples=gathered("samples"),
            every=gathered("every"),
        )


def _optimal(scenario: Scenario, solutions: list[Solution]) -> Results:
    records = []
    for solution in solutions:
        point = {key: solution.parameters[key] for key in scenario.study.axes}
        records += scenario.subject.records([Outcome("optimal", solution)], point)
    return Results(records, every=solutions)


def _follow(scenario: Scenario, progress: Progress) -> Results:
    """Return the results along one key, up to and with the first point that fails."""
    subject = scenario.subject
    ((key, (start, end)),) = scenario.study.axes.items()
    end, refused = subject.possible_part(key, start, end)
    try:
        problem = subject.problem_of_study()
        path = follow(
            problem, key, to=end, parameters={key: start}, starts=scenario.starts, progress=progress
        )
    except SolveError as error:
        return _optimal(scenario, [failure(str(error), {key: start})])
    solutions = [subject.reviewed(solution) for solution in path.solutions]
    if path.stopped:
        solutions.append(failure(path.stopped, {**solutions[-1].parameters, key: end}))
    solutions += refused
    last = next(
        (k for k, solution in enumerate(solutions) if solution.status == "failed"),
        len(solutions) - 1,
    )
    followed = abs(solutions[last].parameters[key] - start)
    changes = [change_record(c) for c in path.changes if abs(c.parameters[key] - start) <= followed]
    return replace(_optimal(scenario, solutions[: last + 1]), changes=changes)


def _map(scenario: Scenario, progress: Progress) -> Results:
    subject, study = scenario.subject, scenario.study
    ranges = {key: (low, high) for key, (low, high) in study.axes.items()}
    problem = subject.problem_of_study()
    unreviewed = structure_map(
        problem, ranges, points=study.points, starts=scenario.starts, progress=progress
    )
    rows = tuple(tuple(map(subject.reviewed, row)) for row in unreviewed.solutions)
    results = _optimal(scenario, [solution for row in rows for solution in row])
    return replace(results, structure_map=replace(unreviewed, solutions=rows))
