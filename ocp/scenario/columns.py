"""Named columns of values, in the units that a scenario used."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..numerics.kernels import Array
from ..result.solution import Solution
from .units import Units


@dataclass(frozen=True)
class Column:
    """`values` are in `unit`. CSV has them in full; the other formats use `form`."""

    name: str
    values: Sequence[Any]
    unit: str = ""
    form: str = ".9g"
    group: str = ""

    @property
    def header(self) -> str:
        return " ".join(
            part for part in (self.group, self.name, self.unit and f"({self.unit})") if part
        )

    @property
    def is_text(self) -> bool:
        return any(isinstance(value, str) for value in self.values)


ReportTable = list[Column]


def measured(name: str, values: Sequence[Any], units: Units, kind: str, form: str = "") -> Column:
    """Return a column in the user's unit, from values in SI. Text and gaps stay as they are."""
    size = units.size(kind)
    # Dividing by a unit leaves rounding, such as 249.99999999999997 kt.
    converted = [
        v if v is None or isinstance(v, str) else float(f"{v / size:.15g}") for v in values
    ]
    return Column(name, converted, units.of(kind), form)


def curve_columns(solution: Solution, t: Array, quantity: str, title: str = "{}") -> ReportTable:
    """Return a column for each component of a function of time, if the solution has it."""
    path = solution._path()
    if quantity not in path.curves:
        return []
    units = path.units if quantity in ("state", "control") else {}
    return [
        Column(title.format(name), values.tolist(), units.get(name, ""))
        for name, values in zip(path.names[quantity], path.curves[quantity](t).T, strict=True)
    ]


def costate_columns(solution: Solution, t: Array) -> ReportTable:
    return [
        *curve_columns(solution, t, "costate", "costate of {}"),
        *curve_columns(solution, t, "switching", "switching function of {}"),
    ]
