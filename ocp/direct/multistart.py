"""Multistart: local solves from several starts on a small mesh, and the best optimum among them.

A start is a guess of the whole trajectory (`starts`), and an attempt is a solve from one
(`attempt`). A defect is how far a cell strays from the dynamics. A solution with large defects may
be spurious: its low cost may come from them.

1. Refuse a statement whose fixed ends break a constraint, and size the mesh from the first start.
2. Explore. Attempt the first start with each of IPOPT's barrier strategies until one succeeds.
   Attempt further starts with that strategy, on half the cells, until `_has_enough` says to stop.
3. Polish. Solve the cheapest distinct optima again on the full mesh, and refine each until its
   defects are small.
4. If none has small defects, or every attempt failed where the mesh was too coarse, go back to 2
   with three times the cells. If there is still no solution, raise an error that says why.
5. If the best optimum has a free time, end or unknown on a corner of the cost, start on each side
   of that corner (`corners`), and take anything lower.

This is plain multistart. Its stopping rule is a heuristic: a few starts that agree are enough, and
each further optimum buys more. Nothing here shows that an optimum is global.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import chain, count, cycle
from typing import NamedTuple

import numpy as np

from ..errors import SolveError
from ..numerics import tolerances
from ..numerics.budget import log
from ..numerics.kernels import Array
from ..statement.instance import Instance
from . import diagnosis
from .attempt import TIME_SHRINKS, AttemptFailed, Solver, guessed_scales, solve_from
from .collocation import CollocationSolution
from .convexity import is_convex
from .corners import starts_beside_corners
from .grid import Grid, Guess
from .ipopt import BARRIERS, DIVERGED, RUN_ITERATIONS, SOLVED
from .meshes import CELLS, MeshPlan, grid_for, plan_for
from .nlp_run import RunOptions
from .refinement import solve_again, with_small_defects
from .starts import SeededStart, starts_for

# How many starts are made.
AGREEING_STARTS = 4  # are enough if they all lead to one optimum
STARTS_PER_OPTIMUM = 8  # more for each further optimum, since there may then be others still
TRIES_PER_SUCCESS = 1.5  # so that starts which fail do not prolong the search for ever
MOST_SEEDED_STARTS = 28  # in all: what four optima buy
MOST_FAILED_STARTS = 6  # on the first mesh, when none succeeds; fewer on the dearer ones
LEAST_FAILED_STARTS = 2  # on any mesh, so that no failure is put down to one guess

MOST_POLISHED = 4  # optima; the coarse mesh can rank close ones wrongly
MOST_CORNERS_PASSED = 4  # one after another; each costs at least two attempts
MESH_FACTORS = (1, 3, 9)  # times the planned cells; each cuts the defects about eightyfold
EXPLORING_SHARE = 0.5  # of the cells, which is enough to tell optima apart
CONTROL_SPREAD = 2  # times its scale in the first solution: how far an unbounded control is tried
FINER_DEFECT_RATIO = 2  # a finer mesh stands for an optimum unless its defect is so much larger

# Work is counted in iterations times unknowns.
MULTISTART_WORK = 1_200_000  # a few seconds; further starts are made only while they are cheap
POLISHING_WORK = MULTISTART_WORK / 2  # on top, so that exploring cannot use it up
STARTS_PER_BUDGET = 10  # a user who asks for more gets more work in proportion
DESCENT_WORK_SHARE = 0.25  # for `descended`, which is called several times for one saddle
FIRST_ANSWER_ITERATIONS = 2000  # that even a large problem has until a start succeeds
# A later start that is much slower than the first success is probably lost.
LATER_ITERATION_RATIO, LEAST_LATER_ITERATIONS = 2, 80


@dataclass(frozen=True)
class Multistart:
    """The local optima that were met, the best first."""

    optima: tuple[CollocationSolution, ...]

    @property
    def best(self) -> CollocationSolution:
        return self.optima[0]


@dataclass(frozen=True)
class _StartOptions:
    """What the caller of `multistart` asked for, and the mesh that follows from it."""

    instance: Instance
    guess: Guess | None
    starts: int | None
    cells: int | None
    plan: MeshPlan

    @property
    def first_answer_work(self) -> int:
        """The work of `FIRST_ANSWER_ITERATIONS` on the planned mesh."""
        states_per_cell = self.instance.model.n * (3 if self.plan.stiff else 1)
        return FIRST_ANSWER_ITERATIONS * self.plan.cells * states_per_cell


@dataclass
class _AttemptHistory:
    """What has been tried, from which a failure is explained."""

    grids: list[Grid] = field(default_factory=list)  # that were started from
    failures: list[AttemptFailed] = field(default_factory=list)
    undefined: str | None = None  # why the first unusable guess could not be used


class _Exploration(NamedTuple):
    found: list[CollocationSolution]  # one from each start that succeeded, the cheapest first
    solver: Solver  # with the barrier strategy and the work limit to go on with
    spread: Array  # control: how far further starts try it, if it has no bound


def multistart(
    instance: Instance,
    guess: Guess | None = None,
    starts: int | None = None,
    cells: int | None = None,
) -> Multistart:
    """Return the distinct local optima that the starts lead to. Raise `SolveError` if none does.

    A `guess` is the first start. `starts` fixes their number, and 0 stops at the first success.
    `cells` fixes the mesh, which is then never refined.
    """
    diagnosis.check_ends(instance)
    options, history = _options_for(instance, guess, starts, cells), _AttemptHistory()
    solver, spread = Solver(instance, _first_work_limit(options)), np.ones(instance.model.m)
    optima: list[CollocationSolution] = []
    for factor in MESH_FACTORS[:1] if cells else MESH_FACTORS:
        found, solver, spread = _explore(options, solver, spread, factor, history)
        if not cells:
            solver = _for_polishing(options, solver)
            found = _polish(solver, found, options.plan.times(factor))
        optima = sorted([*optima, *found], key=_rank)
        if (found and found[0].has_small_defects) or solver.budget.spent:
            break
        if not found and not _blames_the_mesh(instance, history):
            break
    # Beside a run that diverged, a possible saddle suggests a cost with no lower bound.
    diverged = any(failure.status == DIVERGED for failure in history.failures)
    if not optima or (optima[0].nlp.doubtful and diverged):
        if not history.grids:
            raise SolveError(str(history.undefined))
        raise SolveError(diagnosis.explain(solver, history.grids, history.failures))
    best, *others = _past_corners(options, solver, optima, history)
    return Multistart(tuple(distinct([best, *(s for s in others if s.has_small_defects)])))


def first_solution(instance: Instance, guess: Guess | None = None) -> CollocationSolution:
    """Return the solution from the first start that succeeds."""
    return multistart(instance, guess, starts=0).best


def descended(instance: Instance, guess: Guess) -> CollocationSolution | None:
    """Return the solution from that guess alone, or None if it has none with small defects."""
    options = _options_for(instance, guess, starts=1, cells=None)
    solver = Solver(instance, DESCENT_WORK_SHARE * _first_work_limit(options))
    found, solver, _ = _explore(options, solver, np.ones(instance.model.m), 1, _AttemptHistory())
    polished = _polish(_for_polishing(options, solver), found, options.plan)
    return next((solution for solution in polished if solution.has_small_defects), None)


def _options_for(
    instance: Instance, guess: Guess | None, starts: int | None, cells: int | None
) -> _StartOptions:
    first = guess or next(starts_for(instance)).guess(np.ones(instance.model.m))
    return _StartOptions(instance, guess, starts, cells, plan_for(instance, first, cells))


def _first_work_limit(options: _StartOptions) -> float:
    work = max(MULTISTART_WORK, options.first_answer_work)
    return work * max(1, (options.starts or 0) / STARTS_PER_BUDGET)


def _explore(
    options: _StartOptions, solver: Solver, spread: Array, factor: int, history: _AttemptHistory
) -> _Exploration:
    """Return what the starts lead to, on `factor` times the planned cells (step 2)."""
    # IPOPT moves a switch by a few cells in an iteration, so a long mesh needs more of them.
    iterations = max(RUN_ITERATIONS // 2, min(options.plan.cells, FIRST_ANSWER_ITERATIONS // 2))
    solver, full = replace(solver, iterations=iterations), options.plan.times(factor)
    # A mesh that the dynamics or the user asked for has no cells to spare.
    coarse = full.times(EXPLORING_SHARE) if options.plan.cells == CELLS else full
    patience = max(LEAST_FAILED_STARTS, MOST_FAILED_STARTS // factor)
    starts: Iterator[Guess | SeededStart] = chain(
        [options.guess] if options.guess else [], starts_for(options.instance)
    )
    guess, barriers = _as_guess(next(starts), spread), cycle(BARRIERS)
    found, tried = list[CollocationSolution](), 0
    for attempts in count():
        if found or attempts >= len(BARRIERS):
            tried += 1
            if _has_enough(options, solver, found, tried, patience):
                break
            guess = _as_guess(next(starts), spread)
        elif attempts and solver.budget.spent:
            break
        if not found:
            solver = replace(solver, barrier=next(barriers))
        plan, feasible_first = coarse if found else full, solver.barrier == "warm"
        if solution := _attempt(solver, guess, plan, history, feasible_first):
            cost, defect = solution.nlp.cost, solution.defects.max()
            log.debug("start %d: %.9g, with a defect of %.0e", tried, cost, defect)
            if not found:
                solver = _for_later_starts(options, solver, solution)
                spread = CONTROL_SPREAD * solution.scales.u
            found.append(solution)
    return _Exploration(
        sorted(found, key=_cost), replace(solver, iterations=RUN_ITERATIONS), spread
    )


def _as_guess(start: Guess | SeededStart, spread: Array) -> Guess:
    return start if isinstance(start, Guess) else start.guess(spread)


def _for_later_starts(options: _StartOptions, solver: Solver, first: CollocationSolution) -> Solver:
    """Return the solver with the tighter limits that hold once the `first` start has succeeded."""
    wanted = LATER_ITERATION_RATIO * first.nlp.iterations
    return replace(
        solver,
        iterations=int(np.clip(wanted, LEAST_LATER_ITERATIONS, solver.iterations)),
        work_limit=solver.work_limit if options.starts else MULTISTART_WORK,
    )


def _has_enough(
    options: _StartOptions,
    solver: Solver,
    found: list[CollocationSolution],
    tried: int,
    patience: int,
) -> bool:
    """Return whether to stop after `tried` starts. If none succeeds, `patience` are made."""
    if options.starts:
        return tried >= options.starts
    if solver.budget.spent or tried >= (MOST_SEEDED_STARTS if found else patience):
        return True
    may_be_saddles = all(solution.nlp.doubtful for solution in found)
    if not found or (tried < MOST_FAILED_STARTS and may_be_saddles):
        return False
    if options.starts == 0 or is_convex(options.instance):
        return True
    if not any(solution.has_moderate_defects for solution in found):
        return len(found) > 1  # two spurious solutions call for a finer mesh, not for more starts
    wanted = AGREEING_STARTS + STARTS_PER_OPTIMUM * (len(distinct(found)) - 1)
    return len(found) >= wanted or tried >= TRIES_PER_SUCCESS * wanted


def _attempt(
    solver: Solver,
    guess: Guess,
    plan: MeshPlan,
    history: _AttemptHistory,
    feasible_first: bool = False,
) -> CollocationSolution | None:
    """Return the solution from one guess, or None. Either way, add the attempt to `history`.

    A free final time tends to shrink before the end conditions are met. With `feasible_first`, a
    run that ignores the cost and cannot shorten the horizon meets them first.
    """
    instance, grid = solver.instance, grid_for(solver.instance, guess, plan)
    if reason := diagnosis.undefined(instance, grid):
        history.undefined = history.undefined or reason
        return None
    history.grids.append(grid)
    if feasible_first and instance.has_free_time:
        feasible = replace(solver, barrier="adaptive").run(
            grid, guessed_scales(instance, grid), RunOptions(relaxed=True, least_time=1.0)
        )
        grid = feasible.grid if feasible.status in SOLVED else grid
    try:
        return solve_from(solver, grid, plan)
    except AttemptFailed as failure:
        history.failures.append(failure)
        return None


def _for_polishing(options: _StartOptions, solver: Solver) -> Solver:
    """Return the solver with work left for polishing, however much exploring took."""
    limit = max(solver.work_limit + POLISHING_WORK, solver.meter.used + options.first_answer_work)
    return replace(solver, work_limit=limit)


def _polish(
    solver: Solver, found: list[CollocationSolution], plan: MeshPlan
) -> list[CollocationSolution]:
    """Return the cheapest distinct optima on the mesh of `plan`, refined, the best first (step 3).

    The cheapest of all is refined even if it looks spurious, since it may be true.
    """
    suspect = [solution for solution in found[:1] if not solution.has_moderate_defects]
    plausible = distinct([solution for solution in found if solution.has_moderate_defects])
    polished = []
    for solution in [*suspect, *plausible[:MOST_POLISHED]]:
        if len(solution.u) < plan.cells:
            grid = grid_for(solver.instance, solution.guess, plan)
            solution = solve_again(solver, solution, grid) or solution
        solution = with_small_defects(solver, solution)
        cost, defect = solution.nlp.cost, solution.defects.max()
        log.debug("polished: %.9g, with a defect of %.0e", cost, defect)
        polished.append(solution)
    return sorted(polished, key=_rank)


def _blames_the_mesh(instance: Instance, history: _AttemptHistory) -> bool:
    """Return whether a recent failure ended where the dynamics are too quick for its mesh."""
    recent = history.failures[-MOST_FAILED_STARTS:]
    # No mesh suits a horizon that has shrunk to nothing.
    return any(diagnosis.is_too_coarse(instance, f.nlp) for f in recent if f.status != TIME_SHRINKS)


def _past_corners(
    options: _StartOptions,
    solver: Solver,
    optima: list[CollocationSolution],
    history: _AttemptHistory,
) -> list[CollocationSolution]:
    """Return the optima, with the best replaced by any lower ones beside its corner (step 5)."""
    for _ in range(MOST_CORNERS_PASSED):
        best, found = optima[0], []
        for guess in starts_beside_corners(best):
            if solution := _attempt(solver, guess, options.plan, history):
                found.append(solution if options.cells else with_small_defects(solver, solution))
        to_beat = best.nlp.cost - best.nlp.bias - tolerances.NLP * best.scales.cost
        lower = [
            solution
            for solution in found
            if solution.nlp.cost < to_beat and solution.has_small_defects >= best.has_small_defects
        ]
        if not lower:
            break
        optima = [*sorted(lower, key=_cost), *optima[1:]]
    return optima


def distinct(found: list[CollocationSolution]) -> list[CollocationSolution]:
    """Return one of each group whose costs agree within their errors: that on the finest mesh."""
    kept: list[CollocationSolution] = []
    for solution in found:
        same = [k for k, s in enumerate(kept) if solution.may_cost(s.nlp.cost, s.uncertainty)]
        if not same:
            kept.append(solution)
            continue
        other = kept[same[0]]
        is_finer = len(solution.u) > len(other.u)
        if is_finer and solution.defects.max() < FINER_DEFECT_RATIO * other.defects.max():
            kept[same[0]] = solution
    return kept


def _cost(solution: CollocationSolution) -> float:
    return solution.nlp.cost


def _rank(solution: CollocationSolution) -> tuple[bool, float]:
    """Return a key that sorts by cost, with every solution that may be spurious last."""
    return not solution.has_small_defects, solution.nlp.cost
