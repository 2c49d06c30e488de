"""The ways into the package. Each takes a draw and a folder, and gives what is to be judged."""

import multiprocessing
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

import ocp

from .clock import start_clock
from .draws import Draw, Parameter
from .stating import problem_of, scenario_of

TIME_LIMIT = 10  # seconds, for one solve


@dataclass(frozen=True)
class Results:
    points: Sequence[tuple[dict[str, float], ocp.Solution]]  # each with the parameters asked for
    faults: Sequence[str] = ()  # those that need no judge
    stopped: str | None = None  # why a study fell short


def _one(draw: Draw, solution: ocp.Solution) -> Results:
    return Results([(draw.values, solution)])


def solve(draw: Draw, folder: Path) -> Results:
    return _one(draw, ocp.solve(problem_of(draw, folder), time_limit=TIME_LIMIT))


def collocate(draw: Draw, folder: Path) -> Results:
    return _one(draw, ocp.collocate(problem_of(draw, folder), time_limit=TIME_LIMIT))


def shoot(draw: Draw, folder: Path) -> Results:
    return _one(draw, ocp.shoot(problem_of(draw, folder), time_limit=TIME_LIMIT))


def scenario(draw: Draw, folder: Path) -> Results:
    return _one(draw, *ocp.run(scenario_of(draw, folder)).solutions)


def save_and_load(draw: Draw, folder: Path) -> Results:
    saved = ocp.solve(problem_of(draw, folder), time_limit=TIME_LIMIT)
    saved.save(folder / "solution.json")
    loaded = ocp.load(folder / "solution.json")
    keys = "status", "objective", "structure", "times", "unknowns", "events", "sensitivities"
    faults = [
        f"loaded: {key} differs" for key in keys if getattr(saved, key) != getattr(loaded, key)
    ]
    points = [(draw.values, loaded)]
    try:
        again = ocp.solve(problem_of(draw, folder), guess=loaded, time_limit=TIME_LIMIT)
    except ocp.SolveError as error:
        return Results(points, faults, str(error))
    return Results([*points, (draw.values, again)], faults)


def _varied(draw: Draw) -> Parameter:
    return next(p for p in draw.parameters if p.name == draw.varied)


def _along(draw: Draw, values, study, judged: Sequence[int]) -> Results:
    """The `judged` points of a study of one parameter, and each change that it missed."""
    changes = [change.parameters[draw.stated(draw.varied)] for change in study.changes]
    points = list(zip(map(float, values), study.solutions, strict=True))
    faults = [
        f"missed change: {one.structure} at {v0:.9g}, {other.structure} at {v1:.9g}"
        for (v0, one), (v1, other) in pairwise(points)
        if "failed" not in (one.status, other.status)
        and one.structure != other.structure
        and not any(min(v0, v1) - 1e-6 <= at <= max(v0, v1) + 1e-6 for at in changes)
    ]
    kept = [points[k] for k in sorted(set(judged)) if k < len(points)]
    return Results([(draw.values | {draw.varied: v}, solution) for v, solution in kept], faults)


def _sweep(draw: Draw, folder: Path, count: int, judged: Sequence[int], executor=None) -> Results:
    p = _varied(draw)
    values = np.linspace(p.low, p.high, count)
    study = ocp.sweep(problem_of(draw, folder), {draw.stated(p.name): values}, executor=executor)
    return _along(draw, values, study, judged)


def short_sweep(draw: Draw, folder: Path) -> Results:
    return _sweep(draw, folder, 5, (0, 2, 3, 4))


def long_sweep(draw: Draw, folder: Path) -> Results:
    return _sweep(draw, folder, 49, (7, 24, 25, 48))  # the middle one is on the lattice


def workers(draw: Draw, folder: Path) -> Results:
    # Spawned workers get the problem by pickle alone, as on Windows.
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), start_clock) as pool:
        return _sweep(draw, folder, 5, (0, 2, 4), pool)


def follow(draw: Draw, folder: Path) -> Results:
    problem, p = problem_of(draw, folder), _varied(draw)
    name, points, faults, stopped = draw.stated(p.name), [], [], None
    for start, end in (p.low, p.high), (p.high, p.low):
        try:
            path = ocp.follow(problem, name, to=end, parameters={name: start})
        except ocp.SolveError as error:
            stopped = str(error)
            continue
        count = len(path.values)
        results = _along(draw, path.values, path, (count // 2, max(count - 1, 0)))
        points += results.points
        faults += results.faults
        stopped = stopped or path.stopped
    return Results(points, faults, stopped)


def structure_map(draw: Draw, folder: Path) -> Results:
    ranges = {draw.stated(p.name): (p.low, p.high) for p in draw.parameters}
    found_map = ocp.structure_map(problem_of(draw, folder), ranges, points=3)
    a, b = (np.linspace(low, high, 3) for low, high in ranges.values())
    cells = (0, 2), (1, 1), (2, 0)
    return Results([({"a": a[i], "b": b[j]}, found_map.solutions[i][j]) for i, j in cells])


WAYS = {
    "solve": solve,
    "collocate": collocate,
    "shoot": shoot,
    "save and load": save_and_load,
    "scenario": scenario,
    "short sweep": short_sweep,
    "long sweep": long_sweep,
    "follow": follow,
    "map": structure_map,
    "workers": workers,
}
