"""Calling CasADi functions from NumPy through buffers, 100 times cheaper than a plain call."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import casadi as ca
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Expression = Any  # a CasADi expression or a number


P = ParamSpec("P")
T = TypeVar("T")


def quiet(run: Callable[P, T]) -> Callable[P, T]:
    """For public functions. Trial points overflow as a matter of course, and are tested for it."""

    @wraps(run)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        with np.errstate(all="ignore"):
            return run(*args, **kwargs)

    return wrapper


def function(inputs: Sequence[Expression], outputs: Sequence[Expression]) -> ca.Function:
    """A function with dense outputs and no repeated subexpression."""
    return ca.Function("f", list(inputs), [ca.densify(o) for o in outputs], {"cse": True})


def column(items: Sequence[Expression]) -> ca.SX:
    """A column of scalars, which may be empty."""
    return ca.SX(ca.vertcat(*items)) if len(items) else ca.SX(0, 1)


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

    def __call__(self, *arguments: Array) -> list[Array]:
        for target, argument in zip(self.inputs, arguments, strict=True):
            target[:] = argument.ravel()
        self.run()
        return [output.copy() for output in self.outputs]

    def stats(self) -> dict[str, Any]:
        return dict(self._buffer.stats())

    def at_each(self, *arguments: Array) -> list[Array]:
        """Evaluate at each row of the first argument; a flat argument serves every row."""
        count = len(arguments[0])
        if count not in self._mapped:
            self._mapped[count] = Kernel(self.function.map(count))
        mapped = self._mapped[count]
        for target, argument in zip(mapped.inputs, arguments, strict=True):
            target.reshape(count, target.size // count)[:] = argument
        mapped.run()
        return [
            many.reshape(count, *one.shape).copy()
            for many, one in zip(mapped.outputs, self.outputs, strict=True)
        ]
