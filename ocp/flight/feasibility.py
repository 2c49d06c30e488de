"""Refusing an impossible flight at once, with the number that decides it, in the user's units.

Nothing is optimised here. `check_flight` tests, from the cheapest up:

1. The request alone: limits in order, laws that the aircraft has, masses in its range.
2. The speeds at both ends against the envelope, and the top against the ceiling.
3. The end mass and the least distance, estimated from the energy to gain or lose at each level
   (the energy-state approximation), and with that mass the tests of step 2 again.
4. Whether the steepest and the shallowest path allow the speeds, where that is in doubt.
5. The distance, against the estimate of the least.
"""

import numpy as np

from ..errors import Error, InputError, SolveError
from ..numerics.kernels import Array
from .air import Air
from .laws import BELOW_FL100
from .notation import Schedule, speed_step
from .reach import PATH_STEPS, angle_limit, extreme_path, holding_angle, speed_range
from .request import PATH_ANGLE, RATE, Flight
from .tolerances import CONVERSION, MASS_EFFECT

ESTIMATE_MARGIN, TIGHT = 0.9, 1.5  # the true least distance lies between these times the estimate
MOST_FUEL = 2.0  # times the estimate of the least: no sensible climb burns more
GRID_LEVELS, GRID_SPEEDS = 24, 24  # of the grid on which the excess thrust is sought
ONE_PASS_ERROR = 0.02  # of a speed: the most that one pass of `extreme_path` is out by
MASS_PASSES = 3  # of the fixed-point iteration for each level's mass, which changes drag little
MOST_BURNT = 0.01  # of the mass in one layer; it bounds the estimate where the climb nearly stalls
LEAST_GROUND_SHARE = 0.01  # of the airspeed, so that no headwind makes the ground speed zero
DOUBT = 2.0  # a path angle within this factor of its limit is looked at closely


class Impossible(InputError):
    """The aircraft cannot make the flight."""


def check_flight(flight: Flight) -> bool:
    """Raise `Impossible` if estimates show that the flight cannot be made.

    Return whether its distance is too near the least possible to judge without solving.
    """
    _check_request(flight)
    values, mass = flight.values, flight.values["start.mass"]
    _check_speed(flight, "start", mass)
    _check_speed(flight, "end", None)
    if flight.options.descends:
        check_ceiling(flight, mass)
        if "distance" in values:
            _check_thrust_at_the_top(flight, mass)
        end_mass, shortest = _descent_estimate(flight)
        _check_speed(flight, "end", end_mass)
        _check_steepest(flight, end_mass)
    else:
        check_ceiling(flight, 0.0)
        _check_steepest(flight, mass)
        end_mass, shortest = _climb_estimate(flight)
        check_ceiling(flight, end_mass, mass - MOST_FUEL * (mass - end_mass))
        _check_speed(flight, "end", end_mass)
        _check_thrust_at_the_top(flight, end_mass)
    is_marginal = _check_shallowest(flight, mass, end_mass)
    if values.get("distance", np.inf) < ESTIMATE_MARGIN * shortest:
        if not flight.options.descends:  # then a longer distance would be refused in its turn
            check_ceiling(flight, end_mass, end_mass)
        raise too_short(flight, shortest, "which takes about {} at its steepest")
    return "distance" in values and (is_marginal or values["distance"] < TIGHT * shortest)


def _check_request(flight: Flight) -> None:
    """Raise for the faults that need no law of the aircraft to be evaluated."""
    values, units, aircraft, options = flight.values, flight.units, flight.aircraft, flight.options
    for key, name in (("limits.cas", "VMO"), ("limits.mach", "MMO")):
        if key not in values:
            raise Impossible(f"{aircraft.name} has no {name}; give {key}")
    reduces = aircraft.power_reduction is not None and aircraft.masses and aircraft.ceiling
    for asked, law, lack in (
        (options.descends, aircraft.idle, "law of idle thrust; a descent needs one"),
        (options.buffet, aircraft.buffet, "law of buffet; remove limits.buffet"),
        (options.wave_drag, aircraft.wave_polar, "law of wave drag; remove wave_drag"),
        (options.reduced_power, reduces, "law of reduced power; remove reduced_power"),
    ):
        if asked and not law:
            raise Impossible(f"{aircraft.name} has no {lack}, or take another aircraft")
    if flight.way * (values["end.altitude"] - values["start.altitude"]) <= 0:
        end, start = units.apart(values["end.altitude"], values["start.altitude"], "altitude")
        side, other = ("below", "climb") if options.descends else ("above", "descent")
        raise Impossible(f"the end, {end}, is not {side} the start, {start}; is it a {other}?")
    for keys, kind, steepest, is_negative in (
        (PATH_ANGLE, "angle", flight.angles.greatest, options.descends),
        (RATE, "rate", flight.rates.greatest, flight.rate_keys[1] < 0),
    ):
        least, greatest = values.get(keys[0], -np.inf), values.get(keys[1], np.inf)
        if not (least < greatest and steepest > 0):
            way = "climb" if is_negative else flight.kind
            name = "path angle" if kind == "angle" else f"rate of {way}"
            which, bound = ("least", least) if is_negative else ("greatest", greatest)
            side, other = ("below", "greatest") if is_negative else ("above", "least")
            raise Impossible(
                f"the {which} {name}, {units.show(bound, kind)}, must be {side} "
                f"{f'zero and {side} ' * (steepest <= 0 or kind == 'angle')}the {other}"
            )
    mass = values["start.mass"]
    for end in ("start", "end"):
        check_mass(flight, values.get(f"{end}.mass", mass), f"the {end} mass")
    if values.get("end.mass", 0) >= mass:
        end, start = units.apart(values["end.mass"], mass, "mass")
        raise Impossible(f"the end mass, {end}, is not below the start mass, {start}")


def check_ceiling(flight: Flight, mass: float, lightest: float | None = None) -> None:
    """Raise if the top is above the ceiling at `mass`.

    If that mass is an estimate, raise only if the top is too high at the `lightest` too.
    """
    h, units, ceiling = (
        flight.given[f"{flight.top}.altitude"],
        flight.units,
        flight.aircraft.ceiling,
    )
    deviation = flight.laws.air(h).deviation
    if ceiling and h > ceiling(lightest or mass, deviation) * (1 + CONVERSION):
        top, limit = units.apart(h, ceiling(mass, deviation), "altitude")
        about = "about " * bool(lightest)
        at = f" at {about}{units.show(mass, 'mass')} and ISA{deviation:+g}" * bool(mass)
        raise Impossible(
            f"the {flight.top}, {top}, is above the ceiling of {flight.aircraft.name}, "
            f"{limit}{at}; {flight.top} lower{', or start lighter' * bool(mass)}"
        )


def too_short(flight: Flight, needed: float, phrase: str) -> Impossible:
    shown, least = flight.units.apart(flight.given["distance"], needed, "distance")
    return Impossible(
        f"the distance, {shown}, is shorter than the {flight.kind}, {phrase.format(least)}; "
        "lengthen it"
    )


def check_mass(flight: Flight, mass: float, what: str) -> None:
    if (masses := flight.aircraft.masses) and not masses[0] <= mass <= masses[1]:
        which, limit = (
            ("above the greatest", masses[1])
            if mass > masses[1]
            else ("below the least", masses[0])
        )
        shown, bound = flight.units.apart(mass, limit, "mass")
        raise Impossible(f"{what}, {shown}, is {which} mass of {flight.aircraft.name}, {bound}")


def _check_limit(flight: Flight, what: str, kind: str, value: float, limit: float) -> None:
    if value > limit * (1 + CONVERSION):
        shown, bound = flight.units.apart(value, limit, kind)
        raise Impossible(f"the {what}, {shown}, is above the limit of {bound}")


def given_schedule(flight: Flight) -> tuple[Flight, Schedule]:
    """Return the flight in which the user's schedule is flown, and that schedule.

    The schedule's CAS below FL100 becomes a limit of the flight. A speed that it lacks is the
    limit.
    """
    values, limit = flight.values, float(flight.laws.low_limit)
    cas, mach = (values.get(f"schedule.{n}", values[f"limits.{n}"]) for n in ("cas", "mach"))
    _check_limit(flight, "schedule's Mach", "mach", mach, values["limits.mach"])
    _check_limit(flight, "schedule's CAS", "speed", cas, values["limits.cas"])
    _check_least(flight, "schedule's", cas, _lightest(flight), about=True)
    low, rounding = values.get("schedule.cas_below_fl100", limit), speed_step(flight.units) / 2
    if low > limit + rounding:
        _check_limit(flight, "schedule's CAS below FL100", "speed", low, limit)
    if low < min(limit, cas) - rounding:
        try:
            check_flight(flight := flight.changed({BELOW_FL100: low}))
        except Impossible as error:
            why = f"the schedule's CAS below FL100 is a limit there, and then {error}"
            raise Impossible(why) from None
    return flight, Schedule(cas, mach)


def likely_end_mass(flight: Flight) -> float:
    """Return an estimate of the mass that the least fuel leaves, if the end mass were free."""
    free = flight.without("end.mass")
    return (_descent_estimate if flight.options.descends else _climb_estimate)(free)[0]


def _lightest(flight: Flight) -> float:
    mass, end = flight.given["start.mass"], likely_end_mass(flight)
    return end if flight.options.descends else mass - MOST_FUEL * (mass - end)


def check_slow_schedule(flight: Flight, schedule: Schedule) -> None:
    """Raise if a schedule that could not be flown is too slow, to explain its failure."""
    if not flight.options.descends:
        _check_least(flight, "schedule's", schedule.cas, flight.given["start.mass"])
    air = flight.level(flight.top).air
    where = f"at {flight.units.show(air.altitude, 'altitude')} its Mach is too slow: the"
    cas = air.cas(schedule.mach * air.sound)
    _check_least(flight, f"schedule cannot be flown; {where}", cas, _lightest(flight), about=True)


def wrong_end_mass(flight: Flight, thriftiest: float) -> Error:
    """Return the error for a fixed end mass not reached, given what the least fuel leaves."""
    shown, most = flight.units.apart(flight.given["end.mass"], thriftiest, "mass")
    if flight.given["end.mass"] > thriftiest:
        return Impossible(
            f"the end mass, {shown}, is above the {most} that the least fuel leaves; lower it, or "
            "leave it out"
        )
    return SolveError(
        f"no {flight.kind} was found that ends as light as {shown}; the least fuel leaves {most}, "
        "so bring it nearer to that, or leave it out"
    )


def _check_speed(flight: Flight, end: str, mass: float | None) -> None:
    """Raise if an end's speed is outside the envelope. With no `mass`, skip what depends on it."""
    (air, v, ground_speed), units, laws = flight.level(end), flight.units, flight.laws
    _check_limit(flight, f"{end} Mach", "mach", v / air.sound, flight.values["limits.mach"])
    _check_limit(flight, f"{end} CAS", "speed", air.cas(v), laws.cas_limit(air))
    if ground_speed <= 0:
        wind, speed = units.apart(v - ground_speed, v, "speed")
        raise Impossible(f"the headwind, {wind}, is not below the true airspeed, {speed}")
    if mass is None:
        return
    _check_least(flight, end, air.cas(v), mass, about=end == "end")
    if flight.options.buffet and laws.buffet(v, mass, air) > 0:
        speeds = np.linspace(v / 2, min(2 * v, flight.values["limits.mach"] * air.sound), 1000)
        free = speeds[laws.buffet(speeds, mass, air) <= 0] / air.sound
        left = " to ".join(
            units.show(mach, "mach") for mach in (free[[0, -1]] if free.size else ())
        )
        raise Impossible(
            f"the {end} Mach, {units.show(v / air.sound, 'mach')}, is beyond the buffet limit, "
            f"which leaves {left or 'no speed'} at {units.show(air.altitude, 'altitude')} and "
            f"{'about ' * (end == 'end')}{units.show(mass, 'mass')}"
        )


def _check_least(flight: Flight, what: str, cas: float, mass: float, about: bool = False) -> None:
    if cas < (least := flight.aircraft.least_cas(mass)) * (1 - CONVERSION):
        shown, bound = flight.units.apart(cas, least, "speed")
        at = "about " * about + flight.units.show(mass, "mass")
        raise Impossible(f"the {what} CAS, {shown}, is below the least CAS, {bound} at {at}")


def _check_steepest(flight: Flight, mass: float) -> None:
    """Raise if there is so much thrust or drag to spare that no path keeps within the speed."""
    ends = [flight.level(flight.bottom), *[flight.level(flight.top)] * flight.options.descends]
    if all(
        holding_angle(flight, v, mass, air) < angle_limit(flight, v, air, True) / DOUBT**0.5
        for air, v, _ in ends
    ):
        return
    units, (air, v) = flight.units, extreme_path(flight, mass, steep=True)
    if air.altitude == flight.given[f"{flight.top}.altitude"]:
        return _check_top_speed(flight, mass, v, steep=True)
    angle = angle_limit(flight, v, air, steep=True)
    kind, name, scale = "angle", "path angle", float(flight.way)
    if angle < flight.angles.greatest:
        kind, name, scale = "rate", f"rate of {flight.kind}", air.thickness * v
    holding = max(holding_angle(flight, v, mass, air), angle)
    needed, bound = units.apart(holding * scale, angle * scale, kind)
    raise Impossible(
        f"at {'climb thrust' if flight.way > 0 else 'idle'} and {units.show(mass, 'mass')}, "
        f"holding the limit of {units.show(air.cas(v), 'speed')} CAS at "
        f"{units.show(air.altitude, 'altitude')} needs a {name} of {needed}, beyond the limit of "
        f"{bound}; allow more, or "
        f"{flight.bottom} slower{' or heavier' * (flight.way > 0)}"
    )


def _check_shallowest(flight: Flight, start_mass: float, end_mass: float) -> bool:
    """Raise if a flight that may not be level has too little time to change its speed.

    Return whether it is too close to tell from estimates.
    """
    (air, v, _), (top_mass, mass) = flight.level(flight.top), (end_mass, start_mass)[:: flight.way]
    least, bottom = angle_limit(flight, v, air, steep=False), flight.level(flight.bottom)
    # The angle that the change of speed takes, if it is spread over the whole height.
    height = flight.laws.atmosphere.g * (air.altitude - bottom.air.altitude)
    gain = 1 + max(v**2 - bottom.tas**2, 0) / (2 * height)
    if least <= 0 or holding_angle(flight, v, top_mass, air) > DOUBT * gain * least:
        return False
    air, v = extreme_path(flight, mass, steep=False)
    if air.altitude == flight.given[f"{flight.top}.altitude"]:
        _check_top_speed(flight, mass, v, steep=False)
        return True
    raise Impossible(
        f"even the shallowest path that the limits allow falls below the least CAS at "
        f"{flight.units.show(air.altitude, 'altitude')}; allow a shallower one"
    )


def _check_top_speed(flight: Flight, mass: float, reached: float, steep: bool) -> None:
    air, v, _ = flight.level(flight.top)
    bound, remedy, sign = ("least", "steeper", 1) if steep else ("most", "shallower", -1)
    if sign * (reached - v) < -ONE_PASS_ERROR * v:
        return
    error = extreme_path(flight, mass, steep, PATH_STEPS // 2).v - reached  # it is of first order
    reached -= error
    if sign * (reached - v) > MASS_EFFECT * v + abs(error) / 2:
        given, limit = flight.units.apart(air.cas(v), air.cas(reached), "speed")
        raise Impossible(
            f"the {flight.top} CAS is {given}, and within the limits on the path it can be at "
            f"{bound} about {limit}; change it, or allow a {remedy} path"
        )


def _speeds(flight: Flight, air: Air, mass: float) -> Array:
    """Return true airspeeds across the envelope, in a row for each altitude."""
    slow, fast = speed_range(flight, air, mass)
    return np.asarray(slow + (fast - slow) * np.linspace(0, 1, GRID_SPEEDS))


def _layers(flight: Flight) -> tuple[Air, float]:
    """Return the air in a column from start to end, and the energy per kg for each layer."""
    start, end, g = flight.level("start"), flight.level("end"), flight.laws.atmosphere.g
    air = flight.laws.air(np.linspace(start.air.altitude, end.air.altitude, GRID_LEVELS)[:, None])
    height = (end.air.altitude - start.air.altitude) / np.mean(air.thickness)
    # A headwind that grows along the way is airspeed for nothing.
    gift = (end.tas - end.ground_speed - start.tas + start.ground_speed) * (start.tas + end.tas) / 2
    energy = g * height + (end.tas**2 - start.tas**2) / 2 - gift
    return air, max(flight.way * energy, 0) / GRID_LEVELS


def _climb_estimate(flight: Flight) -> tuple[float, float]:
    """Return the mass at the top of the climb of least fuel, and the length of the steepest.

    Both come from the energy to gain at each level. Raises if the climb cannot go on.
    """
    laws, first, (air, energy) = flight.laws, flight.given["start.mass"], _layers(flight)
    masses, v = np.full((GRID_LEVELS + 1, 1), first), _speeds(flight, air, first)
    thrust, flow = (part + 0 * v for part in laws.power(v, air))
    for _ in range(MASS_PASSES):  # each level's mass, from the fuel of the levels below
        drag = laws.drag(v, masses[:-1], air)
        push = laws.push(thrust - drag, air.altitude, masses[:-1])
        yields = (push * v * masses[:-1] / flow).max(axis=1)
        burnt = np.where(
            yields > (1 / MOST_BURNT) * energy, energy / np.where(yields, yields, 1), MOST_BURNT
        )
        masses[1:, 0] = first * np.cumprod(1 - burnt)
    rates = (push * v * air.thickness / laws.gravity(v, air)).max(axis=1)
    for k in np.flatnonzero(~(rates > max(flight.rates.least, 0)))[:1]:
        h, mass, best = air.altitude[k, 0], masses[k, 0], push[k].argmax()
        if rates[k] > 0:
            most, least = flight.units.apart(rates[k], flight.rates.least, "rate")
            raise Impossible(
                f"at {flight.units.show(h, 'altitude')} and about "
                f"{flight.units.show(mass, 'mass')} the best rate of climb is {most}, below the "
                f"least, {least}; end lower, start lighter, or allow less"
            )
        raise _thrust_below_drag(flight, h, mass, thrust[k, best], drag[k, best], "best")
    # With each level's fuel burnt: near the ceiling it is the loss of mass that lets it climb.
    push = laws.push(thrust - laws.drag(v, masses[1:], air), air.altitude, masses[1:])
    slopes = (push / (1 - laws.headwind(air) / v).clip(LEAST_GROUND_SHARE)).max(axis=1)
    return float(flight.given.get("end.mass", masses[-1, 0])), float((energy / slopes).sum())


def _descent_estimate(flight: Flight) -> tuple[float, float]:
    """Return a low estimate of the mass at the bottom, and the length of the steepest descent."""
    laws, mass, (air, energy) = flight.laws, flight.given["start.mass"], _layers(flight)
    units = flight.units
    if "distance" in flight.given:
        mass -= flight.cruise(mass, 0.0)[1]
        if not mass > 0:
            far = units.show(flight.given["distance"], "distance")
            raise Impossible(f"the cruise to {far} burns more than the whole mass; shorten it")
    v = _speeds(flight, air, mass)
    thrust, flow = (part + 0 * v for part in laws.power(v, air))
    drag = laws.drag(v, mass, air)
    pull = (drag - thrust) / mass
    for k in np.flatnonzero(~(pull.max(axis=1) > 0))[:1]:
        raise Impossible(
            "idle thrust is above drag at every speed at "
            f"{units.show(air.altitude[k, 0], 'altitude')}: {thrust[k, -1] / 1000:.2f} kN against "
            f"{drag[k, -1] / 1000:.2f} kN at the fastest"
        )
    slopes = (pull / (1 - laws.headwind(air) / v).clip(LEAST_GROUND_SHARE)).max(axis=1)
    fuel = (flow.max(axis=1) * energy / np.median(pull * v, axis=1).clip(1.0)).sum()
    end_mass = flight.given.get("end.mass", mass - MOST_FUEL * fuel)
    return float(end_mass), float((energy / slopes).sum())


def _check_thrust_at_the_top(flight: Flight, mass: float) -> None:
    laws, (air, v, _) = flight.laws, flight.level(flight.top)
    thrust, drag = laws.climb_thrust(v, air), laws.drag(v, mass, air)
    if thrust < drag:
        faster = (speeds := _speeds(flight, air, mass))[speeds > v]
        can_zoom = (laws.climb_thrust(faster, air) > laws.drag(faster, mass, air)).any()
        if "distance" in flight.given or not can_zoom:
            raise _thrust_below_drag(flight, air.altitude, mass, thrust, drag, flight.top)


def _thrust_below_drag(
    flight: Flight, h: float, mass: float, thrust: float, drag: float, speed: str
) -> Impossible:
    return Impossible(
        f"thrust is below drag at {flight.units.show(h, 'altitude')} and about "
        f"{flight.units.show(mass, 'mass')}: {thrust / 1000:.2f} kN against {drag / 1000:.2f} kN "
        f"at the {speed} speed; {flight.top} lower, or start lighter"
    )
