"""The nonlinear program of a problem on one mesh, in scaled variables.

The unknowns are x at each node, the controls and any stages of each cell, and each phase's span, of
which every cell takes a fixed share. The rows are each cell's defects (`schemes`); `g(x-) = 0` and
`x+ = R(x-)` at each event; the end conditions; the state constraints at the nodes and the middles
of the cells; the mixed ones at both ends of each cell; and equalities at its two Gauss points.

A control that enters linearly is constant on each cell: with more freedom it chatters on
singular arcs, and the cost falls below the true optimum. Any other is linear on each cell.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..numerics import tolerances
from ..numerics.kernels import Array, finite, pattern
from ..statement.instance import Instance
from ..statement.model import Model, limit_dependence, per_model
from ..statement.scales import Scales
from .blocks import Nlp, Use
from .grid import Grid
from .layout import Layout, layout_of
from .schemes import RADAU_POINTS
from .simple_bounds import state_bounds
from .terms import Terms

SHORTEST_PHASE = 1e-7  # of the horizon
SHORT_OF_A_STEP = 3e-7  # more than IPOPT can gain by the defects that it is allowed
COST_WEIGHT = 10.0  # against IPOPT's barrier, which has one term for each cell
LONG = 2000  # cells
MOST_KEPT, LARGEST_KEPT = 8, 50_000  # NLPs that are kept for reuse, and their unknowns


@dataclass(frozen=True, eq=False)
class NlpResult:
    """IPOPT's answer, in the problem's units."""

    status: str
    iterations: int
    doubtful: bool  # it may be a saddle
    grid: Grid
    stages: Array | None  # cell, stage, state
    cost: float
    running: Array  # cell: its part of the cost
    scales: Scales
    p: Array  # cell, its start or end, state
    at_nodes: Array  # cell, its start or end, constraint: the multipliers
    within: Array  # cell, constraint: the multipliers of the rows inside it
    barrier: str  # how it was lowered
    bias: float  # what keeping off the bounds, and rounding the kinks, add to the cost
    padding: float  # what the least lengths of phases, and the room at the end, add on any mesh
    misses: Array  # of the end conditions, scaled, when they were relaxed
    infeasibility: float  # the worst row, scaled
    duals: Mapping[str, Array]  # IPOPT's own, to go on from


class Transcription(Terms):
    """The terms, laid out on a mesh."""

    def __init__(self, model: Model, stiff: bool) -> None:
        super().__init__(model, stiff)
        self._nlps: dict[bytes, Nlp] = {}

    def solve(
        self,
        instance: Instance,
        grid: Grid,
        scales: Scales,
        iterations: int,
        *,
        keeps_sides: bool = False,
        relaxed: bool = False,
        without: Sequence[int] = (),
        widths: Array | None = None,
        least_time: float = 0.0,
        leash: float = np.inf,
        frozen: int = 0,
        barrier: str = "adaptive",
        duals: Mapping[str, Array] | None = None,
    ) -> NlpResult:
        """Solve from `grid`.

        fenced: keep each node on its side of the seams.
        relaxed: drop the cost, and come as near to the end conditions as can be.
        least_time: the share of the grid's time that it must keep.
        leash: how many of their scales the controls may move.
        frozen: the first cells, which are held as they are and cost nothing.
        without: constraints to leave out.
        widths: over which each kink is rounded off.
        """
        n, at = self.model.n, layout_of(grid, self.width, len(self.own_ends))
        # With its times known, a linear problem is a linear program, and far sparser.
        timed = is_timed(instance, grid)
        grid = _retimed(grid, instance) if timed and not grid.phase[-1] else grid
        cell_data = np.column_stack([np.diff(grid.t) / grid.spans[grid.phase], grid.sigma])
        parts = self._parts(instance, grid, at, cell_data, timed, keeps_sides, relaxed, without)
        if frozen:
            cell_data[:frozen, 0], parts[0][0].keep[:frozen], parts[2][0].keep[: frozen + 1] = (
                0,
                False,
                False,
            )
            parts[1][0].keep[0] &= pattern(self.model.psi[self.own_ends, :], self.model.x).any(
                axis=1
            )
        node_keep, boxes = parts[2][0].keep, state_bounds(instance)
        bounded = [at.node[node_keep[:, box.row], box.state] for box in boxes]
        node_keep[:, [box.row for box in boxes]] = False
        nlp = self._nlp(at.size, [use for use, _, _ in parts])
        widths = np.zeros(self._kinks) if widths is None else widths
        shared = np.concatenate([self._constants(instance, grid, scales, relaxed), widths])
        start, lower, upper = self._variables(instance, grid, scales, at, relaxed, timed)
        lower[at.span] = np.maximum(lower[at.span], least_time * start[at.span])
        u = at.own[:, : self.controls]
        lower[u], upper[u] = np.clip([start[u] - leash, start[u] + leash], lower[u], upper[u])
        held = at.node[frozen, -1] + 1 if frozen else 0
        lower[:held] = upper[:held] = start[:held]
        levels = [(box.level - grid.x[:, box.state].mean()) / scales.x[box.state] for box in boxes]
        for box, own, level in zip(boxes, bounded, levels, strict=True):
            side, tightest = (upper, np.minimum) if box.slope > 0 else (lower, np.maximum)
            side[own] = tightest(side[own], level)
        floor = nlp.pack([np.where(equal, 0, -np.inf) for _, _, equal in parts])
        ceilings = [np.zeros(use.keep.shape) for use, _, _ in parts]
        ceilings[2][-1, len(self.model.constraints) :] = -room_at_the_end(self.model, grid)
        ceiling = nlp.pack(ceilings)
        data = np.concatenate([shared, *(own.ravel() for _, own, _ in parts)])
        run = nlp.solve(
            iterations,
            barrier,
            x0=start,
            p=data,
            lbx=lower,
            ubx=upper,
            lbg=floor,
            ubg=ceiling,
            **(duals or {}),
        )
        v, rows, pulls = (run.outputs[name] for name in ("x", "g", "lam_g"))
        cell_duals, _, node_duals, *_ = nlp.unpack(pulls)
        for box, level in zip(boxes, levels, strict=True):
            own = at.node[:, box.state]
            is_own = (upper if box.slope > 0 else lower)[own] == level
            pull = run.outputs["lam_x"][own] * scales.c[box.row] / (box.slope * scales.x[box.state])
            node_duals[:, box.row] = is_own * pull.clip(0)
        running, gradient = self._costate.at_each(v[at.by_cell], cell_data, shared, cell_duals)
        p = np.stack([-gradient[:, :n], gradient[:, -1 - n : -1]], axis=1)
        p[np.abs(p) < tolerances.NEWTON] = 0
        room = finite(np.minimum(v - lower, upper - v))
        bias = np.abs(pulls * (rows - ceiling)).sum() + np.abs(run.outputs["lam_x"] * room).sum()
        padding = SHORTEST_PHASE * np.abs(run.outputs["lam_x"][at.span]).sum() * (not timed)
        padding += np.abs(pulls * ceiling).sum()
        cost = float(run.outputs["f"][0])
        if widths.any():
            sharp = np.concatenate([shared[: -len(widths)], 0 * widths, data[len(shared) :]])
            rounding = nlp.lagrangian(v, data, pulls) - nlp.lagrangian(v, sharp, pulls)
            cost, bias = cost - rounding, bias + abs(rounding)
        at_nodes, within = self._multipliers(grid, cell_duals, node_duals)
        unit, offset = scales.cost / _cost_weight(grid), grid.x.mean(axis=0)
        stages = offset + scales.x * v[at.own[:, self.controls :]].reshape(len(grid.u), -1, n)
        return NlpResult(
            run.status,
            run.iterations,
            len(run.shifts) < 2 or run.shifts[-1] > 0,
            self._grid(instance, grid, scales, at, v),
            stages if self.stiff else None,
            cost * unit,
            running[:, 0] * unit,
            scales,
            p * unit / scales.x,
            at_nodes * unit / scales.c,
            within * unit / scales.c,
            barrier,
            float(bias) * unit,
            float(padding) * unit,
            v[at.slack],
            float(np.maximum(rows, floor - rows).max(initial=0)),
            {"lam_g0": pulls, "lam_x0": run.outputs["lam_x"]},
        )

    def _parts(
        self,
        instance: Instance,
        grid: Grid,
        at: Layout,
        cell_data: Array,
        timed: bool,
        keeps_sides: bool,
        relaxed: bool,
        without: Sequence[int],
    ) -> list[tuple[Use, Array, Array]]:
        """Each block's use, its data, and which of its rows are equalities."""
        model, n, (cell, node, end) = self.model, self.model.n, self._blocks
        crossed, timeline, sigma = _crossed(model, grid), model.timeline, grid.sigma[grid.node_cell]
        node_keep = self._node_rows(instance, grid, crossed, keeps_sides, relaxed)
        node_keep[:, list(without)] = False
        cell_equal = np.concatenate(
            [np.ones(self.defects, bool), model.equalities[self._limit_of_row]]
        )
        cell_keep = np.ones((len(grid.u), len(cell_equal)), bool)
        cell_keep[:, n - 1 : self.defects : n] = not timed
        if self._middles:
            cell_keep[:, self.defects :][:, : len(model.constraints)] = ~model.mixed
        cell_keep[:, self.defects :] &= ~np.isin(self._limit_of_row, without)
        ends = [model.ends[k] for k in self.own_ends]
        end_keep = np.array([[not (timed and own.of_time) for own in ends]], bool)
        end_variables = np.concatenate([at.node[0], at.node[-1], at.slack])[None]
        parts = [
            (Use(cell, at.by_cell, cell_keep), cell_data, cell_equal),
            (
                Use(end, end_variables, end_keep),
                grid.sigma[[0, -1]],
                np.array([e.equality for e in ends], bool),
            ),
            (
                Use(node, at.node, node_keep),
                np.hstack([sigma, timeline.signs(sigma)]),
                np.array(False),
            ),
        ]
        if len(crossed):
            rows = np.hstack([np.ones((len(crossed), n), bool), crossed & timeline.has_guard])
            rows[:, n - 1 :] &= not timed
            # Of several events at one given time, one says when.
            rows[:, n:] &= ~timeline.is_timed | ((crossed & timeline.is_timed).cumsum(axis=1) == 1)
            data = np.hstack([crossed, grid.sigma[:-1][np.diff(grid.phase) > 0]])
            parts.append((Use(self._event, at.by_event, rows), data, np.array(True)))
        return parts

    def _constants(self, instance: Instance, grid: Grid, scales: Scales, relaxed: bool) -> Array:
        """The values of `self._shared`, but for the widths."""
        psi = instance.at_ends(grid.x[0], grid.x[-1], grid.sigma).sizes(scales.x)
        weights = [0, COST_WEIGHT] if relaxed else [_cost_weight(grid) / scales.cost, 0]
        sizes = [scales.x, scales.u, scales.c, scales.g, psi[self.own_ends], [scales.time]]
        return np.concatenate([grid.x.mean(axis=0), *sizes, weights, instance.theta])

    def _variables(
        self,
        instance: Instance,
        grid: Grid,
        scales: Scales,
        at: Layout,
        relaxed: bool,
        timed: bool,
    ) -> Array:
        """The scaled guess, and its lower and upper bounds."""
        start, lower, upper = rows = np.tile([[0], [-np.inf], [np.inf]], at.size)
        start[at.node] = (grid.x - grid.x.mean(axis=0)) / scales.x
        start[at.span] = grid.spans / scales.time
        times = [at.node[:, -1], at.span]
        if self.stiff:
            a, b = start[at.node[grid.cell_nodes.T]]
            start[at.own[:, self.controls :]] = np.hstack(
                [a + s * (b - a) for s in RADAU_POINTS[:2]]
            )
            times.append(at.own[:, [-1 - self.model.n, -1]].ravel())
        bounds = (own[:, None] for own in instance.bounds_on(grid.sigma))
        u = np.array([grid.u, *np.broadcast_arrays(*bounds, grid.u)[:2]])
        for j, period in instance.turns.items():  # left alone, an angle runs away
            u[1:, ..., j] = grid.u[..., j] - period, grid.u[..., j] + period
        u[0, :, 0, ~self.sloped] = grid.u[..., ~self.sloped].mean(axis=1).T
        u /= scales.u
        rows[:, at.own[:, : self.controls]] = np.dstack([u[:, :, 0], u[:, :, 1, self.sloped]])
        lower[at.span] = np.where(timed, -np.inf, SHORTEST_PHASE)
        ends = (self.model.ends[k] for k in self.own_ends)
        hard = at.slack[[not relaxed or end.of_time or not end.final for end in ends]]
        pinned = np.concatenate([hard, *(times if timed else ())])
        lower[pinned] = upper[pinned] = start[pinned]
        return rows

    def _grid(self, instance: Instance, guess: Grid, scales: Scales, at: Layout, v: Array) -> Grid:
        u = np.stack([v[at.own[:, : self.model.m]]] * 2, axis=1)
        u[:, 1, self.sloped] = v[at.own[:, self.model.m : self.controls]]
        x = guess.x.mean(axis=0) + scales.x * v[at.node]
        # What is left of a zero would otherwise be taken for the size of its variable.
        x[np.abs(x) < tolerances.NEWTON * scales.x], u[np.abs(u) < tolerances.NEWTON] = 0, 0
        low, high = instance.bounds_on(guess.sigma)
        return replace(guess, x=x, u=np.clip(u * scales.u, low[:, None], high[:, None]))

    def _multipliers(self, grid: Grid, of_cells: Array, of_nodes: Array) -> tuple[Array, Array]:
        """A node's go to the cell that it ends; those of a phase's first, to the one it starts."""
        count = len(self.model.constraints)
        at_nodes, within = of_nodes[grid.cell_nodes, :count], np.zeros((len(of_cells), count))
        at_nodes[np.diff(grid.phase, prepend=-1) == 0, 0] = 0
        np.add.at(within.T, self._limit_of_row, of_cells[:, self.defects :].T)
        return at_nodes, within

    @cached_property
    def _limit_of_row(self) -> NDArray[np.intp]:
        """The constraint in each row of a cell that follows its defects."""
        everyone = np.arange(len(self.model.constraints) if self._middles else 0)
        mixed = np.flatnonzero(self.model.mixed)
        return np.concatenate([everyone, mixed, mixed])

    def _node_rows(
        self, instance: Instance, grid: Grid, crossed: Array, keeps_sides: bool, relaxed: bool
    ) -> NDArray[np.bool_]:
        """Which rows of each node to keep."""
        model, nc = self.model, len(self.model.constraints)
        fences = keeps_sides & (model.timeline.is_seam | model.timeline.is_ladder)
        keep = np.tile(np.concatenate([~model.mixed, fences]), (len(grid.x), 1))
        # A limit on fixed states has no interior, and its multiplier no meaning.
        for end, values in zip((0, -1), instance.fixed, strict=True):
            if not (relaxed and end):
                keep[end, :nc] &= (limit_dependence(model) & np.isnan(values)).any(axis=1)
        closes = grid.cell_nodes[:-1, 1][np.diff(grid.phase) > 0]
        for node in (closes, closes + 1):
            keep[node, nc:] &= ~crossed
        return keep

    def _nlp(self, size: int, uses: list[Use]) -> Nlp:
        key = b"|".join(use.variables.tobytes() + use.keep.tobytes() for use in uses)
        if key not in self._nlps:
            if len(self._nlps) >= MOST_KEPT:
                self._nlps.popitem()
            if size > LARGEST_KEPT:
                self._nlps.clear()
            self._nlps[key] = Nlp(size, uses)
        return self._nlps[key]


def _cost_weight(grid: Grid) -> float:
    """IPOPT's tolerance is for each term, so on a long mesh their sum would show in the cost."""
    return COST_WEIGHT * max(1.0, len(grid.u) / LONG) ** 2


def room_at_the_end(model: Model, grid: Grid) -> Array:
    """Return how far the end must keep from each guard, scaled. On a seam or a knot itself, a step
    in the end terms has the value of the side beyond."""
    is_short = (model.timeline.signs(grid.sigma[-1]) < 0) != model.timeline.is_strict
    return SHORT_OF_A_STEP * (model.steps_at_the_end & is_short)


def is_timed(instance: Instance, grid: Grid) -> bool:
    """Whether the time of every node is known."""
    has_a_free_event = (_crossed(instance.model, grid) & ~instance.model.timeline.is_timed).any()
    return not (np.isnan(np.array(instance.fixed)[:, -1]).any() or has_a_free_event)


def _crossed(model: Model, grid: Grid) -> NDArray[np.bool_]:
    """Whether each event happens between each two phases."""
    return np.asarray(
        (grid.sigma[1:] != grid.sigma[:-1])[np.diff(grid.phase) > 0, : len(model.events)]
    )


def _retimed(grid: Grid, instance: Instance) -> Grid:
    """Stretched to the problem's own initial and final times."""
    x = grid.x.copy()
    x[:, -1] = np.interp(x[:, -1], x[[0, -1], -1], np.array(instance.fixed)[:, -1])
    return replace(grid, x=x)


@per_model
def transcription_of(model: Model, stiff: bool) -> Transcription:
    return Transcription(model, stiff)
