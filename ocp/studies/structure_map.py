"""`ocp.structure_map`: the regions of each structure over two parameters."""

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
from .borders import Tracer, distance_to, intersections
from .continuation import Crossing
from .table import table_of
from .warm_start import WarmStart

Structure = tuple[str, ...]
POINTS = 17
MOST_POINTS = 200
MOST_BORDERS = 200
PROBE = 4e-3  # half the side of the square that is followed round a meeting point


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
        """On the grid: the "objective", the final time "t", or a final state. NaN where failed.

        A state that is itself called objective is "final objective".
        """
        model = model_of(self._problem)
        states = {
            f"final {own}" if own == "objective" else own: own
            for own in model.states[: model.shown]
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
        """Named columns, as `pandas.DataFrame` takes them, with a row for each solution."""
        return table_of([s for row in self.solutions for s in row], self.axes)

    def structure_at(self, first: float, second: float) -> Structure | None:
        """The structure that the borders give a point; None where no extremal was found."""
        node, nearest = self._nearest(first, second)
        if nearest.status != "extremal":
            return None
        structure, a, b = nearest.structure, self._unit(node), self._unit(np.array([first, second]))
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
        """The solution at any point, by following from the nearest point of the grid."""
        _, nearest = self._nearest(first, second)
        here, verdict = instance_of(self._problem, nearest.parameters), None
        if nearest.status == "extremal":
            verdict = Search(here, verify).run([structure_guess_of(here, nearest._path())])
        there = here.changed(dict(zip(self.axes, (first, second), strict=True)))
        return WarmStart(verdict.bvp_solution if verdict else None).go(there, 1 / POINTS)[0]

    def _unit(self, points: Array) -> Array:
        low, high = (np.array([values[end] for values in self.axes.values()]) for end in (0, -1))
        return np.asarray((points - low) / (high - low))

    def _nearest(self, first: float, second: float) -> tuple[Array, Solution]:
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
    points: int = POINTS,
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
    points = whole_number(points, "points", 2, MOST_POINTS)
    low, high = (base.changed({k: ends[end] for k, ends in ranges.items()}).theta for end in (0, 1))
    columns = [list(base.parameters).index(key) for key in ranges]
    if (low[columns] == high[columns]).any():
        raise InputError("each range of a map needs two different ends")
    mapper = _Mapper(base, low, high, columns, progress or (lambda _: None))
    solutions = mapper.run(points, checked_starts(starts))

    def actual(unit: Array) -> Array:
        return np.asarray(low[columns] + unit * (high - low)[columns])

    axes = {
        key: np.linspace(low[k], high[k], points) for key, k in zip(ranges, columns, strict=True)
    }
    borders = tuple(Border(border.between, actual(border.points)) for border in mapper.borders)
    return StructureMap(
        axes, solutions, borders, actual(np.reshape(mapper.meetings, (-1, 2))), problem
    )


@dataclass
class _Mapper:
    """Works in the unit square."""

    base: Instance
    low: Array
    high: Array
    columns: list[int]
    progress: Callable[[float], None]
    borders: list[Border] = field(default_factory=list)
    meetings: list[Array] = field(default_factory=list)
    seeds: list[Crossing] = field(default_factory=list)

    def at(self, point: Array) -> Instance:
        theta = self.low.copy()
        theta[self.columns] = (1 - point) * self.low[self.columns] + point * self.high[self.columns]
        return self.base.at(theta)

    def run(self, points: int, starts: int | None) -> tuple[tuple[Solution, ...], ...]:
        ticks, share = np.linspace(0, 1, points), 1 / (points - 1)
        warm_start, bvp_solutions, solutions = WarmStart(starts=starts), {}, {}
        for i in range(points):
            for j in range(points)[:: -1 if i % 2 else 1]:
                at = ticks[[i, j]]
                # A border that is already traced need not be located again.
                known = warm_start.bvp_solution is not None and self._crosses(
                    self._where(warm_start.bvp_solution.theta), at
                )
                try:
                    solutions[i, j], crossings = warm_start.go(
                        self.at(at), None if known else share
                    )
                    bvp_solutions[i, j] = warm_start.bvp_solution
                    self.seeds += crossings
                except Error as error:
                    solutions[i, j] = failure(str(error), self.at(at).parameters)
                self._trace_seeds()
                self.progress(len(solutions) / points**2)
        for (i, j), bvp_solution in bvp_solutions.items():
            other, a, b = (
                bvp_solutions.get((i + 1, j)),
                ticks[[i, j]],
                ticks[[min(i + 1, points - 1), j]],
            )
            if (
                bvp_solution
                and other
                and bvp_solution.structure != other.structure
                and not self._crosses(a, b)
            ):
                self._walk(WarmStart(bvp_solution), [b])
                self._trace_seeds()
        return tuple(tuple(solutions[i, j] for j in range(points)) for i in range(points))

    def _where(self, theta: Array) -> Array:
        return np.asarray((theta - self.low)[self.columns] / (self.high - self.low)[self.columns])

    def _crosses(self, a: Array, b: Array) -> bool:
        return any(intersections(border.points, a, b).size for border in self.borders)

    def _walk(self, warm_start: WarmStart, points: list[Array]) -> None:
        for point in points:
            with suppress(Error):
                self.seeds += warm_start.go(self.at(point), 1 / POINTS)[1]

    def _trace_seeds(self) -> None:
        while self.seeds and len(self.borders) < MOST_BORDERS:
            crossing = self.seeds.pop()
            at, (one, other) = (
                self._where(crossing.theta),
                sorted((crossing.last.structure, crossing.after.structure)),
            )
            near = (
                b.between == (one, other) and distance_to(b.points, at) < 5 * tolerances.BORDER
                for b in self.borders
            )
            if one == other or any(near):
                continue
            tracer = Tracer(self.at, crossing, at)
            if len(curve := tracer.trace()) < 2:
                continue
            self.borders.append(Border((one, other), curve))
            for end in () if (curve[0] == curve[-1]).all() else (0, -1):
                if (np.abs(curve[end] - 0.5) < 0.5 - tolerances.SAME_POINT).all():
                    curve[end] = self._meeting(curve[end], crossing.before)

    def _meeting(self, point: Array, near: BvpSolution) -> Array:
        """The meeting point that a border ends at. Going round a new one finds the rest."""
        for known in self.meetings:
            if np.abs(known - point).max() < tolerances.SAME_POINT:
                return known
        self.meetings.append(point.copy())
        corners = [
            (point + PROBE * np.array(d)).clip(0, 1)
            for d in ((1, 1), (-1, 1), (-1, -1), (1, -1), (1, 1))
        ]
        warm_start = WarmStart(near)
        with suppress(Error):
            warm_start.go(self.at(corners[0]))
        self._walk(warm_start, corners[1:])
        return point
