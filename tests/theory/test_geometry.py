import numpy as np
import pytest
from support import SCENARIOS, stated

import ocp

PLANE = """
states: {x: {initial: 0, rate: v}, v: {initial: 1, rate: u}}
controls: {u: {min: -1, max: 1}}
constraints: {wall: x <= 5, speed: v <= 3, energy: v^2 <= 9}
time: {final: 5}
minimize: {running: %s}
"""


def test_brackets_of_a_car():
    geometry = ocp.Geometry(
        stated("""
        states: {x: {rate: cos(a)}, y: {rate: sin(a)}, a: {rate: u}}
        controls: {u: {}}
        time: {final: 1}
        minimize: {terminal: x}
        """)
    )
    x, p, (c, s) = [0, 0, 0.3], [1, 2, 3], (np.cos(0.3), np.sin(0.3))
    assert geometry.evaluate(geometry.F("01"), x) == pytest.approx([s, -c, 0])
    assert geometry.evaluate(geometry.F("101"), x) == pytest.approx([c, s, 0])
    assert geometry.evaluate(geometry.H("01"), x, p) == pytest.approx(s - 2 * c)


def test_the_laws_give_the_extremal_s_own_control(rocket, launch):
    geometry = ocp.Geometry(rocket)

    def at(t, expression):
        return geometry.evaluate(expression, launch.state(t), launch.costate(t))

    for law in (geometry.singular_control(), geometry.singular_feedback()):
        assert at(0.04, law) == pytest.approx(launch.control(0.04, "u"), rel=1e-7)
    r, v, m = launch.state(0.08)
    steady = (310 * v**2 * np.exp(-500 * (r - 1)) + m / r**2) / 3.5
    assert at(0.08, geometry.boundary_control("speed")) == pytest.approx(steady)
    eta = at(0.08, geometry.H("01")) / (3.5 / m)
    assert at(0.08, geometry.boundary_multiplier("speed")) == pytest.approx(eta)


def test_the_order_of_a_constraint():
    geometry, box = ocp.Geometry(stated(PLANE % "x^2")), {"x": (0, 1), "v": (-1, 2)}
    assert (geometry.order("speed", box), geometry.order("wall", box)) == (1, 2)
    assert geometry.order("energy", {"v": (1, 2)}) == 1
    with pytest.raises(ocp.SolveError, match="loses its effect near"):
        geometry.order("energy", box)


def test_the_climb_has_first_order_limits_and_a_hyperbolic_singular_arc():
    problem = ocp.read_problem(SCENARIOS / "figure_2.yaml")
    geometry, solution = ocp.Geometry(problem), ocp.solve(problem)
    box = {"h": (3400, 11000), "v": (140, 180)}
    assert geometry.order("cas", box) == geometry.order("mach", box) == 1
    times = np.linspace(*solution.times[1:3], 5)
    assert {geometry.switch_kind(solution, t) for t in times} == {"hyperbolic"}


@pytest.mark.parametrize(
    ("cost", "x", "p", "kind"),
    [
        # H1 = p_v, and its second derivative is u - x for the first cost, x - u for the second.
        ("(x^2 + v^2) / 2", [0.5, 1], [1, 0], "hyperbolic"),
        ("(x^2 + v^2) / 2", [2, 1], [1, 0], "parabolic"),
        ("(x^2 + v^2) / 2", [0.5, 1], [3, 0], "ordinary"),
        ("-(x^2 + v^2) / 2", [0.5, 1], [-1, 0], "elliptic"),
    ],
)
def test_the_kind_of_a_switching_point(cost, x, p, kind):
    assert ocp.Geometry(stated(PLANE % cost)).kind_at(x, p) == kind


def test_a_point_that_is_no_switch_is_refused(rocket, launch):
    with pytest.raises(ocp.InputError, match="not a switching point"):
        ocp.Geometry(rocket).switch_kind(launch, 0.01)
