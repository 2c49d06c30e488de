"""The direct stage, from the statement alone: starts, meshes, scales, angles and kinks."""

import logging
import pickle
import re
from dataclasses import replace
from math import pi, sqrt

import dubins
import numpy as np
import pytest
from support import CART, edited, scenario_of, stated

import ocp
from ocp.direct import attempt, multistart, refinement
from ocp.numerics import budget

TWO_WELLS = """
states: {x: {initial: 0, rate: u}}
controls: {u: {min: -1, max: 1, guess: -0.9}}
time: {final: 2}
maximize: {terminal: (x + 0.5)^2}
"""
PUSH = """
states: {x: {initial: 0, final: 1, rate: v}, v: {initial: 0, final: 0, rate: u}}
controls: {u: {min: -1, max: 1}}
time: {final: 3}
minimize: {running: abs(u)}
"""
# The statement, and its cost: a closed form unless it says otherwise.
HARD = {
    "an angle with no bound": (
        "states: {x: {initial: 0, rate: cos(a)}, y: {initial: 0, final: 0, rate: sin(a)}}\n"
        "controls: {a: {}}\ntime: {final: pi}\nmaximize: {running: y * cos(a)}",
        pi / 2,
    ),
    "an angle in degrees, across its bound": (
        "define: {r: a * pi / 180}\ncontrols: {a: {min: -180, max: 180}}\n"
        "states: {x: {initial: 0, final: -2, rate: cos(r)},\n"
        "  y: {initial: 0, final: 0, rate: sin(r)}}\n"
        "time: {final: pi}\nminimize: {running: y * cos(r)}",
        -pi / 2,
    ),
    # The drag is across the path, so it does nothing.
    "a norm that starts at zero": (
        "states: {x: {initial: 0, final: 3, rate: a - sqrt(x^2 + y^2) * y * 0.1},\n"
        "  y: {initial: 0, rate: b * x^2 * 0}}\n"
        "controls: {a: {}, b: {}}\ntime: {final: 1}\nminimize: {running: a^2 + b^2}",
        9,
    ),
    "a kink in the control": (PUSH, 3 - sqrt(5)),
    "a kink in the terminal cost": (
        "states: {x: {initial: 0, rate: u}}\ncontrols: {u: {min: -1, max: 1}}\ntime: {final: 1}\n"
        "minimize: {terminal: abs(x - 0.5), running: u^2 / 10}",
        0.025,
    ),
    # Each half turn takes 2 from the amplitude.
    "many turns": (
        "states: {x: {initial: 30, rate: v}, v: {initial: 0, rate: u - x}}\n"
        "controls: {u: {min: -1, max: 1}}\ntime: {final: 12 * pi}\nminimize: {terminal: x}",
        6,
    ),
    "a long forcing": (
        "states: {x: {initial: 0, rate: u}}\ncontrols: {u: {min: -1, max: 1}}\n"
        "time: {final: 80 * pi}\nmaximize: {running: u * sin(t)}",
        160,
    ),
    "scales that a guess does not show": (
        "states: {w: {initial: 100, rate: (0.1 * u - 0.02) * w}, q: {initial: 0, rate: "
        "0.05 * (1 - u) * w}}\ncontrols: {u: {min: 0, max: 1}}\ntime: {final: 150}\n"
        "maximize: {terminal: q}",
        50 * np.exp(12) * 0.8**4,
    ),
    # Luus's reactor, by SciPy's solve_bvp. The first start leads to 0.24443.
    "a worse optimum nearby": (
        "define: {r: (b + 0.5) * exp(25 * a / (a + 2))}\n"
        "states: {a: {initial: 0.09, rate: r - (2 + u) * (a + 0.25)},\n"
        "  b: {initial: 0.09, rate: 0.5 - b - r}}\n"
        "controls: {u: {}}\ntime: {final: 0.78}\nminimize: {running: a^2 + b^2 + u^2 / 10}",
        0.1330957305431,
    ),
}
BLAME = "unbounded|escape|out of reach|seam|without bound"


@pytest.mark.parametrize("name", HARD)
def test_the_best_cost_is_found(name):
    text, cost = HARD[name]
    assert ocp.solve(stated(text)).objective == pytest.approx(cost, rel=2e-6)


@pytest.mark.parametrize("name", HARD)
def test_a_solvable_problem_that_is_cut_short_is_given_no_false_cause(name, monkeypatch):
    real = attempt.Solver.run

    def starved(solver, grid, scales, options):
        return real(
            replace(solver, iterations=200 if options.relaxed else 1), grid, scales, options
        )

    monkeypatch.setattr(attempt.Solver, "run", starved)
    monkeypatch.setattr(multistart, "MOST_FAILED_STARTS", 3)
    try:
        assert ocp.solve(stated(HARD[name][0])).objective == pytest.approx(HARD[name][1], rel=2e-6)
    except ocp.SolveError as error:
        assert "iterations are spent" in str(error)
        assert not re.search(BLAME, str(error))


@pytest.mark.parametrize("seed", range(4))
def test_a_dubins_car_flies_no_needless_loop(seed):
    found, best = dubins.trial(seed)
    assert found == pytest.approx(best, rel=1e-8)


def test_the_geometry_of_the_dubins_car():
    assert dubins.shortest(3, 0) == pytest.approx(3)
    assert dubins.shortest(0, -2) == pytest.approx(pi)
    assert dubins.shortest(1, 4) == pytest.approx(pi / 2 + 3)


def test_one_start_keeps_to_the_guess_and_more_find_the_other_optimum(tmp_path):
    problem = stated(TWO_WELLS)
    alone, best = ocp.solve(problem, starts=1), ocp.solve(problem)
    assert (alone.objective, alone.other_optima) == (pytest.approx(2.25), ())
    assert (best.objective, *best.other_optima) == pytest.approx((6.25, 2.25), rel=1e-6)
    assert ocp.solve(problem, guess=alone).objective == pytest.approx(2.25)
    best.save(tmp_path / "s.json")
    assert ocp.load(tmp_path / "s.json").other_optima == best.other_optima


@pytest.mark.parametrize("intervals", [80, 81])
def test_a_fixed_mesh_of_any_size_keeps_the_other_optima(intervals):
    found = ocp.collocate(stated(TWO_WELLS), intervals=intervals)
    assert (found.objective, *found.other_optima) == pytest.approx((6.25, 2.25), rel=1e-6)


def test_a_numpy_integer_is_a_whole_number():
    problem = stated(TWO_WELLS)
    found = ocp.collocate(problem, intervals=np.int8(100), starts=np.uint8(1))
    assert found.objective == pytest.approx(2.25)
    assert ocp.solve(problem, starts=np.int64(1)).objective == pytest.approx(2.25)
    for wrong in (True, np.True_, np.float64(20)):
        with pytest.raises(ocp.InputError, match="expected a whole number, at least 2"):
            ocp.collocate(problem, intervals=wrong)


def test_the_command_line_tells_of_other_optima(cli):
    run = cli(scenario_of(TWO_WELLS))
    assert "worse local optima, of about 2.25." in run.out
    assert run.solutions[0]["other_optima"] == pytest.approx([2.25], rel=1e-6)
    run = cli(scenario_of(TWO_WELLS) + "starts: 1")
    assert (run.solutions[0]["objective"], "local optima" in run.out) == (
        pytest.approx(2.25),
        False,
    )


@pytest.mark.parametrize("starts", [0, 2.5, True, 10**6])
def test_a_bad_number_of_starts(starts):
    with pytest.raises(ocp.InputError, match="starts is"):
        ocp.solve(stated(CART), starts=starts)


@pytest.mark.parametrize("side", [1, -1])
def test_a_guess_for_the_control_alone_steers_the_states(side):
    problem = stated(
        "states: {x: {initial: 0, final: 0, rate: u}}\ntime: {final: 2}\n"
        f"controls: {{u: {{min: -1, max: 1, guess: {side} * (1 - t)}}}}\n"
        "maximize: {running: x^2 + x^3 / 10}"
    )
    assert ocp.solve(problem, starts=1).state(1, "x") == pytest.approx(side)


def test_an_angle_is_reported_within_its_bounds():
    solution = ocp.solve(stated(HARD["an angle in degrees, across its bound"][0]))
    angle = solution.control(np.linspace(0, pi, 200), "a")
    assert solution.status == "extremal"
    assert 179 < np.abs(angle).max() <= 180
    assert np.ptp(angle) > 350


def test_an_answer_that_is_not_usable_fails_and_carries_its_attempt(cli, monkeypatch):
    # Two cells cannot follow five turns.
    text = edited(HARD["many turns"][0], "12 * pi", "10 * pi")
    with pytest.raises(ocp.SolveError, match="is not usable") as caught:
        ocp.collocate(stated(text), intervals=2)
    best = pickle.loads(pickle.dumps(caught.value)).attempt
    assert (best.status, best.state(0, "x")) == ("failed", pytest.approx(30))
    assert ocp.solve(stated(text), guess=best).objective == pytest.approx(10)
    monkeypatch.setattr(refinement, "MOST_REFINED_MESHES", 0)
    monkeypatch.setattr(ocp.numerics.tolerances, "USABLE", 1e-12)
    run = cli(scenario_of(PUSH))
    assert (run.code, run.solutions[0]["structure"]) == (1, [])
    assert "attempt_optimal.json" in run.err
    assert ocp.load(run.folder / "attempt_optimal.json").state(3, "x") == pytest.approx(1)


def test_an_approximate_structure_has_no_slivers():
    solution = ocp.solve(stated(PUSH))
    assert (solution.status, solution.structure) == ("approximate", ("max", "regular", "min"))


def test_a_slow_solve_logs_its_stages(caplog, monkeypatch):
    with caplog.at_level(logging.INFO, "ocp"):
        monkeypatch.setattr(budget, "QUIET", 1e9)
        ocp.solve(stated(CART))
        assert not caplog.messages
        monkeypatch.setattr(budget, "QUIET", -1)
        ocp.solve(stated(CART))
    assert {"collocating on 44 cells", "shooting on 3 arcs"} <= {*caplog.messages}
