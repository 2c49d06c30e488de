"""Guessing the unknowns at the next point of a sweep, by polynomial extrapolation.

The polynomial goes through the latest points that lie on one line with the new one. It is built in
Newton's form, one divided difference at a time, for as long as its terms shrink.
"""

from dataclasses import dataclass, field

import numpy as np

from ..numerics import tolerances
from ..numerics.kernels import Array

REMEMBERED_POINTS = 7  # more would amplify the error of the points themselves
TERM_RATIO = 0.5  # a term that is not this much smaller than the last is noise, or divergence
LEAST_SPACING = 0.5  # of the new step; extrapolating from closer points amplifies their errors


@dataclass
class Predictor:
    """The latest solutions of one system of equations, as pairs of parameters and unknowns."""

    _system: object = None
    _points: list[tuple[Array, Array]] = field(default_factory=list)
    _slopes: dict[int, Array] = field(default_factory=dict)  # the latest dy/dtheta, by parameter

    def add(self, system: object, theta: Array, y: Array) -> None:
        """Remember a solution. One of another `system` has other unknowns, and starts anew."""
        if system is not self._system:
            self._system, self._points, self._slopes = system, [], {}
        elif len(moved := np.flatnonzero(theta != self._points[-1][0])) == 1:
            before, known = self._points[-1]
            self._slopes[moved[0]] = (y - known) / (theta - before)[moved[0]]
        self._points = [*self._points, (theta, y)][-REMEMBERED_POINTS:]

    def predict(self, theta: Array) -> Array:
        """Return a guess of the unknowns y at the parameters `theta`."""
        offsets = theta - np.array([known for known, _ in reversed(self._points)])
        axis = int(np.argmax(np.abs(offsets[0])))
        if not offsets[0, axis]:
            return self._points[-1][1]
        # How far behind `theta` each point is, the latest first, in units of the new step.
        behind = offsets[:, axis] / offsets[0, axis]
        sideways = np.abs(offsets - behind[:, None] * offsets[0])
        is_off_line = (sideways > tolerances.CHECK * np.abs(offsets)).any(axis=1)
        usable = np.cumprod(~is_off_line & (np.diff(behind, prepend=0) > LEAST_SPACING)).sum()
        # Where a grid turns a corner, the slope from its last step that way is all there is.
        if usable == 1 and np.count_nonzero(offsets[0]) == 1 and axis in self._slopes:
            return np.asarray(self._points[-1][1] + offsets[0, axis] * self._slopes[axis])
        differences = np.array([y for _, y in self._points[::-1][:usable]])
        guess, factor, last_term = differences[0], 1.0, np.inf
        for order in range(1, usable):
            spans = behind[order:usable] - behind[: usable - order]
            differences = np.diff(differences, axis=0) / spans[:, None]
            factor = -factor * behind[order - 1]
            if not (term := np.abs(factor * differences[0]).max()) < TERM_RATIO * last_term:
                break
            guess, last_term = guess + factor * differences[0], term
        return np.asarray(guess)
