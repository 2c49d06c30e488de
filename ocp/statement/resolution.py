"""Looking for what a mesh steps over: a pulse in the dynamics, or a narrow dip in a limit.

Every integrator's own error estimate is blind to a feature that falls between its points. A
function has one only if the argument of some root, pole, kink, exponential or the like changes
quickly. Where none does from one sample to the next, a few samples show all. Any other piece is
sampled densely.
"""

from functools import cache

import casadi as ca
import numpy as np

from ..numerics import tolerances
from ..numerics.curve import Curve, interpolation, nodes
from ..numerics.kernels import Array, Kernel, function
from .graph import Graph, risky_arguments
from .instance import Instance
from .model import Model, per_model
from .scales import Scales


@per_model
def _arguments(model: Model) -> Kernel | None:
    """(x, u, theta, sigma) -> `Arguments`."""
    graph = Graph(ca.vertcat(model.f, model.L, model.c, model.g))
    found = risky_arguments(graph, ca.vertcat(model.x, model.u))
    return found and Kernel(function([model.x, model.u, model.theta, model.sigma], found))


@cache
def _samples(count: int) -> tuple[Array, Array]:
    """Return the matrix from a piece's nodes to those and the few others; and the order of all in
    time."""
    s = (np.arange(tolerances.FEATURE_POINTS) + 0.5) / tolerances.FEATURE_POINTS
    return np.vstack([np.eye(count), interpolation(count, s)]), np.append(nodes(count), s).argsort()


def _is_gentle(instance: Instance, points: Array, sides: Array, pieces: int, order: Array) -> Array:
    """Return whether no argument changes quickly on each piece, from the rows of its samples."""
    if (kernel := _arguments(instance.model)) is None:
        return np.zeros(pieces, bool)
    n, gentle = instance.model.n, np.ones(pieces, bool)
    found = kernel.at_each(points[:, :n], points[:, n:], instance.theta, sides)
    for rows, least, most in zip(found, (0, 1, 1), (np.inf, np.inf, 1), strict=True):
        if rows.size:
            values = rows.reshape(pieces, len(order), -1).swapaxes(0, 1)[order]
            room = tolerances.GENTLE * np.abs(values).clip(least, most)
            is_small = np.abs(values[1:] - values[:-1]) <= np.minimum(room[1:], room[:-1])
            gentle &= is_small.all(axis=0).all(axis=1)
    return gentle


def unresolved(instance: Instance, xu: Curve, sigma: Array, scales: Scales) -> tuple[Array, Array]:
    """For each piece of a trajectory of (x, t, u), and scaled: how far the problem's functions
    stray from their polynomials between its nodes, and the greatest value of each constraint."""
    model, (pieces, count, width) = instance.model, xu.values.shape
    sizes = np.concatenate(
        [scales.x / scales.time, [scales.cost / scales.time], scales.c, scales.g]
    )
    limits = slice(model.n + 1, model.n + 1 + len(model.constraints))

    def functions(points: Array, sides: Array, at: Instance = instance) -> Array:
        f, L, c, g = at.values(points[:, : model.n], points[:, model.n :], sides)
        return np.column_stack([f, L, c, g]) / sizes

    def miss(found: Array, expected: Array) -> Array:
        return (np.abs(found - expected) / (1 + np.abs(expected))).max(axis=-1)

    spread, order = _samples(count)
    points, sides = (spread @ xu.values).reshape(-1, width), np.repeat(sigma, len(order), axis=0)
    found = functions(points, sides).reshape(pieces, len(order), -1)
    at_nodes = found[:, :count]
    gaps = miss(found[:, count:], spread[count:] @ at_nodes).max(axis=1)
    highest = np.fmax.reduce(found[..., limits], axis=1)
    if (gentle := _is_gentle(instance, points, sides, pieces, order)).all():
        return gaps, highest
    thetas = np.atleast_2d(instance.theta)  # of a stack, whose horizons follow each other
    dense = tolerances.DENSE_POINTS * len(thetas)
    s = xu.breaks[0] + (np.arange(dense) + 0.5) / dense * (xu.breaks[-1] - xu.breaks[0])
    if (s := s[~gentle[xu.piece_at(s)]]).size:
        piece = xu.piece_at(s)
        both = Curve(xu.breaks, np.concatenate([xu.values, at_nodes], axis=2))(s)
        found = functions(
            both[:, :width], sigma[piece], instance.at(thetas[piece * len(thetas) // pieces])
        )
        np.maximum.at(gaps, piece, miss(found, both[:, width:]))
        np.fmax.at(highest, piece, found[:, limits])
    return gaps, highest
