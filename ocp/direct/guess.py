"""First guesses for collocation, from the statement alone or from another solution."""

from collections.abc import Callable, Iterator
from itertools import pairwise

import casadi as ca
import numpy as np

from ..errors import InputError
from ..numerics.kernels import Array, Kernel, column, function
from ..result.solution import Solution
from ..statement.instance import Instance
from ..statement.model import Model, per_model
from ..statement.scales import near_bounds
from .grid import Grid, Guess

LEAST_CELLS = 8  # between two seams
SAMPLES = np.linspace(0, 1, 41)
WOBBLE = 0.02 * np.cos(1 + 5 * SAMPLES**2)
OTHER_HORIZONS = (4.0, 30.0, 0.2)  # multiples of the first estimate of a free final time


def guess_from(model: Model, solution: Solution | None) -> Guess | None:
    """Another solution as a guess. It must have the same states and controls, by name."""
    if solution is None:
        return None
    if not isinstance(solution, Solution):
        raise InputError(f"a guess must be an ocp.Solution, not {type(solution).__name__}")
    path = solution._path()
    for quantity, names in (("state", model.states), ("control", model.controls)):
        if path.names[quantity] != names:
            raise InputError(
                f"the guess has the {quantity}s {', '.join(path.names[quantity])}; "
                f"expected {', '.join(names)}"
            )
    x, u = path.curves["state"], path.curves["control"]
    return Guess(path.times[0], path.times[-1], lambda t: np.column_stack([x(t), t]), u)


def grid_for(instance: Instance, guess: Guess, cells: int) -> Grid:
    """A mesh with a node wherever the guess crosses a seam."""
    t = np.linspace(guess.start, guess.end, 8 * cells + 1)
    middles = (t[1:] + t[:-1]) / 2
    sides = instance.sides_at(guess.x(middles))
    cuts = [0, *(1 + np.flatnonzero((sides[1:] != sides[:-1]).any(axis=1))), len(middles)]
    times, sigma = [t[:1]], []
    for a, b in pairwise(cuts):
        count = cells if len(cuts) == 2 else max(LEAST_CELLS, round(cells * (b - a) / len(middles)))
        s = np.linspace(0, 1, count + 1)
        # Short arcs gather where the end conditions and the seams are.
        s = np.sort([*s, s[1] / 2, s[1] / 4, 1 - s[1] / 2, 1 - s[1] / 4])
        times.append(t[a] + (t[b] - t[a]) * s[1:])
        sigma.append(np.tile(sides[a], (len(s) - 1, 1)))
    return guess.on(np.concatenate(times), np.concatenate(sigma))


def first_guesses(instance: Instance) -> Iterator[Guess]:
    """Guesses to try in turn: lines between the known ends, with the other states integrated."""
    start, end = instance.fixed
    horizon = _given(instance, "t", np.zeros(1))
    t0 = 0.0 if np.isnan(start[-1]) else start[-1]
    if np.isnan(end[-1]):
        T = _time_to_reach(instance, t0) if horizon is None else horizon[0] - t0
        if T <= 0:
            raise InputError(f"the guess for the final time, {t0 + T:g}, is not after {t0:g}")
        horizons = [T * factor for factor in (1.0, *OTHER_HORIZONS)]
    else:
        t0 = min(t0, end[-1] - 1) if np.isnan(start[-1]) else t0
        horizons = [end[-1] - t0]
    yield _line(instance, t0, horizons[0], integrate=True, effort=0.5)
    yield from (_line(instance, t0, T, integrate=True, effort=0.5) for T in horizons[1:2])
    yield _line(instance, t0, horizons[0], integrate=False, effort=0.75)
    yield from (_line(instance, t0, T, integrate=True, effort=0.5) for T in horizons[2:])
    yield _line(instance, t0, horizons[0], integrate=True, effort=0.15)


@per_model
def _guess_kernel(model: Model, name: str) -> Kernel:
    return Kernel(function([model.x[-1], model.theta], [column(model.declared[name].guess)]))


def _given(instance: Instance, name: str, t: Array) -> Array | None:
    """The user's guess for one variable at evenly spread times."""
    if not (guess := instance.model.declared[name].guess):
        return None
    (values,) = _guess_kernel(instance.model, name).at_each(t[:, None], instance.theta)
    knots, s = np.linspace(0, 1, len(guess)), np.linspace(0, 1, len(t))
    return np.array([np.interp(at, knots, row) for at, row in zip(s, values, strict=True)])


def _controls(instance: Instance, effort: float) -> Array:
    """Controls a fraction of the way between their bounds; about zero where they have none."""
    low, high = near_bounds(instance)
    bounded, step = np.isfinite(high - low), 2 * effort - 1
    a, b = np.where(bounded, low, 0), np.where(bounded, high, 0)
    return np.where(bounded, a + effort * (b - a), np.clip(step, low + effort, high - effort))


def _line(instance: Instance, t0: float, T: float, integrate: bool, effort: float) -> Guess:
    model, t = instance.model, t0 + T * SAMPLES
    start, end = instance.fixed
    first = np.where(np.isnan(start), np.nan_to_num(end, nan=2 * effort - 1), start)
    x = first + SAMPLES[:, None] * np.nan_to_num(end - first)
    x[:, -1] = t
    # A symmetric guess can be stationary, and the worst control of all.
    u = np.array([_controls(instance, effort + wobble) for wobble in WOBBLE])
    free = np.isnan(end) & ~np.isnan(start)
    free[-1] = False
    for values, names in ((x, model.states), (u, model.controls)):
        for i, name in enumerate(names):
            if (given := _given(instance, name, t)) is not None:
                values[:, i] = given
                if values is x:
                    free[i] = False
    if integrate and free.any():
        for k in range(len(t) - 1):
            after, trusted = _step(instance, x[k], u[k], t[k + 1] - t[k], free, x[k + 1] - x[k])
            x[k + 1, free] = (after if trusted else x[k])[free]

    def interpolant(values: Array) -> Callable[[Array], Array]:
        return lambda at: np.column_stack([np.interp(at, t, series) for series in values.T])

    return Guess(t0, t0 + T, interpolant(x), interpolant(u))


@per_model
def _midpoint(model: Model) -> Kernel:
    length = ca.SX.sym("h")
    mask, move = ca.SX.sym("free", model.n), ca.SX.sym("pinned", model.n)
    f = ca.substitute(model.f, model.sigma, model.g >= 0) if model.events else model.f
    euler = ca.if_else(mask, length * f, move)
    midpoint = ca.substitute(euler, model.x, model.x + euler / 2)
    return Kernel(function([model.x, model.u, model.theta, length, mask, move], [euler, midpoint]))


def _step(
    instance: Instance, x: Array, u: Array, h: float, free: Array, pinned: Array
) -> tuple[Array, bool]:
    """One midpoint step of the `free` states, and whether it can be trusted."""
    euler, midpoint = _midpoint(instance.model)(x, u, instance.theta, np.array(h), free, pinned)
    return x + midpoint, bool(np.all(np.abs(midpoint - euler) <= np.abs(x) + np.abs(midpoint)))


def _time_to_reach(instance: Instance, t0: float) -> float:
    """Twice the time that constant controls need to move each state as far as its target is.

    With no target, the time in which the quickest state changes by its own size.
    """
    start, end = instance.fixed
    x0 = _line(instance, t0, 1.0, integrate=False, effort=0.5).x(np.array([t0]))[0]
    gap = np.abs(np.nan_to_num(end - start))
    targeted = bool(gap.any())
    gap = gap if targeted else np.abs(np.append(x0[:-1], 0))
    needed, everything = np.full(len(x0), np.inf), np.ones(len(x0), bool)
    clock = np.concatenate([[0], np.geomspace(1e-9, 1e9, 160)])
    for effort in (0.0, 0.5, 1.0):
        x, u = x0, _controls(instance, effort)
        for before, now in pairwise(clock):
            x, trusted = _step(instance, x, u, now - before, everything, gap)
            if not trusted or now > needed[gap > 0].max(initial=0):
                break
            needed = np.minimum(needed, np.where(np.abs(x - x0) >= gap, now, np.inf))
    reached = needed[(gap > 0) & np.isfinite(needed)]
    return float(2 * reached.max() if targeted else reached.min()) if reached.size else 1.0
