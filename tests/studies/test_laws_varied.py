"""follow, sweep and structure_map on implicit laws, control jumps and constraints of each kind."""

import numpy as np
import pytest
from chain.closed_forms import (
    equality_cost,
    implicit_cost,
    jump_control,
    jump_cost,
    mixed_cost,
    nose,
    problem_of,
)

import ocp

# The parameter, its range, the cost, the changes, and the structures between them.
PATHS = {
    "implicit": ("k", 2, 8, implicit_cost, [1.5 + 1.5**3], ["regular", "max regular"]),
    "mixed": ("a", 0.5, 3.5, mixed_cost, [1, np.e], ["regular", "growth regular", "growth"]),
    "equality": ("k", 0.5, 3, equality_cost, [], ["unit/regular"]),
    "control jump": ("c", 0.3, 1.6, jump_cost, [], ["regular"]),
}


def assert_costs(solutions, key, cost):
    assert {s.status for s in solutions} == {"extremal"}
    expected = [cost(s.parameters[key]) for s in solutions]
    assert [s.objective for s in solutions] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("name", PATHS)
@pytest.mark.parametrize("way", [1, -1], ids=["forwards", "backwards"])
def test_a_path_keeps_to_the_closed_form_and_locates_its_changes(name, way):
    key, *ends, cost, places, structures = PATHS[name]
    (start, end), structures = ends[::way], [tuple(s.split()) for s in structures[::way]]
    path = ocp.follow(problem_of(name), key, to=end, parameters={key: start})
    assert (path.stopped, path.values[0], path.values[-1]) == (None, start, end)
    assert [c.parameters[key] for c in path.changes] == pytest.approx(places[::way], abs=1e-8)
    assert [path.solutions[0].structure, *(c.after for c in path.changes)] == structures
    assert_costs(path.solutions, key, cost)


@pytest.mark.parametrize("name", PATHS)
def test_a_sweep_keeps_to_the_closed_form(name):
    key, start, end, cost, places, structures = PATHS[name]
    values = np.linspace(start, end, 6)
    solutions = ocp.sweep(problem_of(name), {key: values}).solutions
    expected = [structures[k] for k in np.searchsorted(places, values)]
    assert [" ".join(s.structure) for s in solutions] == expected
    assert_costs(solutions, key, cost)


@pytest.mark.parametrize("end", [-0.5, 2.5])
def test_a_control_jump_leaves_through_either_end(end):
    # It is at t = 2 - c.
    path = ocp.follow(problem_of("control jump"), "c", to=end)
    assert (path.stopped, path.values[-1]) == (None, end)
    assert_costs(path.solutions, "c", jump_cost)
    ends = [jump_control(t, end) for t in (0, 2)]
    assert path.solutions[-1].control([0, 2], "u") == pytest.approx(ends, abs=1e-8)


def test_the_tip_of_newton_s_nose_shrinks_as_it_is_followed():
    height, tip, drag = nose(4)
    path = ocp.follow(problem_of("nose"), "h", to=height)
    last = path.solutions[-1]
    assert (path.stopped, len(path.changes), last.status) == (None, 0, "extremal")
    assert [last.times[1], last.objective] == pytest.approx([tip, drag], abs=1e-9)


def test_the_border_where_a_mixed_constraint_lasts_to_the_end():
    regions = ocp.structure_map(problem_of("mixed"), {"a": (1.5, 3), "T": (0.3, 1.3)}, points=4)
    (border,) = regions.borders
    a, T = border.points.T
    assert np.log(a) == pytest.approx(T, abs=1e-8)
    assert [a.min(), a.max()] == pytest.approx([1.5, 3])
    assert regions.structure_at(2, 0.6) == ("growth",)
    assert regions.structure_at(2, 0.8) == ("growth", "regular")
