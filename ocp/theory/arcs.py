"""An arc is an active set: the bounds and constraints that hold as equalities along it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ..numerics.kernels import Array, pattern
from ..statement.declarations import UNCONTROLLED
from ..statement.model import Model, action_on, per_model

FREE = "free"
BANGS = ("min", "max")
OPPOSITE = {"min": "max", "max": "min"}


@dataclass(frozen=True)
class Arc:
    """A stretch with one active set, on one side of each event."""

    controls: tuple[str, ...]  # each is at its "min" or "max", or is FREE
    limits: frozenset[int] = frozenset()  # the constraints that are held at zero
    sides: tuple[int, ...] = ()
    touch_start: int | None = None  # a state constraint that is active at that one point
    touch_end: int | None = None
    control_jumps: bool = False  # at its start the control jumps to another maximum of H

    @property
    def active_set(self) -> tuple[tuple[str, ...], frozenset[int]]:
        return self.controls, self.limits

    @property
    def free(self) -> tuple[int, ...]:
        return tuple(j for j, mode in enumerate(self.controls) if mode == FREE)

    @property
    def plain(self) -> "Arc":
        """Without what happens at its ends."""
        return Arc(self.controls, self.limits, self.sides)

    def across(self, event: int, onward: bool = False) -> "Arc":
        """On the other side of a seam; or `onward`, on the next piece of a table."""
        side = self.sides[event] + 1 if onward else not self.sides[event]
        return replace(self, sides=(*self.sides[:event], side, *self.sides[event + 1 :]))

    def without(self, limit: int) -> "Arc":
        return replace(self, limits=self.limits - {limit})


@per_model
def curved(model: Model, limits: frozenset[int]) -> Array:
    """Whether each control enters H nonlinearly in itself, or one of `limits` nonlinearly."""
    found = pattern(model.H_u, model.u).diagonal() | np.isin(model.controls, model.kinks)
    for i in limits:
        if model.mixed[i]:
            found = found | pattern(ca.gradient(model.c[i], model.u), model.u).any(axis=1)
    return found


def holders(model: Model, free: Sequence[int], limits: Iterable[int]) -> dict[int, int]:
    """The limit that each free control holds, for as many of `limits` as can be, in their order.

    It takes one control to hold a limit. A linear one is preferred, since H does not determine it.
    """
    held: dict[int, int] = {}

    def place(limit: int, seen: set[int]) -> bool:
        able = [j for j in action_on(model, limit).controls if j in free and j not in seen]
        for j in sorted(able, key=lambda j: (j in held, not model.linear[j])):
            seen.add(j)
            if j not in held or place(held[j], seen):
                held[j] = limit
                return True
        return False

    for limit in limits:
        place(limit, set())
    return held


def capped(model: Model, arc: Arc) -> dict[int, int]:
    """Each control that a mixed inequality holds, as a bound would; with that limit."""
    held = holders(model, arc.free, _by_priority(model, arc.limits)).items()
    return {j: i for j, i in held if model.mixed[i] and not model.equalities[i]}


def steered(model: Model, arc: Arc) -> dict[int, int]:
    """The `capped` controls that enter linearly, and so are as good as bangs."""
    return {j: i for j, i in capped(model, arc).items() if model.linear[j]}


def _by_priority(model: Model, limits: Iterable[int], first: int | None = None) -> list[int]:
    return sorted(limits, key=lambda i: (not model.equalities[i], i != first, i))


def with_control(model: Model, arc: Arc, j: int, mode: str, limit: int | None = None) -> Arc:
    """With control j in that mode, holding any `limit`, and without what no control can hold."""
    arc = replace(arc, controls=(*arc.controls[:j], mode, *arc.controls[j + 1 :]))
    wanted = arc.limits if limit is None else arc.limits | {limit}
    held = holders(model, arc.free, _by_priority(model, wanted, limit))
    return replace(arc, limits=frozenset(held.values()) | equalities(model))


def released(model: Model, arc: Arc, j: int) -> Arc:
    """With control j free, and holding no inequality."""
    own = holders(model, arc.free, _by_priority(model, arc.limits)).get(j)
    return with_control(model, arc if own is None else arc.without(own), j, FREE)


def equalities(model: Model) -> frozenset[int]:
    return frozenset(np.flatnonzero(model.equalities).tolist())


def laws_of(model: Model, arc: Arc) -> tuple[str, ...]:
    """What users call each control's law: its bound, its limit, "regular" or "singular"."""
    return _laws(model, arc.controls, arc.limits)


@per_model
def _laws(model: Model, controls: tuple[str, ...], limits: frozenset[int]) -> tuple[str, ...]:
    held = holders(model, Arc(controls).free, _by_priority(model, limits))

    def law(j: int) -> str:
        if j in held:
            return model.constraints[held[j]]
        return "regular" if curved(model, limits)[j] else "singular"

    return tuple(law(j) if mode == FREE else mode for j, mode in enumerate(controls))


def name_of(model: Model, arc: Arc) -> str:
    return "/".join(laws_of(model, arc)) or UNCONTROLLED


def arc_named(model: Model, laws: Sequence[str], sides: Sequence[int] = ()) -> Arc:
    """The inverse of `laws_of`."""
    limits = {model.constraints.index(law) for law in laws if law in model.constraints}
    controls = tuple(law if law in BANGS else FREE for law in laws)
    return Arc(controls, frozenset(limits) | equalities(model), tuple(sides))


def implied_ends(model: Model, arcs: Sequence[Arc]) -> frozenset[int]:
    """The end inequalities that are active because the first or last arc holds their limit."""
    return frozenset(
        k
        for k, end in enumerate(model.ends)
        if end.constraint in arcs[-1 if end.final else 0].limits
    )
