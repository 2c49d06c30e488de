"""Where a grid's control jumps from one maximum of H to another."""

import numpy as np

from ..direct.collocation import CollocationSolution
from ..statement.control_set import is_concave
from ..theory.arcs import curved, equalities
from ..theory.structure_guess import ArcGuess

LEAST_LEAP = 0.1  # of a control's size
ABRUPT = 3.0  # times what it changes over the cells on either side


def control_jump_times(collocation: CollocationSolution) -> list[int]:
    """The cells' edges at which it does. Where H is concave it cannot."""
    model, middle = collocation.model, collocation.u.shape[1] // 2
    sigma = collocation.nlp.grid.sigma
    if is_concave(
        collocation.instance,
        collocation.scales,
        collocation.z[:, middle],
        collocation.multiplier,
        sigma,
    ):
        return []
    own = curved(model, equalities(model))
    steps = np.abs(np.diff(collocation.u[:, middle, own], axis=0)) / collocation.scales.u[own]
    steps = steps.max(axis=1, initial=0) * (np.diff(collocation.nlp.grid.phase) == 0)
    padded = np.pad(steps, 2)
    beside, beyond = np.maximum(padded[1:-3], padded[3:-1]), np.maximum(padded[:-4], padded[4:])
    leaps = (steps > LEAST_LEAP) & (steps > beside) & (steps > ABRUPT * beyond)
    return [int(k) + 1 for k in np.flatnonzero(leaps)]


def with_control_jumps(
    collocation: CollocationSolution, pieces: list[ArcGuess], edges: list[int]
) -> list[ArcGuess]:
    """Each leap is at the junction within a cell of it, or makes one."""
    t = collocation.t - collocation.t[0]
    for edge in edges:
        starts = np.cumsum([0, *(piece.duration for piece in pieces)])
        k = int(np.abs(starts - t[edge]).argmin())
        if 0 < k < len(pieces) and t[edge - 1] <= starts[k] <= t[edge + 1]:
            pieces = [*pieces[:k], pieces[k].marked(control_jumps=True), *pieces[k + 1 :]]
        else:
            k = min(int(np.searchsorted(starts, t[edge])), len(pieces)) - 1
            s = (t[edge] - starts[k]) / pieces[k].duration
            parts = pieces[k].part(0, s), pieces[k].part(s, 1).marked(control_jumps=True)
            pieces = [*pieces[:k], *parts, *pieces[k + 1 :]]
    return pieces
