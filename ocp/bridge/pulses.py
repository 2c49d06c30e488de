"""The short bang arcs by which a singular arc crosses a seam.

Where the rates change, the singular locus moves, so the path must leave it before the seam and
join it after. A mesh shows only a ripple there, so the bangs are found from the theory. Let phi be
the switching function, and `phi'' = a (u - singular u)`. At the seam the costate jumps along the
seam's normal so that H is continuous. If phi is then continuous too, and phi' jumps by D, one bang
must undo D, half on each side: it lies on the side of `-D`, for `|D| / (2 a |bang - singular u|)`.
Where phi jumps, the bangs are long enough for the mesh to show them.
"""

from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..direct.collocation import CollocationSolution
from ..numerics import tolerances
from ..numerics.kernels import Kernel, function
from ..statement.model import Model, per_model
from .runs import SHORT_RUN, CellRun

MOST_PULSE_SHARE = 0.45  # of a phase, so that a bang at each of its ends leaves some between


class _Ripple(NamedTuple):
    """The cells between a seam and the nearest long run, if that run is singular."""

    level: float  # of that run, as in `CellRun.levels`
    span: float  # the time that the ripple takes


class _Pulse(NamedTuple):
    """A bang across a seam, with its duration on each side."""

    law: str
    before: float
    after: float


@per_model
def _switching(model: Model, j: int) -> Kernel:
    """Return the kernel (z, u, theta, sigma) -> (H, phi, phi') of control j, f, dz'/du_j."""
    field, phi = ca.vertcat(model.f, -model.H_x), model.H_u[j]
    values = ca.vertcat(model.H, phi, ca.jtimes(phi, model.z, field))
    outputs = [values, model.f, ca.jacobian(field, model.u[j])]
    return Kernel(function([model.z, model.u, model.theta, model.sigma], outputs))


def with_pulses(
    collocation: CollocationSolution, j: int, raw: list[list[CellRun]], tidied: list[list[CellRun]]
) -> list[list[CellRun]]:
    """Return the `tidied` runs of control j in each phase, with a bang across each seam that the
    `raw` runs show between two singular arcs."""
    phases = [list(runs) for runs in tidied]
    last_cells = np.flatnonzero(np.diff(collocation.nlp.grid.phase))
    for k, cell in enumerate(last_cells.tolist()):
        before, after = _ripple(raw[k], -1), _ripple(raw[k + 1], 0)
        if before and after and (pulse := _pulse(collocation, j, cell, before.level, after.level)):
            phases[k] = _with_end_bang(phases[k], -1, before.span, pulse.law, pulse.before)
            phases[k + 1] = _with_end_bang(phases[k + 1], 0, after.span, pulse.law, pulse.after)
    return phases


def _ripple(runs: list[CellRun], end: int) -> _Ripple | None:
    """Return the ripple at the start (0) or the end (-1) of a phase."""
    inward, skipped = -1 if end else 1, 0.0
    for run in runs[::inward]:
        widths = np.diff(run.t)[::inward]
        if run.cells > SHORT_RUN + 1:
            level = float(np.median(run.levels[::inward][1 : SHORT_RUN + 3]))
            return _Ripple(level, skipped + widths[0]) if run.law == "singular" else None
        skipped += widths.sum()
    return None


def _pulse(collocation: CollocationSolution, j: int, cell: int, *levels: float) -> _Pulse | None:
    """Return the pulse at the seam after a cell, from the singular control's `levels` on the two
    sides. Return None where the module's formula does not apply."""
    instance, model, scales = collocation.instance, collocation.model, collocation.scales
    n, sigma = model.n, collocation.nlp.grid.sigma[cell : cell + 2]
    z, u = collocation.z[cell, -1], collocation.u[cell, -1].copy()
    crossed = np.flatnonzero(np.diff(sigma, axis=0)[0, : len(model.events)])
    bounds = np.array(instance.bounds_on(sigma))[:, :, j]  # least or greatest, side
    if {*crossed} & {*model.resets} or not np.isfinite(bounds).all():
        return None
    singular = bounds[0] + np.array(levels) * (bounds[1] - bounds[0])
    u[j], kernel = singular.mean(), _switching(model, j)
    slopes = instance.gradients(z[None, :n], u, sigma[0])
    normal = slopes.g[0, crossed[0], :n]
    old, _, _ = kernel(z, u, instance.theta, sigma[0])  # H, phi and phi' before the seam
    (H, _, _), f, _ = kernel(z, u, instance.theta, sigma[1])
    z = z + np.append(np.zeros(n), normal) * (old[0] - H) / (normal @ f)  # the costate's jump
    new, _, field_u = kernel(z, u, instance.theta, sigma[1])
    step = tolerances.DIFFERENCE * scales.u[j] * scales.time
    a = (kernel(z + step * field_u, u, instance.theta, sigma[1])[0][2] - new[2]) / step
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
    elif abs(normal @ (f + field_u[:n] * (bang[0] - u[j]))) < tolerances.CHECK * abs(normal @ f):
        lengths = np.array([lengths.sum(), 0])  # it runs along the seam, so on one side of it
    return _Pulse("max" if is_max else "min", *lengths.tolist())


def _with_end_bang(
    runs: list[CellRun], end: int, span: float, law: str, length: float
) -> list[CellRun]:
    """Return the runs of a phase with a bang of that `length`, which may be zero, in place of what
    lies within `span` of its start (0) or end (-1)."""
    first, last = runs[0].start, runs[-1].end
    length = min(length, MOST_PULSE_SHARE * (last - first))
    if not end:
        run, *others = [r for r in runs if r.end > first + max(span, length)] or runs[-1:]
        bang = [replace(run, law=law).over(first, first + length)] * bool(length)
        return [*bang, run.over(first + length, run.end), *others]
    *others, run = [r for r in runs if r.start < last - max(span, length)] or runs[:1]
    bang = [replace(run, law=law).over(last - length, last)] * bool(length)
    return [*others, run.over(run.start, last - length), *bang]
