"""A state that stays on a limit with all of its controls on bounds, against closed forms."""

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize

import ocp

OMEGA = 2 * np.pi / 24


def store(capacity, efficiency, days):
    problem = ocp.Problem()
    E, most = problem.state("E", initial=0, min=0), problem.parameter("capacity", capacity)
    bought, sold = (problem.control(name, min=0, max=1) for name in ("bought", "sold"))
    problem.constraint("full", most >= E)
    problem.dynamics(E=efficiency * bought - sold)
    problem.time(final=24 * days)
    problem.maximize(running=(50 - 20 * ca.sin(OMEGA * problem.t)) * (sold - bought))
    return problem


def daily_profit(capacity, efficiency):
    """It fills about the cheapest hour, and empties about the dearest."""
    selling, buying = capacity, capacity / efficiency
    swings = 40 / OMEGA * (np.sin(OMEGA * selling / 2) + np.sin(OMEGA * buying / 2))
    return 50 * (selling - buying) + swings


@pytest.mark.parametrize("capacity, efficiency, days", [(2, 0.8, 2), (4, 0.95, 2), (7, 0.9, 3)])
def test_a_store_that_waits_full_and_empty_is_exact(capacity, efficiency, days):
    solution = ocp.solve(store(capacity, efficiency, days))
    assert (solution.status, solution.optimality) == ("extremal", "local_optimum")
    assert solution.objective == pytest.approx(days * daily_profit(capacity, efficiency), rel=1e-11)
    assert solution.structure == ("min/min", *("max/min", "min/min", "min/max", "min/min") * days)
    buying = capacity / efficiency
    expected = [6 - buying / 2, 6 + buying / 2, 18 - capacity / 2, 18 + capacity / 2]
    assert solution.times[1:5] == pytest.approx(expected, abs=1e-9)
    step = 1e-5
    slope = np.diff([daily_profit(capacity + h, efficiency) for h in (-step, step)])[0] / step
    assert solution.sensitivities["capacity"] == pytest.approx(days * slope / 2, rel=1e-7)


def test_new_jumps_of_the_multiplier_are_no_change_of_structure():
    path = ocp.follow(store(2, 0.8, 1), "capacity", to=5)
    assert (path.stopped, path.changes) == (None, ())
    profits = [daily_profit(capacity, 0.8) for capacity in path.values]
    assert [each.objective for each in path.solutions] == pytest.approx(profits, rel=1e-10)


def test_a_car_coasts_at_its_speed_limit():
    """1 s of throttle, at a price of 0.5, and 0.5 s of brake cover 0.75 of the 20."""
    problem = ocp.Problem()
    problem.state("x", initial=0, final=20)
    v = problem.state("v", initial=0, final=0, min=0, max=1)
    throttle, brake = problem.control("a", min=0, max=1), problem.control("b", min=0, max=2)
    problem.dynamics(x=v, v=throttle - brake)
    problem.time(final="free")
    problem.minimize(running=1 + 0.5 * throttle)
    solution = ocp.solve(problem)
    assert solution.status == "extremal"
    assert solution.objective == pytest.approx(1 + 19.25 + 0.5 + 0.5, rel=1e-11)


def test_a_store_on_hourly_prices_touches_its_limits_at_the_knots():
    """With a quadratic cost its control is constant in each hour, so SciPy can solve it too."""
    hours = np.arange(25)
    prices = (50 - 20 * np.sin(OMEGA * hours) + 5 * np.cos(2.6 * hours)).round(1)
    problem = ocp.Problem()
    price = problem.table("price", hours, prices, kind="step")
    problem.state("E", initial=1, final=1, min=0, max=4)
    u = problem.control("u", min=-1, max=1)
    problem.dynamics(E=u)
    problem.time(final=24)
    problem.minimize(running=price(problem.t) * u + 5 * u**2)
    solution = ocp.solve(problem)
    charged = np.tri(24)
    other = minimize(
        lambda u: (prices[:-1] @ u + 5 * u @ u, prices[:-1] + 10 * u),
        np.zeros(24),
        jac=True,
        bounds=[(-1, 1)] * 24,
        constraints=[LinearConstraint(charged[:-1], -1, 3), LinearConstraint(charged[-1], 0, 0)],
        tol=1e-12,
    )
    assert solution.status == "extremal"
    assert solution.objective == pytest.approx(other.fun, rel=1e-9)
    assert solution.control(hours[:-1] + 0.5, "u") == pytest.approx(other.x, abs=1e-6)
