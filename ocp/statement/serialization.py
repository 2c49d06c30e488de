"""Expressions as text, for other processes. Those of one text keep their symbols shared."""

import casadi as ca
import numpy as np

from ..errors import InputError
from ..numerics.kernels import column
from .calls import called, nonzeros
from .graph import Graph


def serialized(expressions: list[ca.SX]) -> str:
    """Raises `InputError` if they call a function that exists only in this process."""
    serializer = ca.StringSerializer()
    try:
        serializer.pack(expressions)
        text = str(serializer.encode())
        ca.StringDeserializer(text).unpack()  # CasADi writes a Callback, but cannot read it
    except RuntimeError as error:
        raise InputError(
            "the problem calls a function, such as a Callback, that cannot be sent to another "
            "process; solve it without workers, or write the function with CasADi's operations"
        ) from error
    return text


def deserialized(text: str) -> list[ca.SX]:
    """Return the expressions, with each call made anew. One that CasADi has read does not know its
    outputs, so its derivatives would duplicate them, and no function could hold both."""
    expressions: list[ca.SX] = ca.StringDeserializer(text).unpack()
    graph = Graph(column(nonzeros(expressions)))
    if not (calls := graph.nodes({ca.OP_CALL})):
        return expressions
    values = graph.rewritten(
        calls, lambda k, given: column(called(calls[k].which_function(), given, inline=False))
    )
    parts = ca.vertsplit(
        values, np.cumsum([0, *(expression.nnz() for expression in expressions)]).tolist()
    )
    return [
        ca.SX(expression.sparsity(), part)
        for expression, part in zip(expressions, parts, strict=True)
    ]
