"""A run's results as paragraphs and tables for the terminal."""

import re
from collections import Counter
from collections.abc import Iterator

from ..result.solution import LARGEST
from ..scenario.columns import ReportTable
from ..scenario.records import Record, Results
from ..scenario.scenario import Scenario
from ..studies.structure_map import StructureMap
from . import tables
from .columns import parameter
from .formats import cells
from .reference import reference_line

MOST_FAILURES, MOST_WARNINGS = 10, 6  # that are printed; summary.json has them all


def shown(scenario: Scenario, results: Results) -> Iterator[str | ReportTable]:
    """Yield the paragraphs and tables for standard output."""
    if lines := scenario.subject.model_lines():
        yield "\n".join(lines)
    if table := tables.main_table(scenario, results.records):
        yield table
    else:
        counts = Counter(record["status"] for record in results.records)
        statuses = ", ".join(f"{n} {status}" for status, n in counts.items())
        yield f"{len(results.records)} solutions: {statuses}."
    yield from scenario.subject.remarks(results.records)
    yield from _other_optima(results)
    if results.solutions:
        name = "optimal" if "optimal" in results.solutions else next(iter(results.solutions))
        solution = results.solutions[name]
        if solution.status != "failed":
            why = f", approximate since {solution.reason}" if solution.reason else ""
            yield f"Arcs and checks of the {name} solution{why}:"
            yield tables.arcs(solution)
            yield from tables.constants(solution)
            yield tables.checks(solution)
            yield from _second_order(
                scenario, next(r for r in results.records if r["procedure"] == name)
            )
    else:
        yield from _verdicts(results)
    if results.changes:
        yield "Changes of structure:"
        yield tables.changes(scenario, results.changes)
    elif scenario.study.kind == "follow":
        yield f"The structure stays {' '.join(results.records[0]['structure'])}."
    if structure_map := results.structure_map:
        yield from _map(scenario, structure_map)
    if scenario.reference:
        yield reference_line(scenario, results.records)


def _second_order(scenario: Scenario, record: Record) -> Iterator[str | ReportTable]:
    if record["status"] != "extremal":
        return
    margin = record["optimality_margin"]
    if record["optimality"] != "local_optimum":
        yield f"Optimality: {record['optimality']}; {record['optimality_reason']}."
    elif margin >= LARGEST:
        yield "Optimality: local_optimum; the arcs and the end conditions leave nothing to vary."
    else:
        yield f"Optimality: local_optimum; the second variation has a margin of {margin:.2g}."
    if (worth := scenario.subject.worth(record))[0].values:
        yield worth


def _verdicts(results: Results) -> Iterator[str]:
    counts = Counter(r["optimality"] for r in results.records if r["status"] == "extremal")
    if counts:
        verdicts = ", ".join(f"{n} {name}" for name, n in counts.items())
        yield f"Optimality of the extremals: {verdicts}."


def _other_optima(results: Results) -> Iterator[str]:
    met = [record for record in results.records if record.get("other_optima")]
    if met and results.solutions:
        objectives = ", ".join(f"{value:.4g}" for value in met[0]["other_optima"])
        yield f"Other starts met worse local optima, of about {objectives}. A better one may exist."
    elif met:
        yield f"At {len(met)} of these points, other starts met worse local optima."


def _map(scenario: Scenario, structure_map: StructureMap) -> Iterator[str | ReportTable]:
    yield (
        "Regions: " + "; ".join(" ".join(structure) for structure in structure_map.structures) + "."
    )
    if len(structure_map.meeting_points):
        yield "Borders meet at:"
        yield tables.meeting_points(scenario, structure_map)
    if structure_map.borders:
        yield "Borders, by their ends:"
        yield tables.borders(scenario, structure_map)


def complaints(scenario: Scenario, results: Results) -> Iterator[str]:
    """Yield the lines for standard error: what failed and why, and any warnings."""
    for record in results.failures[:MOST_FAILURES]:
        keys = [parameter(scenario.subject.wording, [record], key) for key in scenario.study.axes]
        point = ", ".join(f"{column.header} = {cells(column)[0]}" for column in keys)
        where = f" at {point}" if point else ""
        yield f"{record['procedure']} failed{where}: {record['reason']}"
    warned = [record for record in results.records if record.get("warnings")]
    kinds: dict[str, tuple[str, dict[str, None]]] = {}  # the first of each, and who has that kind
    for record in warned:
        for warning in record["warnings"]:
            key = re.sub(r"[\d.]+", "", warning) if len(warned) > 1 else warning
            kinds.setdefault(key, (warning, {}))[1][record["procedure"]] = None
    for warning, (first, *others) in list(kinds.values())[:MOST_WARNINGS]:
        likewise = f"; likewise {', '.join(others)}" * bool(others)
        yield f"warning{f' ({first}{likewise})' * (len(scenario.procedures) > 1)}: {warning}"
    if len(warned) > 1:
        yield f"{len(warned)} solutions have warnings; summary.json lists them"
    for name, solution in results.solutions.items():
        if solution.status == "failed" and solution.times:
            yield f"the best attempt is in attempt_{name}.json, for ocp.load"
    if len(results.failures) > MOST_FAILURES:
        yield f"and {len(results.failures) - MOST_FAILURES} more failed; each row has its reason"
