"""The second variation along the arcs: the accessory problem, step by step.

With `K = p.f - L + mu.c`, and changes v of the controls and xi of the state at a fixed time,

    xi' = f_x xi + f_u v,    form = - integral (xi, v).K''(xi, v) dt,    norm = mean |xi|^2,

where v is zero in each control on a bound, and keeps each limit that the arc holds:
`c^(q)_x xi + c^(q)_u v = 0`, with q its order (Bryson and Ho 1975, chapter 6). What is left free of
v is a polynomial on each step, and xi follows by Radau collocation, which damps stiff modes.

The norm has no v. On a singular arc it must not (Goh 1966), and on a regular one the strict
Legendre condition makes up for it. Everything is scaled: states, controls, time and cost by their
scales, and each step by the share of the cost that it has.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np
from numpy.polynomial import legendre

from ..numerics import tolerances
from ..numerics.budget import checkpoint
from ..numerics.curve import integration, interpolation
from ..numerics.gauss import NODES
from ..numerics.kernels import Array, Kernel, function
from ..statement.model import Model, action_on, per_model
from ..theory.arcs import curved
from ..verification.samples import lagrangian
from .cone import WeaklyActive
from .nodes import Extremal, Undecided

ACCESSORY_STAGES = 8  # Gauss points on each step, as many as shooting has
BASIS = 5  # polynomials for each control on a step; with more, the quadrature would not be exact
_radau = (np.sort(legendre.legroots([0] * (ACCESSORY_STAGES - 1) + [-1, 1]).real) + 1) / 2
POINTS = np.append(0, _radau)  # of a step: its start, and then the stages
INSET = 1e-9  # of a step, so that each of its ends is on its own side of a kink
_at_points = interpolation(NODES, POINTS.clip(INSET, 1 - INSET))
# The Runge-Kutta matrix, whose last row has the weights.
GAUSS_TABLEAU = (
    interpolation(ACCESSORY_STAGES + 1, _radau)
    @ integration(ACCESSORY_STAGES + 1)
    @ legendre.legvander(-np.cos(np.linspace(0, np.pi, ACCESSORY_STAGES + 1)), ACCESSORY_STAGES - 1)
    @ np.linalg.inv(legendre.legvander(2 * _radau - 1, ACCESSORY_STAGES - 1))
)
POLYNOMIALS = legendre.legvander(2 * _radau - 1, BASIS - 1)
BESIDE_A_KINK = 1e-9  # of the horizon: where the two sides of a kink are taken
ENTRIES_AT_ONCE = 2_000_000  # entries of the steps' matrices; it bounds the memory


@per_model
def _derivatives(model: Model) -> Kernel:
    """Return a kernel for f and K_x, and for the Jacobian of f and the Hessian of K in (x, u)."""
    terms, xu = lagrangian(model), ca.vertcat(model.x, model.u)
    hessian, gradient = ca.hessian(terms.K, xu)
    jacobian = ca.jacobian(model.f, xu)
    outputs = [model.f, gradient[: model.n], ca.vec(jacobian.T), ca.vec(hessian)]
    return Kernel(function(terms.inputs, outputs))


@per_model
def _limit_slopes(model: Model, i: int) -> Kernel:
    """Return the gradients in (x, u) of a constraint, and of its derivatives up to its order or to
    2."""
    rows = [model.c[i]]
    for _ in range(min(action_on(model, i).order, 2)):
        rows.append(ca.jtimes(rows[-1], model.x, model.f))
    jacobian = ca.jacobian(ca.vertcat(*rows), ca.vertcat(model.x, model.u))
    return Kernel(function(lagrangian(model).inputs, [ca.vec(jacobian.T)]))


@dataclass(frozen=True, eq=False)
class Side:
    """An end of a step, scaled."""

    point: Array  # (x, p, u, mu), not scaled
    sigma: Array
    f: Array
    p_rate: Array
    B: Array  # f_u: state, control
    C: Array  # the derivative of `p_rate` in u
    singular: Array  # control, direction: the changes that H is linear in


@dataclass(frozen=True, eq=False)
class AccessorySteps:
    """Some steps that share their active set. A step's unknowns are its first xi, and its own."""

    points: Array  # step, point, (x, p, u, mu)
    sigma: Array
    f: Array  # step, point, state
    p_rate: Array
    jacobian: Array  # step, point, state, (x, u)
    hessian: Array
    singular: Array  # step, point, control, direction
    variation: Array  # step, stage, (xi, v), unknown
    forms: Array  # step, form or norm, unknown, unknown

    def side(self, step: int, end: int) -> Side:
        at, n = (step, end), self.f.shape[2]
        B, C = self.jacobian[at][:, n:], -self.hessian[at][:n, n:]
        return Side(
            self.points[at], self.sigma[step], self.f[at], self.p_rate[at], B, C, self.singular[at]
        )


class Accessory:
    """The steps of one extremal, on the space that leaves out what is `weak`."""

    def __init__(self, extremal: Extremal, weak: WeaklyActive) -> None:
        self.extremal, self.weak, self.bvp_solution = extremal, weak, extremal.bvp_solution
        self.model, self.scales = self.bvp_solution.model, extremal.scales
        self.size = np.append(self.scales.x, self.scales.u)
        self.weight = self.bvp_solution.bvp.local.weight[extremal.step]
        self.h = np.diff(extremal.curve.breaks) / self.scales.time

    @cached_property
    def active_sets(self) -> list[tuple[tuple[int, ...], tuple[int, ...], bool]]:
        """By arc: the controls that vary, the limits that are kept, and whether any is let go."""
        found = []
        for k, arc in enumerate(self.bvp_solution.bvp.arcs):
            freed = {j for place, j in self.weak.bounds if place == k}
            left = {i for place, i in self.weak.limits if place == k}
            free, limits = sorted({*arc.free, *freed}), sorted(arc.limits - left)
            found.append((tuple(free), tuple(limits), bool(freed or left)))
        return found

    def __iter__(self) -> Iterator[tuple[AccessorySteps, int]]:
        """Yield each step in turn, as its place among some `AccessorySteps`."""
        count, arcs = (
            1 + ENTRIES_AT_ONCE // (ACCESSORY_STAGES * len(self.size)) ** 2,
            self.extremal.arc,
        )
        for first in range(0, len(arcs), count):
            checkpoint()
            groups: dict[tuple[tuple[int, ...], tuple[int, ...], bool], list[int]] = {}
            for k, arc in enumerate(arcs[first : first + count].tolist(), first):
                groups.setdefault(self.active_sets[arc], []).append(k)
            found: dict[int, tuple[AccessorySteps, int]] = {}
            for key, members in groups.items():
                steps = self._steps(np.array(members), *key)
                found |= {k: (steps, place) for place, k in enumerate(members)}
            yield from (found[k] for k in sorted(found))

    def _evaluate(self, kernel: Kernel, points: Array, sigma: Array) -> list[Array]:
        n, m = self.model.n, self.model.m
        z, u, mu = points[:, : 2 * n], points[:, 2 * n : 2 * n + m], points[:, 2 * n + m :]
        found = kernel.at_each(z, u, mu, self.bvp_solution.theta, sigma)
        if not all(np.isfinite(rows.sum()) for rows in found):
            raise Undecided("a second derivative is not finite along it")
        return found

    def limit_slopes(self, i: int, points: Array, sigma: Array) -> Array:
        """Return a limit's gradients, by point, order of the derivative in time, and scaled (x,
        u)."""
        (rows,) = self._evaluate(_limit_slopes(self.model, i), points, sigma)
        return rows.reshape(len(points), -1, len(self.size)) * self.size

    @cached_property
    def kinks(self) -> dict[int, tuple[Array, Array]]:
        """By the step that starts at each: f there, and the jump of the costate's rate."""
        curve, scales, found = self.extremal.curve, self.scales, {}
        for t in self.extremal.kinks:
            k = int(np.abs(curve.breaks - t).argmin().clip(1, len(self.h) - 1))
            points = curve(t + BESIDE_A_KINK * curve.breaks[-1] * np.array([-1, 1]))
            f, K_x, *_ = self._evaluate(_derivatives(self.model), points, self.extremal.sigma[k])
            rates = -K_x * scales.x * scales.time / scales.cost / self.weight[k - 1]
            if np.abs(rates[1] - rates[0])[:-1].max() > tolerances.KINKED * (
                1 + np.abs(rates).max()
            ):
                if self.extremal.arc[k] != self.extremal.arc[k - 1]:
                    raise Undecided("it crosses a kink at a junction")
                found[k] = f[0] * scales.time / scales.x, rates[1] - rates[0]
        return found

    def _steps(
        self, steps: Array, free: tuple[int, ...], limits: tuple[int, ...], is_relaxed: bool
    ) -> AccessorySteps:
        n, scales, size, shape = self.model.n, self.scales, self.size, (len(steps), len(POINTS))
        points, sigma = _at_points @ self.extremal.curve.values[steps], self.extremal.sigma[steps]
        rows = points.reshape(-1, points.shape[2]), np.repeat(sigma, len(POINTS), axis=0)
        f, K_x, jacobian, hessian = self._evaluate(_derivatives(self.model), *rows)
        per_cost = (scales.time / scales.cost / self.weight[steps])[:, None, None]
        f, p_rate = f.reshape(*shape, n) * (scales.time / scales.x), K_x.reshape(*shape, n)
        p_rate = p_rate * -scales.x * per_cost
        jacobian = jacobian.reshape(*shape, n, -1) * np.outer(scales.time / scales.x, size)
        hessian = (
            hessian.reshape(*shape, len(size), -1) * np.outer(size, size) * per_cost[..., None]
        )
        kept = [self.limit_slopes(i, *rows)[:, -1].reshape(*shape, -1) for i in limits]
        linear = [j for j in free if not curved(self.model, frozenset(limits))[j]]
        allowed, singular = _allowed(shape, n, len(size), free, linear, kept)
        if is_relaxed:
            v = allowed[:, 1:-1, n:, n:]
            if not np.linalg.eigvalsh(v.mT @ hessian[:, 1:-1, n:, n:] @ v).max() < 0:
                raise Undecided("a limit is held along an arc with no multiplier")
        variation, forms = _condensed(
            self.h[steps], jacobian[:, 1:], hessian[:, 1:], allowed[:, 1:]
        )
        directions = allowed[:, :, n:, n : n + singular]
        return AccessorySteps(
            points, sigma, f, p_rate, jacobian, hessian, directions, variation, forms
        )


def _allowed(
    shape: tuple[int, int],
    n: int,
    width: int,
    free: tuple[int, ...],
    linear: list[int],
    kept: list[Array],
) -> tuple[Array, int]:
    """Return the matrix from xi and the free directions to (xi, v), at each point; and how many of
    those directions, the first ones, are singular. `kept` has each limit's gradient."""
    order = [n + j for j in (*linear, *(j for j in free if j not in linear))]
    if not kept:
        matrix = np.eye(width)[:, [*range(n), *order]]
        return np.broadcast_to(matrix, (*shape, *matrix.shape)), len(linear)
    rows = np.stack(kept, axis=2)
    rows = rows / np.abs(rows[..., order]).max(axis=3, keepdims=True).clip(1e-300)
    gains, count, singular = rows[..., order], len(order) - len(kept), 0
    matrix = np.zeros((*shape, width, n + count))
    matrix[..., :n, :n] = np.eye(n)
    matrix[..., order, :n] = -_least_norm(gains, rows[..., :n])
    if count:
        # Those at the middle of each step, and at its other points the nearest to them.
        directions, middle = np.zeros((*shape, len(order), count)), shape[1] // 2
        if affine := len(linear):
            _, values, Vt = np.linalg.svd(gains[:, middle, :, :affine])
            singular = affine - int((values > tolerances.INDEPENDENT).sum(axis=1).max())
            null = Vt[:, None, affine - singular :].mT
            part = gains[..., :affine]
            directions[..., :affine, :singular] = null - _least_norm(part, part @ null)
        taken = np.concatenate([gains, directions[..., :singular].mT], axis=2)[:, middle]
        null = np.linalg.svd(taken)[2][:, None, taken.shape[1] :].mT
        directions[..., singular:] = null - _least_norm(gains, gains @ null)
        matrix[..., order, n:] = directions
    return matrix, singular


def _least_norm(A: Array, b: Array) -> Array:
    return A.mT @ np.linalg.solve(A @ A.mT + tolerances.NOISE * np.eye(A.shape[-2]), b)


def _condensed(h: Array, jacobian: Array, hessian: Array, allowed: Array) -> tuple[Array, Array]:
    """Return the `variation` and the `forms` of some steps, from arrays by step and stage."""
    steps, _, n, _ = jacobian.shape
    free, slopes = allowed.shape[3] - n, jacobian @ allowed
    basis = (np.eye(free)[:, :, None] * POLYNOMIALS[:, None, None]).reshape(
        ACCESSORY_STAGES, free, free * BASIS
    )
    hA = h[:, None, None] * GAUSS_TABLEAU
    M = -hA[:, :, None, :, None] * slopes[:, None, :, :, :n].transpose(0, 1, 3, 2, 4)
    M = M.reshape(steps, ACCESSORY_STAGES * n, ACCESSORY_STAGES * n) + np.eye(ACCESSORY_STAGES * n)
    given = np.zeros((steps, ACCESSORY_STAGES, n + free, n + free * BASIS))
    given[..., :n, :n] = np.eye(n)
    if free:
        pushed = hA @ (slopes[..., n:] @ basis).reshape(steps, ACCESSORY_STAGES, -1)
        given[..., :n, n:], given[..., n:, n:] = (
            pushed.reshape(steps, ACCESSORY_STAGES, n, -1),
            basis,
        )
    xi = np.linalg.solve(M, given[:, :, :n].reshape(steps, ACCESSORY_STAGES * n, -1))
    given[:, :, :n] = xi = xi.reshape(steps, ACCESSORY_STAGES, n, -1)
    variation, weights = allowed @ given, hA[:, -1, :, None, None]
    forms = np.empty((steps, 2, given.shape[3], given.shape[3]))
    for k, (a, b) in enumerate([(variation, -hessian @ variation), (xi, xi)]):
        forms[:, k] = a.reshape(steps, -1, a.shape[3]).mT @ (weights * b).reshape(
            steps, -1, a.shape[3]
        )
    if free:  # each of a step's own unknowns is scaled to have an effect near 1
        effect = np.abs(forms.diagonal(axis1=2, axis2=3)).sum(axis=1) + (xi[:, -1] ** 2).sum(axis=1)
        unit = np.where(effect > 0, effect, 1) ** -0.5
        unit[:, :n] = 1
        variation *= unit[:, None, None]
        forms *= unit[:, None, None] * unit[:, None, :, None]
    return variation, forms
