"""Steps that end where an `abs`, `min` or `max` of the states or of time changes sides, and
where a spline takes its next piece.

The equations hold across such a kink, but a step that holds one loses its order.
"""

from collections.abc import Callable

import casadi as ca
import numpy as np

from ..numerics.curve import nodes
from ..numerics.gauss import NODES
from ..numerics.kernels import Array, Kernel, function
from ..statement.graph import rounded
from ..statement.instance import Instance
from ..statement.model import Model, per_model

KINK_BISECTIONS = 40  # they locate a kink to 1e-12 of the gap between two samples
NEAR_A_BREAK = 0.3  # of a step: a break this near to a kink is moved there; else one is added
AT_AN_END = 1e-9  # of its arc: a kink this near to an end is that end, and needs no break


@per_model
def distances_of(model: Model, with_knots: bool) -> Kernel | None:
    """Return a kernel of (x, u, theta, sigma) that has a zero at each kink, and `with_knots` at
    each knot of a spline. Return None if there are none."""
    distances = rounded(model.graph, model.x).distances
    if not (distances := ca.vertcat(distances, *[model.graph.knots()] * with_knots)).numel():
        return None
    return Kernel(function([model.x, model.u, model.theta, model.sigma], [distances]))


def kinks_on(
    instance: Instance, curve: Callable[[Array], Array], mesh: Array, sigma: Array
) -> Array:
    """Return the fractions of an arc at which it crosses a kink. `curve` gives its (x, p, u)."""
    n = instance.model.n
    if (kernel := distances_of(instance.model, True)) is None:
        return np.zeros(0)

    def sides(s: Array) -> Array:
        rows = curve(s)
        return kernel.at_each(rows[:, :n], rows[:, 2 * n :], instance.theta, sigma)[0] > 0

    s = np.unique(mesh[:-1, None] + np.diff(mesh)[:, None] * nodes(NODES))
    found = sides(s)
    place, kink = np.nonzero(found[1:] != found[:-1])
    a, b, first = s[place], s[place + 1], found[place, kink]
    for _ in range(KINK_BISECTIONS if place.size else 0):
        middle = (a + b) / 2
        before = sides(middle)[np.arange(len(kink)), kink] == first
        a, b = np.where(before, middle, a), np.where(before, b, middle)
    return np.unique(a[(a > AT_AN_END) & (a < 1 - AT_AN_END)])


def onto(mesh: Array, kinks: Array) -> Array:
    """Return the mesh with each break that is near a kink moved onto it."""
    k = np.abs(mesh[1:-1, None] - kinks).argmin(axis=0) + 1 if len(mesh) > 2 else np.zeros(0, int)
    if not k.size:
        return mesh
    near = np.abs(mesh[k] - kinks) < NEAR_A_BREAK * np.minimum(
        mesh[k] - mesh[k - 1], mesh[k + 1] - mesh[k]
    )
    moved = mesh.copy()
    moved[k[near]] = kinks[near]
    return moved


def through(mesh: Array, kinks: Array) -> Array:
    """Return the mesh with a break at each kink."""
    if not kinks.size:
        return mesh
    k = np.searchsorted(mesh, kinks)
    share = (kinks - mesh[k - 1]) / (mesh[k] - mesh[k - 1])
    moved = {*(k - 1)[share < NEAR_A_BREAK], *k[share > 1 - NEAR_A_BREAK]} - {0, len(mesh) - 1}
    return np.unique([*np.delete(mesh, np.array(list(moved), int)), *kinks])
