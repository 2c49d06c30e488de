"""A best-first search for an extremal, among the structures that repairs suggest."""

import heapq
import logging
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from ..errors import NoLaw
from ..numerics import tolerances
from ..numerics.budget import Budget, begin, log
from ..statement.instance import Instance
from ..theory.arcs import BANGS
from ..theory.sketch import Sketch
from .certify import Verdict, Verifier, certified, without_slivers
from .completions import completions
from .edits import admissible
from .repair import repairs, riding
from .shot import CLOSE, Shot, beyond_doubt, first_shot, sharpened

LEAST_STRUCTURES, STRUCTURES = 3, 30  # that one run tries
WORK = 3_000_000  # unknowns of the Jacobians that all runs factorise; about 10 s
MOST_ARCS = 3000  # with more, one shot takes minutes
COLLAPSED = 0.02  # an arc that Newton shrinks to this share of its guess is likely false
SAME_DIGITS = 7  # of the horizon: sketches whose durations agree to so many are one


class _Lead(NamedTuple):
    rank: float
    order: int
    sketch: Sketch
    is_lasting: bool  # it comes from a solved structure, so a finer grid would give it again


def _mark(sketch: Sketch) -> object:
    shares = np.array([piece.duration for piece in sketch.pieces]) / (sketch.horizon or 1)
    return sketch.arcs, sketch.active, tuple(shares.round(SAME_DIGITS))


@dataclass
class Search:
    """It remembers why it has failed so far. Ranks are rough costs: the lowest is tried first."""

    instance: Instance
    verify: Verifier
    structures: int = STRUCTURES
    work: Budget = field(default_factory=lambda: Budget(WORK, "unknowns in Newton's steps"))
    tried: int = 0
    no_law: str | None = None
    _first_fault: str | None = None
    _nearest: str | None = None  # the fault of the first structure whose equations were solved
    _queue: list[_Lead] = field(default_factory=list)
    _revised: set[object] = field(default_factory=set)  # the marks of solved structures
    _order: Iterator[int] = field(default_factory=count)

    def run(self, sketches: Iterable[Sketch], patience: float = np.inf) -> Verdict | None:
        """`patience` is the work to spend with no structure's equations solved, or twice that on
        those that are, before a better guess is the cheaper way on."""
        self._queue = sorted(lead for lead in self._queue if lead.is_lasting)
        self._push(sketches, 0.0, 1.0, False)
        tries, guessed = Counter[object](), set[object]()
        last, started, solved = self.tried + self.structures, self.work.used, False
        least = self.tried + LEAST_STRUCTURES
        while self._queue and self.tried < last and not self.work.spent:
            if self.tried >= least and self.work.used > started + patience * (1 + solved):
                break
            lead = heapq.heappop(self._queue)
            sketch = admissible(self.instance, lead.sketch) if lead.sketch.pieces else lead.sketch
            key = sketch.arcs, sketch.active
            if tries[key] >= 2 or not self._is_possible(sketch) or _mark(sketch) in guessed:
                continue
            guessed.add(_mark(sketch))
            try:
                shot = self._shot(sketch)
            except NoLaw as error:
                self.no_law = self.no_law or str(error)
                continue
            self.tried, solved = self.tried + 1, solved or shot.root.converged
            if shot.is_candidate:
                plain = self._plainest(without_slivers(shot, self.verify))
                verdict = certified(plain, self.verify)
                if verdict.accepted:
                    return verdict
                shot, self._nearest = verdict.shot, self._nearest or verdict.solution.reason
                self._revised.clear()  # against a finer grid, it may yet pass
            # Where Newton's method was lost, another guess deserves one more try.
            tries[key] += 1 + shot.root.settled
            self._revise(shot, lead._replace(sketch=sketch))
        return None

    @property
    def why_not(self) -> str:
        """What the search met, and whether it was cut short."""
        met = self._nearest or self.no_law or self._first_fault or "no arcs could be read"
        if self.work.spent:
            return f"{met}; the search for other arcs spent {self.work}"
        return f"{met} ({self.tried} structures were tried)" if self.tried > 1 else met

    def _shot(self, sketch: Sketch) -> Shot:
        begin(f"shooting on {len(sketch.pieces)} arc{'s' * (len(sketch.pieces) > 1)}")
        shot = beyond_doubt(sharpened(first_shot(self.instance, sketch)))
        self.work.used += shot.work
        if log.isEnabledFor(logging.DEBUG):
            steps = len(shot.shooting.steps.chain)
            log.debug("%d steps: %s", steps, "solved" if shot.is_candidate else shot.fault)
        return shot

    def _plainest(self, shot: Shot) -> Shot:
        with suppress(NoLaw):
            if (sketch := riding(shot)) and (other := self._shot(sketch)).is_candidate:
                return other
        return shot

    def _revise(self, shot: Shot, lead: _Lead) -> None:
        residual, sketch, rank = shot.root.history[-1], lead.sketch, lead.rank
        self._first_fault = self._first_fault or shot.fault
        if shot.root.converged:
            if (mark := _mark(shot.sketch)) in self._revised:
                return
            self._revised.add(mark)
        push = partial(self._push, is_lasting=lead.is_lasting or shot.root.converged)
        if residual < CLOSE and len(shot.durations) == len(sketch.pieces):
            found = shot.sketch
            floors = [
                max(COLLAPSED * abs(p.duration), tolerances.CHECK * found.horizon)
                for p in sketch.pieces
            ]
            solid = [
                p for p, floor in zip(found.pieces, floors, strict=True) if abs(p.duration) > floor
            ]
            if len(solid) < len(found.pieces):
                push([found.of(solid)], rank / 2, 0.0)
        if shot.root.converged and shot.inspection.violated:
            self._nearest = self._nearest or shot.fault
            push(repairs(shot), rank / 2 + 0.1, 0.4)
        elif shot.root.settled and residual < CLOSE and shot.durations.min() > 0:
            promise = np.log10(max(residual, tolerances.CONVERGED)) / 10
            push(completions(shot, shot.sketch), rank / 2 + 0.6 + promise, 0.15)
        elif len(shot.durations) == len(sketch.pieces):
            push(completions(shot, sketch), rank + 0.8, 0.15)

    def _push(
        self, sketches: Iterable[Sketch], rank: float, spacing: float, is_lasting: bool
    ) -> None:
        for k, sketch in zip(range(4 * self.structures), sketches, strict=False):
            lead = _Lead(rank + k * spacing, next(self._order), sketch, is_lasting)
            heapq.heappush(self._queue, lead)

    def _is_possible(self, sketch: Sketch) -> bool:
        model = self.instance.model
        if not sketch.pieces or not model.timeline.is_orderly(sigma := model.sigma_of(sketch.arcs)):
            return False
        if len(sketch.pieces) > MOST_ARCS:
            self.no_law = f"it has {len(sketch.pieces):,} arcs, and shooting takes {MOST_ARCS:,}"
            return False
        bounds = self.instance.bounds_on(sigma)
        bangs = (
            bounds[mode == "max"][k, j]
            for k, arc in enumerate(sketch.arcs)
            for j, mode in enumerate(arc.controls)
            if mode in BANGS
        )
        return sketch.horizon > 0 and bool(np.isfinite([sketch.horizon, *bangs]).all())
