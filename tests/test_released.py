"""What release 0.1 promised still holds: its documented calls run, and its files open.

The files in stored/release_0_1 are frozen. The solutions were saved by commit 246a90b, which also
accepts the scenarios, and the two texts are the Python blocks of its tutorial and README. If one
of these tests fails, mend the code and leave the files alone.
"""

import json
from pathlib import Path

import numpy as np
import pytest

import ocp

STORED = Path(__file__).parent / "stored" / "release_0_1"


def run_python(name):
    path = STORED / name
    exec(compile(path.read_text(), path, "exec"), {})


def test_the_tutorial_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_python("tutorial.txt")  # with its own assertions
    assert "Solution: extremal" in capsys.readouterr().out
    assert sorted(path.name for path in tmp_path.iterdir()) == ["rocket.json", "rocket.png"]


def test_the_readme_s_example_prints_what_it_showed(capsys):
    run_python("readme.txt")
    out = capsys.readouterr().out
    for line in (
        "Solution: extremal",
        "  objective  1.01257632466",
        "  structure  max singular speed min",
        "  times      0 0.023509684 0.0597373809 0.101571348 0.202047441",
        "Path: v_max from 0.1 to 0.2, ",
        "  at 0.133270507: max singular speed min -> max singular min",
    ):
        assert line in out


def test_the_public_names_remain():
    released = """Border Change Check Error Geometry InputError Path Problem Solution SolveError
        StructureMap Sweep collocate fly follow load read_problem shoot solve structure_map sweep"""
    assert [name for name in released.split() if not hasattr(ocp, name)] == []


# For each file: its scenario, and then from the closed form its status, cost, arcs and times, and
# functions at one time. With the wall at l, Bryson and Denham's x is l (1 - (1 - t / 3l)^3) before
# a boundary arc, and t - 4 (1 - 3l) t^2 + 4 (1 - 4l) t^3 before a touch; with no wall, t - t^2.
SOLUTIONS = {
    "boundary_arc": (
        "bryson_denham", "extremal", 32 / 9, "regular wall regular", (0, 3 / 8, 5 / 8, 1), 3 / 16,
        {"state": [7 / 64, 1 / 4], "control": [-8 / 3], "costate": [-128 / 9, -8 / 3],
         "switching": [0], "constraint": [-1 / 64], "multiplier": [0], "hamiltonian": 0},
    ),
    "touch_point": (
        "bryson_denham", "extremal", 2.24, "regular", (0, 1), 0.75,
        {"state": [0.1625, -0.35], "control": [-2], "costate": [4.8, -2], "hamiltonian": 0.32},
    ),
    "seam": (
        "mud", "extremal", 7.5, "regular/regular", (0, 3), 2,
        {"state": [1.5, 4], "control": [1, 2], "costate": [2, 2], "hamiltonian": 2.5},
    ),
    "procedure": (
        "cart", "procedure", 2.5, "max speed min", (0, 0.5, 2, 2.5), 2.25,
        {"state": [-1 / 32, 0.25], "control": [-1], "constraint": [-0.25]},
    ),
    "approximate": (
        "bryson_denham", "approximate", 2, "regular", (0, 1), 0.3,
        {"state": [0.21, 0.4], "control": [-2], "costate": [0, -2]},
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", SOLUTIONS)
def test_a_saved_solution_has_its_known_values(name):
    _, status, cost, arcs, times, t, functions = SOLUTIONS[name]
    solution, error = ocp.load(STORED / f"{name}.json"), 1e-6 if name == "approximate" else 1e-9
    assert (solution.status, solution.structure) == (status, tuple(arcs.split()))
    assert (solution.objective, *solution.times) == pytest.approx((cost, *times), abs=error)
    for function, values in functions.items():
        assert getattr(solution, function)(t) == pytest.approx(values, abs=error), function


@pytest.mark.parametrize("name", [*SOLUTIONS, "failed"])
def test_a_saved_solution_opens_whole_and_can_be_saved_again(name, tmp_path):
    saved = json.loads((STORED / f"{name}.json").read_text())
    opened = ocp.load(STORED / f"{name}.json")
    opened.save(tmp_path / "again.json")
    for solution in (opened, ocp.load(tmp_path / "again.json")):
        for key in ("status", "reason", "objective", "parameters", "error"):
            assert getattr(solution, key) == saved[key]
        assert list(solution.residuals) == saved["residuals"]
        assert solution.checks == {key: ocp.Check(**c) for key, c in saved["checks"].items()}
        path = saved["trajectory"] or {"curves": {}}
        for function, pieces in path["curves"].items():
            # A piece's first node is at its break.
            values = np.atleast_2d(getattr(solution, function)(path["breaks"][:-1])).T
            assert values == pytest.approx(np.array(pieces)[:, 0], abs=1e-12), function


@pytest.mark.parametrize("name", SOLUTIONS)
@pytest.mark.parametrize("method", ["solve", "shoot"])
def test_a_saved_solution_serves_as_a_guess(name, method):
    scenario, _, cost, arcs, *_ = SOLUTIONS[name]
    problem, guess = (
        ocp.read_problem(STORED / f"{scenario}.yaml"),
        ocp.load(STORED / f"{name}.json"),
    )
    solution = getattr(ocp, method)(problem, guess=guess, parameters=guess.parameters)
    assert (solution.status, solution.structure) == ("extremal", tuple(arcs.split()))
    assert solution.objective == pytest.approx(cost, abs=1e-9)


def test_a_failed_solution_as_a_guess_says_why_it_failed():
    with pytest.raises(ocp.Error, match="the initial state breaks the constraint speed"):
        ocp.solve(ocp.read_problem(STORED / "cart.yaml"), guess=ocp.load(STORED / "failed.json"))


@pytest.mark.parametrize(
    ("name", "first", "last"),
    [
        ("bryson_denham", 32 / 9, 32 / 9),  # a problem
        ("mud", 7.5, 7.5),  # with a seam
        ("cart", 3, 1.3 / 2 + 1 / 1.3),  # a map
        # These costs are what the release gave.
        ("airline", 3090.7337999327, 3097.1060785140),  # a climb, with an aircraft file
        ("section_5_3", 658.3758656898, 862.7295007437),  # a sweep, with a reference
        ("follow_cas", 658.3758656898, 727.1038723440),
    ],
)
def test_a_released_scenario_gives_the_same_costs(cli, name, first, last):
    run = cli(STORED / f"{name}.yaml")
    costs = [solution["objective"] for solution in run.solutions]
    assert (run.code, run.summary["format"]) == (0, 1)
    assert (costs[0], costs[-1]) == pytest.approx((first, last), rel=1e-9)
