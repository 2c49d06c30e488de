"""Reading arcs, switching times and costates from a direct solution, as a guess for shooting."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from ..direct.collocation import CollocationSolution
from ..direct.transcription import SHORTEST_PHASE, room_at_the_end
from ..errors import NoLaw
from ..numerics import tolerances
from ..numerics.curve import Curve
from ..numerics.kernels import Array, finite
from ..result.trajectory import NamedArc
from ..theory.arcs import Arc, arc_named, implied_ends
from ..theory.laws import law_of
from ..theory.structure_guess import ArcGuess, StructureGuess, merged
from .control_jumps import control_jump_times, with_control_jumps
from .pulses import with_pulses
from .runs import (
    SHORT,
    Run,
    runs_of,
    with_hidden_bangs,
    without_short_runs,
    without_transitions,
)
from .structures import active_ends, arc_guess_of
from .touches import with_touches

LONG = 0.1  # of the horizon
CELLS_PER_STEP = 11  # a step of the shooting has that much higher an order


class Stretch(NamedTuple):
    arc: NamedArc
    start: float
    end: float


def _without_overlaps(collocation: CollocationSolution, timeline: list[Stretch]) -> list[Stretch]:
    """Two controls that switch together are read a little apart. If the active set between the two
    readings has no law, it is no arc, and goes to the stretch before."""
    kept = timeline[:1]
    for stretch in timeline[1:]:
        cells = np.ptp(
            np.interp([stretch.start, stretch.end], collocation.t, np.arange(len(collocation.t)))
        )
        is_brief = (
            collocation.model.m > 1 and cells <= SHORT and stretch.arc.sides == kept[-1].arc.sides
        )
        if stretch.arc == kept[-1].arc or (is_brief and not _has_a_law(collocation, stretch)):
            kept[-1] = kept[-1]._replace(end=stretch.end)
        else:
            kept.append(stretch)
    return kept


def _has_a_law(collocation: CollocationSolution, stretch: Stretch) -> bool:
    held = [law for law in stretch.arc.laws if law in collocation.model.constraints]
    try:
        law_of(collocation.model, _arc(collocation, stretch))
    except NoLaw:
        return False
    return len(held) == len(set(held))  # one limit takes one control


def readings(collocation: CollocationSolution) -> Iterator[StructureGuess]:
    """Ways to read the grid, the likeliest first."""
    model, t = collocation.model, collocation.t
    curve = Curve(t, np.concatenate([collocation.z, collocation.u], axis=2))
    active = active_ends(collocation.instance, curve, collocation.nlp.grid.sigma)
    places = np.linspace(0, len(t) - 1, 1 + -(-(len(t) - 1) // CELLS_PER_STEP))
    knots = np.interp(places, np.arange(len(t)), t)
    leaps, tidies = (
        control_jump_times(collocation),
        [with_hidden_bangs, without_transitions, without_short_runs],
    )
    ways = [(without_short_runs, leaps, False)] * bool(leaps)
    ways += [(with_hidden_bangs, [], True)] * bool(collocation.nlp.grid.phase[-1])
    for tidy, edges, pulses in ways + [(own, [], False) for own in tidies]:
        pieces = [
            arc_guess_of(_arc(collocation, stretch), stretch.start, stretch.end, curve)
            for stretch in _without_overlaps(collocation, timeline_of(collocation, tidy, pulses))
        ]
        pieces = with_control_jumps(collocation, with_touches(collocation, pieces), edges)
        structure_guess = StructureGuess(
            merged(pieces), active - implied_ends(model, [p.arc for p in pieces]), knots
        )
        # A phase at its least length stands for two events at one instant.
        lasting = [
            p
            for p in structure_guess.pieces
            if p.duration > 2 * SHORTEST_PHASE * structure_guess.horizon
        ]
        if collocation.nlp.grid.phase[-1] and len(lasting) < len(structure_guess.pieces):
            yield structure_guess.of(lasting)
        if onto_a_step := _onto_a_step(collocation, structure_guess):
            yield onto_a_step
        yield structure_guess


def _onto_a_step(
    collocation: CollocationSolution, structure_guess: StructureGuess
) -> StructureGuess | None:
    """Return the sketch with its end on the step that the grid stops just short of, if it does. An
    end condition may hold it there, and Newton's method cannot pass a step."""
    grid, n, last = collocation.nlp.grid, collocation.model.n, structure_guess.pieces[-1]
    if not (room := room_at_the_end(collocation.model, grid)).any():
        return None
    point = grid.x[-1:], grid.u[-1, -1], grid.sigma[-1]
    g, slopes = (
        collocation.instance.values(*point).g[0],
        collocation.instance.gradients(*point).g[0, :, :n],
    )
    for i in np.flatnonzero(np.abs(g) < 2 * room * collocation.scales.g):
        move = np.pad(-g[i] * slopes[i] / (slopes[i] @ slopes[i]), (0, n + collocation.model.m))
        moved = replace(last, at=partial(_shifted, last, move))
        return replace(structure_guess, pieces=(*structure_guess.pieces[:-1], moved))
    return None


def _shifted(piece: ArcGuess, move: Array, s: Array) -> Array:
    return piece.at(s) + move


def _arc(collocation: CollocationSolution, stretch: Stretch) -> Arc:
    return arc_named(collocation.model, stretch.arc.laws, stretch.arc.sides)


def missing_law(collocation: CollocationSolution) -> str | None:
    """Why the grid's long arcs cannot be shot, if they cannot."""
    if collocation.rests_on_a_kink:
        return "the solution rests on a kink, such as a norm that is zero, where H is not smooth"
    try:
        timeline = _without_overlaps(collocation, timeline_of(collocation, without_short_runs))
        for stretch in sorted(timeline, key=lambda s: s.start - s.end):
            law_of(collocation.model, _arc(collocation, stretch))
    except NoLaw as error:
        return str(error)
    return None


def idle_control(collocation: CollocationSolution) -> str | None:
    """A control that changes no rate, cost or constraint over a long stretch, though it does
    elsewhere: a direction, say, while the thrust is zero."""
    instance, (x, u, sigma) = collocation.instance, collocation.nlp.grid.at_nodes
    here = np.column_stack(instance.values(x, u, sigma)[:3])
    for j, name in enumerate(collocation.model.controls):
        moved = u + np.eye(collocation.model.m)[j] * collocation.scales.u / 10
        effect = np.abs(finite(np.column_stack(instance.values(x, moved, sigma)[:3]) - here))
        idle = (effect <= tolerances.AT_BOUND * effect.max(axis=0)).all(axis=1)
        if np.diff(x[:, -1]) @ (idle[1:] & idle[:-1]) > LONG * collocation.scales.time:
            return name
    return None


def timeline_of(
    collocation: CollocationSolution,
    tidy: Callable[[list[Run]], list[Run]],
    pulses: bool = False,
    rest: float = np.inf,
) -> list[Stretch]:
    """The arcs that all controls' runs and the events make together. For `rest`, see `runs_of`."""
    grid = collocation.nlp.grid
    runs = []
    for j, raw in enumerate(runs_of(collocation, rest)):
        phases = [tidy(phase) for phase in raw]
        runs.append([*chain(*(with_pulses(collocation, j, raw, phases) if pulses else phases))])
    starts = [np.maximum.accumulate([run.start for run in own]) for own in runs]
    timeline: list[Stretch] = []
    opens = grid.t[:-1][np.diff(grid.phase, prepend=-1) > 0]
    for a, b in pairwise(np.unique(np.concatenate([*starts, opens, grid.t[-1:]]))):
        laws = (
            own[at.searchsorted(a, "right") - 1].law for own, at in zip(runs, starts, strict=True)
        )
        cell = min(int(np.searchsorted(grid.t, (a + b) / 2, "right")), len(grid.u)) - 1
        arc = NamedArc(
            tuple(laws), tuple(map(int, grid.sigma[cell, : len(collocation.model.events)]))
        )
        start = timeline.pop().start if timeline and timeline[-1].arc == arc else a
        timeline.append(Stretch(arc, start, b))
    return timeline
