"""A sparse NLP assembled from small repeated blocks.

Each block is differentiated once, as SX, and mapped. That builds several times faster than
differentiating the whole NLP.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ..numerics.kernels import Array
from .ipopt import Ipopt

Index = NDArray[np.intp]


class NlpBlock:
    """A term of the cost and some rows, in variables `v` and constants.

    Each copy of the block has its `data`, and all have the same `shared` constants.
    """

    def __init__(self, v: ca.SX, data: ca.SX, shared: ca.SX, cost: ca.SX, rows: ca.SX) -> None:
        cost, rows = ca.cse([ca.densify(cost), ca.densify(rows)])
        weights = ca.SX.sym("weights", 1 + rows.numel())
        jacobian = ca.jacobian(rows, v)
        hessian = ca.triu(ca.hessian(ca.dot(weights, ca.vertcat(cost, rows)), v)[0])
        gradient = ca.densify(ca.gradient(cost, v))
        inputs, self.has_no_cost = [v, data, shared], cost.is_zero()
        self.cost = ca.Function("cost", inputs, [cost])
        self.rows = ca.Function("rows", inputs, [rows])
        self.gradient = ca.Function("gradient", inputs, [gradient])
        self.jacobian = ca.Function("jacobian", inputs, [jacobian.nz[:]])
        self.hessian = ca.Function("hessian", [*inputs, weights], [hessian.nz[:]])
        self.jacobian_entries = np.array(jacobian.sparsity().get_triplet(), np.intp)
        self.hessian_entries = np.array(hessian.sparsity().get_triplet(), np.intp)


@dataclass(frozen=True)
class BlockUse:
    """Copies of a block, one in each row of the arrays."""

    block: NlpBlock
    variables: Index  # increasing along a row, so that upper triangles stay upper
    keep: NDArray[np.bool_]  # the rows that enter the NLP


class Nlp:
    """The sum of the blocks' costs, subject to their kept rows, in `size` variables.

    Its parameters are the shared constants, and then each use's data.
    """

    def __init__(self, size: int, uses: list[BlockUse]) -> None:
        self.uses = uses
        shared_size = uses[0].block.cost.nnz_in(2)
        offsets = np.cumsum([0, shared_size, *(len(u.keep) * u.block.cost.nnz_in(1) for u in uses)])
        self._first_rows = np.cumsum([0, *(use.keep.sum() for use in uses)])
        count = int(self._first_rows[-1])
        x, p = ca.MX.sym("x", size), ca.MX.sym("p", int(offsets[-1]))
        lam_f, lam_g = ca.MX.sym("lam_f"), ca.MX.sym("lam_g", count)
        duals = ca.vertcat(lam_g, lam_f, 0)
        shared, *data = ca.vertsplit(p, offsets.tolist())
        cost, rows, gradient, jacobian, hessian = (
            ca.MX(0),
            [],
            _SparseSum(),
            _SparseSum(),
            _SparseSum(),
        )
        for use, use_data, first in zip(uses, data, self._first_rows, strict=False):
            block, copies = use.block, len(use.keep)
            if not use.keep.any() and block.has_no_cost:
                continue
            # Each kept row's place in the NLP, and -1 for the others.
            row = np.where(use.keep, first + np.cumsum(use.keep).reshape(use.keep.shape) - 1, -1)
            inputs = [_gather(x, use.variables), ca.reshape(use_data, -1, copies), shared]
            cost += ca.sum2(block.cost.map(copies)(*inputs))
            rows.append(_gather(block.rows.map(copies)(*inputs), np.flatnonzero(use.keep)[None]))
            gradient.add(block.gradient.map(copies)(*inputs), use.variables, 0 * use.variables)
            i, j = block.jacobian_entries
            jacobian.add(block.jacobian.map(copies)(*inputs), row[:, i], use.variables[:, j])
            # Places in `duals`: the cost's weight, then each row's multiplier, or its final zero.
            weights = np.column_stack([np.full(copies, count), np.where(use.keep, row, count + 1)])
            i, j = block.hessian_entries
            values = block.hessian.map(copies)(*inputs, _gather(duals, weights))
            hessian.add(values, use.variables[:, i], use.variables[:, j])
        g = ca.vertcat(*rows)
        self._values = [x, p], [cost, g]
        self.derivatives = {
            "grad_f": ca.Function("grad_f", [x, p], [cost, ca.densify(gradient.matrix(size, 1))]),
            "jac_g": ca.Function("jac_g", [x, p], [g, jacobian.matrix(count, size)]),
            "hess_lag": ca.Function("hess_lag", [x, p, lam_f, lam_g], [hessian.matrix(size, size)]),
        }
        self.solve = Ipopt({"x": x, "p": p, "f": cost, "g": g}, self.derivatives)

    def lagrangian(self, x: Array, p: Array, duals: Array) -> float:
        """Return the cost plus the rows times their `duals`."""
        cost, rows = ca.Function("values", *self._values)(x, p)
        return float(cost) + float(duals @ rows.full().ravel())

    def pack(self, rows: list[Array]) -> Array:
        """Return one value for each row of the NLP, from one for each row of each block."""
        pairs = zip(rows, self.uses, strict=True)
        return np.concatenate([np.broadcast_to(r, use.keep.shape)[use.keep] for r, use in pairs])

    def unpack(self, values: Array) -> list[Array]:
        """Return an array (copy, row) for each use, with zero for the rows that were left out."""
        result = [np.zeros(use.keep.shape) for use in self.uses]
        for rows, use, part in zip(
            result, self.uses, np.split(values, self._first_rows[1:-1]), strict=True
        ):
            rows[use.keep] = part
        return result


def _gather(vector: ca.MX, index: Index) -> ca.MX:
    """Return the entries of `vector` at `index`, with one column for each row of `index`."""
    if not index.size:
        return ca.MX(index.shape[1], len(index))
    return ca.reshape(vector.nz[index.ravel().tolist()], index.shape[1], len(index))


class _SparseSum:
    """A sparse matrix as a sum of entries; those in a negative row are dropped."""

    def __init__(self) -> None:
        self._values: list[ca.MX] = []
        self._rows: list[Index] = []
        self._columns: list[Index] = []

    def add(self, values: ca.MX, rows: Index, columns: Index) -> None:
        if rows.size:
            self._values.append(ca.vec(values))
            self._rows.append(rows.ravel())
            self._columns.append(columns.ravel())

    def matrix(self, height: int, width: int) -> ca.MX:
        if not self._values:
            return ca.MX(height, width)
        rows, columns = np.concatenate(self._rows), np.concatenate(self._columns)
        kept = rows >= 0
        places, target = np.unique((columns * height + rows)[kept], return_inverse=True)
        starts = np.searchsorted(places, height * np.arange(width + 1))
        pattern = ca.Sparsity(height, width, starts.tolist(), (places % height).tolist())
        scatter = ca.Sparsity(
            len(places), len(rows), [0, *np.cumsum(kept).tolist()], target.tolist()
        )
        return ca.MX(pattern, ca.DM(scatter, 1.0) @ ca.vertcat(*self._values))
