"""A best-first search for an extremal, among the structures that repairs suggest."""

import heapq
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count

import numpy as np

from ..errors import NoLaw
from ..numerics import tolerances
from ..numerics.kernels import Array
from ..statement.model import Model
from ..theory.arcs import BANGS, Sketch, merged
from .repair import completions, repairs, riding
from .shot import CLOSE, Shot, first_shot, resolved, without_empty_arcs

BUDGET = 30  # structures that one run tries
SECONDS = 15.0  # over all runs; only very large systems reach it
COLLAPSED = 0.02  # an arc that Newton shrinks to this share of its guess is likely false


@dataclass
class Search:
    """It remembers why it has failed so far. Ranks are rough costs: the lowest is tried first."""

    model: Model
    theta: Array
    budget: int = BUDGET
    cells: Array | None = None  # of a direct solution that found narrow features
    no_law: str | None = None
    nearest: str | None = None
    _queue: list[tuple[float, int, Sketch]] = field(default_factory=list)
    _order: Iterator[int] = field(default_factory=count)
    _deadline: float = field(default_factory=lambda: time.monotonic() + SECONDS)

    def run(
        self, sketches: Iterable[Sketch], accept: Callable[[Shot], bool] = lambda _: True
    ) -> Shot | None:
        self._queue.clear()
        self._push(sketches, 0.0, 1.0)
        tried: Counter[object] = Counter()
        left = self.budget
        while self._queue and left and time.monotonic() < self._deadline:
            rank, _, sketch = heapq.heappop(self._queue)
            key = sketch.arcs, sketch.active
            if tried[key] >= 2 or not self._is_possible(sketch):
                continue
            try:
                shot = self._shot(sketch)
            except NoLaw as error:
                self.no_law = self.no_law or str(error)
                continue
            if shot.is_extremal and shot.resolution.passed and accept(shot):
                return self._plainest(without_empty_arcs(shot))
            left -= 1
            # Where Newton's method was lost, another guess deserves one more try.
            tried[key] += 1 + shot.root.settled
            self._revise(shot, sketch, rank)
        return None

    def _shot(self, sketch: Sketch) -> Shot:
        return resolved(first_shot(self.model, self.theta, sketch, cells=self.cells))

    def _plainest(self, shot: Shot) -> Shot:
        with suppress(NoLaw):
            if sketch := riding(shot):
                other = self._shot(sketch)
                return other if other.is_extremal and other.resolution.passed else shot
        return shot

    def _revise(self, shot: Shot, sketch: Sketch, rank: float) -> None:
        residual = shot.root.history[-1]
        if residual < CLOSE:
            found = shot.sketch
            floors = [
                max(COLLAPSED * abs(p.duration), tolerances.CHECK * found.horizon)
                for p in sketch.pieces
            ]
            solid = [
                p for p, floor in zip(found.pieces, floors, strict=True) if abs(p.duration) > floor
            ]
            if len(solid) < len(found.pieces):
                self._push([Sketch(merged(solid), found.active)], rank / 2, 0.0)
        if shot.root.converged:
            self.nearest = self.nearest or shot.fault
            self._push(repairs(shot), rank / 2 + 0.1, 0.4)
        elif shot.root.settled and residual < CLOSE and shot.durations.min() > 0:
            self._push(
                completions(shot, shot.sketch), rank / 2 + 0.6 + np.log10(residual) / 10, 0.15
            )
        else:
            self._push(completions(shot, sketch), rank + 0.8, 0.15)

    def _push(self, sketches: Iterable[Sketch], rank: float, spacing: float) -> None:
        for k, sketch in enumerate(sketches):
            heapq.heappush(self._queue, (rank + k * spacing, next(self._order), sketch))

    def _is_possible(self, sketch: Sketch) -> bool:
        low, high = self.model.bounds(self.theta)
        bounds = {"min": low, "max": high}
        bangs = (
            bounds[law][j] for arc in sketch.arcs for j, law in enumerate(arc.laws) if law in BANGS
        )
        return sketch.horizon > 0 and bool(np.isfinite([sketch.horizon, *bangs]).all())
