"""The derivative of an extremal's objective in each parameter.

By the envelope theorem it is that of the Lagrangian, with the extremal held still (Fiacco 1983;
Malanowski and Maurer 1996). With `K = p.f - L + mu.c`, b the bound that a control is on, and q the
costate after a reset R,

    dJ = d(phi + lambda.psi) - integral (dK + K_u db) dt - sum nu d(c or g) - sum q.dR.
"""

import casadi as ca
import numpy as np

from ..indirect.functions import normal_of
from ..indirect.shot import Shot
from ..numerics.curve import interpolation
from ..numerics.gauss import NODES, POINTS, STAGES, WEIGHTS
from ..numerics.kernels import Kernel, column, function
from ..statement.model import Model, per_model, reset_map
from ..theory.junctions import AFTER
from .samples import lagrangian

AT_GAUSS_POINTS = interpolation(NODES, POINTS)  # none is on a kink, as a step's end may be


@per_model
def _along(model: Model) -> Kernel:
    """The Lagrangian's inputs, then K_u where each control is at its min, and at its max -> dK."""
    own, controls = lagrangian(model), model.control_variables.values()
    pulls = ca.SX.sym("pull", 2 * model.m)
    bounds = [*(v.min for v in controls), *(v.max for v in controls)]
    K = own.K + ca.dot(pulls, column([0 if bound is None else bound for bound in bounds]))
    return Kernel(function([*own.inputs, pulls], [ca.gradient(K, model.theta)]))


@per_model
def _at_ends(model: Model) -> Kernel:
    multipliers = ca.SX.sym("lambda", len(model.ends))
    gradient = ca.gradient(model.phi + ca.dot(multipliers, model.psi), model.theta)
    inputs = [model.x0, model.x, model.theta, model.sigma0, model.sigma, multipliers]
    return Kernel(function(inputs, [gradient]))


@per_model
def _of_surface(model: Model, quantity: str, index: int) -> Kernel:
    gradient = ca.gradient((model.c if quantity == "c" else model.g)[index], model.theta)
    return Kernel(function([model.x, model.theta, model.sigma], [gradient]))


@per_model
def _of_resets(model: Model, events: tuple[int, ...]) -> Kernel:
    gradient = ca.gradient(ca.dot(model.p, reset_map(model, events)), model.theta)
    return Kernel(function([model.x, model.p, model.theta, model.sigma], [gradient]))


def sensitivities(shot: Shot) -> dict[str, float]:
    """By name. A parameter in which the problem has no finite derivative is left out."""
    model, shooting, course, theta = shot.model, shot.shooting, shot.course, shot.theta
    if not theta.size:
        return {}
    n, steps, Y = model.n, shooting.steps, shot.y * shooting.scale
    sigma = shooting.sigma
    modes = np.array([arc.controls for arc in shooting.arcs], str)[steps.chain, None]
    pulls = np.dstack([course.shared["switching"] * (modes == mode) for mode in ("min", "max")])
    z, u, mu, pulls = (
        (AT_GAUSS_POINTS @ values).reshape(len(values) * STAGES, values.shape[2])
        for values in (course.z, course.shared["control"], course.shared["multiplier"], pulls)
    )
    sides = np.repeat(sigma[steps.chain], STAGES, axis=0)
    weights = np.outer(shot.durations[steps.chain] * steps.h, WEIGHTS).ravel()
    total = -weights @ _along(model).at_each(z, u, mu, theta, sides, pulls)[0]
    nodes, multipliers = steps.node_values(Y), shooting.end_multipliers(Y)
    total += _at_ends(model)(nodes[0, :n], nodes[-1, :n], theta, *sigma[[0, -1]], multipliers)[0]
    nus, w = iter(Y[shooting.jumps]), shooting.constants(shot.instance)
    for k, plan in enumerate(shooting.junctions[1:], 1):
        both = nodes[steps.ends[k - 1, 1]], nodes[steps.ends[k, 0]]
        q = both[AFTER][n:]
        for term, nu in zip(plan.jumps, nus, strict=False):
            x, surface = both[term.side][:n], (model, term.quantity, term.index)
            total -= nu * _of_surface(*surface)(x, theta, sigma[k - 1 + term.side])[0]
            if plan.resets and term.side == AFTER:
                q = q + nu * normal_of(*surface)(x, w[k])[0]
        if plan.resets:
            total -= _of_resets(model, plan.resets)(both[0][:n], q, theta, sigma[k - 1])[0]
    named = zip(model.defaults, (model.sign * total + 0.0).tolist(), strict=True)
    return {name: value for name, value in named if np.isfinite(value)}
