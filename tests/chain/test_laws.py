"""Each kind of law, solved from the statement: its functions of time against closed forms."""

import numpy as np
import pytest
from chain.closed_forms import (
    equality_cost,
    implicit_control,
    implicit_cost,
    jump_control,
    jump_cost,
    mixed_cost,
    nose,
    problem_of,
    solved,
)
from support import stated

import ocp


def close(expected):
    return pytest.approx(np.array(expected), abs=1e-8)


def assert_extremal(solution, structure, objective):
    assert (solution.status, solution.reason) == ("extremal", None)
    assert solution.structure == tuple(structure.split())
    assert solution.objective == pytest.approx(objective, rel=1e-9)


def test_an_implicit_control():
    solution, t = solved("implicit"), np.linspace(0, 1, 23)
    assert_extremal(solution, "regular", implicit_cost(2))
    assert solution.control(t, "u") == close([implicit_control(s, 2) for s in t])
    assert solution.costate(t, "x") == close(2 * (1 - t))


def test_an_implicit_control_leaves_its_bound_without_a_jump():
    solution, t = ocp.solve(problem_of("implicit"), parameters={"k": 8}), np.linspace(0, 1, 23)
    assert_extremal(solution, "max regular", implicit_cost(8))
    assert solution.times == close([0, 1 - (1.5 + 1.5**3) / 8, 1])
    assert solution.control(t, "u") == close([implicit_control(s, 8) for s in t])


def test_the_brachistochrone_is_a_cycloid():
    # The wheel has radius 1 and turns by t. It stops short of the lowest point.
    solution = ocp.solve(
        stated("""
        states:
          x: {initial: 0, final: 2 - sin(2), rate: v * sin(u)}
          y: {initial: 0, final: 1 - cos(2), rate: v * cos(u)}
          v: {initial: 0, rate: cos(u)}
        controls: {u: {min: -1, max: 3}}
        time: {final: free}
        minimize: {terminal: t}
        """)
    )
    t = np.linspace(0, 1.99, 23)
    assert_extremal(solution, "regular", 2)
    assert solution.state(t) == close([t - np.sin(t), 1 - np.cos(t), 2 * np.sin(t / 2)])
    assert solution.control(t, "u") == close(t / 2)


@pytest.mark.parametrize("c", [0.005, 0.05])
def test_a_control_jump_just_before_the_end_is_found(c):
    assert_extremal(
        ocp.solve(problem_of("control jump"), parameters={"c": c}), "regular", jump_cost(c)
    )


def test_kinks_in_time_cost_no_accuracy():
    # u is the weight, whose square has the mean 1/4 over each of its three periods.
    solution = ocp.solve(
        stated("""
        states: {x: {initial: 0, rate: "max(0, sin(t + 1)) * u"}}
        controls: {u: {}}
        time: {final: 6 * pi}
        minimize: {running: u^2 / 2, terminal: -x}
        """)
    )
    assert_extremal(solution, "regular", -6 * np.pi / 8)


def test_the_far_end_of_a_long_chain_of_lags_has_a_size():
    # Its states fall like 1 / k!. Only the first counts, so u = 1.
    problem = ocp.Problem()
    y = [problem.state(f"y{k}", initial=0, final="free" if k else 1) for k in range(140)]
    u = problem.control("u")
    problem.dynamics(y0=u, **{f"y{k}": y[k - 1] - y[k] for k in range(1, 140)})
    problem.time(final=1)
    problem.minimize(running=u**2)
    solution = ocp.solve(problem)
    assert_extremal(solution, "regular", 1)
    assert solution.state(1, "y1") == close(np.exp(-1))


def test_a_control_jumps_where_two_maxima_tie():
    solution, t = solved("control jump"), np.linspace(0, 2, 23)
    assert_extremal(solution, "regular", jump_cost(0.7))
    assert solution.control(t, "u") == close([jump_control(s, 0.7) for s in t])
    assert solution.control([1.3 - 1e-9, 1.3 + 1e-9], "u") == close([1, -1])
    assert solution.costate(t, "x") == close(1.3 - t)


@pytest.mark.parametrize("slope", [1.5, 3])
def test_newton_s_nose_jumps_from_its_flat_tip_to_a_slope_of_one(slope):
    height, tip, drag = nose(slope)
    solution = ocp.solve(problem_of("nose"), parameters={"h": height})
    assert_extremal(solution, "min regular", drag)
    assert solution.times == close([0, tip, 1])
    assert solution.control([tip / 2, solution.times[1], 1], "u") == close([0, 1, slope])


def test_a_mixed_constraint_is_left_where_its_multiplier_vanishes():
    # On it mu = u - 2 - p, and p' = mu. After it p = 0.
    solution, t = solved("mixed"), np.linspace(0, 1, 23)
    u = np.minimum(np.exp(t), 2)
    p = (2 - u) ** 2 / (2 * u)
    assert_extremal(solution, "growth regular", mixed_cost(2))
    assert solution.times == close([0, np.log(2), 1])
    assert solution.control(t, "u") == close(u)
    assert solution.costate(t, "x") == close(p)
    assert solution.multiplier(t, "growth") == close(u - 2 - p)


def test_a_unit_vector_turns_with_the_costate():
    solution, t = solved("equality"), np.linspace(0, 2, 23)
    p, length = np.array([1 + 0 * t, 2 - t]), np.hypot(1, 2 - t)
    assert_extremal(solution, "unit/regular", equality_cost(1))
    assert solution.control(t) == close(p / length)
    assert solution.multiplier(t, "unit") == close(-length / 2)
    assert solution.state(2) == close([np.arcsinh(2), np.sqrt(5) - 1])


def test_two_controls_are_singular_at_once():
    # y never leaves its target, and x falls at full speed until it meets its own.
    solution = ocp.solve(
        stated("""
        states: {x: {initial: 1, rate: u}, y: {initial: 0, rate: w + x}}
        controls: {u: {min: -1, max: 1}, w: {min: -2, max: 2}}
        time: {final: 2}
        minimize: {running: (x - t / 4)^2 + (y - sin(t) / 2)^2}
        """)
    )
    t = np.linspace(0, 2, 23)
    x = np.maximum(1 - t, t / 4)
    assert_extremal(solution, "min/singular singular/singular", 0.8 / 3)
    assert solution.times == close([0, 0.8, 2])
    assert solution.control(t) == close([np.where(t < 0.8, -1, 0.25), np.cos(t) / 2 - x])


def test_a_linear_control_holds_a_second_order_limit():
    # No path is ever higher than the one that comes to rest at the wall soonest and leaves last.
    # Its rise takes 2, is symmetric about its middle, and so encloses 1.
    solution = ocp.solve(
        stated("""
        states: {x: {initial: 0, final: 0, max: 1, rate: v}, v: {initial: 0, final: 0, rate: u}}
        controls: {u: {min: -1, max: 1}}
        time: {final: 5.5}
        maximize: {running: x}
        """)
    )
    assert_extremal(solution, "max min x_max min max", 3.5)
    assert solution.times == close([0, 1, 2, 3.5, 4.5, 5.5])
    assert solution.control(2.7, "u") == close(0)
    assert solution.multiplier(2.7, "x_max") == close(-1)


@pytest.mark.parametrize(("rate", "T"), [(0.15, 300), (1, 40)])
def test_a_discounted_tail_is_right_at_its_own_size(rate, T):
    # x'' = rate x' + x, with x'(T) = 0, and the cost is -x'(0).
    solution = ocp.solve(
        stated(f"""
        states: {{x: {{initial: 1, rate: u}}}}
        controls: {{u: {{}}}}
        time: {{final: {T}}}
        minimize: {{running: exp(-{rate} * t) * (x^2 + u^2)}}
        """)
    )
    down, up = np.sort(np.roots([1, -rate, -1]))
    t = np.linspace(0, T, 23)
    x = np.exp(down * t) * (1 - down / up * np.exp((up - down) * (t - T)))
    assert_extremal(solution, "regular", -down)
    assert solution.state(t, "x") == close(x)


@pytest.mark.parametrize("T", [40, 80])
def test_a_discounted_state_ends_right_where_it_no_longer_counts(T):
    # x'' = x' / 2 + x - sin t. The end weighs exp(-T / 2), and x'(T) = 0 still bends it.
    solution = ocp.solve(
        stated(f"""
        states: {{x: {{initial: 1, rate: u}}}}
        controls: {{u: {{}}}}
        time: {{final: {T}}}
        minimize: {{running: exp(-t / 2) * ((x - sin(t))^2 + u^2)}}
        """)
    )
    down, up = np.sort(np.roots([1, -0.5, -1]))
    t = np.linspace(0, T, 81)
    steady, slope = (8 * np.sin(t) - 2 * np.cos(t)) / 17, (8 * np.cos(T) + 2 * np.sin(T)) / 17
    x = steady + 19 / 17 * np.exp(down * t) - slope / up * np.exp(up * (t - T))
    assert solution.status == "extremal"
    assert solution.state(t, "x") == close(x)


@pytest.mark.parametrize("T", [100, 200])
def test_a_discounted_bang_has_no_singular_arc_where_its_switching_function_is_tiny(T):
    # A unit of x is worth (1 - exp(0.7 (t - T))) / 0.7 at the time, and costs 1. Until the switch
    # x = 2 earns 1 in each unit of time, and at the switch it is worth 2.
    solution = ocp.solve(
        stated(f"""
        states: {{x: {{initial: 2, rate: u - x / 2}}}}
        controls: {{u: {{min: 0, max: 1}}}}
        time: {{final: {T}}}
        maximize: {{running: exp(-0.2 * t) * (x - u)}}
        """)
    )
    coast = -np.log(0.3) / 0.7
    assert_extremal(solution, "max min", 5 + np.exp(-0.2 * (T - coast)) * (2 - 5))
    assert solution.times == close([0, T - coast, T])
    assert solution.state(T, "x") == close(2 * np.exp(-coast / 2))


@pytest.mark.parametrize("a", [1e3, 1e5])
def test_a_stiff_lag_has_a_layer_at_each_end(a):
    # u = a p = 1 - exp(a (t - 1)), and the cost is -p(0) x(0) less the integral of u^2 / 2.
    solution = ocp.solve(
        stated(f"""
        states: {{x: {{initial: 3, rate: {a} * (u - x)}}}}
        controls: {{u: {{}}}}
        time: {{final: 1}}
        minimize: {{running: u^2 / 2 - x}}
        """)
    )
    t = np.array([0, 1 / a, 5 / a, 0.5, 1 - 5 / a, 1 - 1 / a, 1])
    late = np.exp(a * (t - 1))
    assert_extremal(solution, "regular", -3 / a - (1 - 1.5 / a) / 2)
    assert solution.control(t, "u") == close(1 - late)
    assert solution.state(t, "x") == close(1 + 2 * np.exp(-a * t) - late / 2)


def test_a_hypersensitive_problem_costs_its_way_to_rest_and_back():
    # H = 0 on both layers, so there p = x^3 -+ x sqrt(1 + x^4), and the cost is its integral in x.
    solution = ocp.solve(
        stated("""
        states: {x: {initial: 1, final: 2, rate: u - x^3}}
        controls: {u: {}}
        time: {final: 5000}
        minimize: {running: (x^2 + u^2) / 2}
        """)
    )
    area = lambda x: (x**2 * np.sqrt(1 + x**4) + np.arcsinh(x**2)) / 4
    assert_extremal(solution, "regular", area(1) - 1 / 4 + area(2) + 4)
    assert solution.costate([0, 2500, 5000], "x") == close([1 - 2**0.5, 0, 8 + 2 * 17**0.5])


def test_a_ramp_is_tracked_exactly_at_no_cost_and_with_no_costate():
    solution = ocp.solve(
        stated("""
        states: {x: {initial: 0, rate: u}}
        controls: {u: {min: -1, max: 1}}
        time: {final: 2}
        minimize: {running: (x - t / 3)^2}
        """)
    )
    assert_extremal(solution, "singular", 0)
    assert solution.control([0, 0.7, 2], "u") == close([1 / 3] * 3)


@pytest.mark.parametrize("width", [0.02, 0.005, 0.002])
@pytest.mark.parametrize(
    "window", ["(t - 0.45)^2 <= %g^2", "exp(-((t - 0.45) / %g)^2) >= exp(-1)"], ids=["flat", "bell"]
)
def test_a_brief_push_between_two_crossings_of_one_seam_is_counted(window, width):
    # The push moves x by 20 widths, and a constant control does the rest.
    solution = ocp.solve(
        stated(f"""
        seams: {{push: {window % width}}}
        states: {{x: {{initial: 0, final: 1, rate: u + 10 * push}}}}
        controls: {{u: {{}}}}
        time: {{final: 2}}
        minimize: {{running: u^2}}
        """)
    )
    assert_extremal(solution, "regular", (1 - 20 * width) ** 2 / 2)


def test_a_direction_without_thrust_is_named_as_not_unique():
    # Burn for 1, coast and brake for 1: the speed of 1 covers 3 in a time of 4.
    solution = ocp.solve(
        stated("""
        states:
          x: {initial: 0, final: 3, rate: v}
          v: {initial: 0, final: 0, rate: T * cos(a)}
          w: {initial: 0, final: 0, rate: T * sin(a)}
        controls: {T: {min: 0, max: 1}, a: {min: -1, max: 4}}
        time: {final: 4}
        minimize: {running: T}
        """),
        starts=1,
    )
    assert solution.objective == pytest.approx(2, abs=1e-5)
    assert solution.status == "approximate"
    assert "the control a has no effect" in solution.reason
