"""The arcs that a CAS/Mach schedule leads to, found by simulating it with event detection.

A schedule holds a calibrated airspeed (CAS) at low altitude and a Mach number higher up. The plan
is made from the bottom up, so a descent is simulated backward in time and looks like a climb. A
"steep" arc rides the limit on path angle or vertical rate that gains height fastest, and so loses
speed. A "shallow" arc rides the opposite limit. A `Leg` is one simulated arc.

`Planner.plan` does this:

1. From the bottom, fly shallow while below the schedule's speed, steep while above it, and hold
   the speed once on it. A leg ends at a seam or an event, such as a speed or a limit being
   reached. Stop at the top's altitude, or a little beyond its energy height.
2. From the top state, fly down until that path meets the one from step 1: on a steep arc if the
   schedule arrives too fast, and on a shallow one otherwise. Cut both where they meet.
3. A leg is "saturated" if holding its speed needs too steep a path. Replace each by a steep arc
   that is flown down from the leg's top, so that the schedule is left early and never exceeded.
   Without `anticipate`, step 1 flies steep there instead, and the speed overshoots.
4. Put the legs in the order of time, and state the conditions at their junctions as `Rules`.

This is a plain simulation and no published method. Its times are only a guess, which
`fixed_structure` makes exact.
"""

from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from ..errors import SolveError
from ..fixed_structure.feedback import feedback_of
from ..fixed_structure.program import Reached, Rules
from ..numerics.kernels import Array
from ..statement.instance import Instance
from ..theory.arcs import Arc, arc_named, name_of
from ..theory.laws import Constants
from ..theory.structure_guess import ArcGuess, StructureGuess, merged
from .aircraft.base import FL100
from .laws import BELOW_FL100
from .legs import Events, FlownLeg, H, Leg, M, V, X, fly_leg
from .notation import Schedule
from .request import Flight
from .statement import GREATEST_RATE, LEAST_RATE
from .tolerances import HELD, ON_SCHEDULE

STEPS_PER_SPAN = 16  # over the flight's height, or half its top speed; enough for a guess
MOST_LEGS, LEGS_PER_SEAM = 16, 4  # more legs than these mean that the plan goes round in circles
GLIDE_RATIO = 20  # an airliner's distance over height, to guess the cruise before a descent
SPARE_ENERGY = 300.0  # m beyond the top's, since a zoom into a falling headwind loses some
SPEEDS = ("cas", "mach")  # the first two constraints


class Planner:
    """Plans schedules for one flight. `shallow` and `steep` name the laws of those arcs."""

    def __init__(self, flight: Flight, instance: Instance) -> None:
        self.flight, self.instance, self.model = flight, instance, instance.model
        self.values, self.way, self.angles = flight.values, flight.way, flight.angles
        self.bottom, self.top = instance.fixed[:: self.way]
        self._constants: dict[Arc, Array] = {}
        shallow, steep = ("min", "max")[:: self.way]
        self._rates = [
            name for name in (LEAST_RATE, GREATEST_RATE) if name in self.model.constraints
        ]
        self.shallow = (shallow, *[LEAST_RATE] * (LEAST_RATE in self._rates))
        self.steep = (steep, *[GREATEST_RATE] * (GREATEST_RATE in self._rates))
        self.crosses_low_limit = BELOW_FL100 in self.values and "fl100" in self.model.events
        self._most_legs = MOST_LEGS + LEGS_PER_SEAM * len(self.model.events)

    def law(self, arc: Arc) -> str:
        """Return the name of an arc's control law, such as "cas", "mach" or "max"."""
        return name_of(self.model, arc)

    def _arc(self, law: str, sides: tuple[int, ...]) -> Arc:
        return arc_named(self.model, [law], sides)

    def _constants_of(self, arc: Arc) -> Array:
        if arc not in self._constants:
            self._constants[arc] = Constants(self.model, (arc,))(self.instance)[0]
        return self._constants[arc]

    def is_low(self, arc: Arc) -> bool:
        """Return whether the CAS limit below FL100 holds on an arc."""
        if self.crosses_low_limit:
            return not arc.sides[self.model.events.index("fl100")]
        return BELOW_FL100 in self.values and self.bottom[H] < FL100

    def levels(self, arc: Arc, schedule: Schedule) -> tuple[float, float]:
        """Return the values that the CAS and the Mach constraint take on the schedule."""
        limit = self.flight.laws.low_limit if self.is_low(arc) else self.values["limits.cas"]
        return min(schedule.cas - limit, 0.0), schedule.mach - self.values["limits.mach"]

    def rides_low_limit(self, schedule: Schedule) -> bool:
        """Return whether the limit below FL100 is flown there in place of the schedule's CAS."""
        return self.crosses_low_limit and schedule.cas > self.flight.laws.low_limit

    def rules(self, schedule: Schedule, legs: list[Leg], free: bool) -> Rules:
        """Return the conditions that define the schedule on these legs, for `best_timing`.

        With `free`, the schedule's speeds are left to be chosen.
        """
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
        """Return a key that is equal for all the arcs that must hold constraint `i` at one
        value."""
        return (i, i == 0 and self.is_low(arc)) if i < len(SPEEDS) else None

    def plan(
        self, schedule: Schedule, free: bool, anticipate: bool = True
    ) -> tuple[StructureGuess, Rules]:
        """Return the schedule's arcs with a guess for each, and the conditions that define them.

        Where holding the speed needs too steep a path, either `anticipate` by leaving the schedule
        lower down, or let the speed overshoot.
        """
        legs = self._to_the_top(self._upward(schedule, anticipate))
        while saturated := [k for k, leg in enumerate(legs) if leg.saturated]:
            legs = self._pulled_up(legs, saturated[-1])
        legs = [leg for leg in legs if self.way * (leg.x[-1, -1] - leg.x[0, -1]) > 0]
        if not legs:
            raise SolveError(f"the schedule leaves no {self.flight.kind} to fly")
        return StructureGuess(merged(self._arc_guesses(legs))), self.rules(schedule, legs, free)

    def _arc_guesses(self, legs: list[Leg]) -> list[ArcGuess]:
        """Return the legs in the order of time, with mass, distance and time made continuous."""
        flown = sum(self.way * (leg.x[-1, X] - leg.x[0, X]) for leg in legs)
        guesses, carried = [], self._first(flown)[M:]
        for leg in legs[:: self.way]:
            x = leg.x[:: self.way].copy()
            x[:, M:] += carried - x[0, M:]
            carried, t = x[-1, M:], x[:, -1] - x[0, -1]
            guesses.append(ArcGuess(leg.arc, float(t[-1]), partial(_between, t / t[-1], x)))
        return guesses

    def _first(self, flown: float) -> Array:
        """Return the initial state, after any cruise that leaves `flown` of the distance."""
        first, mass = self.instance.fixed.initial.copy(), self.values["start.mass"]
        if np.isnan(first[M]):
            first[M] = mass - self.flight.cruise(mass, min(flown, self.values["distance"]))[1]
        return first

    def energy(self, x: Array) -> Array:
        """Return the energy height `h + v^2 / 2g` of a state, or of each row of states."""
        return x[..., H] + x[..., V] ** 2 / (2 * self.flight.laws.atmosphere.g)

    def _watched(self, arc: Arc, x: Array) -> Array:
        """Return the control, the constraints and the seams' guards at `x`, as one vector."""
        return feedback_of(self.model, arc).along(x, self._constants_of(arc))[0]

    def _sides(self, x: Array, upward: bool) -> tuple[int, ...]:
        """Return the side of each seam that `x` is on. On a seam, it is above if `upward`."""
        g = self.instance.guards(x[None])[0]
        return tuple(bool(value > 0 or (value == 0 and upward)) for value in g)

    def _excess(self, arc: Arc, watched: Array, schedule: Schedule) -> dict[str, float]:
        """Return the relative amount by which each speed is above the schedule's."""
        row, (cas, mach) = feedback_of(self.model, arc).watched.row("c"), self.levels(arc, schedule)
        return {
            "cas": (watched[row] - cas) / schedule.cas,
            "mach": (watched[row + 1] - mach) / schedule.mach,
        }

    def _beyond(self, arc: Arc, x: Array, watched: Array) -> dict[str, float]:
        """Return the angle by which the path passes each limit, by the law that rides it."""
        angle, rows = self.way * watched[0], feedback_of(self.model, arc).watched
        return {
            self.shallow[0]: self.angles.least - angle,
            self.steep[0]: angle - self.angles.greatest,
        } | {
            name: watched[rows.row("c", self.model.constraints.index(name))] / x[V]
            for name in self._rates
        }

    def _tightest(self, laws: tuple[str, ...], sides: tuple[int, ...], x: Array, event: str) -> Arc:
        """Return the arc of whichever of the steep, or the shallow, `laws` binds at `x`.

        If the last leg's `event` names one of them, that one has just taken over.
        """
        arc = self._arc(event if event in laws else laws[0], sides)
        if (
            event not in laws
            and laws[1:]
            and self._beyond(arc, x, self._watched(arc, x))[laws[1]] > 0
        ):
            return self._arc(laws[1], sides)
        return arc

    def _handover(self, arc: Arc, x: Array, watched: Array) -> dict[str, float]:
        """Return the event functions for a change between the limits on angle and on rate."""
        law = self.law(arc)
        others = {*(self.steep if law in self.steep else self.shallow)} - {law}
        return {name: self._beyond(arc, x, watched)[name] for name in others}

    def _holding_excess(self, arc: Arc, x: Array, watched: Array) -> tuple[float, float]:
        """Return the angles by which holding a speed is too shallow, and too steep."""
        beyond = self._beyond(arc, x, watched)
        shallow = max(-self.way * watched[0], *(beyond[name] for name in self.shallow))
        return shallow, max(beyond[name] for name in self.steep)

    def _upward(self, schedule: Schedule, anticipate: bool) -> list[Leg]:
        """Return the legs that follow the schedule up to the top's altitude or energy (step 1)."""
        legs: list[Leg] = []
        first = self._first(GLIDE_RATIO * (self.top - self.bottom)[H])
        x = np.concatenate([self.bottom[:M], first[M:]])
        sides, event = self._sides(x, upward=True), ""
        top_energy = float(self.energy(self.top))
        for _ in range(self._most_legs):
            was_held = bool(legs) and self.law(legs[-1].arc) in SPEEDS
            arc = self._next_arc(schedule, x, sides, event, HELD if was_held else ON_SCHEDULE)
            saturated = False
            if self.law(arc) in SPEEDS:
                shallow, steep = self._holding_excess(arc, x, self._watched(arc, x))
                if shallow >= 0:
                    break
                saturated = event == "steepened" or (event != "eased" and steep > 0)
                if saturated and not anticipate:
                    arc, saturated = self._tightest(self.steep, sides, x, ""), False

            events = partial(self._upward_events, schedule, arc, saturated)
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
        if legs and self.energy(x) >= top_energy:
            return legs
        raise self._stalled(schedule, x)

    def _upward_events(
        self, schedule: Schedule, arc: Arc, saturated: bool, x: Array, watched: Array
    ) -> dict[str, float]:
        """Return the event functions that can end a leg of step 1.

        cas, mach: that speed comes up to the schedule's.
        slowed: a steep arc has brought both speeds down to the schedule's.
        steepened, eased: holding the speed begins, or ceases, to need too steep a path.
        stalled: holding the speed needs too shallow a path.
        top, energy: the top's altitude is reached, or its energy height with some to spare.
        Any other is the name of the steep or shallow law whose limit becomes the tighter.
        """
        found, law = self._excess(arc, watched, schedule), self.law(arc)
        if law in SPEEDS:
            del found[law]
            found["stalled"], steep = self._holding_excess(arc, x, watched)
            found |= {"eased": -steep} if saturated else {"steepened": steep}
        else:
            found = {"slowed": -max(found.values())} if law in self.steep else found
            found |= self._handover(arc, x, watched)
        spare = float(self.energy(x)) - float(self.energy(self.top)) - SPARE_ENERGY
        return found | {"top": x[H] - self.top[H], "energy": spare}

    def _next_arc(
        self, schedule: Schedule, x: Array, sides: tuple[int, ...], event: str, tolerance: float
    ) -> Arc:
        """Return the arc that `event` names, or else that which holds or approaches the
        schedule."""
        if event in (*SPEEDS, *self.steep, *self.shallow):
            return self._arc(event, sides)
        level = self._arc(self.shallow[0], sides)
        excess = self._excess(level, self._watched(level, x), schedule)
        speed = max(excess, key=lambda name: excess[name])
        if abs(excess[speed]) <= tolerance:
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
        """Return the legs with those that lead from the schedule to the top's speed (step 2)."""
        last = legs[-1].x[-1]
        top = np.concatenate([self.top[:M], last[M:]])
        if np.abs(last[:M] / top[:M] - 1).max() < ON_SCHEDULE:
            return legs
        zoom = last[V] > top[V]
        sides = self._sides(top, upward=not zoom and self.crosses_low_limit and top[H] == FL100)
        return self._joined(legs, top, sides, self.steep if zoom else self.shallow)

    def _pulled_up(self, legs: list[Leg], k: int) -> list[Leg]:
        """Return the legs with a steep arc in place of the saturated leg `k` (step 3)."""
        saturated = legs[k]
        *lower, last = self._joined(legs[: k + 1], saturated.x[-1], saturated.arc.sides, self.steep)
        return [
            *lower,
            replace(last, tangent=saturated.tangent, reaches=min(saturated.arc.limits)),
            *legs[k + 1 :],
        ]

    def _joined(
        self, legs: list[Leg], x: Array, sides: tuple[int, ...], laws: tuple[str, ...]
    ) -> list[Leg]:
        """Return the legs up to where a path flown down from `x` by `laws` meets them, and then
        that path."""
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

    def _fly(self, arc: Arc, x: Array, events: Events, direction: int) -> FlownLeg:
        """Return one leg, flown up (1) or down (-1) from `x` to its first event or seam."""
        step_sizes = np.array([self.top[H] - self.bottom[H], self.top[V] / 2]) / STEPS_PER_SPAN
        w = self._constants_of(arc)
        return fly_leg(self.model, arc, w, x, events, direction * self.way, step_sizes)


def _between(places: Array, rows: Array, at: Array) -> Array:
    """Return the `rows`, which lie at `places`, interpolated linearly: one row for each of `at`."""
    return np.column_stack([np.interp(at, places, column) for column in rows.T])
