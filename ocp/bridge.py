"""Reading arcs, switching times and costates from a solution, as a guess for shooting."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise

import numpy as np

from . import tolerances
from .arcs import BANGS, OPPOSITE, SEED, Arc, Piece, Sketch, merged
from .curve import Curve
from .direct.rough import Rough
from .errors import InputError, unknown
from .laws import acting_controls, implied_ends
from .model import Model
from .numeric import Array
from .problem import ARC_NAMES
from .solution import Check, Solution, Status, Trajectory, trajectory

SHORT = 2  # cells; beside a switch, the grid shows false arcs this long


@dataclass(frozen=True)
class Run:
    """Cells on which one control follows one law."""

    law: str
    start: float
    end: float
    cells: int
    level: float  # the mean control, from 0 at its min to 1 at its max


def direct_solution(
    rough: Rough, reason: str, error: float, checks: dict[str, Check], status: Status = "approximate"
) -> Solution:
    model, grid = rough.model, rough.optimum.grid
    timeline = _timeline(rough, [_without_transitions(runs) for runs in _runs(rough)])
    multiplier = np.repeat(rough.multiplier[:, None], rough.z.shape[1], axis=1)
    path = trajectory(
        model,
        tuple(arc for arc, _, _ in timeline),
        (*(float(start) for _, start, _ in timeline), float(grid.t[-1])),
        grid.t,
        rough.z,
        {"control": rough.u, "switching": rough.switching, "constraint": rough.c, "multiplier": multiplier},
        on_grid=True,
    )
    objective = model.sign * rough.optimum.cost
    return Solution(status, reason, objective, model.named(rough.theta), checks, error, (), path)


def readings(rough: Rough) -> Iterator[Sketch]:
    """Ways to read the grid, the likeliest first."""
    runs, z = _runs(rough), Curve(rough.t, rough.z)
    active = _active_ends(rough.model, rough.theta, z, rough.optimum.grid.sigma)
    for tidy in (_without_transitions, _without_short_runs, list):
        pieces = [_piece(arc, a, b, z) for arc, a, b in _timeline(rough, [tidy(r) for r in runs])]
        yield Sketch(merged(pieces), active - implied_ends(rough.model, [p.arc for p in pieces]))


def _piece(arc: Arc, start: float, end: float, z: Curve) -> Piece:
    inside = np.nextafter(end, start)  # the costate may jump at the end
    return Piece(arc, end - start, lambda s: z(np.minimum(start + (end - start) * s, inside)))


def _active_ends(model: Model, theta: Array, z: Curve, sigma: Array) -> frozenset[int]:
    x = z.points[:, : model.n]
    ends = np.concatenate([x[0], x[-1]])
    _, psi, jacobian, *_ = model.boundary(ends, theta, sigma[0], sigma[-1], np.zeros(len(model.ends)))
    size = np.abs(jacobian.reshape(len(psi), 2 * model.n)) @ np.tile(np.ptp(x, axis=0), 2)
    tight = np.flatnonzero(psi > -tolerances.ON_LIMIT * size)
    return frozenset(int(k) for k in tight if not model.ends[k].equality)


def _runs(rough: Rough) -> list[list[Run]]:
    """For each control, the laws that it follows cell by cell."""
    model, scales, t = rough.model, rough.scales, rough.t
    low, high = model.bounds(rough.theta)
    u = rough.u.mean(axis=1)
    laws = np.empty(u.shape, object)
    laws[:] = ["singular" if degree == 1 else "regular" for degree in model.degrees]
    near = tolerances.AT_BOUND * scales.u
    # A barrier holds the control off a bound that the switching function only just prefers.
    laws[u <= low + near], laws[u >= high - near] = "min", "max"
    on_limit = (rough.c[:, [0, -1]] > -tolerances.ON_LIMIT * scales.c).all(axis=1)
    pressing = -rough.multiplier * scales.c / scales.H > -rough.c[:, [0, -1]].min(axis=1) / scales.c / tolerances.AT_BOUND**1.5
    for k, i in np.argwhere(on_limit | pressing):
        acting = acting_controls(model, i)[1]
        free = [j for j in acting if laws[k, j] in ("singular", "regular")]
        if free:
            laws[k, min(free, key=lambda j: model.degrees[j])] = model.constraints[i]
        elif model.mixed[i] and not acting:
            laws[k, 0] = model.constraints[i]
    level = (u - np.where(np.isfinite(low), low, 0)) / np.where(np.isfinite(high - low) & (high > low), high - low, scales.u)
    phase, result = rough.optimum.grid.phase, []
    for j in range(model.m):
        runs = []
        for (law, _), group in groupby(range(len(u)), lambda k: (laws[k, j], phase[k])):  # noqa: B023
            cells = list(group)
            mean = np.average(level[cells, j], weights=np.diff(t)[cells])
            runs.append(Run(law, t[cells[0]], t[cells[-1] + 1], len(cells), float(mean)))
        result.append(runs)
    return result


def _without_transitions(runs: list[Run]) -> list[Run]:
    """The runs, with each short singular one read as a switch that falls inside its cells."""
    result: list[Run] = []
    for k, run in enumerate(runs):
        before, after = runs[k - 1] if k else None, runs[k + 1] if k + 1 < len(runs) else None
        neighbours = [r for r in (before, after) if r]
        if run.law != "singular" or run.cells > SHORT or not neighbours:
            result.append(run)
            continue
        first, last = (r or _bang_beside(run, neighbours[0]) for r in (before, after))
        if first.law == last.law and first.law in BANGS:  # a pulse
            margin = (run.end - run.start) * (1 - abs(run.level - first.level)) / 2
            cuts = [run.start, run.start + margin, run.end - margin, run.end]
            laws = [first.law, OPPOSITE[first.law], first.law]
        else:
            share = (run.level - last.level) / (first.level - last.level or 1)
            cuts = [run.start, run.start + (run.end - run.start) * float(np.clip(share, 0.02, 0.98)), run.end]
            laws = [first.law, last.law]
        result += [replace(run, law=law, start=a, end=b) for law, (a, b) in zip(laws, pairwise(cuts), strict=True)]
    return result


def _bang_beside(run: Run, neighbour: Run) -> Run:
    """The bang arc that a transition at an end of the trajectory hides."""
    law = OPPOSITE.get(neighbour.law, "max" if run.level > neighbour.level else "min")
    return replace(run, law=law, level=float(law == "max"))


def _without_short_runs(runs: list[Run]) -> list[Run]:
    """The long runs, and the bang runs at the two ends, stretched to meet."""
    ends = (runs[0], runs[-1])
    kept = [r for r in runs if r.cells > SHORT or (r in ends and r.law in BANGS)] or runs
    cuts = [runs[0].start, *((a.end + b.start) / 2 for a, b in pairwise(kept)), runs[-1].end]
    return [replace(run, start=a, end=b) for run, (a, b) in zip(kept, pairwise(cuts), strict=True)]


def _timeline(rough: Rough, runs: list[list[Run]]) -> list[tuple[Arc, float, float]]:
    """The arcs that all controls' runs and the seams make together."""
    grid = rough.optimum.grid
    seams = grid.t[1:-1][np.diff(grid.phase) > 0]
    cuts = np.unique([*(run.start for own in runs for run in own), *seams, grid.t[-1]])
    timeline: list[tuple[Arc, float, float]] = []
    for a, b in pairwise(cuts):
        laws = tuple(next(r.law for r in reversed(own) if r.start <= a) for own in runs)
        cell = min(int(np.searchsorted(grid.t, (a + b) / 2, "right")), len(grid.u)) - 1
        arc = Arc(laws, tuple(bool(side) for side in grid.sigma[cell]))
        start = timeline.pop()[1] if timeline and timeline[-1][0] == arc else a
        timeline.append((arc, start, b))
    return timeline


def fits(model: Model, guess: Solution) -> bool:
    """Whether a guess's arcs mean the same in this model."""
    path = guess._path()
    laws = {law for arc in path.arcs for law in arc.laws}
    touches = any((arc.touch_start, arc.touch_end) != (None, None) for arc in path.arcs)
    return (
        laws <= {*ARC_NAMES, *model.constraints}
        and len(path.arcs[0].sides) == len(model.seams)
        and (not touches or path.names["constraint"] == model.constraints)
    )


def sketch_of(model: Model, theta: Array, path: Trajectory) -> Sketch:
    """A solution's own arcs. A missing costate is zero."""
    z, sigma = curve_of(path), np.array([arc.sides for arc in path.arcs], float)
    pieces = [_piece(arc, a, b, z) for arc, (a, b) in zip(path.arcs, pairwise(path.times), strict=True)]
    active = _active_ends(model, theta, z, sigma)
    return Sketch(tuple(pieces), active - implied_ends(model, path.arcs))


def curve_of(path: Trajectory) -> Curve:
    """(x, t, p, p_t) over time."""
    x = path.curves["state"]
    blank = Curve(x.breaks, np.zeros_like(x.values))
    p, H = path.curves.get("costate", blank), path.curves.get("hamiltonian", blank)
    return Curve(x.breaks, np.concatenate([x.values, x.grid[..., None], p.values, -H.values[..., :1]], axis=2))


def parse_structure(model: Model, theta: Array, structure: Sequence[str] | str) -> list[tuple[str, ...]]:
    """Each control's law on each arc, from the arcs' names."""
    names = structure.split() if isinstance(structure, str) else list(structure)
    if not names:
        raise InputError("the structure is empty; expected arcs such as ('max', 'singular', 'min')")
    low, high = model.bounds(theta)
    parsed = [tuple(str(name).split("/")) if model.m > 1 else (name,) for name in names]
    for name, laws in zip(names, parsed, strict=True):
        if len(laws) != model.m:
            raise InputError(f"the arc {name!r} needs one law for each control, joined by '/'")
        for j, (control, law) in enumerate(zip(model.controls, laws, strict=True)):
            if law not in (*ARC_NAMES, *model.constraints):
                raise InputError(unknown("arc", law, (*ARC_NAMES, *model.constraints)))
            if not np.isfinite({"min": low[j], "max": high[j]}.get(law, 0)):
                raise InputError(f"there is no {law} arc, since {control} has no {law}")
            if law == ("regular" if model.degrees[j] == 1 else "singular"):
                how = "linearly" if model.degrees[j] == 1 else "nonlinearly"
                raise InputError(f"there is no {law} arc, since {control} enters {how}")
    return parsed


def aligned(guess: Sketch, structure: list[tuple[str, ...]]) -> Sketch:
    """The given arcs, laid along a guess so that as much of it as can keeps its laws."""
    count = max(8, len(structure))
    slices = [p.part(a, b) for p in guess.pieces for a, b in pairwise(np.linspace(0, 1, count + 1))]

    def mismatch(wanted: tuple[str, ...], piece: Piece) -> float:
        pairs = zip(wanted, piece.arc.laws, strict=True)
        return abs(piece.duration) * sum((a != b) * (1 + (a in BANGS or b in BANGS)) for a, b in pairs)

    # Dynamic programming over which slice each arc starts at; an arc may get none.
    best: list[tuple[float, tuple[int, ...]]] = [(0.0, ())] * len(structure)
    for piece in slices:
        reachable = [min(best[: k + 1]) for k in range(len(structure))]
        best = [(cost + mismatch(structure[k], piece), (*owners, k)) for k, (cost, owners) in enumerate(reachable)]
    owners = np.array(min(best)[1])
    pieces: list[Piece] = []
    for k, laws in enumerate(structure):
        mine = np.flatnonzero(owners == k)
        for i in mine:
            pieces.append(replace(slices[i], arc=Arc(laws, slices[i].arc.sides)))
        if not mine.size:
            i = int(np.searchsorted(owners, k))
            at = slices[min(i, len(slices) - 1)].part(*(float(i == len(slices)),) * 2)
            pieces.append(Piece(Arc(laws, at.arc.sides), SEED * guess.horizon, at.z))
    return Sketch(merged(pieces), guess.active)
