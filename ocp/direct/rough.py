"""IPOPT's answer as functions of time, with an estimate of its error."""

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from ..numerics import tolerances
from ..numerics.curve import Curve, integration, nodes
from ..numerics.kernels import Array, Kernel, function
from ..statement.instance import Instance
from ..statement.model import Model, per_model
from ..statement.resolution import unresolved
from ..statement.scales import Scales, measure
from .grid import Guess
from .transcription import Optimum

NODES = 5  # enough for the cubic, and for a quadrature finer than Simpson's
SAFETY = 4.0  # on first-order estimates of the error


@per_model
def _along(model: Model) -> Kernel:
    """(z, u, theta, sigma) -> z', L, c, dH/du."""
    inputs = [model.z, model.u, model.theta, model.sigma]
    outputs = [ca.vertcat(model.f, -model.H_x), model.L, model.c, model.H_u]
    return Kernel(function(inputs, outputs))


@dataclass(frozen=True, eq=False)
class Rough:
    """A direct solution. Arrays are by cell, node of the cell, and component."""

    instance: Instance
    optimum: Optimum
    z: Array
    u: Array
    rates: Array
    L: Array
    c: Array
    switching: Array
    fenced: bool

    @property
    def model(self) -> Model:
        return self.instance.model

    @property
    def t(self) -> Array:
        return self.optimum.grid.t

    @property
    def guess(self) -> Guess:
        x, u = Curve(self.t, self.z[..., : self.model.n]), Curve(self.t, self.u)
        return Guess(self.t[0], self.t[-1], x, u)

    @cached_property
    def scales(self) -> Scales:
        x, p = np.split(self.z[:, ::2].reshape(-1, 2 * self.model.n), 2, axis=1)
        u = self.u[:, ::2].reshape(len(x), -1)
        sigma = np.repeat(self.optimum.grid.sigma, 3, axis=0)
        return measure(self.instance, x, u, sigma, p)

    @cached_property
    def between_nodes(self) -> tuple[Array, Array]:
        """On each cell, scaled: any feature that it steps over, and the worst constraint."""
        model, xu = self.model, np.dstack([self.z[..., : self.model.n], self.u])
        gaps, highest = unresolved(
            self.instance, Curve(self.t, xu), self.optimum.grid.sigma, self.scales
        )
        lowest = self.c.min(axis=1) / self.scales.c
        trespass = np.where(model.equalities, np.maximum(highest, -lowest), highest)
        return np.where(gaps > tolerances.UNRESOLVED_CELL, gaps, 0), trespass.max(
            axis=1, initial=-1
        )

    @cached_property
    def multiplier(self) -> Array:
        """`eta` on each cell: the NLP's multipliers over the time that they stand for."""
        at_nodes = self.optimum.at_nodes
        total = self.optimum.within + at_nodes[:, 0] + at_nodes[:, 1] / 2
        total[1:] += at_nodes[:-1, 1] / 2
        return -total / np.diff(self.t)[:, None]

    @cached_property
    def gains(self) -> Array:
        """What each cell's integration error, and its trespass between nodes, are worth in cost."""
        n, h, weights = self.model.n, np.diff(self.t), integration(NODES)[-1]
        x, p = self.z[..., :n], self.z[..., n:]
        defect = x[:, -1] - x[:, 0] - h[:, None] * (weights @ self.rates[..., :n])
        simpson = np.array([1, 0, 4, 0, 1]) / 6
        integration_error = (p[:, NODES // 2] * defect).sum(axis=1) + h * (
            self.L @ (weights - simpson)
        )
        trespass = np.where(self.model.mixed, np.abs(weights @ self.c), self.c.max(axis=1).clip(0))
        return np.abs(integration_error) + h * (np.abs(self.multiplier) * trespass).sum(axis=1)

    @cached_property
    def losses(self) -> Array:
        """A measure of what the control's shape on each cell costs, to choose where to refine."""
        steps = np.abs(self.u[1:, 0] - self.u[:-1, -1])
        steps = np.pad(steps, ((1, 0), (0, 0))) + np.pad(steps, ((0, 1), (0, 0)))
        return np.diff(self.t) * (steps * np.ptp(self.switching, axis=1)).sum(axis=1) / 8

    @property
    def advantage(self) -> float:
        """How far below the true optimum this grid's cost could be."""
        return SAFETY * (float(self.gains.sum()) + self.optimum.barrier)


def rough_of(instance: Instance, optimum: Optimum, fenced: bool) -> Rough:
    model = instance.model
    grid, s, along = optimum.grid, nodes(NODES)[:, None], _along(model)
    cells, h = len(grid.u), np.diff(grid.t)[:, None, None]

    def evaluate(z: Array, u: Array) -> list[Array]:
        count = z.shape[1]
        sigma = np.repeat(grid.sigma, count, axis=0)
        found = along.at_each(
            z.reshape(cells * count, -1), u.reshape(cells * count, -1), instance.theta, sigma
        )
        return [a.reshape(cells, count, a.shape[1]) for a in found]

    ends = np.concatenate([grid.x[grid.cell_nodes], optimum.p], axis=2)
    slopes = h * evaluate(ends, grid.u)[0]
    a, b, da, db = ends[:, :1], ends[:, 1:], slopes[:, :1], slopes[:, 1:]
    z = a + s * (b - a) + s * (1 - s) * ((1 - s) * (da - b + a) - s * (db - b + a))
    # On a limit the costate jumps at every node; spread each jump over its two cells.
    jumps = (optimum.p[1:, 0] - optimum.p[:-1, 1]) * (np.diff(grid.phase) == 0)[:, None] / 2
    z[:-1, :, model.n :] += s * jumps[:, None]
    z[1:, :, model.n :] -= (1 - s) * jumps[:, None]
    u = grid.u[:, :1] + s * (grid.u[:, 1:] - grid.u[:, :1])
    rates, L, c, switching = evaluate(z, u)
    return Rough(instance, optimum, z, u, rates, L[..., 0], c, switching, fenced)
