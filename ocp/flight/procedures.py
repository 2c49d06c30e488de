"""The procedures, or ways to fly: the optimum, and the simpler ones that it is compared with.

    optimal        the extremal of the reduced model, whose control is the path angle
    direct         the collocation solution of the same problem
    singular_arc   bang, singular, bang, with the best switching times
    cas_mach       the best CAS/Mach schedule
    schedule       the CAS/Mach schedule that the user gave
    VARIANTS       the optimum of a model that drops one assumption of the reduced one

`FlightSolver.solve` does this:

1. Refuse a flight that estimates show to be impossible. Where the distance or the end mass is too
   near its bound for an estimate, solve for that bound on a coarse mesh.
2. Take the problem of the flight's `Shape`, and the last solutions of that shape as warm starts.
3. Solve for the optimum, unless only schedules are asked for.
4. Fly each other procedure. The singular arc and the variants start from the optimum.
5. Check each result for what is no constraint of the problem: the masses and the ceiling.

A procedure that fails becomes a failed outcome, and the others go on.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from ..bridge.structures import aligned, structure_guess_of
from ..chain import direct_answer
from ..direct.grid import Guess
from ..direct.multistart import first_solution
from ..errors import Error, InputError, NoLaw, SolveError
from ..fixed_structure.program import Rules
from ..fixed_structure.timing import Timing, best_timing, timed_again
from ..numerics.kernels import Array
from ..result.solution import Solution, abridged, failure
from ..scenario.subject import Outcome
from ..stages import by_costate, procedure
from ..statement.instance import Instance, instance_of
from ..statement.model import Model
from ..studies.changes import Change
from ..studies.predictor import Predictor
from ..studies.sweep import solve_both_ways
from ..studies.sweep_plan import failed
from ..studies.warm_start import WarmStart
from ..theory.arcs import BANGS, arc_named, name_of
from .aircraft.base import FL100
from .cas_mach import as_typed, best_schedule, flown, speeds_of
from .feasibility import (
    check_ceiling,
    check_flight,
    check_mass,
    check_slow_schedule,
    given_schedule,
    likely_end_mass,
    too_short,
    wrong_end_mass,
)
from .laws import BELOW_FL100
from .notation import Schedule, as_given, written
from .request import PATH_ANGLE, Flight
from .schedule import Planner
from .shape import VARIANTS, Shape, shape_of
from .statement import GREATEST_RATE, LEAST_RATE, problem_of
from .tolerances import THRIFTIEST

PROCEDURES = ("optimal", "singular_arc", "cas_mach", "schedule", "direct", *VARIANTS)
OptimumSolver = Callable[[WarmStart, Instance], tuple[Solution, list[Change]]]
MOST_SHAPES = 16  # problems that one solver keeps, to bound its memory; the oldest goes


@dataclass(frozen=True)
class ScheduleOutcome(Outcome):
    """The outcome of a procedure that flies a CAS/Mach schedule."""

    schedule: Schedule
    text: str | None = None  # the schedule as it is printed, and can be typed


@dataclass
class _WarmStarts:
    """The problem of one shape, and each procedure's last solution of it."""

    base: Instance
    warm_start: WarmStart
    singular: Timing | None = None
    best: Timing | None = None
    predictor: Predictor = field(default_factory=Predictor)


def _from_warm_start(warm_start: WarmStart, instance: Instance) -> tuple[Solution, list[Change]]:
    """Return the optimum or a failure, and no changes of structure, since none are sought."""
    try:
        return warm_start.go(instance)[0], []
    except Error as error:
        return failed(error, instance), []


class FlightSolver:
    """Solves flights one after another, building once for each shape."""

    def __init__(self, procedures: Sequence[str], starts: int | None = None) -> None:
        self.procedures, self.starts = tuple(procedures), starts
        self._warm: dict[Shape, _WarmStarts] = {}

    def instance(self, flight: Flight, shape: Shape | None = None) -> Instance | None:
        """Return the flight's problem at its numbers, or None if it is plainly impossible."""
        try:
            check_flight(flight)
        except InputError:
            return None
        return self._warm_starts_of(flight, shape or shape_of([flight])).base.changed(
            flight.parameters
        )

    def solve(
        self,
        flight: Flight,
        optimum: OptimumSolver = _from_warm_start,
        shape: Shape | None = None,
        share: float | None = None,
    ) -> tuple[list[Outcome], list[Change]]:
        """Return each procedure's outcome, and the changes of structure since the last flight.

        `optimum` solves the optimal procedure. `share` is the part of a sweep's range that lies
        between the last flight and this one, or None if no changes are sought.
        """
        try:
            if check_flight(flight):
                self._check_distance(flight)
            if "end.mass" in flight.given and flight.given["end.mass"] > likely_end_mass(flight):
                self._check_end_mass(flight, only_too_heavy=True)
        except InputError as error:
            return [
                Outcome(name, failure(str(error), flight.parameters), refused=True)
                for name in self.procedures
            ], []
        shape = shape or shape_of([flight])
        warm, changes, solved = self._warm_starts_of(flight, shape), list[Change](), {}
        instance = warm.base.changed(flight.parameters)
        if "direct" in self.procedures:
            solved["direct"], solved["optimal"], changes = solve_both_ways(
                warm.warm_start, instance, self.starts or 0, share
            )
        elif {*self.procedures} - {"schedule", "cas_mach"}:
            solved["optimal"], changes = optimum(warm.warm_start, instance)
        outcomes = []
        for name in self.procedures:
            try:
                if name == "optimal" and solved[name].status == "failed":
                    self._check_end_mass(flight)
                outcome = (
                    Outcome(name, solved[name])
                    if name in solved
                    else self._fly(name, flight, shape, solved)
                )
                check_result(flight, outcome.solution)
            except Error as error:
                outcome = Outcome(
                    name,
                    failure(str(error), flight.parameters),
                    refused=isinstance(error, InputError),
                )
            outcomes.append(outcome)
        return outcomes, changes

    def _least_cost(self, flight: Flight, shape: Shape) -> float | None:
        """Return the optimal cost on a coarse mesh, or None if no solution is found."""
        instance = self._warm_starts_of(flight, shape).base.changed(flight.parameters)
        with suppress(SolveError):
            return first_solution(instance).nlp.cost
        return None

    def _check_distance(self, flight: Flight) -> None:
        """Raise if the distance is shorter than that of the steepest flight."""
        least = self._least_cost(flight, shape_of([flight], variant="steepest"))
        if least is not None and flight.given["distance"] < least:
            raise too_short(flight, least, "which takes {} at its steepest")

    def _check_end_mass(self, flight: Flight, only_too_heavy: bool = False) -> None:
        """Raise with the mass that the least fuel leaves, to explain why a fixed end mass fails.

        With `only_too_heavy`, raise only if the end mass is clearly above that.
        """
        if "end.mass" not in flight.given:
            return
        free = flight.without("end.mass", "cost_index", *["distance"] * (flight.way > 0))
        free = replace(free, given={**free.given, "alpha": 0.0})
        if (fuel := self._least_cost(free, shape_of([free]))) is not None:
            left = flight.given["start.mass"] - fuel
            if not only_too_heavy or flight.given["end.mass"] > left + THRIFTIEST * fuel:
                raise wrong_end_mass(flight, left)

    def _warm_starts_of(self, flight: Flight, shape: Shape) -> _WarmStarts:
        if shape not in self._warm:
            if len(self._warm) >= MOST_SHAPES:
                del self._warm[next(iter(self._warm))]
            self._warm[shape] = _WarmStarts(
                instance_of(problem_of(flight, shape)), WarmStart(starts=self.starts)
            )
        return self._warm[shape]

    def _by_schedule(self, flight: Flight, shape: Shape) -> tuple[_WarmStarts, Planner]:
        """Return the warm starts and the planner of the problem in which schedules are flown."""
        if BELOW_FL100 in flight.given and shape.crosses(FL100) and flight.reverses:
            # Speeding up in a dive from FL100 would take it back under the limit there.
            flight = flight.changed({PATH_ANGLE[flight.options.descends]: 0.0})
            shape = replace(shape, reverses=False)
        warm = self._warm_starts_of(flight, shape)
        return warm, Planner(flight, warm.base.changed(flight.parameters))

    def _given(self, flight: Flight, shape: Shape) -> Outcome:
        """Return the outcome of the user's schedule."""
        limited, given = given_schedule(flight)
        planner = self._by_schedule(limited, shape if limited is flight else shape_of([limited]))[1]
        try:
            result = flown(planner, given, free=False)
        except SolveError:
            check_slow_schedule(limited, given)
            self._check_mass_left(flight)
            raise
        speeds = speeds_of(planner, result, given)
        return ScheduleOutcome(
            "schedule", procedure(result), speeds, written(as_given(speeds, limited), limited)
        )

    def _check_mass_left(self, flight: Flight) -> None:
        """Raise if the end mass is fixed, since a given schedule has no freedom to meet it."""
        if "end.mass" not in flight.given:
            return
        free = flight.without("end.mass")
        left = self._given(free, shape_of([free])).solution.final_state["m"]
        shown, asked = flight.units.apart(left, flight.given["end.mass"], "mass")
        raise SolveError(
            f"the schedule leaves {shown}, not the end mass of {asked}; remove end.mass"
        )

    def _best(self, flight: Flight, shape: Shape, optimal: Solution | None) -> Outcome:
        """Return the outcome of the best CAS/Mach schedule."""
        warm, planner = self._by_schedule(_with_cas_mach_bounds(flight), shape)
        instance = planner.instance
        start = warm.best and timed_again(
            warm.best, instance, warm.predictor.predict(instance.theta)
        )
        if not optimal and (not start or start.fault):  # wanted only as a guess
            optimal = _from_warm_start(warm.warm_start, instance)[0]
        warm.best = best = best_schedule(planner, optimal, start)
        warm.predictor.add(best.program, instance.theta, best.optimum.y)
        speeds = speeds_of(planner, best)
        typed = as_typed(planner, best, speeds)
        speeds = speeds if speeds.flies_cas else replace(speeds, cas=typed.cas)
        return ScheduleOutcome("cas_mach", procedure(best), speeds, written(typed, flight))

    def _fly(self, name: str, flight: Flight, shape: Shape, solved: dict[str, Solution]) -> Outcome:
        """Return the outcome of a procedure other than "optimal" and "direct"."""
        if name == "schedule":
            return self._given(flight, shape)
        if name == "cas_mach":
            return self._best(flight, shape, solved.get("optimal"))
        warm = self._warm_starts_of(
            flight, shape_of([flight], variant=name) if name in VARIANTS else shape
        )
        instance = warm.base.changed(flight.parameters)
        if (optimal := solved["optimal"]).status == "failed":
            raise SolveError(f"it starts from the optimum, and {optimal.reason}")
        if name == "singular_arc":
            try:
                return Outcome(name, _singular_arc(warm, instance, optimal))
            except SolveError as error:
                raise SolveError(
                    f"no {flight.kind} with one singular arc between two bangs was found, where "
                    f"the optimum is {abridged(optimal.structure)}: {error}"
                ) from None
        if name == "quasi_steady":
            return Outcome(name, warm.warm_start.go(instance)[0])
        return Outcome(
            name, direct_answer(instance, _guess_for(instance.model, flight, optimal))[0]
        )


def _guess_for(model: Model, flight: Flight, reduced: Solution) -> Guess:
    """Return the reduced model's optimum as a guess for a variant of that model."""

    def columns(t: Array, names: Sequence[str]) -> Array:
        known = dict(zip(reduced.final_state, reduced.state(t), strict=True))
        u, h, v, m = reduced.control(t, "u"), known["h"], known["v"], known["m"]
        lift = m * flight.laws.atmosphere.g / flight.laws.force(v, flight.laws.air(h))
        known |= {"t": t, "u": u, "gamma": u, "cl": lift, "throttle": 0 * t + (flight.way > 0)}
        return np.column_stack([known[name] for name in names])

    return Guess(
        0.0,
        reduced.times[-1],
        lambda t: columns(t, [*model.variables]),
        lambda t: columns(t, model.controls),
    )


def check_result(flight: Flight, solution: Solution) -> None:
    """Raise if the flown path passes a limit on mass or the ceiling, which only it can show."""
    if solution.status == "failed":
        return
    last = solution.final_state
    if flight.options.descends:
        check_mass(flight, last["m"], "the mass at the end of the descent")
        return
    check_mass(flight, last["m"], "the mass at the top of climb")
    check_ceiling(flight, last["m"])
    if "distance" in flight.given:
        left = last["m"] - flight.cruise(last["m"], last["x"])[1]
        check_mass(flight, left, "the mass at that distance")


def _with_cas_mach_bounds(flight: Flight) -> Flight:
    """Return the flight with any bounds of the path angle that are given for cas_mach alone."""
    overrides = {key: key.replace("limits", "cas_mach") for key in PATH_ANGLE}
    return flight.changed(
        {key: flight.given[name] for key, name in overrides.items() if name in flight.given}
    )


def _singular_arc(warm: _WarmStarts, instance: Instance, optimal: Solution) -> Solution:
    """Return the best bang-singular-bang flight, with the optimum's first and last bangs."""
    model, arcs = instance.model, optimal.structure
    steering = (*BANGS, LEAST_RATE, GREATEST_RATE)
    names = [
        arcs[0] if arcs[0] in steering else "min",
        "singular",
        arcs[-1] if arcs[-1] in steering else "max",
    ]
    extremal = warm.warm_start.bvp_solution
    guess = (
        extremal.structure_guess
        if extremal and (extremal.theta == instance.theta).all()
        else structure_guess_of(instance, optimal._path())
    )
    if [name_of(model, arc) for arc in guess.arcs] != names:
        guess = aligned(guess, [arc_named(model, [name]) for name in names])
    try:
        if (last := warm.singular) and last.program.arcs == guess.arcs:
            result = timed_again(last, instance, last.program.start(guess))
        else:
            result = best_timing(instance, guess, Rules(lambda *_: 0.0))
    except NoLaw:  # with a distance there are four states, and no feedback
        return by_costate(instance, guess)
    solution, warm.singular = procedure(result), result
    return solution
