"""Small problems, and guesses of their structures that are made by hand."""

from functools import cache
from itertools import pairwise

import numpy as np
from support import CART, stated

from ocp.statement.instance import instance_of
from ocp.theory.arcs import Arc, arc_named, name_of
from ocp.theory.structure_guess import ArcGuess, StructureGuess

UNIT = "controls: {u: {min: -1, max: 1}}\n"
STATEMENTS = {
    # max until 0.5, on the speed limit until 2, and min until 2.5.
    "cart": CART,
    # min until 1, singular at x = 0 until 2.5, and max until 3.
    "turnpike": UNIT + "states: {x: {initial: 1, final: 0.5, rate: u}}\n"
    "time: {final: 3}\nminimize: {running: x^2}",
    # Bryson and Denham's: x peaks at 1/4 if free, and touches a wall above 1/6 at t = 1/2.
    "wall": "parameters: {L: 0.2}\ncontrols: {u: {}}\nconstraints: {wall: x <= L}\n"
    "states: {x: {initial: 0, final: 0, rate: v}, v: {initial: 1, final: -1, rate: u}}\n"
    "time: {final: 1}\nminimize: {running: u^2 / 2}",
    # The costate is 2 - t, so u = min(2 - t, 1).
    "saturated": UNIT + "states: {x: {initial: 0, rate: u}}\n"
    "time: {final: 2}\nminimize: {running: u^2 / 2 - x}",
}


@cache
def instance_named(name, **parameters):
    return instance_of(stated(STATEMENTS[name]), parameters)


def guess_of(instance, arcs, times, x=None, active=()):
    """Return a guess that joins the states `x` at `times` by lines, with a small costate."""
    model = instance.model
    x = np.zeros((model.n - 1, len(times))) if x is None else np.atleast_2d(x)

    def part(arc, start, end):
        def at(s):
            t = start + (end - start) * s
            states = [np.interp(t, times, values) for values in x]
            return np.column_stack([*states, t, *[0.1 + 0 * t] * model.n, *[0 * t] * model.m])

        arc = arc if isinstance(arc, Arc) else arc_named(model, arc.split("/"))
        return ArcGuess(arc, end - start, at)

    arcs = arcs.split() if isinstance(arcs, str) else arcs
    parts = (part(arc, *span) for arc, span in zip(arcs, pairwise(times), strict=True))
    return StructureGuess(tuple(parts), frozenset(active))


def names(instance, guess):
    """Return the arcs of a guess as one string, with "|" at each touch point."""
    return " ".join(
        "| " * (arc.touch_start is not None) + name_of(instance.model, arc) for arc in guess.arcs
    )


def ends(guess):
    """Return the time at which each arc ends."""
    return np.cumsum([part.duration for part in guess.arc_guesses])
