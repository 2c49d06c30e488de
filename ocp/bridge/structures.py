"""Structure guesses from a `Solution`, and from the list of arcs that a user gives."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..errors import InputError, unknown
from ..numerics import tolerances
from ..numerics.curve import Curve
from ..numerics.kernels import Array
from ..result.trajectory import Trajectory
from ..statement import arguments as given
from ..statement.declarations import ARC_NAMES, UNCONTROLLED
from ..statement.instance import Instance
from ..statement.model import Model
from ..theory.arcs import Arc, arc_named, curved, implied_ends
from ..theory.structure_guess import SEED, ArcGuess, StructureGuess

LEAST_SLICES = 8  # of each arc of a guess: the places at which `aligned` can put a junction
MODE_MISMATCH = 2  # a control on the wrong bound is this much worse than a wrong constraint


def arc_guess_of(arc: Arc, start: float, end: float, curve: Curve) -> ArcGuess:
    """Return an arc whose guess is a curve of (x, p, u) between two times."""
    inside = np.nextafter(end, start)  # the costate may jump at the end
    return ArcGuess(
        arc, end - start, lambda s: curve(np.minimum(start + (end - start) * s, inside))
    )


def active_ends(instance: Instance, curve: Curve, sigma: Array) -> frozenset[int]:
    """Return the end inequalities that a trajectory meets as equalities."""
    x = curve.points[:, : instance.model.n]
    ends = instance.at_ends(x[0], x[-1], sigma)
    tight = np.flatnonzero(ends.psi > -tolerances.ON_LIMIT * ends.sizes(np.ptp(x, axis=0)))
    return frozenset(int(k) for k in tight if not instance.model.ends[k].equality)


def fits(model: Model, path: Trajectory) -> bool:
    """Return whether a guess's arcs mean the same in this model."""
    laws = {law for arc in path.arcs for law in arc.laws}
    touches = any((arc.touch_start, arc.touch_end) != (None, None) for arc in path.arcs)
    return (
        laws <= {*ARC_NAMES, *model.constraints}
        and len(path.arcs[0].sides) == len(model.events)
        and path.names.get("auxiliary", ()) == model.states[model.shown :]
        and (not touches or path.names["constraint"] == model.constraints)
    )


def structure_guess_of(instance: Instance, path: Trajectory) -> StructureGuess:
    """Return a solution's arcs, with its trajectory as the guess. A missing costate is zero."""
    model, u = instance.model, path.curves["control"].values
    curve = Curve(path.breaks, np.concatenate([path.z, u], axis=2))
    # The first polynomial of each arc, and whether each control jumps where that starts.
    first = np.searchsorted(path.arc_of_piece, range(len(path.arcs))).clip(max=len(u) - 1)
    is_jump = np.abs(u[first, 0] - u[first - 1, -1]) > tolerances.AT_BOUND * np.ptp(u, axis=(0, 1))
    parts: list[ArcGuess] = []
    for k, (named, (a, b)) in enumerate(zip(path.arcs, pairwise(path.times), strict=True)):
        arc = arc_named(model, named.laws, named.sides)
        regular = (np.array([named.laws, path.arcs[k - 1].laws], str) == "regular").any(axis=0)
        control_jumps = k > 0 and not path.on_grid and bool((is_jump[k] & regular).any())
        arc = replace(
            arc,
            touch_start=named.touch_start,
            touch_end=named.touch_end,
            control_jumps=control_jumps,
        )
        parts.append(arc_guess_of(arc, a, b, curve))
    guess = StructureGuess(tuple(parts), knots=None if path.on_grid else path.breaks)
    active = active_ends(instance, curve, model.sigma_of(guess.arcs))
    return replace(guess, active=active - implied_ends(model, guess.arcs))


def parse_structure(instance: Instance, structure: Sequence[str] | str) -> list[Arc]:
    """Return the arcs that a user's names stand for, or raise `InputError`."""
    model, (low, high) = instance.model, instance.bounds
    names = structure.split() if isinstance(structure, str) else given.names(structure, "structure")
    if not names:
        raise InputError("the structure is empty; expected arcs such as ('max', 'singular', 'min')")
    arcs = []
    for name in names:
        laws = tuple(str(name).split("/")) if model.m > 1 else (name,) * (name != UNCONTROLLED)
        if len(laws) != model.m:
            raise InputError(f"the arc {name!r} needs one law for each control, joined by '/'")
        for law in laws:
            if law not in (*ARC_NAMES, *model.constraints):
                raise InputError(unknown("arc", law, (*ARC_NAMES, *model.constraints)))
        arcs.append(arc_named(model, laws))
        nonlinear = curved(model, arcs[-1].limits)
        for j, (control, law) in enumerate(zip(model.controls, laws, strict=True)):
            if not np.isfinite({"min": low[j], "max": high[j]}.get(law, 0)):
                raise InputError(f"there is no {law} arc, since {control} has no {law}")
            if law == ("singular" if nonlinear[j] else "regular"):
                how = "nonlinearly" if nonlinear[j] else "linearly"
                raise InputError(f"there is no {law} arc, since {control} enters {how}")
    return arcs


def aligned(guess: StructureGuess, structure: Sequence[Arc]) -> StructureGuess:
    """Return the given arcs, laid along a guess so that as much of it as can keeps its active set.

    The guess is cut into slices, and dynamic programming assigns them to the arcs in order. An arc
    that gets no slice is inserted with a short duration.
    """
    cuts = np.linspace(0, 1, max(LEAST_SLICES, len(structure)) + 1)
    slices = [whole.part(a, b) for whole in guess.arc_guesses for a, b in pairwise(cuts)]

    def mismatch(wanted: Arc, part: ArcGuess) -> float:
        modes = sum(a != b for a, b in zip(wanted.controls, part.arc.controls, strict=True))
        return abs(part.duration) * (MODE_MISMATCH * modes or wanted.limits != part.arc.limits)

    # best[k] is the least mismatch so far with the latest slice on arc k, and each slice's arc.
    best: list[tuple[float, tuple[int, ...]]] = [(0.0, ())] * len(structure)
    for part in slices:
        reachable = [min(best[: k + 1]) for k in range(len(structure))]
        best = [
            (cost + mismatch(structure[k], part), (*owners, k))
            for k, (cost, owners) in enumerate(reachable)
        ]
    owners = np.array(min(best)[1])
    parts: list[ArcGuess] = []
    for k, arc in enumerate(structure):
        assigned = np.flatnonzero(owners == k).tolist()
        for i in assigned:
            old = slices[i].arc
            control_jumps = old.control_jumps and i == assigned[0]
            new = replace(arc, sides=old.sides, control_jumps=control_jumps)
            parts.append(replace(slices[i], arc=new))
        if not assigned:
            i = int(np.searchsorted(owners, k))
            point = slices[i].part(0.0, 0.0) if i < len(slices) else slices[-1].part(1.0, 1.0)
            new = replace(arc, sides=point.arc.sides)
            parts.append(ArcGuess(new, SEED * guess.horizon, point.at))
    return guess.of(parts)
