"""From shooting that does not converge to the structures that it may have missed."""

import operator
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..indirect.bvp_solution import BvpSolution
from ..numerics import tolerances
from ..theory.arcs import BANGS, laws_of, steered, with_control
from ..theory.structure_guess import StructureGuess
from .edits import inserted, insertions, removals

SHORT = 0.06  # of the horizon: an arc that a grid may have invented


def completions(
    bvp_solution: BvpSolution, structure_guess: StructureGuess
) -> Iterator[StructureGuess]:
    """What to try when shooting does not converge: an arc is false, or too short to be seen."""
    model, arcs, horizon = bvp_solution.model, structure_guess.arcs, structure_guess.horizon
    singular = ["singular" in laws_of(model, arc) for arc in arcs]
    if (
        bvp_solution.root.settled
        and (ended := _with_end_bangs(bvp_solution, structure_guess)) is not structure_guess
    ):
        yield ended
    # An arc with entry conditions needs a junction at each of its ends to meet them.
    tied = [
        own or not model.mixed[list(arc.limits)].all()
        for arc, own in zip(arcs, singular, strict=True)
    ]
    ends = [k for k in (len(arcs), 0) if tied[min(k, len(arcs) - 1)]]
    likely = []
    for k, (a, b) in enumerate(pairwise(arcs), 1):
        if a.sides == b.sides:  # two controls seldom switch at one instant
            likely += [k] * (sum(map(operator.ne, a.controls, b.controls)) > 1)
            continue
        likely += [k] * (a.active_set == b.active_set and singular[k])
        # A singular arc seldom starts or ends right at a seam: the bang beside it runs across.
        for bang, other in ((a, k), (b, k - 1)):
            if singular[other] and len(bang.free) == len(steered(model, bang)):
                yield inserted(structure_guess, k, replace(bang, sides=arcs[other].sides))
    for k in [*likely, *ends]:
        yield from insertions(model, structure_guess, k)
    for k in np.argsort(bvp_solution.durations).tolist():
        if (
            bvp_solution.durations[k] < 0
            or abs(structure_guess.pieces[k].duration) < SHORT * horizon
        ):
            yield from removals(model, structure_guess, k)
    for row in structure_guess.active:
        yield replace(structure_guess, active=structure_guess.active - {row})
    for k in range(len(arcs) + 1):
        if k not in (*ends, *likely):
            yield from insertions(model, structure_guess, k)


def _with_end_bangs(bvp_solution: BvpSolution, structure_guess: StructureGuess) -> StructureGuess:
    """With the bangs that join each end to a singular arc, for all of its controls at once.

    Without them, least squares leaves each end condition missed toward the singular locus. A short
    bang moves the state along f_u, so the miss along f_u gives its side and its rank in length.
    """
    model, bvp, n, rows = (
        bvp_solution.model,
        bvp_solution.bvp,
        bvp_solution.model.n,
        bvp_solution.bvp.imposed,
    )
    ends, sizes = (
        bvp.at_ends(bvp_solution.instance, bvp_solution.y * bvp.scale),
        bvp.psi_scale[rows],
    )
    for end, way, columns in ((-1, -1, slice(n, None)), (0, 1, slice(n))):
        arc, x = bvp.arcs[end], bvp_solution.dense.z[end, end, :n]
        u, bangs = bvp_solution.dense.shared["control"][end, end], []
        f_u = bvp_solution.instance.gradients(x[None], u, bvp.sigma[end]).f[0, :, n:]
        for j in (j for j, law in enumerate(laws_of(model, arc)) if law == "singular"):
            effect = ends.jacobian[rows, columns] @ f_u[:, j] / sizes
            miss = way * effect @ (ends.psi[rows] / sizes)
            if abs(miss) > tolerances.NEWTON * np.linalg.norm(effect):
                room = abs(bvp_solution.bounds[int(miss > 0)][end, j] - u[j])
                bangs.append((abs(miss) / (effect @ effect) / room, j, BANGS[int(miss > 0)]))
        for _, j, mode in sorted(bangs, reverse=True):
            arc = with_control(model, arc, j, mode)
            structure_guess = inserted(
                structure_guess, len(structure_guess.pieces) if end else 0, arc
            )
    return structure_guess
