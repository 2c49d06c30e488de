"""A climb or a descent, as it was asked for."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from ..numerics.kernels import Expression
from ..scenario.units import Units
from .air import Air
from .aircraft.base import Aircraft
from .laws import OFFSET, Laws, Options

PATH_ANGLE = ("limits.path_angle.min", "limits.path_angle.max")
RATE = ("limits.rate_of_climb.min", "limits.rate_of_climb.max")
STEEPEST = 0.262  # rad, by default
PROCEDURE_KEYS = ("schedule.", "cas_mach.")  # not parameters of the problem


class Interval(NamedTuple):
    """The range of a path angle or a rate, counted upward in a climb and downward in a descent."""

    least: Expression
    greatest: Expression


class Level(NamedTuple):
    """Flight at one end's altitude and speed."""

    air: Air
    tas: Expression
    ground_speed: Expression


@dataclass(frozen=True)
class Flight:
    """`given` holds SI numbers by dotted path, as in a scenario: "start.mass", "limits.cas"."""

    aircraft: Aircraft
    given: Mapping[str, float]
    options: Options = field(default_factory=Options)
    units: Units = field(default_factory=Units)

    @property
    def kind(self) -> str:
        return "descent" if self.options.descends else "climb"

    @property
    def way(self) -> int:
        """Return 1 for a climb, and -1 for a descent."""
        return -1 if self.options.descends else 1

    @property
    def bottom(self) -> str:
        return "end" if self.options.descends else "start"

    @property
    def top(self) -> str:
        """Return "start" or "end", whichever is higher. Any cruise is flown there."""
        return "start" if self.options.descends else "end"

    @cached_property
    def values(self) -> dict[str, float]:
        """Return the given numbers, with defaults for the others."""
        limits = {"limits.cas": self.aircraft.vmo, "limits.mach": self.aircraft.mmo}
        found = {key: value for key, value in limits.items() if value}
        found |= dict(zip(PATH_ANGLE, sorted((0.0, self.way * STEEPEST)), strict=True))
        found["isa_deviation" + OFFSET * bool(self.options.isa_deviation)] = 0.0
        if self.options.headwind or "distance" in self.given:
            found["headwind" + OFFSET * bool(self.options.headwind)] = 0.0
        return found | dict(self.given)

    @property
    def parameters(self) -> dict[str, float]:
        return {
            key: value
            for key, value in sorted(self.values.items())
            if not key.startswith(PROCEDURE_KEYS)
        }

    @cached_property
    def laws(self) -> Laws:
        return Laws(self.aircraft, self.options, self.values, self.values.get("limits.mach", 0.0))

    @property
    def alpha(self) -> float:
        return float(weight_of_time(self.given))

    @property
    def angles(self) -> Interval:
        return Interval(*sorted(self.way * self.values[key] for key in PATH_ANGLE))

    @property
    def rate_keys(self) -> tuple[Interval, int]:
        """Return the keys of the least and the greatest rate, and the sign that they are given
        with.

        A descent's may be given as rates of climb, which are negative, or as rates of descent.
        """
        if self.options.descends and min(self.given.get(key, 0.0) for key in RATE) < 0:
            return Interval(*RATE[::-1]), -1
        return Interval(*RATE), 1

    @property
    def rates(self) -> Interval:
        (least, greatest), sign = self.rate_keys
        return Interval(
            sign * self.given[least] if least in self.given else -math.inf,
            sign * self.given[greatest] if greatest in self.given else math.inf,
        )

    @property
    def reverses(self) -> bool:
        """Return whether a climb may dive, or a descent climb."""
        return bool(self.angles.least < 0 and self.rates.least < 0)

    def level(self, end: str) -> Level:
        """Return level flight at the altitude and speed of the "start" or the "end"."""
        return level_at(self.laws, end, self.laws.air(self.given[f"{end}.altitude"]))

    def cruise(self, mass: float, flown: float) -> tuple[float, float]:
        """Return the time and fuel of the cruise that starts at `mass`, if `flown` is not
        cruised."""
        air, v, ground_speed = self.level(self.top)
        time = (self.given["distance"] - flown) / ground_speed
        return float(time), float(mass - self.laws.mass_after_cruise(v, mass, air, time))

    def without(self, *keys: str) -> "Flight":
        return replace(self, given={k: v for k, v in self.given.items() if k not in keys})

    def changed(self, values: Mapping[str, float]) -> "Flight":
        return replace(self, given={**self.given, **values})


def level_at(laws: Laws, end: str, air: Air) -> Level:
    v = laws.tas(end, air)
    return Level(air, v, v - laws.headwind(air))


def weight_of_time(values: Mapping[str, Expression]) -> Expression:
    """Return alpha, the weight in the cost `alpha time + (1 - alpha) fuel`. A cost index is in
    kg/s."""
    return (
        values["alpha"] if "alpha" in values else values["cost_index"] / (1 + values["cost_index"])
    )
