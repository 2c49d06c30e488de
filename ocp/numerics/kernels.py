"""Calling CasADi functions from NumPy through buffers, 100 times cheaper than a plain call."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from .vectorised import Vectorised, vectorised

Array = NDArray[Any]
Expression = Any  # a CasADi expression or a number
MOST_KEPT, LARGEST_KEPT = 32, 500_000  # mapped copies of a kernel, and the numbers in each
MANY_ROWS, FEW_INSTRUCTIONS = 2000, 2000  # with which NumPy repays the reading of a function


def function(inputs: Sequence[Expression], outputs: Sequence[Expression]) -> ca.Function:
    """Return a function with dense outputs and no repeated subexpression."""
    return ca.Function("f", list(inputs), [ca.densify(o) for o in outputs], {"cse": True})


def column(items: Sequence[Expression]) -> ca.SX:
    """Return a column of scalars, which may be empty."""
    return ca.SX(ca.vertcat(*items)) if len(items) else ca.SX(0, 1)


def symbols_in(value: ca.SX) -> set[int]:
    """Return the hash of each symbol that an expression holds."""
    return {symbol.element_hash() for symbol in ca.symvar(value)}


def substituted(value: ca.SX, pairs: Sequence[tuple[ca.SX, ca.SX]]) -> ca.SX:
    """Return the expression with the second of each pair in place of the first."""
    if not pairs:
        return value
    return ca.substitute(value, *(column(side) for side in zip(*pairs, strict=True)))


class Kernel:
    """A function with dense inputs and outputs, and its buffers. Not for sharing by threads.

    CasADi is column-major, so an r x c output arrives as its c x r transpose; a column is flat.
    """

    def __init__(self, f: ca.Function) -> None:
        self.function = f
        self._buffer, self.run = f.buffer()
        self.inputs = [np.zeros(f.nnz_in(i)) for i in range(f.n_in())]
        sizes = [f.size_out(i) for i in range(f.n_out())]
        flat = [np.zeros(rows * columns) for rows, columns in sizes]
        self.outputs = [
            a if columns == 1 else a.reshape(columns, rows)
            for a, (rows, columns) in zip(flat, sizes, strict=True)
        ]
        for bind, arrays in ((self._buffer.set_arg, self.inputs), (self._buffer.set_res, flat)):
            for i, array in enumerate(arrays):
                if array.size:
                    bind(i, array.data)
        self._mapped: dict[int, Kernel] = {}
        self._numbers = f.nnz_in() + f.nnz_out()

    def __call__(self, *arguments: Array) -> list[Array]:
        for target, argument in zip(self.inputs, arguments, strict=True):
            target[:] = argument.ravel()
        self.run()
        return [output.copy() for output in self.outputs]

    def by_name(self, inputs: Mapping[str, Array]) -> dict[str, Array]:
        """Call with named inputs, the rest being zero."""
        blank = zip(self.function.name_in(), self.inputs, strict=True)
        outputs = self(*(inputs.get(name, np.zeros_like(zeros)) for name, zeros in blank))
        return dict(zip(self.function.name_out(), outputs, strict=True))

    def stats(self) -> dict[str, Any]:
        return dict(self._buffer.stats())

    @cached_property
    def _vectorised(self) -> Vectorised | None:
        f = self.function
        is_short = f.is_a("SXFunction") and f.n_instructions() <= FEW_INSTRUCTIONS
        return vectorised(f) if is_short else None

    def at_each(self, *arguments: Array) -> list[Array]:
        """Evaluate at each row of the first argument. A flat argument serves every row, and each
        row of a shorter one serves an equal share of them."""
        count = len(arguments[0])
        if count >= MANY_ROWS and self._vectorised:
            spread = [
                argument.repeat(count // len(argument), axis=0)
                if argument.ndim == 2 and len(argument) < count
                else argument
                for argument in arguments
            ]
            found = zip(self._vectorised(spread, count), self.outputs, strict=True)
            return [many.reshape(count, *one.shape) for many, one in found]
        mapped = self._mapped.get(count) or Kernel(self.function.map(count))
        if count not in self._mapped and count * self._numbers < LARGEST_KEPT:
            if len(self._mapped) >= MOST_KEPT:
                del self._mapped[next(iter(self._mapped))]
            self._mapped[count] = mapped
        for target, argument in zip(mapped.inputs, arguments, strict=True):
            if argument.ndim == 2 and 1 < (rows := len(argument)) < count:
                target.reshape(rows, count // rows, target.size // count)[:] = argument[:, None]
            else:
                target.reshape(count, target.size // count)[:] = argument
        mapped.run()
        return [
            many.reshape(count, *one.shape).copy()
            for many, one in zip(mapped.outputs, self.outputs, strict=True)
        ]


class Quantities:
    """Named vectors, stacked in one."""

    def __init__(self, **parts: ca.SX) -> None:
        ends = np.cumsum([0, *(part.numel() for part in parts.values())]).tolist()
        self.rows = {name: slice(a, b) for name, a, b in zip(parts, ends, ends[1:], strict=False)}
        self.stacked = ca.vertcat(*(part for part in parts.values() if part.numel()))
        self.size = ends[-1]

    def row(self, name: str, index: int = 0) -> int:
        return int(self.rows[name].start) + index


def differentiated(rows: ca.SX, z: ca.SX, w: ca.SX) -> Kernel:
    """(z, w) -> `rows`, and their flat row-major Jacobian in z."""
    return Kernel(function([z, w], [rows, ca.vec(ca.jacobian(rows, z).T)]))


def pattern(rows: ca.SX, symbols: ca.SX) -> Array:
    """Return whether each row involves each symbol."""
    found = np.zeros((rows.numel(), symbols.numel()), bool)
    if found.size:
        i, j = ca.jacobian_sparsity(rows, symbols).get_triplet()
        found[i, j] = True
    return found


def finite(values: Array) -> Array:
    """Return the values with 0 for what is not finite; it is quicker than NumPy's `nan_to_num`."""
    return np.where(np.isfinite(values), values, 0.0)
