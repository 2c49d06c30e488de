"""Each check of the maximum principle fails on an extremal that is wrong in its own way."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from support import CART, edited, stated

import ocp
from ocp import chain
from ocp.direct.collocation import first_solution
from ocp.indirect.checks import inspect
from ocp.indirect.search import Search
from ocp.indirect.shot import first_shot, sharpened
from ocp.numerics.curve import Curve, nodes
from ocp.numerics.mesh import Mesh
from ocp.numerics.minima import lowest
from ocp.statement.model import model_of
from ocp.theory.arcs import Arc, Piece, Sketch

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # as the public functions do


def line(rate="u", ends="initial: 0", cost="minimize: {running: x^2}", end=2, more=""):
    return (
        f"states: {{x: {{{ends}, rate: {rate}}}}}\ncontrols: {{u: {{min: -1, max: 1}}}}\n"
        f"time: {{final: {end}}}\n{cost}\n{more}"
    )


def forced(text, arcs, times, x, p=0.1, active=()):
    """The zero of the shooting function of arcs that may be wrong, from a rough guess."""
    model = model_of(stated(text))

    def piece(arc, a, b):
        def z(s):
            t = a + (b - a) * s
            states = [np.interp(t, times, values) for values in np.atleast_2d(x)]
            return np.column_stack([*states, t, *[p + 0 * t] * model.n])

        return Piece(arc if isinstance(arc, Arc) else Arc((arc,)), b - a, z)

    pieces = tuple(piece(arc, *span) for arc, span in zip(arcs, pairwise(times), strict=True))
    rows = frozenset(k for k, end in enumerate(model.ends) if end.name in active)
    shot = first_shot(model, model.values(None), Sketch(pieces, rows))
    assert shot.root.converged
    return sharpened(shot, always=True)


def failed(inspection):
    return {name for name, check in inspection.checks.items() if not check.passed}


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
        ["regular", Arc(("regular",), touch_start=0)], [0, 0.5, 1], [[0, 0.3, 0], [1, 0, -1]],
    ),
    "seams": (
        line("u * (1 + high)", cost="maximize: {terminal: x}", more="seams: {high: x >= 1}"),
        [Arc(("max",), (False,))], [0, 2], [0, 2],
    ),
    "end_conditions": (
        line(cost="maximize: {terminal: x}", more="end_conditions: {near: x <= 1}"),
        ["max"], [0, 2], [0, 2],
    ),
}  # fmt: skip


@pytest.mark.parametrize("check", WRONG)
def test_a_wrong_extremal_fails(check):
    shot = forced(*WRONG[check])
    assert check in failed(shot.inspection)
    assert not shot.is_extremal


def test_an_end_inequality_that_pulls_the_wrong_way_fails():
    text = edited(line(more="end_conditions: {near: x <= 0.5}"), "x^2", "u^2")
    shot = forced(text, ["regular"], [0, 2], [0, 0.5], active=["near"])
    assert failed(shot.inspection) == {"multipliers"}


@pytest.mark.parametrize("check", ["limits", "durations", "switching", "jumps", "seams"])
def test_a_failed_check_is_repaired(check):
    shot = forced(*WRONG[check])
    mended = Search(shot.model, shot.theta).run([shot.sketch]).solution()
    assert mended.objective == pytest.approx(
        ocp.solve(stated(WRONG[check][0])).objective, rel=1e-10
    )


@pytest.fixture(scope="module")
def shot(rocket):
    model = model_of(rocket)
    return chain.answer(model, model.values(None)).shot


@pytest.mark.parametrize(
    ("check", "unknown"),
    [
        ("end_conditions", lambda s: 2),  # the initial mass
        ("hamiltonian", lambda s: 7),  # the costate of time
        ("shooting", lambda s: 9),
        ("transversality", lambda s: s.multipliers.start),
        (
            "junctions",
            lambda s: 8 * len(s.meshes[0].segments) + 5,
        ),  # p_v where the singular arc starts
    ],
)
def test_an_equation_missed_by_a_millionth_fails(shot, check, unknown):
    assert not failed(shot.inspection)
    y = shot.y.copy()
    y[unknown(shot.shooting)] += 1e-6
    at = shot.shooting.evaluate(shot.theta, y)
    assert check in failed(inspect(shot.shooting, shot.watch, y, at))


def test_a_zero_of_a_coarse_shooting_function_fails_reintegration(shot):
    coarse = [Mesh(np.array([0.0, 1.0]))] * 4
    rough = first_shot(shot.model, shot.theta, shot.sketch, coarse)
    assert rough.root.history[-1] < 1e-6
    assert "reintegration" in failed(rough.inspection)


def test_an_extremal_that_steps_over_a_pulse_fails_the_resolution():
    text = line(
        "u + exp(-((t - 0.5) / 0.001)^2)", "initial: 0, final: 1", "minimize: {running: u^2}"
    )
    blind = forced(text, ["regular"], [0, 2], [0, 1])
    assert not failed(blind.inspection)
    assert failed(blind) == {"resolution"}


def test_an_extremal_that_the_grid_beats_fails_the_cost():
    # Either end of the range is an extremal; the lower one is not the optimum.
    text = line(cost="maximize: {terminal: (x + 0.1)^2}")
    lesser = forced(text, ["min"], [0, 2], [0, -2], p=-1)
    assert lesser.is_extremal
    rough = first_solution(lesser.model, lesser.theta)
    assert not chain._cost_check(lesser, rough).passed
    assert ocp.solve(stated(text)).objective == pytest.approx(2.1**2)


def test_a_dip_between_nodes_is_found():
    s = nodes(10)
    found, where = lowest(Curve(np.array([0.0, 1.0]), ((s - 0.4321) ** 2 - 1e-8)[None, :, None]))
    assert (found[0, 3], where[0, 3]) == pytest.approx((-1e-8, 0.4321), rel=1e-6)


def test_the_jacobian_is_exact():
    text = line("u + 2 * sin(t)", cost="maximize: {running: x}", end=6)
    text += "constraints: {top: x^3 <= 8}"
    model = model_of(stated(text))
    own = chain.answer(model, model.values(None)).shot
    assert own.shooting.jumps.stop > own.shooting.jumps.start
    y = own.y + 1e-3 * np.random.default_rng(0).normal(size=len(own.y))
    steps = 1e-6 * np.eye(len(y))
    residual = lambda at: own.shooting.evaluate(own.theta, at).residual
    differences = np.array([residual(y + step) - residual(y - step) for step in steps]).T / 2e-6
    exact = own.shooting.evaluate(own.theta, y, True).jacobian
    assert np.abs(exact - differences).max() < 1e-7 * np.abs(exact).max()


def test_nan_never_passes(shot):
    y = np.full_like(shot.y, np.nan)
    root = replace(shot.root, y=y, at=shot.shooting.evaluate(shot.theta, y))
    assert not any(c.passed for c in replace(shot, root=root).inspection.checks.values())
