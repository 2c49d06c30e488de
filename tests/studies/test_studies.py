"""follow, sweep and structure_map."""

import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import map_check
import numpy as np
import pytest
from support import CART, SCENARIOS, edited, stated

import ocp
from ocp.studies import sweep_plan, warm_start
from ocp.studies.dispatch import Lattice

# The parameter, its range, the changes, and the structures between them.
PATHS = {
    "cart": ("V", 1.4, 0.5, [1], ["max min", "max speed min"]),
    "cas": (
        "limits.cas", 180, 125, [162.523407824, 146.68729532],
        ["min singular max", "min cas singular max", "min cas max"],
    ),
    "mach": (
        "limits.mach", 0.82, 0.65, [0.721129645529], ["min singular max", "min singular mach max"],
    ),
    # The two bangs meet at T = 3/2, when each has just time to reach the turnpike.
    "turnpike": ("T", 1, 2, [1.5], ["min max", "min singular max"]),
    # The unbounded control peaks at 6 / T^2.
    "saturation": ("U", 7, 4.5, [6], ["regular", "max regular min"]),
    "wall": ("l", 0.3, 0.1, [1 / 6], ["regular", "regular wall regular"]),
    "flip": ("b", 0.5, -0.5, [0], ["min singular max", "min singular min"]),
    # The whole trajectory, and its costate, pass through zero.
    "through zero": ("k", 1, -1, [0], ["min singular", "max singular"]),
    # This arc grows like the square root of 1 - k.
    "grazing": ("k", 1.2, 0.8, [1], ["singular", "singular x_max singular"]),
    # The start crosses the switching curve, where the costate jumps.
    "other switch": ("k", -1, -2, [-(2**0.5)], ["min max", "max min"]),
}  # fmt: skip
SINE = """
parameters: {k: 1, a: 1}
states: {x: {initial: 0, rate: u, max: k}}
controls: {u: {min: -2, max: 2}}
time: {final: 3}
minimize: {running: (x - a * sin(t))^2}
"""
TURNPIKE = """
parameters: {T: 2, b: 0.5}
states: {x: {initial: 1, final: b, rate: u}}
controls: {u: {min: -1, max: 1}}
time: {final: T}
minimize: {running: x^2}
"""
ENERGY = """
parameters: {U: 7}
states: {x: {initial: 0, final: 1, rate: v}, v: {initial: 0, final: 0, rate: u}}
controls: {u: {min: -U, max: U}}
time: {final: 1}
minimize: {running: u^2}
"""


def problem_for(name):
    texts = {"cart": CART, "turnpike": TURNPIKE, "flip": TURNPIKE, "saturation": ENERGY}
    texts |= {
        "through zero": edited(TURNPIKE, "b: 0.5", "k: 1", "1, final: b", "k"),
        "grazing": SINE,
        "other switch": edited(
            CART, "V: 0.5", "V: 9, k: 0", "initial: -1", "initial: 1", "initial: 0", "initial: k"
        ),
    }
    files = {"wall": "bryson_denham.yaml"}
    return (
        stated(texts[name])
        if name in texts
        else ocp.read_problem(SCENARIOS / files.get(name, "follow_cas.yaml"))
    )


@pytest.mark.parametrize("name", PATHS)
@pytest.mark.parametrize("way", [1, -1], ids=["forwards", "backwards"])
def test_changes_are_located(name, way):
    key, *ends, places, structures = PATHS[name]
    (start, end), structures = ends[::way], [tuple(s.split()) for s in structures[::way]]
    path = ocp.follow(problem_for(name), key, to=end, parameters={key: start})
    assert (path.stopped, path.values[0], path.values[-1]) == (None, start, end)
    assert [c.parameters[key] for c in path.changes] == pytest.approx(
        places[::way], rel=1e-8, abs=1e-9
    )
    assert [c.before for c in path.changes] == structures[:-1]
    assert [c.after for c in path.changes] == structures[1:]


def test_goddard_gains_its_boundary_arc(rocket, launch):
    path = ocp.follow(rocket, "v_max", to=0.1, parameters={"v_max": 0.2})
    (change,) = path.changes
    free = path.solutions[0]
    assert change.parameters["v_max"] == pytest.approx(free.state(free.times[2], "v"), rel=1e-8)
    assert path.solutions[-1].times == pytest.approx(launch.times, abs=1e-9)


def test_a_path_keeps_what_it_has_where_solutions_end():
    path = ocp.follow(stated(ENERGY), "U", to=3)  # below 4, the target is out of reach
    assert "this family of extremals ends" in path.stopped
    assert path.values[-1] == pytest.approx(4, abs=1e-3)
    assert len(path.changes) == 1


def test_a_turning_point_is_named():
    # The end x minimises x^4/4 - 3x^2/2 + x^2/2 - a x, so x^3 - 2x = a, which folds.
    problem = stated("""
        parameters: {a: 2}
        states: {x: {initial: 0, rate: u}}
        controls: {u: {}}
        time: {final: 1}
        minimize: {running: u^2 / 2, terminal: x^4 / 4 - 3 * x^2 / 2 - a * x}
        """)
    path = ocp.follow(problem, "a", to=-2)
    assert "turning point" in path.stopped
    assert path.values[-1] == pytest.approx(-4 / 3 * np.sqrt(2 / 3), rel=1e-8)


def test_a_climb_is_followed_through_the_tropopause(climb):
    light = {"start.mass": 55000, "end.tas": 220, "end.altitude": 10500}
    path = ocp.follow(climb, "end.altitude", to=11800, parameters=light)
    cold = ocp.solve(climb, parameters=light | {"end.altitude": 11800})
    assert (path.stopped, cold.status) == (None, "extremal")
    assert path.solutions[-1].objective == pytest.approx(cold.objective, rel=1e-9)


@pytest.mark.parametrize("count", [2, 30])
def test_a_sweep_crosses_changes_with_a_direct_solve_at_each_end(count, monkeypatch):
    cold, real = [], warm_start.answer
    for module in (warm_start, sweep_plan):
        monkeypatch.setattr(module, "answer", lambda *a, **k: cold.append(a) or real(*a, **k))
    V = np.linspace(1.4, 0.5, count)
    result = ocp.sweep(stated(CART), {"V": V})
    assert [s.objective for s in result.solutions] == pytest.approx(np.where(V < 1, V + 1 / V, 2))
    assert [c.parameters["V"] for c in result.changes] == pytest.approx([1], abs=1e-8)
    assert len(cold) == 2


def test_a_point_that_fails_is_a_row():
    result = ocp.sweep(stated(CART), {"V": [0.5, -1, 0.8]})
    assert [s.status for s in result.solutions] == ["extremal", "failed", "extremal"]
    assert "breaks the constraint speed" in result.solutions[1].reason


@pytest.mark.parametrize(
    "grid", [{"T": np.linspace(1, 2, 12)}, {"T": [1.2, 1.6, 2], "b": [0.4, 0.2, -0.1]}]
)
def test_any_executor_gives_the_same_sweep(grid):
    problem = stated(TURNPIKE)
    alone = ocp.sweep(problem, grid)
    processes = ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))
    for executor in (ThreadPoolExecutor(3), processes):
        with executor:
            shared = ocp.sweep(problem, grid, executor=executor)
        assert shared.points == alone.points
        assert [c.after for c in shared.changes] == [c.after for c in alone.changes]
        for a, b in zip(shared.solutions, alone.solutions, strict=True):
            assert a.times == pytest.approx(b.times, abs=1e-8)


def test_a_tour_visits_each_point_by_single_steps():
    grid = Lattice({"a": [1, 2, 3], "b": ["x", "y"], "c": [10, 11, 12, 13], "d": [0, 1]})
    places = np.array(np.unravel_index(grid.tour(), grid.shape)).T
    assert sorted(grid.tour()) == list(range(48))
    assert (np.abs(np.diff(places, axis=0)).sum(axis=1) == 1).all()
    assert np.count_nonzero(np.diff(places[:, 1])) == 1


def test_a_border_is_a_curve():
    # With acceleration up to A, the limit binds below V = sqrt(A).
    problem = stated(edited(CART, "V: 0.5", "V: 0.5, A: 1", "-1, max: 1", "-A, max: A"))
    regions = ocp.structure_map(problem, {"A": (0.5, 2), "V": (0.5, 1.3)}, points=4)
    (border,) = pickle.loads(pickle.dumps(regions)).borders
    A, V = border.points.T
    assert np.sqrt(A) == pytest.approx(V, abs=1e-8)
    assert (A.min(), V.max()) == pytest.approx((0.5, 1.3))
    assert regions.structure_at(1.0, 0.999) == ("max", "speed", "min")
    assert regions.structure_at(1.0, 1.001) == ("max", "min")
    assert regions.surface("t")[0, 0] == pytest.approx(0.5 / 0.5 + 1 / 0.5)


def test_a_border_where_an_arc_grazes_is_one_curve():
    regions = ocp.structure_map(stated(SINE), {"a": (0.8, 1.2), "k": (0.7, 1.3)}, points=3)
    (border,) = regions.borders
    a, k = border.points.T
    assert a == pytest.approx(k, abs=1e-8)
    assert (a.min(), a.max(), len(regions.meeting_points)) == pytest.approx((0.8, 1.2, 0))


def test_the_climb_s_map():
    problem = ocp.read_problem(map_check.SCENARIO)
    regions = ocp.structure_map(problem, map_check.RANGES, points=5)
    assert (len(regions.structures), len(regions.borders)) == (6, 7)
    mach, cas = regions.meeting_points[np.argsort(regions.meeting_points[:, 1])].T
    assert cas == pytest.approx([146.68729532, 162.523407824], rel=1e-8)
    assert mach == pytest.approx([0.72115, 0.721129645529], abs=1e-6)
    differing, gap = map_check.compare(problem, regions, 12)
    assert differing == 0
    assert gap < 1e-8
