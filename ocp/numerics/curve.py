"""Piecewise polynomials, held by their values at Chebyshev-Lobatto nodes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from .kernels import Array, Kernel


@cache
def nodes(count: int) -> Array:
    """Return the Chebyshev-Lobatto nodes of [0, 1]."""
    return (1 - np.cos(np.linspace(0, np.pi, count))) / 2


@cache
def to_series(count: int) -> Array:
    """Return the matrix from values at the nodes to Chebyshev coefficients."""
    return np.asarray(np.linalg.inv(chebyshev.chebvander(2 * nodes(count) - 1, count - 1)), float)


def interpolation(count: int, s: Array) -> Array:
    """Return the matrix from values at the nodes to values at `s`."""
    angle = np.arccos(np.clip(2 * s - 1, -1, 1))
    return np.cos(angle[:, None] * np.arange(count)) @ to_series(count)


@cache
def integration(count: int) -> Array:
    """Return the matrix from values at the nodes to the integral from 0 to each node."""
    series = chebyshev.chebint(to_series(count), lbnd=-1, scl=0.5)
    return np.asarray(chebyshev.chebvander(2 * nodes(count) - 1, count) @ series, float)


@cache
def differentiation(count: int) -> Array:
    """Return the matrix from values at the nodes to the derivative at each node."""
    series = chebyshev.chebder(to_series(count), scl=2)
    return np.asarray(chebyshev.chebvander(2 * nodes(count) - 1, count - 2) @ series, float)


@dataclass(frozen=True, eq=False)
class Curve:
    """Continuous from the right at its breaks."""

    breaks: Array  # increasing
    values: Array  # piece, node, component

    def __call__(self, s: Array) -> Array:
        """Return one row for each point of `s`."""
        piece = self.piece_at(s)
        local = (s - self.breaks[piece]) / np.diff(self.breaks)[piece]
        weights = interpolation(self.values.shape[1], local)
        return (weights[:, None] @ self.values[piece])[:, 0]

    def piece_at(self, s: Array) -> Array:
        return np.searchsorted(self.breaks[1:-1], s, side="right")

    def through(self, kernel: Kernel, w: Array) -> Array:
        """Return a function of (value, w) at each node: piece, node, output."""
        return kernel.at_each(self.points, w)[0].reshape(*self.values.shape[:2], -1)

    def cut(self, places: Sequence[float]) -> "Curve":
        """Return the same function, with more breaks."""
        breaks = np.union1d(self.breaks, places)
        piece, count = self.piece_at((breaks[1:] + breaks[:-1]) / 2), self.values.shape[1]
        grid = breaks[:-1, None] + np.diff(breaks)[:, None] * nodes(count)
        local = (grid - self.breaks[piece, None]) / np.diff(self.breaks)[piece, None]
        weights = interpolation(count, local.ravel()).reshape(len(piece), count, count)
        return Curve(breaks, weights @ self.values[piece])

    def derivative(self) -> "Curve":
        slopes = differentiation(self.values.shape[1]) @ self.values
        return Curve(self.breaks, slopes / np.diff(self.breaks)[:, None, None])

    def integral(self) -> "Curve":
        """Return the integral from the first break."""
        within = (
            integration(self.values.shape[1]) @ self.values * np.diff(self.breaks)[:, None, None]
        )
        return Curve(
            self.breaks, within + (np.cumsum(within[:, -1], axis=0) - within[:, -1])[:, None]
        )

    @property
    def grid(self) -> Array:
        """Where `values` are held: piece, node."""
        return self.breaks[:-1, None] + np.diff(self.breaks)[:, None] * nodes(self.values.shape[1])

    @property
    def points(self) -> Array:
        """`values`, one row for each node."""
        pieces, count, components = self.values.shape
        return self.values.reshape(pieces * count, components)


def crossings(curve: Curve, component: int, level: float) -> list[float]:
    """Return where a component passes through a level, inside its pieces."""
    values, found = curve.values[..., component] - level, []
    near = np.abs(values).min(axis=1) <= np.ptp(values, axis=1)
    for k in np.flatnonzero(near & (np.ptp(values, axis=1) > 0)):
        series = to_series(values.shape[1]) @ values[k]
        roots = chebyshev.chebroots(chebyshev.chebtrim(series, 1e-15 * np.abs(series).max()))
        s = (roots.real[(roots.imag == 0) & (np.abs(roots.real) < 1 - 1e-10)] + 1) / 2
        found += (curve.breaks[k] + s * (curve.breaks[k + 1] - curve.breaks[k])).tolist()
    return found
