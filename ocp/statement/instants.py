"""Tables and seams in what is evaluated at an instant.

Along an arc, a table's piece and a seam's side are constants of that arc. At an instant they are
not: a table has `y[i]` at `x[i]`, and a seam has its own `>=` or `>`, whichever arc lies beside it.
So in the terminal cost, an end condition, `at`, `set` and `when`, each is replaced by an expression
that finds its own side, from the time and the states that are known there.

There are two exceptions. In both, the verifier rejects an answer whose value is not the instant's.

- A table or a seam in time, at an instant whose time is sought, keeps the side of the arc before.
  Its knots are then events, which the instant may pass or rest on.
- An NLP cannot see across a step. So on a grid, a step in the end terms takes the side of the last
  arc, as its rates do. Shooting then has the instant's own side.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import casadi as ca

from ..numerics import tolerances
from ..numerics.kernels import column, substituted, symbols_in
from .declarations import Event, Lookup, Relation, Sample, Statement, TableRead, unused_name
from .graph import is_linear, is_smooth, terms_of
from .lookups import rises_with_time
from .tables import MOST_PIECES
from .usage import along_the_path, at_the_end, end_values, lookups_in

End = Literal["initial", "final"]
Pairs = list[tuple[ca.SX, ca.SX]]  # a symbol, and what takes its place


@dataclass(frozen=True)
class Instant:
    known: Pairs  # the time and the states that are given there, in the parameters
    passed: int | None = None  # how many of the events that happen once lie before it
    end: End | None = None


def end_of(s: Statement, end: End) -> Instant:
    assert s.time
    given = ((v.symbol, getattr(v, end)) for v in (*s.states.values(), s.time))
    known = [(x, value) for x, value in given if value is not None and s.is_constant(value)]
    if end == "initial":
        return Instant(known, 0, end)
    known += [pair for r in s.ends.values() if r.equality for pair in _solved(s, r.residual)]
    return Instant(list({x.element_hash(): (x, a) for x, a in known}.values()), len(s.once), end)


def _solved(s: Statement, residual: ca.SX) -> Pairs:
    """Return the one variable of a linear equation with its value; nothing for any other."""
    variables = [x for x in ca.symvar(residual) if x.element_hash() not in s.constants]
    if len(variables) != 1 or not is_linear(residual, x := variables[0]):
        return []
    if not any(ca.is_equal(x, state) for state in (s.t, *(v.symbol for v in s.states.values()))):
        return []
    return [(x, -ca.substitute(residual, x, ca.SX(0)) / ca.jacobian(residual, x))]


def end_sampled(s: Statement, sample: Sample) -> End | None:
    """Return the end of the horizon that a sample is taken at, if it is."""
    assert s.time
    for end in ("final", "initial") if not isinstance(sample.when, str) else ():
        if (time := getattr(s.time, end)) is not None and is_same_time(time, sample.when):
            return end
    return None


def is_same_time(a: ca.SX, b: ca.SX) -> bool:
    if a.is_constant() and b.is_constant():
        return abs(float(a - b)) <= tolerances.ON_A_KNOT * abs(float(a))
    return bool(ca.is_equal(a, b, 8))


def _event(s: Statement, name: str) -> Instant:
    guard = s.events[name].guard
    return Instant([] if guard is None else _solved(s, guard), s.once.index(name))


def _sample(s: Statement, sample: Sample) -> Instant:
    if isinstance(sample.when, str):
        return _event(s, sample.when)
    if end := end_sampled(s, sample):
        return end_of(s, end)
    return Instant([(s.t, sample.when)] if s.is_constant(sample.when) else [])


def _rounding(s: Statement, guard: ca.SX) -> ca.SX:
    """Return how far from zero a guard may be by rounding alone, to judge by its level."""
    levels = [ca.fabs(term) for term in terms_of(guard, s.constants) if s.is_constant(term)]
    return tolerances.ON_A_KNOT * ca.sum1(column([0, *levels]))


def _side(
    s: Statement, instant: Instant, of_the_arc: ca.SX, exact: ca.SX, is_a_step: bool
) -> ca.SX:
    """Return a side or a piece at an instant; `exact` has its known values in place."""
    if s.is_constant(exact) or instant.end == "initial":
        return exact
    if instant.end == "final" and is_a_step:
        return ca.if_else(s.on_a_grid, of_the_arc, exact)
    return of_the_arc if symbols_in(exact) - s.constants == symbols_in(s.t) else exact


def read_at(s: Statement, instant: Instant, value: ca.SX) -> ca.SX:
    """Return the expression with the sides and pieces that it has at the instant."""
    used, sides = symbols_in(value), Pairs()
    for name, event in s.events.items():
        if event.indicator.element_hash() not in used:
            continue
        if event.kind == "once" and instant.passed is not None:
            sides.append((event.indicator, ca.SX(s.once.index(name) < instant.passed)))
        elif event.kind == "seam":
            guard, rounding = _exactly(s, instant, event.guard), _rounding(s, event.guard)
            inside = guard > rounding if event.is_strict else guard >= -rounding
            sides.append((event.indicator, _side(s, instant, event.indicator, inside, True)))
    for call in s.lookups:
        if call.piece is not None and used & symbols_in(call.piece):
            sides.append((call.piece, _piece(s, instant, call)))
    # A knot or a kink on a known value is one in the parameters, and no corner of the cost.
    value, known = substituted(value, sides), column([x for x, _ in instant.known])
    if sides or (instant.known and not is_smooth(value, known)):
        return substituted(value, instant.known)
    return value


def _exactly(s: Statement, instant: Instant, value: ca.SX) -> ca.SX:
    """Return the expression at the instant, with its known values, and not as a grid takes it."""
    return substituted(read_at(s, instant, value), [*instant.known, (s.on_a_grid, ca.SX(0))])


def _piece(s: Statement, instant: Instant, call: Lookup) -> ca.SX:
    assert call.piece is not None
    table, at = call.table, substituted(call.arguments[0], instant.known)
    is_a_step = table.kind == "step" and len(table.starts) <= MOST_PIECES
    in_time = rises_with_time(s, at) and instant.end != "initial"
    if in_time and not (is_a_step and instant.end == "final"):
        return call.piece
    piece = table.piece_at(at)
    if table.kind == "linear" and not s.is_constant(at):
        # The line through the point itself, so that a knot is a kink, and not two steps.
        piece[0], piece[2] = call.arguments[0], table.expression(at)
    return _side(s, instant, call.piece, piece, is_a_step) if table.kind == "step" else piece


def _edges(s: Statement, instant: Instant, value: ca.SX) -> Iterator[ca.SX]:
    """Yield, for each step in the expression whose place is known, whether it is at the instant."""
    used = symbols_in(value)
    for event in s.events.values():
        if event.kind == "seam" and event.indicator.element_hash() in used:
            guard = _exactly(s, instant, event.guard)
            if s.is_constant(guard):
                yield ca.fabs(guard) <= _rounding(s, event.guard)
    for call in lookups_in(s, [value]):
        starts_on_it = instant.end == "initial" and rises_with_time(s, call.arguments[0])
        if call.piece is not None and call.table.kind == "step" and not starts_on_it:
            at = substituted(call.arguments[0], instant.known)
            if s.is_constant(at):
                yield call.table.is_on_a_knot(at)


def _limits_at(s: Statement, end: End) -> Iterator[tuple[str, Relation]]:
    """Yield each state constraint that steps at an end, as a condition on that instant's value."""
    instant, controls = end_of(s, end), column([u.symbol for u in s.controls.values()])
    for name, relation in s.constraints.items() if s.events or s.lookups else ():
        if relation.equality or ca.depends_on(relation.residual, controls):
            continue
        steps_here = ca.sum1(column([0, *_edges(s, instant, relation.residual)]))
        residual = read_at(s, instant, relation.residual)
        # One on fixed states alone is tested before the solve.
        if not (steps_here.is_zero() or s.is_constant(substituted(residual, instant.known))):
            residual = at_the_start(s, residual) if end == "initial" else residual
            yield f"{name} at the {end} time", Relation(ca.if_else(steps_here, residual, -1), False)


def at_the_start(s: Statement, value: ca.SX) -> ca.SX:
    """Return the expression in the initial states and time."""
    now = {name: state.symbol for name, state in s.states.items()} | {"t": s.t}
    return substituted(value, [(symbol, s.initial[name]) for name, symbol in now.items()])


def _condition_at(s: Statement, instant: Instant, residual: ca.SX) -> ca.SX:
    """Return an end condition as `read_at` reads it; but an equation that gives one of the known
    values stays as it is."""
    return residual if _solved(s, residual) else read_at(s, instant, residual)


def with_instants_read(stated: Statement) -> Statement:
    """Return a copy in which all that is evaluated at an instant has that instant's sides."""
    s = stated.copy()
    assert s.cost
    final = end_of(stated, "final")

    def event_read(name: str, event: Event) -> Event:
        instant = _event(stated, name) if event.kind == "once" else Instant([])
        guard = None if event.guard is None else _condition_at(stated, instant, event.guard)
        reset = {state: read_at(stated, instant, value) for state, value in event.reset.items()}
        return replace(event, guard=guard, reset=reset)

    s.cost = replace(s.cost, terminal=read_at(stated, final, s.cost.terminal))
    s.ends = {
        n: replace(r, residual=_condition_at(stated, final, r.residual)) for n, r in s.ends.items()
    }
    for name, relation in (*_limits_at(stated, "initial"), *_limits_at(stated, "final")):
        s.ends[unused_name(name, s.ends)] = relation
    s.events = {name: event_read(name, event) for name, event in s.events.items()}
    s.samples = [a._replace(value=read_at(stated, _sample(stated, a), a.value)) for a in s.samples]
    s.readings = list(_readings(stated)) if s.lookups else []
    return s


def _readings(s: Statement) -> Iterator[TableRead]:
    """Yield where each table is read. At an inner instant, its states may be any along the path."""
    places = [
        (Instant([]), [*along_the_path(s), *end_values(s)]),
        (end_of(s, "final"), at_the_end(s)),
        *((_sample(s, sample), [sample.value]) for sample in s.samples),
    ]
    for name in s.once:
        guard, reset = s.events[name].guard, s.events[name].reset
        places.append((_event(s, name), [*reset.values(), *([] if guard is None else [guard])]))
    for instant, expressions in places:
        for call in lookups_in(s, expressions):
            arguments = _exactly(s, instant, column(call.arguments))
            arguments = at_the_start(s, arguments) if instant.end == "initial" else arguments
            yield TableRead(call.table, arguments, instant.end == "final")
