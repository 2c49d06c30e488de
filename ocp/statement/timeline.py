"""Which side of each event a point is on, and when the events of known time happen.

An arc's `sides` have one whole number for each event:

    a seam, a knot or a sample    1 where its guard is not negative, and 0 elsewhere
    an event that happens once    1 after it, and 0 before
    a ladder                      the piece of a table in time; its guard is zero at the next knot

`sigma` is the sides as numbers, and then the start, end and coefficients of each ladder's piece.
"""

from functools import cached_property

import casadi as ca
import numpy as np

from ..numerics.kernels import Array, Kernel, column, function, pattern
from .declarations import Statement
from .graph import is_linear


class Timeline:
    def __init__(self, s: Statement, x: ca.SX, theta: ca.SX) -> None:
        events, self._t, self._theta = list(s.events.values()), s.t, theta
        self.count, kinds = len(events), np.array([event.kind for event in events], str)
        self.once, self.is_ladder = np.flatnonzero(kinds == "once"), kinds == "ladder"
        self.is_seam, self.is_sample = np.isin(kinds, ("seam", "knot", "sample")), kinds == "sample"
        self.is_strict = np.array([event.is_strict for event in events], bool)
        self.has_guard = np.array([event.guard is not None for event in events], bool)
        self.ladders = {list(s.events).index(name): ladder for name, ladder in s.ladders.items()}
        self.g = column([0 if event.guard is None else event.guard for event in events])
        self.sigma = column(
            [*(e.indicator for e in events), *(ladder.data for ladder in s.ladders.values())]
        )
        self._guesses = column([np.nan if event.guess is None else event.guess for event in events])
        others = pattern(self.g, ca.vertcat(x[:-1], self.sigma)).any(axis=1)
        in_time = np.flatnonzero(pattern(self.g, s.t)[:, 0] & ~others).tolist()
        self.is_timed = self.is_ladder.copy()  # its guard is a line in time alone
        for i in in_time:
            self.is_timed[i] = is_linear(self.g[i], s.t)
        self._pieces = {i: ladder.table.pieces for i, ladder in self.ladders.items()}

    @cached_property
    def _lines(self) -> Kernel:
        """theta -> each guard, or ladder's argument, at t = 0; its slope; and each guess."""
        rows = [
            self.ladders[i].argument if i in self.ladders else self.g[i] for i in range(self.count)
        ]
        g = column(
            [row if timed else np.nan for row, timed in zip(rows, self.is_timed, strict=True)]
        )
        lines = ca.substitute([g, ca.jacobian(g, self._t)], [self._t], [ca.SX(0)])
        return Kernel(function([self._theta], [*lines, self._guesses]))

    def times(self, theta: Array) -> Array:
        """Return the time of each event but a table's; it is NaN where it is not known."""
        start, slope, _ = self._lines(theta)
        return np.where(
            self.is_timed & ~self.is_ladder, -start / np.where(slope, slope, np.nan), np.nan
        )

    def guessed_times(self, theta: Array) -> Array:
        """Return the guessed times of the events that happen once."""
        return self._lines(theta)[2][self.once]

    def knots(self, theta: Array) -> dict[int, Array]:
        """Return the times at which each ladder takes its next piece."""
        if not self.ladders:
            return {}
        start, slope, _ = self._lines(theta)
        return {i: (pieces[1:, 0] - start[i]) / slope[i] for i, pieces in self._pieces.items()}

    def rises(self, theta: Array, ladder: int) -> bool:
        return bool(self._lines(theta)[1][ladder] > 0)

    def sigma_of(self, sides: Array) -> Array:
        """Return a row of `sigma` for each row of sides, with the data of each table's piece."""
        data = (
            pieces[sides[:, i].astype(int).clip(0, len(pieces) - 1)]
            for i, pieces in self._pieces.items()
        )
        return np.hstack([sides, *data]) if self._pieces else sides

    def signs(self, sigma: Array) -> Array:
        """Return what each guard is multiplied by, so as not to be negative; 0 if it may be
        anything."""
        return np.where(self.is_seam, 2 * sigma[..., : self.count] - 1, -1.0 * self.is_ladder)

    def is_orderly(self, sigma: Array) -> bool:
        """Return whether rows of `sigma` pass each knot and each event in turn, and every event.
        One with no guard has a time of its own."""
        if (self.is_seam & ~self.is_sample).all():
            return True
        sides = sigma[:, : self.count]
        steps, once = np.diff(sides, axis=0), sides[:, self.once]
        if not np.isin(steps[:, ~self.is_seam | self.is_sample], (0, 1)).all():
            return False
        is_shared = ((steps[:, self.once] != 0).sum(axis=1) > 1)[:, None]
        return not (
            once[0].any()
            or not (once[-1] == 1).all()
            or (np.diff(once, axis=1) > 0).any()
            or (is_shared & (steps != 0) & ~self.is_timed)[:, self.once].any()
            or sides[0, self.is_sample].any()
            or not sides[-1, self.is_sample].all()
        )
