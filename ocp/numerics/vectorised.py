"""A CasADi function's own instructions, run by NumPy on thousands of points at once.

CasADi's interpreter takes one point at a time, and spends most of its time choosing the next
instruction. Here that choice is made once for all of them.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# The smooth operations, which both libraries define alike, for NaN and infinity too.
UFUNCS: dict[int, np.ufunc] = {
    ca.OP_ADD: np.add,
    ca.OP_SUB: np.subtract,
    ca.OP_MUL: np.multiply,
    ca.OP_DIV: np.divide,
    ca.OP_NEG: np.negative,
    ca.OP_INV: np.reciprocal,
    ca.OP_SQ: np.square,
    ca.OP_SQRT: np.sqrt,
    ca.OP_POW: np.power,
    ca.OP_CONSTPOW: np.power,
    ca.OP_EXP: np.exp,
    ca.OP_LOG: np.log,
    ca.OP_SIN: np.sin,
    ca.OP_COS: np.cos,
    ca.OP_TAN: np.tan,
    ca.OP_TANH: np.tanh,
    ca.OP_ATAN: np.arctan,
    ca.OP_FABS: np.absolute,
}
MOVES = {ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST, ca.OP_TWICE}


class Instruction(NamedTuple):
    op: int
    reads: Sequence[int]  # registers; or an input and its entry
    writes: Sequence[int]  # a register; or an output and its entry
    constant: float


class Vectorised(NamedTuple):
    instructions: list[Instruction]
    registers: int
    widths: list[int]  # of the outputs

    def __call__(self, inputs: Sequence[Array], count: int) -> list[Array]:
        """Return the outputs. Each input and output has a row for each point; a flat input serves
        them all."""
        outputs = [np.empty((count, width)) for width in self.widths]
        buffers = list(np.empty((self.registers, count)))
        values: list[Any] = buffers.copy()  # a constant or an input is not copied into its register
        with np.errstate(all="ignore"):
            for op, reads, writes, constant in self.instructions:
                k = writes[0]
                if op == ca.OP_OUTPUT:
                    outputs[k][:, writes[1]] = values[reads[0]]
                elif op == ca.OP_INPUT:
                    values[k] = inputs[reads[0]][..., reads[1]]
                elif op == ca.OP_CONST:
                    values[k] = constant
                elif op == ca.OP_TWICE:
                    values[k] = np.multiply(2.0, values[reads[0]], out=buffers[k])
                else:
                    values[k] = UFUNCS[op](*[values[i] for i in reads], out=buffers[k])
        return outputs


def vectorised(f: ca.Function) -> Vectorised | None:
    """Return an SX function as NumPy operations; or None unless it is made of the operations above
    alone."""
    found = []
    for k in range(f.n_instructions()):
        if (op := f.instruction_id(k)) not in UFUNCS and op not in MOVES:
            return None
        constant = f.instruction_constant(k) if op == ca.OP_CONST else 0.0
        found.append(Instruction(op, f.instruction_input(k), f.instruction_output(k), constant))
    return Vectorised(found, f.sz_w(), [f.nnz_out(i) for i in range(f.n_out())])
