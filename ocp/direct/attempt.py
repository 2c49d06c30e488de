"""From one grid to a solution on it, in as many runs of IPOPT as that takes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..numerics import tolerances
from ..numerics.budget import Budget, begin, log
from ..numerics.kernels import Array
from ..statement.instance import Instance
from ..statement.scales import Scales, measure
from .collocation import CollocationSolution, collocation_from
from .grid import Grid
from .ipopt import DIVERGED, INFEASIBLE, MOST_ITERATIONS, SOLVED, SPENT
from .meshes import Plan, grid_for
from .transcription import SHORTEST_PHASE, NlpResult, is_timed, room_at_the_end, transcription_of

RESCALE = 30.0  # solve again when the scales were off by this factor
MOST_RESCALINGS = 3
MOST_CROSSING_TRIES = 5
MOST_BOXES = 3
LEASHES = (10.0, 100.0)  # of a control's scale
LEAST_TIME = 0.2  # of its start's, in one run
NUDGE = 1e-3
NEAR_KINK = 0.05  # of its range: a kink that the grid comes this near to is rounded off
NARROWER = 4  # each rounding than the last
ROUNDINGS = 0.1 / NARROWER ** np.arange(11)
SHRINKS, GROWS, UNSETTLED = "the final time shrinks", "the final time grows", "the seams' order"


class Failed(Exception):
    """A solve that ended at `optimum`, which is no solution. `status` is IPOPT's, or one above."""

    def __init__(self, status: str, result: NlpResult) -> None:
        super().__init__(status)
        self.status, self.nlp = status, result


def guessed_scales(instance: Instance, grid: Grid) -> Scales:
    return measure(instance, *grid.at_nodes, guessed=True)


@dataclass
class Solver:
    """IPOPT on one problem, within a budget of iterations times unknowns."""

    instance: Instance
    budget: Budget
    iterations: int = MOST_ITERATIONS  # of one run
    barrier: str = "adaptive"

    def run(self, grid: Grid, scales: Scales, **options: object) -> NlpResult:
        """One run; see `Transcription.solve`."""
        begin(f"collocating on {len(grid.u)} cells")
        transcription = transcription_of(self.instance.model, grid.stiff)
        options = {"barrier": self.barrier} | options
        left = (self.budget.limit - self.budget.used) / transcription.unknowns(grid)
        iterations = int(np.clip(left, MOST_ITERATIONS / 10, self.iterations))
        result = transcription.solve(self.instance, grid, scales, iterations, **options)  # type: ignore[arg-type]
        self.budget.used += result.iterations * transcription.unknowns(grid)
        log.debug("%s after %d iterations, at %.9g", result.status, result.iterations, result.cost)
        return result

    def solved(self, grid: Grid, scales: Scales, keeps_sides: bool = False) -> CollocationSolution:
        """With kinks rounded off ever less, and angles unwound. Raises `Failed`."""
        kinks = self._kinks(grid, scales)
        best: NlpResult | None = None
        for level in ROUNDINGS if kinks.any() else ROUNDINGS[:1]:
            duals = best.duals if best else None
            result = self._boxed(
                grid, scales, keeps_sides=keeps_sides, widths=level * kinks, duals=duals
            )
            grid = result.grid
            if result.status not in SOLVED:
                break
            before, best = best, result
            if best.bias < tolerances.NLP * 10 * scales.cost:
                break
            if before:  # what rests on a kink lies off it in proportion to the width
                x, u = (
                    b + (b - a) / NARROWER
                    for a, b in ((before.grid.x, grid.x), (before.grid.u, grid.u))
                )
                grid = replace(grid, x=x, u=u)
        if best is None:
            raise Failed(result.status, result)
        return collocation_from(self.instance, best, keeps_sides)

    def _boxed(self, grid: Grid, scales: Scales, **options: object) -> NlpResult:
        """Runs in which angles and a free time may go only so far, until one ends inside its box.

        A path that is no path yet lowers its cost most easily by taking no time at all.
        """
        free_time = self.instance.has_free_time and grid.phase[-1] == 0
        for least in (*[LEAST_TIME * free_time] * MOST_BOXES, 0.0):
            result = self.run(grid, scales, least_time=least, **options)
            if result.status == DIVERGED:
                result = self._leashed(grid, scales, least_time=least, **options) or result
            shrunk = result.grid.spans.sum() < 1.001 * least * grid.spans.sum()
            grid, wound = _unwound(self.instance, result.grid, grid)
            if not (wound or (shrunk and result.status in SOLVED)) or self.budget.spent:
                break
        if shrunk and result.status in SOLVED:
            return replace(result, status=SPENT)
        return replace(result, grid=grid)

    def _leashed(self, grid: Grid, scales: Scales, **options: object) -> NlpResult | None:
        """Runs in which the controls may go only so far, if one ends short of that.

        Before the multipliers are known a constraint has no curvature, and a step can be endless.
        """
        for leash in LEASHES if np.isinf(self.instance.bounds).any() else ():
            result = self.run(grid, scales, leash=leash, **options)
            if result.status not in SOLVED:
                break
            if (np.abs(result.grid.u - grid.u) < 0.9 * leash * scales.u).all():
                return result
            grid = result.grid
        return None

    def _kinks(self, grid: Grid, scales: Scales) -> Array:
        """The range of each kink's argument, if the grid comes near it; otherwise 0."""
        transcription = transcription_of(self.instance.model, grid.stiff)
        measured = partial(transcription.distances, self.instance)
        if not (distances := measured(grid)).size:
            return np.zeros(0)
        moved = measured(replace(grid, x=grid.x + scales.x / 3, u=grid.u + scales.u / 2))
        sizes = np.maximum(np.ptp(distances, axis=0), np.abs(moved - distances).max(axis=0))
        crosses = distances.min(axis=0) * distances.max(axis=0) < 0
        near = crosses | (np.abs(distances).min(axis=0) <= NEAR_KINK * sizes)
        return np.where(near | transcription.in_controls, sizes, 0)

    def settled(self, grid: Grid, plan: Plan) -> CollocationSolution:
        """Solve until the scales suit the answer, and it crosses the seams as its mesh assumes."""
        collocation, kept, tried = self._within_its_pieces(grid), None, [_crossings(grid)]
        for tries in range(MOST_CROSSING_TRIES, -1, -1):
            if keeps_its_sides(collocation):
                is_clear = is_clear_of_steps(collocation)
                if is_clear and not _has_empty_phase(collocation):
                    return collocation
                # It may need its empty phase, or have an end that is held on a step.
                kept = collocation if is_clear or not (kept or collocation.keeps_sides) else kept
            if not tries:
                break
            grid = grid_for(self.instance, collocation.guess, plan)
            # Sides that come back will not settle unless the NLP is kept on them.
            same = any(np.array_equal(_crossings(grid), sides) for sides in tried)
            tried.append(_crossings(grid))
            try:
                collocation = self._within_its_pieces(
                    grid, collocation.nlp_scales, collocation.keeps_sides or same
                )
            except Failed:
                if not kept:
                    raise
                break
        if not kept:
            raise Failed(UNSETTLED, collocation.nlp)
        return kept

    def _within_its_pieces(
        self, grid: Grid, scales: Scales | None = None, keeps_sides: bool = False
    ) -> CollocationSolution:
        """Solve on those scales, or on measured ones. Beyond its knots a table's piece is no part
        of the problem, and its cost may have no bound there. If it runs away, keep it within them.
        """
        try:
            return self.solved(grid, scales, keeps_sides) if scales else self._rescaled(grid)
        except Failed as failure:
            reached = failure.nlp.grid.at_nodes
            room = self.instance.model.timeline.signs(reached[2]) * self.instance.guards(
                *reached[::2]
            )
            if keeps_sides or failure.status not in (DIVERGED, GROWS) or not (room < 0).any():
                raise
        return self.solved(grid, scales or guessed_scales(self.instance, grid), keeps_sides=True)

    def _rescaled(self, grid: Grid) -> CollocationSolution:
        """A guess can be a poor measure of the answer, so measure again wherever IPOPT gets to."""
        instance, first = self.instance, guessed_scales(self.instance, grid)
        scales, collocation = first, None
        failed, solved = list[float](), list[float]()  # the horizons of earlier runs
        for _ in range(MOST_RESCALINGS):
            try:
                collocation = self.solved(grid, scales)
            except Failed as failure:
                horizon = float(np.ptp(failure.nlp.grid.t))
                horizons = [first.time, *failed, *solved, horizon]
                if instance.has_free_time and collapses(horizons, twice=True):
                    raise Failed(SHRINKS, failure.nlp) from None
                if collocation:  # it was solved on scales that do not suit it
                    if runs_away([first.time, *solved, horizon], twice=True):
                        raise Failed(GROWS, collocation.nlp) from None
                    if failure.status == INFEASIBLE and _breaks_a_limit(collocation):
                        raise
                    return replace(collocation, nlp=replace(collocation.nlp, doubtful=True))
                reached = failure.nlp.grid
                found = guessed_scales(instance, reached)
                new_kink = (
                    (self._kinks(reached, scales) > 0) > (self._kinks(grid, scales) > 0)
                ).any()
                lost = (failure.status == DIVERGED and scales is not first) or not np.isfinite(
                    reached.x
                ).all()
                if lost or self.budget.spent or not (new_kink or _differ(found, scales)):
                    raise
                grid, scales, last = reached, found, failure
                failed.append(horizon)
                continue
            solved.append(collocation.scales.time)
            if np.ptp(collocation.t) < 100 * SHORTEST_PHASE * first.time:
                raise Failed(SHRINKS, collocation.nlp)
            if not _differ(collocation.nlp_scales, scales):
                return collocation
            grid, scales = collocation.nlp.grid, collocation.nlp_scales
        if not collocation:
            raise last
        # IPOPT stops where the cost is flat on its scale, however far the time has to go.
        if runs_away([collocation.nlp.scales.time, collocation.scales.time]):
            raise Failed(GROWS, collocation.nlp)
        return collocation

    def split(self, collocation: CollocationSolution, parts: Array) -> CollocationSolution | None:
        """The solution with each cell cut into that many `parts`, if IPOPT finds one."""
        counts, old = parts.astype(int), collocation.nlp.grid
        t = np.interp(np.arange(counts.sum() + 1), np.cumsum([0, *counts]), collocation.t)
        return self.again(
            collocation,
            collocation.guess.on(t, np.repeat(old.sigma, counts, axis=0), collocation.is_stiff),
        )

    def again(self, collocation: CollocationSolution, grid: Grid) -> CollocationSolution | None:
        """From a solution on another mesh."""
        # A cost that the guess barely moves keeps the scale that it was first solved with.
        cost = max(collocation.nlp_scales.cost, collocation.nlp.scales.cost / RESCALE)
        scales = replace(collocation.nlp_scales, cost=cost)
        if collocation.between_nodes.trespass.max() > tolerances.BETWEEN_NODES:
            # A path straight through an obstacle is stationary, by symmetry.
            nudge = NUDGE * scales.x * np.cos(np.arange(len(scales.x)))
            grid = replace(grid, x=grid.x + np.append(nudge[:-1], 0))
        try:
            finer = self.solved(grid, scales, collocation.keeps_sides)
            if not (keeps_its_sides(finer) and is_clear_of_steps(finer)):
                finer = self.solved(grid, scales, keeps_sides=True)
            return finer if is_clear_of_steps(finer) else None
        except Failed:
            return None


def runs_away(horizons: Sequence[float], twice: bool = False) -> bool:
    """Whether the horizon grew beyond its scale from one run to the next, or `twice` in a row."""
    grew = np.divide(horizons[1:], horizons[:-1]) > RESCALE
    return bool((grew[1:] & grew[:-1] if twice else grew).any())


def collapses(horizons: Sequence[float], twice: bool = False) -> bool:
    """Whether the horizon shrank below its scale from one run to the next, or `twice` in a row."""
    return runs_away(horizons[::-1], twice)


def _breaks_a_limit(collocation: CollocationSolution) -> bool:
    """On its own scales, though it did not on those that it was solved with."""
    return bool((collocation.c / collocation.scales.c).max(initial=0) > tolerances.MODERATE_DEFECT)


def _differ(found: Scales, used: Scales) -> bool:
    ratios = np.concatenate([found.x / used.x, [found.time / used.time, found.cost / used.cost]])
    return bool(np.abs(np.log(ratios)).max() > np.log(RESCALE))


def _unwound(instance: Instance, grid: Grid, start: Grid) -> tuple[Grid, bool]:
    """With each angle continuous; and whether one had wound within a cell, or as far as it may."""
    u, wound = grid.u.copy(), False
    for j, period in instance.turns.items():
        own = u[..., j]
        travelled = np.abs(own - start.u[..., j]).max()
        wound |= np.ptp(own, axis=1).max() > period / 2 or travelled > 0.99 * period
        own = np.unwrap(own.ravel(), period=period)
        u[..., j] = (own - period * np.round(own.mean() / period)).reshape(-1, 2)
    return replace(grid, u=u) if instance.turns else grid, bool(wound)


def _crossings(grid: Grid) -> Array:
    return grid.sigma[np.diff(grid.phase, prepend=-1) > 0]


def keeps_its_sides(collocation: CollocationSolution) -> bool:
    x, _, sigma = collocation.nlp.grid.at_nodes
    if not sigma.size:
        return True
    room = collocation.model.timeline.signs(sigma) * collocation.instance.guards(x, sigma)
    return bool((room >= -tolerances.ON_LIMIT * collocation.scales.g).all())


def is_clear_of_steps(collocation: CollocationSolution) -> bool:
    """Whether its end stops short of each step beyond, so that its cost is the problem's own."""
    grid = collocation.nlp.grid
    if not (must := room_at_the_end(collocation.model, grid) > 0).any():
        return True
    sigma = grid.sigma[-1]
    room = (
        collocation.model.timeline.signs(sigma) * collocation.instance.guards(grid.x[-1:], sigma)[0]
    )
    # IPOPT must not have found that room by breaking a bound, or the dynamics.
    least = tolerances.ACTIVE + grid.x.size * collocation.nlp.infeasibility
    return bool((room > least * collocation.scales.g)[must].all())


def _has_empty_phase(collocation: CollocationSolution) -> bool:
    spans = collocation.nlp.grid.spans
    return bool(
        spans.min() < 100 * SHORTEST_PHASE * spans.sum()
        and not is_timed(collocation.instance, collocation.nlp.grid)
    )
