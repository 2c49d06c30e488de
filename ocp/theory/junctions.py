"""The conditions and costate jumps that the maximum principle puts between two arcs.

Across every junction, with R the reset of any event there,

    x+ = R(x-),    p- = R_x^T (p+ + sum nu grad(terms after)) + sum nu grad(terms before),

where each term is a state constraint (nu <= 0) or an event's guard, with one unknown nu. H is
continuous, since time is a state. The junction's time and each nu need one condition each:

    junction                                conditions, beside the new arc's entry     jumps
    a bound or mixed constraint comes or    its multiplier is zero on its own side     none
    goes, or a linear control switches
    one of those takes over from another    the new one is zero on the old one's side  none
    that faces the same way
    the control jumps to another maximum    H is continuous                            none
    a state constraint of order 2           none                                       c
    a state constraint of order 1           none                                       none
      met by a bang that drives it away     c' = 0 on the bang's side                  c
      handed from a control that has run    that control is on its bound               c
      out to one that was on a bound
    a touch point                           c = 0, and c' = 0 or H is continuous       c
    an event                                g = 0, and H is continuous                 g, held c
    an event at the best time               H is continuous                            held c

An arc with 2q entry conditions takes the place of the conditions at both of its ends. Where an
arc's conditions already follow from its neighbour's they repeat them, which least squares allows.
See Maurer 1977 (SIAM J. Control Optim. 15), and Hartl, Sethi and Vickson 1995, section 5.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ..numerics import tolerances
from ..numerics.kernels import Array, Kernel, column, finite, function
from ..statement.instance import Instance
from ..statement.model import Model, action_on, per_model
from .arcs import BANGS, FREE, OPPOSITE, Arc, capped
from .laws import law_of

BEFORE, AFTER = 0, 1


@dataclass(frozen=True)
class Term:
    """One quantity of an arc, on one side of a junction."""

    side: int
    quantity: str  # H, switching, multiplier, c, c_rate, g, entry, above_min or below_max
    index: int = 0


@dataclass(frozen=True)
class Junction:
    conditions: tuple[Term, ...]  # each is zero
    jumps: tuple[Term, ...] = ()
    resets: tuple[int, ...] = ()  # the events that move the state
    is_a_kink: bool = False  # two limits of the control cross, so the greatest H has a kink


def entry_terms(model: Model, arc: Arc) -> list[Term]:
    return [Term(AFTER, "entry", i) for i in range(law_of(model, arc).entry.numel())]


def junction(instance: Instance, a: Arc, b: Arc, x: Array, u: Array) -> Junction:
    """Return the junction from `a` to `b`, near the state `x` and the control `u`."""
    model = instance.model
    touches = [
        Term(side, "c", i)
        for side, i in ((BEFORE, a.touch_end), (AFTER, b.touch_start))
        if i is not None
    ]
    conditions, jumps = [*touches, *entry_terms(model, b)], [*touches]
    held = {
        i: Term(side, "c", i)
        for side, arc in ((AFTER, b), (BEFORE, a))
        for i in sorted(arc.limits)
        if not model.mixed[i]
    }
    events = [i for i, (s, r) in enumerate(zip(a.sides, b.sides, strict=True)) if s != r]
    guards = [Term(BEFORE, "g", i) for i in events if model.timeline.has_guard[i]]
    changed = [term for i, term in held.items() if (i in a.limits) != (i in b.limits)]
    if events or (touches and a.active_set != b.active_set):
        conditions += [*guards, Term(AFTER, "H")]
        jumps += [*guards, *(held.values() if events else ())]
    elif touches:
        conditions += [Term(BEFORE, "c_rate", touch.index) for touch in touches]
    elif _control_jumps(model, a, b):
        conditions.append(Term(AFTER, "H"))
    elif handover := _handover(instance, a, b, x, u):
        jumps.append(held[handover[0]])
        conditions.append(handover[1])
    elif not changed and (crossing := _crossing(instance, a, b, x, u)):
        return Junction((*conditions, crossing), is_a_kink=True)
    else:
        for limit in changed:
            if action_on(model, limit.index).order > 1:
                jumps.append(limit)
            elif is_tangent(instance, a, b, limit.index, x, u):
                jumps.append(limit)
                conditions.append(Term(1 - limit.side, "c_rate", limit.index))
        if len(jumps) == 0 or all(action_on(model, term.index).order > 1 for term in jumps):
            conditions += _vanishing_multipliers(model, a, b)
    resets = tuple(i for i in events if i in model.resets)
    return Junction(tuple(conditions), tuple(dict.fromkeys(jumps)), resets)


def _control_jumps(model: Model, a: Arc, b: Arc) -> bool:
    """Return whether the control jumps between two separate maxima of H, as a nonlinear one does
    from bound to bound. Only along a linear control does H stay flat when two maxima tie."""
    flips = (OPPOSITE.get(one) == other for one, other in zip(a.controls, b.controls, strict=True))
    return b.control_jumps or any(flip and not model.linear[j] for j, flip in enumerate(flips))


def _vanishing_multipliers(model: Model, a: Arc, b: Arc) -> list[Term]:
    """Return the multiplier of each bound and mixed constraint that is active on one side only.
    A bound's is K_u."""
    terms = []
    for j, (before, after) in enumerate(zip(a.controls, b.controls, strict=True)):
        if before != after and j not in (*law_of(model, a).flat, *law_of(model, b).flat):
            terms.append(Term(AFTER if after in BANGS else BEFORE, "switching", j))
    for i in sorted(a.limits ^ b.limits):
        if model.mixed[i]:
            terms.append(Term(AFTER if i in b.limits else BEFORE, "multiplier", i))
    return terms


def _crossing(instance: Instance, a: Arc, b: Arc, x: Array, u: Array) -> Term | None:
    """Return the bound or mixed constraint B that takes over from another, A, with no jump of the
    control, as a limit on power does from one on force; or None.

    That is when `B_u = alpha A_u + the others' that are active`, with alpha > 0. With alpha < 0
    the control would switch from A across to B.
    """
    model = instance.model
    (old, new), eye = (_active_terms(a), _active_terms(b)), np.eye(model.m)
    if len(old - new) != 1 or len(new - old) != 1 or not (a.limits | b.limits):
        return None
    (gains,) = _gains(model)(x, u, instance.theta, model.sigma_of([a])[0])
    normals = {"c": gains.reshape(-1, model.m), "above_min": -eye, "below_max": eye}
    (leaves,), (enters,) = old - new, new - old
    rows = np.array([normals[t.quantity][t.index] for t in (leaves, *(old & new), enters)])
    rows = finite(rows / np.abs(finite(rows)).max(axis=0).clip(1e-300))
    rows = finite(rows / np.linalg.norm(rows, axis=1, keepdims=True))
    weights = np.linalg.lstsq(rows[:-1].T, rows[-1])[0]
    is_dependent = np.linalg.norm(weights @ rows[:-1] - rows[-1]) < tolerances.INDEPENDENT
    return enters if is_dependent and weights[0] > tolerances.INDEPENDENT else None


def _active_terms(arc: Arc) -> set[Term]:
    """Return each active bound and constraint, as the term that is zero on it."""
    names = {"min": "above_min", "max": "below_max"}
    bounds = {Term(BEFORE, names[mode], j) for j, mode in enumerate(arc.controls) if mode in BANGS}
    return bounds | {Term(BEFORE, "c", i) for i in arc.limits}


@per_model
def _gains(model: Model) -> Kernel:
    """Return the kernel of d/du of each constraint, or of its first time derivative that has u."""
    rows = column([action_on(model, i).derivative for i in range(len(model.constraints))])
    inputs = [model.x, model.u, model.theta, model.sigma]
    return Kernel(function(inputs, [ca.vec(ca.jacobian(rows, model.u).T)]))


def is_tangent(instance: Instance, a: Arc, b: Arc, limit: int, x: Array, u: Array) -> bool:
    """Return whether a bang meets a first-order limit that it drives the wrong way.

    To arrive, a bang must raise c above what the boundary control does; to leave, it must lower
    it. Otherwise it can meet the limit only where the boundary control equals it.
    """
    model = instance.model
    on, off = (a, b) if limit in a.limits else (b, a)
    for j in action_on(model, limit).controls:
        if on.controls[j] == FREE and (bang := _as_a_bang(instance, off, j, x, u)):
            return _raises(instance, on, limit, j, bang, x, u) == (on is a)
    return False


def _as_a_bang(instance: Instance, arc: Arc, j: int, x: Array, u: Array) -> str | None:
    """Return the bound that control j is on, or that its mixed constraint stands for."""
    model = instance.model
    if (i := capped(model, arc).get(j)) is not None:
        slope = instance.gradients(x[None], u, model.sigma_of([arc])).c[0, i, model.n + j]
        return BANGS[bool(slope > 0)]
    return arc.controls[j] if arc.controls[j] in BANGS else None


def _handover(instance: Instance, a: Arc, b: Arc, x: Array, u: Array) -> tuple[int, Term] | None:
    """Return a first-order limit that one linear control holds until it reaches a bound, and
    another from then on, as a brake after an engine; with the junction's condition. Or None.

    Both controls are then on their bounds, and the costate jumps.
    """
    model = instance.model
    for i in sorted(a.limits & b.limits):
        action = action_on(model, i)
        old, new = (
            [
                j
                for j in action.controls
                if model.linear[j] and j in one.free and j not in other.free
            ]
            for one, other in ((a, b), (b, a))
        )
        if action.order == 1 and len(old) == len(new) == 1:
            (j,), (k,) = old, new
            bangs = (j, b.controls[j]), (k, a.controls[k])
            if len({_raises(instance, a, i, *bang, x, u) for bang in bangs}) == 2:
                return i, Term(BEFORE, "above_min" if b.controls[j] == "min" else "below_max", j)
    return None


def _raises(instance: Instance, on: Arc, limit: int, j: int, bang: str, x: Array, u: Array) -> bool:
    """Return whether taking control j to that bound raises the rate of a first-order limit."""
    n, at = instance.model.n, np.clip(u, *instance.bounds)
    at[j] = bound if np.isfinite(bound := instance.bounds[bang == "max"][j]) else at[j]
    slopes = instance.gradients(x[None], at, instance.model.sigma_of([on]))
    return bool(slopes.c[0, limit, :n] @ slopes.f[0, :, n + j] > 0) == (bang == "max")
