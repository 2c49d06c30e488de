"""The structures to try when shooting does not converge.

No monitor can then say what is wrong. Most often the mesh has missed an arc that is shorter than a
cell, or has invented one. `completions` yields the structure with, in this order:

1. the bangs that join a singular arc to an end, as the missed end conditions indicate;
2. a bang extended across a seam at which it meets a singular arc;
3. a short arc at each junction that is unlikely as it stands, and at each end that needs one;
4. each short or negative arc removed, the shortest first;
5. each active end inequality released;
6. a short arc at each of the other junctions.
"""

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

DOUBTFUL_ARC = 0.06  # of the horizon, or under three cells of a first mesh, which may invent it


def completions(failed: BvpSolution, guess: StructureGuess) -> Iterator[StructureGuess]:
    """Yield changes of `guess`, on whose arcs shooting has `failed`, the likeliest first."""
    model, arcs = failed.model, guess.arcs
    is_singular = ["singular" in laws_of(model, arc) for arc in arcs]
    if failed.root.settled and (extended := _with_end_bangs(failed, guess)) is not guess:
        yield extended

    suspect = []  # junctions, where junction k is the start of arc k
    for k, (a, b) in enumerate(pairwise(arcs), 1):
        if a.sides == b.sides:
            if sum(map(operator.ne, a.controls, b.controls)) > 1:
                suspect.append(k)  # two controls seldom switch at one instant
            continue
        if a.active_set == b.active_set and is_singular[k]:
            suspect.append(k)  # the singular locus moves at a seam
        # A singular arc seldom starts or ends right at a seam: the bang beside it runs across.
        for bang, other in ((a, k), (b, k - 1)):
            if is_singular[other] and len(bang.free) == len(steered(model, bang)):
                yield inserted(guess, k, replace(bang, sides=arcs[other].sides))
    # A singular or boundary arc has entry conditions, and needs a junction at each of its ends
    # to meet them.
    for junction, k in ((len(arcs), -1), (0, 0)):
        if is_singular[k] or not model.mixed[list(arcs[k].limits)].all():
            suspect.append(junction)
    for k in suspect:
        yield from insertions(model, guess, k)

    for k in np.argsort(failed.durations).tolist():
        if (
            failed.durations[k] < 0
            or abs(guess.arc_guesses[k].duration) < DOUBTFUL_ARC * guess.horizon
        ):
            yield from removals(model, guess, k)
    for row in guess.active:
        yield replace(guess, active=guess.active - {row})
    for k in range(len(arcs) + 1):
        if k not in suspect:
            yield from insertions(model, guess, k)


def _with_end_bangs(failed: BvpSolution, guess: StructureGuess) -> StructureGuess:
    """Return `guess` with the bangs that join each end to a singular arc, for all of its controls
    at once. It is the same object if none is needed.

    Without them, least squares leaves each end condition missed toward the singular locus. A short
    bang moves the state along f_u, so the miss along f_u gives its side and its rank in length.
    """
    model, bvp, dense = failed.model, failed.bvp, failed.dense
    n, rows = model.n, bvp.imposed
    ends, sizes = bvp.at_ends(failed.instance, failed.y * bvp.scale), bvp.psi_scale[rows]
    for end, sign, columns in ((-1, -1, slice(n, None)), (0, 1, slice(n))):
        arc, x, u = bvp.arcs[end], dense.z[end, end, :n], dense.shared["control"][end, end]
        f_u = failed.instance.gradients(x[None], u, bvp.sigma[end]).f[0, :, n:]
        bangs = []
        for j in (j for j, law in enumerate(laws_of(model, arc)) if law == "singular"):
            effect = ends.jacobian[rows, columns] @ f_u[:, j] / sizes
            miss = sign * effect @ (ends.psi[rows] / sizes)
            if abs(miss) > tolerances.NEWTON * np.linalg.norm(effect):
                side = int(miss > 0)
                to_bound = abs(failed.bounds[side][end, j] - u[j])
                duration = abs(miss) / (effect @ effect) / to_bound
                bangs.append((duration, j, BANGS[side]))
        for _, j, mode in sorted(bangs, reverse=True):  # the longest begins farthest from the end
            arc = with_control(model, arc, j, mode)
            guess = inserted(guess, len(guess.arc_guesses) if end else 0, arc)
    return guess
