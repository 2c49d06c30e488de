"""A trajectory as a list of arcs with a guess: what shooting and `fly` start from."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..numerics.kernels import Array
from .arcs import Arc

SEED = 1e-3  # of the horizon: the first duration of an arc that the guess does not show


@dataclass(frozen=True)
class ArcGuess:
    """An arc with a guess. `at` maps fractions of its duration to rows of (x, p, u), or of x."""

    arc: Arc
    duration: float
    at: Callable[[Array], Array]

    def part(self, a: float, b: float, arc: Arc | None = None) -> "ArcGuess":
        """Return the part between two fractions of the duration, on `arc` if one is given."""
        opens, closes = a == 0 and b > 0, b == 1 and a < 1
        arc = replace(
            arc or self.arc,
            touch_start=self.arc.touch_start if opens else None,
            touch_end=self.arc.touch_end if closes else None,
            control_jumps=self.arc.control_jumps and opens,
        )
        return ArcGuess(arc, (b - a) * self.duration, lambda s: self.at(a + (b - a) * s))

    def touching(self, s: float, constraint: int) -> tuple["ArcGuess", "ArcGuess"]:
        """Return the two parts into which a touch point at the fraction `s` cuts it."""
        return self.part(0, s), self.part(s, 1).marked(touch_start=constraint)

    def marked(self, **ends: int | bool | None) -> "ArcGuess":
        """Return it with new values of the arc's `touch_start`, `touch_end` or `control_jumps`."""
        return replace(self, arc=replace(self.arc, **ends))  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class StructureGuess:
    """A structure, which is a list of arcs, with a guess of the trajectory on each."""

    arc_guesses: tuple[ArcGuess, ...]
    active: frozenset[int] = frozenset()  # end inequalities that hold as equalities
    knots: Array | None = None  # times, between which one step of shooting is likely to be enough

    @property
    def arcs(self) -> tuple[Arc, ...]:
        return tuple(part.arc for part in self.arc_guesses)

    @property
    def horizon(self) -> float:
        return sum(abs(part.duration) for part in self.arc_guesses)

    def of(self, parts: Iterable[ArcGuess]) -> "StructureGuess":
        """Return it with other arcs, which are `merged`."""
        return replace(self, arc_guesses=merged(list(parts)))

    def spliced(self, start: int, stop: int, *parts: ArcGuess) -> "StructureGuess":
        """Return it with `parts` in place of its arcs from `start` to before `stop`."""
        return self.of([*self.arc_guesses[:start], *parts, *self.arc_guesses[stop:]])


def merged(parts: list[ArcGuess]) -> tuple[ArcGuess, ...]:
    """Return the arcs, with equal neighbours made one unless a touch point or a jump of the control
    lies between them."""
    groups = [[part] for part in parts[:1]]
    for part in parts[1:]:
        a, b = groups[-1][-1].arc, part.arc
        control_jumps = b.control_jumps and bool(b.free)
        if a.plain == b.plain and a.touch_end is b.touch_start is None and not control_jumps:
            groups[-1].append(part)
        else:
            groups.append([part])
    result = list(map(_joined, groups))
    # Beside an arc that holds the limit, a touch would make that junction's root a double one.
    for k, (a, b) in enumerate(pairwise([part.arc for part in result])):
        held = a.limits | b.limits if a.sides == b.sides else frozenset()
        if a.touch_end in held:
            result[k] = result[k].marked(touch_end=None)
        if b.touch_start in held:
            result[k + 1] = result[k + 1].marked(touch_start=None)
    if result:  # a touch at an end of the trajectory is an end condition, not a junction
        result[0] = result[0].marked(touch_start=None, control_jumps=False)
        result[-1] = result[-1].marked(touch_end=None)
    return tuple(result)


def _joined(group: list[ArcGuess]) -> ArcGuess:
    """Return one arc for several. Those with no positive duration give nothing to its guess."""
    arc = replace(group[0].arc, touch_end=group[-1].arc.touch_end)
    duration = sum(part.duration for part in group)
    positive = [p for p in group if p.duration > 0] or [max(group, key=lambda p: p.duration)]
    if len(positive) == 1:
        return ArcGuess(arc, duration, positive[0].at)
    cuts = np.cumsum([0, *(part.duration for part in positive)])
    cuts /= cuts[-1]

    def at(s: Array) -> Array:
        owner = np.searchsorted(cuts[1:-1], s, "right")
        local = (s - cuts[owner]) / np.diff(cuts)[owner].clip(1e-300)
        rows = np.concatenate([positive[k].at(local[owner == k]) for k in np.unique(owner)])
        return rows[np.argsort(np.argsort(owner, kind="stable"))]

    return ArcGuess(arc, duration, at)
