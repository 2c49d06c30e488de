"""A finished trajectory, sampled between the solver's points, with the statement's functions there.

The Hamiltonian and its derivatives are made here again, from f, L and c alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce
from typing import Any

import casadi as ca
import numpy as np

from ..numerics import tolerances
from ..numerics.curve import interpolation, nodes
from ..numerics.kernels import Array, Kernel, function
from ..numerics.tolerances import CHECKED_POINTS
from ..result.trajectory import Trajectory
from ..statement.coincidences import Point
from ..statement.instance import AtEnds, Bounds, Functions, Instance
from ..statement.model import Model, per_model
from ..statement.scales import LocalSizes, Scales, damped_sizes, local_sizes, measure_to_judge

FEW = [0, 4, 7, 10, 14]  # enough of the points on a piece to measure sizes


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
    terms = lagrangian(model)
    return Kernel(function(terms.inputs, [ca.gradient(terms.K, ca.vertcat(model.x, model.u))]))


@cache
def _resampling(count: int) -> Array:
    return interpolation(count, nodes(CHECKED_POINTS))


class Samples:
    """Of one trajectory, or of several *members* that have the same arcs and as many pieces.

    Arrays are by piece, point and component, or by piece and component. The members' pieces follow
    each other, so that one call evaluates them all.
    """

    def __init__(self, instances: Sequence[Instance], paths: Sequence[Trajectory]) -> None:
        self.instances, self.paths, self.count = instances, paths, len(paths)
        self.model = model = instances[0].model
        self.stack = Instance(model, np.array([instance.theta for instance in instances]))
        self.arcs, self.has_costate = paths[0].arcs, "costate" in paths[0].curves
        self.h = np.diff([path.breaks for path in paths]).ravel()
        self.pieces, self.arc = (
            len(self.h) // self.count,
            np.tile(paths[0].arc_of_piece, len(paths)),
        )
        self.z_at_nodes, self.u_at_nodes = (
            np.concatenate([p.z for p in paths]),
            self._at_nodes("control"),
        )
        self.z, self.u = self._resampled(self.z_at_nodes), self._resampled(self.u_at_nodes)
        self.x, self.p = self.z[..., : model.n], self.z[..., model.n :]
        self.sigma = model.sigma_of(self.arcs)[self.arc]
        self.bounds = Bounds(*model.bounds.at_each(self.sigma, self.stack.theta))
        self.sigma_rows = np.repeat(self.sigma, CHECKED_POINTS, axis=0)
        found = self.stack.values(self.rows(self.x), self.rows(self.u), self.sigma_rows)
        self.f, self.L, self.c, self.g = Functions(*map(self.by_piece, found))
        # What the arcs' names claim.
        laws = np.array([arc.laws for arc in self.arcs], str)[self.arc]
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
        return rows.reshape(len(self.h), CHECKED_POINTS, *rows.shape[1:])

    def by_member(self, values: Array) -> Array:
        """Return the values with the first axis split in two: the member, and its share."""
        return values.reshape(self.count, len(values) // self.count, *values.shape[1:])

    def of(self, member: int) -> slice:
        """Return the slice of one member's pieces."""
        return slice(member * self.pieces, (member + 1) * self.pieces)

    def least(self, values: Array) -> Array:
        """Return the least of each member's values."""
        return values.reshape(self.count, values.size // self.count).min(axis=1, initial=np.inf)

    def worst(self, errors: Array) -> Array:
        """Return minus the largest magnitude of each member's values."""
        return -np.abs(errors).reshape(self.count, errors.size // self.count).max(axis=1, initial=0)

    @cached_property
    def mu(self) -> Array:
        return self.saved("multiplier")

    def _at_nodes(self, quantity: str) -> Array:
        return np.concatenate([path.curves[quantity].values for path in self.paths])

    def saved(self, quantity: str) -> Array:
        return self._resampled(self._at_nodes(quantity))

    @cached_property
    def K_xu(self) -> Array:
        model, theta, kernel = self.model, self.stack.theta, _gradient(self.model)
        points = map(self.rows, (self.z, self.u, self.mu))
        found = self.by_piece(kernel.at_each(*points, theta, self.sigma_rows)[0])
        if model.has_kink_in_a_state:  # K_x jumps there, and a piece's end has that piece's value
            z, u, mu, f = (values[:, [0, -1]] for values in (self.z, self.u, self.mu, self.f))
            z[..., : model.n] += tolerances.ON_A_KINK * self.scales.time * f * [[1], [-1]]
            sigma = np.repeat(self.sigma, 2, axis=0)
            (ends,) = kernel.at_each(*map(self.rows, (z, u, mu)), theta, sigma)
            found[:, [0, -1], : model.n] = ends[:, : model.n].reshape(-1, 2, model.n)
        return found

    @cached_property
    def _outer(self) -> list[tuple[Instance, slice]]:
        """The first member and the last. All get the stricter of their sizes."""
        return [(self.instances[k], self.of(k)) for k in {0, self.count - 1}]

    @cached_property
    def scales(self) -> Scales:
        found = []
        for instance, pieces in self._outer:
            x, u, p = (self.rows(values[pieces, FEW]) for values in (self.x, self.u, self.p))
            sigma = np.repeat(self.sigma[pieces], len(FEW), axis=0)
            found.append(measure_to_judge(instance, x, u, sigma, p if self.has_costate else None))
        if len(found) == 1:
            return found[0]
        return replace(Scales(*_smaller(found)), leverage=max(scales.leverage for scales in found))

    @cached_property
    def local(self) -> LocalSizes:
        found = [
            local_sizes(
                instance, self.scales, self.z[pieces, FEW], self.u[pieces, FEW], self.sigma[pieces]
            )
            for instance, pieces in self._outer
        ]
        return LocalSizes(*(np.concatenate([size] * self.count) for size in _smaller(found)))

    @cached_property
    def defect_sizes(self) -> Array:
        """By piece and state. A grid's control is not made to follow a quick decay, which forgets
        most of a defect."""
        if not self.paths[0].on_grid:
            return np.broadcast_to(self.scales.x, (len(self.h), self.model.n))
        middles = (
            self.x[:, CHECKED_POINTS // 2],
            self.u[:, CHECKED_POINTS // 2],
            self.sigma,
        )
        return damped_sizes(self.stack, self.scales, *middles, self.h)

    @cached_property
    def is_continuous(self) -> Array:
        """Whether no event sets a state between each piece of one member and the next."""
        return ~np.diff(self.sigma[: self.pieces, list(self.model.resets)], axis=0).any(axis=1)

    def point(self, piece: int, end: int) -> Point:
        """Return the start (0) or the end (-1) of a piece."""
        return Point(self.x[piece, end], self.p[piece, end], self.u[piece, end], self.sigma[piece])

    @cached_property
    def ends(self) -> AtEnds:
        """Each of its fields is by member."""
        model, x, n = self.model, self.by_member(self.x), self.model.n
        both, none = np.hstack([x[:, 0, 0], x[:, -1, -1]]), np.zeros(len(model.ends))
        phi, psi, jacobian, *others = model.at_ends.at_each(
            both, self.stack.theta, self.sigma[0], self.sigma[-1], none
        )
        return AtEnds(phi[:, 0], psi, jacobian.reshape(self.count, len(none), 2 * n), *others)

    @cached_property
    def junctions(self) -> Array:
        """The pieces of one member after which another arc begins."""
        return np.flatnonzero(np.diff(self.arc[: self.pieces]))


def _smaller(records: Sequence[Any]) -> list[Any]:
    """Return each field of some dataclasses, at its least."""
    return [
        reduce(np.minimum, sizes)
        for sizes in zip(*(vars(r).values() for r in records), strict=True)
    ]
