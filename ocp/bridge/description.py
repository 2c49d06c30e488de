"""The arcs of an approximate answer, which describe its own control.

A guess for shooting may hold arcs that the mesh only hints at, and leave out those that it shows
badly. Here each cell keeps the law that its control follows, unless it holds a switch.
"""

from functools import partial
from itertools import pairwise

import numpy as np

from ..direct.collocation import CollocationSolution
from ..numerics import tolerances
from ..numerics.kernels import Array
from ..result.solution import Check, Solution
from ..result.trajectory import trajectory
from ..theory.arcs import BANGS
from .reading import LONG_ARC, TimedArc, timed_arcs
from .runs import SHORT_RUN, CellRun, switch_share

BRIEF = 1e-2  # of the horizon: a longer run of several cells is an arc, not a smeared switch


def direct_solution(
    collocation: CollocationSolution, reason: str, error: float, checks: dict[str, Check]
) -> Solution:
    """Return a collocation solution as a `Solution`. Its status is "failed" until verified."""
    instance, t = collocation.instance, collocation.t
    horizon = t[-1] - t[0]
    brief = BRIEF * horizon
    timed = timed_arcs(collocation, partial(_with_switches, brief), least_stay=LONG_ARC * horizon)
    timed = _switching_together(timed, t, brief)
    curves = {
        "control": collocation.u,
        "switching": collocation.switching,
        "constraint": collocation.c,
        "multiplier": np.repeat(collocation.multiplier[:, None], collocation.z.shape[1], axis=1),
    }
    arcs = tuple(each.arc for each in timed)
    times = (*(float(each.start) for each in timed), float(t[-1]))
    path = trajectory(instance, arcs, times, t, collocation.z, curves, on_grid=True)
    objective = collocation.model.sign * collocation.nlp.cost
    return Solution("failed", reason, objective, instance.parameters, checks, error, (), path)


def _with_switches(brief: float, runs: list[CellRun]) -> list[CellRun]:
    """Return the runs, with each free one that only leads from one neighbour's control to the
    other's shared between them."""
    result = []
    for before, run, after in zip([None, *runs], runs, [*runs[1:], None], strict=False):
        core, most_cells = run, int(run.law == "singular")
        if run.law in ("singular", "regular") and run.end - run.start < brief:
            first = _cells_at_the_bound(before, run.levels)
            last = run.cells - _cells_at_the_bound(after, run.levels[first:][::-1])
            core = CellRun(run.law, run.t[first : last + 1], run.levels[first:last])
            most_cells = SHORT_RUN
        start, end = core.start, core.end
        if before and after and before.law != after.law and 0 < core.cells <= most_cells:
            old, new = before.levels[-1], after.levels[0]
            # A control beyond both its neighbours' is an arc, as from one limit to another.
            if abs(core.level - np.clip(core.level, *sorted([old, new]))) < tolerances.AT_BOUND:
                start = end = start + switch_share(core.level, old, new) * (end - start)
        spans = (before, run.start, start), (run, start, end), (after, end, run.end)
        result += [owner.over(a, b) for owner, a, b in spans if owner and b > a]
    return result


def _cells_at_the_bound(beside: CellRun | None, levels: Array) -> int:
    """Return how many cells, from the first, continue the bang arc that is beside them."""
    if not beside or beside.law not in BANGS:
        return 0
    return int(np.cumprod(np.abs(levels - beside.level) < tolerances.BESIDE_A_SWITCH).sum())


def _switching_together(arcs: list[TimedArc], edges: Array, brief: float) -> list[TimedArc]:
    """Return the arcs, with two controls that switch within a cell of each other switching at
    the later of the two times."""
    kept = arcs[:1]
    for timed, following in pairwise(arcs[1:]):
        before, arc, after = kept[-1].arc, timed.arc, following.arc
        is_short = timed.cells(edges) <= 1 and timed.end - timed.start < brief
        laws = zip(before.laws, arc.laws, after.laws, strict=True)
        mixes_its_neighbours = all(law in (old, new) for old, law, new in laws)
        if is_short and mixes_its_neighbours and before.sides == arc.sides == after.sides:
            kept[-1] = kept[-1]._replace(end=timed.end)
        else:
            kept.append(timed)
    return kept + arcs[1:][-1:]
