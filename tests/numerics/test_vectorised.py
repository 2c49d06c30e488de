"""Many rows through NumPy, against CasADi's own evaluation."""

import casadi as ca
import numpy as np
import pytest

from ocp.numerics.kernels import MANY_ROWS, Kernel, function
from ocp.numerics.vectorised import UFUNCS, vectorised

EDGES = [0.0, -0.0, 1.0, -1.0, 0.5, -2.5, 3.0, 1e300, np.inf, -np.inf, np.nan]


@pytest.mark.parametrize("op", UFUNCS)
def test_each_operation_is_casadi_s_at_the_edges_too(op):
    x = ca.SX.sym("x", 2)
    if op == ca.OP_CONSTPOW:
        value = x[0] ** 3.5
    else:
        value = ca.SX.unary(op, x[0]) if UFUNCS[op].nin == 1 else ca.SX.binary(op, x[0], x[1])
    f, rows = function([x], [value]), np.array([(a, b) for a in EDGES for b in EDGES])
    (found,) = vectorised(f)([rows], len(rows))
    np.testing.assert_allclose(found, f.map(len(rows))(rows.T).full().T, rtol=1e-14)


@pytest.mark.parametrize("kink", [lambda v: v, lambda v: ca.if_else(v > 1, v, 0)])
def test_many_rows_give_what_each_gives_alone(kink):
    x, shared, own = ca.SX.sym("x", 2), ca.SX.sym("shared", 2), ca.SX.sym("own")
    rows = ca.vertcat(2 * x[0] * ca.exp(shared[0] * x[1]), kink(x[1]) ** own / shared[1], x[0], 7)
    kernel = Kernel(function([x, shared, own], [rows, ca.jacobian(rows, x), ca.SX(0, 1)]))
    rng = np.random.default_rng(0)
    points, fixed, shares = (rng.uniform(1, 2, size) for size in ((MANY_ROWS, 2), 2, (4, 1)))
    found = kernel.at_each(points, fixed, shares)
    for k in range(0, MANY_ROWS, 97):
        alone = kernel(points[k], fixed, shares[4 * k // MANY_ROWS])
        for many, one in zip(found, alone, strict=True):
            np.testing.assert_allclose(many[k], one, rtol=1e-14)
