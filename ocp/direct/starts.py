"""Guesses to start IPOPT from: the user's own, and then seeded variations of it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from ..errors import InputError
from ..numerics.kernels import Array, Kernel, column, finite, function
from ..statement.instance import Instance
from ..statement.model import Model, per_model
from ..statement.scales import near_bounds
from .grid import Guess
from .instants import must_pass
from .simple_bounds import end_bounds, inside
from .simulation import simulated, time_to_reach

SAMPLES = 41
WAVES = 4  # of a random control, over the horizon
# The next starts' multiples of a free final time; after these they are random.
HORIZONS = (0.5, 3.0, 0.25, 1.5, 30.0)
WIDEST = 5.0


@dataclass(frozen=True)
class _Recipe:
    horizon: float  # multiple of the first estimate
    efforts: Array  # sample, control: from 0 at its min to 1 at its max
    as_given: bool  # whether the user's guesses for the controls and states are kept
    steered: bool  # whether the controls also move the states that have a fixed end
    seed: int | None = None  # of the unknowns and the events' times, if they are to be varied


def starts_for(instance: Instance, reach: Array) -> Iterator[Guess]:
    """Without end. `reach` is how far to try each control that has no bound; it may be updated."""
    model, rng, s = instance.model, np.random.default_rng(0), np.linspace(0, 1, SAMPLES)[:, None]
    t0, T = _first_horizon(instance)
    # A symmetric guess can be stationary, and the worst control of all.
    middle = 0.5 + 0.02 * np.cos(1 + 5 * s**2) * np.ones(model.m)
    steered = any(control.guess for control in model.control_variables.values())
    yield _guess(instance, t0, T, reach, _Recipe(1.0, middle, True, steered))
    for k in count():
        horizon = HORIZONS[k] if k < len(HORIZONS) else WIDEST ** rng.uniform(-1, 1)
        waves = np.cos(np.pi * s * np.arange(WAVES)) @ rng.normal(size=(WAVES, model.m))
        level = (0.15, 0.85)[k % 2] if k < 2 else 0.5 + 0.45 * np.tanh(waves / 1.5)
        # The user's guess is the best knowledge there is, so every third start only stretches it.
        as_given = k % 3 == 2 and any(own.guess for n, own in model.declared.items() if n != "t")
        recipe = _Recipe(
            horizon, middle - 0.5 + level, as_given, k % 2 == 1, None if as_given else k
        )
        yield _guess(instance, t0, T, reach, recipe)


def _first_horizon(instance: Instance) -> tuple[float, float]:
    """The initial time, and the duration."""
    start, end = instance.fixed.initial[-1], instance.fixed.final[-1]
    t0 = 0.0 if np.isnan(start) else start
    if not np.isnan(end):
        t0 = min(t0, end - 1) if np.isnan(start) else t0
        return t0, end - t0
    if (given := _given(instance, "t", np.zeros(1))) is None:
        x, ones = _lines(instance, t0, 1.0, 0.5, True)[0][0], np.ones(instance.model.m)
        # The ends and the middle of a whole turn all lie on one axis, so an angle needs others.
        efforts = (0.0, 0.5, 1.0, *[0.35, 0.65] * bool(instance.turns))
        controls = [_controls(instance, effort * ones, ones) for effort in efforts]
        low, high = end_bounds(instance)
        timeline = instance.model.timeline
        last = max([t0, *instance.event_times[must_pass(instance)]])
        last = (
            np.fmax.reduce(timeline.guessed_times(instance.theta), initial=last)
            if timeline.once.size
            else last
        )
        reached = max(t0 + time_to_reach(instance, x, controls), t0 + 1.5 * (last - t0))
        end = inside(np.array(reached), low[1, -1], high[1, -1], 0.5)
        return t0, float(end - t0) if end > t0 else 1.0
    if given[0] <= t0:
        raise InputError(f"the guess for the final time, {given[0]:g}, is not after {t0:g}")
    return t0, given[0] - t0


@per_model
def _guess_kernel(model: Model, name: str) -> Kernel:
    return Kernel(
        function([model.x[-1], model.theta, model.sigma], [column(model.declared[name].guess)])
    )


def _given(instance: Instance, name: str, t: Array) -> Array | None:
    """The user's guess for one variable at evenly spread times."""
    if not (guess := instance.model.declared[name].guess):
        return None
    sigma = instance.sides_at(np.outer(t, np.ones(instance.model.n)))
    (values,) = _guess_kernel(instance.model, name).at_each(t[:, None], instance.theta, sigma)
    knots, s = np.linspace(0, 1, len(guess)), np.linspace(0, 1, len(t))
    return np.array([np.interp(at, knots, row) for at, row in zip(s, values, strict=True)])


def _controls(instance: Instance, efforts: Array, reach: Array) -> Array:
    """Controls a share of the way between their bounds; about zero where they have none."""
    low, high = near_bounds(instance)
    inside = np.clip(reach * (2 * efforts - 1), low + reach * efforts, high - reach * (1 - efforts))
    return np.where(np.isfinite(high - low), finite(low) + efforts * finite(high - low), inside)


def _lines(
    instance: Instance, t0: float, T: float, effort: float, as_given: bool
) -> tuple[Array, Array]:
    """The states on lines between their known ends, or as guessed; and which have a guess."""
    (start, end), s = instance.fixed, np.linspace(0, 1, SAMPLES)
    low, high = end_bounds(instance)
    free = inside(np.nan_to_num(end, nan=round(2 * effort - 1, 1)), low[0], high[0], effort)
    first = np.where(np.isnan(start), free, start)
    x, guessed = first + s[:, None] * finite(end - first), np.zeros(len(start), bool)
    x[:, -1] = t0 + T * s
    for i, name in enumerate(instance.model.states):
        if (given := _given(instance, name, x[:, -1])) is not None:
            guessed[i] = as_given or np.isnan(start[i])
            x[:, i] = given if guessed[i] else x[:, i]
    return x, guessed


def _guess(instance: Instance, t0: float, T: float, reach: Array, recipe: _Recipe) -> Guess:
    """Lines between the known ends, with the other states integrated."""
    low, high = end_bounds(instance)
    duration = np.clip(recipe.horizon * T, low[1, -1] - t0, high[1, -1] - t0)
    stretch = duration / T if instance.has_free_time and duration > 0 else 1.0
    x, guessed = _lines(
        instance,
        t0,
        T,
        float(recipe.efforts.mean()) if recipe.efforts.size else 0.5,
        recipe.as_given,
    )
    once = (
        instance.model.timeline.guessed_times(instance.theta)
        if instance.model.events
        else np.zeros(0)
    )
    if recipe.seed is not None:
        once = _varied(instance, x, once, np.random.default_rng(recipe.seed))
    u = _controls(instance, recipe.efforts, reach)
    for j, name in enumerate(instance.model.controls):
        if recipe.as_given and (given := _given(instance, name, x[:, -1])) is not None:
            u[:, j] = given
    x[:, -1] = t0 + stretch * (x[:, -1] - t0)
    moved = ~guessed & (np.isnan(instance.fixed.final) | recipe.steered)
    moved &= ~np.isnan(instance.fixed.initial) | np.isnan(instance.fixed.final) | recipe.steered
    moved[-1] = False
    guess = replace(Guess.through(x, u), once=t0 + stretch * (once - t0))
    guess = simulated(instance, guess, moved)
    return guess if recipe.seed is None else _across_a_seam(instance, guess, recipe.seed)


def _across_a_seam(instance: Instance, guess: Guess, seed: int) -> Guess:
    """Return the guess, bent to end as far beyond a seam of the end terms as it was short of it.
    No derivative shows what the other side is worth. Of each two seeds, one leaves it as it is."""
    seams = np.flatnonzero(instance.model.steps_at_the_end & ~instance.model.timeline.is_timed)
    if seed % 2 or not seams.size:
        return guess
    i, end, n = seams[seed // 2 % len(seams)], np.array([guess.end]), instance.model.n
    point = guess.x(end), guess.u(end), instance.sides_at(guess.x(end), guess.once)
    normal = instance.gradients(*point).g[0, i, :n] * np.isnan(instance.fixed.final)
    normal[-1] = 0
    move = finite(-2 * instance.values(*point).g[0, i] * normal / (normal @ normal))
    is_unknown = np.isin([*instance.model.variables], [*instance.model.statement.unknowns])

    def bent(t: Array) -> Array:
        shares = (t[:, None] - guess.start) / (guess.end - guess.start)
        return guess.x(t) + np.where(is_unknown, 1, shares) * move

    return replace(guess, x=bent)


def _varied(instance: Instance, x: Array, once: Array, rng: np.random.Generator) -> Array:
    """Put other values of the unknowns in `x`, and return other times for the free events."""
    model, (low, high) = instance.model, end_bounds(instance)
    for i in (model.states.index(name) for name in model.statement.unknowns):
        if np.isfinite(high[0, i] - low[0, i]):
            x[:, i] = rng.uniform(low[0, i], high[0, i])
        else:
            value = x[0, i] * WIDEST ** rng.uniform(-1, 1) if x[0, i] else rng.normal()
            x[:, i] = inside(np.array(value), low[0, i], high[0, i], 0.5)
    times = np.sort(rng.uniform(x[0, -1], x[-1, -1], len(once)))
    return np.where(model.timeline.has_guard[model.timeline.once], once, times)
