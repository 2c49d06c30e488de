"""Explicit flows: Runge-Kutta steps with exact Jacobians, and collocation between them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import casadi as ca
import numpy as np

from . import tolerances
from .curve import Curve, integration, nodes
from .kernels import Array, Kernel, function
from .mesh import spread

# Dormand and Prince's 12-stage method of order 8: the rows of A, then b.
# fmt: off
TABLEAU = (
    (),
    (0.05260015195876773,),
    (0.0197250569845379, 0.0591751709536137),
    (0.02958758547680685, 0, 0.08876275643042054),
    (0.2413651341592667, 0, -0.8845494793282861, 0.924834003261792),
    (0.037037037037037035, 0, 0, 0.17082860872947386, 0.12546768756682242),
    (0.037109375, 0, 0, 0.17025221101954405, 0.06021653898045596, -0.017578125),
    (0.03709200011850479, 0, 0, 0.17038392571223998, 0.10726203044637328,
     -0.015319437748624402, 0.008273789163814023),
    (0.6241109587160757, 0, 0, -3.3608926294469414, -0.868219346841726, 27.59209969944671,
     20.154067550477894, -43.48988418106996),
    (0.47766253643826434, 0, 0, -2.4881146199716677, -0.590290826836843, 21.230051448181193,
     15.279233632882423, -33.28821096898486, -0.020331201708508627),
    (-0.9371424300859873, 0, 0, 5.186372428844064, 1.0914373489967295, -8.149787010746927,
     -18.52006565999696, 22.739487099350505, 2.4936055526796523, -3.0467644718982196),
    (2.273310147516538, 0, 0, -10.53449546673725, -2.0008720582248625, -17.9589318631188,
     27.94888452941996, -2.8589982771350235, -8.87285693353063, 12.360567175794303,
     0.6433927460157636),
    (0.054293734116568765, 0, 0, 0, 0, 4.450312892752409, 1.8915178993145003,
     -5.801203960010585, 0.3111643669578199, -0.1521609496625161, 0.20136540080403034,
     0.04471061572777259),
)
# fmt: on
ORDER = 8
RK_STAGES = len(TABLEAU) - 1
PICARD_NODES = 10  # of the collocation on each step: order 10, and the dense output
MOST_SWEEPS = 60  # of Picard's iteration; enough to reach rounding if each halves the change
STEPS_PER_NODE = 4  # steps follow the fastest mode, so errors grow little between nodes
STEPS_PER_HORIZON = 6  # at least, since slow dynamics may still be nonlinear
RATE_TIMES_STEP = 0.7  # below 1, so that a step is shorter than the fastest time constant
MOST_FLOW_STEPS = 1600  # on one arc; more means stiff or rough dynamics


@cache
def _weights() -> ca.DM:
    """Return the tableau by columns, each aligned on the latest stage."""
    return ca.DM([[0] * (RK_STAGES - len(row)) + list(row) for row in TABLEAU]).T


def _runge_kutta(increment: ca.Function) -> Kernel:
    """One step of `(y, a) -> h y'`. The stages are a fold, which keeps the graph tiny."""
    size = increment.nnz_in(0)
    y, a = ca.MX.sym("y", size), ca.MX.sym("a", increment.nnz_in(1))
    K, row = ca.MX.sym("K", size, RK_STAGES), ca.MX.sym("row", RK_STAGES)
    shifted = ca.horzcat(K[:, 1:], increment(y + K @ row, a))
    stages = ca.Function("stage", [K, row, y, a], [shifted]).fold(RK_STAGES)
    weights = _weights()
    K = stages(ca.DM.zeros(size, RK_STAGES), weights[:, :-1], y, a)
    return Kernel(ca.Function("step", [y, a], [y + K @ weights[:, -1]]))


@dataclass(frozen=True)
class Reintegration:
    curve: Curve  # over fractions of the arc
    errors: Array  # the scaled gap between the two integrators on each step


class Flow:
    """The flow of `z' = field(z, w)`, with the integral of `cost` as a last component."""

    def __init__(self, z: ca.SX, w: ca.SX, field: ca.SX, cost: ca.SX) -> None:
        self.size = z.numel()
        self._z, self._w = z, w
        self._rate = ca.cse(ca.densify(ca.vertcat(field, cost)))
        self._y = ca.vertcat(z, ca.SX.sym("cost"))
        self._fraction, duration = ca.SX.sym("fraction"), ca.SX.sym("duration")
        self._h, self._a = self._fraction * duration, ca.vertcat(self._fraction, duration, w)
        self.rate = Kernel(ca.Function("rate", [z, w], [self._rate]))

    @cached_property
    def _plain(self) -> Kernel:
        return _runge_kutta(ca.Function("increment", [self._y, self._a], [self._h * self._rate]))

    @cached_property
    def _jacobian(self) -> ca.SX:
        return ca.jacobian(self._rate, self._z)

    @cached_property
    def _variational(self) -> Kernel:
        """A step of y with its derivatives in z and in the duration."""
        n = self.size
        both = [self._h * self._rate, self._h * self._jacobian, self._fraction * self._rate]
        linearised = ca.Function("linearised", [self._y, self._a], both, {"cse": True})
        Y, a = ca.MX.sym("Y", (n + 1) * (n + 2)), ca.MX.sym("a", self._a.numel())
        y, S = ca.horzsplit(ca.reshape(Y, n + 1, n + 2), [0, 1, n + 2])
        dy, A, rate = linearised(y, a)
        dz, dh = ca.horzsplit(ca.densify(A @ S[:n, :]), [0, n, n + 1])
        return _runge_kutta(ca.Function("increment", [Y, a], [ca.veccat(dy, dz, dh + rate)]))

    def advance(self, z: Array, w: Array, duration: float, steps: Sequence[float]) -> Array:
        """Return the start and the end of each step, as rows. `steps` are fractions of
        `duration`."""
        (y, a), (end,) = self._plain.inputs, self._plain.outputs
        a[1], a[2:] = duration, w
        path = np.zeros((len(steps) + 1, self.size + 1))
        path[0, :-1] = z
        for k, a[0] in enumerate(steps):
            y[:] = path[k]
            self._plain.run()
            path[k + 1] = end
        return path

    def linearise(
        self, z: Array, w: Array, duration: float, steps: Sequence[float]
    ) -> tuple[Array, Array]:
        """Return what `advance` gives, and the exact Jacobian of its last row in (z, duration)."""
        n = self.size
        (flat, a), (end,) = self._variational.inputs, self._variational.outputs
        a[1], a[2:] = duration, w
        Y = flat.reshape(n + 2, n + 1)
        Y[:] = 0
        Y[0, :n] = z
        np.fill_diagonal(Y[1:, :n], 1)
        path = np.empty((len(steps) + 1, n + 1))
        path[0] = Y[0]
        for k, a[0] in enumerate(steps):
            self._variational.run()
            flat[:] = end
            path[k + 1] = Y[0]
        return path, Y[1:].T.copy()

    def fastest_rate(self, points: Array, w: Array) -> Array:
        """Return the spectral radius of the field's Jacobian at each point."""
        (A,) = self._linear.at_each(points, w)
        A = np.nan_to_num(A, posinf=0, neginf=0).reshape(len(points), self.size, self.size)
        radius: Array = np.abs(np.linalg.eigvals(A)).max(axis=1)
        return radius

    @cached_property
    def _linear(self) -> Kernel:
        return Kernel(function([self._z, self._w], [self._jacobian[:-1, :]]))

    def reintegrate(
        self, paths: list[Array], breaks: Array, w: Array, duration: float, scale: Array
    ) -> Reintegration:
        """Take the steps of `paths` again by Chebyshev collocation, solved by Picard iteration."""
        starts = np.concatenate([path[:-1] for path in paths])[:, None]
        ends = np.concatenate([path[1:] for path in paths])[:, None]
        weights = (duration * (breaks[1:] - breaks[:-1]))[:, None, None] * integration(PICARD_NODES)
        Y = chords = starts + (ends - starts) * nodes(PICARD_NODES)[:, None]
        floor = tolerances.PICARD + 4 * np.spacing(np.abs(starts / scale).max())
        for _ in range(MOST_SWEEPS):
            (rates,) = self.rate.at_each(Y.reshape(-1, self.size + 1)[:, :-1], w)
            Y, previous = starts + weights @ rates.reshape(Y.shape), Y
            change = np.abs(Y - previous) / scale
            if not change.max() > floor:
                break
        errors = (np.abs(Y[:, -1:] - ends) / scale + change).max(axis=(1, 2))
        # Where the iteration was lost, its values are no guess for a finer mesh.
        Y = np.where((errors < 1)[:, None, None], Y, chords)
        return Reintegration(Curve(breaks, Y[:, :, :-1]), np.where(errors >= 0, errors, np.inf))


def segments_of(mesh: Array) -> list[list[float]]:
    """Return the steps' lengths, from each shooting node to the next."""
    parts = np.array_split(np.diff(mesh), math.ceil((len(mesh) - 1) / STEPS_PER_NODE))
    return [part.tolist() for part in parts]


def first_mesh(
    flow: Flow, guess: Callable[[Array], Array], w: Array, duration: float, horizon: float
) -> Array:
    """Return steps for a guess over fractions of its `duration`, from the time constants along
    it."""
    for count in (9, 65):
        cells = nodes(count)  # close at the ends, where the boundary layers are
        points = guess((cells[1:] + cells[:-1]) / 2)[:, : flow.size]
        rate = flow.fastest_rate(points, w) / RATE_TIMES_STEP
        rate = np.minimum(rate, 8 * np.median(rate))  # a poor guess has poles of a singular control
        if np.median(rate) * abs(duration) < count * STEPS_PER_NODE:
            break
    density = np.maximum(rate, STEPS_PER_HORIZON / horizon) * abs(duration)
    return spread(cells, density.clip(1, MOST_FLOW_STEPS) * np.diff(cells))
