"""Tracing the border between two structures over two parameters, as a curve.

Points are in the unit square. A *monitor* is one of the maximum principle's inequalities, with a
signed margin. A border is the curve on which one monitor's margin is zero, and it is traced by
predictor-corrector continuation with a secant predictor (Allgower and Georg 1990):

1. Start across the margin's gradient, which is taken by finite differences.
2. Predict along the last chord. Correct across it, by the secant method on the margin.
3. If the correction is too long, shorten the step and try again. Otherwise choose the next step so
   that the chords stay within the tolerance of the curve.
4. Stop at the square's edge, on coming back to the start, or where a second monitor of either
   structure fails. That end is located.
5. Unless the curve has closed, do the same the other way.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..indirect.bvp_solution import BvpSolution, with_refined_mesh
from ..indirect.monitors import Monitor
from ..numerics import tolerances
from ..numerics.kernels import Array
from ..numerics.newton import bracketed_root
from ..statement.instance import Instance
from .crossings import CONJUGATE, Crossing, second_order_margin

FIRST_CHORD = 0.01  # short, since nothing is known yet of the curvature
LONGEST_CHORD = 0.08  # so that a second monitor cannot fail and recover unseen over much of a map
SHORTEST_CHORD = 1e-7  # a border that needs shorter ones has ended
CHORD_CUT = 2.5  # after a step that failed
CHORD_FACTORS = (0.7, 2)  # the least and most by which one success changes the step
# A prediction misses the curve by about 8 times the gap between its chord and the curve.
LONGEST_MISS = 8 * tolerances.BORDER
WANTED_MISS = 4 * tolerances.BORDER
LEAST_LOOP = 4  # points, before which being near the start does not close a border
MOST_BORDER_POINTS = 600  # each way; only a guard against an endless curve
SECANT_ITERATIONS = 12  # a shorter step is cheaper than more of them
ON_THE_CURVE = 10 * tolerances.LOCATE  # a secant step this short has converged
MARGIN_DIFFERENCE = 1e-5  # step of the margin's finite differences; far above Newton's error
MOST_END_MONITORS = 4  # that are located in turn, since another may have failed earlier still
NEWBORN = 1e-4  # of the horizon: an arc this short on a border is born there
# Some margins are zero all along a border. So one fails only by this many times the tolerance and
# the mesh's error.
CLEAR_FAILURE = 100

Plane = Callable[[Array], Instance]  # returns the problem at a point
TRACED, OTHER = 0, 1  # the structure whose monitor is traced, and the one across the border


class _BorderPoint(NamedTuple):
    at: Array
    sides: tuple[BvpSolution, BvpSolution]  # the solutions there with the TRACED and OTHER arcs


class BorderTracer:
    """The border through a `crossing`, which lies at the point `at`."""

    def __init__(self, plane: Plane, crossing: Crossing, at: Array) -> None:
        self.plane, self.monitor = plane, crossing.monitor
        traced, other = crossing.before, crossing.after
        # The equations with fewer arcs stay regular on the border, so prefer their monitor.
        if len(other.bvp.arcs) < len(traced.bvp.arcs):
            mirrored = other.moved(traced.instance.at(2 * traced.theta - other.theta))
            if mirrored.root.converged and (failing := mirrored.inspection.violated):
                traced, other = other, traced
                self.monitor = min((mirrored.watch.monitors[i] for i in failing), key=_is_interior)
        there = plane(at)
        traced, other = traced.moved(there), other.moved(there)
        self.seed = _BorderPoint(at, (traced, other))
        # An arc that is born on the border has no length all along it, to within a square root.
        is_newborn = np.abs(other.durations) < NEWBORN * other.durations.sum()
        self.newborn = {
            Monitor("durations", k, "duration") for k in np.flatnonzero(is_newborn).tolist()
        }
        beside = [
            self._margin(traced.moved(plane(at + MARGIN_DIFFERENCE * axis))) for axis in np.eye(2)
        ]
        self.gradient = (np.array(beside) - self._margin(traced)) / MARGIN_DIFFERENCE

    def trace(self) -> Array:
        """Return the whole border from one end to the other, with a point in each row."""
        if not (np.isfinite(self.gradient).all() and self.gradient.any()):
            return self.seed.at[None]
        along = _turned(self.gradient) / np.linalg.norm(self.gradient)
        forward = self._one_way(along)
        is_closed = len(forward) > 2 and (forward[-1] == forward[0]).all()
        return np.array(forward if is_closed else [*self._one_way(-along)[:0:-1], *forward])

    def _one_way(self, along: Array) -> list[Array]:
        """Return the points from the seed to one end, setting out in the direction `along`."""
        point, points, step = self.seed, [self.seed.at], FIRST_CHORD
        while len(points) < MOST_BORDER_POINTS and step > SHORTEST_CHORD:
            to_edges = np.where(along > 0, 1 - point.at, point.at) / np.abs(along).clip(1e-300)
            axis = int(np.argmin(to_edges))
            if (to_edge := to_edges[axis]) < tolerances.LOCATE:
                break
            guess, across = point.at + min(step, to_edge) * along, _turned(along)
            if ends_on_edge := step >= to_edge:  # then the corrector moves along that edge
                guess[axis], across = round(guess[axis]), np.eye(2)[1 - axis]
            found = self._corrected(point, guess, across)
            miss = float(np.linalg.norm(found.at - guess)) if found else np.inf
            if not found or miss > min(LONGEST_MISS, step / 2) or _is_outside(found.at):
                step = min(step, to_edge) / CHORD_CUT
                continue
            if end := self._end_between(point, found):
                return [*points, end.at]
            chord = np.array([point.at, found.at])
            if len(points) >= LEAST_LOOP and distance_to(chord, self.seed.at) < WANTED_MISS:
                return [*points, self.seed.at]
            points.append(found.at.clip(0, 1))
            if ends_on_edge:
                break
            along = (found.at - point.at) / np.linalg.norm(found.at - point.at)
            factor = np.sqrt(WANTED_MISS / max(miss, 1e-12))  # the miss goes with the step squared
            step = min(LONGEST_CHORD, step * float(np.clip(factor, *CHORD_FACTORS)))
            traced, other = (with_refined_mesh(side, always=True) for side in found.sides)
            point = _BorderPoint(found.at, (traced, other))
        return points

    def _margin(self, solution: BvpSolution, monitor: Monitor | None = None) -> float:
        """Return a monitor's margin, by default the traced one's; or NaN if it has none there."""
        monitor = monitor or self.monitor
        if solution.root.converged and monitor == CONJUGATE:
            return second_order_margin(solution)
        if not solution.root.converged or monitor not in solution.watch.monitors:
            return np.nan
        return float(solution.inspection.margins[solution.watch.monitors.index(monitor)])

    def _corrected(self, near: _BorderPoint, guess: Array, across: Array) -> _BorderPoint | None:
        """Return the border's point on the line `guess + s across`, or None if none is found."""
        (traced, other), s = near.sides, 0.0
        last_s, last_margin = 0.0, None
        for _ in range(SECANT_ITERATIONS):
            traced = traced.moved(self.plane(guess + s * across))
            if not np.isfinite(margin := self._margin(traced)):
                return None
            if last_margin is None or margin == last_margin:
                move = MARGIN_DIFFERENCE
            else:
                move = -margin * (s - last_s) / (margin - last_margin)
            if margin == 0 or abs(move) < ON_THE_CURVE:
                moved = other.moved(traced.instance)
                other = moved if moved.root.converged else other
                return _BorderPoint(guess + s * across, (traced, other))
            last_s, last_margin = s, margin
            s += float(np.clip(move, -LONGEST_CHORD, LONGEST_CHORD))
        return None

    def _end_between(self, good: _BorderPoint, ahead: _BorderPoint) -> _BorderPoint | None:
        """Return the point at which a second monitor first fails, or None if none has."""
        chord, end, share = ahead.at - good.at, None, 1.0
        across = _turned(chord) / np.linalg.norm(chord)
        for _ in range(MOST_END_MONITORS):
            if not (failing := self._failing(end or ahead)):
                break
            side, monitor = failing

            def margin(s: float, side: int = side, monitor: Monitor = monitor) -> float:
                found = self._corrected(good, good.at + s * chord, across)
                value = self._margin(found.sides[side], monitor) if found else np.nan
                return float(np.nan_to_num(value, nan=-np.inf, posinf=np.inf))

            first, last = (self._margin(p.sides[side], monitor) for p in (good, end or ahead))
            if not first > 0:
                return good
            share = bracketed_root(margin, 0.0, first, share, last, tolerances.CHECK)
            end = self._corrected(good, good.at + share * chord, across) or good
        return end

    def _failing(self, point: _BorderPoint) -> tuple[int, Monitor] | None:
        """Return a side and a monitor of it that clearly fails at a point, or None."""
        for side, solution in enumerate(point.sides):
            is_solved_here = (solution.theta == point.sides[TRACED].theta).all()
            if not (solution.root.converged and is_solved_here):
                continue
            least = -CLEAR_FAILURE * tolerances.CHECK - CLEAR_FAILURE * solution.error
            failing = np.flatnonzero(solution.inspection.margins < least)
            monitors = [solution.watch.monitors[i] for i in failing]
            if monitors := [m for m in monitors if not (side == OTHER and m in self.newborn)]:
                return side, min(monitors, key=lambda m: (m.check != "durations", _is_interior(m)))
        return None


def _is_interior(monitor: Monitor) -> bool:
    """Return whether a monitor lies inside its arc. Its failure then often only follows that of
    one at an end."""
    return monitor.place in ("inside", "middle")


def _is_outside(point: Array) -> bool:
    return bool((np.abs(point - 0.5) > 0.5 + tolerances.SAME_POINT).any())


def _turned(vector: Array) -> Array:
    """Return the vector turned by a right angle."""
    return np.array([-vector[1], vector[0]])


def distance_to(curve: Array, point: Array) -> float:
    """Return the distance from a point to a polyline, whose vertices are the rows of `curve`."""
    a = curve[: max(len(curve) - 1, 1)]
    d = np.diff(curve, axis=0) if len(curve) > 1 else np.zeros((1, 2))
    s = (((point - a) * d).sum(axis=1) / (d * d).sum(axis=1).clip(1e-300)).clip(0, 1)
    return float(np.linalg.norm(a + s[:, None] * d - point, axis=1).min())


def intersections(curve: Array, a: Array, b: Array) -> Array:
    """Return the shares of the way from `a` to `b` at which that segment crosses a polyline."""
    d = b - a
    side = (curve - a) @ [-d[1], d[0]]
    k = np.flatnonzero((side[:-1] > 0) != (side[1:] > 0))
    points = curve[k] + (side[k] / (side[k] - side[k + 1]))[:, None] * (curve[k + 1] - curve[k])
    shares = (points - a) @ d / max(d @ d, 1e-300)
    return np.asarray(shares[(shares >= 0) & (shares <= 1)])
