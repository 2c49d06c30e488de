"""What the figures of a flight show. Imported only to draw."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...flight.climb import Climb
from ...result.plotting import sample_times
from ...result.solution import Solution
from ..charts import Chart, Line, Panel
from ..columns import Column
from .flight_values import flight_columns

OVERHANG = 0.04  # of the climb's height: how far the envelope is drawn beyond each end
ENVELOPE_LEVELS = 800  # enough to draw the step at FL100 as a step


def _sampled(climb: Climb, solution: Solution) -> dict[str, Column]:
    t = sample_times(solution._path().curves["state"])
    columns = [Column("t", t.tolist(), "s"), *flight_columns(climb, solution, t)]
    return {column.name: column for column in columns}


def speeds(climb: Climb, solution: Solution, marks: Mapping[str, float]) -> Chart:
    """The path angle, CAS and Mach over time, with their limits."""
    columns, size = _sampled(climb, solution), climb.units.size("speed")
    t = columns["t"]
    lines = {name: [Line(t.values, columns[name].values)] for name in ("path angle", "CAS", "Mach")}
    limit = np.array(columns["CAS"].values) - solution.constraint(t.values, "cas") / size
    lines["CAS"].append(Line(t.values, limit.tolist(), "limit", role="limit"))
    lines["Mach"].append(Line(None, [climb.values["limits.mach"]], role="limit"))
    if marks:
        lines["CAS"].append(Line(None, [marks["cas"] / size], "marked speed", role="mark"))
        lines["Mach"].append(Line(None, [marks["mach"]], role="mark"))
    panels = [Panel(t, columns[name], own) for name, own in lines.items()]
    return Chart(panels, size=(3.5, 2.7), arcs_of=solution)


def envelope(climb: Climb, solutions: Mapping[str, Solution]) -> Chart:
    """Altitude against CAS and against Mach, within the limits."""
    low, high = climb.given["start.altitude"], climb.given["end.altitude"]
    beyond = OVERHANG * (high - low)
    h = np.linspace(low - beyond, high + beyond, ENVELOPE_LEVELS)
    air, levels = climb.air(h), (h / climb.units.size("altitude")).tolist()
    edges = [np.minimum(air.tas(climb.cas_limit(h)), climb.values["limits.mach"] * air.sound)]
    if climb.aircraft.stall:
        masses = [climb.given["start.mass"], next(iter(solutions.values())).final_state["m"]]
        edges.append(air.tas(climb.aircraft.least_cas(np.interp(h, [low, high], masses))))
    limits = {
        "CAS": [air.cas(edge) / climb.units.size("speed") for edge in edges],
        "Mach": [edge / air.sound for edge in edges],
    }
    flown = {name: _sampled(climb, solution) for name, solution in solutions.items()}
    panels = []
    for speed, own in limits.items():
        panel = _altitude_against(speed, flown)
        outline = [Line(edge.tolist(), levels, "envelope", role="limit") for edge in own]
        panels.append(replace(panel, lines=[*outline, *panel.lines]))
    return Chart(panels, size=(4.2, 4.2))


def profile(climb: Climb, solutions: Mapping[str, Solution]) -> Chart:
    """Altitude against distance."""
    flown = {name: _sampled(climb, solution) for name, solution in solutions.items()}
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
