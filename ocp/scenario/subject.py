"""The interface through which a run and its report see a scenario's subject: what is solved."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from ..numerics.kernels import Array
from ..result.solution import Solution
from ..statement.problem import Problem
from ..studies.changes import Change
from ..studies.dispatch import Lattice
from .charts import Chart
from .columns import Column, ReportTable
from .records import Record
from .units import Units


@dataclass(frozen=True)
class Outcome:
    """What one procedure, such as "optimal" or "direct", gave at one point."""

    procedure: str
    solution: Solution
    refused: bool = field(default=False, kw_only=True)  # it is impossible, rather than unsolved


StudyPoint = Mapping[str, Any]  # a value for each key that the study varies
# Takes a point's number, and the share of a sweep's range since the last if changes are sought.
PointSolver = Callable[[int, float | None], tuple[list[Outcome], list[Change]]]


@dataclass(frozen=True)
class Label:
    title: str
    kind: str = "number"  # of quantity, which decides the unit
    compact_form: str = ".6g"  # its format where procedures stand side by side


@dataclass(frozen=True)
class Wording:
    """How a subject's numbers are named and measured. A name that is not listed stands as it is."""

    units: Units = field(default_factory=Units)
    time_unit: str = ""
    cost: str = "objective"
    keys: Mapping[str, Label] = field(default_factory=dict)  # that a study can vary
    variables: Mapping[str, Label] = field(default_factory=dict)  # states and controls

    def key(self, name: str) -> Label:
        return self.keys.get(name, Label(name))

    def variable(self, name: str) -> Label:
        return self.variables.get(name, Label(name))


@dataclass(frozen=True)
class ReportLayout:
    """The quantities in each table and figure, by the names that `report.columns.quantity`
    takes."""

    comparison: Sequence[str]  # the table of one solve
    side_by_side: Mapping[str, Sequence[str]]  # the table of a short sweep, for each procedure
    tidy: Sequence[str]  # a study's CSV
    sweep_figure: Sequence[str]
    map_figure: Sequence[str]
    tidy_last: Sequence[str] = ()  # after the columns that every study has


class Subject(Protocol):
    """A problem or a flight, with the procedures and the study's axes that its scenario gives.

    It is pickled for the workers of a sweep, so what a solver builds stays in `solver`.
    """

    @property
    def wording(self) -> Wording: ...

    @property
    def layout(self) -> ReportLayout: ...

    def problem(self) -> Problem:
        """Return a problem that serves any values of its parameters."""

    def problem_of_study(self) -> Problem:
        """Return a problem that serves the study's ranges, and may be quicker for it."""

    def refuse_if_impossible(self, point: StudyPoint) -> None:
        """Raise `InputError` for what can be told without solving."""

    def possible_part(self, key: str, start: float, end: float) -> tuple[float, list[Solution]]:
        """Return how far `key` can be followed, and the refusal just beyond if short of `end`."""

    def solver(self, grid: Lattice, starts: int | None) -> PointSolver:
        """Return a function that solves a point by each procedure. A failure is an outcome."""

    def reviewed(self, solution: Solution) -> Solution:
        """Return a solution of `problem_of_study`, or a failure if it breaks a rule outside
        that."""

    def records(self, outcomes: Sequence[Outcome], point: StudyPoint) -> list[Record]:
        """Return a record for each outcome of a point."""

    def column(self, records: Sequence[Record], name: str) -> Column | None:
        """Return the column of a quantity that only this kind of subject has, or else None."""

    def summary_lists(self) -> dict[str, list[Record]]:
        """Return the lists that the subject adds to `summary.json`, by name."""

    def model_lines(self) -> list[str]:
        """Return the lines to print above the results."""

    def worth(self, record: Record) -> ReportTable:
        """Return the table of what a change of each parameter does to the cost."""

    def remarks(self, records: Sequence[Record]) -> list[str]:
        """Return the lines to print below the results."""

    def trajectory(self, solution: Solution, t: Array) -> ReportTable:
        """Return the columns of a trajectory's CSV, after the time and the arc."""

    def charts(self, solutions: Mapping[str, Solution], main: Solution) -> dict[str, Chart]:
        """Return the subject's figures of one solve, by file stem. `solutions` are by procedure."""
