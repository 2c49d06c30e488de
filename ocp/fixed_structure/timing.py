"""The best switching times of given arcs, on a mesh that is fine enough.

1. Minimise the arcs' program (`program`) by SQP (`sqp`), on a mesh of Runge-Kutta steps.
2. Integrate each arc again, more accurately, for the error of each step.
3. If that is over the tolerance, or the horizon has drifted far from its scale, set the program up
   again on a new mesh, and go back to step 1.

Limits are imposed at the ends of arcs only. `Timing.fault` checks them in between.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..numerics import tolerances
from ..numerics.flows import MOST_FLOW_STEPS, ORDER, Reintegration
from ..numerics.kernels import Array
from ..numerics.mesh import MOST_REFINEMENTS, refined
from ..numerics.minima import least_on_pieces
from ..numerics.newton import size
from ..result.solution import Solution, abridged, unverified
from ..result.trajectory import NamedArc, from_arcs
from ..statement.instance import Instance
from ..statement.scales import DRIFT
from ..theory.arcs import laws_of, name_of
from ..theory.structure_guess import ArcGuess, StructureGuess
from .program import Limit, Program, Rules
from .sqp import Minimum, minimise


@dataclass(frozen=True, eq=False)
class Timing:
    """Arcs with the durations at which the SQP method ended. `fault` says if they will not do."""

    program: Program
    instance: Instance
    optimum: Minimum

    @property
    def durations(self) -> Array:
        return self.optimum.y[self.program.durations] * self.program.scales.time

    @property
    def cost(self) -> float:
        return float(self.optimum.at.cost * self.program.scales.cost)

    @cached_property
    def flown(self) -> list[Reintegration]:
        """Each arc integrated again: its states as a curve, and the error of each step."""
        program, at = self.program, self.optimum.at
        scale = np.append(program.scales.x, program.scales.cost)
        parts = zip(program.feedbacks, at.paths, program.meshes, at.w, self.durations, strict=True)
        return [f.flow.reintegrate(paths, mesh, w, d, scale) for f, paths, mesh, w, d in parts]

    @cached_property
    def watched(self) -> list[Array]:
        """For each arc, `Feedback.watched` along it, with shape (steps, nodes, quantities)."""
        parts = zip(self.program.feedbacks, self.flown, self.optimum.at.w, strict=True)
        return [arc.curve.through(f.along, w) for f, arc, w in parts]

    @property
    def structure_guess(self) -> StructureGuess:
        parts = zip(self.program.arcs, self.durations.tolist(), self.flown, strict=True)
        return StructureGuess(tuple(ArcGuess(arc, d, flown.curve) for arc, d, flown in parts))

    @cached_property
    def margins(self) -> list[tuple[float, int, Limit]]:
        """(least room, arc, limit) for each limit on each arc, between the nodes too."""
        program, found = self.program, []
        for k, limits in enumerate(program.limits):
            if limits:
                rows, factors = [limit.row for limit in limits], [limit.factor for limit in limits]
                values = self.watched[k][:, :, rows] * factors
                least = least_on_pieces(values).min(axis=0)
                found += [
                    (float(margin), k, limit) for margin, limit in zip(least, limits, strict=True)
                ]
        return found

    @property
    def is_flown(self) -> bool:
        """Whether its equalities hold."""
        return size(self.optimum.at.residual) < tolerances.CONVERGED

    @property
    def fault(self) -> str | None:
        """The reason that this is no procedure, as a message for the user; or None if it is one."""
        arcs = tuple(name_of(self.program.model, arc) for arc in self.program.arcs)
        names = abridged(arcs)
        if not self.is_flown:
            return f"no durations of the arcs {names} were found that meet the end conditions"
        if self.optimum.y[self.program.durations].min() < -tolerances.CHECK:
            k = int(self.durations.argmin())
            return (
                f"among the arcs {names}, {arcs[k]} would need a duration of "
                f"{self.durations[k]:.4g}"
            )
        for margin, k, limit in sorted(self.margins, key=lambda found: found[0]):
            if not margin >= -tolerances.CHECK:
                return (
                    f"among the arcs {names}, {arcs[k]} passes {limit.subject} by "
                    f"{-margin / abs(limit.factor):.4g}"
                )
        if (room := self.program.end_room(self.optimum.at)).min(initial=0) < -tolerances.CHECK:
            end = self.program.model.ends[self.program.inequalities[room.argmin()]]
            return f"the arcs {names} cannot meet the end condition {end.name}"
        return (
            None if self.optimum.optimal else f"the best times of the arcs {names} were not found"
        )

    @property
    def candidate(self) -> Solution:
        """This trajectory in the form that users get, but not yet verified."""
        program, model = self.program, self.program.model
        pairs = list(zip(program.feedbacks, self.watched, strict=True))
        others = {
            name: np.concatenate([values[..., f.watched.rows[rows]] for f, values in pairs])
            for name, rows in (("control", "control"), ("constraint", "c"))
        }
        arcs = [NamedArc(laws_of(model, arc), arc.sides) for arc in program.arcs]
        x = np.concatenate([arc.curve.values for arc in self.flown])
        path = from_arcs(self.instance, arcs, self.durations, program.meshes, x, others)
        return unverified(self.instance.parameters, model.sign * self.cost, path)


def best_timing(instance: Instance, structure_guess: StructureGuess, rules: Rules) -> Timing:
    """Return the guess's arcs at their best times."""
    program = Program(instance, structure_guess, rules)
    return _timed(program, instance, program.start(structure_guess), None)


def timed_again(last: Timing, instance: Instance, y: Array) -> Timing:
    """Return the same arcs at their best times for other parameters, from the unknowns `y`."""
    return _timed(last.program, instance, y, last.optimum)


def _timed(program: Program, instance: Instance, y: Array, near: Minimum | None) -> Timing:
    for _ in range(MOST_REFINEMENTS):
        result = Timing(program, instance, minimise(partial(program.evaluate, instance), y, near))
        if not result.is_flown:
            break
        errors = [arc.errors for arc in result.flown]
        scaled_horizon = np.abs(result.optimum.y[program.durations]).sum()
        worst = max(e.max() for e in errors)
        if worst == np.inf or (worst <= tolerances.STEP and 1 / DRIFT < scaled_horizon < DRIFT):
            break
        pairs = zip(program.meshes, errors, strict=True)
        meshes = [refined(mesh, error / tolerances.STEP, ORDER + 1) for mesh, error in pairs]
        if max(map(len, meshes)) > MOST_FLOW_STEPS:
            break
        program = Program(instance, result.structure_guess, program.rules, meshes)
        y, near = program.start(result.structure_guess), replace(result.optimum, curvature=None)
    return result
