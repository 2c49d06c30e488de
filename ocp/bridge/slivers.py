"""Leaving out slivers: very short arcs that are only rounding, or a double root at zero length."""

from contextlib import suppress

import numpy as np

from ..errors import NoLaw
from ..indirect.bvp_solution import BvpSolution, solve_bvp, with_refined_mesh
from ..indirect.certify import Verifier, certified
from ..numerics import tolerances
from .edits import omissions

MOST_SLIVERS = 8  # that are left out one at a time, since each trial solves a BVP
RESTORED = 0.1  # of its length, that a real arc may miss; a double root misses about half


def without_slivers(result: BvpSolution, verify: Verifier) -> BvpSolution:
    """Return the same extremal without its slivers, as far as it then verifies at the same cost.

    They are left out all at once, and failing that one at a time.
    """
    doubtful = _doubtful_arcs(result)
    trials = [set(doubtful)] if len(doubtful) > 1 else []
    trials += [{k} for k in doubtful[:MOST_SLIVERS]]
    same_cost = tolerances.SAME_COST * result.bvp.scales.cost
    for gone in trials:
        for guess in omissions(result.model, result.structure_guess, gone):
            with suppress(NoLaw):
                other = with_refined_mesh(solve_bvp(result.instance, guess))
                is_same = (
                    other.meets_conditions
                    and abs(other.root.at.cost - result.root.at.cost) < same_cost
                )
                if is_same and (verdict := certified(other, verify)).accepted:
                    return without_slivers(verdict.bvp_solution, verify)
    return result


def _doubtful_arcs(result: BvpSolution) -> list[int]:
    """Return the very short arcs whose lengths the equations do not determine, the shortest first.

    Each is set to zero, and the residual is disturbed by the error that a mesh may have. One step
    of Newton's method then brings back a simple root, but not a double one or rounding.
    """
    bvp, shares = result.bvp, result.durations / np.abs(result.durations).sum()
    short = np.argsort(shares)[: np.count_nonzero(shares < tolerances.SLIVER)]
    if not short.size or shares.min() < -tolerances.CHECK:
        return []
    if factor := bvp.linearise(result.instance, result.y):
        y, places = result.y.copy(), np.arange(len(result.y))[bvp.durations][short]
        y[places] = 0
        residual = bvp.evaluate(result.instance, y).residual
        noise = tolerances.DEFECT * np.random.default_rng(0).standard_normal(len(residual))
        miss = (y - factor.solve(residual + noise) - result.y)[places]
        short = short[~(np.abs(miss) < RESTORED * result.y[places])]
    return list(map(int, short))
