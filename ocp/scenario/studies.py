"""The `sweep`, `follow` or `map` of a scenario."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from math import floor, prod
from typing import Any

import numpy as np

from ..errors import unknown
from ..studies.dispatch import MOST_SWEEP_POINTS
from ..studies.structure_map import MAP_POINTS, MOST_MAP_POINTS
from .document import Document, Location
from .fields import Measured
from .quantities import Quantity

STUDIES = {"sweep": None, "follow": 1, "map": 2}  # the keys that each takes
RANGE_KEYS = ("from", "to", "points", "step")


@dataclass(frozen=True)
class VariableKeys:
    """The keys of a subject that a study may vary."""

    noun: str  # what a message calls one of them
    numbers: Mapping[str, Measured]
    words: tuple[str, ...] = ()  # keys whose values are names; only a sweep can list those
    sweep_only: tuple[str, ...] = ()  # prefixes of the numbers that cannot be followed or mapped


@dataclass
class Study:
    kind: str | None = None
    axes: dict[str, list[Any]] = field(default_factory=dict)  # values; or the two ends
    first: dict[str, Quantity] = field(default_factory=dict)
    points: int = MAP_POINTS


def read_study(document: Document, variable: VariableKeys) -> Study:
    """Return the scenario's study, which is empty if it has none. Faults go to the document."""
    kinds = [kind for kind in document.data if kind in STUDIES and document.data[kind] is not None]
    if len(kinds) > 1:
        document.fault((kinds[1],), f"there is already a {kinds[0]}; keep one study in a scenario")
    if not kinds or not isinstance(document.data[kinds[0]], dict):
        return Study()
    study, given = Study(kinds[0]), document.get(kinds[0])
    if len(given) != (wanted := STUDIES[kinds[0]] or max(len(given), 1)):
        document.fault((kinds[0],), f"this has {len(given)} keys; give {wanted}")
    excluded = () if study.kind == "sweep" else variable.sweep_only
    allowed = {key: kind for key, kind in variable.numbers.items() if not key.startswith(excluded)}
    words = variable.words if study.kind == "sweep" else ()
    for key, value in given.items():
        where = kinds[0], key
        if key in words:
            listed = value if isinstance(value, list) else [value]
            if listed and all(isinstance(word, str) and word for word in listed):
                study.axes[key] = listed
            else:
                document.fault(where, "expected a list of names, as in [a, b]")
        elif key not in allowed:
            document.fault(where, unknown(variable.noun, key, [*allowed, *words]))
        elif values := _axis(document, study, where, value, allowed[key]):
            study.axes[key] = values
        if (count := prod(map(len, study.axes.values()))) > MOST_SWEEP_POINTS:
            document.fault(
                where,
                f"this makes {count} points, over the limit of {MOST_SWEEP_POINTS}; use fewer",
            )
            break
    return study


def _axis(
    document: Document, study: Study, where: tuple[str, str], value: Any, measured: Measured
) -> list[float]:
    """Return the values of one key for a sweep, or else its two ends. A faulty key has none."""
    before = len(document.faults)

    def read(
        text: Any, at: Location, reader: Callable[[object], Quantity] = measured.read
    ) -> float:
        try:
            quantity = reader(text)
        except ValueError as error:
            document.fault(at, str(error))
            return 0.0
        if reader == measured.read and not getattr(study.first.get(where[1]), "unit", ""):
            study.first[where[1]] = Quantity(
                study.first.get(where[1], quantity).value, quantity.unit
            )
        return quantity.value

    if not isinstance(value, dict):
        if study.kind != "sweep":
            return []  # pydantic has listed it
        if not (listed := value if isinstance(value, list) else [value]):
            document.fault(where, "the list is empty; give its values")
        values = [read(text, (*where, k)) for k, text in enumerate(listed)]
        return values if len(document.faults) == before else []
    if study.kind == "sweep":
        for key in value.keys() - {*RANGE_KEYS}:
            document.fault((*where, key), unknown("key", key, RANGE_KEYS))
    elif not all(isinstance(value.get(end), str) for end in ("from", "to")):
        return []
    ends = [read(value.get(end), (*where, end)) for end in ("from", "to")]
    if len(document.faults) > before:
        return []
    if study.kind != "sweep":
        _check_ends(document, study, where, value, ends)
        return ends
    if ("points" in value) == ("step" in value):
        document.fault(where, "give one of points and step")
        return []
    if "points" in value:
        count = read(
            value["points"], (*where, "points"), Measured("number", 1, MOST_SWEEP_POINTS).read
        )
    else:
        step = abs(read(value["step"], (*where, "step"), Measured(measured.kind).read))
        count = round(abs(ends[1] - ends[0]) / step, 9) + 1 if step else np.inf
    if len(document.faults) == before and not (
        count <= MOST_SWEEP_POINTS and count == floor(count)
    ):
        document.fault(
            where,
            f"this makes {count:g} points; expected a whole number, within the limit of "
            f"{MOST_SWEEP_POINTS}",
        )
    return (
        np.linspace(ends[0], ends[1], int(count)).tolist() if len(document.faults) == before else []
    )


def _check_ends(
    document: Document,
    study: Study,
    where: tuple[str, str],
    value: dict[str, Any],
    ends: list[float],
) -> None:
    if ends[0] == ends[1]:
        document.fault(where, "from and to are the same; give a range")
    for key in value.keys() & ({"step"} if study.kind == "map" else {"points", "step"}):
        document.fault(
            (*where, key), f"{study.kind} chooses its own steps; remove this, or use sweep"
        )
    if study.kind == "map" and "points" in value:
        try:
            points = int(Measured("number", 2, MOST_MAP_POINTS).read(value["points"]).value)
            study.points = (
                max(points, study.points)
                if len(study.axes) and study.points != MAP_POINTS
                else points
            )
        except ValueError as error:
            document.fault((*where, "points"), str(error))
