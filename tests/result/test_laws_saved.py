"""Implicit laws, control jumps, mixed constraints and equalities are saved, reused and drawn."""

import numpy as np
import pytest
from chain.closed_forms import (
    STATEMENTS,
    equality_cost,
    implicit_cost,
    jump_cost,
    mixed_cost,
    nose,
    problem_of,
    solved,
)

import ocp

FUNCTIONS = ("state", "costate", "control", "switching", "constraint", "multiplier", "hamiltonian")
NEARBY = {
    "implicit": ({"k": 2.2}, implicit_cost(2.2)),
    "control jump": ({"c": 0.8}, jump_cost(0.8)),
    "nose": ({"h": nose(2)[0]}, nose(2)[2]),
    "mixed": ({"a": 2.2}, mixed_cost(2.2)),
    "equality": ({"k": 1.1}, equality_cost(1.1)),
}


def reloaded(name, folder):
    solved(name).save(folder / "solution.json")
    return ocp.load(folder / "solution.json")


def drawn(figure, label):
    (ax,) = (ax for ax in figure.axes if ax.get_ylabel() == label)
    (line,) = ax.lines
    return line.get_data()


@pytest.mark.parametrize("name", STATEMENTS)
def test_it_comes_back_whole(name, tmp_path):
    before, after = solved(name), reloaded(name, tmp_path)
    for field in ("status", "objective", "structure", "times", "parameters", "checks"):
        assert getattr(after, field) == getattr(before, field)
    t = np.linspace(0, before.times[-1], 41)
    for function in FUNCTIONS:
        assert np.array_equal(getattr(after, function)(t), getattr(before, function)(t))


@pytest.mark.parametrize("name", NEARBY)
def test_once_loaded_it_is_a_guess_for_a_nearby_problem(name, tmp_path):
    parameters, cost = NEARBY[name]
    moved = ocp.shoot(problem_of(name), guess=reloaded(name, tmp_path), parameters=parameters)
    assert (moved.status, moved.objective) == ("extremal", pytest.approx(cost, abs=1e-9))


@pytest.mark.parametrize(
    ("name", "control", "formula", "arcs"),
    [
        ("mixed", "u", lambda t: np.minimum(np.exp(t), 2), ["growth arc", "regular arc"]),
        ("equality", "a", lambda t: 1 / np.hypot(1, 2 - t), ["unit/regular arc"]),
    ],
)
def test_a_figure_shows_the_control_and_names_the_arcs(name, control, formula, arcs, tmp_path):
    figure = reloaded(name, tmp_path).plot(tmp_path / "figure.svg")
    t, u = drawn(figure, control)
    assert u == pytest.approx(formula(t), abs=1e-8)
    assert [text.get_text() for text in figure.legends[0].get_texts()] == arcs


def test_a_control_jump_is_drawn_upright(tmp_path):
    t, u = drawn(reloaded("control jump", tmp_path).plot(tmp_path / "figure.svg"), "u")
    k = np.abs(np.diff(u)).argmax()
    assert t[k : k + 2] == pytest.approx([1.3, 1.3], abs=1e-9)
    assert u[k : k + 2] == pytest.approx([1, -1], abs=1e-8)
