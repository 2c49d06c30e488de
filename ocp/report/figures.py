"""The figures of one solve, and what all of the report's figures share."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..result.plotting import (
    labelled,
    legend,
    panels,
    shade_arcs,
    solution_figure,
    style,
    without_noise,
)
from ..result.solution import Solution
from ..scenario.charts import Chart, Line
from ..scenario.columns import Column
from ..scenario.subject import Subject

LIMIT: dict[str, Any] = {"color": "0.35", "linewidth": 1.0, "linestyle": (0, (6, 3))}
MARK: dict[str, Any] = {"color": "0.1", "linewidth": 1.0, "linestyle": ":"}


def rendered(name: str, figure: Figure) -> dict[str, bytes]:
    """Return a figure's PNG and PDF by file name, with the same bytes each time."""
    files = {}
    if layout := figure.get_layout_engine():  # once; `savefig` would draw twice for each format
        layout.execute(figure)
    figure.set_layout_engine(None)
    for kind, metadata in (("png", {"Software": None}), ("pdf", {"CreationDate": None})):
        stream = io.BytesIO()
        figure.savefig(stream, format=kind, metadata=metadata)
        files[f"{name}.{kind}"] = stream.getvalue()
    return files


def axis_label(column: Column) -> str:
    return labelled(column.name, column.unit)


def numbers(column: Column) -> Any:
    return np.array([np.nan if value is None else value for value in column.values])


def of_one_solve(subject: Subject, solved: Mapping[str, Solution]) -> dict[str, Figure]:
    """Return the figures by file stem. `solved` has each procedure's solution that did not fail."""
    main = solved.get("optimal") or next(iter(solved.values()))
    wording = subject.wording
    kinds = {name: label.kind for name, label in wording.variables.items()}
    units = {
        name: (wording.units.of(kind), wording.units.size(kind)) for name, kind in kinds.items()
    }
    if "direct" in solved and main.status == "extremal":
        others = {"direct": solved["direct"]._path()}
        whole = solution_figure(main._path(), others, main.residuals, label="indirect", units=units)
    else:
        whole = solution_figure(main._path(), units=units)
    charts = subject.charts(solved, main)
    return {"solution": whole} | {stem: chart_figure(chart) for stem, chart in charts.items()}


def chart_figure(chart: Chart) -> Figure:
    figure, axes = panels(len(chart.panels), size=chart.size)
    entries = shade_arcs(axes, chart.arcs_of._path()) if chart.arcs_of else {}
    for ax, panel in zip(axes, chart.panels, strict=True):
        for line in panel.lines:
            drawn = _draw(ax, line)
            if line.label:
                entries[line.label] = drawn
        without_noise(ax)
        ax.set(xlabel=axis_label(panel.x), ylabel=axis_label(panel.y))
    legend(figure, entries)
    return figure


def _draw(ax: Axes, line: Line) -> Line2D:
    look = {"solution": style(line.number), "limit": LIMIT, "mark": MARK}[line.role]
    if line.marks_its_end:
        look = look | {"marker": "o", "markevery": [-1], "markersize": 4}
    if line.x is None:
        return ax.axhline(line.y[0], **look)
    return ax.plot(line.x, line.y, **look)[0]
