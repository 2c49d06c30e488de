"""From shooting that does not converge to the structures that it may have missed."""

import operator
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..numerics import tolerances
from ..theory.arcs import BANGS, laws_of, steered, with_control
from ..theory.sketch import Sketch
from .edits import inserted, insertions, removals
from .shot import Shot

SHORT = 0.06  # of the horizon: an arc that a grid may have invented


def completions(shot: Shot, sketch: Sketch) -> Iterator[Sketch]:
    """What to try when shooting does not converge: an arc is false, or too short to be seen."""
    model, arcs, horizon = shot.model, sketch.arcs, sketch.horizon
    singular = ["singular" in laws_of(model, arc) for arc in arcs]
    if shot.root.settled and (ended := _with_end_bangs(shot, sketch)) is not sketch:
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
                yield inserted(sketch, k, replace(bang, sides=arcs[other].sides))
    for k in [*likely, *ends]:
        yield from insertions(model, sketch, k)
    for k in np.argsort(shot.durations).tolist():
        if shot.durations[k] < 0 or abs(sketch.pieces[k].duration) < SHORT * horizon:
            yield from removals(model, sketch, k)
    for row in sketch.active:
        yield replace(sketch, active=sketch.active - {row})
    for k in range(len(arcs) + 1):
        if k not in (*ends, *likely):
            yield from insertions(model, sketch, k)


def _with_end_bangs(shot: Shot, sketch: Sketch) -> Sketch:
    """With the bangs that join each end to a singular arc, for all of its controls at once.

    Without them, least squares leaves each end condition missed toward the singular locus. A short
    bang moves the state along f_u, so the miss along f_u gives its side and its rank in length.
    """
    model, shooting, n, rows = shot.model, shot.shooting, shot.model.n, shot.shooting.imposed
    ends, sizes = shooting.at_ends(shot.instance, shot.y * shooting.scale), shooting.psi_scale[rows]
    for end, way, columns in ((-1, -1, slice(n, None)), (0, 1, slice(n))):
        arc, x = shooting.arcs[end], shot.course.z[end, end, :n]
        u, bangs = shot.course.shared["control"][end, end], []
        f_u = shot.instance.gradients(x[None], u, shooting.sigma[end]).f[0, :, n:]
        for j in (j for j, law in enumerate(laws_of(model, arc)) if law == "singular"):
            effect = ends.jacobian[rows, columns] @ f_u[:, j] / sizes
            miss = way * effect @ (ends.psi[rows] / sizes)
            if abs(miss) > tolerances.NEWTON * np.linalg.norm(effect):
                room = abs(shot.bounds[int(miss > 0)][end, j] - u[j])
                bangs.append((abs(miss) / (effect @ effect) / room, j, BANGS[int(miss > 0)]))
        for _, j, mode in sorted(bangs, reverse=True):
            arc = with_control(model, arc, j, mode)
            sketch = inserted(sketch, len(sketch.pieces) if end else 0, arc)
    return sketch
