"""Following an extremal as the parameters move, through changes of its structure.

The *structure* is the list of arcs. While it stays, the extremal solves one boundary value problem
`F(y, lambda) = 0`, where lambda runs from 0 to 1 as the parameters move along a straight segment.
The structure is right while its *monitors* hold: the inequalities of the maximum principle, such as
a duration that is not negative, or the sign of a switching function.

The method is pseudo-arclength predictor-corrector continuation (Allgower and Georg 1990). It
departs from that in revising the equations themselves, wherever a monitor fails. Each step is this:

1. Predict along the tangent, and correct by Newton's method (`arclength`). A point beyond
   lambda = 1 is brought back to 1.
2. If a monitor fails there, on a mesh that is fine enough to locate its zero, find the arcs beyond
   that zero (`crossings`), and go on with those.
3. Otherwise refine the mesh. If the corrector or the refinement failed, or a monitor still fails,
   shorten the step and try again.
4. If an arc has shrunk to nothing with no monitor failing, drop it, and report that as a change.
5. If lambda has begun to fall, the curve has a fold. Locate it, and stop.
6. If the optimum has become a saddle, locate the conjugate point, and take the branch that is
   still optimal (`crossings`). If none is given, go on along the saddle.
7. Accept the point. If the corrector converged quickly, lengthen the step.

When the steps stall or stop, even at a fold, F may be singular at a point through which the
extremal goes on, as when the whole costate passes through zero. So, unless the stop is marked
`final`, the problem is solved afresh just ahead. If that gives nearly the same final state,
continuation restarts from it; otherwise it raises `Stopped`.
"""

from collections.abc import Iterator

import numpy as np

from ..bridge.slivers import without_slivers
from ..chain import answer
from ..errors import Error
from ..indirect.bvp_solution import BvpSolution, with_refined_mesh
from ..numerics import tolerances
from ..numerics.kernels import Array
from ..numerics.newton import bracketed_root, size
from ..optimality.second_order import second_order
from ..statement.instance import Instance
from ..verification.verifier import verify
from .arclength import CORRECTOR_ITERATIONS, CurvePoint, LocalCurve, Segment, Stopped
from .crossings import (
    OVERSHOOTS,
    Crossing,
    across_conjugate_point,
    first_crossing,
    located_from_beyond,
)

# The length of a step. It starts cautiously, and more so beside a change, where an arc is short.
FIRST_STEP_SHARE = 1 / 2  # of the longest step
SHARE_AFTER_A_CHANGE = 1 / 4  # of the longest step
STEP_GROWTH, STEP_CUT = 2, 3  # unequal, so that a length that failed is not tried again at once
QUICK_CORRECTOR = 6  # iterations; with no more than these, the step grows
PAST_THE_END = 1.001  # the last step aims a little beyond lambda = 1, so as not to fall just short

# When to give up.
MOST_CONTINUATION_STEPS = 1000  # between two restarts; only a guard against an endless loop
MOST_RESTARTS = 1000  # likewise
SHORTEST_CURVE_STEP = 1e-9  # a shorter step is lost in the tolerance of the corrector
STALLED_SHARE = 1e-3  # of the longest step: a step that moves lambda by less has *stalled*
MOST_STALLED_STEPS = 20  # in a row; the curve is then running off at a fixed lambda
STALLS_BEFORE_A_FOLD = 4  # a fold is reached in fewer; after more, a turn is only rounding

# How far past a stop, in lambda, a fresh solve is tried. Nearer still, F is as good as singular.
RESTART_OVERSHOOTS = OVERSHOOTS[:2]
SAME_FINAL_STATE = 0.02  # of each state's range; a restart that ends farther off is another family


class Continuation:
    """The extremals from `first` to that of the problem `to`, which differs only in parameters.

    `longest` is the greatest step in lambda.
    """

    def __init__(self, first: BvpSolution, to: Instance, longest: float) -> None:
        self.first, self.longest = first, min(longest, 1.0)
        self.segment = Segment(first.theta, to)

    def __iter__(self) -> Iterator[BvpSolution | Crossing]:
        """Yield each point and each change, in order. Raises `Stopped` if `to` is not reached."""
        start = CurvePoint(self.first, 0.0)
        for _ in range(MOST_RESTARTS):
            try:
                yield from self._steps_from(*start)
                return
            except Stopped as stop:
                last = stop.last
                if stop.final or not (restart := self._restart_beyond(last)):
                    raise
            start = restart
            yield self._crossing_between(last, start.solution)
            yield start.solution
            if start.lam == 1:
                return
        raise Stopped(f"it had to be restarted {MOST_RESTARTS} times", start.solution)

    def _steps_from(self, current: BvpSolution, lam: float) -> Iterator[BvpSolution | Crossing]:
        """Yield the points and changes beyond `current`. The comments number the module's steps."""
        curve, stalls = LocalCurve(self.segment, current, lam), 0
        # A length is a distance s along the curve, and `slope` is d(lambda)/ds.
        length = self.longest * FIRST_STEP_SHARE / curve.slope
        for _ in range(MOST_CONTINUATION_STEPS):
            to_the_end = PAST_THE_END * (1 - lam) / curve.slope
            # A length of `weight` moves the scaled unknowns by 1, in the mean square.
            length = min(length, self.longest / curve.slope, to_the_end, curve.weight)
            if not length > SHORTEST_CURVE_STEP or stalls > MOST_STALLED_STEPS:
                break
            # 1. Predict and correct.
            trial = curve.at(length)
            if trial and trial.lam > 1:
                trial = self._back_to_the_end(curve, lam, trial, length)
            if trial and _has_passed_a_change(trial.solution):
                # 2. Go on with new arcs.
                crossing, lam = first_crossing(curve, length, trial.solution)
                yield crossing
                current, curve = crossing.after, LocalCurve(self.segment, crossing.after, lam)
                length = self.longest * SHARE_AFTER_A_CHANGE / curve.slope
            elif not (trial and (refined := with_refined_mesh(trial.solution)).meets_conditions):
                # 3. Try a shorter step.
                length /= STEP_CUT
                continue
            elif (pruned := without_slivers(refined, verify)) is not refined and trial.lam < 1:
                # 4. Go on without the arc that has vanished.
                yield self._crossing_between(current, pruned)
                current, lam, curve = pruned, trial.lam, LocalCurve(self.segment, pruned, trial.lam)
            else:
                # 5. Look for a fold.
                reached, onward = trial.lam, curve
                if reached < 1:
                    onward = LocalCurve(self.segment, trial.solution, reached, curve.tangent)
                    if onward.slope <= 0 or reached < lam:
                        if stalls > STALLS_BEFORE_A_FOLD:
                            break
                        raise self._stopped_at_fold(curve, length)
                # 6. Look for a conjugate point.
                if second_order(refined).variation and not second_order(current).variation:
                    branch = yield from across_conjugate_point(curve, length, refined)
                    refined, reached = branch or (refined, reached)
                # 7. Accept the point. A new mesh or branch needs its own tangent.
                if refined is not trial.solution and reached != 1:
                    onward = LocalCurve(self.segment, refined, reached)
                stalls = stalls + 1 if reached - lam < STALLED_SHARE * self.longest else 0
                if len(trial.solution.root.history) <= QUICK_CORRECTOR:
                    length *= STEP_GROWTH
                current, lam, curve = refined, reached, onward
            yield current
            if lam == 1:
                return
        raise Stopped(
            "this family of extremals ends there, as when the problem becomes infeasible, or its "
            "cost has a corner or a jump",
            current,
        )

    def _back_to_the_end(
        self, curve: LocalCurve, lam: float, past: CurvePoint, length: float
    ) -> CurvePoint | None:
        """Return the point at lambda = 1, which lies on the step from `lam` to `past`, or None."""
        y_before, y_past = curve.solution.y, past.solution.y
        guess = y_past + (y_before - y_past) * (past.lam - 1) / (past.lam - lam)
        end = past.solution.moved(self.segment.to, guess, CORRECTOR_ITERATIONS)
        return CurvePoint(end, 1.0) if end.root.converged and size(end.y - guess) < length else None

    def _stopped_at_fold(self, curve: LocalCurve, length: float) -> Stopped:
        """Return the error to raise, with the point of the step at which lambda is greatest."""

        def slope(s: float) -> float:
            point = curve.at(s)
            return LocalCurve(self.segment, *point, curve.tangent).slope if point else -np.inf

        s = bracketed_root(slope, 0.0, curve.slope, length, slope(length), tolerances.FOLD * length)
        fold = curve.at(s)
        reason = "it is a turning point: this family of extremals folds back there"
        return Stopped(reason, fold.solution if fold else curve.solution)

    def _restart_beyond(self, last: BvpSolution) -> CurvePoint | None:
        """Return a fresh solve just ahead of `last` that has nearly its final state, or None."""
        end, sizes = _final_state(last), np.maximum(self.first.bvp.scales.x, last.bvp.scales.x)
        for overshoot in RESTART_OVERSHOOTS:
            lam = min(self.segment.lambda_of(last.theta) + overshoot, 1.0)
            try:
                fresh = answer(self.segment.at(lam), tolerance=None, starts=0).bvp_solution
            except Error:
                continue
            if fresh and size((_final_state(fresh) - end) / sizes) < SAME_FINAL_STATE:
                return CurvePoint(fresh, lam)
        return None

    def _crossing_between(self, last: BvpSolution, after: BvpSolution) -> Crossing:
        """Return the change between two points where no monitor was seen to fail.

        It is located from the far side if it can be, and is otherwise put at `last`. It is ascribed
        to the monitor of `last` that has the least margin.
        """
        monitor = last.watch.monitors[int(last.inspection.margins.argmin())]
        behind = self.segment.lambda_of(last.theta) - OVERSHOOTS[0]
        theta = located_from_beyond(self.segment, after, behind)
        return Crossing(last.theta if theta is None else theta, last, last, monitor, after)


def _has_passed_a_change(solution: BvpSolution) -> bool:
    """Return whether a monitor fails, on a mesh that is fine enough to locate its zero."""
    return bool(solution.inspection.violated) and solution.error < tolerances.CHECK


def _final_state(solution: BvpSolution) -> Array:
    return solution.dense.z[-1, -1, : solution.model.n]
