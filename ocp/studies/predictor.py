"""Guessing the next point of a sweep from the last few."""

from dataclasses import dataclass, field

import numpy as np

from ..numerics import tolerances
from ..numerics.kernels import Array

SHRINK = 0.5
POINTS = 7  # more would amplify the error of the points themselves


@dataclass
class Predictor:
    """The latest solutions of one system of equations."""

    _system: object = None
    _points: list[tuple[Array, Array]] = field(default_factory=list)
    _slopes: dict[int, Array] = field(default_factory=dict)  # dy along each parameter, lately

    def add(self, system: object, theta: Array, y: Array) -> None:
        if system is not self._system:
            self._system, self._points, self._slopes = system, [], {}
        elif len(moved := np.flatnonzero(theta != self._points[-1][0])) == 1:
            before, known = self._points[-1]
            self._slopes[moved[0]] = (y - known) / (theta - before)[moved[0]]
        self._points = [*self._points, (theta, y)][-POINTS:]

    def predict(self, theta: Array) -> Array:
        """Extrapolate through the latest points that lie on a line with `theta`."""
        offsets = theta - np.array([known for known, _ in reversed(self._points)])
        axis = int(np.argmax(np.abs(offsets[0])))
        if not offsets[0, axis]:
            return self._points[-1][1]
        places = offsets[:, axis] / offsets[0, axis]
        off_line = np.abs(offsets - places[:, None] * offsets[0]) > tolerances.CHECK * np.abs(
            offsets
        )
        usable = np.cumprod(~off_line.any(axis=1) & (np.diff(places, prepend=0) > 0.5)).sum()
        if usable == 1 and np.count_nonzero(offsets[0]) == 1 and axis in self._slopes:
            return np.asarray(self._points[-1][1] + offsets[0, axis] * self._slopes[axis])
        differences = np.array([y for _, y in self._points[::-1][:usable]])
        guess, factor, last = differences[0], 1.0, np.inf
        for order in range(1, usable):  # Newton's form, for as long as its terms shrink
            spans = places[order:usable] - places[: usable - order]
            differences, factor = (
                np.diff(differences, axis=0) / spans[:, None],
                -factor * places[order - 1],
            )
            if not (term := np.abs(factor * differences[0]).max()) < SHRINK * last:
                break
            guess, last = guess + factor * differences[0], term
        return np.asarray(guess)
