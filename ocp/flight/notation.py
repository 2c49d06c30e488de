"""A schedule as pilots write it: 250/290/.78 for a climb, and .78/290/250 for a descent."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

from ..errors import InputError
from ..scenario.units import Units
from .request import Flight
from .tolerances import AS_GIVEN, CONVERSION

MACH_DECIMALS = 3
MORE_DECIMALS = 3  # than usual, where the usual ones will not do


@dataclass(frozen=True)
class Schedule:
    cas: float
    mach: float
    low: float | None = None  # the CAS below FL100, if that is limited
    flies_cas: bool = True
    flies_mach: bool = True

    @property
    def is_all_mach(self) -> bool:
        """Return whether only the Mach is flown, so that any higher CAS gives the same flight."""
        return self.flies_mach and not self.flies_cas


class Typed(NamedTuple):
    """A schedule's numbers. Each CAS is in the scenario's unit of speed."""

    cas: float | None
    mach: float | None
    low: float | None


def read_typed(text: str) -> Typed:
    """Return a typed schedule's numbers, which may be in either order.

    A number below 1 is the Mach, and the lower CAS is that below FL100.
    """
    parts = [
        re.fullmatch(r"(m?) ?(\d{1,4}\.?\d{0,12}|\.\d{1,12})", part.strip(), re.ASCII)
        for part in text.lower().split("/")
    ]
    numbers = [float(part[2]) for part in parts if part and (float(part[2]) < 1 or not part[1])]
    machs, speeds = [n for n in numbers if n < 1], sorted(n for n in numbers if n >= 1)
    if len(numbers) < len(parts) or len(machs) > 1 or len(speeds) > 2 or 0 in machs:
        raise InputError(
            f"{text[:40]!r} is not a schedule; write it as in 250/290/.78, 290/.78 or 180, or as "
            "{cas: 290 kt, mach: 0.78}"
        )
    return Typed(
        max(speeds, default=None), max(machs, default=None), speeds[0] if speeds[1:] else None
    )


def speed_step(units: Units) -> float:
    """Return the size of the last printed digit of a CAS, in m/s."""
    return units.size("speed") * (0.1 if units.of("speed") == "m/s" else 1.0)


def written(schedule: Schedule, flight: Flight) -> str:
    """Return the text of a schedule that is already rounded."""

    def digits(value: float, least: int) -> str:
        whole, _, decimals = f"{value:.{MACH_DECIMALS + MORE_DECIMALS}f}".partition(".")
        return f"{whole.lstrip('0')}.{decimals.rstrip('0').ljust(least, '0')}".rstrip(".")

    size, least = flight.units.size("speed"), int(flight.units.of("speed") == "m/s")
    parts = [digits(speed / size, least) for speed in (schedule.low, schedule.cas) if speed]
    return "/".join([*parts, *[digits(schedule.mach, 2)] * schedule.flies_mach][:: flight.way])


def roundings(schedule: Schedule, flight: Flight) -> Iterator[Schedule]:
    """Yield the schedule rounded within the limits, nearest first, and then to more digits.

    The CAS of a flight that is all Mach must stay above it, so it is rounded up.
    """
    fastest = flight.values["limits.cas"], flight.values["limits.mach"]
    for more in range(MORE_DECIMALS + 1):
        step = speed_step(flight.units) / 10**more
        speeds = _beside(schedule.cas, step, fastest[0], upward=schedule.is_all_mach)
        machs = _beside(schedule.mach, 0.1 ** (MACH_DECIMALS + more), fastest[1])
        for cas, mach in product(speeds, machs if schedule.flies_mach else fastest[1:]):
            low = schedule.low and min(cas, round(flight.laws.low_limit / step) * step)
            yield replace(schedule, cas=cas, mach=mach, low=low)


def as_given(schedule: Schedule, flight: Flight) -> Schedule:
    """Return a schedule that the user gave, rounded to as many digits as it needs."""
    for rounded in roundings(schedule, flight):
        pairs = [
            (rounded.cas, schedule.cas),
            *[(rounded.mach, schedule.mach)] * schedule.flies_mach,
        ]
        if all(math.isclose(a, b, rel_tol=AS_GIVEN) for a, b in pairs):
            break
    return rounded


def _beside(value: float, step: float, limit: float, upward: bool = False) -> list[float]:
    """Return the multiples of `step` beside `value` and within `limit`, the preferred one first."""
    counts = {
        math.floor(value / step * (1 + CONVERSION)),
        math.ceil(value / step * (1 - CONVERSION)),
    }
    allowed = [count * step for count in counts if count * step <= limit * (1 + CONVERSION)]
    return sorted(allowed, key=lambda speed: -speed if upward else abs(speed - value))
