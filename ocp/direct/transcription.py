"""Hermite-Simpson collocation on one mesh, in scaled variables (Betts 2010, section 4.5).

The unknowns are x at each node, the controls of each cell, and each phase's span, of which every
cell takes a fixed share h. With f0 and f1 the rates at a cell's ends, and the controls linear,

    xm = (x0 + x1) / 2 + h (f0 - f1) / 8,      x1 - x0 = h (f0 + 4 f(xm) + f1) / 6,     n rows

and the running cost is summed by Simpson's rule. An event adds `g(x-) = 0` and `x+ = R(x-)`. State
constraints hold at the nodes, and at xm; mixed ones at two Gauss points of each cell.

A control that enters linearly is constant on each cell: with more freedom it chatters on
singular arcs, and the cost falls below the true optimum.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ..numerics import tolerances
from ..numerics.kernels import Array, Kernel, finite, function, pattern
from ..statement.instance import Instance
from ..statement.model import Model, per_model
from ..statement.scales import Scales
from .blocks import Block, Nlp, Use
from .grid import Grid
from .ipopt import MOST_ITERATIONS
from .layout import Layout, layout_of

SHORTEST_PHASE = 1e-7  # of the horizon
COST_WEIGHT = 10.0  # against IPOPT's barrier, which has one term for each cell
GAUSS = (0.5 - 12**-0.5, 0.5 + 12**-0.5)
MOST_KEPT = 8  # NLPs kept for reuse


@dataclass(frozen=True, eq=False)
class Optimum:
    """IPOPT's answer, in the problem's units."""

    status: str
    doubtful: bool  # it may be a saddle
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
        n, nc, ns = model.n, len(model.constraints), len(model.events)
        self.sloped = ~model.linear | pattern(model.c, model.u).any(axis=0)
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
    def _event(self) -> Block:
        model, crossed = self.model, ca.SX.sym("crossed", len(self.model.events))
        a, b = ca.SX.sym("a", model.n), ca.SX.sym("b", model.n)
        x = self._offset + self._xs * a
        g = ca.substitute(model.g, model.x, x)
        for i, reset in model.resets.items():
            x = ca.if_else(crossed[i], ca.substitute(reset, model.x, x), x)
        rows = ca.vertcat(b - (x - self._offset) / self._xs, g / self._gs)
        return Block(ca.vertcat(a, b), crossed, self._shared, ca.SX(0), rows)

    @cached_property
    def _costate(self) -> Kernel:
        """The gradient of a cell's Lagrangian, which holds the costate at its two ends."""
        v, data, cost, rows = self._cell_terms
        duals = ca.SX.sym("duals", rows.numel())
        gradient = ca.gradient(cost + ca.dot(duals, rows), v)
        return Kernel(function([v, data, self._shared, duals], [gradient]))

    def solve(
        self,
        instance: Instance,
        grid: Grid,
        scales: Scales,
        *,
        iterations: int = MOST_ITERATIONS,
        fenced: bool = False,
        relaxed: float = 0.0,
        without: Sequence[int] = (),
    ) -> Optimum:
        """Solve from `grid`. `fenced` keeps each node on its side of the seams. `relaxed` drops
        the cost, and comes as near to the end conditions as it can in at least that share of the
        grid's time. The constraints in `without` are left out."""
        model, at = self.model, layout_of(grid, self.width, len(self.own_ends))
        crossed = (grid.sigma[1:] != grid.sigma[:-1])[np.diff(grid.phase) > 0]
        keep = self._node_rows(instance, grid, crossed, fenced, relaxed > 0)
        cell_keep, cell_equal = self._cell_rows(len(grid.u))
        keep[:, list(without)] = False
        cell_keep[:, model.n :] &= ~np.isin(self._limit_of_row, without)
        ends = np.concatenate([at.node[0], at.node[-1], at.slack])[None]
        end_equal = np.array([model.ends[k].equality for k in self.own_ends], bool)
        cell_data = np.column_stack([np.diff(grid.t) / grid.spans[grid.phase], grid.sigma])
        cell, node, end = self._blocks
        # Each block's use, its data, and which of its rows are equalities.
        parts = [
            (Use(cell, at.by_cell, cell_keep), cell_data, cell_equal),
            (Use(end, ends, np.ones((1, len(at.slack)), bool)), grid.sigma[[0, -1]], end_equal),
        ]
        if keep.any():
            parts.append((Use(node, at.node, keep), grid.sigma[grid.node_cell], np.array(False)))
        if len(crossed):
            rows = np.hstack([np.ones((len(crossed), model.n), bool), crossed])
            parts.append((Use(self._event, at.by_event, rows), crossed, np.array(True)))
        nlp = self._nlp(at.size, [use for use, _, _ in parts])
        shared = self._constants(instance, grid, scales, relaxed > 0)
        start, lower, upper = self._variables(instance, grid, scales, at, relaxed)
        status, doubtful, result = nlp.solve(
            iterations,
            x0=start,
            p=np.concatenate([shared, *(data.ravel() for _, data, _ in parts)]),
            lbx=lower,
            ubx=upper,
            lbg=nlp.pack([np.where(equal, 0, -np.inf) for _, _, equal in parts]),
        )
        v, (cell_duals, _, *others) = result["x"], nlp.unpack(result["lam_g"])
        (gradient,) = self._costate.at_each(v[at.by_cell], cell_data, shared, cell_duals)
        p = np.stack([-gradient[:, : model.n], gradient[:, -1 - model.n : -1]], axis=1)
        p[np.abs(p) < tolerances.NEWTON] = 0
        room = finite(np.minimum(v - lower, upper - v))
        barrier = np.abs(result["lam_g"] * result["g"]).sum() + np.abs(result["lam_x"] * room).sum()
        at_nodes, within = self._multipliers(grid, cell_duals, others[0] if keep.any() else keep)
        unit = scales.cost / COST_WEIGHT
        return Optimum(
            status,
            doubtful,
            self._grid(instance, grid, scales, at, v),
            float(result["f"][0]) * unit,
            scales,
            p * unit / scales.x,
            at_nodes * unit / scales.c,
            within * unit / scales.c,
            float(barrier) * unit,
            v[at.slack],
        )

    def _constants(self, instance: Instance, grid: Grid, scales: Scales, relaxed: bool) -> Array:
        """The values of `self._shared`."""
        psi = instance.at_ends(grid.x[0], grid.x[-1], grid.sigma).sizes(scales.x)
        weights = [0, COST_WEIGHT] if relaxed else [COST_WEIGHT / scales.cost, 0]
        sizes = [scales.x, scales.u, scales.c, scales.g, psi[self.own_ends], [scales.time]]
        return np.concatenate([grid.x.mean(axis=0), *sizes, weights, instance.theta])

    def _variables(
        self, instance: Instance, grid: Grid, scales: Scales, at: Layout, relaxed: float
    ) -> Array:
        """The scaled guess, and its lower and upper bounds."""
        start, lower, upper = rows = np.tile([[0], [-np.inf], [np.inf]], at.size)
        start[at.node] = (grid.x - grid.x.mean(axis=0)) / scales.x
        start[at.span] = grid.spans / scales.time
        u = grid.u / scales.u
        start[at.own] = np.column_stack([u[:, 0], u[:, 1, self.sloped]])
        for limit, bound in zip((lower, upper), np.array(instance.bounds) / scales.u, strict=True):
            limit[at.own] = np.concatenate([bound, bound[self.sloped]])
        lower[at.span] = np.maximum(SHORTEST_PHASE, relaxed * start[at.span])
        hard = at.slack[[not (relaxed and self._may_relax(k)) for k in self.own_ends]]
        lower[hard] = upper[hard] = 0
        return rows

    def _grid(self, instance: Instance, guess: Grid, scales: Scales, at: Layout, v: Array) -> Grid:
        u = np.stack([v[at.own[:, : self.model.m]]] * 2, axis=1)
        u[:, 1, self.sloped] = v[at.own[:, self.model.m :]]
        x = guess.x.mean(axis=0) + scales.x * v[at.node]
        # What is left of a zero would otherwise be taken for the size of its variable.
        x[np.abs(x) < tolerances.NEWTON * scales.x], u[np.abs(u) < tolerances.NEWTON] = 0, 0
        return Grid(x, np.clip(u * scales.u, *instance.bounds), guess.sigma)

    def _multipliers(self, grid: Grid, of_cells: Array, of_nodes: Array) -> tuple[Array, Array]:
        """A node's go to the cell that it ends; those of a phase's first, to the one it starts."""
        count = len(self.model.constraints)
        at_nodes, within = of_nodes[grid.cell_nodes, :count] * 1.0, np.zeros((len(of_cells), count))
        at_nodes[np.diff(grid.phase, prepend=-1) == 0, 0] = 0
        np.add.at(within.T, self._limit_of_row, of_cells[:, self.model.n :].T)
        return at_nodes, within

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
        self, instance: Instance, grid: Grid, crossed: Array, fenced: bool, relaxed: bool
    ) -> NDArray[np.bool_]:
        """Which rows of each node to keep."""
        model, nc = self.model, len(self.model.constraints)
        keep = np.tile([*~model.mixed, *[fenced] * len(model.events)], (len(grid.x), 1)).astype(
            bool
        )
        # A limit on fixed states has no interior, and its multiplier no meaning.
        for end, values in zip((0, -1), instance.fixed, strict=True):
            if not (relaxed and end):
                keep[end, :nc] &= (limit_dependence(model) & np.isnan(values)).any(axis=1)
        closes = grid.cell_nodes[:-1, 1][np.diff(grid.phase) > 0]
        for node in (closes, closes + 1):
            keep[node, nc:] &= ~crossed
        return keep

    def _nlp(self, size: int, uses: list[Use]) -> Nlp:
        key = b"|".join(use.variables.tobytes() + use.keep.tobytes() for use in uses)
        if key not in self._nlps:
            if len(self._nlps) >= MOST_KEPT:
                self._nlps.popitem()
            self._nlps[key] = Nlp(size, uses)
        return self._nlps[key]


@per_model
def limit_dependence(model: Model) -> Array:
    """Whether each constraint involves each state, and time."""
    return pattern(model.c, model.x)


@per_model
def transcription_of(model: Model) -> Transcription:
    return Transcription(model)
