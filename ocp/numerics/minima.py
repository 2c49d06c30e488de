"""The least values of functions along an arc, between its nodes too."""

from functools import cache

import numpy as np

from . import tolerances
from .curve import Curve, differentiation, interpolation, nodes, to_series
from .kernels import Array

PLACES = ("start", "end", "middle", "inside")
FINE = 33  # points on each step, between which a minimum is bracketed


@cache
def _fine(count: int) -> tuple[Array, Array]:
    values = interpolation(count, nodes(FINE))
    return values, values @ differentiation(count)


def lowest(curve: Curve) -> tuple[Array, Array]:
    """Return each component's value at each of `PLACES`, and where those are.

    "inside" is the lowest local minimum, or infinity. It is kept apart from the ends, where
    many monitors vanish by construction, so that it changes sign cleanly when a check fails.
    """
    values, breaks = curve.values, curve.breaks
    pieces, count, components = values.shape
    piece, node = pieces // 2, count // 2 * (pieces % 2)
    middle = breaks[piece] + nodes(count)[node] * (breaks[piece + 1] - breaks[piece])
    found, where = np.empty((components, 4)), np.empty((components, 4))
    found.T[:3], found[:, 3] = (values[0, 0], values[-1, -1], values[piece, node]), np.inf
    where[:] = 0, 1, middle, middle
    found[~np.isfinite(values.sum(axis=(0, 1)))] = -np.inf
    at_points, slopes = ((m @ values).reshape(pieces * FINE, components) for m in _fine(count))
    rising = slopes > 0
    varies = at_points.max(axis=0) - at_points.min(axis=0) > 10 * tolerances.NOISE
    for point, i in zip(*np.nonzero(~rising[:-1] & rising[1:] & varies), strict=True):
        piece, k = divmod(int(point), FINE)
        s, value = 1.0, at_points[point, i]
        if k < FINE - 1:
            a, b = nodes(FINE)[k : k + 2]
            s = a + (b - a) * slopes[point, i] / (slopes[point, i] - slopes[point + 1, i])
            s, value = _polished(values[piece, :, i], s, a, b)
        is_an_end = np.abs(value - found[i, :2]).min() < tolerances.NOISE * max(1, abs(value))
        if value < found[i, 3] and not is_an_end:
            found[i, 3] = value
            where[i, 3] = breaks[piece] + s * (breaks[piece + 1] - breaks[piece])
    return found, where


def _polished(values: Array, s: float, a: float, b: float) -> tuple[float, float]:
    """Return one Newton step toward the minimum of a polynomial, from a close secant estimate."""
    D = differentiation(len(values))
    basis = np.cos(np.arccos(2 * s - 1) * np.arange(len(values))) @ to_series(len(values))
    value, slope, curvature = basis @ values, basis @ D @ values, basis @ D @ D @ values
    step = min(max(-slope / curvature, a - s), b - s) if curvature > 0 else 0.0
    return s + step, value + step * (slope + step * curvature / 2)


def negative_around(curve: Curve, component: int, s: float) -> tuple[float, float]:
    """Return the interval about `s` on which a component is negative."""
    offsets = np.geomspace(1e-7, 1, 120)
    ends = []
    for direction in (-1, 1):
        points = np.clip(s + direction * offsets, 0, 1)
        good = np.flatnonzero(curve(points)[:, component] > tolerances.NOISE)
        ends.append(float(points[good[0] if good.size else -1]))
    return ends[0], ends[1]


def least_on_pieces(values: Array) -> Array:
    """Return the least value of each polynomial of `Curve.values`: piece, component. NaN stays
    NaN."""
    count = values.shape[1]
    at_points, slopes = (matrix @ values for matrix in _fine(count))
    least = at_points.min(axis=1)
    varies = at_points.max(axis=1) - least > 10 * tolerances.NOISE
    piece, k, i = np.nonzero((slopes[:, :-1] < 0) & (slopes[:, 1:] >= 0) & varies[:, None])
    if piece.size:
        a, b, falling = nodes(FINE)[k], nodes(FINE)[k + 1], slopes[piece, k, i]
        s = a + (b - a) * falling / (falling - slopes[piece, k + 1, i])
        basis, at_nodes, D = interpolation(count, s), values[piece, :, i], differentiation(count)
        value, slope, bend = (
            (rows * at_nodes).sum(axis=1) for rows in (basis, basis @ D, basis @ D @ D)
        )
        step = np.clip(-slope / np.where(bend > 0, bend, np.inf), a - s, b - s)
        np.minimum.at(least, (piece, i), value + step * (slope + step * bend / 2))
    return least
