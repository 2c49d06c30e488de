"""What the instruments show along a flown solution, and what it adds up to."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..numerics.curve import Curve
from ..numerics.kernels import Array
from ..numerics.minima import least_on_pieces
from ..numerics.newton import bracketed_root
from ..result.solution import Solution
from .air import TROPOPAUSE, Air, by_comparison
from .aircraft.base import Power
from .notation import Schedule
from .request import Flight
from .tolerances import CROSSOVER, LEVEL_FLIGHT, ON_LEVEL

CHANGE_OF_SPEED = 300.0  # s: level flight for longer is a stop on the way


@dataclass(frozen=True, eq=False)
class Readings:
    """Values along a solution. Arrays have a row for each step of its mesh, and a column for
    each node."""

    flight: Flight
    solution: Solution

    @cached_property
    def states(self) -> Curve:
        return self.solution._path().curves["state"]

    @cached_property
    def air(self) -> Air:
        """Return the air at each node, with each step taken on one side of every level."""
        h = self.states.values[..., 0]
        return self.flight.laws.air(h, by_comparison(h.mean(axis=1, keepdims=True)))

    @property
    def v(self) -> Array:
        return self.states.values[..., 1]

    @property
    def m(self) -> Array:
        return self.states.values[..., 2]

    @cached_property
    def distance(self) -> Curve:
        """Return the ground distance as a function of time."""
        speed = self.v - self.flight.laws.headwind(self.air)
        return Curve(self.states.breaks, speed[..., None]).integral()

    @cached_property
    def angle(self) -> Curve:
        path = self.solution._path()
        quantity, name = ("control", "u") if "u" in path.names["control"] else ("state", "gamma")
        k = path.names[quantity].index(name)
        return Curve(path.breaks, path.curves[quantity].values[..., k : k + 1])

    @cached_property
    def rates(self) -> tuple[float, float]:
        """Return the least and the greatest rate of climb, leaving out brief level flight."""
        rate = self.states.derivative().values[..., :1]
        sloped = np.abs(rate).max(axis=(1, 2)) > LEVEL_FLIGHT
        if sloped.any() and np.diff(self.states.breaks)[~sloped].sum() < CHANGE_OF_SPEED:
            rate = rate[sloped]
        least, greatest = least_on_pieces(np.dstack([rate, -rate])).min(axis=0)
        return float(least), float(-greatest)

    def time_below(self, rate: float) -> float:
        """Return the total duration of the steps on which the vertical speed stays below `rate`."""
        slow = np.abs(self.states.derivative().values[..., 0]).max(axis=1) < rate
        return float(np.diff(self.states.breaks) @ slow)

    @property
    def flown(self) -> float:
        return float(self.distance.values[-1, -1, 0])

    @property
    def fuel(self) -> float:
        """Return the fuel burnt, without that of the cruise."""
        flight = self.flight
        first = self.m[0, 0] if flight.options.descends else flight.given["start.mass"]
        return float(first - self.solution.final_state["m"])

    @property
    def cruise_mass(self) -> float:
        """Return the mass at the start of the cruise."""
        flight = self.flight
        return flight.given["start.mass"] if flight.options.descends else float(self.m[-1, -1])

    def power(self, t: Array, throttle: Array | None) -> Power:
        """Return the thrust and the fuel flow at the times `t`.

        Along a level at which thrust steps, they are of the side that gives the flown acceleration.
        """
        laws, (h, v, m) = self.flight.laws, self.states(t).T[:3]
        flown, u, sides = self.states.derivative()(t)[:, 1], self.angle(t)[:, 0], []
        for nudge in (-ON_LEVEL, ON_LEVEL):
            air = laws.air(h, by_comparison(h + nudge))
            thrust, flow = laws.power(v, air, throttle)
            push = laws.push(thrust - laws.drag(v, m, air), h + nudge, m) - laws.gravity(v, air) * u
            sides.append(np.broadcast_arrays(np.abs(push - flown), thrust, flow))
        return Power(*np.where(sides[0][0] <= sides[1][0], sides[0], sides[1])[1:])


def crossover(flight: Flight, schedule: Schedule) -> float | None:
    """Return the altitude at which a schedule's CAS and Mach are the same speed, if there is
    one."""

    def gap(h: float) -> float:
        air = flight.laws.atmosphere.at(h)  # it depends on the pressure alone
        return float(air.tas(schedule.cas) / air.sound - schedule.mach)

    low, high = -TROPOPAUSE, 3 * TROPOPAUSE
    if not gap(low) < 0 < gap(high):
        return None
    return bracketed_root(gap, low, gap(low), high, gap(high), CROSSOVER)
