"""What an engineer should be told of a flight that is within the limits that were asked for.

Each is one line, and names the key that prevents it.
"""

from collections.abc import Iterator

import numpy as np

from ..scenario.units import FOOT, KNOT
from .aircraft.base import FL100
from .laws import BELOW_FL100
from .readings import CHANGE_OF_SPEED, Readings
from .request import RATE, Flight
from .tolerances import CONVERSION, LEVEL_FLIGHT, NOTICEABLE

FASTEST_RATE = 6000 * FOOT / 60  # the end of an airliner's vertical speed scale
CRUISE_THRUST = 0.95  # of climb thrust: the most that BADA 3 allows in cruise
BUFFET_SEARCH = np.linspace(0, 0.4, 201)  # shares of the speed, in which a buffet speed is sought


def cautions(readings: Readings) -> list[str]:
    parts = _rates, _buffet, _flaps, _cruise
    return [*_of_the_request(readings.flight), *(line for part in parts for line in part(readings))]


def _of_the_request(flight: Flight) -> Iterator[str]:
    aircraft, units = flight.aircraft, flight.units
    for key, kind, name, certified in (
        ("limits.cas", "speed", "VMO", aircraft.vmo),
        ("limits.mach", "mach", "MMO", aircraft.mmo),
    ):
        if certified and flight.values[key] > certified * (1 + CONVERSION):
            given, limit = units.apart(flight.values[key], certified, kind)
            yield f"{key}, {given}, is above the {name} of {aircraft.name}, {limit}; lower it"
    is_low = flight.given[f"{flight.bottom}.altitude"] < FL100
    if is_low and flight.laws.low_limit > flight.given.get(BELOW_FL100, np.inf):
        flown, given = units.apart(flight.laws.low_limit, flight.given[BELOW_FL100], "speed")
        yield (
            f"{BELOW_FL100}, {given}, is below the least CAS at the start mass, so {flown} is "
            "flown there; a lower start.mass prevents it"
        )
    if flight.options.reduced_power and flight.options.descends:
        yield "reduced_power does nothing in a descent; remove it"


def _rates(readings: Readings) -> Iterator[str]:
    flight, key = readings.flight, RATE[0].removesuffix(".min")
    least, greatest = sorted(flight.way * rate for rate in readings.rates)
    if (steepest := max(greatest, -least)) > FASTEST_RATE and flight.rates.greatest == np.inf:
        rate = flight.units.show(steepest, "rate")
        yield f"the rate of {flight.kind} reaches {rate}; {key} prevents it"
    # A grid's cell at a switch has the mean of two rates, which is no crawl.
    is_exact = readings.solution.status != "approximate"
    crawls = -LEVEL_FLIGHT <= least < flight.aircraft.slowest_climb and flight.rates.least <= 0
    if crawls and (
        is_exact or readings.time_below(flight.aircraft.slowest_climb) > CHANGE_OF_SPEED
    ):
        rate = flight.units.show(abs(least), "rate")
        yield f"the rate of {flight.kind} falls to {rate}; {key} prevents it"


def _buffet(readings: Readings) -> Iterator[str]:
    flight, laws = readings.flight, readings.flight.laws
    if flight.options.buffet or not flight.aircraft.buffet:
        return
    beyond = laws.buffet(readings.v, readings.m, readings.air) + 0 * readings.v
    if beyond.max() <= 0:
        return
    worst = np.unravel_index(beyond.argmax(), beyond.shape)
    air, v, m = laws.air(readings.air.altitude[worst] + FOOT), readings.v[worst], readings.m[worst]
    speeds = v * (1 + np.concatenate([BUFFET_SEARCH, -BUFFET_SEARCH]))
    free = speeds[(laws.buffet(speeds, m, air) <= 0) & (speeds < air.sound)]
    how = "in buffet at any speed"
    if free.size:
        gap = air.cas(free[np.abs(free - v).argmin()]) - air.cas(v)
        if abs(gap) < NOTICEABLE:
            return
        side = "below" if gap > 0 else "above"
        how = f"{flight.units.show(abs(gap), 'speed')} {side} its buffet speed"
    where = flight.units.show(air.altitude, "altitude")
    yield f"at {where} it is {how}; limits.buffet prevents it"


def _flaps(readings: Readings) -> Iterator[str]:
    flight = readings.flight
    if flight.options.descends and flight.aircraft.flaps:
        (level, margin), air = flight.aircraft.flaps, readings.air
        clean = flight.aircraft.least_cas(readings.m) + margin
        if (slow := (air.altitude < level) & (air.cas(readings.v) < clean - KNOT / 2)).any():
            yield (
                f"below {flight.units.show(level, 'altitude')} and "
                f"{flight.units.show(clean[slow].max(), 'speed')} BADA has the flaps down, and "
                "this flight does not; a higher end.altitude prevents it"
            )


def _cruise(readings: Readings) -> Iterator[str]:
    flight = readings.flight
    if "distance" in flight.given:
        air, v, _ = flight.level(flight.top)
        share = flight.laws.drag(v, readings.cruise_mass, air) / flight.laws.climb_thrust(v, air)
        if share > CRUISE_THRUST:
            yield (
                f"the cruise needs {share:.3f} of climb thrust, which is over {CRUISE_THRUST}; a "
                f"lower {flight.top}.altitude or speed prevents it"
            )
