"""Looking for what a mesh steps over: a pulse in the dynamics, or a narrow dip in a limit.

Every integrator's own error estimate is blind to a feature that falls between its points.
"""

import numpy as np

from ..numerics.curve import Curve
from ..numerics.kernels import Array
from .instance import Instance
from .scales import Scales

POINTS = 4000  # over the horizon


def unresolved(instance: Instance, xu: Curve, sigma: Array, scales: Scales) -> tuple[Array, Array]:
    """For each piece of a trajectory of (x, t, u), and scaled: how far the problem's functions
    stray from their polynomials between its nodes, and the greatest value of each constraint."""
    model = instance.model
    pieces, count, _ = xu.values.shape
    s = xu.breaks[0] + (np.arange(POINTS) + 0.5) / POINTS * (xu.breaks[-1] - xu.breaks[0])
    piece = xu.piece_at(s)
    sizes = np.concatenate(
        [scales.x / scales.time, [scales.cost / scales.time], scales.c, scales.g]
    )

    def functions(points: Array, sides: Array) -> Array:
        f, L, c, g = instance.values(points[:, : model.n], points[:, model.n :], sides)
        return np.column_stack([f, L, c, g]) / sizes

    at_nodes = functions(xu.points, np.repeat(sigma, count, axis=0)).reshape(pieces, count, -1)
    both = Curve(xu.breaks, np.concatenate([xu.values, at_nodes], axis=2))(s)
    points, expected = np.split(both, [model.n + model.m], axis=1)
    found = functions(points, sigma[piece])
    limits = slice(model.n + 1, model.n + 1 + len(model.constraints))
    gaps, highest = np.zeros(pieces), at_nodes[:, :, limits].max(axis=1)
    np.maximum.at(gaps, piece, (np.abs(found - expected) / (1 + np.abs(expected))).max(axis=1))
    np.fmax.at(highest, piece, found[:, limits])
    return gaps, highest
