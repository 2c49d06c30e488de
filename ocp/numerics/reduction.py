"""Orthogonal cyclic reduction of chains of block rows (Wright 1992, SIAM J. Sci. Stat. Comput.).

Row i of a chain joins two neighbouring nodes and the chain's own scalar:

    left_i z_i + right_i z_(i+1) + column_i T = r_i.

Each round removes every second node by a QR factorisation of the two blocks that hold it, until
one row is left for each chain. Unlike a product of transition matrices it is stable when modes
grow, and its work and memory are linear in the number of rows.
"""

from dataclasses import dataclass

import numpy as np

from .kernels import Array

REDUCED_AT_ONCE = 100_000  # entries of d by d blocks in one call; it bounds the memory


@dataclass(frozen=True, eq=False)
class _Round:
    """`pairs` rows, each with the next one. d is the size of a node."""

    first: Array  # of each pair, among this round's rows
    kept: Array  # the rows that the next round has
    nodes: Array  # pair: the node before, the one that is removed, and the one after
    chain: Array
    rotation: Array  # pair, 2d, 2d: both right sides -> the removed node's part, the new right side
    coupling: Array  # pair, d, 2d + 1: what (before, after, T) take from the removed node


def _eliminated(first: Array, second: Array) -> tuple[Array, Array]:
    """Return the rotation that isolates the node that two rows share, and their other columns after
    it."""
    d = first.shape[1]
    Q, R = np.linalg.qr(np.concatenate([first[..., d:-1], second[..., :d]], axis=1), "complete")
    rotation = Q.transpose(0, 2, 1).copy()
    rotation[:, :d] = np.linalg.solve(R[:, :d], rotation[:, :d])
    others = np.concatenate([first, second], axis=1)
    others[:, :d, d:-1] = others[:, d:, :d] = 0
    return rotation, rotation @ others


class Reduction:
    """`rows[k]` is `[left, right, column]` between the first and last node of chain k."""

    def __init__(self, rows: Array, chain: Array) -> None:
        """`rows` has the shape (row, d, 2d + 1), and is overwritten. Chains follow each other, and
        share no node."""
        d = rows.shape[1]
        start = np.arange(len(chain)) + chain
        ends = np.column_stack([start, start + 1])
        self._rounds: list[_Round] = []
        while len(chain) > chain[-1] + 1:
            place = np.arange(len(chain)) - np.searchsorted(chain, chain)
            second = np.flatnonzero(place % 2)
            first, kept = second - 1, np.flatnonzero(place % 2 == 0)
            rotation = np.empty((len(first), 2 * d, 2 * d))
            coupling = np.empty((len(first), d, 2 * d + 1))
            for k in range(0, len(first), count := 1 + REDUCED_AT_ONCE // d**2):
                batch = slice(k, k + count)
                rotation[batch], others = _eliminated(rows[first[batch]], rows[second[batch]])
                coupling[batch], rows[first[batch]] = others[:, :d], others[:, d:]
            nodes = np.column_stack([ends[first], ends[second, 1]])
            self._rounds.append(_Round(first, kept, nodes, chain[first], rotation, coupling))
            ends[first, 1] = ends[second, 1]
            rows, ends, chain = rows[kept], ends[kept], chain[kept]
        self.rows, self.ends = rows, ends

    def reduce(self, rhs: Array) -> tuple[Array, list[Array]]:
        """Return the right sides of `rows`, and what `expand` needs. `rhs` is overwritten."""
        d, parts = rhs.shape[1], []
        for step in self._rounds:
            both = np.concatenate([rhs[step.first], rhs[step.first + 1]], axis=1)
            rotated = (step.rotation @ both[..., None])[..., 0]
            parts.append(rotated[:, :d])
            rhs[step.first] = rotated[:, d:]
            rhs = rhs[step.kept]
        return rhs, parts

    def expand(self, at_ends: Array, T: Array, parts: list[Array]) -> Array:
        """Return every node, from each chain's two end nodes and its scalar."""
        z = np.empty((self.ends[-1, 1] + 1, at_ends.shape[2]))
        z[self.ends] = at_ends
        for step, part in zip(reversed(self._rounds), reversed(parts), strict=True):
            before, removed, after = step.nodes.T
            known = np.concatenate([z[before], z[after], T[step.chain, None]], axis=1)
            z[removed] = part - (step.coupling @ known[..., None])[..., 0]
        return z
