"""Unknowns, integrals and values at inner times, restated as states and events.

    an unknown k      a state with k' = 0 and free ends; its bounds are end conditions
    integral(e)       a state with the rate e, from 0
    at(event, e)      a state with no rate, which the event sets to e
    at(time, e)       the same, at a seam `t >= time`

A term of the cost that needs the values of only one instant is added to a single state there, so
a fit to any number of samples has one more state.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace

import casadi as ca

from ..errors import InputError
from ..numerics.kernels import column
from .declarations import Event, Relation, Sample, State, Statement

SUM = "the sum over the samples"
ZERO = ca.SX(0)


def lowered(stated: Statement) -> Statement:
    s = copy(stated)
    vars(s).update({name: copy(own) for name, own in vars(stated).items() if isinstance(own, dict)})
    _add_unknowns(s)
    if s.integrals or s.samples:
        _add_records(s)
    return s


def _add_state(s: Statement, name: str, state: State, rate: ca.SX) -> None:
    s.states[name], s.rates[name] = state, rate
    s.initial.setdefault(name, ca.SX.sym(f"initial({name})"))


def _add_unknowns(s: Statement) -> None:
    if not s.unknowns:
        return
    assert s.time
    symbols = column([own.symbol for own in s.unknowns.values()])
    guesses = column([own.guess[0] if own.guess else own.symbol for own in s.unknowns.values()])

    def is_unknown(value: ca.SX | None) -> bool:
        return value is not None and bool(ca.depends_on(value, symbols))

    for name, v in {**s.states, "t": s.time}.items():
        for end, symbol in (("initial", s.initial[name]), ("final", v.symbol)):
            if is_unknown(value := getattr(v, end)):
                s.ends[f"{end} {name}"] = Relation(symbol - value, True)
                guess = ca.substitute(value, symbols, guesses)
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
                s.constraints[f"{name}_{bound}"] = Relation(sign * (u.symbol - value), False)
                s.controls[name] = u = replace(u, min=None) if sign < 0 else replace(u, max=None)
    for name, own in s.unknowns.items():
        _add_state(s, name, State(own.symbol, None, None, own.guess, own.unit), ZERO)
        for bound, sign in (("min", -1), ("max", 1)):
            if (value := getattr(own, bound)) is not None:
                s.ends[f"{name}_{bound}"] = Relation(sign * (s.initial[name] - value), False)


def _terms(value: ca.SX, constants: set[int]) -> Iterator[ca.SX]:
    """Those of a sum, through any constant factors."""
    waiting = [(ca.SX(1), value)]
    while waiting:
        factor, node = waiting.pop()
        parts = [node.dep(k) for k in range(node.n_dep())]
        if node.op() in (ca.OP_ADD, ca.OP_SUB):
            waiting += [
                (factor, parts[0]),
                (-factor if node.op() == ca.OP_SUB else factor, parts[1]),
            ]
        elif node.op() in (ca.OP_NEG, ca.OP_TWICE):
            waiting.append((-factor if node.op() == ca.OP_NEG else 2 * factor, parts[0]))
        elif node.op() in (ca.OP_MUL, ca.OP_DIV) and _symbols(parts[1]) <= constants:
            waiting.append((ca.SX.binary(node.op(), factor, parts[1]), parts[0]))
        elif node.op() == ca.OP_MUL and _symbols(parts[0]) <= constants:
            waiting.append((factor * parts[0], parts[1]))
        else:
            yield factor * node


def _symbols(value: ca.SX) -> set[int]:
    return {symbol.element_hash() for symbol in ca.symvar(value)}


def _is_same(a: ca.SX | None, b: ca.SX) -> bool:
    return a is not None and bool(ca.is_equal(a, b, 8))


def _add_records(s: Statement) -> None:
    assert s.cost
    assert s.time
    known: dict[int, tuple[ca.SX, ca.SX]] = {}  # what each symbol of an end term stands for
    inner: dict[int, tuple[Sample, str]] = {}  # with its event
    seams: dict[str, Event] = {}
    now, first = ([own.symbol for own in s.states.values()], [s.initial[n] for n in s.states])
    for sample in s.samples:
        key, when = sample.symbol.element_hash(), sample.when
        if isinstance(when, str):
            inner[key] = sample, when
        elif _is_same(s.time.final, when):
            known[key] = sample.symbol, sample.value
        elif _is_same(s.time.initial, when):
            at_start = ca.substitute(sample.value, column([*now, s.t]), column([*first, when]))
            if any(ca.depends_on(at_start, own.indicator) for own in s.events.values()):
                raise InputError("at() the initial time cannot use a seam, an event or a table")
            known[key] = sample.symbol, at_start
        else:
            name = f"at({float(when)!r})" if when.is_constant() else f"at({when})"
            seams.setdefault(name, Event(ca.SX.sym(name), s.t - when, kind="sample"))
            inner[key] = sample, name
            if s.time.final is None:
                s.ends[f"the horizon reaches {name}"] = Relation(when - s.t, False)
    s.events = seams | s.events  # a sample is taken before what else happens at its time

    def set_at(event: str, name: str, value: ca.SX) -> None:
        s.events[event] = replace(s.events[event], reset={**s.events[event].reset, name: value})

    constants = {own.symbol.element_hash() for own in s.parameters.values()}
    constants |= {own.symbol.element_hash() for own in s.unknowns.values()}
    total, rest = ca.SX.sym(SUM), ZERO
    for term in _terms(s.cost.terminal, constants) if inner else [s.cost.terminal]:
        used = _symbols(term) - constants
        if used and used <= inner.keys() and len({inner[key][1] for key in used}) == 1:
            samples, (event, *_) = zip(*(inner[key] for key in used), strict=True)
            term = ca.substitute(
                term, column([a.symbol for a in samples]), column([a.value for a in samples])
            )
            set_at(event, SUM, s.events[event].reset.get(SUM, total) + term)
            _add_state(s, SUM, State(total, ZERO, None, (), ""), ZERO)
        else:
            rest = rest + term
    terminal = rest + total if SUM in s.states else rest
    read = [argument for own in s.lookups for argument in own.arguments]
    used = _symbols(column([terminal, *(own.residual for own in s.ends.values()), *read]))
    for k, (key, (sample, event)) in enumerate(inner.items(), 1):
        if key in used:
            name = f"sample {k}"
            _add_state(s, name, State(ca.SX.sym(name), ZERO, None, (), ""), ZERO)
            set_at(event, name, sample.value)
            known[key] = sample.symbol, s.states[name].symbol
    for k, (symbol, integrand) in enumerate(s.integrals, 1):
        if symbol.element_hash() in used:
            name = f"integral {k}"
            _add_state(s, name, State(ca.SX.sym(name), ZERO, None, (), ""), integrand)
            known[symbol.element_hash()] = symbol, s.states[name].symbol
    old, new = (column([pair[k] for pair in known.values()]) for k in (0, 1))
    s.lookups = [
        own._replace(arguments=tuple(ca.substitute([*own.arguments], [old], [new])))
        for own in s.lookups
    ]
    s.cost = replace(s.cost, terminal=ca.substitute(terminal, old, new))
    s.ends = {
        name: replace(r, residual=ca.substitute(r.residual, old, new)) for name, r in s.ends.items()
    }
