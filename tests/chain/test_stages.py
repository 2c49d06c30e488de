"""collocate, shoot and fly, each on its own."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import CART, SCENARIOS, edited, stated

import ocp


def test_scipy_flies_the_same_rocket_with_our_control(launch):
    def rate(t, x, end):
        r, v, m = x
        u = launch.control(min(t, np.nextafter(end, 0)), "u")
        return v, (3.5 * u - 310 * v**2 * np.exp(-500 * (r - 1))) / m - 1 / r**2, -7 * u

    x = [1, 0, 1]
    for a, b in zip(launch.times, launch.times[1:], strict=False):
        flown = solve_ivp(rate, (a, b), x, "Radau", args=(b,), rtol=1e-11, atol=1e-13)
        assert launch.state(flown.t) == pytest.approx(flown.y, abs=1e-9)
        x = flown.y[:, -1]


def test_the_costate_is_the_gradient_of_the_cost(climb):
    def fuel(**change):
        return ocp.solve(climb, parameters={f"start.{k}": v for k, v in change.items()}).objective

    costate = ocp.solve(climb).initial_costate
    assert (fuel(tas=128.7) - fuel(tas=128.5)) / 0.2 == pytest.approx(-costate["v"], rel=1e-5)
    assert (fuel(altitude=3481) - fuel(altitude=3479)) / 2 == pytest.approx(-costate["h"], rel=1e-5)


def test_the_duals_give_costates_and_multipliers(rocket, launch):
    direct = ocp.collocate(rocket, intervals=600)
    assert direct.status == "approximate"
    assert direct.structure == launch.structure
    assert direct.times == pytest.approx(launch.times, abs=1e-3)
    t = [0.01, 0.04, 0.08, 0.15]
    assert direct.costate(t) == pytest.approx(launch.costate(t), rel=2e-3, abs=1e-5)
    assert direct.multiplier(t) == pytest.approx(launch.multiplier(t), rel=2e-2, abs=1e-5)
    assert launch.multiplier(0.08, "speed") < -0.1


@pytest.mark.parametrize("tolerance", [1e-4, 1e-7])
def test_collocation_meets_its_tolerance(climb, tolerance):
    direct = ocp.collocate(climb, tolerance=tolerance)
    assert abs(direct.objective - 860.024147406) <= direct.error <= tolerance * 860


def test_any_solution_is_a_guess(rocket, launch):
    loose = ocp.solve(rocket, parameters={"v_max": 0.2})
    flown = ocp.fly(rocket, structure=launch.structure)
    for guess in (ocp.collocate(rocket, intervals=30), loose, flown, None):
        assert ocp.shoot(rocket, guess=guess).times == pytest.approx(launch.times, abs=1e-9)
    assert ocp.solve(rocket, guess=loose).times == pytest.approx(launch.times, abs=1e-9)


def test_a_given_structure_is_used_and_checked(rocket, launch):
    direct = ocp.collocate(rocket, intervals=40)
    again = ocp.shoot(rocket, guess=direct, structure=launch.structure)
    assert again.times == pytest.approx(launch.times, abs=1e-9)
    assert again.residuals[-1] < 1e-10 < again.residuals[0]
    with pytest.raises(ocp.SolveError, match=r"max singular min fail the check of .*limits"):
        ocp.shoot(rocket, guess=direct, structure=["max", "singular", "min"])


@pytest.mark.parametrize(
    ("structure", "message"),
    [
        (["max", "singualr"], "did you mean 'singular'"),
        (["regular"], "enters linearly"),
        ([], "empty"),
    ],
)
def test_a_structure_that_cannot_be(rocket, structure, message):
    for stage in (ocp.shoot, ocp.fly):
        with pytest.raises(ocp.InputError, match=message):
            stage(rocket, structure=structure)


def test_a_guess_from_another_problem_is_refused(climb, launch):
    with pytest.raises(ocp.InputError, match="the guess has the states r, v, m; expected h, v, m"):
        ocp.shoot(climb, guess=launch)


def test_fly_finds_the_optimal_times_from_far_off(climb):
    other = ocp.solve(climb, parameters={"alpha": 1, "start.mass": 60000})
    flown = ocp.fly(climb, structure=["min", "singular", "max"], guess=other)
    assert (flown.status, flown.initial_costate) == ("procedure", {})
    assert flown.times == pytest.approx([0, 46.7498657904, 667.729286961, 675.394685334], rel=1e-7)


def test_fly_holds_the_best_speeds(climb):
    flown = ocp.fly(climb, structure=["min", "cas", "mach", "max"], hold=["cas", "mach"])
    assert 180 + flown.constraint(300, "cas") == pytest.approx(138.67, abs=0.005)
    assert 0.82 + flown.constraint(650, "mach") == pytest.approx(0.6753, abs=5e-5)


def test_a_held_speed_stays_within_its_limit():
    flown = ocp.fly(stated(CART), structure=["max", "speed", "min"], hold=["speed"])
    assert flown.times == pytest.approx([0, 0.5, 2, 2.5], abs=1e-9)


def test_durations_cannot_go_negative():
    cart = stated(edited(CART, "0.5", "1.2"))
    flown = ocp.fly(cart, structure=["min", "max", "min"])
    assert (flown.structure, flown.objective) == (("max", "min"), pytest.approx(2, abs=1e-9))
    with pytest.raises(ocp.SolveError, match="speed would need a duration of -"):
        ocp.fly(cart, structure=["max", "speed", "min"])


def test_fly_refuses_arcs_that_break_a_limit():
    with pytest.raises(ocp.SolveError, match=r"passes the limit speed by 0\.5"):
        ocp.fly(stated(CART), structure=["max", "min"])


@pytest.mark.parametrize("name", ["catalyst_mixing", "bryson_denham", "goddard"])
def test_fly_agrees_with_the_extremal_in_any_dimension(name):
    problem = ocp.read_problem(SCENARIOS / f"{name}.yaml")
    exact = ocp.solve(problem)
    flown = ocp.fly(problem, structure=exact.structure)
    assert flown.status == "procedure"
    assert flown.times == pytest.approx(exact.times, abs=1e-7)
