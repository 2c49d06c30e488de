"""Where a grid meets a state constraint that no arc holds, so that the costate jumps."""

from itertools import pairwise

import numpy as np

from ..direct.collocation import CollocationSolution
from ..numerics import tolerances
from ..statement.model import action_on
from ..theory.arcs import BANGS, Arc, capped
from ..theory.structure_guess import SEED, ArcGuess
from .runs import SHORT, contacts


def with_touches(collocation: CollocationSolution, pieces: list[ArcGuess]) -> list[ArcGuess]:
    for i, a, b in contacts(collocation):
        if a > 0 and b < len(collocation.t) - 1:
            pieces = (_touched if b - a <= SHORT else _resting)(collocation, pieces, i, a, b)
    return _touched_at_seams(collocation, pieces)


def _touched(
    collocation: CollocationSolution, pieces: list[ArcGuess], constraint: int, a: int, b: int
) -> list[ArcGuess]:
    """With a touch point at the contact from node a to node b."""
    t, ends = collocation.t - collocation.t[0], np.cumsum([piece.duration for piece in pieces])
    k = int(np.searchsorted(ends, time := (t[a] + t[b]) / 2))
    action = action_on(collocation.model, constraint)
    is_inside = ends[k] - pieces[k].duration < t[a - 1] and t[b + 1] < ends[k]
    saturated = _is_saturated(collocation, pieces[k].arc, constraint)
    # At order one only a saturated control touches; any other contact is a short boundary arc.
    if action.order == 1 and not (is_inside and saturated):
        return pieces
    s = float(np.clip(1 - (ends[k] - time) / pieces[k].duration, SEED, 1 - SEED))
    return [*pieces[:k], *pieces[k].touching(s, constraint), *pieces[k + 1 :]]


def _resting(
    collocation: CollocationSolution, pieces: list[ArcGuess], constraint: int, a: int, b: int
) -> list[ArcGuess]:
    """With a touch point at the start of a long contact that presses, if no arc holds it there."""
    t, durations = collocation.t - collocation.t[0], np.array([piece.duration for piece in pieces])
    middles = np.cumsum(durations) - durations / 2
    on = np.flatnonzero((t[a] < middles) & (middles < t[b])).tolist()
    pressure = -collocation.multiplier[a - 1 : b + 1, constraint] @ np.diff(t[a - 1 : b + 2])
    presses = (
        pressure * collocation.scales.c[constraint] > tolerances.ON_LIMIT * collocation.scales.cost
    )
    if not (on and presses and action_on(collocation.model, constraint).order == 1):
        return pieces
    if not all(_is_saturated(collocation, pieces[k].arc, constraint) for k in on):
        return pieces
    # A state that decays toward its limit never arrives. The last arc must have driven it there.
    n, sigma = collocation.model.n, collocation.nlp.grid.sigma[a]
    x, u = collocation.z[a, :1, :n], pieces[max(on[0] - 1, 0)].at(np.array([0.5]))[:, 2 * n :]
    normal = collocation.instance.gradients(x, u, sigma).c[0, constraint, :n]
    if not normal @ collocation.instance.values(x, u, sigma).f[0] > 0:
        return pieces
    return [p.marked(touch_start=constraint) if k == on[0] else p for k, p in enumerate(pieces)]


def _is_saturated(collocation: CollocationSolution, arc: Arc, constraint: int) -> bool:
    controls = action_on(collocation.model, constraint).controls
    return all(arc.controls[j] in BANGS or j in capped(collocation.model, arc) for j in controls)


def _touched_at_seams(collocation: CollocationSolution, pieces: list[ArcGuess]) -> list[ArcGuess]:
    """With a touch point where a limit is met at a seam, and no arc there holds it."""
    pieces, cells = list(pieces), np.flatnonzero(np.diff(collocation.nlp.grid.phase))
    seams = [k for k, (a, b) in enumerate(pairwise(pieces)) if a.arc.sides != b.arc.sides]
    near = tolerances.ON_LIMIT * collocation.scales.c
    for k, cell in zip(seams, cells, strict=False) if len(seams) == len(cells) else ():
        on = -np.array([collocation.c[cell, -1], collocation.c[cell + 1, 0]]) < near
        for i in np.flatnonzero(on.any(axis=0) & ~collocation.model.mixed).tolist():
            side, *_ = sides = np.flatnonzero(on[:, i]).tolist()
            # On both sides for longer, it is a rest.
            is_brief = not on[:, i].all() or (
                collocation.c[cell, 0, i] < collocation.c[cell, -1, i] - near[i]
            )
            if is_brief and not any(i in pieces[k + own].arc.limits for own in sides):
                end = "touch_start" if side else "touch_end"
                pieces[k + side] = pieces[k + side].marked(**{end: i})
    return pieces
