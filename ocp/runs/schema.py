"""The keys of a whole scenario, which holds a problem or a flight, and its JSON Schema."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, WithJsonSchema

from ..flight.inputs.keys import FlightKeys, Speeds
from ..flight.procedures import PROCEDURES
from ..scenario.fields import SCALAR, Count, Keys, NameText, choice, listed
from ..scenario.schema import ProblemKeys, Range, Reference

Procedure = Annotated[
    str, choice("procedure", *PROCEDURES), WithJsonSchema({"enum": list(PROCEDURES)})
]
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
    sweep: dict[NameText, Any] | None = None
    follow: dict[NameText, Range] | None = None
    map: dict[NameText, Range] | None = None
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
        # A study may supply any of their keys.
        for name in ("FlightKeys", "Start", "End", "Speeds"):
            del schema["$defs"][name]["required"]
    return schema
