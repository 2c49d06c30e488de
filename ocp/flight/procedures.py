"""The ways to fly a climb: the optimum, the singular arc, the best schedule, and a given one."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from ..bridge.sketches import aligned, sketch_of
from ..chain import direct_answer
from ..direct.grid import Guess
from ..direct.survey import first_solution
from ..errors import Error, InputError, NoLaw, SolveError
from ..fixed_structure.program import Rules
from ..fixed_structure.timing import Timing, best_timing, timed_again
from ..numerics.kernels import Array
from ..result.solution import Solution, failure
from ..stages import by_costate, procedure
from ..statement.instance import Instance, instance_of
from ..statement.model import Model
from ..studies.follow import Change
from ..studies.predictor import Trail
from ..studies.route import failed
from ..studies.sweep import solve_both_ways
from ..studies.walker import Walker
from ..theory.arcs import BANGS, arc_named, name_of
from .cas_mach import best_schedule, flown
from .climb import PATH_ANGLE, VARIANTS, Climb, Shape, problem_of, shape_of
from .feasibility import (
    check_climb,
    check_mass,
    check_schedule,
    check_schedule_at_the_top,
    too_short,
    wrong_end_mass,
)
from .schedule import Planner, Schedule

PROCEDURES = ("optimal", "singular_arc", "cas_mach", "schedule", "direct", *VARIANTS)
Optimum = Callable[[Walker, Instance], tuple[Solution, list[Change]]]
MOST_SHAPES = 16  # problems that one solver keeps


@dataclass(frozen=True)
class Outcome:
    procedure: str
    solution: Solution
    schedule: Schedule | None = None
    refused: bool = False  # the request is impossible, rather than unsolved


@dataclass
class _Warm:
    """What is kept from the last climb of one shape."""

    base: Instance
    walker: Walker
    singular: Timing | None = None
    best: Timing | None = None
    trail: Trail = field(default_factory=Trail)


def _walked(walker: Walker, instance: Instance) -> tuple[Solution, list[Change]]:
    try:
        return walker.go(instance)[0], []
    except Error as error:
        return failed(error, instance), []


class ClimbSolver:
    """Solves climbs one after another, building once for each shape."""

    def __init__(self, procedures: Sequence[str], starts: int | None = None) -> None:
        self.procedures, self.starts = tuple(procedures), starts
        self._warm: dict[Shape, _Warm] = {}

    def instance(self, climb: Climb, shape: Shape | None = None) -> Instance | None:
        """None if the climb is plainly impossible."""
        try:
            check_climb(climb)
        except InputError:
            return None
        return self._kept(climb, shape or shape_of([climb])).base.changed(climb.parameters)

    def solve(
        self, climb: Climb, optimum: Optimum = _walked, shape: Shape | None = None
    ) -> tuple[list[Outcome], list[Change]]:
        try:
            if check_climb(climb):
                self._check_distance(climb)
        except InputError as error:
            return [
                Outcome(name, failure(str(error), climb.parameters), refused=True)
                for name in self.procedures
            ], []
        shape = shape or shape_of([climb])
        warm, changes, solved = self._kept(climb, shape), list[Change](), {}
        instance = warm.base.changed(climb.parameters)
        if "direct" in self.procedures:
            solved["direct"], solved["optimal"] = solve_both_ways(instance, self.starts or 0)
        elif {*self.procedures} - {"schedule", "cas_mach"}:
            solved["optimal"], changes = optimum(warm.walker, instance)
        outcomes = []
        for name in self.procedures:
            try:
                if name == "optimal" and solved[name].status == "failed":
                    self._check_end_mass(climb)
                outcome = (
                    Outcome(name, solved[name])
                    if name in solved
                    else self._fly(name, climb, shape, solved)
                )
                check_result(climb, outcome.solution)
            except Error as error:
                outcome = Outcome(
                    name,
                    failure(str(error), climb.parameters),
                    refused=isinstance(error, InputError),
                )
            outcomes.append(outcome)
        return outcomes, changes

    def _least_cost(self, climb: Climb, shape: Shape) -> float | None:
        """On a coarse mesh, if there is a solution."""
        instance = self._kept(climb, shape).base.changed(climb.parameters)
        with suppress(SolveError):
            return first_solution(instance).optimum.cost
        return None

    def _check_distance(self, climb: Climb) -> None:
        least = self._least_cost(climb, replace(shape_of([climb]), variant="steepest"))
        if least is not None and climb.given["distance"] < least:
            raise too_short(climb, least, "which takes {} at its steepest")

    def _check_end_mass(self, climb: Climb) -> None:
        if "end.mass" not in climb.given:
            return
        dropped = ("end.mass", "distance", "cost_index")
        given = {key: value for key, value in climb.given.items() if key not in dropped}
        free = replace(climb, given=given | {"alpha": 0.0})
        if (fuel := self._least_cost(free, shape_of([free]))) is not None:
            raise wrong_end_mass(climb, given["start.mass"] - fuel)

    def _kept(self, climb: Climb, shape: Shape) -> _Warm:
        if shape not in self._warm:
            if len(self._warm) >= MOST_SHAPES:
                del self._warm[next(iter(self._warm))]
            self._warm[shape] = _Warm(
                instance_of(problem_of(climb, shape)), Walker(starts=self.starts)
            )
        return self._warm[shape]

    def _fly(self, name: str, climb: Climb, shape: Shape, solved: dict[str, Solution]) -> Outcome:
        climb = _with_own_bounds(climb) if name == "cas_mach" else climb
        if name in ("schedule", "cas_mach") and shape.fl100 is None:
            # Speeding up in a dive from FL100 would take it back under the limit there.
            climb = climb.changed({PATH_ANGLE[0]: max(climb.values[PATH_ANGLE[0]], 0.0)})
            shape = replace(shape, dives=False)
        warm = self._kept(climb, replace(shape, variant=name) if name in VARIANTS else shape)
        instance = warm.base.changed(climb.parameters)
        if name == "schedule":
            given = Schedule(climb.given["schedule.cas"], climb.given["schedule.mach"])
            check_schedule(climb)
            try:
                result = flown(Planner(climb, instance), given, free=False)
            except SolveError:
                check_schedule_at_the_top(climb)
                raise
            return Outcome(name, procedure(result), given)
        if name == "cas_mach":
            start = warm.best and timed_again(
                warm.best, instance, warm.trail.predict(instance.theta)
            )
            if "optimal" not in solved and (not start or start.fault):  # wanted only as a guess
                solved = {"optimal": _walked(warm.walker, instance)[0]}
            warm.best, speeds = best_schedule(
                Planner(climb, instance), solved.get("optimal"), start
            )
            warm.trail.add(warm.best.program, instance.theta, warm.best.optimum.y)
            return Outcome(name, procedure(warm.best), speeds)
        if (optimal := solved["optimal"]).status == "failed":
            raise SolveError(f"it starts from the optimal climb, and {optimal.reason}")
        if name == "singular_arc":
            return Outcome(name, _singular_arc(warm, instance, optimal))
        if name == "quasi_steady":
            return Outcome(name, warm.walker.go(instance)[0])
        return Outcome(name, direct_answer(instance, _guess_for(instance.model, climb, optimal))[0])


def _guess_for(model: Model, climb: Climb, reduced: Solution) -> Guess:
    """The reduced model's optimum, as a guess for a variant of it."""

    def columns(t: Array, names: Sequence[str]) -> Array:
        known = dict(zip(reduced.final_state, reduced.state(t), strict=True))
        u, h, v, m = reduced.control(t, "u"), known["h"], known["v"], known["m"]
        lift = 2 * m * climb.atmosphere.g / (climb.air(h).density * climb.aircraft.wing_area * v**2)
        known |= {"t": t, "u": u, "gamma": u, "cl": lift, "throttle": np.ones_like(t)}
        return np.column_stack([known[name] for name in names])

    return Guess(
        0.0,
        reduced.times[-1],
        lambda t: columns(t, [*model.variables]),
        lambda t: columns(t, model.controls),
    )


def ground_distance(climb: Climb, solution: Solution) -> float:
    """To the top of climb."""
    through_air = solution._path().curves["state"].integral().values[-1, -1, 1]
    return float(through_air - climb.given.get("headwind", 0.0) * solution.times[-1])


def check_result(climb: Climb, solution: Solution) -> None:
    """What only the flown climb can show to be impossible."""
    if solution.status == "failed":
        return
    top = solution.final_state
    check_mass(climb, top["m"], "the mass at the top of climb")
    if "distance" in climb.given:
        check_mass(climb, climb.mass_at_distance(top["m"], top["x"]), "the mass at that distance")


def _with_own_bounds(climb: Climb) -> Climb:
    own = {key: key.replace("limits", "cas_mach") for key in PATH_ANGLE}
    return climb.changed(
        {key: climb.given[name] for key, name in own.items() if name in climb.given}
    )


def _singular_arc(warm: _Warm, instance: Instance, optimal: Solution) -> Solution:
    """Bang, singular, bang; the bangs are those that the optimum begins and ends with."""
    model, arcs = instance.model, optimal.structure
    names = [
        arcs[0] if arcs[0] in BANGS else "min",
        "singular",
        arcs[-1] if arcs[-1] in BANGS else "max",
    ]
    shot = warm.walker.shot
    sketch = (
        shot.sketch
        if shot and (shot.theta == instance.theta).all()
        else sketch_of(instance, optimal._path())
    )
    if [name_of(model, arc) for arc in sketch.arcs] != names:
        sketch = aligned(sketch, [arc_named(model, [name]) for name in names])
    try:
        if (last := warm.singular) and last.program.arcs == sketch.arcs:
            result = timed_again(last, instance, last.program.start(sketch))
        else:
            result = best_timing(instance, sketch, Rules(lambda *_: 0.0))
    except NoLaw:  # with a distance there are four states, and no feedback
        return by_costate(instance, sketch)
    solution, warm.singular = procedure(result), result
    return solution
