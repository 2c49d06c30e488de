"""A problem at one set of values of its parameters, with its functions as numbers."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, unknown
from ..numerics import tolerances
from ..numerics.kernels import Array
from .arguments import finite_number
from .model import Model, model_of
from .problem import Problem


class Bounds(NamedTuple):
    """Of the controls; infinite where there is none."""

    low: Array
    high: Array


class FixedEnds(NamedTuple):
    """The states and time; NaN where they are free."""

    initial: Array
    final: Array


class Functions(NamedTuple):
    """The problem's functions, or their Jacobians in (x, u). The first axis is the point."""

    f: Array
    L: Array
    c: Array
    g: Array


@dataclass(frozen=True, eq=False)
class AtEnds:
    """Derivatives are in the 2n values of the initial and then the final (x, t)."""

    phi: Any
    psi: Array
    jacobian: Array  # of psi
    gradient: Array  # of phi + multipliers . psi
    hessian: Array

    def sizes(self, x: Array) -> Array:
        """Return how much each end condition moves when the states move by `x`; 1 if it does
        not."""
        moved = np.abs(self.jacobian) @ np.concatenate([x, x])
        return np.where(np.isfinite(moved) & (moved > 0), moved, 1.0)


@dataclass(frozen=True, eq=False)
class Instance:
    """With a row of `theta` for each of several equal shares of the points, it is a stack of
    instances, of which only `values` and `gradients` may be asked."""

    model: Model
    theta: Array

    @property
    def parameters(self) -> dict[str, float]:
        return dict(zip(self.model.defaults, self.theta.tolist(), strict=True))

    def at(self, theta: Array) -> "Instance":
        return Instance(self.model, theta)

    def changed(self, parameters: Mapping[str, float] | None) -> "Instance":
        """Return the instance with `parameters` in place of some of its values."""
        merged = self.parameters
        if parameters is not None and not hasattr(parameters, "items"):
            raise InputError(f'parameters is {parameters!r}; give values by name, as in {{"k": 2}}')
        for name, value in () if parameters is None else parameters.items():
            if name not in merged:
                raise InputError(unknown("parameter", name, merged))
            merged[name] = finite_number(value, f"parameter {name}")
        return self.at(np.array(list(merged.values()), float))

    @cached_property
    def stages(self) -> Array:
        """Rows of `sigma` that show each bound: after each event, with the seams on either side,
        and on each piece of a table in time."""
        timeline = self.model.timeline
        if not self.model.has_moving_bounds:
            return np.zeros((1, self.model.sigma.numel()))
        pieces = max((len(knots) + 1 for knots in timeline.knots(self.theta).values()), default=1)
        rows = np.array(list(product(range(len(timeline.once) + 1), (0, 1), range(pieces))), float)
        sides = np.where(timeline.is_ladder, rows[:, 2:], rows[:, 1:2])
        sides[:, timeline.once] = rows[:, :1] > np.arange(len(timeline.once))
        return timeline.sigma_of(sides)

    @cached_property
    def _by_stage(self) -> Bounds:
        return Bounds(*self.model.bounds.at_each(self.stages, self.theta))

    @cached_property
    def stated_bounds(self) -> Bounds:
        """The widest, if they differ along the way."""
        return Bounds(self._by_stage.low.min(axis=0), self._by_stage.high.max(axis=0))

    def bounds_on(self, sigma: Array, stated: bool = False) -> Bounds:
        """Return a row for each row of `sigma`. Unless `stated`, they are those that restrict
        anything."""
        if not self.model.has_moving_bounds:
            rows = np.ones((len(sigma), 1))
            return Bounds(
                *(rows * bound for bound in (self.stated_bounds if stated else self.bounds))
            )
        low, high = self.model.bounds.at_each(sigma, self.theta)
        for j in () if stated else self.turns:
            low[:, j], high[:, j] = -np.inf, np.inf
        return Bounds(low, high)

    @cached_property
    def turns(self) -> dict[int, float]:
        """The period of each angle that may make a whole turn."""
        width, periods = (self._by_stage.high - self._by_stage.low).min(axis=0), self.model.periods
        return {
            j: period
            for j, period in periods.items()
            if width[j] >= period * (1 - tolerances.NEWTON)
        }

    @cached_property
    def bounds(self) -> Bounds:
        """Those that restrict anything: an angle that may make a whole turn has none."""
        if not self.turns:
            return self.stated_bounds
        low, high = np.array(self.stated_bounds)
        low[[*self.turns]], high[[*self.turns]] = -np.inf, np.inf
        return Bounds(low, high)

    @cached_property
    def fixed(self) -> FixedEnds:
        return FixedEnds(*self.model.fixed_ends(self.theta))

    @property
    def has_free_time(self) -> bool:
        return bool(np.isnan(self.fixed.final[-1]))

    def values(self, x: Array, u: Array, sigma: Array) -> Functions:
        """Return f, L, c and g at each row of `x`. A flat `u` or `sigma` serves every row."""
        f, L, c, g = self.model.point.at_each(x, u, self.theta, sigma)
        return Functions(f, L[:, 0], c, g)

    def gradients(self, x: Array, u: Array, sigma: Array) -> Functions:
        """Return the Jacobians of f, L, c and g in (x, u). They are dense, so ask for a few points
        at a time."""
        return self.jacobians_from(self.model.gradients.at_each(x, u, self.theta, sigma)[0])

    def jacobians_from(self, nonzeros: Array) -> Functions:
        """Return dense Jacobians, from rows of what `Model.gradients` gives."""
        model, n = self.model, self.model.n
        g = n + 1 + len(model.constraints)
        dense = np.zeros((len(nonzeros), g + len(model.events), n + model.m))
        dense[:, model.gradient_entries[0], model.gradient_entries[1]] = nonzeros
        return Functions(dense[:, :n], dense[:, n], dense[:, n + 1 : g], dense[:, g:])

    def guards(self, x: Array, sigma: Array | None = None) -> Array:
        """Return `g` at each row of `x`. A seam's needs no `sigma`, unless it reads a table."""
        sigma = np.zeros(self.model.sigma.numel()) if sigma is None else sigma
        return self.values(x, np.zeros(self.model.m), sigma).g

    @cached_property
    def event_times(self) -> Array:
        """Of each event but a ladder; NaN where it is not known."""
        return self.model.timeline.times(self.theta) if self.model.events else np.zeros(0)

    @cached_property
    def knots(self) -> dict[int, Array]:
        return self.model.timeline.knots(self.theta)

    def sides_at(self, x: Array, once: Array | None = None) -> Array:
        """Return `sigma` at each row of `x`. `once` has the times of the events that happen
        once."""
        timeline, sides = self.model.timeline, np.zeros((len(x), len(self.model.events)))
        if not sides.size:
            return sides
        sides[:, timeline.once] = x[:, -1:] >= (
            self.event_times[timeline.once] if once is None else once
        )
        for i, times in self.knots.items():
            sides[:, i] = np.searchsorted(times, x[:, -1], "right")
        sigma = timeline.sigma_of(sides)
        if timeline.is_seam.any():
            seams = np.flatnonzero(timeline.is_seam)
            sigma[:, seams] = self.guards(x, sigma)[:, seams] >= 0
        return sigma

    def at_ends(
        self, first: Array, last: Array, sigma: Array, multipliers: Array | None = None
    ) -> AtEnds:
        """Return the end terms and their derivatives, from the two ends, which start with (x, t).
        `sigma` has rows of sides."""
        model, n = self.model, self.model.n
        weights = np.zeros(len(model.ends)) if multipliers is None else multipliers
        phi, psi, jacobian, gradient, hessian = model.at_ends(
            np.concatenate([first[:n], last[:n]]), self.theta, sigma[0], sigma[-1], weights
        )
        return AtEnds(float(phi[0]), psi, jacobian.reshape(-1, 2 * n), gradient, hessian)


def instance_of(problem: Problem, parameters: Mapping[str, float] | None = None) -> Instance:
    """Return the problem at its declared values, with `parameters` in place of some."""
    model = model_of(problem)
    return Instance(model, np.array(list(model.defaults.values()), float)).changed(parameters)
