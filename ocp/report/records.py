"""A result as it stands in `summary.json`: plain data, in SI, at full precision."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..flight.air import TROPOPAUSE
from ..flight.climb import Climb
from ..flight.procedures import Outcome, ground_distance
from ..flight.schedule import Schedule
from ..numerics.newton import bracketed_root
from ..numerics.tolerances import NEAR_ZERO
from ..result.solution import Solution
from ..studies.follow import Change

Record = dict[str, Any]
SAMPLES = 300


def record_of(procedure: str, solution: Solution, point: Mapping[str, Any]) -> Record:
    return {
        "procedure": procedure,
        "parameters": {**solution.parameters, **point},
        "status": solution.status,
        "reason": solution.reason,
        "structure": list(solution.structure),
        "times": list(solution.times),
        "objective": solution.objective,
        "error": solution.error,
        "initial_costate": solution.initial_costate,
        "final_state": solution.final_state,
        "checks": {name: vars(check) for name, check in solution.checks.items()},
    }


def climb_records(
    climb: Climb, outcomes: Sequence[Outcome], point: Mapping[str, Any]
) -> list[Record]:
    optimum = next((o.solution.objective for o in outcomes if o.procedure == "optimal"), None)
    records = []
    for outcome in outcomes:
        solution = outcome.solution
        record = record_of(
            outcome.procedure, solution, {**climb.parameters, "alpha": climb.alpha, **point}
        )
        records.append(record)
        if solution.objective is None:
            continue
        record["fuel"] = climb.given["start.mass"] - solution.final_state["m"]
        record["distance"] = ground_distance(climb, solution)
        if optimum is not None:
            record["above_optimum"] = solution.objective - optimum
        if schedule := outcome.schedule:
            record |= {
                "cas": schedule.cas,
                "mach": schedule.mach,
                "crossover": crossover(climb, schedule),
            }
            if (low := float(climb.cas_limit(climb.given["start.altitude"]))) < climb.values[
                "limits.cas"
            ]:
                record["cas_below_fl100"] = min(low, schedule.cas)
        if outcome.procedure == "throttle":
            throttle = solution._path().curves["control"]
            cells = throttle.values[:, :, -1].mean(axis=1)
            record["mean_throttle"] = float(np.average(cells, weights=np.diff(throttle.breaks)))
    return records


def crossover(climb: Climb, schedule: Schedule) -> float | None:
    """The altitude at which a schedule's CAS and Mach are the same speed."""

    def gap(h: float) -> float:
        air = climb.air(h)
        return float(air.tas(schedule.cas) / air.sound - schedule.mach)

    low, high = -TROPOPAUSE, 3 * TROPOPAUSE
    return (
        bracketed_root(gap, low, gap(low), high, gap(high), NEAR_ZERO)
        if gap(low) < 0 < gap(high)
        else None
    )


def change_record(change: Change) -> Record:
    return {
        "parameters": dict(change.parameters),
        "before": list(change.before),
        "after": list(change.after),
    }


def samples_of(solution: Solution) -> dict[str, list[float]]:
    """The states and controls over time, to draw one sweep's trajectories together."""
    if solution.status == "failed":
        return {}
    path = solution._path()
    breaks = path.curves["state"].breaks
    t = np.unique(
        [
            *np.linspace(breaks[0], breaks[-1], SAMPLES),
            *breaks[:: 1 + len(breaks) // SAMPLES],
            *np.nextafter(path.times[1:], -np.inf),
        ]
    )
    columns = zip(
        [*path.names["state"], *path.names["control"]],
        [*solution.state(t), *solution.control(t)],
        strict=True,
    )
    return {"t": t.tolist()} | {name: values.tolist() for name, values in columns}
