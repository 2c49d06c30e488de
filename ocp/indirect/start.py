"""From a structure guess to what Newton's method starts from: meshes, values on them, and sizes.

1. Unless meshes are given, choose one for each arc.
2. Sample the guess's state, costate and control on each step.
3. Measure the scales on those samples.
4. Find the multipliers of the active constraints, which the guess lacks, by least squares.
"""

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

LEAST_STEPS_PER_HORIZON = 3  # few, since each is of order 16 and the arcs may yet be wrong
LAYERED = 20.0  # time constants in a step, beyond which an arc is taken to have boundary layers
LAYER_STEP = 4.0  # time constants that the first and last step of such an arc may span
STEP_SAMPLES = np.array([0, *POINTS, 1])  # the ends and Gauss points of a step, as fractions of it
SIZING_SAMPLES = [0, 4, -5, -1]  # enough of them to measure sizes


class FirstIterate:
    """The unscaled unknowns of a boundary value problem, as a structure guess gives them.

    `Y` has the stages and the nodes. `ends[k]` has (z, v) at the two ends of arc k, in rows, and
    `end_sizes[k]` the sizes of those v. `u[k]` is the control at its start.
    """

    def __init__(
        self, instance: Instance, structure_guess: StructureGuess, meshes: list[Array] | None
    ) -> None:
        model, n, arc_guesses = instance.model, instance.model.n, structure_guess.arc_guesses
        self.functions = [functions_of(model, arc) for arc in structure_guess.arcs]
        self.constants = Constants(model, structure_guess.arcs)
        self.durations = [arc_guess.duration for arc_guess in arc_guesses]
        self._w, self._instance = self.constants(instance), instance
        self.meshes = meshes or [self._mesh(structure_guess, k) for k in range(len(arc_guesses))]
        self.steps = steps = Steps([f.dae for f in self.functions], self.meshes)
        values = np.concatenate(list(map(_on_mesh, arc_guesses, self.meshes)))
        low, high = bounds = instance.bounds_on(self.constants.sigma)
        z = values[..., : 2 * n]
        u = np.clip(values[..., 2 * n :], low[steps.chain, None], high[steps.chain, None])
        for k, arc in enumerate(structure_guess.arcs):
            for j in set(range(model.m)) - {*arc.free}:
                bound = bounds[arc.controls[j] == "max"][k, j]
                u[steps.first[k] : steps.first[k + 1], :, j] = bound
        self.u = u[steps.first[:-1], 0]  # where each arc starts
        self._measure(z[:, SIZING_SAMPLES], u[:, SIZING_SAMPLES], self.constants.sigma[steps.chain])

        nodes = np.empty((len(steps.chain) + len(arc_guesses), 2 * n))
        node_sizes, last = np.empty_like(nodes), steps.first[1:] - 1
        nodes[steps.start], nodes[steps.ends[:, 1]] = z[:, 0], z[last, -1]
        node_sizes[steps.start], node_sizes[steps.ends[:, 1]] = self.local.z, self.local.z[last]
        self.ends: list[Array] = [nodes] * len(arc_guesses)
        self.end_sizes: list[Array] = [nodes] * len(arc_guesses)
        stages, v_sizes, G_sizes = [], [], []
        for batch in steps.batches:
            zv, v_size, G_size = self._completed(batch, z[batch.step], u[batch.step])
            stages.append(zv[:, 1:-1].ravel())
            v_sizes.append(v_size)
            G_sizes.append(G_size)
            for k in np.unique(batch.chain).tolist():
                outer = np.searchsorted(batch.step, [steps.first[k], last[k]])
                self.ends[k], self.end_sizes[k] = zv[outer, [0, -1]], v_size[outer]
        self.Y = np.concatenate([*stages, nodes.ravel()])
        self.sizes = Sizes(node_sizes, v_sizes, G_sizes, self.scales.time)

    def _measure(self, z: Array, u: Array, sigma: Array) -> None:
        n, rows = self._instance.model.n, z.reshape(-1, z.shape[2])
        sides = np.repeat(sigma, z.shape[1], axis=0)
        controls = u.reshape(len(rows), -1)
        self.scales = measure(self._instance, rows[:, :n], controls, sides, rows[:, n:])
        self.local = local_sizes(self._instance, self.scales, z, u, sigma)

    def _mesh(self, structure_guess: StructureGuess, k: int) -> Array:
        """Return a mesh for arc k: as fine as the guess's knots, graded toward any boundary layers,
        and with a break at each kink."""
        n, arc_guess, f = self._instance.model.n, structure_guess.arc_guesses[k], self.functions[k]
        points = arc_guess.at(np.array([0, 0.5, 1]))
        start, end = points[[0, -1], n - 1]
        cells, wanted = np.array([0.0, 1.0]), np.zeros(1)
        if (knots := structure_guess.knots) is not None and end > start:
            times = np.array([start, *knots[(knots > start) & (knots < end)], end])
            cells = (times - start) / (end - start)
            wanted = np.diff(np.interp(times, knots, np.arange(len(knots))))
        least = LEAST_STEPS_PER_HORIZON * abs(arc_guess.duration) / structure_guess.horizon
        mesh = spread(cells, np.maximum(wanted, max(least, 0.5) * np.diff(cells)))
        # The median, since a poor guess has poles of a singular control.
        zv = _with_controls(f, points[:, : 2 * n], points[:, 2 * n :])
        rate = np.sort(f.dae.fastest_rate(zv, self._w[k]))[1] * abs(arc_guess.duration)
        if rate > LAYERED * (len(mesh) - 1):
            mesh = graded(mesh, LAYER_STEP / rate, LAYER_STEP / rate)
        return through(mesh, kinks_on(self._instance, arc_guess.at, mesh, self.constants.sigma[k]))

    def _completed(self, batch: Batch, z: Array, u: Array) -> tuple[Array, Array, Array]:
        """Return (z, v) at a batch's samples, with the multipliers that best meet the law there;
        and for each step the sizes of v, and those of the law's equations G."""
        f, dae, scales = self.functions[batch.chain[0]], batch.dae, self.scales
        zv, d, free = _with_controls(f, z, u), dae.d, list(f.law.free)
        weight = self.local.weight[batch.step, None]
        v_size = np.hstack(
            [np.ones_like(weight) * scales.u[free], weight * scales.multiplier[list(f.law.limits)]]
        )
        if dae.width == d:
            return zv, v_size, v_size
        rows, w = zv.reshape(-1, dae.width), batch.constants(self._w, len(STEP_SAMPLES))
        size = np.repeat(np.hstack([self.local.z[batch.step], v_size]), len(STEP_SAMPLES), axis=0)
        of_law = dae.entries[0] >= d
        slopes = np.zeros((len(rows), dae.width - d, dae.width))
        i, j = dae.entries[:, of_law]
        slopes[:, i - d, j] = finite(dae.nonzeros.at_each(rows, w)[0][:, of_law]) * size[:, j]
        G_size = positive(np.abs(slopes).sum(axis=2).reshape(*zv.shape[:2], -1).max(axis=1))
        if count := len(f.law.limits):
            row_size = np.repeat(G_size, len(STEP_SAMPLES), axis=0)[..., None]
            G = finite(dae.values.at_each(rows, w)[0][:, d:, None]) / row_size
            mu = -_least_squares(slopes[..., -count:] / row_size, G)
            rows[:, -count:] = mu * size[:, -count:]
        return zv, v_size, G_size


def _least_squares(A: Array, b: Array) -> Array:
    """Return the least-squares x of each small, scaled system `A[k] x = b[k]`, one in each row."""
    At = A.transpose(0, 2, 1)
    return (At @ np.linalg.solve(A @ At + tolerances.RANK * np.eye(A.shape[1]), b))[..., 0]


def _on_mesh(arc_guess: ArcGuess, mesh: Array) -> Array:
    """Return the guess's (x, p, u), with shape (steps, samples, components)."""
    s = mesh[:-1, None] + np.diff(mesh)[:, None] * STEP_SAMPLES
    return arc_guess.at(s.ravel()).reshape(*s.shape, -1)


def _with_controls(f: ArcFunctions, z: Array, u: Array) -> Array:
    """Return (z, v), with multipliers of zero."""
    blank = np.zeros((*z.shape[:-1], len(f.law.limits)))
    return np.concatenate([z, u[..., list(f.law.free)], blank], axis=-1)
