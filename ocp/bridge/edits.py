"""The ways to change a sketch by one arc: removing it, or inserting one."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..statement.instance import Instance
from ..statement.model import Model, action_on
from ..theory.arcs import BANGS, FREE, OPPOSITE, Arc, laws_of, released, steered, with_control
from ..theory.structure_guess import SEED, ArcGuess, StructureGuess


def removals(model: Model, structure_guess: StructureGuess, k: int) -> Iterator[StructureGuess]:
    """The ways in which arc k can give way."""
    pieces, piece, arc = (
        structure_guess.pieces,
        structure_guess.pieces[k],
        structure_guess.pieces[k].arc,
    )
    before, after = (pieces[i].arc if 0 <= i < len(pieces) else None for i in (k - 1, k + 1))

    def instead(other: Arc) -> StructureGuess:
        return structure_guess.spliced(k, k + 1, ArcGuess(other, abs(piece.duration), piece.at))

    bangs = [(j, OPPOSITE[mode]) for j, mode in enumerate(arc.controls) if mode in BANGS]
    bangs += [(j, mode) for j in steered(model, arc) for mode in BANGS]
    near = range(max(k - 1, 0), min(k + 2, len(pieces)))
    run = [i for i in near if pieces[i].arc.active_set == arc.active_set]
    if len(run) > 1 and all(pieces[i].duration < 0 for i in run):  # one bang arc, across a seam
        for j, mode in bangs:
            flipped = (
                ArcGuess(
                    with_control(model, own.arc, j, mode), SEED * structure_guess.horizon, own.at
                )
                for own in pieces[run[0] : run[-1] + 1]
            )
            yield structure_guess.spliced(run[0], run[-1] + 1, *flipped)
    if before and after and (between := passed(before, arc, after)):
        yield instead(between)
    if len(pieces) > 1:
        yield without(structure_guess, {k})
    for j, mode in bangs:
        if any(
            not own or laws_of(model, own)[j] != laws_of(model, arc)[j] for own in (before, after)
        ):
            yield instead(with_control(model, arc, j, mode))
    if before and after and before.active_set == after.active_set:
        for i in arc.limits - before.limits:
            if not model.mixed[i]:
                yield structure_guess.spliced(k, k + 2, pieces[k + 1].marked(touch_start=i))


def admissible(instance: Instance, structure_guess: StructureGuess) -> StructureGuess:
    """With each bang that a mixed constraint forbids all along its guess put on that constraint."""
    model, n = instance.model, instance.model.n
    if not (mixed := np.flatnonzero(model.mixed & ~model.equalities).tolist()):
        return structure_guess
    pieces, sigma = list(structure_guess.pieces), model.sigma_of(structure_guess.arcs)
    for k, (low, high) in enumerate(zip(*instance.bounds_on(sigma), strict=True)):
        arc, rows = pieces[k].arc, pieces[k].at(np.linspace(0, 1, 3))
        modes = np.array(arc.controls)
        u = np.where(modes == "min", low, np.where(modes == "max", high, rows[:, 2 * n :]))
        passed = instance.values(rows[:, :n], u, sigma[k]).c.min(axis=0) > 0
        for i in (i for i in mixed if passed[i]):
            j, *others = action_on(model, i).controls
            if not others and model.linear[j] and arc.controls[j] in BANGS:
                pieces[k] = replace(pieces[k], arc=with_control(model, arc, j, FREE, i))
    is_same = all(a is b for a, b in zip(pieces, structure_guess.pieces, strict=True))
    return structure_guess if is_same else structure_guess.of(pieces)


def without(structure_guess: StructureGuess, gone: set[int]) -> StructureGuess:
    """A leap into an arc that goes passes to the next."""
    kept, control_jumps = [], False
    for k, piece in enumerate(structure_guess.pieces):
        control_jumps |= piece.arc.control_jumps
        if k not in gone:
            kept.append(piece.marked(control_jumps=control_jumps))
            control_jumps = False
    return structure_guess.of(kept)


def omissions(
    model: Model, structure_guess: StructureGuess, gone: set[int]
) -> Iterator[StructureGuess]:
    """The sketch without some very short arcs. Then, if they hold state constraints, likewise with
    each of those active at the point that its arc has shrunk to."""
    yield without(structure_guess, gone)
    pieces, active = list(structure_guess.pieces), set(structure_guess.active)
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
        yield without(
            replace(structure_guess, pieces=tuple(pieces), active=frozenset(active)), gone
        )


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


def inserted(structure_guess: StructureGuess, k: int, *arcs: Arc) -> StructureGuess:
    """Short arcs added at junction k, where 0 is the start."""
    at = (
        structure_guess.pieces[k].part(0, 0)
        if k < len(structure_guess.pieces)
        else structure_guess.pieces[-1].part(1, 1)
    )
    return structure_guess.spliced(
        k, k, *(ArcGuess(arc.plain, SEED * structure_guess.horizon, at.at) for arc in arcs)
    )


def insertions(model: Model, structure_guess: StructureGuess, k: int) -> Iterator[StructureGuess]:
    """Short arcs that junction k may hide."""
    beside = [arc.plain for arc in structure_guess.arcs[max(k - 1, 0) : k + 1]]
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
                yield inserted(structure_guess, k, *new)
            for arc in reversed(new) if seam else dict.fromkeys(new):
                if seam or arc not in beside:
                    yield inserted(structure_guess, k, arc)


def untouched(structure_guess: StructureGuess, k: int) -> list[ArcGuess]:
    """The two pieces about junction k, with no touch between them."""
    a, b = structure_guess.pieces[k - 1 : k + 1]
    return [a.marked(touch_end=None), b.marked(touch_start=None)]


def opened(
    model: Model, structure_guess: StructureGuess, k: int, j: int, limit: int
) -> StructureGuess:
    """A touch point at junction k, grown into a boundary arc that control j holds."""
    a, b = untouched(structure_guess, k)
    arc = with_control(model, b.arc.plain, j, FREE, limit)
    return structure_guess.spliced(
        k - 1, k + 1, a, replace(b.part(0, 0, arc), duration=SEED * structure_guess.horizon), b
    )
