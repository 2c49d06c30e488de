"""From a failed monitor to the structures that could mend it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..numerics import tolerances
from ..numerics.curve import nodes
from ..numerics.gauss import NODES
from ..numerics.kernels import Array
from ..numerics.minima import negative_around
from ..statement.model import Model, action_on
from ..theory.arcs import BANGS, FREE, OPPOSITE, Arc, holders, with_control
from ..theory.sketch import Piece, Sketch
from .edits import inserted, insertions, opened, removals, untouched
from .monitors import SEARCHED, Monitor, arcs_within
from .rests import ridden, with_stairs
from .shot import Shot

Edit = Callable[[Arc], Arc]


def repairs(shot: Shot) -> Iterator[Sketch]:
    """The structures that a shot's failed monitors suggest, the likeliest first."""
    monitors, seen = shot.watch.monitors, set()
    if stairs := with_stairs(shot):
        yield stairs
    for i in shot.inspection.violated:
        monitor = monitors[i]
        subject = monitor.check, monitor.quantity, monitor.index, monitor.arc
        if subject not in seen:
            seen.add(subject)
            yield from _mend(shot, monitor, float(shot.inspection.places[i]))


def _mend(shot: Shot, monitor: Monitor, s: float) -> Iterator[Sketch]:
    model, sketch, k, i = shot.model, shot.sketch, monitor.arc, monitor.index
    arc, painted = sketch.arcs[k], partial(_paintings, shot, monitor)

    def setting(j: int, mode: str, limit: int | None = None) -> Iterator[Sketch]:
        return painted(lambda on: with_control(model, on, j, mode, limit))

    match monitor.quantity:
        case "duration" | "slope":
            yield from removals(model, sketch, k)
        case "g":
            yield from painted(lambda on: on.across(i, bool(model.timeline.is_ladder[i])))
        case "above_min" | "below_max":
            yield from setting(i, "min" if monitor.quantity == "above_min" else "max")
        case "multiplier":
            for j in set(action_on(model, i).controls) & {*arc.free}:
                for mode in (FREE, *BANGS):
                    yield from painted(partial(_let_go, model, i, j, mode))
        case "c":
            action = action_on(model, i)
            touch = [] if model.mixed[i] else list(_touches(model, sketch, monitor, s))
            yield from touch if action.order > 1 else ()
            for j in sorted(action.controls, key=lambda j: arc.controls[j] in BANGS):
                yield from setting(j, FREE, i)
            yield from touch if action.order == 1 else ()
        case "switching":
            for limit in ridden(shot, k):
                yield from setting(i, FREE, limit)
            for at, touched in ((k, arc.touch_start), (k + 1, arc.touch_end)):
                if touched is not None:
                    yield opened(model, sketch, at, i, touched)
            yield from setting(i, FREE)
            yield from setting(i, OPPOSITE[arc.controls[i]])
        case "c_bend":
            yield opened(model, sketch, k, action_on(model, i).controls[0], i)
        case "switching_rate":
            yield inserted(sketch, k, with_control(model, arc, i, FREE))
        case "order":
            sides = arcs_within(shot.instance, shot.course, k)[0].sides
            for beside in dict.fromkeys(own.plain for own in sketch.arcs[k - 1 : k + 1]):
                yield inserted(sketch, k, replace(beside, sides=sides))
        case "jump":
            yield from _without_jump(model, sketch, k, i)
        case "psi":
            yield replace(sketch, active=sketch.active | {i})
        case "lambda" if i in sketch.active:
            yield replace(sketch, active=sketch.active - {i})
        case "lambda":
            yield from insertions(model, sketch, len(sketch.arcs) if model.ends[i].final else 0)
        case "gain":
            yield _with_leap(shot, k)


def _let_go(model: Model, limit: int, j: int, mode: str, arc: Arc) -> Arc:
    return with_control(model, arc.without(limit), j, mode)


def _paintings(shot: Shot, monitor: Monitor, edit: Edit) -> Iterator[Sketch]:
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
        for k, piece in enumerate(shot.sketch.pieces):
            pieces += _painted(piece, *chosen[k], edit(piece.arc)) if k in chosen else [piece]
        yield shot.sketch.of(pieces)


def _painted(piece: Piece, a: float, b: float, arc: Arc) -> list[Piece]:
    parts = (0.0, a, None), (a, b, arc), (b, 1.0, None)
    return [piece.part(*part) for part in parts if part[1] > part[0]]


def _with_leap(shot: Shot, k: int) -> Sketch:
    """With the control that has the higher H, on the stretch of arc k where it has."""
    model, piece, mesh, best = (
        shot.model,
        shot.sketch.pieces[k],
        shot.shooting.meshes[k],
        shot.inspection.best,
    )
    assert best is not None
    own = shot.course.steps_of(k)
    s = (mesh[:-1, None] + np.diff(mesh)[:, None] * nodes(NODES)[SEARCHED]).ravel()
    gain, u = best.gain[own].ravel(), best.u[own].reshape(len(s), -1)
    worst, fine = int(gain.argmax()), np.flatnonzero(gain <= tolerances.CHECK / 10)
    first, last = fine[fine < worst].max(initial=-1), fine[fine > worst].min(initial=len(s))
    a = (s[first] + s[first + 1]) / 2 if first >= 0 else 0.0
    b = (s[last - 1] + s[last]) / 2 if last < len(s) else 1.0
    arc, near = piece.arc, tolerances.AT_BOUND * shot.shooting.scales.u
    for j, (low, high) in enumerate(zip(*(own[k] for own in shot.bounds), strict=True)):
        on_bound = [
            mode
            for mode, bound in zip(BANGS, (low, high), strict=True)
            if abs(u[worst, j] - bound) < near[j]
        ]
        arc = with_control(model, arc, j, on_bound[0] if on_bound else FREE)

    def better(at: Array) -> Array:
        rows, known = piece.at(at), slice(first + 1, last)
        rows[:, 2 * model.n :] = np.transpose([np.interp(at, s[known], v) for v in u[known].T])
        return rows

    pieces = [piece.part(0, a)] if a > 0 else []
    pieces.append(replace(piece, at=better).part(a, b, arc).marked(leap=True))
    pieces += [piece.part(b, 1).marked(leap=True)] if b < 1 else []
    following = [p.marked(leap=p.arc.leap or b == 1) for p in shot.sketch.pieces[k + 1 : k + 2]]
    return shot.sketch.spliced(k, k + 2, *pieces, *following)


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
        yield sketch.spliced(k, k + 1, piece.marked(**{"touch_end" if s else "touch_start": i}))


def _without_jump(model: Model, sketch: Sketch, k: int, limit: int) -> Iterator[Sketch]:
    a, b = sketch.arcs[k - 1 : k + 1]
    if (a.touch_end, b.touch_start) != (None, None):
        yield sketch.spliced(k - 1, k + 1, *untouched(sketch, k))
        return
    for side in (k - 1, k):
        if limit not in sketch.arcs[side].limits:
            yield from removals(model, sketch, side)
    yield from insertions(model, sketch, k)


def riding(shot: Shot) -> Sketch | None:
    """The same extremal, with a free arc that lies all along a limit named after that limit."""
    arcs = list(shot.shooting.arcs)
    for k, arc in enumerate(arcs):
        for i in ridden(shot, k) if arc.free else ():
            if len(holders(shot.model, arc.free, [*arcs[k].limits, i])) > len(arcs[k].limits):
                arcs[k] = replace(arcs[k], limits=arcs[k].limits | {i})
    if arcs == list(shot.shooting.arcs):
        return None
    pairs = zip(shot.sketch.pieces, arcs, strict=True)
    return shot.sketch.of(replace(piece, arc=arc.plain) for piece, arc in pairs)
