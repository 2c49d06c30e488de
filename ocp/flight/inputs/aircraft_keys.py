"""The keys of an aircraft's YAML file. The classes' names are published in its JSON Schema."""

from typing import Annotated, Literal

from pydantic import WithJsonSchema

from ...scenario.fields import Keys, Measured, NameText, Number, Positive, choice
from ...scenario.quantities import Quantity
from .keys import Altitude, Mach, Mass, Speed


class Engine(Keys):
    """BADA 3's laws, for all engines together."""

    type: Annotated[
        Literal["jet", "turboprop", "piston"], choice("engine", "jet", "turboprop", "piston")
    ]
    units: Annotated[Literal["si", "bada"], choice("system of units", "si", "bada")]
    c1: Positive
    c2: Positive
    c3: Number
    c4: Number | None = None
    c5: Number | None = None
    cf1: Positive
    cf2: Positive | None = None
    cruise_factor: Positive | None = None


class Masses(Keys):
    min: Mass
    max: Mass


class Stall(Keys):
    cas: Speed
    mass: Mass


class Idle(Keys):
    """BADA 3's laws, in the engine's units. Thrust is a share of climb thrust: low up to the
    level, and high above it."""

    low: Number
    high: Number
    level: Altitude
    cf3: Positive
    cf4: Positive | None = None


class Buffet(Keys):
    """It begins at a lift coefficient of clbo - k M."""

    clbo: Positive
    k: Number


class AircraftKeys(Keys):
    """An aircraft for ocp's flights."""

    format: Annotated[Literal["1"], choice("format", "1"), WithJsonSchema({"const": 1})] = "1"
    name: NameText
    wing_area: Annotated[Quantity, Measured("area", 0, open_below=True)]
    cd0: Positive
    cd2: Positive
    engine: Engine
    vmo: Speed | None = None
    mmo: Mach | None = None
    mass: Masses | None = None
    stall: Stall | None = None
    ceiling: Altitude | None = None
    idle: Idle | None = None
    buffet: Buffet | None = None
