"""Gauss collocation of a differential-algebraic system, on chains of steps.

On each chain (an arc), of duration T and with constants w,

    z' = F(z, v, w),    0 = G(z, v, w),    cost' = L(z, v, w),

where z has d components, v has k, and dG/dv is regular. On a step of length h T that starts at the
node z_i, the stage values (Z_j, V_j) at the S Gauss points solve

    sum_l D_jl (Z_l - z_i) = h T F(Z_j, V_j),    0 = G(Z_j, V_j),       S (d + k) rows
    z_(i+1) = z_i + sum_l e_l (Z_l - z_i),                              d rows

where D differentiates the polynomial through z_i and the stages, and e evaluates it at the end.
The method is implicit, A-stable and symplectic, of order 2 S at the nodes and S + 1 between them
(Ascher, Mattheij and Russell 1995, chapter 5). A chain of N steps has N S (d + k) + (N + 1) d
unknowns and d rows fewer, so whoever uses it adds d conditions, and one for T.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np
from numpy.polynomial import legendre

from .curve import differentiation, interpolation
from .kernels import Array, Kernel, finite, function

STAGES = 8  # more take longer steps, but make each short arc dearer
POINTS, WEIGHTS = (legendre.leggauss(STAGES) + np.array([[1.0], [0.0]])) / 2
NODES = STAGES + 1  # Chebyshev-Lobatto nodes that hold a step's polynomial
_z_at_nodes = np.linalg.inv(interpolation(NODES, np.append(0, POINTS)))
Z_AT_NODES = _z_at_nodes[:, 1:]  # from Z - z_i
V_AT_NODES = np.linalg.solve(
    legendre.legvander(2 * POINTS - 1, STAGES - 1).T,
    legendre.legvander(-np.cos(np.linspace(0, np.pi, NODES)), STAGES - 1).T,
).T
D = interpolation(NODES, POINTS) @ differentiation(NODES) @ Z_AT_NODES
E = Z_AT_NODES[-1]
ROW_SIZE = float(np.median(np.abs(D).sum(axis=1)))  # brings the stages' rows near to 1


class Dae:
    """The functions of one system, of `zv = (z, v)` and `w`."""

    def __init__(self, z: ca.SX, v: ca.SX, w: ca.SX, F: ca.SX, G: ca.SX, L: ca.SX) -> None:
        self.d, self.width = z.numel(), z.numel() + v.numel()
        self._inputs = [ca.vertcat(z, v), w]
        self._rows, L = ca.cse([ca.densify(ca.vertcat(F, G)), ca.densify(L)])
        self.values = Kernel(ca.Function("values", self._inputs, [self._rows, L]))
        jacobian = ca.jacobian(self._rows, self._inputs[0])
        self.entries = np.array(jacobian.sparsity().get_triplet(), np.intp)
        self.nonzeros = Kernel(function(self._inputs, [ca.vec(jacobian.nz[:])]))

    def jacobian(self, zv: Array, w: Array) -> Array:
        """Return d(F, G)/d(z, v) at each row of `zv`, by point, row and column."""
        dense = np.zeros((len(zv), self.width, self.width))
        dense[:, self.entries[0], self.entries[1]] = self.nonzeros.at_each(zv, w)[0]
        return dense

    def linearised(self, zv: Array, w: Array) -> tuple[Array, Array]:
        """Return `F_z - F_v G_v^-1 G_z` at each point, and F_z. Where G_v is singular, both are
        F_z."""
        d, J = self.d, finite(self.jacobian(zv, w))
        A = F_z = J[:, :d, :d]
        if self.width > d:
            with suppress(np.linalg.LinAlgError):
                A = finite(F_z - J[:, :d, d:] @ np.linalg.solve(J[:, d:, d:], J[:, d:, :d]))
        return A, F_z

    def fastest_rate(self, zv: Array, w: Array) -> Array:
        """Return the spectral radius of the linearised flow at each point."""
        try:
            return np.asarray(np.abs(np.linalg.eigvals(self.linearised(zv, w)[0])).max(axis=1))
        except np.linalg.LinAlgError:
            return np.zeros(len(zv))


@dataclass(frozen=True, eq=False)
class Batch:
    """The steps of every chain that follows one system. They are evaluated in one call."""

    dae: Dae
    step: Array  # their numbers among all steps
    chain: Array
    h: Array
    stages: slice  # of the unknowns, and of the rows: step, stage, component

    @cached_property
    def node(self) -> Array:
        """Where each starts."""
        return self.step + self.chain

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.step), STAGES, self.dae.width

    def constants(self, w: Array, count: int) -> Array:
        """Return each chain's `w`, for `count` points on each step."""
        return np.repeat(w[self.chain], count, axis=0)


class Steps:
    """The layout of the unknowns: the stages of each batch, and then every node.

    The rows are the stages' equations in the same order, and then each step's last d.
    """

    def __init__(self, daes: Sequence[Dae], breaks: Sequence[Array]) -> None:
        """Chain k follows `daes[k]`, on steps between `breaks[k]`, which run from 0 to 1."""
        self.d = daes[0].d
        counts = [len(mesh) - 1 for mesh in breaks]
        self.chain = np.repeat(np.arange(len(daes)), counts)
        self.first = np.cumsum([0, *counts])  # chain k has the steps first[k]:first[k + 1]
        self.h = np.concatenate([np.diff(mesh) for mesh in breaks])
        self.batches: list[Batch] = []
        end = 0
        for dae in dict.fromkeys(daes):
            step = np.flatnonzero(np.array([other is dae for other in daes])[self.chain])
            stages = slice(end, end := end + len(step) * STAGES * dae.width)
            self.batches.append(Batch(dae, step, self.chain[step], self.h[step], stages))
        self.nodes = slice(end, end + (len(self.chain) + len(daes)) * self.d)
        self.start = np.arange(len(self.chain)) + self.chain  # each step's first node
        # Each chain's first and last node.
        self.ends = np.column_stack([self.first[:-1], self.first[1:]])
        self.ends += np.arange(len(daes))[:, None]
        self.height = end + len(self.chain) * self.d

    def node_values(self, Y: Array) -> Array:
        return Y[self.nodes].reshape(-1, self.d)

    def residual(self, Y: Array, w: Array, T: Array) -> tuple[Array, float]:
        """Return the rows, not scaled, and the integral of L. `w` has a row for each chain."""
        d, z, rows, cost = self.d, self.node_values(Y), np.empty(self.height), 0.0
        gaps = rows[self.nodes.start :].reshape(-1, d)
        for batch in self.batches:
            stages, length = Y[batch.stages].reshape(batch.shape), batch.h * T[batch.chain]
            FG, L = batch.dae.values.at_each(
                stages.reshape(-1, batch.dae.width), batch.constants(w, STAGES)
            )
            FG, start = FG.reshape(batch.shape), z[batch.node]
            rise = stages[..., :d] - start[:, None]
            FG[..., :d] = D @ rise - length[:, None, None] * FG[..., :d]
            rows[batch.stages] = FG.ravel()
            gaps[batch.step] = z[batch.node + 1] - start - E @ rise
            cost += length @ (L.reshape(-1, STAGES) @ WEIGHTS)
        return rows, cost

    def polynomials(self, Y: Array, batch: Batch) -> Array:
        """Return (z, v) on a batch's steps, by step, Chebyshev-Lobatto node and component."""
        stages, start = Y[batch.stages].reshape(batch.shape), self.node_values(Y)[batch.node, None]
        z = start + Z_AT_NODES @ (stages[..., : self.d] - start)
        z[:, 0] = start[:, 0]
        return np.concatenate([z, V_AT_NODES @ stages[..., self.d :]], axis=2)
