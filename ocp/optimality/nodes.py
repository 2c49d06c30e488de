"""An extremal on steps that are fine enough for its variations too.

A mesh that resolves an extremal need not resolve what lies near it: `x = 0` is exact on any.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca
import numpy as np

from ..indirect.bvp_solution import BvpSolution
from ..indirect.kinks import distances_of, kinks_on
from ..numerics import tolerances
from ..numerics.curve import Curve
from ..numerics.gauss import NODES
from ..numerics.kernels import Array
from ..numerics.mesh import graded
from ..statement.coincidences import kinks_at_instants
from ..statement.graph import Graph
from ..statement.model import Model, per_model
from ..statement.resolution import unresolved
from ..statement.scales import Scales, measure
from ..verification.curvature import control_hessian

RADIANS = 2.5  # that a variation may turn, or e-foldings that it may grow, in one step
END_LAYER = 4.0  # time constants in the steps at an arc's ends
MOST_ACCESSORY_STEPS = 40_000  # beyond, the test would take minutes, and is left undecided
MOST_RESOLVING_ROUNDS = 8  # rounds in which steps are cut to resolve a narrow feature
MOST_ENTRIES = 400_000  # of the matrices whose eigenvalues are taken; beyond, steps share one


class Undecided(Exception):
    """The theory or the arithmetic does not reach; the message says why."""


class OnACorner(Undecided):
    """The cost has a corner at the extremal, and may fall on its other side."""


@dataclass(frozen=True, eq=False)
class Extremal:
    """`curve` has (x, p, u, mu) over the time since the start."""

    bvp_solution: BvpSolution
    curve: Curve
    step: Array  # piece: the step of the shooting mesh that it lies in
    scales: Scales
    kinks: Array  # the times at which one is crossed

    @cached_property
    def arc(self) -> Array:
        return self.bvp_solution.bvp.steps.chain[self.step]

    @cached_property
    def sigma(self) -> Array:
        return self.bvp_solution.bvp.sigma[self.arc]

    def cut(self, places: Array) -> "Extremal":
        breaks = self.curve.breaks
        # A cut beside a break would leave a piece that is all rounding.
        k = self.curve.piece_at(places)
        room = np.minimum(places - breaks[k], breaks[k + 1] - places)
        if not (places := places[room > tolerances.EMPTY_ARC * breaks[-1]]).size:
            return self
        if len(self.step) + len(places) > MOST_ACCESSORY_STEPS:
            raise Undecided(f"its variations need over {MOST_ACCESSORY_STEPS:,} steps")
        curve = self.curve.cut(places.tolist())
        middles = (curve.breaks[1:] + curve.breaks[:-1]) / 2
        return replace(self, curve=curve, step=self.step[self.curve.piece_at(middles)])

    def split(self, parts: Array) -> Array:
        """Return the places that cut each piece into so many."""
        if parts.sum() > 2 * MOST_ACCESSORY_STEPS:
            raise Undecided(f"its variations need over {MOST_ACCESSORY_STEPS:,} steps")
        breaks = self.curve.breaks
        places = [
            np.linspace(breaks[k], breaks[k + 1], math.ceil(parts[k]) + 1)[1:-1]
            for k in np.flatnonzero(parts > 1)
        ]
        return np.concatenate([np.zeros(0), *places])


def extremal_of(bvp_solution: BvpSolution) -> Extremal:
    steps, dense = bvp_solution.bvp.steps, bvp_solution.dense
    if bvp_solution.durations.min() <= tolerances.EMPTY_ARC * bvp_solution.durations.sum():
        raise Undecided("an arc has no length, as at a change of structure")
    if bvp_solution.model.has_step:
        raise Undecided("derivatives do not see a step in the states; declare it as a seam")
    if _hides_a_kink(bvp_solution.model):
        raise Undecided("derivatives do not see a kink under a call; declare it as a table")
    breaks = np.concatenate([[0], np.cumsum(bvp_solution.durations[steps.chain] * steps.h)])
    values = np.dstack([dense.z, dense.shared["control"], dense.shared["multiplier"]])
    extremal = Extremal(
        bvp_solution,
        Curve(breaks, values),
        np.arange(len(steps.h)),
        _scales(bvp_solution),
        breaks[:0],
    )
    extremal = replace(extremal, kinks=_at_kinks(extremal))
    return _resolved(extremal.cut(np.concatenate([_by_rates(extremal), extremal.kinks])))


def _scales(bvp_solution: BvpSolution) -> Scales:
    """Return the extremal's scales, unless a variable stands still, or nearly: its variations do
    not."""
    n, scales, dense = bvp_solution.model.n, bvp_solution.bvp.scales, bvp_solution.dense
    z, u, mu = (
        values[:, ::4].reshape(3 * len(values), values.shape[2]).copy()
        for values in (dense.z, dense.shared["control"], dense.shared["multiplier"])
    )
    sigma = np.repeat(bvp_solution.bvp.sigma[bvp_solution.bvp.steps.chain], 3, axis=0)
    if not bvp_solution.model.linear.all():
        # A control that H is curved in has a size of its own: that which changes H by its scale.
        (hessians,) = control_hessian(bvp_solution.model).at_each(
            z, u, mu, bvp_solution.theta, sigma
        )
        natural = np.sqrt(scales.H / np.abs(hessians[:, :: bvp_solution.model.m + 1]).max(axis=0))
        if (is_slight := np.isfinite(natural) & (scales.u < tolerances.SLIGHT * natural)).any():
            is_idle = (
                np.abs(z[:, n:-1] * scales.x[:-1]).max(axis=0) < tolerances.SLIGHT**2 * scales.cost
            )
            z[:, np.flatnonzero(is_idle)] = z[0, np.flatnonzero(is_idle)]
            u[:, is_slight] = natural[is_slight]
    if (np.ptp(z[:, :n], axis=0) > tolerances.RESOLUTION * scales.x).all():
        return scales
    return measure(bvp_solution.instance, z[:, :n], u, sigma, z[:, n:], varied=True)


def _by_rates(extremal: Extremal) -> Array:
    """Return the cuts that the eigenvalues of the linearised flow call for, and the growth of the
    states' variations."""
    bvp_solution, breaks = extremal.bvp_solution, extremal.curve.breaks
    bvp, n, h = bvp_solution.bvp, bvp_solution.model.n, np.diff(breaks)
    Y, w = bvp_solution.y * bvp.scale, bvp.constants(bvp_solution.instance)
    lasting, fastest = np.zeros(len(h)), np.zeros(len(h))
    for batch in bvp.steps.batches:
        stride = 1 + len(batch.step) * batch.dae.width**2 // MOST_ENTRIES
        zv = Y[batch.stages].reshape(batch.shape)[::stride, NODES // 2]
        A, F_z = batch.dae.linearised(zv, w[batch.chain[::stride]])
        rates, growth = np.linalg.eigvals(A), np.zeros(len(A))
        turning = np.abs(rates.imag) * (np.abs(rates.real) < 4 * np.abs(rates.imag))
        if (np.abs(rates).max() * h[batch.step].max() > RADIANS) or batch.dae.width > 2 * n:
            growth = np.linalg.eigvals(F_z[:, :n, :n]).real.max(axis=1)
        nearest = np.arange(len(batch.step)) // stride
        lasting[batch.step] = np.maximum(turning.max(axis=1), growth)[nearest]
        fastest[batch.step] = np.abs(rates).max(axis=1)[nearest]
    places, first = [extremal.split(h * lasting / RADIANS)], bvp.steps.first
    ends = np.column_stack([first[:-1], first[1:] - 1])
    for a, b in ends[(fastest[ends] * h[ends] > END_LAYER).any(axis=1)]:
        start, length = breaks[a], breaks[b + 1] - breaks[a]
        widths = END_LAYER / length / fastest[[a, b]].clip(1e-300)
        places.append(start + length * graded((breaks[a : b + 2] - start) / length, *widths))
    return np.concatenate(places)


@per_model
def _hides_a_kink(model: Model) -> bool:
    """Return whether any part of the problem has a call that may have a kink in the states, or in
    time if an end of it is free."""
    parts = model.f, model.L, model.c, model.g, model.phi, model.psi, *model.resets.values()
    time = model.variables["t"]
    states = slice(None if time.initial is None or time.final is None else -1)
    return Graph(ca.vertcat(*parts)).hides_a_kink(ca.vertcat(model.x[states], model.x0[states]))


def _at_kinks(extremal: Extremal) -> Array:
    """Return the cuts where a kink is crossed. There is no second derivative where one is stayed
    on."""
    bvp_solution, curve = extremal.bvp_solution, extremal.curve
    model, n, theta, size = (
        bvp_solution.model,
        bvp_solution.model.n,
        bvp_solution.theta,
        bvp_solution.bvp.scales.x,
    )
    ends = curve.values[:, [0, -1], :n].reshape(-1, n), np.repeat(extremal.sigma, 2, axis=0)
    if kinks_at_instants(bvp_solution.instance, *ends, size, tolerances.ACTIVE):
        raise OnACorner("an end or an event lies on a kink or a step of what is evaluated there")
    if kernel := distances_of(model, False):
        x, u = curve.points[:, :n], curve.points[:, 2 * n : 2 * n + model.m]
        sigma = np.repeat(extremal.sigma, NODES, axis=0)
        here, moved = (
            kernel.at_each(at, u, theta, sigma)[0].reshape(len(extremal.step), NODES, -1)
            for at in (x, x + size * (1 + np.cos(np.arange(n)) / 2))
        )
        on_one = (np.abs(here) < tolerances.ACTIVE * np.abs(moved - here)).all(axis=1).any(axis=1)
        if np.diff(curve.breaks) @ on_one > tolerances.STILL * curve.breaks[-1]:
            raise Undecided("it stays on a kink, where there is no second derivative")
    if not distances_of(model, True):
        return np.zeros(0)
    starts = curve.breaks[bvp_solution.bvp.steps.first]
    return np.concatenate(
        [
            starts[k]
            + duration
            * kinks_on(
                bvp_solution.instance,
                bvp_solution.dense.curve(k),
                bvp_solution.bvp.meshes[k],
                sides,
            )
            for k, (duration, sides) in enumerate(
                zip(bvp_solution.durations, bvp_solution.bvp.sigma, strict=True)
            )
        ]
    )


def _resolved(extremal: Extremal) -> Extremal:
    """Return the extremal, cut finer at narrow features. A variable that stands still can hide one
    that it multiplies, so they are sought again with each such variable moved."""
    bvp_solution = extremal.bvp_solution
    n, m, scales = bvp_solution.model.n, bvp_solution.model.m, extremal.scales
    size, columns = np.append(scales.x, scales.u), [*range(n), *range(2 * n, 2 * n + m)]
    for _ in range(MOST_RESOLVING_ROUNDS):
        xu = extremal.curve.values[..., columns]
        still = np.ptp(xu, axis=1) < tolerances.STILL * size
        still[:, n - 1] = False
        still[:, n:] &= (
            np.array([arc.controls for arc in bvp_solution.bvp.arcs], str)[extremal.arc] == "free"
        )
        if not still.any():
            return extremal
        moved = Curve(extremal.curve.breaks, xu + (still * size / 10)[:, None])
        gaps = unresolved(bvp_solution.instance, moved, extremal.sigma, scales)[0]
        if not (hidden := still.any(axis=1) & (gaps > tolerances.UNRESOLVED_CELL)).any():
            return extremal
        extremal = extremal.cut(extremal.split(np.where(hidden, 4, 1)))
    raise Undecided("the problem has a feature beside it that is too narrow to resolve")
