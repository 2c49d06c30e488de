"""The multiple shooting function of a list of arcs, with its exact Jacobian.

Unknowns: (x, p) at each node, each arc's duration, each jump, and each end condition's
multiplier. Unknowns and rows are scaled.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, repeat

import numpy as np

from ..numerics import tolerances
from ..numerics.kernels import Array
from ..numerics.mesh import Mesh, first_mesh
from ..statement.model import Model
from ..statement.scales import measure_sketch, positive
from ..theory.arcs import Piece, Sketch
from ..theory.junctions import AFTER, Junction, Term, entry_terms, junction
from ..theory.laws import constants, implied_ends
from .functions import ArcFunctions, curvature, functions_of

NEAR_LOCUS = 0.3  # a guess that is further off than this, scaled, is left to Newton


@dataclass(frozen=True, eq=False)
class Evaluation:
    residual: Array
    jacobian: Array | None
    labels: list[tuple[str, int]]  # the kind of each block of rows, and their number
    paths: list[list[Array]]  # arc, segment: the Runge-Kutta steps
    w: list[Array]
    cost: float
    psi: Array


class _Rows:
    def __init__(self, columns: int) -> None:
        self.columns = columns
        self.values: list[Array] = []
        self.blocks: list[Array] = []
        self.labels: list[tuple[str, int]] = []

    def add(self, label: str, values: Array, jacobian: Array, scale: Array) -> None:
        self.values.append(values / scale)
        self.labels.append((label, len(values)))
        if self.columns:
            self.blocks.append(jacobian / scale[:, None])


@dataclass(frozen=True, eq=False)
class _Point:
    """(x, p) at an end of an arc, with its Jacobian in the unknowns."""

    arc: int
    z: Array
    dz: Array
    w: Array


def _on_its_locus(f: ArcFunctions, piece: Piece, w: Array, sizes: Array) -> Piece:
    """A singular guess moved onto H1 = H01 = 0, off which its control is wild."""
    if "singular" not in piece.arc.laws:
        return piece
    rows = f.conditions.rows["entry"]

    def projected(s: Array) -> Array:
        points = piece.z(s)
        for _ in range(2):
            values, jacobians = f.at_each(points, w)
            A = np.nan_to_num(jacobians[:, rows] * sizes, posinf=0, neginf=0)
            norms = positive(np.linalg.norm(A, axis=2, keepdims=True))
            move = (
                np.linalg.pinv(A / norms, tolerances.NEAR_ZERO) @ (values[:, rows, None] / norms)
            )[..., 0]
            points = points - np.where(
                np.abs(move).max(axis=1, keepdims=True) < NEAR_LOCUS, move * sizes, 0
            )
        return points

    return replace(piece, z=projected)


class Shooting:
    def __init__(
        self,
        model: Model,
        theta: Array,
        sketch: Sketch,
        meshes: list[Mesh] | None,
        cells: Array | None,
    ) -> None:
        """Without `meshes` it makes its own, as fine as any `cells`, in time from the start."""
        self.model, self.arcs, self.active = model, sketch.arcs, sketch.active
        self.functions = [functions_of(model, arc) for arc in self.arcs]
        w = [constants(model, arc, theta) for arc in self.arcs]
        if meshes is None:  # the guess is a rough one
            x, p = np.split(
                np.concatenate([piece.z(np.linspace(0, 1, 5)) for piece in sketch.pieces]),
                2,
                axis=1,
            )
            sizes = np.concatenate([np.ptp(x[:, :-1], axis=0), [0], np.abs(p).max(axis=0)])
            sketch = replace(
                sketch,
                pieces=tuple(map(_on_its_locus, self.functions, sketch.pieces, w, repeat(sizes))),
            )
        n, pieces = model.n, sketch.pieces
        self.scales = scales = measure_sketch(
            model, theta, sketch, [f.along for f in self.functions], w
        )
        self.meshes = meshes or [
            first_mesh(f.flow, piece, own, sketch.horizon)
            for f, piece, own in zip(self.functions, pieces, w, strict=True)
        ]
        if cells is not None:
            lengths = np.abs([piece.duration for piece in pieces]).clip(tolerances.NOISE)
            arcs = zip(self.meshes, np.cumsum(lengths), lengths, strict=True)
            self.meshes = [mesh.as_fine_as(1 + (cells - end) / d) for mesh, end, d in arcs]
        nodes = [piece.z(mesh.nodes) for piece, mesh in zip(pieces, self.meshes, strict=True)]
        self.junctions = [Junction(tuple(entry_terms(model, self.arcs[0])), ())] + [
            junction(model, a, b, z[0, :n], theta)
            for (a, b), z in zip(pairwise(self.arcs), nodes[1:], strict=True)
        ]
        self._sides = sketch.sigma
        self._z_scale = scales.z
        self._choose_ends(theta, nodes[0][0], pieces[-1].z(np.ones(1))[0])
        jumps = [term for j in self.junctions for term in j.jumps]
        parts = [
            np.tile(scales.z, sum(map(len, nodes))),
            np.full(len(pieces), scales.time),
            np.array([scales.cost / self.scale_of(0, term) for term in jumps]),
            scales.cost / self.psi_scale[self.priced],
        ]
        self.scale = np.concatenate(parts)
        ends = np.cumsum([len(part) for part in parts]).tolist()
        self.durations, self.jumps, self.multipliers = (slice(a, b) for a, b in pairwise(ends))
        self._condition_scales = [
            np.array([self.scale_of(k, term) for term in j.conditions])
            for k, j in enumerate(self.junctions)
        ]
        guess = [
            *(z.ravel() for z in nodes),
            [piece.duration for piece in pieces],
            np.zeros(len(jumps)),
        ]
        self.guess = np.concatenate([*guess, self._multipliers]) / self.scale

    @cached_property
    def _identity(self) -> Array:
        return np.eye(len(self.scale))

    def _choose_ends(self, theta: Array, first: Array, last: Array) -> None:
        """Pick the end conditions that hold, and give a multiplier to each independent one."""
        model, n = self.model, self.model.n
        ends, xs = model.at_ends(first, last, theta, self._sides), np.tile(self.scales.x, 2)
        jacobian, self.psi_scale = np.nan_to_num(ends.jacobian) * xs, ends.sizes(self.scales.x)
        equalities = [k for k, end in enumerate(model.ends) if end.equality]
        self.priced: list[int] = []
        basis = np.zeros((0, 2 * n))
        for k in [*equalities, *sorted(self.active | implied_ends(model, self.arcs))]:
            row = jacobian[k] / self.psi_scale[k]
            row = row - basis.T @ (basis @ row)
            if (norm := np.linalg.norm(row)) > tolerances.NEAR_ZERO:
                self.priced.append(k)
                basis = np.vstack([basis, row / norm])
        self.imposed = sorted({*equalities, *self.priced})
        wanted = np.nan_to_num(np.concatenate([first[n:], -last[n:]]) - ends.gradient) * xs
        self._multipliers = np.linalg.lstsq(jacobian[self.priced].T, wanted, rcond=None)[0]

    def scale_of(self, k: int, term: Term) -> float:
        """The size of a term at the junction that starts arc k."""
        s = self.scales
        if term.quantity == "entry":
            arc, law = self.arcs[k], self.functions[k].law
            if law.on_switching[term.index]:
                base = s.switching[arc.laws.index(arc.held or "singular")]
            else:
                base = s.c[self.model.constraints.index(str(arc.held))]
            return float(base * (s.H / s.cost) ** law.entry_orders[term.index])
        sizes: dict[str, Sequence[float] | Array] = {
            "H": [s.H],
            "switching": s.switching,
            "c": s.c,
            "c_rate": s.c * s.H / s.cost,
            "g": s.g,
        }
        return float(sizes[term.quantity][term.index])

    def evaluate(self, theta: Array, y: Array, jacobian: bool = False) -> Evaluation:
        model, size, Y = self.model, 2 * self.model.n, y * self.scale
        identity = self._identity if jacobian else np.zeros((len(y), 0))
        rows = _Rows(identity.shape[1])
        w = [constants(model, arc, theta) for arc in self.arcs]
        paths: list[list[Array]] = []
        node, jump, cost = 0, self.jumps.start, 0.0
        first = end = _Point(0, Y[:size], identity[:size], w[0])
        for k, (f, mesh) in enumerate(zip(self.functions, self.meshes, strict=True)):
            paths.append([])
            column = self.durations.start + k
            for i, steps in enumerate(mesh.segments):
                start = _Point(k, Y[node : node + size], identity[node : node + size], w[k])
                if i:
                    rows.add("shooting", start.z - end.z, start.dz - end.dz, self._z_scale)
                else:
                    self._join(rows, k, end, start, Y[jump:], identity[jump:])
                    jump += len(self.junctions[k].jumps)
                dz = np.zeros_like(start.dz)
                if jacobian:
                    path, derivative = f.flow.linearise(start.z, w[k], Y[column], steps)
                    dz[:, node : node + size] = derivative[:size, :size]
                    dz[:, column] = derivative[:size, size]
                else:
                    path = f.flow.advance(start.z, w[k], Y[column], steps)
                end = _Point(k, path[-1, :size], dz, w[k])
                paths[-1].append(path)
                node, cost = node + size, cost + path[-1, size]
        phi, psi = self._close(
            rows, first, end, theta, Y[self.multipliers], identity[self.multipliers]
        )
        matrix = np.concatenate(rows.blocks) * self.scale if jacobian else None
        return Evaluation(
            np.concatenate(rows.values), matrix, rows.labels, paths, w, cost + phi, psi
        )

    def _join(
        self, rows: _Rows, k: int, before: _Point, after: _Point, nu: Array, dnu: Array
    ) -> None:
        """The rows of the junction that starts arc k."""
        n, points, plan = self.model.n, (before, after), self.junctions[k]
        known: dict[tuple[int, bool], tuple[Array, Array]] = {}

        def look_up(term: Term) -> tuple[float, Array]:
            point, rates = points[term.side], term.quantity == "c_rate"
            f = self.functions[point.arc]
            if (term.side, rates) not in known:
                known[term.side, rates] = f.at_junction(point.z, point.w, rates)
            values, gradients = known[term.side, rates]
            row = term.index if rates else f.conditions.row(term.quantity, term.index)
            return values[row], gradients[row]

        if plan.conditions:
            found = [(*look_up(term), points[term.side].dz) for term in plan.conditions]
            values = np.array([value for value, _, _ in found])
            jacobian = np.array([gradient @ dz for _, gradient, dz in found])
            rows.add("junctions", values, jacobian, self._condition_scales[k])
        if k == 0:
            H, gradient = look_up(Term(AFTER, "H"))
            rows.add(
                "hamiltonian", np.array([H]), gradient[None] @ after.dz, np.array([self.scales.H])
            )
            return
        gap, dgap = after.z - before.z, after.dz - before.dz
        for i, term in enumerate(plan.jumps):
            point, normal = points[term.side], look_up(term)[1][:n]
            gap[n:] += nu[i] * normal
            if rows.columns:
                row = term.index + (len(self.model.constraints) if term.quantity == "g" else 0)
                bend = curvature(self.model, point.z[:n], point.w, row)
                dgap[n:] += np.outer(normal, dnu[i]) + nu[i] * bend @ point.dz[:n]
        rows.add("shooting", gap, dgap, self._z_scale)

    def _close(
        self, rows: _Rows, first: _Point, last: _Point, theta: Array, lam: Array, dlam: Array
    ) -> tuple[float, Array]:
        """Add the end and transversality conditions. Return the terminal cost and psi."""
        model, n = self.model, self.model.n
        multipliers = np.zeros(len(model.ends))
        multipliers[self.priced] = lam
        ends = model.at_ends(first.z, last.z, theta, self._sides, multipliers)
        dx, dp = np.vstack([first.dz[:n], last.dz[:n]]), np.vstack([first.dz[n:], -last.dz[n:]])
        held = self.imposed
        rows.add("end_conditions", ends.psi[held], ends.jacobian[held] @ dx, self.psi_scale[held])
        gap = np.concatenate([first.z[n:], -last.z[n:]]) - ends.gradient
        dgap = dp - ends.hessian @ dx - ends.jacobian[self.priced].T @ dlam
        rows.add("transversality", gap, dgap, np.tile(self._z_scale[n:], 2))
        return ends.phi, ends.psi
