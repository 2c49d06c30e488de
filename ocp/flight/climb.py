"""A climb, and the `Problem` that it is."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import casadi as ca
import numpy as np

from ..numerics.kernels import Expression
from ..statement.problem import Problem
from .air import TROPOPAUSE, Air, Atmosphere
from .aircraft.base import FL100, Aircraft
from .tolerances import CONVERSION
from .units import Units

PATH_ANGLE = ("limits.path_angle.min", "limits.path_angle.max")
DEFAULT_PATH_ANGLE = (0.0, 0.262)
BELOW_FL100 = "limits.cas_below_fl100"
CRUISE_STEPS = 8  # of Runge-Kutta 4: errors of 1e-9 when a third of the mass is burnt
VARIANTS = ("four_state", "small_angle", "quasi_steady", "throttle")
GREATEST_LIFT = 1.6
PROCEDURE_KEYS = ("schedule.", "cas_mach.")  # not parameters of the problem


@dataclass(frozen=True)
class Shape:
    """What decides the equations. Climbs of one shape share one problem."""

    aircraft: Aircraft
    cas_formula: str
    keys: tuple[str, ...]
    tropopause: bool | None  # the side that the climb stays on, or None if it crosses
    fl100: bool | None
    dives: bool  # whether the least path angle is below zero
    variant: str = "reduced"  # or one of VARIANTS; or "steepest", for the least distance


@dataclass(frozen=True)
class Climb:
    """`given` holds SI numbers by dotted path, as in a scenario: "start.mass", "limits.cas"."""

    aircraft: Aircraft
    given: Mapping[str, float]
    cas_formula: str = "standard"
    units: Units = field(default_factory=Units)

    @property
    def values(self) -> dict[str, float]:
        """With the defaults."""
        defaults = {"limits.cas": self.aircraft.vmo, "limits.mach": self.aircraft.mmo}
        defaults |= dict(zip(PATH_ANGLE, DEFAULT_PATH_ANGLE, strict=True))
        return (
            {key: value for key, value in defaults.items() if value}
            | {PATH_ANGLE[0]: 0.0, "isa_deviation": 0.0}
            | ({"headwind": 0.0} if "distance" in self.given else {})
            | dict(self.given)
        )

    @property
    def parameters(self) -> dict[str, float]:
        return {
            key: value
            for key, value in sorted(self.values.items())
            if not key.startswith(PROCEDURE_KEYS)
        }

    @property
    def atmosphere(self) -> Atmosphere:
        return replace(self.aircraft.atmosphere, cas_formula=self.cas_formula)

    @property
    def alpha(self) -> float:
        return float(weight_of_time(self.given))

    def air(self, h: Expression) -> Air:
        return self.atmosphere.at(h, self.given.get("isa_deviation", 0.0))

    def tas(self, end: str) -> float:
        """The true airspeed at "start" or "end"."""
        return float(_tas(self.given, end, self.air(self.given[f"{end}.altitude"])))

    def cas_limit(self, h: Expression) -> Expression:
        limit = self.values["limits.cas"]
        return np.where(h < FL100, min(limit, self.given.get(BELOW_FL100, limit)), limit)

    def mass_at_distance(self, mass: float, flown: float) -> float:
        """After the cruise from a top of climb that is `flown` from the start."""
        v = self.tas("end")
        time = (self.given["distance"] - flown) / (v - self.given.get("headwind", 0.0))
        return float(
            mass_after_cruise(self.aircraft, self.air(self.given["end.altitude"]), v, mass, time)
        )

    def changed(self, values: Mapping[str, float]) -> "Climb":
        return replace(self, given={**self.given, **values})


def weight_of_time(values: Mapping[str, Expression]) -> Expression:
    """alpha. A cost index is in kg/s."""
    return (
        values["alpha"] if "alpha" in values else values["cost_index"] / (1 + values["cost_index"])
    )


def _tas(values: Mapping[str, Expression], end: str, air: Air) -> Expression:
    if f"{end}.cas" in values:
        return air.tas(values[f"{end}.cas"])
    return values[f"{end}.mach"] * air.sound if f"{end}.mach" in values else values[f"{end}.tas"]


def shape_of(climbs: Sequence[Climb], anywhere: bool = False) -> Shape:
    """The shape that serves all of these climbs, which differ only in their numbers; or, at some
    cost in speed, that serves `anywhere` that their altitudes may be moved to."""
    first = climbs[0]
    if anywhere:
        return replace(
            shape_of(climbs), tropopause=None, fl100=None if BELOW_FL100 in first.given else True
        )
    low = min(climb.given["start.altitude"] for climb in climbs)
    high = max(climb.given["end.altitude"] for climb in climbs)

    def side(altitude: float, beyond: bool = False) -> bool | None:
        if min(climb.values[PATH_ANGLE[0]] for climb in climbs) < 0:  # it may dive across
            return None
        if low >= altitude:
            return True
        if high < altitude or (high == altitude and not beyond):
            return False
        return None

    # A climb that ends at FL100 itself may speed up along it.
    faster = any(
        c.air(high).cas(c.tas("end")) > c.given.get(BELOW_FL100, np.inf) * (1 + CONVERSION)
        for c in climbs
    )
    fl100 = side(FL100, faster) if BELOW_FL100 in first.given else True
    # A dive gains too little height back for a climb that ends far below to reach the tropopause.
    tropopause = False if high < 0.9 * TROPOPAUSE else side(TROPOPAUSE)
    dives = all(climb.values[PATH_ANGLE[0]] < 0 for climb in climbs)
    return Shape(
        first.aircraft, first.cas_formula, tuple(first.parameters), tropopause, fl100, dives
    )


def problem_of(climb: Climb, shape: Shape) -> Problem:
    """The climb as an ordinary problem, in which each of its numbers is a parameter."""
    problem, aircraft, atmosphere = Problem(), climb.aircraft, climb.atmosphere
    given = {key: problem.parameter(key, value) for key, value in climb.parameters.items()}
    deviation, g = given.get("isa_deviation", 0.0), atmosphere.g
    h0, hf, m0 = given["start.altitude"], given["end.altitude"], given["start.mass"]
    known = None if shape.tropopause is None else float(shape.tropopause)
    top = atmosphere.at(hf, deviation, known)
    v0, vf = _tas(given, "start", atmosphere.at(h0, deviation, known)), _tas(given, "end", top)

    # The guess reaches the top a little early, so that an end on a seam is seen to lie on it.
    rise = [h0 + (hf - h0) * k / 9 for k in range(9)] + [hf, hf] if shape.fl100 is None else None
    h = problem.state("h", initial=h0, final=hf, guess=rise, unit="m")
    v = problem.state("v", initial=v0, final=vf, unit="m/s")
    m = problem.state("m", initial=m0, final=given.get("end.mass", "free"), unit="kg")
    air = atmosphere.at(
        h, deviation, problem.seam("tropopause", h >= TROPOPAUSE) if known is None else known
    )
    _add_dynamics(problem, shape.variant, aircraft, given, air, h, v, m)

    cas, limit = air.cas(v), given["limits.cas"]
    if shape.fl100 is not True:
        above = problem.seam("fl100", h >= FL100) if shape.fl100 is None else 0
        limit = above * limit + (1 - above) * ca.fmin(limit, given[BELOW_FL100])
    problem.constraint("cas", cas <= limit)
    problem.constraint("mach", v / air.sound <= given["limits.mach"])
    if aircraft.stall:
        problem.constraint("least_cas", cas >= aircraft.least_cas(m))
    if shape.dives and shape.fl100 is None:
        # It forbids nothing. It gives a law to speeding up along FL100, which is then no bang.
        problem.constraint("level", above * (FL100 - h) <= (1 - above) * FL100)

    time, mass = problem.t, m
    if "distance" in given:
        wind = given.get("headwind", 0.0)
        x = problem.state("x", initial=0, unit="m")
        problem.dynamics(x=v - wind)
        cruise = (given["distance"] - x) / (vf - wind)
        time, mass = time + cruise, mass_after_cruise(aircraft, top, vf, m, cruise)
    alpha = weight_of_time(given)
    problem.minimize(terminal=alpha * time + (1 - alpha) * (m0 - mass))
    if shape.variant == "steepest":
        problem.minimize(terminal=x)
    elif "distance" in given:
        problem.end_condition("distance", x <= given["distance"])

    # The time to gain the energy at the excess power of a point two thirds of the way.
    middle = atmosphere.at((h0 + 2 * hf) / 3, deviation, known)
    speed = (v0 + 2 * vf) / 3
    push = aircraft.engine.thrust((h0 + 2 * hf) / 3, speed, middle) - aircraft.drag(
        speed, m0, middle
    )
    energy = ca.fmax(g * (hf - h0) + (vf**2 - v0**2) / 2, g * (hf - h0) / 10)
    problem.time(final="free", guess=energy / (speed * ca.fmax(push / m0, g / 200)), unit="s")
    return problem


def _add_dynamics(
    problem: Problem,
    variant: str,
    aircraft: Aircraft,
    given: Mapping[str, ca.SX],
    air: Air,
    h: ca.SX,
    v: ca.SX,
    m: ca.SX,
) -> None:
    """The paper's reduced model, or a variant that drops one of its assumptions."""
    g, bounds = aircraft.atmosphere.g, {"min": given[PATH_ANGLE[0]], "max": given[PATH_ANGLE[1]]}
    thrust, load = aircraft.engine.thrust(h, v, air), 1.0  # the square of lift over weight
    if variant in ("four_state", "small_angle"):
        gamma = problem.state("gamma", initial=0, final=0, unit="rad", **bounds)
        lift = problem.control("cl", min=0, max=GREATEST_LIFT, guess=0.6)
        factor = aircraft.wing_area / 2 * air.density * v**2 * lift / (m * g)
        sine, cosine = (gamma, 1) if variant == "small_angle" else (ca.sin(gamma), ca.cos(gamma))
        problem.dynamics(gamma=g / v * (factor - cosine) / given.get("epsilon", 1))
        load = factor**2
    elif variant == "quasi_steady":
        # Lift is weight times the cosine, so switching fast between the two bounds has less drag
        # than holding their mean. The limit is the chord of cos^2, and u is the mean sine.
        low, high = ca.sin(bounds["min"]), ca.sin(bounds["max"])
        sine = problem.control("u", min=low, max=high, unit="rad")
        load = 1 - (low + high) * sine + low * high
    else:
        sine = problem.control("u", unit="rad", **bounds)
    if variant == "throttle":
        thrust *= problem.control("throttle", min=0, max=1, guess=1)
    problem.dynamics(
        h=air.thickness * v * sine,
        v=(thrust - aircraft.drag(v, m, air, load)) / m - g * sine,
        m=-aircraft.engine.fuel_flow(thrust, v),
    )


def mass_after_cruise(
    aircraft: Aircraft, air: Air, v: Expression, m: Expression, time: Expression
) -> Expression:
    """Level flight at constant speed, with thrust equal to drag."""
    step = time / CRUISE_STEPS

    def burn(mass: Expression) -> Expression:
        return (
            step
            * aircraft.engine.cruise_factor
            * aircraft.engine.fuel_flow(aircraft.drag(v, mass, air), v)
        )

    def advance(mass: Expression) -> Expression:
        k1 = burn(mass)
        k2 = burn(mass - k1 / 2)
        k3 = burn(mass - k2 / 2)
        return mass - (k1 + 2 * k2 + 2 * k3 + burn(mass - k3)) / 6

    once, result = advance(m), m
    for _ in range(CRUISE_STEPS):  # substituting is far quicker than building each step in Python
        result = ca.substitute(once, m, result) if isinstance(m, ca.SX) else advance(result)
    return result
