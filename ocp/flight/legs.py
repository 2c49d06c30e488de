"""One arc of a flight, integrated under its feedback law up to its first event."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..fixed_structure.feedback import feedback_of
from ..numerics.kernels import Array
from ..numerics.newton import bracketed_root
from ..statement.model import Model
from ..theory.arcs import Arc
from .tolerances import EVENT, ON_SCHEDULE

MOST_LEG_STEPS = 400  # a leg that meets no event in so many steps has stalled
LONGEST_TIME_STEP = 300.0  # s; for where height and speed hardly change, as near the ceiling
DIP_HALVINGS = 11  # of a step, in search of the dip of an event function that starts at zero
H, V, M, X = 0, 1, 2, 3  # the columns of altitude, speed, mass and any distance; time is last
# From the state and the values that its feedback watches, the event functions by name.
# An event happens where its function rises through zero.
Events = Callable[[Array, Array], dict[str, float]]


@dataclass(frozen=True, eq=False)
class Leg:
    """One simulated arc."""

    arc: Arc
    x: Array  # rows of the state and time, from the bottom up
    saturated: bool = False  # flown at the schedule's speed, though that needs too steep a path
    tangent: bool = False  # at its top the path angle is continuous
    reaches: int | None = None  # which speed, 0 for CAS or 1 for Mach, is the schedule's at its top


class FlownLeg(NamedTuple):
    leg: Leg
    event: str  # that ended it; "stalled" if there was none
    sides: tuple[int, ...]  # of the seams, after it


def fly_leg(
    model: Model, arc: Arc, w: Array, x: Array, events: Events, direction: int, step_sizes: Array
) -> FlownLeg:
    """Return the leg from the state `x` to its first event or seam.

    `w` has the arc's constants. Time runs forward if `direction` is 1, and backward if it is -1.
    A step changes the altitude and the speed by about `step_sizes` at most.
    """
    feedback = feedback_of(model, arc)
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
    for _ in range(MOST_LEG_STEPS):
        rate = feedback.flow.rate(x, w)[0]
        step = direction * min(1 / np.abs(rate[:M] / step_sizes).max(), LONGEST_TIME_STEP)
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
            beyond = arc.across(int(event.split()[1])) if event.startswith("seam") else arc
            return FlownLeg(Leg(arc, np.array(rows)), event, beyond.sides)
    return FlownLeg(Leg(arc, np.array(rows)), "stalled", arc.sides)


def _first_rise(f: Callable[[float], float], at_zero: float, step: float, at_step: float) -> float:
    """Return where `f` rises through zero within a step. It may start at zero, and dip first."""
    start = 0.0
    if at_zero > -ON_SCHEDULE:
        dips = ((s, f(s)) for s in step * 0.5 ** np.arange(1, DIP_HALVINGS + 1))
        start, at_zero = next(((s, value) for s, value in dips if value < -ON_SCHEDULE), (0.0, 0.0))
    return bracketed_root(f, start, at_zero, step, at_step, EVENT * abs(step))
