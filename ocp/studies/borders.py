"""Tracing the border between two structures over two parameters, as a curve.

Points are in the unit square. A border is where one monitor is zero, and it ends where another
monitor of either structure fails.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..indirect.bvp_solution import BvpSolution, with_refined_mesh
from ..indirect.monitors import Monitor
from ..numerics import tolerances
from ..numerics.kernels import Array
from ..numerics.newton import bracketed_root
from ..statement.instance import Instance
from .continuation import CONJUGATE, Crossing, second_order_margin

LONGEST_STEP, FIRST_STEP, SHORTEST_STEP = 0.08, 0.01, 1e-7
MOST_POINTS = 600
NUDGE = 1e-5
NEWBORN = 1e-4  # of the horizon
Plane = Callable[[Array], Instance]  # a point -> the problem there


@dataclass(frozen=True, eq=False)
class _Point:
    at: Array
    bvp_solutions: tuple[
        BvpSolution, BvpSolution
    ]  # the structure whose monitor is traced, and the other

    def margins(self, side: int) -> Array | None:
        bvp_solution = self.bvp_solutions[side]
        return bvp_solution.inspection.margins if bvp_solution.root.converged else None


class Tracer:
    def __init__(self, plane: Plane, crossing: Crossing, at: Array) -> None:
        self.plane, self.monitor = plane, crossing.monitor
        own, other = crossing.before, crossing.after
        # The equations with fewer arcs stay regular on the border, so prefer their monitor.
        if len(other.bvp.arcs) < len(own.bvp.arcs):
            across = other.moved(own.instance.at(2 * own.theta - other.theta))
            if across.root.converged and (failing := across.inspection.violated):
                monitors = [across.watch.monitors[i] for i in failing]
                own, other, self.monitor = (
                    other,
                    own,
                    min(monitors, key=lambda m: m.place in ("inside", "middle")),
                )
        there = plane(at)
        self.seed = _Point(at, (own.moved(there), other.moved(there)))
        # An arc that is born on the border has no length all along it, to within a square root.
        beyond = self.seed.bvp_solutions[1].durations
        self.newborn = {
            Monitor("durations", k, "duration")
            for k in np.flatnonzero(np.abs(beyond) < NEWBORN * beyond.sum()).tolist()
        }
        nudged = [
            self._margin(self.seed.bvp_solutions[0].moved(plane(at + NUDGE * axis)))
            for axis in np.eye(2)
        ]
        self.gradient = (np.array(nudged) - self._margin(self.seed.bvp_solutions[0])) / NUDGE

    def trace(self) -> Array:
        """The whole border, from one end to the other."""
        if not (np.isfinite(self.gradient).all() and self.gradient.any()):
            return self.seed.at[None]
        along = np.array([-self.gradient[1], self.gradient[0]]) / np.linalg.norm(self.gradient)
        forward = self._half(along)
        closed = len(forward) > 2 and (forward[-1] == forward[0]).all()
        return np.array(forward if closed else [*self._half(-along)[:0:-1], *forward])

    def _margin(self, bvp_solution: BvpSolution, monitor: Monitor | None = None) -> float:
        monitor = monitor or self.monitor
        if bvp_solution.root.converged and monitor == CONJUGATE:
            return second_order_margin(bvp_solution)
        if not bvp_solution.root.converged or monitor not in bvp_solution.watch.monitors:
            return np.nan
        return float(bvp_solution.inspection.margins[bvp_solution.watch.monitors.index(monitor)])

    def _project(self, near: _Point, guess: Array, across: Array) -> _Point | None:
        """The border's point on the line through `guess`, by the secant method."""
        bvp_solution, s, last = near.bvp_solutions[0], 0.0, None
        for _ in range(12):
            bvp_solution = bvp_solution.moved(self.plane(guess + s * across))
            if not np.isfinite(margin := self._margin(bvp_solution)):
                return None
            move = (
                -margin * (s - last[0]) / (margin - last[1])
                if last and margin != last[1]
                else NUDGE
            )
            if margin == 0 or (last and abs(move) < 10 * tolerances.LOCATE):
                other = near.bvp_solutions[1].moved(bvp_solution.instance)
                return _Point(
                    guess + s * across,
                    (bvp_solution, other if other.root.converged else near.bvp_solutions[1]),
                )
            last, s = (s, margin), s + float(np.clip(move, -LONGEST_STEP, LONGEST_STEP))
        return None

    def _half(self, along: Array) -> list[Array]:
        point, points, step = self.seed, [self.seed.at], FIRST_STEP
        while len(points) < MOST_POINTS and step > SHORTEST_STEP:
            across = np.array([-along[1], along[0]])
            room = np.where(along > 0, 1 - point.at, point.at) / np.abs(along).clip(1e-300)
            edge = int(np.argmin(room))
            if room[edge] < tolerances.LOCATE:
                break
            guess = point.at + min(step, room[edge]) * along
            if at_edge := step >= room[edge]:
                guess[edge], across = round(guess[edge]), np.eye(2)[1 - edge]
            found = self._project(point, guess, across)
            miss = float(np.linalg.norm(found.at - guess)) if found else np.inf
            if (
                not found
                or miss > min(8 * tolerances.BORDER, step / 2)
                or (np.abs(found.at - 0.5) > 0.5 + tolerances.SAME_POINT).any()
            ):
                step = min(step, room[edge]) / 2.5
                continue
            if end := self._end_before(point, found):
                return [*points, end.at]
            if (
                len(points) > 3
                and distance_to(np.array([point.at, found.at]), self.seed.at)
                < 4 * tolerances.BORDER
            ):
                return [*points, self.seed.at]
            points.append(found.at.clip(0, 1))
            if at_edge:
                break
            along = (found.at - point.at) / np.linalg.norm(found.at - point.at)
            step = min(
                LONGEST_STEP,
                step * float(np.clip(np.sqrt(4 * tolerances.BORDER / max(miss, 1e-12)), 0.7, 2)),
            )
            own, other = (
                with_refined_mesh(bvp_solution, always=True) for bvp_solution in found.bvp_solutions
            )
            point = _Point(found.at, (own, other))
        return points

    def _end_before(self, good: _Point, bad: _Point) -> _Point | None:
        """Where a second monitor first fails between two points, if one does."""
        chord, end, share = bad.at - good.at, None, 1.0
        across = np.array([-chord[1], chord[0]]) / np.linalg.norm(chord)
        for _ in range(4):
            if not (failing := self._failing(end or bad)):
                break
            side, monitor = failing

            def margin(s: float, side: int = side, monitor: Monitor = monitor) -> float:
                found = self._project(good, good.at + s * chord, across)
                return (
                    float(
                        np.nan_to_num(
                            self._margin(found.bvp_solutions[side], monitor),
                            nan=-np.inf,
                            posinf=np.inf,
                        )
                    )
                    if found
                    else -np.inf
                )

            first, last = (
                self._margin(point.bvp_solutions[side], monitor) for point in (good, end or bad)
            )
            if not first > 0:
                return good
            share = bracketed_root(margin, 0.0, first, share, last, tolerances.CHECK)
            end = self._project(good, good.at + share * chord, across) or good
        return end

    def _failing(self, point: _Point) -> tuple[int, Monitor] | None:
        """A monitor that fails by more than those which are zero all along the border can."""
        for side, bvp_solution in enumerate(point.bvp_solutions):
            if (
                bvp_solution.root.converged
                and (bvp_solution.theta == point.bvp_solutions[0].theta).all()
            ):
                failing = np.flatnonzero(
                    bvp_solution.inspection.margins
                    < -100 * tolerances.CHECK - 100 * bvp_solution.error
                )
                monitors = [bvp_solution.watch.monitors[i] for i in failing]
                if monitors := [m for m in monitors if not (side and m in self.newborn)]:
                    return side, min(
                        monitors,
                        key=lambda m: (m.check != "durations", m.place in ("inside", "middle")),
                    )
        return None


def distance_to(curve: Array, point: Array) -> float:
    """From a point to a polyline."""
    a, d = (
        curve[: max(len(curve) - 1, 1)],
        np.diff(curve, axis=0) if len(curve) > 1 else np.zeros((1, 2)),
    )
    s = (((point - a) * d).sum(axis=1) / (d * d).sum(axis=1).clip(1e-300)).clip(0, 1)
    return float(np.linalg.norm(a + s[:, None] * d - point, axis=1).min())


def intersections(curve: Array, a: Array, b: Array) -> Array:
    """The shares of the way from `a` to `b` at which that segment crosses a polyline."""
    d = b - a
    side = (curve - a) @ [-d[1], d[0]]
    k = np.flatnonzero((side[:-1] > 0) != (side[1:] > 0))
    points = curve[k] + (side[k] / (side[k] - side[k + 1]))[:, None] * (curve[k + 1] - curve[k])
    shares = (points - a) @ d / max(d @ d, 1e-300)
    return np.asarray(shares[(shares >= 0) & (shares <= 1)])
