"""The small nonlinear program of a list of arcs. Unknowns: the state at each node, and durations."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arcs import BANGS, Arc, Sketch
from ..laws import constants
from ..mesh import Mesh, first_mesh
from ..model import Model
from ..numeric import Array
from ..scales import measure_sketch, positive, sensitivity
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
        nodes = sum(len(mesh.steps) for mesh in self.meshes)
        self.scale = np.concatenate(
            [np.tile(self.scales.x, nodes), np.full(len(self.arcs), self.scales.time)]
        )
        self.durations = slice(nodes * model.n, len(self.scale))
        self._identity = np.diag(self.scale)
        self.limits = [self._limits(k) for k in range(len(self.arcs))]
        self._rows = [[limit.row for limit in limits] for limits in self.limits]
        self._factors = [np.array([limit.factor for limit in limits]) for limits in self.limits]
        self._sides = np.array(self.arcs[0].sides, float), np.array(self.arcs[-1].sides, float)
        self._equalities = [k for k, end in enumerate(model.ends) if end.equality]
        self._inequalities = [
            k for k, end in enumerate(model.ends) if not end.equality and end.constraint is None
        ]
        starts = [piece.z(np.zeros(1))[0, : model.n] for piece in sketch.pieces]
        ends = np.concatenate([starts[0], sketch.pieces[-1].z(np.ones(1))[0, : model.n]])
        dpsi = model.boundary(ends, theta, *self._sides, np.zeros(len(model.ends)))[2]
        self._psi_scale = positive(sensitivity(dpsi[None], np.tile(self.scales.x, 2)))
        self._sizes = [
            positive(sensitivity(f.linearised(x, own)[1][None], self.scales.x))
            for f, x, own in zip(self.feedbacks, starts, w, strict=True)
        ]

    def start(self, sketch: Sketch) -> Array:
        """The unknowns of a sketch with these arcs."""
        pairs = zip(sketch.pieces, self.meshes, strict=True)
        nodes = [piece.z(mesh.edges[:-1])[:, : self.model.n].ravel() for piece, mesh in pairs]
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

    def evaluate(self, y: Array, theta: Array, jacobian: bool = False) -> Evaluation:
        model, n, Y, xs = self.model, self.model.n, y * self.scale, self.scales.x
        identity = self._identity if jacobian else self._identity[:, :0]
        w = [constants(model, arc, theta) for arc in self.arcs]
        equal: list[tuple[Array, Array]] = []
        room = [(y[self.durations], identity[self.durations] / self.scales.time)]
        paths: list[list[Array]] = []
        node, cost, gradient = 0, 0.0, np.zeros(identity.shape[1])
        end, dend = Y[:n], identity[:n]
        before = (np.zeros(0), identity[:0])

        def watch(k: int, x: Array, dx: Array) -> tuple[Array, Array]:
            values, slopes = self.feedbacks[k].linearised(x, w[k])
            slopes = slopes.reshape(len(values), n) @ dx
            rows, factors = self._rows[k], self._factors[k]
            room.append((values[rows] * factors, slopes[rows] * factors[:, None]))
            return values, slopes

        for k, (f, mesh) in enumerate(zip(self.feedbacks, self.meshes, strict=True)):
            paths.append([])
            column = self.durations.start + k
            for i, (fraction, steps) in enumerate(mesh.segments):
                x, dx = Y[node : node + n], identity[node : node + n]
                if node:
                    equal.append(((x - end) / xs, (dx - dend) / xs[:, None]))
                after = watch(k, x, dx)
                if not i:
                    equal += self._entry(k, theta, before, after)
                if jacobian:
                    path, derivative = f.flow.linearise(x, w[k], fraction * Y[column], steps)
                    moved = derivative[:, :n] @ dx + fraction * np.outer(
                        derivative[:, n], identity[column]
                    )
                    dend, gradient = moved[:n], gradient + moved[n]
                else:
                    path = f.flow.advance(x, w[k], fraction * Y[column], steps)
                paths[-1].append(path)
                node, end, cost = node + n, path[-1, :n], cost + path[-1, n]
            before = watch(k, end, dend)
        both, dboth = np.concatenate([Y[:n], end]), np.concatenate([identity[:n], dend])
        phi, psi, dpsi, dphi, _ = model.boundary(
            both, theta, *self._sides, np.zeros(len(model.ends))
        )
        psi, dpsi = (
            psi / self._psi_scale,
            dpsi.reshape(-1, 2 * n) @ dboth / self._psi_scale[:, None],
        )
        equal.append((psi[self._equalities], dpsi[self._equalities]))
        room.append((-psi[self._inequalities], -dpsi[self._inequalities]))
        residual, matrix = (np.concatenate(parts) for parts in zip(*equal, strict=True))
        rooms, room_matrix = (np.concatenate(parts) for parts in zip(*room, strict=True))
        return Evaluation(
            (cost + phi[0]) / self.scales.cost,
            (gradient + dphi @ dboth) / self.scales.cost,
            residual,
            matrix if jacobian else None,
            rooms,
            room_matrix,
            paths,
            w,
        )

    def _entry(
        self, k: int, theta: Array, before: tuple[Array, Array], after: tuple[Array, Array]
    ) -> list[tuple[Array, Array]]:
        """The equalities at the start of arc k, from what is watched on its two sides."""
        arc, watched, scales = self.arcs[k], self.feedbacks[k].watched, self.scales
        wanted = []  # row, its value, its size
        if arc.held and (level := self.rules.level(arc, theta)) is not None:
            i = self.model.constraints.index(arc.held)
            wanted.append((watched.row("c", i), level, scales.c[i]))
        locus = watched.rows["locus"]
        wanted += [(row, 0.0, self._sizes[k][row]) for row in range(locus.start, locus.stop)]
        previous = self.arcs[max(k - 1, 0)]
        for i, (a, b) in enumerate(zip(previous.sides, arc.sides, strict=True)):
            if a != b:
                wanted.append((watched.row("g", i), 0.0, scales.g[i]))
        values, slopes = after
        rows = [
            ((values[[row]] - value) / size, slopes[[row]] / size) for row, value, size in wanted
        ]
        if (previous, arc) in self.rules.tangent:
            j = [j for j, law in enumerate(arc.laws) if law != previous.laws[j]]
            rows.append(
                (
                    (values[j] - before[0][j]) / scales.u[j],
                    (slopes[j] - before[1][j]) / scales.u[j, None],
                )
            )
        return rows

    def end_room(self, at: Evaluation) -> Array:
        """The room left by the end inequalities."""
        return at.room[len(at.room) - len(self._inequalities) :]
