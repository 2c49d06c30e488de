"""The small nonlinear program of a list of arcs, by multiple shooting on the state alone.

The unknowns are x at each node, and the arcs' durations. On each arc the control is a feedback, so
the cost is a function of those. It is minimised subject to

    equalities      continuity at each node; the end conditions; where an arc starts, its level
                    of c, its singular locus, g = 0 at an event, and any tangency of the control;
                    levels that are only reached, or are tied to an earlier one
    inequalities    durations >= 0; each limit at both ends of each arc; the end inequalities.

A constraint's *level* is the constant value of c on an arc that holds it, which may be below zero,
as when a climb holds a speed under its limit. An inequality's *room* is its scaled value.

This is the induced problem of Maurer, Buskens, Kim and Kaya (2005). Unknowns and rows are scaled.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..numerics.flows import first_mesh, segments_of
from ..numerics.kernels import Array, finite
from ..statement.instance import Instance
from ..statement.model import reset_of
from ..statement.scales import Scales, measure, positive
from ..theory.arcs import Arc, laws_of
from ..theory.inequalities import inequalities_along
from ..theory.laws import Constants
from ..theory.structure_guess import StructureGuess
from .feedback import feedback_of
from .rows import Linearised, ProgramRows

ARC_SAMPLES = 9  # of each arc, on which the scales are measured; only their order matters
LIMIT_ORDER = ("limits", "control_bounds", "seams")  # of an arc's rows of inequalities


class Reached(NamedTuple):
    """A junction at which constraint i is at its level, though neither arc holds it."""

    before: Arc
    after: Arc
    i: int
    is_after: bool  # the side on which it is taken


class ConstraintAt(NamedTuple):
    """Constraint i at the start (0) or the end (1) of an arc."""

    arc: int
    end: int
    i: int


@dataclass(frozen=True)
class Rules:
    """What a list of arcs leaves open.

    level: the value of a constraint on an arc that holds it; None to choose the best.
    tangent: junctions, as pairs of arcs, where the boundary control must equal the bang's.
    reached: junctions at which a constraint is at its level, though neither arc holds it.
    tie: a key for a level that is chosen. Levels with the same key are equal, unless it is None.
    """

    level: Callable[[Arc, int], float | None]
    tangent: frozenset[tuple[Arc, Arc]] = frozenset()
    reached: frozenset[Reached] = frozenset()
    tie: Callable[[Arc, int], object] = lambda arc, i: None


@dataclass(frozen=True)
class Limit:
    """An `Inequality` of an arc, as a row of its feedback: `factor * watched[row] >= 0`."""

    check: str  # one of `LIMIT_ORDER`
    subject: str  # what a message calls it
    row: int
    factor: float
    constraint: int | None = None  # the constraint that it is, if any


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Scaled values. `room` must not be negative. The derivatives are there on request."""

    cost: float
    residual: Array  # of the equalities
    room: Array  # of the inequalities
    paths: list[list[Array]]  # arc, segment: the Runge-Kutta steps
    w: Array  # the constants of each arc
    gradient: Array
    jacobian: Array
    room_jacobian: Array


class _Picks(NamedTuple):
    """Matrices that pick scaled rows from what is watched at the ends of one arc."""

    entry: Array  # the conditions at its start
    levels: Array  # what `entry` must give
    tangent: Array  # what those conditions take from the end of the arc before
    room: Array  # its inequalities


class Program:
    """The module's program. Its scaled unknowns y are the nodes' states, then the `durations`."""

    def __init__(
        self,
        instance: Instance,
        structure_guess: StructureGuess,
        rules: Rules,
        meshes: list[Array] | None = None,
    ) -> None:
        model, n = instance.model, instance.model.n
        self.model, self.arcs, self.rules = model, structure_guess.arcs, rules
        self._sides = model.sigma_of(self.arcs)
        self.feedbacks = [feedback_of(model, arc) for arc in self.arcs]
        self._constants = Constants(model, self.arcs)
        w, self.scales = self._constants(instance), self._measure(instance, structure_guess)
        self.meshes = meshes or [
            first_mesh(f.flow, guess.at, constants, guess.duration, structure_guess.horizon)
            for f, guess, constants in zip(
                self.feedbacks, structure_guess.arc_guesses, w, strict=True
            )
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
        starts = [guess.at(np.zeros(1))[0, :n] for guess in structure_guess.arc_guesses]
        last = structure_guess.arc_guesses[-1].at(np.ones(1))[0]
        psi = np.diag(1 / instance.at_ends(starts[0], last, self._sides).sizes(self.scales.x))
        self._end_picks = psi[[end.equality for end in model.ends]], -psi[self.inequalities]
        self._picks = [self._pick(k, x, w[k]) for k, x in enumerate(starts)]
        self.reached = [
            ConstraintAt(k + level.is_after, 1 - level.is_after, level.i)
            for k, pair in enumerate(pairwise(self.arcs))
            for level in rules.reached
            if pair == (level.before, level.after)
        ]
        self._levels = self._other_levels()

    def _other_levels(self) -> list[tuple[ConstraintAt, ConstraintAt | float]]:
        """Return each level that no arc's entry settles, and what it must equal."""
        holds = [ConstraintAt(k, 0, i) for k, arc in enumerate(self.arcs) for i in arc.limits]
        first: dict[object, ConstraintAt] = {}
        found: list[tuple[ConstraintAt, ConstraintAt | float]] = []
        for place in sorted([*holds, *self.reached]):
            arc, is_held = self.arcs[place.arc], place in holds
            if (level := self.rules.level(arc, place.i)) is not None:
                found += [] if is_held else [(place, level)]
            elif (key := self.rules.tie(arc, place.i)) is not None:
                goes_on = is_held and place.arc and place.i in self.arcs[place.arc - 1].limits
                if first.setdefault(key, place) != place and not goes_on:
                    found.append((place, first[key]))
        return found

    def _measure(self, instance: Instance, structure_guess: StructureGuess) -> Scales:
        model, s = self.model, np.linspace(0, 1, ARC_SAMPLES)
        x = [guess.at(s)[:, : model.n] for guess in structure_guess.arc_guesses]
        parts = zip(self.feedbacks, x, self._constants(instance), strict=True)
        u = np.concatenate([f.along.at_each(at, w)[0][:, : model.m] for f, at, w in parts])
        sigma = np.repeat(model.sigma_of(structure_guess.arcs), len(s), axis=0)
        return measure(instance, np.concatenate(x), np.clip(finite(u), *instance.bounds), sigma)

    def start(self, structure_guess: StructureGuess) -> Array:
        """Return the scaled unknowns of a guess that has this program's arcs."""
        nodes = [
            guess.at(np.cumsum([0, *map(sum, segments[:-1])]))[:, : self.model.n].ravel()
            for guess, segments in zip(structure_guess.arc_guesses, self._segments, strict=True)
        ]
        return (
            np.concatenate([*nodes, [guess.duration for guess in structure_guess.arc_guesses]])
            / self.scale
        )

    def _limits(self, k: int) -> list[Limit]:
        """Return the inequalities of arc k."""
        model, watched, limits = self.model, self.feedbacks[k].watched, []
        table = inequalities_along(
            model, self.scales, self.arcs[k], self._sides[k], with_costate=False
        )
        for inequality in sorted(table, key=lambda entry: LIMIT_ORDER.index(entry.check)):
            i, quantity, constraint = inequality.index, inequality.quantity, None
            if quantity == "c":
                subject, constraint = f"the limit {model.constraints[i]}", i
            elif quantity == "g":
                subject = f"the seam {model.events[i]}"
            else:
                bound = "min" if quantity == "above_min" else "max"
                subject = f"the {bound} of {list(model.control_variables)[i]}"
            row = watched.row(quantity, i)
            limits.append(Limit(inequality.check, subject, row, inequality.factor, constraint))
        return limits

    def _pick(self, k: int, x: Array, w: Array) -> _Picks:
        """Return the matrices of arc k, which starts near `x`. The conditions at its start are, in
        order: its levels, its singular locus, the guards that it crosses, and its tangencies."""
        scales, f, arc = self.scales, self.feedbacks[k], self.arcs[k]
        previous, watched_before = self.arcs[max(k - 1, 0)], self.feedbacks[max(k - 1, 0)].watched
        unit, row = np.eye(f.watched.size), f.watched.row
        levels = {i: level for i in arc.limits if (level := self.rules.level(arc, i)) is not None}
        locus = unit[f.watched.rows["locus"]]
        slopes = locus @ finite(f.linearised(x, w)[1].reshape(-1, len(x)))
        locus = locus / positive(np.abs(slopes) @ scales.x)[:, None]
        crossed = np.flatnonzero(np.not_equal(previous.sides, arc.sides))
        changes_law = np.not_equal(laws_of(self.model, previous), laws_of(self.model, arc))
        controls = np.flatnonzero(changes_law & ((previous, arc) in self.rules.tangent))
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
        tangent = np.zeros((len(entry), watched_before.size))
        tangent[len(entry) - len(controls) + np.arange(len(controls)), controls] = (
            -1 / scales.u[controls]
        )
        # A guard is that of the arc before, whose next knot it is.
        guards = watched_before.row("g") + crossed
        places = len(entry) - len(controls) - len(crossed) + np.arange(len(crossed))
        tangent[places, guards] = 1 / scales.g[crossed]
        room = unit[[limit.row for limit in self.limits[k]]]
        factors = np.array([limit.factor for limit in self.limits[k]])
        return _Picks(entry, targets, tangent, room * factors[:, None])

    def evaluate(self, instance: Instance, y: Array, jacobian: bool = False) -> Evaluation:
        """Return the cost and the rows at `y`, and with `jacobian` their derivatives."""
        n, Y, w = self.model.n, y * self.scale, self._constants(instance)
        equal, room = ProgramRows(len(y)), ProgramRows(len(y))
        unit, per_x = np.eye(n), np.diag(1 / self.scales.x)
        per_time = [(self.durations.start, np.eye(len(self.arcs)) / self.scales.time)]
        room.add(Linearised(y[self.durations], per_time * jacobian))
        paths: list[list[Array]] = []
        node, cost, gradient = 0, 0.0, np.zeros(len(y))
        end, before, seen = None, None, list[list[Linearised]]()
        for k, (f, picks) in enumerate(zip(self.feedbacks, self._picks, strict=True)):
            paths.append([])
            column = self.durations.start + k
            first = Linearised(Y[node : node + n], [(node, unit)] * jacobian)
            end = end and self._reset(instance, k, end)
            for steps in self._segments[k]:
                start = Linearised(Y[node : node + n], [(node, unit)] * jacobian)
                if end:
                    equal.add(start.times(per_x), end.times(-per_x))
                if jacobian:
                    path, slope = f.flow.linearise(start.value, w[k], Y[column], steps)
                    end = Linearised(path[-1, :n], [(node, slope[:n, :n]), (column, slope[:n, n:])])
                    gradient[node : node + n] = slope[n, :n]
                    gradient[column] += slope[n, n]
                else:
                    path = f.flow.advance(start.value, w[k], Y[column], steps)
                    end = Linearised(path[-1, :n], [])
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

        def read(place: ConstraintAt, sign: float) -> Linearised:
            watched = self.feedbacks[place.arc].watched
            pick = np.eye(1, watched.size, watched.row("c", place.i)) / self.scales.c[place.i]
            return seen[place.arc][place.end].times(sign * pick)

        for place, other in self._levels:
            if isinstance(other, ConstraintAt):
                equal.add(read(place, 1), read(other, -1))
            else:
                equal.add(
                    read(place, 1), Linearised(np.array([-other / self.scales.c[place.i]]), [])
                )
        ends = instance.at_ends(Y[:n], end.value, self._sides)
        by_ends = [(0, ends.jacobian[:, :n])] * jacobian + end.times(ends.jacobian[:, n:]).blocks
        for rows, pick in zip((equal, room), self._end_picks, strict=True):
            rows.add(Linearised(ends.psi, by_ends).times(pick))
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

    def _reset(self, instance: Instance, k: int, end: Linearised) -> Linearised:
        """Return the state after the junction that starts arc k."""
        sides = self.arcs[k - 1].sides, self.arcs[k].sides
        if not (events := tuple(i for i in self.model.resets if sides[0][i] != sides[1][i])):
            return end
        R, R_x, _ = reset_of(self.model, events)(
            end.value, instance.theta, self._sides[k - 1], end.value
        )
        return end.times(R_x, R)

    def end_room(self, at: Evaluation) -> Array:
        """Return the room left by the end inequalities."""
        return at.room[len(at.room) - len(self.inequalities) :]
