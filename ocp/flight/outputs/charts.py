"""What the figures of a flight show. Imported only to draw."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...result.plotting import sample_times
from ...result.solution import Solution
from ...scenario.charts import Chart, Line, Panel
from ...scenario.columns import Column
from ..request import Flight
from .values import trajectory_columns

OVERHANG = 0.04  # of the flight's height: how far the envelope is drawn beyond each end
ENVELOPE_LEVELS = 800  # enough to draw the step at FL100 as a step


def _sampled(flight: Flight, solution: Solution) -> dict[str, Column]:
    t = sample_times(solution._path().curves["state"])
    columns = [Column("t", t.tolist(), "s"), *trajectory_columns(flight, solution, t)]
    return {column.name: column for column in columns}


def speeds(flight: Flight, solution: Solution, marks: Mapping[str, float]) -> Chart:
    """Return the chart of path angle, rate of climb, CAS and Mach over time, with their limits."""
    columns, size = _sampled(flight, solution), flight.units.size("speed")
    t = columns["t"]
    lines = {
        name: [Line(t.values, columns[name].values)]
        for name in ("path angle", "rate of climb", "CAS", "Mach")
    }
    limit = np.array(columns["CAS"].values) - solution.constraint(t.values, "cas") / size
    lines["CAS"].append(Line(t.values, limit.tolist(), "limit", role="limit"))
    lines["Mach"].append(Line(None, [flight.values["limits.mach"]], role="limit"))
    for rate in filter(np.isfinite, flight.rates):
        level = flight.way * rate / flight.units.size("rate")
        lines["rate of climb"].append(Line(None, [level], role="limit"))
    if marks:
        lines["CAS"].append(Line(None, [marks["cas"] / size], "marked speed", role="mark"))
        lines["Mach"].append(Line(None, [marks["mach"]], role="mark"))
    panels = [Panel(t, columns[name], panel_lines) for name, panel_lines in lines.items()]
    return Chart(panels, size=(4.2, 2.6), arcs_of=solution)


def envelope(flight: Flight, solutions: Mapping[str, Solution]) -> Chart:
    """Return the chart of altitude against CAS and against Mach, within the limits."""
    low, high = (flight.given[f"{end}.altitude"] for end in (flight.bottom, flight.top))
    beyond = OVERHANG * (high - low)
    h, laws = np.linspace(low - beyond, high + beyond, ENVELOPE_LEVELS), flight.laws
    air, levels = laws.air(h), (h / flight.units.size("altitude")).tolist()
    edges = [np.minimum(air.tas(laws.cas_limit(air)), flight.values["limits.mach"] * air.sound)]
    first = next(iter(solutions.values()))
    m = np.interp(h, [low, high], first.state(np.array(first.times)[[0, -1]], "m")[:: flight.way])
    if flight.aircraft.least:
        edges.append(air.tas(flight.aircraft.least_cas(m)))
    if flight.options.buffet:
        speeds = np.linspace(edges[-1] if edges[1:] else edges[0] / 4, edges[0], ENVELOPE_LEVELS)
        free = np.ma.masked_where(laws.buffet(speeds, m, air) + 0 * speeds > 0, speeds)
        edges = [free.max(axis=0).filled(np.nan), free.min(axis=0).filled(np.nan)]
    limits = {
        "CAS": [air.cas(edge) / flight.units.size("speed") for edge in edges],
        "Mach": [edge / air.sound for edge in edges],
    }
    flown = {name: _sampled(flight, solution) for name, solution in solutions.items()}
    panels = []
    for speed, speed_edges in limits.items():
        panel = _altitude_against(speed, flown)
        outline = [Line(edge.tolist(), levels, "envelope", role="limit") for edge in speed_edges]
        panels.append(replace(panel, lines=[*outline, *panel.lines]))
    return Chart(panels, size=(4.2, 4.2))


def profile(flight: Flight, solutions: Mapping[str, Solution]) -> Chart:
    """Return the chart of altitude against distance. Descents to a given distance end together."""
    flown = {name: _sampled(flight, solution) for name, solution in solutions.items()}
    if flight.options.descends and "distance" in flight.given:
        end = flight.given["distance"] / flight.units.size("distance")
        for columns in flown.values():
            x = np.array(columns["distance"].values)
            columns["distance"] = replace(columns["distance"], values=(x + end - x[-1]).tolist())
    panel = _altitude_against("distance", flown)
    lines = [replace(line, marks_its_end=True) for line in panel.lines]
    return Chart([Panel(replace(panel.x, name="ground distance"), panel.y, lines)], size=(7.0, 3.2))


def _altitude_against(x: str, flown: Mapping[str, Mapping[str, Column]]) -> Panel:
    lines = [
        Line(columns[x].values, columns["altitude"].values, procedure, number=k)
        for k, (procedure, columns) in enumerate(flown.items())
    ]
    first = next(iter(flown.values()))
    return Panel(first[x], first["altitude"], lines)
