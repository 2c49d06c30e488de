"""The equations of one flight, for numbers and for CasADi symbols alike.

With the path angle u, the headwind w(h) and the thickness k of the air,

    h' = k v u,    v' = C (T - D) / m - g u + w'(h) h',    m' = -flow,    x' = v - w(h).

C is 1, unless the climb is at reduced power. The path angle is small, and lift equals weight.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca

from ..numerics.kernels import Expression
from ..scenario.units import KNOT
from .air import Above, Air, Atmosphere, by_comparison
from .aircraft.base import FL100, Aircraft, Polar, Power, larger, smaller
from .weather import ByLevel

BELOW_FL100 = "limits.cas_below_fl100"
OFFSET = ".offset"  # after the key of a table by level: a parameter that is added to all of it
FULL_POWER_FROM = 0.8  # of the ceiling
CRUISE_STEPS = 8  # of Runge-Kutta 4: errors of 1e-9 when a third of the mass is burnt


@dataclass(frozen=True)
class Options:
    """All of a flight but its aircraft that is not a single number."""

    descends: bool = False
    cas_formula: str = "standard"
    headwind: ByLevel | None = None
    isa_deviation: ByLevel | None = None
    reduced_power: bool = False
    wave_drag: bool = False
    buffet: bool = False


@dataclass(frozen=True, eq=False)
class Laws:
    """`values` are by dotted path. `fastest` is the greatest Mach limit that they will have."""

    aircraft: Aircraft
    options: Options
    values: Mapping[str, Expression]
    fastest: float

    @cached_property
    def atmosphere(self) -> Atmosphere:
        return replace(self.aircraft.atmosphere, cas_formula=self.options.cas_formula)

    @cached_property
    def _polar(self) -> Polar:
        aircraft = self.aircraft
        if aircraft.beyond and self.fastest > aircraft.beyond[0]:
            return aircraft.beyond[1]
        return (self.options.wave_drag and aircraft.wave_polar) or aircraft.polar

    def _factor(self, name: str) -> Expression:
        return self.values.get(f"factors.{name}", 1.0)

    def air(self, h: Expression, above: Above | None = None) -> Air:
        if not (table := self.options.isa_deviation):
            return self.atmosphere.at(h, self.values["isa_deviation"], above)
        sides, offset = above or by_comparison(h), self.values["isa_deviation" + OFFSET]
        air = self.atmosphere.at(h, table.at(h, sides) + offset, sides)
        return replace(air, warmer=lambda value: table.exceeds(value, offset, sides))

    def headwind(self, air: Air) -> Expression:
        if table := self.options.headwind:
            return table.at(air.altitude, air.above) + self.values["headwind" + OFFSET]
        return self.values.get("headwind", 0.0)

    def gravity(self, v: Expression, air: Air) -> Expression:
        """Return the deceleration for each radian of path angle, `g - k v w'(h)`."""
        if table := self.options.headwind:
            return self.atmosphere.g - air.thickness * v * table.slope(air.above)
        return self.atmosphere.g

    def tas(self, end: str, air: Air) -> Expression:
        """Return the true airspeed at the "start" or the "end"."""
        if f"{end}.cas" in self.values:
            return air.tas(self.values[f"{end}.cas"])
        if f"{end}.mach" in self.values:
            return self.values[f"{end}.mach"] * air.sound
        return self.values[f"{end}.tas"]

    def force(self, v: Expression, air: Air) -> Expression:
        """Return the aerodynamic force for a coefficient of 1."""
        return self.aircraft.wing_area / 2 * air.density * v**2

    def drag(self, v: Expression, m: Expression, air: Air, load: Expression = 1.0) -> Expression:
        """Return the drag, where `load` is lift over weight."""
        force = self.force(v, air)
        lift = load * m * self.atmosphere.g / force
        return self._factor("drag") * force * self._polar(lift, v / air.sound)

    def buffet(self, v: Expression, m: Expression, air: Air) -> Expression:
        """Return the buffet constraint, which is positive beyond the limit."""
        assert self.aircraft.buffet
        return self.aircraft.buffet(m * self.atmosphere.g / self.force(v, air), v / air.sound, air)

    def climb_thrust(self, v: Expression, air: Air) -> Expression:
        return self._factor("thrust") * self.aircraft.engine.thrust(v, air)

    def flow(self, thrust: Expression, v: Expression, air: Air) -> Expression:
        return self._factor("fuel") * self.aircraft.engine.fuel_flow(thrust, v, air)

    def power(self, v: Expression, air: Air, throttle: Expression = None) -> Power:
        """Return climb power, or idle in a descent.

        A `throttle` of 1 is climb power, and one of 0 is no
        thrust in a climb and idle in a descent."""
        if not self.options.descends:
            thrust = self.climb_thrust(v, air) * (1.0 if throttle is None else throttle)
            return Power(thrust, self.flow(thrust, v, air))
        assert self.aircraft.idle
        nominal = self.aircraft.idle(v, air)
        idle = Power(self._factor("thrust") * nominal.thrust, self._factor("fuel") * nominal.flow)
        if throttle is None:
            return idle
        thrust = idle.thrust + throttle * (self.climb_thrust(v, air) - idle.thrust)
        added = self.flow(thrust, v, air) - self.flow(idle.thrust, v, air)
        return Power(thrust, idle.flow + added)

    def over_reduction(self, h: Expression, m: Expression) -> Expression:
        """Return the height above the level from which a climb at reduced power has full power."""
        assert self.aircraft.ceiling
        return h - FULL_POWER_FROM * self.aircraft.ceiling(m, self.air(h).deviation)

    def push(
        self, excess: Expression, h: Expression, m: Expression, full: Expression = None
    ) -> Expression:
        """Return the acceleration `C excess / m` that an excess of thrust over drag gives.

        `C = 1 - Cred (mmax - m) / (mmax - mmin)`, unless power is `full`.
        """
        if not self.options.reduced_power or self.options.descends:
            return excess / m
        assert self.aircraft.masses
        assert self.aircraft.power_reduction is not None
        full = self.over_reduction(h, m) >= 0 if full is None else full
        least, greatest = self.aircraft.masses
        lost = self.aircraft.power_reduction * (greatest - m) / (greatest - least)
        return (1 - (1 - full) * lost) * excess / m

    def steady_push(self, v: Expression, m: Expression, air: Air) -> Expression:
        """Return the acceleration in level flight."""
        return self.push(self.power(v, air).thrust - self.drag(v, m, air), air.altitude, m)

    @cached_property
    def low_limit(self) -> Expression:
        """Return the greatest CAS below FL100.

        It gives way to the aircraft's least CAS, rounded up to a whole knot.
        """
        if BELOW_FL100 not in self.values:
            return self.values["limits.cas"]
        limit, least = self.values[BELOW_FL100], self.aircraft.least_cas(self.values["start.mass"])
        if self.aircraft.least:
            knots = (ca.ceil if isinstance(least, ca.SX) else math.ceil)(least / KNOT)
            limit = larger(limit, (least > limit) * knots * KNOT)
        return smaller(self.values["limits.cas"], limit)

    def cas_limit(self, air: Air) -> Expression:
        if BELOW_FL100 not in self.values:
            return self.values["limits.cas"]
        above = air.above(FL100)
        return above * self.values["limits.cas"] + (1 - above) * self.low_limit

    def cruise_flow(self, v: Expression, m: Expression, air: Air) -> Expression:
        """Return the fuel flow in level flight at constant speed, with thrust equal to drag."""
        return self.aircraft.engine.cruise_factor * self.flow(self.drag(v, m, air), v, air)

    def mass_after_cruise(
        self, v: Expression, m: Expression, air: Air, time: Expression
    ) -> Expression:
        step = time / CRUISE_STEPS

        def advance(mass: Expression) -> Expression:
            k1 = step * self.cruise_flow(v, mass, air)
            k2 = step * self.cruise_flow(v, mass - k1 / 2, air)
            k3 = step * self.cruise_flow(v, mass - k2 / 2, air)
            return mass - (k1 + 2 * k2 + 2 * k3 + step * self.cruise_flow(v, mass - k3, air)) / 6

        if not isinstance(m, ca.SX):
            for _ in range(CRUISE_STEPS):
                m = advance(m)
            return m
        mass = ca.SX.sym("mass")  # substituting is far quicker than building each step in Python
        once = advance(mass)
        for _ in range(CRUISE_STEPS):
            m = ca.substitute(once, mass, m)
        return m
