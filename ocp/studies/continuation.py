"""Predictor-corrector continuation by arc length, through changes of structure.

The curve `F(y, lambda) = 0` is followed by Newton's method on F and one more row, which keeps the
point on the plane across the last tangent (Allgower and Georg 1990, chapter 6).
"""

from collections.abc import Generator, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..bridge.repair import repairs
from ..bridge.search import Search
from ..bridge.slivers import without_slivers
from ..chain import answer, downhill, examined
from ..errors import Error, SolveError
from ..indirect.bvp import Residual
from ..indirect.bvp_solution import BvpSolution, with_refined_mesh
from ..indirect.certify import certified
from ..indirect.monitors import Monitor
from ..numerics import tolerances
from ..numerics.factor import Bordered
from ..numerics.kernels import Array
from ..numerics.newton import Root, bracketed_root, newton, size
from ..optimality.second_order import second_order
from ..statement.instance import Instance
from ..verification.verifier import verify

SHORTEST_STEP = 1e-9
MOST_STEPS = 1000
CREEP = 1e-3  # of the longest step
MOST_CREEPS = 20  # steps in a row that move the parameter by less
FOLD_CREEPS = 4  # a fold is reached in fewer; after more, a turn is only rounding
EASY = 6  # corrections, after which the step may grow
SAME_TRAJECTORY = 0.02
CORRECTIONS = 10
OFF_COURSE = 0.4  # a correction above this share of the step may have changed branch
BRANCHES = (1e-3, 2e-2)  # past a conjugate point, at which a lower branch is sought
OVERSHOOTS = (1e-3, 1e-5, 1e-7, 2e-2)  # past a change, at which its new arcs are sought
CONJUGATE = Monitor("second_order", 0, "margin")


def second_order_margin(bvp_solution: BvpSolution) -> float:
    margin = second_order(bvp_solution).margin
    return np.nan if margin is None else margin


class Stopped(SolveError):
    """A path cannot go on from its `last` point."""

    def __init__(self, reason: str, last: BvpSolution, final: bool = False) -> None:
        super().__init__(reason)
        self.last, self.final = last, final  # final: a fresh solve beyond has failed already


@dataclass(frozen=True, eq=False)
class Crossing:
    """A change at `theta`: the old arcs there, their monitor, and the new ones just past it.

    The old structure is that of `last`, the path's last point. At the change itself an arc may be
    empty, or lie on a bound and a limit at once, so the names of `before` are not to be trusted.
    """

    theta: Array
    last: BvpSolution
    before: BvpSolution
    monitor: Monitor
    after: BvpSolution


@dataclass(frozen=True, eq=False)
class _OnPlane:
    residual: Array
    inner: Residual


class _Step:
    """The curve near one of its points. Its coordinates are (y, weight * lambda)."""

    def __init__(
        self, line: "Continuation", bvp_solution: BvpSolution, lam: float, heading: Array | None
    ) -> None:
        self.line, self.bvp_solution = line, bvp_solution
        self.weight = np.sqrt(len(bvp_solution.y))
        self.origin = np.append(bvp_solution.y, self.weight * lam)
        self.normal = np.append(0 * bvp_solution.y, 1) if heading is None else heading
        if not (factor := self._linearise(self.origin)):
            raise Stopped("the shooting function is not defined nearby", bvp_solution)
        self.factor, self.direction = factor, factor.direction  # it moves by 1 along `normal`
        self.speed = float(np.linalg.norm(self.direction))
        self.known = {0.0: self.origin}

    @property
    def tangent(self) -> Array:
        return self.direction / self.speed

    @property
    def slope(self) -> float:
        """d lambda / ds."""
        return float(self.tangent[-1] / self.weight)

    def _evaluate(self, v: Array, target: Array) -> _OnPlane:
        inner = self.bvp_solution.bvp.evaluate(self.line.at(v[-1] / self.weight), v[:-1])
        return _OnPlane(np.append(inner.residual, self.normal @ (v - target)), inner)

    def _linearise(self, v: Array) -> Bordered | None:
        bvp, y, lam, h = self.bvp_solution.bvp, v[:-1], v[-1] / self.weight, self.line.difference
        here, nudged = (bvp.evaluate(self.line.at(at), y).residual for at in (lam, lam + h))
        inner = bvp.linearise(self.line.at(lam), y)
        if not inner or not np.isfinite(slope := (nudged - here) / (h * self.weight)).all():
            return None
        return Bordered(inner, slope, self.normal)

    def at(self, s: float) -> tuple[BvpSolution, float] | None:
        """The point at arc length `s`, and its lambda."""
        target = self.origin + s * self.tangent
        nearest = min(self.known, key=lambda known: abs(known - s))
        bend = (
            (self.known[nearest] - self.origin - nearest * self.tangent) / nearest**2
            if nearest
            else 0
        )
        root = newton(
            lambda v: self._evaluate(v, target),
            self._linearise,
            target + bend * s**2,
            self.factor,
            CORRECTIONS,
        )
        if (
            not root.converged
            or np.linalg.norm(root.y - target) > OFF_COURSE * abs(s) + tolerances.CHECK
        ):
            return None
        if abs(s) > tolerances.DIFFERENCE:
            self.known[s] = root.y
        lam = float(root.y[-1] / self.weight)
        own = Root(root.y[:-1], root.at.inner, None, root.history, "settled")
        return BvpSolution(
            self.bvp_solution.bvp, self.bvp_solution.watch, self.line.at(lam), own
        ), lam


class Continuation:
    """Follows an extremal as the parameters move straight from its own `to` others."""

    def __init__(self, bvp_solution: BvpSolution, to: Instance, longest: float) -> None:
        """`longest` is the greatest step, as a share of the line."""
        self.first, self.to, self.longest = bvp_solution, to, min(longest, 1.0)
        self.start, self.end = bvp_solution.theta, (end := to.theta)
        moved = np.abs(end - self.start) / np.maximum(np.abs(self.start), np.abs(end)).clip(1e-300)
        # On a short line, a share of it must still move the parameters by more than rounding.
        self.difference = (
            tolerances.DIFFERENCE / 10 / max(float(moved.max()), tolerances.DIFFERENCE)
        )

    def at(self, lam: float) -> Instance:
        return self.to if lam == 1 else self.to.at(self.start + lam * (self.end - self.start))

    def __iter__(self) -> Iterator[BvpSolution | Crossing]:
        """Each point and change; the last is at `end`. Raises `Stopped` if it cannot be reached."""
        bvp_solution, lam = self.first, 0.0
        for _ in range(MOST_STEPS):
            try:
                yield from self._from(bvp_solution, lam)
                return
            except Stopped as stop:
                last = stop.last
                # The equations can be singular at a point where the extremal goes on, as when
                # the whole costate passes through zero.
                for overshoot in () if stop.final else OVERSHOOTS[:2]:
                    lam = min(self.share(last.theta) + overshoot, 1.0)
                    if found := self._leap(last, lam):
                        break
                else:
                    raise
            yield self._leapt(last, found)
            yield (bvp_solution := found)
            if lam == 1:
                return

    def share(self, theta: Array) -> float:
        if (theta == self.end).all():
            return 1.0
        axis = np.argmax(np.abs(self.end - self.start))
        return float((theta - self.start)[axis] / (self.end - self.start)[axis])

    def _leap(self, last: BvpSolution, lam: float) -> BvpSolution | None:
        """A fresh solve just ahead, if it is the same trajectory."""
        try:
            bvp_solution = answer(self.at(lam), tolerance=None, starts=0).bvp_solution
        except Error:
            return None
        if bvp_solution is None:
            return None
        ends = [own.dense.z[-1, -1, : last.model.n] for own in (last, bvp_solution)]
        sizes = np.maximum(self.first.bvp.scales.x, last.bvp.scales.x)
        return bvp_solution if size((ends[1] - ends[0]) / sizes) < SAME_TRAJECTORY else None

    def _leapt(self, last: BvpSolution, found: BvpSolution) -> Crossing:
        monitor = last.watch.monitors[int(last.inspection.margins.argmin())]
        theta = self._from_beyond(found, self.share(last.theta) - OVERSHOOTS[0])
        return Crossing(last.theta if theta is None else theta, last, last, monitor, found)

    def _from_beyond(self, after: BvpSolution, lam: float) -> Array | None:
        """Where the new structure fails on the way back to `lam`, if it does.

        When an arc shrinks like a square root, only the equations without it stay regular.
        """
        wrong = after.moved(self.at(lam))
        if not (wrong.root.converged and wrong.inspection.violated):
            return None
        back = Continuation(after, wrong.instance, 1.0)
        with suppress(Stopped):
            step = _Step(back, after, 0.0, None)
            return back._located(step, 1 / step.slope, wrong)[0].theta
        return None

    def _from(self, bvp_solution: BvpSolution, lam: float) -> Iterator[BvpSolution | Crossing]:
        step, creeps = _Step(self, bvp_solution, lam, None), 0
        length = self.longest / 2 / step.slope
        for _ in range(MOST_STEPS):
            to_the_end = 1.001 * (1 - lam) / step.slope
            length = min(length, self.longest / step.slope, to_the_end, step.weight)
            if not length > SHORTEST_STEP or creeps > MOST_CREEPS:
                break
            found = step.at(length)
            if found and found[1] > 1:
                found = self._landed(step, lam, *found, length)
            inspection = found[0].inspection if found else None
            # A change can be located only on a mesh that is fine enough on both of its sides.
            if found and inspection and inspection.violated and found[0].error < tolerances.CHECK:
                crossing, lam = self._cross(step, length, found[0])
                yield crossing
                bvp_solution, step = crossing.after, _Step(self, crossing.after, lam, None)
                length = self.longest / 4 / step.slope
            elif found and (finer := with_refined_mesh(found[0])).is_candidate:
                trial, reached = found
                if (plain := without_slivers(finer, verify)) is not finer and reached < 1:
                    yield self._leapt(bvp_solution, plain)
                    bvp_solution, lam, step = plain, reached, _Step(self, plain, reached, None)
                    yield bvp_solution
                    continue
                onward = _Step(self, trial, reached, step.tangent) if reached < 1 else step
                if reached < 1 and (onward.slope <= 0 or reached < lam):
                    if creeps > FOLD_CREEPS:
                        break
                    raise self._turning_point(step, length)
                is_a_saddle = (
                    second_order(finer).variation and not second_order(bvp_solution).variation
                )
                if is_a_saddle and (branch := (yield from self._branch(step, length, finer))):
                    finer, reached = branch
                step = (
                    onward if finer is trial or reached == 1 else _Step(self, finer, reached, None)
                )
                creeps = creeps + 1 if reached - lam < CREEP * self.longest else 0
                length *= 2 if len(trial.root.history) <= EASY else 1
                bvp_solution, lam = finer, reached
            else:
                length /= 3
                continue
            yield bvp_solution
            if lam == 1:
                return
        raise Stopped(
            "this family of extremals ends there, as when the problem becomes infeasible, or its "
            "cost has a corner or a jump",
            bvp_solution,
        )

    def _landed(
        self, step: _Step, lam: float, past: BvpSolution, reached: float, length: float
    ) -> tuple[BvpSolution, float] | None:
        """The point at the end of the line, from one just past it."""
        y = past.y + (step.bvp_solution.y - past.y) * (reached - 1) / (reached - lam)
        bvp_solution = past.moved(self.to, y, CORRECTIONS)
        return (
            (bvp_solution, 1.0)
            if bvp_solution.root.converged and size(bvp_solution.y - y) < length
            else None
        )

    def _turning_point(self, step: _Step, length: float) -> Stopped:
        def slope(s: float) -> float:
            found = step.at(s)
            return _Step(self, *found, step.tangent).slope if found else -np.inf

        s = bracketed_root(slope, 0.0, step.slope, length, slope(length), tolerances.FOLD * length)
        bvp_solution, _ = step.at(s) or (step.bvp_solution, 0.0)
        return Stopped(
            "it is a turning point: this family of extremals folds back there", bvp_solution
        )

    def _branch(
        self, step: _Step, length: float, saddle: BvpSolution
    ) -> Generator[Crossing, None, tuple[BvpSolution, float] | None]:
        """Yield the conjugate point within a step, and return an optimum beyond it, with its
        lambda. If there is none, and the saddle was only in doubt, it is None."""

        def margin(s: float) -> float:
            found = step.at(s)
            return np.fmax(second_order_margin(found[0]), -np.inf) if found else -np.inf

        s, first = 0.0, second_order_margin(step.bvp_solution)
        if first > 0:
            accuracy = tolerances.LOCATE / step.slope
            s = bracketed_root(margin, 0.0, first, length, second_order_margin(saddle), accuracy)
        here, lam = step.at(s) or (step.bvp_solution, self.share(step.bvp_solution.theta))
        last = self.share(saddle.theta)
        for reached in [*(lam + own for own in BRANCHES if lam + own < last), last]:
            wrong = with_refined_mesh(saddle.moved(self.at(reached)))
            if wrong.is_candidate and (verdict := certified(wrong, verify)).accepted:
                start = examined(verdict)
                if (lower := downhill(start, None)).bvp_solution and lower.beats(start):
                    yield Crossing(
                        here.theta, step.bvp_solution, here, CONJUGATE, lower.bvp_solution
                    )
                    return lower.bvp_solution, reached
        if second_order(saddle).optimality != "not_optimal":
            return None
        yield Crossing(here.theta, step.bvp_solution, here, CONJUGATE, here)
        raise Stopped("it is a conjugate point, and no optimum was found beyond it", here, True)

    def _cross(self, step: _Step, length: float, bad: BvpSolution) -> tuple[Crossing, float]:
        """Locate the first change within a step, and find the structure beyond."""
        here, index, s, lam = self._located(step, length, bad)
        after, reached = self._beyond(step, s, lam, here, bad)
        shorter = len(after.bvp.arcs) < len(here.bvp.arcs)
        theta = self._from_beyond(after, lam) if shorter else None
        theta = here.theta if theta is None else theta
        return Crossing(theta, step.bvp_solution, here, here.watch.monitors[index], after), reached

    def _located(
        self, step: _Step, length: float, bad: BvpSolution
    ) -> tuple[BvpSolution, int, float, float]:
        """Where a monitor first fails: the shot, the monitor's index, the arc length and lambda."""
        start, s, here = step.bvp_solution.inspection.margins, length, bad
        lam, index = float(step.origin[-1] / step.weight), bad.inspection.violated[0]
        if (found := step.at(length)) and found[0].inspection.violated:
            here = found[0]
        for _ in range(len(start)):
            margins = here.inspection.margins
            if not (failing := here.inspection.violated) or s == 0:
                break
            # A minimum inside an arc often only trails the failure of a monitor at its end.
            index = min(
                failing,
                key=lambda i: (
                    here.watch.monitors[i].place == "inside",
                    start[i] / (start[i] - margins[i]),
                ),
            )

            def margin(at: float, index: int = index) -> float:
                found = step.at(at)
                return float(found[0].inspection.margins[index]) if found else -np.inf

            at_start, accuracy = float(start[index]), tolerances.LOCATE / step.slope
            s = (
                bracketed_root(margin, 0.0, at_start, s, float(margins[index]), accuracy)
                if at_start > 0
                else 0.0
            )
            here, lam = step.at(s) or (here, lam)
        return here, index, s, lam

    def _beyond(
        self, step: _Step, s: float, lam: float, here: BvpSolution, bad: BvpSolution
    ) -> tuple[BvpSolution, float]:
        fallback = None
        for overshoot in OVERSHOOTS:
            reached = min(lam + overshoot, 1.0)
            found = step.at(s + (reached - lam) / step.slope)
            wrong = found[0] if found and found[0].inspection.violated else bad
            if verdict := Search(self.at(reached), verify, structures=12).run(repairs(wrong)):
                if (found_there := examined(verdict)).solution.optimality == "not_optimal":
                    found_there = downhill(found_there, None)
                bvp_solution = found_there.bvp_solution or verdict.bvp_solution
                # It is the next structure only if it holds all the way back to the change.
                back = bvp_solution.moved(self.at(lam + (reached - lam) / 50))
                if not (back.root.converged and back.inspection.violated):
                    return bvp_solution, reached
                fallback = bvp_solution, reached
        if fallback:
            return fallback
        reached = min(lam + OVERSHOOTS[0], 1.0)
        try:
            cold = answer(self.at(reached), tolerance=None, starts=0)
        except Error as error:
            raise Stopped(f"no solution exists beyond it: {error}", here, True) from error
        if cold.bvp_solution is None:
            raise Stopped(f"no extremal was found beyond it: {cold.solution.reason}", here, True)
        return cold.bvp_solution, reached
