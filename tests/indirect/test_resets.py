"""Events that move the state, through each method."""

import numpy as np
import pytest

import ocp

OPTIMUM = np.tanh(0.5 + np.arctanh(np.tanh(1.5) / 4))


def halving(problem, x):
    problem.event("late", time=0.5, set={"x": x / 2})
    return problem


def regulator():
    problem = ocp.Problem()
    x, u = problem.state("x", initial=1), problem.control("u")
    problem.dynamics(x=u)
    problem.time(final=2)
    problem.minimize(running=x**2 + u**2)
    return halving(problem, x)


def test_solve_halves_the_state_and_doubles_the_costate():
    solution = ocp.solve(regulator())
    assert solution.status == "extremal"
    assert solution.objective == pytest.approx(OPTIMUM, rel=1e-10)
    assert solution.initial_costate["x"] == pytest.approx(-2 * OPTIMUM, rel=1e-9)
    around = [0.5 - 1e-10, 0.5 + 1e-10]
    x, p = solution.state(around, "x"), solution.costate(around, "x")
    assert (x[1] / x[0], p[1] / p[0]) == pytest.approx((0.5, 2), rel=1e-8)


def test_collocation_reaches_the_same_cost():
    solution = ocp.collocate(regulator())
    assert solution.status == "approximate"
    assert solution.objective == pytest.approx(OPTIMUM, rel=1e-6)


def test_a_procedure_is_flown_across_a_reset():
    # x rises to 3/2 and is halved. From 3/4, up until s and down to 1 at t = 2 needs s = 11/8.
    problem = ocp.Problem()
    x, u = problem.state("x", initial=1, final=1), problem.control("u", min=-1, max=1)
    problem.dynamics(x=u)
    problem.time(final=2)
    problem.maximize(running=x)
    solution = ocp.fly(halving(problem, x), structure=["max", "min"])
    assert solution.status == "procedure"
    assert solution.times == pytest.approx((0, 11 / 8, 2), abs=1e-9)
    area = 0.5 * (1 + 1.5) / 2 + 7 / 8 * (0.75 + 13 / 8) / 2 + 5 / 8 * (13 / 8 + 1) / 2
    assert solution.objective == pytest.approx(area, rel=1e-10)
