"""Locating a change of structure within one step of continuation, and going on beyond it.

A *monitor* is one of the maximum principle's inequalities, with a margin that is negative where it
fails (`indirect.monitors`). A step that ends with a negative margin has passed a change.

1. Find the zero of the margin that fails first, by a bracketing method in the arc length.
2. A little beyond it, revise the arcs as that failure suggests (`bridge.search`). The new arcs must
   hold back to the change. If they do not, try other distances; and last, solve afresh.
3. If an arc has vanished, locate the change again from the far side, where the equations are
   regular.

The least eigenvalue of the second variation is a margin too. Its zero is a *conjugate point*,
beyond which the extremal is a saddle. There the path takes a branch of lower cost.
"""

from collections.abc import Generator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..bridge.repair import repairs
from ..bridge.search import Search
from ..chain import answer, downhill, examined
from ..errors import Error
from ..indirect.bvp_solution import BvpSolution, with_refined_mesh
from ..indirect.certify import certified
from ..indirect.monitors import Monitor
from ..numerics import tolerances
from ..numerics.kernels import Array
from ..numerics.newton import bracketed_root
from ..optimality.second_order import second_order
from ..verification.verifier import verify
from .arclength import CurvePoint, LocalCurve, Segment, Stopped

# How far in lambda beyond a change its new arcs are sought, in turn. Too far may pass a second
# change, and too near leaves a new arc too short to be found.
OVERSHOOTS = (1e-3, 1e-5, 1e-7, 2e-2)
BACK_TO_THE_CHANGE = 50  # new arcs must still hold this many times nearer to the change
STRUCTURES_AT_A_CHANGE = 12  # that are tried at each overshoot; the next is seldom far from the old
# How far in lambda beyond a conjugate point a lower branch is sought. Very near it, the two
# branches cost the same to within the tolerance.
BRANCH_OVERSHOOTS = (1e-3, 2e-2)
CONJUGATE = Monitor("second_order", 0, "margin")


@dataclass(frozen=True, eq=False)
class Crossing:
    """A change of structure that continuation has located.

    Take the old structure from `last`, and not from `before`: at the change itself an arc may be
    empty, or lie on a bound and a limit at once.
    """

    theta: Array  # the parameters at the change
    last: BvpSolution  # the path's last point before it
    before: BvpSolution  # the old arcs, at the change
    monitor: Monitor  # of the old arcs, whose margin is zero there
    after: BvpSolution  # the new arcs, just beyond


class _Zero(NamedTuple):
    """The point of a step at which a monitor's margin is zero."""

    solution: BvpSolution
    monitor: Monitor
    s: float  # the arc length
    lam: float


def second_order_margin(solution: BvpSolution) -> float:
    """Return the least eigenvalue of the second variation, or NaN if it is not known."""
    margin = second_order(solution).margin
    return np.nan if margin is None else margin


def first_crossing(
    curve: LocalCurve, length: float, failing: BvpSolution
) -> tuple[Crossing, float]:
    """Return the first change within a step that ends at `failing`, and the lambda of `after`."""
    zero = _first_zero(curve, length, failing)
    after, reached = _new_arcs_beyond(curve, zero, failing)
    has_lost_an_arc = len(after.bvp.arcs) < len(zero.solution.bvp.arcs)
    theta = located_from_beyond(curve.segment, after, zero.lam) if has_lost_an_arc else None
    theta = zero.solution.theta if theta is None else theta
    return Crossing(theta, curve.solution, zero.solution, zero.monitor, after), reached


def located_from_beyond(segment: Segment, after: BvpSolution, lam: float) -> Array | None:
    """Return the parameters at which the new arcs fail on the way back to `lam`, if they do.

    When an arc shrinks like a square root, only the equations without it stay regular.
    """
    failing = after.moved(segment.at(lam))
    if not (failing.root.converged and failing.inspection.violated):
        return None
    back = Segment(after.theta, failing.instance)
    with suppress(Stopped):
        curve = LocalCurve(back, after, 0.0)
        return _first_zero(curve, 1 / curve.slope, failing).solution.theta
    return None


def _first_zero(curve: LocalCurve, length: float, failing: BvpSolution) -> _Zero:
    """Return the first point of a step at which a monitor fails. Another may have failed before
    the one that is located, so the step is cut there until none has."""
    at_start, s, here = curve.solution.inspection.margins, length, failing
    lam, index = float(curve.origin[-1] / curve.weight), failing.inspection.violated[0]
    if (end := curve.at(length)) and end.solution.inspection.violated:
        here = end.solution
    for _ in range(len(at_start)):
        at_end = here.inspection.margins
        if not (violated := here.inspection.violated) or s == 0:
            break
        # The earliest by linear interpolation. But a minimum inside an arc often only follows
        # the failure of a monitor at its end, so those come last.
        index = min(
            violated,
            key=lambda i: (
                here.watch.monitors[i].place == "inside",
                at_start[i] / (at_start[i] - at_end[i]),
            ),
        )

        def margin(at: float, index: int = index) -> float:
            point = curve.at(at)
            return float(point.solution.inspection.margins[index]) if point else -np.inf

        first, last = float(at_start[index]), float(at_end[index])
        accuracy = tolerances.LOCATE / curve.slope
        s = bracketed_root(margin, 0.0, first, s, last, accuracy) if first > 0 else 0.0
        here, lam = curve.at(s) or (here, lam)
    return _Zero(here, here.watch.monitors[index], s, lam)


def _new_arcs_beyond(curve: LocalCurve, zero: _Zero, failing: BvpSolution) -> CurvePoint:
    """Return an extremal just beyond a change. Raises `Stopped` if none is found."""
    segment, lam, fallback = curve.segment, zero.lam, None
    for overshoot in OVERSHOOTS:
        reached = min(lam + overshoot, 1.0)
        point = curve.at(zero.s + (reached - lam) / curve.slope)
        old_arcs = point.solution if point and point.solution.inspection.violated else failing
        search = Search(segment.at(reached), verify, structures=STRUCTURES_AT_A_CHANGE)
        if verdict := search.run(repairs(old_arcs)):
            if (found := examined(verdict)).solution.optimality == "not_optimal":
                found = downhill(found, None)
            new_arcs = found.bvp_solution or verdict.bvp_solution
            back = new_arcs.moved(segment.at(lam + (reached - lam) / BACK_TO_THE_CHANGE))
            if not (back.root.converged and back.inspection.violated):
                return CurvePoint(new_arcs, reached)
            fallback = CurvePoint(new_arcs, reached)
    if fallback:
        return fallback
    reached = min(lam + OVERSHOOTS[0], 1.0)
    try:
        fresh = answer(segment.at(reached), tolerance=None, starts=0)
    except Error as error:
        raise Stopped(f"no solution exists beyond it: {error}", zero.solution, True) from error
    if fresh.bvp_solution is None:
        reason = f"no extremal was found beyond it: {fresh.solution.reason}"
        raise Stopped(reason, zero.solution, True)
    return CurvePoint(fresh.bvp_solution, reached)


def across_conjugate_point(
    curve: LocalCurve, length: float, saddle: BvpSolution
) -> Generator[Crossing, None, CurvePoint | None]:
    """Yield the conjugate point within a step that ends at `saddle`, and return an optimum beyond.

    If there is none, return None where the second-order test was only in doubt, and raise
    `Stopped` where it was sure.
    """

    def margin(s: float) -> float:
        point = curve.at(s)
        return np.fmax(second_order_margin(point.solution), -np.inf) if point else -np.inf

    segment, last = curve.segment, curve.solution
    s, at_start = 0.0, second_order_margin(last)
    if at_start > 0:
        accuracy = tolerances.LOCATE / curve.slope
        s = bracketed_root(margin, 0.0, at_start, length, second_order_margin(saddle), accuracy)
    here, lam = curve.at(s) or (last, segment.lambda_of(last.theta))
    end = segment.lambda_of(saddle.theta)
    within_the_step = [lam + overshoot for overshoot in BRANCH_OVERSHOOTS if lam + overshoot < end]
    for reached in [*within_the_step, end]:
        old_branch = with_refined_mesh(saddle.moved(segment.at(reached)))
        if old_branch.meets_conditions and (verdict := certified(old_branch, verify)).accepted:
            higher = examined(verdict)
            if (lower := downhill(higher, None)).bvp_solution and lower.beats(higher):
                yield Crossing(here.theta, last, here, CONJUGATE, lower.bvp_solution)
                return CurvePoint(lower.bvp_solution, reached)
    if second_order(saddle).optimality != "not_optimal":
        return None
    yield Crossing(here.theta, last, here, CONJUGATE, here)
    raise Stopped("it is a conjugate point, and no optimum was found beyond it", here, True)
