"""Where the steps of an integrator lie on an arc. A mesh is its breaks, from 0 to 1."""

import math

import numpy as np

from .kernels import Array

MOST_REFINEMENTS = 12  # only a guard; a smooth arc meets the tolerance in a few
SPARE = 30  # a new mesh aims this far inside the tolerance, so that a sweep's next points keep it


def spread(cells: Array, wanted: Array) -> Array:
    """Return a mesh with about `wanted` steps in each of the `cells`."""
    total = np.concatenate([[0], np.cumsum(wanted)])
    steps = max(1, math.ceil(total[-1] - 0.2))
    breaks = np.interp(np.linspace(0, total[-1], steps + 1), total, cells)
    breaks[[0, -1]] = 0, 1
    return breaks


def wanted_steps(excess: Array, order: int) -> Array:
    """Return how many steps should take the place of each.

    `excess` is each step's error over the tolerance, and goes with the power `order` of its length.
    """
    return np.clip((SPARE * excess) ** (1 / order), 0.5, 4)


def refined(breaks: Array, excess: Array, order: int) -> Array:
    """Return the mesh with its errors evened out, and brought within the tolerance. A mesh that
    meets it, without much to spare, is returned itself."""
    wanted = wanted_steps(excess, order)
    if excess.max() <= 1 and wanted.sum() + 1 > 0.8 * len(wanted):
        return breaks
    return spread(breaks, wanted)


def graded(breaks: Array, first: float, last: float) -> Array:
    """Return the mesh with its end steps halved until they are no longer than `first` and
    `last`."""

    def halves(step: float, wanted: float) -> Array:
        count = math.ceil(math.log2(step / wanted)) if step > wanted else 0
        return step * 0.5 ** np.arange(1, min(count, 40) + 1)

    return np.unique([*breaks, *halves(breaks[1], first), *(1 - halves(1 - breaks[-2], last))])
