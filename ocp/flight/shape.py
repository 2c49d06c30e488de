"""What decides the equations of a flight, as against their numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from ..numerics.kernels import Expression
from .air import TROPOPAUSE
from .aircraft.base import FL100, Aircraft
from .laws import BELOW_FL100, OFFSET, Laws, Options
from .request import Flight, Interval
from .tolerances import CONVERSION, LEVEL_DIGITS

VARIANTS = ("four_state", "small_angle", "quasi_steady", "throttle")
ZOOM_MARGIN = 0.1  # of the tropopause: a flight that stays further below it cannot zoom up to it


@dataclass(frozen=True)
class Shape:
    """Flights of one shape share one problem."""

    aircraft: Aircraft
    options: Options
    keys: tuple[str, ...]
    # Each level at which a law changes, with the side that the flight stays on, or None.
    sides: tuple[tuple[float, bool | None], ...]
    rate_keys: tuple[Interval, int]
    reverses: bool
    has_least_rate: bool  # that the least path angle does not imply
    rides_full_power: bool  # whether it takes a law of its own to fly along that level
    fastest: float  # a Mach limit that selects the polar
    variant: str = "reduced"  # or one of VARIANTS; or "steepest", for the least distance

    def crosses(self, level: float) -> bool:
        """Return whether a flight may be on both sides of a level, which is then a seam."""
        return dict(self.sides).get(snapped(level), True) is None


def snapped(level: float) -> float:
    """Return a level rounded so that its spellings in different units are equal."""
    return round(level, LEVEL_DIGITS)


@lru_cache(maxsize=64)
def _levels(aircraft: Aircraft, options: Options, throttles: bool) -> list[float]:
    """Return the altitudes at which any of the flight's laws changes."""
    asked: list[float] = []

    def above(level: float, shift: Expression = 0.0, /) -> float:
        asked.append(snapped(level))
        return 0.0

    values = {key + end: 0.0 for key in ("isa_deviation", "headwind") for end in ("", OFFSET)}
    laws, v, m = Laws(aircraft, options, values, 0.0), 100.0, 1.0
    air = laws.air(0.0, above)
    laws.gravity(v, air)
    laws.power(v, air, 1.0 if throttles else None)
    if options.buffet:
        laws.buffet(v, m, air)
    return asked


def shape_of(flights: Sequence[Flight], anywhere: bool = False, variant: str = "reduced") -> Shape:
    """Return the shape that serves all of these flights, which differ only in their numbers.

    With `anywhere` it serves any altitudes, at some cost in speed.
    """
    first = flights[0]
    low = snapped(min(flight.given[f"{flight.bottom}.altitude"] for flight in flights))
    high = snapped(max(flight.given[f"{flight.top}.altitude"] for flight in flights))
    may_reverse = any(flight.reverses for flight in flights)

    def side(level: float) -> bool | None:
        if level == TROPOPAUSE and high < (1 - ZOOM_MARGIN) * level and not anywhere:
            return False
        if anywhere or may_reverse:
            return None
        if low >= level:
            return True
        if high == level == snapped(FL100) and any(map(_is_fast_at_the_top, flights)):
            return None  # it changes its speed along FL100 itself
        return False if high <= level else None

    levels = _levels(first.aircraft, first.options, variant == "throttle")
    levels = [*levels, *[snapped(FL100)] * (BELOW_FL100 in first.given)]
    beyond = first.aircraft.beyond
    passes = beyond and any(flight.values["limits.mach"] > beyond[0] for flight in flights)
    return Shape(
        first.aircraft,
        first.options,
        tuple(first.parameters),
        tuple((level, side(level)) for level in sorted({*levels})),
        first.rate_keys,
        all(flight.reverses for flight in flights),
        first.rate_keys[0].least in first.given
        and any(flight.rates.least > 0 or flight.angles.least < 0 for flight in flights),
        any(map(_may_ride_full_power, flights)),
        1.0 if passes else 0.0,
        variant,
    )


def _may_ride_full_power(flight: Flight) -> bool:
    """Return whether a climb at reduced power may fly along the level at which full power begins.

    That level rises as the fuel burns, until the ceiling is the highest there is.
    """
    if not (flight.options.reduced_power and (ceiling := flight.aircraft.ceiling)):
        return False
    deviation = flight.level(flight.top).air.deviation
    rises = ceiling(flight.given["start.mass"], deviation) < ceiling.highest
    return flight.reverses or bool(rises and max(flight.angles.least, flight.rates.least) <= 0)


def _is_fast_at_the_top(flight: Flight) -> bool:
    if BELOW_FL100 not in flight.given:
        return False
    air, v, _ = flight.level(flight.top)
    return bool(air.cas(v) > flight.laws.low_limit * (1 + CONVERSION))
