"""Which declarations a statement uses. One that it does not use must change nothing."""

from collections.abc import Iterable
from dataclasses import replace

import casadi as ca

from ..numerics.kernels import column, symbols_in
from .declarations import Control, Lookup, State, Statement
from .graph import Graph


def along_the_path(s: Statement) -> list[ca.SX]:
    """Return the expressions that are evaluated at all times, but for the seams' own."""
    assert s.cost
    return [
        s.cost.running,
        *s.rates.values(),
        *(relation.residual for relation in s.constraints.values()),
        *(integral.integrand for integral in s.integrals),
        *(bound for u in s.controls.values() for bound in (u.min, u.max) if bound is not None),
    ]


def at_the_end(s: Statement) -> list[ca.SX]:
    """Return the terminal cost, and the residual of each end condition."""
    assert s.cost
    return [s.cost.terminal, *(relation.residual for relation in s.ends.values())]


def guesses(s: Statement) -> list[ca.SX]:
    assert s.time
    variables: list[State | Control] = [*s.states.values(), s.time]
    variables += [*s.controls.values(), *s.unknowns.values()]
    of_events = (event.guess for event in s.events.values() if event.guess is not None)
    return [*(guess for variable in variables for guess in variable.guess), *of_events]


def end_values(s: Statement) -> list[ca.SX]:
    """Return the given initial and final values, and the bounds of the unknowns."""
    assert s.time
    values = [end for v in (*s.states.values(), s.time) for end in (v.initial, v.final)]
    values += [bound for k in s.unknowns.values() for bound in (k.min, k.max)]
    return [value for value in values if value is not None]


def _expressions(s: Statement) -> list[ca.SX]:
    """Return all that defines the problem, but for the seams' guards and the tables' arguments."""
    found = [*along_the_path(s), *at_the_end(s), *end_values(s)]
    for event in s.events.values():
        if event.kind == "once":
            found += [*event.reset.values(), *([] if event.guard is None else [event.guard])]
    for sample in s.samples:
        found += [sample.value] if isinstance(sample.when, str) else [sample.value, sample.when]
    return found


def lookups_in(s: Statement, expressions: Iterable[ca.SX]) -> list[Lookup]:
    """Return the calls of tables that the expressions hold, or that their seams do."""
    if not s.lookups:
        return []
    used = column([*expressions])
    symbols = symbols_in(used)
    seams = (e for e in s.events.values() if e.kind == "seam")
    used = column([used, *(e.guard for e in seams if e.indicator.element_hash() in symbols)])
    nodes = {node.element_hash() for node in Graph(used).every_node()}
    return [
        call
        for call in s.lookups
        if nodes & ({call.value.element_hash()} if call.piece is None else symbols_in(call.piece))
    ]


def without_unused(stated: Statement) -> Statement:
    """Return a copy without the samples, integrals, seams and calls of tables that nothing uses."""
    s = stated.copy()
    s.samples, s.integrals = [], []
    used = symbols_in(column([*_expressions(s), *guesses(s)]))
    s.samples = [sample for sample in stated.samples if sample.symbol.element_hash() in used]
    s.integrals = [term for term in stated.integrals if term.symbol.element_hash() in used]
    expressions = [*_expressions(s), *guesses(s)]
    used, s.lookups = symbols_in(column(expressions)), lookups_in(s, expressions)
    unused = [
        k
        for k, event in enumerate(s.events.values())
        if event.kind == "seam" and event.indicator.element_hash() not in used
    ]
    s.events = {name: e for k, (name, e) in enumerate(s.events.items()) if k not in unused}
    s.lookups = [
        replace(call, place=call.place - sum(k < call.place for k in unused)) for call in s.lookups
    ]
    return s


def unused_variables(s: Statement) -> list[str]:
    """Return the names of the unknowns and controls that nothing depends on."""
    guards = (event.guard for event in s.events.values() if event.guard is not None)
    arguments = (argument for call in s.lookups for argument in call.arguments)
    used = symbols_in(column([*_expressions(s), *guards, *arguments]))
    return [
        name for name, v in (s.unknowns | s.controls).items() if v.symbol.element_hash() not in used
    ]
