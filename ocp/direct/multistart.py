"""Several starts on a small mesh, and the best local optimum that they lead to.

Starts go on for as long as they find something new: a few that agree are enough, and each further
optimum buys more. That is a search, so nothing here is global.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain, count, cycle

import casadi as ca
import numpy as np

from ..errors import SolveError
from ..numerics import tolerances
from ..numerics.budget import Budget, log
from ..numerics.kernels import Kernel, column, function, symbols_in
from ..statement.graph import is_smooth
from ..statement.instance import Instance
from ..statement.model import Model, per_model
from ..statement.scales import positive
from . import diagnosis
from .attempt import SHRINKS, Failed, Solver, guessed_scales
from .collocation import CollocationSolution
from .corners import starts_beside_corners
from .grid import Grid, Guess
from .ipopt import BARRIERS, DIVERGED, MOST_ITERATIONS, SOLVED
from .meshes import CELLS, Plan, grid_for, plan_for
from .refinement import with_small_defects
from .starts import starts_for

LEAST_STARTS, MORE_STARTS, MOST_STARTS = 4, 8, 28  # at first; for each other optimum; in all
FAILURES = 6  # starts that are tried on the first mesh when none succeeds
MOST_POLISHED = 4  # optima that are solved again on the full mesh
MOST_CORNERS = 4  # that are passed, one after another
FINER, MOST_MESHES = 3, 3  # when a mesh gives only false solutions
WORK = 1_200_000  # iterations times unknowns; a few seconds
FIRST_ANSWER = 2000  # iterations that even a large problem has until a start succeeds


@dataclass(frozen=True)
class Multistart:
    """The local optima that were met, the best first."""

    optima: tuple[CollocationSolution, ...]

    @property
    def best(self) -> CollocationSolution:
        return self.optima[0]


def multistart(
    instance: Instance,
    guess: Guess | None = None,
    starts: int | None = None,
    cells: int | None = None,
) -> Multistart:
    """From `guess`, or the statement's own, and then from others, up to `starts` if that is given.

    With a number of `cells` the mesh is that one. Raises `SolveError` if no start succeeds.
    """
    diagnosis.check_ends(instance)
    state = _Starts(instance, guess, starts, cells)
    optima: list[CollocationSolution] = []
    for level in range(1 if cells else MOST_MESHES):
        found = state.explore(FINER**level)
        polished = found if cells else state.polish(found, FINER**level)
        optima = sorted([*optima, *polished], key=lambda r: (not r.has_small_defects, r.nlp.cost))
        if (polished and polished[0].has_small_defects) or state.solver.budget.spent:
            break
        if not found and not state.blames_the_mesh():
            break
    diverged = any(failure.status == DIVERGED for failure in state.failures)
    if not optima or (optima[0].nlp.doubtful and diverged):
        raise SolveError(state.explain())
    optima = state.beside_corners(optima)
    return Multistart(
        tuple(_distinct([optima[0], *(r for r in optima[1:] if r.has_small_defects)]))
    )


def first_solution(instance: Instance, guess: Guess | None = None) -> CollocationSolution:
    """From the first start that succeeds."""
    return multistart(instance, guess, starts=0).best


def descended(instance: Instance, guess: Guess) -> CollocationSolution | None:
    """From that guess alone, and on its first mesh, if that gives a faithful solution."""
    state = _Starts(instance, guess, 1, None)
    state.solver.budget.limit /= 4
    return next(
        (
            collocation
            for collocation in state.polish(state.explore(1), 1)
            if collocation.has_small_defects
        ),
        None,
    )


@dataclass
class _Starts:
    instance: Instance
    guess: Guess | None
    starts: int | None  # 0 to go on only until one succeeds
    cells: int | None
    failures: list[Failed] = field(default_factory=list)
    grids: list[Grid] = field(default_factory=list)  # that were started from
    undefined: str | None = None  # why a guess could not be used

    def __post_init__(self) -> None:
        self.reach = np.ones(self.instance.model.m)
        self.plan = plan_for(self.instance, next(self._guesses()), self.cells)
        self.unknowns = self.plan.cells * self.instance.model.n * (1 + 2 * self.plan.stiff)
        work = max(WORK, FIRST_ANSWER * self.unknowns)
        self.solver = Solver(
            self.instance,
            Budget(work * max(1, (self.starts or 0) / 10), "iterations times unknowns"),
        )

    def _guesses(self) -> Iterator[Guess]:
        return chain([self.guess] if self.guess else [], starts_for(self.instance, self.reach))

    def _is_enough(self, tried: int, found: list[CollocationSolution], patience: int) -> bool:
        if self.starts:
            return tried >= self.starts
        if self.solver.budget.spent or tried >= (MOST_STARTS if found else patience):
            return True
        if not found or (
            tried < FAILURES and all(collocation.nlp.doubtful for collocation in found)
        ):
            return False
        if self.starts == 0 or is_convex(self.instance):
            return True
        if not any(collocation.has_moderate_defects for collocation in found):
            return len(found) > 1
        wanted = LEAST_STARTS + MORE_STARTS * (len(_distinct(found)) - 1)
        return len(found) >= wanted or tried >= 1.5 * wanted

    def explore(self, fineness: int) -> list[CollocationSolution]:
        """A solution from each start that gives one, the cheapest first."""
        found: list[CollocationSolution] = []
        solver, full = self.solver, self.plan.times(fineness)
        # IPOPT moves a switch by a few cells in an iteration, so a long mesh needs more of them.
        solver.iterations = max(MOST_ITERATIONS // 2, min(self.plan.cells, FIRST_ANSWER // 2))
        patience = max(2, FAILURES // fineness)
        guesses, barriers = self._guesses(), cycle(BARRIERS)
        guess, tried = next(guesses), 0
        for attempt in count():
            # Until one succeeds, the first guess gets each way to lower the barrier.
            if attempt and (found or attempt >= len(BARRIERS)):
                if self._is_enough(tried := tried + 1, found, patience):
                    break
                guess = next(guesses)
            elif attempt and solver.budget.spent:
                break
            solver.barrier = found[0].nlp.barrier if found else next(barriers)
            # Once there is an answer, half the cells serve to look for others.
            plan = full.times(0.5) if found and self.plan.cells == CELLS else full
            if collocation := self._attempt(guess, plan, reach_first=solver.barrier == "warm"):
                log.debug(
                    "start %d: %.9g, with a defect of %.0e",
                    tried,
                    collocation.nlp.cost,
                    collocation.defects.max(),
                )
                if not found:
                    self.reach[:] = 2 * collocation.scales.u
                    if not self.starts:  # further starts are made only while they are cheap
                        solver.budget.limit = WORK
                    solver.iterations = int(
                        np.clip(2 * collocation.nlp.iterations, 80, solver.iterations)
                    )
                found.append(collocation)
        solver.iterations = MOST_ITERATIONS
        return sorted(found, key=lambda collocation: collocation.nlp.cost)

    def _attempt(self, guess: Guess, plan: Plan, reach_first: bool) -> CollocationSolution | None:
        instance, grid = self.instance, grid_for(self.instance, guess, plan)
        if reason := diagnosis.undefined(instance, grid):
            self.undefined = self.undefined or reason
            return None
        self.grids.append(grid)
        if reach_first and instance.has_free_time:
            # A free final time tends to shrink before the end is reached. So reach it first.
            reaching = self.solver.run(
                grid,
                guessed_scales(instance, grid),
                relaxed=True,
                least_time=1.0,
                barrier="adaptive",
            )
            grid = reaching.grid if reaching.status in SOLVED else grid
        try:
            return self.solver.settled(grid, plan)
        except Failed as failure:
            self.failures.append(failure)
            return None

    def polish(self, found: list[CollocationSolution], fineness: int) -> list[CollocationSolution]:
        """The cheapest distinct optima on the full mesh, and made faithful if they can be."""
        polished, full = [], self.plan.times(fineness)
        budget = self.solver.budget
        budget.limit = max(budget.limit + WORK / 2, budget.used + FIRST_ANSWER * self.unknowns)
        plausible = [collocation for collocation in found if collocation.has_moderate_defects]
        lured = [collocation for collocation in found[:1] if not collocation.has_moderate_defects]
        for collocation in [*lured, *_distinct(plausible)[:MOST_POLISHED]]:
            if len(collocation.u) < full.cells:
                collocation = (
                    self.solver.again(collocation, grid_for(self.instance, collocation.guess, full))
                    or collocation
                )
            polished.append(with_small_defects(self.solver, collocation))
            log.debug(
                "polished: %.9g, with a defect of %.0e",
                polished[-1].nlp.cost,
                polished[-1].defects.max(),
            )
        return sorted(
            polished,
            key=lambda collocation: (not collocation.has_small_defects, collocation.nlp.cost),
        )

    def beside_corners(self, optima: list[CollocationSolution]) -> list[CollocationSolution]:
        """Return the optima, with any better one that lies past a corner which the best is on."""
        for _ in range(MOST_CORNERS):
            best, starts = optima[0], starts_beside_corners(optima[0])
            tried = (self._attempt(guess, self.plan, reach_first=False) for guess in starts)
            found = [r if self.cells else with_small_defects(self.solver, r) for r in tried if r]
            level = best.nlp.cost - best.nlp.bias - tolerances.NLP * best.scales.cost
            lower = [
                r
                for r in found
                if r.nlp.cost < level and r.has_small_defects >= best.has_small_defects
            ]
            if not lower:
                break
            # The corner itself is no optimum.
            optima = [*sorted(lower, key=lambda collocation: collocation.nlp.cost), *optima[1:]]
        return optima

    def blames_the_mesh(self) -> bool:
        """Whether the failed runs ended where the dynamics are too quick for their mesh. No mesh
        suits a run that took no time."""
        lasted = (f for f in self.failures[-FAILURES:] if f.status != SHRINKS)
        return any(diagnosis.is_too_coarse(self.instance, f.nlp) for f in lasted)

    def explain(self) -> str:
        if not self.grids:
            return str(self.undefined)
        return diagnosis.explain(self.solver, self.grids, self.failures)


def _distinct(found: list[CollocationSolution]) -> list[CollocationSolution]:
    """One of each group whose costs agree within their errors: that on the finest mesh."""
    kept: list[CollocationSolution] = []
    for collocation in found:
        same = [
            k
            for k, other in enumerate(kept)
            if collocation.may_cost(other.nlp.cost, other.uncertainty)
        ]
        if not same:
            kept.append(collocation)
        elif (
            len(collocation.u) > len(kept[same[0]].u)
            and collocation.defects.max() < 2 * kept[same[0]].defects.max()
        ):
            kept[same[0]] = collocation
    return kept


@per_model
def _cost_curvature(model: Model) -> Kernel | None:
    """theta -> the Hessians of L and of phi, if the problem is linear and they are constant."""
    xu, ends = ca.vertcat(model.x[:-1], model.u), ca.vertcat(model.x0[:-1], model.x[:-1])
    if not model.timeline.is_timed.all() or model.graph.knots().numel():
        return None
    at_instants = column([model.psi, *model.resets.values()])
    everything = column([model.graph.expression, model.phi, at_instants])
    if not is_smooth(everything, ca.vertcat(model.x0[:-1], xu)):
        return None
    linear = ca.is_linear(ca.vertcat(model.f, model.c), xu) and ca.is_linear(at_instants, ends)
    if not (linear and ca.is_quadratic(model.L, xu) and ca.is_quadratic(model.phi, ends)):
        return None
    hessians = [ca.hessian(model.L, xu)[0], ca.hessian(model.phi, ends)[0]]
    # A weight that varies could be negative between any samples of it.
    if not symbols_in(ca.veccat(*hessians)) <= symbols_in(model.theta):
        return None
    return Kernel(function([model.theta], hessians))


def is_convex(instance: Instance) -> bool:
    """Whether the problem is linear, with a fixed horizon and a convex quadratic cost whose weights
    are constant. Then every local optimum is global."""
    t0, T = instance.fixed.initial[-1], instance.fixed.final[-1]
    if np.isnan(t0 + T) or not (kernel := _cost_curvature(instance.model)):
        return False
    for hessian in map(np.atleast_2d, kernel(instance.theta)):
        # With a unit diagonal, a small negative weight is not lost beside a large one.
        sizes = np.sqrt(positive(np.abs(hessian.diagonal())))
        scaled = hessian / np.outer(sizes, sizes)
        has_no_square = (hessian.diagonal() == 0) & hessian.any(axis=1)
        if has_no_square.any() or not np.isfinite(scaled).all():
            return False
        if np.linalg.eigvalsh(scaled)[0] < -tolerances.NOISE * len(scaled):
            return False
    return True
