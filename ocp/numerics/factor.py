"""Jacobians as rows of dense blocks, and their factorisations.

Newton's method, continuation and the SQP method see a Jacobian only as a `Factor`. Generated
conditions can repeat each other, and multipliers need not be unique, so every solve is the
least-squares one of least norm.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from . import tolerances
from .kernels import Array

MOST_DENSE_COLUMNS = 300  # columns; beyond, a matrix that is mostly zeros is factorised as sparse
SPARSE_FILL = 0.1  # share of its entries that such a matrix has at most
DAMPING = 1e-8  # less would let rounding into the null space; Newton's method makes up for it
AUGMENTED = 1e-5  # weight of the residual in the augmented system, near its least singular value


class Factor(Protocol):
    def solve(self, rhs: Array) -> Array:
        """Return the `d` of least norm that minimises `|J d - rhs|`."""


class BlockRows:
    """A matrix that is built row by row, from dense blocks."""

    def __init__(self, width: int) -> None:
        self.height, self.width = 0, width
        self._blocks: list[tuple[int, int, Array]] = []

    def add(self, *blocks: tuple[int, Array]) -> None:
        """New rows. Each block is its first column and its values; overlapping ones add up."""
        self._blocks += [(self.height, column, values) for column, values in blocks]
        self.height += len(blocks[0][1])

    def dense(self) -> Array:
        matrix = np.zeros((self.height, self.width))
        for row, column, values in self._blocks:
            matrix[row : row + len(values), column : column + values.shape[1]] += values
        return matrix

    def factorise(self, row_sizes: Array | float = 1.0) -> Factor | None:
        """Return the factors of the matrix with each row divided by its size. None if it is not
        finite."""
        sizes = np.broadcast_to(row_sizes, self.height)
        filled = sum(np.count_nonzero(values) for _, _, values in self._blocks)
        if self.width <= MOST_DENSE_COLUMNS or filled > SPARSE_FILL * self.height * self.width:
            return dense_factor(self.dense() / sizes[:, None])
        places = [np.nonzero(values) for _, _, values in self._blocks]
        parts = [
            (row + i, column + j, values[i, j])
            for (row, column, values), (i, j) in zip(self._blocks, places, strict=True)
        ]
        rows, columns, entries = map(np.concatenate, zip(*parts, strict=True))
        if not np.isfinite(entries).all():
            return None
        try:
            return SparseFactor(self.height, self.width, rows, columns, entries / sizes[rows])
        except RuntimeError:  # SuperLU met a zero pivot
            return None


@dataclass(frozen=True, eq=False)
class DenseFactor:
    """The pseudo-inverse of J, and an orthonormal basis of its null space, in columns."""

    _inverse: Array
    null_space: Array

    def solve(self, rhs: Array) -> Array:
        return self._inverse @ rhs

    def solve_transposed(self, rhs: Array) -> Array:
        """Return the multipliers `y` of least norm that minimise `|J^T y - rhs|`."""
        return rhs @ self._inverse


def dense_factor(J: Array, rank: float = tolerances.RANK) -> DenseFactor | None:
    """Factorise by LU or QR where J plainly has full rank; otherwise by the SVD, which is far
    slower."""
    if not np.isfinite(J).all():
        return None
    rows, columns = J.shape
    least = min(rows, columns)
    if rows == columns > 0:
        with suppress(np.linalg.LinAlgError):
            inverse = np.linalg.inv(J)
            if np.abs(inverse).max() * np.abs(J).max() < 1 / tolerances.INDEPENDENT:
                return DenseFactor(inverse, np.zeros((columns, 0)))
    try:
        Q, R = np.linalg.qr(J) if rows >= columns else np.linalg.qr(J.T, "complete")
        pivots = np.abs(R.diagonal())
        if pivots.min() > tolerances.INDEPENDENT * pivots.max():
            inverse = np.linalg.solve(R[:least], Q[:, :least].T)
            if rows >= columns:
                return DenseFactor(inverse, np.zeros((columns, 0)))
            return DenseFactor(inverse.T, Q[:, rows:])
        U, values, Vt = np.linalg.svd(J)
    except np.linalg.LinAlgError:
        return None
    kept = int((values > rank * values[0]).sum())
    return DenseFactor(Vt[:kept].T @ (U[:, :kept] / values[:kept]).T, Vt[kept:].T)


class SparseFactor:
    """The LU factors of the damped augmented system (Bjorck 1996, section 2.5):

        [ a I     J    ] [ r / a ]   [ rhs ]
        [ J^T  -e^2/a I] [   d   ] = [  0  ]

    which gives `(J^T J + e^2 I) d = J^T rhs` without squaring the condition number.
    """

    def __init__(self, height: int, width: int, rows: Array, columns: Array, values: Array) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        J = sparse.coo_array((values, (rows, columns)), shape=(height, width))
        damping = DAMPING**2 / AUGMENTED
        blocks = [
            [AUGMENTED * sparse.eye_array(height), J],
            [J.T, -damping * sparse.eye_array(width)],
        ]
        self._lu, self._zeros = splu(sparse.block_array(blocks, format="csc")), np.zeros(width)

    def solve(self, rhs: Array) -> Array:
        return np.asarray(self._lu.solve(np.concatenate([rhs, self._zeros]))[len(rhs) :])


class Bordered:
    """`[[J, column], [row]]` from a factor of J, by block elimination (Keller 1977)."""

    def __init__(self, inner: Factor, column: Array, row: Array) -> None:
        self._inner, self._row = inner, row
        along = np.append(-inner.solve(column), 1.0)
        self.direction = along / (row @ along)  # [J, column] maps it to 0, and `row` to 1

    def solve(self, rhs: Array) -> Array:
        particular = np.append(self._inner.solve(rhs[:-1]), 0.0)
        return particular + (rhs[-1] - self._row @ particular) * self.direction
