"""The repair that each failed monitor suggests, mostly on solved BVPs with the wrong arcs."""

import numpy as np
import pytest
from bridge.by_hand import STATEMENTS, UNIT, ends, guess_of, instance_named, names
from support import edited, stated

import ocp
from ocp.bridge.degenerate_arcs import step_function_between
from ocp.bridge.repair import _repairs_of, repairs
from ocp.indirect.bvp_solution import solve_bvp, with_refined_mesh
from ocp.statement.instance import instance_of
from ocp.theory.arcs import FREE, Arc

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

TOUCH = [Arc((FREE,)), Arc((FREE,), touch_start=0)]
ONE_STATE = UNIT + "states: {x: {initial: 0, rate: u}}\ntime: {final: 2}\n"


def solved(instance, *guess, **options):
    result = solve_bvp(instance, guess_of(instance, *guess, **options))
    assert result.root.converged
    return with_refined_mesh(result, always=True)


def suggested(result, quantity):
    """Return the repairs for the first failed monitor of that quantity."""
    monitors, inspection = result.watch.monitors, result.inspection
    i = next(i for i in inspection.violated if monitors[i].quantity == quantity)
    return list(_repairs_of(result, monitors[i], float(inspection.places[i])))


def first(result, quantity):
    guess = suggested(result, quantity)[0]
    return names(result.instance, guess), list(ends(guess))


def test_a_violated_limit_of_order_one_gets_a_boundary_arc_where_it_is_violated():
    result = solved(instance_named("cart"), "max min", [0, 1, 2], [[-1, -0.5, 0], [0, 1, 0]])
    assert first(result, "c") == ("max speed min", pytest.approx([0.5, 1.5, 2], abs=0.05))
    assert names(result.instance, next(repairs(result))) == "max speed min"


def test_a_violated_limit_of_order_two_gets_a_touch_point_first():
    wall = instance_named("wall")
    touch, arc = suggested(solved(wall, "regular", [0, 1]), "c")
    assert (names(wall, touch), names(wall, arc)) == ("regular | regular", "regular wall regular")
    assert ends(touch) == pytest.approx([0.5, 1], abs=1e-3)


def test_a_touch_point_that_is_no_maximum_becomes_a_boundary_arc():
    result = solved(instance_named("wall", L=0.1), TOUCH, [0, 0.5, 1], [[0, 0.1, 0], [1, 0, -1]])
    assert first(result, "c_bend")[0] == "regular wall regular"


def test_a_touch_point_whose_jump_has_the_wrong_sign_is_dropped():
    result = solved(instance_named("wall", L=0.3), TOUCH, [0, 0.5, 1], [[0, 0.3, 0], [1, 0, -1]])
    assert first(result, "jump") == ("regular", pytest.approx([1]))


def test_a_control_beyond_its_bound_is_put_on_it():
    result = solved(instance_named("saturated"), "regular", [0, 2], [0, 2])
    assert first(result, "below_max") == ("max regular", pytest.approx([1, 2], abs=0.05))


def test_a_bang_with_the_wrong_switching_sign_is_freed_and_then_reversed():
    result = solved(instance_named("saturated"), "max", [0, 2], [0, 2])
    found = [names(result.instance, guess) for guess in suggested(result, "switching")]
    assert found == ["max regular", "max min"]
    assert first(result, "switching")[1] == pytest.approx([1, 2], abs=0.05)


def test_a_switch_in_the_wrong_direction_gets_a_singular_arc():
    result = solved(instance_named("turnpike"), "min max", [0, 1.75, 3], [1, -0.75, 0.5])
    assert first(result, "switching_rate")[0] == "min singular max"


def test_an_arc_of_negative_length_is_dropped_and_then_reversed():
    instance = instance_of(stated(edited(STATEMENTS["turnpike"], "final: 0.5", "final: -0.5")))
    result = solved(instance, "min singular max", [0, 1, 2.5, 3], [1, 0, 0, -0.5])
    found = [names(instance, guess) for guess in suggested(result, "duration")]
    assert found == ["min singular", "min singular min"]


def test_a_limit_is_left_where_its_multiplier_has_the_wrong_sign():
    constrained = "controls: {u: {}}\nconstraints: {c: u^3 + u <= 2}\n"
    text = edited(STATEMENTS["saturated"], UNIT, constrained)
    result = solved(instance_of(stated(text)), "c", [0, 2], [0, 2])
    assert first(result, "multiplier") == ("c regular", pytest.approx([1, 2], abs=0.05))


def test_an_end_inequality_is_made_active_and_released():
    def instance(target):
        problem = ocp.Problem()
        x, u = problem.state("x", initial=0), problem.control("u")
        problem.dynamics(x=u)
        problem.time(final=2)
        problem.minimize(running=(u - target) ** 2)
        problem.end_condition("near", x <= 0.5)
        return instance_of(problem)

    pressed, slack = instance(0.5), instance(0.1)
    row = next(k for k, end in enumerate(pressed.model.ends) if not end.equality)
    assert suggested(solved(pressed, "regular", [0, 2], [0, 1]), "psi")[0].active == {row}
    held = solved(slack, "regular", [0, 2], [0, 0.5], active=[row])
    assert not suggested(held, "lambda")[0].active


def test_the_control_jumps_to_where_the_hamiltonian_is_higher():
    """H is convex in u, and the costate 1.3 - t says which bound is the better."""
    text = ONE_STATE + "minimize: {running: -u^2 - x, terminal: 0.7 * x}"
    result = solved(instance_of(stated(text)), "max", [0, 2], [0, 2])
    assert first(result, "gain") == ("max min", pytest.approx([1.3, 2], abs=0.2))
    assert suggested(result, "gain")[0].arcs[1].control_jumps


def test_a_multiplier_jumps_as_seldom_as_its_bounds_allow():
    t = np.linspace(0, 1, 101)
    low, high = t - 0.22, t + 0.22
    M = step_function_between(low, high, 1.0, free_start=False, free_end=False)
    assert (M[0], M[-1], np.count_nonzero(np.diff(M))) == (0, 1, 3)
    assert ((low < M) & (high > M)).all()
    assert np.diff(M).min() >= 0
    assert step_function_between(-high, -low, 0.0, free_start=True, free_end=True) is None


def test_the_part_of_an_arc_beyond_a_seam_is_put_on_its_other_side():
    text = edited(ONE_STATE, "rate: u", "rate: u * (1 - mud / 2)")
    instance = instance_of(stated(text + "seams: {mud: x >= 0.5}\nmaximize: {terminal: x}"))
    result = solved(instance, [Arc(("max",), sides=(0,))], [0, 2], [0, 2])
    (guess,) = suggested(result, "g")
    assert [arc.sides for arc in guess.arcs] == [(0,), (1,)]
    assert ends(guess) == pytest.approx([0.5, 2], abs=0.05)
