"""Solving the maximum principle's boundary value problem, and refining its mesh.

For a given list of arcs, the principle is a multipoint boundary value problem (`bvp`). Each arc has
a mesh of *steps*, and each step is one of Gauss collocation. The *residual* is what is left of
those discrete equations. A step's *error* is the scaled defect of the differential equations
between its collocation points (`dense_output`). The *monitors* are the principle's inequalities,
each with a margin that is negative where it fails (`monitors`).

The method is collocation with defect control and an equidistributed mesh (Ascher, Mattheij and
Russell 1995, Numerical Solution of Boundary Value Problems for Ordinary Differential Equations).
It departs from that because the arcs may be wrong, and then no mesh is worth paying for.

1. Solve on a first mesh by a damped Gauss-Newton method. This is `solve_bvp`; steps 2 to 6 are
   `with_refined_mesh`.
2. Stop if the error meets the tolerance, and the scales that were measured on the guess still fit
   the solution. Stop too if the arcs are plainly wrong: the residual is large, or a monitor fails
   by far more than the error could explain.
3. Place new steps so that the error is even and within the tolerance, with a break at each *kink*,
   where an `abs`, `min` or `max` changes sides. Measure the scales again.
4. Solve on the new mesh, from the last solution. The kinks move with the solution, so move their
   breaks after them until the two agree.
5. If Newton's method neither converged nor halved the residual, the mesh is not what is wrong.
   Return the solution from before.
6. Go back to step 2, unless the error has stopped falling, or much work has gone into arcs whose
   monitors fail.

Nothing here raises an error. The result says how far it got: see `is_solved`, `meets_conditions`
and `fault`. The caller repairs the arcs, or hands the candidate to the verifier.
"""

from copy import copy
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
from .monitors import Inspection, MonitorSet, inspect

CLOSE = 0.03  # a least-squares residual below this may be a coarse mesh, or a missing short arc
PLAIN_FAILURE = 1e3  # what is missed by this many times the mesh's error is missed on any mesh
COARSE_ERROR = 1 / PLAIN_FAILURE  # with more error than this, no monitor's failure is plain
DOUBT_REFINEMENT = 30.0  # times less error, to settle a monitor whose failure is not plain
MOST_UNKNOWNS = 4_000_000  # about 2 GB of factors

# Refinement. One is *futile* if it does not halve the error; of order 16, it should do far more.
MOST_FUTILE_REFINEMENTS = 2
MOST_WORK_GROWTH = 30  # over the work of the first solve, while a monitor fails
SAME_SCALES = 0.1  # scales that change by less would be measured the same again
DRIFT_STRIDE = 5  # every so many nodes of a step are enough to measure its local size

# Moving breaks onto kinks. A move is futile if it is not clearly shorter than all before it.
MOST_KINK_MOVES = 40  # with many kinks, the iteration converges only linearly
MOST_FUTILE_MOVES = 2
SHORTER_MOVE = 0.8

# Work is counted in unknowns times Jacobians, so that no clock steers the search for arcs.
UNKNOWNS_PER_ARC = 200  # that cost as much as one arc's junction does
EVALUATIONS_PER_JACOBIAN = 5  # that cost as much as it does
SETUP_JACOBIANS = 2  # that cost as much as setting up the equations does


@dataclass(frozen=True, eq=False)
class BvpSolution:
    """Where Newton's method has ended on a boundary value problem, which need not be a zero."""

    bvp: Bvp  # the equations, on one mesh
    watch: MonitorSet  # the inequalities that go with them
    instance: Instance  # the problem, with values for its parameters
    root: Root[Residual]  # the result of Newton's method
    work: float = 0  # that it took, as unknowns times Jacobians
    too_large: int = 0  # the unknowns of a finer mesh that it needs, if they are over the limit

    @property
    def model(self) -> Model:
        return self.bvp.model

    @property
    def theta(self) -> Array:
        """The problem's parameters."""
        return self.instance.theta

    @property
    def y(self) -> Array:
        """The scaled unknowns, as `Bvp` lays them out."""
        return self.root.y

    @property
    def durations(self) -> Array:
        return self.y[self.bvp.durations] * self.bvp.scales.time

    @cached_property
    def bounds(self) -> Bounds:
        """The controls' lower and upper bounds, each with shape (arcs, controls)."""
        return self.instance.bounds_on(self.bvp.sigma)

    @cached_property
    def derived(self) -> dict[type, Any]:
        """A cache for what later stages compute from this solution, keyed by its type."""
        return {}

    @cached_property
    def dense(self) -> DenseOutput:
        return dense_output_of(self.bvp, self.instance, self.y)

    def point(self, arc: int, end: int) -> Point:
        """Return the start (0) or the end (-1) of an arc."""
        return self.dense.point(arc, end)

    @cached_property
    def error(self) -> float:
        """The largest error of any step."""
        return float(self.dense.errors.max())

    @cached_property
    def inspection(self) -> Inspection:
        """The margin of each monitor."""
        return inspect(self.instance, self.watch, self.dense, self.y, self.root.at.psi)

    @property
    def is_solved(self) -> bool:
        """Whether its equations hold, between the steps too."""
        return self.root.converged and max(self.root.history[-1], self.error) < tolerances.CHECK

    @property
    def meets_conditions(self) -> bool:
        """Whether its inequalities hold too, so that it is worth verifying."""
        return self.is_solved and not self.inspection.violated

    @cached_property
    def named_arcs(self) -> list[NamedArc]:
        """The arcs, with each control's law as users see it.

        A control that holds a limit, but lies on a bound throughout, is named after the bound.
        """
        bvp, named = self.bvp, []
        for k, arc in enumerate(bvp.arcs):
            laws = list(laws_of(self.model, arc))
            for j in arc.free if arc.limits else ():
                u = self.dense.shared["control"][self.dense.steps_of(k), :, j]
                for mode, bound in zip(("min", "max"), self.bounds, strict=True):
                    on_bound = size(u - bound[k, j]) < tolerances.DEFECT * bvp.scales.u[j]
                    if on_bound and laws[j] in self.model.constraints:
                        laws[j] = mode
            named.append(NamedArc(tuple(laws), arc.sides, arc.touch_start, arc.touch_end))
        return named

    @property
    def structure(self) -> tuple[str, ...]:
        """The names of the arcs, without those of no length, and with equal neighbours merged."""
        arcs = compress(self.named_arcs, has_length(self.durations))
        return tuple(name for name, _ in groupby(arc.name for arc in arcs))

    @property
    def fault(self) -> str:
        """The reason that it is no candidate, as a message for the user."""
        names = abridged(tuple(name_of(self.model, arc) for arc in self.bvp.arcs))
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
    def structure_guess(self) -> StructureGuess:
        """This solution as the guess for another solve, which may edit its arcs."""
        bvp, dense = self.bvp, self.dense
        parts = enumerate(zip(bvp.arcs, self.durations.tolist(), strict=True))
        arc_guesses = tuple(ArcGuess(arc, duration, dense.curve(k)) for k, (arc, duration) in parts)
        # Its knots are the times of a mesh with fewer steps wherever the error allows.
        times = dense.z[..., self.model.n - 1]
        edges = np.maximum.accumulate(np.append(times[:, 0], times[-1, -1]))
        wanted = np.cumsum([0, *wanted_steps(dense.errors / tolerances.DEFECT, NODES).clip(max=1)])
        knots = np.interp(np.linspace(0, wanted[-1], 1 + int(np.ceil(wanted[-1]))), wanted, edges)
        return StructureGuess(arc_guesses, bvp.active, knots)

    @cached_property
    def candidate(self) -> Solution:
        """This solution in the form that users get, but not yet verified."""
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
        """Return the same equations solved at other parameters, from `y` or else from here."""
        root = newton(
            partial(self.bvp.evaluate, instance),
            partial(self.bvp.linearise, instance),
            self.y if y is None else y,
            self.root.factor,
            iterations,
        )
        return BvpSolution(self.bvp, self.watch, instance, root)

    def remeshed(self, excess: Array) -> "BvpSolution":
        """Return the solution on a new mesh, with new scales: steps 3 and 4.

        `excess` is each step's error over the error that is wanted, with shape (steps,). If the new
        mesh has too many unknowns, this solution is returned, with `too_large` set.
        """
        bvp, meshes = self.bvp, []
        for k, mesh in enumerate(bvp.meshes):
            evened = refined(mesh, excess[self.dense.steps_of(k)], NODES)
            meshes.append(through(evened, self._kinks(k)))
        pairs = zip(meshes, bvp.functions, strict=True)
        if (unknowns := sum(len(mesh) * STAGES * f.dae.width for mesh, f in pairs)) > MOST_UNKNOWNS:
            return replace(self, too_large=unknowns)
        again = solve_bvp(self.instance, self.structure_guess, meshes)
        root = replace(again.root, history=self.root.history + again.root.history)
        return replace(again, root=root, work=self.work + again.work)._with_breaks_on_kinks()

    def without_factor(self) -> "BvpSolution":
        """Return a copy without the factorised Jacobian, so that its memory can be freed.

        `dataclasses.replace` would lose the cached properties, which do not depend on the factor
        and are dear to compute again. A shallow copy keeps them.
        """
        light = copy(self)
        object.__setattr__(light, "root", replace(self.root, factor=None))
        return light

    def _with_breaks_on_kinks(self) -> "BvpSolution":
        """Return the solution on a mesh whose breaks lie on its kinks, as nearly as can be had.

        A break that is put on a kink moves the solution, and the kink with it. The fixed point is
        found by the secant method along the last change (Anderson 1965).
        """
        if not self.model.has_kink_in_a_state:
            return self
        solution, shortest, futile = self, np.inf, 0
        previous: tuple[Array, Array] | None = None  # the last pass's `on_kinks` and `move`
        for _ in range(MOST_KINK_MOVES):
            if not (solution.root.converged and solution.error > tolerances.DEFECT):
                break
            bvp, counts = solution.bvp, [len(mesh) for mesh in solution.bvp.meshes]
            on_kinks = np.concatenate(
                [onto(m, solution._kinks(k)) for k, m in enumerate(bvp.meshes)]
            )
            durations = np.repeat(solution.y[bvp.durations], counts)
            move = (on_kinks - np.concatenate(bvp.meshes)) * durations  # in scaled time
            futile += size(move) > SHORTER_MOVE * shortest
            shortest = min(shortest, size(move))
            if size(move) < tolerances.ON_A_KINK / 10 or futile > MOST_FUTILE_MOVES:
                break
            breaks = on_kinks
            if previous:
                last_on_kinks, last_move = previous
                if (change := move - last_move).any():
                    shift = on_kinks - last_on_kinks
                    breaks = on_kinks - shift * (change @ move) / (change @ change)
            previous = on_kinks, move
            meshes = np.split(breaks, np.cumsum(counts[:-1]))
            if not all((np.diff(mesh) > 0).all() for mesh in meshes):
                break
            again = replace(solution, bvp=bvp.on(meshes)).moved(solution.instance)
            if not again.root.converged:
                break
            root = replace(again.root, history=solution.root.history + again.root.history[-1:])
            solution = replace(again, root=root, work=solution.work + len(solution.y))
        return solution

    def _kinks(self, k: int) -> Array:
        """Return the fractions of arc k at which it crosses a kink."""
        return kinks_on(self.instance, self.dense.curve(k), self.bvp.meshes[k], self.bvp.sigma[k])


def solve_bvp(
    instance: Instance, structure_guess: StructureGuess, meshes: list[Array] | None = None
) -> BvpSolution:
    """Return the result of Newton's method for the guess's arcs, on one mesh: step 1.

    `meshes` has the breaks of each arc, from 0 to 1. By default they are chosen from the guess.
    """
    bvp = Bvp(instance, structure_guess, meshes)
    root = newton(partial(bvp.evaluate, instance), partial(bvp.linearise, instance), bvp.guess)
    jacobians = root.jacobians + root.evaluations / EVALUATIONS_PER_JACOBIAN + SETUP_JACOBIANS
    work = jacobians * (len(root.y) + UNKNOWNS_PER_ARC * len(bvp.arcs))
    return BvpSolution(bvp, MonitorSet(bvp), instance, root, work)


def with_refined_mesh(solution: BvpSolution, always: bool = False) -> BvpSolution:
    """Return the solution on a mesh that meets the tolerance, if steps 2 to 6 reach one.

    With `always`, it is refined even if a monitor plainly fails.
    """
    futile, most_work = 0, MOST_WORK_GROWTH * solution.work
    for _ in range(MOST_REFINEMENTS):
        residual = solution.root.history[-1]
        if not (residual < CLOSE and _needs_a_new_mesh(solution, always)):
            break
        solution = solution.without_factor()  # a large one is freed before the next is made
        finer = solution.remeshed(solution.dense.errors / tolerances.DEFECT)
        if finer.too_large:
            return finer
        if not (finer.root.converged or finer.root.history[-1] < residual / 2):
            return replace(solution, work=finer.work)
        if _have_same_scales(solution.bvp, finer.bvp) and solution.error <= tolerances.DEFECT:
            break  # only the scales were in doubt
        futile += finer.error > max(solution.error / 2, tolerances.DEFECT)
        solution = finer
        del finer  # or it would keep the factor alive in the next pass
        if (
            futile > MOST_FUTILE_REFINEMENTS
            or not solution.root.settled  # Newton's method is lost; a finer mesh only costs more
            or (solution.work > most_work and solution.inspection.violated)
        ):
            break
    return solution


def beyond_doubt(solution: BvpSolution) -> BvpSolution:
    """Return the solution on a finer mesh, if that makes its failing monitors hold; else as it is.

    A monitor that is zero by construction can fail by the mesh's error alone. So the finer mesh is
    tried when no failure is plain.
    """
    if not (solution.is_solved and solution.inspection.violated):
        return solution
    if not solution.inspection.margins.min() > -PLAIN_FAILURE * solution.error:
        return solution
    finer = solution.remeshed(solution.dense.errors * DOUBT_REFINEMENT / solution.error)
    return finer if finer.meets_conditions else replace(solution, work=finer.work)


def _needs_a_new_mesh(solution: BvpSolution, always: bool) -> bool:
    """Return whether step 2 lets the refinement go on."""
    error = solution.error
    if error == np.inf:
        return False
    if not solution.root.converged:
        # Conditions that repeat each other disagree by the mesh's error, and leave a residual.
        is_explained = solution.root.history[-1] < PLAIN_FAILURE * error
        return bool(error > tolerances.DEFECT and is_explained and solution.durations.min() > 0)
    if error <= tolerances.DEFECT and not _scales_have_drifted(solution):
        return False
    if always or error > COARSE_ERROR:
        return True
    explained = max(tolerances.CONVERGED, PLAIN_FAILURE * error)
    return bool(solution.inspection.margins.min() >= -explained)


def _have_same_scales(old: Bvp, new: Bvp) -> bool:
    return old.scale.shape == new.scale.shape and size(new.scale / old.scale - 1) < SAME_SCALES


def _scales_have_drifted(solution: BvpSolution) -> bool:
    """Return whether the solution's sizes differ by more than the factor `DRIFT` from the scales,
    which were measured on its guess. The tolerances are relative to those, and are then wrong."""
    bvp, scales, n = solution.bvp, solution.bvp.scales, solution.model.n
    z = solution.dense.z.reshape(-1, 2 * n)
    # Each is a size over its scale.
    horizon = np.abs(solution.durations).sum() / scales.time
    costate = np.abs(z[:, n:] / scales.p).max()
    state = (np.ptp(z[:, :n], axis=0) / scales.x).max()
    ratios = np.array([horizon, costate])
    # A costate that is zero, or whose scale is at its floor, would get no smaller scale.
    is_at_floor = scales.leverage < DRIFT * tolerances.RESOLUTION
    least = horizon if is_at_floor else ratios[ratios > tolerances.CHECK].min(initial=1)
    if max(state, ratios.max(), 1 / least) > DRIFT:
        return True
    # Where the terms of H fade, as under a discount, each step's scales have a weight below 1.
    if bvp.local.weight.min() == 1:
        return False
    z, u = (v[:, ::DRIFT_STRIDE] for v in (solution.dense.z, solution.dense.shared["control"]))
    weight = local_sizes(solution.instance, scales, z, u, bvp.sigma[bvp.steps.chain]).weight
    return bool((bvp.local.weight / weight).max() > DRIFT**2)
