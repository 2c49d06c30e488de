"""A `climb:` or a `descent:` as a subject."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise, product
from typing import Any

import numpy as np

from ..errors import InputError
from ..numerics.kernels import Array
from ..result.solution import Solution, failure
from ..scenario.charts import Chart
from ..scenario.columns import Column, ReportTable, costate_columns
from ..scenario.records import Record
from ..scenario.subject import Label, Outcome, PointSolver, ReportLayout, StudyPoint, Wording
from ..statement.problem import Problem
from ..studies.changes import Change
from ..studies.dispatch import Lattice
from ..studies.sweep_plan import SweepPlan
from .aircraft.base import Aircraft
from .feasibility import check_flight, given_schedule
from .inputs.keys import FLIGHT_KEYS
from .laws import BELOW_FL100
from .outputs.columns import flight_column
from .outputs.values import flight_records, trajectory_columns
from .outputs.worth import worth_of
from .procedures import FlightSolver, check_result
from .request import PATH_ANGLE, Flight
from .shape import VARIANTS, Shape, shape_of
from .statement import problem_of
from .tolerances import NO_CRUISE

SCAN = 100  # steps in which a followed range is searched for an impossible flight
KEY_TITLES = {  # the other keys are their dotted paths in words
    "limits.cas": "CAS limit",
    "limits.mach": "Mach limit",
    "isa_deviation": "ISA deviation",
}
VARIABLE_LABELS = {
    "h": Label("altitude", "altitude"),
    "v": Label("TAS", "speed"),
    "m": Label("mass", "mass"),
    "x": Label("distance", "distance"),
    "u": Label("path angle", "angle"),
    "gamma": Label("path angle", "angle"),
}


@dataclass(frozen=True)
class FlightSubject:
    flight: Flight  # at the first point of the study
    procedures: tuple[str, ...]
    axes: Mapping[str, Sequence[Any]]
    fleet: Mapping[str, Aircraft]  # by the names that the scenario gives
    marks: Mapping[str, float]

    def at(self, point: StudyPoint) -> Flight:
        """Return the flight at one point of the study."""
        flight = self.flight.changed({key: point[key] for key in point if key in FLIGHT_KEYS})
        aircraft = self.fleet[point["aircraft"]] if "aircraft" in point else flight.aircraft
        formula = point.get("cas_formula", flight.options.cas_formula)
        return replace(
            flight, aircraft=aircraft, options=replace(flight.options, cas_formula=formula)
        )

    @cached_property
    def wording(self) -> Wording:
        def label(key: str) -> Label:
            title = KEY_TITLES.get(key, key.replace(".", " ").replace("_", " "))
            if key == "alpha":
                return Label(title, compact_form=".3f")  # as in the paper's Table 3
            return Label(title, FLIGHT_KEYS[key].kind) if key in FLIGHT_KEYS else Label(title)

        return Wording(
            units=self.flight.units,
            time_unit="s",
            cost="alpha time (s) + (1 - alpha) fuel (kg)",
            keys={key: label(key) for key in (*FLIGHT_KEYS, *self.axes)},
            variables=VARIABLE_LABELS,
        )

    @cached_property
    def layout(self) -> ReportLayout:
        excess = ["above_optimum"] if len(self.procedures) > 1 else []
        throttle = ["mean_throttle"] if "throttle" in self.procedures else []
        totals = ["fuel", "distance", *excess, *throttle]
        schedule = []
        if {"cas_mach", "schedule"} & {*self.procedures}:
            is_limited = {BELOW_FL100, "schedule.cas_below_fl100"} & {*self.flight.given}
            low = ["cas_below_fl100"] if is_limited else []
            schedule = ["schedule", *low, "cas", "mach", "crossover"]
        side_by_side = {name: ["cas", "mach", "fuel", "time"] for name in self.procedures}
        for name, quantities in side_by_side.items():
            if name in ("direct", *VARIANTS) or self._counts_to_a_distance(name):
                quantities += ["above_optimum", "mean_throttle"]
        drawn = ["fuel", "time"]
        if any(map(self._counts_to_a_distance, self.procedures)):
            drawn.append("above_optimum")
        later = ["cost", "least_rate_of_climb", "greatest_rate_of_climb"]
        if self.flight.options.descends and "distance" in self.flight.given:
            later.append("top_of_descent")
        return ReportLayout(
            comparison=["procedure", "status", "schedule", "crossover", "time", *totals, *later],
            side_by_side=side_by_side,
            tidy=["objective", "time", *schedule, *totals],
            tidy_last=later,
            sweep_figure=drawn,
            map_figure=["time", "fuel"],
        )

    def _counts_to_a_distance(self, procedure: str) -> bool:
        """Return whether a procedure is compared with the optimum over a given distance.

        Then fuel and time without the cruise do not tell which is better.
        """
        compared = procedure != "optimal" and "optimal" in self.procedures
        return compared and "distance" in self.flight.given

    def problem(self) -> Problem:
        return problem_of(self.flight, shape_of([self.flight], anywhere=True))

    def problem_of_study(self) -> Problem:
        return problem_of(self.flight, self._shape_of_study())

    def _shape_of_study(self) -> Shape:
        """Return the shape that serves all of the study's corners."""
        corners = product(*((min(values), max(values)) for values in self.axes.values()))
        return shape_of([self.at(dict(zip(self.axes, corner, strict=True))) for corner in corners])

    def refuse_if_impossible(self, point: StudyPoint) -> None:
        flight = self.at(point)
        check_flight(flight)
        if "schedule" in self.procedures:
            given_schedule(flight)

    def possible_part(self, key: str, start: float, end: float) -> tuple[float, list[Solution]]:
        # Beyond what can be flown the path does not stop. It only gets slow.
        for k, (before, value) in enumerate(pairwise(np.linspace(start, end, SCAN + 1).tolist())):
            flight = self.at({key: value})
            try:
                check_flight(flight)
            except InputError as error:
                return before if k else value, [failure(str(error), flight.parameters)]
        return end, []

    def solver(self, grid: Lattice, starts: int | None) -> PointSolver:
        solver, shape = FlightSolver(self.procedures, starts), None
        if [self.wording.key(key).kind for key in self.axes] == ["altitude"]:
            shape = self._shape_of_study()  # one problem throughout, so that changes are located
        sweep_plan = SweepPlan(grid, lambda point: solver.instance(self.at(point), shape), starts)

        def solve(index: int, share: float | None) -> tuple[list[Outcome], list[Change]]:
            optimum = partial(sweep_plan.solve, index=index, share=share)
            return solver.solve(self.at(grid.point(index)), optimum, shape, share)

        return solve

    def reviewed(self, solution: Solution) -> Solution:
        # The ceiling and the masses are not constraints of the problem.
        flight = self.at(solution.parameters)
        try:
            check_flight(flight)
            check_result(flight, solution)
        except InputError as error:
            return failure(str(error), solution.parameters)
        return solution

    def records(self, outcomes: Sequence[Outcome], point: StudyPoint) -> list[Record]:
        return flight_records(self.at(point), outcomes, point)

    def column(self, records: Sequence[Record], name: str) -> Column | None:
        return flight_column(self.flight.units, records, name)

    def summary_lists(self) -> dict[str, list[Record]]:
        return {
            "aircraft": [
                {"given": given, "name": a.name, "model": a.model, "notes": a.notes}
                for given, a in self.fleet.items()
            ]
        }

    def model_lines(self) -> list[str]:
        flown = dict.fromkeys(self.fleet[name] for name in self.axes.get("aircraft", self.fleet))
        lines = [" ".join([f"Aircraft: {a.name} ({a.model}).", *a.notes]) for a in flown]
        if unusual := _unusual_choices(self.flight):
            lines.append(f"Not the defaults: {'; '.join(unusual)}.")
        if "distance" in self.flight.given and "distance" not in self.axes:
            distance = self.flight.units.show(self.flight.given["distance"], "distance")
            part = "from the top of descent" if self.flight.way < 0 else "to the top of climb"
            lines.append(f"Costs are counted to {distance}; time, fuel and distance {part}.")
        if self.flight.way > 0 and "distance" in self.flight.given:
            lines += [
                f"The cruise fuel factor of {a.name}, {a.engine.cruise_factor:.3g}, is charged "
                "over the climb's distance too, so that a late top of climb dodges none of it."
                for a in flown
                if a.engine.cruise_factor > 1
            ]
        return lines

    def worth(self, record: Record) -> ReportTable:
        return worth_of(self.flight, record)

    def remarks(self, records: Sequence[Record]) -> list[str]:
        if stretched := sum(map(_fills_its_distance, records)):
            kind = self.flight.kind
            return [f"{stretched} of these {kind}s take the whole distance, with no cruise."]
        return []

    def trajectory(self, solution: Solution, t: Array) -> ReportTable:
        return [*trajectory_columns(self.flight, solution, t), *costate_columns(solution, t)]

    def charts(self, solutions: Mapping[str, Solution], main: Solution) -> dict[str, Chart]:
        from .outputs import charts  # it loads matplotlib

        return {
            "speeds": charts.speeds(self.flight, main, self.marks),
            "envelope": charts.envelope(self.flight, solutions),
            "profile": charts.profile(self.flight, solutions),
        }


def _unusual_choices(flight: Flight) -> list[str]:
    unusual = []
    if flight.options.cas_formula != "standard":
        unusual.append("cas_formula: cots2022, which is not true CAS")
    bounds = [flight.given.get(key.replace("limits", "cas_mach")) for key in PATH_ANGLE]
    if bounds[1] is not None and bounds != [flight.values[key] for key in PATH_ANGLE]:
        low, high = (flight.units.show(angle or 0, "angle") for angle in bounds)
        unusual.append(f"a path angle of {low} to {high} for cas_mach")
    return unusual


def _fills_its_distance(record: Record) -> bool:
    allowed = record["parameters"].get("distance", math.inf)
    return bool(record.get("distance", 0) > allowed * (1 - NO_CRUISE))
