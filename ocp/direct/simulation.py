"""Low-order integration of a guess, and what its rates say about the mesh and the horizon."""

from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise

import casadi as ca
import numpy as np

from ..numerics import tolerances
from ..numerics.kernels import Array, Kernel, finite, function
from ..statement.instance import Instance
from ..statement.model import Model, per_model, reset_of
from .grid import Guess
from .instants import in_order
from .simple_bounds import state_bounds

BATCH_STEPS = 40  # steps in one call
MOST_BATCHES = 1000  # a guess is not worth more
GUESS_STEPS_PER_RADIAN = 3  # so that the midpoint rule keeps an oscillation's amplitude
FASTEST_GROWTH, HUGE = 2.0, 1e60  # beyond these, a step is on its way to infinity
GUARD_SAMPLES = 201  # in looking for where an event's equation first holds; IPOPT corrects it
PACE_SAMPLES = 7  # a median of so many ignores a few odd points of a guess
FIRST_TIME_SAMPLES = 1021  # prime, against aliasing
SAMPLES_PER_TURN = 8  # with fewer, turns may have been missed
MOST_TIME_SAMPLES = 2**20  # times the states, for memory
TRIAL_TIMES = np.geomspace(1e-9, 1e9, 160)  # a horizon may have any unit; each is 1.3 of the last
# In looking for an escape to infinity.
ESCAPE_STEP_GROWTH = 0.05  # of a state's size, in one step
LEAST_ESCAPE_STEPS, MOST_ESCAPE_STEPS = 200, 2000  # the second lets a state grow by 1e40
ESCAPE_GROWTH = 100  # if no state has grown so much, short steps mean only a fast rate
STIFF = 3.0  # time constants in a step, beyond which only an implicit scheme damps its errors


@per_model
def _step(model: Model) -> Kernel:
    """Return a kernel from (x, u, theta, h, moved, rise, sigma) to x after a midpoint step, and
    whether to trust that step.

    A state that is not `moved` takes its `rise` instead. The sides of seams are read from x.
    """
    h, moved, rise = ca.SX.sym("h"), ca.SX.sym("moved", model.n), ca.SX.sym("rise", model.n)
    seams = np.flatnonzero(model.timeline.is_seam).tolist()
    f = ca.substitute(model.f, model.sigma[seams], model.g[seams] >= 0) if seams else model.f
    growth = h * ca.densify(ca.diag(ca.jacobian(f, model.x)))
    decay = ca.fmax(-growth, 0)
    euler = ca.if_else(moved, h * f / ca.sqrt(1 + decay**2), rise)  # stable where it is stiff
    midpoint = ca.substitute(euler, model.x, model.x + euler / 2)
    trusted = ca.logic_all(ca.fabs(midpoint - euler) <= ca.fabs(model.x) + 2 * ca.fabs(midpoint))
    trusted *= ca.logic_all(growth * moved <= FASTEST_GROWTH) * (ca.norm_inf(midpoint) < HUGE)
    after = model.x + ca.if_else(trusted, midpoint, ca.if_else(moved, 0, rise))
    return Kernel(
        function([model.x, model.u, model.theta, h, moved, rise, model.sigma], [after, trusted])
    )


@per_model
def _steps(model: Model) -> Kernel:
    return Kernel(_step(model).function.mapaccum(BATCH_STEPS))


def _sides(instance: Instance, x: Array, once: Array | None = None) -> Array:
    """Return `sigma` at each row of `x`, as far as `_step` needs it."""
    if instance.model.timeline.is_seam.all():
        return np.zeros((len(x), len(instance.model.events)))
    return instance.sides_at(x, once)


def simulated(instance: Instance, guess: Guess, moved: Array) -> Guess:
    """Return the guess with the `moved` states integrated. An event that has an equation, and no
    time in the guess, is put where that first holds."""
    timeline = instance.model.timeline
    wanted = np.full(len(timeline.once), np.nan) if guess.once is None else guess.once.copy()

    def flown() -> Guess:
        once = in_order(instance, guess.start, guess.end, wanted)
        return _through_resets(instance, replace(guess, once=once), moved)

    for k, i in enumerate(timeline.once):
        if np.isnan(wanted[k]) and timeline.has_guard[i] and not timeline.is_timed[i]:
            wanted[k] = guess.end
            found = flown()
            assert found.once is not None
            t = np.linspace(found.once[k - 1] if k else guess.start, found.once[k], GUARD_SAMPLES)[
                2:-1
            ]
            g = instance.guards(x := found.x(t), instance.sides_at(x, found.once))[:, i]
            crossed = np.flatnonzero(g[1:] * g[:-1] <= 0)
            wanted[k] = t[crossed[0]] if crossed.size else np.nan
    return flown()


def _through_resets(instance: Instance, guess: Guess, moved: Array) -> Guess:
    """Return the guess integrated from each jump of the states to the next."""
    model, times = instance.model, instance.event_times.copy()
    if not moved.any():
        return guess
    times[model.timeline.once] = guess.once
    resets = sorted((times[i], i) for i in model.resets if guess.start < times[i] < guess.end)
    x, u, first = list[Array](), list[Array](), guess.x(np.array([guess.start]))[0]
    for end, i in [*resets, (guess.end, None)]:
        if end > first[-1]:
            rows = _integrated(instance, replace(guess, start=first[-1], end=end), moved, first)
            x, u, first = [*x, rows[0]], [*u, rows[1]], rows[0][-1]
        if i is not None:
            sigma = instance.sides_at(x[-1][-2:-1], guess.once)
            after = reset_of(model, (i,))(first, instance.theta, sigma, first)[0]
            first = np.where(moved & np.isfinite(after), after, first)
    return replace(Guess.through(np.concatenate(x), np.concatenate(u)), once=guess.once)


def _integrated(
    instance: Instance, guess: Guess, moved: Array, first: Array
) -> tuple[Array, Array]:
    """Return rows of x and of u, from the state `first`. A step that is in doubt moves no state."""
    duration = guess.end - guess.start
    pace = pace_of(instance, guess)
    steps = GUESS_STEPS_PER_RADIAN * pace.lasting * duration
    batches = int(np.clip(np.ceil(steps / BATCH_STEPS), 1, MOST_BATCHES))
    t = np.linspace(guess.start, guess.end, batches * BATCH_STEPS + 1)
    x, u = guess.x(t), guess.u(t)
    rises, kernel = np.diff(x, axis=0), _steps(instance.model)
    sigma, x[0] = _sides(instance, x[:-1] + rises / 2, guess.once), first
    constants = [np.tile(value, BATCH_STEPS) for value in (instance.theta, t[1] - t[0], moved)]
    followed = pace.fastest * duration / STIFF  # steps that an explicit scheme would need
    if followed > len(rises) and followed > turns_in_time(instance, guess):
        for k, rise in enumerate(rises):
            x[k + 1] = x[k] + _implicit_rise(instance, x[k], u[k], moved, rise, guess.once)
    else:
        for k in range(0, len(t) - 1, BATCH_STEPS):
            batch = slice(k, k + BATCH_STEPS)
            after, _ = kernel(x[k], u[batch], *constants, rises[batch], sigma[batch])
            x[k + 1 : k + BATCH_STEPS + 1] = after
    x[:, -1] = t
    for bound in state_bounds(instance):
        clipped = np.minimum if bound.slope > 0 else np.maximum
        x[:, bound.state] = clipped(x[:, bound.state], bound.level)
    return x, u


def _implicit_rise(
    instance: Instance, x: Array, u: Array, moved: Array, rise: Array, once: Array | None
) -> Array:
    """Return dx of a linearly implicit Euler step, `(I - h f_x) dx = h f`, for `moved` states."""
    point, h = (x[None], u[None], instance.sides_at(x[None], once)), rise[-1]
    growth = h * finite(instance.gradients(*point).f[0, :, : len(x)]) * moved[:, None]
    wanted = np.where(moved, h * instance.values(*point).f[0], rise)
    if growth.diagonal().max() <= FASTEST_GROWTH:
        with suppress(np.linalg.LinAlgError):
            step = np.linalg.solve(np.eye(len(x)) - growth, wanted)
            if np.abs(step).max() < HUGE:
                return step
    return np.where(moved, 0, rise)


@dataclass(frozen=True)
class Pace:
    """Rates, in radians or e-foldings for each unit of time."""

    fastest: float  # of any mode
    lasting: float  # of the modes that turn or grow, which a mesh must follow all the way


def pace_of(instance: Instance, guess: Guess) -> Pace:
    """Return the rates along a guess, from the eigenvalues of f_x at a few points."""
    t, n = np.linspace(guess.start, guess.end, PACE_SAMPLES), instance.model.n
    x = guess.x(t)
    values = np.linalg.eigvals(
        finite(instance.gradients(x, guess.u(t), instance.sides_at(x, guess.once)).f[..., :n])
    )
    lasting = np.abs(values.imag) * (values.real > -np.abs(values.imag))
    return Pace(float(np.median(np.abs(values).max(axis=1))), float(np.median(lasting.max(axis=1))))


@per_model
def _is_autonomous(model: Model) -> bool:
    return not ca.depends_on(ca.vertcat(model.f, model.L, model.c), model.x[-1])


def turns_in_time(instance: Instance, guess: Guess) -> int:
    """Return how often the problem's functions turn as time alone goes by."""
    if _is_autonomous(instance.model):
        return 0
    middle, samples = np.array([(guess.start + guess.end) / 2]), FIRST_TIME_SAMPLES
    while True:
        x = np.repeat(guess.x(middle) + (guess.x(middle) == 0), samples, axis=0)
        x[:, -1] = guess.start + (guess.end - guess.start) * np.linspace(0, 1, samples) ** 1.1
        # The knots of a table in time are on the mesh anyway.
        sigma = instance.sides_at(x[:1] if instance.knots else x, guess.once)
        rises = np.diff(
            finite(np.column_stack(instance.values(x, guess.u(middle), sigma)[:3])),
            axis=0,
        )
        sizeable = np.abs(rises) > tolerances.STILL * np.abs(rises).max(axis=0)
        turns = max(
            int(np.count_nonzero(np.diff(rise[kept] > 0)))
            for rise, kept in zip(rises.T, sizeable.T, strict=True)
        )
        if turns < samples / SAMPLES_PER_TURN or samples * x.shape[1] > MOST_TIME_SAMPLES:
            return turns
        samples *= 4


def time_to_reach(instance: Instance, x0: Array, controls: list[Array]) -> float:
    """Return twice the time that constant controls need to move each state as far as its target.

    With no target, return the time in which the quickest state changes by its own size.
    """
    gap = np.abs(finite(instance.fixed.final - instance.fixed.initial))
    targeted = bool(gap.any())
    gap = gap if targeted else np.abs(np.append(x0[:-1], 0))
    needed, step = np.full(len(x0), np.inf), _step(instance.model)
    for u in controls:
        x = x0
        for before, now in pairwise([0, *TRIAL_TIMES]):
            x, trusted = step(
                x,
                u,
                instance.theta,
                np.array(now - before),
                np.ones(len(x)),
                gap,
                _sides(instance, x[None]),
            )
            if not trusted[0] or now > needed[gap > 0].max(initial=0):
                break
            needed = np.minimum(needed, np.where(np.abs(x - x0) >= gap, now, np.inf))
    reached = needed[(gap > 0) & np.isfinite(needed)]
    return float(2 * reached.max() if targeted else reached.min()) if reached.size else 1.0


def escape_time(instance: Instance, x: Array, u: Array, end: float) -> float | None:
    """Return when the states reach infinity under a constant control, or None if not by `end`.

    Each step lets them grow by a few per cent. They escape if the steps then shrink to nothing.
    """
    size, step, duration = np.abs(x) + (x == 0), _step(instance.model), end - x[-1]
    for _ in range(MOST_ESCAPE_STEPS):
        rate = np.abs(instance.values(x[None], u, instance.sides_at(x[None])).f[0])
        doubling_time = float(((size + np.abs(x)) / rate.clip(1e-300))[:-1].min())
        h = min(ESCAPE_STEP_GROWTH * doubling_time, duration / LEAST_ESCAPE_STEPS)
        x, trusted = step(
            x, u, instance.theta, np.array(h), np.ones(len(x)), x, _sides(instance, x[None])
        )
        if not trusted[0] or x[-1] > end:
            break
        if h < tolerances.ESCAPED * duration and (np.abs(x) / size).max() > ESCAPE_GROWTH:
            return float(x[-1])
    return None
