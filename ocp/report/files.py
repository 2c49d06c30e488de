"""A run's results as the names and contents of files."""

import json
import warnings
from typing import TYPE_CHECKING, Any

from ..result.storage import to_json
from ..scenario.records import Results
from ..scenario.scenario import Scenario
from . import tables
from .formats import as_csv, as_latex, as_markdown

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SUMMARY_FORMAT = 1


def summary(scenario: Scenario, results: Results) -> str:
    """Return the text of `summary.json`, with one solution on each line."""
    lists: dict[str, list[Any]] = {"solutions": results.records, "changes": results.changes}
    lists |= scenario.subject.summary_lists()
    if structure_map := results.structure_map:
        lists["regions"] = list(structure_map.structures)
        lists["borders"] = [
            {
                "between": b.between,
                "points": dict(zip(structure_map.axes, b.points.T.tolist(), strict=True)),
            }
            for b in structure_map.borders
        ]
        lists["meeting_points"] = [
            dict(zip(structure_map.axes, point, strict=True))
            for point in structure_map.meeting_points.tolist()
        ]
    parts = [
        f'"{name}": [' + ",".join("\n  " + json.dumps(item) for item in items) + "]"
        for name, items in lists.items()
    ]
    return "{" + ",\n ".join([f'"format": {SUMMARY_FORMAT}', *parts]) + "}\n"


def data_files(scenario: Scenario, results: Results) -> dict[str, str | bytes]:
    """Return the tables and data by file name. No name here comes from the user."""
    found: dict[str, str | bytes] = {}
    table = tables.main_table(scenario, results.records)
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
            found[f"trajectory_{name}.csv"] = as_csv(tables.trajectory(scenario, solution))
            found[f"solution_{name}.json"] = to_json(solution)
    return found | attempts(results) | {"summary.json": summary(scenario, results)}


def attempts(results: Results) -> dict[str, str]:
    """Return the best that each failed solve had reached, by file name."""
    failed = {name: s for name, s in results.solutions.items() if s.status == "failed"}
    return {f"attempt_{name}.json": to_json(s) for name, s in failed.items() if s.times}


def figure_files(scenario: Scenario, results: Results) -> dict[str, bytes]:
    """Return the figures by file name, drawn with Matplotlib's defaults and not the user's."""
    import matplotlib

    from .figures import rendered

    found: dict[str, bytes] = {}
    settings: Any = {k: v for k, v in dict.items(matplotlib.rcParamsDefault) if k != "backend"}
    with warnings.catch_warnings(), matplotlib.rc_context(settings | {"pdf.fonttype": 42}):
        # A name may be in a script that the font lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for stem, figure in _figures(scenario, results).items():
            found |= rendered(stem, figure)
    return found


def _figures(scenario: Scenario, results: Results) -> dict[str, "Figure"]:
    from . import figures, map_figures, study_figures

    records = results.records
    if solved := {name: s for name, s in results.solutions.items() if s.status != "failed"}:
        return figures.of_one_solve(scenario.subject, solved)
    if results.structure_map:
        return {
            "map": map_figures.map_figure(scenario, results.structure_map),
            "surfaces": map_figures.surfaces_figure(scenario, results.structure_map, records),
        }
    if results.nothing_solved or len(scenario.study.axes) != 1:
        return {}
    if scenario.study.kind == "follow":
        return {"follow": study_figures.path_figure(scenario, records, results.changes)}
    drawn = {"sweep": study_figures.sweep_figure(scenario, records)}
    if samples := results.samples:
        drawn["trajectories"] = study_figures.trajectories_figure(scenario, records, samples)
    return drawn
