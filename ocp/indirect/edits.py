"""The ways to change a sketch by one arc: removing it, or inserting one."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..statement.instance import Instance
from ..statement.model import Model, action_on
from ..theory.arcs import BANGS, FREE, OPPOSITE, Arc, laws_of, released, steered, with_control
from ..theory.sketch import SEED, Piece, Sketch


def removals(model: Model, sketch: Sketch, k: int) -> Iterator[Sketch]:
    """The ways in which arc k can give way."""
    pieces, piece, arc = sketch.pieces, sketch.pieces[k], sketch.pieces[k].arc
    before, after = (pieces[i].arc if 0 <= i < len(pieces) else None for i in (k - 1, k + 1))

    def instead(other: Arc) -> Sketch:
        return sketch.spliced(k, k + 1, Piece(other, abs(piece.duration), piece.at))

    bangs = [(j, OPPOSITE[mode]) for j, mode in enumerate(arc.controls) if mode in BANGS]
    bangs += [(j, mode) for j in steered(model, arc) for mode in BANGS]
    near = range(max(k - 1, 0), min(k + 2, len(pieces)))
    run = [i for i in near if pieces[i].arc.active_set == arc.active_set]
    if len(run) > 1 and all(pieces[i].duration < 0 for i in run):  # one bang arc, across a seam
        for j, mode in bangs:
            flipped = (
                Piece(with_control(model, own.arc, j, mode), SEED * sketch.horizon, own.at)
                for own in pieces[run[0] : run[-1] + 1]
            )
            yield sketch.spliced(run[0], run[-1] + 1, *flipped)
    if before and after and (between := passed(before, arc, after)):
        yield instead(between)
    if len(pieces) > 1:
        yield without(sketch, {k})
    for j, mode in bangs:
        if any(
            not own or laws_of(model, own)[j] != laws_of(model, arc)[j] for own in (before, after)
        ):
            yield instead(with_control(model, arc, j, mode))
    if before and after and before.active_set == after.active_set:
        for i in arc.limits - before.limits:
            if not model.mixed[i]:
                yield sketch.spliced(k, k + 2, pieces[k + 1].marked(touch_start=i))


def admissible(instance: Instance, sketch: Sketch) -> Sketch:
    """With each bang that a mixed constraint forbids all along its guess put on that constraint."""
    model, n = instance.model, instance.model.n
    if not (mixed := np.flatnonzero(model.mixed & ~model.equalities).tolist()):
        return sketch
    pieces, sigma = list(sketch.pieces), model.sigma_of(sketch.arcs)
    for k, (low, high) in enumerate(zip(*instance.bounds_on(sigma), strict=True)):
        arc, rows = pieces[k].arc, pieces[k].at(np.linspace(0, 1, 3))
        modes = np.array(arc.controls)
        u = np.where(modes == "min", low, np.where(modes == "max", high, rows[:, 2 * n :]))
        passed = instance.values(rows[:, :n], u, sigma[k]).c.min(axis=0) > 0
        for i in (i for i in mixed if passed[i]):
            j, *others = action_on(model, i).controls
            if not others and model.linear[j] and arc.controls[j] in BANGS:
                pieces[k] = replace(pieces[k], arc=with_control(model, arc, j, FREE, i))
    is_same = all(a is b for a, b in zip(pieces, sketch.pieces, strict=True))
    return sketch if is_same else sketch.of(pieces)


def without(sketch: Sketch, gone: set[int]) -> Sketch:
    """A leap into an arc that goes passes to the next."""
    kept, leap = [], False
    for k, piece in enumerate(sketch.pieces):
        leap |= piece.arc.leap
        if k not in gone:
            kept.append(piece.marked(leap=leap))
            leap = False
    return sketch.of(kept)


def omissions(model: Model, sketch: Sketch, gone: set[int]) -> Iterator[Sketch]:
    """The sketch without some very short arcs. Then, if they hold state constraints, likewise with
    each of those active at the point that its arc has shrunk to."""
    yield without(sketch, gone)
    pieces, active = list(sketch.pieces), set(sketch.active)
    kept = [k for k in range(len(pieces)) if k not in gone]
    held = [(k, i) for k in sorted(gone) for i in pieces[k].arc.limits if not model.mixed[i]]
    for k, i in held:
        if kept[0] < k < kept[-1]:
            following = next(own for own in kept if own > k)
            pieces[following] = pieces[following].marked(touch_start=i)
        else:
            wanted = i, k > kept[-1]
            active |= {
                r for r, end in enumerate(model.ends) if (end.constraint, end.final) == wanted
            }
    if held:
        yield without(replace(sketch, pieces=tuple(pieces), active=frozenset(active)), gone)


def passed(before: Arc, arc: Arc, after: Arc) -> Arc | None:
    """The arc between two junctions that change different things, once they pass each other."""
    every = sorted(before.limits | arc.limits | after.limits)
    old, middle, new = (
        (*own.controls, *own.sides, *(i in own.limits for i in every))
        for own in (before, arc, after)
    )
    if any(m not in (a, b) for a, m, b in zip(old, middle, new, strict=True)):
        return None
    mix = tuple(b if m == a else a for a, m, b in zip(old, middle, new, strict=True))
    if mix in (old, new):
        return None
    m, sides = len(arc.controls), len(arc.sides)
    limits = frozenset(i for i, held in zip(every, mix[m + sides :], strict=True) if held)
    return Arc(tuple(map(str, mix[:m])), limits, tuple(np.array(mix[m : m + sides], int).tolist()))


def inserted(sketch: Sketch, k: int, *arcs: Arc) -> Sketch:
    """Short arcs added at junction k, where 0 is the start."""
    at = sketch.pieces[k].part(0, 0) if k < len(sketch.pieces) else sketch.pieces[-1].part(1, 1)
    return sketch.spliced(k, k, *(Piece(arc.plain, SEED * sketch.horizon, at.at) for arc in arcs))


def insertions(model: Model, sketch: Sketch, k: int) -> Iterator[Sketch]:
    """Short arcs that junction k may hide."""
    beside = [arc.plain for arc in sketch.arcs[max(k - 1, 0) : k + 1]]
    seam = beside[0].sides != beside[-1].sides
    for j in range(model.m):
        modes = {arc.controls[j] for arc in beside}
        unchanged = len(modes) == 1 and (modes != {FREE} or beside[0].limits == beside[-1].limits)
        if len(beside) == 2 and unchanged and not (seam and FREE in modes):
            continue
        for mode in [*BANGS, FREE][:: 1 if model.linear[j] else -1]:
            new = [
                released(model, arc, j) if mode == FREE else with_control(model, arc, j, mode)
                for arc in beside
            ]
            if seam and mode in BANGS:
                yield inserted(sketch, k, *new)
            for arc in reversed(new) if seam else dict.fromkeys(new):
                if seam or arc not in beside:
                    yield inserted(sketch, k, arc)


def untouched(sketch: Sketch, k: int) -> list[Piece]:
    """The two pieces about junction k, with no touch between them."""
    a, b = sketch.pieces[k - 1 : k + 1]
    return [a.marked(touch_end=None), b.marked(touch_start=None)]


def opened(model: Model, sketch: Sketch, k: int, j: int, limit: int) -> Sketch:
    """A touch point at junction k, grown into a boundary arc that control j holds."""
    a, b = untouched(sketch, k)
    arc = with_control(model, b.arc.plain, j, FREE, limit)
    return sketch.spliced(
        k - 1, k + 1, a, replace(b.part(0, 0, arc), duration=SEED * sketch.horizon), b
    )
