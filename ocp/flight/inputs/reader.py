"""A `climb:` or a `descent:` as a `Flight`, with the units that it was written in."""

import copy
from collections.abc import Iterator
from typing import Any

from pydantic import BaseModel

from ...errors import InputError, unknown
from ...inputs.text import Faults
from ...scenario.document import Document, Location
from ...scenario.quantities import Quantity
from ...scenario.studies import STUDIES, Study, VariableKeys
from ...scenario.units import Units
from ..air import CAS_FORMULAS
from ..aircraft.base import Aircraft
from ..laws import Options
from ..notation import Typed
from ..request import PROCEDURE_KEYS, Flight
from .aircraft_files import find_aircraft
from .keys import FLIGHT_KEYS, FlightKeys, Levels

FLIGHT_KINDS = ("climb", "descent")
BY_LEVEL = ("headwind", "isa_deviation")
SPEED_KEYS = ("tas", "cas", "mach")
VARIABLE_KEYS = VariableKeys(
    "key", FLIGHT_KEYS, words=("aircraft", "cas_formula"), sweep_only=PROCEDURE_KEYS
)
COMPARED = ("cas", "mach", "fuel")  # what a reference may list, besides what any problem has


def check_choices(document: Document, kind: str) -> None:
    """Record a fault for each group of keys of which a flight needs exactly one, and has not."""
    varied = [key for study in STUDIES for key in document.get(study)]
    groups = [((kind,), ("alpha", "cost_index"))] + [
        ((kind, end), SPEED_KEYS) for end in ("start", "end")
    ]
    for key in BY_LEVEL:
        if key in varied and document.get(kind, key):
            document.fault((kind, key), "a study varies this, so it cannot be by level; keep one")
    for where, keys in groups:
        found = document.get(*where)
        given = [key for key in found if key in keys and found[key] is not None]
        if len(given) > 1:
            document.fault(
                (*where, given[1]), f"both {given[0]} and {given[1]} are given; keep one"
            )
        elif found and not given and not any(".".join((*where[1:], key)) in varied for key in keys):
            document.fault(where, f"give one of {', '.join(keys)}")


def _aircraft_at(document: Document, where: Location, name: Any) -> Aircraft | None:
    try:
        return find_aircraft(name, document.path) if isinstance(name, str) and name else None
    except Faults as error:
        document.faults += error.faults
    except InputError as error:
        document.fault(where, str(error))
    return None


def _quantities(keys: BaseModel, prefix: str = "") -> Iterator[tuple[str, Quantity]]:
    for name, value in keys:
        if isinstance(value, Quantity):
            yield prefix + name, value
        elif isinstance(value, BaseModel):
            yield from _quantities(value, f"{prefix}{name}.")
        elif type(value) is tuple:
            yield from zip((f"{prefix}{name}.min", f"{prefix}{name}.max"), value, strict=True)


def flight_of(
    keys: FlightKeys, kind: str, aircraft: Aircraft, varied: dict[str, Quantity]
) -> Flight:
    """Return the flight. `varied` has the first value of each key that a study varies."""
    given = dict(_quantities(keys)) | varied
    chosen: dict[str, str] = {}
    top = "start.altitude" if kind == "descent" else "end.altitude"
    for key in sorted(
        given,
        key=lambda key: (key not in varied, key != top, not key.startswith("schedule")),
    ):
        if given[key].unit:
            chosen.setdefault(FLIGHT_KEYS[key].kind, given[key].unit)
    wind, heat = (
        weather if isinstance(weather, Levels) else None
        for weather in (keys.headwind, keys.isa_deviation)
    )
    in_feet = chosen.get("altitude") in ("ft", "FL")
    chosen.setdefault("speed", (wind and wind.unit) or ("kt" if in_feet else "m/s"))
    chosen.setdefault("rate", "ft/min" if in_feet else "m/s")
    chosen.setdefault("distance", "NM" if chosen["speed"] == "kt" else "km")
    chosen.setdefault("cost index", "kg/min")
    units, numbers = Units(chosen), {key: quantity.value for key, quantity in given.items()}
    if isinstance(typed := keys.schedule, Typed):
        size = units.size("speed")
        parts = {
            "cas": (typed.cas, size),
            "mach": (typed.mach, 1),
            "cas_below_fl100": (typed.low, size),
        }
        numbers = {f"schedule.{key}": n * unit for key, (n, unit) in parts.items() if n} | numbers
    options = Options(
        descends=kind == "descent",
        cas_formula=keys.cas_formula,
        headwind=wind.table if wind else None,
        isa_deviation=heat.table if heat else None,
        reduced_power=keys.reduced_power,
        wave_drag=keys.wave_drag,
        buffet=bool(keys.limits and keys.limits.buffet),
    )
    return Flight(aircraft, numbers, options, units)


def supply_varied_keys(document: Document, kind: str) -> None:
    """Give the flight the first value of each key that a study varies, if it lacks that key."""
    if not isinstance(document.data[kind], dict):
        return
    document.data[kind] = copy.deepcopy(document.data[kind])  # an alias may share its parts
    for study in STUDIES:
        for key, value in document.get(study).items():
            first = _first_value(value)
            try:
                if key not in VARIABLE_KEYS.words:
                    FLIGHT_KEYS[key].read(first)
            except (KeyError, ValueError):
                continue
            *groups, last = key.split(".")
            if last in ("min", "max"):  # one of a pair
                continue
            owner = document.data[kind]
            for group in groups:
                owner = owner.setdefault(group, {}) if isinstance(owner, dict) else None
            if isinstance(owner, dict) and last not in owner:
                owner[last] = first
                document.lines[kind, *groups, last] = document.lines.get((study, key), 1)


def _first_value(axis: Any) -> Any:
    if isinstance(axis, dict):
        return axis.get("from")
    return axis[0] if isinstance(axis, list) and axis else axis


def read_fleet(document: Document, study: Study, kind: str) -> dict[str, Aircraft]:
    """Return each aircraft that the flight or its sweep names, by that name."""
    names = {
        name: ("sweep", "aircraft", k) for k, name in enumerate(study.axes.get("aircraft", ()))
    }
    flown = document.get(kind).get("aircraft")
    places = ({flown: (kind, "aircraft")} if isinstance(flown, str) else {}) | names
    for k, formula in enumerate(study.axes.get("cas_formula", ())):
        if formula not in CAS_FORMULAS:
            document.fault(("sweep", "cas_formula", k), unknown("formula", formula, CAS_FORMULAS))
    return {
        name: found
        for name, where in places.items()
        if (found := _aircraft_at(document, where, name))
    }
