"""The changes of structure between two neighbouring extremals of a study.

Continuation locates most of them, as its *crossings*. It shows none where a point lies on the
change itself, where a point was solved afresh, or where the study passes to another family of
optima. So that the changes always lead from the one structure to the other, any such gap is
bisected:

1. Continue both ends of the gap to its middle, and keep the cheaper. If neither arrives, solve
   there afresh.
2. List the crossings that were met on that way, and bisect what is left of the gap.
3. A gap that is shorter than the accuracy, or has no extremal in its middle, is one change there.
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
from .crossings import CONJUGATE, Crossing
from .warm_start import are_same_extremal, continued_to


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
    """Return the changes that lead from `first` to `last`, given the `crossings` met between.

    `way` is how far the study moves each parameter, by default from `first` to `last`.
    """
    way = last.theta - first.theta if way is None else way
    accuracy = tolerances.LOCATE * float(np.abs(way).max())
    return _Locator(way != 0, accuracy).along(first, crossings, last)


@dataclass(frozen=True, eq=False)
class _Locator:
    moved: Array  # whether the study moves each parameter
    accuracy: float  # in the parameters

    def along(
        self, first: BvpSolution, crossings: Sequence[Crossing], last: BvpSolution
    ) -> list[Change]:
        """Return the crossings as changes, with those of the gaps before, between and after."""
        changes = []
        for crossing in crossings:
            changes += self._bisected(first, crossing.last)
            first, conjugate = crossing.after, crossing.monitor == CONJUGATE
            # A new touch point leaves the arcs' names alone, so it is no change to a user.
            if conjugate or crossing.last.structure != first.structure:
                changes.append(self._change(crossing.theta, crossing.last, first, conjugate))
        return changes + self._bisected(first, last)

    def _bisected(self, left: BvpSolution, right: BvpSolution) -> list[Change]:
        """Return the changes in a gap, by the module's steps."""
        if left.structure == right.structure:
            return []
        middle = left.instance.at((left.theta + right.theta) / 2)
        if min(np.abs(middle.theta - end.theta).max() for end in (left, right)) <= self.accuracy:
            return [self._change(middle.theta, left, right)]
        (a, onward), (b, back) = continued_to(left, middle), continued_to(right, middle)
        from_left, from_right = (found.bvp_solution if found else None for found in (a, b))
        if a and b and from_left and from_right:
            if are_same_extremal(a, b):  # then the way that met a crossing has located the change
                keeps_left = not back
            else:
                keeps_left = from_left.root.at.cost <= from_right.root.at.cost
            from_left, from_right = (from_left, None) if keeps_left else (None, from_right)
        if from_left:
            return self.along(left, onward, from_left) + self._bisected(from_left, right)
        if from_right:
            met = reversed(self.along(right, back, from_right))
            turned = [replace(change, before=change.after, after=change.before) for change in met]
            return self._bisected(left, from_right) + turned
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
