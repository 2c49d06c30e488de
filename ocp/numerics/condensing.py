"""The Newton step of Gauss collocation, in time and memory that are linear in the steps.

    unknowns         stages     inner nodes    end nodes   T   others
    stages' rows   [   M            B              B       b          ]   one block for each step
    steps' ends    [   E          I, E'          I, E'                ]
    outer rows     [                               *       *     *    ]

Each step's stages are removed with its own M. That leaves a chain of rows between nodes, which
`Reduction` brings down to one for each chain. These and the outer rows are a small or sparse
least-squares problem in the end nodes, the durations and the other unknowns.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from .budget import checkpoint
from .factor import BlockRows, Factor
from .gauss import ROW_SIZE, STAGES, Batch, D, E, Steps
from .kernels import Array
from .reduction import Reduction

LARGEST_DENSE = 200  # rows of one step's M; a larger one is factorised as sparse
# Nothing is dropped. `splu` gives the same factors, but reserves thirty times M's size for each.
EXACT_LU = {
    "drop_tol": 0,
    "drop_rule": "basic",
    "fill_factor": 3,
    "diag_pivot_thresh": 1,
    "relax": 1,
    "panel_size": 1,
}


@dataclass(frozen=True, eq=False)
class Sizes:
    """What the unknowns and rows are divided by. A step's stages share its first node's sizes."""

    node: Array  # node, d
    v: list[Array]  # batch: step, k
    G: list[Array]  # batch: step, k
    T: float

    def of_unknowns(self, steps: Steps) -> Array:
        stages = (
            np.repeat(np.hstack([self.node[batch.node], v]), STAGES, axis=0).ravel()
            for batch, v in zip(steps.batches, self.v, strict=True)
        )
        return np.concatenate([*stages, self.node.ravel()])

    def of_rows(self, steps: Steps) -> Array:
        stages = (
            np.repeat(np.hstack([ROW_SIZE * self.node[batch.node], G]), STAGES, axis=0).ravel()
            for batch, G in zip(steps.batches, self.G, strict=True)
        )
        return np.concatenate([*stages, self.node[steps.start + 1].ravel()])


@cache
def _constant_entries(d: int, width: int) -> tuple[Array, Array, Array]:
    """Return the rows, columns and values of D's part in M."""
    j, k, a = (index.ravel() for index in np.indices((STAGES, STAGES, d)))
    return j * width + a, k * width + a, D[j, k] / ROW_SIZE


class _Stages:
    """One batch's M, factorised, with `b`, the stages' rows' derivative in T, negated."""

    def __init__(
        self, batch: Batch, Y: Array, w: Array, T: Array, size: Array, G_size: Array, T_size: float
    ) -> None:
        dae, count, d = batch.dae, len(batch.step), batch.dae.d
        self.batch, self.order = batch, STAGES * dae.width
        points = Y[batch.stages].reshape(-1, dae.width), batch.constants(w, STAGES)
        F = dae.values.at_each(*points)[0].reshape(batch.shape)[..., :d]
        per_T = batch.h[:, None] / (ROW_SIZE * size[:, :d])
        self.b = F * (T_size * per_T[:, None])
        row_factor = np.hstack([-T[batch.chain, None] * per_T, 1 / G_size])
        i, j = dae.entries
        slopes = dae.nonzeros.at_each(*points)[0].reshape(count, STAGES, len(i))
        values = (slopes * (row_factor[:, i] * size[:, j])[:, None]).reshape(count, -1)
        if not (np.isfinite(values).all() and np.isfinite(self.b).all()):
            raise np.linalg.LinAlgError
        offsets = dae.width * np.arange(STAGES)[:, None]
        rows, columns = (offsets + i).ravel(), (offsets + j).ravel()
        constant_rows, constant_columns, constants = _constant_entries(d, dae.width)
        self._inverses, self._factors = None, []
        if self.order <= LARGEST_DENSE:
            M = np.zeros((count, self.order, self.order))
            M[:, constant_rows, constant_columns] = constants
            M[:, rows, columns] += values
            self._inverses = np.linalg.inv(M)
            return
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import spilu

        places = np.concatenate([constant_rows, rows]), np.concatenate([constant_columns, columns])
        for entries in values:
            checkpoint()
            try:
                M = csc_array((np.concatenate([constants, entries]), places))
                self._factors.append(spilu(M, **EXACT_LU))
            except RuntimeError as error:
                raise np.linalg.LinAlgError from error

    def solve(self, rhs: Array) -> Array:
        """`M^-1 rhs`; both are by step, stage and component."""
        flat = rhs.reshape(len(rhs), self.order)
        if self._inverses is not None:
            return (self._inverses @ flat[..., None]).reshape(rhs.shape)
        found = [lu.solve(side) for lu, side in zip(self._factors, flat, strict=True)]
        return np.reshape(found, rhs.shape)

    def transition(self) -> Array:
        """Return the derivative of each step's end in its start and in T: step, d, d + 1."""
        d, width = self.batch.dae.d, self.batch.dae.width
        ends = np.kron(E, np.eye(d, width))

        def from_adjoint(adjoint: Array, b: Array) -> Array:
            """`adjoint` is `E M^-1`."""
            adjoint = adjoint.reshape(-1, d, STAGES, width)[..., :d]
            in_z = (D.sum(axis=1) / ROW_SIZE) @ adjoint + (1 - E.sum()) * np.eye(d)
            return np.dstack([in_z, np.einsum("najb,njb->na", adjoint, b)])

        if self._inverses is not None:
            return from_adjoint(ends @ self._inverses, self.b)
        pairs = zip(self._factors, self.b, strict=True)
        return np.concatenate([from_adjoint(lu.solve(ends.T, "T").T, b[None]) for lu, b in pairs])


@dataclass(frozen=True, eq=False)
class Condensed:
    """A `Factor` of the whole Jacobian, whose unknowns end with T and the others."""

    steps: Steps
    stages: list[_Stages]
    ratio: Array  # step, d: the sizes of its first node over those of its last
    reduction: Reduction
    lengths: Array  # what the reduction's rows were divided by
    outer: Factor

    def solve(self, rhs: Array) -> Array:
        steps, d, chains = self.steps, self.steps.d, len(self.steps.ends)
        gaps = rhs[steps.nodes.start : steps.height].reshape(-1, d).copy()
        stage_sides = [rhs[block.batch.stages].reshape(block.batch.shape) for block in self.stages]
        for block, rows in zip(self.stages, stage_sides, strict=True):
            gaps[block.batch.step] += self.ratio[block.batch.step] * (E @ block.solve(rows))[:, :d]
        reduced, parts = self.reduction.reduce(gaps)
        outer = self.outer.solve(
            np.concatenate([rhs[steps.height :], reduced.ravel() / self.lengths])
        )
        at_ends, others = outer[: 2 * d * chains], outer[2 * d * chains :]
        z = self.reduction.expand(at_ends.reshape(chains, 2, d), others, parts)
        stages = []
        for block, rows in zip(self.stages, stage_sides, strict=True):
            rows, batch = rows.copy(), block.batch
            rows[..., :d] += (D.sum(axis=1) / ROW_SIZE)[:, None] * z[batch.node, None]
            rows[..., :d] += block.b * others[batch.chain, None, None]
            stages.append(block.solve(rows).ravel())
        return np.concatenate([*stages, z.ravel(), others])


def _chain_rows(stages: list[_Stages], ratio: Array) -> Array:
    """Return `[left, right, column]` of each step, between its two nodes."""
    count, d = ratio.shape
    rows = np.zeros((count, d, 2 * d + 1))
    rows[:, :, d:-1] = np.eye(d)
    for block in stages:
        step, transition = block.batch.step, block.transition()
        transition *= -ratio[step, :, None]
        rows[step, :, :d], rows[step, :, -1] = transition[..., :d], transition[..., d]
    return rows


def condense(
    steps: Steps, sizes: Sizes, Y: Array, w: Array, T: Array, outer: BlockRows, outer_sizes: Array
) -> Condensed | None:
    """Return the condensed Jacobian; or None where it is not finite, or a step's M is singular.

    `outer` has the outer rows, to be divided by `outer_sizes`. Its columns are scaled: each
    chain's first and last node, then each T, then the others. The chains' rows are added to it.
    """
    d, chains = steps.d, len(steps.ends)
    ratio = sizes.node[steps.start] / sizes.node[steps.start + 1]
    try:
        stages = [
            _Stages(batch, Y, w, T, np.hstack([sizes.node[batch.node], v]), G, sizes.T)
            for batch, v, G in zip(steps.batches, sizes.v, sizes.G, strict=True)
        ]
        reduction = Reduction(_chain_rows(stages, ratio), steps.chain)
    except np.linalg.LinAlgError:
        return None
    for k, row in enumerate(reduction.rows):
        outer.add((2 * d * k, row[:, :-1]), (2 * d * chains + k, row[:, -1:]))
    lengths = np.abs(reduction.rows[..., :-1]).max(axis=2).ravel().clip(1)
    factor = outer.factorise(np.concatenate([outer_sizes, lengths]))
    return Condensed(steps, stages, ratio, reduction, lengths, factor) if factor else None
