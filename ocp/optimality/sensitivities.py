"""The derivative of an extremal's objective in each parameter.

By the envelope theorem it is that of the Lagrangian, with the extremal held still (Fiacco 1983;
Malanowski and Maurer 1996). With `K = p.f - L + mu.c`, b the bound that a control is on, and q the
costate after a reset R,

    dJ = d(phi + lambda.psi) - integral (dK + K_u db) dt - sum nu d(c or g) - sum q.dR.

The objective may have a corner in a parameter: where the parameter lies on a kink or a knot, where
it parts two events that happen at one instant, and where it moves a fixed end across a seam. There
the derivative is taken on each side, and is given only if the two agree. Where two limits hold the
same thing, none is given in a parameter that parts them.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..indirect.bvp_solution import BvpSolution
from ..indirect.functions import normal_of
from ..numerics import tolerances
from ..numerics.curve import interpolation
from ..numerics.gauss import NODES, POINTS, STAGES, WEIGHTS
from ..numerics.kernels import Array, Kernel, column, finite, function, pattern
from ..numerics.newton import size
from ..statement.coincidences import Point, across, edges_at, greatest_hamiltonian, surfaces
from ..statement.graph import KINKS, STEPS, Graph
from ..statement.model import Model, per_model, reset_map
from ..theory.junctions import AFTER
from ..verification.samples import lagrangian

AT_GAUSS_POINTS = interpolation(NODES, POINTS)  # none is on a kink, as a step's end may be
MOST_JUMP_ITERATIONS = 20  # of Newton's method for a jump of the costate; a given time needs one


def _gradient(model: Model, inputs: list[ca.SX], value: ca.SX) -> Kernel:
    return Kernel(function(inputs, [ca.gradient(value, model.theta)]))


def _bounds(model: Model) -> ca.SX:
    controls = model.control_variables.values()
    bounds = [*(v.min for v in controls), *(v.max for v in controls)]
    return column([0 if bound is None else bound for bound in bounds])


@per_model
def _along(model: Model) -> Kernel:
    """The Lagrangian's inputs, then K_u where each control is at its min, and at its max -> dK."""
    terms, pulls = lagrangian(model), ca.SX.sym("pull", 2 * model.m)
    return _gradient(model, [*terms.inputs, pulls], terms.K + ca.dot(pulls, _bounds(model)))


@per_model
def _at_ends(model: Model) -> Kernel:
    weights = ca.SX.sym("weights", 1 + len(model.ends))  # of phi, and of each psi
    inputs = [model.x0, model.x, model.theta, model.sigma0, model.sigma, weights]
    return _gradient(model, inputs, ca.dot(weights, ca.vertcat(model.phi, model.psi)))


@per_model
def _of_surface(model: Model, quantity: str, index: int) -> Kernel:
    surface = (model.c if quantity == "c" else model.g)[index]
    return _gradient(model, [model.x, model.theta, model.sigma], surface)


@per_model
def _of_resets(model: Model, events: tuple[int, ...]) -> Kernel:
    inputs = [model.x, model.p, model.theta, model.sigma]
    return _gradient(model, inputs, ca.dot(model.p, reset_map(model, events)))


def sensitivities(bvp_solution: BvpSolution) -> dict[str, float]:
    """Return them by name. A parameter in which the objective has no derivative is left out."""
    model, theta = bvp_solution.model, bvp_solution.theta
    if not theta.size:
        return {}
    centre = _lagrangian(bvp_solution, theta)
    slopes = np.array([centre] * 2)  # side, parameter
    sizes = np.where(theta, np.abs(theta), 1.0)
    allowed = tolerances.BOTH_SIDES * (np.abs(centre) + bvp_solution.bvp.scales.cost / sizes)
    partings = list(_partings(bvp_solution))
    parted = np.any([parting.is_parted for parting in partings], axis=0)
    for j in np.flatnonzero(_on_a_kink(model, theta, sizes) | parted).tolist():
        for side, sign in enumerate((1, -1)):
            step = sign * tolerances.BESIDE * sizes[j]
            beside = theta + step * (np.arange(len(theta)) == j)
            found = _lagrangian(
                bvp_solution, beside, [p for p in partings if p.is_parted[j]], j, sign
            )
            slopes[side, j] = found[j] if _goes_on(bvp_solution, beside) else np.nan
    exists = (np.abs(slopes[0] - slopes[1]) <= allowed) & ~_move_an_end_across(bvp_solution)
    if _has_a_redundant_limit(bvp_solution):
        exists &= ~_change_the_arcs(bvp_solution, sizes)
    values = (model.sign * slopes.mean(axis=0) + 0.0).tolist()
    return {name: v for name, v, kept in zip(model.defaults, values, exists, strict=True) if kept}


def _goes_on(bvp_solution: BvpSolution, theta: Array) -> bool:
    """Return whether the extremal and its cost are much the same at parameters just beside."""
    beside = bvp_solution.moved(bvp_solution.instance.at(theta))
    if not beside.root.converged or beside.inspection.margins.min() < -tolerances.CONVERGED:
        return False
    jump = (beside.root.at.cost - bvp_solution.root.at.cost) / bvp_solution.bvp.scales.cost
    return max(abs(jump), size(beside.y - bvp_solution.y)) < tolerances.CONVERGED


def _has_a_redundant_limit(bvp_solution: BvpSolution) -> bool:
    """Return whether a limit is met, along an arc or at an end, that those which are held leave no
    freedom to keep. Then the multipliers are not unique (Gauvin and Tolle 1977)."""
    model, instance, bvp = bvp_solution.model, bvp_solution.instance, bvp_solution.bvp
    scales, n, unit = bvp.scales, model.n, np.eye(model.n + model.m)[model.n :]
    for k, arc in enumerate(bvp.arcs if model.c.numel() else ()):
        x, _, u, sigma = (np.array(both) for both in zip(*_ends_of(bvp_solution, k), strict=True))
        low, high = instance.bounds_on(sigma)
        c = instance.values(x, u, sigma).c / scales.c
        is_met = np.hstack([c, np.maximum(low - u, u - high) / scales.u]) > -tolerances.ACTIVE
        is_held = [i in arc.limits for i in range(c.shape[1])]
        is_held += [j not in arc.free for j in range(model.m)]
        if (extra := is_met.all(axis=0) & ~np.array(is_held)).any():
            rows = finite(instance.gradients(x, u, sigma).c[0]) * np.append(scales.x, scales.u)
            rows[model.mixed, :n] = 0  # a mixed constraint is kept by the controls
            rows = np.vstack([rows, unit])
            if not arc.free or _is_spanned(rows[extra], rows[is_held]):
                return True
    ends = bvp.at_ends(instance, bvp_solution.y * bvp.scale)
    extra = ends.psi > -tolerances.ACTIVE * ends.sizes(scales.x)
    extra[bvp.priced] = False
    extra &= np.array([row.constraint is None for row in model.ends], bool)
    if not extra.any():
        return False
    rows = finite(ends.jacobian) * np.tile(scales.x, 2)
    return not any(arc.free for arc in bvp.arcs) or _is_spanned(rows[extra], rows[bvp.priced])


def _ends_of(bvp_solution: BvpSolution, arc: int) -> tuple[Point, Point]:
    return bvp_solution.point(arc, 0), bvp_solution.point(arc, -1)


def _is_spanned(rows: Array, others: Array) -> bool:
    """Return whether any of the rows is a combination of the others."""
    residual = rows - rows @ np.linalg.pinv(others) @ others
    lengths = np.linalg.norm(rows, axis=1)
    return bool((np.linalg.norm(residual, axis=1) <= tolerances.INDEPENDENT * lengths).any())


def _change_the_arcs(bvp_solution: BvpSolution, sizes: Array) -> Array:
    """Return whether a small move of each parameter, either way, breaks a limit on these arcs."""
    found = np.zeros(len(sizes), bool)
    for j, sign in product(range(len(sizes)), (1, -1)):
        step = sign * tolerances.TO_A_LIMIT * sizes * (np.arange(len(sizes)) == j)
        beside = bvp_solution.moved(bvp_solution.instance.at(bvp_solution.theta + step))
        found[j] |= not beside.root.converged or beside.inspection.margins.min() < -tolerances.CHECK
    return found


class Parting(NamedTuple):
    """A junction with several guards that are parallel."""

    junction: int
    delays: dict[int, Array]  # by event: how much later it happens, for a unit of each parameter
    is_parted: Array  # by parameter: whether those differ
    is_plain: bool  # no other surface, and no state constraint, is met there


def _lagrangian(
    bvp_solution: BvpSolution,
    theta: Array,
    partings: list[Parting] | None = None,
    j: int = 0,
    sign: int = 0,
) -> Array:
    """Return its gradient in the parameters at `theta`. At the `partings`, the events come in the
    order that a move of parameter j with that sign gives them."""
    model, bvp, dense = bvp_solution.model, bvp_solution.bvp, bvp_solution.dense
    steps, Y, sigma = bvp.steps, bvp_solution.y * bvp.scale, bvp.sigma
    modes = np.array([arc.controls for arc in bvp.arcs], str)[steps.chain, None]
    pulls = np.dstack([dense.shared["switching"] * (modes == mode) for mode in ("min", "max")])
    z, u, mu, pulls = (
        (AT_GAUSS_POINTS @ values).reshape(len(values) * STAGES, values.shape[2])
        for values in (dense.z, dense.shared["control"], dense.shared["multiplier"], pulls)
    )
    sides = np.repeat(sigma[steps.chain], STAGES, axis=0)
    weights = np.outer(bvp_solution.durations[steps.chain] * steps.h, WEIGHTS).ravel()
    total = -weights @ _along(model).at_each(z, u, mu, theta, sides, pulls)[0]
    total += _of_ends(bvp_solution, theta, np.append(1, bvp.end_multipliers(Y)))
    parted = {parting.junction: parting for parting in partings or ()}
    for k in range(1, len(bvp.arcs)):
        terms = _of_junction(bvp_solution, k, theta)
        if k in parted:
            terms[j] = _in_turn(bvp_solution, parted[k], theta, j, sign)
        total -= terms
    return total


def _of_ends(bvp_solution: BvpSolution, theta: Array, weights: Array) -> Array:
    first, last = bvp_solution.point(0, 0), bvp_solution.point(-1, -1)
    return _at_ends(bvp_solution.model)(first.x, last.x, theta, first.sigma, last.sigma, weights)[0]


def _of_junction(bvp_solution: BvpSolution, k: int, theta: Array) -> Array:
    """Return the gradient of `sum nu (c or g) + q.R` where arc k starts."""
    model, bvp, total = bvp_solution.model, bvp_solution.bvp, np.zeros(len(theta))
    if not ((plan := bvp.junctions[k]).jumps or plan.resets):
        return total
    both = bvp_solution.point(k - 1, -1), bvp_solution.point(k, 0)
    nus, q = (bvp_solution.y * bvp.scale)[bvp.jumps][bvp.first_jump[k] :], both[AFTER].p
    for term, nu in zip(plan.jumps, nus, strict=False):
        at, surface = both[term.side], (model, term.quantity, term.index)
        total += nu * _of_surface(*surface)(at.x, theta, at.sigma)[0]
        if plan.resets and term.side == AFTER:
            q = q + nu * normal_of(*surface)(at.x, bvp.constants(bvp_solution.instance)[k])[0]
    if plan.resets:
        total += _of_resets(model, plan.resets)(both[0].x, q, theta, both[0].sigma)[0]
    return total


def _partings(bvp_solution: BvpSolution) -> Iterator[Parting]:
    model, instance, scales = bvp_solution.model, bvp_solution.instance, bvp_solution.bvp.scales
    for k, plan in enumerate(bvp_solution.bvp.junctions):
        guards = [term.index for term in plan.jumps if term.quantity == "g"]
        if len(guards) < 2:
            continue
        before, after = bvp_solution.point(k - 1, -1), bvp_solution.point(k, 0)
        f = instance.values(before.x[None], before.u, before.sigma).f[0]
        rates = instance.gradients(before.x[None], before.u, before.sigma).g[0, :, : model.n] @ f
        delays = {
            i: -_of_surface(model, "g", i)(before.x, bvp_solution.theta, before.sigma)[0] / rates[i]
            for i in guards
        }
        groups = surfaces(instance, scales, before, after)
        parallel = [[delays[i] for i in group] for group in groups if len(group) > 1]
        apart = [~(np.ptp(d, axis=0) <= tolerances.CHECK * np.abs(d).max(axis=0)) for d in parallel]
        if np.any(apart):
            is_plain = len(groups) == 1 and len(guards) == len(plan.jumps)
            yield Parting(k, delays, np.any(apart, axis=0), is_plain)


def _in_turn(bvp_solution: BvpSolution, parting: Parting, theta: Array, j: int, sign: int) -> float:
    """Return the derivative of `sum nu g + q.R` in parameter j, with an arc of no length between
    each two events. H is zero on each, which gives its nu. It is NaN if the order changes the
    state, or if the junction is not plain."""
    model, instance, scales = bvp_solution.model, bvp_solution.instance, bvp_solution.bvp.scales
    before, after = (
        bvp_solution.point(parting.junction - 1, -1),
        bvp_solution.point(parting.junction, 0),
    )
    order = sorted(parting.delays, key=lambda i: sign * parting.delays[i][j])
    once = [i for i in order if i in model.timeline.once]
    if not parting.is_plain or once != sorted(once):
        return np.nan
    x, sigma, arcs = before.x, before.sigma, []
    for i in order:
        sides = np.where(np.arange(len(sigma)) == i, after.sigma, sigma)[: len(model.events)]
        onward, R_x, beyond = across(instance, x, sigma, sides)
        arcs.append((i, Point(x, before.p, before.u, sigma), R_x))
        x, sigma = onward, beyond
    if np.abs((x - after.x) / scales.x).max() > tolerances.CHECK:
        return np.nan
    total, q = 0.0, after.p
    for i, at, R_x in reversed(arcs):
        if i in model.resets:
            total += _of_resets(model, (i,))(at.x, q, theta, at.sigma)[0][j]
        normal = instance.gradients(at.x[None], at.u, at.sigma).g[0, i, : model.n]
        q = q @ R_x
        nu = (before.p - q) * scales.x @ (normal * scales.x) / np.sum((normal * scales.x) ** 2)
        for _ in range(MOST_JUMP_ITERATIONS * (i != order[0])):
            H, f = greatest_hamiltonian(instance, scales, at._replace(p=q + nu * normal))
            nu -= H / (normal @ f)
            if model.timeline.is_timed[i] or not abs(H) > tolerances.CHECK * scales.H:
                break
        total += nu * _of_surface(model, "g", i)(at.x, theta, at.sigma)[0][j]
        q = q + nu * normal
    return total


@per_model
def _kinks_in_parameters(model: Model) -> tuple[Array, Kernel | None]:
    """Return the parameters that lie under a kink or a step which holds no variable; and a kernel
    from theta to the values and the Jacobian of those kinks."""
    everything = [model.graph.expression, model.phi, model.psi, model.g, _bounds(model)]
    graph = Graph(column([*everything, *model.resets.values()]))
    nodes = column([*graph.nonsmooth(KINKS | STEPS), *graph.norms()])
    variables = column([model.x0, model.x, model.u, model.sigma0, model.sigma])
    nodes = nodes[np.flatnonzero(~pattern(nodes, variables).any(axis=1)).tolist(), :]
    if not (parameters := np.flatnonzero(pattern(nodes, model.theta).any(axis=0))).size:
        return parameters, None
    return parameters, Kernel(function([model.theta], [nodes, ca.jacobian(nodes, model.theta)]))


def _on_a_kink(model: Model, theta: Array, sizes: Array) -> Array:
    """Return whether each parameter lies on a kink or a step."""
    found, (parameters, kernel) = np.zeros(len(theta), bool), _kinks_in_parameters(model)
    for j in parameters.tolist() if kernel else ():
        assert kernel
        step = tolerances.BESIDE * sizes[j] * (np.arange(len(theta)) == j)
        values, slopes = kernel.at_each(np.array([theta - step, theta, theta + step]))
        slopes = slopes.reshape(3, len(theta), -1)[:, j] * sizes[j]
        allowed = tolerances.BOTH_SIDES * (np.abs(values) + np.abs(slopes)).max(axis=0)
        found[j] = not (np.ptp(values, axis=0) + np.ptp(slopes, axis=0) <= allowed).all()
    return found


def _move_an_end_across(bvp_solution: BvpSolution) -> Array:
    """Return whether each parameter moves a fixed end across a seam or a knot at which the rates,
    the running cost or the limits step."""
    model, instance, bvp, n = (
        bvp_solution.model,
        bvp_solution.instance,
        bvp_solution.bvp,
        bvp_solution.model.n,
    )
    found, scales = np.zeros(len(bvp_solution.theta), bool), bvp.scales
    for end in (0, -1) if model.events else ():
        at = bvp_solution.point(end, end)
        for edge in (
            e for e in edges_at(instance, scales, at) if _steps(bvp_solution, at, e.sigma)
        ):
            ends, both = bvp.at_ends(instance, bvp_solution.y * bvp.scale), np.tile(scales.x, 2)
            normal = instance.gradients(at.x[None], at.u, at.sigma).g[0, edge.event, :n]
            target = np.roll(np.append(normal, np.zeros(n)), n * end) * both
            rows = finite(ends.jacobian[bvp.priced]) * both
            weights = np.zeros(1 + len(model.ends))
            weights[1:][bvp.priced] = shares = np.linalg.lstsq(rows.T, target)[0]
            if np.abs(shares @ rows - target).max() < tolerances.INDEPENDENT * np.abs(target).max():
                of_guard = _of_surface(model, "g", edge.event)(at.x, bvp_solution.theta, at.sigma)[
                    0
                ]
                rates = of_guard - _of_ends(bvp_solution, bvp_solution.theta, weights)
                sizes = np.where(bvp_solution.theta, np.abs(bvp_solution.theta), 1.0)
                found |= np.abs(rates) * sizes > tolerances.CHECK * np.abs(target).max()
    return found


def _steps(bvp_solution: BvpSolution, at: Point, other: Array) -> bool:
    """Return whether the problem at a point differs on other sides, in a way that costs."""
    instance, scales, both = (
        bvp_solution.instance,
        bvp_solution.bvp.scales,
        np.array([at.sigma, other]),
    )
    f, L, c, _ = instance.values(np.array([at.x, at.x]), at.u, both)
    low, high = instance.bounds_on(both)
    room = np.hstack([c / scales.c, (low - at.u) / scales.u, (at.u - high) / scales.u]).clip(max=1)
    pressed = np.where(room > -tolerances.ACTIVE, room + 1, 0)
    changes = np.append(np.diff(pressed, axis=0), np.diff(f @ at.p - L) / scales.H)
    return not np.abs(changes).max() <= tolerances.BOTH_SIDES
