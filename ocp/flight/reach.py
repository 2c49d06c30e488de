"""The least and the greatest speed that a flight can have at each level.

Counted upward, as a descent is backward in time, `dv/dh = (push - gravity u) / (k v u)`. So the
steepest path gives the least speed at every level, and the shallowest the greatest.
"""

from typing import NamedTuple

import numpy as np

from ..numerics.kernels import Expression
from .air import Air
from .request import Flight

PATH_STEPS = 100  # in altitude; a path with half as many gives the estimate of the error


class PathPoint(NamedTuple):
    air: Air
    v: float


def angle_limit(flight: Flight, v: Expression, air: Air, steep: bool) -> Expression:
    """Return the greatest allowed size of the path angle if `steep`, and else the least."""
    if steep:
        return np.minimum(flight.angles.greatest, flight.rates.greatest / (air.thickness * v))
    return np.maximum(flight.angles.least, flight.rates.least / (air.thickness * v))


def holding_angle(flight: Flight, v: Expression, mass: Expression, air: Air) -> Expression:
    """Return the size of the path angle that keeps the CAS constant."""
    laws = flight.laws
    gain = v * air.thickness * (laws.air(air.altitude + 1).tas(air.cas(v)) - v)
    return flight.way * laws.steady_push(v, mass, air) / (laws.gravity(v, air) + gain)


def speed_range(flight: Flight, air: Air, mass: Expression) -> tuple[Expression, Expression]:
    """Return the least and the greatest true airspeed of the envelope."""
    fast = np.minimum(air.tas(flight.laws.cas_limit(air)), flight.values["limits.mach"] * air.sound)
    return np.clip(air.tas(flight.aircraft.least_cas(mass)), fast / 4, fast), fast


def extreme_path(flight: Flight, mass: float, steep: bool, steps: int = PATH_STEPS) -> PathPoint:
    """Return the end of the steepest or the shallowest path, by Euler steps in altitude.

    It ends at the top, or where it first cannot keep within the speed limits. `mass` is that at the
    bottom. The path rides the speed limit that it tends towards.
    """
    laws, (air, v, _) = flight.laws, flight.level(flight.bottom)
    heights = np.linspace(air.altitude, flight.given[f"{flight.top}.altitude"], steps + 1)
    left = flight.given.get("distance", np.inf)
    for h in heights[1:].tolist():
        angle = float(angle_limit(flight, v, air, steep))
        if v >= speed_range(flight, air, mass)[1]:  # it must not be shallower than holds the limit
            angle = angle if steep else max(angle, holding_angle(flight, v, mass, air))
        time = (h - air.altitude) / (air.thickness * v * angle)
        push = flight.way * laws.steady_push(v, mass, air)
        # A slow climb settles on a speed within one step, so the step is implicit in the push.
        slope = flight.way * laws.steady_push(v + 1, mass, air) - push
        v += time * (push - laws.gravity(v, air) * angle) / (1 - min(time * slope, 0))
        # Fuel that is burnt beyond the distance lightens no flight that keeps within it.
        mass -= flight.way * time * laws.power(v, air).flow * (left > 0)
        left -= time * (v - laws.headwind(air))
        slow, fast = speed_range(flight, air := laws.air(h), mass)
        if v > fast if steep else v < slow:
            return PathPoint(air, float(np.clip(v, slow, fast)))
        v = float(np.clip(v, slow, fast))
    return PathPoint(air, v)
