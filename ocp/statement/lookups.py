"""A call of a table, as the user's expressions hold it."""

import casadi as ca

from ..errors import InputError
from ..numerics.kernels import Expression, column, symbols_in
from .arguments import scalar
from .declarations import Lookup, Statement
from .graph import is_linear
from .tables import Table, on_piece

MOST_SEAMS = 60  # knots of a table in a state; with more, they are kinks


def looked_up(s: Statement, table: Table, given: tuple[Expression, ...]) -> ca.SX:
    """Return the table's value at the arguments, and record the call in the statement."""
    if len(given) != len(table.axes):
        count = len(table.axes)
        raise InputError(
            f"{table.name} takes {count} argument{'s' * (count > 1)}, not {len(given)}"
        )
    arguments = tuple(scalar(argument, f"the argument of {table.name}") for argument in given)
    for known in s.lookups:
        if known.table is table and ca.is_equal(column(known.arguments), column(arguments), 20):
            return known.value
    piece = None
    if _has_knots_to_cross(s, table, arguments[0]):
        piece = ca.SX.sym(f"{table.name}()", table.pieces.shape[1])
    value = table.expression(*arguments) if piece is None else on_piece(piece, arguments[0])
    s.lookups.append(Lookup(table, arguments, value, piece, len(s.events)))
    return value


def _has_knots_to_cross(s: Statement, table: Table, argument: ca.SX) -> bool:
    """Return whether the solver is to treat each knot as an event or a seam."""
    variables = symbols_in(argument) - s.constants
    if len(table.axes) > 1 or len(table.starts) == 1 or not variables:
        return False
    if rises_with_time(s, argument):
        return True
    states = [s.t, *(x.symbol for x in s.states.values()), *(k.symbol for k in s.unknowns.values())]
    in_states = variables <= symbols_in(column(states))
    return in_states and table.kind != "cubic" and len(table.starts) <= MOST_SEAMS


def is_a_line_in_time(s: Statement, value: ca.SX) -> bool:
    """Return whether the expression is `a t + b`, where a and b hold only parameters."""
    in_time = symbols_in(value) - s.constants == {s.t.element_hash()}
    return bool(in_time and is_linear(value, s.t))


def rises_with_time(s: Statement, value: ca.SX) -> bool:
    """Return whether it is a line in time. A slope that holds a parameter is checked at each
    solve."""
    if not is_a_line_in_time(s, value):
        return False
    slope = ca.jacobian(value, s.t)
    return not (slope.is_constant() and float(slope) <= 0)
