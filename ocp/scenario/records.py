"""A run's results. A record is as in `summary.json`: plain data, in SI, at full precision."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..numerics.kernels import Array
from ..result.solution import Solution
from ..studies.changes import Change
from ..studies.structure_map import StructureMap

Record = dict[str, Any]
DRAWN_SAMPLES = 300  # times for each trajectory, which is about one for each pixel of a panel


@dataclass(frozen=True)
class Results:
    """All that a scenario gave. There is a record for each point and procedure."""

    records: list[Record]
    changes: list[Record] = field(default_factory=list)
    solutions: Mapping[str, Solution] = field(default_factory=dict)  # of a single solve
    samples: list[Mapping[str, Any]] = field(default_factory=list)  # of a short sweep
    structure_map: StructureMap | None = None
    every: list[Solution] = field(default_factory=list)  # one for each record, if they were kept

    @property
    def failures(self) -> list[Record]:
        return [record for record in self.records if record["status"] == "failed"]

    @property
    def nothing_solved(self) -> bool:
        return len(self.failures) == len(self.records)


def record_of(procedure: str, solution: Solution, point: Mapping[str, Any]) -> Record:
    if solution.status == "failed":  # the arcs and values of an attempt are no result
        solution = replace(solution, _trajectory=None)
    return {
        "procedure": procedure,
        "parameters": {**solution.parameters, **point},
        "status": solution.status,
        "reason": solution.reason,
        "structure": list(solution.structure),
        "times": list(solution.times),
        "objective": solution.objective,
        "error": solution.error,
        "optimality": solution.optimality,
        "optimality_margin": solution.optimality_margin,
        "optimality_reason": solution.optimality_reason,
        "sensitivities": dict(solution.sensitivities),
        "other_optima": list(solution.other_optima),
        "initial_costate": solution.initial_costate,
        "final_state": solution.final_state,
        "unknowns": solution.unknowns,
        "events": solution.events,
        "warnings": list(solution.warnings),
        "checks": {name: vars(check) for name, check in solution.checks.items()},
    }


def change_record(change: Change) -> Record:
    return {
        "parameters": dict(change.parameters),
        "before": list(change.before),
        "after": list(change.after),
    } | ({"conjugate": True} if change.conjugate else {})


def samples_of(solution: Solution) -> dict[str, list[float]]:
    """Return the states and controls over time, to draw one sweep's trajectories together."""
    if solution.status == "failed":
        return {}
    path = solution._path()
    breaks = path.curves["state"].breaks
    t = np.unique(
        [
            *np.linspace(breaks[0], breaks[-1], DRAWN_SAMPLES),
            *breaks[:: 1 + len(breaks) // DRAWN_SAMPLES],
            *np.nextafter(path.times[1:], -np.inf),
        ]
    )
    columns = {"t": t} | variables_at(solution, t)
    return {name: values.tolist() for name, values in columns.items()}


def variables_at(solution: Solution, t: Array) -> dict[str, Array]:
    """Return the states and controls at the times `t`, by name."""
    names = solution._path().names
    values = [*solution.state(t), *solution.control(t)]
    return dict(zip([*names["state"], *names["control"]], values, strict=True))
