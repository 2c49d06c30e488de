"""A finished solution, held to the statement as the user gave it.

Every other check reads the lowered `Model`, and so would certify a mistake of the lowering. This
one takes the user's own expressions, and only what a user sees of the solution: its states,
controls, unknowns, times of events and objective. It finds each table's piece and each seam's side
from their arguments, and takes integrals and values at inner times from the trajectory itself.
Only the sizes that the misses are measured against come from elsewhere.
"""

from collections.abc import Collection, Iterator
from functools import cache, cached_property
from itertools import chain, combinations
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ..numerics import tolerances
from ..numerics.curve import interpolation
from ..numerics.kernels import Array, Kernel, finite
from ..numerics.tolerances import STATED_POINTS
from ..statement.scales import unequal_shares
from .expressions import expressions_of
from .samples import Samples

FRACTIONS = (1 - np.cos((np.arange(STATED_POINTS) + 0.5) * np.pi / STATED_POINTS)) / 2
# From values at FRACTIONS to the integrals up to each of them, and then up to the piece's end.
INTEGRALS = chebyshev.chebvander(
    2 * np.append(FRACTIONS, 1) - 1, STATED_POINTS
) @ chebyshev.chebint(
    np.linalg.inv(chebyshev.chebvander(2 * FRACTIONS - 1, STATED_POINTS - 1)),
    lbnd=-1,
    scl=0.5,
)


Surface = tuple[int, int]  # a table's call or, after those, a seam; and which of its knots


class OnASurface(NamedTuple):
    """Where a path stays on a surface."""

    pieces: Array  # member, piece
    is_held: Array  # member: it lies on the surface at an end, and so may be unable to leave it


class Miss(NamedTuple):
    """How far some parts of the statement are from holding."""

    parts: list[str]
    sizes: Array  # member, part; scaled, and NaN where it is not defined


@cache
def _to_places(nodes: int) -> Array:
    return interpolation(nodes, FRACTIONS)


def _excess(residuals: Array, is_equality: Array) -> Array:
    return np.where(is_equality, np.abs(residuals), np.maximum(residuals, 0))


class AsStated:
    """The members of some `Samples`, as the statement reads them.

    Arrays are by member, piece, point and component. A path that rests on a seam or a knot is on
    the side that holds the surface, unless that surface is among those that it is `just_short` of.
    """

    def __init__(self, s: Samples, tolerance: float, just_short: Collection[Surface] = ()) -> None:
        self.samples, self.tolerance, self.just_short = s, tolerance, just_short
        self.stated = stated = expressions_of(s.model)
        self.n, self.theta = len(stated.statement.states), s.stack.theta
        self.breaks = np.array([path.breaks for path in s.paths])
        self.h, self.horizon = np.diff(self.breaks), np.ptp(self.breaks, axis=1)[:, None]
        self.nodes = np.array([path.curves["state"].values for path in s.paths])
        self.unknowns = np.array([[*path.unknowns.values()] for path in s.paths])
        self.events = np.array([[p.events[name] for name in stated.events] for p in s.paths])
        self.size = s.scales.x[[*range(len(stated.names) - 1), -1]]
        self.on_surfaces: dict[Surface, OnASurface] = {}

    def _points(self, x: Array, t: Array) -> Array:
        """Return v, from states and times whose first axis is the member."""
        unknowns = np.expand_dims(self.unknowns, tuple(range(1, t.ndim)))
        unknowns = np.broadcast_to(unknowns, (*t.shape, self.unknowns.shape[1]))
        return np.concatenate([x, unknowns, t[..., None]], axis=-1)

    def _beside(self, t: Array, side: int) -> Array:
        """Return v just before some times, or with a `side` of 1 just after; by member and time."""
        near = t + side * tolerances.EMPTY_ARC * self.horizon / 2
        piece = np.array(list(map(np.searchsorted, self.breaks[:, 1:-1], near)))
        at = np.arange(len(t))[:, None], piece
        weights = interpolation(self.nodes.shape[2], ((t - self.breaks[at]) / self.h[at]).ravel())
        x = weights.reshape(*t.shape, 1, -1) @ self.nodes[at]
        return self._points(x[:, :, 0], t)

    def _call(self, kernel: Kernel, *arguments: Array) -> list[Array]:
        """Evaluate at arrays that differ in their last axis only, or at the parameters."""
        shape = arguments[0].shape[:-1]
        count = int(np.prod(shape))
        rows = (a if a is self.theta else a.reshape(count, a.shape[-1]) for a in arguments)
        return [found.reshape(*shape, found.shape[1]) for found in kernel.at_each(*rows)]

    def _sized(self, kernel: Kernel, v: Array, *others: Array) -> tuple[Array, Array]:
        """Return the first output, and how much it changes when v moves by its size."""
        shares = unequal_shares(len(self.size))
        here, there = (self._call(kernel, at, *others)[0] for at in (v, v + shares * self.size))
        return here, finite(np.abs(there - here)) / shares.min()

    def _sides(self, v: Array, happened: Array, is_an_instant: bool = True) -> Array:
        """Return the sides at points; `happened` says which events have."""
        stated, pieces, seams = self.stated, [v[..., :0]], v[..., :0]

        def judged(place: int, values: Array, sizes: Array, knots: Array) -> Array:
            if is_an_instant:
                return values + tolerances.AT_AN_INSTANT * (sizes + np.abs(values))
            return self._along_pieces(place, values, sizes.max(), knots)

        if stated.calls:
            arguments, sizes = self._sized(stated.arguments, v, self.theta)
            for k, call in enumerate(stated.calls):
                knots = call.table.starts[1:]
                at = judged(k, arguments[..., k], sizes[..., k], knots)
                pieces.append(call.table.pieces[np.searchsorted(knots, at, "right")])
        rows = np.concatenate(pieces, axis=-1)
        if stated.seams:
            guards, sizes = self._sized(stated.guards, v, self.theta, rows)
            each = (
                judged(len(stated.calls) + k, guards[..., k], sizes[..., k], np.zeros(1))
                for k in range(stated.seams)
            )
            seams = (np.stack([*each], axis=-1) >= 0) != stated.is_strict
        happened = np.broadcast_to(happened, (*v.shape[:-1], len(stated.events)))
        return np.concatenate([happened, seams, rows], axis=-1)

    def _along_pieces(self, place: int, values: Array, size: float, knots: Array) -> Array:
        """Return the values at which to choose sides, and note where the path stays on a
        surface. Within the tolerance, a
        point takes the side of its piece's mean."""
        mean, band = values.mean(axis=2, keepdims=True), tolerances.ACTIVE * size
        chosen = values + (mean - values).clip(-self.tolerance * size, self.tolerance * size)
        nearest = np.searchsorted(knots, mean[..., 0] - band).clip(max=len(knots) - 1)
        is_on = (np.abs(values - knots[nearest, None]) <= band).all(axis=2)
        for k in np.unique(nearest[is_on]).tolist():
            pieces = is_on & (nearest == k)
            pieces &= (pieces * self.h).sum(
                axis=1, keepdims=True
            ) > tolerances.RESTING * self.horizon
            if pieces.any():
                is_there = pieces & (mean[..., 0] > knots[k] - tolerances.AT_AN_INSTANT * size)
                self.on_surfaces[place, k] = OnASurface(pieces, is_there[:, [0, -1]].any(axis=1))
                chosen[pieces] = knots[k] + (-band if (place, k) in self.just_short else band)
        return chosen

    def _ways_off(self) -> Miss:
        """Return the misses of a path that is just short of a surface, where an end or a limit
        holds it on the surface."""
        limits = np.abs(self._path[2][2]).max(axis=2) / self._limit_sizes[:, None]
        is_on_a_limit = ((limits < tolerances.ON_LIMIT) & self.stated.is_pure).any(axis=2)
        stays = [self.on_surfaces[surface] for surface in self.just_short]
        is_held = [stay.is_held | (stay.pieces & is_on_a_limit).any(axis=1) for stay in stays]
        return Miss(["a seam"] * len(stays), np.where(np.transpose(is_held), np.inf, 0))

    def _happened_by(self, t: Array) -> Array:
        return t[..., None] >= np.expand_dims(self.events, tuple(range(1, t.ndim)))

    def misses(self, objectives: Array, cost_size: Array) -> Iterator[Miss]:
        yield from self._along_the_path()
        yield from self._at_events()
        yield from self._at_the_ends(objectives, cost_size)
        if self.stated.is_pure.any():
            yield self._limits_at_instants()
        if self.just_short:
            yield self._ways_off()

    @cached_property
    def _path(self) -> tuple[Array, Array, list[Array], list[Array]]:
        """v and u at the points; what `Expressions.path` gives there; and how much that changes on
        each piece when they move by their sizes."""
        s, matrix = self.samples, _to_places(self.nodes.shape[2])
        t = self.breaks[:, :-1, None] + self.h[..., None] * FRACTIONS
        x, u = (
            a[:, :, :1] + matrix @ (a - a[:, :, :1])
            for a in (self.nodes, s.by_member(s.u_at_nodes))
        )
        v = self._points(x, t)
        sides = self._sides(v, self._happened_by(t), is_an_instant=False)
        found = self._call(self.stated.path, v, u, self.theta, sides)
        shares, middle = (
            unequal_shares(len(self.size) + u.shape[-1]),
            np.s_[:, :, STATED_POINTS // 2],
        )
        move = np.split(shares * np.append(self.size, s.scales.u), [len(self.size)])
        moved = self._call(
            self.stated.path, v[middle] + move[0], u[middle] + move[1], self.theta, sides[middle]
        )
        changes = [
            finite(np.abs(b - a[middle])) / shares.min() for a, b in zip(found, moved, strict=True)
        ]
        return v, u, found, changes

    @cached_property
    def _limit_sizes(self) -> Array:
        _, _, (_, _, limits, *_), (_, _, changes, *_) = self._path
        sizes = np.maximum(changes.max(axis=1), finite(np.ptp(limits, axis=(1, 2))))
        return np.where(sizes > 0, sizes, 1.0)

    def _along_the_path(self) -> Iterator[Miss]:
        s, stated, (v, u, (rates, _, limits, low, high), _) = self.samples, self.stated, self._path
        rises = np.concatenate([v[..., : self.n], self.nodes[:, :, -1:]], axis=2)
        defects = rises - self.nodes[:, :, :1] - self.h[..., None, None] * (INTEGRALS @ rates)
        defects = np.abs(defects).max(axis=2) / s.by_member(s.defect_sizes)[..., : self.n]
        yield Miss([f"the rate of {name}" for name in stated.statement.states], defects.max(axis=1))
        excess = _excess(limits, stated.is_equality).max(axis=(1, 2))
        yield Miss(stated.limits, excess / self._limit_sizes)
        beyond = np.maximum(low - u, u - high).clip(0).max(axis=(1, 2)) / s.scales.u
        yield Miss([f"a bound of {name}" for name in stated.statement.controls], beyond)

    def _limits_at_instants(self) -> Miss:
        """Test the state constraints at the two ends and at each junction."""
        stated, t = self.stated, np.array([path.times for path in self.samples.paths])
        v, u = self._beside(t, 1), np.zeros((*t.shape, self.samples.model.m))
        sides = self._sides(v, self._happened_by(t + tolerances.EMPTY_ARC * self.horizon / 2))
        limits = self._call(stated.path, v, u, self.theta, sides)[2]
        excess = np.where(stated.is_pure, _excess(limits, stated.is_equality), 0).max(axis=1)
        return Miss(stated.limits, excess / self._limit_sizes)

    @cached_property
    def _before_events(self) -> dict[str, tuple[Array, Array, Array]]:
        """For each event, v and the sides just before its jump, and the states just after."""
        found, allowance = (
            dict[str, tuple[Array, Array, Array]](),
            tolerances.EMPTY_ARC * self.horizon,
        )
        after = None
        for k, (name, kernel) in enumerate(self.stated.events.items()):
            t = self.events[:, k : k + 1]
            v = self._beside(t, -1)
            if after is not None:  # of two at one time, the second starts from the first's jump
                follows = (t - self.events[:, k - 1 : k] < allowance)[..., None]
                v[..., : self.n] = np.where(follows, after, v[..., : self.n])
            sides = self._sides(v, np.arange(len(self.stated.events)) < k)
            after = self._call(kernel, v, self.theta, sides)[1]
            found[name] = v, sides, after
        return found

    def _at_events(self) -> Iterator[Miss]:
        """Yield the misses of each event's equation and jump, and any jump of the states
        elsewhere."""
        gaps, size = self.nodes[:, 1:, 0] - self.nodes[:, :-1, -1], self.size[: self.n]
        times = np.hstack([self.breaks[:, :1], self.events, self.breaks[:, -1:]])
        waits = np.diff(times) / self.horizon
        for k, (name, (v, sides, after)) in enumerate(self._before_events.items()):
            guard, guard_size = self._sized(self.stated.events[name], v, self.theta, sides)
            t, is_last = self.events[:, k : k + 1], waits[:, k + 1] >= tolerances.EMPTY_ARC
            jump = np.abs(self._beside(t, 1)[..., : self.n] - after) / size
            misses = [
                np.abs(guard[:, 0, 0]) / np.where(guard_size > 0, guard_size, 1.0)[:, 0, 0],
                -waits[:, k : k + 2].min(axis=1),
                is_last * jump.max(axis=(1, 2)),
            ]
            parts = ("the condition", "the time", "the jump")
            yield Miss([f"{part} of event {name}" for part in parts], np.column_stack(misses))
            gaps[np.abs(self.breaks[:, 1:-1] - t) < tolerances.EMPTY_ARC * self.horizon] = 0
        parts_ = [f"the continuity of {name}" for name in self.stated.statement.states]
        yield Miss(parts_, np.abs(gaps).max(axis=1, initial=0) / size)

    def _records(self) -> tuple[Array, Array]:
        """Return the value of each sample and of each integral, and their sizes. A sample that
        lies outside the horizon is NaN."""
        stated, (v, _, (_, integrands, *_), (_, changes, *_)) = self.stated, self._path
        values, sizes = np.empty((2, len(self.h), len(stated.statement.samples)))
        if stated.samples:
            (times,) = self._call(stated.sample_times, v[:, 0, 0], self.theta)
        for event, places, kernel in stated.samples:
            if event is None:
                t, allowance = times[:, places], self.tolerance * self.horizon
                inside = (t >= self.breaks[:, :1] - allowance) & (
                    t <= self.breaks[:, -1:] + allowance
                )
                at = np.where(inside[..., None], self._beside(t, -1), np.nan)
                sides = self._sides(at, self._happened_by(t - tolerances.EMPTY_ARC * self.horizon))
            else:
                at, sides, _ = self._before_events[event]
            found, moved = self._sized(kernel, at, self.theta, sides)
            values[:, places] = found[..., 0]
            sizes[:, places] = (np.abs(found) + moved)[..., 0]
        h, integrands = self.h[..., None], integrands[..., 1:]
        integrals = (h * (INTEGRALS[-1] @ integrands)).sum(axis=1)
        spans = (h * (np.abs(integrands).max(axis=2) + changes[..., 1:])).sum(axis=1)
        return np.hstack([values, integrals]), np.hstack([sizes, spans])

    def _at_the_ends(self, objectives: Array, cost_size: Array) -> Iterator[Miss]:
        stated, (records, sizes) = self.stated, self._records()
        ends = self._points(self.nodes[:, [0, -1], [0, -1]], self.breaks[:, [0, -1]])
        values = np.hstack([ends[:, 0], ends[:, 1], records])
        sizes = np.hstack([np.tile(self.size, (len(ends), 2)), sizes])
        sides = self._sides(ends[:, 1], np.ones(len(stated.events)))
        terminal, residuals, moved = self._call(stated.ends, values, sizes, self.theta, sides)
        excess = _excess(residuals, stated.end_is_equality)
        yield Miss(stated.end_parts, excess / np.where(finite(moved) > 0, moved, 1.0))
        running = (self.h * (self._path[2][1][..., 0] @ INTEGRALS[-1])).sum(axis=1)
        yield Miss(
            ["the cost"], (np.abs(terminal[:, 0] + running - objectives) / cost_size)[:, None]
        )


class Worst(NamedTuple):
    margin: float  # minus the largest scaled miss
    part: str  # of the statement


def worst_misses(s: Samples, objectives: Array, cost_size: Array, tolerance: float) -> list[Worst]:
    """Return, for each member, the part of the statement that is farthest from holding.

    The best path may keep as near to a seam as it can, on the side that does not hold the seam
    itself: an aircraft flies level just below an altitude at which its thrust steps. The solution
    is the limit of such paths, and lies on the seam. So where it rests on one, each side is tried.
    """

    def worst(reading: AsStated) -> list[Worst]:
        misses = list(reading.misses(objectives, cost_size))
        parts = [part for miss in misses for part in miss.parts]
        sizes = np.hstack([miss.sizes for miss in misses])
        sizes = np.where(np.isnan(sizes), np.inf, sizes)
        return [
            Worst(-row[k], parts[k]) for row, k in zip(sizes, sizes.argmax(axis=1), strict=True)
        ]

    found = worst(reading := AsStated(s, tolerance))
    surfaces = list(reading.on_surfaces)[: tolerances.MOST_SIDES_TRIED]
    for chosen in chain(*(combinations(surfaces, k + 1) for k in range(len(surfaces)))):
        if min(found).margin >= -tolerance:
            break
        found = list(map(max, found, worst(AsStated(s, tolerance, chosen))))
    return found
