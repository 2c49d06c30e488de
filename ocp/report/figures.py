"""The figures of climbs and of studies over one key."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ..flight.climb import Climb
from ..numerics import tolerances
from ..result.plotting import (
    SHADE,
    arc_colours,
    labelled,
    legend,
    panels,
    sample_times,
    shade_arcs,
    style,
)
from ..result.solution import Solution
from ..scenario.reader import Scenario
from . import tables
from .formats import Column
from .records import Record

LIMIT: dict[str, Any] = {"color": "0.35", "linewidth": 1.0, "linestyle": (0, (6, 3))}
MARK: dict[str, Any] = {"color": "0.1", "linewidth": 1.0, "linestyle": ":"}
KEY_NAMES = {
    "limits.cas": "CAS limit",
    "limits.mach": "Mach limit",
    "isa_deviation": "ISA deviation",
}
WIDE = (4.4, 3.2)


def rendered(name: str, figure: Figure) -> dict[str, bytes]:
    """As PNG and PDF, the same bytes each time."""
    files = {}
    if layout := figure.get_layout_engine():  # once; `savefig` would draw twice for each format
        layout.execute(figure)
    figure.set_layout_engine(None)
    with matplotlib.rc_context({"pdf.fonttype": 42}):
        for kind, metadata in (("png", {"Software": None}), ("pdf", {"CreationDate": None})):
            stream = io.BytesIO()
            figure.savefig(stream, format=kind, metadata=metadata)
            files[f"{name}.{kind}"] = stream.getvalue()
    return files


def axis_label(column: Column) -> str:
    return labelled(column.name, column.unit)


def numbers(column: Column) -> Any:
    return np.array([np.nan if value is None else value for value in column.values])


def _columns(climb: Climb, solution: Solution) -> dict[str, Column]:
    t = sample_times(solution._path().curves["state"])
    return {
        column.name: column
        for column in [Column("t", t.tolist(), "s"), *tables.climb_columns(climb, solution, t)]
    }


def speeds_figure(climb: Climb, solution: Solution, marks: Mapping[str, float]) -> Figure:
    """The path angle, CAS and Mach over time, with their limits."""
    figure, axes = panels(3, size=(3.5, 2.7))
    columns, entries = _columns(climb, solution), shade_arcs(axes, solution._path())
    t, speed = numbers(columns["t"]), climb.units.size("speed")
    for ax, name in zip(axes, ("path angle", "CAS", "Mach"), strict=True):
        ax.plot(t, columns[name].values, **style(0))
        ax.set(xlabel="t (s)", ylabel=axis_label(columns[name]))
    limit = numbers(columns["CAS"]) - solution.constraint(t, "cas") / speed
    (entries["limit"],) = axes[1].plot(t, limit, **LIMIT)
    axes[2].axhline(climb.values["limits.mach"], **LIMIT)
    if marks:
        entries["marked speed"] = axes[1].axhline(marks["cas"] / speed, **MARK)
        axes[2].axhline(marks["mach"], **MARK)
    legend(figure, entries)
    return figure


def envelope_figure(climb: Climb, solutions: Mapping[str, Solution]) -> Figure:
    """Altitude against CAS and against Mach, within the limits."""
    figure, axes = panels(2, size=(4.2, 4.2))
    units, entries = climb.units, {}
    low, high = climb.given["start.altitude"], climb.given["end.altitude"]
    h = np.linspace(low - 0.04 * (high - low), high + 0.04 * (high - low), 800)
    air, masses = (
        climb.air(h),
        [climb.given["start.mass"], next(iter(solutions.values())).final_state["m"]],
    )
    fast = np.minimum(air.tas(climb.cas_limit(h)), climb.values["limits.mach"] * air.sound)
    slow = air.tas(climb.aircraft.least_cas(np.interp(h, [low, high], masses)))
    for edge in (fast, slow) if climb.aircraft.stall else (fast,):
        for ax, values in zip(
            axes, (air.cas(edge) / units.size("speed"), edge / air.sound), strict=True
        ):
            (entries["envelope"],) = ax.plot(values, h / units.size("altitude"), **LIMIT)
    for k, (name, solution) in enumerate(solutions.items()):
        columns = _columns(climb, solution)
        for ax, speed in zip(axes, ("CAS", "Mach"), strict=True):
            (entries[name],) = ax.plot(
                columns[speed].values, columns["altitude"].values, **style(k)
            )
            ax.set(xlabel=axis_label(columns[speed]), ylabel=axis_label(columns["altitude"]))
    legend(figure, entries)
    return figure


def profile_figure(climb: Climb, solutions: Mapping[str, Solution]) -> Figure:
    figure, (ax,) = panels(1, size=(7.0, 3.2))
    entries = {}
    for k, (name, solution) in enumerate(solutions.items()):
        columns = _columns(climb, solution)
        (entries[name],) = ax.plot(
            columns["distance"].values,
            columns["altitude"].values,
            marker="o",
            markevery=[-1],
            markersize=4,
            **style(k),
        )
        ax.set(
            xlabel="ground " + axis_label(columns["distance"]),
            ylabel=axis_label(columns["altitude"]),
        )
    legend(figure, entries)
    return figure


def key_name(scenario: Scenario, key: str) -> str:
    """A climb's dotted path in words."""
    if not scenario.climb:
        return key
    return KEY_NAMES.get(key) or key.replace(".", " ").replace("_", " ")


def _key(scenario: Scenario, records: Sequence[Record]) -> Column:
    (key,) = scenario.study.axes
    column = tables.key_column(scenario, key, [record["parameters"][key] for record in records])
    return replace(column, name=key_name(scenario, key))


def _spans_decades(values: Any) -> bool:
    return (
        values.dtype.kind == "f"
        and values.min() > 0
        and values.max() >= 30 * values.min()
        and np.median(values) < values.max() / 4
    )


def sweep_figure(scenario: Scenario, records: Sequence[Record]) -> Figure:
    """Fuel and time, or the cost and the final time, against the one key."""
    names = ["fuel", "time"] if scenario.climb else ["objective", "time"]
    names += ["above_optimum"] * any(
        tables.counts_to_a_distance(scenario, p) for p in scenario.procedures
    )
    figure, axes = panels(len(names), size=WIDE)
    count, entries = len(scenario.procedures), {}
    for ax, name in zip(axes, names, strict=True):
        for k, procedure in enumerate(scenario.procedures):
            x, y = (
                _key(scenario, records[k::count]),
                tables.quantity(scenario, records[k::count], name),
            )
            marker = "os^v"[k % 4] if len(x.values) <= 12 else ""
            (entries[procedure],) = ax.plot(
                x.values, numbers(y), marker=marker, markersize=4, **style(k)
            )
            ax.set(xlabel=axis_label(x), ylabel=axis_label(y))
        if _spans_decades(np.array(x.values)):
            ax.set_xscale("log")
    legend(figure, entries if count > 1 else {})
    return figure


def trajectories_figure(
    scenario: Scenario, records: Sequence[Record], samples: Sequence[Mapping[str, Any]]
) -> Figure:
    """The trajectories of a short sweep together. One that never changes is drawn once."""
    drawn: dict[str, Mapping[str, Any]] = {}
    count, key = len(scenario.procedures), _key(scenario, records)
    for k, procedure in enumerate(scenario.procedures):
        own = [
            (cell, s) for cell, s in zip(key.cells[k::count], samples[k::count], strict=True) if s
        ]
        costs = [
            record["objective"] for record in records[k::count] if record["objective"] is not None
        ]
        if len(own) > 1 and np.ptp(costs) <= tolerances.CHECK * np.abs(costs).max():
            drawn[procedure] = own[0][1]
        else:
            drawn |= {
                f"{procedure + ', ' if count > 1 else ''}{key.header} = {cell}": s
                for cell, s in own
            }
    units, same = tables.units_of(scenario), {"gamma": "u"} if scenario.climb else {}
    drawn = {
        label: {same.get(name, name): v for name, v in s.items()} for label, s in drawn.items()
    }
    kinds = {
        "h": ("altitude", "altitude"),
        "v": ("TAS", "speed"),
        "m": ("mass", "mass"),
        "u": ("path angle", "angle"),
        "x": ("distance", "distance"),
    }
    names = [
        name for name in dict.fromkeys(name for s in drawn.values() for name in s) if name != "t"
    ]
    figure, axes = panels(len(names), size=(3.7, 2.8))
    entries = {}
    for ax, name in zip(axes, names, strict=True):
        title, kind = kinds.get(name, (name, "number")) if scenario.climb else (name, "number")
        for k, (label, s) in enumerate(drawn.items()):
            if name in s:
                (entries[label],) = ax.plot(
                    s["t"], np.array(s[name]) / units.size(kind), **style(k, width=1.1)
                )
        ax.set(xlabel="t (s)" if scenario.climb else "t", ylabel=labelled(title, units.of(kind)))
    legend(figure, entries)
    return figure


def path_figure(scenario: Scenario, records: Sequence[Record], changes: Sequence[Record]) -> Figure:
    """The arcs as bands over the parameter, and the cost."""
    figure, (bands, cost) = panels(2, size=WIDE)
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
    for ax, label in ((bands, "t (s)" if scenario.climb else "t"), (cost, cost_label(scenario))):
        ax.set(xlabel=axis_label(x), ylabel=label)
        for value in at:
            entries["change of structure"] = ax.axvline(value, **MARK)
    bands.margins(0)
    legend(figure, entries)
    return figure


def cost_label(scenario: Scenario) -> str:
    return "alpha time (s) + (1 - alpha) fuel (kg)" if scenario.climb else "objective"
