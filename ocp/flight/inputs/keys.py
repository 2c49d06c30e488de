"""The keys of a climb or a descent. The classes' names are published in the JSON Schema."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PlainValidator, WithJsonSchema, WrapValidator

from ...errors import InputError
from ...scenario.fields import (
    POSITIVE,
    SCALAR,
    Keys,
    Measured,
    Positive,
    Text,
    choice,
)
from ...scenario.quantities import Quantity
from ..notation import read_typed
from ..shape import snapped
from ..weather import ByLevel

ALTITUDE = Measured("altitude", -1000, 20000)  # the standard atmosphere's first two layers
SPEED = Measured("speed", 0, 400, open_below=True)
MACH = Measured("mach", 0, 1, open_below=True)  # the CAS formula is subsonic
MASS = Measured("mass", 0, 1e7, open_below=True)
ANGLE = Measured("angle", -math.pi / 2, math.pi / 2)
ALPHA = Measured("number", 0, 1)
COST_INDEX = Measured("cost index", 0, 1e6)
DEVIATION = Measured("temperature", -100, 100)
WIND = Measured("speed", -200, 200)
DISTANCE = Measured("distance", 0, 4e7, open_below=True)
VERTICAL_SPEED = Measured("rate", -400, 400)
FACTOR = Measured("number", 0.1, 10)
MOST_LEVELS = 40  # of a table by level; each is a seam
YES, NO = ("true", "yes", "on"), ("false", "no", "off")
# Every number of a flight, by its dotted path.
FLIGHT_KEYS = {
    **{
        f"{end}.{key}": m
        for end in ("start", "end")
        for key, m in (
            ("altitude", ALTITUDE),
            ("tas", SPEED),
            ("cas", SPEED),
            ("mach", MACH),
            ("mass", MASS),
        )
    },
    **{
        f"{group}.{key}": m
        for group in ("limits", "schedule")
        for key, m in (("cas", SPEED), ("mach", MACH))
    },
    **{
        f"{group}.path_angle.{end}": ANGLE
        for group in ("limits", "cas_mach")
        for end in ("min", "max")
    },
    **{f"limits.rate_of_climb.{end}": VERTICAL_SPEED for end in ("min", "max")},
    **{f"factors.{name}": FACTOR for name in ("thrust", "drag", "fuel")},
    "limits.cas_below_fl100": SPEED,
    "schedule.cas_below_fl100": SPEED,
    "alpha": ALPHA,
    "cost_index": COST_INDEX,
    "isa_deviation": DEVIATION,
    "headwind": WIND,
    "distance": DISTANCE,
    "epsilon": POSITIVE,
}


def _pair(example: str) -> BeforeValidator:
    def read(value: object) -> object:
        if not isinstance(value, list) or len(value) != 2:
            raise ValueError(f"expected the least and the greatest, as in {example}")
        return value

    return BeforeValidator(read)


def _switch(value: object) -> bool:
    if str(value).lower() not in YES + NO:
        raise ValueError("expected true or false")
    return str(value).lower() in YES


@dataclass(frozen=True)
class Levels:
    table: ByLevel
    unit: str


def _by_level(measured: Measured) -> PlainValidator:
    def read(value: object) -> Quantity | Levels:
        if not isinstance(value, dict):
            return measured.read(value)
        if not 0 < len(value) <= MOST_LEVELS:
            raise ValueError(f"this has {len(value)} levels; give 1 to {MOST_LEVELS}")
        rows: dict[float, Quantity] = {}
        for level, text in value.items():
            try:
                h, quantity = snapped(ALTITUDE.read(level).value), measured.read(text)
            except ValueError as error:
                raise ValueError(f"at {level[:40]}: {error}") from error
            if rows.setdefault(h, quantity) is not quantity:
                raise ValueError(f"the level {level} is given twice; keep one")
        levels = tuple(sorted(rows))
        table = ByLevel(levels, tuple(rows[h].value for h in levels))
        return Levels(table, next((row.unit for row in rows.values() if row.unit), ""))

    return PlainValidator(read)


def _written_out(value: object, as_keys: Callable[[object], object]) -> object:
    if not isinstance(value, str):
        if value == {}:
            raise ValueError("this is empty; give cas, mach or both")
        return as_keys(value)
    try:
        return read_typed(value)
    except InputError as error:
        raise ValueError(str(error)) from error


ONE_OR_BY_LEVEL = WithJsonSchema(
    {
        "anyOf": [SCALAR, {"type": "object", "additionalProperties": SCALAR}],
        "description": "One value, or one for each of some levels, with lines between them.",
    }
)
Switch = Annotated[bool, PlainValidator(_switch), WithJsonSchema({"type": "boolean"})]
FactorValue = Annotated[Quantity, FACTOR]
RatePair = Annotated[
    tuple[Annotated[Quantity, VERTICAL_SPEED], Annotated[Quantity, VERTICAL_SPEED]],
    _pair("[300 ft/min, 4000 ft/min]"),
]
Altitude = Annotated[Quantity, ALTITUDE]
Speed = Annotated[Quantity, SPEED]
Mach = Annotated[Quantity, MACH]
Mass = Annotated[Quantity, MASS]
AnglePair = Annotated[
    tuple[Annotated[Quantity, ANGLE], Annotated[Quantity, ANGLE]], _pair("[0 rad, 0.262 rad]")
]
Formula = Annotated[Literal["standard", "cots2022"], choice("formula", "standard", "cots2022")]


class End(Keys):
    """Give one of tas, cas and mach."""

    altitude: Altitude
    tas: Speed | None = None
    cas: Speed | None = None
    mach: Mach | None = None
    mass: Mass | None = None


class Start(End):
    """Give one of tas, cas and mach."""

    mass: Mass


class Speeds(Keys):
    cas: Speed
    mach: Mach


class ScheduleKeys(Keys):
    """Or as it is printed, such as 250/290/.78. A speed that is left out is the limit."""

    cas: Speed | None = None
    mach: Mach | None = None
    cas_below_fl100: Speed | None = None


class Factors(Keys):
    thrust: FactorValue | None = None
    drag: FactorValue | None = None
    fuel: FactorValue | None = None


class Limits(Keys):
    cas: Speed | None = None
    mach: Mach | None = None
    cas_below_fl100: Speed | None = None
    path_angle: AnglePair | None = None
    rate_of_climb: RatePair | None = None
    buffet: Switch = False


class OwnBounds(Keys):
    path_angle: AnglePair


class FlightKeys(Keys):
    """An aircraft's climb or descent. Give one of alpha and cost_index."""

    aircraft: Annotated[
        Text, Field(description="medium-haul, a .yaml, .OPF or .xml file, or openap:TYPE.")
    ]
    start: Start
    end: End
    limits: Limits | None = None
    alpha: Annotated[Quantity, ALPHA] | None = None
    cost_index: Annotated[Quantity, COST_INDEX] | None = None
    isa_deviation: Annotated[Any, _by_level(DEVIATION), ONE_OR_BY_LEVEL] | None = None
    headwind: Annotated[Any, _by_level(WIND), ONE_OR_BY_LEVEL] | None = None
    reduced_power: Switch = False
    wave_drag: Switch = False
    factors: Factors | None = None
    distance: Annotated[Quantity, DISTANCE] | None = None
    cas_formula: Formula = "standard"
    schedule: Annotated[ScheduleKeys, WrapValidator(_written_out)] | None = None
    cas_mach: OwnBounds | None = None
    epsilon: Positive | None = None
