"""Corners of the cost, where an instant that is free to move meets a knot, a seam or an event.

An event at the best time may fall on a knot, two seams may be crossed at once, or a free end may
lie on a seam. The trajectories beside such a one have an arc more, of a short duration dt, on other
sides of those events. To first order it changes the cost by `-H dt`, where H is the greatest
Hamiltonian on that arc, with the costate that it would have. So an optimum has `H <= 0` for each
such arc: it is the maximum principle for an arc of no length. The cost has a corner where H < 0.
"""

from collections.abc import Iterator
from itertools import combinations, product
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..numerics import tolerances
from ..numerics.kernels import Array, Kernel, column, finite, function
from .control_set import best_controls, is_affine
from .graph import Graph, rounded
from .instance import AtEnds, Instance
from .model import Model, per_model, reset_of
from .scales import Scales

IPOPT = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "ipopt.sb": "yes",
    "ipopt.print_level": 0,
    "ipopt.option_file_name": "",
    "ipopt.tol": tolerances.DEFECT / 10,
    "ipopt.bound_relax_factor": 0,
    "ipopt.max_iter": 100,
}


class Point(NamedTuple):
    """An end of an arc."""

    x: Array
    p: Array
    u: Array
    sigma: Array


class Neighbour(NamedTuple):
    """An arc of no length."""

    sides: tuple[int, ...]
    H: float  # the greatest on it, scaled; infinite if the cost jumps


@per_model
def _maximiser(model: Model) -> Kernel:
    """Return IPOPT on the scaled controls; its parameters are (z, theta, sigma) and the scales."""
    v, sizes = ca.SX.sym("v", model.m), ca.SX.sym("sizes", model.m + 1)
    limits = model.c[np.flatnonzero(model.mixed).tolist(), :]
    H, limits = ca.substitute([model.H, limits], [model.u], [v * sizes[:-1]])
    constants = ca.vertcat(model.z, model.theta, model.sigma, sizes)
    nlp = {"x": v, "p": constants, "f": -H / sizes[-1], "g": limits}
    return Kernel(ca.nlpsol("greatest", "ipopt", nlp, IPOPT))


def greatest_hamiltonian(instance: Instance, scales: Scales, at: Point) -> tuple[float, Array]:
    """Return the greatest H that the bounds and the mixed constraints allow, and f there.

    It is infinite if no greatest is found. The search starts from the point's own control.
    """
    model, (x, p, u, sigma) = instance.model, at
    if model.m:
        low, high = (bound[0] for bound in instance.bounds_on(sigma[None]))
        z, u, solver = np.append(x, p), np.clip(u, low, high), _maximiser(model)
        if not is_affine(model):
            found = best_controls(instance, scales, z[None], u[None], sigma[None])
            u = found.u[0] if found.gain[0] > 0 else u
        inputs = {"x0": u / scales.u, "lbx": low / scales.u, "ubx": high / scales.u}
        inputs["p"] = np.concatenate([z, instance.theta, sigma, scales.u, [scales.H]])
        inputs["lbg"] = np.where(model.equalities, 0, -np.inf)[model.mixed]
        u = solver.by_name(inputs)["x"] * scales.u
        if not solver.stats()["success"]:
            return np.inf, np.full(model.n, np.nan)
    f, L, _, _ = instance.values(x[None], u, sigma)
    return float(p @ f[0] - L[0]), f[0]


def across(instance: Instance, x: Array, sigma: Array, sides: Array) -> tuple[Array, Array, Array]:
    """Return the state after the events that lead from `sigma` to `sides`, the Jacobian of that
    jump, and the new `sigma`."""
    model = instance.model
    crossed = np.flatnonzero(sigma[: len(sides)] != sides).tolist()
    after = model.timeline.sigma_of(np.array([sides], float))[0]
    if resets := tuple(i for i in crossed if i in model.resets):
        R, R_x, _ = reset_of(model, resets)(x, instance.theta, sigma, x)
        return R, R_x, after
    return x, np.eye(model.n), after


def surfaces(instance: Instance, scales: Scales, before: Point, after: Point) -> list[list[int]]:
    """Return the events of a junction, in groups whose guards are parallel. An event with no guard
    is a group of its own."""
    model, groups = instance.model, list[list[int]]()
    crossed = np.flatnonzero((before.sigma != after.sigma)[: len(model.events)]).tolist()
    if len(crossed) < 2 or model.timeline.is_timed[crossed].all():
        return [crossed]
    normals = _slopes(instance, before)[1] * scales.x
    normals = finite(normals / np.linalg.norm(normals, axis=1, keepdims=True))
    for i in crossed:
        alike = (g for g in groups if abs(normals[g[0]] @ normals[i]) > 1 - tolerances.NEWTON)
        if group := next(alike, None):
            group.append(i)
        else:
            groups.append([i])
    return groups


def _slopes(instance: Instance, at: Point) -> tuple[Array, Array]:
    """Return the gradients in x of the constraints and of the guards."""
    slopes, n = instance.gradients(at.x[None], at.u, at.sigma), instance.model.n
    return finite(slopes.c[0, :, :n]), finite(slopes.g[0, :, :n])


def _active_normals(instance: Instance, scales: Scales, at: Point) -> Array:
    c = instance.values(at.x[None], at.u, at.sigma).c[0]
    return _slopes(instance, at)[0][(c > -tolerances.ACTIVE * scales.c) & ~instance.model.mixed]


def beside_a_junction(
    instance: Instance, scales: Scales, before: Point, after: Point
) -> Iterator[Neighbour]:
    """Yield the arc that lies between the events of a junction, for each way to part them."""
    groups, count = surfaces(instance, scales, before, after), len(instance.model.events)
    if len(groups) > tolerances.MOST_SURFACES:
        yield Neighbour(tuple(map(int, before.sigma[:count])), np.inf)
        return
    for first in (a for size in range(1, len(groups)) for a in combinations(groups, size)):
        early = [i for group in first for i in group]
        late = [group[0] for group in groups if group not in first]
        sides = before.sigma[:count].copy()
        sides[early] = after.sigma[early]
        x, first_jump, sigma = across(instance, before.x, before.sigma, sides)
        last, second_jump, _ = across(instance, x, sigma, after.sigma[:count])
        if abs(worth := after.p @ (last - after.x)) > tolerances.CHECK * scales.cost:
            yield Neighbour(tuple(map(int, sides)), np.copysign(np.inf, worth))
            continue
        # p- = R1_x^T q + sum nu grad(early guards), and q = R2_x^T p+ + sum nu grad(late guards).
        between = Point(x, after.p @ second_jump, before.u, sigma)
        later = np.vstack(
            [
                _slopes(instance, between)[1][late],
                _active_normals(instance, scales, after) @ second_jump,
            ]
        )
        earlier = _slopes(instance, before)[1][[group[0] for group in first]]
        rows = np.vstack([later @ first_jump, earlier, _active_normals(instance, scales, before)])
        nu = _multipliers(rows * scales.x, (before.p - between.p @ first_jump) * scales.x)
        between = between._replace(p=between.p + nu[: len(later)] @ later)
        H = greatest_hamiltonian(instance, scales, between)[0]
        yield Neighbour(tuple(map(int, sides)), H / scales.H)


def _multipliers(rows: Array, target: Array) -> Array:
    """Return the least-squares weights with which the rows add up to the target."""
    lengths = np.linalg.norm(rows, axis=1).clip(1e-300)
    return np.linalg.lstsq(rows.T / lengths, finite(target), tolerances.INDEPENDENT)[0] / lengths


class Edge(NamedTuple):
    """A seam or a knot that an end lies on."""

    event: int
    sigma: Array  # on its other side
    outward: Array  # the gradient of its guard, toward that side


def edges_at(instance: Instance, scales: Scales, at: Point) -> list[Edge]:
    """Return the seams, and the knots of tables in time, that a point lies on."""
    timeline, found = instance.model.timeline, []
    g, sides = instance.guards(at.x[None], at.sigma)[0], at.sigma[: timeline.count]
    near = tolerances.ACTIVE * scales.time
    is_on = timeline.is_seam & (np.abs(g) <= tolerances.ACTIVE * scales.g)
    steps = [(i, 1 - 2 * sides[i]) for i in np.flatnonzero(is_on).tolist()]
    for i, knots in instance.knots.items():
        start, end = np.concatenate([[-np.inf], knots, [np.inf]])[int(sides[i]) :][:2]
        steps += [
            (i, step) for step, knot in ((-1, start), (1, end)) if abs(at.x[-1] - knot) < near
        ]
    for i, step in steps:
        other = sides + step * (np.arange(len(sides)) == i)
        outward = step * _slopes(instance, at)[1][i]
        found.append(Edge(i, timeline.sigma_of(other[None])[0], outward))
    return found


def beside_the_ends(
    instance: Instance, scales: Scales, first: Point, last: Point
) -> Iterator[float]:
    """Yield the scaled H of the arc that would lie beyond each end which is free to pass an edge.

    The edges that are parallel are passed together.
    """
    model, n, size = instance.model, instance.model.n, np.tile(scales.x, 2)
    for end, at in enumerate((first, last)):
        if not (edges := edges_at(instance, scales, at)):
            continue
        sigma, part = np.array([first.sigma, last.sigma]), slice(end * n, (end + 1) * n)
        ends = instance.at_ends(first.x, last.x, sigma)
        is_equality = model.end_equalities
        kept = np.flatnonzero(is_equality | (ends.psi > -tolerances.ACTIVE * ends.sizes(scales.x)))
        rows, multipliers = finite(ends.jacobian[kept]) * size, np.zeros(len(model.ends))
        multipliers[kept] = _multipliers(rows, (np.append(first.p, -last.p) - ends.gradient) * size)
        for edge in edges:
            outward = np.zeros(2 * n)
            outward[part] = edge.outward * scales.x / np.linalg.norm(edge.outward * scales.x)
            shares, left = _multipliers(rows, outward), multipliers.copy()
            if np.abs(shares @ rows - outward).max() < tolerances.INDEPENDENT:
                # The end conditions hold it there. It can pass only by leaving inequalities.
                pulls = shares * np.linalg.norm(rows, axis=1)
                leaves = ~is_equality[kept] & (pulls < -tolerances.INDEPENDENT)
                if not leaves.any():
                    continue
                left[kept[leaves]] = 0
            sides = at.sigma[: len(model.events)].copy()
            for other in edges:
                turned = other.outward * scales.x / np.linalg.norm(other.outward * scales.x)
                if turned @ outward[part] > 1 - tolerances.NEWTON:
                    sides[other.event] = other.sigma[other.event]
            sigma[end] = model.timeline.sigma_of(sides[None])[0]
            p = instance.at_ends(first.x, last.x, sigma, left).gradient[part] * (1 - 2 * end)
            beyond = Point(at.x, finite(p), at.u, sigma[end])
            yield greatest_hamiltonian(instance, scales, beyond)[0] / scales.H


@per_model
def _kinks(model: Model, event: int | None) -> Kernel | None:
    """((x0, x), theta, sigma0, sigma) -> what is zero at each kink or step of an event's guard and
    jump, or with None of the end terms; and its gradient."""
    both = ca.vertcat(model.x0, model.x)
    if event is None:
        stated = [k for k, end in enumerate(model.ends) if end.constraint is None]
        terms = ca.vertcat(model.phi, model.psi[stated, :])
    else:
        terms = ca.vertcat(model.g[event], model.resets.get(event, column([])))
    graph = Graph(terms)
    steps = [d for d in graph.step_distances() if ca.depends_on(d, both)]
    if not (distances := column([rounded(graph, both).distances, *steps])).numel():
        return None
    inputs = [both, model.theta, model.sigma0, model.sigma]
    return Kernel(function(inputs, [distances, ca.vec(ca.jacobian(distances, both).T)]))


def cost_falls_beside_an_end(instance: Instance, scales: Scales, first: Point, last: Point) -> bool:
    """Return whether the terminal cost steps down where a free initial or final time could go.

    The end moves along its own flow. With a control to spare, it may also keep its state.
    """
    model, sigma = instance.model, np.array([first.sigma, last.sigma])
    if not _kinks(model, None):
        return False
    here = instance.at_ends(first.x, last.x, sigma)
    for end, sign in product((0, 1), (1, -1)):
        at, moves = (first, last)[end], np.zeros((2, model.n))
        rates = [instance.values(at.x[None], at.u, at.sigma).f[0]]
        if _has_a_control_to_spare(instance, scales, at):
            rates.append(np.eye(model.n)[-1])
        for rate in rates:
            moves[end] = sign * tolerances.ACROSS_A_STEP * scales.time * rate
            beside = instance.at_ends(first.x + moves[0], last.x + moves[1], sigma)
            if _is_a_step_down(instance, scales, here, beside):
                return True
    return False


def _has_a_control_to_spare(instance: Instance, scales: Scales, at: Point) -> bool:
    """Return whether there are more controls than bounds and constraints that are met."""
    low, high = (bound[0] for bound in instance.bounds_on(at.sigma[None]))
    c = instance.values(at.x[None], at.u, at.sigma).c[0] / scales.c
    limits = np.append(c, np.maximum(low - at.u, at.u - high) / scales.u)
    return bool((limits > -tolerances.ACTIVE).sum() < instance.model.m)


def _is_a_step_down(instance: Instance, scales: Scales, here: AtEnds, beside: AtEnds) -> bool:
    """Return whether ends just beside meet every end condition, at a cost that is lower by more
    than its slope explains."""
    is_equality = instance.model.end_equalities
    misses = np.where(is_equality, np.abs(beside.psi), beside.psi)
    slopes = (np.abs(here.gradient) + np.abs(beside.gradient)) @ np.tile(scales.x, 2)
    falls = here.phi - beside.phi > tolerances.ACROSS_A_STEP * (slopes + scales.cost)
    return bool(falls and (misses <= tolerances.ACTIVE * here.sizes(scales.x)).all())


def kinks_at_instants(
    instance: Instance, x: Array, sigma: Array, size: Array, tolerance: float
) -> list[Array]:
    """Return the scaled normal of each kink or step that an end or an event lies on.

    `x` and `sigma` have rows along a trajectory, with both sides of each event among them.
    """
    model, found = instance.model, list[Array]()
    events = np.argwhere(np.diff(sigma[:, : len(model.events)], axis=0)).tolist()
    for row, event in [(-1, None), *((row, event) for row, event in events)]:
        if kernel := _kinks(model, event):
            distances, slopes = kernel(np.append(x[0], x[row]), instance.theta, *sigma[[0, row]])
            normals = finite(slopes).reshape(len(distances), 2, model.n) * size
            is_on = np.abs(distances) <= tolerance * np.abs(normals).sum(axis=(1, 2))
            found += list(normals[is_on].sum(axis=1))
    return found
