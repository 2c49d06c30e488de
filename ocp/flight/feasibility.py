"""Refusing an impossible climb at once, with the number that decides it, in the user's units."""

import numpy as np

from ..errors import Error, InputError, SolveError
from ..numerics.kernels import Array
from .climb import PATH_ANGLE, Climb
from .tolerances import CONVERSION

ESTIMATE_MARGIN, TIGHT = 0.9, 1.5  # the true least distance lies between these times the estimate
LEVELS, SPEEDS = 24, 24  # of the grid on which the excess thrust is sought


class Impossible(InputError):
    """The aircraft cannot fly the climb."""


def check_climb(climb: Climb) -> bool:
    """Raise if it is impossible. Return whether its distance is too tight to judge here."""
    values, units, aircraft = climb.values, climb.units, climb.aircraft
    for key, name in (("limits.cas", "VMO"), ("limits.mach", "MMO")):
        if key not in values:
            raise Impossible(f"{aircraft.name} has no {name}; give {key}")
    h0, hf, mass = values["start.altitude"], values["end.altitude"], values["start.mass"]
    if hf <= h0:
        end, start = units.apart(hf, h0, "altitude")
        raise Impossible(
            f"the end, {end}, is not above the start, {start}; only climbs are modelled"
        )
    low, high = (values[key] for key in PATH_ANGLE)
    if not max(low, 0) < high:
        raise Impossible(
            f"the greatest path angle, {units.show(high, 'angle')}, must be above zero and above "
            "the least"
        )
    for end in ("start", "end"):
        check_mass(climb, values.get(f"{end}.mass", mass), f"the {end} mass")
    if values.get("end.mass", 0) >= mass:
        end, start = units.apart(values["end.mass"], mass, "mass")
        raise Impossible(f"the end mass, {end}, is not below the start mass, {start}")
    deviation = values.get("isa_deviation", 0.0)
    ceiling = aircraft.highest_altitude(mass, deviation)
    if ceiling and hf > ceiling * (1 + CONVERSION):
        end, limit = units.apart(hf, ceiling, "altitude")
        raise Impossible(
            f"the end, {end}, is above the ceiling of {aircraft.name}, {limit} at "
            f"{units.show(mass, 'mass')} and ISA{deviation:+g}; end lower, or start lighter"
        )
    _check_speed(climb, "start", mass)
    _check_speed(climb, "end", None)
    _check_path_angle(climb)
    if values.get("headwind", 0) >= (slowest := min(climb.tas("start"), climb.tas("end"))):
        wind, speed = units.apart(values["headwind"], slowest, "speed")
        raise Impossible(f"the headwind, {wind}, is not below the true airspeed, {speed}")
    top_mass, shortest = _estimate(climb)
    _check_speed(climb, "end", top_mass)
    _check_thrust_at_the_top(climb, top_mass)
    if values.get("distance", np.inf) < ESTIMATE_MARGIN * shortest:
        raise too_short(climb, shortest, "which takes about {} at its steepest")
    return values.get("distance", np.inf) < TIGHT * shortest


def too_short(climb: Climb, needed: float, phrase: str = "which takes {}") -> Impossible:
    shown, least = climb.units.apart(climb.given["distance"], needed, "distance")
    return Impossible(
        f"the distance, {shown}, is shorter than the climb, {phrase.format(least)}; lengthen it"
    )


def check_mass(climb: Climb, mass: float, what: str) -> None:
    if (masses := climb.aircraft.masses) and not masses[0] <= mass <= masses[1]:
        which, limit = (
            ("above the greatest", masses[1])
            if mass > masses[1]
            else ("below the least", masses[0])
        )
        shown, bound = climb.units.apart(mass, limit, "mass")
        raise Impossible(f"{what}, {shown}, is {which} mass of {climb.aircraft.name}, {bound}")


def _check_speeds(climb: Climb, what: str, cas: float, mach: float, cas_limit: float) -> None:
    for name, kind, value, limit in (
        ("Mach", "mach", mach, climb.values["limits.mach"]),
        ("CAS", "speed", cas, cas_limit),
    ):
        if value > limit * (1 + CONVERSION):
            shown, bound = climb.units.apart(value, limit, kind)
            raise Impossible(f"the {what} {name}, {shown}, is above the limit of {bound}")


def check_schedule(climb: Climb) -> None:
    cas, mach = climb.given["schedule.cas"], climb.given["schedule.mach"]
    _check_speeds(climb, "schedule's", cas, mach, climb.values["limits.cas"])
    _check_least(climb, "schedule's", cas, climb.given["start.mass"])


def check_schedule_at_the_top(climb: Climb) -> None:
    """Why a schedule that could not be flown may have failed; the mass there is an estimate."""
    h = climb.given["end.altitude"]
    air = climb.air(h)
    cas = air.cas(climb.given["schedule.mach"] * air.sound)
    where = f"at {climb.units.show(h, 'altitude')} its Mach is too slow: the"
    _check_least(climb, f"schedule cannot be flown; {where}", cas, _estimate(climb)[0])


def wrong_end_mass(climb: Climb, thriftiest: float) -> Error:
    """Why no climb was found to a fixed mass, given the mass that the least fuel leaves."""
    shown, most = climb.units.apart(climb.given["end.mass"], thriftiest, "mass")
    if climb.given["end.mass"] > thriftiest:
        return Impossible(
            f"the end mass, {shown}, is above the {most} that the least fuel leaves; lower it, or "
            "leave it out"
        )
    return SolveError(
        f"no climb was found that ends as light as {shown}; the least fuel leaves {most}, so "
        "bring it nearer to that, or leave it out"
    )


def _check_speed(climb: Climb, end: str, mass: float | None) -> None:
    h, v = climb.given[f"{end}.altitude"], climb.tas(end)
    air = climb.air(h)
    _check_speeds(climb, end, air.cas(v), v / air.sound, float(climb.cas_limit(h)))
    _check_least(climb, end, air.cas(v), mass or 0.0)


def _check_least(climb: Climb, what: str, cas: float, mass: float) -> None:
    if cas < (least := climb.aircraft.least_cas(mass)):
        shown, bound = climb.units.apart(cas, least, "speed")
        at = climb.units.show(mass, "mass")
        raise Impossible(f"the {what} CAS, {shown}, is below the least CAS, {bound} at {at}")


def _check_path_angle(climb: Climb) -> None:
    """With much thrust to spare, even the steepest path lets the speed run past its limit."""
    aircraft, g, steepest = climb.aircraft, climb.atmosphere.g, climb.values[PATH_ANGLE[1]]
    h, v, mass = climb.given["start.altitude"], climb.tas("start"), climb.given["start.mass"]
    rise = (climb.given["end.altitude"] - h) / 200
    for _ in range(200):
        air, limit = climb.air(h), float(climb.cas_limit(h))
        v = min(v, air.tas(limit))
        push = (aircraft.engine.thrust(h, v, air) - aircraft.drag(v, mass, air)) / mass
        holding = push / (g + v * air.thickness * (climb.air(h + 1).tas(air.cas(v)) - v))
        if holding <= steepest:
            return
        if air.cas(v) >= limit * (1 - CONVERSION):
            needed, bound = climb.units.apart(holding, steepest, "angle")
            raise Impossible(
                f"at climb thrust and {climb.units.show(mass, 'mass')}, holding the CAS limit of "
                f"{climb.units.show(limit, 'speed')} needs a path angle of {needed}, above the "
                f"greatest, {bound}; allow more, or start slower or heavier"
            )
        h, v = h + rise, v + rise * (push - g * steepest) / (v * steepest * air.thickness)


def _speeds(climb: Climb, h: Array, mass: float) -> Array:
    """True airspeeds across the envelope, in a row for each altitude."""
    air = climb.air(h[:, None])
    fast = np.minimum(air.tas(climb.cas_limit(h[:, None])), climb.values["limits.mach"] * air.sound)
    slow = np.clip(air.tas(climb.aircraft.least_cas(mass)), fast / 4, fast)
    return np.asarray(slow + (fast - slow) * np.linspace(0, 1, SPEEDS))


def _estimate(climb: Climb) -> tuple[float, float]:
    """The mass at the top of the thriftiest climb, and the length of the steepest, from the energy
    to gain at each level. Refuses a climb that cannot go on."""
    aircraft, values, g = climb.aircraft, climb.values, climb.atmosphere.g
    h = np.linspace(values["start.altitude"], values["end.altitude"], LEVELS)
    mass = values["start.mass"]
    v, air = _speeds(climb, h, mass), climb.air(h[:, None])
    thrust = aircraft.engine.thrust(h[:, None], v, air) + 0 * v
    flow = aircraft.engine.fuel_flow(thrust, v)
    parasitic = aircraft.drag(v, 0.0, air)
    induced = aircraft.drag(v, 1.0, air) - parasitic
    kinetic = (climb.tas("end") ** 2 - climb.tas("start") ** 2) / 2
    energy, length = max(g * (h[-1] - h[0]) / air.thickness.mean() + kinetic, 0) / LEVELS, 0.0
    for k in range(LEVELS):
        drag = parasitic[k] + induced[k] * mass**2
        best = np.argmax(yields := (thrust[k] - drag) * v[k] / flow[k])
        if not thrust[k, best] > drag[best]:
            best = np.argmax(thrust[k] - drag)
            raise Impossible(
                _thrust_below_drag(
                    climb, h[k], mass, thrust[k, best], drag[best], "at the best speed"
                )
            )
        slope = ((thrust[k] - drag) / (1 - values.get("headwind", 0.0) / v[k]).clip(0.01)).max()
        length += mass * energy / slope
        mass -= mass * min(energy / yields[best], 0.01)
    return float(values.get("end.mass", mass)), float(length)


def _check_thrust_at_the_top(climb: Climb, mass: float) -> None:
    h, v, aircraft = climb.given["end.altitude"], climb.tas("end"), climb.aircraft
    air, speeds = climb.air(h), _speeds(climb, np.array([h]), mass)[0]
    thrust, drag = aircraft.engine.thrust(h, v, air), aircraft.drag(v, mass, air)
    faster = speeds[speeds > v]
    can_zoom = (aircraft.engine.thrust(h, faster, air) > aircraft.drag(faster, mass, air)).any()
    if thrust < drag and ("distance" in climb.given or not can_zoom):
        raise Impossible(_thrust_below_drag(climb, h, mass, thrust, drag, "at the end speed"))


def _thrust_below_drag(
    climb: Climb, h: float, mass: float, thrust: float, drag: float, speed: str
) -> str:
    return (
        f"thrust is below drag at {climb.units.show(h, 'altitude')} and about "
        f"{climb.units.show(mass, 'mass')}: {thrust / 1000:.2f} kN against {drag / 1000:.2f} kN "
        f"{speed}; end lower, or start lighter"
    )
