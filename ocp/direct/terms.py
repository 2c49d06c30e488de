"""The symbolic blocks of the nonlinear program: a cell, a node, an event and the two ends.

They do not depend on the mesh, so they are built and differentiated once for a model.
"""

from functools import cache, cached_property

import casadi as ca
import numpy as np

from ..numerics.kernels import Array, Kernel, finite, function, pattern
from ..statement.graph import Graph, rounded
from ..statement.instance import Instance
from ..statement.model import Model, action_on
from .blocks import Block
from .grid import Grid
from .schemes import hermite_simpson, radau

GAUSS = (0.5 - 12**-0.5, 0.5 + 12**-0.5)


class Terms:
    def __init__(self, model: Model, stiff: bool) -> None:
        self.model, self.stiff = model, stiff
        n, nc, ns = model.n, len(model.constraints), len(model.events)
        self.sloped = ~model.linear | pattern(model.c, model.u).any(axis=0)
        self.controls = model.m + int(self.sloped.sum())  # variables for those of one cell
        self.width = self.controls + 2 * n * stiff
        # Under a sloped control, or one that acts at second order, a state bulges between nodes.
        self._middles = self.sloped.any() or any(action_on(model, i).order > 1 for i in range(nc))
        self.defects = n * (3 if stiff else 1)
        self.own_ends = [k for k, end in enumerate(model.ends) if end.constraint is None]
        self._along = rounded(model.graph, ca.vertcat(model.x[:-1], model.u))
        at_ends = Graph(model.ends_on_a_grid[[0, *(1 + k for k in self.own_ends)]])
        self._at_ends = rounded(at_ends, ca.vertcat(model.x0, model.x))
        widths = ca.vertcat(self._along.widths, self._at_ends.widths)
        kinks = ca.vertcat(self._along.distances, self._at_ends.distances)
        self.in_controls = pattern(kinks, model.u).any(axis=1)  # of each kink
        sizes = [n, n, model.m, nc, ns, len(self.own_ends), 1, 1, 1]
        symbols = ca.SX.sym("scales", sum(sizes))
        self._shared, self._kinks = ca.vertcat(symbols, model.theta, widths), widths.numel()
        parts = ca.vertsplit(symbols, np.cumsum([0, *sizes]).tolist())
        self._offset, self._xs, self._us, self._cs, self._gs, self._psis = parts[:6]
        self._time, self._weight, self._relaxed = parts[6:]
        constants = ca.vertcat(model.theta, model.sigma, self._along.widths)
        outputs = ca.vertsplit(self._along.expression, [0, 1, 1 + n, 1 + n + nc])
        point = function([model.x, model.u, constants], outputs)
        self._functions = point, constants
        self._blocks = self._cell(), self._node(), self._ends()

    def _point(self, x: ca.SX, u: ca.SX) -> list[ca.SX]:
        """L, f and c, with their kinks rounded."""
        point, constants = self._functions
        return list(point(x, u, constants))

    def unknowns(self, grid: Grid) -> int:
        return grid.x.size + len(grid.u) * self.width

    @cached_property
    def _distances(self) -> Kernel:
        model = self.model
        inputs = [model.x, model.u, model.sigma, model.x0, model.theta]
        return Kernel(
            function(inputs, [ca.vertcat(self._along.distances, self._at_ends.distances)])
        )

    def distances(self, instance: Instance, grid: Grid) -> Array:
        """From each kink: node, kink."""
        if not self._kinks:
            return np.zeros((len(grid.x), 0))
        return finite(self._distances.at_each(*grid.at_nodes, grid.x[0], instance.theta)[0])

    def _cell(self) -> Block:
        model, n, m = self.model, self.model.n, self.model.m
        v, fraction = ca.SX.sym("v", 2 * n + self.width + 1), ca.SX.sym("fraction")
        sizes = [0, n, m, self.controls - m, self.width - self.controls, n, 1]
        a, start, slopes, inner, b, span = ca.vertsplit(v, np.cumsum(sizes).tolist())
        end = ca.SX(start)
        if self.sloped.any():
            end[np.flatnonzero(self.sloped).tolist()] = slopes
        h, u0, u1 = fraction * span * self._time, start * self._us, end * self._us

        def point(scaled: ca.SX, s: float) -> list[ca.SX]:
            return self._point(self._offset + self._xs * scaled, u0 + s * (u1 - u0))

        def rates(scaled: ca.SX, s: float) -> tuple[ca.SX, ca.SX]:
            L, f, _ = point(scaled, s)
            return h * f / self._xs, h * L

        cell = (
            radau(a, [inner[:n], inner[n:], b], rates)
            if self.stiff
            else hermite_simpson(a, b, rates)
        )
        rows = cell.defects
        limits_at = cache(
            lambda s: point({0.0: a, 1.0: b}.get(s) if s in (0, 1) else cell.x(s), s)[2] / self._cs
        )
        if self._middles:
            rows.append(limits_at(0.5))
        for end_point, gauss_point in zip((0.0, 1.0), GAUSS, strict=True):
            for i in np.flatnonzero(model.mixed).tolist():
                s = gauss_point if model.equalities[i] else end_point
                rows.append(limits_at(s)[i])
        cost, data = self._weight * cell.cost, ca.vertcat(fraction, model.sigma)
        self._cell_terms = v, data, cost, ca.vertcat(*rows)
        return Block(v, data, self._shared, cost, ca.vertcat(*rows))

    def _node(self) -> Block:
        model, v = self.model, ca.SX.sym("v", self.model.n)
        x = self._offset + self._xs * v
        c = self._point(x, model.u)[2] / self._cs
        pure = [ca.SX(0) if mixed else c[i] for i, mixed in enumerate(model.mixed)]
        signs = ca.SX.sym("signs", len(model.events))
        g = -signs * ca.substitute(model.g, model.x, x) / self._gs
        return Block(
            v, ca.vertcat(model.sigma, signs), self._shared, ca.SX(0), ca.vertcat(*pure, g)
        )

    def _ends(self) -> Block:
        model = self.model
        a, b = ca.SX.sym("a", model.n), ca.SX.sym("b", model.n)
        slack = ca.SX.sym("slack", len(self.own_ends))
        both = ca.vertcat(self._offset + self._xs * a, self._offset + self._xs * b)
        terms = ca.substitute(self._at_ends.expression, ca.vertcat(model.x0, model.x), both)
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
        return Block(
            ca.vertcat(a, b), ca.vertcat(crossed, model.sigma), self._shared, ca.SX(0), rows
        )

    @cached_property
    def _costate(self) -> Kernel:
        """A cell's cost, and its Lagrangian's gradient, which holds the costate at its ends."""
        v, data, cost, rows = self._cell_terms
        duals = ca.SX.sym("duals", rows.numel())
        gradient = ca.gradient(cost + ca.dot(duals, rows), v)
        return Kernel(function([v, data, self._shared, duals], [cost, gradient]))
