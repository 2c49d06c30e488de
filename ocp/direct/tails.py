"""Solving the end of a horizon again, where it counts for too little for IPOPT to see.

Under a discount, the last part of the cost can be 1e-20 of the whole. IPOPT's answer there is set
by its barrier, and is no guess for shooting. But the rest of an optimal path is optimal from where
it starts (Bellman), so the head can be held still and the tail solved at its own size.
"""

from dataclasses import replace

import numpy as np

from ..statement.scales import local_sizes
from .attempt import Solver, guessed_scales
from .collocation import CollocationSolution, collocation_from
from .grid import Grid
from .ipopt import BARRIERS, SOLVED
from .transcription import NlpResult, is_timed

SEEN, BLIND = (
    3e-2,
    1e-3,
)  # weights, over the head's: the tail starts at one if it falls to the other
MOST_TAILS = 40


def with_its_tail(solver: Solver, collocation: CollocationSolution) -> CollocationSolution:
    instance, cells, level = collocation.instance, len(collocation.u), 1.0
    if not is_timed(instance, collocation.nlp.grid) or collocation.nlp.grid.phase[-1]:
        return collocation
    for _ in range(MOST_TAILS):
        grid = collocation.nlp.grid
        # Without the costate, whose noise would pass for weight.
        z = collocation.z[:, ::2] * (np.arange(collocation.z.shape[2]) < collocation.model.n)
        z[..., collocation.model.n :] = collocation.z[-1, -1, collocation.model.n :] * _is_constant(
            collocation
        )
        weight = local_sizes(
            instance, collocation.scales, z, collocation.u[:, ::2], grid.sigma
        ).weight
        ahead = np.maximum.accumulate(weight[::-1])[::-1]
        first = int(np.searchsorted(-ahead, -SEEN * level, "right"))
        if ahead[-1] > BLIND * level or first > cells - 3 or solver.budget.spent:
            break
        level = float(ahead[first])
        if not (tail := _tail(solver, collocation, first, level)):
            break
        collocation = collocation_from(
            instance, _spliced(collocation.nlp, tail, first), collocation.keeps_sides
        )
    return collocation


def _is_constant(collocation: CollocationSolution) -> np.ndarray:
    """Whether each costate is, as that of a state which only adds up the cost."""
    p = collocation.z[..., collocation.model.n :]
    return np.ptp(p, axis=(0, 1)) < BLIND * np.abs(p[-1, -1])


def _tail(
    solver: Solver, collocation: CollocationSolution, first: int, level: float
) -> NlpResult | None:
    """From the values where it starts, held on; those that IPOPT left there mean nothing."""
    grid = collocation.nlp.grid
    x, u = grid.x.copy(), grid.u.copy()
    x[first:, :-1], u[first:] = x[first, :-1], u[first - 1].mean(axis=0)
    held = replace(grid, x=x, u=u)
    scales = guessed_scales(collocation.instance, held)
    scales = replace(scales, cost=level * min(scales.cost, collocation.nlp_scales.cost) / 100)
    for barrier in dict.fromkeys([collocation.nlp.barrier, *BARRIERS]):
        result = solver.run(held, scales, barrier=barrier, frozen=first)
        if result.status in SOLVED:
            return result
    return None


def _spliced(head: NlpResult, tail: NlpResult, first: int) -> NlpResult:
    def both(name: str) -> np.ndarray:
        return np.concatenate([getattr(head, name)[:first], getattr(tail, name)[first:]])

    parts = {name: both(name) for name in ("running", "p", "at_nodes", "within")}
    parts |= {"stages": both("stages")} if head.stages is not None else {}
    grid: Grid = tail.grid
    change = float((tail.running - head.running)[first:].sum())
    return replace(head, grid=grid, bias=head.bias + abs(change), **parts)  # type: ignore[arg-type]
