"""Where the control of a collocation solution jumps from one maximum of H to another."""

from collections.abc import Sequence

import numpy as np

from ..direct.collocation import CollocationSolution
from ..statement.control_set import is_concave
from ..theory.arcs import curved, equalities
from ..theory.structure_guess import ArcGuess

LEAST_CONTROL_JUMP = 0.1  # of a control's size; a smooth control may change by less in one cell
JUMP_CONTRAST = 3.0  # a jump is this many times the change two edges away; a steep slope is not


def control_jump_edges(collocation: CollocationSolution) -> list[int]:
    """Return the indices of the cell edges at which a nonlinear control jumps inside a phase."""
    model, grid, scales = collocation.model, collocation.nlp.grid, collocation.scales
    middle = collocation.u.shape[1] // 2
    z = collocation.z[:, middle]
    if is_concave(collocation.instance, scales, z, collocation.multiplier, grid.sigma):
        return []  # H has only one maximum
    nonlinear = curved(model, equalities(model))
    steps = np.abs(np.diff(collocation.u[:, middle, nonlinear], axis=0)) / scales.u[nonlinear]
    steps = steps.max(axis=1, initial=0) * (np.diff(grid.phase) == 0)
    # A jump inside a cell is spread over both of its edges, so the next edge may step too.
    padded = np.pad(steps, 2)
    one_away = np.maximum(padded[1:-3], padded[3:-1])
    two_away = np.maximum(padded[:-4], padded[4:])
    jumps = (steps > LEAST_CONTROL_JUMP) & (steps > one_away) & (steps > JUMP_CONTRAST * two_away)
    return [int(k) + 1 for k in np.flatnonzero(jumps)]


def with_control_jumps(
    collocation: CollocationSolution, parts: list[ArcGuess], edges: Sequence[int]
) -> list[ArcGuess]:
    """Return the arcs with a jump of the control at each of those cell edges. It is put on a
    junction that is within a cell of the edge, or else makes a new one."""
    t = collocation.t - collocation.t[0]
    for edge in edges:
        starts = np.cumsum([0, *(part.duration for part in parts)])
        k = int(np.abs(starts - t[edge]).argmin())
        if 0 < k < len(parts) and t[edge - 1] <= starts[k] <= t[edge + 1]:
            parts = [*parts[:k], parts[k].marked(control_jumps=True), *parts[k + 1 :]]
        else:
            k = min(int(np.searchsorted(starts, t[edge])), len(parts)) - 1
            s = (t[edge] - starts[k]) / parts[k].duration
            before, after = parts[k].part(0, s), parts[k].part(s, 1).marked(control_jumps=True)
            parts = [*parts[:k], before, after, *parts[k + 1 :]]
    return parts
