"""From a sketch to what Newton's method starts from: meshes, values on them, and sizes."""

import numpy as np

from ..numerics import tolerances
from ..numerics.condensing import Sizes
from ..numerics.gauss import POINTS, Batch, Steps
from ..numerics.kernels import Array, finite
from ..numerics.mesh import graded, spread
from ..statement.instance import Instance
from ..statement.scales import local_sizes, measure, positive
from ..theory.laws import Constants
from ..theory.structure_guess import ArcGuess, StructureGuess
from .functions import ArcFunctions, functions_of
from .kinks import kinks_on, through

STEPS_PER_HORIZON = 3
LAYER = 4.0  # time constants that the first and last step of a stiff arc may span
LAYERED = 20.0  # time constants in a step, beyond which an arc is taken to have boundary layers
SAMPLES = np.array([0, *POINTS, 1])  # of each step
FEW = [0, 4, -5, -1]  # enough of them to measure sizes


class Start:
    """`Y` has the stages and nodes. `ends[k]` has (z, v) at the two ends of arc k, in rows."""

    def __init__(
        self, instance: Instance, structure_guess: StructureGuess, meshes: list[Array] | None
    ) -> None:
        model, n, pieces = instance.model, instance.model.n, structure_guess.pieces
        self.functions = [functions_of(model, arc) for arc in structure_guess.arcs]
        self.constants, self.durations = (
            Constants(model, structure_guess.arcs),
            [p.duration for p in pieces],
        )
        self._w, self._instance = self.constants(instance), instance
        self.meshes = meshes or [self._mesh(structure_guess, k) for k in range(len(pieces))]
        self.steps = steps = Steps([f.dae for f in self.functions], self.meshes)
        values = np.concatenate(list(map(_on_mesh, pieces, self.meshes)))
        low, high = bounds = instance.bounds_on(self.constants.sigma)
        z = values[..., : 2 * n]
        u = np.clip(values[..., 2 * n :], low[steps.chain, None], high[steps.chain, None])
        for k, arc in enumerate(structure_guess.arcs):
            for j in set(range(model.m)) - {*arc.free}:
                bound = bounds[arc.controls[j] == "max"][k, j]
                u[steps.first[k] : steps.first[k + 1], :, j] = bound
        self.u = u[steps.first[:-1], 0]  # where each arc starts
        self._measure(z[:, FEW], u[:, FEW], self.constants.sigma[steps.chain])

        nodes = np.empty((len(steps.chain) + len(pieces), 2 * n))
        node_sizes, last = np.empty_like(nodes), steps.first[1:] - 1
        nodes[steps.start], nodes[steps.ends[:, 1]] = z[:, 0], z[last, -1]
        node_sizes[steps.start], node_sizes[steps.ends[:, 1]] = self.local.z, self.local.z[last]
        self.ends: list[Array] = [nodes] * len(pieces)
        self.end_sizes: list[Array] = [nodes] * len(pieces)
        stages, v_sizes, G_sizes = [], [], []
        for batch in steps.batches:
            zv, v_size, G_size = self._completed(batch, z[batch.step], u[batch.step])
            stages.append(zv[:, 1:-1].ravel())
            v_sizes.append(v_size)
            G_sizes.append(G_size)
            for k in np.unique(batch.chain).tolist():
                own = np.searchsorted(batch.step, [steps.first[k], last[k]])
                self.ends[k], self.end_sizes[k] = zv[own, [0, -1]], v_size[own]
        self.Y = np.concatenate([*stages, nodes.ravel()])
        self.sizes = Sizes(node_sizes, v_sizes, G_sizes, self.scales.time)

    def _measure(self, z: Array, u: Array, sigma: Array) -> None:
        n, rows = self._instance.model.n, z.reshape(-1, z.shape[2])
        sides = np.repeat(sigma, z.shape[1], axis=0)
        controls = u.reshape(len(rows), -1)
        self.scales = measure(self._instance, rows[:, :n], controls, sides, rows[:, n:])
        self.local = local_sizes(self._instance, self.scales, z, u, sigma)

    def _mesh(self, structure_guess: StructureGuess, k: int) -> Array:
        """As fine as the sketch's knots, graded toward any boundary layers, and broken at kinks."""
        n, piece, f = self._instance.model.n, structure_guess.pieces[k], self.functions[k]
        points = piece.at(np.array([0, 0.5, 1]))
        start, end = points[[0, -1], n - 1]
        cells, wanted = np.array([0.0, 1.0]), np.zeros(1)
        if structure_guess.knots is not None and end > start:
            inside = structure_guess.knots[
                (structure_guess.knots > start) & (structure_guess.knots < end)
            ]
            times = np.array([start, *inside, end])
            cells = (times - start) / (end - start)
            wanted = np.diff(
                np.interp(times, structure_guess.knots, np.arange(len(structure_guess.knots)))
            )
        least = STEPS_PER_HORIZON * abs(piece.duration) / structure_guess.horizon
        mesh = spread(cells, np.maximum(wanted, max(least, 0.5) * np.diff(cells)))
        # The median, since a poor guess has poles of a singular control.
        zv = _with_controls(f, points[:, : 2 * n], points[:, 2 * n :])
        rate = np.sort(f.dae.fastest_rate(zv, self._w[k]))[1] * abs(piece.duration)
        if rate > LAYERED * (len(mesh) - 1):
            mesh = graded(mesh, LAYER / rate, LAYER / rate)
        return through(mesh, kinks_on(self._instance, piece.at, mesh, self.constants.sigma[k]))

    def _completed(self, batch: Batch, z: Array, u: Array) -> tuple[Array, Array, Array]:
        """(z, v) at a batch's samples, with the multipliers that best meet the law there; and the
        sizes of v and of the law's rows on each step."""
        f, dae, scales = self.functions[batch.chain[0]], batch.dae, self.scales
        zv, d, free = _with_controls(f, z, u), dae.d, list(f.law.free)
        weight = self.local.weight[batch.step, None]
        v_size = np.hstack(
            [np.ones_like(weight) * scales.u[free], weight * scales.multiplier[list(f.law.limits)]]
        )
        if dae.width == d:
            return zv, v_size, v_size
        rows, w = zv.reshape(-1, dae.width), batch.constants(self._w, len(SAMPLES))
        size = np.repeat(np.hstack([self.local.z[batch.step], v_size]), len(SAMPLES), axis=0)
        own = dae.entries[0] >= d
        slopes = np.zeros((len(rows), dae.width - d, dae.width))
        i, j = dae.entries[:, own]
        slopes[:, i - d, j] = finite(dae.nonzeros.at_each(rows, w)[0][:, own]) * size[:, j]
        G_size = positive(np.abs(slopes).sum(axis=2).reshape(*zv.shape[:2], -1).max(axis=1))
        if count := len(f.law.limits):
            row_size = np.repeat(G_size, len(SAMPLES), axis=0)[..., None]
            G = finite(dae.values.at_each(rows, w)[0][:, d:, None]) / row_size
            mu = -_least_squares(slopes[..., -count:] / row_size, G)
            rows[:, -count:] = mu * size[:, -count:]
        return zv, v_size, G_size


def _least_squares(A: Array, b: Array) -> Array:
    """For a stack of small, scaled systems; `b` has columns, and the result rows."""
    At = A.transpose(0, 2, 1)
    return (At @ np.linalg.solve(A @ At + tolerances.RANK * np.eye(A.shape[1]), b))[..., 0]


def _on_mesh(piece: ArcGuess, mesh: Array) -> Array:
    """Step, sample, component."""
    s = mesh[:-1, None] + np.diff(mesh)[:, None] * SAMPLES
    return piece.at(s.ravel()).reshape(*s.shape, -1)


def _with_controls(f: ArcFunctions, z: Array, u: Array) -> Array:
    """(z, v), with multipliers of zero."""
    blank = np.zeros((*z.shape[:-1], len(f.law.limits)))
    return np.concatenate([z, u[..., list(f.law.free)], blank], axis=-1)
