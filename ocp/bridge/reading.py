"""Reading arcs, switching times and costates from a solution, as a guess for shooting."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..direct.rough import Rough
from ..errors import InputError, NoLaw, unknown
from ..numerics import tolerances
from ..numerics.curve import Curve
from ..numerics.kernels import Array
from ..result.solution import Check, Solution
from ..result.trajectory import Trajectory, trajectory
from ..statement.model import Model
from ..statement.problem import ARC_NAMES
from ..theory.arcs import BANGS, SEED, Arc, Piece, Sketch, merged
from ..theory.laws import acting_controls, implied_ends, law_of
from .runs import (
    SHORT,
    Run,
    contacts,
    runs_of,
    with_hidden_bangs,
    without_short_runs,
    without_transitions,
)


def direct_solution(rough: Rough, reason: str, error: float, checks: dict[str, Check]) -> Solution:
    model, grid = rough.model, rough.optimum.grid
    timeline = _timeline(rough, without_transitions)
    multiplier = np.repeat(rough.multiplier[:, None], rough.z.shape[1], axis=1)
    path = trajectory(
        model,
        tuple(arc for arc, _, _ in timeline),
        (*(float(start) for _, start, _ in timeline), float(grid.t[-1])),
        grid.t,
        rough.z,
        {
            "control": rough.u,
            "switching": rough.switching,
            "constraint": rough.c,
            "multiplier": multiplier,
        },
        on_grid=True,
    )
    objective = model.sign * rough.optimum.cost
    return Solution(
        "approximate", reason, objective, model.named(rough.theta), checks, error, (), path
    )


def readings(rough: Rough) -> Iterator[Sketch]:
    """Ways to read the grid, the likeliest first."""
    z = Curve(rough.t, rough.z)
    active = _active_ends(rough.model, rough.theta, z, rough.optimum.grid.sigma)
    for tidy in (with_hidden_bangs, without_transitions, without_short_runs):
        pieces = [_piece(arc, a, b, z) for arc, a, b in _timeline(rough, tidy)]
        for i, a, b in contacts(rough):
            if b - a <= SHORT and a > 0 and b < len(rough.t) - 1:
                pieces = _touched(rough, pieces, i, a, b)
        yield Sketch(merged(pieces), active - implied_ends(rough.model, [p.arc for p in pieces]))


def _touched(rough: Rough, pieces: list[Piece], constraint: int, a: int, b: int) -> list[Piece]:
    """With a touch point at the contact from node a to node b."""
    t, ends = rough.t - rough.t[0], np.cumsum([piece.duration for piece in pieces])
    k = int(np.searchsorted(ends, time := (t[a] + t[b]) / 2))
    order, controls = acting_controls(rough.model, constraint)
    is_inside = ends[k] - pieces[k].duration < t[a - 1] and t[b + 1] < ends[k]
    # At order one only a saturated control touches; any other contact is a short boundary arc.
    if order == 1 and not (is_inside and all(pieces[k].arc.laws[j] in BANGS for j in controls)):
        return pieces
    s = float(np.clip(1 - (ends[k] - time) / pieces[k].duration, SEED, 1 - SEED))
    return [*pieces[:k], *pieces[k].touching(s, constraint), *pieces[k + 1 :]]


def missing_law(rough: Rough) -> str | None:
    """Why the grid's long arcs cannot be shot, if they cannot."""
    model = rough.model
    pressed = (-rough.multiplier * rough.scales.c / rough.scales.H).max(
        axis=0, initial=0
    ) > tolerances.AT_BOUND
    for i in np.flatnonzero(model.equalities | (model.mixed & pressed)).tolist():
        kind = "is an equality" if model.equalities[i] else "is active and involves a control"
        return f"the constraint {model.constraints[i]} {kind}"
    for i, a, b in contacts(rough):
        order, controls = acting_controls(model, i)
        if b - a > SHORT and all(order > model.degrees[j] for j in controls):
            return (
                f"the constraint {model.constraints[i]} is active along an arc and has order "
                f"{order}"
            )
    try:
        for arc, _, _ in sorted(
            _timeline(rough, without_short_runs), key=lambda row: row[1] - row[2]
        ):
            law_of(model, arc)
    except NoLaw as error:
        return str(error)
    return None


def _piece(arc: Arc, start: float, end: float, z: Curve) -> Piece:
    inside = np.nextafter(end, start)  # the costate may jump at the end
    return Piece(arc, end - start, lambda s: z(np.minimum(start + (end - start) * s, inside)))


def _active_ends(model: Model, theta: Array, z: Curve, sigma: Array) -> frozenset[int]:
    x = z.points[:, : model.n]
    ends = model.at_ends(x[0], x[-1], theta, sigma)
    tight = np.flatnonzero(ends.psi > -tolerances.ON_LIMIT * ends.sizes(np.ptp(x, axis=0)))
    return frozenset(int(k) for k in tight if not model.ends[k].equality)


def _timeline(
    rough: Rough, tidy: Callable[[list[Run]], list[Run]]
) -> list[tuple[Arc, float, float]]:
    """The arcs that all controls' runs and the seams make together."""
    grid = rough.optimum.grid
    runs = [[run for phase in own for run in tidy(phase)] for own in runs_of(rough)]
    cuts = np.unique([*(run.start for own in runs for run in own), grid.t[-1]])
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
    pieces = [
        _piece(arc, a, b, z) for arc, (a, b) in zip(path.arcs, pairwise(path.times), strict=True)
    ]
    active = _active_ends(model, theta, z, sigma)
    return Sketch(tuple(pieces), active - implied_ends(model, path.arcs))


def curve_of(path: Trajectory) -> Curve:
    """(x, t, p, p_t) over time."""
    x = path.curves["state"]
    blank = Curve(x.breaks, np.zeros_like(x.values))
    p, H = path.curves.get("costate", blank), path.curves.get("hamiltonian", blank)
    return Curve(
        x.breaks,
        np.concatenate([x.values, x.grid[..., None], p.values, -H.values[..., :1]], axis=2),
    )


def parse_structure(
    model: Model, theta: Array, structure: Sequence[str] | str
) -> list[tuple[str, ...]]:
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
        return abs(piece.duration) * sum(
            (a != b) * (1 + (a in BANGS or b in BANGS)) for a, b in pairs
        )

    # Dynamic programming over which slice each arc starts at; an arc may get none.
    best: list[tuple[float, tuple[int, ...]]] = [(0.0, ())] * len(structure)
    for piece in slices:
        reachable = [min(best[: k + 1]) for k in range(len(structure))]
        best = [
            (cost + mismatch(structure[k], piece), (*owners, k))
            for k, (cost, owners) in enumerate(reachable)
        ]
    owners = np.array(min(best)[1])
    pieces: list[Piece] = []
    for k, laws in enumerate(structure):
        mine = np.flatnonzero(owners == k).tolist()
        for i in mine:
            pieces.append(replace(slices[i], arc=Arc(laws, slices[i].arc.sides)))
        if not mine:
            i = int(np.searchsorted(owners, k))
            at = slices[min(i, len(slices) - 1)].part(*(float(i == len(slices)),) * 2)
            pieces.append(Piece(Arc(laws, at.arc.sides), SEED * guess.horizon, at.z))
    return Sketch(merged(pieces), guess.active)
