"""A solution's file: versioned JSON."""

import json
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any, get_args

import numpy as np

from ..errors import InputError
from ..numerics import tolerances
from ..numerics.curve import Curve
from ..numerics.kernels import Array
from .solution import Check, Optimality, Solution, Status
from .trajectory import NamedArc, Trajectory

FORMAT = 1
LONGEST_REASON = 120  # characters
NEEDED = ("state", "control")  # curves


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
    """Read a solution that `Solution.save` wrote, in this release or an earlier one.

    Raises `InputError` for a file that is damaged, or is something else.
    """
    try:
        document = json.loads(Path(path).read_bytes(), parse_constant=_not_a_number)
        if _number(_of(dict, document, "content")["format"], "format") > FORMAT:
            raise InputError(
                f"{path} has format {document['format']!r}, and this release reads up to "
                f"{FORMAT}; upgrade ocp-toolkit"
            )
        return _solution(document)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except UnicodeError:
        why = "it is not text"
    except KeyError as error:
        why = f"it lacks {error}"
    except (
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        OverflowError,
        RecursionError,
    ) as error:
        why = str(error)
    raise InputError(f"{path} is not a whole file from Solution.save: {why[:LONGEST_REASON]}")


def _not_a_number(word: str) -> None:
    raise ValueError(f"it holds {word}")


def _of(kind: Any, value: Any, what: str) -> Any:
    if not isinstance(value, kind):
        raise ValueError(f"its {what} is {'null' if value is None else 'of the wrong kind'}")
    return value


def _number(value: Any, what: str) -> float:
    return float(_array(_of(int | float, value, what), what))


def _array(values: Any, what: str) -> Array:
    if (found := np.array(values)).dtype.kind not in "if" or not np.isfinite(found).all():
        raise ValueError(f"its {what} has a value that is not a finite number")
    return found.astype(float)


def _by_name(values: Any, what: str) -> dict[str, float]:
    return {
        name: _number(value, f"{what} {name}") for name, value in _of(dict, values, what).items()
    }


def _texts(values: Any, what: str) -> tuple[str, ...]:
    return tuple(_of(str, text, what) for text in _of(list, values, what))


def _solution(saved: dict[str, Any]) -> Solution:
    """Return the solution that a file holds. Keys that format 1 has gained may be absent."""
    status, optimality = saved["status"], saved.get("optimality", "undecided")
    for what, value, kinds in (("status", status, Status), ("optimality", optimality, Optimality)):
        if value not in get_args(kinds):
            raise ValueError(f"its {what} is {json.dumps(value)}")

    def optional(value: Any, what: str, is_needed: bool = False) -> float | None:
        return _number(value, what) if is_needed or value is not None else None

    checks = {
        name: Check(
            _of(bool, entry["passed"], f"check {name}"),
            *(_number(entry[key], f"check {name}") for key in ("margin", "tolerance")),
        )
        for name, entry in _of(dict, saved["checks"], "checks").items()
    }
    is_solved, untested = status != "failed", "it was saved by a release that did not test this"
    return Solution(
        status,
        _of(str | None, saved["reason"], "reason"),
        optional(saved["objective"], "objective", is_solved),
        _by_name(saved["parameters"], "parameter"),
        checks,
        optional(saved["error"], "error", status == "approximate"),
        tuple(_array(_of(list, saved["residuals"], "residuals"), "residuals").tolist()),
        _trajectory(saved["trajectory"]) if is_solved or saved["trajectory"] is not None else None,
        tuple(
            _array(
                _of(list, saved.get("other_optima", []), "other optima"), "other optima"
            ).tolist()
        ),
        optimality,
        optional(saved.get("optimality_margin"), "margin"),
        _of(str | None, saved.get("optimality_reason", untested), "reason"),
        _by_name(saved.get("sensitivities", {}), "sensitivity"),
    )


def _trajectory(saved: dict[str, Any]) -> Trajectory:
    breaks, times = (
        _array(_of(dict, saved, "trajectory")[key], key) for key in ("breaks", "times")
    )
    for what, instants in (("breaks", breaks), ("times", times)):
        # Rounding can put two that are as good as equal out of order.
        if (
            instants.ndim != 1
            or len(instants) < 2
            or np.diff(instants).min() < -tolerances.CHECK * np.ptp(instants)
        ):
            raise ValueError(f"its {what} do not rise")
    if np.abs(times[[0, -1]] - breaks[[0, -1]]).max() > tolerances.CHECK * np.abs(breaks).max():
        raise ValueError("its times and its breaks end apart")
    names = {quantity: _texts(items, "names") for quantity, items in saved["names"].items()}
    curves = {
        name: Curve(breaks, _array(saved["curves"][name], name)) for name in (*names, *NEEDED)
    }
    for name in saved["curves"]:
        shape = len(breaks) - 1, curves["state"].values.shape[1], len(names[name])
        if curves[name].values.shape != shape or shape[1] < 2:
            raise ValueError(f"its {name} has the wrong shape")
    arcs = tuple(
        NamedArc(
            _texts(arc["laws"], "arc"),
            tuple(_of(int, side, "arc") for side in arc["sides"]),
            *(_of(int | None, arc[key], "arc") for key in ("touch_start", "touch_end")),
        )
        for arc in saved["arcs"]
    )
    if len(arcs) != len(times) - 1:
        raise ValueError(f"it has {len(arcs)} arcs between {len(times)} times")
    if any(len(arc.laws) != len(names["control"]) for arc in arcs):
        raise ValueError("an arc does not have one law for each control")
    return Trajectory(
        arcs,
        tuple(times.tolist()),
        curves,
        names,
        {name: _of(str, unit, "unit") for name, unit in saved["units"].items()},
        _of(bool, saved["on_grid"], "on_grid"),
        _by_name(saved.get("unknowns", {}), "unknown"),
        _by_name(saved.get("events", {}), "event"),
        _texts(saved.get("warnings", []), "warnings"),
    )
