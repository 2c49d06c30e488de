"""Shooting on arcs that may be wrong."""

from itertools import pairwise

import numpy as np
from support import stated

from ocp.indirect.bvp_solution import solve_bvp, with_refined_mesh
from ocp.statement.instance import instance_of
from ocp.theory.arcs import Arc, arc_named
from ocp.theory.structure_guess import ArcGuess, StructureGuess
from ocp.verification.verifier import verify


def line(rate="u", ends="initial: 0", cost="minimize: {running: x^2}", end=2, more=""):
    return (
        f"states: {{x: {{{ends}, rate: {rate}}}}}\ncontrols: {{u: {{min: -1, max: 1}}}}\n"
        f"time: {{final: {end}}}\n{cost}\n{more}"
    )


def guess_through(instance, arcs, times, x, p=0.1, active=()):
    """Straight lines through the states `x` at `times`, with a constant costate."""
    model = instance.model

    def arc_guess(arc, a, b):
        def at(s):
            t = a + (b - a) * s
            states = [np.interp(t, times, values) for values in np.atleast_2d(x)]
            return np.column_stack([*states, t, *[p + 0 * t] * model.n, *[0 * t] * model.m])

        return ArcGuess(arc if isinstance(arc, Arc) else arc_named(model, [arc]), b - a, at)

    arc_guesses = tuple(
        arc_guess(arc, *span) for arc, span in zip(arcs, pairwise(times), strict=True)
    )
    return StructureGuess(
        arc_guesses, frozenset(k for k, end in enumerate(model.ends) if end.name in active)
    )


def forced(text, *structure_guess, **options):
    """The zero of the shooting function, from a poor guess."""
    instance = instance_of(stated(text))
    bvp_solution = solve_bvp(instance, guess_through(instance, *structure_guess, **options))
    assert bvp_solution.root.converged
    return with_refined_mesh(bvp_solution, always=True)


def verified(bvp_solution):
    return verify(bvp_solution.instance, bvp_solution.candidate)
