"""The touch points of a collocation solution.

At a touch point a state constraint is active although no arc holds it, and the costate may jump.
"""

from itertools import pairwise

import numpy as np

from ..direct.collocation import CollocationSolution
from ..numerics import tolerances
from ..statement.model import action_on
from ..theory.arcs import BANGS, Arc, capped
from ..theory.structure_guess import SEED, ArcGuess
from .runs import SHORT_RUN, Contact, contacts


def with_touches(collocation: CollocationSolution, parts: list[ArcGuess]) -> list[ArcGuess]:
    """Return the arcs with their touch points. A contact at an end is an end condition instead."""
    for contact in contacts(collocation):
        if contact.first > 0 and contact.last < len(collocation.t) - 1:
            if contact.last - contact.first <= SHORT_RUN:
                parts = _with_short_contact(collocation, parts, contact)
            else:
                parts = _with_long_contact(collocation, parts, contact)
    return _with_touches_at_seams(collocation, parts)


def _with_short_contact(
    collocation: CollocationSolution, parts: list[ArcGuess], contact: Contact
) -> list[ArcGuess]:
    """Return the arcs with a touch point in the middle of a short contact, if it can be one."""
    constraint, first, last = contact
    t, ends = collocation.t - collocation.t[0], np.cumsum([part.duration for part in parts])
    time = (t[first] + t[last]) / 2
    k = int(np.searchsorted(ends, time))
    is_inside = ends[k] - parts[k].duration < t[first - 1] and t[last + 1] < ends[k]
    saturated = _is_saturated(collocation, parts[k].arc, constraint)
    # At order one only a saturated control touches; any other contact is a short boundary arc.
    if action_on(collocation.model, constraint).order == 1 and not (is_inside and saturated):
        return parts
    s = float(np.clip(1 - (ends[k] - time) / parts[k].duration, SEED, 1 - SEED))
    return [*parts[:k], *parts[k].touching(s, constraint), *parts[k + 1 :]]


def _with_long_contact(
    collocation: CollocationSolution, parts: list[ArcGuess], contact: Contact
) -> list[ArcGuess]:
    """Return the arcs with a touch point at the start of a long contact, if that is a degenerate
    boundary arc (see `degenerate_arcs`) whose multiplier is not zero."""
    constraint, first, last = contact
    instance, scales, n = collocation.instance, collocation.scales, collocation.model.n
    t, durations = collocation.t - collocation.t[0], np.array([part.duration for part in parts])
    middles = np.cumsum(durations) - durations / 2
    within = np.flatnonzero((t[first] < middles) & (middles < t[last])).tolist()
    widths = np.diff(t[first - 1 : last + 2])
    total_multiplier = -collocation.multiplier[first - 1 : last + 1, constraint] @ widths
    matters = total_multiplier * scales.c[constraint] > tolerances.ON_LIMIT * scales.cost
    if not (within and matters and action_on(collocation.model, constraint).order == 1):
        return parts
    if not all(_is_saturated(collocation, parts[k].arc, constraint) for k in within):
        return parts
    # A state that decays toward its limit never arrives. The arc before must have driven it there.
    entry, sigma = within[0], collocation.nlp.grid.sigma[first]
    x, u = collocation.z[first, :1, :n], parts[max(entry - 1, 0)].at(np.array([0.5]))[:, 2 * n :]
    normal = instance.gradients(x, u, sigma).c[0, constraint, :n]
    if not normal @ instance.values(x, u, sigma).f[0] > 0:
        return parts
    return [*parts[:entry], parts[entry].marked(touch_start=constraint), *parts[entry + 1 :]]


def _is_saturated(collocation: CollocationSolution, arc: Arc, constraint: int) -> bool:
    """Return whether each control that acts on a constraint is on a bound or a mixed inequality."""
    controls = action_on(collocation.model, constraint).controls
    return all(arc.controls[j] in BANGS or j in capped(collocation.model, arc) for j in controls)


def _with_touches_at_seams(
    collocation: CollocationSolution, parts: list[ArcGuess]
) -> list[ArcGuess]:
    """Return the arcs with a touch point where a limit is met at a seam, and no arc holds it."""
    c, near = collocation.c, tolerances.ON_LIMIT * collocation.scales.c
    # The cell and the arc before each seam.
    cells = np.flatnonzero(np.diff(collocation.nlp.grid.phase))
    arcs = [k for k, (a, b) in enumerate(pairwise(parts)) if a.arc.sides != b.arc.sides]
    if len(arcs) != len(cells):
        return parts
    parts = list(parts)
    for k, cell in zip(arcs, cells, strict=True):
        is_active = -np.array([c[cell, -1], c[cell + 1, 0]]) < near  # by side and constraint
        for i in np.flatnonzero(is_active.any(axis=0) & ~collocation.model.mixed).tolist():
            sides = np.flatnonzero(is_active[:, i]).tolist()
            # If it is active on both sides, and was a cell earlier, this is a long contact.
            is_brief = len(sides) == 1 or c[cell, 0, i] < c[cell, -1, i] - near[i]
            if is_brief and not any(i in parts[k + side].arc.limits for side in sides):
                if sides[0] == 0:
                    parts[k] = parts[k].marked(touch_end=i)
                else:
                    parts[k + 1] = parts[k + 1].marked(touch_start=i)
    return parts
