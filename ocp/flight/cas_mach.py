"""Flying a CAS/Mach schedule exactly, and choosing the best one.

For given arcs, the best switching times and speeds are a small NLP, which `best_timing` solves.
This is switching-time optimisation. What is left here is to choose the arcs.

`flown` flies one schedule:

1. Simulate it with the `Planner`, which gives the arcs and a guess of their durations.
2. Solve for the exact durations, and with `free` for the best speeds too.
3. If a duration comes out negative, remove that arc and go back to step 2.
4. If no such arcs serve, and the plan left the schedule early to keep within a limit, plan once
   more and let the speed overshoot.

`best_schedule` is a local search over sequences of arcs, and no published method:

1. Start from the last flight's best schedule, or else from the first that can be flown of a few
   that are read from the optimum and from the speeds at the ends.
2. Where a junction lies near a seam, try it on the other side.
3. Where a speed is "blocked", since its arc is missing, empty or against a limit, change that
   speed a little either way, and optimise on the arcs that this gives.
4. Keep the cheapest. Go back to step 2 until nothing gains, or the optimum's cost is reached.
"""

from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np

from ..bridge.edits import passed, removals
from ..errors import Error, SolveError
from ..fixed_structure.timing import Timing, best_timing
from ..numerics.kernels import Array
from ..result.solution import Solution
from ..theory.structure_guess import SEED, ArcGuess, StructureGuess
from .aircraft.base import FL100
from .feasibility import too_short
from .legs import X
from .notation import Schedule, roundings
from .schedule import SPEEDS, Planner
from .statement import RIDES
from .tolerances import (
    AS_GIVEN,
    AS_PRINTED,
    CHEAPER,
    NEAR_ANGLE,
    NEAR_SEAM,
    NEARLY_PRESSED,
    PRESSED,
    UNFLOWN,
)

SPEED_PROBE = 0.004  # relative change of speed at which other arcs are sought
MACH_SHARE = 0.25  # of the height, for a first Mach arc
MOST_PLANS = 8  # sequences of arcs that one plan may lead to by removals, to bound the work
OPTIMUM_SAMPLES = 41  # times at which the optimum's speeds are read; they only give a first guess
CAS_QUANTILE = 0.7  # of those speeds; above the median, since the ends of a flight are slow


def flown(
    planner: Planner, schedule: Schedule, free: bool, tried: set[object] | None = None
) -> Timing:
    """Return the schedule flown exactly, or with `free` the best one that has its arcs.

    Sequences of arcs in `tried` are skipped, and new ones are added to it. Raises `SolveError` if
    none can be flown within the limits.
    """
    model, fault = planner.model, None
    tried = set() if tried is None else tried
    for anticipate in (True, False):
        guess, rules = planner.plan(schedule, free, anticipate)
        queue: list[StructureGuess] = [guess]
        for guess in queue:
            key = (guess.arcs, rules.tangent, rules.reached, planner.rides_low_limit(schedule))
            if key in tried or len(queue) > MOST_PLANS:
                continue
            tried.add(key)
            result = best_timing(planner.instance, guess, rules)
            if not result.fault:
                return result
            fault = fault or result.fault
            if not result.is_flown:
                continue
            if not free and result.program.end_room(result.optimum.at).min(initial=0) < 0:
                needed = float(result.flown[-1].curve.values[-1, -1, X])
                raise too_short(planner.flight, needed, "which takes {} on this schedule")
            if result.durations.min() < 0:  # the plan's times are only estimates
                queue += removals(model, result.structure_guess, int(result.durations.argmin()))
        # Without a tangent junction or a steep arc below the top, both plans are the same.
        lower = guess.arcs[:: planner.way][:-1]
        if not (rules.tangent or {*planner.steep} & {*map(planner.law, lower)}):
            break
    raise SolveError(f"the schedule cannot be flown within the limits: {fault}")


def best_schedule(planner: Planner, optimal: Solution | None, best: Timing | None) -> Timing:
    """Return the cheapest schedule that the search finds, starting from `best` if that is valid."""
    tried: set[object] = set()
    if not best or best.fault:
        best = _first_flight(planner, optimal, tried)
    before = None
    # Nothing beats the optimum, if that has the same bounds.
    lower_bound = (
        optimal.objective
        if optimal
        and optimal.status == "extremal"
        and optimal.parameters == planner.flight.parameters
        else None
    )
    while best is not before and best.cost > (lower_bound or 0) * (1 + CHEAPER):
        before = best
        for guess in _past_a_seam(planner, before):
            other = best_timing(planner.instance, guess, before.program.rules)
            best = other if not other.fault and other.cost < best.cost * (1 - CHEAPER) else best
        for nearby in _probes(planner, before):
            with suppress(SolveError):
                # Arcs that were tried from one side may have another optimum on the other.
                has_short_mach_arc = nearby.mach > _long_mach(planner, nearby.cas)
                other = flown(
                    planner, nearby, free=True, tried=tried if has_short_mach_arc else set()
                )
                best = other if other.cost < best.cost * (1 - CHEAPER) else best
    return best


def as_typed(planner: Planner, result: Timing, exact: Schedule) -> Schedule:
    """Return the `exact` schedule, rounded to as few digits as leave its printed cost unchanged.

    Where the cost is stationary in both speeds, the usual digits do. Elsewhere each rounding is
    flown.
    """
    options, flown_speeds = list(roundings(exact, planner.flight)), SPEEDS[: 1 + exact.flies_mach]
    moved = {
        name
        for name in flown_speeds[exact.is_all_mach :]
        if abs(getattr(options[0], name) / getattr(exact, name) - 1) > AS_GIVEN
    }
    if not moved or not (moved & {*_blocked(planner, result)} or _is_near_a_limit(planner, result)):
        return options[0]
    misses = []
    for rounded in options:
        try:
            misses.append(abs(flown(planner, rounded, free=False).cost / result.cost - 1))
        except Error:
            misses.append(np.inf)
        if misses[-1] < AS_PRINTED:
            break
    return options[int(np.argmin(misses))]


def _is_near_a_limit(planner: Planner, result: Timing) -> bool:
    """Return whether an arc that holds a speed comes near a limit other than of CAS or Mach, or
    the flight nearly fills its distance."""
    names, arcs = planner.model.constraints, result.program.arcs
    for margin, k, limit in result.margins:
        if planner.law(arcs[k]) not in SPEEDS or limit.check == "seams":
            continue
        if limit.constraint is None and margin / limit.factor < NEAR_ANGLE:
            return True
        name = limit.constraint is not None and names[limit.constraint]
        if name and name not in (*SPEEDS, *RIDES) and margin < NEARLY_PRESSED:
            return True
    return bool(result.program.end_room(result.optimum.at).min(initial=1) < NEARLY_PRESSED)


def _past_a_seam(planner: Planner, result: Timing) -> list[StructureGuess]:
    """Return a structure guess for each junction on or near a seam, with it on the other side.

    The cost has a kink at the seam, so each side may have its own optimum.
    """
    arcs, guess, found = result.program.arcs, result.structure_guess, []
    short = result.durations < NEAR_SEAM * result.durations.sum()
    for k in (1 + np.flatnonzero(short[1:-1])).tolist():
        before, arc, after = arcs[k - 1 : k + 2]
        is_the_low_limit = planner.is_low(before) != planner.is_low(after)
        if (
            before.sides != after.sides
            and not is_the_low_limit
            and (other := passed(before, arc, after))
        ):
            arc_guess = ArcGuess(other, SEED * guess.horizon, guess.arc_guesses[k].at)
            found.append(guess.spliced(k, k + 1, arc_guess))
    return found


def _probes(planner: Planner, result: Timing) -> list[Schedule]:
    """Return nearby schedules whose arcs may differ from this flight's, and be cheaper."""
    speeds, blocked, found = _on_schedule(planner, result), _blocked(planner, result), []
    for name, factor in product(blocked, (1 - SPEED_PROBE, 1 + SPEED_PROBE)):
        value = min(getattr(speeds, name) * factor, planner.values[f"limits.{name}"])
        if abs(value / getattr(speeds, name) - 1) > UNFLOWN:
            found.append(replace(speeds, **{name: value}))  # type: ignore[arg-type]
    # A short Mach arc can be worse than none where a long one is better.
    if "mach" in blocked and (mach := _long_mach(planner, speeds.cas)) < speeds.mach:
        found.append(replace(speeds, mach=mach))
    return found


def _long_mach(planner: Planner, cas: float) -> float:
    """Return the Mach number that takes over from `cas` for the top `MACH_SHARE` of the height."""
    air = planner.flight.laws.air(planner.top[0] - MACH_SHARE * (planner.top - planner.bottom)[0])
    return float(air.tas(cas) / air.sound)


def _first_flight(planner: Planner, optimal: Solution | None, tried: set[object]) -> Timing:
    """Return the best flight on the arcs of the first starting schedule that can be flown."""
    fault = None
    for schedule in _first_schedules(planner, optimal):
        try:
            return flown(planner, schedule, free=True, tried=tried)
        except SolveError as error:
            fault = fault or error
    raise SolveError(f"no CAS/Mach schedule was found: {fault}")


def _first_schedules(planner: Planner, optimal: Solution | None) -> list[Schedule]:
    """Return the schedules to start from: near the optimum's speeds first, then near the ends'.

    If the optimum flies only on the fast limits, those come first of all.
    """
    laws = planner.flight.laws
    fastest = Schedule(planner.values["limits.cas"], planner.values["limits.mach"])
    ends = [float(laws.air(h).cas(v)) for h, v in (planner.bottom[:2], planner.top[:2])]
    speeds = [float(np.mean(ends)), max(ends), (max(ends) + fastest.cas) / 2, min(ends)]
    top_mach, least_mach, schedules = fastest.mach, 0.0, []
    if optimal and optimal.status != "failed":
        times = np.linspace(optimal.times[0], optimal.times[-1], OPTIMUM_SAMPLES)[:: planner.way]
        h, v = optimal.state(times)[:2]
        air = laws.air(h)
        cas, mach, limit = air.cas(v), v / air.sound, laws.cas_limit(air) + 0 * h
        is_unlimited = (cas < (1 - SPEED_PROBE) * limit) | (limit == fastest.cas)
        speeds.insert(
            0,
            float(
                np.quantile(cas[is_unlimited if is_unlimited.any() else slice(None)], CAS_QUANTILE)
            ),
        )
        top_mach = float(mach.max())
        # A zoom at the top loses speed, so the schedule must be faster than the top.
        ends_with_a_zoom = optimal.structure[:: planner.way][-1] in planner.steep
        least_mach = mach[-1] * (1 + SPEED_PROBE) * ends_with_a_zoom
        slower_arcs = {"singular", "least_cas", "buffet"} & {*optimal.structure}
        if optimal.status == "extremal" and not slower_arcs:
            schedules.append(fastest)
    for speed in (min(candidate, fastest.cas) for candidate in speeds):
        first_mach = max(min(top_mach, _long_mach(planner, speed)), least_mach)
        schedules.append(Schedule(speed, min(first_mach, fastest.mach)))
    return schedules


def _blocked(planner: Planner, result: Timing) -> list[str]:
    """Return the names of the speeds that other arcs might improve."""
    arcs, rules = result.program.arcs, result.program.rules
    laws, empty = np.array([planner.law(arc) for arc in arcs]), _empty(result)
    # The arcs that hold a speed which the NLP chooses.
    chosen = np.isin(laws, SPEEDS) & [
        any(rules.level(arc, i) is None for i in arc.limits) for arc in arcs
    ]
    bottom, top = (0, -1)[:: planner.way]
    # A speed that no arc holds freely, or whose arc is at an end of the flight.
    names = {*SPEEDS} - {*laws[chosen & ~empty]}
    names |= {name for name, k in (("cas", bottom), ("mach", top)) if chosen[k] or empty[k]}
    # An empty arc is at its bound of zero duration, so the speeds may want to go further.
    if (empty & (laws != "mach"))[1:-1].any() or empty[top]:
        names |= {*SPEEDS}
    names |= {"mach"} & {*laws[empty]}
    # A speed whose arc touches another limit.
    for margin, k, limit in result.margins:
        if margin < PRESSED and laws[k] in SPEEDS:
            name = None if limit.constraint is None else planner.model.constraints[limit.constraint]
            on_low_limit = chosen[k] and planner.crosses_low_limit and planner.is_low(arcs[k])
            if limit.check == "control_bounds" or name in planner.steep or (on_low_limit and name):
                names.add(laws[k])
    return sorted(map(str, names))


def _empty(result: Timing) -> Array:
    """Return for each arc whether it is too short to count as flown."""
    return result.durations < UNFLOWN * result.durations.sum()


def _speeds_along(planner: Planner, result: Timing) -> list[Array]:
    """Return for each arc an array (points, 2) of the CAS and the Mach, from its start to its
    end."""
    points = [path.curve.points for path in result.flown]
    h, v = np.concatenate(points).T[:2]
    air = planner.flight.laws.air(h)
    speeds = np.column_stack([air.cas(v), v / air.sound])
    return np.split(speeds, np.cumsum([*map(len, points)])[:-1])


def _on_schedule(planner: Planner, result: Timing) -> Schedule:
    """Return the least speeds that give this flight. An empty arc's is that at which it begins."""
    program, empty = result.program, _empty(result)
    laws = [planner.law(arc) for arc in program.arcs]
    held = [k for k, law in enumerate(laws) if law in SPEEDS]
    is_flown = {laws[k] for k in held if not empty[k]} | {
        SPEEDS[reached.i] for reached in program.reached
    }
    speeds = _speeds_along(planner, result)
    # The last arcs leave the schedule, or the way to it.
    upward = list(range(len(laws)))[:: planner.way]
    last = planner.steep if laws[upward[-1]] in planner.steep else planner.shallow
    while upward and laws[upward[-1]] in last:
        on_leaving = speeds[upward.pop()][:: planner.way][:1]
    rows = [speeds[k] for k in upward if laws[k] not in planner.steep]
    rows += [speeds[reached.arc][[-reached.end]] for reached in program.reached]
    greatest = np.concatenate([*rows, *([on_leaving] if len(upward) < len(laws) else [])]).max(
        axis=0
    )
    cas, mach = np.minimum(greatest, [planner.values[f"limits.{name}"] for name in SPEEDS]).tolist()
    return Schedule(cas, mach, None, "cas" in is_flown, "mach" in is_flown)


def speeds_of(planner: Planner, result: Timing, given: Schedule | None = None) -> Schedule:
    """Return a flight's schedule, which also says which of its speeds are flown.

    If no Mach is flown or `given`, it is the greatest that the flight reaches, since any higher one
    gives the same flight.
    """
    found = _on_schedule(planner, result)
    if given:
        found = replace(found, cas=given.cas, mach=given.mach)
    elif not found.flies_mach:
        greatest = float(np.concatenate(_speeds_along(planner, result))[:, 1].max())
        found = replace(found, mach=min(greatest, planner.values["limits.mach"]))
    limit = float(planner.flight.laws.low_limit)
    is_limited = planner.bottom[0] < FL100 and limit < planner.values["limits.cas"]
    return replace(found, low=min(limit, found.cas) if is_limited else None)
