"""Candidates that meet the first-order conditions, or seem to, and are no extremals."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from chain.closed_forms import STATEMENTS, problem_of, solved
from verification.by_hand import FREE, Case, Stretch, failed

from ocp.statement.instance import instance_of
from ocp.verification.verifier import verify

# The least effort from 0 to 1: u = 1/2, and p = 2u.
PUSH = Case(
    [Stretch("regular", 2, lambda t: [t / 2], [0.5], [1])],
    0.5,
    states={"x": (0, 1)},
    running=lambda v: v.u**2,
)


def assert_told_apart(right, wrong, check):
    assert (right.verified().status, wrong.verified().status) == ("extremal", "failed")
    assert failed(wrong.verified()) == {check}


def test_two_singular_controls_must_commute():
    # x w + y u is the rate of x y, and costs nothing. x w - y u is twice the rate of an area.
    def rest(sign):
        return Case(
            [Stretch("singular/singular", 2, [0, 0], [0, 0], [0, 0])],
            0,
            states={"x": (0, 0), "y": (0, 0)},
            controls={"u": (-1, 1), "w": (-1, 1)},
            rates=lambda v: [v.u, v.w],
            running=lambda v: v.x**2 + v.y**2 + 0.01 * (v.x * v.w + sign * v.y * v.u),
        )

    assert_told_apart(rest(1), rest(-1), "legendre_clebsch")


def test_the_far_edge_of_a_gap_with_a_kink():
    def edge(u):
        mu = -2 * abs(u - 0.1)
        return Case(
            [Stretch("gap", 2, lambda t: [u * t], [u], [0], [mu])],
            2 * (u - 0.1) ** 2,
            running=lambda v: (v.u - 0.1) ** 2,
            limits={"gap": lambda v: 0.5 - ca.fabs(v.u)},
        )

    assert_told_apart(edge(0.5), edge(-0.5), "maximum")


def test_the_lower_end_of_a_hamiltonian_with_a_kink():
    def bang(name, u):
        arcs = [Stretch(name, 2, lambda t: [u * t], [u], [0])]
        return Case(arcs, -2 - 0.2 * u, running=lambda v: -ca.fabs(v.u) - 0.1 * v.u)

    assert_told_apart(bang("max", 1), bang("min", -1), "maximum")


def test_a_control_jump_must_be_where_the_maxima_tie():
    # H = p u - (u^2 - 1)^2 - tilt (u^3 - 3u) with p = 0 has its maxima at u = +-1 at any tilt.
    def control_jumps(at):
        return Case(
            [
                Stretch("regular", at, lambda t: [t], [1], [0]),
                Stretch("regular", 2, lambda t: [2 * at - t], [-1], [0]),
            ],
            0.4 * ((at - 1) ** 2 - 1) / 2,
            controls={"u": (-2, 2)},
            running=lambda v: (v.u**2 - 1) ** 2 + 0.1 * (1 - v.t) * (v.u**3 - 3 * v.u),
        )

    assert control_jumps(1).verified().status == "extremal"
    assert failed(control_jumps(1.01).verified()) >= {"maximum", "shooting"}


def test_a_solution_with_no_costate_is_no_extremal():
    assert_told_apart(PUSH, PUSH.with_arc(0, p=None), "hamiltonian")


def test_a_rate_that_is_nan_only_between_the_nodes():
    def root(least):
        return PUSH.but(rates=lambda v: [v.u + 1e-13 * ca.sqrt((v.t - 0.45) ** 2 + least)])

    assert_told_apart(root(1e-5), root(-1e-5), "resolution")


def test_a_seam_that_is_crossed_only_between_the_nodes():
    unseen = PUSH.with_arc(0, sides=(False,)).but(
        seams={"on": lambda v: ca.exp(-(((v.t - 0.45) / 0.002) ** 2)) - 0.5},
        rates=lambda v: [v.u + 100 * v.on],
    )
    assert failed(unseen.verified()) == {"resolution"}


@pytest.mark.parametrize("idle", [1e6, 1e12, 1e14])
def test_a_huge_costate_of_an_idle_state_hides_no_error(idle):
    # A unit of x is worth 1, so u = 1/2. The costate of y, which never moves, is arbitrary.
    def pushed(u, costate):
        return Case(
            [Stretch("regular", 2, lambda t: [u * t, 1], [u], [2 * u, costate])],
            2 * u**2 - 2 * u,
            states={"x": (0, FREE), "y": (1, 1)},
            rates=lambda v: [v.u, 0],
            running=lambda v: v.u**2,
            terminal=lambda v: -v.x,
        )

    assert pushed(0.5, 1).verified().status == "extremal"
    assert pushed(0.1, idle).verified().status == "failed"


@pytest.mark.parametrize("name", STATEMENTS)
def test_each_kind_of_law_is_held_to_its_cost(name):
    instance, solution = instance_of(problem_of(name)), solved(name)
    with np.errstate(all="ignore"):
        right, wrong = (
            verify(instance, replace(solution, objective=solution.objective + error))
            for error in (0, 1e-6)
        )
    assert (failed(right), failed(wrong)) == (set(), {"objective"})
