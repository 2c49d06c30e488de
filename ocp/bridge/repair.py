"""From a failed monitor to the structures that could mend it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..indirect.bvp_solution import BvpSolution
from ..indirect.monitors import SEARCHED, Monitor, arcs_within
from ..numerics import tolerances
from ..numerics.curve import nodes
from ..numerics.gauss import NODES
from ..numerics.kernels import Array
from ..numerics.minima import negative_around
from ..statement.model import Model, action_on
from ..theory.arcs import BANGS, FREE, OPPOSITE, Arc, holders, with_control
from ..theory.structure_guess import ArcGuess, StructureGuess
from .degenerate_arcs import ridden, with_stairs
from .edits import inserted, insertions, opened, removals, untouched

Edit = Callable[[Arc], Arc]


def repairs(bvp_solution: BvpSolution) -> Iterator[StructureGuess]:
    """The structures that a shot's failed monitors suggest, the likeliest first."""
    monitors, seen = bvp_solution.watch.monitors, set()
    if stairs := with_stairs(bvp_solution):
        yield stairs
    for i in bvp_solution.inspection.violated:
        monitor = monitors[i]
        subject = monitor.check, monitor.quantity, monitor.index, monitor.arc
        if subject not in seen:
            seen.add(subject)
            yield from _mend(bvp_solution, monitor, float(bvp_solution.inspection.places[i]))


def _mend(bvp_solution: BvpSolution, monitor: Monitor, s: float) -> Iterator[StructureGuess]:
    model, structure_guess, k, i = (
        bvp_solution.model,
        bvp_solution.structure_guess,
        monitor.arc,
        monitor.index,
    )
    arc, painted = structure_guess.arcs[k], partial(_paintings, bvp_solution, monitor)

    def setting(j: int, mode: str, limit: int | None = None) -> Iterator[StructureGuess]:
        return painted(lambda on: with_control(model, on, j, mode, limit))

    match monitor.quantity:
        case "duration" | "slope":
            yield from removals(model, structure_guess, k)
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
            touch = [] if model.mixed[i] else list(_touches(model, structure_guess, monitor, s))
            yield from touch if action.order > 1 else ()
            for j in sorted(action.controls, key=lambda j: arc.controls[j] in BANGS):
                yield from setting(j, FREE, i)
            yield from touch if action.order == 1 else ()
        case "switching":
            for limit in ridden(bvp_solution, k):
                yield from setting(i, FREE, limit)
            for at, touched in ((k, arc.touch_start), (k + 1, arc.touch_end)):
                if touched is not None:
                    yield opened(model, structure_guess, at, i, touched)
            yield from setting(i, FREE)
            yield from setting(i, OPPOSITE[arc.controls[i]])
        case "c_bend":
            yield opened(model, structure_guess, k, action_on(model, i).controls[0], i)
        case "switching_rate":
            yield inserted(structure_guess, k, with_control(model, arc, i, FREE))
        case "order":
            sides = arcs_within(bvp_solution.instance, bvp_solution.dense, k)[0].sides
            for beside in dict.fromkeys(own.plain for own in structure_guess.arcs[k - 1 : k + 1]):
                yield inserted(structure_guess, k, replace(beside, sides=sides))
        case "jump":
            yield from _without_jump(model, structure_guess, k, i)
        case "psi":
            yield replace(structure_guess, active=structure_guess.active | {i})
        case "lambda" if i in structure_guess.active:
            yield replace(structure_guess, active=structure_guess.active - {i})
        case "lambda":
            yield from insertions(
                model, structure_guess, len(structure_guess.arcs) if model.ends[i].final else 0
            )
        case "gain":
            yield _with_leap(bvp_solution, k)


def _let_go(model: Model, limit: int, j: int, mode: str, arc: Arc) -> Arc:
    return with_control(model, arc.without(limit), j, mode)


def _paintings(bvp_solution: BvpSolution, monitor: Monitor, edit: Edit) -> Iterator[StructureGuess]:
    """`edit` applied wherever a monitor's quantity fails, and then only on the monitor's arc."""
    inspection, spans = bvp_solution.inspection, {}
    for i in reversed(inspection.violated):
        m = bvp_solution.watch.monitors[i]
        same = (m.check, m.quantity, m.index) == (monitor.check, monitor.quantity, monitor.index)
        if same and (m.check in ("limits", "seams") or m.arc == monitor.arc):
            spans[m.arc] = negative_around(
                inspection.curves[m.arc], m.row, float(inspection.places[i])
            )
    for chosen in [spans, *([{monitor.arc: spans[monitor.arc]}] if len(spans) > 1 else [])]:
        pieces = []
        for k, piece in enumerate(bvp_solution.structure_guess.pieces):
            pieces += _painted(piece, *chosen[k], edit(piece.arc)) if k in chosen else [piece]
        yield bvp_solution.structure_guess.of(pieces)


def _painted(piece: ArcGuess, a: float, b: float, arc: Arc) -> list[ArcGuess]:
    parts = (0.0, a, None), (a, b, arc), (b, 1.0, None)
    return [piece.part(*part) for part in parts if part[1] > part[0]]


def _with_leap(bvp_solution: BvpSolution, k: int) -> StructureGuess:
    """With the control that has the higher H, on the stretch of arc k where it has."""
    model, piece, mesh, best = (
        bvp_solution.model,
        bvp_solution.structure_guess.pieces[k],
        bvp_solution.bvp.meshes[k],
        bvp_solution.inspection.best,
    )
    assert best is not None
    own = bvp_solution.dense.steps_of(k)
    s = (mesh[:-1, None] + np.diff(mesh)[:, None] * nodes(NODES)[SEARCHED]).ravel()
    gain, u = best.gain[own].ravel(), best.u[own].reshape(len(s), -1)
    worst, fine = int(gain.argmax()), np.flatnonzero(gain <= tolerances.CHECK / 10)
    first, last = fine[fine < worst].max(initial=-1), fine[fine > worst].min(initial=len(s))
    a = (s[first] + s[first + 1]) / 2 if first >= 0 else 0.0
    b = (s[last - 1] + s[last]) / 2 if last < len(s) else 1.0
    arc, near = piece.arc, tolerances.AT_BOUND * bvp_solution.bvp.scales.u
    for j, (low, high) in enumerate(zip(*(own[k] for own in bvp_solution.bounds), strict=True)):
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
    pieces.append(replace(piece, at=better).part(a, b, arc).marked(control_jumps=True))
    pieces += [piece.part(b, 1).marked(control_jumps=True)] if b < 1 else []
    following = [
        p.marked(control_jumps=p.arc.control_jumps or b == 1)
        for p in bvp_solution.structure_guess.pieces[k + 1 : k + 2]
    ]
    return bvp_solution.structure_guess.spliced(k, k + 2, *pieces, *following)


def _touches(
    model: Model, structure_guess: StructureGuess, monitor: Monitor, s: float
) -> Iterator[StructureGuess]:
    """The limit active at one point only: inside an arc, at a seam, or at an end."""
    k, i, piece = monitor.arc, monitor.index, structure_guess.pieces[monitor.arc]
    if 0 < s < 1:
        yield structure_guess.spliced(k, k + 1, *piece.touching(s, i))
    elif (k, s) in ((0, 0), (len(structure_guess.pieces) - 1, 1)):
        row = next(
            r for r, end in enumerate(model.ends) if (end.constraint, end.final) == (i, s == 1)
        )
        yield replace(structure_guess, active=structure_guess.active | {row})
    else:
        yield structure_guess.spliced(
            k, k + 1, piece.marked(**{"touch_end" if s else "touch_start": i})
        )


def _without_jump(
    model: Model, structure_guess: StructureGuess, k: int, limit: int
) -> Iterator[StructureGuess]:
    a, b = structure_guess.arcs[k - 1 : k + 1]
    if (a.touch_end, b.touch_start) != (None, None):
        yield structure_guess.spliced(k - 1, k + 1, *untouched(structure_guess, k))
        return
    for side in (k - 1, k):
        if limit not in structure_guess.arcs[side].limits:
            yield from removals(model, structure_guess, side)
    yield from insertions(model, structure_guess, k)


def riding(bvp_solution: BvpSolution) -> StructureGuess | None:
    """The same extremal, with a free arc that lies all along a limit named after that limit."""
    arcs = list(bvp_solution.bvp.arcs)
    for k, arc in enumerate(arcs):
        for i in ridden(bvp_solution, k) if arc.free else ():
            if len(holders(bvp_solution.model, arc.free, [*arcs[k].limits, i])) > len(
                arcs[k].limits
            ):
                arcs[k] = replace(arcs[k], limits=arcs[k].limits | {i})
    if arcs == list(bvp_solution.bvp.arcs):
        return None
    pairs = zip(bvp_solution.structure_guess.pieces, arcs, strict=True)
    return bvp_solution.structure_guess.of(replace(piece, arc=arc.plain) for piece, arc in pairs)
