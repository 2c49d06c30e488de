"""A solution of the boundary value problem as polynomials in time, with the error of each step.

A step's *error* is the larger of two scaled quantities. One is the defect: how far the polynomial
of z = (x, p) is from the integral of its rate. The other is how far H, the arc's law and the
running cost are from their polynomials through the Gauss points.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..numerics import tolerances
from ..numerics.curve import Curve, integration, interpolation
from ..numerics.gauss import NODES, POINTS, V_AT_NODES
from ..numerics.kernels import Array
from ..statement.coincidences import Point
from ..statement.instance import Instance
from .bvp import Bvp

# What is left of a function at the nodes, less its polynomial through the Gauss points.
BEYOND_GAUSS = np.eye(NODES) - V_AT_NODES @ interpolation(NODES, POINTS)
SHARED = ("control", "switching", "c", "multiplier")  # quantities that every law has alike


@dataclass(frozen=True, eq=False)
class DenseOutput:
    """The polynomials' values at Chebyshev-Lobatto nodes, with shape (steps, nodes, components)."""

    bvp: Bvp
    z: Array  # the state and the costate
    shared: dict[str, Array]  # each of `SHARED`
    by_batch: list[Array]  # all of `ArcFunctions.watched`, for the steps of each law
    errors: Array  # of each step

    def steps_of(self, k: int) -> slice:
        """Return the steps of arc k."""
        return slice(*self.bvp.steps.first[k : k + 2])

    @cached_property
    def watched(self) -> dict[int, Array]:
        """All of `ArcFunctions.watched`, by arc."""
        found: dict[int, Array] = {}
        for batch, values in zip(self.bvp.steps.batches, self.by_batch, strict=True):
            arcs, firsts = np.unique(batch.chain, return_index=True)
            found |= dict(zip(arcs.tolist(), np.split(values, firsts[1:]), strict=True))
        return found

    def point(self, arc: int, end: int) -> Point:
        """Return the start (0) or the end (-1) of an arc."""
        steps = self.steps_of(range(len(self.bvp.arcs))[arc])
        x, p = np.split(self.z[steps][end, end], 2)
        return Point(x, p, self.shared["control"][steps][end, end], self.bvp.sigma[arc])

    def curve(self, k: int) -> Curve:
        """Return (x, p, u) over fractions of arc k."""
        steps = self.steps_of(k)
        values = np.concatenate([self.z[steps], self.shared["control"][steps]], axis=2)
        return Curve(self.bvp.meshes[k], values)


def dense_output_of(bvp: Bvp, instance: Instance, y: Array) -> DenseOutput:
    """Return the polynomials that the scaled unknowns `y` describe."""
    steps, scales, local, d = bvp.steps, bvp.scales, bvp.local, bvp.steps.d
    Y, w, count = y * bvp.scale, bvp.constants(instance), len(steps.chain)
    z, errors, by_batch = np.empty((count, NODES, d)), np.empty(count), []
    widths = (len(size) for size in (scales.u, scales.u, scales.c, scales.c))
    shared = {name: np.empty((count, NODES, k)) for name, k in zip(SHARED, widths, strict=True)}
    for batch, G_size in zip(steps.batches, bvp.sizes.G, strict=True):
        f, step, zv = bvp.functions[batch.chain[0]], batch.step, steps.polynomials(Y, batch)
        (values,) = f.along.at_each(zv.reshape(-1, zv.shape[2]), batch.constants(w, NODES))
        by_batch.append(values := values.reshape(len(step), NODES, -1))
        named = {name: values[..., rows] for name, rows in f.watched.rows.items()}
        z[step] = zv[..., :d]
        for name, array in shared.items():
            array[step] = named[name]
        h = (batch.h * Y[bvp.durations][batch.chain])[:, None, None]
        weight, free, limits = local.weight[step, None, None], list(f.law.free), list(f.law.limits)
        field = named["field"]
        if bvp.model.has_kink_in_a_state:  # each end of a step takes that step's side of one
            inward, field = zv[:, [0, -1]], field.copy()
            inward[..., :d] += tolerances.ON_A_KINK * scales.time * field[:, [0, -1]] * [[1], [-1]]
            points = inward.reshape(2 * len(step), -1)
            rates = f.dae.values.at_each(points, batch.constants(w, 2))[0]
            field[:, [0, -1]] = rates[:, :d].reshape(-1, 2, d)
        defect = zv[..., :d] - zv[:, :1, :d] - h * (integration(NODES) @ field)
        # These are smooth, and zero at the solution; what is not smooth in them is error.
        zeros = [
            named["H"] / local.H[step, None, None],
            named["equations"] / G_size[:, None],
            named["switching"][..., free] / (weight * scales.switching[free]),
            named["c"][..., limits] / scales.c[limits],
            named["L"] * h / (NODES * scales.cost),
        ]
        parts = [defect / local.z[step, None], BEYOND_GAUSS @ np.concatenate(zeros, axis=2)]
        errors[step] = np.abs(np.concatenate(parts, axis=2)).max(axis=(1, 2))
    return DenseOutput(bvp, z, shared, by_batch, np.where(errors >= 0, errors, np.inf))
