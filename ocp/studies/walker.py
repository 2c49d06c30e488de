"""Solving one point after another, each from the last."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field

from ..chain import answer
from ..direct.diagnosis import check_ends, check_numbers
from ..errors import SolveError
from ..indirect.certify import Verdict, certified
from ..indirect.edits import without
from ..indirect.repair import repairs
from ..indirect.search import Search
from ..indirect.shot import Shot, sharpened
from ..optimality.verifier import verify
from ..result.solution import Solution
from ..statement.instance import Instance
from ..theory.sketch import Sketch
from .continuation import Crossing, Line
from .predictor import Trail

JUMP_ITERATIONS = 14
COLLAPSING = 0.7  # share of its duration that an arc keeps in a jump that fails
LONGEST_STEP = 1 / 12  # of a sweep's range, when changes are sought


def verify_point(instance: Instance, candidate: Solution) -> Solution:
    """Without `resolution`, which costs too much to repeat at every point of a study."""
    return verify(instance, candidate, resolution=False)


def _suggested(last: Shot, jumped: Shot) -> Iterator[Sketch]:
    """The arcs to try when those of the last point fail at the next."""
    if jumped.root.converged:
        yield from repairs(jumped)
        return
    # An arc that shrinks like a square root takes the equations' solution with it.
    shares = jumped.durations / last.durations
    if len(shares) > 1 and shares.min() < COLLAPSING:
        yield without(last.sketch, {int(shares.argmin())})
    yield last.sketch


@dataclass
class Walker:
    shot: Shot | None = None
    starts: int | None = None  # of each solve from the statement alone
    _trail: Trail = field(default_factory=Trail)
    _rough: Solution | None = None

    def __post_init__(self) -> None:
        self._arrive(self.shot)

    def go(self, instance: Instance, share: float | None = None) -> tuple[Solution, list[Crossing]]:
        """Solve there. With `share`, the part of a sweep's range that this step is, follow the way
        there and locate its changes. Raises if the point has no answer."""
        check_numbers(instance)
        crossings: list[Crossing] = []
        verdict = self.shot and self._continued(self.shot, instance, share, crossings)
        if verdict and verdict.accepted:
            self._arrive(verdict.shot)
            return verdict.solution, crossings
        cold = answer(instance, self._rough, starts=self.starts)
        if self.starts is None and not cold.solution.other_optima:
            self.starts = 0  # a problem with one optimum needs no survey at its other points
        self._rough = None if cold.shot else cold.solution
        self._arrive(cold.shot)
        return cold.solution, crossings

    def _arrive(self, shot: Shot | None) -> None:
        self.shot = shot
        if shot:
            self._trail.add(shot.shooting, shot.theta, shot.y)

    def _continued(
        self, last: Shot, instance: Instance, share: float | None, crossings: list[Crossing]
    ) -> Verdict | None:
        if (instance.theta == last.theta).all():
            return certified(last, verify_point)
        jumped = None
        if share is None or share <= LONGEST_STEP:
            guess = self._trail.predict(instance.theta)
            jumped = last.moved(instance, guess, JUMP_ITERATIONS)
            jumped = sharpened(jumped) if jumped.root.settled else jumped
            worth_verifying = jumped.is_solved and jumped.durations.min() > 0
            if worth_verifying and (verdict := certified(jumped, verify_point)).accepted:
                return verdict
        check_ends(instance)
        if share is None:  # a direct solve is quicker than following through several changes
            assert jumped
            return Search(instance, verify_point, structures=8).run(_suggested(last, jumped))
        with suppress(SolveError):
            for event in Line(last, instance, LONGEST_STEP / share):
                if isinstance(event, Crossing):
                    crossings.append(event)
                else:
                    last = event
            return certified(last, verify_point)
        return None
