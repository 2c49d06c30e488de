"""The conditions of the maximum principle, as margins of a sampled trajectory.

A margin is scaled, and is negative where its condition is broken. Each has one entry for each
member of the `Samples`, which is one trajectory. With `K = p.f - L + mu.c` and time as a state, an
extremal has (Hartl, Sethi and Vickson 1995):

    x' = f,  p' = -K_x,  p.f - L = 0                          reintegration, hamiltonian
    x continuous,  p+ = p- - sum nu grad(c or g),  nu <= 0    shooting, jumps
    K_u = 0 where u is free, and of the right sign on bounds  junctions, switching
    no admissible u with a higher H                           maximum, legendre_clebsch
    c <= 0,  mu <= 0,  mu c = 0                               limits, multipliers, junctions
    (p(t0), -p(tf)) = grad(phi + lambda.psi),  lambda >= 0    transversality, multipliers
    H <= 0 on each arc of no length between two events        corners
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ..numerics import tolerances
from ..numerics.curve import Curve, integration
from ..numerics.kernels import Array
from ..numerics.minima import least_on_pieces
from ..numerics.tolerances import CHECKED_POINTS
from ..result.solution import Check, Solution, check
from ..statement.coincidences import beside_a_junction, beside_the_ends, cost_falls_beside_an_end
from ..statement.control_set import best_controls, is_affine, is_concave
from ..statement.model import reset_of
from ..statement.resolution import unresolved
from ..statement.scales import cost_change
from .curvature import curvature_margins
from .multipliers import beyond, fit
from .samples import FEW, Samples
from .small_values import grown_defects, small_limits_crossed

Margins = Iterator[tuple[str, Array]]  # of each member; NaN fails
TOLERANCES = {
    "resolution": tolerances.UNRESOLVED,
    "accuracy": tolerances.OF_THE_COST,
    **dict.fromkeys(("durations", "legendre_clebsch", "A1", "A3"), 0.0),  # strict
}


def conditions_of(
    s: Samples, solutions: Sequence[Solution], resolution: bool = True
) -> list[dict[str, Check]]:
    """Return each member's checks against the lowered model."""
    parts: list[Iterable[tuple[str, Array]]] = [
        _dynamics(s),
        _junctions(s),
        _ends(s),
        _objective(s, np.array([solution.objective for solution in solutions], float)),
        _along_arcs(s),
        _inequalities(s),
        _small_limits(s),
    ]
    if s.has_costate:
        parts += [curvature_margins(s).items(), _maximum(s), _corners(s)]
    if resolution:
        parts.append(_resolution(s))
    margins: dict[str, Array] = {}
    for name, margin in (found for part in parts for found in part):
        margins[name] = np.minimum(margins.get(name, np.inf), margin)
    allowed = {name: TOLERANCES.get(name, tolerances.CHECK) for name in margins}
    return [
        {name: check(margin, allowed[name]) for name, margin in zip(margins, row, strict=True)}
        for row in np.transpose([*margins.values()]).tolist()
    ]


def _only(s: Samples, member: int, margin: float) -> Array:
    return np.where(np.arange(s.count) == member, margin, np.inf)


def _leverage(s: Samples) -> float:
    """Return the factor by which a miss counts for more. At the edge of what can be reached, a tiny
    miss buys a large part of the cost."""
    return max(1.0, s.scales.leverage / tolerances.LEVERAGE)


def _dynamics(s: Samples) -> Margins:
    """Test the rise of z on each piece against the integral of its rate, by another quadrature."""
    n = s.model.n
    if s.has_costate:
        z, rates, sizes = s.z, np.dstack([s.f, -s.K_xu[..., :n]]), s.local.z[:, None]
    else:
        z, rates, sizes = s.x, s.f, s.scales.x
    defects = (z - z[:, :1] - s.h[:, None, None] * (integration(CHECKED_POINTS) @ rates)) / sizes
    yield "reintegration", s.worst(defects)
    yield "reintegration", s.worst(defects[:, -1, :n]) * _leverage(s)
    states = defects[..., :n] * (sizes[..., :n] / s.scales.x)
    if (growth := growth_margins(s, s.worst(states), tolerances.CHECK)).any():
        yield "growth", growth
    yield "durations", s.least(np.diff([path.times for path in s.paths])) / s.scales.time
    if s.has_costate:
        yield "hamiltonian", s.worst(((s.p * s.f).sum(axis=2) - s.L) / s.local.H[:, None])


def growth_margins(s: Samples, margins: Array, tolerance: float) -> Array:
    """From the margins of the states' defects, return those of what the defects grow to."""
    return -grown_defects(s, -margins, tolerances.LEVERAGE * tolerance) / tolerances.LEVERAGE


def _junctions(s: Samples) -> Margins:
    """Test continuity at every break, but for the resets and the costate's jumps between arcs."""
    model, n, z, c = s.model, s.model.n, s.by_member(s.z), s.by_member(s.c)
    gaps, sizes = z[:, 1:, 0] - z[:, :-1, -1], s.scales.z
    if s.has_costate:
        sizes = np.maximum(s.local.z[1 : s.pieces], s.local.z[: s.pieces - 1])
    for k in s.junctions.tolist():
        events = np.flatnonzero((s.sigma[k] != s.sigma[k + 1])[: len(model.events)])
        active = (c[:, [k, k + 1], [-1, 0]] > -tolerances.ACTIVE * s.scales.c) & ~model.mixed
        if events.size:
            yield "junctions", s.worst(s.by_member(s.g)[:, k, -1, events] / s.scales.g[events])
        resets = tuple(i for i in events.tolist() if i in model.resets)
        for member in np.flatnonzero(active.any(axis=(1, 2)) | bool(events.size)).tolist():
            instance, piece, back = s.instances[member], member * s.pieces + k, np.eye(n)
            both = [piece, piece + 1], [-1, 0]
            x, p = s.x[both], s.p[both]
            if resets:
                R, back, _ = reset_of(model, resets)(x[0], instance.theta, s.sigma[k], p[1])
                gaps[member, k] = np.concatenate([x[1] - R, p[1] @ back - p[0]])
            if s.has_costate:
                slopes, size = instance.gradients(x, s.u[both], s.sigma[k : k + 2]), sizes[k, n:]
                before, after = active[member]
                normals = np.vstack([slopes.c[0, before, :n], slopes.c[1, after, :n] @ back])
                guards = slopes.g[0, events, :n]
                found = fit(gaps[member, k, n:] / size, guards / size, normals / size)
                gaps[member, k, n:] = found.miss * size
                if found.least:
                    yield "jumps", _only(s, member, found.least)
    yield "shooting", s.worst(gaps / sizes)


def end_margins(s: Samples) -> Array:
    psi, stated = s.ends.psi / s.ends.sizes(s.scales.x), s.model.ends
    misses = np.where([end.equality for end in stated], psi, psi.clip(0))
    return s.worst(misses[:, [end.constraint is None for end in stated]])


def _ends(s: Samples) -> Margins:
    model, n, ends = s.model, s.model.n, s.ends
    yield "end_conditions", end_margins(s) * _leverage(s)
    if not s.has_costate:
        return
    equal = model.end_equalities
    is_stated = np.array([end.constraint is None for end in model.ends], bool)
    size, p = np.concatenate([s.local.z[0, n:], s.local.z[-1, n:]]), s.by_member(s.p)
    target = (np.hstack([p[:, 0, 0], -p[:, -1, -1]]) - ends.gradient) / size
    rows = ends.jacobian / size
    active = ~equal & (ends.psi / ends.sizes(s.scales.x) > -tolerances.ACTIVE)
    if not active.any() and np.isfinite(rows[:, equal]).all():
        yield "transversality", s.worst(beyond(target[:, None], rows[:, equal]))
        return
    for member, signed in enumerate(active):
        found = fit(target[member], rows[member, equal], rows[member, signed])
        yield "transversality", _only(s, member, -found.miss)
        if found.least is not None and (found.least or (signed & is_stated).any()):
            yield "multipliers", _only(s, member, found.least)


def _objective(s: Samples, claimed: Array) -> Margins:
    """Test that the objective is the trajectory's cost, and that the trajectory's errors are worth
    little of that cost."""
    running = s.h * (s.L @ integration(CHECKED_POINTS)[-1])
    cost = s.ends.phi + s.by_member(running).sum(axis=1)
    error = np.abs(s.model.sign * cost - claimed)
    yield "objective", -error / (s.scales.cost + tolerances.RESOLUTION * np.abs(cost))
    # The scale of the cost comes from its slopes, which may be far above the cost itself.
    error += _worth_of_errors(s) if s.has_costate else 0
    terms = np.abs(s.ends.phi) + s.by_member(np.abs(running)).sum(axis=1)
    noise = _costate_noise(s) if s.has_costate else np.zeros(s.count)
    if (error + noise > tolerances.OF_THE_COST * terms).any():
        x, u, sigma = (
            s.rows(s.x[s.of(0)]),
            s.rows(s.u[s.of(0)]),
            s.sigma_rows[: s.pieces * CHECKED_POINTS],
        )
        change = cost_change(s.instances[0], s.scales, x, u, sigma) or s.scales.cost
        # A cost of zero has no terms to measure by.
        share = error / np.maximum(terms, tolerances.RESOLUTION * change)
        yield "accuracy", -share - np.where(terms > tolerances.NOISE * change, noise / terms, 0)


def _costate_noise(s: Samples) -> Array:
    """Return what the gaps of each member's costate are worth, if they are as large as it is. A
    costate that is zero but for rounding is worth nothing, unless the scales are far too large."""
    p, size = s.by_member(s.p)[..., :-1], s.scales.x[:-1]
    within_arcs = np.diff(s.arc[: s.pieces]) == 0
    gaps = (np.abs(p[:, 1:, 0] - p[:, :-1, -1])[:, within_arcs] * size).max(axis=(1, 2), initial=0)
    return gaps * (gaps > tolerances.RESOLUTION * (np.abs(p) * size).max(axis=(1, 2, 3)))


def _worth_of_errors(s: Samples) -> Array:
    """Return, to first order, what each member's cost owes to its defects, and to missing the
    limits and end conditions that it rests on."""
    x, p, weights = s.by_member(s.x), s.by_member(s.p), integration(CHECKED_POINTS)[-1]
    defects = s.by_member(s.x[:, -1] - s.x[:, 0] - s.h[:, None] * (weights @ s.f))
    defects[:, :-1] += (x[:, 1:, 0] - x[:, :-1, -1]) * s.is_continuous[:, None]
    along = s.by_member(s.h * ((s.mu * s.c).sum(axis=2) @ weights)).sum(axis=1)
    # No multiplier of an end condition is above the whole pull on the ends, along its own normal.
    size, is_equality = np.tile(s.scales.x, 2), s.model.end_equalities
    pull = np.abs(np.hstack([p[:, 0, 0], -p[:, -1, -1]]) - s.ends.gradient) * size
    slopes, misses = np.abs(s.ends.jacobian) * size, np.abs(s.ends.psi / s.ends.sizes(s.scales.x))
    multipliers = (pull[:, None] * (slopes > 0)).max(axis=2)
    at_ends = (multipliers * misses * (is_equality | (misses < tolerances.ACTIVE))).sum(axis=1)
    return np.abs((p[:, :, -1] * defects).sum(axis=(1, 2))) + np.abs(along) + at_ends


def _along_arcs(s: Samples) -> Margins:
    """Return the equalities that an arc's name claims, all along it."""
    (low, high), scales = s.bounds, s.scales
    bound = np.where(s.at_min, low, high)[:, None]
    yield "junctions", s.worst(np.where(s.free[:, None], 0, s.u - bound) / scales.u)
    if s.has_costate:
        weight, c = s.local.weight[:, None, None], np.abs(s.c / scales.c)
        K_u = s.K_xu[..., s.model.n :] / (weight * scales.switching)
        yield "junctions", s.worst(K_u * s.free[:, None])
        mu = np.abs(s.mu / (weight * scales.multiplier))
        yield "junctions", s.worst(np.where(s.held[:, None], c, np.minimum(c, mu)))


def side_margins(s: Samples) -> Array:
    """Return how far each guard is on the side that its arc claims."""
    return s.model.timeline.signs(s.sigma)[:, None] * s.g / s.scales.g


def order_margins(s: Samples) -> Array:
    """Return margins that are negative unless every event happens once and in turn, and each table
    starts on its piece."""
    if not s.model.timeline.is_orderly(s.sigma[s.of(0)]):
        return np.full(s.count, -np.inf)
    early = np.full(s.count, np.inf)
    for k, instance in enumerate(s.instances if s.model.timeline.ladders else ()):
        starts = [
            np.append(-np.inf, knots)[int(s.sigma[0, i])] for i, knots in instance.knots.items()
        ]
        early[k] = (s.paths[k].times[0] - max(starts)) / s.scales.time
    return early


def _inequalities(s: Samples) -> Margins:
    """Test each inequality at the lowest point of its polynomial, on each piece where it
    applies."""
    model, scales, (low, high) = s.model, s.scales, s.bounds
    room = np.dstack([(s.u - low[:, None]) / scales.u, (high[:, None] - s.u) / scales.u])
    bounded = np.hstack([s.free & np.isfinite(low), s.free & np.isfinite(high)])
    on_limit = np.tile((s.holds & ~model.mixed).any(axis=2), 2) & s.has_costate
    everywhere = np.ones_like(s.held)
    # The check, what must not be negative, and where.
    wanted: list[tuple[str, Array, Array]] = [
        ("limits", -s.c / scales.c, ~s.held if s.has_costate else everywhere),
        ("limits", s.c / scales.c, everywhere & model.equalities),
        ("seams", side_margins(s), model.timeline.signs(s.sigma) != 0),
        ("control_bounds", room, bounded & ~on_limit),
        ("A2", room, bounded & on_limit),
    ]
    if s.has_costate:
        weight = s.local.weight[:, None, None]
        K_u = s.K_xu[..., model.n :] / (weight * scales.switching)
        signed = (s.at_max * 1.0 - s.at_min)[:, None] * K_u
        pressed = (s.held | s.mu.any(axis=1)) & ~model.equalities
        wanted += [
            ("switching", signed, ~s.free & (low < high)),
            ("multipliers", -s.mu / (weight * scales.multiplier), pressed),
        ]
    if ((order := order_margins(s)) < 0).any():
        yield "seams", np.where(order < 0, order, np.inf)
    if model.constraints:
        yield "limits", np.full(s.count, np.inf if (~s.held).any() else 0.0)
    if not (wanted := [row for row in wanted if row[2].any()]):
        return
    columns = [np.where(where[:, None], values, 0) for _, values, where in wanted]
    least, last = least_on_pieces(np.dstack(columns)), 0
    for name, values, where in wanted:
        first, last = last, last + where.shape[1]
        margin = s.least(np.where(where, least[:, first:last], np.inf))
        middles = s.least(np.where(where, values[:, CHECKED_POINTS // 2], np.inf))
        if name == "switching":  # at a switch it is zero, which is no room
            margin = np.where(margin >= -tolerances.CHECK, np.maximum(margin, middles), margin)
        yield name, margin
        if name == "A2":
            yield "A3", middles


def _small_limits(s: Samples) -> Margins:
    for name, crossed in zip(("limits", "end_conditions"), small_limits_crossed(s), strict=True):
        if (fails := crossed > tolerances.OWN_TERMS).any():
            yield name, np.where(fails, -crossed, np.inf)


def _corners(s: Samples) -> Margins:
    """Test that, where a free instant meets another, no arc that could come between them has H
    above 0."""
    timeline = s.model.timeline
    crossed = np.diff(s.sigma[: s.pieces, : timeline.count], axis=0) != 0
    shared = np.flatnonzero((crossed.sum(axis=1) > 1) & (crossed & ~timeline.is_timed).any(axis=1))
    for member, instance in enumerate(s.instances):
        first = member * s.pieces
        ends = s.point(first, 0), s.point(first + s.pieces - 1, -1)
        found = list(beside_the_ends(instance, s.scales, *ends)) if timeline.count else []
        if cost_falls_beside_an_end(instance, s.scales, *ends):
            found.append(np.inf)
        for k in (first + shared).tolist():
            sides = s.point(k, -1), s.point(k + 1, 0)
            found += [arc.H for arc in beside_a_junction(instance, s.scales, *sides)]
        if found:
            yield "corners", _only(s, member, -np.max(found))


def _maximum(s: Samples) -> Margins:
    for member, instance in enumerate(() if is_affine(s.model) else s.instances):
        pieces = s.of(member)
        z, u, mu = (s.rows(values[pieces, FEW]) for values in (s.z, s.u, s.mu))
        sigma = np.repeat(s.sigma[pieces], len(FEW), axis=0)
        if not is_concave(instance, s.scales, z, mu, sigma):
            gain = best_controls(instance, s.scales, z, u, sigma).gain
            worst = np.abs(gain / np.repeat(s.local.H[pieces], len(FEW))).max()
            yield "maximum", _only(s, member, -worst)


def _resolution(s: Samples) -> Margins:
    n, h, saved = s.model.n, s.by_member(s.h), s.paths[0].curves
    breaks = np.append(0, np.cumsum(h / h.sum(axis=1, keepdims=True)))
    xu = Curve(breaks, np.dstack([s.z_at_nodes[..., :n], s.u_at_nodes]))
    yield "resolution", s.worst(unresolved(s.stack, xu, s.sigma, s.scales)[0])
    # What is saved beside the states and controls follows from them.
    if "constraint" in saved:
        yield "resolution", s.worst((s.saved("constraint") - s.c) / (s.scales.c + np.abs(s.c)))
    if "switching" in saved:
        K_u = s.K_xu[..., n:]
        gaps = (s.saved("switching") - K_u) / (s.scales.switching + np.abs(K_u))
        yield "resolution", s.worst(gaps)
