"""What a draw means in numbers. The quadratic program and the flight share this."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline, make_interp_spline

from .draws import Draw, Relation, Table, evaluate, names_in

ROUNDING = 1e-10  # what is this close to a knot is on it
BESIDE = 1e-9  # and what is this far is on one side


class Infeasible(Exception):
    """No trajectory meets the statement, at these parameters and this free time."""


@dataclass(frozen=True)
class Case:
    """A draw with its parameters and its free time fixed."""

    draw: Draw
    values: dict[str, float]
    free_time: float | None = None

    def time(self, text: str | None) -> float:
        return self.free_time if text is None else float(evaluate(text, self.values))

    @property
    def end(self) -> float:
        return self.time(self.draw.final_time)


@dataclass(frozen=True)
class Ending:
    """What a walk over the horizon leaves to be judged."""

    scope: dict  # for the terminal cost
    zeros: list  # of the equalities
    excesses: list  # of the inequalities at the ends; none may be positive


@lru_cache(maxsize=64)
def lookup(table: Table) -> Callable:
    x, y = np.array(table.x), np.array(table.y)
    if table.kind == "step":
        return lambda at: y[np.maximum(np.searchsorted(x, at + ROUNDING) - 1, 0)]
    return CubicSpline(x, y) if table.kind == "cubic" else make_interp_spline(x, y, k=1)


def scope_at(case: Case, t, known: dict) -> dict:
    """Every name at the time or times `t`. A seam in a state is left to `walk`."""
    scope = case.values | known | {"t": t} | {a.name: lookup(a) for a in case.draw.tables}
    return scope | {s.name: _inside(s, scope) for s in case.draw.seams if "t" in names_in(s.left)}


def _inside(seam: Relation, scope: dict):
    return 1.0 * (evaluate(seam.excess, scope) <= ROUNDING)


def _bounds(variables) -> list[str]:
    lows = [f"({v.min}) - {v.name}" for v in variables if v.min]
    return lows + [f"{v.name} - ({v.max})" for v in variables if v.max]


def limits_of(draw: Draw) -> tuple[list[str], list[str]]:
    """The excess of each limit and bound: those in the states alone, and those with a control."""
    every = _bounds(draw.states + draw.controls) + [limit.excess for limit in draw.limits]
    mixed = [text for text in every if names_in(text) & {u.name for u in draw.controls}]
    return [text for text in every if text not in mixed], mixed


def _sample_times(case: Case) -> dict[str, float]:
    named = {"initial"} | {event.name for event in case.draw.events}
    return {s.name: case.time(s.when) for s in case.draw.samples if s.when not in named}


def breaks(case: Case) -> list[float]:
    """Each time at which something is not smooth, inside the horizon or not."""
    draw = case.draw
    times = [case.time(event.time) for event in draw.events] + [*_sample_times(case).values()]
    surfaces = [(a.argument, a.x) for a in draw.tables] + [(s.excess, [0]) for s in draw.seams]
    for text, levels in surfaces:
        if "t" in names_in(text):
            at_0, at_1 = (evaluate(text, case.values | {"t": t}) for t in (0.0, 1.0))
            times += [(level - at_0) / (at_1 - at_0) for level in levels]
    return times


def edges_of(case: Case, cuts) -> list[float]:
    """The horizon, cut at its breaks and at `cuts`."""
    edges = [0.0, case.end]
    for times, least in (breaks(case), ROUNDING), (cuts, 1e-7):
        for t in times:
            if 0 < t < case.end and min(abs(t - edge) for edge in edges) > least:
                edges.append(float(t))
    return sorted(edges)


def walk(case: Case, edges: list[float], start: dict, advance: Callable) -> Ending:
    """Take the states and unknowns in `start` over the horizon, with each sample and jump in turn.

    `advance(t0, t1, known)` gives the states and the integrals at the end of one smooth piece.
    """
    draw, due = case.draw, _sample_times(case)
    _check_order(case, due)
    known = start | {record.name: 0.0 for record in draw.events + draw.integrals}
    first, taken = scope_at(case, 0.0, known), {}
    for t, following in pairwise([*edges, None]):
        scope = scope_at(case, t, known)
        for sample in draw.samples:
            if sample.when == "initial" or abs(due.get(sample.name, np.inf) - t) <= ROUNDING:
                taken.setdefault(sample.name, evaluate(sample.value, scope))
        for event in draw.events:
            if abs(case.time(event.time) - t) <= ROUNDING:
                scope = scope_at(case, t, known)
                before = [sample for sample in draw.samples if sample.when == event.name]
                taken |= {sample.name: evaluate(sample.value, scope) for sample in before}
                known |= {name: evaluate(text, scope) for name, text in event.set}
                known[event.name] = 1.0
        if following is not None:
            known |= advance(t, following, known)
    return _ending(case, first, scope_at(case, case.end, known) | taken)


def _check_order(case: Case, due: dict[str, float]) -> None:
    events = [case.time(event.time) for event in case.draw.events]
    if any(later < earlier - ROUNDING for earlier, later in pairwise(events)):
        raise Infeasible("the events are out of order")
    if not all(ROUNDING < t < case.end - ROUNDING for t in events):
        raise Infeasible("an event is not inside the horizon")
    if not all(-ROUNDING <= t <= case.end + ROUNDING for t in due.values()):
        raise Infeasible("a sample is outside the horizon")


def _ending(case: Case, first: dict, last: dict) -> Ending:
    draw = case.draw
    fixed = {x.name: evaluate(x.final, last) for x in draw.states if x.final}
    zeros = [last[name] - value for name, value in fixed.items()]
    # A table or a seam reads a fixed end's own value, and not one that is off by a solver's error.
    last = last | fixed
    last |= {seam.name: _inside(seam, last) for seam in draw.seams}
    zeros += [evaluate(end.excess, last) for end in draw.ends if end.sense == "=="]
    texts = [end.excess for end in draw.ends if end.sense != "=="] + _bounds(draw.unknowns)
    excesses = [evaluate(text, last) for text in texts]
    excesses += [evaluate(text, scope) for text in limits_of(draw)[0] for scope in (first, last)]
    return Ending(last, zeros, excesses)
