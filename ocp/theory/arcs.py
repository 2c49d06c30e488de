"""Arcs, and the sketch of a trajectory as a list of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..numerics.kernels import Array
from ..statement.problem import ARC_NAMES

BANGS = ("min", "max")
OPPOSITE = {"min": "max", "max": "min"}
SEED = 1e-3  # of the horizon: the first duration of an arc that the guess does not show


@dataclass(frozen=True)
class Arc:
    """One law for each control, on one side of each seam."""

    laws: tuple[str, ...]  # min, max, singular, regular, or the constraint that is held
    sides: tuple[bool, ...] = ()
    touch_start: int | None = None  # a constraint that is active at that one point
    touch_end: int | None = None

    @property
    def name(self) -> str:
        return "/".join(self.laws)

    @property
    def held(self) -> str | None:
        return next((law for law in self.laws if law not in ARC_NAMES), None)

    def with_law(self, control: int, law: str) -> "Arc":
        return replace(self, laws=(*self.laws[:control], law, *self.laws[control + 1 :]))

    def across(self, seam: int) -> "Arc":
        return replace(self, sides=tuple(s != (i == seam) for i, s in enumerate(self.sides)))


@dataclass(frozen=True)
class Piece:
    """An arc with a guess: `z` maps fractions of its duration to rows of (state, t, costate)."""

    arc: Arc
    duration: float
    z: Callable[[Array], Array]

    def part(self, a: float, b: float, arc: Arc | None = None) -> "Piece":
        """The piece between two fractions, on `arc` if one is given."""
        arc = replace(
            arc or self.arc,
            touch_start=self.arc.touch_start if a == 0 and b > 0 else None,
            touch_end=self.arc.touch_end if b == 1 and a < 1 else None,
        )
        return Piece(arc, (b - a) * self.duration, lambda s: self.z(a + (b - a) * s))

    def touching(self, s: float, constraint: int) -> tuple["Piece", "Piece"]:
        """The piece cut in two by a touch point."""
        after = self.part(s, 1)
        return self.part(0, s), replace(after, arc=replace(after.arc, touch_start=constraint))


@dataclass(frozen=True)
class Sketch:
    """A structure with a guess."""

    pieces: tuple[Piece, ...]
    active: frozenset[int] = frozenset()  # end inequalities that hold as equalities

    @property
    def arcs(self) -> tuple[Arc, ...]:
        return tuple(piece.arc for piece in self.pieces)

    @property
    def sigma(self) -> Array:
        """Each arc's sides, in rows."""
        return np.array([arc.sides for arc in self.arcs], float)

    @property
    def horizon(self) -> float:
        return sum(abs(piece.duration) for piece in self.pieces)

    def spliced(self, start: int, stop: int, *pieces: Piece) -> "Sketch":
        """With `pieces` in place of `self.pieces[start:stop]`."""
        return Sketch(merged([*self.pieces[:start], *pieces, *self.pieces[stop:]]), self.active)


def merged(pieces: list[Piece]) -> tuple[Piece, ...]:
    """The pieces, with neighbours that follow the same laws made one."""
    result = pieces[:1]
    for piece in pieces[1:]:
        a, b = result[-1].arc, piece.arc
        if (a.laws, a.sides) == (b.laws, b.sides) and a.touch_end is b.touch_start is None:
            result[-1] = _joined(result[-1], piece)
        else:
            result.append(piece)
    if result:  # a touch at an end of the trajectory is an end condition, not a junction
        result[0] = replace(result[0], arc=replace(result[0].arc, touch_start=None))
        result[-1] = replace(result[-1], arc=replace(result[-1].arc, touch_end=None))
    return tuple(result)


def _joined(first: Piece, second: Piece) -> Piece:
    arc = replace(first.arc, touch_end=second.arc.touch_end)
    duration = first.duration + second.duration
    if min(first.duration, second.duration) <= 0:
        return Piece(arc, duration, max(first, second, key=lambda piece: piece.duration).z)
    cut = first.duration / duration

    def z(s: Array) -> Array:
        early, late = np.minimum(s / cut, 1), np.maximum(s - cut, 0) * duration / second.duration
        return np.where((s < cut)[:, None], first.z(early), second.z(late))

    return Piece(arc, duration, z)
