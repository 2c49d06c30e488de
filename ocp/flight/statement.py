"""The `Problem` that a flight is. Its equations are in `laws`."""

import casadi as ca

from ..numerics.kernels import Expression
from ..statement.problem import Problem
from .air import TROPOPAUSE, Above, Air, by_comparison
from .aircraft.base import FL100
from .laws import Laws
from .request import PATH_ANGLE, Flight, Level, level_at, weight_of_time
from .shape import Shape, snapped

GREATEST_LIFT = 1.6  # the bound of the lift coefficient, in the variants that it controls
DESCENT_RATIO = 18  # distance over height in a descent of about three degrees, for a guess
LEAST_RATE, GREATEST_RATE = "slowest_rate", "fastest_rate"
RIDES = ("level", "power_level")  # constraints that only give a law to flight along a seam
SEAMS = {snapped(TROPOPAUSE): "tropopause", snapped(FL100): "fl100"}  # the others go by altitude
GUESSED_PUSH = 1 / 200  # of g: the least that the guess of the time takes


def problem_of(flight: Flight, shape: Shape) -> Problem:
    """Return the flight as an ordinary problem, in which each of its numbers is a parameter."""
    problem = Problem()
    given = {key: problem.parameter(key, value) for key, value in flight.parameters.items()}
    laws = Laws(flight.aircraft, flight.options, given, shape.fastest)
    start, end = (_level(laws, shape, name) for name in ("start", "end"))
    h0, hf, m0 = given["start.altitude"], given["end.altitude"], given["start.mass"]
    cruises_first = flight.options.descends and "distance" in given

    # The guess stays at the top for a little, so that a top on a seam is seen to lie on it.
    low, high = (given[f"{name}.altitude"] for name in (flight.bottom, flight.top))
    heights = [low + (high - low) * k / 9 for k in range(9)] + [high, high]
    guess = heights[:: flight.way] if shape.crosses(FL100) else None
    h = problem.state("h", initial=h0, final=hf, guess=guess, unit="m")
    v = problem.state("v", initial=start.tas, final=end.tas, unit="m/s")
    m = problem.state(
        "m",
        initial="free" if cruises_first else m0,
        final=given.get("end.mass", "free"),
        guess=_guessed_mass(laws, start, h0 - hf) if cruises_first else None,
        unit="kg",
    )
    air = laws.air(h, _seams(problem, shape, h))
    problem.constraint("cas", air.cas(v) <= laws.cas_limit(air))
    problem.constraint("mach", v / air.sound <= given["limits.mach"])
    if flight.aircraft.least:
        problem.constraint("least_cas", air.cas(v) >= flight.aircraft.least_cas(m))
    if shape.reverses and shape.crosses(FL100):
        _let_it_ride(problem, RIDES[0], air.above(FL100), h - FL100)
    if flight.options.buffet and not (buffet := ca.SX(laws.buffet(v, m, air))).is_constant():
        problem.constraint("buffet", buffet <= 0)
    rate = flight.way * _add_dynamics(problem, flight, shape, laws, air, v, m)
    (least, greatest), sign = shape.rate_keys
    if shape.has_least_rate:
        problem.constraint(LEAST_RATE, rate >= sign * given[least])
    if greatest in given:
        problem.constraint(GREATEST_RATE, rate <= sign * given[greatest])

    alpha, time, fuel = weight_of_time(given), problem.t, m0 - m
    if "distance" in given:
        x = problem.state("x", initial=0, unit="m")
        problem.dynamics(x=v - laws.headwind(air))
        time, fuel = _with_cruise(problem, laws, start if cruises_first else end, m, x)
    problem.minimize(terminal=alpha * time + (1 - alpha) * fuel)
    if shape.variant == "steepest":
        problem.minimize(terminal=x)
    elif "distance" in given:
        problem.end_condition("distance", x <= given["distance"])

    # The time to gain or lose the energy, at the power of a point two thirds of the way.
    middle, g = laws.air((h0 + 2 * hf) / 3), laws.atmosphere.g
    speed = (start.tas + 2 * end.tas) / 3
    push = ca.fmax(flight.way * laws.steady_push(speed, m0, middle), g * GUESSED_PUSH)
    energy = flight.way * (g * (hf - h0) + (end.tas**2 - start.tas**2) / 2)
    energy = ca.fmax(energy, g * (high - low) / 10)
    longest = given["distance"] / speed if "distance" in given else ca.inf
    problem.time(final="free", guess=ca.fmin(energy / (speed * push), longest), unit="s")
    return problem


def _level(laws: Laws, shape: Shape, end: str) -> Level:
    h, sides = laws.values[f"{end}.altitude"], dict(shape.sides)

    def above(level: float, shift: Expression = 0.0, /) -> Expression:
        known = sides.get(snapped(level))
        return by_comparison(h)(level, shift) if known is None else float(known)

    return level_at(laws, end, laws.air(h, above))


def _seams(problem: Problem, shape: Shape, h: ca.SX) -> Above:
    """Return the test `above(level)`. It declares a seam at each level that may be crossed,
    which the laws that change there share."""
    sides: dict[float, Expression] = {
        level: float(side) for level, side in shape.sides if side is not None
    }

    def above(level: float, shift: Expression = 0.0, /) -> Expression:
        if (key := snapped(level)) not in sides:
            sides[key] = problem.seam(SEAMS.get(key, f"{key!r} m"), h >= level + shift)
        return sides[key]

    return above


def _let_it_ride(problem: Problem, name: str, above: ca.SX, height: ca.SX) -> None:
    """Add a constraint that forbids nothing, to give a control law to flight along a seam."""
    problem.constraint(name, -above * height <= (1 - above) * FL100)


def _guessed_mass(laws: Laws, top: Level, height: ca.SX) -> ca.SX:
    """Return a guess of the mass at the top of a descent at a usual angle."""
    m0, time = (
        laws.values["start.mass"],
        (laws.values["distance"] - DESCENT_RATIO * height) / top.ground_speed,
    )
    return m0 - ca.fmax(time, 0) * laws.cruise_flow(top.tas, m0, top.air)


def _with_cruise(
    problem: Problem, laws: Laws, top: Level, m: ca.SX, x: ca.SX
) -> tuple[ca.SX, ca.SX]:
    """Return the time and the fuel to the `distance`, of which `x` is not cruised."""
    m0, time = laws.values["start.mass"], (laws.values["distance"] - x) / top.ground_speed
    if laws.options.descends:
        left = laws.mass_after_cruise(top.tas, m0, top.air, time)
        problem.end_condition("cruise", problem.initial(m) == left)
        return problem.t + time, m0 - m
    # A cruise factor above 1 belongs to the phase, so a climb that never quite ended would dodge
    # it. The ground that the climb covers is charged that surplus too.
    surplus = max(1 - 1 / laws.aircraft.engine.cruise_factor, 0.0)
    toll = surplus * laws.cruise_flow(top.tas, m, top.air) * x / top.ground_speed
    return problem.t + time, m0 - laws.mass_after_cruise(top.tas, m, top.air, time) + toll


def _add_dynamics(
    problem: Problem, flight: Flight, shape: Shape, laws: Laws, air: Air, v: ca.SX, m: ca.SX
) -> ca.SX:
    """State the paper's reduced model, or a variant that drops an assumption, and return h'."""
    given, g, h, variant = laws.values, laws.atmosphere.g, air.altitude, shape.variant
    low, high, load = given[PATH_ANGLE[0]], given[PATH_ANGLE[1]], 1.0
    if variant in ("four_state", "small_angle"):
        gamma = problem.state("gamma", initial=0, final=0, min=low, max=high, unit="rad")
        lift = problem.control("cl", min=0, max=GREATEST_LIFT, guess=0.6)
        load = laws.force(v, air) * lift / (m * g)
        sine, cosine = (gamma, 1) if variant == "small_angle" else (ca.sin(gamma), ca.cos(gamma))
        problem.dynamics(gamma=g / v * (load - cosine) / given.get("epsilon", 1))
    elif variant == "quasi_steady":
        sine = problem.control("u", min=ca.sin(low), max=ca.sin(high), unit="rad")
    else:
        sine = problem.control("u", min=low, max=high, unit="rad")
    drag = laws.drag(v, m, air, load)
    if variant == "quasi_steady":
        # Lift is weight times the cosine, so switching fast between the two bounds has less drag
        # than holding their mean. The limit is the chord of the drag, and u is the mean sine.
        first, last = (laws.drag(v, m, air, ca.cos(angle)) for angle in (low, high))
        drag = first + (last - first) * (sine - ca.sin(low)) / (ca.sin(high) - ca.sin(low))
    throttle = None
    if variant == "throttle":
        throttle = problem.control("throttle", min=0, max=1, guess=float(flight.way > 0))
    full = None
    if flight.options.reduced_power and flight.way > 0:
        full = problem.seam("full_power", (height := laws.over_reduction(h, m)) >= 0)
        if shape.rides_full_power:
            _let_it_ride(problem, RIDES[1], full, height)
    thrust, flow = laws.power(v, air, throttle)
    rate = air.thickness * v * sine
    push = laws.push(thrust - drag, h, m, full)
    problem.dynamics(h=rate, v=push - laws.gravity(v, air) * sine, m=-flow)
    return rate
