"""The keys of a problem, a range and a reference, as pydantic models.

The classes' names and docstrings are published in the JSON Schema.
"""

from typing import Annotated, Literal

from pydantic import Field

from ..statement.tables import KINDS
from .fields import (
    FEW,
    Count,
    Guess,
    Keys,
    Name,
    Text,
    Values,
    choice,
)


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
