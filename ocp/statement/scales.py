"""The natural size of everything along a trajectory, which makes tolerances free of units."""

from dataclasses import dataclass

import numpy as np

from ..numerics import tolerances
from ..numerics.kernels import Array, Kernel
from ..theory.arcs import Sketch
from .model import Model

DRIFT = 3.0  # measure anew when a size has changed by this factor
REMOTE = 1e8  # a guess keeps away from such a bound, unless the control is bound to go there


@dataclass(frozen=True, eq=False)
class Scales:
    time: float
    cost: float
    H: float
    leverage: float  # how many times more a miss at the end is worth than the cost's own range
    x: Array
    u: Array
    c: Array
    g: Array

    @property
    def p(self) -> Array:
        return self.cost / self.x

    @property
    def z(self) -> Array:
        return np.concatenate([self.x, self.p])

    @property
    def switching(self) -> Array:
        return self.H / self.u


def positive(scale: Array | float, fallback: Array | float = 1.0) -> Array:
    return np.where(np.isfinite(scale) & (scale > 0), scale, fallback)


def sensitivity(jacobians: Array, scale: Array) -> Array:
    """How much each function moves, at most over the points, when its arguments move by `scale`."""
    rows = np.abs(np.nan_to_num(jacobians, posinf=0, neginf=0))
    return np.asarray((rows.reshape(len(rows), -1, len(scale)) @ scale).max(axis=0))


def measure(
    model: Model,
    theta: Array,
    x: Array,
    u: Array,
    sigma: Array,
    p: Array | None = None,
    *,
    guessed: bool = False,
) -> Scales:
    """The scales of a trajectory given as rows of samples, with its costate if it has one.

    A `guessed` trajectory need not obey the dynamics, so what stays put in it may still move.
    """
    n, time = model.n, float(positive(np.ptp(x[:, -1])))
    df, dL, dc, dg = model.gradients.at_each(x, u, theta, sigma)
    gain = time * np.abs(np.nan_to_num(df, posinf=0, neginf=0)).max(axis=0).reshape(n, -1)
    both = _of_variables(model, theta, x, u, gain, guessed)
    cs, gs = (positive(sensitivity(d, both)) if d.size else np.zeros(0) for d in (dc, dg))
    cost = 0.0 if p is None else float((np.abs(p) * both[:n]).max())
    direct = _cost_range(model, theta, x, u, sigma, both) + time * sensitivity(dL, both)[0]
    if not cost > tolerances.CHECK * direct:  # no costate, or one that is only rounding
        cost = direct
    cost = float(positive(np.asarray(max(cost, tolerances.RESOLUTION * direct))))
    H = cost / time
    if p is not None:  # in a boundary layer the terms of H are far above its mean
        terms = np.abs(
            np.nan_to_num(p * model.point.at_each(x, u, theta, sigma)[0], posinf=0, neginf=0)
        )
        H = max(H, float(terms.max()) / 10)
    return Scales(time, cost, H, cost / direct if direct > 0 else 1.0, both[:n], both[n:], cs, gs)


def measure_sketch(
    model: Model, theta: Array, sketch: Sketch, controls: list[Kernel], w: list[Array]
) -> Scales:
    """The scales of a sketch. Each arc's kernel maps its (z, w) to a vector that starts with u."""
    s = np.linspace(0, 1, 9)
    z = [
        piece.z(s)[:, : kernel.inputs[0].size]
        for piece, kernel in zip(sketch.pieces, controls, strict=True)
    ]
    u = [
        kernel.at_each(at, own)[0][:, : model.m]
        for kernel, at, own in zip(controls, z, w, strict=True)
    ]
    within = np.clip(np.nan_to_num(np.concatenate(u), posinf=0, neginf=0), *model.bounds(theta))
    sigma = np.repeat(sketch.sigma, len(s), axis=0)
    x, p = np.split(np.concatenate(z), [model.n], axis=1)
    return measure(model, theta, x, within, sigma, p if p.size else None)


def near_bounds(model: Model, theta: Array) -> tuple[Array, Array]:
    """The controls' bounds, without those that most likely stand for none."""
    low, high = model.bounds(theta)
    far = np.where(np.array(model.degrees) > 1, REMOTE, np.inf)
    return np.where(low < -far, -np.inf, low), np.where(high > far, np.inf, high)


def _of_variables(
    model: Model, theta: Array, x: Array, u: Array, gain: Array, guessed: bool
) -> Array:
    """Scales of (x, u). `gain[i, j]` is how far state i goes over the horizon for a unit of j."""
    n, ranges, sizes = model.n, np.ptp(x, axis=0), np.abs(x).max(axis=0)
    low, high = near_bounds(model, theta) if guessed else model.bounds(theta)
    width = np.where(np.isfinite(high - low), high - low, 0)
    effort = np.abs(np.nan_to_num(u, posinf=0, neginf=0))
    size = effort.max(axis=0)
    if guessed:
        known = np.concatenate([ranges, np.where(width > 0, width, size)])
        return _completed(known, gain, sizes, 0.25, np.zeros(n, bool))
    # The numbers of the statement are the only ones that cannot be rounding.
    stated = np.abs(np.nan_to_num(model.fixed_ends(theta))).max(axis=0)
    moves = (stated > 0) & (ranges > tolerances.RESOLUTION * stated)
    # Bounds that are never approached say little of a control's size, and far ones nothing.
    least = tolerances.RESOLUTION * width
    steps = np.abs(np.diff(x[:, -1]))
    mean = steps @ (effort[1:] + effort[:-1]) / 2 / positive(steps.sum())
    if (mean < least).any():
        real = np.where(stated > 0, np.maximum(stated, ranges), 0)
        real[-1] = ranges[-1]
        least = np.minimum(least, _completed(np.append(real, 0 * width), gain, real, 1, moves)[n:])
    # An impulse moves the states by its area, not by its height.
    known = np.concatenate([ranges, np.maximum(mean, least)])
    both = _completed(known, gain, sizes, tolerances.RESOLUTION, moves)
    both[n:] = np.minimum(np.maximum(both[n:], size), positive(width, np.inf))
    return both


def _completed(known: Array, gain: Array, sizes: Array, share: float, moves: Array) -> Array:
    """Scales with the gaps filled: by what would move a state, or by what it must move."""
    n, scale = len(sizes), known.copy()
    for _ in range(n):
        reach = gain @ scale
        still = scale[:n] <= np.where(moves, tolerances.NOISE, tolerances.NEAR_ZERO) * reach
        needed = np.where(gain * scale[:n, None] > 0, scale[:n, None] / positive(gain), np.inf)
        scale[:n][still] = share * reach[still]
        missing = scale == 0
        scale[missing] = positive(needed.min(axis=0), 0)[missing]
        if not (still.any() or missing.any()):
            break
    scale[:n] = np.maximum(positive(scale[:n], sizes), tolerances.RESOLUTION * sizes)
    return positive(scale)


def _cost_range(
    model: Model, theta: Array, x: Array, u: Array, sigma: Array, scale: Array
) -> float:
    """How much the terminal cost moves with the states, and the running cost with (x, u)."""
    n, ends = model.n, model.at_ends(x[0], x[-1], theta, sigma)
    both = np.tile(scale[:n], 2)
    terminal = np.abs(ends.gradient) @ both + both @ np.abs(ends.hessian) @ both / 2
    points = (x, u), (x, u + scale[n:] / 2), (x + scale[:n] / 8, u)
    here, *moved = (model.point.at_each(*point, theta, sigma)[1] for point in points)
    terms = np.array([terminal, *(np.ptp(x[:, -1]) * np.abs(L - here).mean() for L in moved)])
    return float(terms[np.isfinite(terms)].sum())
