"""Flying a CAS/Mach schedule exactly, and choosing the best one."""

from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np

from ..errors import SolveError
from ..fixed_structure.timing import Timing, best_timing
from ..indirect.edits import removals
from ..result.solution import Solution
from ..theory.sketch import Sketch
from .feasibility import too_short
from .schedule import Planner, Schedule
from .tolerances import CHEAPER, PRESSED, UNFLOWN

PROBE = 0.004  # relative change of speed at which other arcs are sought
MACH_SHARE = 0.25  # of the height, for a first Mach arc
MOST_PLANS = 8


def flown(
    planner: Planner, schedule: Schedule, free: bool, tried: set[object] | None = None
) -> Timing:
    """The schedule flown exactly, or with `free` the best one that has its arcs."""
    model, fault, tried = planner.model, None, set() if tried is None else tried
    for anticipate in (True, False):
        sketch, rules = planner.plan(schedule, free, anticipate)
        queue: list[Sketch] = [sketch]
        for sketch in queue:
            if (key := (sketch.arcs, planner.rides_low_limit(schedule))) in tried or len(
                queue
            ) > MOST_PLANS:
                continue
            tried.add(key)
            result = best_timing(planner.instance, sketch, rules)
            if not result.fault:
                return result
            fault = fault or result.fault
            if (
                result.is_flown
                and not free
                and result.program.end_room(result.optimum.at).min(initial=0) < 0
            ):
                raise too_short(planner.climb, float(result.flown[-1].curve.values[-1, -1, 3]))
            if result.is_flown and result.durations.min() < 0:  # the plan's times are only rough
                queue += removals(model, result.sketch, int(result.durations.argmin()))
        if not rules.tangent and "max" not in map(planner.law, sketch.arcs[:-1]):
            break
    raise SolveError(f"the schedule cannot be flown within the limits: {fault}")


def best_schedule(
    planner: Planner, optimal: Solution | None, best: Timing | None
) -> tuple[Timing, Schedule]:
    """The best flight and its speeds. It starts from the `best` so far if that is sound, and
    moves to other arcs for as long as a neighbour is cheaper."""
    tried: set[object] = set()
    if not best or best.fault:
        best = _first_flight(planner, optimal, tried)
    before = None
    # Nothing beats the optimum, if that has the same bounds.
    least = (
        optimal.objective
        if optimal
        and optimal.status == "extremal"
        and optimal.parameters == planner.climb.parameters
        else None
    )
    while best is not before and best.cost > (least or 0) * (1 + CHEAPER):
        before = best
        for nearby in _probes(planner, before):
            with suppress(SolveError):
                # Arcs that were tried from one side may have another optimum on the other.
                other = flown(
                    planner,
                    nearby,
                    True,
                    tried if nearby.mach > _long_mach(planner, nearby.cas) else set(),
                )
                best = other if other.cost < best.cost * (1 - CHEAPER) else best
    return best, _speeds(planner, best)


def _probes(planner: Planner, result: Timing) -> list[Schedule]:
    """Schedules whose arcs may differ from a flight's, and lead to a cheaper one."""
    speeds, blocked, found = _speeds(planner, result, as_flown=True), _blocked(planner, result), []
    for name, factor in product(blocked, (1 - PROBE, 1 + PROBE)):
        value = min(getattr(speeds, name) * factor, planner.values[f"limits.{name}"])
        if abs(value / getattr(speeds, name) - 1) > UNFLOWN:
            found.append(replace(speeds, **{name: value}))
    # A short Mach arc can be worse than none where a long one is better.
    if "mach" in blocked and (mach := _long_mach(planner, speeds.cas)) < speeds.mach:
        found.append(replace(speeds, mach=mach))
    return found


def _long_mach(planner: Planner, cas: float) -> float:
    """The Mach that takes over from a CAS for the last part of the climb."""
    air = planner.climb.air(planner.end[0] - MACH_SHARE * (planner.end[0] - planner.start[0]))
    return float(air.tas(cas) / air.sound)


def _first_flight(planner: Planner, optimal: Solution | None, tried: set[object]) -> Timing:
    fault = None
    for schedule in _first_schedules(planner, optimal):
        try:
            return flown(planner, schedule, True, tried)
        except SolveError as error:
            fault = fault or error
    raise SolveError(f"no CAS/Mach schedule was found: {fault}")


def _first_schedules(planner: Planner, optimal: Solution | None) -> list[Schedule]:
    """Speeds near the optimum's, with a Mach arc that is not empty; then others."""
    climb, fastest = (
        planner.climb,
        Schedule(planner.values["limits.cas"], planner.values["limits.mach"]),
    )
    ends = [float(climb.air(h).cas(v)) for h, v in (planner.start[:2], planner.end[:2])]
    speeds = [float(np.mean(ends)), max(ends), (max(ends) + fastest.cas) / 2, min(ends)]
    top_mach, least_mach = fastest.mach, 0.0
    if optimal and optimal.status != "failed":
        h, v = optimal.state(np.linspace(optimal.times[0], optimal.times[-1], 41))[:2]
        air, limit = climb.air(h), climb.cas_limit(h)
        free = (air.cas(v) < (1 - PROBE) * limit) | (limit == fastest.cas)
        speeds.insert(0, float(np.quantile(air.cas(v)[free if free.any() else slice(None)], 0.7)))
        top_mach = float((v / air.sound).max())
        least_mach = (v / air.sound)[-1] * (1 + PROBE) * (optimal.structure[-1] == "max")
    is_a_schedule = (
        optimal
        and optimal.status == "extremal"
        and not {"singular", "least_cas"} & {*optimal.structure}
    )
    schedules = [fastest] if is_a_schedule else []
    for cas in (min(speed, fastest.cas) for speed in speeds):
        mach = max(min(top_mach, _long_mach(planner, cas)), least_mach)
        schedules.append(Schedule(cas, min(mach, fastest.mach)))
    return schedules


def _blocked(planner: Planner, result: Timing) -> list[str]:
    """The speeds that other arcs might improve: those for which an arc is missing or at a bound."""
    program, arcs = result.program, result.program.arcs
    empty = result.durations < UNFLOWN * result.durations.sum()
    chosen = _chosen(result)
    flown_speeds = {
        planner.law(arc)
        for arc, free, gone in zip(arcs, chosen, empty, strict=True)
        if free and not gone
    }
    names = {"cas", "mach"} - flown_speeds
    names |= {name for name, end in (("cas", 0), ("mach", -1)) if chosen[end] or empty[end]}
    if (
        any(
            gone and planner.law(arc) != "mach"
            for arc, gone in zip(arcs[1:-1], empty[1:-1], strict=True)
        )
        or empty[-1]
    ):
        names |= {"cas", "mach"}
    for margin, k, limit in result.margins:
        on_low_limit = (
            chosen[k]
            and planner.is_low(arcs[k])
            and "fl100" in program.model.events
            and limit.check == "limits"
        )
        if margin < PRESSED and (limit.check == "control_bounds" or on_low_limit):
            names.add(planner.law(arcs[k]))
    names |= (
        {"mach"}
        if "mach" in [planner.law(arc) for arc, gone in zip(arcs, empty, strict=True) if gone]
        else set()
    )
    return sorted(names)


def _speeds(planner: Planner, result: Timing, as_flown: bool = False) -> Schedule:
    """The CAS and Mach of a flight. An empty arc's speed is the one at which it would begin."""
    arcs, limits = result.program.arcs, planner.values
    h, v = np.array([path.curve.values[-1, -1, :2] for path in result.flown]).T  # at each arc's end
    air = planner.climb.air(h)
    cas, mach, chosen = air.cas(v), v / air.sound, _chosen(result)
    on_cas, on_mach = (
        [k for k, arc in enumerate(arcs) if planner.law(arc) == name and chosen[k]]
        for name in ("cas", "mach")
    )
    # With no CAS arc, it is the fastest that the climb gets on its way to the Mach, or to the end.
    speed = cas[on_cas[-1]] if on_cas else cas[: min(on_mach, default=0) or None].max()
    number = mach[
        on_mach[0] if on_mach else max((k for k, arc in enumerate(arcs) if arc.limits), default=0)
    ]
    if not as_flown and result.durations[on_mach].sum() < UNFLOWN * result.durations.sum():
        number = mach.max()  # any higher Mach gives the same climb
    return Schedule(
        min(float(speed), limits["limits.cas"]), min(float(number), limits["limits.mach"])
    )


def _chosen(result: Timing) -> list[bool]:
    """Whether each arc holds a speed that the optimiser chose."""
    level = result.program.rules.level
    return [any(level(arc, i) is None for i in arc.limits) for arc in result.program.arcs]
