"""The short bang arcs by which a singular arc crosses a seam.

Where the rates change, the singular locus moves, so the path must leave it before the seam and
join it after. A grid shows only a ripple there. Its area gives the side and length of the bangs.
"""

from dataclasses import replace

import numpy as np

from ..numerics.kernels import Array
from .runs import SHORT, Run

OPPOSED = 0.2  # of the larger area: a smaller one of the other sign is noise
LEAST_SHARE, MOST_SHARE = 0.02, 0.9  # of the ripple's cells, for a bang


def with_pulses(raw: list[list[Run]], tidied: list[list[Run]], moves: Array) -> list[list[Run]]:
    """One control's runs in each phase. `moves` is whether the rates change after each."""
    phases = [list(own) for own in tidied]
    for k in np.flatnonzero(moves).tolist():
        ripples = _ripple(raw[k], -1), _ripple(raw[k + 1], 0)
        if not (ripples[0] and ripples[1]):
            continue
        areas = [area for area, _, _ in (ripples[0], ripples[1])]
        if min(map(abs, areas)) < OPPOSED * max(map(abs, areas)) or areas[0] * areas[1] > 0:
            areas = [sum(areas) / 2] * 2
        for side, (_, level, span), area in zip(
            (0, 1), (ripples[0], ripples[1]), areas, strict=True
        ):
            length = np.clip(
                abs(area / ((area > 0) - level)), LEAST_SHARE * span, MOST_SHARE * span
            )
            phases[k + side] = _ended(phases[k + side], side, span, length, area > 0)
    return phases


def _ripple(runs: list[Run], end: int) -> tuple[float, float, float] | None:
    """If the first long run from that end of a phase is singular: the area by which the control
    leaves its level there, that level, and the time that this takes."""
    inward, skipped = -1 if end else 1, 0
    levels = np.concatenate([run.levels for run in runs])[::inward]
    widths = np.concatenate([np.diff(run.t) for run in runs])[::inward]
    for run in runs[::inward]:
        if len(run.levels) > SHORT + 1:
            count = skipped + SHORT
            level = float(np.median(levels[count : count + 3]))
            area = float((levels[:count] - level) @ widths[:count])
            is_singular = run.law == "singular" and 0 < level < 1
            return (area, level, float(widths[:count].sum())) if is_singular else None
        skipped += len(run.levels)
    return None


def _ended(runs: list[Run], side: int, span: float, length: float, is_max: bool) -> list[Run]:
    """With one bang in place of whatever lies within `span` of the end (0) or the start (1)."""
    first, last, law = runs[0].start, runs[-1].end, "max" if is_max else "min"
    if side:
        run, *rest = [own for own in runs if own.end > first + span] or runs[-1:]
        cut = first + length
        return [replace(run, law=law).over(first, cut), run.over(cut, run.end), *rest]
    *rest, run = [own for own in runs if own.start < last - span] or runs[:1]
    cut = last - length
    return [*rest, run.over(run.start, cut), replace(run, law=law).over(cut, last)]
