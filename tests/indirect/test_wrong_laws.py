"""Shooting on the wrong arcs, or from the wrong branch of a law, is refused by the right check."""

import pytest
from chain.closed_forms import STATEMENTS, jump_cost, problem_of
from support import edited, stated

import ocp

GAP = """
states: {x: {initial: 0, rate: u}}
controls: {u: {min: -1, max: 1, guess: %g}}
constraints: {gap: %s}
time: {final: 2}
minimize: {running: (u - 0.1)^2}
"""
# A loop of area A gains 2 k A, and can be run ever faster.
LOOPS = """
parameters: {k: 0}
states: {x: {initial: 0, final: 0, rate: u}, y: {initial: 0, final: 0, rate: w}}
controls: {u: {min: -1, max: 1}, w: {min: -1, max: 1}}
time: {final: 2}
minimize: {running: x^2 + y^2 + k * (x * w - y * u)}
"""


def refused_by(check):
    return pytest.raises(ocp.SolveError, match=rf"fail the check of [^;]*\b{check}\b")


@pytest.mark.parametrize(
    ("name", "parameters", "arc", "check"),
    [
        ("mixed", {}, "growth", "multipliers"),
        ("mixed", {}, "regular", "limits"),
        ("implicit", {"k": 8}, "regular", "control_bounds"),
        ("implicit", {"k": 8}, "max", "switching"),
    ],
)
def test_one_arc_where_two_are_needed(name, parameters, arc, check):
    with refused_by(check):
        ocp.shoot(problem_of(name), structure=[arc], parameters=parameters)


def test_a_control_that_stays_on_the_lesser_maximum_is_refused_unless_it_may_jump():
    # Near u = 1 there is a local maximum of H as long as p > -1.5, and p ends at -0.7.
    problem = problem_of("control jump")
    smooth = ocp.solve(problem, parameters={"c": -0.5})
    with refused_by("maximum"):
        ocp.shoot(problem, guess=smooth, structure=["regular"])
    assert ocp.shoot(problem, guess=smooth).objective == pytest.approx(jump_cost(0.7), abs=1e-9)


def test_a_unit_vector_against_the_costate_is_refused():
    worst = ocp.solve(stated(edited(STATEMENTS["equality"], "maximize", "minimize")))
    with refused_by("maximum"):
        ocp.shoot(problem_of("equality"), guess=worst, structure=["unit/regular"])


@pytest.mark.parametrize("gap", ["abs(u) >= 0.5", "u^2 >= 0.25"])
def test_only_the_nearer_edge_of_a_gap_in_the_controls_is_an_extremal(gap):
    near = ocp.shoot(stated(GAP % (0.7, gap)))
    assert (near.status, near.objective) == ("extremal", pytest.approx(2 * 0.4**2, abs=1e-9))
    far = ocp.shoot(stated(edited(GAP % (-0.7, gap), "u - 0.1", "u + 0.1")))
    assert far.control(1, "u") == pytest.approx(-0.5, abs=1e-9)
    with refused_by("maximum"):
        ocp.shoot(stated(GAP % (-0.7, gap)), guess=far, structure=["gap"])


@pytest.mark.parametrize("k", [0.01, -0.5])
def test_rest_is_refused_where_two_singular_controls_break_goh_s_condition(k):
    problem = stated(LOOPS)
    at_zero = ocp.solve(problem)
    assert (at_zero.status, at_zero.structure) == ("extremal", ("singular/singular",))
    with refused_by("legendre_clebsch"):
        ocp.shoot(problem, guess=at_zero, structure=at_zero.structure, parameters={"k": k})
