"""Whether an extremal is a local optimum, from the least eigenvalue of its second variation."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..direct.grid import Guess
from ..indirect.bvp_solution import BvpSolution
from ..numerics import tolerances
from ..numerics.forms import Least, Link, Whole, assembled, least_eigenvalue
from ..numerics.kernels import Array
from ..result.solution import Optimality
from ..statement.scales import measure
from .accessory import Accessory, AccessorySteps
from .cone import WeaklyActive, weakly_active_in
from .corners import Corner, Corners
from .nodes import Extremal, OnACorner, Undecided, extremal_of

Part = Corner | tuple[AccessorySteps, int]


class SecondVariation:
    """On the extended critical subspace, which leaves out what is `weak`; or with None on the
    critical subspace."""

    def __init__(self, extremal: Extremal, weak: WeaklyActive | None) -> None:
        self.extremal, self.accessory = extremal, Accessory(extremal, weak or WeaklyActive())
        self.corners = Corners(self.accessory, is_extended=weak is not None)
        self.met: list[Corner] = []

    def _parts(self) -> Iterator[tuple[Part, float]]:
        """Yield each step and corner in turn, with what the state is multiplied by after it."""
        arc, weight = self.extremal.arc, self.accessory.weight
        last: tuple[AccessorySteps, int] | None = None
        for k, (steps, place) in enumerate(self.accessory):
            if last is None:
                yield self.corners.start(steps.side(place, 0)), 1.0
            else:
                ratio, corner = weight[k] / weight[k - 1], None
                if k in self.accessory.kinks:
                    corner = self.corners.kink(*self.accessory.kinks[k])
                elif arc[k] != arc[k - 1]:
                    sides = last[0].side(last[1], -1), steps.side(place, 0)
                    corner = self.corners.junction(int(arc[k]), *sides, ratio, weight[k - 1])
                yield last, 1.0 if corner else ratio**0.5
                if corner:
                    yield corner, ratio**0.5
            last = steps, place
        assert last
        yield last, 1.0
        yield self.corners.finish(last[0].side(last[1], -1)), 1.0

    def _link(self, part: Part, factor: float) -> Link:
        if isinstance(part, Corner):
            link = part.link()
        else:
            steps, place = part
            onward = steps.variation[place, -1, : self.accessory.model.n]
            link = Link(steps.forms[place], onward, onward[:0])
        return link if factor == 1 else link._replace(onward=link.onward * factor)

    def _links(self) -> Iterator[Link]:
        self.met = []
        for part, factor in self._parts():
            self.met += [part] if isinstance(part, Corner) else []
            yield self._link(part, factor)

    def whole(self) -> Whole | None:
        return assembled(self.accessory.model.n, self._links(), self.corners.ends())

    @cached_property
    def least(self) -> Least:
        try:
            return least_eigenvalue(self.accessory.model.n, self._links(), self.corners.ends())
        except np.linalg.LinAlgError:
            raise Undecided("its linearised equations are singular") from None

    def along(self) -> tuple[Array, Array, Array]:
        """Return rows of (x, u), the sides there, and the eigenvector's change of each row, in
        which the junctions move."""
        accessory, n, m = self.accessory, self.accessory.model.n, self.accessory.model.m
        xi, *amplitudes = self.least.unknowns()
        points, changes, rates, moves = list[Array](), [], [], {0: 0.0}
        for (part, factor), a in zip(self._parts(), amplitudes, strict=True):
            v = np.concatenate([xi, a])
            unit = accessory.weight[min(len(points), len(accessory.weight) - 1)] ** -0.5
            if not isinstance(part, Corner):
                steps, place = part
                points.append(steps.points[place, 1:][:, [*range(n), *range(2 * n, 2 * n + m)]])
                changes.append(steps.variation[place] @ v * unit)
                rates.append(steps.f[place, 1:])
            elif points:
                moves[len(points)] = 0.0 if part.time is None else v[part.time] * unit
            xi = self._link(part, factor).onward @ v
        xu, change = np.concatenate(points), np.concatenate(changes)
        times = xu[0, n - 1] + self.extremal.curve.breaks[[*moves]]
        delay = np.interp(xu[:, n - 1], times, [*moves.values()])
        change[:, :n] += np.concatenate(rates) * delay[:, None]
        sigma = np.repeat(self.extremal.sigma, len(points[0]), axis=0)
        return xu, sigma, change * accessory.size


@dataclass(frozen=True, eq=False)
class Finding:
    optimality: Optimality
    margin: float | None = None
    reason: str | None = None
    variation: SecondVariation | None = field(default=None, repr=False)  # if it is negative
    is_on_a_corner: bool = False  # only one side of it was tested

    def ways_down(self, share: float) -> list[Guess]:
        """Return the extremal, moved each way along the eigenvector by a `share` of what it may."""
        assert self.variation
        (xu, sigma, change), bvp_solution = (
            self.variation.along(),
            self.variation.extremal.bvp_solution,
        )
        instance, n = bvp_solution.instance, bvp_solution.model.n
        scales = measure(instance, xu[:, :n], xu[:, n:], sigma, guessed=True)
        effect = np.abs(change) / np.append(scales.x, scales.u)
        effect[:, n:] *= ~bvp_solution.model.linear  # a singular control may have a pulse
        squeeze = np.abs(np.diff(change[:, n - 1])) / np.diff(xu[:, n - 1]).clip(1e-300)
        change = change * share / max(effect.max(), squeeze.max())
        change *= np.sign(change.flat[effect.argmax()])  # an eigenvector's own sign is chance
        ways = (xu + change, xu - change)
        return [Guess.through(way[:, :n], np.clip(way[:, n:], *instance.bounds)) for way in ways]


def second_order(bvp_solution: BvpSolution) -> Finding:
    """Return the verdict on a verified extremal. It is kept, since a study asks at each step, and
    again for its result."""
    if Finding not in bvp_solution.derived:
        try:
            bvp_solution.derived[Finding] = _finding(
                extremal_of(bvp_solution), weakly_active_in(bvp_solution)
            )
        except Undecided as why:
            is_on_a_corner = isinstance(why, OnACorner)
            bvp_solution.derived[Finding] = Finding(
                "undecided", None, str(why), None, is_on_a_corner
            )
    return bvp_solution.derived[Finding]


def plain_form(bvp_solution: BvpSolution) -> Whole | None:
    """Return the second variation, if it is small and its least eigenvalue alone decides the
    verdict."""
    with suppress(Undecided, np.linalg.LinAlgError):
        if not (weak := weakly_active_in(bvp_solution)).doubt:
            extended = SecondVariation(extremal_of(bvp_solution), weak)
            if (form := extended.whole()) and not any(corner.doubt for corner in extended.met):
                return form
    return None


def _finding(extremal: Extremal, weak: WeaklyActive) -> Finding:
    extended = SecondVariation(extremal, weak)
    margin = extended.least.value
    doubt = next(
        (reason for reason in (weak.doubt, *(c.doubt for c in extended.met)) if reason), None
    )
    if margin > tolerances.SECOND_ORDER:
        verdict: Optimality = "undecided" if doubt else "local_optimum"
        return Finding(verdict, margin, doubt, None, weak.rests_on_a_seam)
    if not margin < -tolerances.SECOND_ORDER:
        reason = (
            "the second variation is zero in some direction, as at a conjugate point or among "
            "optima of equal cost"
        )
        return Finding("undecided", margin, reason)
    subspaces_differ = bool(weak) or any(corner.subspaces_differ for corner in extended.met)
    critical = SecondVariation(extremal, None) if subspaces_differ else extended
    if weak.grazes or not critical.least.value < -tolerances.SECOND_ORDER:
        reason = "the second variation is negative only in a direction that a limit may forbid"
        return Finding("undecided", margin, reason, extended)
    if critical.least.repeats > sum(corner.repeats for corner in critical.met):
        reason = (
            "the second variation is negative, but the linearised conditions depend on each "
            "other, so no trajectory need follow that direction"
        )
        return Finding("undecided", critical.least.value, reason, critical)
    reason = "the second variation is negative, so a nearby trajectory is better"
    return Finding("not_optimal", critical.least.value, reason, critical)
