"""Shooting on arcs that may be wrong."""

from itertools import pairwise

import numpy as np
from support import stated

from ocp.indirect.shot import first_shot, sharpened
from ocp.optimality.verifier import verify
from ocp.statement.instance import instance_of
from ocp.theory.arcs import Arc, arc_named
from ocp.theory.sketch import Piece, Sketch


def line(rate="u", ends="initial: 0", cost="minimize: {running: x^2}", end=2, more=""):
    return (
        f"states: {{x: {{{ends}, rate: {rate}}}}}\ncontrols: {{u: {{min: -1, max: 1}}}}\n"
        f"time: {{final: {end}}}\n{cost}\n{more}"
    )


def sketched(instance, arcs, times, x, p=0.1, active=()):
    """Straight lines through the states `x` at `times`, with a constant costate."""
    model = instance.model

    def piece(arc, a, b):
        def at(s):
            t = a + (b - a) * s
            states = [np.interp(t, times, values) for values in np.atleast_2d(x)]
            return np.column_stack([*states, t, *[p + 0 * t] * model.n, *[0 * t] * model.m])

        return Piece(arc if isinstance(arc, Arc) else arc_named(model, [arc]), b - a, at)

    pieces = tuple(piece(arc, *span) for arc, span in zip(arcs, pairwise(times), strict=True))
    return Sketch(pieces, frozenset(k for k, end in enumerate(model.ends) if end.name in active))


def forced(text, *sketch, **options):
    """The zero of the shooting function, from a rough guess."""
    instance = instance_of(stated(text))
    shot = first_shot(instance, sketched(instance, *sketch, **options))
    assert shot.root.converged
    return sharpened(shot, always=True)


def verified(shot):
    return verify(shot.instance, shot.candidate)
