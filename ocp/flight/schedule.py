"""The arcs that a CAS/Mach schedule leads to, found by flying it with events.

The plan is made from the bottom up, so a descent is flown backward in time, and looks like a climb.
Below the schedule's speed the path is as shallow as allowed, and above it as steep. Where holding
the speed needs too steep a path, a steep arc is flown down from the top of that stretch until it
meets the plan; so is the last arc, from the top. The times are only a guess, and `fixed_structure`
makes them exact.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from ..errors import SolveError
from ..fixed_structure.feedback import feedback_of
from ..fixed_structure.program import Reached, Rules
from ..numerics.kernels import Array
from ..numerics.newton import bracketed_root
from ..statement.instance import Instance
from ..theory.arcs import Arc, arc_named, name_of
from ..theory.laws import Constants
from ..theory.structure_guess import ArcGuess, StructureGuess, merged
from .aircraft.base import FL100
from .laws import BELOW_FL100
from .notation import Schedule
from .request import Flight
from .statement import GREATEST_RATE, LEAST_RATE
from .tolerances import EVENT, HELD, ON_SCHEDULE

STEPS = 16  # over the height, or the speed, of the flight
MOST_STEPS = 400
MOST_LEGS = 16  # and four more for each seam
LONGEST_STEP = 300.0  # s
SPARE_ENERGY = 300.0  # m beyond the top's, since a zoom into a falling headwind loses some
H, V, M = 0, 1, 2
SPEEDS = ("cas", "mach")  # the first two constraints
Events = Callable[[Array, Array], dict[str, float]]  # (state, watched) -> what rises through zero


@dataclass(frozen=True, eq=False)
class Leg:
    arc: Arc
    x: Array  # rows of the state and time, from the bottom up
    saturated: bool = False  # flown at the schedule's speed, though that needs too steep a path
    tangent: bool = False  # at its top the path angle is continuous
    reaches: int | None = None  # the speed that is the schedule's at its top


class Planner:
    def __init__(self, flight: Flight, instance: Instance) -> None:
        self.flight, self.instance, self.model = flight, instance, instance.model
        self.values, self.way, self.angles = flight.values, flight.way, flight.angles
        self.bottom, self.top = instance.fixed[:: self.way]
        self._constants: dict[Arc, Array] = {}
        shallow, steep = ("min", "max")[:: self.way]
        self._rates = [own for own in (LEAST_RATE, GREATEST_RATE) if own in self.model.constraints]
        self.shallow = (shallow, *[LEAST_RATE] * (LEAST_RATE in self._rates))
        self.steep = (steep, *[GREATEST_RATE] * (GREATEST_RATE in self._rates))
        self.crosses_low_limit = BELOW_FL100 in self.values and "fl100" in self.model.events
        self._most_legs = MOST_LEGS + 4 * len(self.model.events)

    def law(self, arc: Arc) -> str:
        return name_of(self.model, arc)

    def _arc(self, law: str, sides: tuple[int, ...]) -> Arc:
        return arc_named(self.model, [law], sides)

    def _w(self, arc: Arc) -> Array:
        if arc not in self._constants:
            self._constants[arc] = Constants(self.model, (arc,))(self.instance)[0]
        return self._constants[arc]

    def is_low(self, arc: Arc) -> bool:
        """Whether the limit below FL100 holds on an arc."""
        if self.crosses_low_limit:
            return not arc.sides[self.model.events.index("fl100")]
        return BELOW_FL100 in self.values and self.bottom[H] < FL100

    def levels(self, arc: Arc, schedule: Schedule) -> tuple[float, float]:
        """The value of each speed's constraint on the schedule."""
        limit = self.flight.laws.low_limit if self.is_low(arc) else self.values["limits.cas"]
        return min(schedule.cas - limit, 0.0), schedule.mach - self.values["limits.mach"]

    def rides_low_limit(self, schedule: Schedule) -> bool:
        """Whether the limit below FL100 is flown there in place of the schedule's CAS."""
        return self.crosses_low_limit and schedule.cas > self.flight.laws.low_limit

    def rules(self, schedule: Schedule, legs: list[Leg], free: bool) -> Rules:
        """With `free`, the schedule's own speeds are left to be chosen."""
        on_low_limit = self.rides_low_limit(schedule)

        def level(arc: Arc, i: int) -> float | None:
            if i >= len(SPEEDS):  # a rate, which its law holds at the limit
                return None
            if free:
                return 0.0 if i == 0 and on_low_limit and self.is_low(arc) else None
            return self.levels(arc, schedule)[i]

        tangent, reached = set(), set()
        for lower, upper in pairwise(legs):
            before, after = (lower.arc, upper.arc)[:: self.way]
            if lower.tangent:
                tangent.add((before, after))
            if lower.reaches is not None and lower.reaches not in upper.arc.limits:
                reached.add(Reached(before, after, lower.reaches, is_after=self.way < 0))
        return Rules(level, frozenset(tangent), frozenset(reached), self._tie)

    def _tie(self, arc: Arc, i: int) -> object:
        return (i, i == 0 and self.is_low(arc)) if i < len(SPEEDS) else None

    def plan(
        self, schedule: Schedule, free: bool, anticipate: bool = True
    ) -> tuple[StructureGuess, Rules]:
        """Where holding the speed needs too steep a path, either `anticipate` by leaving the
        schedule lower down, or let the speed overshoot."""
        legs = self._to_the_top(self._upward(schedule, anticipate))
        while saturated := [k for k, leg in enumerate(legs) if leg.saturated]:
            legs = self._pulled_up(legs, saturated[-1])
        legs = [leg for leg in legs if self.way * (leg.x[-1, -1] - leg.x[0, -1]) > 0]
        if not legs:
            raise SolveError(f"the schedule leaves no {self.flight.kind} to fly")
        return StructureGuess(merged(self._pieces(legs))), self.rules(schedule, legs, free)

    def _pieces(self, legs: list[Leg]) -> list[ArcGuess]:
        """In the order of time, with the mass, distance and time running on from leg to leg."""
        flown = sum(self.way * (leg.x[-1, 3] - leg.x[0, 3]) for leg in legs)
        pieces, carried = [], self._first(flown)[M:]
        for leg in legs[:: self.way]:
            x = leg.x[:: self.way].copy()
            x[:, M:] += carried - x[0, M:]
            carried, t = x[-1, M:], x[:, -1] - x[0, -1]
            pieces.append(ArcGuess(leg.arc, float(t[-1]), partial(_between, t / t[-1], x)))
        return pieces

    def _first(self, flown: float) -> Array:
        """The first state, after any cruise that leaves `flown` of the distance."""
        first, mass = self.instance.fixed.initial.copy(), self.values["start.mass"]
        if np.isnan(first[M]):
            first[M] = mass - self.flight.cruise(mass, min(flown, self.values["distance"]))[1]
        return first

    def energy(self, x: Array) -> Array:
        return x[..., H] + x[..., V] ** 2 / (2 * self.flight.laws.atmosphere.g)

    def _watch(self, arc: Arc, x: Array) -> Array:
        return feedback_of(self.model, arc).along(x, self._w(arc))[0]

    def _sides(self, x: Array, upward: bool) -> tuple[int, ...]:
        g = self.instance.guards(x[None])[0]
        return tuple(bool(value > 0 or (value == 0 and upward)) for value in g)

    def _excess(self, arc: Arc, watched: Array, schedule: Schedule) -> dict[str, float]:
        """How far above the schedule each speed is, relatively."""
        row, (cas, mach) = feedback_of(self.model, arc).watched.row("c"), self.levels(arc, schedule)
        return {
            "cas": (watched[row] - cas) / schedule.cas,
            "mach": (watched[row + 1] - mach) / schedule.mach,
        }

    def _beyond(self, arc: Arc, x: Array, watched: Array) -> dict[str, float]:
        """By what angle the path passes each of its limits, by the law that rides it."""
        angle, rows = self.way * watched[0], feedback_of(self.model, arc).watched
        return {
            self.shallow[0]: self.angles.least - angle,
            self.steep[0]: angle - self.angles.greatest,
        } | {
            name: watched[rows.row("c", self.model.constraints.index(name))] / x[V]
            for name in self._rates
        }

    def _tightest(self, laws: tuple[str, ...], sides: tuple[int, ...], x: Array, event: str) -> Arc:
        """Of the steep laws, or the shallow ones. An event may have handed over to one."""
        arc = self._arc(event if event in laws else laws[0], sides)
        if (
            event not in laws
            and laws[1:]
            and self._beyond(arc, x, self._watch(arc, x))[laws[1]] > 0
        ):
            return self._arc(laws[1], sides)
        return arc

    def _handover(self, arc: Arc, x: Array, watched: Array) -> dict[str, float]:
        own = self.law(arc)
        others = {*(self.steep if own in self.steep else self.shallow)} - {own}
        return {name: self._beyond(arc, x, watched)[name] for name in others}

    def _strain(self, arc: Arc, x: Array, watched: Array) -> tuple[float, float]:
        """By what angle holding a speed is too shallow, and too steep."""
        beyond = self._beyond(arc, x, watched)
        shallow = max(-self.way * watched[0], *(beyond[name] for name in self.shallow))
        return shallow, max(beyond[name] for name in self.steep)

    def _upward(self, schedule: Schedule, anticipate: bool) -> list[Leg]:
        """Follow the schedule until the top's altitude, or its energy, is reached."""
        legs: list[Leg] = []
        x = np.concatenate([self.bottom[:M], self._first(20 * (self.top - self.bottom)[H])[M:]])
        sides, event, enough = self._sides(x, upward=True), "", float(self.energy(self.top))
        for _ in range(self._most_legs):
            was_held = bool(legs) and self.law(legs[-1].arc) in SPEEDS
            arc = self._next_arc(schedule, x, sides, event, HELD if was_held else ON_SCHEDULE)
            saturated = False
            if self.law(arc) in SPEEDS:
                shallow, steep = self._strain(arc, x, self._watch(arc, x))
                if shallow >= 0:
                    break
                saturated = event == "steepened" or (event != "eased" and steep > 0)
                if saturated and not anticipate:
                    arc, saturated = self._tightest(self.steep, sides, x, ""), False

            def events(
                at: Array, watched: Array, arc: Arc = arc, saturated: bool = saturated
            ) -> dict[str, float]:
                found, law = self._excess(arc, watched, schedule), self.law(arc)
                if law in SPEEDS:
                    del found[law]
                    found["stalled"], steep = self._strain(arc, at, watched)
                    found |= {"eased": -steep} if saturated else {"steepened": steep}
                else:
                    found = {"slowed": -max(found.values())} if law in self.steep else found
                    found |= self._handover(arc, at, watched)
                spare = float(self.energy(at)) - enough - SPARE_ENERGY
                return found | {"top": at[H] - self.top[H], "energy": spare}

            leg, event, sides = self._fly(arc, x, events, 1)
            tangent = event in ("eased", *self.steep, *self.shallow) or (
                event == "steepened" and not anticipate
            )
            legs.append(replace(leg, saturated=saturated, tangent=tangent))
            x = leg.x[-1]
            if event in ("top", "energy"):
                return legs
            if event == "stalled":
                break
        if legs and self.energy(x) >= enough:
            return legs
        raise self._stalled(schedule, x)

    def _next_arc(
        self, schedule: Schedule, x: Array, sides: tuple[int, ...], event: str, slack: float
    ) -> Arc:
        if event in (*SPEEDS, *self.steep, *self.shallow):
            return self._arc(event, sides)
        level = self._arc(self.shallow[0], sides)
        excess = self._excess(level, self._watch(level, x), schedule)
        speed = max(excess, key=lambda name: excess[name])
        if abs(excess[speed]) <= slack:
            return self._arc(speed, sides)
        return self._tightest(self.steep if excess[speed] > 0 else self.shallow, sides, x, event)

    def _stalled(self, schedule: Schedule, x: Array) -> SolveError:
        units = self.flight.units
        speeds = f"{units.show(schedule.cas, 'speed')}, {units.show(schedule.mach, 'mach')}"
        why = "thrust is too little above drag" if self.way > 0 else "drag is too little above idle"
        if LEAST_RATE in self._rates:
            why += f" for {units.show(self.flight.rates.least, 'rate')}"
        return SolveError(
            f"the schedule {speeds} cannot be flown {'past' if self.way > 0 else 'above'} "
            f"{units.show(x[H], 'altitude')}: {why}; choose other speeds"
        )

    def _to_the_top(self, legs: list[Leg]) -> list[Leg]:
        """With the arc that leads from the schedule to the speed at the top."""
        last = legs[-1].x[-1]
        top = np.concatenate([self.top[:M], last[M:]])
        if np.abs(last[:M] / top[:M] - 1).max() < ON_SCHEDULE:
            return legs
        zoom = last[V] > top[V]
        sides = self._sides(top, upward=not zoom and self.crosses_low_limit and top[H] == FL100)
        return self._joined(legs, top, sides, self.steep if zoom else self.shallow)

    def _pulled_up(self, legs: list[Leg], k: int) -> list[Leg]:
        """With a steep arc in place of the saturated leg k, to the same point."""
        own = legs[k]
        *lower, last = self._joined(legs[: k + 1], own.x[-1], own.arc.sides, self.steep)
        return [
            *lower,
            replace(last, tangent=own.tangent, reaches=min(own.arc.limits)),
            *legs[k + 1 :],
        ]

    def _joined(
        self, legs: list[Leg], x: Array, sides: tuple[int, ...], laws: tuple[str, ...]
    ) -> list[Leg]:
        """The legs, as far as where an arc that is flown down from `x` meets them; and that arc."""
        path = np.concatenate([leg.x for leg in legs])
        energies, heights = np.maximum.accumulate([self.energy(path), path[:, H]], axis=1)
        below = np.inf  # a steep arc cannot meet a leg that is steeper
        for leg in reversed(legs):
            if not leg.saturated:
                break
            below = leg.x[0, H]

        def gap(at: Array) -> float:
            if laws is self.steep:
                return float(min(np.interp(self.energy(at), energies, path[:, H]), below) - at[H])
            return float(np.interp(at[H], heights, path[:, V]) - at[V])

        tail: list[Leg] = []
        event = ""
        while event != "met":
            arc, tangent = self._tightest(laws, sides, x, event), event in laws

            def events(at: Array, watched: Array, arc: Arc = arc) -> dict[str, float]:
                return {"met": gap(at)} | self._handover(arc, at, watched)

            leg, event, sides = self._fly(arc, x, events, -1)
            tail.insert(0, replace(leg, x=leg.x[::-1], tangent=tangent))
            x = leg.x[-1]
            if event == "stalled" or len(tail) > self._most_legs:
                raise SolveError(f"no arc leads from the schedule to the {self.flight.top} speed")
        cut = float(np.interp(self.energy(x), energies, self.way * path[:, -1]))
        kept = [leg for leg in legs if self.way * leg.x[0, -1] < cut]
        if kept:
            rows, clock = kept[-1].x, self.way * kept[-1].x[:, -1]
            rows = np.vstack([rows[clock < cut], _between(clock, rows, np.array([cut]))])
            kept[-1] = Leg(kept[-1].arc, rows, kept[-1].saturated)
        return kept + tail

    def _fly(
        self, arc: Arc, x: Array, events: Events, direction: int
    ) -> tuple[Leg, str, tuple[int, ...]]:
        """One arc, up (1) or down (-1) to its first event or seam: the leg, the event, and the
        sides after it."""
        feedback, w = feedback_of(self.model, arc), self._w(arc)
        seams = feedback.watched.rows["g"]

        def after(start: Array, step: float) -> tuple[Array, dict[str, float]]:
            at = feedback.flow.advance(start, w, step, [1])[1, :-1]
            watched = feedback.along(at, w)[0]
            # Level flight along a seam does not cross it.
            crossed = {
                f"seam {i}": (-g if side else g) - ON_SCHEDULE
                for i, (g, side) in enumerate(zip(watched[seams], arc.sides, strict=True))
            }
            return at, crossed | events(at, watched)

        def value(start: Array, name: str, step: float) -> float:
            return after(start, step)[1][name]

        rows, (_, now) = [x], after(x, 0.0)
        sizes = np.array([self.top[H] - self.bottom[H], self.top[V] / 2]) / STEPS
        for _ in range(MOST_STEPS):
            rate = feedback.flow.rate(x, w)[0]
            step = direction * self.way * min(1 / np.abs(rate[:M] / sizes).max(), LONGEST_STEP)
            at, then = after(x, step)
            event = ""
            for name in now:
                if now[name] <= ON_SCHEDULE and then[name] > 0:
                    step = _first_rise(partial(value, x, name), now[name], step, then[name])
                    event, (at, then) = name, after(x, step)
            if not np.isfinite(at).all():
                break
            rows.append(at)
            x, now = at, then
            if event:
                sides = arc.across(int(event[5:])).sides if event.startswith("seam") else arc.sides
                return Leg(arc, np.array(rows)), event, sides
        return Leg(arc, np.array(rows)), "stalled", arc.sides


def _between(places: Array, rows: Array, at: Array) -> Array:
    return np.column_stack([np.interp(at, places, column) for column in rows.T])


def _first_rise(f: Callable[[float], float], at_zero: float, step: float, at_step: float) -> float:
    """Where `f` rises through zero within a step. It may start at zero, and dip first."""
    start = 0.0
    if at_zero > -ON_SCHEDULE:
        dips = ((s, f(s)) for s in step * 0.5 ** np.arange(1, 12))
        start, at_zero = next(((s, value) for s, value in dips if value < -ON_SCHEDULE), (0.0, 0.0))
    return bracketed_root(f, start, at_zero, step, at_step, EVENT * abs(step))
