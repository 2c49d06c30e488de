"""Problems of every kind, solved from the statement, against closed forms and published values."""

from math import asin, e, exp, log, pi, sqrt
from unittest.mock import Mock

import numpy as np
import pytest
from support import CART, SCENARIOS, edited, stated

import ocp
from ocp.bridge import search

UNIT = "controls: {u: {min: -1, max: 1}}\n"
LEAST_TIME = "time: {final: free}\nminimize: {terminal: t}\n"
REST = "states: {x: {initial: 0, final: 1, rate: v}, v: {initial: 0, final: 0, rate: u}}\n"
WALL = """
states: {x: {initial: 0, final: 0, rate: v, max: %g}, v: {initial: 1, final: -1, rate: u}}
controls: {u: {}}
time: {final: 1}
minimize: {running: u^2 / 2}
"""
TURNPIKE = "states: {x: {%s, rate: u}}\n" + UNIT + "time: {final: 2}\nminimize: {running: x^2}"
PULSE = """
states: {x: {initial: 0, final: 0, rate: u + 20 * exp(-((t - 0.25) / %g)^2)}}
controls: {u: {}}
time: {final: 1}
minimize: {running: u^2}
"""
SQ15 = sqrt(0.15)


def to_the_rock(x, y=0.001, radius=0.004):
    """The length of a tangent to a circle at (x, y), and of the arc on to its lowest point."""
    far = np.hypot(x, y)
    return sqrt(far**2 - radius**2) + radius * (asin(radius / far) - asin(y / far))


# The statement, then the structure, the objective and the times, where each is known.
EXACT = {
    "speed limit": (CART, "max speed min", 2.5, [0, 0.5, 2, 2.5]),
    "limit arc shorter than a cell": (
        edited(CART, "0.5", "0.9995"), "max speed min", 0.9995 + 1 / 0.9995, None,
    ),
    "limit just touched": (edited(CART, "0.5", "1"), "max min", 2, [0, 1, 2]),
    "starts and ends on the limit": (
        edited(CART, "initial: 0, final: 0", "initial: V"), "speed", 2, [0, 2],
    ),
    "ends on the limit": (
        edited(CART, "initial: 0, final: 0", "initial: 0, final: V"), "max speed", 2.25, None,
    ),
    "huge": (
        edited(CART, "V: 0.5", "V: 50", "initial: -1", "initial: -1e7",
               "1, max: 1", "1e-3, max: 1e-3"),
        "max speed min", 250000, [0, 5e4, 2e5, 2.5e5],
    ),
    "tiny": (
        edited(CART, "initial: -1", "initial: -1e-6", "1, max: 1", "1e4, max: 1e4"),
        "max min", 2e-5, [0, 1e-5, 2e-5],
    ),
    "turnpike": (TURNPIKE % "initial: 1, final: 0.5", "min singular max", 0.375, [0, 1, 1.5, 2]),
    "bang arc shorter than a cell": (
        TURNPIKE % "initial: 1, final: 2e-4", "min singular max", (1 + 8e-12) / 3,
        [0, 1, 1.9998, 2],
    ),
    "free initial state": (TURNPIKE % "final: 1", "singular max", 1 / 3, [0, 1, 2]),
    "singular throughout": (TURNPIKE % "initial: 0, final: 0", "singular", 0, [0, 2]),
    "three integrators": (
        "states: {x: {initial: 1, final: 0, rate: v}, v: {initial: 0, final: 0, rate: a},\n"
        "  a: {initial: 0, final: 0, rate: u}}\n" + UNIT + LEAST_TIME,
        "min max min", 32 ** (1 / 3), np.array([0, 1, 3, 4]) * 0.5 ** (1 / 3),
    ),
    "least energy, saturated": (
        REST + "controls: {u: {min: -5, max: 5}}\ntime: {final: 1}\nminimize: {running: u^2 / 2}",
        "max regular min", 12.5 - 50 / 3 * SQ15, [0, 0.5 - SQ15, 0.5 + SQ15, 1],
    ),
    "least energy, on a limit": (
        REST + "controls: {u: {}}\nconstraints: {speed: v <= 1.2}\n"
        "time: {final: 1}\nminimize: {running: u^2}",
        "regular speed regular", 15.36, [0, 0.25, 0.75, 1],
    ),
    "energy and free time": (
        REST + "controls: {u: {}}\ntime: {final: free}\nminimize: {running: 1 + u^2 / 2}",
        "regular", 4 / 3 * 18**0.25, [0, 18**0.25],
    ),
    "second-order limit": (WALL % 0.125, "regular x_max regular", 32 / 9, [0, 0.375, 0.625, 1]),
    # The last arc is the roof's tangent of slope -1, x = 9/8 - t.
    "touch point of a first-order limit": (
        "states: {x: {initial: 0, rate: u}}\nconstraints: {roof: x <= 0.25 + 2 * (t - 1)^2}\n"
        + UNIT + "time: {final: 2}\nmaximize: {running: (1.35 - t) * x}",
        "max min", None, [0, 9 / 16, 2],
    ),
    "touch point": (WALL % 0.2, "regular", 2 + 6 * (1 - 4 * 0.2) ** 2, [0, 1]),
    "two bang controls": (
        edited(REST, "rate: u", "rate: a - b")
        + "controls: {a: {min: 0, max: 1}, b: {min: 0, max: 1}}\n"
        "time: {final: 3}\nminimize: {running: a + b}",
        "max/min min/min min/max", 3 - sqrt(5), [0, (3 - sqrt(5)) / 2, (3 + sqrt(5)) / 2, 3],
    ),
    "maximised running cost": (
        "states: {x: {initial: 1, rate: u * x}}\ncontrols: {u: {min: 0, max: 1}}\n"
        "time: {final: 3}\nmaximize: {running: (1 - u) * x}",
        "max min", e**2, [0, 2, 3],
    ),
    "convex in the control": (
        "states: {x: {initial: 0, rate: u}}\ncontrols: {u: {min: -1, max: 2}}\n"
        "time: {final: 2}\nminimize: {running: x - u^2}",
        "min max", -5.5, [0, 1, 2],
    ),
    "time in the equations, two limits": (
        "states: {x: {initial: 0, rate: u, min: -0.6, max: 0.5}}\n" + UNIT
        + "time: {final: 6}\nminimize: {running: (x - 0.8 * sin(t))^2}",
        "singular x_max singular x_min singular", None,
        [0, asin(5 / 8), pi - asin(5 / 8), pi + asin(0.75), 2 * pi - asin(0.75), 6],
    ),
    "late start": (
        "states: {x: {initial: 0, rate: u}}\n" + UNIT
        + "time: {initial: 2, final: 6}\nminimize: {running: (x - t / 2)^2}",
        "max singular", 2 / 3, [2, 4, 6],
    ),
    "periodic": (
        "states: {x: {rate: u}}\n" + UNIT + "end_conditions: {closed: x == initial(x)}\n"
        "time: {final: 2 * pi}\nminimize: {running: (x - 2 * sin(t + 1))^2}",
        "max min max", pi**3 / 6 + 4 * pi - 16, [0, pi / 2 - 1, 3 * pi / 2 - 1, 2 * pi],
    ),
    "end inequalities": (
        "states: {x: {initial: 0, rate: v}, v: {initial: 0, rate: u}}\n" + UNIT + LEAST_TIME
        + "end_conditions: {far: x >= 1, speed: -3 <= v <= 0.5}",
        "max min", 1.5 * sqrt(2) - 0.5, None,
    ),
    "limit active at the end only": (
        "states: {x: {initial: 0, rate: v}, v: {initial: 0, rate: u, max: 0.5}}\n"
        "controls: {u: {min: 0, max: 1}}\ntime: {final: 2}\nmaximize: {terminal: x}",
        "max min", 0.875, [0, 0.5, 2],
    ),
    "Dubins": (
        "states: {x: {initial: 0, final: 4, rate: cos(a)}, y: {initial: 0, final: 3, rate: "
        "sin(a)},\n"
        "  a: {initial: 0, final: 0, rate: u}}\n" + UNIT + LEAST_TIME,
        "max singular min", sqrt(13) + 2 * (np.arctan(1 / 4) + asin(2 / sqrt(17))), None,
    ),
    "seam in the dynamics": (
        "seams: {mud: x >= 1}\n" + UNIT + LEAST_TIME
        + edited(REST, "final: 1", "final: 3", "rate: u", "rate: u * (1 - mud / 2)"),
        "max min", 3 * sqrt(2), [0, sqrt(2), 3 * sqrt(2)],
    ),
    "seam in time": (
        "seams: {late: t >= 1}\nstates: {x: {initial: 0, rate: u}}\n" + UNIT
        + "time: {final: 3}\nminimize: {running: (x - late)^2}",
        "singular max singular", 1 / 12, [0, 0.5, 1.5, 3],
    ),
    "seam crossed twice": (
        "seams: {high: x >= 0.5}\nstates: {x: {initial: 0, final: 0, rate: u * (1 + high)}}\n"
        + UNIT + "time: {final: 2}\nmaximize: {running: x}",
        "max min", 1.25, [0, 1, 2],
    ),
    "seam in a limit": (
        edited(CART, "v <= V", "'v <= if_else(open, 2, V)'") + "seams: {open: x >= -0.5}",
        "max speed max min", 0.75 + 2 * sqrt(0.625), None,
    ),
    "Aly's regulator": (
        "states: {x: {initial: 0, rate: v}, v: {initial: 1, rate: u}}\n" + UNIT
        + "time: {final: 5}\nminimize: {running: (x^2 + v^2) / 2}",
        "min singular", 0.3769919302879, [0, 1.41376408763, 5],
    ),
    "fishing": (
        "states: {x: {initial: 70, rate: 0.71 * x * (1 - x / 80.5) - 20 * u}}\n"
        "controls: {u: {min: 0, max: 1}}\ntime: {final: 10}\n"
        "maximize: {running: 20 * u * (1 - 17.5 / x)}",
        "max singular max", 106.905997911524, [0, 2.37041478456513, 6.98877992493556, 10],
    ),
    "long and unstable": (
        "states: {x: {initial: 1, rate: u}}\ncontrols: {u: {}}\n"
        "time: {final: 60}\nminimize: {running: x^2 + u^2}",
        "regular", np.tanh(60), [0, 60],
    ),
    "no costate at all": (
        "states: {x: {initial: 0, rate: u}}\ncontrols: {u: {min: -1.3, max: 1.3}}\n"
        "time: {final: 6}\nminimize: {running: (x - sin(t))^2}",
        "singular", 0, [0, 6],
    ),
    # Its area is 0.02 sqrt(pi), which a constant control undoes.
    "narrow pulse": (PULSE % 0.001, "regular", 4e-4 * pi, [0, 1]),
    "narrow obstacle": (
        "states: {x: {initial: 0, final: 1, rate: a}, y: {initial: 0, final: 0, rate: b}}\n"
        "controls: {a: {}, b: {}}\nconstraints: {rock: (x - 0.43)^2 + (y - 0.001)^2 >= 0.004^2}\n"
        "time: {final: 1}\nminimize: {running: a^2 + b^2}",
        "regular/regular rock/regular regular/regular",
        (to_the_rock(0.43) + to_the_rock(0.57)) ** 2, None,
    ),
    "brachistochrone": (
        "states: {x: {initial: 0, final: pi, rate: v * sin(u)}, v: {initial: 0, rate: cos(u)},\n"
        "  y: {initial: 0, final: 2, rate: v * cos(u)}}\ncontrols: {u: {min: 0, max: 3}}\n"
        + LEAST_TIME,
        "regular", pi, [0, pi],
    ),
    "mixed constraint": (
        "states: {x: {initial: 1, rate: u}}\ncontrols: {u: {}}\nconstraints: {growth: u <= x}\n"
        "time: {final: 1}\nmaximize: {terminal: x}",
        "growth", exp(1), [0, 1],
    ),
    "equality constraint": (
        "states: {x: {initial: 0, final: 3, rate: a}, y: {initial: 0, final: 4, rate: b}}\n"
        "controls: {a: {guess: 1}, b: {}}\nconstraints: {unit: a^2 + b^2 == 1}\n" + LEAST_TIME,
        "unit/regular", 5, [0, 5],
    ),
    "symmetric guess is a saddle": (
        "states: {x: {initial: 0, rate: u}}\ncontrols: {u: {}}\n"
        "time: {final: 1}\nminimize: {running: u^2 / 2, terminal: (x^2 - 1)^2}",
        "regular", 7 / 16, [0, 1],
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", EXACT)
def test_exact(name):
    text, structure, objective, times = EXACT[name]
    solution = ocp.solve(stated(text))
    assert (solution.status, solution.reason) == ("extremal", None)
    assert solution.structure == tuple(structure.split())
    assert all(check.passed for check in solution.checks.values())
    if objective is not None:
        assert solution.objective == pytest.approx(objective, rel=1e-9, abs=1e-14)
    if times is not None:
        assert solution.times == pytest.approx(list(times), abs=1e-8 * times[-1])


def test_goddard_against_ctproblems(launch):
    assert launch.structure == ("max", "singular", "speed", "min")
    times = [0, 0.023509684041475, 0.059737380900899, 0.101571348424609, 0.202047440571464]
    assert launch.times == pytest.approx(times, abs=2e-10)
    costate = {"r": 3.945764658668555, "v": 0.150395596231987, "m": 0.053712712939992}
    assert launch.initial_costate == pytest.approx(costate, rel=1e-8)


def test_goddard_with_no_guess_and_its_fuel_as_a_limit(launch):
    text = (SCENARIOS / "goddard.yaml").read_text().split("problem:\n")[1]
    problem = stated(edited(text, ", guess: 0.2", "", "final: 0.6", "min: 0.6"))
    assert ocp.solve(problem).objective == pytest.approx(launch.objective, rel=1e-10)


def test_catalyst_mixing_switches_where_jackson_found():
    solution = ocp.solve(ocp.read_problem(SCENARIOS / "catalyst_mixing.yaml"))
    root = sqrt(10)
    first, last = log((11 + root) / root) / 11, 1 - log(1 + 1 / root)
    assert solution.times[1:3] == pytest.approx([first, last], abs=1e-9)


def test_the_costate_jumps_where_the_boundary_control_saturates():
    # x' = u + 2 sin t can rest on x = 2 only while sin t <= 1/2, so it arrives tangentially.
    solution = ocp.solve(
        stated(
            "states: {x: {initial: 0, rate: u + 2 * sin(t), max: 2}}\n"
            + UNIT
            + "time: {final: 6}\nmaximize: {running: x}"
        )
    )
    assert solution.structure == ("max", "min", "x_max", "max")
    _, switch, entry, leave, end = solution.times
    assert [entry, leave] == pytest.approx([5 * pi / 6, 7 * pi / 6], abs=1e-9)
    # Off the limit p' = -1, and p is zero at the switch, on the limit, and at the end.
    before, on, after = solution.costate([entry - 1e-9, entry + 0.1, leave], "x")
    assert [before, on, after] == pytest.approx([switch - entry, 0, end - leave], abs=1e-7)
    assert solution.multiplier(entry + 0.1, "x_max") == pytest.approx(-1)
    assert solution.checks["jumps"].margin > 0.1


def test_three_bang_controls_of_the_cops_robot_arm():
    solution = ocp.solve(
        stated("""
        define: {I: ((5 - r)^3 + r^3) / 3}
        states:
          r: {initial: 4.5, final: 4.5, rate: dr}
          a: {initial: 0, final: 2 * pi / 3, rate: da}
          b: {initial: pi / 4, final: pi / 4, rate: db}
          dr: {initial: 0, final: 0, rate: p / 5}
          da: {initial: 0, final: 0, rate: q / (I * sin(b)^2)}
          db: {initial: 0, final: 0, rate: s / I}
        controls: {p: &unit {min: -1, max: 1}, q: *unit, s: *unit}
        time: {final: free, guess: 10}
        minimize: {terminal: t}
        """)
    )
    assert solution.status == "extremal"
    assert solution.objective == pytest.approx(9.14093, rel=1e-5)


def test_tracking_between_limits_agrees_with_the_direct_method():
    problem = stated(
        "states: {x: {initial: 0.2, rate: u - 0.3 * x, max: 0.7}}\n"
        "controls: {u: {min: -1.2, max: 1}}\n"
        "time: {final: 8}\nminimize: {running: (x - sin(t) - 0.2 * sin(4 * t))^2}"
    )
    exact, direct = ocp.solve(problem), ocp.collocate(problem, tolerance=1e-5)
    assert (exact.status, len(exact.structure)) == ("extremal", 13)
    assert exact.objective == pytest.approx(direct.objective, rel=1e-5)


APPROXIMATE = {
    "narrow dip in a limit": (
        "states: {x: {initial: 0, rate: u}}\n" + UNIT
        + "constraints: {roof: x <= 0.2 + 1.8 * (1 - exp(-((t - 0.613) / 0.002)^2))}\n"
        "time: {final: 1}\nmaximize: {terminal: x}",
        0.587 - 0.002**2 / 7.2, "not unique",
    ),
    "Fuller": (
        "states: {x: {initial: 0, final: 0, rate: v}, v: {initial: 1, final: 0, rate: u}}\n"
        + UNIT + "time: {final: 3.5}\nminimize: {running: x^2}",
        0.268393830568911, "chatters",
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", APPROXIMATE)
def test_the_rest_is_approximate_within_its_stated_error(name):
    text, objective, reason = APPROXIMATE[name]
    solution = ocp.solve(stated(text))
    assert solution.status == "approximate"
    assert reason in solution.reason
    assert abs(solution.objective - objective) <= solution.error <= 1e-6 * objective
    assert all(check.passed for check in solution.checks.values())


@pytest.mark.parametrize("bound", [1e6, 1e12, 1e30])
def test_a_far_bound_on_a_quadratic_control_changes_nothing(bound):
    controls = f"controls: {{u: {{min: {-bound}, max: {bound}}}}}\n"
    solution = ocp.solve(stated(REST + controls + "time: {final: 1}\nminimize: {running: u^2}"))
    assert (solution.status, solution.objective) == ("extremal", pytest.approx(12, rel=1e-10))


@pytest.mark.parametrize("bound", [1e3, 1e9, 1e20])
def test_an_impulse_is_never_taken_for_an_empty_arc(bound):
    text = edited(TURNPIKE % "initial: 1", "-1, max: 1", f"{-bound}, max: {bound}", "^2", "^2 + 1")
    solution = ocp.solve(stated(text))
    assert solution.state(0, "x") == pytest.approx(1)
    assert abs(solution.objective - 2 - 1 / (3 * bound)) <= (solution.error or 1e-12) <= 1e-3


@pytest.mark.parametrize("half_turns", [1, 2])
def test_an_abnormal_extremal_is_no_more_exact_than_it_claims(half_turns):
    # From x = 2k the oscillator comes to rest in k half turns; from just short of it, far sooner.
    text = edited(REST, "0, final: 1", f"{2 * half_turns}, final: 0", "rate: u", "rate: u - x")
    solution = ocp.solve(stated(text + UNIT + LEAST_TIME))
    assert abs(solution.objective - half_turns * pi) <= (solution.error or 1e-8) <= 0.05
    assert solution.status == "extremal" or "abnormal" in solution.reason


def test_a_mixed_constraint_that_never_binds_leaves_the_answer_exact():
    problem = stated(edited(CART, "speed: v <= V", "speed: v <= V, power: u * v <= 3"))
    solution = ocp.solve(problem)
    assert (solution.status, solution.objective) == ("extremal", pytest.approx(2.5))


@pytest.mark.parametrize("kinked", ["abs(u)", "max(u, 0)", "u * sign(u)"])
def test_a_kink_in_the_control_is_never_taken_for_linear(kinked):
    problem = stated(edited(TURNPIKE % "initial: 1", "x^2}", f"'x^2 + {kinked}'}}"))
    with pytest.raises(ocp.SolveError, match="not smooth in the control u"):
        ocp.shoot(problem)


def test_a_limit_on_power_takes_over_from_one_on_force():
    """v = t up to 2, then v^2 = 4 (t - 1), and then it brakes at 2. With V its top speed, the
    distance is `2 + (V^3 - 8) / 6 + V^2 / 4`."""
    solution = ocp.solve(
        stated("""
        states: {x: {initial: 0, final: 46 / 3, rate: v}, v: {initial: 0, final: 0, rate: a}}
        controls: {a: {min: -2, max: 1}}
        constraints: {power: a * v <= 2}
        time: {final: free}
        minimize: {running: 1}""")
    )
    assert (solution.status, solution.structure) == ("extremal", ("max", "power", "min"))
    assert solution.times == pytest.approx([0, 2, 5, 7], abs=1e-9)


def test_one_server_empties_the_dearer_queue_first():
    """Both controls switch at each junction. a empties at 2 / 0.7, and b falls at 0.75 then."""
    solution = ocp.solve(
        stated("""
        states:
          a: {initial: 2, min: 0, rate: 0.3 - u}
          b: {initial: 1, min: 0, rate: 0.3 - 1.5 * w}
        controls: {u: {min: 0}, w: {min: 0}}
        constraints: {server: u + w <= 1}
        time: {final: 12}
        minimize: {running: 2 * a + b}""")
    )
    first, peak = 2 / 0.7, 1 + 0.3 * 2 / 0.7
    assert solution.status == "extremal"
    assert solution.times == pytest.approx([0, first, first + peak / 0.75, 12], abs=1e-9)
    assert solution.objective == pytest.approx((2.5 + peak / 2) * first + peak**2 / 1.5, rel=1e-11)


def test_the_bangs_at_the_ends_of_two_singular_controls_are_found_together(monkeypatch):
    """Each state starts and ends a little off the line that it tracks, and gets there at once."""
    problem = stated("""
    states:
      x: {initial: 0.00001, final: 1.00002, rate: u}
      y: {initial: -0.00003, final: 0.49999, rate: w}
    controls: {u: {min: -2, max: 2}, w: {min: -2, max: 2}}
    time: {final: 1}
    minimize: {running: (x - t)^2 + (y - t / 2)^2}""")
    solve_bvp = Mock(wraps=search.solve_bvp)
    monkeypatch.setattr(search, "solve_bvp", solve_bvp)
    solution = ocp.solve(problem)
    assert solution.status == "extremal"
    switches = [1e-5 / 3, 3e-5 / 1.5, 1 - 2e-5 / 1, 1 - 1e-5 / 2.5]
    assert solution.times[1:-1] == pytest.approx(switches, abs=1e-10)
    assert 1 <= solve_bvp.call_count <= 3
