"""The changes of a study lead from each point's arcs to the next's, and no arc is a sliver."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import brentq
from support import CART, edited, scenario_of, stated

import ocp

# Full force reaches the limit on power at v = P, so that limit has an arc only if V > P.
CAR = """
parameters: {V: 3, P: 2}
states: {x: {initial: 0, final: 20, rate: v}, v: {initial: 0, final: 0, rate: a}}
controls: {a: {min: -1, max: 1}}
constraints: {power: a * v <= P, speed: v <= V}
time: {final: free}
minimize: {terminal: t}
"""
FAST, SLOW = ("max", "power", "speed", "min"), ("max", "speed", "min")
TRAIN = """
parameters: {T: 900}
states:
  s: {initial: 0, final: 12000, rate: v}
  v: {initial: 0, final: 0, min: 0, rate: pull - brake - 0.01 - 0.00005 * v^2}
controls: {pull: {min: 0, max: 0.8}, brake: {min: 0, max: 0.7}}
constraints: {power: pull * v <= 12}
time: {final: T}
minimize: {running: pull * v}
"""
HOWLETT = ("max/min", "power/min", "singular/min", "min/min", "min/max")
# The well at x = 1 is out of reach, so the control is on its bound there.
WELLS = """
parameters: {tilt: 0}
states: {x: {initial: 0, rate: u}}
controls: {u: {min: -3, max: 0.9}}
time: {final: 1}
minimize: {running: u^2, terminal: 20 * (x^2 - 1)^2 - tilt * x}
"""
SINE = """
parameters: {k: 0.8}
states: {x: {initial: 0, rate: u, max: k}}
controls: {u: {min: -2, max: 2}}
time: {final: 3}
minimize: {running: (x - sin(t))^2}
"""


def assert_one_change(study, key, place, before, after):
    (change,) = study.changes
    assert change.parameters == pytest.approx({key: place}, rel=1e-8)
    assert (change.before, change.after) == (before, after)
    assert (study.solutions[0].structure, study.solutions[-1].structure) == (before, after)


@pytest.mark.parametrize("way", [1, -1], ids=["down", "up"])
def test_an_arc_that_shrinks_onto_a_bound_is_followed(way):
    start, end = (3, 1)[::way]
    path = ocp.follow(stated(CAR), "V", to=end, parameters={"V": start})
    assert_one_change(path, "V", 2, *(FAST, SLOW)[::way])


@pytest.mark.parametrize("way", [1, -1], ids=["down", "up"])
@pytest.mark.parametrize("count", [2, 3, 21])
@pytest.mark.parametrize("workers", [1, 3])
def test_a_sweep_lists_it_even_with_a_point_on_the_change(way, count, workers):
    grid = {"V": np.linspace(3, 1, count)[::way]}
    with ThreadPoolExecutor(workers) as pool:
        found = ocp.sweep(stated(CAR), grid, executor=pool if workers > 1 else None)
    assert_one_change(found, "V", 2, *(FAST, SLOW)[::way])


def test_a_path_that_ends_on_a_change_lists_it():
    assert_one_change(ocp.follow(stated(CAR), "V", to=2), "V", 2, FAST, SLOW)


def test_a_map_has_that_border():
    regions = ocp.structure_map(stated(CAR), {"P": (1.9, 2.1), "V": (3, 1)}, points=2)
    (border,) = regions.borders
    assert border.points[:, 0] == pytest.approx(border.points[:, 1], abs=1e-8)


def test_a_sweep_with_the_direct_procedure_lists_its_changes(cli):
    run = cli(scenario_of(CAR) + "procedures: [direct, optimal]\nsweep: {V: [3, 1.5]}\n")
    (change,) = run.summary["changes"]
    assert change["parameters"]["V"] == pytest.approx(2, rel=1e-8)


@pytest.mark.parametrize("way", [1, -1], ids=["up", "down"])
def test_a_change_of_family_is_located_where_their_costs_are_equal(way):
    def lead(tilt):
        x = np.array([np.roots([80, 0, -78, -tilt]).real.min(), 0.9])
        return np.diff(x**2 + 20 * (x**2 - 1) ** 2 - tilt * x)[0]

    found = ocp.sweep(stated(WELLS), {"tilt": np.linspace(-1, 2, 4)[::way]})
    assert_one_change(found, "tilt", brentq(lead, -1, 2), *(("regular",), ("max",))[::way])


def test_a_train_has_howlett_s_arcs_and_loses_its_power_arc():
    path = ocp.follow(stated(TRAIN), "T", to=950)
    assert_one_change(path, "T", 934.842258, HOWLETT, (HOWLETT[0], *HOWLETT[2:]))
    assert path.solutions[0].optimality == "local_optimum"


def test_an_arc_that_is_a_double_root_is_left_out():
    # The arc on the limit shrinks like the square root of 1 - k.
    found = ocp.sweep(stated(SINE), {"k": [0.9, 1]})
    assert_one_change(found, "k", 1, ("singular", "x_max", "singular"), ("singular",))


def test_a_short_arc_that_is_real_stays():
    solution = ocp.solve(stated(CART), parameters={"V": 1 - 1e-6})
    assert solution.structure == ("max", "speed", "min")
    assert np.diff(solution.times)[1] == pytest.approx(2e-6, rel=1e-4)


def test_a_newborn_arc_is_not_taken_for_a_sliver():
    # The speed of the least effort peaks at 3/2. Just below, a touch point would pass the checks.
    effort = edited(CART, "free", "1", "terminal: t", "running: u^2", "min: -1, max: 1", "")
    found = ocp.sweep(stated(effort), {"V": [1.5001, 1.4999]})
    assert_one_change(found, "V", 1.5, ("regular",), ("regular", "speed", "regular"))


def test_a_study_of_a_problem_with_an_unknown():
    problem = stated("""
    parameters: {a: 1, b: 1}
    unknowns: {k: {}}
    states: {x: {initial: 0, final: a, rate: v}, v: {initial: 0, final: 0, rate: u + k}}
    controls: {u: {}}
    time: {final: 1}
    minimize: {running: u^2, terminal: (k - b)^2}
    """)
    found = ocp.sweep(problem, {"a": [1, 2]})
    assert [s.objective for s in found.solutions] == pytest.approx([12.5, 48.5])
    regions = ocp.structure_map(problem, {"a": (1, 2), "b": (1, 2)}, points=2)
    with pytest.raises(ocp.InputError, match="unknown surface"):
        regions.surface("k")


def test_no_column_or_surface_replaces_another():
    names = (
        "{x:",
        "{time:",
        "v: {",
        "objective: {",
        "rate: v",
        "rate: objective",
        "v <=",
        "objective <=",
    )
    problem = stated(edited(CART, *names, "V: 0.5", "V: 0.5, status: 0"))
    table = ocp.sweep(problem, {"status": [7]}).table()
    titles = "parameter status", "final time", "final state time", "objective", "final objective"
    assert [table[title][0] for title in titles] == pytest.approx([7, 2.5, 0, 2.5, 0], abs=1e-9)
    regions = ocp.structure_map(problem, {"V": (0.5, 0.6), "status": (0, 1)}, points=2)
    corners = [regions.surface(name)[0, 0] for name in ("objective", "final objective", "time")]
    assert corners == pytest.approx([2.5, 0, 0], abs=1e-9)
