"""Solving the end of a horizon again, where it counts for too little for IPOPT to see.

Under a discount, the last part of the cost can be 1e-20 of the whole. IPOPT's answer there is set
by its barrier, and is no guess for shooting. But the rest of an optimal path is optimal from where
it starts (Bellman), so the head can be held still and the tail solved at its own size.
"""

from dataclasses import replace

import numpy as np

from ..statement.scales import local_sizes
from .attempt import Solver, guessed_scales
from .grid import Grid
from .ipopt import BARRIERS, SOLVED
from .rough import Rough, rough_of
from .transcription import Optimum, is_timed

SEEN, BLIND = (
    3e-2,
    1e-3,
)  # weights, over the head's: the tail starts at one if it falls to the other
MOST_TAILS = 40


def with_its_tail(solver: Solver, rough: Rough) -> Rough:
    instance, cells, level = rough.instance, len(rough.u), 1.0
    if not is_timed(instance, rough.optimum.grid) or rough.optimum.grid.phase[-1]:
        return rough
    for _ in range(MOST_TAILS):
        grid = rough.optimum.grid
        # Without the costate, whose noise would pass for weight.
        z = rough.z[:, ::2] * (np.arange(rough.z.shape[2]) < rough.model.n)
        z[..., rough.model.n :] = rough.z[-1, -1, rough.model.n :] * _is_constant(rough)
        weight = local_sizes(instance, rough.scales, z, rough.u[:, ::2], grid.sigma).weight
        ahead = np.maximum.accumulate(weight[::-1])[::-1]
        first = int(np.searchsorted(-ahead, -SEEN * level, "right"))
        if ahead[-1] > BLIND * level or first > cells - 3 or solver.budget.spent:
            break
        level = float(ahead[first])
        if not (tail := _tail(solver, rough, first, level)):
            break
        rough = rough_of(instance, _spliced(rough.optimum, tail, first), rough.fenced)
    return rough


def _is_constant(rough: Rough) -> np.ndarray:
    """Whether each costate is, as that of a state which only adds up the cost."""
    p = rough.z[..., rough.model.n :]
    return np.ptp(p, axis=(0, 1)) < BLIND * np.abs(p[-1, -1])


def _tail(solver: Solver, rough: Rough, first: int, level: float) -> Optimum | None:
    """From the values where it starts, held on; those that IPOPT left there mean nothing."""
    grid = rough.optimum.grid
    x, u = grid.x.copy(), grid.u.copy()
    x[first:, :-1], u[first:] = x[first, :-1], u[first - 1].mean(axis=0)
    held = replace(grid, x=x, u=u)
    scales = guessed_scales(rough.instance, held)
    scales = replace(scales, cost=level * min(scales.cost, rough.nlp_scales.cost) / 100)
    for barrier in dict.fromkeys([rough.optimum.barrier, *BARRIERS]):
        optimum = solver.run(held, scales, barrier=barrier, frozen=first)
        if optimum.status in SOLVED:
            return optimum
    return None


def _spliced(head: Optimum, tail: Optimum, first: int) -> Optimum:
    def both(name: str) -> np.ndarray:
        return np.concatenate([getattr(head, name)[:first], getattr(tail, name)[first:]])

    parts = {name: both(name) for name in ("running", "p", "at_nodes", "within")}
    parts |= {"stages": both("stages")} if head.stages is not None else {}
    grid: Grid = tail.grid
    change = float((tail.running - head.running)[first:].sum())
    return replace(head, grid=grid, bias=head.bias + abs(change), **parts)  # type: ignore[arg-type]
