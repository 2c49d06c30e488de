"""Starts on both sides of a corner of the cost.

An NLP is solved on one piece of each table, and on one side of each seam. If its solution has a
free time, end or unknown on a knot, it has seen the cost on one side only, and that may fall on the
other. A kink of the end terms, once rounded off, can likewise hold it at a maximum by symmetry.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..numerics.kernels import Array, finite
from ..statement.coincidences import kinks_at_instants
from .collocation import CollocationSolution
from .grid import Guess
from .instants import known_instants

ON_A_CORNER = 1e-4  # of a variable's scale; an NLP ends nearer than this to one that holds it
ASIDE = 0.02  # of that scale, by which a start is moved; enough for a new phase


def starts_beside_corners(collocation: CollocationSolution) -> Iterator[Guess]:
    """Yield the solution, moved to each side of each corner that it lies on."""
    for sign in (1, -1):
        yield from _with_a_time_moved(collocation, sign * ASIDE * collocation.scales.time)
        for normal in _normals(collocation):
            move = sign * ASIDE * normal / np.abs(normal).max() * collocation.scales.x
            yield replace(collocation.guess, x=partial(_moved, collocation.guess, move))


def _moved(guess: Guess, move: Array, t: Array) -> Array:
    return guess.x(t) + move


def _with_a_time_moved(collocation: CollocationSolution, shift: float) -> Iterator[Guess]:
    """Yield the solution with one time moved: a free end on a knot, or an event on another."""
    instance, guess, grid = collocation.instance, collocation.guess, collocation.nlp.grid
    timeline, near = collocation.model.timeline, ON_A_CORNER * collocation.scales.time
    if not timeline.count:
        return
    assert guess.once is not None
    knots = known_instants(instance)
    for end, time in enumerate((guess.start, guess.end)):
        if np.isnan(instance.fixed[end][-1]) and (np.abs(knots - time) < near).any():
            horizon = guess.start + shift * (end == 0), guess.end + shift * (end == 1)
            yield guess.over(*horizon)
    crossings = grid.t[1 + np.nonzero(np.diff(grid.sigma[:, : timeline.count], axis=0))[0]]
    for k, time in enumerate(guess.once):
        meets_another = (np.abs(crossings - time) < near).sum() > 1
        if meets_another and not timeline.is_timed[timeline.once[k]]:
            yield replace(guess, once=guess.once + shift * (np.arange(len(guess.once)) == k))


def _normals(collocation: CollocationSolution) -> list[Array]:
    """Return the scaled normal of each kink or seam that a free state lies on at an instant."""
    instance, n, size = collocation.instance, collocation.model.n, collocation.scales.x
    (x, u, sigma), is_free = collocation.nlp.grid.at_nodes, np.isnan(instance.fixed)
    found = kinks_at_instants(instance, x, sigma, size, ON_A_CORNER)
    for end in (0, -1) if collocation.model.timeline.is_seam.any() else ():
        g = instance.guards(x[[end]], sigma[end])[0]
        slopes = instance.gradients(x[[end]], u[end], sigma[end]).g[0, :, :n]
        is_on = collocation.model.timeline.is_seam & (
            np.abs(g) < ON_A_CORNER * collocation.scales.g
        )
        found += list(finite(slopes[is_on]) * size * is_free[end])
    in_states = (normal * (np.arange(n) < n - 1) for normal in found)
    return [normal for normal in in_states if normal.any()]
