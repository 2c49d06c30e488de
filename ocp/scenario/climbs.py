"""A `climb:` as a `Climb`, with the units that it was written in."""

from collections.abc import Iterator
from typing import Any

from pydantic import BaseModel

from ..errors import InputError
from ..flight.aircraft.base import Aircraft
from ..flight.climb import Climb
from ..flight.units import Units
from ..inputs.text import Faults
from .aircraft_files import find_aircraft
from .document import Document, Location
from .quantities import Quantity
from .schema import CLIMB_KEYS, ClimbKeys
from .studies import STUDIES

SPEEDS = ("tas", "cas", "mach")


def check_choices(document: Document) -> None:
    """The keys of which a climb needs exactly one."""
    varied = [key for study in STUDIES for key in document.get(study)]
    groups = [(("climb",), ("alpha", "cost_index"))] + [
        (("climb", end), SPEEDS) for end in ("start", "end")
    ]
    for where, keys in groups:
        found = document.get(*where)
        given = [key for key in found if key in keys and found[key] is not None]
        if len(given) > 1:
            document.fault(
                (*where, given[1]), f"both {given[0]} and {given[1]} are given; keep one"
            )
        elif found and not given and not any(".".join((*where[1:], key)) in varied for key in keys):
            document.fault(where, f"give one of {', '.join(keys)}")


def aircraft_at(document: Document, where: Location, name: Any) -> Aircraft | None:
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
        elif isinstance(value, tuple):
            yield from zip((f"{prefix}{name}.min", f"{prefix}{name}.max"), value, strict=True)


def climb_of(keys: ClimbKeys, aircraft: Aircraft, varied: dict[str, Quantity]) -> Climb:
    """`varied` has the first value of each key that a study varies."""
    given = dict(_quantities(keys)) | varied
    chosen: dict[str, str] = {}
    for key in sorted(
        given,
        key=lambda key: (key not in varied, key != "end.altitude", not key.startswith("schedule")),
    ):
        if given[key].unit:
            chosen.setdefault(CLIMB_KEYS[key].kind, given[key].unit)
    chosen.setdefault("speed", "kt" if chosen.get("altitude") in ("ft", "FL") else "m/s")
    chosen.setdefault("distance", "NM" if chosen["speed"] == "kt" else "km")
    chosen.setdefault("cost index", "kg/min")
    return Climb(
        aircraft, {key: q.value for key, q in given.items()}, keys.cas_formula, Units(chosen)
    )
