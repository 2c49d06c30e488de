"""The verifier. It takes the statement and a finished `Solution`, and decides the status.

It knows nothing of how the solution was found: it samples the saved polynomials, takes the arcs'
names as claims, and finds the multipliers of the jumps and of the ends for itself. With
`K = p.f - L + mu.c` and time as a state, an extremal has (Hartl, Sethi and Vickson 1995):

    x' = f,  p' = -K_x,  p.f - L = 0                          reintegration, hamiltonian
    x continuous,  p+ = p- - sum nu grad(c or g),  nu <= 0    shooting, jumps
    K_u = 0 where u is free, and of the right sign on bounds  junctions, switching
    no admissible u with a higher H                           maximum, legendre_clebsch
    c <= 0,  mu <= 0,  mu c = 0                               limits, multipliers, junctions
    (p(t0), -p(tf)) = grad(phi + lambda.psi),  lambda >= 0    transversality, multipliers

A procedure has no costate, and is held to the conditions on x and u alone.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from ..numerics import tolerances
from ..numerics.curve import Curve, integration
from ..numerics.kernels import Array
from ..numerics.minima import least_on_pieces
from ..result.solution import Check, Solution, Status, abridged, check
from ..statement.control_set import best_controls, is_affine, is_concave
from ..statement.instance import AtEnds, Instance
from ..statement.model import reset_of
from ..statement.resolution import unresolved
from ..statement.scales import damped_sizes
from .curvature import curvature_margins
from .multipliers import fit
from .samples import FEW, POINTS, Samples

Margins = Iterator[tuple[str, float]]
TOLERANCES = {
    "resolution": tolerances.UNRESOLVED,
    **dict.fromkeys(("durations", "legendre_clebsch", "A1", "A3"), 0.0),  # strict
}
# What arcs that are prescribed, and flown with a costate, need not meet.
OF_OPTIMALITY = ("switching", "multipliers", "jumps", "A3", "maximum")


def verify(instance: Instance, solution: Solution) -> Solution:
    """The solution with its checks: "extremal" if all of them hold, and "failed" if not."""
    checks = checks_of(instance, solution)
    checks.setdefault("hamiltonian", check(np.nan))  # it has no costate
    return _judged(solution, checks, "extremal")


def verify_procedure(instance: Instance, solution: Solution) -> Solution:
    """Likewise for prescribed arcs, whose status is "procedure"."""
    checks = checks_of(instance, solution, resolution=False)
    return _judged(
        solution, {n: c for n, c in checks.items() if n not in OF_OPTIMALITY}, "procedure"
    )


def verify_approximate(instance: Instance, solution: Solution, tolerance: float) -> Solution:
    """A direct solution is "approximate" if it is usable: within `tolerance`, its control follows
    its states on each piece, and it keeps the limits, seams and end conditions. Otherwise it has
    failed. The checks are added to its own."""
    s = Samples(instance, solution._path())
    defects = s.x - s.x[:, :1] - s.h[:, None, None] * (integration(POINTS) @ s.f)
    middles = s.x[:, POINTS // 2], s.u[:, POINTS // 2], s.sigma
    flown = np.abs(defects).max(axis=1) / damped_sizes(instance, s.scales, *middles, s.h)
    c = np.where(instance.model.equalities, np.abs(s.c), s.c) / s.scales.c
    ends = instance.at_ends(s.x[0, 0], s.x[-1, -1], s.sigma)
    margins = {"reintegration": _worst(flown), "end_conditions": _end_margin(s, ends)}
    margins |= {"limits": -float(c.max())} if c.size else {}
    if s.sigma.size:
        margins["seams"] = min(float(least_on_pieces(_sides(s)).min()), _order(s))
    checks = {name: check(margin, tolerance) for name, margin in margins.items()}
    solution = replace(solution, checks={**checks, **solution.checks})
    if failed := [name for name, result in checks.items() if not result.passed]:
        worst = ", ".join(f"{name} by {-margins[name]:.1g}" for name in failed)
        return replace(solution, status="failed", reason=f"it fails the check of {worst}")
    return replace(solution, status="approximate")


def _judged(solution: Solution, checks: dict[str, Check], status: Status) -> Solution:
    if failed := [name for name, result in checks.items() if not result.passed]:
        reason = f"the arcs {abridged(solution.structure)} fail the check of {', '.join(failed)}"
        return replace(solution, status="failed", reason=reason, checks=checks)
    return replace(solution, status=status, reason=None, checks=checks)


def checks_of(instance: Instance, solution: Solution, resolution: bool = True) -> dict[str, Check]:
    s = Samples(instance, solution._path())
    ends = instance.at_ends(s.x[0, 0], s.x[-1, -1], s.sigma)
    parts: list[Iterable[tuple[str, float]]] = [
        _dynamics(s),
        _junctions(s),
        _ends(s, ends),
        _objective(s, ends, solution),
        _along_arcs(s),
        _inequalities(s),
    ]
    if s.has_costate:
        parts += [curvature_margins(s).items(), _maximum(s)]
    if resolution:
        parts.append(_resolution(s))
    margins: dict[str, float] = {}
    for name, margin in (found for part in parts for found in part):
        least = margins.setdefault(name, margin)
        margins[name] = margin if margin < least or np.isnan(margin) else least
    return {
        name: check(margin, TOLERANCES.get(name, tolerances.CHECK))
        for name, margin in margins.items()
    }


def _worst(errors: Array) -> float:
    return -float(np.abs(errors).max(initial=0))


def _leverage(s: Samples) -> float:
    """At the edge of what can be reached, a tiny miss buys a large part of the cost."""
    return max(1.0, s.scales.leverage / tolerances.LEVERAGE)


def _dynamics(s: Samples) -> Margins:
    """On each piece, the rise of z against the integral of its rate, by another quadrature."""
    n = s.instance.model.n
    if s.has_costate:
        z, rates, sizes = s.z, np.dstack([s.f, -s.K_xu[..., :n]]), s.local.z[:, None]
    else:
        z, rates, sizes = s.x, s.f, s.scales.x
    defects = (z - z[:, :1] - s.h[:, None, None] * (integration(POINTS) @ rates)) / sizes
    yield "reintegration", _worst(defects)
    yield "reintegration", _worst(defects[:, -1, :n]) * _leverage(s)
    yield "durations", float(np.diff(s.path.times).min() / s.scales.time)
    if s.has_costate:
        yield "hamiltonian", _worst(((s.p * s.f).sum(axis=2) - s.L) / s.local.H[:, None])


def _junctions(s: Samples) -> Margins:
    """Continuity at every break, but for the resets and the costate's jumps between arcs."""
    instance, model, n = s.instance, s.instance.model, s.instance.model.n
    gaps = s.z[1:, 0] - s.z[:-1, -1]
    sizes = np.maximum(s.local.z[1:], s.local.z[:-1]) if s.has_costate else s.scales.z
    for k in s.junctions.tolist():
        both = [k, k + 1], [-1, 0]
        events = np.flatnonzero((s.sigma[k] != s.sigma[k + 1])[: len(model.events)])
        active = (s.c[both] > -tolerances.ACTIVE * s.scales.c) & ~model.mixed
        back = np.eye(n)
        if events.size:
            yield "junctions", _worst(s.g[k, -1, events] / s.scales.g[events])
        if resets := tuple(i for i in events.tolist() if i in model.resets):
            R, back, _ = reset_of(model, resets)(
                s.x[k, -1], instance.theta, s.sigma[k], s.p[k + 1, 0]
            )
            gaps[k] = np.concatenate([s.x[k + 1, 0] - R, s.p[k + 1, 0] @ back - s.p[k, -1]])
        if s.has_costate and (events.size or active.any()):
            slopes, size = instance.gradients(s.x[both], s.u[both], s.sigma[both[0]]), sizes[k, n:]
            normals = np.vstack([slopes.c[0, active[0], :n], slopes.c[1, active[1], :n] @ back])
            found = fit(gaps[k, n:] / size, slopes.g[0, events, :n] / size, normals / size)
            gaps[k, n:] = found.miss * size
            if found.least:
                yield "jumps", found.least
    yield "shooting", _worst(gaps / sizes)


def _end_margin(s: Samples, ends: AtEnds) -> float:
    psi, stated = ends.psi / ends.sizes(s.scales.x), s.instance.model.ends
    misses = np.where([end.equality for end in stated], psi, psi.clip(0))
    return _worst(misses[[end.constraint is None for end in stated]])


def _ends(s: Samples, ends: AtEnds) -> Margins:
    model, n = s.instance.model, s.instance.model.n
    psi = ends.psi / ends.sizes(s.scales.x)
    equal = np.array([end.equality for end in model.ends], bool)
    own = np.array([end.constraint is None for end in model.ends], bool)
    yield "end_conditions", _end_margin(s, ends) * _leverage(s)
    if s.has_costate:
        size = np.concatenate([s.local.z[0, n:], s.local.z[-1, n:]])
        target = np.concatenate([s.p[0, 0], -s.p[-1, -1]]) - ends.gradient
        rows, active = ends.jacobian / size, ~equal & (psi > -tolerances.ACTIVE)
        found = fit(target / size, rows[equal], rows[active])
        yield "transversality", -found.miss
        if found.least is not None and (found.least or (active & own).any()):
            yield "multipliers", found.least


def _objective(s: Samples, ends: AtEnds, solution: Solution) -> Margins:
    cost = ends.phi + s.h @ (s.L @ integration(POINTS)[-1])
    size = s.scales.cost + tolerances.RESOLUTION * abs(cost)
    yield "objective", -abs(s.instance.model.sign * cost - solution.objective) / size


def _along_arcs(s: Samples) -> Margins:
    """The equalities that an arc's name claims, all along it."""
    (low, high), scales = s.bounds, s.scales
    bound = np.where(s.at_min, low, high)[:, None]
    yield "junctions", _worst(np.where(s.free[:, None], 0, s.u - bound) / scales.u)
    if s.has_costate:
        weight, c = s.local.weight[:, None, None], np.abs(s.c / scales.c)
        K_u = s.K_xu[..., s.instance.model.n :] / (weight * scales.switching)
        yield "junctions", _worst(K_u * s.free[:, None])
        mu = np.abs(s.mu / (weight * scales.multiplier))
        yield "junctions", _worst(np.where(s.held[:, None], c, np.minimum(c, mu)))


def _sides(s: Samples) -> Array:
    """How far each guard is on the side that its arc claims."""
    return s.instance.model.timeline.signs(s.sigma)[:, None] * s.g / s.scales.g


def _order(s: Samples) -> float:
    """Negative unless every event happens once and in turn, and each table starts on its piece."""
    starts = [np.append(-np.inf, own)[int(s.sigma[0, i])] for i, own in s.instance.knots.items()]
    early = (s.path.times[0] - max(starts, default=-np.inf)) / s.scales.time
    return float(early) if s.instance.model.timeline.is_orderly(s.sigma) else -np.inf


def _inequalities(s: Samples) -> Margins:
    """Each is tested at the lowest point of its polynomial on each piece where it applies."""
    model, scales, (low, high) = s.instance.model, s.scales, s.bounds
    room = np.dstack([(s.u - low[:, None]) / scales.u, (high[:, None] - s.u) / scales.u])
    bounded = np.hstack([s.free & np.isfinite(low), s.free & np.isfinite(high)])
    on_limit = np.tile((s.holds & ~model.mixed).any(axis=2), 2) & s.has_costate
    everywhere = np.ones_like(s.held)
    # The check, what must not be negative, and where.
    wanted: list[tuple[str, Array, Array]] = [
        ("limits", -s.c / scales.c, ~s.held if s.has_costate else everywhere),
        ("limits", s.c / scales.c, everywhere & model.equalities),
        ("seams", _sides(s), model.timeline.signs(s.sigma) != 0),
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
    if (order := _order(s)) < 0:
        yield "seams", order
    if model.constraints:
        yield "limits", np.inf if (~s.held).any() else 0.0
    if not (wanted := [row for row in wanted if row[2].any()]):
        return
    columns = [np.where(where[:, None], values, 0) for _, values, where in wanted]
    least, last = least_on_pieces(np.dstack(columns)), 0
    for name, values, where in wanted:
        first, last = last, last + where.shape[1]
        margin = float(least[:, first:last][where].min())
        middles = values[:, POINTS // 2][where]
        if name == "switching" and margin >= -tolerances.CHECK:
            margin = max(margin, float(middles.min()))  # at a switch it is zero, which is no room
        yield name, margin
        if name == "A2":
            yield "A3", float(middles.min())


def _maximum(s: Samples) -> Margins:
    if is_affine(s.instance.model):
        return
    z, u, mu = (s.rows(values[:, FEW]) for values in (s.z, s.u, s.mu))
    sigma = np.repeat(s.sigma, len(FEW), axis=0)
    if not is_concave(s.instance, s.scales, z, mu, sigma):
        gain = best_controls(s.instance, s.scales, z, u, sigma).gain
        yield "maximum", _worst(gain / np.repeat(s.local.H, len(FEW)))


def _resolution(s: Samples) -> Margins:
    n = s.instance.model.n
    xu = Curve(s.path.breaks, np.dstack([s.path.z[..., :n], s.path.curves["control"].values]))
    yield "resolution", _worst(unresolved(s.instance, xu, s.sigma, s.scales)[0])
    # What is saved beside the states and controls follows from them.
    if "constraint" in s.path.curves:
        yield "resolution", _worst((s.saved("constraint") - s.c) / (s.scales.c + np.abs(s.c)))
    if "switching" in s.path.curves:
        K_u = s.K_xu[..., n:]
        yield (
            "resolution",
            _worst((s.saved("switching") - K_u) / (s.scales.switching + np.abs(K_u))),
        )
