"""Solving one point after another, each from the last."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from ..bridge.edits import without
from ..bridge.repair import repairs
from ..bridge.search import Search
from ..bridge.slivers import without_slivers
from ..chain import Answer, answer, examined
from ..direct.diagnosis import check_ends, check_numbers
from ..errors import Error, SolveError
from ..indirect.bvp_solution import BvpSolution, with_refined_mesh
from ..indirect.certify import certified
from ..optimality.second_order import second_order
from ..result.solution import Solution
from ..statement.instance import Instance
from ..theory.structure_guess import StructureGuess
from ..verification.verifier import verify
from .continuation import Continuation, Crossing
from .predictor import Predictor

JUMP_ITERATIONS = 14
COLLAPSING = 0.7  # share of its duration that an arc keeps in a jump that fails
LONGEST_STEP = 1 / 12  # of a sweep's range, when changes are sought
LONGEST_STRIDE = 1 / 4  # of the way, when only the arrival matters
SAME_PATH = 1e-4  # of each state's range


@dataclass
class WarmStart:
    bvp_solution: BvpSolution | None = None
    starts: int | None = None  # of each solve from the statement alone
    _predictor: Predictor = field(default_factory=Predictor)
    _rough: Solution | None = None

    def __post_init__(self) -> None:
        self.arrive(self.bvp_solution)

    def go(self, instance: Instance, share: float | None = None) -> tuple[Solution, list[Crossing]]:
        """Solve there. With `share`, the part of a sweep's range that this step is, follow the way
        there and locate its changes. Raises if the point has no answer."""
        check_numbers(instance)
        found, crossings = self.continued(instance, share)
        if not found:
            found = answer(instance, self._rough, starts=self.starts)
            if self.starts is None and not found.solution.other_optima:
                self.starts = 0  # a problem with one optimum needs no survey at its other points
            self._rough = None if found.bvp_solution else found.solution
        self.arrive(found.bvp_solution)
        return found.solution, crossings

    def arrive(self, bvp_solution: BvpSolution | None) -> None:
        self.bvp_solution = bvp_solution
        if bvp_solution:
            self._predictor.add(bvp_solution.bvp, bvp_solution.theta, bvp_solution.y)

    def continued(
        self, instance: Instance, share: float | None
    ) -> tuple[Answer | None, list[Crossing]]:
        """From the last extremal, with no direct solve unless a change needs one."""
        if not (last := self.bvp_solution):
            return None, []
        if (instance.theta == last.theta).all():
            return _kept(last, last), []
        if share is None or share <= LONGEST_STEP:
            jumped = _jumped(last, instance, self._predictor)
            if found := _kept(last, jumped):
                return found, []
        check_ends(instance)
        if share is not None:
            return _followed(last, instance, LONGEST_STEP / share)
        # A direct solve is quicker than following through several changes.
        verdict = Search(instance, verify, structures=8).run(_suggested(last, jumped))
        return _unless_a_new_saddle(last, examined(verdict)) if verdict else None, []


def carried(bvp_solution: BvpSolution, instance: Instance) -> tuple[Answer | None, list[Crossing]]:
    """The same family of optima at other parameters, which may be far away; and the crossings
    that were met on the way there."""
    with suppress(Error):
        check_ends(instance)
        jumped = with_refined_mesh(bvp_solution.moved(instance, None, JUMP_ITERATIONS))
        if found := _kept(bvp_solution, jumped):
            return found, []
        return _followed(bvp_solution, instance, LONGEST_STRIDE)
    return None, []


def are_one(a: Answer, b: Answer) -> bool:
    """Whether two answers to one problem are the same extremal."""
    if not (a.bvp_solution and b.bvp_solution) or a.beats(b) or b.beats(a):
        return False
    paths = [own.solution._path() for own in (a, b)]
    x = [own.curves["state"](np.linspace(own.times[0], own.times[-1], 12)) for own in paths]
    ranges = a.bvp_solution.bvp.scales.x[: a.bvp_solution.model.shown]
    return bool((np.abs(x[0] - x[1]) <= SAME_PATH * ranges).all())


def _jumped(last: BvpSolution, instance: Instance, predictor: Predictor) -> BvpSolution:
    jumped = last.moved(instance, predictor.predict(instance.theta), JUMP_ITERATIONS)
    return with_refined_mesh(jumped) if jumped.root.settled else jumped


def _kept(last: BvpSolution, bvp_solution: BvpSolution) -> Answer | None:
    """If the same arcs still give an optimum, but for any that have shrunk to nothing."""
    if (
        not bvp_solution.is_solved
        or (bvp_solution := without_slivers(bvp_solution, verify)).durations.min() <= 0
    ):
        return None
    verdict = certified(bvp_solution, verify)
    return _unless_a_new_saddle(last, examined(verdict)) if verdict.accepted else None


def _unless_a_new_saddle(last: BvpSolution, found: Answer) -> Answer | None:
    """A doubt that the last point had too is no reason to leave the family."""
    if found.solution.optimality == "not_optimal":
        return None
    if found.finding and found.finding.is_on_a_corner and not second_order(last).is_on_a_corner:
        return None  # a fresh solve looks on both sides of it
    return None if found.is_a_saddle and not second_order(last).variation else found


def _followed(
    last: BvpSolution, instance: Instance, longest: float
) -> tuple[Answer | None, list[Crossing]]:
    crossings, reached = list[Crossing](), last
    with suppress(SolveError):
        for event in Continuation(last, instance, longest):
            if isinstance(event, Crossing):
                crossings.append(event)
            else:
                reached = event
        return _kept(reached, reached), crossings
    return None, crossings


def _suggested(last: BvpSolution, jumped: BvpSolution) -> Iterator[StructureGuess]:
    """The arcs to try when those of the last point fail at the next."""
    if jumped.root.converged:
        yield from repairs(jumped)
        return
    # An arc that shrinks like a square root takes the equations' solution with it.
    shares = jumped.durations / last.durations
    if len(shares) > 1 and shares.min() < COLLAPSING:
        yield without(last.structure_guess, {int(shares.argmin())})
    yield last.structure_guess
