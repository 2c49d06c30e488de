"""Each column that a problem's scenario writes, against the closed form of the cart.

It goes 1 m from rest to rest with |u| <= A and v <= V. While V^2 < A it takes V / A + 1 / V, and
otherwise 2 / sqrt(A).
"""

import csv

import numpy as np
import pytest
from support import CART, edited, scenario_of

from ocp.runs import solving
from ocp.runs.reader import read_scenario

PROBLEM = scenario_of(
    edited(CART, "0.5", "0.5, A: 1", "-1, max: 1", "-A, max: A", "rate: v", "rate: v, unit: m")
)


def columns(path):
    with path.open() as file:
        return {header: cells for header, *cells in zip(*csv.reader(file), strict=True)}


def least_time(A, V):
    return np.where(V**2 < A, V / A + 1 / V, 2 / np.sqrt(A))


def test_one_solve(cli):
    run = cli(PROBLEM)
    lines = [line.split() for line in run.out.splitlines()]
    assert ["optimal", "extremal", "2.5", "2.5"] in lines
    first = lines.index(["arc", "from", "to"]) + 2
    assert lines[first : first + 3] == [
        ["max", "0", "0.5"],
        ["speed", "0.5", "2"],
        ["min", "2", "2.5"],
    ]
    table = columns(run.folder / "trajectory_optimal.csv")
    arc, t = np.array(table.pop("arc")), np.array(table.pop("t"), float)
    assert np.unique(t.round(9)) == pytest.approx(np.arange(201) / 80)
    for name, ends in {"max": (0, 0.5), "speed": (0.5, 2), "min": (2, 2.5)}.items():
        assert t[arc == name][[0, -1]] == pytest.approx(ends)

    def by_arc(*values):
        return np.select([arc == "max", arc == "speed", arc == "min"], values)

    # H = p_x v + p_v u = 1 throughout, and p_v' = -p_x - eta.
    p_v = by_arc(1 - 2 * t, 0, 4 - 2 * t)
    expected = {
        "x (m)": by_arc(t**2 / 2 - 1, t / 2 - 1.125, -((2.5 - t) ** 2) / 2),
        "v": by_arc(t, 0.5, 2.5 - t),
        "u": by_arc(1, 0, -1),
        "costate of x": by_arc(2, 2, 2),
        "costate of v": p_v,
        "switching function of u": p_v,
        "constraint speed": by_arc(t - 0.5, 0, 2 - t),
        "multiplier of speed": by_arc(0, -2, 0),
    }
    assert list(table) == list(expected)
    for header, values in expected.items():
        assert np.array(table[header], float) == pytest.approx(values, abs=1e-9), header


@pytest.mark.parametrize(
    ("kind", "axes", "printed"),
    [
        ("sweep", "V: [0.5, 0.8, 1.25]", "0.8 2.05 2.05 max speed min"),
        ("follow", "V: {from: 1.4, to: 0.5}", "1 max min max speed min"),
        (
            "map",
            "A: {from: 0.5, to: 2, points: 2}, V: {from: 0.5, to: 1.3}",
            "4 solutions: 4 extremal.",
        ),
    ],
    ids=["sweep", "follow", "map"],
)
def test_a_study(cli, kind, axes, printed):
    run = cli(PROBLEM + f"{kind}: {{{axes}}}")
    assert printed.split() in [line.split() for line in run.out.splitlines()]
    table = columns(run.folder / f"{kind}.csv")
    A, V = np.array(table.pop("A", 1), float), np.array(table.pop("V"), float)
    time = least_time(A, V)
    for header, values in {
        "objective": time,
        "final time": time,
        "final x": 0,
        "final v": 0,
    }.items():
        assert np.array(table.pop(header), float) == pytest.approx(values, abs=1e-9), header
    structures, clear = np.array(table.pop("structure")), abs(V**2 - A) > 1e-6
    assert (structures == np.where(V**2 < A, "max speed min", "max min"))[clear].all()
    assert {header: set(cells) for header, cells in table.items()} == {
        "procedure": {"optimal"},
        "status": {"extremal"},
        "error": {""},
        "reason": {""},
        "optimality": {"local_optimum"},
    }


def test_a_border_is_printed_by_its_ends(cli):
    run = cli(PROBLEM + "map: {A: {from: 0.5, to: 2, points: 2}, V: {from: 0.5, to: 1.3}}")
    *between, A0, V0, A1, V1 = run.out.strip().splitlines()[-1].split()
    assert " ".join(between) == "max min | max speed min"
    assert {(A0, V0), (A1, V1)} == {("0.5", "0.707107"), ("1.69", "1.3")}  # on V^2 = A


def test_solving_alone_prints_and_writes_nothing(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "case.yaml").write_text(PROBLEM + "sweep: {V: [0.5, 1.25]}")
    shares = []
    results = solving.solve(read_scenario(tmp_path / "case.yaml"), shares.append)
    assert [record["objective"] for record in results.records] == pytest.approx([2.5, 2])
    assert shares == [0.5, 1]
    assert capfd.readouterr() == ("", "")
    assert [path.name for path in tmp_path.iterdir()] == ["case.yaml"]
