"""From a direct solution to finer meshes, and to an estimate of its error."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..errors import SolveError
from ..numerics import tolerances
from ..numerics.budget import Budget
from . import diagnosis
from .attempt import Solver, collapses, runs_away
from .ipopt import SOLVED
from .rough import Rough, rough_of

MOST_CELLS = 3000  # or four times the first mesh's, if that is more
MOST_MESHES = 16
MOST_SPLITS = 6  # to make a solution faithful
REFINED_SHARE = 0.95  # of the estimated error lies in the cells that a refinement splits
WORK = 1_500_000  # iterations times unknowns, over the meshes; a few seconds


def solver_for(rough: Rough) -> Solver:
    """With a budget for refining it."""
    work = max(WORK, 500 * rough.optimum.grid.x.size)
    return Solver(
        rough.instance, Budget(work, "iterations times unknowns"), barrier=rough.optimum.barrier
    )


def faithful(solver: Solver, rough: Rough) -> Rough:
    """With cells wherever the dynamics are not followed, or a narrow feature is stepped over.

    It gives up when the defects do not fall: the optimiser is then living on them.
    """
    for _ in range(MOST_SPLITS):
        wrong = (rough.defects > tolerances.FAITHFUL / 4) & (not rough.is_faithful)
        parts = np.where(
            wrong, np.clip((16 * rough.defects / tolerances.FAITHFUL) ** 0.25, 2, 4), 1
        )
        hidden, trespass = rough.between_nodes
        # A limit with no multiplier on a cell that breaks it was not seen there at all.
        unseen = (
            np.abs(rough.multiplier * rough.scales.c).max(axis=1, initial=0)
            < tolerances.ON_LIMIT * rough.scales.H
        )
        missed = (hidden > 0) | (
            trespass > np.where(unseen, tolerances.BETWEEN_NODES, tolerances.FAITHFUL)
        )
        parts[missed] = 4
        if parts.max() == 1 or solver.budget.spent or not (finer := solver.split(rough, parts)):
            break
        if runs_away([rough.scales.time, finer.scales.time]) and finer.is_plausible:
            raise SolveError(diagnosis.GROWS)
        if (unseen & (trespass > tolerances.BETWEEN_NODES)).any() and solver.barrier != "warm":
            # A new limit can throw IPOPT to the far side of an obstacle, unless it keeps near.
            near = replace(solver, barrier="warm").split(rough, parts)
            finer = min(finer, near or finer, key=lambda own: own.optimum.cost)
        if wrong.any() and not finer.defects.max() < 0.7 * rough.defects.max() and not missed.any():
            break
        rough = finer
    return rough


def without_limits(rough: Rough, limits: list[int]) -> Rough | None:
    """The solution with those constraints left out, if IPOPT finds one."""
    optimum = solver_for(rough).run(rough.optimum.grid, rough.scales, without=limits)
    return rough_of(rough.instance, optimum, False) if optimum.status in SOLVED else None


def refinements(rough: Rough, solver: Solver) -> Iterator[Rough]:
    """Solutions on ever finer meshes, cut where the error is."""
    horizon, most = rough.scales.time, max(MOST_CELLS, 4 * len(rough.u))
    for _ in range(MOST_MESHES):
        parts = np.ones(len(rough.u))
        hidden, trespass = rough.between_nodes
        parts[
            (trespass > tolerances.BETWEEN_NODES / 2) | (rough.defects > tolerances.FAITHFUL / 10)
        ] = 2
        if (indicator := rough.gains + rough.losses).max() > 0:
            order = np.argsort(-indicator)
            share = np.searchsorted(np.cumsum(indicator[order]), REFINED_SHARE * indicator.sum())
            parts[order[: share + 1]] = 2
            parts[indicator > 5 * indicator.mean()] = 4
        parts[hidden > 0] = 4
        if parts.sum() > most or solver.budget.spent or not (finer := solver.split(rough, parts)):
            return
        if runs_away([horizon, finer.scales.time]):
            raise SolveError(diagnosis.GROWS)
        if collapses([horizon, finer.scales.time]):
            raise SolveError(diagnosis.SHRINKS)
        yield (rough := finer)


@dataclass(frozen=True)
class Estimate:
    """A solution, the estimated error of its cost, and the size to judge that against."""

    rough: Rough
    error: float
    size: float


def as_it_is(rough: Rough) -> Estimate:
    return Estimate(rough, rough.advantage + float(rough.losses.sum()), rough.cost_size)


def converged(rough: Rough, tolerance: float, solver: Solver) -> Estimate:
    """Refine until the cost settles."""
    changes = [float(rough.losses.sum())] * 2
    meshes, tried = refinements(rough, solver), list[Estimate]()
    while True:
        # Two changes in a row, since one can be small by chance.
        error = max(changes[-1], changes[-2] / 2) + rough.advantage
        hidden, trespass = rough.between_nodes
        error += float(hidden @ np.diff(rough.t)) * rough.scales.cost / rough.scales.time
        tried.append(Estimate(rough, error, rough.cost_size))
        within = trespass.max() <= tolerances.BETWEEN_NODES and rough.is_faithful
        if error <= tolerance * rough.cost_size and within and len(changes) > 3:
            return tried[-1]
        if not (finer := next(meshes, None)):
            break
        changes.append(abs(finer.optimum.cost - rough.optimum.cost))
        rough = finer
    costs = [own.rough.optimum.cost for own in tried]
    had_features = any(own.rough.between_nodes.hidden.any() for own in tried)
    # At the edge of what can be reached, the multipliers and the error grow with the mesh.
    k = min(range(len(tried))[2:] or [-1], key=lambda k: tried[k].error)
    # A feature that moves with the state can hold each mesh at a false minimum of its own.
    error = max(tried[k].error, 2 * float(np.ptp(costs[k:])), had_features * float(np.ptp(costs)))
    return Estimate(tried[k].rough, error, tried[k].size)
