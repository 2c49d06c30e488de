"""Hermite-Simpson collocation on one mesh, in scaled variables.

A control that enters linearly is constant on each cell: with more freedom it chatters on
singular arcs, and the cost falls below the true optimum. Any other is linear on each cell.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ..model import Model
from ..numeric import Array, Kernel, function
from ..scales import Scales, positive, sensitivity
from .blocks import Block, Nlp, Use
from .guess import Grid

SHORTEST_PHASE = 1e-7  # of the horizon
COST_WEIGHT = 10.0  # against IPOPT's barrier, which has one term for each cell
GAUSS = (0.5 - 12**-0.5, 0.5 + 12**-0.5)
MOST_KEPT = 8  # NLPs kept for reuse


@dataclass(frozen=True, eq=False)
class Optimum:
    """IPOPT's answer, in the problem's units."""

    status: str
    grid: Grid
    cost: float
    scales: Scales
    p: Array  # cell, its start or end, state
    at_nodes: Array  # cell, its start or end, constraint: the multipliers
    within: Array  # cell, constraint: the multipliers of the rows inside it
    barrier: float  # what keeping off the bounds has added to the cost
    misses: Array  # of the end conditions, scaled, when they were relaxed


class Transcription:
    def __init__(self, model: Model) -> None:
        self.model = model
        n, nc, ns = model.n, len(model.constraints), len(model.seams)
        in_limits = [ca.depends_on(model.c, model.u[j]) for j in range(model.m)] if nc else []
        self.sloped = np.array([d > 1 for d in model.degrees]) | np.array(in_limits or False)
        self.width = model.m + int(self.sloped.sum())  # variables for the controls of a cell
        self.own_ends = [k for k, end in enumerate(model.ends) if end.constraint is None]
        sizes = [n, n, model.m, nc, ns, len(self.own_ends), 1, 1, 1]
        symbols = ca.SX.sym("scales", sum(sizes))
        self._shared = ca.vertcat(symbols, model.theta)
        parts = ca.vertsplit(symbols, np.cumsum([0, *sizes]).tolist())
        self._offset, self._xs, self._us, self._cs, self._gs, self._psis = parts[:6]
        self._time, self._weight, self._relaxed = parts[6:]
        self._point = function(
            [model.x, model.u, model.theta, model.sigma], [model.f, model.L, model.c, model.g]
        )
        self._blocks = self._cell(), self._node(), self._ends()
        self._nlps: dict[bytes, Nlp] = {}

    def _cell(self) -> Block:
        model, n, m = self.model, self.model.n, self.model.m
        v, fraction = ca.SX.sym("v", 2 * n + self.width + 1), ca.SX.sym("fraction")
        a, start, slopes, b, span = ca.vertsplit(
            v, np.cumsum([0, n, m, self.width - m, n, 1]).tolist()
        )
        end = ca.SX(start)
        if self.sloped.any():
            end[np.flatnonzero(self.sloped).tolist()] = slopes
        h, u0, u1 = fraction * span * self._time, start * self._us, end * self._us
        x0, x1 = self._offset + self._xs * a, self._offset + self._xs * b
        f0, L0, _, _ = self._point(x0, u0, model.theta, model.sigma)
        f1, L1, _, _ = self._point(x1, u1, model.theta, model.sigma)
        middle = (x0 + x1) / 2 + h / 8 * (f0 - f1)
        fm, Lm, cm, _ = self._point(middle, (u0 + u1) / 2, model.theta, model.sigma)
        rows = [b - a - h / 6 * (f0 + 4 * fm + f1) / self._xs]
        if self.sloped.any():  # a sloped control could bulge through a limit between nodes
            rows.append(cm / self._cs)
        # At Gauss points, a line's excess over a mixed limit cancels its shortfall in the cost.
        for s in GAUSS if model.mixed.any() else ():
            x = (
                x0
                + s * (x1 - x0)
                + s * (1 - s) * ((1 - s) * (h * f0 - x1 + x0) - s * (h * f1 - x1 + x0))
            )
            c = self._point(x, u0 + s * (u1 - u0), model.theta, model.sigma)[2] / self._cs
            rows.append(c[np.flatnonzero(model.mixed).tolist()])
        cost = self._weight * h / 6 * (L0 + 4 * Lm + L1)
        data = ca.vertcat(fraction, model.sigma)
        self._cell_terms = v, data, cost, ca.vertcat(*rows)
        return Block(v, data, self._shared, cost, ca.vertcat(*rows))

    def _node(self) -> Block:
        model, v = self.model, ca.SX.sym("v", self.model.n)
        x = self._offset + self._xs * v
        pure, g = ca.substitute([model.pure_c, model.g], [model.x], [x])
        rows = ca.vertcat(pure / self._cs, (1 - 2 * model.sigma) * g / self._gs)
        return Block(v, model.sigma, self._shared, ca.SX(0), rows)

    def _ends(self) -> Block:
        model = self.model
        a, b = ca.SX.sym("a", model.n), ca.SX.sym("b", model.n)
        slack = ca.SX.sym("slack", len(self.own_ends))
        both = ca.vertcat(self._offset + self._xs * a, self._offset + self._xs * b)
        terms = ca.vertcat(model.phi, model.psi[self.own_ends, :])
        terms = ca.substitute(terms, ca.vertcat(model.x0, model.x), both)
        cost = self._weight * terms[0] + self._relaxed * ca.sumsqr(slack)
        v, data = ca.vertcat(a, b, slack), ca.vertcat(model.sigma0, model.sigma)
        return Block(v, data, self._shared, cost, terms[1:, :] / self._psis - slack)

    @cached_property
    def _costate(self) -> Kernel:
        """The gradient of a cell's Lagrangian, which holds the costate at its two ends."""
        v, data, cost, rows = self._cell_terms
        duals = ca.SX.sym("duals", rows.numel())
        gradient = ca.gradient(cost + ca.dot(duals, rows), v)
        return Kernel(function([v, data, self._shared, duals], [gradient]))

    def solve(
        self,
        theta: Array,
        grid: Grid,
        scales: Scales,
        seconds: float,
        *,
        fenced: bool = False,
        relaxed: float = 0.0,
        without: Sequence[int] = (),
    ) -> Optimum:
        """Solve from `grid`. `fenced` keeps each node on its side of the seams. `relaxed` drops
        the cost, and comes as near to the end conditions as it can in at least that share of the
        grid's time. The constraints in `without` are left out."""
        model, n, cells, phase = self.model, self.model.n, len(grid.u), grid.phase.astype(int)
        h, stride = np.diff(grid.t), self.model.n + self.width
        spans = np.bincount(phase, h)
        first_span = cells * stride + n
        first_slack = first_span + len(spans)
        node = np.arange(cells + 1)[:, None] * stride + np.arange(n)
        control = np.arange(cells)[:, None] * stride + n + np.arange(self.width)
        slack = first_slack + np.arange(len(self.own_ends))

        # A node at a seam is listed twice, to meet the limits of both sides.
        opens = np.flatnonzero(np.diff(phase, prepend=-1))
        cell_of = np.concatenate([np.arange(cells), opens])
        node_of = np.concatenate([np.arange(cells) + 1, opens])
        keep, on_seam = self._node_rows(theta, grid, cell_of, node_of, fenced, relaxed > 0)
        cell_block, node_block, end_block = self._blocks
        by_cell = np.column_stack([node[:-1], control, node[1:], first_span + phase])
        cell_keep, cell_equal = self._cell_rows(cells)
        keep[:, list(without)] = False
        cell_keep[:, n:] &= ~np.isin(self._limit_of_row, without)
        uses = [
            Use(cell_block, by_cell, cell_keep),
            Use(node_block, node[node_of], keep),
            Use(
                end_block,
                np.concatenate([node[0], node[-1], slack])[None],
                np.ones((1, len(slack)), bool),
            ),
        ]
        nlp = self._nlp(
            first_slack + len(slack),
            [use for use in uses if use.keep.any() or use.block is end_block],
        )

        offset = grid.x.mean(axis=0)
        ends = np.concatenate([grid.x[0], grid.x[-1]])
        no_duals = np.zeros(len(model.ends))
        dpsi = model.boundary(ends, theta, grid.sigma[0], grid.sigma[-1], no_duals)[2]
        psis = (
            positive(sensitivity(dpsi[None], np.tile(scales.x, 2)))[self.own_ends]
            if len(slack)
            else np.zeros(0)
        )
        weight = COST_WEIGHT / scales.cost
        switches = [scales.time, 0 if relaxed else weight, COST_WEIGHT * (relaxed > 0)]
        shared = np.concatenate(
            [offset, scales.x, scales.u, scales.c, scales.g, psis, switches, theta]
        )
        cell_data = np.column_stack([h / spans[phase], grid.sigma])
        data = [cell_data, grid.sigma[cell_of], grid.sigma[[0, -1]]]
        equal = [
            cell_equal,
            on_seam,
            np.array([model.ends[k].equality for k in self.own_ends], bool),
        ]
        if not keep.any():
            del data[1], equal[1]

        us = np.concatenate([scales.u, scales.u[self.sloped]])
        start = np.zeros(first_slack + len(slack))
        lower, upper = start - np.inf, start + np.inf
        start[node] = (grid.x - offset) / scales.x
        start[control] = np.column_stack([grid.u[:, 0], grid.u[:, 1, self.sloped]]) / us
        start[first_span:first_slack] = spans / scales.time
        for limit, bound in zip((lower, upper), model.bounds(theta), strict=True):
            limit[control] = np.concatenate([bound, bound[self.sloped]]) / us
        lower[first_span:first_slack] = np.maximum(SHORTEST_PHASE, relaxed * spans / scales.time)
        hard = [not (relaxed and self._may_relax(k)) for k in self.own_ends]
        lower[slack[hard]] = upper[slack[hard]] = 0

        status, result = nlp.solve(
            seconds,
            x0=start,
            p=np.concatenate([shared, *(d.ravel() for d in data)]),
            lbx=lower,
            ubx=upper,
            lbg=nlp.pack([np.where(e, 0, -np.inf) for e in equal]),
        )
        v, duals = result["x"], nlp.unpack(result["lam_g"])
        u = np.stack([v[control[:, : model.m]]] * 2, axis=1)
        u[:, 1, self.sloped] = v[control[:, model.m :]]
        u = np.clip(u * scales.u, *model.bounds(theta))
        x = offset + scales.x * v[node]
        room = np.nan_to_num(np.minimum(v - lower, upper - v), posinf=0)
        barrier = np.abs(result["lam_g"]) @ np.abs(result["g"]) + np.abs(result["lam_x"]) @ np.abs(
            room
        )
        (gradient,) = self._costate.at_each(v[by_cell], cell_data, shared, duals[0])
        p = np.stack([-gradient[:, :n], gradient[:, stride : stride + n]], axis=1)
        nc = len(model.constraints)
        at_nodes, within = np.zeros((cells, 2, nc)), np.zeros((cells, nc))
        if keep.any():
            at_nodes[:, 1], at_nodes[opens, 0] = duals[1][:cells, :nc], duals[1][cells:, :nc]
        np.add.at(within.T, self._limit_of_row, duals[0][:, n:].T)
        return Optimum(
            status,
            Grid(x, u, grid.sigma),
            float(result["f"][0]) / weight,
            scales,
            p / (scales.x * weight),
            at_nodes / (scales.c * weight),
            within / (scales.c * weight),
            float(barrier) / weight,
            v[slack],
        )

    def _may_relax(self, k: int) -> bool:
        end = self.model.ends[k]
        return end.final and end.name != "final time"

    @cached_property
    def _limit_of_row(self) -> NDArray[np.intp]:
        """The constraint in each row of a cell that follows its defects."""
        everyone = np.arange(len(self.model.constraints) if self.sloped.any() else 0)
        mixed = np.flatnonzero(self.model.mixed)
        return np.concatenate([everyone, mixed, mixed])

    def _cell_rows(self, cells: int) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """Which rows of each cell to keep, and which are equalities."""
        n, equalities = self.model.n, self.model.equalities[self._limit_of_row]
        equal = np.concatenate([np.ones(n, bool), equalities])
        keep = np.ones((cells, len(equal)), bool)
        if self.sloped.any():
            keep[:, n : n + len(self.model.constraints)] = ~self.model.mixed
        return keep, equal

    def _node_rows(
        self,
        theta: Array,
        grid: Grid,
        cell_of: NDArray[np.intp],
        node_of: NDArray[np.intp],
        fenced: bool,
        relaxed: bool,
    ) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """Which rows of each node to keep, and which are equalities."""
        model, cells, nc = self.model, len(grid.u), len(self.model.constraints)
        keep = np.zeros((len(node_of), nc + len(model.seams)), bool)
        keep[:, :nc] = ~model.mixed
        # A limit on fixed states has no interior, and its multiplier no meaning.
        for at, values in zip((0, cells), model.fixed_ends(theta), strict=True):
            if not (relaxed and at):
                keep[node_of == at, :nc] &= (limit_dependence(model) & np.isnan(values)).any(axis=1)
        crossing = np.zeros((cells + 1, len(model.seams)), bool)
        crossing[1:-1] = grid.sigma[1:] != grid.sigma[:-1]
        equal = np.zeros_like(keep)
        equal[:, nc:] = crossing[node_of] & (cell_of < node_of)[:, None]
        keep[:, nc:] = equal[:, nc:] | (fenced & ~crossing[node_of])
        return keep, equal

    def _nlp(self, size: int, uses: list[Use]) -> Nlp:
        key = b"|".join(use.variables.tobytes() + use.keep.tobytes() for use in uses)
        if key not in self._nlps:
            if len(self._nlps) >= MOST_KEPT:
                self._nlps.popitem()
            self._nlps[key] = Nlp(size, uses)
        return self._nlps[key]


def limit_dependence(model: Model) -> NDArray[np.bool_]:
    """Whether each constraint involves each state, and time."""

    def build() -> NDArray[np.bool_]:
        pattern = np.zeros((len(model.constraints), model.n), bool)
        rows, columns = ca.jacobian_sparsity(model.c, model.x).get_triplet()
        pattern[rows, columns] = True
        return pattern

    return model.cached("limit dependence", build)


def transcription_of(model: Model) -> Transcription:
    return model.cached("transcription", lambda: Transcription(model))
