"""What a tonne, a degree, a knot of wind and each limit that binds are worth to a flight."""

from ...scenario.columns import Column, ReportTable
from ...scenario.records import Record
from ...scenario.units import SIZES, Units
from ..inputs.keys import FLIGHT_KEYS
from ..laws import BELOW_FL100, OFFSET
from ..request import PATH_ANGLE, RATE, Flight
from ..tolerances import BINDS
from .columns import fuel_units

CONDITIONS = {
    "start.mass": "start mass",
    "isa_deviation": "temperature",
    "isa_deviation" + OFFSET: "temperature at every level",
    "headwind": "headwind",
    "headwind" + OFFSET: "headwind at every level",
}
LIMITS = {
    "limits.cas": "CAS limit",
    BELOW_FL100: "CAS limit below FL100",
    "limits.mach": "Mach limit",
    PATH_ANGLE[0]: "least path angle",
    PATH_ANGLE[1]: "greatest path angle",
    RATE[0]: "lower rate limit",
    RATE[1]: "upper rate limit",
}


def _step(units: Units, kind: str) -> tuple[float, str]:
    """Return the change that an engineer asks about, in SI and in words."""
    if kind == "mass":
        return (1000 * SIZES[kind]["lb"], "1000 lb") if units.of(kind) == "lb" else (1000.0, "1 t")
    if units.of(kind) == "ft/min":
        return 100 * units.size(kind), "100 ft/min"
    if kind == "mach" or units.of(kind) == "rad":
        return 0.01, f"0.01 {units.of(kind)}".strip()
    return units.size(kind), f"1 {units.of(kind)}"


def worth_of(flight: Flight, record: Record) -> ReportTable:
    """Return the table of what each change costs: in fuel, or in seconds if only time counts."""
    slopes, values, fuel = record["sensitivities"], record["parameters"], fuel_units(flight.units)
    alpha, names, steps, costs = values["alpha"], [], [], []
    size, unit = (1.0, "s") if alpha == 1 else ((1 - alpha) * fuel.size("mass"), fuel.of("mass"))
    for key, name in (CONDITIONS | LIMITS).items():
        if key in slopes:
            step, words = _step(flight.units, FLIGHT_KEYS[key.removesuffix(OFFSET)].kind)
            if key in CONDITIONS or abs(slopes[key] * step) > BINDS * abs(record["objective"]):
                names.append(name)
                steps.append(f"+{words}")
                costs.append(slopes[key] * step / size)
    return [Column("change of", names), Column("by", steps), Column("cost", costs, unit, "+.4g")]
