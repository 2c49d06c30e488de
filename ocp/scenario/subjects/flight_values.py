"""What is told of a flown solution: its totals, and its values along the way."""

from collections.abc import Sequence

import numpy as np

from ...flight.air import TROPOPAUSE
from ...flight.climb import Climb
from ...flight.procedures import Outcome, ground_distance
from ...flight.schedule import Schedule
from ...flight.tolerances import CROSSOVER
from ...flight.units import FOOT
from ...numerics.kernels import Array
from ...numerics.newton import bracketed_root
from ...result.solution import Solution
from ..columns import Column, Table, measured
from ..records import Record, record_of, variables_at
from .base import Point


def flight_records(climb: Climb, outcomes: Sequence[Outcome], point: Point) -> list[Record]:
    optimum = next((o.solution.objective for o in outcomes if o.procedure == "optimal"), None)
    parameters = {**climb.parameters, "alpha": climb.alpha, **point}
    return [
        record_of(o.procedure, o.solution, parameters) | _totals(climb, o, optimum)
        for o in outcomes
    ]


def _totals(climb: Climb, outcome: Outcome, optimum: float | None) -> Record:
    solution = outcome.solution
    if solution.objective is None:
        return {}
    totals: Record = {
        "fuel": climb.given["start.mass"] - solution.final_state["m"],
        "distance": ground_distance(climb, solution),
    }
    if optimum is not None:
        totals["above_optimum"] = solution.objective - optimum
    if schedule := outcome.schedule:
        totals["cas"], totals["mach"] = schedule.cas, schedule.mach
        totals["crossover"] = crossover(climb, schedule)
        first_limit = float(climb.cas_limit(climb.given["start.altitude"]))
        if first_limit < climb.values["limits.cas"]:
            totals["cas_below_fl100"] = min(first_limit, schedule.cas)
    if outcome.procedure == "throttle":
        controls = solution._path().curves["control"]
        cells = controls.values[:, :, -1].mean(axis=1)
        totals["mean_throttle"] = float(np.average(cells, weights=np.diff(controls.breaks)))
    return totals


def crossover(climb: Climb, schedule: Schedule) -> float | None:
    """The altitude at which a schedule's CAS and Mach are the same speed."""

    def gap(h: float) -> float:
        air = climb.air(h)
        return float(air.tas(schedule.cas) / air.sound - schedule.mach)

    low, high = -TROPOPAUSE, 3 * TROPOPAUSE
    if not gap(low) < 0 < gap(high):
        return None
    return bracketed_root(gap, low, gap(low), high, gap(high), CROSSOVER)


def flight_columns(climb: Climb, solution: Solution, t: Array) -> Table:
    """What a pilot would read at the times `t`."""
    units, engine = climb.units, climb.aircraft.engine
    known, states = variables_at(solution, t), solution._path().curves["state"]
    h, v = known["h"], known["v"]
    angle = known["u"] if "u" in known else known["gamma"]
    air = climb.air(h)
    thrust = engine.thrust(h, v, air) * known.get("throttle", 1.0)
    flow = engine.fuel_flow(thrust, v) * 60 / units.for_fuel.size("mass")
    flown = states.integral()(t)[:, 1] - climb.given.get("headwind", 0.0) * t
    rate, rate_unit = states.derivative()(t)[:, 0], "m/s"
    if units.of("altitude") in ("ft", "FL"):
        rate, rate_unit = rate * (60 / FOOT), "ft/min"
    return [
        measured("altitude", h.tolist(), units, "altitude"),
        measured("distance", flown.tolist(), units, "distance"),
        measured("TAS", v.tolist(), units, "speed"),
        measured("CAS", air.cas(v).tolist(), units, "speed"),
        Column("Mach", (v / air.sound).tolist()),
        measured("mass", known["m"].tolist(), units, "mass"),
        measured("path angle", angle.tolist(), units, "angle"),
        Column("rate of climb", rate.tolist(), rate_unit),
        Column("thrust", thrust.tolist(), "N"),
        Column("fuel flow", flow.tolist(), f"{units.for_fuel.of('mass')}/min"),
        *(Column(name, known[name].tolist()) for name in ("cl", "throttle") if name in known),
    ]
