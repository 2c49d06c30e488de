"""The non-unique multiplier of a degenerate boundary arc.

A boundary arc is degenerate if the state stays on a first-order constraint while every control that
acts on it is at a bound. A full store whose flows are all shut is an example. No control holds the
constraint, so the equations fix only the sum of the costate's jumps along the arc.

Let nu(t) be the constraint's normal, carried by the adjoint equation, and M(t) the sum of the jumps
so far, in units of nu: the cumulative multiplier. Any nondecreasing M will do that keeps the sign
of each switching function

    phi_j(t) + (M(t) - the present M(t)) nu(t) . f_uj(t).

So where a switching function or a jump has the wrong sign, M is chosen again:

1. Sample the arc. At each sample, those signs give a lower and an upper bound on M.
2. Find a nondecreasing step function between the bounds, with as few jumps as a greedy pass gives.
3. Make each of its jumps a touch point, and move the guess of the costate to match.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from ..indirect.bvp_solution import BvpSolution
from ..numerics import tolerances
from ..numerics.kernels import Array
from ..statement.model import action_on
from ..theory.arcs import BANGS
from ..theory.structure_guess import ArcGuess, StructureGuess

MULTIPLIER_SAMPLES = 2000  # of a degenerate arc: ten for each jump that it may get
MULTIPLIER_MARGIN = 0.1  # of the gap between its bounds, that M keeps from each, for Newton to move
MOST_MULTIPLIER_JUMPS = 200  # with tighter bounds, a control that holds the constraint does better


class _DegenerateArc(NamedTuple):
    """It may span several arcs of the structure, which touch points or other controls divide."""

    limit: int
    first: int
    last: int


class _MultiplierBounds(NamedTuple):
    """The arrays have one row for each sample of a degenerate arc."""

    arc: Array  # the index of the structure's arc that holds the sample
    normal: Array  # nu
    M: Array  # as it is at present
    low: Array
    high: Array
    total: float  # M after the degenerate arc


def unheld_active_limits(result: BvpSolution, k: int) -> list[int]:
    """Return the state constraints that are zero all along arc k, but not in its active set."""
    c = result.dense.shared["c"][result.dense.steps_of(k)] / result.bvp.scales.c
    is_zero = (np.abs(c).max(axis=(0, 1)) < tolerances.CHECK) & ~result.model.mixed
    return [i for i in np.flatnonzero(is_zero).tolist() if i not in result.bvp.arcs[k].limits]


def with_feasible_multipliers(result: BvpSolution) -> StructureGuess | None:
    """Return a guess with new costate jumps on each degenerate arc where a sign is wrong, or None
    if that can mend no arc."""
    monitors = (result.watch.monitors[i] for i in result.inspection.violated)
    failing = {monitor.arc for monitor in monitors if monitor.quantity in ("switching", "jump")}
    guess = result.structure_guess
    replacements = [[part] for part in guess.arc_guesses]  # what takes the place of each arc
    count = first_changed = len(replacements)
    for arc in sorted(_degenerate_arcs(result), key=lambda arc: -arc.first):
        # The jump at its end is a monitor of the following arc.
        if arc.last < first_changed and failing & {*range(arc.first, arc.last + 2)}:
            bounds = _multiplier_bounds(result, arc)
            M = step_function_between(
                bounds.low, bounds.high, bounds.total, arc.first == 0, arc.last == count - 1
            )
            if M is not None:
                _replace_jumps(replacements, arc, bounds, M)
                first_changed = arc.first
    if first_changed == count:
        return None
    return guess.of(part for parts in replacements for part in parts)


def _degenerate_arcs(result: BvpSolution) -> Iterator[_DegenerateArc]:
    arcs = result.bvp.arcs
    unheld = [
        unheld_active_limits(result, k) if result.durations[k] > 0 else [] for k in range(len(arcs))
    ]
    for limit in sorted({i for limits in unheld for i in limits}):
        action = action_on(result.model, limit)
        is_degenerate = [
            limit in limits and all(arc.controls[j] in BANGS for j in action.controls)
            for arc, limits in zip(arcs, unheld, strict=True)
        ]
        for degenerate, group in groupby(range(len(arcs)), is_degenerate.__getitem__):
            if degenerate and action.order == 1:
                indices = list(group)
                yield _DegenerateArc(limit, indices[0], indices[-1])


def _multiplier_bounds(result: BvpSolution, degenerate: _DegenerateArc) -> _MultiplierBounds:
    """Return the bounds on M at the samples of a degenerate arc: step 1."""
    n, parts = result.model.n, result.structure_guess.arc_guesses
    limit, first, last = degenerate
    indices = np.arange(first, last + 1)
    durations = result.durations[indices]
    counts = np.ceil(MULTIPLIER_SAMPLES * durations / durations.sum()).astype(int).clip(2)
    arc, shares = np.repeat(indices, counts), [(np.arange(size) + 0.5) / size for size in counts]
    rows = np.concatenate([parts[k].at(s) for k, s in zip(indices, shares, strict=True)])
    x, p, u = np.split(rows, [n, 2 * n], axis=1)
    slopes = result.instance.gradients(x, u, result.bvp.sigma[arc])
    # On the constraint nu = rho grad c, and nu' = -f_x^T nu gives rho.
    c_x, h = slopes.c[:, limit, :n], np.repeat(durations / counts, counts)[:, None]
    change = np.diff(c_x, axis=0, prepend=c_x[:1])
    change += h * np.einsum("ka,kab->kb", c_x, slopes.f[..., :n])
    normal = c_x * np.exp(-np.cumsum((change * c_x).sum(axis=1) / (c_x**2).sum(axis=1)))[:, None]

    def jump_into(k: int) -> float:
        if not 0 < k < len(parts):
            return 0.0
        if limit not in (parts[k - 1].arc.touch_end, parts[k].arc.touch_start):
            return 0.0
        gap = parts[k].at(np.zeros(1)) - parts[k - 1].at(np.ones(1))
        nu = normal[min(int(np.searchsorted(arc, k)), len(arc) - 1)]
        return float(gap[0, n : 2 * n] @ nu / (nu @ nu))

    *by_arc, total = np.cumsum([jump_into(k) for k in range(first, last + 2)])
    M = np.repeat(by_arc, counts)
    acting = list(action_on(result.model, limit).controls)
    f_u, L_u = slopes.f[..., n:][..., acting], slopes.L.reshape(len(x), -1)[:, n:][:, acting]
    phi, phi_M = np.einsum("ka,kaj->kj", p, f_u) - L_u, np.einsum("ka,kaj->kj", normal, f_u)
    at_max = np.array([each.controls for each in result.bvp.arcs])[arc][:, acting] == "max"
    margin_M = np.where(at_max, phi_M, -phi_M)  # positive where a larger M favours the bang
    M_at_zero = M[:, None] - phi / phi_M
    low = np.where(margin_M > 0, M_at_zero, -np.inf).max(axis=1)
    high = np.where(margin_M < 0, M_at_zero, np.inf).min(axis=1)
    return _MultiplierBounds(arc, normal, M, low, high, float(total))


def step_function_between(
    low: Array, high: Array, total: float, free_start: bool, free_end: bool
) -> Array | None:
    """Return a nondecreasing step function from 0 to `total` that lies between two bounds, shape
    (samples,), or None if none is found: step 2.

    At an end of the trajectory the end conditions have a multiplier too, so that end is free.
    """
    low, high = np.maximum.accumulate(low), np.minimum.accumulate(high[::-1])[::-1]
    values = np.concatenate([low, high, [total]])
    gap = np.minimum(high - low, np.abs(values[np.isfinite(values)]).max())
    if not (gap > 0).all():
        return None
    floor, ceiling = low + MULTIPLIER_MARGIN * gap, high - MULTIPLIER_MARGIN * gap
    level = float(np.clip(0, floor[0], ceiling[0])) if free_start else 0.0
    total = float(np.clip(total, floor[-1], ceiling[-1])) if free_end else total
    if level > high[0] or total < low[-1] or total < level:
        return None
    M, floor, k, last = np.full(len(low), level), np.maximum.accumulate(floor), -1, len(low) - 1
    for _ in range(MOST_MULTIPLIER_JUMPS):
        if level == total:
            return M
        # Jump as late and as high as the bounds allow.
        k = min(max(int(np.searchsorted(floor, level, "right")), k + 1), last)
        M[k:] = level = total if k == last else min(max(ceiling[k], level), total)
    return None


def _replace_jumps(
    replacements: list[list[ArcGuess]],
    degenerate: _DegenerateArc,
    bounds: _MultiplierBounds,
    M: Array,
) -> None:
    """Take away the touch points of a degenerate arc, and cut it at the jumps of M: step 3."""
    limit, first, last = degenerate
    jumps = np.diff(M, prepend=0) > 0
    shifts = (M - bounds.M)[:, None] * bounds.normal
    for parts in replacements[max(first - 1, 0) : last + 1]:
        if parts[-1].arc.touch_end == limit:
            parts[-1] = parts[-1].marked(touch_end=None)
    for parts in replacements[first : last + 2]:
        if parts[0].arc.touch_start == limit:
            parts[0] = parts[0].marked(touch_start=None)
    for k in range(first, last + 1):
        samples, (whole,) = np.flatnonzero(bounds.arc == k), replacements[k]
        count, replacements[k] = len(samples), []
        for a, b in pairwise(np.union1d([0, count], np.flatnonzero(jumps[samples])).tolist()):
            part = _with_shifted_costate(whole.part(a / count, b / count), shifts[samples[a:b]])
            replacements[k].append(part.marked(touch_start=limit) if jumps[samples[a]] else part)


def _with_shifted_costate(part: ArcGuess, shifts: Array) -> ArcGuess:
    """Return an arc's guess with the rows of `shifts`, spread evenly, added to its costate."""
    count, n = shifts.shape

    def at(s: Array) -> Array:
        rows = part.at(s).copy()
        rows[:, n : 2 * n] += shifts[(s * count).astype(int).clip(0, count - 1)]
        return rows

    return replace(part, at=at)
