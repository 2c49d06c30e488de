"""Leaving out an arc that is only rounding, or a double root."""

from contextlib import suppress

import numpy as np

from ..errors import NoLaw
from ..indirect.bvp_solution import BvpSolution, solve_bvp, with_refined_mesh
from ..indirect.certify import Verifier, certified
from ..numerics import tolerances
from .edits import omissions

MOST_SLIVERS = 8  # that are left out one at a time, since each trial costs a shot
RESTORED = 0.1  # of its length, that a real arc may miss; a double root misses about half


def without_slivers(bvp_solution: BvpSolution, verify: Verifier) -> BvpSolution:
    """The same extremal without the arcs that are rounding or a double root, if it verifies."""
    short = _doubtful_arcs(bvp_solution)
    trials = [set(short)] * (len(short) > 1) + [{k} for k in short[:MOST_SLIVERS]]
    same_cost = tolerances.SAME_COST * bvp_solution.bvp.scales.cost
    for structure_guess in (
        own
        for gone in trials
        for own in omissions(bvp_solution.model, bvp_solution.structure_guess, gone)
    ):
        with suppress(NoLaw):
            other = with_refined_mesh(solve_bvp(bvp_solution.instance, structure_guess))
            is_same = (
                other.is_candidate
                and abs(other.root.at.cost - bvp_solution.root.at.cost) < same_cost
            )
            if is_same and (verdict := certified(other, verify)).accepted:
                return without_slivers(verdict.bvp_solution, verify)
    return bvp_solution


def _doubtful_arcs(bvp_solution: BvpSolution) -> list[int]:
    """The very short arcs whose lengths the equations do not determine, the shortest first.

    Each is set to zero, and the residual is disturbed by the error that a mesh may have. One step
    of Newton's method then brings back a simple root, but not a double one or rounding.
    """
    bvp, shares = bvp_solution.bvp, bvp_solution.durations / np.abs(bvp_solution.durations).sum()
    short = np.argsort(shares)[: np.count_nonzero(shares < tolerances.SLIVER)]
    if not short.size or shares.min() < -tolerances.CHECK:
        return []
    if factor := bvp.linearise(bvp_solution.instance, bvp_solution.y):
        y, places = bvp_solution.y.copy(), np.arange(len(bvp_solution.y))[bvp.durations][short]
        y[places] = 0
        residual = bvp.evaluate(bvp_solution.instance, y).residual
        noise = tolerances.DEFECT * np.random.default_rng(0).standard_normal(len(residual))
        miss = (y - factor.solve(residual + noise) - bvp_solution.y)[places]
        short = short[~(np.abs(miss) < RESTORED * bvp_solution.y[places])]
    return list(map(int, short))
