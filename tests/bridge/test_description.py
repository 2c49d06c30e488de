"""The arcs of an approximate answer describe its own control."""

from itertools import groupby

import numpy as np
import pytest
from support import stated

import ocp

MASS = "states: {x: {initial: 1, final: 0, rate: v}, v: {initial: 0, final: 0, rate: %s}}\n"
# Every control lies in [-1, 1].
PROBLEMS = {
    "chattering": MASS % "u" + "time: {final: 4}\nminimize: {running: x^2}",
    "abs": MASS % "u" + "time: {final: 3}\nminimize: {running: abs(u)}",
    "pulses": MASS % "u - w - x" + "time: {final: 20}\nminimize: {running: u + w}",
    "power": MASS % "u" + "time: {final: free}\nminimize: {terminal: t}\n"
    "constraints: {power: u * v <= 0.5, speed: v >= -0.7}",
    "store": """
        tables: {p: {x: [0, 1, 2, 3, 4, 5], y: [3, 1, 4, 2, 5, 1], kind: step}}
        states: {e: {initial: 0.3, min: 0, max: 1.4, rate: u}}
        time: {final: 6}
        minimize: {running: p(t) * u}""",
    "from limit to limit": """
        states: {e: {initial: 0, min: 0, max: 0.2, rate: u}}
        time: {final: 24}
        minimize: {running: sin(2 * t) * u}""",
    "not unique": """
        states: {x: {initial: 0, final: 1, rate: u + w}}
        time: {final: 1}
        minimize: {running: u + w}""",
    "no pull": """
        states: {x: {initial: 0, rate: u}, y: {initial: 0, final: 1, rate: w}}
        time: {final: 3}
        minimize: {running: '(u + 1 - max(t - 2, 0))^2 + 1000 * w^2'}""",
    "concave": """
        states: {x: {initial: 0, rate: u}}
        time: {final: 1}
        minimize: {running: x^2 - u^2}""",
}
CASES = [(name, n) for name in PROBLEMS if name != "concave" for n in (12, 50, 300)]
CASES += [(name, None) for name in ("chattering", "store", "no pull", "concave")]


def problem_of(name):
    text = "\n".join(line.strip() for line in PROBLEMS[name].splitlines())
    controls = ", ".join(f"{u}: {{min: -1, max: 1}}" for u in "uw"[: 1 + (" w" in text)])
    return stated(f"{text}\ncontrols: {{{controls}}}")


@pytest.mark.parametrize(("name", "intervals"), CASES)
def test_each_law_holds_on_the_cells_of_its_arc(name, intervals):
    solution = ocp.collocate(problem_of(name), intervals=intervals, starts=1)
    edges, times = solution._path().breaks, np.array(solution.times)
    middles, lengths = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / edges[-1]
    arcs = [solution.structure[k].split("/") for k in times.searchsorted(middles) - 1]
    # A switch lies inside a cell, and may spread to the next if both are short.
    has_switch = times.searchsorted(edges[1:]) > times.searchsorted(edges[:-1], "right")
    pairs = lengths[1:] + lengths[:-1] < 0.01
    exempt = (
        has_switch | np.append(has_switch[1:] & pairs, 0) | np.append(0, has_switch[:-1] & pairs)
    )
    for u, laws in zip(solution.control(middles), zip(*arcs, strict=True), strict=True):
        for law, run in groupby(range(len(middles)), laws.__getitem__):
            cells = np.array(list(run))
            whole = cells[exempt[cells] == 0]
            if law in ("min", "max"):
                near = np.where(lengths[whole] < 0.01, 2e-2, 2e-3)
                assert (np.abs(u[whole] - {"min": -1, "max": 1}[law]) <= near).all()
            elif law in ("singular", "regular"):
                assert lengths[cells] @ (1 - np.abs(u[cells]) < 5e-4) < 0.1
            else:
                # A coarse cell meets a limit at an end, and is off it by its own error between.
                ends = edges[cells], np.nextafter(edges[cells + 1], -np.inf)
                room = np.abs(solution.constraint(ends, law)).min(axis=0)
                assert room.min() < 2e-3
                assert room[exempt[cells] == 0].max(initial=0) < 2e-3


def test_a_store_does_not_jump_from_one_limit_to_the_other():
    names = " ".join(ocp.collocate(problem_of("from limit to limit"), intervals=50).structure)
    assert "e_max e_min" not in names
    assert "e_max singular e_min" in names


def test_a_switch_that_is_smeared_over_tiny_cells_is_one_switch():
    solution = ocp.collocate(problem_of("chattering"), starts=1)
    assert solution.structure[:3] == ("min", "max", "min")
