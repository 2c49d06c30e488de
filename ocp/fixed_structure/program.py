"""The small nonlinear program of a list of arcs, in the state at each node and the durations."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..numerics.kernels import Array
from ..numerics.mesh import Mesh, first_mesh
from ..statement.model import Model
from ..statement.scales import measure_sketch, positive, sensitivity
from ..theory.arcs import BANGS, Arc, Sketch
from ..theory.laws import constants
from .feedback import feedback_of


@dataclass(frozen=True)
class Rules:
    """What a list of arcs leaves open.

    level: the value of `c` on a boundary arc, given the parameters; None to choose the best.
    tangent: junctions, as pairs of arcs, where the boundary control must equal the bang's.
    """

    level: Callable[[Arc, Array], float | None]
    tangent: frozenset[tuple[Arc, Arc]] = frozenset()


@dataclass(frozen=True)
class Limit:
    """`factor * quantity >= 0` along an arc."""

    check: str
    subject: str
    row: int
    factor: float


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Scaled values, each with its Jacobian on request. `room` must not be negative."""

    cost: float
    gradient: Array
    residual: Array
    jacobian: Array | None
    room: Array
    room_jacobian: Array
    paths: list[list[Array]]
    w: list[Array]


class Program:
    def __init__(
        self,
        model: Model,
        theta: Array,
        sketch: Sketch,
        rules: Rules,
        meshes: list[Mesh] | None = None,
    ) -> None:
        self.model, self.arcs, self.rules = model, sketch.arcs, rules
        self.feedbacks = [feedback_of(model, arc) for arc in self.arcs]
        w = [constants(model, arc, theta) for arc in self.arcs]
        self.scales = measure_sketch(model, theta, sketch, [f.along for f in self.feedbacks], w)
        self.meshes = meshes or [
            first_mesh(f.flow, piece, own, sketch.horizon)
            for f, piece, own in zip(self.feedbacks, sketch.pieces, w, strict=True)
        ]
        nodes = sum(len(mesh.segments) for mesh in self.meshes)
        self.scale = np.concatenate(
            [np.tile(self.scales.x, nodes), np.full(len(self.arcs), self.scales.time)]
        )
        self.durations = slice(nodes * model.n, len(self.scale))
        self.limits = [self._limits(k) for k in range(len(self.arcs))]
        self._sides = sketch.sigma
        self.inequalities = [
            k for k, end in enumerate(model.ends) if not end.equality and end.constraint is None
        ]
        starts = [piece.z(np.zeros(1))[0, : model.n] for piece in sketch.pieces]
        last = sketch.pieces[-1].z(np.ones(1))[0]
        psi_scale = model.at_ends(starts[0], last, theta, self._sides).sizes(self.scales.x)
        sizes = [
            positive(sensitivity(f.linearised(x, own)[1][None], self.scales.x))
            for f, x, own in zip(self.feedbacks, starts, w, strict=True)
        ]
        self._assemble(theta, sizes, psi_scale)

    def start(self, sketch: Sketch) -> Array:
        """The unknowns of a sketch with these arcs."""
        pairs = zip(sketch.pieces, self.meshes, strict=True)
        nodes = [piece.z(mesh.nodes)[:, : self.model.n].ravel() for piece, mesh in pairs]
        return np.concatenate([*nodes, [piece.duration for piece in sketch.pieces]]) / self.scale

    def _limits(self, k: int) -> list[Limit]:
        model, scales, arc, row = (
            self.model,
            self.scales,
            self.arcs[k],
            self.feedbacks[k].watched.row,
        )
        limits = []
        for i, name in enumerate(model.constraints):
            signs = (-1, 1) if model.equalities[i] else (-1,)
            limits += [
                Limit("limits", f"the limit {name}", row("c", i), sign / scales.c[i])
                for sign in signs
            ]
        for j, (name, variable) in enumerate(model.control_variables.items()):
            for quantity, bound in (("above_min", variable.low), ("below_max", variable.high)):
                if arc.laws[j] not in BANGS and bound is not None:
                    limits.append(
                        Limit(
                            "control_bounds",
                            f"the {quantity[-3:]} of {name}",
                            row(quantity, j),
                            1 / scales.u[j],
                        )
                    )
        for i, (name, side) in enumerate(zip(model.seams, arc.sides, strict=True)):
            limits.append(
                Limit("seams", f"the seam {name}", row("g", i), (1 if side else -1) / scales.g[i])
            )
        return limits

    def _assemble(self, theta: Array, sizes: list[Array], psi_scale: Array) -> None:
        """Every row is a fixed combination of raw values: the unknowns, each segment's end, what
        is watched at the two ends of each arc, and the end conditions."""
        model, scales, n = self.model, self.scales, self.model.n
        nodes = self.durations.start
        widths = [2 * f.watched.stacked.numel() for f in self.feedbacks]
        self._watch_at = np.cumsum([len(self.scale) + nodes, *widths]).tolist()
        raw = np.eye(self._watch_at[-1] + len(model.ends))
        ends = raw[len(self.scale) : len(self.scale) + nodes]
        equal = [(raw[n:nodes] - ends[:-n]) / self.scale[n:nodes, None]]
        room = [raw[self.durations] / scales.time]
        self._levels: list[tuple[int, Arc, float]] = []  # row, arc, size
        before = raw[:0]
        for k, (arc, f) in enumerate(zip(self.arcs, self.feedbacks, strict=True)):
            start, end = np.split(raw[self._watch_at[k] : self._watch_at[k + 1]], 2)
            previous, row = self.arcs[max(k - 1, 0)], f.watched.row
            if arc.held and self.rules.level(arc, theta) is not None:
                i = model.constraints.index(arc.held)
                self._levels.append((sum(map(len, equal)), arc, scales.c[i]))
                equal.append(start[[row("c", i)]] / scales.c[i])
            locus = f.watched.rows["locus"]
            equal.append(start[locus] / sizes[k][locus, None])
            crossed = np.flatnonzero(np.not_equal(previous.sides, arc.sides))
            equal.append(start[row("g") + crossed] / scales.g[crossed, None])
            if (previous, arc) in self.rules.tangent:
                j = np.flatnonzero(np.not_equal(previous.laws, arc.laws))
                equal.append((start[j] - before[j]) / scales.u[j, None])
            room += [
                side[[limit.row]] * limit.factor
                for side in (start, end)
                for limit in self.limits[k]
            ]
            before = end
        psi = raw[self._watch_at[-1] :] / psi_scale[:, None]
        equal.append(psi[[k for k, end in enumerate(model.ends) if end.equality]])
        room.append(-psi[self.inequalities])
        self._equal, self._room = np.concatenate(equal), np.concatenate(room)

    def evaluate(self, theta: Array, y: Array, jacobian: bool = False) -> Evaluation:
        model, n, size, Y = self.model, self.model.n, len(y), y * self.scale
        w = [constants(model, arc, theta) for arc in self.arcs]
        raw = np.empty(self._equal.shape[1])
        slopes = np.zeros((len(raw), size))  # of `raw`, in Y
        raw[:size] = Y
        np.fill_diagonal(slopes, 1)
        paths: list[list[Array]] = []
        node, cost, gradient = 0, 0.0, np.zeros(size)
        for k, (f, mesh) in enumerate(zip(self.feedbacks, self.meshes, strict=True)):
            paths.append([])
            column, first = self.durations.start + k, slice(node, node + n)
            for steps in mesh.segments:
                own, end = slice(node, node + n), slice(size + node, size + node + n)
                if jacobian:
                    path, derivative = f.flow.linearise(Y[own], w[k], Y[column], steps)
                    slopes[end, own], gradient[own] = derivative[:n, :n], derivative[n, :n]
                    slopes[end, column] = derivative[:n, n]
                    gradient[column] += derivative[n, n]
                else:
                    path = f.flow.advance(Y[own], w[k], Y[column], steps)
                paths[-1].append(path)
                raw[end], cost, node = path[-1, :n], cost + path[-1, n], node + n
            at = self._watch_at[k]
            for point in (first, end):
                values, gradients = f.linearised(raw[point], w[k])
                raw[at : at + len(values)] = values
                if jacobian:
                    slopes[at : at + len(values)] = gradients.reshape(-1, n) @ slopes[point]
                at += len(values)
        both = np.r_[:n, end]
        ends = model.at_ends(raw[:n], raw[end], theta, self._sides)
        raw[at:] = ends.psi
        residual, room = self._equal @ raw, self._room @ raw
        for row, arc, scale in self._levels:
            residual[row] -= (self.rules.level(arc, theta) or 0.0) / scale
        cost = (cost + ends.phi) / self.scales.cost
        if not jacobian:
            return Evaluation(cost, gradient, residual, None, room, slopes[:0], paths, w)
        slopes[at:] = ends.jacobian @ slopes[both]
        gradient = (gradient + ends.gradient @ slopes[both]) * self.scale / self.scales.cost
        slopes *= self.scale
        return Evaluation(
            cost, gradient, residual, self._equal @ slopes, room, self._room @ slopes, paths, w
        )

    def end_room(self, at: Evaluation) -> Array:
        """The room left by the end inequalities."""
        return at.room[len(at.room) - len(self.inequalities) :]
