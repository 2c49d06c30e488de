"""What CasADi's interpolants are made of: the grid of a linear one, and the degree of a spline.

Only a serialised function tells these. Where they cannot be read, the interpolant stays a call
that may have kinks.
"""

import math
import re
from itertools import pairwise, product

import casadi as ca
import numpy as np

from ..numerics.kernels import Array

SMOOTH_DEGREE = 3  # a spline of this degree has the two continuous derivatives that shooting needs
MOST_VALUES = 2000  # of an interpolant that is written out, since each evaluation visits them all


def _fields(f: ca.Function, *fields: tuple[str, str]) -> list[Array]:
    """Return the first vector of each name and NumPy type in its serialisation; empty if there is
    none."""
    try:
        letters = np.frombuffer(f.serialize({"debug": True}).encode(), np.uint8) - ord("a")
    except RuntimeError:
        letters = np.zeros(0, np.uint8)
    data = (letters[::2] + 16 * letters[1::2]).tobytes()  # two letters spell each byte

    def vector(name: str, kind: str) -> Array:
        # The name is followed by the length, and then by each number after a letter for its type.
        if not (found := re.search(name.encode() + rb"VJ(.{8})", data, re.DOTALL)):
            return np.zeros(0, kind)
        count = int.from_bytes(found[1], "little")
        return np.frombuffer(data, [("type", "u1"), ("value", kind)], count, found.end())["value"]

    return [vector(*field) for field in fields]


def is_a_smooth_spline(f: ca.Function) -> bool:
    """Return whether the first spline in `f` is at least cubic along each axis."""
    (degrees,) = _fields(f, ("BSplineCommon::degree", "<i8"))
    return bool(degrees.size and degrees.min() >= SMOOTH_DEGREE)


def as_ramps(f: ca.Function) -> tuple[ca.SX, ca.SX] | None:
    """Return the argument and the value of a linear interpolant, as a sum of `max(x - knot, 0)`.

    Returns None if it is too large, or takes its data or several points as arguments.
    """
    knots, offsets = _fields(f, ("Interpolant::grid", "<f8"), ("Interpolant::offset", "<i8"))
    axes = [knots[a:b].tolist() for a, b in pairwise(offsets)]
    is_plain = all(axes) and f.n_in() == 1 and f.nnz_in() == len(axes)
    if not is_plain or math.prod(map(len, axes)) * f.nnz_out() > MOST_VALUES:
        return None
    points = np.array(list(product(*axes)))
    factors = f.map(len(points))(points.T).full().reshape(-1, *map(len, axes))
    for k, axis in enumerate(axes, 1):  # to the first value, the first slope, and its changes
        values = np.moveaxis(factors, k, -1)
        changes = np.diff(np.diff(values) / np.diff(axis), prepend=0)
        factors = np.moveaxis(np.concatenate([values[..., :1], changes], axis=-1), -1, k)
    x = ca.SX.sym("x", len(axes))
    value = ca.SX(factors.ravel())
    for k, axis in reversed(list(enumerate(axes))):
        ramps = ca.vertcat(1, x[k] - axis[0], *(ca.fmax(x[k] - knot, 0) for knot in axis[1:-1]))
        value = ca.reshape(value, len(axis), -1).T @ ramps
    return x, ca.densify(value)
