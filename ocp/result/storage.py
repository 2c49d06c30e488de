"""A solution's file: versioned JSON."""

import json
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any, get_args

import numpy as np

from ..errors import InputError
from ..numerics.curve import Curve
from .solution import Check, Solution, Status
from .trajectory import NamedArc, Trajectory

FORMAT = 1


def to_json(solution: Solution) -> str:
    document: dict[str, Any] = {
        "format": FORMAT,
        "status": solution.status,
        "reason": solution.reason,
        "objective": solution.objective,
        "parameters": dict(solution.parameters),
        "checks": {name: asdict(check) for name, check in solution.checks.items()},
        "error": solution.error,
        "residuals": solution.residuals,
        "other_optima": solution.other_optima,
        "optimality": solution.optimality,
        "optimality_margin": solution.optimality_margin,
        "optimality_reason": solution.optimality_reason,
        "sensitivities": dict(solution.sensitivities),
        "trajectory": None,
    }
    if path := solution._trajectory:
        document["trajectory"] = {
            "arcs": [asdict(arc) for arc in path.arcs],
            "times": path.times,
            "on_grid": path.on_grid,
            "unknowns": dict(path.unknowns),
            "events": dict(path.events),
            "warnings": path.warnings,
            "names": dict(path.names),
            "units": dict(path.units),
            "breaks": path.curves["state"].breaks.tolist(),
            "curves": {name: curve.values.tolist() for name, curve in path.curves.items()},
        }
    return json.dumps(document) + "\n"


def load(path: str | PathLike[str]) -> Solution:
    """Read a solution that `Solution.save` wrote, in this release or an earlier one."""
    try:
        document = json.loads(Path(path).read_bytes(), parse_constant=_not_a_number)
        if document["format"] > FORMAT:
            raise InputError(
                f"{path} has format {document['format']!r}, and this release reads up to "
                f"{FORMAT}; upgrade ocp-toolkit"
            )
        if document["status"] not in get_args(Status):
            raise ValueError(f"its status is {document['status']!r}")
        return Solution(
            document["status"],
            document["reason"],
            None
            if document["status"] == "failed" and document["objective"] is None
            else float(document["objective"]),
            {name: float(value) for name, value in document["parameters"].items()},
            {name: Check(**check) for name, check in document["checks"].items()},
            document["error"],
            tuple(document["residuals"]),
            document["trajectory"] and _trajectory(document["trajectory"]),
            tuple(map(float, document.get("other_optima", ()))),
            document.get("optimality", "undecided"),
            document.get("optimality_margin"),
            document.get("optimality_reason", "it was saved by a release that did not test this"),
            {name: float(value) for name, value in document.get("sensitivities", {}).items()},
        )
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{path} is not a whole file from Solution.save: {error!r}") from error


def _not_a_number(word: str) -> None:
    raise ValueError(f"it holds {word}")


def _trajectory(saved: dict[str, Any]) -> Trajectory:
    breaks = np.array(saved["breaks"], float)
    names = {quantity: tuple(items) for quantity, items in saved["names"].items()}
    curves = {name: Curve(breaks, np.array(v, float)) for name, v in saved["curves"].items()}
    for name, curve in curves.items():
        if curve.values.shape[::2] != (len(breaks) - 1, len(names[name])):
            raise ValueError(f"the {name} has the wrong shape")
    arcs = tuple(
        NamedArc(tuple(a["laws"]), tuple(a["sides"]), a["touch_start"], a["touch_end"])
        for a in saved["arcs"]
    )
    return Trajectory(
        arcs,
        tuple(saved["times"]),
        curves,
        names,
        saved["units"],
        saved["on_grid"],
        dict(saved.get("unknowns", {})),
        dict(saved.get("events", {})),
        tuple(saved.get("warnings", ())),
    )
