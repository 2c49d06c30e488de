"""The multiplier of a limit on which the state rests, with every control that moves it at a bound.

A full store whose flows are all shut is such an arc. No control holds the limit, so the equations
fix only the sum of the costate's jumps along it. Let nu be the limit's normal, carried by the
adjoint equation, and M(t) the jumps so far, in units of nu. Any rising M will do that keeps the
sign of each switching function

    phi_j(t) + (M(t) - the present M(t)) nu(t) . f_uj(t).

That leaves a corridor for M. A staircase is laid in it, and each step is a touch point.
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

SAMPLES = 2000  # of a rest
MARGIN = 0.1  # of the corridor's width, that the steps keep from each wall
MOST_STEPS = 200  # a narrower corridor is better followed by a control that holds the limit


class _Rest(NamedTuple):
    limit: int
    first: int  # arc
    last: int


class _Corridor(NamedTuple):
    """At the samples of a rest."""

    arc: Array
    s: Array  # share of that arc
    normal: Array
    M: Array
    low: Array
    high: Array
    total: float  # M after the rest


def ridden(bvp_solution: BvpSolution, k: int) -> list[int]:
    """The state constraints that arc k lies on all along, without holding them."""
    c = bvp_solution.dense.shared["c"][bvp_solution.dense.steps_of(k)] / bvp_solution.bvp.scales.c
    on = (np.abs(c).max(axis=(0, 1)) < tolerances.CHECK) & ~bvp_solution.model.mixed
    return [i for i in np.flatnonzero(on).tolist() if i not in bvp_solution.bvp.arcs[k].limits]


def with_stairs(bvp_solution: BvpSolution) -> StructureGuess | None:
    """With new jumps on each rest where a sign fails; None if that can mend none."""
    monitors = (bvp_solution.watch.monitors[i] for i in bvp_solution.inspection.violated)
    failing = {own.arc for own in monitors if own.quantity in ("switching", "jump")}
    parts, free_from = (
        [[piece] for piece in bvp_solution.structure_guess.pieces],
        len(bvp_solution.structure_guess.pieces),
    )
    for rest in sorted(_rests(bvp_solution), key=lambda own: -own.first):
        if rest.last < free_from and failing & {*range(rest.first, rest.last + 2)}:
            corridor = _corridor(bvp_solution, rest)
            levels = _levels(corridor, rest.first == 0, rest.last == len(parts) - 1)
            if levels is not None:
                _lay(parts, rest, corridor, levels)
                free_from = rest.first
    return (
        bvp_solution.structure_guess.of(p for own in parts for p in own)
        if free_from < len(parts)
        else None
    )


def _rests(bvp_solution: BvpSolution) -> Iterator[_Rest]:
    arcs = bvp_solution.bvp.arcs
    on = [
        ridden(bvp_solution, k) if bvp_solution.durations[k] > 0 else [] for k in range(len(arcs))
    ]
    for limit in sorted({i for own in on for i in own}):
        action = action_on(bvp_solution.model, limit)
        is_a_rest = [
            limit in own and all(arc.controls[j] in BANGS for j in action.controls)
            for arc, own in zip(arcs, on, strict=True)
        ]
        for rests, group in groupby(range(len(arcs)), is_a_rest.__getitem__):
            if rests and action.order == 1 and (run := list(group)):
                yield _Rest(limit, run[0], run[-1])


def _corridor(bvp_solution: BvpSolution, rest: _Rest) -> _Corridor:
    n, pieces, run = (
        bvp_solution.model.n,
        bvp_solution.structure_guess.pieces,
        np.arange(rest.first, rest.last + 1),
    )
    durations = bvp_solution.durations[run]
    counts = np.ceil(SAMPLES * durations / durations.sum()).astype(int).clip(2)
    arc, shares = np.repeat(run, counts), [(np.arange(own) + 0.5) / own for own in counts]
    rows = np.concatenate([pieces[k].at(s) for k, s in zip(run, shares, strict=True)])
    x, p, u = np.split(rows, [n, 2 * n], axis=1)
    slopes = bvp_solution.instance.gradients(x, u, bvp_solution.bvp.sigma[arc])
    # On the limit nu = rho grad c, and nu' = -f_x^T nu gives rho.
    c_x, h = slopes.c[:, rest.limit, :n], np.repeat(durations / counts, counts)[:, None]
    change = np.diff(c_x, axis=0, prepend=c_x[:1])
    change += h * np.einsum("ka,kab->kb", c_x, slopes.f[..., :n])
    normal = c_x * np.exp(-np.cumsum((change * c_x).sum(axis=1) / (c_x**2).sum(axis=1)))[:, None]

    def jump_into(k: int) -> float:
        if not 0 < k < len(pieces):
            return 0.0
        if rest.limit not in (pieces[k - 1].arc.touch_end, pieces[k].arc.touch_start):
            return 0.0
        gap = pieces[k].at(np.zeros(1)) - pieces[k - 1].at(np.ones(1))
        own = normal[min(int(np.searchsorted(arc, k)), len(arc) - 1)]
        return float(gap[0, n : 2 * n] @ own / (own @ own))

    *levels, total = np.cumsum([jump_into(k) for k in range(rest.first, rest.last + 2)])
    M, moved = np.repeat(levels, counts), list(action_on(bvp_solution.model, rest.limit).controls)
    f_u, L_u = slopes.f[..., n:][..., moved], slopes.L.reshape(len(x), -1)[:, n:][:, moved]
    phi, gain = np.einsum("ka,kaj->kj", p, f_u) - L_u, np.einsum("ka,kaj->kj", normal, f_u)
    at_max = np.array([own.controls for own in bvp_solution.bvp.arcs])[arc][:, moved] == "max"
    helps, walls = np.where(at_max, gain, -gain), M[:, None] - phi / gain
    low = np.where(helps > 0, walls, -np.inf).max(axis=1)
    high = np.where(helps < 0, walls, np.inf).min(axis=1)
    return _Corridor(arc, np.concatenate(shares), normal, M, low, high, float(total))


def _levels(corridor: _Corridor, opens: bool, closes: bool) -> Array | None:
    """M at each sample, from 0 to the total; None if no staircase fits. Where the rest `opens` or
    `closes` the trajectory, that end has a multiplier of its own, and M is free there."""
    low = np.maximum.accumulate(corridor.low)
    high = np.minimum.accumulate(corridor.high[::-1])[::-1]
    walls = np.concatenate([low, high, [corridor.total]])
    width = np.minimum(high - low, np.abs(walls[np.isfinite(walls)]).max())
    if not (width > 0).all():
        return None
    floor, roof = low + MARGIN * width, high - MARGIN * width
    level = float(np.clip(0, floor[0], roof[0])) if opens else 0.0
    total = float(np.clip(corridor.total, floor[-1], roof[-1])) if closes else corridor.total
    if level > high[0] or total < low[-1] or total < level:
        return None
    levels, floor, k = np.full(len(low), level), np.maximum.accumulate(floor), -1
    for _ in range(MOST_STEPS):
        if level == total:
            return levels
        k = min(max(int(np.searchsorted(floor, level, "right")), k + 1), len(low) - 1)
        levels[k:] = level = total if k == len(low) - 1 else min(max(roof[k], level), total)
    return None


def _lay(parts: list[list[ArcGuess]], rest: _Rest, corridor: _Corridor, levels: Array) -> None:
    """Put the steps in place of the rest's pieces, each with the costate of its level."""
    rises = np.diff(levels, prepend=0) > 0
    shifts = (levels - corridor.M)[:, None] * corridor.normal
    for k in range(max(rest.first - 1, 0), rest.last + 1):
        if parts[k][-1].arc.touch_end == rest.limit:
            parts[k][-1] = parts[k][-1].marked(touch_end=None)
    for k in range(rest.first, min(rest.last + 2, len(parts))):
        if parts[k][0].arc.touch_start == rest.limit:
            parts[k][0] = parts[k][0].marked(touch_start=None)
    for k in range(rest.first, rest.last + 1):
        own, (piece,) = np.flatnonzero(corridor.arc == k), parts[k]
        parts[k] = []
        for a, b in pairwise(np.union1d([0, len(own)], np.flatnonzero(rises[own])).tolist()):
            step = _shifted(piece.part(a / len(own), b / len(own)), shifts[own[a:b]])
            parts[k].append(step.marked(touch_start=rest.limit) if rises[own[a]] else step)


def _shifted(piece: ArcGuess, shifts: Array) -> ArcGuess:
    """With its costate moved by `shifts`, which are spread evenly along it."""
    count, n = shifts.shape

    def at(s: Array) -> Array:
        rows = piece.at(s).copy()
        rows[:, n : 2 * n] += shifts[(s * count).astype(int).clip(0, count - 1)]
        return rows

    return replace(piece, at=at)
