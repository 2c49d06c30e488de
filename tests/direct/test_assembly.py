"""The NLP's layout against one made by hand, and its derivatives against CasADi's."""

import casadi as ca
import numpy as np
import pytest

from ocp.direct.blocks import BlockUse, Nlp, NlpBlock
from ocp.direct.grid import Grid
from ocp.direct.layout import layout_of


def test_the_layout_of_two_phases():
    t = np.array([0, 1, 2, 2, 5.0])
    grid = Grid(np.column_stack([0 * t, t]), np.zeros((3, 2, 1)), np.array([[0], [0], [1]]))
    assert grid.cell_nodes.tolist() == [[0, 1], [1, 2], [3, 4]]
    assert (grid.t.tolist(), grid.spans.tolist()) == ([0, 1, 2, 5], [2, 3])
    at = layout_of(grid, width=1, ends=2)
    assert at.node.tolist() == [[0, 1], [3, 4], [6, 7], [8, 9], [11, 12]]
    assert at.inner.tolist() == [[2], [5], [10]]
    assert (at.span.tolist(), at.slack.tolist(), at.size) == ([13, 14], [15, 16], 17)
    assert at.by_cell.tolist() == [[0, 1, 2, 3, 4, 13], [3, 4, 5, 6, 7, 13], [8, 9, 10, 11, 12, 14]]
    assert at.by_event.tolist() == [[6, 7, 8, 9]]


def link(v, data, shared):
    rows = ca.vertcat(v[2] - v[0] * ca.sin(v[1]), shared * v[1] ** 2 - data)
    return data * v[0] ** 2 * ca.exp(v[2]), rows


def ends(v, data, shared):
    return shared * v[0] * v[1], data * v[1] ** 3


# Copies that share variables, and one row that is left out.
COPIES = [
    (link, np.array([[0, 1, 2], [2, 3, 4]]), np.array([[True, False], [True, True]])),
    (ends, np.array([[0, 4]]), np.array([[True]])),
]


@pytest.fixture(scope="module")
def nlp():
    uses = []
    for terms, variables, keep in COPIES:
        symbols = ca.SX.sym("v", variables.shape[1]), ca.SX.sym("data"), ca.SX.sym("shared")
        uses.append(BlockUse(NlpBlock(*symbols, *terms(*symbols)), variables, keep))
    return Nlp(5, uses)


def test_the_assembled_derivatives_are_those_of_the_whole_program(nlp):
    rng = np.random.default_rng(0)
    point, p, duals, weight = rng.normal(size=5), rng.normal(size=4), rng.normal(size=4), 0.7
    x, cost, rows, data = ca.SX.sym("x", 5), 0, [], iter(p[1:].tolist())
    for terms, variables, keep in COPIES:
        for index, kept in zip(variables.tolist(), keep, strict=True):
            copy_cost, copy_rows = terms(x[index], next(data), float(p[0]))
            cost += copy_cost
            rows.append(copy_rows[np.flatnonzero(kept).tolist()])
    g = ca.vertcat(*rows)
    hessian = ca.triu(ca.hessian(weight * cost + ca.dot(ca.DM(duals), g), x)[0])
    whole = ca.Function("whole", [x], [cost, ca.gradient(cost, x), g, ca.jacobian(g, x), hessian])
    assembled = [
        *nlp.derivatives["grad_f"](point, p),
        *nlp.derivatives["jac_g"](point, p),
        nlp.derivatives["hess_lag"](point, p, weight, duals),
    ]
    for found, expected in zip(assembled, whole(point), strict=True):
        assert found.full() == pytest.approx(expected.full(), rel=1e-13, abs=1e-14)
    assert assembled[3].sparsity() == whole.sparsity_out(3)
    lagrangian = float(assembled[0]) + duals @ assembled[2].full().ravel()
    assert nlp.lagrangian(point, p, duals) == pytest.approx(lagrangian)


def test_unpacking_gives_zero_for_a_row_that_was_left_out(nlp):
    packed = nlp.pack([np.array([[1, 2], [3, 4]]), np.array(5)])
    assert packed.tolist() == [1, 3, 4, 5]
    assert [rows.tolist() for rows in nlp.unpack(packed)] == [[[1, 0], [3, 4]], [[5]]]
