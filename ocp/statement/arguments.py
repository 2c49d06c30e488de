"""What users pass to a `Problem`, checked and made into CasADi expressions."""

import math
import numbers
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, TypeGuard

import casadi as ca
import numpy as np

from ..errors import InputError
from ..numerics.kernels import Expression
from .declarations import Relation
from .expansion import expanded

Size = int | tuple[int, int] | None

MOST_COMPONENTS = 10_000_000  # of one vector; the symbols of more would not fit in memory


def finite_number(value: object, what: str) -> float:
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        with suppress(OverflowError):  # a Python integer can be beyond every float
            if math.isfinite(value):
                return float(value)
    raise InputError(f"{what} is {value!r}; expected a finite number")


def names(value: Any, what: str) -> list[str]:
    """Return one name, or any number of them."""
    found = list(value) if _is_a_sequence(value) or isinstance(value, dict) else [value]
    if not all(isinstance(entry, str) for entry in found):
        raise InputError(f"{what} is {value!r}; expected names as text")
    return found


def _is_whole(value: object) -> TypeGuard[numbers.Integral]:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def whole_number(value: object, what: str, least: int, most: int | None = None) -> int:
    """Return a Python or NumPy integer in that range, as a Python one."""
    if _is_whole(value) and least <= int(value) and (most is None or int(value) <= most):
        return int(value)
    allowed = f", at least {least}" if most is None else f" from {least} to {most}"
    raise InputError(f"{what} is {value!r}; expected a whole number{allowed}")


def _refuse_mx(value: Expression, what: str) -> None:
    if isinstance(value, ca.MX):
        raise InputError(
            f"{what} is an MX expression, and a problem takes SX; build it from the problem's "
            "symbols, or make a casadi.Function of it with the option never_inline and call that"
        )


def scalar(value: Expression, what: str) -> ca.SX:
    _refuse_mx(value, what)
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, ca.SX | ca.DM):
        if value.numel() != 1:
            raise InputError(f"{what} has {value.numel()} elements; expected one")
        return expanded(ca.densify(ca.SX(value)), what)
    if isinstance(value, float | np.floating) and math.isnan(value):
        raise InputError(f"{what} is NaN; on symbols, use casadi's functions and not math's")
    if not isinstance(value, numbers.Real):
        raise InputError(f"{what} is {value!r}; expected a number or an SX expression")
    return ca.SX(finite_number(value, what))


def end(value: Expression, what: str) -> ca.SX | None:
    free = value is None or (isinstance(value, str) and value == "free")
    return None if free else scalar(value, what)


def bound(value: Expression, absent: float, what: str) -> ca.SX | None:
    missing = value is None or (isinstance(value, numbers.Real) and value == absent)
    return None if missing else scalar(value, what)


def _is_a_sequence(value: Any) -> bool:
    is_sized = isinstance(value, Iterable) and getattr(value, "ndim", 1) > 0
    return is_sized and not isinstance(value, str | bytes | dict | ca.SX | ca.DM | ca.MX)


def guess(value: Expression, name: str) -> tuple[ca.SX, ...]:
    if value is None:
        return ()
    if isinstance(value, ca.SX | ca.DM) and value.is_vector():
        value = ca.vertsplit(ca.vec(value))
    values = value if _is_a_sequence(value) else [value]
    return tuple(scalar(entry, f"the guess for {name}") for entry in values)


def relation(value: Expression, what: str) -> Relation:
    _refuse_mx(value, what)
    comparisons = (ca.OP_LE, ca.OP_LT, ca.OP_EQ)
    if not (isinstance(value, ca.SX) and value.numel() == 1 and value.op() in comparisons):
        raise InputError(f"{what} is {value}; expected one comparison of symbols, such as v <= 1")
    return Relation(expanded(value.dep(0) - value.dep(1), what), value.op() == ca.OP_EQ)


def shape_of(size: Size, name: str) -> tuple[int, ...]:
    shape = size if isinstance(size, tuple) else (size,)
    if not (len(shape) in (1, 2) and all(_is_whole(k) and int(k) > 0 for k in shape)):
        raise InputError(f"the size of {name} is {size!r}; expected a whole number, or two of them")
    if math.prod(map(int, shape)) > MOST_COMPONENTS:  # type: ignore[arg-type]
        raise InputError(
            f"the size of {name} is {size!r}; it may have {MOST_COMPONENTS:,} components"
        )
    return tuple(map(int, shape))  # type: ignore[arg-type]


def component_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """Return the names of the components, row by row: x[0], x[1]; or P[0,0], P[0,1]."""
    return [f"{name}[{','.join(map(str, place))}]" for place in np.ndindex(shape)]


def components(value: Expression, shape: tuple[int, ...], what: str) -> list[Any]:
    """Return one for each of `component_names`. A single value serves them all."""
    count, expected = math.prod(shape), " by ".join(map(str, shape))
    if isinstance(value, ca.SX | ca.DM) and value.numel() > 1:
        if value.shape != shape and not (value.is_vector() and shape == (value.numel(),)):
            raise InputError(f"{what} is {value.size1()} by {value.size2()}; expected {expected}")
        return list(ca.vertsplit(ca.vec(ca.densify(value).T)))
    if not _is_a_sequence(value):
        return [value] * count
    if len(rows := list(value)) != shape[0]:
        raise InputError(f"{what} has {len(rows)} values; expected {expected}")
    return (
        [entry for row in rows for entry in components(row, shape[1:], what)] if shape[1:] else rows
    )


def shaped(items: list[ca.SX], shape: tuple[int, ...]) -> ca.SX:
    """Return the inverse of `components`."""
    return ca.reshape(ca.vertcat(*items), (*shape, 1)[1], shape[0]).T


def shape_as_given(value: Expression) -> tuple[int, ...]:
    """Return the shape of a value, which is empty for a scalar."""
    if not isinstance(value, ca.SX) or value.numel() == 1:
        return ()
    return (value.numel(),) if value.is_column() else tuple(value.shape)
