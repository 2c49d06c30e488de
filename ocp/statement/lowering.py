"""Tables, unknowns, integrals and values at inner times, restated as states and events.

    a table in time       an event at each knot, which takes it to its next piece
    a table in a state    a seam at each knot
    an unknown k          a state with k' = 0 and free ends; its bounds are end conditions
    integral(e)           a state with the rate e, from 0
    at(event, e)          a state with no rate, which the event sets to e
    at(time, e)           the same, at a seam `t >= time`

What is evaluated at an instant is first given that instant's own sides (`instants`). The last three
rows are in `records`. Each name that is made here is a new one.
"""

from collections.abc import Callable
from dataclasses import replace

import casadi as ca

from ..numerics.kernels import column, substituted, symbols_in
from .declarations import Control, Event, Ladder, Relation, State, Statement, unused_name
from .instants import Pairs, with_instants_read
from .lookups import rises_with_time
from .records import ZERO, add_records
from .usage import along_the_path, at_the_end, guesses, unused_variables


def lowered(stated: Statement) -> Statement:
    """Return the statement in states, controls and events alone."""
    s = with_instants_read(stated)
    if s.events or s.lookups:
        _add_knots(s)
    unused = unused_variables(stated)
    if s.unknowns:
        _add_unknowns(s, unused)
    for name in s.controls.keys() & unused:  # any value is as good, so it is the nearest to zero
        u, value = s.controls[name], _within(s.controls[name], ZERO)
        low = value if u.min is None else ca.fmax(value, u.min)  # a min above the max still shows
        s.controls[name] = replace(u, min=low, max=value)
    if s.integrals or s.samples:
        add_records(s)
    return s


def _within(variable: Control, value: ca.SX) -> ca.SX:
    value = value if variable.min is None else ca.fmax(value, variable.min)
    return value if variable.max is None else ca.fmin(value, variable.max)


def _add_knots(s: Statement) -> None:
    """Keep the seams that the arcs need, and add the events of the tables that they need."""
    once = [s.events[name] for name in s.once]
    needed = [*along_the_path(s), *at_the_end(s), *guesses(s), *(a.value for a in s.samples)]
    needed += [value for event in once for value in (event.guard, *event.reset.values())]
    needed += [reading.arguments for reading in s.readings]
    used = symbols_in(column([value for value in needed if value is not None]))
    declared = [
        (place, name, event)
        for place, (name, event) in enumerate(s.events.items())
        if event.kind == "once" or event.indicator.element_hash() in used
    ]
    used |= symbols_in(column([e.guard for _, _, e in declared if e.kind == "seam"]))
    added, pieces = list[tuple[int, str, Event]](), Pairs()
    for number, call in enumerate(s.lookups, 1):
        if call.piece is None or not used & symbols_in(call.piece):
            continue
        table, a, label = call.table, call.arguments[0], f"{call.table.name} ({number})"
        if rises_with_time(s, a):
            name = unused_name(label, s.events)
            added.append(
                (call.place, name, Event(ca.SX.sym(name), a - call.piece[1], kind="ladder"))
            )
            s.ladders[name] = Ladder(table, a, call.piece)
            continue
        past = []
        for knot in table.starts[1:].tolist():
            past.append(ca.SX.sym(name := unused_name(f"{label} at {knot!r}", s.events)))
            added.append((call.place, name, Event(past[-1], a - knot, kind="knot")))
        pieces.append((call.piece, table.piece_after(past)))
    # In the order of their declarations, which is that of the sides in a saved solution.
    s.events = {name: event for _, name, event in sorted(added + declared, key=lambda e: e[0])}
    if pieces:
        _rewrite(s, lambda value: substituted(value, pieces))


def _rewrite(s: Statement, new: Callable[[ca.SX], ca.SX]) -> None:
    """Apply a function to every expression that may hold a table in a state."""
    assert s.cost
    s.cost = replace(s.cost, running=new(s.cost.running), terminal=new(s.cost.terminal))
    s.ends = {name: replace(r, residual=new(r.residual)) for name, r in s.ends.items()}
    s.samples = [sample._replace(value=new(sample.value)) for sample in s.samples]
    for name in s.once:
        guard, reset = s.events[name].guard, s.events[name].reset
        s.events[name] = replace(
            s.events[name],
            guard=None if guard is None else new(guard),
            reset={state: new(value) for state, value in reset.items()},
        )
    s.rates = dict(zip(s.rates, ca.vertsplit(new(column([*s.rates.values()]))), strict=True))
    s.constraints = {n: replace(r, residual=new(r.residual)) for n, r in s.constraints.items()}
    s.integrals = [term._replace(integrand=new(term.integrand)) for term in s.integrals]
    s.readings = [reading._replace(arguments=new(reading.arguments)) for reading in s.readings]
    for name, u in s.controls.items():
        low, high = (None if bound is None else new(bound) for bound in (u.min, u.max))
        s.controls[name] = replace(u, min=low, max=high)


def _add_unknowns(s: Statement, unused: list[str]) -> None:
    assert s.time
    symbols = column([k.symbol for k in s.unknowns.values()])
    guessed = column([k.guess[0] if k.guess else k.symbol for k in s.unknowns.values()])

    def is_unknown(value: ca.SX | None) -> bool:
        return value is not None and bool(ca.depends_on(value, symbols))

    for name, v in {**s.states, "t": s.time}.items():
        for end, symbol in (("initial", s.initial[name]), ("final", v.symbol)):
            if is_unknown(value := getattr(v, end)):
                s.ends[unused_name(f"{end} {name}", s.ends)] = Relation(symbol - value, True)
                guess = ca.substitute(value, symbols, guessed)
                serves = not (v.guess or is_unknown(guess) or (name, end) == ("t", "initial"))
                v = replace(v, initial=None) if end == "initial" else replace(v, final=None)
                v = replace(v, guess=(guess,)) if serves else v
        if name == "t":
            s.time = v
        else:
            s.states[name] = v
    for name, u in s.controls.items():
        for bound, sign in (("min", -1), ("max", 1)):
            if is_unknown(value := getattr(u, bound)):
                limit = Relation(sign * (u.symbol - value), False)
                s.constraints[unused_name(f"{name}_{bound}", s.constraints)] = limit
                s.controls[name] = u = replace(u, min=None) if sign < 0 else replace(u, max=None)
    for name, k in s.unknowns.items():
        value = _within(k, (*k.guess, ZERO)[0]) if name in unused else None  # any is as good
        s.add_state(name, State(k.symbol, value, None, k.guess, k.unit), ZERO)
        for bound, sign in (("min", -1), ("max", 1)):
            if (value := getattr(k, bound)) is not None:
                limit = Relation(sign * (s.initial[name] - value), False)
                s.ends[unused_name(f"{name}_{bound}", s.ends)] = limit
