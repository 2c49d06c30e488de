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
from ..theory.structure_guess import ArcGuess, StructureGuess
from .bvp import Bvp, Residual
from .dense_output import DenseOutput, dense_output_of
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
class BvpSolution:
    bvp: Bvp
    watch: Watch
    instance: Instance
    root: Root[Residual]
    work: float = 0  # that it took, as unknowns times Jacobians
    too_large: int = 0  # the unknowns of a finer mesh that it needs, and that was over the limit

    @property
    def model(self) -> Model:
        return self.bvp.model

    @property
    def theta(self) -> Array:
        return self.instance.theta

    @property
    def y(self) -> Array:
        return self.root.y

    @property
    def durations(self) -> Array:
        return self.y[self.bvp.durations] * self.bvp.scales.time

    @cached_property
    def bounds(self) -> Bounds:
        """By arc."""
        return self.instance.bounds_on(self.bvp.sigma)

    @cached_property
    def derived(self) -> dict[type, Any]:
        """What later stages have made of it, by type."""
        return {}

    @cached_property
    def dense(self) -> DenseOutput:
        return dense_output_of(self.bvp, self.instance, self.y)

    def point(self, arc: int, end: int) -> Point:
        """Return the start (0) or the end (-1) of an arc."""
        return self.dense.point(arc, end)

    @cached_property
    def error(self) -> float:
        """The worst step's."""
        return float(self.dense.errors.max())

    @cached_property
    def inspection(self) -> Inspection:
        return inspect(self.instance, self.watch, self.dense, self.y, self.root.at.psi)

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
        bvp, named = self.bvp, []
        for k, arc in enumerate(bvp.arcs):
            laws = list(laws_of(self.model, arc))
            for j in arc.free if arc.limits else ():
                u = self.dense.shared["control"][self.dense.steps_of(k), :, j]
                for mode, bound in zip(("min", "max"), self.bounds, strict=True):
                    rests = size(u - bound[k, j]) < tolerances.DEFECT * bvp.scales.u[j]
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
        names = abridged(tuple(name_of(self.model, arc) for arc in self.bvp.arcs))
        bvp, residual = f"shooting on the arcs {names}", self.root.history[-1]
        if self.too_large:
            budget = f"its budget of {MOST_UNKNOWNS:,}"
            return f"{bvp} needs {self.too_large:,} unknowns, over {budget}"
        if self.root.ending == "no Jacobian":
            return f"{bvp} meets a Jacobian that is singular or not finite"
        if self.root.ending == "out of iterations":
            return f"{bvp} spends its budget of iterations, at a residual of {residual:.1e}"
        monitors = self.watch.monitors
        if self.root.converged and (failing := self.inspection.violated):
            failed = dict.fromkeys(monitors[i].check for i in failing)
            return f"the arcs {names} fail the check of {', '.join(failed)}"
        if residual >= tolerances.CHECK or not self.root.converged:
            return f"{bvp} stops at a residual of {residual:.1e}"
        return f"{bvp} leaves an error of {self.error:.1e} on its finest mesh"

    @cached_property
    def structure_guess(self) -> StructureGuess:
        bvp, dense = self.bvp, self.dense
        parts = enumerate(zip(bvp.arcs, self.durations.tolist(), strict=True))
        pieces = tuple(ArcGuess(arc, duration, dense.curve(k)) for k, (arc, duration) in parts)
        times = dense.z[..., self.model.n - 1]
        edges = np.maximum.accumulate(np.append(times[:, 0], times[-1, -1]))
        wanted = np.cumsum([0, *wanted_steps(dense.errors / tolerances.DEFECT, NODES).clip(max=1)])
        knots = np.interp(np.linspace(0, wanted[-1], 1 + int(np.ceil(wanted[-1]))), wanted, edges)
        return StructureGuess(pieces, bvp.active, knots)

    @cached_property
    def candidate(self) -> Solution:
        """For the verifier."""
        shared = self.dense.shared
        others = {
            "control": shared["control"],
            "switching": shared["switching"],
            "constraint": shared["c"],
            "multiplier": shared["multiplier"],
        }
        instance, meshes = self.instance, self.bvp.meshes
        path = from_arcs(instance, self.named_arcs, self.durations, meshes, self.dense.z, others)
        objective = self.model.sign * self.root.at.cost
        return unverified(instance.parameters, objective, path, self.root.history)

    def moved(
        self, instance: Instance, y: Array | None = None, iterations: int = MOST_ITERATIONS
    ) -> "BvpSolution":
        """The same equations solved at other parameters, from `y` or from here."""
        root = newton(
            partial(self.bvp.evaluate, instance),
            partial(self.bvp.linearise, instance),
            self.y if y is None else y,
            self.root.factor,
            iterations,
        )
        return BvpSolution(self.bvp, self.watch, instance, root)

    def remeshed(self, excess: Array) -> "BvpSolution":
        """Solved again with new sizes, and with finer steps where `excess` is above 1."""
        bvp, meshes = self.bvp, []
        for k, mesh in enumerate(bvp.meshes):
            kinks = kinks_on(self.instance, self.dense.curve(k), mesh, bvp.sigma[k])
            meshes.append(through(refined(mesh, excess[self.dense.steps_of(k)], NODES), kinks))
        pairs = zip(meshes, bvp.functions, strict=True)
        if (unknowns := sum(len(mesh) * STAGES * f.dae.width for mesh, f in pairs)) > MOST_UNKNOWNS:
            return replace(self, too_large=unknowns)
        again = solve_bvp(self.instance, self.structure_guess, meshes)
        root = replace(again.root, history=self.root.history + again.root.history)
        return replace(again, root=root, work=self.work + again.work).on_its_kinks()

    def on_its_kinks(self) -> "BvpSolution":
        """A break that is put on a kink moves the solution, and the kink with it. The fixed point
        is found by the secant method, along the last change (Anderson 1965)."""
        bvp_solution, last, least, futile = self, None, np.inf, 0
        for _ in range(MOST_SNAPS * self.model.has_kink_in_a_state):
            if not (bvp_solution.root.converged and bvp_solution.error > tolerances.DEFECT):
                break
            old, sigma = bvp_solution.bvp.meshes, bvp_solution.bvp.sigma
            kinks = (
                kinks_on(bvp_solution.instance, bvp_solution.dense.curve(k), old[k], own)
                for k, own in enumerate(sigma)
            )
            wanted = np.concatenate(list(map(onto, old, kinks)))
            counts, target = [len(mesh) for mesh in old], wanted
            move = (wanted - np.concatenate(old)) * np.repeat(
                bvp_solution.y[bvp_solution.bvp.durations], counts
            )
            futile, least = futile + (size(move) > 0.8 * least), min(least, size(move))
            if size(move) < tolerances.ON_A_KINK / 10 or futile > 2:
                break
            if last and (change := move - last[1]).any():
                target = wanted - (wanted - last[0]) * (change @ move) / (change @ change)
            last, new = (wanted, move), np.split(target, np.cumsum(counts[:-1]))
            if not all((np.diff(mesh) > 0).all() for mesh in new):
                break
            again = replace(bvp_solution, bvp=bvp_solution.bvp.on(new)).moved(bvp_solution.instance)
            if not again.root.converged:
                break
            root = replace(again.root, history=bvp_solution.root.history + again.root.history[-1:])
            bvp_solution = replace(again, root=root, work=bvp_solution.work + len(bvp_solution.y))
        return bvp_solution


def solve_bvp(
    instance: Instance, structure_guess: StructureGuess, meshes: list[Array] | None = None
) -> BvpSolution:
    bvp = Bvp(instance, structure_guess, meshes)
    evaluate, linearise = (
        partial(bvp.evaluate, instance),
        partial(bvp.linearise, instance),
    )
    root = newton(evaluate, linearise, bvp.guess)
    work = (root.jacobians + root.evaluations / 5 + 2) * (len(root.y) + ARC * len(bvp.arcs))
    return BvpSolution(bvp, Watch(bvp), instance, root, work)


def with_refined_mesh(bvp_solution: BvpSolution, always: bool = False) -> BvpSolution:
    """The shot on a mesh that meets the tolerance, unless its structure is plainly wrong."""
    futile, most = 0, MOST_GROWTH * bvp_solution.work
    for _ in range(MOST_REFINEMENTS):
        if not (bvp_solution.root.history[-1] < CLOSE and _needs_a_new_mesh(bvp_solution, always)):
            break
        bvp_solution = again = _without_factor(
            bvp_solution
        )  # `again` would keep the last one alive
        again = bvp_solution.remeshed(bvp_solution.dense.errors / tolerances.DEFECT)
        if again.too_large:
            return again
        if not (again.root.converged or again.root.history[-1] < bvp_solution.root.history[-1] / 2):
            return replace(bvp_solution, work=again.work)  # the mesh is not what is wrong
        old, new = bvp_solution.bvp.scale, again.bvp.scale
        if (
            old.shape == new.shape
            and size(new / old - 1) < 0.1
            and bvp_solution.error <= tolerances.DEFECT
        ):
            break  # it would measure the same again
        futile += again.error > max(bvp_solution.error / 2, tolerances.DEFECT)
        bvp_solution = again
        # Where Newton's method is lost on two meshes, a third only costs more.
        if (
            futile > 2
            or not bvp_solution.root.settled
            or (bvp_solution.work > most and bvp_solution.inspection.violated)
        ):
            break
    return bvp_solution


def beyond_doubt(bvp_solution: BvpSolution) -> BvpSolution:
    """A monitor that is zero by construction can fail by the mesh's error alone. If all fail by so
    little, this is the shot on a finer mesh."""
    if not (bvp_solution.is_solved and bvp_solution.inspection.violated):
        return bvp_solution
    if not bvp_solution.inspection.margins.min() > -PLAINLY * bvp_solution.error:
        return bvp_solution
    finer = bvp_solution.remeshed(bvp_solution.dense.errors * FINER / bvp_solution.error)
    return finer if finer.is_candidate else replace(bvp_solution, work=finer.work)


def _without_factor(bvp_solution: BvpSolution) -> BvpSolution:
    """With all else that it has computed. A large factor is freed before the next is made."""
    light = replace(bvp_solution, root=replace(bvp_solution.root, factor=None))
    vars(light).update(vars(bvp_solution) | {"root": light.root})
    return light


def _needs_a_new_mesh(bvp_solution: BvpSolution, always: bool) -> bool:
    error = bvp_solution.error
    if error == np.inf:
        return False
    if (
        not bvp_solution.root.converged
    ):  # conditions that repeat each other disagree by the mesh's error
        is_near = (
            bvp_solution.root.history[-1] < PLAINLY * error and bvp_solution.durations.min() > 0
        )
        return bool(error > tolerances.DEFECT and is_near)
    if error <= tolerances.DEFECT and not _has_drifted(bvp_solution):
        return False
    if always or bvp_solution.error > 1 / PLAINLY:
        return True
    return bool(
        bvp_solution.inspection.margins.min() >= -max(tolerances.CONVERGED, PLAINLY * error)
    )


def _has_drifted(bvp_solution: BvpSolution) -> bool:
    """Whether the sizes, and so the tolerances, have become too wide or narrow for the shot."""
    bvp, scales, n = bvp_solution.bvp, bvp_solution.bvp.scales, bvp_solution.model.n
    z = bvp_solution.dense.z.reshape(-1, 2 * n)
    ratios = np.array(
        [np.abs(bvp_solution.durations).sum() / scales.time, np.abs(z[:, n:] / scales.p).max()]
    )
    grown = (np.ptp(z[:, :n], axis=0) / scales.x).max()
    at_floor = scales.leverage < DRIFT * tolerances.RESOLUTION
    shrunk = ratios[0] if at_floor else ratios[ratios > tolerances.CHECK].min(initial=1)
    if max(grown, ratios.max(), 1 / shrunk) > DRIFT:
        return True
    if bvp.local.weight.min() == 1:
        return False
    sigma = bvp_solution.bvp.sigma[bvp.steps.chain]
    few = bvp_solution.dense.z[:, ::5], bvp_solution.dense.shared["control"][:, ::5]
    weight = local_sizes(bvp_solution.instance, scales, *few, sigma).weight
    return bool((bvp.local.weight / weight).max() > DRIFT**2)
