"""The changes of structure between two neighbouring extremals of a study.

Continuation locates most of them, as its crossings. It shows none where a point lies on the change
itself, where a point was solved afresh, or where the study leaps to another family of optima. Any
such gap is bisected, so the changes always lead from the one structure to the other.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..chain import answer
from ..errors import Error
from ..indirect.bvp_solution import BvpSolution
from ..numerics import tolerances
from ..numerics.kernels import Array
from ..statement.instance import Instance
from .continuation import CONJUGATE, Crossing
from .warm_start import are_one, carried


@dataclass(frozen=True)
class Change:
    """A change of structure: the `parameters` that moved, at it, and the arcs on its two sides.

    At a `conjugate` point the extremal stops being an optimum, and the arcs need not change.
    """

    parameters: Mapping[str, float]
    before: tuple[str, ...]
    after: tuple[str, ...]
    conjugate: bool = False


def changes_between(
    first: BvpSolution, crossings: Sequence[Crossing], last: BvpSolution, way: Array | None = None
) -> list[Change]:
    """The changes that lead from `first` to `last`, given the `crossings` that were met between.

    `way` is how far the study moves each parameter, by default from `first` to `last`.
    """
    way = last.theta - first.theta if way is None else way
    accuracy = tolerances.LOCATE * float(np.abs(way).max())
    return _Locator(way != 0, accuracy).along(first, crossings, last)


@dataclass(frozen=True, eq=False)
class _Locator:
    moved: Array  # whether the study moves each parameter
    accuracy: float

    def along(
        self, first: BvpSolution, crossings: Sequence[Crossing], last: BvpSolution
    ) -> list[Change]:
        changes = []
        for crossing in crossings:
            changes += self._bisected(first, crossing.last)
            first, conjugate = crossing.after, crossing.monitor == CONJUGATE
            # A new touch point leaves the arcs' names alone, so it is no change to a user.
            if conjugate or crossing.last.structure != first.structure:
                changes.append(self._change(crossing.theta, crossing.last, first, conjugate))
        return changes + self._bisected(first, last)

    def _bisected(self, left: BvpSolution, right: BvpSolution) -> list[Change]:
        """Each end is continued to the middle, and the cheaper is the optimum there."""
        if left.structure == right.structure:
            return []
        middle = left.instance.at((left.theta + right.theta) / 2)
        if min(np.abs(middle.theta - end.theta).max() for end in (left, right)) <= self.accuracy:
            return [self._change(middle.theta, left, right)]
        (a, onward), (b, back) = carried(left, middle), carried(right, middle)
        if a and b and a.bvp_solution and b.bvp_solution:
            # Within one family, the way that met a crossing has located the change.
            is_left = (
                not back
                if are_one(a, b)
                else a.bvp_solution.root.at.cost <= b.bvp_solution.root.at.cost
            )
            a, b = (a, None) if is_left else (None, b)
        if a and a.bvp_solution:
            return self.along(left, onward, a.bvp_solution) + self._bisected(a.bvp_solution, right)
        if b and b.bvp_solution:
            met = reversed(self.along(right, back, b.bvp_solution))
            turned = [replace(own, before=own.after, after=own.before) for own in met]
            return self._bisected(left, b.bvp_solution) + turned
        if fresh := _solved_afresh(middle):
            return self._bisected(left, fresh) + self._bisected(fresh, right)
        return [self._change(middle.theta, left, right)]

    def _change(
        self, theta: Array, before: BvpSolution, after: BvpSolution, conjugate: bool = False
    ) -> Change:
        named = list(before.instance.at(theta).parameters.items())
        parameters = dict(named[i] for i in np.flatnonzero(self.moved))
        return Change(parameters, before.structure, after.structure, conjugate)


def _solved_afresh(instance: Instance) -> BvpSolution | None:
    with suppress(Error):
        return answer(instance, tolerance=None, starts=0).bvp_solution
    return None
