"""What is told of a flown solution: its totals, and its values along the way."""

import re
from collections.abc import Sequence

import numpy as np

from ...numerics.kernels import Array
from ...result.solution import Solution
from ...scenario.columns import Column, ReportTable, measured
from ...scenario.records import Record, record_of, variables_at
from ...scenario.subject import Outcome, StudyPoint
from ...scenario.units import Units
from ..cautions import cautions
from ..inputs.keys import FLIGHT_KEYS
from ..procedures import ScheduleOutcome
from ..readings import Readings, crossover
from ..request import Flight
from ..statement import GREATEST_RATE, LEAST_RATE
from .columns import fuel_units

# The kind of quantity of each name that the general solver may give an amount of.
QUANTITY_KINDS = {
    **dict.fromkeys(("v", "cas", "least_cas"), "speed"),
    **dict.fromkeys(("h", "level", "power_level", "tropopause", "fl100", "full_power"), "altitude"),
    **dict.fromkeys(("m", "cruise"), "mass"),
    **dict.fromkeys(("u", "gamma", "gamma_min", "gamma_max"), "angle"),
    **dict.fromkeys((LEAST_RATE, GREATEST_RATE), "rate"),
    "x": "distance",
    **{key: measure.kind for key, measure in FLIGHT_KEYS.items()},
}
SEAM = re.compile(r"(?<=seam )(\d+\.\d+) m\b")  # one that is named by its altitude
AMOUNT = re.compile(r"(\d m|[\w.]+)( at the \w+)? (by|=) (-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)")


def in_units(reason: str, units: Units) -> str:
    """Return a message of the general solver with its amounts in the user's units.

    That solver knows no units. It writes an amount in SI, as `NAME by 1.5` or `NAME = 1.5`.
    """

    def converted(match: re.Match[str]) -> str:
        name, where, word, number = match.groups("")
        if not (
            kind := "altitude" if " " in name else QUANTITY_KINDS.get(name)
        ):  # a seam is named in m
            return match[0]
        shown_in = Units({kind: "ft"}) if units.of(kind) == "FL" else units
        amount = float(number) / shown_in.size(kind)
        return f"{name}{where} {word} {amount:.6g} {shown_in.of(kind)}".rstrip()

    return SEAM.sub(
        lambda match: units.show(float(match[1]), "altitude"), AMOUNT.sub(converted, reason)
    )


def flight_records(flight: Flight, outcomes: Sequence[Outcome], point: StudyPoint) -> list[Record]:
    """Return a record for each outcome, with the flight's totals and cautions."""
    optimum = next((o.solution.objective for o in outcomes if o.procedure == "optimal"), None)
    parameters, records = {**flight.parameters, "alpha": flight.alpha, **point}, []
    for outcome in outcomes:
        records.append(record := record_of(outcome.procedure, outcome.solution, parameters))
        for key in ("reason", "optimality_reason"):
            record[key] = record[key] and in_units(record[key], flight.units)
        if outcome.solution.objective is not None:
            readings = Readings(flight, outcome.solution)
            record |= _totals(readings, outcome, optimum)
            record["warnings"] += cautions(readings)
    return records


def _totals(readings: Readings, outcome: Outcome, optimum: float | None) -> Record:
    flight, solution = readings.flight, outcome.solution
    totals: Record = {"fuel": readings.fuel, "distance": readings.flown}
    totals["least_rate_of_climb"], totals["greatest_rate_of_climb"] = readings.rates
    if "distance" in flight.given:
        time, fuel = flight.cruise(readings.cruise_mass, readings.flown)
        totals["total_time"], totals["total_fuel"] = solution.times[-1] + time, readings.fuel + fuel
        if flight.options.descends:
            totals["top_of_descent"] = max(flight.given["distance"] - readings.flown, 0.0)
    if optimum is not None and solution.objective is not None:
        totals["above_optimum"] = solution.objective - optimum
    if isinstance(outcome, ScheduleOutcome):
        schedule = outcome.schedule
        totals |= {"schedule": outcome.text, "cas": schedule.cas, "mach": schedule.mach}
        totals["crossover"] = crossover(flight, schedule)
        totals["flies_cas"], totals["flies_mach"] = schedule.flies_cas, schedule.flies_mach
        if schedule.low:
            totals["cas_below_fl100"] = schedule.low
    if outcome.procedure == "throttle":
        controls = solution._path().curves["control"]
        totals["mean_throttle"] = float(controls.integral().values[-1, -1, -1] / solution.times[-1])
    return totals


def trajectory_columns(flight: Flight, solution: Solution, t: Array) -> ReportTable:
    """Return what the instruments show at the times `t`, as columns."""
    units, known, readings = flight.units, variables_at(solution, t), Readings(flight, solution)
    v, air = known["v"], flight.laws.air(known["h"])
    thrust, flow = readings.power(t, known.get("throttle"))
    flow = flow * 60 / fuel_units(units).size("mass")
    return [
        measured("altitude", known["h"].tolist(), units, "altitude"),
        measured("distance", readings.distance(t)[:, 0].tolist(), units, "distance"),
        measured("TAS", v.tolist(), units, "speed"),
        measured("CAS", air.cas(v).tolist(), units, "speed"),
        Column("Mach", (v / air.sound).tolist()),
        measured("mass", known["m"].tolist(), units, "mass"),
        measured("path angle", readings.angle(t)[:, 0].tolist(), units, "angle"),
        measured("rate of climb", readings.states.derivative()(t)[:, 0].tolist(), units, "rate"),
        Column("thrust", np.asarray(thrust).tolist(), "N"),
        Column("fuel flow", flow.tolist(), f"{fuel_units(units).of('mass')}/min"),
        *(Column(name, known[name].tolist()) for name in ("cl", "throttle") if name in known),
    ]
