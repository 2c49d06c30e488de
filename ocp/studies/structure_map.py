"""`ocp.structure_map`: the regions of each structure over two parameters.

A *structure* is an extremal's list of arcs. A *border* is a curve between the regions of two
structures, and a *meeting point* is where borders end on each other. The method is two-parameter
continuation, as for a bifurcation diagram, with a change of structure in place of the bifurcation.

1. Solve at each point of a grid, row by row and back and forth, each from the last (`warm_start`).
2. Locate each change of structure that a step passes, unless the step crosses a known border. Such
   a change is a *seed*.
3. From each seed that is not on a known border, trace the border both ways (`borders`). It ends at
   the map's edge, closes on itself, or ends at a meeting point.
4. Follow the extremal round a small square about each new meeting point. That crosses the other
   borders which end there, and so gives more seeds for step 3.
5. Step 1 has moved along the rows only. So wherever neighbours in two rows differ in structure with
   no border between them, follow from the one to the other, for more seeds.

The map stays on one family of optima. It can miss a region that holds no point of the grid and
touches no meeting point.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..bridge.search import Search
from ..bridge.structures import structure_guess_of
from ..chain import checked_starts
from ..errors import Error, InputError, unknown
from ..indirect.bvp_solution import BvpSolution
from ..numerics import tolerances
from ..numerics.guard import guarded
from ..numerics.kernels import Array
from ..result.solution import Solution, failure
from ..statement.arguments import finite_number, whole_number
from ..statement.instance import Instance, instance_of
from ..statement.model import model_of
from ..statement.problem import Problem
from ..verification.verifier import verify
from .borders import BorderTracer, distance_to, intersections
from .crossings import Crossing
from .table import table_of
from .warm_start import WarmStart

Structure = tuple[str, ...]
MAP_POINTS = 17  # along each side of the grid, by default: 16 steps
MOST_MAP_POINTS = 200  # along each side; the map keeps the solutions of all 40,000
MOST_BORDERS = 200  # where arcs accumulate, there is no end to them
# Distances are in the unit square.
LOOP_RADIUS = 4e-3  # half the side of step 4's square: far above a border's error, far below a cell
ON_A_BORDER = 5 * tolerances.BORDER  # a seed this near to a border's chords lies on that border
STEP_OFF_THE_GRID = 1 / MAP_POINTS  # the `share` of such a step: about that of a default grid's
LOOP_CORNERS = ((1, 1), (-1, 1), (-1, -1), (1, -1), (1, 1))


@dataclass(frozen=True, eq=False)
class Border:
    """A curve `between` two structures. Each row of `points` holds the map's two parameters."""

    between: tuple[Structure, Structure]
    points: Array


@dataclass(frozen=True, eq=False, repr=False)
class StructureMap:
    """The structures of the extremal over a rectangle of two parameters.

    axes: the two parameters, each with its values on the grid.
    solutions: `solutions[i][j]` is at the first one's value i and the second one's value j.
    borders: each `Border`, traced by continuation.
    meeting_points: where borders meet, one in each row.
    """

    axes: Mapping[str, Array]
    solutions: tuple[tuple[Solution, ...], ...]
    borders: tuple[Border, ...]
    meeting_points: Array
    _problem: Problem

    @property
    def structures(self) -> tuple[Structure, ...]:
        """Each structure that has a region."""
        on_grid = {s.structure for row in self.solutions for s in row if s.status == "extremal"}
        return tuple(sorted(on_grid.union(*(border.between for border in self.borders))))

    def surface(self, name: str = "objective") -> Array:
        """Return the "objective", the final time "t", or a final state, on the grid.

        The array is `points` by `points`, and NaN where a solve failed. A state that is itself
        called objective is "final objective".
        """
        model = model_of(self._problem)
        states = {
            f"final {state}" if state == "objective" else state: state
            for state in model.states[: model.shown]
        }
        if name not in (known := ("objective", "t", *states)):
            raise InputError(unknown("surface", name, known))

        def value(s: Solution) -> float | None:
            if s.status == "failed":
                return np.nan
            if name in states:
                return s.final_state[states[name]]
            return s.times[-1] if name == "t" else s.objective

        return np.array([[value(s) for s in row] for row in self.solutions], float)

    def table(self) -> dict[str, list[Any]]:
        """Return named columns, as `pandas.DataFrame` takes them, with a row for each solution."""
        return table_of([s for row in self.solutions for s in row], self.axes)

    def structure_at(self, first: float, second: float) -> Structure | None:
        """Return the structure at a point, or None where no extremal was found.

        It is that of the nearest point of the grid, changed at each border that lies between.
        """
        node, nearest = self._nearest(first, second)
        if nearest.status != "extremal":
            return None
        structure = nearest.structure
        a, b = self._unit(node), self._unit(np.array([first, second]))
        met = [
            (s, border.between)
            for border in self.borders
            for s in intersections(self._unit(border.points), a, b)
        ]
        for _, (one, other) in sorted(met):
            structure = other if structure == one else one if structure == other else structure
        return structure

    @guarded
    def solution_at(self, first: float, second: float) -> Solution:
        """Return the solution at any point, by following from the nearest point of the grid."""
        _, nearest = self._nearest(first, second)
        here, verdict = instance_of(self._problem, nearest.parameters), None
        if nearest.status == "extremal":  # the map keeps no equations, so they are set up again
            verdict = Search(here, verify).run([structure_guess_of(here, nearest._path())])
        there = here.changed(dict(zip(self.axes, (first, second), strict=True)))
        return WarmStart(verdict.bvp_solution if verdict else None).go(there, STEP_OFF_THE_GRID)[0]

    def _unit(self, points: Array) -> Array:
        """Return values of the two parameters as points of the unit square."""
        low, high = (np.array([values[end] for values in self.axes.values()]) for end in (0, -1))
        return np.asarray((points - low) / (high - low))

    def _nearest(self, first: float, second: float) -> tuple[Array, Solution]:
        """Return the nearest point of the grid, as its two parameters, and its solution."""
        unit = self._unit(
            np.array([finite_number(first, "a parameter"), finite_number(second, "a parameter")])
        )
        if (np.abs(unit - 0.5) > 0.5 + tolerances.CHECK).any():
            raise InputError(f"({first:g}, {second:g}) is outside the map")
        i, j = np.rint(unit * (len(self.solutions) - 1)).astype(int)
        x, y = self.axes.values()
        return np.array([x[i], y[j]]), self.solutions[i][j]

    def __repr__(self) -> str:
        lines = [
            f"StructureMap over {' and '.join(self.axes)}: {len(self.borders)} borders between"
        ]
        return "\n".join([*lines, *(f"  {' '.join(structure)}" for structure in self.structures)])


@guarded
def structure_map(
    problem: Problem,
    ranges: Mapping[str, tuple[float, float]],
    *,
    points: int = MAP_POINTS,
    starts: int | None = None,
    parameters: Mapping[str, float] | None = None,
    progress: Callable[[float], None] | None = None,
) -> StructureMap:
    """Map the structure over two parameters, as in `{"a": (0, 1), "b": (2, 5)}`.

    The extremal is followed over a grid of `points` by `points`, which gives the surfaces. Each
    change that is met seeds a border, traced to its ends. A region that holds no point of the
    grid, and touches no meeting point, can be missed. `progress` is called with the share done.
    """
    base = instance_of(problem, parameters)
    if (
        not isinstance(ranges, Mapping)
        or len(ranges) != 2
        or any(np.shape(ends) != (2,) for ends in ranges.values())
    ):
        raise InputError(
            'a map needs the ranges of two parameters, as in {"a": (0, 1), "b": (2, 5)}'
        )
    points = whole_number(points, "points", 2, MOST_MAP_POINTS)
    low, high = (base.changed({k: ends[end] for k, ends in ranges.items()}).theta for end in (0, 1))
    columns = [list(base.parameters).index(key) for key in ranges]
    if (low[columns] == high[columns]).any():
        raise InputError("each range of a map needs two different ends")
    mapper = _Mapper(base, low, high, columns, progress or (lambda _: None))
    solutions = mapper.solve(points, checked_starts(starts))

    def in_parameters(unit: Array) -> Array:
        return np.asarray(low[columns] + unit * (high - low)[columns])

    axes = {
        key: np.linspace(low[k], high[k], points) for key, k in zip(ranges, columns, strict=True)
    }
    borders = tuple(
        Border(border.between, in_parameters(border.points)) for border in mapper.borders
    )
    return StructureMap(
        axes, solutions, borders, in_parameters(np.reshape(mapper.meeting_points, (-1, 2))), problem
    )


@dataclass
class _Mapper:
    """A map while it is being made. Its points and borders are in the unit square."""

    base: Instance
    low: Array  # all the parameters, at the corner (0, 0)
    high: Array  # and at (1, 1)
    columns: list[int]  # where the map's two parameters are among those
    progress: Callable[[float], None]
    borders: list[Border] = field(default_factory=list)
    meeting_points: list[Array] = field(default_factory=list)
    seeds: list[Crossing] = field(default_factory=list)  # that are yet to be traced

    def solve(self, points: int, starts: int | None) -> tuple[tuple[Solution, ...], ...]:
        """Find the borders and meeting points, and return the grid's solutions by row."""
        ticks, share = np.linspace(0, 1, points), 1 / (points - 1)
        warm_start = WarmStart(starts=starts)
        solutions: dict[tuple[int, int], Solution] = {}
        extremals: dict[tuple[int, int], BvpSolution] = {}
        for i in range(points):
            for j in reversed(range(points)) if i % 2 else range(points):
                point, last = ticks[[i, j]], warm_start.bvp_solution
                instance = self._instance_at(point)
                is_known = last is not None and self._crosses(self._point_of(last.theta), point)
                try:
                    solutions[i, j], crossings = warm_start.go(
                        instance, None if is_known else share
                    )
                except Error as error:
                    solutions[i, j] = failure(str(error), instance.parameters)
                else:
                    self.seeds += crossings
                    if warm_start.bvp_solution:
                        extremals[i, j] = warm_start.bvp_solution
                self._trace_seeds()
                self.progress(len(solutions) / points**2)
        self._look_between_rows(extremals, ticks)
        return tuple(tuple(solutions[i, j] for j in range(points)) for i in range(points))

    def _trace_seeds(self) -> None:
        """Add the border of each seed that has none yet: step 3."""
        while self.seeds and len(self.borders) < MOST_BORDERS:
            seed = self.seeds.pop()
            point = self._point_of(seed.theta)
            one, other = sorted((seed.last.structure, seed.after.structure))
            if one == other or self._is_on_a_border(point, (one, other)):
                continue
            curve = BorderTracer(self._instance_at, seed, point).trace()
            if len(curve) < 2:
                continue
            self.borders.append(Border((one, other), curve))
            is_closed = (curve[0] == curve[-1]).all()
            for end in () if is_closed else (0, -1):
                is_inside = (np.abs(curve[end] - 0.5) < 0.5 - tolerances.SAME_POINT).all()
                if is_inside:
                    curve[end] = self._meeting_point(curve[end], seed.before)

    def _meeting_point(self, end: Array, extremal: BvpSolution) -> Array:
        """Return the meeting point at a border's `end`. If it is new, do step 4, starting from an
        `extremal` on that border."""
        for known in self.meeting_points:
            if np.abs(known - end).max() < tolerances.SAME_POINT:
                return known
        self.meeting_points.append(end.copy())
        first, *others = ((end + LOOP_RADIUS * np.array(d)).clip(0, 1) for d in LOOP_CORNERS)
        warm_start = WarmStart(extremal)
        with suppress(Error):
            warm_start.go(self._instance_at(first))
        self._collect_seeds(warm_start, others)
        return end

    def _look_between_rows(
        self, extremals: dict[tuple[int, int], BvpSolution], ticks: Array
    ) -> None:
        """Trace the borders that run between two rows of the grid: step 5."""
        for (i, j), extremal in extremals.items():
            neighbour = extremals.get((i + 1, j))
            if not neighbour or neighbour.structure == extremal.structure:
                continue
            here, there = ticks[[i, j]], ticks[[i + 1, j]]
            if not self._crosses(here, there):
                self._collect_seeds(WarmStart(extremal), [there])
                self._trace_seeds()

    def _collect_seeds(self, warm_start: WarmStart, points: list[Array]) -> None:
        """Follow the extremal through these points, and keep each change as a seed."""
        for point in points:
            with suppress(Error):
                _, crossings = warm_start.go(self._instance_at(point), STEP_OFF_THE_GRID)
                self.seeds += crossings

    def _crosses(self, a: Array, b: Array) -> bool:
        """Return whether the segment from `a` to `b` crosses a known border."""
        return any(intersections(border.points, a, b).size for border in self.borders)

    def _is_on_a_border(self, point: Array, between: tuple[Structure, Structure]) -> bool:
        return any(
            border.between == between and distance_to(border.points, point) < ON_A_BORDER
            for border in self.borders
        )

    def _instance_at(self, point: Array) -> Instance:
        theta = self.low.copy()
        theta[self.columns] = (1 - point) * self.low[self.columns] + point * self.high[self.columns]
        return self.base.at(theta)

    def _point_of(self, theta: Array) -> Array:
        return np.asarray((theta - self.low)[self.columns] / (self.high - self.low)[self.columns])
