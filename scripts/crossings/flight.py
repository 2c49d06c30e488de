"""A returned control, flown through the draw's own dynamics by SciPy."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.integrate import solve_ivp

from .draws import evaluate
from .meaning import BESIDE, Case, edges_of, limits_of, scope_at, walk


@dataclass(frozen=True)
class Answer:
    """What a solver claims, in the draw's own names, and for a minimum."""

    status: str
    cost: float
    times: tuple[float, ...]  # the ends, and where the control may switch
    state: Callable  # of a time or times, with a row for each state
    control: Callable
    error: float = 0.0
    optimality: str = "undecided"
    unknowns: dict[str, float] = field(default_factory=dict)
    events: dict[str, float] = field(default_factory=dict)
    sensitivities: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Flight:
    cost: float
    misses: dict[str, float]  # the worst of each kind


def fly(case: Case, answer: Answer, tolerance: float) -> Flight:
    draw = case.draw
    states, controls = [x.name for x in draw.states], [u.name for u in draw.controls]
    rates = {x.name: x.rate for x in draw.states} | {a.name: a.integrand for a in draw.integrals}
    rates["spent"] = draw.running.text
    pure, mixed = limits_of(draw)
    excesses, strays = [0.0], [0.0]

    def advance(t0: float, t1: float, known: dict) -> dict:
        margin = min(10 * BESIDE, (t1 - t0) / 2)  # at an edge the other side's values would be read

        def scope(t, y) -> dict:
            t = np.clip(t, t0 + margin, t1 - margin)
            now = dict(zip([*rates, *controls], [*y, *answer.control(t)], strict=True))
            return scope_at(case, t, known | now)

        def slope(t, y) -> list:
            now = scope(t, y)
            return [evaluate(rate, now) for rate in rates.values()]

        y0 = [float(known[name]) for name in rates]
        options = {"rtol": tolerance, "atol": tolerance, "max_step": 0.1, "dense_output": True}
        flown = solve_ivp(slope, (t0, t1), y0, "DOP853", **options)
        if t1 - t0 > 1e-5:  # on a sliver, the solver's junction may be on either side
            times = np.linspace(t0 + 1e-6, t1 - 1e-6, 25)
            path = flown.sol(times)
            now = scope(times, path)
            # A mesh holds a bound on a control only at its nodes.
            texts = pure + mixed if answer.status == "extremal" else pure
            excesses.extend(np.max(evaluate(text, now)) for text in texts)
            excesses.extend(np.median(evaluate(text, now)) for text in mixed)
            strays.append(np.abs(answer.state(times) - path[: len(states)]).max())
        return dict(zip(rates, flown.y[:, -1], strict=True))

    start = answer.unknowns | dict(zip(states, answer.state(0.0), strict=True)) | {"spent": 0.0}
    first = scope_at(case, 0.0, start)
    start |= {x.name: evaluate(x.initial, first) for x in draw.states if x.initial}
    ending = walk(case, edges_of(case, answer.times), start, advance)
    misses = {
        "a limit": max(excesses),
        "an end condition": max([0.0, *np.abs(ending.zeros), *ending.excesses]),
        "its own states": max(strays),
    }
    return Flight(float(ending.scope["spent"] + evaluate(draw.terminal.text, ending.scope)), misses)
