"""The keys of scenarios and aircraft files, as pydantic models. They also give the JSON Schema."""

import math
import re
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    GetCoreSchemaHandler,
    PlainValidator,
    WithJsonSchema,
)
from pydantic_core import core_schema

from ..errors import InputError, unknown
from ..flight.procedures import PROCEDURES
from ..flight.units import Units
from ..inputs import limits
from ..statement.tables import KINDS
from .quantities import EXAMPLES, Quantity, read_quantity

SCALAR = {"type": ["string", "number"]}


@dataclass(frozen=True)
class Measured:
    """A kind of quantity, and the range in SI outside which it can only be a mistake."""

    kind: str
    least: float = -math.inf
    greatest: float = math.inf
    open_below: bool = False

    def read(self, text: object) -> Quantity:
        try:
            quantity = read_quantity(text, self.kind)
        except InputError as error:
            raise ValueError(str(error)) from error
        units = Units({self.kind: quantity.unit} if quantity.unit else {})
        if quantity.value < self.least or (self.open_below and quantity.value == self.least):
            bound = "above" if self.open_below else "at least"
            raise ValueError(
                f"{text} is out of range; give a value {bound} {units.show(self.least, self.kind)}"
            )
        if quantity.value > self.greatest:
            raise ValueError(
                f"{text} is out of range; give at most {units.show(self.greatest, self.kind)}"
            )
        return quantity

    def __get_pydantic_core_schema__(self, source: Any, handler: GetCoreSchemaHandler) -> Any:
        return core_schema.no_info_plain_validator_function(self.read)

    def __get_pydantic_json_schema__(self, schema: Any, handler: Any) -> dict[str, Any]:
        return SCALAR | {"description": f"As in {EXAMPLES[self.kind]}."}


NUMBER = Measured("number")
POSITIVE = Measured("number", 0, open_below=True)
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
# Every number of a climb, by its dotted path.
CLIMB_KEYS = {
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
    "limits.cas_below_fl100": SPEED,
    "alpha": ALPHA,
    "cost_index": COST_INDEX,
    "isa_deviation": DEVIATION,
    "headwind": WIND,
    "distance": DISTANCE,
    "epsilon": POSITIVE,
}


def _text(value: object) -> str:
    if not isinstance(value, str) or not value:
        raise ValueError("this has no value; give one" if not value else "expected one value")
    return value


def _given(value: object) -> object:
    return value if isinstance(value, list) else _text(value)


def _name(value: str) -> str:
    if not 0 < len(value) <= limits.NAME_LENGTH or re.search(
        r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", value
    ):
        raise ValueError(f"a name needs 1 to {limits.NAME_LENGTH} printable characters")
    return value


def _listed(value: object) -> object:
    return [value] if isinstance(value, str) else value


def _count(value: object) -> int:
    number = NUMBER.read(value).value
    if number != int(number) or number < 1:
        raise ValueError(f"{value} is not a count; give a whole number, at least 1")
    return int(number)


def choice(kind: str, *options: str) -> BeforeValidator:
    def read(value: object) -> str:
        if (word := _text(value).lower()) not in options:
            raise ValueError(unknown(kind, value, options))
        return word

    return BeforeValidator(read)


def _pair(value: object) -> object:
    if not isinstance(value, list) or len(value) != 2:
        raise ValueError("expected the least and the greatest, as in [0 rad, 0.262 rad]")
    return value


Text = Annotated[str, PlainValidator(_text), WithJsonSchema(SCALAR)]
Name = Annotated[
    str, PlainValidator(lambda value: _name(_text(value))), WithJsonSchema({"type": "string"})
]
Number = Annotated[Quantity, NUMBER]
Positive = Annotated[Quantity, POSITIVE]
Altitude = Annotated[Quantity, ALTITUDE]
Speed = Annotated[Quantity, SPEED]
Mach = Annotated[Quantity, MACH]
Mass = Annotated[Quantity, MASS]
Count = Annotated[int, PlainValidator(_count), WithJsonSchema({"type": "integer", "minimum": 1})]
Angles = Annotated[
    tuple[Annotated[Quantity, ANGLE], Annotated[Quantity, ANGLE]], BeforeValidator(_pair)
]
Guess = Annotated[
    list[Text],
    BeforeValidator(_listed),
    WithJsonSchema({"anyOf": [SCALAR, {"type": "array", "items": SCALAR}]}),
]
ROW = {"type": "array", "items": SCALAR}
Values = Annotated[
    Any,
    BeforeValidator(_given),
    WithJsonSchema({"anyOf": [SCALAR, ROW, {"type": "array", "items": ROW}]}),
]
Formula = Annotated[Literal["standard", "cots2022"], choice("formula", "standard", "cots2022")]
Procedure = Annotated[
    str, choice("procedure", *PROCEDURES), WithJsonSchema({"enum": list(PROCEDURES)})
]
FEW = Field(max_length=limits.VARIABLES)


class Keys(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


class Control(Keys):
    min: Text | None = None
    max: Text | None = None
    guess: Guess | None = None
    unit: Name | None = None


class State(Control):
    rate: Text
    initial: Text | None = None
    final: Text | None = None


class Time(Keys):
    initial: Text = "0"
    final: Text
    guess: Text | None = None
    unit: Name | None = None


class Cost(Keys):
    terminal: Text | None = None
    running: Text | None = None


class TableKeys(Keys):
    """Lists of values; or with a file, the names of its columns. z[i][j] is at x[i], y[j]."""

    x: Values
    y: Values
    z: Values | None = None
    kind: Annotated[Literal["linear", "step", "cubic"], choice("kind", *KINDS)] | None = None
    file: Annotated[Text | None, Field(description="A CSV file, relative to the scenario.")] = None


class EventKeys(Keys):
    """At a time, when an equation holds, or with neither at the best time."""

    time: Text | None = None
    when: Text | None = None
    guess: Text | None = None
    set: Annotated[dict[Name, Text], FEW] = {}


class ProblemKeys(Keys):
    """Any optimal control problem. Values are expressions; t is time, and ^ a power."""

    parameters: Annotated[dict[Name, Text], FEW] = {}
    define: Annotated[dict[Name, Text], FEW] = {}
    states: Annotated[dict[Name, State], FEW]
    controls: Annotated[dict[Name, Control | None], FEW] = {}
    unknowns: Annotated[dict[Name, Control | None], FEW] = {}
    tables: Annotated[dict[Name, TableKeys], FEW] = {}
    events: Annotated[dict[Name, EventKeys | None], FEW] = {}
    seams: Annotated[dict[Name, Text], FEW] = {}
    constraints: Annotated[dict[Name, Text], FEW] = {}
    end_conditions: Annotated[dict[Name, Text], FEW] = {}
    time: Time
    minimize: Cost | None = None
    maximize: Cost | None = None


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


class Limits(Keys):
    cas: Speed | None = None
    mach: Mach | None = None
    cas_below_fl100: Speed | None = None
    path_angle: Angles | None = None


class OwnBounds(Keys):
    path_angle: Angles


class ClimbKeys(Keys):
    """An aircraft's climb. Give one of alpha and cost_index."""

    aircraft: Annotated[
        Text, Field(description="medium-haul, a .yaml or .OPF file, or openap:TYPE.")
    ]
    start: Start
    end: End
    limits: Limits | None = None
    alpha: Annotated[Quantity, ALPHA] | None = None
    cost_index: Annotated[Quantity, COST_INDEX] | None = None
    isa_deviation: Annotated[Quantity, DEVIATION] | None = None
    headwind: Annotated[Quantity, WIND] | None = None
    distance: Annotated[Quantity, DISTANCE] | None = None
    cas_formula: Formula = "standard"
    schedule: Speeds | None = None
    cas_mach: OwnBounds | None = None
    epsilon: Positive | None = None


class Range(Keys):
    start: Text = Field(alias="from")
    to: Text
    points: Count | None = None
    step: Text | None = None


class Reference(Keys):
    """Published values, to compare a sweep with. They are never used to compute."""

    source: Name
    columns: list[Text]
    rows: list[list[Text]]


LIST_OR_RANGE = {"anyOf": [{"type": "array", "items": SCALAR}, {"$ref": "#/$defs/Range"}]}


class ScenarioKeys(Keys):
    """A scenario for ocp: one problem or one climb, and at most one of sweep, follow and map."""

    format: Annotated[Literal["1"], choice("format", "1"), WithJsonSchema({"const": 1})] = "1"
    problem: ProblemKeys | None = None
    climb: ClimbKeys | None = None
    procedures: Annotated[list[Procedure], BeforeValidator(_listed), Field(min_length=1)] = [
        "optimal"
    ]
    sweep: dict[Name, Any] | None = None
    follow: dict[Name, Range] | None = None
    map: dict[Name, Range] | None = None
    starts: Annotated[Count | None, Field(description="How many starts to try.")] = None
    reference: Reference | None = None
    marks: Annotated[Speeds | None, Field(description="Speeds to mark on a climb's figures.")] = (
        None
    )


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


class AircraftKeys(Keys):
    """An aircraft for ocp's climbs."""

    format: Annotated[Literal["1"], choice("format", "1"), WithJsonSchema({"const": 1})] = "1"
    name: Name
    wing_area: Annotated[Quantity, Measured("area", 0, open_below=True)]
    cd0: Positive
    cd2: Positive
    engine: Engine
    vmo: Speed | None = None
    mmo: Mach | None = None
    mass: Masses | None = None
    stall: Stall | None = None
    ceiling: Altitude | None = None


def json_schema(model: type[Keys]) -> dict[str, Any]:
    schema: dict[str, Any] = {
        "$schema": "https://json-schema.org/draft/2020-12/schema"
    } | model.model_json_schema()
    if model is ScenarioKeys:
        schema["properties"]["sweep"]["anyOf"][0]["additionalProperties"] = LIST_OR_RANGE
        for name in ("ClimbKeys", "Start", "End", "Speeds"):  # a study may supply any of their keys
            del schema["$defs"][name]["required"]
    return schema
