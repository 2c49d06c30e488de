"""From a direct solution to finer meshes, and to an estimate of its error."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..errors import SolveError
from ..numerics import tolerances
from ..numerics.budget import Budget
from . import diagnosis
from .attempt import Solver, collapses, runs_away
from .collocation import CollocationSolution, collocation_from
from .ipopt import SOLVED

MOST_CELLS = 3000  # or four times the first mesh's, if that is more
MOST_MESHES = 16
MOST_SPLITS = 6  # to make a solution faithful
REFINED_SHARE = 0.95  # of the estimated error lies in the cells that a refinement splits
WORK = 1_500_000  # iterations times unknowns, over the meshes; a few seconds


def solver_for(collocation: CollocationSolution) -> Solver:
    """With a budget for refining it."""
    work = max(WORK, 500 * collocation.nlp.grid.x.size)
    return Solver(
        collocation.instance,
        Budget(work, "iterations times unknowns"),
        barrier=collocation.nlp.barrier,
    )


def with_small_defects(solver: Solver, collocation: CollocationSolution) -> CollocationSolution:
    """With cells wherever the dynamics are not followed, or a narrow feature is stepped over.

    It gives up when the defects do not fall: the optimiser is then living on them.
    """
    for _ in range(MOST_SPLITS):
        wrong = (collocation.defects > tolerances.CELL_DEFECT / 4) & (
            not collocation.has_small_defects
        )
        parts = np.where(
            wrong, np.clip((16 * collocation.defects / tolerances.CELL_DEFECT) ** 0.25, 2, 4), 1
        )
        hidden, trespass = collocation.between_nodes
        # A limit with no multiplier on a cell that breaks it was not seen there at all.
        unseen = (
            np.abs(collocation.multiplier * collocation.scales.c).max(axis=1, initial=0)
            < tolerances.ON_LIMIT * collocation.scales.H
        )
        missed = (hidden > 0) | (
            trespass > np.where(unseen, tolerances.BETWEEN_NODES, tolerances.CELL_DEFECT)
        )
        parts[missed] = 4
        if (
            parts.max() == 1
            or solver.budget.spent
            or not (finer := solver.split(collocation, parts))
        ):
            break
        if runs_away([collocation.scales.time, finer.scales.time]) and finer.has_moderate_defects:
            raise SolveError(diagnosis.GROWS)
        if (unseen & (trespass > tolerances.BETWEEN_NODES)).any() and solver.barrier != "warm":
            # A new limit can throw IPOPT to the far side of an obstacle, unless it keeps near.
            near = replace(solver, barrier="warm").split(collocation, parts)
            finer = min(finer, near or finer, key=lambda own: own.nlp.cost)
        if (
            wrong.any()
            and not finer.defects.max() < 0.7 * collocation.defects.max()
            and not missed.any()
        ):
            break
        collocation = finer
    return collocation


def without_limits(
    collocation: CollocationSolution, limits: list[int]
) -> CollocationSolution | None:
    """The solution with those constraints left out, if IPOPT finds one."""
    result = solver_for(collocation).run(collocation.nlp.grid, collocation.scales, without=limits)
    return (
        collocation_from(collocation.instance, result, False) if result.status in SOLVED else None
    )


def refinements(collocation: CollocationSolution, solver: Solver) -> Iterator[CollocationSolution]:
    """Solutions on ever finer meshes, cut where the error is."""
    horizon, most = collocation.scales.time, max(MOST_CELLS, 4 * len(collocation.u))
    for _ in range(MOST_MESHES):
        parts = np.ones(len(collocation.u))
        hidden, trespass = collocation.between_nodes
        parts[
            (trespass > tolerances.BETWEEN_NODES / 2)
            | (collocation.defects > tolerances.CELL_DEFECT / 10)
        ] = 2
        if (indicator := collocation.gains + collocation.losses).max() > 0:
            order = np.argsort(-indicator)
            share = np.searchsorted(np.cumsum(indicator[order]), REFINED_SHARE * indicator.sum())
            parts[order[: share + 1]] = 2
            parts[indicator > 5 * indicator.mean()] = 4
        parts[hidden > 0] = 4
        if (
            parts.sum() > most
            or solver.budget.spent
            or not (finer := solver.split(collocation, parts))
        ):
            return
        if runs_away([horizon, finer.scales.time]):
            raise SolveError(diagnosis.GROWS)
        if collapses([horizon, finer.scales.time]):
            raise SolveError(diagnosis.SHRINKS)
        yield (collocation := finer)


@dataclass(frozen=True)
class Estimate:
    """A solution, the estimated error of its cost, and the size to judge that against."""

    collocation: CollocationSolution
    error: float
    size: float


def as_it_is(collocation: CollocationSolution) -> Estimate:
    return Estimate(
        collocation, collocation.advantage + float(collocation.losses.sum()), collocation.cost_size
    )


def converged(collocation: CollocationSolution, tolerance: float, solver: Solver) -> Estimate:
    """Refine until the cost settles."""
    changes = [float(collocation.losses.sum())] * 2
    meshes, tried = refinements(collocation, solver), list[Estimate]()
    while True:
        # Two changes in a row, since one can be small by chance.
        error = max(changes[-1], changes[-2] / 2) + collocation.advantage
        hidden, trespass = collocation.between_nodes
        error += (
            float(hidden @ np.diff(collocation.t))
            * collocation.scales.cost
            / collocation.scales.time
        )
        tried.append(Estimate(collocation, error, collocation.cost_size))
        within = trespass.max() <= tolerances.BETWEEN_NODES and collocation.has_small_defects
        if error <= tolerance * collocation.cost_size and within and len(changes) > 3:
            return tried[-1]
        if not (finer := next(meshes, None)):
            break
        changes.append(abs(finer.nlp.cost - collocation.nlp.cost))
        collocation = finer
    costs = [own.collocation.nlp.cost for own in tried]
    had_features = any(own.collocation.between_nodes.hidden.any() for own in tried)
    # At the edge of what can be reached, the multipliers and the error grow with the mesh.
    k = min(range(len(tried))[2:] or [-1], key=lambda k: tried[k].error)
    # A feature that moves with the state can hold each mesh at a false minimum of its own.
    error = max(tried[k].error, 2 * float(np.ptp(costs[k:])), had_features * float(np.ptp(costs)))
    return Estimate(tried[k].collocation, error, tried[k].size)
