"""A zero of a shooting function, on a mesh that is fine enough, and what it says as a solution."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress, groupby
from typing import Any

import numpy as np

from ..numerics import tolerances
from ..numerics.gauss import NODES, STAGES
from ..numerics.kernels import Array
from ..numerics.mesh import MOST_REFINEMENTS, refined, wanted_steps
from ..numerics.newton import MOST_ITERATIONS, Root, newton, size
from ..result.solution import Solution, abridged, unverified
from ..result.trajectory import NamedArc, from_arcs, has_length
from ..statement.coincidences import Point
from ..statement.instance import Bounds, Instance
from ..statement.model import Model
from ..statement.scales import DRIFT, local_sizes
from ..theory.arcs import laws_of, name_of
from ..theory.sketch import Piece, Sketch
from .course import Course, course_of
from .equations import Residual, Shooting
from .kinks import kinks_on, onto, through
from .monitors import Inspection, Watch, inspect

CLOSE = 0.03  # a least-squares residual below this may be a coarse mesh, or a missing short arc
MOST_UNKNOWNS = 4_000_000  # about 2 GB of factors
ARC = 200  # unknowns that cost as much as one arc's junction does
MOST_GROWTH = 30  # of a shot's work by refinement, while its arcs look wrong
MOST_SNAPS = 40
PLAINLY = 1e3  # a monitor that fails by this many times the mesh's error fails on any mesh
FINER = 30.0  # times less error, to settle one that fails by less


@dataclass(frozen=True, eq=False)
class Shot:
    shooting: Shooting
    watch: Watch
    instance: Instance
    root: Root[Residual]
    work: float = 0  # that it took, as unknowns times Jacobians
    too_large: int = 0  # the unknowns of a finer mesh that it needs, and that was over the limit

    @property
    def model(self) -> Model:
        return self.shooting.model

    @property
    def theta(self) -> Array:
        return self.instance.theta

    @property
    def y(self) -> Array:
        return self.root.y

    @property
    def durations(self) -> Array:
        return self.y[self.shooting.durations] * self.shooting.scales.time

    @cached_property
    def bounds(self) -> Bounds:
        """By arc."""
        return self.instance.bounds_on(self.shooting.sigma)

    @cached_property
    def derived(self) -> dict[type, Any]:
        """What later stages have made of it, by type."""
        return {}

    @cached_property
    def course(self) -> Course:
        return course_of(self.shooting, self.instance, self.y)

    def point(self, arc: int, end: int) -> Point:
        """Return the start (0) or the end (-1) of an arc."""
        return self.course.point(arc, end)

    @cached_property
    def error(self) -> float:
        """The worst step's."""
        return float(self.course.errors.max())

    @cached_property
    def inspection(self) -> Inspection:
        return inspect(self.instance, self.watch, self.course, self.y, self.root.at.psi)

    @property
    def is_solved(self) -> bool:
        """Whether its equations hold, between the steps too."""
        return self.root.converged and max(self.root.history[-1], self.error) < tolerances.CHECK

    @property
    def is_candidate(self) -> bool:
        """Whether its inequalities hold too, so that it is worth verifying."""
        return self.is_solved and not self.inspection.violated

    @cached_property
    def named_arcs(self) -> list[NamedArc]:
        """A control that holds a limit by resting on a bound is named after the bound."""
        shooting, named = self.shooting, []
        for k, arc in enumerate(shooting.arcs):
            laws = list(laws_of(self.model, arc))
            for j in arc.free if arc.limits else ():
                u = self.course.shared["control"][self.course.steps_of(k), :, j]
                for mode, bound in zip(("min", "max"), self.bounds, strict=True):
                    rests = size(u - bound[k, j]) < tolerances.DEFECT * shooting.scales.u[j]
                    if rests and laws[j] in self.model.constraints:
                        laws[j] = mode
            named.append(NamedArc(tuple(laws), arc.sides, arc.touch_start, arc.touch_end))
        return named

    @property
    def structure(self) -> tuple[str, ...]:
        """That of its solution, which leaves out empty arcs."""
        arcs = compress(self.named_arcs, has_length(self.durations))
        return tuple(name for name, _ in groupby(arc.name for arc in arcs))

    @property
    def fault(self) -> str:
        """Why it is no candidate."""
        names = abridged(tuple(name_of(self.model, arc) for arc in self.shooting.arcs))
        shooting, residual = f"shooting on the arcs {names}", self.root.history[-1]
        if self.too_large:
            budget = f"its budget of {MOST_UNKNOWNS:,}"
            return f"{shooting} needs {self.too_large:,} unknowns, over {budget}"
        if self.root.ending == "no Jacobian":
            return f"{shooting} meets a Jacobian that is singular or not finite"
        if self.root.ending == "out of iterations":
            return f"{shooting} spends its budget of iterations, at a residual of {residual:.1e}"
        monitors = self.watch.monitors
        if self.root.converged and (failing := self.inspection.violated):
            failed = dict.fromkeys(monitors[i].check for i in failing)
            return f"the arcs {names} fail the check of {', '.join(failed)}"
        if residual >= tolerances.CHECK or not self.root.converged:
            return f"{shooting} stops at a residual of {residual:.1e}"
        return f"{shooting} leaves an error of {self.error:.1e} on its finest mesh"

    @cached_property
    def sketch(self) -> Sketch:
        shooting, course = self.shooting, self.course
        parts = enumerate(zip(shooting.arcs, self.durations.tolist(), strict=True))
        pieces = tuple(Piece(arc, duration, course.curve(k)) for k, (arc, duration) in parts)
        times = course.z[..., self.model.n - 1]
        edges = np.maximum.accumulate(np.append(times[:, 0], times[-1, -1]))
        wanted = np.cumsum([0, *wanted_steps(course.errors / tolerances.DEFECT, NODES).clip(max=1)])
        knots = np.interp(np.linspace(0, wanted[-1], 1 + int(np.ceil(wanted[-1]))), wanted, edges)
        return Sketch(pieces, shooting.active, knots)

    @cached_property
    def candidate(self) -> Solution:
        """For the verifier."""
        shared = self.course.shared
        others = {
            "control": shared["control"],
            "switching": shared["switching"],
            "constraint": shared["c"],
            "multiplier": shared["multiplier"],
        }
        instance, meshes = self.instance, self.shooting.meshes
        path = from_arcs(instance, self.named_arcs, self.durations, meshes, self.course.z, others)
        objective = self.model.sign * self.root.at.cost
        return unverified(instance.parameters, objective, path, self.root.history)

    def moved(
        self, instance: Instance, y: Array | None = None, iterations: int = MOST_ITERATIONS
    ) -> "Shot":
        """The same equations solved at other parameters, from `y` or from here."""
        root = newton(
            partial(self.shooting.evaluate, instance),
            partial(self.shooting.linearise, instance),
            self.y if y is None else y,
            self.root.factor,
            iterations,
        )
        return Shot(self.shooting, self.watch, instance, root)

    def remeshed(self, excess: Array) -> "Shot":
        """Solved again with new sizes, and with finer steps where `excess` is above 1."""
        shooting, meshes = self.shooting, []
        for k, mesh in enumerate(shooting.meshes):
            kinks = kinks_on(self.instance, self.course.curve(k), mesh, shooting.sigma[k])
            meshes.append(through(refined(mesh, excess[self.course.steps_of(k)], NODES), kinks))
        pairs = zip(meshes, shooting.functions, strict=True)
        if (unknowns := sum(len(mesh) * STAGES * f.dae.width for mesh, f in pairs)) > MOST_UNKNOWNS:
            return replace(self, too_large=unknowns)
        again = first_shot(self.instance, self.sketch, meshes)
        root = replace(again.root, history=self.root.history + again.root.history)
        return replace(again, root=root, work=self.work + again.work).on_its_kinks()

    def on_its_kinks(self) -> "Shot":
        """A break that is put on a kink moves the solution, and the kink with it. The fixed point
        is found by the secant method, along the last change (Anderson 1965)."""
        shot, last, least, futile = self, None, np.inf, 0
        for _ in range(MOST_SNAPS * self.model.has_kink_in_a_state):
            if not (shot.root.converged and shot.error > tolerances.DEFECT):
                break
            old, sigma = shot.shooting.meshes, shot.shooting.sigma
            kinks = (
                kinks_on(shot.instance, shot.course.curve(k), old[k], own)
                for k, own in enumerate(sigma)
            )
            wanted = np.concatenate(list(map(onto, old, kinks)))
            counts, target = [len(mesh) for mesh in old], wanted
            move = (wanted - np.concatenate(old)) * np.repeat(
                shot.y[shot.shooting.durations], counts
            )
            futile, least = futile + (size(move) > 0.8 * least), min(least, size(move))
            if size(move) < tolerances.ON_A_KINK / 10 or futile > 2:
                break
            if last and (change := move - last[1]).any():
                target = wanted - (wanted - last[0]) * (change @ move) / (change @ change)
            last, new = (wanted, move), np.split(target, np.cumsum(counts[:-1]))
            if not all((np.diff(mesh) > 0).all() for mesh in new):
                break
            again = replace(shot, shooting=shot.shooting.on(new)).moved(shot.instance)
            if not again.root.converged:
                break
            root = replace(again.root, history=shot.root.history + again.root.history[-1:])
            shot = replace(again, root=root, work=shot.work + len(shot.y))
        return shot


def first_shot(instance: Instance, sketch: Sketch, meshes: list[Array] | None = None) -> Shot:
    shooting = Shooting(instance, sketch, meshes)
    evaluate, linearise = (
        partial(shooting.evaluate, instance),
        partial(shooting.linearise, instance),
    )
    root = newton(evaluate, linearise, shooting.guess)
    work = (root.jacobians + root.evaluations / 5 + 2) * (len(root.y) + ARC * len(shooting.arcs))
    return Shot(shooting, Watch(shooting), instance, root, work)


def sharpened(shot: Shot, always: bool = False) -> Shot:
    """The shot on a mesh that meets the tolerance, unless its structure is plainly wrong."""
    futile, most = 0, MOST_GROWTH * shot.work
    for _ in range(MOST_REFINEMENTS):
        if not (shot.root.history[-1] < CLOSE and _needs_a_new_mesh(shot, always)):
            break
        shot = again = _without_factor(shot)  # `again` would keep the last one alive
        again = shot.remeshed(shot.course.errors / tolerances.DEFECT)
        if again.too_large:
            return again
        if not (again.root.converged or again.root.history[-1] < shot.root.history[-1] / 2):
            return replace(shot, work=again.work)  # the mesh is not what is wrong
        old, new = shot.shooting.scale, again.shooting.scale
        if old.shape == new.shape and size(new / old - 1) < 0.1 and shot.error <= tolerances.DEFECT:
            break  # it would measure the same again
        futile += again.error > max(shot.error / 2, tolerances.DEFECT)
        shot = again
        # Where Newton's method is lost on two meshes, a third only costs more.
        if futile > 2 or not shot.root.settled or (shot.work > most and shot.inspection.violated):
            break
    return shot


def beyond_doubt(shot: Shot) -> Shot:
    """A monitor that is zero by construction can fail by the mesh's error alone. If all fail by so
    little, this is the shot on a finer mesh."""
    if not (shot.is_solved and shot.inspection.violated):
        return shot
    if not shot.inspection.margins.min() > -PLAINLY * shot.error:
        return shot
    finer = shot.remeshed(shot.course.errors * FINER / shot.error)
    return finer if finer.is_candidate else replace(shot, work=finer.work)


def _without_factor(shot: Shot) -> Shot:
    """With all else that it has computed. A large factor is freed before the next is made."""
    light = replace(shot, root=replace(shot.root, factor=None))
    vars(light).update(vars(shot) | {"root": light.root})
    return light


def _needs_a_new_mesh(shot: Shot, always: bool) -> bool:
    error = shot.error
    if error == np.inf:
        return False
    if not shot.root.converged:  # conditions that repeat each other disagree by the mesh's error
        is_near = shot.root.history[-1] < PLAINLY * error and shot.durations.min() > 0
        return bool(error > tolerances.DEFECT and is_near)
    if error <= tolerances.DEFECT and not _has_drifted(shot):
        return False
    if always or shot.error > 1 / PLAINLY:
        return True
    return bool(shot.inspection.margins.min() >= -max(tolerances.CONVERGED, PLAINLY * error))


def _has_drifted(shot: Shot) -> bool:
    """Whether the sizes, and so the tolerances, have become too wide or narrow for the shot."""
    shooting, scales, n = shot.shooting, shot.shooting.scales, shot.model.n
    z = shot.course.z.reshape(-1, 2 * n)
    ratios = np.array(
        [np.abs(shot.durations).sum() / scales.time, np.abs(z[:, n:] / scales.p).max()]
    )
    grown = (np.ptp(z[:, :n], axis=0) / scales.x).max()
    at_floor = scales.leverage < DRIFT * tolerances.RESOLUTION
    shrunk = ratios[0] if at_floor else ratios[ratios > tolerances.CHECK].min(initial=1)
    if max(grown, ratios.max(), 1 / shrunk) > DRIFT:
        return True
    if shooting.local.weight.min() == 1:
        return False
    sigma = shot.shooting.sigma[shooting.steps.chain]
    few = shot.course.z[:, ::5], shot.course.shared["control"][:, ::5]
    weight = local_sizes(shot.instance, scales, *few, sigma).weight
    return bool((shooting.local.weight / weight).max() > DRIFT**2)
