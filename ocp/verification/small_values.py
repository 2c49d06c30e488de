"""Checks for states that become far smaller than their scales.

A state's scale is its range along the trajectory. Where it falls to 1e-11 of that, an error that is
nothing beside the scale can be all of the state. That does harm in two ways: the error may grow
back with the state, and it may hide that a limit of that small size is crossed.
"""

import numpy as np

from ..numerics import tolerances
from ..numerics.curve import Curve, integration
from ..numerics.kernels import Array, finite
from ..numerics.tolerances import CHECKED_POINTS
from ..statement.coincidences import across
from ..statement.instance import Instance
from .samples import Samples


def grown_defects(s: Samples, defects: Array, tolerance: float) -> Array:
    """Return what each member's defects become, scaled; or 0 if they cannot exceed the tolerance.

    `defects` has the largest within each member's pieces. The eigenvalues of f_x measure growth.
    """
    model, n, simpson = s.model, s.model.n, [0, CHECKED_POINTS // 2, -1]
    x, u = (s.rows(values[:, simpson]) for values in (s.x, s.u))
    (slopes,) = model.gradients.at_each(x, u, s.stack.theta, np.repeat(s.sigma, 3, axis=0))
    means = np.array([1, 4, 1]) / 6 @ finite(slopes).reshape(len(s.h), 3, slopes.shape[1])
    f_x = s.stack.jacobians_from(means).f[:, : n - 1, : n - 1]
    growth = s.by_member(s.h * np.linalg.eigvals(f_x).real.max(axis=1).clip(0))
    starts, ends = s.by_member(s.x[:, 0])[:, 1:], s.by_member(s.x[:, -1])[:, :-1]
    gaps = np.abs((starts - ends) / s.scales.x)[:, s.is_continuous].max(axis=(1, 2), initial=0)
    found, defects = np.zeros(s.count), np.maximum(defects, gaps)
    for member in np.flatnonzero(defects * np.exp(growth.sum(axis=1)) > tolerance).tolist():
        parts = np.ceil(growth[member] / tolerances.E_FOLDINGS).clip(1)
        found[member] = (
            _propagated(s, member, parts)
            if parts.sum() <= tolerances.MOST_GROWTH_PIECES
            else np.inf
        )
    return found


def _propagated(s: Samples, member: int, parts: Array) -> float:
    """Return the largest error that the defects cause, and that no free choice can undo.

    The error obeys `e' = f_x e + f_u v + defect`. In an unstable system a small change v of the
    controls, or of the free initial values, takes it out as it grows. So this is the Kalman filter
    of that system, with v as its noise and with e measured as zero, all in units of the scales.
    """
    instance, scales, n, pieces = s.instances[member], s.scales, s.model.n, s.of(member)
    breaks = s.paths[member].breaks
    whole = Curve(breaks, np.dstack([s.x[pieces], s.u[pieces]]))
    cuts = np.interp(np.arange(parts.sum()), np.cumsum([0, *parts]), breaks)
    curve = whole.cut(cuts.tolist())
    sigma = s.sigma[pieces][whole.piece_at(curve.grid[:, CHECKED_POINTS // 2])]
    error, covariance = np.zeros(n), np.diag(np.isnan(instance.fixed.initial) * 1.0)
    worst, size, events = 0.0, np.append(scales.x, scales.u), len(s.model.events)
    for k, (xu, h, sides) in enumerate(
        zip(curve.values, np.diff(curve.breaks), sigma, strict=True)
    ):
        if k:
            x, jump, _ = across(instance, curve.values[k - 1, -1, :n], sigma[k - 1], sides[:events])
            jump = jump * scales.x / scales.x[:, None]
            error, covariance = (
                jump @ error + (xu[0, :n] - x) / scales.x,
                jump @ covariance @ jump.T,
            )
        transition, effect, defect = _linearised(instance, xu, h, sides, size)
        error = transition @ error + defect
        covariance = transition @ covariance @ transition.T + effect @ effect.T * scales.time / h
        kept = np.linalg.inv(np.eye(n) + covariance)
        error, covariance = kept @ error, kept @ covariance
        worst = np.maximum(worst, np.abs(error).max())
    return float(worst)


def _linearised(
    instance: Instance, xu: Array, h: float, sigma: Array, size: Array
) -> tuple[Array, Array, Array]:
    """Return the scaled error at the end of a piece: for each error at its start, for each constant
    change of a control, and for its own defect."""
    n, weights = instance.model.n, h * integration(CHECKED_POINTS)
    x, u = xu[:, :n], xu[:, n:]
    defect = (x - x[0] - weights @ instance.values(x, u, sigma).f) / size[:n]
    slopes = finite(instance.gradients(x, u, sigma).f) * size / size[:n, None]
    integrals = weights[:, None, :, None] * slopes.transpose(1, 0, 2)  # node, state, node, (x, u)
    matrix = np.eye(CHECKED_POINTS * n) - integrals[..., :n].reshape(
        CHECKED_POINTS * n, CHECKED_POINTS * n
    )
    causes = [
        np.tile(np.eye(n), (CHECKED_POINTS, 1, 1)),
        integrals[..., n:].sum(axis=2),
        defect[..., None],
    ]
    found = np.linalg.solve(matrix, np.dstack(causes).reshape(CHECKED_POINTS * n, -1))[-n:]
    return found[:, :n], found[:, n:-1], found[:, -1]


def small_limits_crossed(s: Samples) -> tuple[Array, Array]:
    """Return how far each member crosses a constraint, and an end condition, at most.

    Each is measured against its own terms where it is crossed most: its level, and what the
    variables can move it by there. One with no level, such as `x >= 0`, has no size of its own.
    """
    model, n, c = (
        s.model,
        s.model.n,
        s.by_member(s.c).reshape(s.count, s.pieces * CHECKED_POINTS, -1),
    )
    excess = np.where(model.equalities, np.abs(c), c)
    worst = excess.argmax(axis=1)  # member, constraint
    first = np.zeros((s.count, 1), int)
    places = np.hstack([worst, first, first + s.pieces * CHECKED_POINTS - 1])
    rows = (places + s.pieces * CHECKED_POINTS * np.arange(s.count)[:, None]).ravel()
    xu = np.hstack([s.rows(s.x)[rows], s.rows(s.u)[rows]])
    slopes = s.stack.gradients(xu[:, :n], xu[:, n:], s.sigma_rows[rows])
    scale = np.append(s.scales.x, s.scales.u)
    # A state is as large as it is, or as the other variables can make it.
    driven = np.abs(finite(slopes.f)) * (1 - np.eye(n, len(scale))) @ scale * s.scales.time
    sizes = np.tile(scale, (len(xu), 1))
    sizes[:, : n - 1] = np.minimum(np.abs(xu[:, :n]) + driven, s.scales.x)[:, :-1]
    xu, sizes, c_xu = (a.reshape(*places.shape, *a.shape[1:]) for a in (xu, sizes, slopes.c))
    each = np.arange(len(model.constraints))
    at_worst = np.take_along_axis(c, worst[:, None], axis=1)[:, 0]
    limits = _relative(at_worst, model.equalities, c_xu[:, each, each], xu[:, :-2], sizes[:, :-2])
    both, sizes = (a[:, -2:, :n].reshape(s.count, 1, 2 * n) for a in (xu, sizes))
    is_equality = model.end_equalities
    return limits, _relative(s.ends.psi, is_equality, s.ends.jacobian, both, sizes)


def _relative(values: Array, is_equality: Array, slopes: Array, at: Array, sizes: Array) -> Array:
    """Return the largest excess of some rows, each over its level and its slopes times `sizes`."""
    terms = finite(slopes) * at
    level = np.abs(values - terms.sum(axis=2))
    has_a_level = level > tolerances.ON_START * np.abs(terms).sum(axis=2)
    size = level + (np.abs(finite(slopes)) * sizes).sum(axis=2)
    excess = np.where(is_equality, np.abs(values), values)
    return np.where(has_a_level, excess / size, 0).max(axis=1, initial=0)
