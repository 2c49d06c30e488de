"""The small nonlinear program of a list of arcs, by multiple shooting on the state alone.

The unknowns are x at each node, and the arcs' durations. On each arc the control is a feedback, so
the cost is a function of those. It is minimised subject to

    equalities      continuity at each node; the end conditions; where an arc starts, its level
                    of c, its singular locus, g = 0 at an event, and any tangency of the control;
                    levels that are only reached, or are tied to an earlier one
    inequalities    durations >= 0; each limit at both ends of each arc; the end inequalities.

This is the induced problem of Maurer, Buskens, Kim and Kaya (2005). Unknowns and rows are scaled.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..numerics.factor import BlockRows
from ..numerics.flows import first_mesh, segments_of
from ..numerics.kernels import Array, finite
from ..statement.instance import Instance
from ..statement.model import reset_of
from ..statement.scales import Scales, measure, positive
from ..theory.arcs import BANGS, Arc, laws_of
from ..theory.laws import Constants
from ..theory.structure_guess import StructureGuess
from .feedback import feedback_of


class Reached(NamedTuple):
    """A junction at which constraint i is at its level, though neither arc holds it."""

    before: Arc
    after: Arc
    i: int
    is_after: bool  # the side on which it is taken


class Reading(NamedTuple):
    """Constraint i at the start (0) or the end (1) of an arc."""

    arc: int
    end: int
    i: int


@dataclass(frozen=True)
class Rules:
    """What a list of arcs leaves open.

    level: the value of a constraint on an arc that holds it; None to choose the best.
    tangent: junctions, as pairs of arcs, where the boundary control must equal the bang's.
    tie: levels that are chosen are one and the same where this is, unless it is None.
    """

    level: Callable[[Arc, int], float | None]
    tangent: frozenset[tuple[Arc, Arc]] = frozenset()
    reached: frozenset[Reached] = frozenset()
    tie: Callable[[Arc, int], object] = lambda arc, i: None


@dataclass(frozen=True)
class Limit:
    """`factor * quantity >= 0` along an arc."""

    check: str
    subject: str
    row: int
    factor: float
    constraint: int | None = None


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Scaled values. `room` must not be negative. The derivatives are there on request."""

    cost: float
    residual: Array
    room: Array
    paths: list[list[Array]]  # arc, segment: the Runge-Kutta steps
    w: Array
    gradient: Array
    jacobian: Array
    room_jacobian: Array


class _Value(NamedTuple):
    """Some quantities, with their derivative as blocks of columns; none unless it was asked for."""

    value: Array
    blocks: list[tuple[int, Array]]

    def times(self, matrix: Array, value: Array | None = None) -> "_Value":
        """`matrix @ self`; or a function of it, given its `value` and its Jacobian `matrix`."""
        blocks = [(column, matrix @ block) for column, block in self.blocks]
        return _Value(matrix @ self.value if value is None else value, blocks)


class _Rows:
    def __init__(self, width: int) -> None:
        self.values: list[Array] = []
        self.jacobian = BlockRows(width)

    def add(self, *terms: _Value) -> None:
        """Rows that are the sum of these."""
        self.values.append(terms[0].value + terms[1].value if terms[1:] else terms[0].value)
        if terms[0].blocks:
            self.jacobian.add(*(block for term in terms for block in term.blocks))


class _Picks(NamedTuple):
    """Matrices that pick scaled rows from what is watched at the ends of one arc."""

    entry: Array
    levels: Array  # what `entry` must give
    tangent: Array  # the same at the end of the arc before
    room: Array


class Program:
    def __init__(
        self,
        instance: Instance,
        structure_guess: StructureGuess,
        rules: Rules,
        meshes: list[Array] | None = None,
    ) -> None:
        model, n = instance.model, instance.model.n
        self.model, self.arcs, self.rules, self._sides = (
            model,
            structure_guess.arcs,
            rules,
            model.sigma_of(structure_guess.arcs),
        )
        self.feedbacks = [feedback_of(model, arc) for arc in self.arcs]
        self._constants = Constants(model, self.arcs)
        w, self.scales = self._constants(instance), self._measure(instance, structure_guess)
        self.meshes = meshes or [
            first_mesh(f.flow, piece.at, own, piece.duration, structure_guess.horizon)
            for f, piece, own in zip(self.feedbacks, structure_guess.pieces, w, strict=True)
        ]
        self._segments = [segments_of(mesh) for mesh in self.meshes]
        nodes = sum(map(len, self._segments))
        self.scale = np.concatenate(
            [np.tile(self.scales.x, nodes), np.full(len(self.arcs), self.scales.time)]
        )
        self.durations = slice(nodes * n, len(self.scale))
        self.limits = [self._limits(k) for k in range(len(self.arcs))]
        self.inequalities = [
            k for k, end in enumerate(model.ends) if not end.equality and end.constraint is None
        ]
        starts = [piece.at(np.zeros(1))[0, :n] for piece in structure_guess.pieces]
        last = structure_guess.pieces[-1].at(np.ones(1))[0]
        psi = np.diag(1 / instance.at_ends(starts[0], last, self._sides).sizes(self.scales.x))
        self._end_picks = psi[[end.equality for end in model.ends]], -psi[self.inequalities]
        self._picks = [self._pick(k, x, w[k]) for k, x in enumerate(starts)]
        self.reached = [
            Reading(k + own.is_after, 1 - own.is_after, own.i)
            for k, pair in enumerate(pairwise(self.arcs))
            for own in rules.reached
            if pair == (own.before, own.after)
        ]
        self._levels = self._other_levels()

    def _other_levels(self) -> list[tuple[Reading, Reading | float]]:
        """Each level that no arc's entry settles, and what it must equal."""
        holds = [Reading(k, 0, i) for k, arc in enumerate(self.arcs) for i in arc.limits]
        first: dict[object, Reading] = {}
        found: list[tuple[Reading, Reading | float]] = []
        for own in sorted([*holds, *self.reached]):
            arc, is_held = self.arcs[own.arc], own in holds
            if (level := self.rules.level(arc, own.i)) is not None:
                found += [] if is_held else [(own, level)]
            elif (key := self.rules.tie(arc, own.i)) is not None:
                goes_on = is_held and own.arc and own.i in self.arcs[own.arc - 1].limits
                if first.setdefault(key, own) != own and not goes_on:
                    found.append((own, first[key]))
        return found

    def _measure(self, instance: Instance, structure_guess: StructureGuess) -> Scales:
        model, s = self.model, np.linspace(0, 1, 9)
        x = [piece.at(s)[:, : model.n] for piece in structure_guess.pieces]
        parts = zip(self.feedbacks, x, self._constants(instance), strict=True)
        u = np.concatenate([f.along.at_each(at, w)[0][:, : model.m] for f, at, w in parts])
        sigma = np.repeat(model.sigma_of(structure_guess.arcs), len(s), axis=0)
        return measure(instance, np.concatenate(x), np.clip(finite(u), *instance.bounds), sigma)

    def start(self, structure_guess: StructureGuess) -> Array:
        """The unknowns of a sketch with these arcs."""
        nodes = [
            piece.at(np.cumsum([0, *map(sum, segments[:-1])]))[:, : self.model.n].ravel()
            for piece, segments in zip(structure_guess.pieces, self._segments, strict=True)
        ]
        return (
            np.concatenate([*nodes, [piece.duration for piece in structure_guess.pieces]])
            / self.scale
        )

    def _limits(self, k: int) -> list[Limit]:
        model, scales, arc = self.model, self.scales, self.arcs[k]
        row, limits = self.feedbacks[k].watched.row, []
        for i, name in enumerate(model.constraints):
            for sign in (-1, 1) if model.equalities[i] else (-1,):
                limits.append(
                    Limit("limits", f"the limit {name}", row("c", i), sign / scales.c[i], i)
                )
        for j, (name, control) in enumerate(model.control_variables.items()):
            for quantity, bound in (("above_min", control.min), ("below_max", control.max)):
                if arc.controls[j] not in BANGS and bound is not None:
                    subject = f"the {quantity[-3:]} of {name}"
                    limits.append(
                        Limit("control_bounds", subject, row(quantity, j), 1 / scales.u[j])
                    )
        for i in np.flatnonzero(signs := model.timeline.signs(self._sides[k])).tolist():
            subject = f"the seam {model.events[i]}"
            limits.append(Limit("seams", subject, row("g", i), signs[i] / scales.g[i]))
        return limits

    def _pick(self, k: int, x: Array, w: Array) -> _Picks:
        scales, f, arc, previous = (
            self.scales,
            self.feedbacks[k],
            self.arcs[k],
            self.arcs[max(k - 1, 0)],
        )
        unit, row = np.eye(f.watched.size), f.watched.row
        levels = {i: level for i in arc.limits if (level := self.rules.level(arc, i)) is not None}
        locus = unit[f.watched.rows["locus"]]
        locus = (
            locus
            / positive(
                np.abs(locus @ finite(f.linearised(x, w)[1].reshape(-1, len(x)))) @ scales.x
            )[:, None]
        )
        crossed = np.flatnonzero(np.not_equal(previous.sides, arc.sides))
        changed = np.not_equal(laws_of(self.model, previous), laws_of(self.model, arc)) & (
            (previous, arc) in self.rules.tangent
        )
        controls = np.flatnonzero(changed)
        entry = np.vstack(
            [
                *(unit[[row("c", i)]] / scales.c[i] for i in levels),
                locus,
                np.zeros((len(crossed), len(unit))),
                unit[controls] / scales.u[controls, None],
            ]
        )
        targets = np.zeros(len(entry))
        targets[: len(levels)] = [level / scales.c[i] for i, level in levels.items()]
        tangent = np.zeros((len(entry), self.feedbacks[max(k - 1, 0)].watched.size))
        tangent[len(entry) - len(controls) + np.arange(len(controls)), controls] = (
            -1 / scales.u[controls]
        )
        # A guard is that of the arc before, whose next knot it is.
        guards = self.feedbacks[max(k - 1, 0)].watched.row("g") + crossed
        places = len(entry) - len(controls) - len(crossed) + np.arange(len(crossed))
        tangent[places, guards] = 1 / scales.g[crossed]
        room = unit[[limit.row for limit in self.limits[k]]]
        return _Picks(
            entry,
            targets,
            tangent,
            room * np.array([limit.factor for limit in self.limits[k]])[:, None],
        )

    def evaluate(self, instance: Instance, y: Array, jacobian: bool = False) -> Evaluation:
        n, Y, w = self.model.n, y * self.scale, self._constants(instance)
        equal, room = _Rows(len(y)), _Rows(len(y))
        unit, per_x = np.eye(n), np.diag(1 / self.scales.x)
        per_time = [(self.durations.start, np.eye(len(self.arcs)) / self.scales.time)]
        room.add(_Value(y[self.durations], per_time * jacobian))
        paths: list[list[Array]] = []
        node, cost, gradient = 0, 0.0, np.zeros(len(y))
        end, before, seen = None, None, list[list[_Value]]()
        for k, (f, picks) in enumerate(zip(self.feedbacks, self._picks, strict=True)):
            paths.append([])
            column, first = (
                self.durations.start + k,
                _Value(Y[node : node + n], [(node, unit)] * jacobian),
            )
            end = end and self._reset(instance, k, end)
            for steps in self._segments[k]:
                start = _Value(Y[node : node + n], [(node, unit)] * jacobian)
                if end:
                    equal.add(start.times(per_x), end.times(-per_x))
                if jacobian:
                    path, slope = f.flow.linearise(start.value, w[k], Y[column], steps)
                    end = _Value(path[-1, :n], [(node, slope[:n, :n]), (column, slope[:n, n:])])
                    gradient[node : node + n] = slope[n, :n]
                    gradient[column] += slope[n, n]
                else:
                    path = f.flow.advance(start.value, w[k], Y[column], steps)
                    end = _Value(path[-1, :n], [])
                paths[-1].append(path)
                cost, node = cost + path[-1, n], node + n
            assert end
            watched = []
            for point in (first, end):
                values, slopes = f.linearised(point.value, w[k])
                watched.append(point.times(slopes.reshape(-1, n), values))
                room.add(watched[-1].times(picks.room))
            if len(picks.entry):
                entry = watched[0].times(picks.entry, picks.entry @ watched[0].value - picks.levels)
                equal.add(entry, *([before.times(picks.tangent)] if before else []))
            before = watched[1]
            seen.append(watched)
        assert end

        def read(own: Reading, sign: float) -> _Value:
            watched = self.feedbacks[own.arc].watched
            pick = np.eye(1, watched.size, watched.row("c", own.i)) / self.scales.c[own.i]
            return seen[own.arc][own.end].times(sign * pick)

        for own, other in self._levels:
            if isinstance(other, Reading):
                equal.add(read(own, 1), read(other, -1))
            else:
                equal.add(read(own, 1), _Value(np.array([-other / self.scales.c[own.i]]), []))
        ends = instance.at_ends(Y[:n], end.value, self._sides)
        by_ends = [(0, ends.jacobian[:, :n])] * jacobian + end.times(ends.jacobian[:, n:]).blocks
        for rows, pick in zip((equal, room), self._end_picks, strict=True):
            rows.add(_Value(ends.psi, by_ends).times(pick))
        gradient[:n] += ends.gradient[:n]
        for column, block in end.times(ends.gradient[None, n:]).blocks:
            gradient[column : column + block.size] += block[0]
        return Evaluation(
            (cost + ends.phi) / self.scales.cost,
            np.concatenate(equal.values),
            np.concatenate(room.values),
            paths,
            w,
            gradient * self.scale / self.scales.cost,
            equal.jacobian.dense() * self.scale,
            room.jacobian.dense() * self.scale,
        )

    def _reset(self, instance: Instance, k: int, end: _Value) -> _Value:
        """The state after the junction that starts arc k."""
        sides = self.arcs[k - 1].sides, self.arcs[k].sides
        if not (events := tuple(i for i in self.model.resets if sides[0][i] != sides[1][i])):
            return end
        R, R_x, _ = reset_of(self.model, events)(
            end.value, instance.theta, self._sides[k - 1], end.value
        )
        return end.times(R_x, R)

    def end_room(self, at: Evaluation) -> Array:
        """The room left by the end inequalities."""
        return at.room[len(at.room) - len(self.inequalities) :]
