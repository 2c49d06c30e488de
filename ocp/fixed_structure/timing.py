"""Given arcs flown at their best times, checked, and `ocp.fly`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from ..bridge import reading as bridge
from ..direct.collocation import first_solution
from ..direct.diagnosis import check_ends
from ..direct.guess import path_of
from ..errors import InputError, NoLaw, SolveError, unknown
from ..indirect.shot import first_shot, sharpened
from ..numerics import tolerances
from ..numerics.curve import Curve
from ..numerics.flows import Reintegration
from ..numerics.guard import guarded
from ..numerics.kernels import Array
from ..numerics.mesh import MOST_REFINEMENTS
from ..numerics.minima import lowest
from ..numerics.newton import size
from ..result.solution import Check, Solution, abridged, check
from ..result.trajectory import from_arcs
from ..statement.model import Model, model_of
from ..statement.problem import Problem
from ..statement.scales import DRIFT
from ..theory.arcs import BANGS, Arc, Piece, Sketch
from ..theory.junctions import raises
from ..theory.laws import require_laws
from .program import Limit, Program, Rules
from .sqp import Optimum, minimise


@dataclass(frozen=True, eq=False)
class Flight:
    program: Program
    theta: Array
    optimum: Optimum

    @property
    def durations(self) -> Array:
        return self.optimum.y[self.program.durations] * self.program.scales.time

    @property
    def cost(self) -> float:
        return float(self.optimum.at.cost * self.program.scales.cost)

    @cached_property
    def flown(self) -> list[Reintegration]:
        program, at = self.program, self.optimum.at
        scale = np.append(program.scales.x, program.scales.cost)
        parts = zip(program.feedbacks, at.paths, program.meshes, at.w, self.durations, strict=True)
        return [
            f.flow.reintegrate(paths, mesh.breaks, w, d, scale) for f, paths, mesh, w, d in parts
        ]

    @cached_property
    def watched(self) -> list[Array]:
        parts = zip(self.program.feedbacks, self.flown, self.optimum.at.w, strict=True)
        return [arc.curve.through(f.along, w) for f, arc, w in parts]

    @property
    def sketch(self) -> Sketch:
        parts = zip(self.program.arcs, self.durations.tolist(), self.flown, strict=True)
        return Sketch(tuple(Piece(arc, d, flown.curve) for arc, d, flown in parts))

    @cached_property
    def margins(self) -> list[tuple[float, int, Limit]]:
        """The least room under each limit on each arc, between nodes too."""
        program, found = self.program, []
        for k, limits in enumerate(program.limits):
            if limits:
                values = self.watched[k][:, :, [limit.row for limit in limits]] * [
                    limit.factor for limit in limits
                ]
                least = lowest(Curve(program.meshes[k].breaks, values))[0].min(axis=1)
                found += [
                    (float(margin), k, limit) for margin, limit in zip(least, limits, strict=True)
                ]
        return found

    @cached_property
    def checks(self) -> dict[str, Check]:
        at = self.optimum.at
        margins = {
            "reintegration": -sum(float(arc.errors.sum()) for arc in self.flown),
            "end_conditions": min(
                -size(at.residual), float(self.program.end_room(at).min(initial=0))
            ),
            "durations": float(self.optimum.y[self.program.durations].min()),
        }
        for margin, _, limit in self.margins:
            margins[limit.check] = min(margin, margins.get(limit.check, np.inf))
        return {name: check(margin) for name, margin in margins.items()}

    @property
    def is_flown(self) -> bool:
        """Whether its equalities hold."""
        return size(self.optimum.at.residual) < tolerances.NEAR_ZERO

    @property
    def fault(self) -> str | None:
        """Why this is no procedure, if it is not."""
        arcs = self.program.arcs
        names = abridged(tuple(arc.name for arc in arcs))
        if not self.is_flown:
            return f"no durations of the arcs {names} were found that meet the end conditions"
        if not self.checks["durations"].passed:
            k = int(self.durations.argmin())
            return (
                f"among the arcs {names}, {arcs[k].name} would need a duration of "
                f"{self.durations[k]:.4g}"
            )
        for margin, k, limit in sorted(self.margins, key=lambda found: found[0]):
            if margin < -tolerances.CHECK:
                return (
                    f"among the arcs {names}, {arcs[k].name} passes {limit.subject} by "
                    f"{-margin / abs(limit.factor):.4g}"
                )
        if (room := self.program.end_room(self.optimum.at)).min(initial=0) < -tolerances.CHECK:
            end = self.program.model.ends[self.program.inequalities[room.argmin()]]
            return f"the arcs {names} cannot meet the end condition {end.name}"
        if failed := [name for name, result in self.checks.items() if not result.passed]:
            return f"the arcs {names} fail the check of {', '.join(failed)}"
        return (
            None if self.optimum.optimal else f"the best times of the arcs {names} were not found"
        )

    def solution(self) -> Solution:
        program, model = self.program, self.program.model
        columns = [
            {
                "control": values[..., f.watched.rows["control"]],
                "constraint": values[..., f.watched.rows["c"]],
            }
            for f, values in zip(program.feedbacks, self.watched, strict=True)
        ]
        curves = [arc.curve for arc in self.flown]
        path = from_arcs(model, self.theta, program.arcs, self.durations, curves, columns)
        return Solution(
            "procedure",
            None,
            model.sign * self.cost,
            model.named(self.theta),
            self.checks,
            None,
            (),
            path,
        )


def flight(model: Model, theta: Array, sketch: Sketch, rules: Rules) -> Flight:
    """The best times, from a guess."""
    program = Program(model, theta, sketch, rules)
    return _flown(program, theta, program.start(sketch), None)


def flown_again(last: Flight, theta: Array, y: Array) -> Flight:
    """The same arcs at other parameters, from the guess `y`."""
    return _flown(last.program, theta, y, last.optimum.pressed)


def _flown(program: Program, theta: Array, y: Array, pressed: Array | None) -> Flight:
    for _ in range(MOST_REFINEMENTS):
        result = Flight(program, theta, minimise(partial(program.evaluate, theta), y, pressed))
        if not result.is_flown:
            break
        errors = [arc.errors for arc in result.flown]
        stretch = np.abs(result.optimum.y[program.durations]).sum()
        worst = max(e.max() for e in errors)
        if worst == np.inf or (worst <= tolerances.STEP and 1 / DRIFT < stretch < DRIFT):
            break
        meshes = [mesh.refined(e) for mesh, e in zip(program.meshes, errors, strict=True)]
        program = Program(program.model, theta, result.sketch, program.rules, meshes)
        y, pressed = program.start(result.sketch), result.optimum.pressed
    return result


@guarded
def fly(
    problem: Problem,
    *,
    structure: Sequence[str],
    hold: Sequence[str] = (),
    guess: Solution | None = None,
    parameters: Mapping[str, float] | None = None,
) -> Solution:
    """The best switching times for the given arcs, within the limits: a "procedure".

    An arc that is named after a constraint rides its limit. If the constraint is in `hold`, the
    arc keeps it constant at the best value within the limit instead, as a CAS/Mach schedule
    does. An arc that is best left out is missing from the result's `structure`. Without a
    `guess`, a direct solution is made first. Raises `SolveError` if the arcs cannot be flown.
    """
    model = model_of(problem)
    theta = model.values(parameters)
    require_laws(model)
    check_ends(model, theta)
    laws = bridge.parse_structure(model, theta, structure)
    for name in (held := [hold] if isinstance(hold, str) else list(hold)):
        if name not in model.constraints:
            raise InputError("hold: " + unknown("constraint", name, model.constraints))
    path = path_of(model, guess)

    def sketches() -> Iterator[Sketch]:
        if guess and bridge.fits(model, guess):
            yield bridge.sketch_of(model, theta, guess._path())
        yield next(bridge.readings(first_solution(model, theta, path)))

    for sketch in (bridge.aligned(read, laws) for read in sketches()):
        tangent = _tangencies(model, theta, sketch, held)
        try:
            result = flight(
                model,
                theta,
                sketch,
                Rules(lambda arc, _: None if arc.held in held else 0.0, tangent),
            )
            if not (fault := result.fault):
                return result.solution()
        except NoLaw:
            if held:
                raise
            try:
                return by_costate(model, theta, sketch)
            except SolveError as error:
                fault = str(error)
    raise SolveError(f"{fault}; try other arcs, or a guess")


def _tangencies(
    model: Model, theta: Array, sketch: Sketch, held: list[str]
) -> frozenset[tuple[Arc, Arc]]:
    """Where a bang can meet a limit, and stay within it, only tangentially."""
    found = set()
    for before, after in pairwise(sketch.pieces):
        x = after.z(np.zeros(1))[0, : model.n]
        for limit, bang in ((before.arc, after.arc), (after.arc, before.arc)):
            if limit.held and limit.held not in held and limit.sides == bang.sides:
                j = limit.laws.index(limit.held)
                if bang.laws[j] in BANGS and raises(model, limit, j, bang.laws[j], x, theta) == (
                    limit is before.arc
                ):
                    found.add((before.arc, after.arc))
    return frozenset(found)


def by_costate(model: Model, theta: Array, sketch: Sketch) -> Solution:
    """Arcs whose control needs a costate. Shooting finds where the cost is stationary."""
    shot = sharpened(first_shot(model, theta, sketch), always=True)
    of_optimality = {"switching", "multipliers", "jumps", "A3"}
    checks = (
        {n: c for n, c in shot.inspection.checks.items() if n not in of_optimality}
        if shot.root.converged
        else {}
    )
    if not checks or not all(result.passed for result in checks.values()):
        raise SolveError(shot.fault)
    return replace(shot.solution(), status="procedure", checks=checks)
