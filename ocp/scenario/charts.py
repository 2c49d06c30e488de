"""A figure as data: what a subject wants drawn. How it looks is the report's matter."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from ..result.solution import Solution
from .columns import Column


@dataclass(frozen=True)
class Line:
    x: Sequence[float] | None  # None for a level line across the panel, at the one value of `y`
    y: Sequence[float]
    label: str = ""  # for the legend, which lists each label once
    role: Literal["solution", "limit", "mark"] = "solution"
    number: int = 0  # of the solution, so that it looks the same in every panel
    marks_its_end: bool = False


@dataclass(frozen=True)
class Panel:
    """`x` and `y` give the axes their names and units."""

    x: Column
    y: Column
    lines: Sequence[Line]


@dataclass(frozen=True)
class Chart:
    panels: Sequence[Panel]
    size: tuple[float, float]  # of a panel, in inches
    arcs_of: Solution | None = None  # for panels over time: the solution whose arcs are shaded
