"""The parts of a statement, each against something made by hand or by SciPy."""

import casadi as ca
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import ocp
from ocp.statement.control_set import best_controls, is_affine
from ocp.statement.graph import Graph, is_linear, is_smooth, terms_of, with_safe_norms
from ocp.statement.instance import instance_of
from ocp.statement.model import per_model
from ocp.statement.scales import measure
from ocp.statement.serialization import deserialized, serialized
from ocp.statement.tables import polynomial, table_of

X, Y = ca.SX.sym("x"), ca.SX.sym("y")
NO_SIDES = np.zeros(0)


def pushed(running, unit=1.0, **bounds):
    """x' = u from 0 to `unit` in a time of 2."""
    problem = ocp.Problem()
    problem.state("x", initial=0, final=unit)
    u = problem.control("u", **bounds)
    problem.dynamics(x=u)
    problem.time(final=2)
    problem.minimize(running=running(u))
    return instance_of(problem, None)


@pytest.mark.parametrize(
    "value, smooth, linear",
    [
        (2 * X + ca.fabs(Y), True, True),
        (ca.sin(X), True, False),
        (ca.fabs(X), False, False),
        (ca.fmax(X, 1), False, False),
        (ca.floor(X), False, False),
    ],
)
def test_a_kink_counts_only_in_the_symbols_that_are_asked_for(value, smooth, linear):
    assert (is_smooth(value, X), is_linear(value, X)) == (smooth, linear)


def test_the_terms_of_a_sum_are_found():
    assert len(list(terms_of(X * Y - 3 + ca.sin(X + Y), set()))) == 3


def test_a_norm_has_a_finite_slope_at_zero_and_keeps_its_value():
    norm, both = with_safe_norms(Graph(ca.sqrt(X**2 + Y**2))), ca.vertcat(X, Y)
    evaluate = ca.Function("f", [both], [norm, ca.gradient(norm, both)])
    assert float(evaluate([3, 4])[0]) == 5
    assert evaluate([0, 0])[1].full().ravel().tolist() == [0, 0]


def test_expressions_come_back_from_text_with_their_shared_symbol():
    symbol, value = deserialized(serialized([X, ca.sin(X) * X]))
    assert float(ca.Function("f", [symbol], [value])(2)) == pytest.approx(2 * np.sin(2))


def test_the_pieces_of_a_cubic_table_are_those_of_scipys_spline():
    x, y = np.array([0, 1, 2.5, 3, 5]), np.array([1, -2, 0.5, 4, 3])
    table, at = table_of("p", x, y, None, "cubic", None), np.linspace(0.1, 4.9, 17)
    rows = table.pieces[np.searchsorted(table.starts[1:], at, "right")]
    found = [float(polynomial(row[2:], ca.DM(a - row[0]))) for row, a in zip(rows, at, strict=True)]
    assert found == pytest.approx(CubicSpline(x, y)(at))


def test_the_lowered_model_has_time_as_its_last_state():
    instance = pushed(lambda u: u**2)
    f, L, _, _ = instance.values(np.array([[0.3, 1.0]]), np.array([4.0]), NO_SIDES)
    assert (f.tolist(), L.tolist()) == ([[4, 1]], [16])


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_scales_follow_the_units_of_the_trajectory(unit):
    t = np.linspace(0, 2, 9)
    x, u = np.column_stack([unit * t / 2, t]), np.full((9, 1), unit / 2)
    scales = measure(pushed(lambda u: u**2, unit), x, u, np.zeros((9, 0)))
    assert [*scales.x, *scales.u, scales.time] == pytest.approx([unit, 2, unit / 2, 2])


def test_the_best_control_is_found_beyond_a_valley():
    """With p = 0, H = -(u^2 - 1)^2 + u / 10 has maxima near -1 and 1, which differ by 0.2."""
    instance = pushed(lambda u: (u**2 - 1) ** 2 - u / 10, min=-2, max=2)
    x, u, sigma = np.array([[0, 0], [1, 2.0]]), np.full((2, 1), -1.0), np.zeros((2, 0))
    best = best_controls(instance, measure(instance, x, u, sigma), np.hstack([x, 0 * x]), u, sigma)
    assert not is_affine(instance.model)
    assert best.u == pytest.approx(1.012, abs=5e-3)
    assert best.gain == pytest.approx(0.2006, abs=1e-3)


def test_what_is_built_for_a_model_depends_on_every_argument():
    @per_model
    def built(model, a=0, *, b=0):
        return [a, b]

    model = pushed(lambda u: u**2).model
    assert [built(model, 1), built(model, 1, b=2), built(model, a=3)] == [[1, 0], [1, 2], [3, 0]]
    assert built(model, 1, b=2) is built(model, 1, b=2)


@pytest.mark.parametrize(
    "declare, message",
    [
        (lambda p: p.table("p", "a", "b", file=3), "expected a path"),
        (lambda p: p.table("p", [0, 1], [0, 1], kind=np.ones(2)), "its kind is"),
        (lambda p: p.constraint(np.ones(2), p.t <= 1), "name"),
        (lambda p: p.state("x", size=10**12), "components"),
    ],
)
def test_an_argument_of_the_wrong_kind_is_named(declare, message):
    with pytest.raises(ocp.InputError, match=message):
        declare(ocp.Problem())
