"""The short bang arcs by which a singular arc crosses a seam.

Where the rates change, the singular locus moves, so the path must leave it before the seam and
join it after. A grid shows only a ripple there, so the bangs are found from the theory. Let phi be
the switching function, and `phi'' = a (u - singular u)`. At the seam the costate jumps along the
seam's normal so that H is continuous. If phi is then continuous too, and phi' jumps by D, one bang
must undo D, half on each side: it lies on the side of `-D`, for `|D| / (2 a |bang - singular u|)`.
Where phi jumps, the bangs are long enough for the grid to show them.
"""

from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..direct.collocation import CollocationSolution
from ..numerics import tolerances
from ..numerics.kernels import Kernel, function
from ..statement.model import Model, per_model
from .runs import SHORT, Run

MOST_SHARE = 0.45  # of a phase, for a bang


class _Ripple(NamedTuple):
    """Beside a seam, where a singular run is the first long one."""

    level: float  # of that run, as in `Run.levels`
    span: float  # the time that the ripple takes


class _Pulse(NamedTuple):
    law: str
    before: float  # its duration on each side
    after: float


@per_model
def _switching(model: Model, j: int) -> Kernel:
    """(z, u, theta, sigma) -> H, phi and phi' of control j; f; and the change of z' with it."""
    field, phi = ca.vertcat(model.f, -model.H_x), model.H_u[j]
    values = ca.vertcat(model.H, phi, ca.jtimes(phi, model.z, field))
    outputs = [values, model.f, ca.jacobian(field, model.u[j])]
    return Kernel(function([model.z, model.u, model.theta, model.sigma], outputs))


def with_pulses(
    collocation: CollocationSolution, j: int, raw: list[list[Run]], tidied: list[list[Run]]
) -> list[list[Run]]:
    """The `tidied` runs of control j in each phase, with those bangs."""
    phases, opens = (
        [list(own) for own in tidied],
        np.flatnonzero(np.diff(collocation.nlp.grid.phase)),
    )
    for k, cell in enumerate(opens.tolist()):
        before, after = _ripple(raw[k], -1), _ripple(raw[k + 1], 0)
        if before and after and (pulse := _pulse(collocation, j, cell, before.level, after.level)):
            phases[k] = _ended(phases[k], -1, before.span, pulse.law, pulse.before)
            phases[k + 1] = _ended(phases[k + 1], 0, after.span, pulse.law, pulse.after)
    return phases


def _ripple(runs: list[Run], end: int) -> _Ripple | None:
    inward, skipped = -1 if end else 1, 0.0
    for run in runs[::inward]:
        widths = np.diff(run.t)[::inward]
        if len(run.levels) > SHORT + 1:
            level = float(np.median(run.levels[::inward][1 : SHORT + 3]))
            return _Ripple(level, skipped + widths[0]) if run.law == "singular" else None
        skipped += widths.sum()
    return None


def _pulse(collocation: CollocationSolution, j: int, cell: int, *levels: float) -> _Pulse | None:
    """At the seam after a cell; None if phi jumps there."""
    instance, model, n, scales = (
        collocation.instance,
        collocation.model,
        collocation.model.n,
        collocation.scales,
    )
    sigma, z, u = (
        collocation.nlp.grid.sigma[cell : cell + 2],
        collocation.z[cell, -1],
        collocation.u[cell, -1].copy(),
    )
    crossed = np.flatnonzero(np.diff(sigma, axis=0)[0, : len(model.events)])
    bounds = np.array(instance.bounds_on(sigma))[:, :, j]  # least or greatest, side
    if {*crossed} & {*model.resets} or not np.isfinite(bounds).all():
        return None
    singular = bounds[0] + np.array(levels) * (bounds[1] - bounds[0])
    u[j], kernel = singular.mean(), _switching(model, j)
    slopes = instance.gradients(z[None, :n], u, sigma[0])
    normal, (old, _, _) = slopes.g[0, crossed[0], :n], kernel(z, u, instance.theta, sigma[0])
    (H, _, _), f, _ = kernel(z, u, instance.theta, sigma[1])
    z = z + np.append(np.zeros(n), normal) * (old[0] - H) / (normal @ f)
    new, _, push = kernel(z, u, instance.theta, sigma[1])
    step = tolerances.DIFFERENCE * scales.u[j] * scales.time
    a = (kernel(z + step * push, u, instance.theta, sigma[1])[0][2] - new[2]) / step
    _, jump, D = (new - old) * scales.u[j] / scales.H
    if not (abs(jump) < tolerances.CHECK and a > 0):
        return None
    is_max = bool(D < 0)
    bang = bounds[int(is_max)]
    # A mixed constraint may come before the bound.
    c, c_u = instance.values(z[None, :n], u, sigma[0]).c[0], slopes.c[0, :, n + j]
    for i in np.flatnonzero(c_u > 0 if is_max else c_u < 0):
        bang = (np.minimum if is_max else np.maximum)(bang, u[j] - c[i] / c_u[i])
    lengths = abs(new[2] - old[2]) / (2 * a * np.abs(bang - singular))
    if abs(D) * scales.time < tolerances.NOISE:
        lengths *= 0
    elif abs(normal @ (f + push[:n] * (bang[0] - u[j]))) < tolerances.CHECK * abs(normal @ f):
        lengths = np.array([lengths.sum(), 0])  # it runs along the seam, so on one side of it
    return _Pulse("max" if is_max else "min", *lengths.tolist())


def _ended(runs: list[Run], end: int, span: float, law: str, length: float) -> list[Run]:
    """With a bang of that `length`, or none, in place of what lies within `span` of an end."""
    first, last = runs[0].start, runs[-1].end
    length = min(length, MOST_SHARE * (last - first))
    if not end:
        run, *rest = [r for r in runs if r.end > first + max(span, length)] or runs[-1:]
        bang = [replace(run, law=law).over(first, first + length)] * bool(length)
        return [*bang, run.over(first + length, run.end), *rest]
    *rest, run = [r for r in runs if r.start < last - max(span, length)] or runs[:1]
    bang = [replace(run, law=law).over(last - length, last)] * bool(length)
    return [*rest, run.over(run.start, last - length), *bang]
