"""Which law each control follows on each cell of a grid, and what the short runs hide."""

from dataclasses import dataclass, replace
from itertools import groupby, pairwise

import numpy as np

from ..direct.collocation import CollocationSolution
from ..numerics import tolerances
from ..numerics.kernels import Array
from ..statement.declarations import ARC_NAMES
from ..statement.model import action_on
from ..theory.arcs import BANGS, OPPOSITE, curved, equalities, holders

SHORT = 2  # cells; beside a switch, the grid shows false arcs this long
ABRUPT = 4.0  # an end cell that steps this many times more than the next hides a bang arc
PULL = 10.0
SAG = 1e-4
LEAST_SHARE = 1e-3  # of its cells, that a hidden arc is first given


@dataclass(frozen=True, eq=False)
class Run:
    """Cells on which one control follows one law."""

    law: str
    t: Array  # their edges
    levels: Array  # the control on each, from 0 at its min to 1 at its max

    @property
    def start(self) -> float:
        return float(self.t[0])

    @property
    def end(self) -> float:
        return float(self.t[-1])

    @property
    def level(self) -> float:
        return float(np.average(self.levels, weights=np.diff(self.t)))

    def over(self, start: float, end: float) -> "Run":
        return replace(self, t=np.array([start, end]))


def runs_of(collocation: CollocationSolution, rest: float = np.inf) -> list[list[list[Run]]]:
    """The runs of each control, between each two seams.

    A control that stays at a bound for the time `rest` is on it, even if nothing pulls it there.
    """
    model, scales, t = collocation.model, collocation.scales, collocation.t
    low, high = collocation.instance.bounds_on(collocation.nlp.grid.sigma)
    u = collocation.u.mean(axis=1)
    laws = np.empty(u.shape, object)
    laws[:] = np.where(curved(model, equalities(model)), "regular", "singular")
    at_bound = tolerances.AT_BOUND * scales.u
    # An interior-point method leaves the product of a slack and its multiplier small. Beside a
    # control that enters nonlinearly, the multiplier of a bound that holds is the larger.
    pull = np.array([1, 0, 4, 0, 1]) / 6 @ collocation.switching * scales.u**2 / scales.H
    pulled = np.minimum(at_bound, PULL * np.abs(pull) + tolerances.NLP * scales.u)
    near = np.where(model.linear, at_bound, pulled)
    for i, a, b in contacts(collocation):
        if (action := action_on(model, i)).order > 1 and b - a > SHORT:
            for j in action.controls:  # the grid makes it swing from cell to cell
                u[a + 1 : b - 1, j] = np.convolve(u[a:b, j], [0.25, 0.5, 0.25], "valid")
    for mode, bound, sign in (("min", low, 1), ("max", high, -1)):
        gap = sign * (u - bound)
        close = (gap <= near) | _lasting(gap <= at_bound, t, rest)
        laws[close & _is_defined_at(collocation, close, bound)] = mode
    laws[low == high] = "min"
    room = -collocation.c[:, [0, -1]].min(axis=1) / scales.c
    active = room < np.where(model.mixed, tolerances.AT_BOUND, tolerances.ON_LIMIT)
    for i, a, b in contacts(collocation):
        if action_on(model, i).order > 1:  # one or two cells are a touch point
            active[a:b, i] = b - a > SHORT
    active |= model.equalities
    for k in np.flatnonzero(active.any(axis=1)):
        free = tuple(j for j in range(model.m) if laws[k, j] not in BANGS)
        limits = sorted(np.flatnonzero(active[k]).tolist(), key=lambda i: not model.equalities[i])
        for j, i in holders(model, free, limits).items():
            laws[k, j] = model.constraints[i]
    width = np.where(np.isfinite(high - low) & (high > low), high - low, scales.u)
    levels = (u - np.where(np.isfinite(low), low, 0)) / width
    phases = np.split(np.arange(len(u)), 1 + np.flatnonzero(np.diff(collocation.nlp.grid.phase)))

    def runs(j: int, cells: Array) -> list[Run]:
        groups = ((law, list(group)) for law, group in groupby(cells, lambda k: laws[k, j]))
        return [
            Run(str(law), t[group[0] : group[-1] + 2], levels[group, j]) for law, group in groups
        ]

    return [[runs(j, cells) for cells in phases] for j in range(model.m)]


def _lasting(holds: Array, t: Array, least: float) -> Array:
    """Of the cells on which something `holds`, by cell and control, those in a row that takes at
    least so long."""
    starts = np.maximum.accumulate(np.where(holds, t[0], t[1:, None]))
    ends = np.minimum.accumulate(np.where(holds, t[-1], t[:-1, None])[::-1])[::-1]
    return np.asarray(holds & (ends - starts >= least))


def _is_defined_at(collocation: CollocationSolution, close: Array, bound: Array) -> Array:
    """Whether each control can rest on a bound; one under a logarithm or a root cannot on 0."""
    defined, model = np.ones(collocation.model.m, bool), collocation.model
    for j in np.flatnonzero(close.any(axis=0) & ~model.linear):
        k = close[:, j].argmax()
        u = np.where(np.arange(model.m) == j, bound[k], collocation.u[k, 0])
        slopes = collocation.instance.gradients(
            collocation.z[k, :1, : model.n], u, collocation.nlp.grid.sigma[k]
        )
        defined[j] = np.isfinite(
            slopes.f[..., model.n + j].sum() + slopes.L[..., model.n + j].sum()
        )
    return defined


def contacts(collocation: CollocationSolution) -> list[tuple[int, int, int]]:
    """Each state constraint, with the first and last node of each contact with it."""
    room = -np.vstack([collocation.c[:, 0], collocation.c[-1:, -1]]) / collocation.scales.c
    room[1:] = np.where(
        collocation.nlp.within > collocation.nlp.at_nodes[:, 1],
        -collocation.c.max(axis=1) / collocation.scales.c,
        room[1:],
    )
    found = []
    for i in np.flatnonzero((room < tolerances.ON_LIMIT).any(axis=0)).tolist():
        if not collocation.model.mixed[i]:
            nodes = np.flatnonzero(room[:, i] < tolerances.ON_LIMIT)
            # Between the nodes that hold it, a grid sags a little from a limit of higher order.
            sags = np.maximum.reduceat(room[:, i], nodes)[:-1] < SAG
            apart = (np.diff(nodes) > SHORT) & ~(sags & (action_on(collocation.model, i).order > 1))
            groups = np.split(nodes, 1 + np.flatnonzero(apart))
            found += [(i, int(group[0]), int(group[-1])) for group in groups]
    return found


def with_hidden_bangs(runs: list[Run]) -> list[Run]:
    """Like `without_transitions`, having first cut off an end cell whose control steps abruptly."""
    runs = list(runs)
    for end in (0, -1):
        run = runs[end]
        if run.law == "singular" and len(run.levels) > SHORT + 1:
            steps = np.abs(np.diff(run.levels[:3] if end == 0 else run.levels[:-4:-1]))
            if steps[0] > ABRUPT * steps[1] + tolerances.AT_BOUND / 10:
                cut = 1 if end == 0 else len(run.levels) - 1
                parts = [
                    Run(run.law, run.t[: cut + 1], run.levels[:cut]),
                    Run(run.law, run.t[cut:], run.levels[cut:]),
                ]
                runs = [*parts, *runs[1:]] if end == 0 else [*runs[:-1], *parts]
    return without_transitions(_with_shifted_switches(_with_bangs_beside_limits(runs)))


def _with_bangs_beside_limits(runs: list[Run]) -> list[Run]:
    """Between a limit and a singular arc, a cell whose control lies abruptly beyond both theirs
    hides a bang arc."""
    runs = list(runs)
    for k in reversed(range(len(runs) - 1)):
        for inward, singular, held in ((1, k + 1, k), (-1, k, k + 1)):
            run, other = runs[singular], runs[held]
            if run.law != "singular" or other.law in ARC_NAMES or len(run.levels) <= SHORT + 1:
                continue
            (edge, smooth, following), t = run.levels[::inward][:3], run.t[::inward].copy()
            beyond = edge - np.clip(edge, *sorted([smooth, other.levels[::inward][-1]]))
            if abs(beyond) > ABRUPT * abs(following - smooth) + tolerances.AT_BOUND:
                share = np.clip((edge - smooth) / ((beyond > 0) - smooth), LEAST_SHARE, 0.95)
                span = [t[0], t[0] + share * (t[1] - t[0])]
                bang = replace(run, law="max" if beyond > 0 else "min").over(*sorted(span))
                t[0] = span[1]
                levels = np.append(smooth, run.levels[::inward][1:])
                runs[singular] = Run(run.law, t[::inward], levels[::inward])
                runs.insert(k + 1, replace(bang, levels=np.array([float(beyond > 0)])))
                break
    return runs


def _with_shifted_switches(runs: list[Run]) -> list[Run]:
    """A switch between a bang and a singular arc, moved into the cell that it really falls in."""
    runs = list(runs)
    for k in range(len(runs) - 1):
        for edge, singular, bang in ((0, k + 1, k), (-1, k, k + 1)):
            run = runs[singular]
            if run.law == "singular" and runs[bang].law in BANGS and len(run.levels) > SHORT + 2:
                inward = -1 if edge else 1
                levels, t = run.levels[::inward], run.t[::inward]
                smooth = levels[1:4].mean()
                share = np.clip((levels[0] - smooth) / (runs[bang].level - smooth), 0, 0.95)
                for i, end in ((singular, edge), (bang, -1 - edge)):
                    runs[i] = replace(runs[i], t=runs[i].t.copy())
                    runs[i].t[end] = t[0] + share * (t[1] - t[0])
    return runs


def without_transitions(runs: list[Run]) -> list[Run]:
    """The runs, with each short singular one read as a switch that falls inside its cells."""
    result: list[Run] = []
    for k, run in enumerate(runs):
        if run.law != "singular" or len(run.levels) > SHORT or len(runs) == 1:
            result.append(run)
            continue
        sides = [
            (runs[i].law, runs[i].levels[edge])
            for i, edge in ((k - 1, -1), (k + 1, 0))
            if 0 <= i < len(runs)
        ]
        if len(sides) == 1:  # at an end of the trajectory, the other side is a bang arc
            law = OPPOSITE.get(sides[0][0], "max" if run.level > sides[0][1] else "min")
            sides.insert(1 if k else 0, (law, float(law == "max")))
        (first, before), (last, after) = sides
        if first == last and first in BANGS:  # a pulse
            margin = (1 - abs(run.level - before)) / 2
            laws, shares = [first, OPPOSITE[first], first], [0, margin, 1 - margin, 1]
        else:
            laws, shares = [first, last], [0, switch_share(run.level, before, after), 1]
        cuts = np.interp(shares, [0, 1], [run.start, run.end])
        result += [
            replace(run, law=law).over(a, b)
            for law, (a, b) in zip(laws, pairwise(cuts), strict=True)
        ]
    return result


def switch_share(level: float, before: float, after: float) -> float:
    """The share of some cells after which a switch between two levels keeps their mean `level`."""
    share = (level - after) / (before - after or 1)
    return float(np.clip(share, LEAST_SHARE, 1 - LEAST_SHARE))


def without_short_runs(runs: list[Run]) -> list[Run]:
    """The long runs, and the bang runs at the two ends, stretched to meet."""
    ends = (runs[0], runs[-1])
    kept = [r for r in runs if len(r.levels) > SHORT or (r in ends and r.law in BANGS)] or runs
    cuts = [runs[0].start, *((a.end + b.start) / 2 for a, b in pairwise(kept)), runs[-1].end]
    return [run.over(a, b) for run, (a, b) in zip(kept, pairwise(cuts), strict=True)]
