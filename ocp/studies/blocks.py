"""Many close points of a sweep at once.

While its arcs and steps stay, an extremal is an analytic function of a parameter. So it is solved
at a few Chebyshev points, the *pilots*, and taken from its series at the others, once that series
has converged to the accuracy of Newton's method. So are its sensitivities, and the matrices of its
second variation. A narrow feature in the parameter can lie between the pilots. So every point is
then verified, the derivatives that those two are made of are evaluated there and compared with
their own series, and it has its own least eigenvalue. One that fails any of these ends the block,
and is solved on its own.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from ..indirect.bvp_solution import BvpSolution
from ..numerics import tolerances
from ..numerics.curve import Curve, interpolation, nodes, to_series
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

NODE_COUNTS = (9, 17, 33)  # each set holds the one before
POINTS_A_PILOT = 2.5  # with fewer, a block does not pay
LEAST_POINTS, MOST_POINTS = 32, 4096
AT_ONCE = 900  # pieces that are verified together; more would outgrow the processor's cache
InstanceAt = Callable[[int], Instance | None]  # of a block's points; None if it is refused


class ChebyshevNode(NamedTuple):
    bvp_solution: BvpSolution
    values: dict[str, Array]  # all that differs from point to point
    sizes: Samples  # of the block's first pilot, which scale the coefficients


def _pilot(bvp_solution: BvpSolution, first: ChebyshevNode | None = None) -> ChebyshevNode | None:
    """If it is an extremal like the `first`."""
    if not bvp_solution.is_candidate or (
        first and bvp_solution.named_arcs != first.bvp_solution.named_arcs
    ):
        return None
    if not (form := plain_form(bvp_solution)):
        return None
    path, slopes = bvp_solution.candidate._path(), sensitivities(bvp_solution)
    samples = Samples([bvp_solution.instance], [path])
    sizes = first.sizes if first else samples
    if samples.pieces != sizes.pieces or len(slopes) < len(bvp_solution.theta):
        return None
    named = {"unknowns": path.unknowns, "events": path.events, "sensitivities": slopes}
    values = {name: np.array([*own.values()]) for name, own in named.items()}
    values |= {"objective": np.array([bvp_solution.candidate.objective]), "y": bvp_solution.y}
    values |= {"times": np.array(path.times), "breaks": path.breaks}
    values |= {"forms": form.forms, "rows": form.rows}
    values |= {name: curve.values for name, curve in path.curves.items()}
    return ChebyshevNode(
        bvp_solution, values | {"coefficients": coefficients(samples, sizes)[0]}, sizes
    )


def _allowed(coefficients: Array) -> Array:
    return tolerances.OF_SLOPES * (1 + np.abs(coefficients))


def _has_converged(pilots: Sequence[ChebyshevNode]) -> bool:
    """The verifier checks the rest."""
    bvp_solution = pilots[0].bvp_solution
    cost = bvp_solution.bvp.scales.cost

    def tail(name: str) -> Array:
        values = np.array([own.values[name].ravel() for own in pilots])
        return np.abs(to_series(len(pilots))[-2:] @ (values - values[0])).max(axis=0)

    thetas, slopes = (
        np.abs([own.bvp_solution.theta for own in pilots]),
        pilots[0].values["sensitivities"],
    )
    slope_sizes = np.abs(slopes) + cost / np.where(thetas.any(axis=0), thetas.max(axis=0), 1.0)
    return bool(
        max(tail("y").max(), tail("objective")[0] / cost) < tolerances.SERIES
        and max(tail("forms").max(), tail("rows").max(initial=0)) < tolerances.OF_SLOPES
        and (tail("sensitivities") < tolerances.OF_SLOPES * slope_sizes).all()
        and (tail("coefficients") < _allowed(pilots[0].values["coefficients"]) / 10).all()
    )


@dataclass(frozen=True, eq=False)
class Block:
    pilots: list[ChebyshevNode]
    instance_at: InstanceAt
    count: int

    def solutions(self, arrive: Callable[[BvpSolution], None]) -> Iterator[Solution]:
        """Of its points in turn, until one fails. Then `arrive` gets the last pilot before it."""
        step = max(1, AT_ONCE // len(self.pilots[0].bvp_solution.bvp.steps.chain))
        share = 0.0
        for first in range(0, self.count, step):
            wanted = range(first, min(first + step, self.count))
            found = self._verified([self.instance_at(k) for k in wanted])
            yield from (solution for solution, _ in found)
            share = found[-1][1] if found else share
            if len(found) < len(wanted):
                break
        if passed := int(np.searchsorted(nodes(len(self.pilots)), share, "right")) - 1:
            arrive(self.pilots[passed].bvp_solution)

    def _verified(self, asked: list[Instance | None]) -> list[tuple[Solution, float]]:
        """As many as hold, from the first; each with its share of the way."""
        first, last = self.pilots[0].bvp_solution, self.pilots[-1].bvp_solution
        usable = takewhile(lambda own: own and own.model is first.model, asked)
        if not (instances := [own for own in usable if own]):
            return []
        axis = np.abs(last.theta - first.theta).argmax()
        shares = np.array([own.theta[axis] - first.theta[axis] for own in instances])
        shares /= (last.theta - first.theta)[axis]
        # A list may turn back, and beyond its pilots a series says nothing.
        instances = instances[: np.cumprod((shares >= 0) & (shares <= 1)).sum()]
        if not (shares := shares[: len(instances)]).size:
            return []
        weights, values = interpolation(len(self.pilots), shares), {}
        for name, own in self.pilots[0].values.items():
            changes = np.array([(pilot.values[name] - own).ravel() for pilot in self.pilots])
            values[name] = own + (weights @ changes).reshape(len(shares), *own.shape)
        margins = least_eigenvalues(Whole(values["forms"], values["rows"])).tolist()
        candidates = [self._candidate(own, values, k) for k, own in enumerate(instances)]
        samples = Samples(instances, [candidate._path() for candidate in candidates])
        actual, series = coefficients(samples, self.pilots[0].sizes), values["coefficients"]
        agrees, found = (np.abs(actual - series) <= _allowed(series)).all(axis=1), []
        for k, solution in enumerate(verify_all(samples, candidates)):
            is_an_optimum = agrees[k] and margins[k] > tolerances.SECOND_ORDER
            if solution.status != "extremal" or not is_an_optimum:
                break
            solution = replace(
                solution,
                optimality="local_optimum",
                optimality_margin=min(margins[k], LARGEST),
                optimality_reason=None,
                sensitivities=dict(
                    zip(solution.parameters, values["sensitivities"][k].tolist(), strict=True)
                ),
            )
            found.append((solution, float(shares[k])))
        return found

    def _candidate(self, instance: Instance, values: dict[str, Array], k: int) -> Solution:
        like = self.pilots[0].bvp_solution.candidate
        path, breaks, times = like._path(), values["breaks"][k], values["times"][k]
        for end, known in zip((0, -1), instance.fixed, strict=True):
            if not math.isnan(known[-1]):  # users will ask for the solution at it
                breaks[end] = times[end] = known[-1]
        path = replace(
            path,
            times=tuple(times.tolist()),
            curves={name: Curve(breaks, values[name][k]) for name in path.curves},
            unknowns=dict(zip(path.unknowns, values["unknowns"][k].tolist(), strict=True)),
            events=dict(zip(path.events, values["events"][k].tolist(), strict=True)),
        )
        objective = float(values["objective"][k, 0])
        return unverified(instance.parameters, objective, path)


def block_from(
    bvp_solution: BvpSolution, instance_at: InstanceAt, count: int, may_remesh: bool = True
) -> Block | None:
    """For as many as it can of the `count` points that follow a shot along a line."""
    first = (
        None if bvp_solution.model.statement.readings else _pilot(bvp_solution)
    )  # for its warnings
    while first and count >= LEAST_POINTS:
        end, pilots = instance_at(count - 1), [first]
        for wanted in NODE_COUNTS if end and end.model is bvp_solution.model else ():
            assert end
            if wanted * POINTS_A_PILOT > count:
                break
            bvp_solutions = _bvp_solutions([own.bvp_solution for own in pilots], end, wanted)
            errors = np.max([own.dense.errors for own in bvp_solutions], axis=0)
            if may_remesh and len(bvp_solutions) == wanted and errors.max() > tolerances.DEFECT:
                finer = bvp_solution.remeshed(errors / tolerances.DEFECT)
                return block_from(finer, instance_at, count, may_remesh=False)
            pilots = _pilots(pilots, bvp_solutions)
            if len(pilots) < wanted:
                count = min(count, int(2 * count * nodes(wanted)[len(pilots) - 1]))
                break
            if _has_converged(pilots):
                return Block(pilots, instance_at, count)
        count //= 2
    return None


def _bvp_solutions(known: list[BvpSolution], end: Instance, count: int) -> list[BvpSolution]:
    """At `count` points from the first `known` one to the `end`; fewer if one is no candidate."""
    found, predictor, start = known[:1], Predictor(), known[0].theta
    for k, s in enumerate(nodes(count).tolist()[1:], 1):
        bvp_solution = found[-1]
        predictor.add(bvp_solution.bvp, bvp_solution.theta, bvp_solution.y)
        if known[1:] and k % 2 == 0:
            bvp_solution = known[k // 2]
        else:
            instance = end if s == 1 else end.at(start + s * (end.theta - start))
            guess = predictor.predict(instance.theta)
            if known[1:]:
                guess = interpolation(len(known), np.array([s]))[0] @ [own.y for own in known]
            bvp_solution = bvp_solution.moved(instance, guess)
        if not bvp_solution.is_candidate:
            break
        found.append(bvp_solution)
    return found


def _pilots(known: list[ChebyshevNode], bvp_solutions: list[BvpSolution]) -> list[ChebyshevNode]:
    """Of the shots, for as long as they are like the first."""
    first, found, made = known[0], [], {own.bvp_solution: own for own in known}
    for bvp_solution in bvp_solutions:
        pilot = made.get(bvp_solution) or _pilot(bvp_solution, first)
        if not pilot or any(pilot.values[n].shape != own.shape for n, own in first.values.items()):
            break
        found.append(pilot)
    return found
