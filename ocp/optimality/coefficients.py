"""The derivatives that the second variation and the sensitivities are made of.

Both are smooth functions of these. So where the derivatives at one point of a sweep agree with a
series in the parameter, so do its verdict and its sensitivities, which cost far more to compute.
"""

import casadi as ca
import numpy as np

from ..numerics.kernels import Array, Kernel, column, function
from ..statement.model import Model, per_model, reset_map
from ..statement.scales import unequal_shares
from ..verification.samples import Samples, lagrangian

INSIDE = slice(1, None, 2)  # of a piece's points; an end may lie on a kink


def _derivatives(value: ca.SX, v: ca.SX, theta: ca.SX, sizes: ca.SX) -> ca.SX:
    """Return the entries of the gradient in (v, theta) and of the Hessian in v, times `sizes`."""
    gradient = ca.gradient(value, ca.vertcat(v, theta)) * sizes
    hessian = ca.jacobian(gradient[: v.numel()], v, {"symmetric": True}) @ ca.diag(
        sizes[: v.numel()]
    )
    return column([gradient, ca.vec(ca.triu(hessian).nz[:])])


def _mixed(rows: ca.SX, sizes: ca.SX) -> ca.SX:
    """Return a sum of the rows over their sizes, in which a change of any one of them shows."""
    return ca.dot(rows / sizes, ca.SX(unequal_shares(rows.numel())))


@per_model
def _along(model: Model) -> Kernel:
    """The Lagrangian's inputs, H's size, and the sizes of (x, u, theta) -> those of K and of f."""
    terms, xu, H = lagrangian(model), ca.vertcat(model.x, model.u), ca.SX.sym("H")
    sizes, time = ca.SX.sym("sizes", xu.numel() + model.theta.numel()), ca.SX.sym("time")
    f_xu = (
        ca.diag(time / sizes[: model.n]) @ ca.jacobian(model.f, xu) @ ca.diag(sizes[: xu.numel()])
    )
    rows = column([_derivatives(terms.K, xu, model.theta, sizes) / H, ca.vec(f_xu.nz[:])])
    return Kernel(function([*terms.inputs, H, sizes, time], [rows]))


@per_model
def _at_arcs(model: Model) -> Kernel:
    """(x, u, theta, sigma, sizes of (x, u, theta), of the rows) -> those of the limits, the guards,
    the bounds and the jumps."""
    xu, controls = ca.vertcat(model.x, model.u), model.control_variables.values()
    bounds = [0 if bound is None else bound for u in controls for bound in (u.min, u.max)]
    rows = column([model.c, model.g, *bounds, reset_map(model, tuple(model.resets))])
    sizes, units = (
        ca.SX.sym("sizes", xu.numel() + model.theta.numel()),
        ca.SX.sym("units", rows.numel()),
    )
    found = _derivatives(_mixed(rows, units), xu, model.theta, sizes)
    return Kernel(function([model.x, model.u, model.theta, model.sigma, sizes, units], [found]))


@per_model
def _at_ends(model: Model) -> Kernel:
    both, rows = ca.vertcat(model.x0, model.x), ca.vertcat(model.phi, model.psi)
    sizes = ca.SX.sym("sizes", both.numel() + model.theta.numel())
    units = ca.SX.sym("units", rows.numel())
    found = _derivatives(_mixed(rows, units), both, model.theta, sizes)
    return Kernel(function([both, model.theta, model.sigma0, model.sigma, sizes, units], [found]))


def coefficients(s: Samples, like: Samples) -> Array:
    """Return a row of them for each member, scaled by the sizes of the one trajectory `like`."""
    model, theta, scales = s.model, s.stack.theta, like.scales
    (known,) = like.stack.theta
    of_theta = np.where(known, np.abs(known), 1.0)
    sizes = np.concatenate([scales.x, scales.u, of_theta])
    z, u, mu = (s.rows(values[:, INSIDE]) for values in (s.z, s.u, s.mu))
    H = np.tile(like.local.H, s.count)[:, None]
    (along,) = _along(model).at_each(z, u, mu, theta, s.sigma, H, sizes, np.array([scales.time]))
    # The limits act through K along an arc, and by themselves where it starts and ends.
    last = np.append(s.junctions, s.pieces - 1)
    pieces = np.concatenate([[0], s.junctions + 1, last]) + s.pieces * np.arange(s.count)[:, None]
    at = pieces.ravel(), np.tile(np.repeat([0, -1], len(last)), s.count)
    units = np.concatenate([scales.c, scales.g, scales.u.repeat(2), scales.x])
    (at_arcs,) = _at_arcs(model).at_each(s.x[at], s.u[at], theta, s.sigma[at[0]], sizes, units)
    x = s.by_member(s.x)
    (at_ends,) = _at_ends(model).at_each(
        np.hstack([x[:, 0, 0], x[:, -1, -1]]),
        theta,
        *s.sigma[[0, -1]],
        np.concatenate([scales.x, scales.x, of_theta]),
        np.append(scales.cost, like.ends.sizes(scales.x)),
    )
    return np.hstack([rows.reshape(s.count, -1) for rows in (along, at_arcs, at_ends)])
