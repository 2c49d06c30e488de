"""Values that carry their Jacobian, from which a program's rows are put together."""

from typing import NamedTuple

from ..numerics.factor import BlockRows
from ..numerics.kernels import Array


class Linearised(NamedTuple):
    """Some quantities, and their Jacobian in the program's unknowns."""

    value: Array
    blocks: list[tuple[int, Array]]  # (first column, block); empty if no Jacobian is wanted

    def times(self, matrix: Array, value: Array | None = None) -> "Linearised":
        """Return `matrix @ self`; or a function of it, given its `value` and Jacobian `matrix`."""
        blocks = [(column, matrix @ block) for column, block in self.blocks]
        return Linearised(matrix @ self.value if value is None else value, blocks)


class ProgramRows:
    """The equalities or the inequalities of a program, as they are added."""

    def __init__(self, width: int) -> None:
        self.values: list[Array] = []
        self.jacobian = BlockRows(width)

    def add(self, *terms: Linearised) -> None:
        """Add rows that are one term, or the sum of two."""
        self.values.append(terms[0].value + terms[1].value if terms[1:] else terms[0].value)
        if terms[0].blocks:
            self.jacobian.add(*(block for term in terms for block in term.blocks))
