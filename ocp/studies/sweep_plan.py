"""Which points of a sweep are solved afresh, so that it agrees with single solves.

Continuation follows one family of optima, and does not see another become cheaper. So the first and
last point are anchors: each is solved from fresh starts, and continued to from the other, and the
best is kept. A stretch between two anchors is walked if the one continues to the other. If not,
its middle is an anchor too, and so on. Long stretches are halved in any case, and so are those of
a problem that has several optima.

Anchors depend only on the grid, so each worker finds the same ones, and the same table.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..chain import Answer, answer
from ..errors import Error
from ..result.solution import Solution, failure
from ..statement.instance import Instance
from .blocks import LEAST_POINTS, MOST_POINTS, block_from
from .changes import Change, changes_between
from .dispatch import Lattice
from .warm_start import WarmStart, are_one, carried

LONGEST, MOST_LONG = 500, 16  # points of a stretch; unless the grid has more than so many stretches
WITH_RIVALS = 32  # stretches of a grid on which other optima are met


@dataclass
class _Stretch:
    """Between two places of the tour. An anchor is None where the subject refuses the point."""

    a: int
    b: int
    left: Answer | None
    right: Answer | None
    is_joined: bool  # nothing shows that its ends are of two families
    middle: "tuple[Answer | None, bool] | None" = None  # and whether the left anchor joins it
    half: "_Stretch | None" = None  # the one that was last entered


def failed(error: Error, instance: Instance) -> Solution:
    """With the best attempt's trajectory, if there was one."""
    attempt: Solution | None = getattr(error, "attempt", None)
    path = attempt._trajectory if attempt else None
    return replace(failure(str(error), instance.parameters), _trajectory=path)


class SweepPlan:
    """`instance_at` gives the problem at a point of the grid, or None if it is refused."""

    def __init__(
        self,
        grid: Lattice,
        instance_at: Callable[[Mapping[str, Any]], Instance | None],
        starts: int | None,
    ) -> None:
        self.grid, self.instance_at, self.starts = grid, instance_at, starts
        self.tour = grid.tour()
        self.place = np.argsort(self.tour)
        self._last = -1  # the place that was last solved
        self._ahead: Iterator[Solution] = iter(())  # the next places' solutions, from a block
        self._retry, self._patience = 0, LEAST_POINTS  # the place at which to try the next block

    def solve(
        self, warm_start: WarmStart, instance: Instance, index: int, share: float | None
    ) -> tuple[Solution, list[Change]]:
        """One point, whose failure is a result; and with `share` the changes since the last."""
        place = int(self.place[index])
        stretch, self._last, is_next = self._around(place), place, place == self._last + 1
        anchor = {stretch.a: stretch.left, stretch.b: stretch.right}.get(place)
        if not is_next:
            self._ahead = iter(())
        elif ready := self._from_a_block(warm_start, place, stretch.b):
            return ready, []
        before = warm_start.bvp_solution
        try:
            if anchor:
                reached, crossings = warm_start.continued(instance, share) if share else (None, [])
                if not (reached and are_one(reached, anchor)):
                    reached, crossings = anchor, []  # they were another family's
                solution = anchor.solution
                # The walker's own equations are kept for its predictor, if they have these arcs.
                has_them = reached.solution.structure == solution.structure
                warm_start.arrive(reached.bvp_solution if has_them else anchor.bvp_solution)
            elif not is_next and (found := _carried(stretch.left, instance)):
                solution, crossings = found.solution, []
                warm_start.arrive(found.bvp_solution)
            else:
                solution, crossings = warm_start.go(instance, share)
        except Error as error:
            return anchor.solution if anchor else failed(error, instance), []
        if not (share and before and warm_start.bvp_solution):
            return solution, []
        return solution, changes_between(before, crossings, warm_start.bvp_solution)

    def _from_a_block(self, warm_start: WarmStart, place: int, end: int) -> Solution | None:
        """Where many points lie along one key before `end`, they are solved together."""
        if found := next(self._ahead, None):
            return found
        if not self._retry <= place < end or not warm_start.bvp_solution:
            return None
        count = self.grid.along_one_key(self.tour[place - 1 : min(end, place + MOST_POINTS)]) - 1
        if count < LEAST_POINTS:
            self._retry = place + count + 1
            return None
        block = block_from(warm_start.bvp_solution, lambda k: self._instance(place + k), count)
        self._ahead = block.solutions(warm_start.arrive) if block else iter(())
        found = next(self._ahead, None)
        self._patience = LEAST_POINTS if found else 2 * self._patience
        self._retry = place + (1 if found else self._patience // 2)
        return found

    @cached_property
    def _whole(self) -> _Stretch:
        last = len(self.tour) - 1
        left, _ = self._anchor(0, None)
        right, is_joined = self._anchor(last, left) if last else (left, True)
        if not is_joined and left:
            back = _carried(right, self._instance(0))
            left = back if back and back.beats(left) else left
        return _Stretch(0, last, left, right, is_joined)

    def _around(self, place: int) -> _Stretch:
        """The stretch that is walked through a place, or that it is an anchor of."""
        own = self._whole
        while own.a < place < own.b and self._must_be_halved(own):
            middle = (own.a + own.b) // 2
            own.middle = own.middle or self._anchor(
                middle, own.left, None if own.is_joined else own.right
            )
            anchor, is_joined = own.middle
            if not (own.half and own.half.a <= place <= own.half.b):
                if place <= middle:
                    own.half = _Stretch(own.a, middle, own.left, anchor, is_joined)
                else:
                    is_joined = (
                        (own.is_joined and is_joined)
                        or own.b - middle < 2
                        or _joins(anchor, _carried(anchor, self._instance(own.b)), own.right)
                    )
                    own.half = _Stretch(middle, own.b, anchor, own.right, is_joined)
            own = own.half
        return own

    def _must_be_halved(self, stretch: _Stretch) -> bool:
        length, count = stretch.b - stretch.a, len(self.tour)
        has_rivals = any(own and own.solution.other_optima for own in (stretch.left, stretch.right))
        return (
            not stretch.is_joined
            or length > max(LONGEST, count / MOST_LONG)
            or (has_rivals and length > count / WITH_RIVALS)
        )

    def _instance(self, place: int) -> Instance | None:
        return self.instance_at(self.grid.point(self.tour[place]))

    def _anchor(
        self, place: int, left: Answer | None, right: Answer | None = None
    ) -> tuple[Answer | None, bool]:
        """The best of a fresh solve and of its neighbours' families; and if `left` joins it."""
        if not (instance := self._instance(place)):
            return None, True
        try:
            best = answer(instance, starts=self.starts)
        except Error as error:
            best = Answer(failed(error, instance), None)
        reached = [_carried(own, instance) for own in (left, right)]
        for other in reached:
            if other and (other.beats(best) or not (best.bvp_solution or best.beats(other))):
                best = other
        return best, _joins(left, reached[0], best)


def _carried(anchor: Answer | None, instance: Instance | None) -> Answer | None:
    if not (
        anchor and anchor.bvp_solution and instance and anchor.bvp_solution.model is instance.model
    ):
        return None
    return carried(anchor.bvp_solution, instance)[0]


def _joins(left: Answer | None, reached: Answer | None, right: Answer | None) -> bool:
    """`reached` is where `left` led to. Two models, or a refused point, show nothing."""
    if not (left and right):
        return True
    if not (left.bvp_solution and right.bvp_solution):
        return False
    return left.bvp_solution.model is not right.bvp_solution.model or bool(
        reached and are_one(reached, right)
    )
