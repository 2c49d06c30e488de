"""A run's results as text for the terminal and as files."""

import json
import math
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from ..flight.climb import PATH_ANGLE
from ..numerics import tolerances
from ..result.solution import Solution, to_json
from ..scenario.reader import Scenario
from ..studies.atlas import StructureMap
from . import tables
from .formats import Column, Table, as_csv, as_latex, as_markdown
from .records import Record

FORMAT = 1
MOST_ROWS = 60  # printed; a longer sweep is only in its CSV
MOST_FAILURES = 10


@dataclass(frozen=True)
class Results:
    records: list[Record]
    changes: list[Record] = field(default_factory=list)
    solutions: Mapping[str, Solution] = field(default_factory=dict)  # of a single solve
    samples: list[Mapping[str, Any]] = field(default_factory=list)  # of a short sweep
    atlas: StructureMap | None = None

    @property
    def failures(self) -> list[Record]:
        return [record for record in self.records if record["status"] == "failed"]


def main_table(scenario: Scenario, results: Results) -> Table | None:
    if scenario.study.kind is None:
        return tables.comparison(scenario, results.records)
    if scenario.study.kind == "sweep" and len(results.records) <= MOST_ROWS * len(
        scenario.procedures
    ):
        return tables.side_by_side(scenario, results.records)
    return None


def shown(scenario: Scenario, results: Results) -> Iterator[str | Table]:
    """Paragraphs and tables for standard output."""
    if scenario.climb:
        yield "\n".join(_model_lines(scenario))
    if table := main_table(scenario, results):
        yield table
    else:
        counts = Counter(record["status"] for record in results.records)
        yield (
            f"{len(results.records)} solutions: "
            + ", ".join(f"{n} {status}" for status, n in counts.items())
            + "."
        )
    if stretched := sum(map(_fills_its_distance, results.records if scenario.climb else ())):
        yield f"{stretched} of these climbs end at the distance itself, with no cruise."
    if results.solutions:
        name, solution = next(
            iter(sorted(results.solutions.items(), key=lambda item: item[0] != "optimal"))
        )
        if solution.status != "failed":
            yield f"Arcs and checks of the {name} solution" + (
                f", approximate since {solution.reason}:" if solution.reason else ":"
            )
            yield tables.arcs(solution)
            yield tables.checks(solution)
    if results.changes:
        yield "Changes of structure:"
        yield tables.changes(scenario, results.changes)
    elif scenario.study.kind == "follow":
        yield f"The structure stays {' '.join(results.records[0]['structure'])}."
    if atlas := results.atlas:
        yield from _map_tables(scenario, atlas)
    if scenario.reference:
        yield tables.reference_line(scenario, results.records)


def _fills_its_distance(record: Record) -> bool:
    allowed = record["parameters"].get("distance", math.inf)
    return bool(record.get("distance", 0) > allowed * (1 - tolerances.ON_LIMIT))


def _model_lines(scenario: Scenario) -> Iterator[str]:
    for aircraft in dict.fromkeys(
        scenario.fleet[name] for name in scenario.study.axes.get("aircraft", scenario.fleet)
    ):
        yield " ".join([f"Aircraft: {aircraft.name} ({aircraft.model}).", *aircraft.notes])
    climb = scenario.climb_at({})
    unusual = ["cas_formula: cots2022, which is not true CAS"] * (climb.cas_formula != "standard")
    own = [climb.given.get(key.replace("limits", "cas_mach")) for key in PATH_ANGLE]
    if own[1] is not None and own != [climb.values[key] for key in PATH_ANGLE]:
        unusual.append(
            "a path angle of "
            f"{' to '.join(climb.units.show(angle or 0, 'angle') for angle in own)} for cas_mach"
        )
    if unusual:
        yield f"Not the defaults: {'; '.join(unusual)}."
    if "distance" in climb.given and "distance" not in scenario.study.axes:
        yield (
            f"Costs are counted to {climb.units.show(climb.given['distance'], 'distance')}; "
            "time, fuel and distance to the top of climb."
        )


def _map_tables(scenario: Scenario, atlas: StructureMap) -> Iterator[str | Table]:
    yield "Regions: " + "; ".join(" ".join(structure) for structure in atlas.structures) + "."
    if len(atlas.meeting_points):
        yield "Borders meet at:"
        yield [
            tables.key_column(scenario, key, values.tolist(), ".9g")
            for key, values in zip(atlas.axes, atlas.meeting_points.T, strict=True)
        ]
    if atlas.borders:
        yield "Borders, by their ends:"
        table = [
            Column(
                "between", [" | ".join(map(" ".join, border.between)) for border in atlas.borders]
            )
        ]
        for end, group in ((0, "from"), (-1, "to")):
            for k, key in enumerate(atlas.axes):
                c = tables.key_column(
                    scenario, key, [border.points[end, k] for border in atlas.borders]
                )
                table.append(Column(c.name, c.values, c.unit, c.form, group))
        yield table


def complaints(scenario: Scenario, results: Results) -> Iterator[str]:
    """For standard error: what failed, and why."""
    for record in results.failures[:MOST_FAILURES]:
        keys = [
            tables.key_column(scenario, key, [record["parameters"][key]])
            for key in scenario.study.axes
        ]
        where = ", ".join(f"{column.header} = {column.cells[0]}" for column in keys)
        yield f"{record['procedure']} failed{' at ' * bool(where)}{where}: {record['reason']}"
    if len(results.failures) > MOST_FAILURES:
        yield f"and {len(results.failures) - MOST_FAILURES} more failed; each row has its reason"


def summary(scenario: Scenario, results: Results) -> str:
    """`summary.json`, with one solution on each line."""
    lists: dict[str, list[Any]] = {"solutions": results.records, "changes": results.changes}
    if scenario.climb:
        lists["aircraft"] = [
            {"given": given, "name": a.name, "model": a.model, "notes": a.notes}
            for given, a in scenario.fleet.items()
        ]
    if atlas := results.atlas:
        lists["regions"] = list(atlas.structures)
        lists["borders"] = [
            {
                "between": b.between,
                "points": dict(zip(atlas.axes, b.points.T.tolist(), strict=True)),
            }
            for b in atlas.borders
        ]
        lists["meeting_points"] = [
            dict(zip(atlas.axes, point, strict=True)) for point in atlas.meeting_points.tolist()
        ]
    parts = [
        f'"{name}": [' + ",".join("\n  " + json.dumps(item) for item in items) + "]"
        for name, items in lists.items()
    ]
    return "{" + ",\n ".join([f'"format": {FORMAT}', *parts]) + "}\n"


def files(scenario: Scenario, results: Results) -> dict[str, str | bytes]:
    """The tables and data. No name here comes from the user."""
    found: dict[str, str | bytes] = {}
    table = main_table(scenario, results)
    if table and len(scenario.study.axes) < 2:
        found |= {
            "table.csv": as_csv(table),
            "table.md": as_markdown(table),
            "table.tex": as_latex(table),
        }
    if scenario.study.kind:
        found[f"{scenario.study.kind}.csv"] = as_csv(tables.tidy(scenario, results.records))
    for name, solution in results.solutions.items():
        if solution.status != "failed":
            found[f"trajectory_{name}.csv"] = as_csv(tables.trajectory(solution, scenario.climb))
            found[f"solution_{name}.json"] = to_json(solution)
    return found | {"summary.json": summary(scenario, results)}


def figure_files(scenario: Scenario, results: Results) -> dict[str, bytes]:
    from ..result.plotting import solution_figure
    from . import figures, map_figures

    drawn, kind, records = {}, scenario.study.kind, results.records
    if solved := {name: s for name, s in results.solutions.items() if s.status != "failed"}:
        first = solved.get("optimal") or next(iter(solved.values()))
        direct = (
            solved["direct"]._path() if "direct" in solved and first.status == "extremal" else None
        )
        drawn["solution"] = solution_figure(
            first._path(), direct, first.residuals if direct else ()
        )
        if climb := scenario.climb:
            drawn["speeds"] = figures.speeds_figure(climb, first, scenario.marks)
            drawn["envelope"] = figures.envelope_figure(climb, solved)
            drawn["profile"] = figures.profile_figure(climb, solved)
    elif results.atlas:
        drawn["map"] = map_figures.map_figure(scenario, results.atlas)
        drawn["surfaces"] = map_figures.surfaces_figure(scenario, results.atlas, records)
    elif len(results.failures) < len(records) and len(scenario.study.axes) == 1:
        drawn[str(kind)] = (
            figures.path_figure(scenario, records, results.changes)
            if kind == "follow"
            else figures.sweep_figure(scenario, records)
        )
        if results.samples:
            drawn["trajectories"] = figures.trajectories_figure(scenario, records, results.samples)
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "Glyph .* missing"
        )  # a name in a script that the font lacks
        return {
            name: data
            for stem, figure in drawn.items()
            for name, data in figures.rendered(stem, figure).items()
        }
