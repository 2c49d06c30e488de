"""The figures of a study over one key."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ..result.plotting import (
    SHADE,
    arc_colours,
    labelled,
    legend,
    panels,
    plain,
    style,
    without_noise,
)
from ..scenario.columns import Column
from ..scenario.records import Record
from ..scenario.scenario import Scenario
from ..scenario.subject import Label
from .columns import parameter, quantity
from .figures import MARK, axis_label, numbers
from .formats import cells

PANEL_SIZE = (4.4, 3.2)
LOG_AXIS_RATIO = 30  # of the greatest value to the least, from which an axis may be logarithmic
MOST_MARKED = 12  # points on a line; more markers would hide it
CONSTANT_COST = 1e-9  # relative; a procedure whose costs agree this well does not depend on the key


def _key(scenario: Scenario, records: Sequence[Record]) -> Column:
    (key,) = scenario.study.axes
    wording = scenario.subject.wording
    return replace(parameter(wording, records, key), name=wording.key(key).title)


def _spans_decades(values: Any) -> bool:
    return (
        values.dtype.kind == "f"
        and values.min() > 0
        and values.max() >= LOG_AXIS_RATIO * values.min()
        and np.median(values) < values.max() / 4
    )


def sweep_figure(scenario: Scenario, records: Sequence[Record]) -> Figure:
    """Return the figure of the subject's main quantities against the one key."""
    names = scenario.subject.layout.sweep_figure
    figure, axes = panels(len(names), size=PANEL_SIZE)
    count, entries = len(scenario.procedures), {}
    for ax, name in zip(axes, names, strict=True):
        for k, procedure in enumerate(scenario.procedures):
            x = _key(scenario, records[k::count])
            y = quantity(scenario.subject, records[k::count], name)
            places = [plain(value) for value in x.values] if x.is_text else x.values
            marker = "os^v"[k % 4] if len(x.values) <= MOST_MARKED else ""
            (entries[procedure],) = ax.plot(
                places, numbers(y), marker=marker, markersize=4, **style(k)
            )
            ax.set(xlabel=axis_label(x), ylabel=axis_label(y))
        without_noise(ax)
        if _spans_decades(np.array(x.values)):
            ax.set_xscale("log")
    legend(figure, entries if count > 1 else {})
    return figure


def trajectories_figure(
    scenario: Scenario, records: Sequence[Record], samples: Sequence[Mapping[str, Any]]
) -> Figure:
    """Return the figure of a short sweep's trajectories. One that never changes is drawn once."""
    drawn: dict[str, Mapping[str, Any]] = {}
    count, key = len(scenario.procedures), _key(scenario, records)
    for k, procedure in enumerate(scenario.procedures):
        labelled_samples = [
            (cell, s) for cell, s in zip(cells(key)[k::count], samples[k::count], strict=True) if s
        ]
        costs = [
            record["objective"] for record in records[k::count] if record["objective"] is not None
        ]
        if len(labelled_samples) > 1 and np.ptp(costs) <= CONSTANT_COST * np.abs(costs).max():
            drawn[procedure] = labelled_samples[0][1]
        else:
            drawn |= {
                f"{procedure + ', ' if count > 1 else ''}{key.header} = {cell}": s
                for cell, s in labelled_samples
            }
    wording = scenario.subject.wording
    # Variables with one label share a panel: the path angle is a control or a state.
    curves: dict[Label, list[tuple[int, str, Any, Any]]] = {}
    for k, (name, sample) in enumerate(drawn.items()):
        for variable, values in sample.items():
            if variable != "t":
                curve = k, name, sample["t"], np.array(values)
                curves.setdefault(wording.variable(variable), []).append(curve)
    figure, axes = panels(len(curves), size=(3.7, 2.8))
    entries = {}
    for ax, (label, panel_curves) in zip(axes, curves.items(), strict=True):
        size, unit = wording.units.size(label.kind), wording.units.of(label.kind)
        for k, name, t, values in panel_curves:
            (entries[name],) = ax.plot(t, values / size, **style(k, width=1.1))
        without_noise(ax)
        ax.set(xlabel=labelled("t", wording.time_unit), ylabel=labelled(label.title, unit))
    legend(figure, entries)
    return figure


def path_figure(scenario: Scenario, records: Sequence[Record], changes: Sequence[Record]) -> Figure:
    """Return the figure of the arcs as bands over the parameter, and of the cost."""
    figure, (bands, cost) = panels(2, size=PANEL_SIZE)
    records = [record for record in records if record["status"] != "failed"]
    x, colours = (
        _key(scenario, records),
        arc_colours(name for r in records for name in r["structure"]),
    )
    at = list(_key(scenario, changes).values)
    # Each point stands for the stretch halfway to its neighbours, or up to a change.
    edges = [x.values[0]]
    for a, b in zip(x.values, x.values[1:], strict=False):
        edges.append(next((c for c in at if min(a, b) <= c <= max(a, b)), (a + b) / 2))
    edges.append(x.values[-1])
    for k, record in enumerate(records):
        alike = [
            j
            for j in (k - 1, k + 1)
            if 0 <= j < len(records) and records[j]["structure"] == record["structure"]
        ]
        times = [np.array(record["times"])] * 3
        for side, edge in ((0, edges[k]), (2, edges[k + 1])) if alike else ():
            other = alike[-1 if side else 0]
            share = (edge - x.values[k]) / (x.values[other] - x.values[k])
            times[side] = times[1] + share * (records[other]["times"] - times[1])
        for i, name in enumerate(record["structure"]):
            low, high = ([t[j] for t in times] for j in (i, i + 1))
            bands.fill_between(
                [edges[k], x.values[k], edges[k + 1]], low, high, color=colours[name], linewidth=0.4
            )
    entries: dict[str, Any] = {
        f"{name} arc": Patch(color=colour, alpha=1 - SHADE / 10) for name, colour in colours.items()
    }
    cost.plot(x.values, [record["objective"] for record in records], **style(0))
    wording = scenario.subject.wording
    for ax, label in ((bands, labelled("t", wording.time_unit)), (cost, wording.cost)):
        ax.set(xlabel=axis_label(x), ylabel=label)
        for value in at:
            entries["change of structure"] = ax.axvline(value, **MARK)
    bands.margins(0)
    legend(figure, entries)
    return figure
