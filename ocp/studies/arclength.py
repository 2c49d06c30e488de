"""One step of pseudo-arclength continuation (Keller 1977; Allgower and Georg 1990).

The parameters move along a straight `Segment`, on which lambda runs from 0 to 1. For fixed arcs,
the solutions y of the boundary value problem `F(y, lambda) = 0` form a curve. With v a known point
of it and t the unit tangent there, the point at arc length s is predicted as `v + s t`. Newton's
method corrects it on F and one more row, which keeps it on a plane through the prediction. The
plane's normal is the tangent at the point before v, so the system stays regular at a fold.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..errors import SolveError
from ..indirect.bvp import Residual
from ..indirect.bvp_solution import BvpSolution
from ..numerics import tolerances
from ..numerics.factor import Bordered
from ..numerics.kernels import Array
from ..numerics.newton import Root, newton
from ..statement.instance import Instance

CORRECTOR_ITERATIONS = 10  # a shorter step is cheaper than more of them
LONGEST_CORRECTION = 0.4  # of the step; a longer one may have landed on another branch


class Stopped(SolveError):
    """Continuation cannot go on from its `last` point. It is `final` if a fresh solve just beyond
    that point has failed already."""

    def __init__(self, reason: str, last: BvpSolution, final: bool = False) -> None:
        super().__init__(reason)
        self.last, self.final = last, final


class Segment:
    """The parameters `start + lambda (end - start)`, where `end` are those of the problem `to`."""

    def __init__(self, start: Array, to: Instance) -> None:
        self.start, self.end, self.to = start, to.theta, to
        sizes = np.maximum(np.abs(start), np.abs(self.end)).clip(1e-300)
        relative_length = float((np.abs(self.end - start) / sizes).max())
        # The step in lambda of the finite difference for dF/dlambda. On a short segment it must
        # still move the parameters by more than rounding.
        self.difference = tolerances.DIFFERENCE / 10 / max(relative_length, tolerances.DIFFERENCE)

    def at(self, lam: float) -> Instance:
        """Return the problem at that lambda."""
        return self.to if lam == 1 else self.to.at(self.start + lam * (self.end - self.start))

    def lambda_of(self, theta: Array) -> float:
        """Return the lambda at which the parameters are `theta`."""
        if (theta == self.end).all():
            return 1.0
        axis = np.argmax(np.abs(self.end - self.start))
        return float((theta - self.start)[axis] / (self.end - self.start)[axis])


class CurvePoint(NamedTuple):
    solution: BvpSolution
    lam: float


@dataclass(frozen=True, eq=False)
class _Augmented:
    residual: Array  # F, and then the distance from the plane
    of_bvp: Residual


class LocalCurve:
    """The curve near one of its points, `solution`, in the coordinates `v = (y, weight lambda)`.

    The weight makes lambda count as much as all of y, however fine the mesh is. `last_tangent` is
    the normal of the corrector's plane. Without one, the corrector holds lambda fixed.
    """

    def __init__(
        self,
        segment: Segment,
        solution: BvpSolution,
        lam: float,
        last_tangent: Array | None = None,
    ) -> None:
        self.segment, self.solution = segment, solution
        self.weight = np.sqrt(len(solution.y))
        self.origin = np.append(solution.y, self.weight * lam)
        self._normal = np.append(0 * solution.y, 1) if last_tangent is None else last_tangent
        if not (factor := self._linearise(self.origin)):
            raise Stopped("the shooting function is not defined nearby", solution)
        self._factor = factor
        self.tangent = factor.direction / float(np.linalg.norm(factor.direction))
        self._known = {0.0: self.origin}  # the points found so far, by arc length

    @property
    def slope(self) -> float:
        """The derivative of lambda in the arc length, which is zero at a fold."""
        return float(self.tangent[-1] / self.weight)

    def at(self, s: float) -> CurvePoint | None:
        """Return the point at arc length `s`, or None if the corrector fails."""
        predicted = self.origin + s * self.tangent
        # Newton's method starts on the parabola through the nearest point that is known.
        nearest = min(self._known, key=lambda known: abs(known - s))
        off_tangent = self._known[nearest] - self.origin - nearest * self.tangent
        bend = off_tangent / nearest**2 if nearest else 0
        root = newton(
            lambda v: self._evaluate(v, predicted),
            self._linearise,
            predicted + bend * s**2,
            self._factor,
            CORRECTOR_ITERATIONS,
        )
        allowed = LONGEST_CORRECTION * abs(s) + tolerances.CHECK
        if not root.converged or np.linalg.norm(root.y - predicted) > allowed:
            return None
        if abs(s) > tolerances.DIFFERENCE:  # any nearer, its bend would be rounding
            self._known[s] = root.y
        lam = float(root.y[-1] / self.weight)
        of_bvp = Root(root.y[:-1], root.at.of_bvp, None, root.history, "settled")
        bvp, monitor_set = self.solution.bvp, self.solution.watch
        return CurvePoint(BvpSolution(bvp, monitor_set, self.segment.at(lam), of_bvp), lam)

    def _evaluate(self, v: Array, predicted: Array) -> _Augmented:
        of_bvp = self.solution.bvp.evaluate(self.segment.at(v[-1] / self.weight), v[:-1])
        return _Augmented(np.append(of_bvp.residual, self._normal @ (v - predicted)), of_bvp)

    def _linearise(self, v: Array) -> Bordered | None:
        bvp, segment = self.solution.bvp, self.segment
        y, lam, h = v[:-1], v[-1] / self.weight, segment.difference
        here, ahead = (bvp.evaluate(segment.at(at), y).residual for at in (lam, lam + h))
        in_y = bvp.linearise(segment.at(lam), y)
        if not in_y or not np.isfinite(in_lambda := (ahead - here) / (h * self.weight)).all():
            return None
        return Bordered(in_y, in_lambda, self._normal)
