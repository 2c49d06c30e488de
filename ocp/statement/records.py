"""Integrals and values at inner times, restated as states that record them.

A term of the cost that needs the values of only one instant is added to a single state there, so
a fit to any number of samples has one more state.

A parameter may put a sample's time on an end of the horizon, where no event can be. Its event is
then kept at an inner time of no meaning, and the end's own value takes the place of its record.
"""

from dataclasses import replace
from typing import NamedTuple

import casadi as ca

from ..numerics import tolerances
from ..numerics.kernels import column, substituted, symbols_in
from .declarations import Event, Relation, Sample, State, Statement, unused_name
from .graph import terms_of
from .instants import Pairs, at_the_start, end_sampled, is_same_time

SUM = "the sum over the samples"
ZERO = ca.SX(0)
PARKED = 0.381966  # of the horizon; no round number, so that it seldom meets another event


class _Timed(NamedTuple):
    """A sample with its event; and, in the parameters, whether its time is on each end."""

    sample: Sample
    event: str
    is_initial: ca.SX = ZERO
    is_final: ca.SX = ZERO


def _add_record(s: Statement, name: str, rate: ca.SX) -> str:
    """Add a state that starts from zero, and return the name that it gets."""
    name = unused_name(name, {*s.states, *s.controls})
    s.add_state(name, State(ca.SX.sym(name), ZERO, None, (), ""), rate)
    return name


def _on_the_ends(s: Statement, when: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX]:
    """Return whether a time is on the start and on the end, and the time of its event."""
    assert s.time
    start, end = s.time.initial, s.time.final
    if start is None or end is None or not s.is_constant(column([start, end, when])):
        return ZERO, ZERO, when
    near = tolerances.EMPTY_ARC * (end - start)
    is_initial, is_final = (
        ZERO if (when - time).is_constant() else ca.fabs(when - time) <= near
        for time in (start, end)
    )
    parked = start + PARKED * (end - start)
    return is_initial, is_final, ca.if_else(is_initial + is_final, parked, when)


def _add_sample_events(s: Statement) -> tuple[Pairs, dict[int, _Timed]]:
    """Return what each sample at an end stands for, and each other one by its symbol's hash."""
    assert s.time
    at_ends, inner, seams = Pairs(), {}, dict[str, Event]()
    named: dict[str, list[tuple[ca.SX, str]]] = {}  # two times may be printed alike
    for sample in s.samples:
        key, when = sample.symbol.element_hash(), sample.when
        if isinstance(when, str):
            inner[key] = _Timed(sample, when)
        elif end := end_sampled(s, sample):
            value = at_the_start(s, sample.value) if end == "initial" else sample.value
            at_ends.append((sample.symbol, value))
        else:
            label = f"at({float(when)!r})" if when.is_constant() else f"at({when})"
            alike, (is_initial, is_final, time) = named.setdefault(label, []), _on_the_ends(s, when)
            if not (name := next((n for other, n in alike if is_same_time(other, when)), "")):
                alike.append((when, name := unused_name(label, {*s.events, *seams})))
                seams[name] = Event(ca.SX.sym(name), s.t - time, kind="sample")
                if s.time.final is None:
                    reached = unused_name(f"the horizon reaches {name}", s.ends)
                    s.ends[reached] = Relation(when - s.t, False)
            inner[key] = _Timed(sample, name, is_initial, is_final)
    s.events = seams | s.events  # a sample is taken before what else happens at its time
    return at_ends, inner


def _unless_on_an_end(s: Statement, timed: _Timed, value: ca.SX, recorded: ca.SX) -> ca.SX:
    """Return the `value` at the end that the sample's time is on, or else what was `recorded`."""
    if not timed.is_initial.is_zero():
        first = substituted(value, [(s.events[name].indicator, ZERO) for name in s.once])
        recorded = ca.if_else(timed.is_initial, at_the_start(s, first), recorded)
    return ca.if_else(timed.is_final, value, recorded)


def add_records(s: Statement) -> None:
    """Put states in place of the samples and the integrals."""
    assert s.cost
    known, inner = _add_sample_events(s)

    def set_at(event: str, name: str, value: ca.SX) -> None:
        s.events[event] = replace(s.events[event], reset={**s.events[event].reset, name: value})

    constants = s.constants | {k.symbol.element_hash() for k in s.unknowns.values()}
    total, terminal = "", ZERO
    for term in terms_of(s.cost.terminal, constants) if inner else [s.cost.terminal]:
        used = symbols_in(term) - constants
        if used and used <= inner.keys() and len({inner[key].event for key in used}) == 1:
            timed, samples = inner[min(used)], [inner[key].sample for key in used]
            term = substituted(term, [(sample.symbol, sample.value) for sample in samples])
            total = total or _add_record(s, SUM, ZERO)
            before = s.events[timed.event].reset.get(total, s.states[total].symbol)
            set_at(
                timed.event, total, before + ca.if_else(timed.is_initial + timed.is_final, 0, term)
            )
            term = _unless_on_an_end(s, timed, term, ZERO)
        terminal = terminal + term
    terminal = terminal + s.states[total].symbol if total else terminal
    read = [reading.arguments for reading in s.readings]
    used = symbols_in(column([terminal, *(r.residual for r in s.ends.values()), *read]))
    for k, (key, timed) in enumerate(inner.items(), 1):
        if key in used:
            symbol, _, value = timed.sample
            set_at(timed.event, name := _add_record(s, f"sample {k}", ZERO), value)
            known.append((symbol, _unless_on_an_end(s, timed, value, s.states[name].symbol)))
    for k, (symbol, integrand) in enumerate(s.integrals, 1):
        known.append((symbol, s.states[_add_record(s, f"integral {k}", integrand)].symbol))
    s.readings = [r._replace(arguments=substituted(r.arguments, known)) for r in s.readings]
    s.cost = replace(s.cost, terminal=substituted(terminal, known))
    s.ends = {n: replace(r, residual=substituted(r.residual, known)) for n, r in s.ends.items()}
