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
from ..indirect.bvp_solution import CLOSE, BvpSolution, beyond_doubt, solve_bvp, with_refined_mesh
from ..indirect.certify import Verdict, Verifier, certified
from ..numerics import tolerances
from ..numerics.budget import Budget, begin, log
from ..statement.instance import Instance
from ..theory.arcs import BANGS
from ..theory.structure_guess import StructureGuess
from .completions import completions
from .edits import admissible
from .repair import repairs, riding
from .slivers import without_slivers

LEAST_STRUCTURES, STRUCTURES = 3, 30  # that one run tries
WORK = 3_000_000  # unknowns of the Jacobians that all runs factorise; about 10 s
MOST_ARCS = 3000  # with more, one shot takes minutes
COLLAPSED = 0.02  # an arc that Newton shrinks to this share of its guess is likely false
SAME_DIGITS = 7  # of the horizon: sketches whose durations agree to so many are one


class _Lead(NamedTuple):
    rank: float
    order: int
    structure_guess: StructureGuess
    is_lasting: bool  # it comes from a solved structure, so a finer grid would give it again


def _mark(structure_guess: StructureGuess) -> object:
    shares = np.array([piece.duration for piece in structure_guess.pieces]) / (
        structure_guess.horizon or 1
    )
    return structure_guess.arcs, structure_guess.active, tuple(shares.round(SAME_DIGITS))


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

    def run(
        self, structure_guesses: Iterable[StructureGuess], patience: float = np.inf
    ) -> Verdict | None:
        """`patience` is the work to spend with no structure's equations solved, or twice that on
        those that are, before a better guess is the cheaper way on."""
        self._queue = sorted(lead for lead in self._queue if lead.is_lasting)
        self._push(structure_guesses, 0.0, 1.0, False)
        tries, guessed = Counter[object](), set[object]()
        last, started, solved = self.tried + self.structures, self.work.used, False
        least = self.tried + LEAST_STRUCTURES
        while self._queue and self.tried < last and not self.work.spent:
            if self.tried >= least and self.work.used > started + patience * (1 + solved):
                break
            lead = heapq.heappop(self._queue)
            structure_guess = (
                admissible(self.instance, lead.structure_guess)
                if lead.structure_guess.pieces
                else lead.structure_guess
            )
            key = structure_guess.arcs, structure_guess.active
            if (
                tries[key] >= 2
                or not self._is_possible(structure_guess)
                or _mark(structure_guess) in guessed
            ):
                continue
            guessed.add(_mark(structure_guess))
            try:
                bvp_solution = self._solved(structure_guess)
            except NoLaw as error:
                self.no_law = self.no_law or str(error)
                continue
            self.tried, solved = self.tried + 1, solved or bvp_solution.root.converged
            if bvp_solution.is_candidate:
                plain = self._plainest(without_slivers(bvp_solution, self.verify))
                verdict = certified(plain, self.verify)
                if verdict.accepted:
                    return verdict
                bvp_solution, self._nearest = (
                    verdict.bvp_solution,
                    self._nearest or verdict.solution.reason,
                )
                self._revised.clear()  # against a finer grid, it may yet pass
            # Where Newton's method was lost, another guess deserves one more try.
            tries[key] += 1 + bvp_solution.root.settled
            self._revise(bvp_solution, lead._replace(structure_guess=structure_guess))
        return None

    @property
    def why_not(self) -> str:
        """What the search met, and whether it was cut short."""
        met = self._nearest or self.no_law or self._first_fault or "no arcs could be read"
        if self.work.spent:
            return f"{met}; the search for other arcs spent {self.work}"
        return f"{met} ({self.tried} structures were tried)" if self.tried > 1 else met

    def _solved(self, structure_guess: StructureGuess) -> BvpSolution:
        count = len(structure_guess.pieces)
        begin(f"shooting on {count} arc{'s' * (count > 1)}")
        bvp_solution = beyond_doubt(with_refined_mesh(solve_bvp(self.instance, structure_guess)))
        self.work.used += bvp_solution.work
        if log.isEnabledFor(logging.DEBUG):
            steps = len(bvp_solution.bvp.steps.chain)
            log.debug(
                "%d steps: %s", steps, "solved" if bvp_solution.is_candidate else bvp_solution.fault
            )
        return bvp_solution

    def _plainest(self, bvp_solution: BvpSolution) -> BvpSolution:
        with suppress(NoLaw):
            if (structure_guess := riding(bvp_solution)) and (
                other := self._solved(structure_guess)
            ).is_candidate:
                return other
        return bvp_solution

    def _revise(self, bvp_solution: BvpSolution, lead: _Lead) -> None:
        residual, structure_guess, rank = (
            bvp_solution.root.history[-1],
            lead.structure_guess,
            lead.rank,
        )
        self._first_fault = self._first_fault or bvp_solution.fault
        if bvp_solution.root.converged:
            if (mark := _mark(bvp_solution.structure_guess)) in self._revised:
                return
            self._revised.add(mark)
        push = partial(self._push, is_lasting=lead.is_lasting or bvp_solution.root.converged)
        if residual < CLOSE and len(bvp_solution.durations) == len(structure_guess.pieces):
            found = bvp_solution.structure_guess
            floors = [
                max(COLLAPSED * abs(p.duration), tolerances.CHECK * found.horizon)
                for p in structure_guess.pieces
            ]
            solid = [
                p for p, floor in zip(found.pieces, floors, strict=True) if abs(p.duration) > floor
            ]
            if len(solid) < len(found.pieces):
                push([found.of(solid)], rank / 2, 0.0)
        if bvp_solution.root.converged and bvp_solution.inspection.violated:
            self._nearest = self._nearest or bvp_solution.fault
            push(repairs(bvp_solution), rank / 2 + 0.1, 0.4)
        elif bvp_solution.root.settled and residual < CLOSE and bvp_solution.durations.min() > 0:
            promise = np.log10(max(residual, tolerances.CONVERGED)) / 10
            push(
                completions(bvp_solution, bvp_solution.structure_guess),
                rank / 2 + 0.6 + promise,
                0.15,
            )
        elif len(bvp_solution.durations) == len(structure_guess.pieces):
            push(completions(bvp_solution, structure_guess), rank + 0.8, 0.15)

    def _push(
        self,
        structure_guesses: Iterable[StructureGuess],
        rank: float,
        spacing: float,
        is_lasting: bool,
    ) -> None:
        for k, structure_guess in zip(range(4 * self.structures), structure_guesses, strict=False):
            lead = _Lead(rank + k * spacing, next(self._order), structure_guess, is_lasting)
            heapq.heappush(self._queue, lead)

    def _is_possible(self, structure_guess: StructureGuess) -> bool:
        model = self.instance.model
        if not structure_guess.pieces or not model.timeline.is_orderly(
            sigma := model.sigma_of(structure_guess.arcs)
        ):
            return False
        if len(structure_guess.pieces) > MOST_ARCS:
            self.no_law = (
                f"it has {len(structure_guess.pieces):,} arcs, and shooting takes {MOST_ARCS:,}"
            )
            return False
        bounds = self.instance.bounds_on(sigma)
        bangs = (
            bounds[mode == "max"][k, j]
            for k, arc in enumerate(structure_guess.arcs)
            for j, mode in enumerate(arc.controls)
            if mode in BANGS
        )
        return structure_guess.horizon > 0 and bool(
            np.isfinite([structure_guess.horizon, *bangs]).all()
        )
