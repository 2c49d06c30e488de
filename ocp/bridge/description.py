"""The arcs of an approximate answer, which describe its own control.

A guess for shooting may hold arcs that the grid only hints at, and leave out those that it shows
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
from .reading import LONG, Stretch, timeline_of
from .runs import SHORT, Run, switch_share

BRIEF = 1e-2  # of the horizon: a longer run of several cells is an arc, not a smeared switch


def direct_solution(
    collocation: CollocationSolution, reason: str, error: float, checks: dict[str, Check]
) -> Solution:
    """The grid as a solution, for the verifier."""
    model, horizon = collocation.model, collocation.t[-1] - collocation.t[0]
    brief = BRIEF * horizon
    timeline = timeline_of(collocation, partial(_with_switches, brief), rest=LONG * horizon)
    timeline = _switching_together(timeline, collocation.t, brief)
    others = {
        "control": collocation.u,
        "switching": collocation.switching,
        "constraint": collocation.c,
        "multiplier": np.repeat(collocation.multiplier[:, None], collocation.z.shape[1], axis=1),
    }
    times = (*(float(stretch.start) for stretch in timeline), float(collocation.t[-1]))
    arcs = tuple(stretch.arc for stretch in timeline)
    path = trajectory(
        collocation.instance, arcs, times, collocation.t, collocation.z, others, on_grid=True
    )
    objective, parameters = model.sign * collocation.nlp.cost, collocation.instance.parameters
    return Solution("failed", reason, objective, parameters, checks, error, (), path)


def _with_switches(brief: float, runs: list[Run]) -> list[Run]:
    """The runs, with each free one that only leads from one neighbour to the next given to them."""
    result = []
    for before, run, after in zip([None, *runs], runs, [*runs[1:], None], strict=False):
        rest, most_cells = run, int(run.law == "singular")
        if run.law in ("singular", "regular") and run.end - run.start < brief:
            first = _cells_at_the_bound(before, run.levels)
            last = len(run.levels) - _cells_at_the_bound(after, run.levels[first:][::-1])
            rest, most_cells = Run(run.law, run.t[first : last + 1], run.levels[first:last]), SHORT
        start, end = rest.start, rest.end
        if before and after and before.law != after.law and 0 < len(rest.levels) <= most_cells:
            old, new = before.levels[-1], after.levels[0]
            # A control beyond both its neighbours' is an arc, as from one limit to another.
            if abs(rest.level - np.clip(rest.level, *sorted([old, new]))) < tolerances.AT_BOUND:
                start = end = start + switch_share(rest.level, old, new) * (end - start)
        parts = (before, run.start, start), (run, start, end), (after, end, run.end)
        result += [own.over(a, b) for own, a, b in parts if own and b > a]
    return result


def _cells_at_the_bound(beside: Run | None, levels: Array) -> int:
    """How many cells, from the first, carry on the bang arc that is beside them."""
    if not beside or beside.law not in BANGS:
        return 0
    return int(np.cumprod(np.abs(levels - beside.level) < tolerances.BESIDE_A_SWITCH).sum())


def _switching_together(timeline: list[Stretch], t: Array, brief: float) -> list[Stretch]:
    """Two controls that switch at one instant are read up to a cell apart. What lies between the
    two readings goes to the stretch before."""
    kept = timeline[:1]
    for stretch, following in pairwise(timeline[1:]):
        before, arc, after = kept[-1].arc, stretch.arc, following.arc
        cells = np.ptp(np.interp([stretch.start, stretch.end], t, np.arange(len(t))))
        is_short = cells <= 1 and stretch.end - stretch.start < brief
        laws = zip(before.laws, arc.laws, after.laws, strict=True)
        has_no_law_of_its_own = all(own in (old, new) for old, own, new in laws)
        if is_short and has_no_law_of_its_own and before.sides == arc.sides == after.sides:
            kept[-1] = kept[-1]._replace(end=stretch.end)
        else:
            kept.append(stretch)
    return kept + timeline[1:][-1:]
