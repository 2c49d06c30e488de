"""Flying a CAS/Mach schedule exactly, and choosing the best one."""

from itertools import product

import numpy as np

from .. import tolerances
from ..arcs import Sketch
from ..errors import SolveError
from ..fixed_structure.flight import Flight, flight, flown_again
from ..indirect.repair import removals
from ..solution import Solution
from .schedule import Planner, Schedule

PROBE = 0.004  # relative change of speed at which other arcs are sought
MOST_PLANS = 8


def flown(planner: Planner, schedule: Schedule, free: bool, tried: set[object] | None = None) -> Flight:
    """The schedule flown exactly, or with `free` the best one that has its arcs."""
    model, theta, fault, tried = planner.model, planner.theta, None, set() if tried is None else tried
    for anticipate in (True, False):
        sketch, rules = planner.plan(schedule, free, anticipate)
        queue: list[Sketch] = [sketch]
        for sketch in queue:
            if (key := (sketch.arcs, planner.rides_low_limit(schedule))) in tried or len(queue) > MOST_PLANS:
                continue
            tried.add(key)
            result = flight(model, theta, sketch, rules)
            if not result.fault:
                return result
            fault = fault or result.fault
            if result.is_flown and result.durations.min() < 0:  # the plan's times are only rough
                queue += removals(model, result.sketch, int(result.durations.argmin()))
        if not rules.tangent and "max" not in [arc.name for arc in sketch.arcs[:-1]]:
            break
    raise SolveError(f"the schedule cannot be flown within the limits: {fault}")


def best_schedule(planner: Planner, optimal: Solution, last: Flight | None) -> tuple[Flight, Schedule, Flight | None]:
    """The best flight, its speeds, and what the next climb may start from. `last` is such a start."""
    best = last and flown_again(last.program, planner.theta, last.optimum.y)
    if not best or best.fault or _is_blocked(planner, best):
        best = _search(planner, optimal)
    return best, _speeds(planner, best), None if _is_blocked(planner, best) else best


def _search(planner: Planner, optimal: Solution) -> Flight:
    """From a first schedule, improve across changes of its arcs until no neighbour is cheaper."""
    tried: set[object] = set()
    best, fault = None, None
    for schedule in _first_schedules(planner, optimal):
        try:
            best = flown(planner, schedule, True, tried)
            break
        except SolveError as error:
            fault = fault or error
    if best is None:
        raise SolveError(f"no CAS/Mach schedule was found: {fault}")
    limits, last = planner.values, None
    while best is not last and _is_blocked(planner, best):
        last, speeds = best, _speeds(planner, best, as_flown=True)
        for cas, mach in product((1 - PROBE, 1 + PROBE), repeat=2):
            nearby = Schedule(min(speeds.cas * cas, limits["limits.cas"]), min(speeds.mach * mach, limits["limits.mach"]))
            try:
                other = flown(planner, nearby, True, tried)
            except SolveError:
                continue
            best = other if other.cost < best.cost - tolerances.NEWTON * abs(best.cost) else best
    return best


def _first_schedules(planner: Planner, optimal: Solution) -> list[Schedule]:
    """Speeds near the optimum's, with a Mach arc that is not empty; then others."""
    climb, limits = planner.climb, planner.values
    h0, hf = planner.start[0], planner.end[0]
    ends = [climb.air(h).cas(v) for h, v in (planner.start[:2], planner.end[:2])]
    speeds = [float(np.mean(ends)), max(ends), (max(ends) + limits["limits.cas"]) / 2, min(ends)]
    top_mach = limits["limits.mach"]
    if optimal.status != "failed":
        h, v = optimal.state(np.linspace(optimal.times[0], optimal.times[-1], 41))[:2]
        air = climb.air(h)
        free = (air.cas(v) < 0.999 * climb.cas_limit(h)) | (climb.cas_limit(h) == limits["limits.cas"])
        speeds.insert(0, float(np.quantile(air.cas(v)[free if free.any() else slice(None)], 0.7)))
        top_mach = float((v / air.sound).max())
    high = climb.air(hf - 0.2 * (hf - h0))
    cas = [min(speed, limits["limits.cas"]) for speed in speeds]
    return [Schedule(c, min(top_mach, float(high.tas(c) / high.sound))) for c in cas]


def _is_blocked(planner: Planner, result: Flight) -> bool:
    """Whether the optimum rests on something that other arcs would lift."""
    program = result.program
    if result.durations.min() < tolerances.NEAR_ZERO * result.durations.sum():
        return True
    for margin, k, limit in result.margins:
        arc = program.arcs[k]
        if margin < tolerances.CHECK:
            held_low = arc.held == "cas" and planner.is_low(arc) and program.rules.level(arc, result.theta) is None
            if limit.check == "control_bounds" or (held_low and "fl100" in program.model.seams and limit.check == "limits"):
                return True
    return False


def _speeds(planner: Planner, result: Flight, as_flown: bool = False) -> Schedule:
    """The CAS and Mach of a flight. An empty arc's speed is the one at which it would begin."""
    climb, found = planner.climb, []
    for arc, path in zip(result.program.arcs, result.flown, strict=True):
        h, v = path.curve.values[-1, -1, :2]
        air = climb.air(h)
        found.append((arc, float(air.cas(v)), float(v / air.sound)))
    holds = [row for row in found if row[0].held] or found[:1]
    first_mach = next((k for k, row in enumerate(found) if row[0].held == "mach"), None)
    last_cas = [row for row in holds if row[0].held == "cas" and not (planner.is_low(row[0]) and result.program.rules.level(row[0], result.theta) is not None)]
    if last_cas:
        cas = last_cas[-1][1]
    else:  # the fastest that it gets, on its way to the Mach or to the end
        cas = max(row[1] for row in found[: first_mach or None])
    mach = found[first_mach][2] if first_mach is not None else holds[-1][2]
    on_mach = sum(d for d, arc in zip(result.durations, result.program.arcs, strict=True) if arc.held == "mach")
    if not as_flown and on_mach < tolerances.NEAR_ZERO * result.durations.sum():
        mach = max(mach, found[-1][2])  # any higher Mach gives the same climb
    return Schedule(min(cas, planner.values["limits.cas"]), min(mach, planner.values["limits.mach"]))
