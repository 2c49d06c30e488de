"""A study's solutions as named columns."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..result.solution import Solution


def final_title(state: str) -> str:
    """Return the title of a state's final value, which is never that of the final time."""
    return "final state time" if state == "time" else f"final {state}"


def table_of(solutions: Sequence[Solution], varied: Iterable[str]) -> dict[str, list[Any]]:
    """Return the `varied` parameters and the results as columns, with a row for each solution.

    A number that a solution lacks is NaN.
    """
    keys = list(varied)

    def row_of(s: Solution) -> dict[str, Any]:
        found: dict[str, Any] = {"status": s.status, "optimality": s.optimality}
        if s.status != "failed":
            found |= {"objective": s.objective, "final time": s.times[-1]}
            found |= {final_title(name): value for name, value in s.final_state.items()}
            found |= {f"best {name}": value for name, value in s.unknowns.items()}
            found |= {f"time of {name}": value for name, value in s.events.items()}
        return found

    rows = list(map(row_of, solutions))
    names = dict.fromkeys(["status", "optimality", "objective", *(n for row in rows for n in row)])
    columns = {name: [row.get(name, np.nan) for row in rows] for name in names}
    columns["structure"] = [" ".join(s.structure) * (s.status != "failed") for s in solutions]
    columns["reason"] = [s.reason or "" for s in solutions]
    labels = {key: f"parameter {key}" if key in columns else key for key in keys}
    return {labels[key]: [s.parameters[key] for s in solutions] for key in keys} | columns
