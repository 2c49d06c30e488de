"""The arcs that a CAS/Mach schedule leads to, found by flying it with events.

The times are only a guess; `fixed_structure` makes them exact.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from ..errors import SolveError
from ..fixed_structure.feedback import feedback_of
from ..fixed_structure.program import Rules
from ..numerics.kernels import Array
from ..numerics.newton import bracketed_root
from ..statement.instance import Instance
from ..theory.arcs import Arc, arc_named, name_of
from ..theory.laws import Constants
from ..theory.sketch import Piece, Sketch, merged
from .aircraft.base import FL100
from .climb import BELOW_FL100, PATH_ANGLE, Climb
from .tolerances import EVENT, ON_SCHEDULE

STEPS = 16  # over the height, or the speed, of the climb
MOST_STEPS = 400
MOST_LEGS = 16
LONGEST_STEP = 300.0  # s
H, V = 0, 1
Events = Callable[[Array, Array], dict[str, float]]  # (state, watched) -> what rises through zero


@dataclass(frozen=True)
class Schedule:
    cas: float
    mach: float


@dataclass(frozen=True, eq=False)
class Leg:
    arc: Arc
    x: Array  # rows of the state and time
    saturated: bool = False  # flown at the schedule's speed, though that needs too steep a path

    @property
    def piece(self) -> Piece:
        t = self.x[:, -1]
        s = (t - t[0]) / (t[-1] - t[0])
        arc = Arc(("max",), sides=self.arc.sides) if self.saturated else self.arc
        return Piece(
            arc,
            float(t[-1] - t[0]),
            lambda at: np.column_stack([np.interp(at, s, column) for column in self.x.T]),
        )


class Planner:
    def __init__(self, climb: Climb, instance: Instance) -> None:
        self.climb, self.instance, self.model = climb, instance, instance.model
        self.values, (self.start, self.end) = climb.values, instance.fixed
        self._constants: dict[Arc, Array] = {}
        self.g = climb.atmosphere.g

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
        if "fl100" in self.model.events:
            return not arc.sides[self.model.events.index("fl100")]
        return BELOW_FL100 in self.values and self.start[H] < FL100

    def cas_limit(self, arc: Arc) -> float:
        return float(self.climb.cas_limit(0.0 if self.is_low(arc) else FL100))

    def levels(self, arc: Arc, schedule: Schedule) -> dict[str, float]:
        """The value of each constraint at the schedule's speed."""
        return {
            "cas": min(schedule.cas - self.cas_limit(arc), 0.0),
            "mach": schedule.mach - self.values["limits.mach"],
        }

    def rides_low_limit(self, schedule: Schedule) -> bool:
        """Whether the limit below FL100 is flown there in place of the schedule's CAS."""
        return "fl100" in self.model.events and schedule.cas > self.climb.cas_limit(0.0)

    def rules(self, schedule: Schedule, legs: list[Leg], free: bool) -> Rules:
        """With `free`, the schedule's own speeds are left to be chosen."""
        on_low_limit = self.rides_low_limit(schedule)
        low = {leg.arc.sides for leg in legs if self.is_low(leg.arc)}

        def level(arc: Arc, _: int) -> float | None:
            if free:
                return 0.0 if self.law(arc) == "cas" and on_low_limit and arc.sides in low else None
            return self.levels(arc, schedule)[self.law(arc)]

        tangent = [
            (a.piece.arc, b.arc)
            for a, b in pairwise(legs)
            if a.saturated and not b.saturated and a.arc == b.arc
        ]
        return Rules(level, frozenset(tangent))

    def plan(self, schedule: Schedule, free: bool, anticipate: bool = True) -> tuple[Sketch, Rules]:
        """Where holding the speed needs too steep a path, either `anticipate` by pulling up
        early, or let the speed overshoot."""
        legs = self._to_the_end(self._forward(schedule, anticipate))
        legs = [leg for leg in legs if leg.x[-1, -1] > leg.x[0, -1]]
        if not legs:
            raise SolveError("the schedule leaves no climb to fly")
        return Sketch(merged([leg.piece for leg in legs])), self.rules(schedule, legs, free)

    def energy(self, x: Array) -> Array:
        return x[..., H] + x[..., V] ** 2 / (2 * self.g)

    def _watch(self, arc: Arc, x: Array) -> Array:
        return feedback_of(self.model, arc).along(x, self._w(arc))[0]

    def _sides(self, x: Array, upward: bool) -> tuple[int, ...]:
        g = self.instance.guards(np.nan_to_num(x)[None])[0]
        return tuple(bool(value > 0 or (value == 0 and upward)) for value in g)

    def _excess(self, arc: Arc, watched: Array, schedule: Schedule) -> dict[str, float]:
        """How far above the schedule each speed is, relatively."""
        row, levels = feedback_of(self.model, arc).watched.row("c"), self.levels(arc, schedule)
        return {
            "cas": (watched[row] - levels["cas"]) / schedule.cas,
            "mach": (watched[row + 1] - levels["mach"]) / schedule.mach,
        }

    def _forward(self, schedule: Schedule, anticipate: bool) -> list[Leg]:
        """Follow the schedule until the end's altitude, or its energy, is reached."""
        legs: list[Leg] = []
        x, sides, event = self.start, self._sides(self.start, upward=True), ""
        low, high = (self.values[key] for key in PATH_ANGLE)
        for _ in range(MOST_LEGS):
            level = self._arc("min", sides)
            excess = self._excess(level, self._watch(level, x), schedule)
            law = event if event in excess else max(excess, key=lambda name: excess[name])
            if event not in excess and abs(excess[law]) > ON_SCHEDULE:
                law = "max" if excess[law] > 0 else "min"
            steep = (
                law in excess
                and event != "eased"
                and self._watch(self._arc(law, sides), x)[0] > high
            )
            if steep and not anticipate:
                law, steep = "max", False
            arc = self._arc(law, sides)

            def events(
                at: Array, watched: Array, arc: Arc = arc, steep: bool = steep
            ) -> dict[str, float]:
                found = self._excess(arc, watched, schedule)
                if arc.limits:
                    del found[self.law(arc)]
                    found |= {
                        "stalled": max(low, 0) - watched[0],
                        "eased": high - watched[0] if steep else -1,
                    }
                elif arc.controls == ("max",):
                    found = {"slowed": -max(found.values())}
                return found | {
                    "top": at[H] - self.end[H],
                    "energy": float(self.energy(at) - self.energy(self.end)),
                }

            if arc.limits and self._watch(arc, x)[0] <= max(low, 0):
                raise self._stalled(schedule, x)
            leg, event, sides = self._fly(arc, x, events, 1.0)
            legs.append(replace(leg, saturated=steep))
            x = leg.x[-1]
            if event in ("top", "energy"):
                return legs
            if event == "stalled":
                break
        raise self._stalled(schedule, x)

    def _stalled(self, schedule: Schedule, x: Array) -> SolveError:
        units = self.climb.units
        return SolveError(
            f"the schedule {units.show(schedule.cas, 'speed')}, "
            f"{units.show(schedule.mach, 'mach')} cannot be "
            f"flown past {units.show(x[H], 'altitude')}: thrust is too little above drag; choose "
            "other speeds"
        )

    def _to_the_end(self, legs: list[Leg]) -> list[Leg]:
        """Fly the last bang arc backward from the end, to where it meets the schedule."""
        last = legs[-1].x[-1]
        end = np.concatenate([self.end[:2], last[2:]])
        if np.abs(last[:2] / end[:2] - 1).max() < ON_SCHEDULE:
            return legs
        path = np.concatenate([leg.x for leg in legs])
        energies, zoom = np.maximum.accumulate(self.energy(path)), last[V] > end[V]

        def events(at: Array, _: Array) -> dict[str, float]:
            if zoom:
                return {"met": float(np.interp(self.energy(at), energies, path[:, H]) - at[H])}
            return {
                "met": float(
                    np.interp(at[H], np.maximum.accumulate(path[:, H]), path[:, V]) - at[V]
                )
            }

        tail: list[Leg] = []
        x, event = end, ""
        sides = self._sides(
            end, upward=not zoom and "fl100" in self.model.events and end[H] == FL100
        )
        while event != "met":
            leg, event, sides = self._fly(
                self._arc("max" if zoom else "min", sides), x, events, -1.0
            )
            tail.insert(0, replace(leg, x=leg.x[::-1]))
            x = leg.x[-1]
            if event == "stalled" or len(tail) > MOST_LEGS:
                raise SolveError("no last arc leads from the schedule to the end speed")
        cut = float(np.interp(self.energy(x), energies, path[:, -1]))
        kept = [leg for leg in legs if leg.x[0, -1] < cut]
        if kept:
            rows = kept[-1].x
            at_cut = [np.interp(cut, rows[:, -1], column) for column in rows.T]
            kept[-1] = replace(kept[-1], x=np.vstack([rows[rows[:, -1] < cut], at_cut]))
        return kept + tail

    def _fly(
        self, arc: Arc, x: Array, events: Events, direction: float
    ) -> tuple[Leg, str, tuple[int, ...]]:
        """One arc until its first event or seam: the leg, the event, and the sides after it."""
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
        sizes = np.array([self.end[H] - self.start[H], self.end[V] / 2]) / STEPS
        for _ in range(MOST_STEPS):
            rate = feedback.flow.rate(x, w)[0]
            step = direction * min(1 / np.abs(rate[:2] / sizes).max(), LONGEST_STEP)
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


def _first_rise(f: Callable[[float], float], at_zero: float, step: float, at_step: float) -> float:
    """Where `f` rises through zero within a step. It may start at zero, and dip first."""
    start = 0.0
    if at_zero > -ON_SCHEDULE:
        dips = ((s, f(s)) for s in step * 0.5 ** np.arange(1, 12))
        start, at_zero = next(((s, value) for s, value in dips if value < -ON_SCHEDULE), (0.0, 0.0))
    return bracketed_root(f, start, at_zero, step, at_step, EVENT * abs(step))
