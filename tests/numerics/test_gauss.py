"""Gauss collocation and its condensed Newton step, on initial value problems."""

from math import factorial
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import expm

from ocp.numerics import condensing
from ocp.numerics.condensing import Sizes, condense
from ocp.numerics.curve import Curve
from ocp.numerics.factor import BlockRows
from ocp.numerics.gauss import STAGES, Dae, Steps
from ocp.numerics.newton import newton

NO_CONSTANTS = np.zeros((1, 0))


class Initial:
    """From `start`, for the time `T`. The unknowns are the stages, the nodes and the duration."""

    def __init__(self, system, start, T, breaks, algebraic=0):
        z, v = ca.SX.sym("z", len(start)), ca.SX.sym("v", algebraic)
        F, G, L = system(z, v)
        self.start, self.T, self.breaks = np.array(start, float), T, np.array(breaks, float)
        self.steps = steps = Steps([Dae(z, v, ca.SX(0, 1), F, ca.SX(G), ca.SX(L))], [self.breaks])
        count, rng = len(breaks) - 1, np.random.default_rng(0)
        node, v_size, G_size = (
            rng.uniform(0.5, 2, shape)
            for shape in ((count + 1, len(start)), (count, algebraic), (count, algebraic))
        )
        self.sizes = Sizes(node, [v_size], [G_size], 1.5)
        self.scale = np.append(self.sizes.of_unknowns(steps), 1.5)
        stage = np.append(start, np.zeros(algebraic))
        guess = [np.tile(stage, count * STAGES), np.tile(start, count + 1), [T]]
        self.guess = np.concatenate(guess) / self.scale

    def evaluate(self, y):
        Y = y * self.scale
        rows, cost = self.steps.residual(Y, NO_CONSTANTS, Y[-1:])
        outer = [*(self.steps.node_values(Y)[0] - self.start), Y[-1] - self.T]
        residual = np.append(rows / self.sizes.of_rows(self.steps), outer)
        return SimpleNamespace(residual=residual, cost=cost)

    def linearise(self, y):
        Y, d = y * self.scale, self.steps.d
        outer = BlockRows(2 * d + 1)
        outer.add((0, np.diag(self.sizes.node[0])))
        outer.add((2 * d, np.array([[self.sizes.T]])))
        return condense(self.steps, self.sizes, Y, NO_CONSTANTS, Y[-1:], outer, np.ones(d + 1))

    def solve(self):
        root = newton(self.evaluate, self.linearise, self.guess)
        assert root.converged
        Y = root.y * self.scale
        curve = Curve(self.T * self.breaks, self.steps.polynomials(Y, self.steps.batches[0]))
        return self.steps.node_values(Y), curve, root.at.cost


def linear(A):
    return lambda z, v: (ca.DM(A) @ z, ca.SX(0, 1), 0)


@pytest.mark.parametrize("rate", [-1e6, -30.0, -1.0, 6.0])
def test_one_step_is_the_diagonal_pade_approximant(rate):
    S = STAGES
    terms = [factorial(2 * S - j) / factorial(j) / factorial(S - j) for j in range(S, -1, -1)]
    z, _, _ = Initial(linear([[rate]]), [1], 1, [0, 1]).solve()
    pade = np.polyval(terms, rate) / np.polyval(terms, -rate)
    assert z[-1, 0] == pytest.approx(pade, rel=1e-9)


def test_the_order_is_16_at_the_nodes_and_9_between():
    def errors(T, count):
        z, curve, _ = Initial(
            linear([[0, 1], [-1, 0]]), [0, 1], T, np.linspace(0, 1, count + 1)
        ).solve()
        t = np.linspace(0, T, 2001)
        assert np.hypot(*z.T) == pytest.approx(1, abs=1e-12)  # it is symplectic
        return np.hypot(z[-1, 0] - np.sin(T), z[-1, 1] - np.cos(T)), np.abs(
            curve(t)[:, 0] - np.sin(t)
        ).max()

    assert np.log2(errors(40, 8)[0] / errors(40, 16)[0]) == pytest.approx(16, abs=0.5)
    assert np.log2(errors(12, 8)[1] / errors(12, 16)[1]) == pytest.approx(9, abs=0.5)


def test_a_stiff_problem_takes_long_steps():
    # Prothero and Robinson's: x = sin t, with steps of 250,000 time constants.
    system = lambda z, v: (
        ca.vertcat(ca.cos(z[1]) - 1e6 * (z[0] - ca.sin(z[1])), 1),
        ca.SX(0, 1),
        0,
    )
    z, _, _ = Initial(system, [0, 0], 2, np.linspace(0, 1, 9)).solve()
    assert z[:, 0] == pytest.approx(np.sin(np.linspace(0, 2, 9)), abs=1e-11)


def logarithm(z, v):
    """exp(v) = z and z' = z v, so v = exp(t) from z = e."""
    return z * v, ca.exp(v) - z, v


@pytest.mark.parametrize("largest_dense", [0, 200])
def test_an_algebraic_unknown_and_the_cost(monkeypatch, largest_dense):
    monkeypatch.setattr(condensing, "LARGEST_DENSE", largest_dense)
    z, curve, cost = Initial(logarithm, [np.e], 0.5, [0, 0.3, 0.6, 1], algebraic=1).solve()
    assert (z[-1, 0], cost) == pytest.approx((np.exp(np.exp(0.5)), np.exp(0.5) - 1), rel=1e-11)
    t = np.linspace(0, 0.5, 11)
    assert curve(t)[:, 1] == pytest.approx(np.exp(t), rel=1e-10)


@pytest.mark.parametrize("largest_dense", [0, 200])
def test_the_condensed_step_undoes_finite_differences(monkeypatch, largest_dense):
    monkeypatch.setattr(condensing, "LARGEST_DENSE", largest_dense)
    system = lambda z, v: (ca.vertcat(z[1] * v, ca.sin(z[0]) - v), v + v**3 - z[0] * z[1], 0)
    own = Initial(system, [1, 0.5], 2, [0, 0.2, 0.7, 1], algebraic=1)
    y = own.guess + 0.1 * np.random.default_rng(1).normal(size=len(own.guess))
    factor, residual = own.linearise(y), lambda at: own.evaluate(at).residual
    undone = [factor.solve(residual(y + h) - residual(y - h)) / 2e-6 for h in 1e-6 * np.eye(len(y))]
    assert np.abs(undone - np.eye(len(y))).max() < 1e-7


def test_a_system_large_enough_for_sparse_steps():
    d = 30
    assert STAGES * d > condensing.LARGEST_DENSE
    A, start = np.eye(d, k=1) + 0.5 * np.eye(d, k=-1) - 2 * np.eye(d), np.cos(np.arange(d))
    z, _, _ = Initial(linear(A), start, 1.5, [0, 0.3, 0.6, 1]).solve()
    assert z[-1] == pytest.approx(expm(1.5 * A) @ start, abs=1e-12)


def test_a_law_that_does_not_determine_its_unknown_has_no_factor():
    own = Initial(lambda z, v: (z, v**2, 0), [1], 1, [0, 1], algebraic=1)
    assert own.linearise(own.guess) is None
