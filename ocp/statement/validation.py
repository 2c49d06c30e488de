"""Whether a statement is whole, and each of its parts uses only what it may."""

import re
from collections.abc import Iterable, Mapping

import casadi as ca

from ..errors import InputError
from ..numerics.kernels import column
from .declarations import Statement
from .lookups import rises_with_time

ONLY_AT_AN_INSTANT = (
    "an equation in t holds only for an instant, so it does nothing in a rate, a running cost or a "
    "constraint; put at(time, value) in an end condition or the terminal cost, or declare an event"
)
Parts = Mapping[str, Iterable[ca.SX | None]]


def _called(symbol: ca.SX) -> str:
    """Return its name, without the number that CasADi gives to each part of a table's piece."""
    return re.sub(r"(?<=\(\))_\d+$", "", symbol.name())


def check_whole(s: Statement) -> None:
    if not s.states:
        raise InputError("a problem needs at least one state")
    if missing := [name for name in s.states if name not in s.rates]:
        raise InputError(f"state {missing[0]} has no rate; give it with dynamics({missing[0]}=...)")
    if s.time is None:
        raise InputError('the problem has no final time; call time(final=...), a value or "free"')
    if s.cost is None:
        raise InputError("the problem has no cost; call minimize or maximize")


def check_uses(s: Statement) -> None:
    assert s.time
    assert s.cost
    variables = {**s.states, "t": s.time}
    theta, unknowns, x, u = (
        [variable.symbol for variable in group.values()]
        for group in (s.parameters, s.unknowns, variables, s.controls)
    )
    calls = [call for call in s.lookups if call.piece is not None]
    pieces = [call.piece for call in calls]
    in_time = [call.piece for call in calls if rises_with_time(s, call.arguments[0])]
    sigma = [*(event.indicator for event in s.events.values()), *pieces]
    records = [
        *s.initial.values(),
        *(a.symbol for a in s.integrals),
        *(a.symbol for a in s.samples),
    ]

    def allow(parts: Parts, symbols: list[ca.SX], expected: str) -> None:
        allowed = {symbol.element_hash() for symbol in ca.symvar(column([*theta, *symbols]))}

        def strangers(items: Iterable[ca.SX | None]) -> list[str]:
            found = ca.symvar(column([item for item in items if item is not None]))
            return [_called(symbol) for symbol in found if symbol.element_hash() not in allowed]

        if strangers(item for items in parts.values() for item in items):
            what, names = next((k, n) for k, v in parts.items() if (n := strangers(v)))
            names = list(dict.fromkeys(names))
            raise InputError(f"{what} uses {', '.join(names)}, but may use only {expected}")

    ends = {f"an end or bound of {n}": (v.initial, v.final) for n, v in variables.items()}
    more = "; for more, use a constraint or an end condition"
    allow(ends, unknowns, "parameters and unknowns" + more)
    bounds = {f"a bound of {n}": (v.min, v.max) for n, v in s.controls.items()}
    allow(bounds, [*unknowns, *sigma], "parameters, unknowns, events and seams" + more)
    constants = {f"unknown {n}": (v.min, v.max, *v.guess) for n, v in s.unknowns.items()}
    allow(
        constants | {f"the guess for {n}": (e.guess,) for n, e in s.events.items()},
        [],
        "parameters",
    )
    guesses = {f"the guess for {n}": v.guess for n, v in variables.items()}
    guesses |= {f"the guess for {n}": v.guess for n, v in s.controls.items()}
    allow(guesses, [s.t, *in_time], "t and parameters")
    running = {f"the rate of {n}": (e,) for n, e in s.rates.items()}
    running |= {f"constraint {n}": (r.residual,) for n, r in s.constraints.items()}
    running |= {f"integral {k}": (integral.integrand,) for k, integral in enumerate(s.integrals, 1)}
    running["the running cost"] = (s.cost.running,)
    allow(running, [*x, *unknowns, *u, *sigma], "this problem's states, controls, t, seams")
    terminal = {f"end condition {n}": (r.residual,) for n, r in s.ends.items()}
    terminal["the terminal cost"] = (s.cost.terminal,)
    allow(terminal, [*x, *unknowns, *sigma, *records], "states, t and their initial values")
    seams = {f"seam {n}": (e.guard,) for n, e in s.events.items() if e.kind == "seam"}
    allow(seams, [*x, *unknowns, *pieces], "states, t and parameters")
    instants: dict[str, Iterable[ca.SX | None]] = {"at()": [sample.value for sample in s.samples]}
    instants |= {f"event {n}": (e.guard, *e.reset.values()) for n, e in s.events.items()}
    allow(instants, [*x, *unknowns, *sigma], "states, t and parameters")
    times = [sample.when for sample in s.samples if not isinstance(sample.when, str)]
    allow({"the time of at()": times}, unknowns, "parameters, or be an event")
