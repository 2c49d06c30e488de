"""The keys of a problem, a range and a reference, as pydantic models.

The classes' names and docstrings are published in the JSON Schema.
"""

from typing import Annotated, Literal

from pydantic import Field

from ..statement.tables import KINDS
from .fields import (
    NOT_TOO_MANY,
    Count,
    GuessValues,
    Keys,
    NameText,
    Text,
    Values,
    choice,
)


class Control(Keys):
    min: Text | None = None
    max: Text | None = None
    guess: GuessValues | None = None
    unit: NameText | None = None


class State(Control):
    rate: Text
    initial: Text | None = None
    final: Text | None = None


class Time(Keys):
    initial: Text = "0"
    final: Text
    guess: Text | None = None
    unit: NameText | None = None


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
    set: Annotated[dict[NameText, Text], NOT_TOO_MANY] = {}


class ProblemKeys(Keys):
    """Any optimal control problem. Values are expressions; t is time, and ^ a power."""

    parameters: Annotated[dict[NameText, Text], NOT_TOO_MANY] = {}
    define: Annotated[dict[NameText, Text], NOT_TOO_MANY] = {}
    states: Annotated[dict[NameText, State], NOT_TOO_MANY]
    controls: Annotated[dict[NameText, Control | None], NOT_TOO_MANY] = {}
    unknowns: Annotated[dict[NameText, Control | None], NOT_TOO_MANY] = {}
    tables: Annotated[dict[NameText, TableKeys], NOT_TOO_MANY] = {}
    events: Annotated[dict[NameText, EventKeys | None], NOT_TOO_MANY] = {}
    seams: Annotated[dict[NameText, Text], NOT_TOO_MANY] = {}
    constraints: Annotated[dict[NameText, Text], NOT_TOO_MANY] = {}
    end_conditions: Annotated[dict[NameText, Text], NOT_TOO_MANY] = {}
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

    source: NameText
    columns: list[Text]
    rows: list[list[Text]]
