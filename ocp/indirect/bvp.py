"""The multipoint boundary value problem of a list of arcs, with its exact Jacobian.

It is posed as multiple shooting with a node at every step, and each step is one of Gauss
collocation (`numerics.gauss`). With A arcs, d = 2n components of `z = (x, p)`, and k unknowns v
in an arc's law:

    unknowns                                 rows
    the stages and nodes of each arc         its steps, which leave d of them free
    A durations                              H = 0 at the start; the conditions of each junction
    v at both ends of each arc, 2k           the law there, 2k
    a nu for each costate jump               z at each junction, d: continuity, resets and jumps
    a lambda for each end condition psi      psi = 0;  (p(t0), -p(tf)) = grad(phi + lambda.psi), d

The counts agree, apart from conditions that repeat each other (`theory.junctions`). Unknowns and
rows are scaled by their local sizes. v at the final time, where a law may be singular, is left out,
unless the sizes fade towards it: rounding at the start would then swamp H, so H = 0 is asked for
at the end too. For the method see Stoer and Bulirsch, Introduction to Numerical Analysis,
section 7.3.5.
"""

from copy import copy
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..numerics import tolerances
from ..numerics.condensing import condense
from ..numerics.factor import BlockRows, Factor
from ..numerics.gauss import Steps
from ..numerics.kernels import Array, finite
from ..statement.instance import AtEnds, Instance
from ..statement.model import reset_of
from ..statement.scales import positive
from ..theory.arcs import implied_ends
from ..theory.junctions import AFTER, BEFORE, Junction, Term, entry_terms, junction
from ..theory.structure_guess import StructureGuess
from .functions import normal_of
from .start import FirstIterate

FIRST, LAST = 0, 1  # the two ends of an arc


@dataclass(frozen=True, eq=False)
class Residual:
    residual: Array  # scaled
    cost: float
    psi: Array  # every end condition, imposed or not


@dataclass(frozen=True)
class _Condition:
    """A quantity that must be zero at one end of one arc."""

    arc: int
    end: int
    quantity: str
    index: int


def _place(k: int, term: Term) -> tuple[int, int]:
    """Return the arc, and its end, for a term of the junction that starts arc k."""
    return (k, FIRST) if term.side == AFTER else (k - 1, LAST)


class Bvp:
    """The equations of the module's table, for given arcs on given meshes.

    The scaled unknowns `y` hold the stages, the nodes, and then the slices `durations`, the ends'
    v, `jumps` and `multipliers`. `Y = y * scale` is unscaled, and `guess` is the first y. The end
    conditions that are `imposed` hold as equalities, and those that are `priced` have a multiplier.
    """

    def __init__(
        self, instance: Instance, structure_guess: StructureGuess, meshes: list[Array] | None
    ) -> None:
        """Without `meshes`, they are chosen from the guess."""
        model, n = instance.model, instance.model.n
        self.model, self.arcs, self.active = model, structure_guess.arcs, structure_guess.active
        start = FirstIterate(instance, structure_guess, meshes)
        self.functions, self.constants, self.meshes = start.functions, start.constants, start.meshes
        self.steps, self.scales, self.local = start.steps, start.scales, start.local
        self.sizes, self.sigma = start.sizes, start.constants.sigma
        self.pinned = np.equal(*instance.bounds_on(self.sigma))  # arc, control: it has no room
        # Not on a first mesh, since the law may be singular where a poor guess ends.
        self._fades = meshes is not None and bool(self.local.weight[-1] < tolerances.RESOLUTION)
        first = [*entry_terms(model, self.arcs[0]), Term(AFTER, "H")]
        self.junctions = [Junction(tuple(first))] + [
            junction(instance, a, b, ends[FIRST, :n], u)
            for (a, b), ends, u in zip(
                pairwise(self.arcs), start.ends[1:], start.u[1:], strict=True
            )
        ]
        self._jumps = [(k, term) for k, plan in enumerate(self.junctions) for term in plan.jumps]
        self.first_jump = np.cumsum([0, *(len(plan.jumps) for plan in self.junctions)]).tolist()
        lambdas = self._choose_ends(instance, start.ends[0][FIRST], start.ends[-1][LAST])
        self._lay_out(start, self._guessed_jumps(instance, start), lambdas)
        self._list_conditions()
        self._size_rows(instance)

    def _choose_ends(self, instance: Instance, first: Array, last: Array) -> Array:
        """Pick the end conditions that hold, and give a multiplier to each independent one.

        Return the multipliers that best meet transversality at these first and last (z, v).
        """
        model, n = self.model, self.model.n
        ends, xs = instance.at_ends(first, last, self.sigma), np.tile(self.scales.x, 2)
        jacobian, self.psi_scale = finite(ends.jacobian) * xs, ends.sizes(self.scales.x)
        equalities = [k for k, end in enumerate(model.ends) if end.equality]
        self.priced: list[int] = []
        basis = np.zeros((0, 2 * n))
        for k in [*equalities, *sorted(self.active | implied_ends(model, self.arcs))]:
            row = jacobian[k] / self.psi_scale[k]
            row = row - basis.T @ (basis @ row)
            if (norm := np.linalg.norm(row)) > tolerances.INDEPENDENT:
                self.priced.append(k)
                basis = np.vstack([basis, row / norm])
        self.imposed = sorted({*equalities, *self.priced})
        wanted = finite(np.concatenate([first[n : 2 * n], -last[n : 2 * n]]) - ends.gradient) * xs
        self._p_sizes = self.sizes.node[[0, -1], n:].ravel()
        # A multiplier is as large as it takes to move one of the costates by its size.
        self._lambda_sizes = 1 / np.abs(jacobian[self.priced] / xs / self._p_sizes).max(axis=1)
        return np.asarray(np.linalg.lstsq(jacobian[self.priced].T, wanted)[0])

    def _guessed_jumps(self, instance: Instance, start: FirstIterate) -> Array:
        """Return a first value for each costate jump nu.

        A touch point's is read from the guess, since on a degenerate boundary arc the equations do
        not fix it. Any other enters them linearly, so it can start from zero.
        """
        n, w, nus = self.model.n, self.constants(instance), np.zeros(len(self._jumps))
        for row, (k, term) in enumerate(self._jumps):
            if term.quantity == "c" and term in self.junctions[k].conditions:
                before, after = start.ends[k - 1][LAST, : 2 * n], start.ends[k][FIRST, : 2 * n]
                normal, _ = self._normal(k, term, after[:n], w)
                normal, gap = normal * self.scales.x, (before - after)[n:] * self.scales.x
                nus[row] = finite(gap @ normal / (normal @ normal))
        return nus

    def _lay_out(self, start: FirstIterate, nus: Array, lambdas: Array) -> None:
        """Give each unknown its place in y, its size and its first value."""
        steps, d, count = self.steps, self.steps.d, len(self.arcs)
        self.durations = slice(steps.nodes.stop, steps.nodes.stop + count)
        guess = [start.Y, np.array(start.durations)]
        sizes = [self.sizes.of_unknowns(steps), np.full(count, self.scales.time)]
        self._ends: list[Array] = []  # arc: its FIRST or LAST, and where that (z, v) is in y
        place = self.durations.stop
        for k, (values, v_sizes) in enumerate(zip(start.ends, start.end_sizes, strict=True)):
            kept, width = len(self._ends_with_v(k)), values.shape[1] - d
            v = place + np.arange(kept * width).reshape(kept, width)
            z = steps.nodes.start + d * steps.ends[k, :, None] + np.arange(d)
            self._ends.append(np.hstack([z, v[[0, -1]]]))
            guess.append(values[:kept, d:].ravel())
            sizes.append(v_sizes[:kept].ravel())
            place += v.size
        self.jumps = slice(place, place + len(self._jumps))
        self.multipliers = slice(self.jumps.stop, self.jumps.stop + len(lambdas))
        ranges = {"c": self.scales.c, "g": self.scales.g}
        nu_sizes = [
            self.local.weight[steps.first[k]] * self.scales.cost / ranges[term.quantity][term.index]
            for k, term in self._jumps
        ]
        self.scale = np.concatenate([*sizes, nu_sizes, self._lambda_sizes])
        self.guess = np.concatenate([*guess, nus, lambdas]) / self.scale

    def _ends_with_v(self, k: int) -> tuple[int, ...]:
        """Return the ends of arc k at which v is an unknown."""
        return (FIRST, LAST) if k < len(self.arcs) - 1 or self._fades else (FIRST,)

    def _list_conditions(self) -> None:
        """List what must be zero at the arcs' ends, and where `evaluate` finds each of those.

        The ends of all the arcs that share a law are evaluated in one call.
        """
        self._conditions = [
            _Condition(*_place(k, term), term.quantity, term.index)
            for k, plan in enumerate(self.junctions)
            for term in plan.conditions
        ]
        for k, f in enumerate(self.functions):
            for end in self._ends_with_v(k):
                count = f.dae.width - f.dae.d
                self._conditions += [_Condition(k, end, "equations", i) for i in range(count)]
        if self._fades:
            self._conditions.append(_Condition(len(self.arcs) - 1, LAST, "H", 0))
        self._by_law, offsets, offset = [], {}, 0
        for f in dict.fromkeys(self.functions):
            arcs = [k for k, of_arc in enumerate(self.functions) if of_arc is f]
            self._by_law.append((f, np.vstack([self._ends[k] for k in arcs]), np.repeat(arcs, 2)))
            for place in ((k, end) for k in arcs for end in (FIRST, LAST)):
                offsets[place], offset = offset, offset + f.watched.size
        self._picked = [
            offsets[c.arc, c.end] + self.functions[c.arc].watched.row(c.quantity, c.index)
            for c in self._conditions
        ]

    def _size_rows(self, instance: Instance) -> None:
        """Scale each condition by how far it moves when its arguments move by their sizes."""
        gradients = self._gradients(self.guess * self.scale, self.constants(instance))
        conditions = positive(np.array([np.abs(row).sum() for row in gradients]))
        at_junctions = self.sizes.node[self.steps.ends[1:, FIRST]].ravel()
        self._outer_sizes = np.concatenate(
            [conditions, at_junctions, self.psi_scale[self.imposed], self._p_sizes]
        )
        self._row_sizes = np.concatenate([self.sizes.of_rows(self.steps), self._outer_sizes])

    def on(self, meshes: list[Array]) -> "Bvp":
        """Return a copy whose breaks have moved a little, so that its unknowns and sizes stay."""
        moved = copy(self)
        moved.meshes, moved.steps = meshes, Steps([f.dae for f in self.functions], meshes)
        return moved

    def end_multipliers(self, Y: Array) -> Array:
        """Return the multiplier of every end condition, with zero for those that have none."""
        multipliers = np.zeros(len(self.model.ends))
        multipliers[self.priced] = Y[self.multipliers]
        return multipliers

    def at_ends(self, instance: Instance, Y: Array) -> AtEnds:
        z = self.steps.node_values(Y)
        return instance.at_ends(z[0], z[-1], self.sigma, self.end_multipliers(Y))

    def evaluate(self, instance: Instance, y: Array) -> Residual:
        """Return the residual at `y`. Its rows are those of the steps, the conditions, z at each
        junction, psi, and transversality."""
        n, Y, w = self.model.n, y * self.scale, self.constants(instance)
        inner, running = self.steps.residual(Y, w, Y[self.durations])
        watched = [f.along.at_each(Y[at], w[arcs])[0].ravel() for f, at, arcs in self._by_law]
        z, ends = self.steps.node_values(Y), self.at_ends(instance, Y)
        before, after = z[self.steps.ends[:-1, LAST]], z[self.steps.ends[1:, FIRST]]
        for nu, (k, term) in zip(Y[self.jumps], self._jumps, strict=True):
            z_side = (before, after)[term.side][k - 1]
            normal, _ = self._normal(k, term, z_side[:n], w)
            z_side[n:] += nu * normal if term.side == AFTER else -nu * normal
        for k, plan in enumerate(self.junctions[1:] if self.model.resets else ()):
            if plan.resets:
                reset = reset_of(self.model, plan.resets)
                before[k, :n], R_x, _ = reset(
                    before[k, :n], instance.theta, self.sigma[k], after[k, n:]
                )
                after[k, n:] = after[k, n:] @ R_x
        rows = [
            inner,
            np.concatenate(watched)[self._picked],
            (after - before).ravel(),
            ends.psi[self.imposed],
            np.concatenate([z[0, n:], -z[-1, n:]]) - ends.gradient,
        ]
        return Residual(np.concatenate(rows) / self._row_sizes, running + ends.phi, ends.psi)

    def linearise(self, instance: Instance, y: Array) -> Factor | None:
        """Return the factorised Jacobian of `evaluate`, or None if it is singular or not finite."""
        Y, w, d = y * self.scale, self.constants(instance), self.steps.d
        rows = BlockRows(self._column(len(y)))
        for c, row in zip(self._conditions, self._gradients(Y, w), strict=True):
            blocks = [(self._node_column(c.arc, c.end), row[None, :d])]
            if len(row) > d:
                blocks.append((self._column(self._ends[c.arc][c.end, d]), row[None, d:]))
            rows.add(*blocks)
        for k in range(1, len(self.arcs)):
            rows.add(
                *self._junction_blocks(instance, Y, w, k, self.jumps.start + self.first_jump[k])
            )
        self._add_ends(rows, self.at_ends(instance, Y))
        return condense(self.steps, self.sizes, Y, w, Y[self.durations], rows, self._outer_sizes)

    def _normal(self, k: int, term: Term, x: Array, w: Array) -> tuple[Array, Array]:
        """Return the gradient and Hessian of a jump's constraint or guard, where arc k starts."""
        arc, _ = _place(k, term)
        gradient, hessian = normal_of(self.model, term.quantity, term.index)(x, w[arc])
        return gradient, hessian

    def _node_column(self, arc: int, end: int) -> int:
        """Return the first column of z at an arc's end, in the *outer* rows.

        Those are all but the steps' rows. Their unknowns are the arcs' end nodes, and then all of y
        from the durations on.
        """
        return self.steps.d * (2 * arc + end)

    def _column(self, index: int) -> int:
        """Return the column in the outer rows of `y[index]`, which lies beyond the nodes."""
        return self._node_column(len(self.arcs), FIRST) + int(index) - self.durations.start

    def _gradients(self, Y: Array, w: Array) -> list[Array]:
        """Return the gradient of each condition, in the scaled (z, v) of its end."""
        known: dict[tuple[int, int, bool], Array] = {}
        found = []
        for c in self._conditions:
            f, at, rates = self.functions[c.arc], self._ends[c.arc][c.end], c.quantity == "c_rate"
            if (key := (c.arc, c.end, rates)) not in known:
                known[key] = f.gradients(Y[at], w[c.arc], rates) * self.scale[at]
            found.append(known[key][c.index if rates else f.watched.row(c.quantity, c.index)])
        return found

    def _junction_blocks(
        self, instance: Instance, Y: Array, w: Array, k: int, first_jump: int
    ) -> list[tuple[int, Array]]:
        """Return the Jacobian of the rows of z where arc k starts, as (first column, block) pairs.

        The rows are `(x+ - R(x-), R_x^T (p+ + sum nu grad) - (p- - sum nu grad))`.
        """
        n, d, plan = self.model.n, self.steps.d, self.junctions[k]
        at = self._ends[k - 1][LAST, :d], self._ends[k][FIRST, :d]
        blocks, by_nu = (-np.eye(d), np.eye(d)), np.zeros((d, len(plan.jumps)))
        q = Y[at[AFTER][n:]]
        for i, term in enumerate(plan.jumps):
            x, nu = Y[at[term.side][:n]], Y[first_jump + i]
            by_nu[n:, i], bend = self._normal(k, term, x, w)
            blocks[term.side][n:, :n] += nu * bend
            q = q + (term.side == AFTER) * nu * by_nu[n:, i]
        if plan.resets:
            _, R_x, bend = reset_of(self.model, plan.resets)(
                Y[at[BEFORE][:n]], instance.theta, self.sigma[k - 1], q
            )
            blocks[BEFORE][:n, :n] = -R_x
            blocks[BEFORE][n:, :n] += bend
            blocks[AFTER][n:] = R_x.T @ blocks[AFTER][n:]
            later = [term.side == AFTER for term in plan.jumps]
            by_nu[n:, later] = R_x.T @ by_nu[n:, later]
        return [
            (self._node_column(k - 1, LAST), blocks[BEFORE] * self.scale[at[BEFORE]]),
            (self._node_column(k, FIRST), blocks[AFTER] * self.scale[at[AFTER]]),
            (self._column(first_jump), by_nu * self.scale[first_jump:][: len(plan.jumps)]),
        ]

    def _add_ends(self, rows: BlockRows, ends: AtEnds) -> None:
        """Add the rows of psi, and of transversality."""
        n, sizes = self.model.n, self.sizes.node
        first, last = self._node_column(0, FIRST), self._node_column(len(self.arcs) - 1, LAST)
        psi = ends.jacobian[self.imposed]
        rows.add((first, psi[:, :n] * sizes[0, :n]), (last, psi[:, n:] * sizes[-1, :n]))
        by_lambda = -ends.jacobian[self.priced].T * self._lambda_sizes
        rows.add(
            (first, np.hstack([-ends.hessian[:, :n], np.eye(2 * n, n)]) * sizes[0]),
            (last, np.hstack([-ends.hessian[:, n:], -np.eye(2 * n, n, -n)]) * sizes[-1]),
            (self._column(self.multipliers.start), by_lambda),
        )
