"""The conditions and costate jumps that the maximum principle puts between two arcs."""

from dataclasses import dataclass

import numpy as np

from ..numerics.kernels import Array
from ..statement.model import Model
from .arcs import BANGS, Arc
from .laws import law_of

BEFORE, AFTER = 0, 1


@dataclass(frozen=True)
class Term:
    """One quantity of `ArcFunctions`, on one side of a junction."""

    side: int
    quantity: str  # H, switching, c, c_rate, g or entry
    index: int = 0


@dataclass(frozen=True)
class Junction:
    conditions: tuple[Term, ...]  # each is zero
    jumps: tuple[Term, ...]  # `p+ = p- - sum(nu * gradient)`, with one unknown nu for each


def entry_terms(model: Model, arc: Arc) -> list[Term]:
    return [Term(AFTER, "entry", i) for i in range(law_of(model, arc).entry.numel())]


def junction(model: Model, a: Arc, b: Arc, x: Array, theta: Array) -> Junction:
    """The junction from `a` to `b`, near the state `x`."""
    touches = [
        Term(side, "c", i)
        for side, i in ((BEFORE, a.touch_end), (AFTER, b.touch_start))
        if i is not None
    ]
    conditions, jumps = [*touches, *entry_terms(model, b)], [*touches]
    held = {
        arc.held: Term(side, "c", model.constraints.index(arc.held))
        for side, arc in ((AFTER, b), (BEFORE, a))
        if arc.held
    }
    seams = [
        Term(BEFORE, "g", i)
        for i, (s, r) in enumerate(zip(a.sides, b.sides, strict=True))
        if s != r
    ]
    if seams or (touches and a.laws != b.laws):
        conditions += [*seams, Term(AFTER, "H")]
        jumps += [*seams, *(held.values() if seams else ())]
    elif touches:
        conditions += [Term(BEFORE, "c_rate", touch.index) for touch in touches]
    else:
        for j, (before, after) in enumerate(zip(a.laws, b.laws, strict=True)):
            if before == after:
                continue
            if {before, after} <= {*BANGS, "regular"}:
                conditions.append(Term(AFTER if after in BANGS else BEFORE, "switching", j))
            for side, arc, other in ((BEFORE, a, after), (AFTER, b, before)):
                if arc.laws[j] != arc.held:
                    continue
                limit = held[arc.held]
                if law_of(model, arc).order > 1:
                    jumps.append(limit)
                elif other in BANGS and raises(model, arc, j, other, x, theta) == (side == BEFORE):
                    # That bang can meet the limit only where the boundary control equals it.
                    jumps.append(limit)
                    conditions.append(Term(1 - side, "c_rate", limit.index))
    return Junction(tuple(conditions), tuple(dict.fromkeys(jumps)))


def raises(model: Model, arc: Arc, j: int, bang: str, x: Array, theta: Array) -> bool:
    """Whether a bang of control j drives the limit that `arc` holds up, rather than down."""
    assert arc.held is not None
    u = np.clip(0, *model.bounds(theta))
    u[j] = model.bounds(theta)[bang == "max"][j]
    df, _, dc, _ = model.gradients(x, u, theta, np.array(arc.sides, float))
    gradient = dc.reshape(-1, model.n + model.m)[model.constraints.index(arc.held), : model.n]
    return bool(gradient @ df.reshape(model.n, -1)[:, model.n + j] > 0) == (bang == "max")
