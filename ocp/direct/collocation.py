"""The direct method: from guesses to a solution, and from there to finer meshes."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from ..errors import SolveError
from ..numerics import tolerances
from ..numerics.budget import begin
from ..numerics.kernels import Array
from ..statement.instance import Instance
from ..statement.scales import Scales, measure
from . import diagnosis
from .grid import Grid, Guess
from .guess import first_guesses, grid_for
from .ipopt import DIVERGED, SOLVED
from .rough import Rough, rough_of
from .transcription import SHORTEST_PHASE, transcription_of

CELLS = 40  # shooting repairs what so coarse a mesh misreads
MOST_CELLS = 3000
MOST_MESHES = 16
RESCALE = 30.0  # solve again when the guess's scales were off by this factor
MOST_FEATURE_SPLITS = 5
MOST_CROSSING_TRIES = 5
REFINED_SHARE = 0.95  # of the estimated error lies in the cells that a refinement splits


class _Failed(Exception):
    """IPOPT's status."""


def first_solution(instance: Instance, guess: Guess | None = None, cells: int = CELLS) -> Rough:
    diagnosis.check_ends(instance)
    not_finite, statuses, first = None, list[str](), None
    found: list[Rough] = []
    for path in chain([guess] if guess else [], first_guesses(instance)):
        grid = grid_for(instance, path, cells)
        if reason := diagnosis.undefined(instance, grid):
            not_finite = not_finite or reason
            continue
        scales = _scales_of(instance, grid)
        first = first or (grid, scales)
        if statuses and instance.has_free_time:
            # A free final time tends to shrink before the end is reached. So reach it first.
            reaching = transcription_of(instance.model).solve(instance, grid, scales, relaxed=1.0)
            grid = reaching.grid if reaching.status in SOLVED else grid
        try:
            found.append(_settled(instance, grid, scales, cells))
            if not found[-1].optimum.doubtful:
                break
        except _Failed as failure:
            statuses.append(str(failure))
    if found and not (found[-1].optimum.doubtful and DIVERGED in statuses):
        return min(found, key=lambda rough: rough.optimum.cost)
    raise SolveError(diagnosis.explain(instance, *first, statuses) if first else not_finite)


def _scales_of(instance: Instance, grid: Grid) -> Scales:
    return measure(instance, *grid.at_nodes, guessed=True)


def _solved(instance: Instance, grid: Grid, scales: Scales, fenced: bool) -> Rough:
    begin(f"collocating on {len(grid.u)} cells")
    optimum = transcription_of(instance.model).solve(instance, grid, scales, fenced=fenced)
    if optimum.status not in SOLVED:
        raise _Failed(optimum.status)
    return rough_of(instance, optimum, fenced)


def _settled(instance: Instance, grid: Grid, scales: Scales, cells: int) -> Rough:
    """Solve until the scales suit the answer, and it crosses the seams as its mesh assumes."""
    rough = _solved(instance, grid, scales, fenced=False)
    if np.ptp(rough.t) < 100 * SHORTEST_PHASE * scales.time:
        raise _Failed(diagnosis.SHRINKS)
    for _ in range(2):
        found, used = rough.scales, rough.optimum.scales
        ratios = np.concatenate(
            [found.x / used.x, [found.time / used.time, found.cost / used.cost]]
        )
        if np.abs(np.log(ratios)).max() < np.log(RESCALE):
            break
        try:
            rough = _solved(instance, rough.optimum.grid, found, fenced=False)
        except _Failed:
            break
    else:  # IPOPT stops where the cost is flat on its scale, however far the time has to go
        if rough.scales.time > RESCALE * rough.optimum.scales.time:
            raise _Failed(diagnosis.GROWS)
    for _ in range(MOST_CROSSING_TRIES):
        if _keeps_its_sides(rough) and not _has_empty_phase(rough):
            return rough
        grid = grid_for(instance, rough.guess, cells)
        fenced = rough.fenced or np.array_equal(_crossings(grid), _crossings(rough.optimum.grid))
        rough = _solved(instance, grid, rough.scales, fenced)
    if not _keeps_its_sides(rough):
        raise _Failed("the order in which the seams are crossed does not settle")
    return rough


def _crossings(grid: Grid) -> Array:
    return grid.sigma[np.diff(grid.phase, prepend=-1) > 0]


def _keeps_its_sides(rough: Rough) -> bool:
    x, _, sigma = rough.optimum.grid.at_nodes
    room = (2 * sigma - 1) * rough.instance.guards(x) if sigma.size else sigma
    return bool((room >= -tolerances.ON_LIMIT * rough.scales.g).all())


def _has_empty_phase(rough: Rough) -> bool:
    spans = rough.optimum.grid.spans
    return bool(spans.min() < 100 * SHORTEST_PHASE * spans.sum())


def split(rough: Rough, parts: Array) -> Rough | None:
    """The solution with each cell cut into that many `parts`, if IPOPT finds one."""
    counts = parts.astype(int)
    if counts.sum() > MOST_CELLS:
        return None
    t = np.interp(np.arange(counts.sum() + 1), np.cumsum([0, *counts]), rough.t)
    grid = rough.guess.on(t, np.repeat(rough.optimum.grid.sigma, counts, axis=0))
    # A cost that the guess barely moves keeps the scale that it was first solved with.
    scales = replace(rough.scales, cost=max(rough.scales.cost, rough.optimum.scales.cost / RESCALE))
    try:
        finer = _solved(rough.instance, grid, scales, rough.fenced)
        if not _keeps_its_sides(finer):
            finer = _solved(rough.instance, grid, scales, fenced=True)
    except _Failed:
        return None
    return finer


def without_limits(rough: Rough, limits: list[int]) -> Rough | None:
    """The solution with those constraints left out, if IPOPT finds one."""
    grid, transcription = rough.optimum.grid, transcription_of(rough.model)
    optimum = transcription.solve(rough.instance, grid, rough.scales, without=limits)
    return rough_of(rough.instance, optimum, False) if optimum.status in SOLVED else None


def with_features(rough: Rough) -> Rough:
    """With cells at any narrow feature that the mesh steps over."""
    for _ in range(MOST_FEATURE_SPLITS):
        hidden = rough.between_nodes[0] > 0
        if not hidden.any() or not (finer := split(rough, np.where(hidden, 4, 1))):
            break
        rough = finer
    return rough


def refinements(rough: Rough) -> Iterator[Rough]:
    """Solutions on ever finer meshes, cut where the error is."""
    horizon = rough.scales.time
    for _ in range(MOST_MESHES):
        parts = np.ones(len(rough.t) - 1)
        hidden, trespass = rough.between_nodes
        parts[trespass > tolerances.BETWEEN_NODES / 2] = 2
        if (indicator := rough.gains + rough.losses).max() > 0:
            order = np.argsort(-indicator)
            count = 1 + np.searchsorted(
                np.cumsum(indicator[order]), REFINED_SHARE * indicator.sum()
            )
            parts[order[:count]] = 2
            parts[indicator > 5 * indicator.mean()] = 4
        parts[hidden > 0] = 4
        if (finer := split(rough, parts)) is None:
            return
        if finer.scales.time > RESCALE * horizon:
            raise SolveError(diagnosis.GROWS)
        yield (rough := finer)


def converged(rough: Rough, tolerance: float) -> tuple[Rough, float, float]:
    """Refine until the cost settles: the solution, its estimated error, and the cost's size."""
    changes = [float(rough.losses.sum())] * 2
    meshes, tried = refinements(rough), []
    while True:
        own_range = rough.scales.cost / max(1.0, rough.scales.leverage)
        size = float(np.clip(abs(rough.optimum.cost), own_range / 100, rough.scales.cost))
        # Two changes in a row, since one can be small by chance.
        error = max(changes[-1], changes[-2] / 2) + rough.advantage
        hidden, trespass = rough.between_nodes
        error += float(hidden @ np.diff(rough.t)) * rough.scales.cost / rough.scales.time
        within = trespass.max() <= tolerances.BETWEEN_NODES
        if error <= tolerance * size and within and len(changes) > 3:
            return rough, error, size
        tried.append((rough, error, size))
        if not (finer := next(meshes, None)):
            break
        changes.append(abs(finer.optimum.cost - rough.optimum.cost))
        rough = finer
    costs = [mesh.optimum.cost for mesh, _, _ in tried]
    had_features = any(mesh.between_nodes[0].any() for mesh, _, _ in tried)
    # At the edge of what can be reached, the multipliers and the error grow with the mesh.
    best = min(range(len(tried))[2:] or [-1], key=lambda k: tried[k][1])
    rough, error, size = tried[best]
    # A feature that moves with the state can hold each mesh at a false minimum of its own.
    error = max(error, 2 * float(np.ptp(costs[best:])), had_features * float(np.ptp(costs)))
    if error > size and rough.instance.has_free_time:
        raise SolveError(diagnosis.unsettled(rough.t[-1], rough.model.sign * costs[best], error))
    return rough, error, size
