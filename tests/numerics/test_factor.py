"""Each factorisation against NumPy's least squares."""

import numpy as np
import pytest

from ocp.numerics.factor import BlockRows, Bordered, DenseFactor, SparseFactor, dense_factor
from ocp.numerics.reduction import Reduction


@pytest.fixture
def normal():
    rng = np.random.default_rng(0)
    return lambda *shape: rng.normal(size=shape)


def least_squares(J, rhs, tolerance=1e-10):
    return pytest.approx(np.linalg.lstsq(J, rhs, rcond=1e-11)[0], abs=tolerance)


@pytest.mark.parametrize(
    ("rows", "columns", "rank"), [(6, 6, 6), (9, 5, 5), (4, 7, 4), (6, 6, 4), (9, 5, 3), (4, 7, 2)]
)
def test_a_dense_factor(normal, rows, columns, rank):
    J, rhs, other = normal(rows, rank) @ normal(rank, columns), normal(rows), normal(columns)
    factor = dense_factor(J)
    assert factor.solve(rhs) == least_squares(J, rhs)
    assert factor.solve_transposed(other) == least_squares(J.T, other)
    Z = factor.null_space
    assert Z.shape == (columns, columns - rank)
    assert np.allclose(Z.T @ Z, np.eye(columns - rank), rtol=0, atol=1e-12)
    assert np.abs(J @ Z).max(initial=0) < 1e-12


def test_blocks_that_overlap_add_up():
    rows = BlockRows(3)
    rows.add((0, np.array([[1.0, 2.0]])), (1, np.array([[10.0, 20.0]])))
    rows.add((2, np.array([[3.0], [4.0]])))
    assert rows.dense().tolist() == [[1, 12, 20], [0, 0, 3], [0, 0, 4]]


def banded(normal, blocks, kind):
    rows, J = BlockRows(4 * blocks), np.zeros((4 * blocks + 4, 4 * blocks))
    for k in range(blocks):
        own, following, column = (
            4 * np.eye(4) + normal(4, 4) / 2,
            normal(4, 4) / 2,
            (k + 1) % blocks,
        )
        if kind == "deficient" and k == 3:
            own[1], following[1] = own[0], following[0]
        rows.add((4 * k, own), (4 * column, following))
        J[4 * k : 4 * k + 4, 4 * k : 4 * k + 4] = own
        J[4 * k : 4 * k + 4, 4 * column : 4 * column + 4] = following
    if kind != "tall":
        return rows, J[:-4]
    J[-4:, :4] = normal(4, 4)
    rows.add((0, J[-4:, :4]))
    return rows, J


@pytest.mark.parametrize(
    ("blocks", "expected", "kind"),
    [
        (10, DenseFactor, "square"),
        (10, DenseFactor, "tall"),
        (10, DenseFactor, "deficient"),
        (80, SparseFactor, "square"),
        (80, SparseFactor, "tall"),
    ],
)
def test_block_rows_are_solved_in_least_squares(normal, blocks, expected, kind):
    rows, J = banded(normal, blocks, kind)
    sizes = 1 + np.abs(normal(len(J)))
    J, factor = J / sizes[:, None], rows.factorise(sizes)
    rhs = J @ normal(J.shape[1]) if kind == "deficient" else normal(len(J))
    assert isinstance(factor, expected)
    assert factor.solve(rhs) == least_squares(J, rhs, 1e-8)


def test_a_sparse_factor_meets_rows_that_repeat_each_other(normal):
    rows, J = banded(normal, 80, "deficient")
    rhs = J @ normal(J.shape[1])
    assert J @ rows.factorise().solve(rhs) == pytest.approx(rhs, abs=1e-10)


@pytest.mark.parametrize("blocks", [10, 80])
def test_a_matrix_that_is_not_finite_has_no_factor(normal, blocks):
    rows, _ = banded(normal, blocks, "square")
    rows.add((0, np.array([[np.nan]])))
    assert rows.factorise() is None


def test_a_bordered_factor(normal):
    J, column, row, rhs = normal(5, 5), normal(5), normal(6), normal(6)
    whole, factor = (
        np.vstack([np.column_stack([J, column]), row]),
        Bordered(dense_factor(J), column, row),
    )
    assert factor.solve(rhs) == least_squares(whole, rhs)
    assert factor.direction == least_squares(whole, np.eye(6)[-1])


@pytest.mark.parametrize("counts", [[1], [2], [7], [16], [5, 1, 8]])
def test_cyclic_reduction_keeps_the_solutions_of_its_chains(normal, counts):
    d, chain = 3, np.repeat(range(len(counts)), counts)
    rows, start = normal(len(chain), d, 2 * d + 1), np.arange(len(chain)) + chain
    z, T = normal(len(chain) + len(counts), d), normal(len(counts))
    rhs = np.einsum("kij,kj->ki", rows, np.column_stack([z[start], z[start + 1], T[chain]]))
    reduction = Reduction(rows.copy(), chain)
    reduced, parts = reduction.reduce(rhs.copy())
    last = np.cumsum(counts) + np.arange(len(counts))
    ends = np.stack([z[last - counts], z[last]], axis=1)
    unknowns = np.column_stack([ends.reshape(len(counts), -1), T])
    assert np.einsum("kij,kj->ki", reduction.rows, unknowns) == pytest.approx(reduced, abs=1e-12)
    assert (np.linalg.matrix_rank(reduction.rows) == d).all()
    assert reduction.expand(ends, T, parts) == pytest.approx(z, abs=1e-10)


def test_cyclic_reduction_is_stable_where_modes_grow():
    # x'' = x on [0, 200] with x = 1 at both ends. The transition matrix has entries of 1e86.
    step = np.array([[np.cosh(1), np.sinh(1)], [np.sinh(1), np.cosh(1)]])
    rows = np.tile(np.hstack([-step, np.eye(2), np.zeros((2, 1))]), (200, 1, 1))
    reduction = Reduction(rows, np.zeros(200, int))
    reduced, parts = reduction.reduce(np.zeros((200, 2)))
    system = np.vstack([reduction.rows[0, :, :-1], np.eye(4)[[0, 2]]])
    ends = np.linalg.solve(system, [*reduced[0], 1, 1]).reshape(1, 2, 2)
    x = reduction.expand(ends, np.zeros(1), parts)[:, 0]
    assert x == pytest.approx(np.cosh(np.arange(201) - 100) / np.cosh(100), abs=1e-13)
