"""The keys of a scenario, as pydantic models. They also give the JSON Schema."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, WithJsonSchema

from ..flight.procedures import PROCEDURES
from ..statement.tables import KINDS
from .fields import (
    FEW,
    SCALAR,
    Count,
    Guess,
    Keys,
    Name,
    Text,
    Values,
    choice,
    listed,
)
from .flight_keys import FlightKeys, Speeds

Procedure = Annotated[
    str, choice("procedure", *PROCEDURES), WithJsonSchema({"enum": list(PROCEDURES)})
]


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
    """For ocp: one problem, climb or descent, and at most one of sweep, follow and map."""

    format: Annotated[Literal["1"], choice("format", "1"), WithJsonSchema({"const": 1})] = "1"
    problem: ProblemKeys | None = None
    climb: FlightKeys | None = None
    descent: FlightKeys | None = None
    procedures: Annotated[list[Procedure], BeforeValidator(listed), Field(min_length=1)] = [
        "optimal"
    ]
    sweep: dict[Name, Any] | None = None
    follow: dict[Name, Range] | None = None
    map: dict[Name, Range] | None = None
    starts: Annotated[Count | None, Field(description="How many starts to try.")] = None
    reference: Reference | None = None
    marks: Annotated[Speeds | None, Field(description="Speeds to mark on a flight's figures.")] = (
        None
    )


def json_schema(model: type[Keys]) -> dict[str, Any]:
    schema: dict[str, Any] = {
        "$schema": "https://json-schema.org/draft/2020-12/schema"
    } | model.model_json_schema()
    if model is ScenarioKeys:
        schema["$defs"]["FlightKeys"]["properties"]["schedule"]["anyOf"].append(SCALAR)
        schema["properties"]["sweep"]["anyOf"][0]["additionalProperties"] = LIST_OR_RANGE
        for name in (
            "FlightKeys",
            "Start",
            "End",
            "Speeds",
        ):  # a study may supply any of their keys
            del schema["$defs"][name]["required"]
    return schema
