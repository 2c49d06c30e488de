"""An expression as it enters a problem, rewritten so that its graph shows its kinks."""

import casadi as ca

from ..errors import InputError
from ..numerics.kernels import column
from .calls import body_of, called, nonzeros
from .graph import Graph


def expanded(expression: ca.SX, what: str) -> ca.SX:
    """Return the column with each call inlined that can be, and `hypot` as a root of squares.

    Nodes that have neither under them are kept. Raises `InputError` if a call that remains cannot
    be differentiated.
    """
    return _Expansion(what).of(expression)


class _Expansion:
    def __init__(self, what: str) -> None:
        self._what = what
        self._bodies: dict[int, ca.Function | None] = {}  # by the hash of each function

    def of(self, expression: ca.SX) -> ca.SX:
        if expression.is_scalar() and expression.is_leaf():
            return expression
        graph = Graph(expression)
        found = [(node, self._body(node.which_function())) for node in graph.nodes({ca.OP_CALL})]
        changes = [(node, body) for node, body in found if body is not None]
        changes += [(node, ca.norm_2) for node in graph.nodes({ca.OP_HYPOT})]
        return graph.rewritten(
            [node for node, _ in changes],
            lambda k, arguments: changes[k][1](column(arguments)),
        )

    def _body(self, f: ca.Function) -> ca.Function | None:
        """Return the function from the nonzeros of its inputs to those of its outputs; or None if
        it stays a call."""
        if (key := hash(f)) not in self._bodies:
            if body := body_of(f):
                self._bodies[key] = ca.Function("body", [body[0]], [self.of(body[1])])
            else:
                self._bodies[key] = None
                self._check_derivatives(f)
        return self._bodies[key]

    def _check_derivatives(self, f: ca.Function) -> None:
        symbols = nonzeros(f.sx_in())
        try:
            ca.hessian(ca.sumsqr(column(called(f, symbols, inline=False))), column(symbols))
        except RuntimeError as error:
            raise InputError(
                f"{self._what} calls the function {f.name()!r}, which CasADi cannot differentiate "
                "twice; write it with CasADi's operations, or declare it as a table (a Callback "
                "needs derivatives, and a variable that keeps it alive)"
            ) from error
