"""A zero of the shooting function that is wrong in its own way is refused, and repaired."""

from dataclasses import replace

import numpy as np
import pytest
from indirect.forcing import forced, line, verified
from support import CART, edited, stated
from verification.by_hand import failed

import ocp
from ocp import chain
from ocp.bridge.search import Search
from ocp.indirect.bvp import Bvp
from ocp.indirect.bvp_solution import solve_bvp
from ocp.numerics.curve import Curve, nodes
from ocp.numerics.minima import least_on_pieces, lowest
from ocp.result.trajectory import NamedArc
from ocp.statement.instance import instance_of
from ocp.theory.arcs import FREE, Arc
from ocp.verification.verifier import verify

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # as the public functions do

TRACK = "minimize: {running: (x - %s)^2}"
WRONG = {
    "limits": (CART, ["max", "min"], [0, 1, 2], [[-1, -0.5, 0], [0, 1, 0]]),
    "durations": (
        edited(CART, "0.5", "1.2"), ["max", "speed", "min"], [0, 1, 1.1, 2],
        [[-1, -0.5, -0.4, 0], [0, 1, 1, 0]],
    ),
    "switching": (line(ends="initial: 1"), ["min"], [0, 2], [1, -1]),
    "legendre_clebsch": (line(cost="maximize: {running: x^2}"), ["singular"], [0, 2], [0, 0]),
    "control_bounds": (line(cost=TRACK % "2 * sin(t)"), ["singular"], [0, 2], [0, 2]),
    "multipliers": (
        line(cost="minimize: {running: x}", more="constraints: {top: x <= 0}"),
        ["top"], [0, 2], [0, 0],
    ),
    "A2": (
        line("u + t", cost="maximize: {running: x}", more="constraints: {top: x <= 0}"),
        ["top"], [0, 2], [0, 0],
    ),
    "A3": (
        line("u + 1", cost="maximize: {running: x}", more="constraints: {top: x <= 0}"),
        ["top"], [0, 2], [0, 0],
    ),
    "A1": (
        line("(t - 0.77) * u", cost="maximize: {running: x}", more="constraints: {top: x <= 0}"),
        ["top"], [0, 2], [0, 0],
    ),
    "jumps": (
        "states: {x: {initial: 0, final: 0, rate: v, max: 0.3}, v: {initial: 1, final: -1, "
        "rate: u}}\n"
        "controls: {u: {}}\ntime: {final: 1}\nminimize: {running: u^2}",
        ["regular", Arc((FREE,), touch_start=0)], [0, 0.5, 1], [[0, 0.3, 0], [1, 0, -1]],
    ),
    "seams": (
        line("u * (1 + high)", cost="maximize: {terminal: x}", more="seams: {high: x >= 1}"),
        [Arc(("max",), sides=(False,))], [0, 2], [0, 2],
    ),
    "end_conditions": (
        line(cost="maximize: {terminal: x}", more="end_conditions: {near: x <= 1}"),
        ["max"], [0, 2], [0, 2],
    ),
}  # fmt: skip
OPTIMA = {"limits": 2.5, "durations": 2, "switching": 1 / 3, "jumps": 4, "seams": 3}


def monitored(bvp_solution):
    return {bvp_solution.watch.monitors[i].check for i in bvp_solution.inspection.violated}


@pytest.mark.parametrize("check", [name for name in WRONG if name not in ("durations", "A3")])
def test_a_wrong_extremal_fails(check):
    solution = verified(forced(*WRONG[check]))
    assert check in failed(solution)
    assert solution.status == "failed"


@pytest.mark.parametrize("check", sorted(set(WRONG) - {"A1", "A3", "legendre_clebsch"}))
def test_the_search_sees_the_fault_before_the_verifier(check):
    bvp_solution = forced(*WRONG[check])
    assert check in monitored(bvp_solution)
    assert not bvp_solution.meets_conditions


def test_a_limit_held_at_a_bound_is_an_extremal_only_as_a_bang():
    bvp_solution = forced(*WRONG["A3"])  # u = -1 is the one control that is admissible
    assert (verified(bvp_solution).status, verified(bvp_solution).structure) == (
        "extremal",
        ("min",),
    )
    path = replace(bvp_solution.candidate._path(), arcs=(NamedArc(("top",)),))
    assert failed(
        verify(bvp_solution.instance, replace(bvp_solution.candidate, _trajectory=path))
    ) == {"A3"}


def test_an_arc_of_negative_length_leaves_a_solution_that_fails():
    assert verified(forced(*WRONG["durations"])).status == "failed"


def test_an_end_inequality_that_pulls_the_wrong_way_fails():
    text = edited(line(more="end_conditions: {near: x <= 0.5}"), "x^2", "u^2")
    bvp_solution = forced(text, ["regular"], [0, 2], [0, 0.5], active=["near"])
    assert failed(verified(bvp_solution)) == monitored(bvp_solution) == {"multipliers"}


@pytest.mark.parametrize("check", OPTIMA)
def test_a_failed_check_is_repaired(check):
    bvp_solution = forced(*WRONG[check])
    mended = Search(bvp_solution.instance, verify).run([bvp_solution.structure_guess]).solution
    assert mended.status == "extremal"
    assert mended.objective == pytest.approx(OPTIMA[check], rel=1e-10)


@pytest.fixture(scope="module")
def bvp_solution(rocket):
    return chain.answer(instance_of(rocket)).bvp_solution


def with_unknowns(bvp_solution, y):
    at = bvp_solution.bvp.evaluate(bvp_solution.instance, y)
    return replace(bvp_solution, root=replace(bvp_solution.root, y=y, at=at))


@pytest.mark.parametrize(
    ("check", "node", "component"),
    [
        ("end_conditions", lambda steps: 0, 2),  # the initial mass
        ("hamiltonian", lambda steps: 0, 7),  # the costate of time
        ("shooting", lambda steps: 1, 1),
        ("junctions", lambda steps: steps.ends[1, 0], 5),  # p_v where the singular arc starts
    ],
)
def test_an_equation_missed_by_a_millionth_fails(bvp_solution, check, node, component):
    assert not failed(verified(bvp_solution))
    y, steps = bvp_solution.y.copy(), bvp_solution.bvp.steps
    y[steps.nodes.start + steps.d * node(steps) + component] += 1e-6
    assert check in failed(verified(with_unknowns(bvp_solution, y)))


def test_a_final_costate_missed_by_a_millionth_fails_transversality(bvp_solution):
    solution = with_unknowns(bvp_solution, bvp_solution.y).candidate
    solution._path().curves["costate"].values[-1, -1, 0] *= 1 + 1e-6
    assert "transversality" in failed(verify(bvp_solution.instance, solution))


def test_a_zero_of_a_coarse_shooting_function_fails_reintegration(bvp_solution):
    coarse = solve_bvp(
        bvp_solution.instance, bvp_solution.structure_guess, [np.array([0.0, 1.0])] * 4
    )
    assert coarse.root.history[-1] < 1e-6
    assert "reintegration" in failed(verified(coarse))


def test_an_extremal_that_steps_over_a_pulse_fails_the_resolution():
    text = line(
        "u + exp(-((t - 0.5) / 0.001)^2)", "initial: 0, final: 1", "minimize: {running: u^2}"
    )
    blind = forced(text, ["regular"], [0, 2], [0, 1])
    assert failed(verified(blind)) == {"resolution"}


def test_an_extremal_that_the_grid_beats_fails_the_cost():
    # Either end of the range is an extremal; the lower one is not the optimum.
    text = line(cost="maximize: {terminal: (x + 0.1)^2}")
    lesser = forced(text, ["min"], [0, 2], [0, -2], p=-1)
    assert verified(lesser).status == "extremal"
    upward = instance_of(stated(edited(text, "max: 1", "max: 1, guess: 0.9")))
    _, grid = chain.direct_answer(upward)
    assert not chain.cost_check(grid, verified(lesser)).passed
    assert ocp.solve(stated(text)).objective == pytest.approx(2.1**2)


def test_a_dip_between_nodes_is_found():
    values = ((nodes(10) - 0.4321) ** 2 - 1e-8)[None, :, None]
    found, where = lowest(Curve(np.array([0.0, 1.0]), values))
    assert (found[0, 3], where[0, 3]) == pytest.approx((-1e-8, 0.4321), rel=1e-6)
    assert least_on_pieces(values)[0, 0] == pytest.approx(-1e-8, rel=1e-6)


def test_nan_never_passes(bvp_solution):
    y = np.full_like(bvp_solution.y, np.nan)
    y[bvp_solution.bvp.durations] = bvp_solution.y[bvp_solution.bvp.durations]
    lost = with_unknowns(bvp_solution, y)
    assert not lost.meets_conditions
    solution = with_unknowns(bvp_solution, bvp_solution.y).candidate
    for curve in solution._path().curves.values():
        curve.values[:] = np.nan
    checks = verify(bvp_solution.instance, replace(solution, objective=np.nan)).checks
    # The times are still numbers, and the resolution compares only what is one.
    assert {name for name, check in checks.items() if check.passed} <= {"durations", "resolution"}


def test_a_sign_flipped_in_the_transversality_rows_gives_no_extremal(monkeypatch):
    # With P(1) = 1/2 the Riccati equation has P(0) = tanh(1 + atanh(1/2)).
    cost = "minimize: {running: x^2 + u^2, terminal: x^2 / 2}"
    problem = stated(edited(line(ends="initial: 1", cost=cost, end=1), "min: -1, max: 1", ""))
    guess = ocp.shoot(problem)
    assert guess.objective == pytest.approx(np.tanh(1 + np.arctanh(0.5)), rel=1e-10)
    right = Bvp.at_ends

    def flipped(self, instance, Y):
        ends = right(self, instance, Y)
        sign = np.array([1, 1, -1, 1])  # the row of the final p_x
        return replace(ends, gradient=sign * ends.gradient, hessian=sign[:, None] * ends.hessian)

    monkeypatch.setattr(Bvp, "at_ends", flipped)
    for structure in (None, ["regular"]):
        with pytest.raises(ocp.SolveError, match="fail the check of transversality"):
            ocp.shoot(problem, guess=guess, structure=structure)
