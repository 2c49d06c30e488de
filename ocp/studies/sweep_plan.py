"""Which points of a sweep are solved afresh, so that the sweep agrees with single solves.

Continuation is cheap, but it stays on one *family*: a branch of optima that varies continuously
with the parameters. It does not see another family become cheaper. A multistart does, at a far
greater cost. The plan puts multistarts where they are needed, by bisection. It is a heuristic of
this package, and follows no published method.

1. Order the grid's points into a *tour*, in which each is a neighbour of the one before. A point's
   *position* is its number in the tour.
2. Make *anchors* of the first and last point. An anchor is solved by multistart and also by
   continuation from the anchor on its left, and from that on its right if the two may be of
   different families. The best answer is kept.
3. Two neighbouring anchors make a *bracket*. It is *joined* if continuation from its left anchor
   arrives at its right one, so that both are of one family. An end with no extremal leaves it
   not joined. It counts as joined where nothing can be compared: if an end is *refused*, since its
   parameters are invalid, or if a swept value changes the form of the equations.
4. Halve a bracket, with a new anchor in its middle, if it is not joined or is long. Long means over
   both LONGEST_BRACKET points and a sixteenth of the tour; or over a thirty-second of it, if a
   multistart at either end has met *rivals*, which are other local optima. Repeat on each half.
5. Solve each point inside a bracket from the point before it (`warm_start`). Where many lie along
   one parameter, solve them together, as a *block*, by interpolation (`blocks`).

Anchors are made only when a point needs them, but they depend on the grid alone. So each worker
finds the same ones, and the table does not depend on the number of workers.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..chain import Answer, answer
from ..errors import Error
from ..result.solution import Solution, failure
from ..statement.instance import Instance
from .blocks import LEAST_BLOCK_POINTS, MOST_BLOCK_POINTS, block_from
from .changes import Change, changes_between
from .crossings import Crossing
from .dispatch import Lattice
from .warm_start import WarmStart, are_same_extremal, continued_to

# A family that is cheaper only inside a joined bracket is missed, so long ones are halved too.
LONGEST_BRACKET = 500  # points, beside which one more multistart costs little
MOST_BRACKETS_FOR_LENGTH = 16  # so that the multistarts of a very large grid stay few
BRACKETS_AMONG_RIVALS = 32  # into which the tour is cut where there are several optima


class _Anchor(NamedTuple):
    answer: Answer | None  # None where the point's parameters are refused
    joins_left: bool  # nothing shows that the anchor on its left is of another family


@dataclass
class _Bracket:
    """The positions from `first` to `last`, and the answers at those two anchors."""

    first: int
    last: int
    left: Answer | None
    right: Answer | None
    is_joined: bool
    middle: _Anchor | None = None  # once it has been halved
    half: "_Bracket | None" = None  # the one last entered; the other is not kept, to save memory


def failed(error: Error, instance: Instance) -> Solution:
    """Return a failed solution, with the trajectory of the error's best attempt if it has one."""
    attempt: Solution | None = getattr(error, "attempt", None)
    path = attempt._trajectory if attempt else None
    return replace(failure(str(error), instance.parameters), _trajectory=path)


class SweepPlan:
    """One worker's way through a grid.

    `instance_at` returns the problem at a point of the grid, or None if its parameters are refused.
    `starts` is the option of `ocp.solve`, for the anchors.
    """

    def __init__(
        self,
        grid: Lattice,
        instance_at: Callable[[Mapping[str, Any]], Instance | None],
        starts: int | None,
    ) -> None:
        self.grid, self.instance_at, self.starts = grid, instance_at, starts
        self.tour = grid.tour()  # the grid's index at each position
        self.position_of = np.argsort(self.tour)  # and its inverse
        self._last_solved = -1  # a position
        self._block: Iterator[Solution] = iter(())  # the solutions at the positions after that
        self._next_block_at = 0  # no block is tried before this position
        self._back_off = LEAST_BLOCK_POINTS  # half as many points pass after a block has failed

    def solve(
        self, warm_start: WarmStart, instance: Instance, index: int, share: float | None
    ) -> tuple[Solution, list[Change]]:
        """Return the solution at the grid's point `index`, whose problem is `instance`, and the
        changes of structure since the point before. A point with no answer gets a failed solution.

        `warm_start` holds the extremal of the point before, and is advanced to this one. `share` is
        the distance between the two over the sweep's range, and sets the step of continuation. If
        it is None or 0, no changes are sought.
        """
        position = int(self.position_of[index])
        bracket = self._bracket_around(position)
        is_next, self._last_solved = position == self._last_solved + 1, position
        anchor = {bracket.first: bracket.left, bracket.last: bracket.right}.get(position)
        if not is_next:
            self._block = iter(())
        elif interpolated := self._from_a_block(warm_start, position, bracket.last):
            return interpolated, []
        before = warm_start.bvp_solution
        try:
            if anchor:
                solution = anchor.solution
                crossings = _move_to_anchor(warm_start, instance, anchor, share)
            elif not is_next and (found := _continued(bracket.left, instance)):
                # A worker that starts inside a bracket must start on that bracket's family.
                solution, crossings = found.solution, []
                warm_start.remember(found.bvp_solution)
            else:
                solution, crossings = warm_start.go(instance, share)
        except Error as error:
            return anchor.solution if anchor else failed(error, instance), []
        if not (share and before and warm_start.bvp_solution):
            return solution, []
        return solution, changes_between(before, crossings, warm_start.bvp_solution)

    def _from_a_block(self, warm_start: WarmStart, position: int, end: int) -> Solution | None:
        """Return the next solution of the current block, or the first of a new one that stops
        before the position `end`. Return None if the point must be solved alone."""
        if found := next(self._block, None):
            return found
        if not self._next_block_at <= position < end or not warm_start.bvp_solution:
            return None
        ahead = self.tour[position - 1 : min(end, position + MOST_BLOCK_POINTS)]
        count = self.grid.along_one_key(ahead) - 1  # less the point that is already solved
        if count < LEAST_BLOCK_POINTS:
            self._next_block_at = position + count + 1
            return None
        block = block_from(warm_start.bvp_solution, lambda k: self._instance(position + k), count)
        self._block = block.solutions(warm_start.remember) if block else iter(())
        found = next(self._block, None)
        # A block that fails is wasted work, so each failure in a row doubles the wait.
        self._back_off = LEAST_BLOCK_POINTS if found else 2 * self._back_off
        self._next_block_at = position + (1 if found else self._back_off // 2)
        return found

    @cached_property
    def _whole_tour(self) -> _Bracket:
        """The bracket of step 2."""
        last = len(self.tour) - 1
        left = self._anchor(0, None).answer
        right, is_joined = self._anchor(last, left) if last else (left, True)
        if not is_joined and left:
            back = _continued(right, self._instance(0))
            left = back if back and back.beats(left) else left
        return _Bracket(0, last, left, right, is_joined)

    def _bracket_around(self, position: int) -> _Bracket:
        """Return the bracket that holds a position, after step 4; or one that ends at it."""
        bracket = self._whole_tour
        while bracket.first < position < bracket.last and self._must_be_halved(bracket):
            if not (bracket.half and bracket.half.first <= position <= bracket.half.last):
                bracket.half = self._half_of(bracket, position)
            bracket = bracket.half
        return bracket

    def _must_be_halved(self, bracket: _Bracket) -> bool:
        length, count = bracket.last - bracket.first, len(self.tour)
        has_rivals = any(end and end.solution.other_optima for end in (bracket.left, bracket.right))
        return (
            not bracket.is_joined
            or length > max(LONGEST_BRACKET, count / MOST_BRACKETS_FOR_LENGTH)
            or (has_rivals and length > count / BRACKETS_AMONG_RIVALS)
        )

    def _half_of(self, bracket: _Bracket, position: int) -> _Bracket:
        """Return the half of a bracket that holds a position."""
        middle = (bracket.first + bracket.last) // 2
        if not bracket.middle:
            other_family = None if bracket.is_joined else bracket.right
            bracket.middle = self._anchor(middle, bracket.left, other_family)
        anchor, joins_left = bracket.middle
        if position <= middle:
            return _Bracket(bracket.first, middle, bracket.left, anchor, joins_left)
        joins_right = (
            (bracket.is_joined and joins_left)
            or bracket.last - middle < 2  # no point lies between
            or _joins(anchor, _continued(anchor, self._instance(bracket.last)), bracket.right)
        )
        return _Bracket(middle, bracket.last, anchor, bracket.right, joins_right)

    def _instance(self, position: int) -> Instance | None:
        return self.instance_at(self.grid.point(self.tour[position]))

    def _anchor(self, position: int, left: Answer | None, right: Answer | None = None) -> _Anchor:
        """Return the anchor at a position: the best of a multistart there and of continuation from
        the anchors given, and whether `left` is joined to it."""
        if not (instance := self._instance(position)):
            return _Anchor(None, True)
        try:
            best = answer(instance, starts=self.starts)
        except Error as error:
            best = Answer(failed(error, instance), None)
        from_left, from_right = _continued(left, instance), _continued(right, instance)
        for other in (from_left, from_right):
            # At equal cost, an extremal is preferred to an approximate answer.
            if other and (other.beats(best) or not (best.bvp_solution or best.beats(other))):
                best = other
        return _Anchor(best, _joins(left, from_left, best))


def _move_to_anchor(
    warm_start: WarmStart, instance: Instance, anchor: Answer, share: float | None
) -> list[Crossing]:
    """Make the warm start go on from an anchor, and return the changes located on the way to it."""
    reached, crossings = warm_start.continued(instance, share) if share else (None, [])
    if not (reached and are_same_extremal(reached, anchor)):
        reached, crossings = anchor, []  # any changes were those of another family
    # The predictor's history belongs to the warm start's equations, so keep those if they will do.
    has_same_arcs = reached.solution.structure == anchor.solution.structure
    warm_start.remember(reached.bvp_solution if has_same_arcs else anchor.bvp_solution)
    return crossings


def _continued(anchor: Answer | None, instance: Instance | None) -> Answer | None:
    """Return the optimum of an anchor's family in another problem, or None if none is reached."""
    extremal = anchor.bvp_solution if anchor else None
    if not (extremal and instance and extremal.model is instance.model):
        return None
    return continued_to(extremal, instance).answer


def _joins(left: Answer | None, reached: Answer | None, right: Answer | None) -> bool:
    """Return whether two anchors count as joined, if continuation from `left` led to `reached`.

    They do where no comparison is possible: if a point is refused, or their models differ.
    """
    if not (left and right):
        return True
    if not (left.bvp_solution and right.bvp_solution):
        return False
    if left.bvp_solution.model is not right.bvp_solution.model:
        return True
    return bool(reached and are_same_extremal(reached, right))
