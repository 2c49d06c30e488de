"""Tables as piecewise polynomials, and as expressions.

Beyond its range a table goes on with its first or last piece.
"""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from ..errors import InputError, unknown
from ..inputs import limits
from ..inputs.csv_columns import read_columns
from ..numerics import tolerances
from ..numerics.kernels import Array, column
from .graph import is_past_a_knot

KINDS = ("linear", "step", "cubic")
NEVER = 1e6  # ranges of a table, after which its last piece ends
MOST_PIECES = 2500  # of a table in anything but time; each adds to every evaluation


@dataclass(frozen=True, eq=False)
class Table:
    """In one variable a, piece k is `sum_i coefficients[k, i] (a - axes[0][k])^i`. In two, the
    coefficients are by the piece in each, and then by the power of each."""

    name: str
    kind: str
    axes: tuple[Array, ...]
    coefficients: Array

    @property
    def starts(self) -> Array:
        """Of the pieces in one variable."""
        return self.axes[0][: len(self.coefficients)]

    @property
    def ranges(self) -> list[tuple[float, float]]:
        """A last step goes on."""
        return [(axis[0], np.inf if self.kind == "step" else axis[-1]) for axis in self.axes]

    @property
    def digest(self) -> str:
        arrays = (*self.axes, self.coefficients)
        return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()

    @cached_property
    def pieces(self) -> Array:
        """In one variable, a row for each piece: its start, its end and its coefficients."""
        ends = np.append(self.starts[1:], self.starts[-1] + NEVER * np.ptp(self.starts))
        return np.column_stack([self.starts, ends, self.coefficients])

    @property
    def rounding(self) -> float:
        """How far below a knot an argument is still on it."""
        return tolerances.ON_A_KNOT * float(np.abs(self.axes[0]).max())

    def piece_after(self, past: Sequence[ca.SX]) -> ca.SX:
        """Return a row of `pieces`. `past[k]` is 1 from the start of piece k + 1 on, else 0."""
        return column(_chosen(self.pieces, past))

    def piece_at(self, a: ca.SX) -> ca.SX:
        """Return the row of `pieces` that an argument is in."""
        knots = self.starts[1:] - self.rounding * (self.kind == "step")
        if a.is_constant():
            return ca.SX(self.pieces[np.searchsorted(knots, float(a), "right")])
        past = is_past_a_knot(a - knots) if self.kind == "cubic" else a >= ca.DM(knots)
        return self.piece_after([past] if knots.size else [])

    def is_on_a_knot(self, a: ca.SX) -> ca.SX:
        return ca.sum1(ca.fabs(a - ca.DM(self.starts[1:])) <= self.rounding)

    def expression(self, *arguments: ca.SX) -> ca.SX:
        """Return the value, as an expression that finds its own piece."""
        a, knots = arguments[0], self.starts[1:].tolist()
        if len(arguments) == 1 and a.is_constant():
            return on_piece(self.piece_at(a), a)
        if self.coefficients[..., 0].size / (4 if arguments[1:] else 1) > MOST_PIECES:
            raise InputError(
                f"table {self.name} is over the limit of {MOST_PIECES:,} pieces, which only a "
                "table in t may pass; use fewer rows"
            )
        if self.kind == "linear":
            bends = np.diff(self.coefficients[:, 1]).tolist()
            first = polynomial(self.coefficients[0].tolist(), a - self.starts[0])
            return first + sum(b * ca.fmax(a - k, 0) for k, b in zip(knots, bends, strict=True))
        if len(arguments) == 1:
            return on_piece(self.piece_at(a), a)
        past = [is_past_a_knot(a - knot) for knot in knots]
        b, starts = arguments[1], self.axes[1][:-1]
        beyond = [is_past_a_knot(b - knot) for knot in starts[1:].tolist()]
        in_a = ca.vertcat(*_chosen(self.coefficients.reshape(len(past) + 1, -1), past))
        coefficients = _chosen(ca.reshape(in_a, 16, len(starts)).T, beyond)
        db = b - _chosen(starts[:, None], beyond)[0]
        rows = [polynomial(coefficients[4 * i : 4 * i + 4], db) for i in range(4)]
        return polynomial(rows, a - _chosen(self.starts[:, None], past)[0])


def _chosen(rows: Any, past: Sequence[ca.SX]) -> list[ca.SX]:
    """Return the row of the piece that the argument is in."""
    edges = ca.vertcat(1, *past, 0)
    return list(ca.vertsplit(ca.SX(rows).T @ (edges[:-1] - edges[1:])))


def on_piece(piece: ca.SX, a: ca.SX) -> ca.SX:
    """Return the value at `a` of a row of `Table.pieces`."""
    return polynomial(ca.vertsplit(piece[2:]), a - piece[0])


def polynomial(coefficients: Sequence[Any], a: ca.SX) -> ca.SX:
    value = ca.SX(0)
    for coefficient in reversed(coefficients):
        value = value * a + coefficient
    return value


def table_of(name: str, x: Any, y: Any, z: Any, kind: str | None, file: Path | None) -> Table:
    """Return a table from values; or from the columns of a `file` that `x`, `y` and any `z`
    name."""
    if not isinstance(kind, str | None):
        raise InputError(f"table {name}: its kind is {kind!r}; expected one of {', '.join(KINDS)}")
    kind = kind or ("linear" if z is None else "cubic")
    if kind not in KINDS:
        raise InputError(f"table {name}: " + unknown("kind", kind, KINDS))
    if z is not None and kind != "cubic":
        raise InputError(f"table {name} is in two variables, so its kind must be cubic")
    given = [x, y] if z is None else [x, y, z]
    if file is not None:
        if not all(isinstance(title, str) for title in given):
            raise InputError(f"table {name} has a file, so x, y and any z must name its columns")
        given = _from_file(file, given)
    *axes, values = (_numbers(name, *pair) for pair in zip("xyz", given, strict=False))
    for label, axis in zip("xy", axes, strict=False):
        _check_axis(name, label, axis, least=1 if kind == "step" else 2)
    if values.shape != (shape := tuple(map(len, axes))):
        found, wanted = (
            " by ".join(map(str, lengths)) or "one" for lengths in (values.shape, shape)
        )
        raise InputError(
            f"table {name}: {'yz'[len(axes) - 1]} has {found} values; expected {wanted}"
        )
    return Table(name, kind, tuple(axes), _pieces(kind, axes, values))


def _pieces(kind: str, axes: list[Array], values: Array) -> Array:
    if kind == "step":
        return values[:, None]
    if kind == "linear":
        return np.column_stack([values[:-1], np.diff(values) / np.diff(axes[0])])
    from scipy.interpolate import CubicSpline

    in_x = CubicSpline(axes[0], values).c[::-1]  # not-a-knot; by power, then piece
    if len(axes) == 1:
        return np.array(in_x.T)
    return np.array(CubicSpline(axes[1], in_x, axis=2).c[::-1].transpose(3, 1, 2, 0))


def _numbers(name: str, label: str, given: Any) -> Array:
    try:
        if isinstance(given, str) or not isinstance(given, Iterable):
            raise TypeError
        values = np.array(given, float)
    except (TypeError, ValueError):
        expected = "rows of numbers, all of one length" if label == "z" else "a list of numbers"
        raise InputError(
            f"table {name}: {label} must be {expected}, unless it has a file"
        ) from None
    if not np.isfinite(values).all():
        place = np.argwhere(~np.isfinite(values))[0].tolist()
        raise InputError(f"table {name}: {label}{place} is not a finite number; fill the gap")
    return values


def _check_axis(name: str, label: str, axis: Array, least: int) -> None:
    if axis.ndim != 1 or not least <= len(axis) <= limits.TABLE_ROWS:
        raise InputError(f"table {name}: {label} needs {least} to {limits.TABLE_ROWS:,} values")
    for k in np.flatnonzero(np.diff(axis) <= 0):
        fault = "repeats" if axis[k] == axis[k + 1] else f"comes after {axis[k]:g}"
        raise InputError(f"table {name}: {label} = {axis[k + 1]:g} {fault}; {label} must increase")


def _from_file(file: Path, names: list[str]) -> list[Array]:
    """Return the axes and the values in a file, whose rows may be in any order. With two variables,
    there is one for each pair."""
    columns = read_columns(file, names)
    *keys, values = map(np.array, columns.values)
    axes, places = zip(*(np.unique(key, return_inverse=True) for key in keys), strict=True)
    seen: dict[tuple[int, ...], int] = {}
    for row, place in enumerate(zip(*(indices.tolist() for indices in places), strict=True)):
        if (first := seen.setdefault(place, row)) != row:
            at = ", ".join(f"{n} = {key[row]:g}" for n, key in zip(names, keys, strict=False))
            raise columns.refuse(row, f"{at} repeats line {columns.lines[first]}; keep one")
    shape = tuple(map(len, axes))
    if missing := next((place for place in np.ndindex(shape) if place not in seen), None):
        at = ", ".join(f"{n} = {a[k]:g}" for n, a, k in zip(names, axes, missing, strict=False))
        raise columns.refuse(-1, f"there is a gap: no row has {at}")
    grid = np.empty(shape)
    grid[places] = values
    return [*axes, grid]
