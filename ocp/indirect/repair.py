"""From a failed check to the structures that could mend it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..numerics import tolerances
from ..numerics.minima import negative_around
from ..statement.model import Model
from ..theory.arcs import BANGS, OPPOSITE, SEED, Arc, Piece, Sketch, merged
from ..theory.laws import acting_controls
from .checks import Monitor
from .shot import Shot

SHORT = 0.06  # of the horizon: an arc that a grid may have invented


def free_law(model: Model, j: int) -> str:
    return "singular" if model.degrees[j] == 1 else "regular"


def repairs(shot: Shot) -> Iterator[Sketch]:
    """The structures that a shot's failed checks suggest, the likeliest first."""
    sketch, monitors, seen = shot.sketch, shot.watch.monitors, set()
    for i in shot.inspection.violated:
        monitor = monitors[i]
        subject = monitor.check, monitor.quantity, monitor.index, monitor.arc
        if subject not in seen:
            seen.add(subject)
            yield from _mend(shot, sketch, monitor, float(shot.inspection.places[i]))


def _mend(shot: Shot, sketch: Sketch, monitor: Monitor, s: float) -> Iterator[Sketch]:
    model, k, i = shot.model, monitor.arc, monitor.index
    arc = sketch.arcs[k]

    def painted(j: int, law: str) -> Iterator[Sketch]:
        return _paintings(shot, sketch, monitor, lambda on: on.with_law(j, law))

    match monitor.quantity:
        case "duration":
            yield from removals(model, sketch, k)
        case "g":
            yield from _paintings(shot, sketch, monitor, lambda on: on.across(i))
        case "above_min" | "below_max":
            yield from painted(i, "min" if monitor.quantity == "above_min" else "max")
        case "eta":
            j = arc.laws.index(str(arc.held))
            for law in (free_law(model, j), *BANGS):
                yield from painted(j, law)
        case "c" if not model.mixed[i]:
            order, controls = acting_controls(model, i)
            touch = list(_touches(model, sketch, monitor, s))
            yield from touch if order > 1 else ()
            for j in sorted(controls, key=lambda j: arc.laws[j] in BANGS):
                yield from painted(j, model.constraints[i])
            yield from touch if order == 1 else ()
        case "switching":
            for at, touch_of in ((k, arc.touch_start), (k + 1, arc.touch_end)):
                if touch_of is not None:
                    yield _opened(sketch, at, i, model.constraints[touch_of])
            yield from painted(i, free_law(model, i))
            yield from painted(i, OPPOSITE[arc.laws[i]])
        case "c_bend":
            yield _opened(sketch, k, acting_controls(model, i)[1][0], model.constraints[i])
        case "switching_rate":
            yield inserted(sketch, k, sketch.arcs[k].with_law(i, free_law(model, i)))
        case "jump":
            yield from _without_jump(model, sketch, k)
        case "psi":
            yield replace(sketch, active=sketch.active | {i})
        case "lambda" if i in sketch.active:
            yield replace(sketch, active=sketch.active - {i})
        case "lambda":
            yield from _insertions(model, sketch, len(sketch.arcs) if model.ends[i].final else 0)
        case "regularity" | "concavity":
            yield from removals(model, sketch, k)


def _paintings(
    shot: Shot, sketch: Sketch, monitor: Monitor, edit: Callable[[Arc], Arc]
) -> Iterator[Sketch]:
    """`edit` applied wherever a monitor's quantity fails, and then only on the monitor's arc."""
    inspection, spans = shot.inspection, {}
    for i in reversed(inspection.violated):
        m = shot.watch.monitors[i]
        same = (m.check, m.quantity, m.index) == (monitor.check, monitor.quantity, monitor.index)
        if same and (m.check in ("limits", "seams") or m.arc == monitor.arc):
            spans[m.arc] = negative_around(
                inspection.curves[m.arc], m.row, float(inspection.places[i])
            )
    for chosen in [spans, *([{monitor.arc: spans[monitor.arc]}] if len(spans) > 1 else [])]:
        pieces = []
        for k, piece in enumerate(sketch.pieces):
            a, b = chosen.get(k, (1.0, 1.0))
            parts = (0.0, a, None), (a, b, edit(piece.arc)), (b, 1.0, None)
            pieces += [piece.part(*part) for part in parts if part[1] > part[0]]
        yield Sketch(merged(pieces), sketch.active)


def _touches(model: Model, sketch: Sketch, monitor: Monitor, s: float) -> Iterator[Sketch]:
    """The limit active at one point only: inside an arc, at a seam, or at an end."""
    k, i, piece = monitor.arc, monitor.index, sketch.pieces[monitor.arc]
    if 0 < s < 1:
        yield sketch.spliced(k, k + 1, *piece.touching(s, i))
    elif (k, s) in ((0, 0), (len(sketch.pieces) - 1, 1)):
        row = next(
            r for r, end in enumerate(model.ends) if (end.constraint, end.final) == (i, s == 1)
        )
        yield replace(sketch, active=sketch.active | {row})
    else:
        arc = replace(piece.arc, touch_end=i) if s else replace(piece.arc, touch_start=i)
        yield sketch.spliced(k, k + 1, replace(piece, arc=arc))


def _untouched(sketch: Sketch, k: int) -> list[Piece]:
    """The two pieces about junction k, with no touch between them."""
    a, b = sketch.pieces[k - 1 : k + 1]
    return [
        replace(a, arc=replace(a.arc, touch_end=None)),
        replace(b, arc=replace(b.arc, touch_start=None)),
    ]


def _opened(sketch: Sketch, k: int, j: int, limit: str) -> Sketch:
    """A touch point at junction k, grown into a boundary arc."""
    a, b = _untouched(sketch, k)
    seed = Piece(
        Arc(b.arc.with_law(j, limit).laws, b.arc.sides), SEED * sketch.horizon, b.part(0, 0).z
    )
    return sketch.spliced(k - 1, k + 1, a, seed, b)


def _without_jump(model: Model, sketch: Sketch, k: int) -> Iterator[Sketch]:
    a, b = sketch.arcs[k - 1 : k + 1]
    if (a.touch_end, b.touch_start) != (None, None):
        yield sketch.spliced(k - 1, k + 1, *_untouched(sketch, k))
        return
    for side in (k - 1, k):
        if not sketch.arcs[side].held:
            yield from removals(model, sketch, side)
    yield from _insertions(model, sketch, k)


def riding(shot: Shot) -> Sketch | None:
    """The same extremal, with a free arc that lies all along a limit named after that limit."""
    model, pieces = shot.model, list(shot.sketch.pieces)
    for k, (piece, values) in enumerate(zip(pieces, shot.inspection.watched, strict=True)):
        c = values[..., shot.shooting.functions[k].watched.rows["c"]] / shot.shooting.scales.c
        for i in np.flatnonzero(
            (np.abs(c).max(axis=(0, 1)) < tolerances.CHECK) & ~model.mixed
        ).tolist():
            free = [
                j for j in acting_controls(model, i)[1] if piece.arc.laws[j] == free_law(model, j)
            ]
            if free and not piece.arc.held:
                pieces[k] = replace(piece, arc=piece.arc.with_law(free[0], model.constraints[i]))
    if [piece.arc for piece in pieces] == list(shot.shooting.arcs):
        return None
    untouched = [replace(p, arc=Arc(p.arc.laws, p.arc.sides)) for p in pieces]
    return Sketch(merged(untouched), shot.shooting.active)


def removals(model: Model, sketch: Sketch, k: int) -> Iterator[Sketch]:
    """The ways in which arc k can give way."""
    pieces, piece = sketch.pieces, sketch.pieces[k]
    before, after = (pieces[i].arc if 0 <= i < len(pieces) else None for i in (k - 1, k + 1))

    def instead(arc: Arc) -> Sketch:
        return sketch.spliced(k, k + 1, Piece(arc, abs(piece.duration), piece.z))

    run = [
        i
        for i in (k - 1, k, k + 1)
        if 0 <= i < len(pieces) and pieces[i].arc.laws == piece.arc.laws
    ]
    if len(run) > 1 and all(pieces[i].duration < 0 for i in run):  # one bang arc, across a seam
        for j, law in enumerate(piece.arc.laws):
            if law in BANGS:
                flipped = (
                    Piece(
                        pieces[i].arc.with_law(j, OPPOSITE[law]), SEED * sketch.horizon, pieces[i].z
                    )
                    for i in run
                )
                yield sketch.spliced(run[0], run[-1] + 1, *flipped)
    if before and after:
        # Its two junctions change different things, so they can pass each other.
        old, mid, new = ((*arc.laws, *arc.sides) for arc in (before, piece.arc, after))
        if all(m in (a, b) for a, m, b in zip(old, mid, new, strict=True)):
            passed = [b if m == a else a for a, m, b in zip(old, mid, new, strict=True)]
            if tuple(passed) not in (old, new):
                count = len(before.laws)
                yield instead(
                    Arc(tuple(map(str, passed[:count])), tuple(map(bool, passed[count:])))
                )
    if len(pieces) > 1:
        yield sketch.spliced(k, k + 1)
    for j, law in enumerate(piece.arc.laws):
        if law in BANGS and any(n is None or n.laws[j] != law for n in (before, after)):
            yield instead(piece.arc.with_law(j, OPPOSITE[law]))
    if before and after and piece.arc.held and before.laws == after.laws:
        touch = replace(after, touch_start=model.constraints.index(piece.arc.held))
        yield sketch.spliced(k, k + 2, replace(pieces[k + 1], arc=touch))


def inserted(sketch: Sketch, k: int, *arcs: Arc) -> Sketch:
    """Short arcs added at junction k, where 0 is the start."""
    at = sketch.pieces[k].part(0, 0) if k < len(sketch.pieces) else sketch.pieces[-1].part(1, 1)
    return sketch.spliced(
        k, k, *(Piece(Arc(arc.laws, arc.sides), SEED * sketch.horizon, at.z) for arc in arcs)
    )


def _insertions(model: Model, sketch: Sketch, k: int) -> Iterator[Sketch]:
    """Short arcs that junction k may hide."""
    beside = sketch.arcs[max(k - 1, 0) : k + 1]
    seam = beside[0].sides != beside[-1].sides
    for j in range(model.m):
        laws = {arc.laws[j] for arc in beside}
        if len(beside) == 2 and len(laws) == 1 and not (seam and laws - {*BANGS}):
            continue
        options = [*BANGS, free_law(model, j)][:: 1 if model.degrees[j] == 1 else -1]
        for law in options:
            new = [arc.with_law(j, law) for arc in beside]
            if seam and law in BANGS:
                yield inserted(sketch, k, *new)
            for arc in reversed(new if seam else new[:1]):
                if seam or law not in laws:
                    yield inserted(sketch, k, arc)


def completions(shot: Shot, sketch: Sketch) -> Iterator[Sketch]:
    """What to try when shooting does not converge: an arc is false, or too short to be seen."""
    model, arcs, horizon = shot.model, sketch.arcs, sketch.horizon
    ends = [
        k for k in (len(arcs), 0) if set(arcs[min(k, len(arcs) - 1)].laws) - {*BANGS, "regular"}
    ]
    seams = [
        k + 1
        for k, (a, b) in enumerate(pairwise(arcs))
        if a.sides != b.sides and a.laws == b.laws and "singular" in a.laws
    ]
    for k, (a, b) in enumerate(pairwise(arcs), 1):
        # A singular arc seldom starts or ends right at a seam: the bang beside it runs across.
        for bang, singular in ((a, b), (b, a)):
            if a.sides != b.sides and "singular" in singular.laws and set(bang.laws) <= {*BANGS}:
                yield inserted(sketch, k, replace(bang, sides=singular.sides))
    for k in [*seams, *ends]:
        yield from _insertions(model, sketch, k)
    for k in np.argsort(shot.durations).tolist():
        if shot.durations[k] < 0 or abs(sketch.pieces[k].duration) < SHORT * horizon:
            yield from removals(model, sketch, k)
    for row in sketch.active:
        yield replace(sketch, active=sketch.active - {row})
    for k in range(len(arcs) + 1):
        if k not in (*ends, *seams):
            yield from _insertions(model, sketch, k)
