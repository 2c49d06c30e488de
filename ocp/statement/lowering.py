"""Tables, unknowns, integrals and values at inner times, restated as states and events.

    a table in time       an event at each knot, which takes it to its next piece
    a table in a state    a seam at each knot
    an unknown k          a state with k' = 0 and free ends; its bounds are end conditions
    integral(e)           a state with the rate e, from 0
    at(event, e)          a state with no rate, which the event sets to e
    at(time, e)           the same, at a seam `t >= time`

A term of the cost that needs the values of only one instant is added to a single state there, so
a fit to any number of samples has one more state. Each name that is made here is a new one.
"""

from collections.abc import Callable
from dataclasses import replace

import casadi as ca

from ..numerics.kernels import column, substituted, symbols_in
from .declarations import Event, Ladder, Relation, Sample, State, Statement, unused_name
from .graph import terms_of
from .instants import Pairs, at_the_start, end_sampled, is_same_time, with_instants_read
from .lookups import rises_with_time
from .usage import along_the_path, at_the_end, guesses, unused_unknowns

SUM = "the sum over the samples"
ZERO = ca.SX(0)


def lowered(stated: Statement) -> Statement:
    """Return the statement in states, controls and events alone."""
    s = with_instants_read(stated)
    if s.events or s.lookups:
        _add_knots(s)
    if s.unknowns:
        _add_unknowns(s, unused_unknowns(stated))
    if s.integrals or s.samples:
        _add_records(s)
    return s


def _add_state(s: Statement, name: str, state: State, rate: ca.SX) -> None:
    s.states[name], s.rates[name] = state, rate
    s.initial[name] = ca.SX.sym(f"initial({name})")


def _add_record(s: Statement, name: str, rate: ca.SX) -> str:
    """Add a state that starts from zero, and return the name that it gets."""
    name = unused_name(name, {*s.states, *s.controls})
    _add_state(s, name, State(ca.SX.sym(name), ZERO, None, (), ""), rate)
    return name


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
        _rewrite_the_path(s, lambda value: substituted(value, pieces))


def _rewrite_the_path(s: Statement, new: Callable[[ca.SX], ca.SX]) -> None:
    assert s.cost
    s.cost = replace(s.cost, running=new(s.cost.running))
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
        value = None
        if name in unused:  # any value is as good, so it stays at its guess
            value = k.guess[0] if k.guess else ZERO
            value = value if k.min is None else ca.fmax(value, k.min)
            value = value if k.max is None else ca.fmin(value, k.max)
        _add_state(s, name, State(k.symbol, value, None, k.guess, k.unit), ZERO)
        for bound, sign in (("min", -1), ("max", 1)):
            if (value := getattr(k, bound)) is not None:
                limit = Relation(sign * (s.initial[name] - value), False)
                s.ends[unused_name(f"{name}_{bound}", s.ends)] = limit


def _add_sample_events(s: Statement) -> tuple[Pairs, dict[int, tuple[Sample, str]]]:
    """Return what each sample at an end stands for; and each other one with its event's name, by
    the hash of its symbol."""
    assert s.time
    at_ends, inner, seams = Pairs(), {}, dict[str, Event]()
    named: dict[str, list[tuple[ca.SX, str]]] = {}  # two times may be printed alike
    for sample in s.samples:
        key, when = sample.symbol.element_hash(), sample.when
        if isinstance(when, str):
            inner[key] = sample, when
        elif end := end_sampled(s, sample):
            value = at_the_start(s, sample.value) if end == "initial" else sample.value
            at_ends.append((sample.symbol, value))
        else:
            label = f"at({float(when)!r})" if when.is_constant() else f"at({when})"
            alike = named.setdefault(label, [])
            if not (name := next((n for time, n in alike if is_same_time(time, when)), "")):
                alike.append((when, name := unused_name(label, {*s.events, *seams})))
                seams[name] = Event(ca.SX.sym(name), s.t - when, kind="sample")
                if s.time.final is None:
                    reached = unused_name(f"the horizon reaches {name}", s.ends)
                    s.ends[reached] = Relation(when - s.t, False)
            inner[key] = sample, name
    s.events = seams | s.events  # a sample is taken before what else happens at its time
    return at_ends, inner


def _add_records(s: Statement) -> None:
    assert s.cost
    known, inner = _add_sample_events(s)

    def set_at(event: str, name: str, value: ca.SX) -> None:
        s.events[event] = replace(s.events[event], reset={**s.events[event].reset, name: value})

    constants = s.constants | {k.symbol.element_hash() for k in s.unknowns.values()}
    total, terminal = "", ZERO
    for term in terms_of(s.cost.terminal, constants) if inner else [s.cost.terminal]:
        used = symbols_in(term) - constants
        if used and used <= inner.keys() and len({inner[key][1] for key in used}) == 1:
            samples, (event, *_) = zip(*(inner[key] for key in used), strict=True)
            term = substituted(term, [(sample.symbol, sample.value) for sample in samples])
            total = total or _add_record(s, SUM, ZERO)
            set_at(event, total, s.events[event].reset.get(total, s.states[total].symbol) + term)
        else:
            terminal = terminal + term
    terminal = terminal + s.states[total].symbol if total else terminal
    read = [reading.arguments for reading in s.readings]
    used = symbols_in(column([terminal, *(r.residual for r in s.ends.values()), *read]))
    for k, (key, (sample, event)) in enumerate(inner.items(), 1):
        if key in used:
            set_at(event, name := _add_record(s, f"sample {k}", ZERO), sample.value)
            known.append((sample.symbol, s.states[name].symbol))
    for k, (symbol, integrand) in enumerate(s.integrals, 1):
        known.append((symbol, s.states[_add_record(s, f"integral {k}", integrand)].symbol))
    s.readings = [r._replace(arguments=substituted(r.arguments, known)) for r in s.readings]
    s.cost = replace(s.cost, terminal=substituted(terminal, known))
    s.ends = {n: replace(r, residual=substituted(r.residual, known)) for n, r in s.ends.items()}
