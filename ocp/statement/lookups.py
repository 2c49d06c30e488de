"""A table at an argument, with its knots made known to the solver."""

import casadi as ca

from ..errors import InputError
from ..numerics.kernels import Expression, column
from .arguments import scalar
from .declarations import Event, Ladder, Lookup, Statement
from .tables import Table, polynomial

MOST_SEAMS = 60  # knots of a table in a state; with more, they are kinks


def looked_up(s: Statement, table: Table, given: tuple[Expression, ...]) -> ca.SX:
    if len(given) != len(table.axes):
        count = len(table.axes)
        raise InputError(
            f"{table.name} takes {count} argument{'s' * (count > 1)}, not {len(given)}"
        )
    arguments = tuple(scalar(own, f"the argument of {table.name}") for own in given)
    for known in s.lookups:
        if known.table is table and ca.is_equal(column(known.arguments), column(arguments), 20):
            return known.value
    s.lookups.append(Lookup(table, arguments, _value(s, table, arguments)))
    return s.lookups[-1].value


def _value(s: Statement, table: Table, arguments: tuple[ca.SX, ...]) -> ca.SX:
    a, label = arguments[0], f"{table.name} ({len(s.lookups) + 1})"
    used = {symbol.element_hash() for symbol in ca.symvar(a)}
    used -= {own.symbol.element_hash() for own in s.parameters.values()}
    if len(arguments) > 1 or len(table.starts) == 1 or not used:
        return table.expression(*arguments)
    if (
        used == {s.t.element_hash()}
        and a.is_smooth()
        and ca.is_linear(a, s.t)
        and not _falls(a, s.t)
    ):
        data = ca.SX.sym(label, 2 + table.coefficients.shape[1])
        s.events[label] = Event(ca.SX.sym(label), a - data[1], kind="ladder")
        s.ladders[label] = Ladder(table, a, data)
        return polynomial(ca.vertsplit(data[2:]), a - data[0])
    states = (s.t, *(a.symbol for a in s.states.values()), *(a.symbol for a in s.unknowns.values()))
    in_states = used <= {symbol.element_hash() for symbol in states}
    if table.kind == "cubic" or not in_states or len(table.starts) > MOST_SEAMS:
        return table.expression(a)
    past = []
    for knot in table.starts[1:].tolist():
        past.append(ca.SX.sym(name := f"{label} at {knot!r}"))
        s.events[name] = Event(past[-1], a - knot, kind="knot")
    return table.with_sides(a, past)


def _falls(a: ca.SX, t: ca.SX) -> bool:
    slope = ca.jacobian(a, t)
    return bool(slope.is_constant() and float(slope) <= 0)
