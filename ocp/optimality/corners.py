"""The second variation at the junctions and the ends.

One move makes all of it. To follow a field f for a short time s, with the costate's rate p',

    xi -> xi + s f,    form += 2 s p'.xi + s^2 p'.f.

A junction that comes later by s follows the arc before it for s, and the arc after it for -s
(Osmolovskii and Maurer 2012, chapter 2; Agrachev, Stefani and Zezza 2002). Between the two moves
come the junction's own conditions and resets, and `-nu c''` for each jump of the costate.

A singular control may have an impulse at each end of its arc, which is the same move along f_u.
That closes the space in Goh's norm, and takes the place of moving the junction.
"""

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..indirect.functions import normal_of
from ..numerics import tolerances
from ..numerics.forms import Ends, Link
from ..numerics.kernels import Array, pattern
from ..statement.graph import is_linear, is_smooth
from ..statement.model import Model, action_on, per_model, reset_of
from ..theory.arcs import OPPOSITE, capped
from ..theory.junctions import AFTER, BEFORE, Term
from .accessory import Accessory, Side
from .cone import changes_there
from .nodes import Undecided

TO_A_MISSING_BOUND = 1e3  # scales, to a bound that is missing


class _Jump(NamedTuple):
    term: Term
    nu: float
    normal: Array
    bend: Array


class Corner:
    """A link of the chain that takes no time, while it is being built."""

    def __init__(self, n: int, most: int) -> None:
        self.n = self.size = n
        self.xi, self.forms = np.eye(n, n + most), np.zeros((2, n + most, n + most))
        self.rows: list[Array] = []
        self.time: int | None = None  # the unknown that moves the junction
        self.repeats = 0  # rows that may well follow from earlier ones
        self.doubt: str | None = None  # why the space may not hold the whole cone
        self.subspaces_differ = False  # the critical subspace and the extended one, here

    def unknown(self, in_norm: bool) -> int:
        """Add an unknown, and return its place. One that is not in the norm may repeat another, and
        is given a trace of the form."""
        k, self.size = self.size, self.size + 1
        self.forms[:, k, k] = (0, 1) if in_norm else (tolerances.TRACE, tolerances.NEWTON)
        return k

    def follow(self, k: int, f: Array, p_rate: Array, sign: float = 1.0) -> None:
        pull = sign * p_rate @ self.xi
        self.forms[0, k] += pull
        self.forms[0, :, k] += pull
        self.forms[0, k, k] += p_rate @ f
        self.xi[:, k] += sign * f

    def impulses(self, side: Side) -> None:
        for direction in side.singular.T:
            if length := np.abs(side.B @ direction).max():
                self.follow(
                    self.unknown(False), *(M @ direction / length for M in (side.B, side.C))
                )

    def switch(self, before: Side, after: Side) -> int:
        k = self.unknown(True)
        self.follow(k, before.f, before.p_rate)
        self.follow(k, after.f, after.p_rate, -1)
        return k

    def add(self, matrix: Array) -> None:
        self.forms[0] += self.xi.T @ matrix @ self.xi

    def keep(self, gradient: Array) -> None:
        self.rows.append(gradient[: self.n] @ self.xi)

    def link(self) -> Link:
        k, rows = self.size, np.reshape(self.rows, (len(self.rows), self.xi.shape[1]))
        return Link(self.forms[:, :k, :k], self.xi[:, :k], rows[:, :k])


def _with_control(side: Side, change: Array) -> Side:
    return replace(side, f=side.f + side.B @ change, p_rate=side.p_rate + side.C @ change)


class Corners:
    def __init__(self, accessory: Accessory, is_extended: bool) -> None:
        self.accessory, self.bvp_solution, self.weak = (
            accessory,
            accessory.bvp_solution,
            accessory.weak,
        )
        self.model, self.scales, self.is_extended = accessory.model, accessory.scales, is_extended
        bvp = self.bvp = self.bvp_solution.bvp
        self.Y = self.bvp_solution.y * bvp.scale
        self.controls = slice(2 * self.model.n, 2 * self.model.n + self.model.m)

    def _corner(self) -> Corner:
        return Corner(self.model.n, 3 * self.model.m + 1)

    def _slopes(self, i: int, side: Side) -> Array:
        return self.accessory.limit_slopes(i, side.point[None], side.sigma)[0]

    def _enter(self, corner: Corner, k: int, side: Side, held: set[int], may_repeat: bool) -> None:
        """A limit is kept along arc k by its last derivative, so the others start at 0."""
        for i in self.accessory.active_sets[k][1]:
            if not self.model.mixed[i] and i not in held:
                for gradient in self._slopes(i, side)[:-1]:
                    corner.keep(gradient)
                    corner.repeats += may_repeat

    def _newborn(self, corner: Corner, end: int, side: Side) -> None:
        """Where a switching function is zero at an end of the horizon, a switch can come in."""
        for j in (j for place, j in self.weak.switches if place == end):
            mode = OPPOSITE[self.bvp.arcs[end].controls[j]]
            gap = self.bvp_solution.bounds[mode == "max"][end, j] - side.point[self.controls][j]
            change = np.eye(self.model.m)[j] * np.clip(
                gap / self.scales.u[j], -TO_A_MISSING_BOUND, TO_A_MISSING_BOUND
            )
            k, other = corner.unknown(True), _with_control(side, change)
            for beside, sign in ((side, -1), (other, 1))[:: 1 if end else -1]:
                corner.follow(k, beside.f, beside.p_rate, sign)

    def start(self, side: Side) -> Corner:
        corner = self._corner()
        self._newborn(corner, 0, side)
        self._enter(corner, 0, side, set(), True)
        corner.impulses(side)
        return corner

    def finish(self, side: Side) -> Corner:
        corner = self._corner()
        corner.impulses(side)
        self._newborn(corner, -1, side)
        corner.time = corner.unknown(True)
        corner.follow(corner.time, side.f, side.p_rate)
        return corner

    def kink(self, f: Array, jump: Array) -> Corner:
        """Return the corner where the state crosses a kink. H'' has a pulse there, so the form
        gains `([p'].xi)^2 / [p'].f`."""
        corner = self._corner()
        if abs(jump @ f) <= tolerances.INDEPENDENT * np.abs(jump).max():
            raise Undecided("it grazes a kink")
        corner.add(np.outer(jump, jump) / (jump @ f))
        return corner

    def junction(self, k: int, before: Side, after: Side, ratio: float, weight: float) -> Corner:
        """Return the corner where arc k starts. `weight` is that of the step before, and `ratio`
        the next one's over it; the corner is scaled as the step before is."""
        corner, plan, (a, b) = (
            self._corner(),
            self.bvp.junctions[k],
            self.bvp.arcs[k - 1 : k + 1],
        )
        after = replace(after, p_rate=after.p_rate * ratio, C=after.C * ratio)
        if plan.is_a_kink:
            return self.kink(before.f, after.p_rate - before.p_rate)
        sides = before, after
        terms = [
            t
            for t in plan.conditions
            if t.quantity in ("c", "c_rate", "g", "above_min", "below_max")
        ]
        terms = [
            t
            for t in terms
            if t.quantity not in ("c", "c_rate") or (k, t.index) not in self.weak.jumps
        ]
        groups = self._groups(k, before, after)
        is_plain = not terms and not plan.jumps
        held = {*self.accessory.active_sets[k - 1][1]} if a.sides == b.sides else set()
        corner.impulses(before)
        if len(groups) > 1 and is_plain and self._are_independent(k, before, after):
            self._in_turn(corner, k, groups, before, after)
        else:
            if len(groups) > 1 and a.sides == b.sides:
                corner.doubt = "several controls switch at one instant"
            if terms or groups or a.sides != b.sides:
                corner.time = corner.unknown(bool(groups) or self._changes_the_rates(k))
                corner.follow(corner.time, before.f, before.p_rate)
            self._at_the_instant(corner, k, terms, sides, weight)
            if corner.time is not None:
                corner.follow(corner.time, after.f, after.p_rate, -1)
        self._enter(corner, k, after, held, a.sides != b.sides or bool(terms))
        corner.impulses(after)
        return corner

    def _changes_the_rates(self, k: int) -> bool:
        """Return whether an event at the start of arc k matters. If not, nor does its time."""
        a, b = self.bvp.arcs[k - 1 : k + 1]
        return any(
            i in self.model.resets or changes_there(self.model, i, a.limits | b.limits)
            for i in np.flatnonzero(np.not_equal(a.sides, b.sides)).tolist()
        ) or (a.sides != b.sides and a.active_set != b.active_set)

    def _groups(self, k: int, before: Side, after: Side) -> list[set[int]]:
        """Return the controls that jump, in groups that each have a cause of their own. A jump that
        an impulse can stand for is left out."""
        model, (a, b) = self.model, self.bvp.arcs[k - 1 : k + 1]
        jump = (after.point - before.point)[self.controls] / self.scales.u
        jumped = set(np.flatnonzero(np.abs(jump) > tolerances.INDEPENDENT).tolist())
        groups = [{j} for j in jumped if model.linear[j] or j not in {*a.free, *b.free}]
        if smooth := jumped.difference(*groups):  # they follow the first other control, if any
            groups[:1] = [smooth.union(*groups[:1])]
        for i in a.limits | b.limits if len(groups) > 1 else ():
            linked = [group for group in groups if group & {*action_on(model, i).controls}]
            groups = [group for group in groups if group not in linked] + [
                set().union(*linked)
            ] * bool(linked)
        if not (impulses := np.hstack([before.singular, after.singular])).size:
            return groups
        parts = [jump * np.isin(range(model.m), [*group]) for group in groups]
        left = [part - impulses @ np.linalg.lstsq(impulses, part)[0] for part in parts]
        return [
            group
            for group, rest in zip(groups, left, strict=True)
            if np.abs(rest).max() > tolerances.INDEPENDENT
        ]

    def _are_independent(self, k: int, before: Side, after: Side) -> bool:
        """Return whether the junction is linear controls that jump, and limits of the state
        alone."""
        jump = np.abs(after.point - before.point)[self.controls] / self.scales.u
        limits = [*self.bvp.arcs[k - 1].limits, *self.bvp.arcs[k].limits]
        smooth = jump[~self.model.linear].max(initial=0) <= tolerances.INDEPENDENT
        return bool(smooth and not self.model.mixed[limits].any())

    def _in_turn(
        self, corner: Corner, k: int, groups: list[set[int]], before: Side, after: Side
    ) -> None:
        """Each group switches at a time of its own. In the other order the form differs by `bracket
        (s1 - s2)^2`: that is taken off on the extended subspace, and added on the other."""
        model, scales, moves = self.model, self.scales, []
        jump, weight = (
            after.point - before.point,
            self.bvp.local.weight[self.bvp.steps.first[k] - 1],
        )
        for group in groups:
            change = jump[self.controls] / scales.u * np.isin(range(model.m), [*group])
            onward = _with_control(before, change)
            for i in self.bvp.arcs[k - 1].limits | self.bvp.arcs[k].limits:
                if group & {*action_on(model, i).controls}:
                    mu = jump[self.controls.stop + i] * scales.time / scales.cost / weight
                    pull = mu * self._slopes(i, before)[0, : model.n]
                    onward = replace(onward, p_rate=onward.p_rate - pull)
            corner.time = corner.switch(before, onward)
            moves.append((corner.time, onward.f - before.f, onward.p_rate - before.p_rate))
            before = onward
        for (i, f_i, p_i), (j, f_j, p_j) in combinations(moves, 2):
            if (bracket := abs(p_i @ f_j - p_j @ f_i)) > tolerances.CHECK:
                corner.subspaces_differ, sign = True, -1 if self.is_extended else 1
                corner.forms[0, [i, j, i, j], [i, j, j, i]] += (
                    sign * bracket * np.array([1, 1, -1, -1])
                )

    def _at_the_instant(
        self, corner: Corner, k: int, terms: list[Term], sides: tuple[Side, Side], weight: float
    ) -> None:
        """The conditions on the state, the curvature of each jump's surface, and the resets."""
        model, bvp, x_size = self.model, self.bvp, self.scales.x
        plan, n, w = bvp.junctions[k], model.n, bvp.constants(self.bvp_solution.instance)
        nus = self.Y[bvp.jumps][bvp.first_jump[k] :][: len(plan.jumps)]
        per_cost, q = (
            np.outer(x_size, x_size) / self.scales.cost / weight,
            sides[AFTER].point[n : 2 * n],
        )
        jumps = []
        for term, nu in zip(plan.jumps, nus, strict=True):
            x, surface = sides[term.side].point[:n], normal_of(model, term.quantity, term.index)
            normal, bend = surface(x, w[k - 1 + term.side])
            jumps.append(_Jump(term, nu, normal, bend))
        guards = [normal * x_size for term, _, normal, _ in jumps if term.quantity == "g"]
        if len(guards) > 1:
            corner.repeats += len(guards) - 1
            if (
                np.linalg.matrix_rank([g / np.abs(g).max() for g in guards], tolerances.INDEPENDENT)
                > 1
            ):
                corner.doubt = "two events happen at one instant"
        for side in (BEFORE, AFTER):
            if side == AFTER and plan.resets:
                q = q + sum(nu * normal for term, nu, normal, _ in jumps if term.side == AFTER)
                _, R_x, bend = reset_of(model, plan.resets)(
                    sides[BEFORE].point[:n], self.bvp_solution.theta, bvp.sigma[k - 1], q
                )
                corner.add(-bend * per_cost)
                corner.xi = (R_x * x_size / x_size[:, None]) @ corner.xi
            for term, nu, normal, bend in (jump for jump in jumps if jump.term.side == side):
                corner.add(-nu * bend * per_cost)
                kept = (
                    term.index
                    in self.accessory.active_sets[k - 1][1] + self.accessory.active_sets[k][1]
                )
                if term.quantity == "g":
                    corner.keep(normal * x_size)
                elif (k, term.index) not in self.weak.jumps and (term in terms or not kept):
                    corner.keep(normal * x_size)
                    corner.repeats += kept
        for term in terms:
            if term.quantity in ("c_rate", "above_min", "below_max"):  # it is met tangentially
                i = term.index if term.quantity == "c_rate" else plan.jumps[0].index
                gradient = self._slopes(i, sides[term.side])[1]
                for j, cap in capped(model, bvp.arcs[k - 1 + term.side]).items():
                    wall = self._slopes(cap, sides[term.side])[0]  # along which control j moves
                    gradient = gradient - gradient[n + j] / wall[n + j] * wall
                corner.keep(gradient)
                regular = [n + j for j in bvp.arcs[k].free if not model.linear[j]]
                if np.any(gradient[regular]) and term.quantity != "c_rate":
                    corner.doubt = "a limit passes from one control to another beside a regular one"

    def ends(self) -> Ends:
        """Return the Hessian of `phi + lambda.psi`, and the end conditions that are kept."""
        bvp, n, size = self.bvp, self.model.n, np.tile(self.scales.x, 2)
        ends, weight = bvp.at_ends(self.bvp_solution.instance, self.Y), self.accessory.weight
        unit = size / np.sqrt(np.repeat(weight[[0, -1]], n))
        forms = np.zeros((2, 2 * n, 2 * n))
        forms[0] = ends.hessian * np.outer(unit, unit) / self.scales.cost
        for end, block in ((0, np.arange(n)), (-1, n + np.arange(n))):
            has_impulse = any(self.model.linear[j] for j in bvp.arcs[end].free)
            forms[1, block, block] = not (
                has_impulse and _impulses_are_exact(self.model, bool(end))
            )
        kept = [i for i in bvp.priced if i not in self.weak.ends]
        return Ends(forms, ends.jacobian[kept] * unit)


@per_model
def _impulses_are_exact(model: Model, final: bool) -> bool:
    """Return whether the form is all that an impulse at an end does. One that changes nothing is
    then harmless, and the norm may leave the end out."""
    both, xu = ca.vertcat(model.x0, model.x), ca.vertcat(model.x, model.u)
    linear = model.u[np.flatnonzero(model.linear).tolist()]
    moved = model.x[np.flatnonzero(pattern(model.f, linear).any(axis=1)).tolist()]
    priced = ca.vertcat(
        model.phi, model.psi[[k for k, end in enumerate(model.ends) if end.constraint is None], :]
    )
    if final and not (ca.depends_on(priced, moved) or ca.depends_on(model.L, linear)):
        return True
    return bool(
        ca.is_quadratic(model.phi, both)
        and is_smooth(model.phi, both)
        and is_linear(model.psi, both)
        and not ca.depends_on(ca.jacobian(model.f, linear), xu)
        and ca.is_linear(ca.jacobian(model.L, linear), xu)
    )
