"""The rows and columns of each table."""

from collections.abc import Sequence
from dataclasses import replace

from ..result.solution import Solution, abridged
from ..scenario.columns import Column, ReportTable
from ..scenario.records import Record
from ..scenario.scenario import Scenario
from ..statement.declarations import unused_name
from ..studies.structure_map import StructureMap
from .columns import final_states, key_column, parameter, quantity

MOST_ROWS = 60  # printed; a longer sweep is only in its CSV


def main_table(scenario: Scenario, records: Sequence[Record]) -> ReportTable | None:
    if scenario.study.kind is None:
        return comparison(scenario, records)
    if scenario.study.kind == "sweep" and len(records) <= MOST_ROWS * len(scenario.procedures):
        return side_by_side(scenario, records)
    return None


def _filled(scenario: Scenario, records: Sequence[Record], names: Sequence[str]) -> ReportTable:
    """Return the columns of the named quantities that any of the records has."""
    columns = (quantity(scenario.subject, records, name) for name in names)
    return [column for column in columns if any(value not in (None, "") for value in column.values)]


def comparison(scenario: Scenario, records: Sequence[Record]) -> ReportTable:
    """Return the table with one row for each procedure of one solve."""
    return _filled(scenario, records, scenario.subject.layout.comparison)


def tidy(scenario: Scenario, records: Sequence[Record]) -> ReportTable:
    """Return one row for each point and procedure, with the same columns whatever the results."""
    wording, layout = scenario.subject.wording, scenario.subject.layout
    table = [parameter(wording, records, key) for key in scenario.study.axes]
    usual = ("error", "structure", "reason", "optimality")
    for name in ("procedure", "status", *layout.tidy, *usual, *layout.tidy_last):
        if name == "final_state":
            table += final_states(records)
        else:
            table.append(quantity(scenario.subject, records, name))
    return table


def side_by_side(scenario: Scenario, records: Sequence[Record]) -> ReportTable:
    """Return one row for each point of a sweep, with a group of columns for each procedure."""
    subject, count = scenario.subject, len(scenario.procedures)
    table = [
        parameter(subject.wording, records[::count], key, subject.wording.key(key).compact_form)
        for key in scenario.study.axes
    ]
    for k, procedure in enumerate(scenario.procedures):
        of_procedure, names = records[k::count], [*subject.layout.side_by_side[procedure]]
        if count == 1:
            names.append("structure")
        if any(map(_falls_short, of_procedure)):
            names.append("status")
        group = procedure if count > 1 else ""
        table += [replace(column, group=group) for column in _filled(scenario, of_procedure, names)]
    return table


def _falls_short(record: Record) -> bool:
    if record["procedure"] == "optimal":
        return record["status"] != "extremal"
    return record["status"] == "failed"


def arcs(solution: Solution) -> ReportTable:
    """Return the table of arcs; of a long list, only the first ones and the last."""
    rows: list[tuple[str, float | None, float | None]] = list(
        zip(solution.structure, solution.times, solution.times[1:], strict=False)
    )
    if len(rows) > MOST_ROWS:
        rows[MOST_ROWS // 2 : -1] = [(f"{len(rows) - MOST_ROWS // 2 - 1:,} more", None, None)]
    names, starts, ends = zip(*rows, strict=True)
    return [
        Column("arc", names),
        Column("from", starts, form=".10g"),
        Column("to", ends, form=".10g"),
    ]


def constants(solution: Solution) -> list[ReportTable]:
    """Return the tables of the unknowns and of the events, if the solution has any."""
    parts = ("unknown", "value", solution.unknowns), ("event", "time", solution.events)
    return [
        [Column(kind, list(values)), Column(title, list(values.values()), form=".10g")]
        for kind, title, values in parts
        if values
    ]


def checks(solution: Solution) -> ReportTable:
    found = solution.checks.values()
    return [
        Column("check", list(solution.checks)),
        Column("margin", [check.margin for check in found], form="+.1e"),
        Column("must be", [f">= -{c.tolerance:.0e}" if c.tolerance else "> 0" for c in found]),
        Column("result", ["ok" if check.passed else "FAILED" for check in found]),
    ]


def changes(scenario: Scenario, found: Sequence[Record]) -> ReportTable:
    wording = scenario.subject.wording
    kinds = ["conjugate point" * ("conjugate" in change) for change in found]
    return [
        *(parameter(wording, found, key, ".10g") for key in found[0]["parameters"]),
        *(Column(side, [abridged(tuple(c[side])) for c in found]) for side in ("before", "after")),
        *([Column("kind", kinds)] if any(kinds) else []),
    ]


def meeting_points(scenario: Scenario, structure_map: StructureMap) -> ReportTable:
    return [
        key_column(scenario.subject.wording, key, values.tolist(), ".9g")
        for key, values in zip(structure_map.axes, structure_map.meeting_points.T, strict=True)
    ]


def borders(scenario: Scenario, structure_map: StructureMap) -> ReportTable:
    """Return the table of a map's borders, each by its two ends."""
    table = [
        Column("between", [" | ".join(map(" ".join, b.between)) for b in structure_map.borders])
    ]
    for end, group in ((0, "from"), (-1, "to")):
        for k, key in enumerate(structure_map.axes):
            values = [border.points[end, k] for border in structure_map.borders]
            table.append(replace(key_column(scenario.subject.wording, key, values), group=group))
    return table


def trajectory(scenario: Scenario, solution: Solution) -> ReportTable:
    """Return the trajectory at evenly spread times, and on both sides of each junction."""
    path = solution._path()
    t, at = path.rows()
    columns = scenario.subject.trajectory(solution, at)
    arcs = Column(unused_name("arc", {column.name for column in columns}), path.arc_names(at))
    return [Column("t", t.tolist(), path.units.get("t", "")), arcs, *columns]
