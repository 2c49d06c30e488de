"""The first mesh for a guess."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..numerics.kernels import pattern
from ..statement.instance import Instance
from ..statement.model import Model, per_model
from ..statement.resolution import POINTS
from .grid import Grid, Guess
from .simulation import STIFF, pace_of, turns_in_time

CELLS = 40  # shooting repairs what so coarse a mesh misreads
MOST_FIRST_CELLS = 50_000
LEAST_CELLS = 8  # between two events
CELLS_PER_RADIAN = 2.0  # of the fastest mode that lasts
CELLS_PER_TURN = 4  # of a function of time


@dataclass(frozen=True)
class Plan:
    cells: int
    halvings: int = 2  # of the two end cells, where short arcs and boundary layers are
    stiff: bool = False

    def times(self, factor: float) -> "Plan":
        return replace(self, cells=round(self.cells * factor))


def plan_for(instance: Instance, guess: Guess, cells: int | None = None) -> Plan:
    """From the horizon and the fastest rates, unless the number of `cells` is given."""
    pace, duration = pace_of(instance, guess), guess.end - guess.start
    if given := cells is not None:
        assert cells
    else:
        needed = (
            CELLS_PER_RADIAN * pace.lasting * duration,
            CELLS_PER_TURN * turns_in_time(instance, guess),
        )
        cells = int(min(max(CELLS, *needed), MOST_FIRST_CELLS))
    if (constants := pace.fastest * duration / cells) < STIFF:
        return Plan(cells)
    return Plan(cells, 2 if given else int(np.clip(np.log2(constants) + 1, 2, 24)), stiff=True)


@per_model
def _has_timed_event(model: Model) -> bool:
    return bool(pattern(model.g, model.x)[:, -1].any())


def grid_for(instance: Instance, guess: Guess, plan: Plan) -> Grid:
    """A mesh with an event wherever the guess meets one."""
    samples = 8 * plan.cells if instance.model.events else 1
    if _has_timed_event(instance.model):  # a window of time can be as narrow as a user likes
        samples = max(samples, POINTS)
    t = np.linspace(guess.start, guess.end, samples + 1)
    middles = (t[1:] + t[:-1]) / 2
    sides = instance.sides_at(guess.x(middles))
    cuts = [0, *(1 + np.flatnonzero((sides[1:] != sides[:-1]).any(axis=1))), len(middles)]
    times, sigma = [t[:1]], []
    for a, b in pairwise(cuts):
        share = round(plan.cells * (b - a) / len(middles))
        s = np.linspace(0, 1, 1 + (plan.cells if len(cuts) == 2 else max(LEAST_CELLS, share)))
        halves = s[1] * 0.5 ** np.arange(1, plan.halvings + 1)
        s = np.sort([*s, *halves, *(1 - halves)])
        times.append(t[a] + (t[b] - t[a]) * s[1:])
        sigma.append(np.tile(sides[a], (len(s) - 1, 1)))
    return guess.on(np.concatenate(times), np.concatenate(sigma), plan.stiff)
