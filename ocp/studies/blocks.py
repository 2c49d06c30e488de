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

from ..indirect.shot import Shot
from ..numerics import tolerances
from ..numerics.curve import Curve, interpolation, nodes, to_series
from ..numerics.forms import Whole, least_eigenvalues
from ..numerics.kernels import Array
from ..optimality.coefficients import coefficients
from ..optimality.samples import Samples
from ..optimality.second_order import plain_form
from ..optimality.sensitivities import sensitivities
from ..optimality.verifier import verify_all
from ..result.solution import LARGEST, Solution, unverified
from ..statement.instance import Instance
from .predictor import Trail

PILOTS = (9, 17, 33)  # each set holds the one before
POINTS_A_PILOT = 2.5  # with fewer, a block does not pay
LEAST_POINTS, MOST_POINTS = 32, 4096
AT_ONCE = 900  # pieces that are verified together; more would outgrow the processor's cache
InstanceAt = Callable[[int], Instance | None]  # of a block's points; None if it is refused


class Pilot(NamedTuple):
    shot: Shot
    values: dict[str, Array]  # all that differs from point to point
    sizes: Samples  # of the block's first pilot, which scale the coefficients


def _pilot(shot: Shot, first: Pilot | None = None) -> Pilot | None:
    """If it is an extremal like the `first`."""
    if not shot.is_candidate or (first and shot.named_arcs != first.shot.named_arcs):
        return None
    if not (form := plain_form(shot)):
        return None
    path, slopes = shot.candidate._path(), sensitivities(shot)
    samples = Samples([shot.instance], [path])
    sizes = first.sizes if first else samples
    if samples.pieces != sizes.pieces or len(slopes) < len(shot.theta):
        return None
    named = {"unknowns": path.unknowns, "events": path.events, "sensitivities": slopes}
    values = {name: np.array([*own.values()]) for name, own in named.items()}
    values |= {"objective": np.array([shot.candidate.objective]), "y": shot.y}
    values |= {"times": np.array(path.times), "breaks": path.breaks}
    values |= {"forms": form.forms, "rows": form.rows}
    values |= {name: curve.values for name, curve in path.curves.items()}
    return Pilot(shot, values | {"coefficients": coefficients(samples, sizes)[0]}, sizes)


def _allowed(coefficients: Array) -> Array:
    return tolerances.OF_SLOPES * (1 + np.abs(coefficients))


def _has_converged(pilots: Sequence[Pilot]) -> bool:
    """The verifier checks the rest."""
    shot = pilots[0].shot
    cost = shot.shooting.scales.cost

    def tail(name: str) -> Array:
        values = np.array([own.values[name].ravel() for own in pilots])
        return np.abs(to_series(len(pilots))[-2:] @ (values - values[0])).max(axis=0)

    thetas, slopes = (np.abs([own.shot.theta for own in pilots]), pilots[0].values["sensitivities"])
    slope_sizes = np.abs(slopes) + cost / np.where(thetas.any(axis=0), thetas.max(axis=0), 1.0)
    return bool(
        max(tail("y").max(), tail("objective")[0] / cost) < tolerances.SERIES
        and max(tail("forms").max(), tail("rows").max(initial=0)) < tolerances.OF_SLOPES
        and (tail("sensitivities") < tolerances.OF_SLOPES * slope_sizes).all()
        and (tail("coefficients") < _allowed(pilots[0].values["coefficients"]) / 10).all()
    )


@dataclass(frozen=True, eq=False)
class Block:
    pilots: list[Pilot]
    instance_at: InstanceAt
    count: int

    def solutions(self, arrive: Callable[[Shot], None]) -> Iterator[Solution]:
        """Of its points in turn, until one fails. Then `arrive` gets the last pilot before it."""
        step = max(1, AT_ONCE // len(self.pilots[0].shot.shooting.steps.chain))
        share = 0.0
        for first in range(0, self.count, step):
            wanted = range(first, min(first + step, self.count))
            found = self._verified([self.instance_at(k) for k in wanted])
            yield from (solution for solution, _ in found)
            share = found[-1][1] if found else share
            if len(found) < len(wanted):
                break
        if passed := int(np.searchsorted(nodes(len(self.pilots)), share, "right")) - 1:
            arrive(self.pilots[passed].shot)

    def _verified(self, asked: list[Instance | None]) -> list[tuple[Solution, float]]:
        """As many as hold, from the first; each with its share of the way."""
        first, last = self.pilots[0].shot, self.pilots[-1].shot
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
        like = self.pilots[0].shot.candidate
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
    shot: Shot, instance_at: InstanceAt, count: int, may_remesh: bool = True
) -> Block | None:
    """For as many as it can of the `count` points that follow a shot along a line."""
    first = None if shot.model.statement.readings else _pilot(shot)  # for its warnings
    while first and count >= LEAST_POINTS:
        end, pilots = instance_at(count - 1), [first]
        for wanted in PILOTS if end and end.model is shot.model else ():
            assert end
            if wanted * POINTS_A_PILOT > count:
                break
            shots = _shots([own.shot for own in pilots], end, wanted)
            errors = np.max([own.course.errors for own in shots], axis=0)
            if may_remesh and len(shots) == wanted and errors.max() > tolerances.DEFECT:
                finer = shot.remeshed(errors / tolerances.DEFECT)
                return block_from(finer, instance_at, count, may_remesh=False)
            pilots = _pilots(pilots, shots)
            if len(pilots) < wanted:
                count = min(count, int(2 * count * nodes(wanted)[len(pilots) - 1]))
                break
            if _has_converged(pilots):
                return Block(pilots, instance_at, count)
        count //= 2
    return None


def _shots(known: list[Shot], end: Instance, count: int) -> list[Shot]:
    """At `count` points from the first `known` one to the `end`; fewer if one is no candidate."""
    found, trail, start = known[:1], Trail(), known[0].theta
    for k, s in enumerate(nodes(count).tolist()[1:], 1):
        shot = found[-1]
        trail.add(shot.shooting, shot.theta, shot.y)
        if known[1:] and k % 2 == 0:
            shot = known[k // 2]
        else:
            instance = end if s == 1 else end.at(start + s * (end.theta - start))
            guess = trail.predict(instance.theta)
            if known[1:]:
                guess = interpolation(len(known), np.array([s]))[0] @ [own.y for own in known]
            shot = shot.moved(instance, guess)
        if not shot.is_candidate:
            break
        found.append(shot)
    return found


def _pilots(known: list[Pilot], shots: list[Shot]) -> list[Pilot]:
    """Of the shots, for as long as they are like the first."""
    first, found, made = known[0], [], {own.shot: own for own in known}
    for shot in shots:
        pilot = made.get(shot) or _pilot(shot, first)
        if not pilot or any(pilot.values[n].shape != own.shape for n, own in first.values.items()):
            break
        found.append(pilot)
    return found
