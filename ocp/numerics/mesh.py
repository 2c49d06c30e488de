"""Where the shooting nodes and the Runge-Kutta steps of an arc lie."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..theory.arcs import Piece
from . import tolerances
from .curve import nodes
from .flows import ORDER, Flow
from .kernels import Array

STEPS_PER_NODE = 4  # steps follow the fastest mode, so errors grow little between nodes
MOST_STEPS = 1600  # on one arc; more means stiff or rough dynamics, and a huge Newton system
MOST_REFINEMENTS = 10
SPARE = 30  # so that the next points of a sweep can keep the mesh
STEPS_PER_HORIZON = 6
RATE_TIMES_STEP = 0.7


@dataclass(frozen=True, eq=False)
class Mesh:
    """Steps, in fractions of the arc, with a shooting node every few."""

    breaks: Array

    @cached_property
    def segments(self) -> list[list[float]]:
        """The steps' lengths, from each node to the next."""
        lengths = np.diff(self.breaks)
        parts = np.array_split(lengths, math.ceil(len(lengths) / STEPS_PER_NODE))
        return [part.tolist() for part in parts]

    @cached_property
    def nodes(self) -> Array:
        return self.breaks[np.cumsum([0, *map(len, self.segments[:-1])])]

    def refined(self, errors: Array) -> "Mesh":
        """With the error of each step brought well within tolerance."""
        if errors.max() <= tolerances.STEP:
            return self
        wanted = (np.maximum(errors, tolerances.NOISE) / (tolerances.STEP / SPARE)) ** (
            1 / (ORDER + 1)
        )
        return _spread(self.breaks, np.clip(wanted, 0.8, 4))

    def as_fine_as(self, cells: Array) -> "Mesh":
        """With about a step on each of the `cells`, which may reach beyond the arc."""
        both = np.union1d(self.breaks, cells.clip(0, 1))
        own, other = (np.diff(np.interp(both, b, np.arange(len(b)))) for b in (self.breaks, cells))
        return _spread(both, np.maximum(own, other))


def first_mesh(flow: Flow, piece: Piece, w: Array, horizon: float) -> Mesh:
    """Steps for a guess, from the time constants along it."""
    for count in (9, 65):
        cells = nodes(count)  # close at the ends, where the boundary layers are
        rate = (
            flow.fastest_rate(piece.z((cells[1:] + cells[:-1]) / 2)[:, : flow.size], w)
            / RATE_TIMES_STEP
        )
        rate = np.minimum(rate, 8 * np.median(rate))  # a poor guess has poles of a singular control
        if np.median(rate) * abs(piece.duration) < count * STEPS_PER_NODE:
            break
    density = np.maximum(rate, STEPS_PER_HORIZON / horizon) * abs(piece.duration)
    return _spread(cells, np.maximum(density, 1) * np.diff(cells))


def _spread(cells: Array, wanted: Array) -> Mesh:
    """A mesh with about `wanted` steps in each cell."""
    total = np.concatenate([[0], np.cumsum(wanted)])
    steps = min(math.ceil(total[-1]), MOST_STEPS)
    return Mesh(np.interp(np.linspace(0, total[-1], steps + 1), total, cells))
