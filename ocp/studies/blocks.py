"""Solving many close points of a sweep at once, by Chebyshev interpolation in the parameter.

While its arcs and its mesh stay, the extremal of a smooth problem is an analytic function of a
parameter, so its Chebyshev series converges geometrically (Trefethen 2013, Approximation Theory and
Approximation Practice). A *block* is a run of the sweep's points that one series covers.

1. From the last extremal to the block's last point, solve the boundary value problem at 9
   Chebyshev points, the *nodes*, all on one mesh. If it is too coarse at any of them, refine it
   once and begin again.
2. At each node, record all that differs from point to point: the trajectory, the cost, its
   sensitivities, and the matrices of the second variation.
3. If the last terms of those series are not yet negligible, go on to 17 nodes, and then to 33. If
   that is not enough, or the arcs differ at some node, shorten the block and go back to step 1.
4. Evaluate the series at each point of the sweep.
5. Check each point, since a narrow feature in the parameter can lie between the nodes:
   - the verifier must accept it;
   - its second variation must be positive;
   - its *coefficients*, the derivatives of the problem's functions that the second variation and
     the sensitivities are made of, are evaluated there and must match their own series.
   The first point that fails ends the block, and the caller solves it alone.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from ..indirect.bvp_solution import BvpSolution
from ..numerics import tolerances
from ..numerics.curve import Curve, interpolation, to_series
from ..numerics.curve import nodes as chebyshev_points
from ..numerics.forms import Whole, least_eigenvalues
from ..numerics.kernels import Array
from ..optimality.coefficients import coefficients
from ..optimality.second_order import plain_form
from ..optimality.sensitivities import sensitivities
from ..result.solution import LARGEST, Solution, unverified
from ..statement.instance import Instance
from ..verification.samples import Samples
from ..verification.verifier import verify_all
from .predictor import Predictor

NODE_COUNTS = (9, 17, 33)  # each set holds the one before, so no solve is wasted
LEAST_POINTS_PER_NODE = 2.5  # with fewer, solving each point is quicker
LEAST_BLOCK_POINTS = 32  # likewise
MOST_BLOCK_POINTS = 4096  # by then the nodes are a negligible part of the work
STEPS_VERIFIED_TOGETHER = 900  # of all the points' meshes; more would outgrow the processor's cache
TAIL_TERMS = 2  # that estimate a series' error; one alone is zero for an even or an odd function
TAIL_SAFETY = 10  # the coefficients' series converge this far inside what step 5 allows them

# The problem at a block's point k, counted from 0; or None if its parameters are refused.
InstanceAt = Callable[[int], Instance | None]


class ChebyshevNode(NamedTuple):
    bvp_solution: BvpSolution
    values: dict[str, Array]  # all that is interpolated, by name
    sizes: Samples  # those of the block's first node, which scale the coefficients


class _Interpolated(NamedTuple):
    solution: Solution
    share: float  # of the way from the block's first node to its last


@dataclass(frozen=True, eq=False)
class ChebyshevBlock:
    """Nodes whose series have converged, and the `count` points of a sweep that they cover."""

    nodes: list[ChebyshevNode]
    instance_at: InstanceAt
    count: int

    def solutions(self, remember: Callable[[BvpSolution], None]) -> Iterator[Solution]:
        """Yield the solution at each point in turn, until one fails its checks.

        At the end `remember` is given the last node that was passed, for the sweep to go on from.
        """
        mesh_steps = len(self.nodes[0].bvp_solution.bvp.steps.chain)
        batch, share = max(1, STEPS_VERIFIED_TOGETHER // mesh_steps), 0.0
        for first in range(0, self.count, batch):
            wanted = range(first, min(first + batch, self.count))
            found = self._verified([self.instance_at(k) for k in wanted])
            yield from (point.solution for point in found)
            share = found[-1].share if found else share
            if len(found) < len(wanted):
                break
        if passed := int(np.searchsorted(chebyshev_points(len(self.nodes)), share, "right")) - 1:
            remember(self.nodes[passed].bvp_solution)

    def _verified(self, asked: list[Instance | None]) -> list[_Interpolated]:
        """Return the solutions of these problems, up to the first that fails: steps 4 and 5."""
        instances, shares = self._covered(asked)
        if not instances:
            return []
        values = self._interpolated(shares)
        margins = least_eigenvalues(Whole(values["forms"], values["rows"])).tolist()
        candidates = [self._candidate(instance, values, k) for k, instance in enumerate(instances)]
        samples = Samples(instances, [candidate._path() for candidate in candidates])
        actual, series = coefficients(samples, self.nodes[0].sizes), values["coefficients"]
        agrees = (np.abs(actual - series) <= _allowed_error(series)).all(axis=1)
        found = []
        for k, solution in enumerate(verify_all(samples, candidates)):
            is_an_optimum = agrees[k] and margins[k] > tolerances.SECOND_ORDER
            if solution.status != "extremal" or not is_an_optimum:
                break
            slopes = values["sensitivities"][k].tolist()
            solution = replace(
                solution,
                optimality="local_optimum",
                optimality_margin=min(margins[k], LARGEST),
                optimality_reason=None,
                sensitivities=dict(zip(solution.parameters, slopes, strict=True)),
            )
            found.append(_Interpolated(solution, float(shares[k])))
        return found

    def _covered(self, asked: list[Instance | None]) -> tuple[list[Instance], Array]:
        """Return the problems up to the first that the series does not cover, and the share of the
        way from the first node to the last at which each lies."""
        first, last = self.nodes[0].bvp_solution, self.nodes[-1].bvp_solution
        usable = takewhile(lambda instance: instance and instance.model is first.model, asked)
        instances = [instance for instance in usable if instance]
        axis = np.abs(last.theta - first.theta).argmax()
        shares = np.array([instance.theta[axis] - first.theta[axis] for instance in instances])
        shares /= (last.theta - first.theta)[axis]
        # A user's list of values may turn back, and beyond its nodes a series says nothing.
        count = np.cumprod((shares >= 0) & (shares <= 1)).sum()
        return instances[:count], shares[:count]

    def _interpolated(self, shares: Array) -> dict[str, Array]:
        """Return each of the nodes' values at these shares of the way, along a new first axis."""
        weights, values = interpolation(len(self.nodes), shares), {}
        for name, first in self.nodes[0].values.items():
            # Interpolating differences keeps a value that does not vary exact.
            differences = np.array([(node.values[name] - first).ravel() for node in self.nodes])
            values[name] = first + (weights @ differences).reshape(len(shares), *first.shape)
        return values

    def _candidate(self, instance: Instance, values: dict[str, Array], k: int) -> Solution:
        """Return the unverified solution that row k of the interpolated `values` describes."""
        path = self.nodes[0].bvp_solution.candidate._path()
        breaks, times = values["breaks"][k], values["times"][k]
        for end, fixed_state in zip((0, -1), instance.fixed, strict=True):
            # A fixed end time must be exact, since users will ask for the solution at it.
            if not math.isnan(time := fixed_state[-1]):
                breaks[end] = times[end] = time
        path = replace(
            path,
            times=tuple(times.tolist()),
            curves={name: Curve(breaks, values[name][k]) for name in path.curves},
            unknowns=dict(zip(path.unknowns, values["unknowns"][k].tolist(), strict=True)),
            events=dict(zip(path.events, values["events"][k].tolist(), strict=True)),
        )
        return unverified(instance.parameters, float(values["objective"][k, 0]), path)


def block_from(
    start: BvpSolution, instance_at: InstanceAt, count: int, may_remesh: bool = True
) -> ChebyshevBlock | None:
    """Return a block for as many as possible of the `count` points that follow the extremal
    `start` along one parameter, or None if there is none worth making: steps 1 to 3."""
    if start.model.statement.readings:
        return None  # a table that is read at an instant may need a warning, which a block omits
    first = _node_of(start)
    while first and count >= LEAST_BLOCK_POINTS:
        end, nodes = instance_at(count - 1), [first]
        for wanted in NODE_COUNTS:
            if not (end and end.model is start.model) or wanted * LEAST_POINTS_PER_NODE > count:
                break
            extremals = _solved_at_nodes([node.bvp_solution for node in nodes], end, wanted)
            errors = np.max([extremal.dense.errors for extremal in extremals], axis=0)
            if may_remesh and len(extremals) == wanted and errors.max() > tolerances.DEFECT:
                finer = start.remeshed(errors / tolerances.DEFECT)
                return block_from(finer, instance_at, count, may_remesh=False)
            nodes = _nodes_like_the_first(nodes, extremals)
            if len(nodes) < wanted:
                # The halving below then ends the block at the last good node, or before it.
                count = min(count, int(2 * count * chebyshev_points(wanted)[len(nodes) - 1]))
                break
            if _has_converged(nodes):
                return ChebyshevBlock(nodes, instance_at, count)
        count //= 2
    return None


def _solved_at_nodes(known: list[BvpSolution], end: Instance, count: int) -> list[BvpSolution]:
    """Return the solutions at `count` Chebyshev points from `known[0]` to `end`, up to the first
    that fails. `known` is that one alone, or the solutions at every other point."""
    found, predictor, start = known[:1], Predictor(), known[0].theta
    is_a_refinement = len(known) > 1
    for k, s in enumerate(chebyshev_points(count).tolist()[1:], 1):
        last = found[-1]
        predictor.add(last.bvp, last.theta, last.y)
        if is_a_refinement and k % 2 == 0:
            solution = known[k // 2]
        else:
            instance = end if s == 1 else end.at(start + s * (end.theta - start))
            if is_a_refinement:
                guess = interpolation(len(known), np.array([s]))[0] @ [node.y for node in known]
            else:
                guess = predictor.predict(instance.theta)
            solution = last.moved(instance, guess)
        if not solution.meets_conditions:
            break
        found.append(solution)
    return found


def _nodes_like_the_first(
    known: list[ChebyshevNode], extremals: list[BvpSolution]
) -> list[ChebyshevNode]:
    """Return a node for each extremal, up to the first whose arcs or arrays' shapes differ from
    those of `known[0]`. The `known` nodes are used again."""
    first, found, made = known[0], [], {node.bvp_solution: node for node in known}
    for extremal in extremals:
        node = made.get(extremal) or _node_of(extremal, first)
        if not node or any(node.values[name].shape != v.shape for name, v in first.values.items()):
            break
        found.append(node)
    return found


def _node_of(extremal: BvpSolution, first: ChebyshevNode | None = None) -> ChebyshevNode | None:
    """Return the record of step 2. Return None if the arcs are not those of the `first` node, if a
    sensitivity is missing, or if one eigenvalue does not settle the second-order test."""
    if not extremal.meets_conditions:
        return None
    if first and extremal.named_arcs != first.bvp_solution.named_arcs:
        return None
    if not (form := plain_form(extremal)):
        return None
    path, slopes = extremal.candidate._path(), sensitivities(extremal)
    samples = Samples([extremal.instance], [path])
    sizes = first.sizes if first else samples
    if samples.pieces != sizes.pieces or len(slopes) < len(extremal.theta):
        return None
    values = {
        "unknowns": np.array([*path.unknowns.values()]),
        "events": np.array([*path.events.values()]),
        "sensitivities": np.array([*slopes.values()]),
        "objective": np.array([extremal.candidate.objective]),
        "y": extremal.y,
        "times": np.array(path.times),
        "breaks": path.breaks,
        "forms": form.forms,  # the second variation, and the norm that it is compared with
        "rows": form.rows,  # the linear conditions on the variations
        **{name: curve.values for name, curve in path.curves.items()},
        "coefficients": coefficients(samples, sizes)[0],
    }
    return ChebyshevNode(extremal, values, sizes)


def _allowed_error(coefficients: Array) -> Array:
    return tolerances.OF_SLOPES * (1 + np.abs(coefficients))


def _has_converged(nodes: Sequence[ChebyshevNode]) -> bool:
    """Return whether the series' last terms are negligible. Those of the trajectory's curves are
    not looked at, since the verifier checks the curves at every point."""
    first, cost = nodes[0].values, nodes[0].bvp_solution.bvp.scales.cost

    def tail(name: str) -> Array:
        values = np.array([node.values[name].ravel() for node in nodes])
        return np.abs(to_series(len(nodes))[-TAIL_TERMS:] @ (values - values[0])).max(axis=0)

    thetas = np.abs([node.bvp_solution.theta for node in nodes])
    theta_sizes = np.where(thetas.any(axis=0), thetas.max(axis=0), 1.0)
    slope_sizes = np.abs(first["sensitivities"]) + cost / theta_sizes
    return bool(
        max(tail("y").max(), tail("objective")[0] / cost) < tolerances.SERIES
        and max(tail("forms").max(), tail("rows").max(initial=0)) < tolerances.OF_SLOPES
        and (tail("sensitivities") < tolerances.OF_SLOPES * slope_sizes).all()
        and (tail("coefficients") < _allowed_error(first["coefficients"]) / TAIL_SAFETY).all()
    )
