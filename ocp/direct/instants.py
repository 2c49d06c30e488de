"""When the events of a guess happen, and whether their given times fit the horizon."""

from itertools import pairwise

import numpy as np

from ..errors import InputError
from ..numerics import tolerances
from ..numerics.kernels import Array
from ..statement.instance import Instance

LEAST_GAP = 1e-3  # of the horizon, between an event whose time is guessed and its neighbours


def in_order(instance: Instance, start: float, end: float, wanted: Array | None = None) -> Array:
    """Return a time for each event that happens once, in the order in which they are listed.

    It is the given time, or else the `wanted` one. Where that is NaN, they are spread evenly.
    """
    given = instance.event_times[instance.model.timeline.once]
    if not np.isnan(given).any():
        return given
    places = np.arange(len(given) + 2)
    known = np.concatenate([[start], given, [end]])
    is_known, gap = ~np.isnan(known), LEAST_GAP * (end - start)
    times = known.copy()
    times[1:-1] = np.where(
        is_known[1:-1] | (wanted is None), given, np.nan if wanted is None else wanted
    )
    is_set = ~np.isnan(times)
    times = np.interp(places, places[is_set], times[is_set])
    for k in places[~is_known]:
        later = places[is_known & (places > k)][0]
        room = min(gap, (known[later] - times[k - 1]) / (later - k + 1))
        times[k] = np.clip(times[k], times[k - 1] + room, known[later] - room * (later - k))
    return times[1:-1]


def known_instants(instance: Instance) -> Array:
    """Return the given times of events and knots, sorted."""
    times = np.concatenate([instance.event_times, *instance.knots.values()])
    return np.unique(times[~np.isnan(times)])


def must_pass(instance: Instance) -> Array:
    """Return whether each event has a given time that the horizon has to include."""
    timeline = instance.model.timeline
    wanted = timeline.is_sample | np.isin(range(timeline.count), timeline.once)
    return np.asarray(wanted & timeline.is_timed)


def check_instants(instance: Instance) -> None:
    """Refuse given times that are outside the horizon, or out of order."""
    model, times = instance.model, instance.event_times
    start, end = (fixed[-1] for fixed in instance.fixed)
    for i, knots in instance.knots.items():
        if not (np.isfinite(knots).all() and model.timeline.rises(instance.theta, i)):
            name = model.timeline.ladders[i].table.name
            raise InputError(f"the argument of {name} does not rise with t; check the parameters")
    slack = tolerances.EMPTY_ARC * np.nan_to_num(end - start)
    for i in np.flatnonzero(must_pass(instance)).tolist():
        if np.isnan(times[i]) or times[i] <= start + slack or times[i] >= end - slack:
            name = model.events[i] if model.timeline.is_sample[i] else f"event {model.events[i]}"
            side = (
                f"after the initial time {start:g}"
                if not times[i] >= end - slack
                else f"before the final time {end:g}"
            )
            raise InputError(f"{name} is at t = {times[i]:g}, which is not {side}")
    given = [(model.events[i], times[i]) for i in model.timeline.once if not np.isnan(times[i])]
    for (first, a), (second, b) in pairwise(given):
        if b < a:
            raise InputError(
                f"event {second} at t = {b:g} is listed after {first} at t = {a:g}; list events "
                "in the order in which they happen"
            )
