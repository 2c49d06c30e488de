"""One cell of each scheme, against exponentials and polynomials."""

import casadi as ca
import numpy as np
import pytest

from ocp.direct.schemes import hermite, hermite_simpson, radau

SCHEMES = {"Hermite-Simpson": (1, 4), "Radau": (3, 5)}  # unknown states in a cell, and the order


def step(scheme, z):
    """Return x(1) and the integral of x, by one cell of x' = z x from x(0) = 1."""
    v, start = ca.SX.sym("v", SCHEMES[scheme][0]), ca.SX(1)
    rates = lambda x, s: (z * x, x)
    cell = (
        radau(start, ca.vertsplit(v), rates)
        if scheme == "Radau"
        else hermite_simpson(start, v, rates)
    )
    defects = ca.vertcat(*cell.defects)
    A, b = ca.Function("linear", [v], [ca.jacobian(defects, v), defects])(0)
    values = ca.Function("values", [v], [cell.x(1.0), cell.cost])(ca.solve(A, -b))
    return [float(value) for value in values]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_error_of_one_cell_is_of_one_order_above_the_scheme(scheme):
    coarse, fine = (abs(step(scheme, h)[0] - np.exp(h)) for h in (0.1, 0.05))
    assert np.log2(coarse / fine) == pytest.approx(SCHEMES[scheme][1] + 1, abs=0.1)


@pytest.mark.parametrize("z", [0.5, -2.0, -1e4])
def test_each_scheme_is_its_pade_approximant(z):
    """So Radau's damps a stiff mode, and Hermite-Simpson does not."""
    simpson = (1 + z / 2 + z**2 / 12) / (1 - z / 2 + z**2 / 12)
    radau_iia = (1 + 2 * z / 5 + z**2 / 20) / (1 - 3 * z / 5 + 3 * z**2 / 20 - z**3 / 60)
    assert step("Hermite-Simpson", z)[0] == pytest.approx(simpson, rel=1e-9)
    assert step("Radau", z)[0] == pytest.approx(radau_iia, rel=1e-9)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_cost_is_integrated_as_a_state_is(scheme):
    end, cost = step(scheme, 0.7)
    assert 0.7 * cost == pytest.approx(end - 1, rel=1e-12)


def test_hermite_interpolation_is_exact_for_a_cubic():
    cubic, s = np.polynomial.Polynomial([1, -2, 3, 5]), np.linspace(0, 1, 7)
    slope = cubic.deriv()
    assert hermite(s, cubic(0), cubic(1), slope(0), slope(1)) == pytest.approx(cubic(s))
