"""The factor of the shooting function's Jacobian, against central differences."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from indirect.forcing import guess_through, line
from support import stated

import ocp
from ocp import chain
from ocp.indirect.bvp import Bvp
from ocp.statement.instance import instance_of
from ocp.theory.arcs import FREE, Arc

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # as the public functions do


def assert_exact(instance, bvp, y):
    """The factor is all that Newton's method sees: it must undo the differences."""
    y = y + 1e-3 * np.random.default_rng(0).normal(size=len(y))
    residual = lambda at: bvp.evaluate(instance, at).residual
    differences = [
        (residual(y + step) - residual(y - step)) / 2e-6 for step in 1e-6 * np.eye(len(y))
    ]
    factor = bvp.linearise(instance, y)
    undone = np.array([factor.solve(column) for column in differences])
    assert np.abs(undone - np.eye(len(y))).max() < 1e-7


def test_with_a_costate_jump_at_a_curved_limit():
    text = line("u + 2 * sin(t)", cost="maximize: {running: x}", end=6)
    extremal = chain.answer(instance_of(stated(text + "constraints: {top: x^3 <= 8}"))).bvp_solution
    bvp = Bvp(
        extremal.instance, extremal.structure_guess, [np.array([0, 1.0])] * len(extremal.durations)
    )
    assert bvp.jumps.stop > bvp.jumps.start
    assert_exact(extremal.instance, bvp, bvp.guess + 0.01)


@pytest.mark.parametrize("reset", [False, True])
@pytest.mark.parametrize("touch", [None, "touch_start", "touch_end"])
def test_with_a_curved_seam_and_curved_ends(reset, touch):
    problem = ocp.Problem()
    x, y = problem.state("x", initial=0), problem.state("y")
    u, t = problem.control("u"), problem.t
    high = problem.seam("high", x**2 + x * y / 4 + t / 8 >= 1)
    problem.dynamics(x=y + (1 + high) * u, y=ca.sin(x) - u)
    problem.constraint("top", x**2 + y**2 + t <= 3)
    problem.end_condition("link", x * y + problem.initial(y) ** 2 == 2)
    problem.time(final=2)
    problem.minimize(running=ca.cosh(u) + x**2 * (1 + high), terminal=x * problem.initial(y) + y**2)
    if reset:
        events = problem._statement.events
        events["high"] = replace(events["high"], reset={"x": x + y**2 / 3, "y": x * y + t / 5})
    arcs = [Arc((FREE,), sides=(side,)) for side in (False, True)]
    if touch:
        k = touch == "touch_start"
        arcs[k] = replace(arcs[k], **{touch: 0})
    instance = instance_of(problem)
    structure_guess = guess_through(
        instance, arcs, [0, 0.8, 2], [[0, 1, 1.5], [1, 0.5, 1.2]], p=0.7
    )
    bvp = Bvp(instance, structure_guess, [np.array([0, 0.4, 1]), np.array([0, 1.0])])
    guess = bvp.guess.copy()
    guess[bvp.jumps] = 0.3
    assert len(guess[bvp.jumps]) == 1 + bool(touch)
    assert_exact(instance, bvp, guess)
