"""Looking over the whole control set for a higher Hamiltonian.

dH/du = 0 finds a local maximum of H, and the maximum principle asks for the global one. Where H
is not known to be concave, controls are sampled along each axis and over the box, and the best
one that lies on another hill is climbed. That is a search, not a proof.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from ..numerics import tolerances
from ..numerics.kernels import Array, Kernel, finite, function
from .instance import Instance
from .model import Model, per_model
from .scales import Scales, near_bounds

PROJECTIONS = 6  # Newton steps that bring a trial control back to the mixed constraints
POINTS_AT_ONCE = 500  # that are searched in one call; it bounds the memory


class Best(NamedTuple):
    gain: Array  # point: how much higher H is there; never negative
    u: Array  # point, control


def best_controls(instance: Instance, scales: Scales, z: Array, u: Array, sigma: Array) -> Best:
    """Return the highest H that is found at each row of `z = (x, p)`, against that of `u`."""
    if len(z) > POINTS_AT_ONCE:
        halves = zip(*(np.array_split(rows, 2) for rows in (z, u, sigma)), strict=True)
        found = [best_controls(instance, scales, *half) for half in halves]
        return Best(*map(np.concatenate, zip(*found, strict=True)))
    points, m = u.shape

    def height(trials: Array) -> tuple[Array, Array]:
        return _admitted(instance, scales, z, trials, sigma)

    n, present = instance.model.n, instance.values(z[:, : instance.model.n], u, sigma)
    H_present = (z[:, n:] * present.f).sum(axis=1) - present.L
    trials, H = height(_samples(instance, scales, u))
    beyond_a_valley = height((trials + u[:, None]) / 2)[1] < H
    chosen = np.where(beyond_a_valley | (H_present[:, None] < H), H, -np.inf).argmax(axis=1)
    everyone = np.arange(points)
    best, highest = trials[everyone, chosen], H[everyone, chosen]
    low, high = near_bounds(instance)
    span = np.where(np.isfinite(high - low), high - low, scales.u + 4 * np.abs(best - u))
    step, compass = span / tolerances.ALONG_AN_AXIS / 2, np.vstack([np.eye(m), -np.eye(m)])
    for _ in range(tolerances.COMPASS_ROUNDS):
        trials, H = height(best[:, None] + step[:, None] * compass)
        chosen = H.argmax(axis=1)
        gains = H[everyone, chosen] > highest
        best = np.where(gains[:, None], trials[everyone, chosen], best)
        highest = np.maximum(H[everyone, chosen], highest)
        step = np.where(gains[:, None], step / 1.5, step / 3)
    return Best(np.maximum(finite(highest - H_present), 0), best)


def _samples(instance: Instance, scales: Scales, u: Array) -> Array:
    """Return the controls to try, by point, sample and control."""
    m = u.shape[1]
    low, high = near_bounds(instance)
    count = tolerances.ALONG_AN_AXIS if np.isfinite(high - low).all() else tolerances.ALONG_A_LINE
    axes = np.full((m, count, m), np.nan)  # NaN leaves a control as it is
    axes[np.arange(m), :, np.arange(m)] = np.linspace(0, 1, count)
    shares: Array = axes.reshape(-1, m)
    if m > 1:
        box = np.random.default_rng(0).uniform(size=(tolerances.IN_THE_BOX, m))
        shares = np.vstack([shares, box, box.round()])
    spread = np.arcsinh(4 * tolerances.FARTHEST_CONTROL)
    around = u[:, None] + scales.u * np.sinh(spread * (2 * shares - 1)) / 4
    within = np.where(np.isfinite(high - low), finite(low) + shares * finite(high - low), around)
    return np.where(np.isnan(shares), u[:, None], within)


def _admitted(
    instance: Instance, scales: Scales, z: Array, trials: Array, sigma: Array
) -> tuple[Array, Array]:
    """Return the trials, moved within the bounds and onto the equalities, and H: -inf if one is not
    admissible."""
    model, n, count = instance.model, instance.model.n, trials.shape[1]
    z, sigma = np.repeat(z, count, axis=0), np.repeat(sigma, count, axis=0)
    bounds = instance.bounds_on(sigma)
    u, equal = np.clip(trials.reshape(len(z), -1), *bounds), model.equalities
    for _ in range(PROJECTIONS * equal.any()):
        miss = finite(instance.values(z[:, :n], u, sigma).c[:, equal, None])
        slope = finite(instance.gradients(z[:, :n], u, sigma).c[:, equal, n:]) * scales.u
        u = np.clip(u - (np.linalg.pinv(slope) @ miss)[..., 0] * scales.u, *bounds)
    f, L, c, _ = instance.values(z[:, :n], u, sigma)
    H = (z[:, n:] * f).sum(axis=1) - L
    excess = (np.where(equal, np.abs(c), c) / scales.c)[:, model.mixed].max(axis=1, initial=0)
    H = np.where((excess <= tolerances.NOISE) & np.isfinite(H), H, -np.inf)
    return u.reshape(trials.shape), H.reshape(-1, count)


@per_model
def _curvature(model: Model) -> Kernel | None:
    """(z, mu, theta, sigma) -> the Hessian of `H + mu.c` in u, if that does not depend on u."""
    mu = ca.SX.sym("mu", len(model.constraints))
    hessian = ca.jacobian(model.H_u + ca.gradient(ca.dot(mu, model.c), model.u), model.u)
    if ca.depends_on(hessian, model.u) or model.has_kink_in_a_control:
        return None
    return Kernel(function([model.z, mu, model.theta, model.sigma], [ca.vec(hessian)]))


@per_model
def is_affine(model: Model) -> bool:
    """Return whether H and every constraint are affine in the controls."""
    smooth = not model.has_kink_in_a_control
    return smooth and bool(model.linear.all()) and ca.is_linear(model.c, model.u)


def is_concave(instance: Instance, scales: Scales, z: Array, mu: Array, sigma: Array) -> bool:
    """Return whether `H + mu.c` is known to be concave in u at each row of `z`. A control that
    meets the first-order conditions then maximises H."""
    if is_affine(instance.model):
        return True
    if (kernel := _curvature(instance.model)) is None:
        return False
    m = instance.model.m
    hessian = kernel.at_each(z, mu, instance.theta, sigma)[0].reshape(-1, m, m)
    if not np.isfinite(hessian).all():
        return False
    values = np.linalg.eigvalsh(hessian * np.outer(scales.u, scales.u))
    return bool((values[:, -1] <= tolerances.NOISE * np.abs(values[:, 0])).all())
