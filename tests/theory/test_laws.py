"""The laws of arcs against derivations by hand, at random points. H = p.f - L."""

import casadi as ca
import numpy as np
import pytest
from support import stated

from ocp.errors import NoLaw
from ocp.statement.instance import instance_of
from ocp.theory.arcs import arc_named
from ocp.theory.laws import Constants, explicit, law_of, require_smooth


def instance(rates, running, controls="u", limit=None):
    states = ", ".join(f"{name}: {{rate: {rate}}}" for name, rate in rates.items())
    bounded = ", ".join(f"{name}: {{min: -2, max: 3}}" for name in controls)
    return instance_of(
        stated(
            f"states: {{{states}}}\ncontrols: {{{bounded}}}\ntime: {{final: 1}}\n"
            f"minimize: {{running: {running}}}\n"
            + (f"constraints: {{c: {limit}}}" if limit else "")
        )
    )


class Evaluated:
    """A law at a state x and a costate p, with its unknowns solved for."""

    def __init__(self, instance, name):
        model = instance.model
        arc = arc_named(model, name.split("/"))
        self.law = law = law_of(model, arc)
        u, mu = explicit(law)
        v = ca.vertcat(ca.SX(0, 1), *(u[j] for j in law.free), *(mu[i] for i in law.limits))
        outputs = [u, mu, *ca.substitute([law.entry, law.field, law.switching], [law.v], [v])]
        self._f, self._w = (
            ca.Function("f", [model.z, law.w], outputs),
            Constants(instance.model, (arc,))(instance),
        )

    def __call__(self, x, p):
        found = self._f([*x, 0.3, *p, 0.7], self._w[0])
        self.u, self.mu, self.entry, self.field, self.switching = (o.full().ravel() for o in found)
        return self


def close(values):
    return pytest.approx(values, rel=1e-12, abs=1e-12)


@pytest.fixture
def point():
    return np.random.default_rng(0).uniform(0.3, 1.3, 4)


@pytest.mark.parametrize(("name", "u"), [("min", -2), ("max", 3)])
def test_a_bang_has_no_unknown(point, name, u):
    x, _, p, _ = point
    at = Evaluated(instance({"x": "x * u + t"}, "x^2"), name)([x], [p])
    assert (at.law.v.numel(), at.entry.size, at.u) == (0, 0, [u])
    assert at.field == close([x * u + 0.3, 1, 2 * x - p * u, -p])
    assert at.switching == close([p * x])


def test_regular_controls_make_the_hamiltonian_stationary(point):
    x, _, p, _ = point
    at = Evaluated(instance({"x": "x * u + w"}, "u^2 + u * w + w^2", "uw"), "regular/regular")
    assert at([x], [p]).u == close(np.linalg.solve([[2, 1], [1, 2]], [p * x, p]))
    assert (at.entry.size, at.law.flat) == (0, ())


def test_a_law_with_no_formula_stays_implicit():
    model = instance({"x": "u"}, "exp(u) + u^2").model
    law = law_of(model, arc_named(model, ["regular"]))
    equation = ca.Function("f", [model.z, law.v], [law.equations])
    assert float(equation([0, 0, 5, 0], 0.5)) == close(5 - np.exp(0.5) - 1)
    with pytest.raises(NoLaw, match="no formula"):
        explicit(law)


def test_a_singular_arc(point):
    # H1 = q, H01 = 2v - p, and its derivative is 2 (u - sin x) - (2x + q cos x).
    x, v, p, q = point
    at = Evaluated(instance({"x": "v", "v": "u - sin(x)"}, "x^2 + v^2"), "singular")([x, v], [p, q])
    assert at.entry == close([q, 2 * v - p])
    assert at.u == close([x + np.sin(x) + q * np.cos(x) / 2])
    assert at.law.flat == (0,)


def test_two_singular_controls(point):
    # p' = 2x + y - t and q' = x + 4y stay zero, so 2u + w = 1 and u + 4w = 0.
    x, y, p, q = point
    problem = instance({"x": "u", "y": "w"}, "x^2 + x * y + 2 * y^2 - t * x", "uw")
    at = Evaluated(problem, "singular/singular")([x, y], [p, q])
    assert at.entry == close([p, q, 2 * x + y - 0.3, x + 4 * y])
    assert at.u == close([4 / 7, -1 / 7])
    assert at.law.flat == (0, 1)


def test_a_singular_control_beside_a_regular_one(point):
    # w = (q - x) / 2 and p' = 2x + w, so 0 = 2u + (q' - u) / 2 with q' = 2y.
    x, y, p, q = point
    problem = instance({"x": "u", "y": "w"}, "x^2 + y^2 + x * w + w^2", "uw")
    at = Evaluated(problem, "singular/regular")([x, y], [p, q])
    assert at.u == close([-2 * y / 3, (q - x) / 2])
    assert at.entry == close([p, 2 * x + (q - x) / 2])
    assert at.law.flat == (0,)


def test_a_mixed_constraint(point):
    x, _, p, _ = point
    at = Evaluated(instance({"x": "u"}, "u^2", limit="x * u <= 1"), "c")([x], [p])
    mu = (2 / x - p) / x
    assert [*at.u, *at.mu] == close([1 / x, mu])
    assert at.entry.size == 0
    assert at.field[2] == close(-mu / x)


def test_a_first_order_limit_held_by_a_linear_control(point):
    # c' = u - x^2, and K_u' = p' = 2px + 3 - mu.
    x, _, p, _ = point
    at = Evaluated(instance({"x": "u - x^2"}, "3 * x", limit="x <= 1"), "c")([x], [p])
    assert at.entry == close([x - 1, p])
    assert [*at.u, *at.mu] == close([x**2, 2 * p * x + 3])


def test_a_first_order_limit_held_by_a_regular_control(point):
    # u = p / 2 and c' = u - x, so c'' = (p + 3 - mu) / 2 - (u - x).
    x, _, p, _ = point
    at = Evaluated(instance({"x": "u - x"}, "u^2 + 3 * x", limit="x <= 1"), "c")([x], [p])
    assert at.entry == close([x - 1, p / 2 - x])
    assert [*at.u, *at.mu] == close([p / 2, 3 + 2 * x])
    assert at.law.flat == ()


def test_a_second_order_limit_held_by_a_linear_control(point):
    # c'' = u - x; q' = -p, and q'' = -(q + 3 - mu).
    x, v, p, q = point
    problem = instance({"x": "v", "v": "u - x"}, "3 * x", limit="x <= 1")
    at = Evaluated(problem, "c")([x, v], [p, q])
    assert at.entry == close([x - 1, q, v, -p])
    assert [*at.u, *at.mu] == close([x, q + 3])


def test_a_second_order_limit_held_by_a_regular_control(point):
    # c'' = u = q / 2, c''' = -p / 2, and the next is -(3 - mu) / 2.
    x, v, p, q = point
    problem = instance({"x": "v", "v": "u"}, "u^2 + 3 * x", limit="x <= 1")
    at = Evaluated(problem, "c")([x, v], [p, q])
    assert at.entry == close([x - 1, v, q / 2, -p / 2])
    assert [*at.u, *at.mu] == close([q / 2, 3])


@pytest.mark.parametrize(
    ("rates", "running", "limit", "name", "why"),
    [
        ({"x": "v", "v": "u"}, "x^2", None, "singular", "not of order one"),  # Fuller's problem
        ({"x": "v", "v": "a", "a": "u"}, "u^2", "x <= 1", "c", "has order 3"),
        ({"x": "u", "y": "-y"}, "u^2", "y <= 1", "c", "no free control holds the constraint c"),
    ],
)
def test_an_arc_with_no_law_says_why(rates, running, limit, name, why):
    model = instance(rates, running, limit=limit).model
    with pytest.raises(NoLaw, match=why):
        law_of(model, arc_named(model, [name]))


def test_a_kink_in_the_control_has_no_law():
    with pytest.raises(NoLaw, match="not smooth in the control u"):
        require_smooth(instance({"x": "u"}, "abs(u)").model)
