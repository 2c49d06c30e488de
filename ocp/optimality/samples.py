"""A finished trajectory, sampled between the solver's points, with the statement's functions there.

The Hamiltonian and its derivatives are made here again, from f, L and c alone.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import casadi as ca
import numpy as np

from ..numerics import tolerances
from ..numerics.curve import interpolation, nodes
from ..numerics.kernels import Array, Kernel, function
from ..result.trajectory import Trajectory
from ..statement.instance import Functions, Instance
from ..statement.model import Model, per_model
from ..statement.scales import LocalSizes, Scales, local_sizes, measure

POINTS = 15  # on each piece; only its ends and middle are among the solvers' own
FEW = [0, 4, 7, 10, 14]  # enough of them to measure sizes


@dataclass(frozen=True, eq=False)
class Lagrangian:
    """`K = p.f - L + mu.c`, and the symbols that it is a function of."""

    K: ca.SX
    inputs: list[ca.SX]  # z, u, mu, theta, sigma


@per_model
def lagrangian(model: Model) -> Lagrangian:
    mu = ca.SX.sym("mu", len(model.constraints))
    K = ca.dot(model.p, model.f) - model.L + ca.dot(mu, model.c)
    return Lagrangian(K, [model.z, model.u, mu, model.theta, model.sigma])


@per_model
def _gradient(model: Model) -> Kernel:
    own = lagrangian(model)
    return Kernel(function(own.inputs, [ca.gradient(own.K, ca.vertcat(model.x, model.u))]))


@cache
def _resampling(count: int) -> Array:
    return interpolation(count, nodes(POINTS))


class Samples:
    """Arrays are by piece, point and component, or by piece and component."""

    def __init__(self, instance: Instance, path: Trajectory) -> None:
        self.instance, self.path, model = instance, path, instance.model
        self.has_costate = "costate" in path.curves
        self.h, self.arc = np.diff(path.breaks), path.arc_of_piece
        self.z, self.u = self._resampled(path.z), self._resampled(path.curves["control"].values)
        self.x, self.p = self.z[..., : model.n], self.z[..., model.n :]
        self.sigma = model.sigma_of(path.arcs)[self.arc]
        self.bounds = instance.bounds_on(self.sigma, stated=True)
        self.sigma_rows = np.repeat(self.sigma, POINTS, axis=0)
        found = instance.values(self.rows(self.x), self.rows(self.u), self.sigma_rows)
        self.f, self.L, self.c, self.g = Functions(*map(self.by_piece, found))
        # What the arcs' names claim.
        laws = np.array([arc.laws for arc in path.arcs], str)[self.arc]
        self.at_min, self.at_max = laws == "min", laws == "max"
        self.holds = laws[..., None] == np.array(model.constraints, str)  # control, constraint
        self.held = self.holds.any(axis=1) | model.equalities
        self.free = ~(self.at_min | self.at_max)

    @staticmethod
    def _resampled(values: Array) -> Array:
        first = values[:, :1]  # so that a constant stays exact
        return first + _resampling(values.shape[1]) @ (values - first)

    @staticmethod
    def rows(values: Array) -> Array:
        return values.reshape(values.shape[0] * values.shape[1], values.shape[2])

    def by_piece(self, rows: Array) -> Array:
        return rows.reshape(len(self.h), POINTS, *rows.shape[1:])

    @cached_property
    def mu(self) -> Array:
        return self.saved("multiplier")

    def saved(self, quantity: str) -> Array:
        return self._resampled(self.path.curves[quantity].values)

    def evaluate(self, kernel: Kernel) -> list[Array]:
        """A function of `Lagrangian.inputs` at every point."""
        points = map(self.rows, (self.z, self.u, self.mu))
        found = kernel.at_each(*points, self.instance.theta, self.sigma_rows)
        return [self.by_piece(rows) for rows in found]

    @cached_property
    def K_xu(self) -> Array:
        model = self.instance.model
        found = self.evaluate(_gradient(model))[0]
        if model.has_kink_in_a_state:  # K_x jumps there, and a piece's end has that piece's value
            z, u, mu, f = (own[:, [0, -1]] for own in (self.z, self.u, self.mu, self.f))
            z[..., : model.n] += tolerances.ON_A_KINK * self.scales.time * f * [[1], [-1]]
            sigma = np.repeat(self.sigma, 2, axis=0)
            (ends,) = _gradient(model).at_each(
                *map(self.rows, (z, u, mu)), self.instance.theta, sigma
            )
            found[:, [0, -1], : model.n] = ends[:, : model.n].reshape(-1, 2, model.n)
        return found

    @cached_property
    def scales(self) -> Scales:
        x, u, p = (self.rows(values[:, FEW]) for values in (self.x, self.u, self.p))
        sigma = np.repeat(self.sigma, len(FEW), axis=0)
        return measure(self.instance, x, u, sigma, p if self.has_costate else None)

    @cached_property
    def local(self) -> LocalSizes:
        return local_sizes(self.instance, self.scales, self.z[:, FEW], self.u[:, FEW], self.sigma)

    @cached_property
    def junctions(self) -> Array:
        """The pieces after which another arc begins."""
        return np.flatnonzero(self.arc[1:] != self.arc[:-1])
