"""The same problem, restated, has the same answer."""

import casadi as ca
import numpy as np
import pytest
from random_climbs import trial

import ocp


def goddard(length=1.0, speed=1.0, mass=1.0, time=1.0, thrust=1.0, cost=1.0, start=0.0):
    """With each quantity measured in that unit. A negative unit of cost is minimised."""
    problem = ocp.Problem()
    r = length * problem.state("r", initial=1 / length)
    v = speed * problem.state("v", initial=0)
    m = mass * problem.state("m", initial=1 / mass, final=0.6 / mass)
    u = thrust * problem.control("u", min=0, max=1 / thrust)
    acceleration = (3.5 * u - 310 * v**2 * ca.exp(-500 * (r - 1))) / m - 1 / r**2
    problem.dynamics(r=v * time / length, v=acceleration * time / speed, m=-7 * u * time / mass)
    problem.constraint("speed", v / speed <= 0.1 / speed)
    problem.time(initial=start, final="free")
    (problem.maximize if cost > 0 else problem.minimize)(terminal=r / cost)
    return problem


def oscillator(length=1.0, speed=1.0, mass=1.0, time=1.0, thrust=1.0, cost=1.0, start=0.0):
    """Van der Pol's, with a quadratic cost, a bound and a state constraint."""
    problem = ocp.Problem()
    x = length * problem.state("x", initial=0, min=-0.4 / length)
    y = speed * problem.state("y", initial=1 / speed)
    u = thrust * problem.control("u", min=-0.3 / thrust, max=1 / thrust)
    problem.dynamics(x=((1 - y**2) * x - y + u) * time / length, y=x * time / speed)
    problem.time(initial=start, final=start + 5 / time)
    running = (x**2 + y**2 + u**2) * time / cost
    (problem.minimize if cost > 0 else problem.maximize)(running=running)
    return problem


@pytest.mark.parametrize("build", [goddard, oscillator])
@pytest.mark.parametrize("seed", range(6))
def test_other_units_and_the_negated_cost(build, seed):
    units = 10 ** np.random.default_rng(seed).uniform(-4, 4, 6)
    units[5] *= (-1) ** seed
    start = seed / units[3]
    plain, restated = ocp.solve(build()), ocp.solve(build(*units, start=start))
    assert (restated.status, restated.structure) == ("extremal", plain.structure)
    assert restated.objective * units[5] == pytest.approx(plain.objective, rel=1e-9)
    times = (np.array(restated.times) - start) * units[3]
    assert times == pytest.approx(plain.times, abs=1e-8 * plain.times[-1])
    costate = np.array([*restated.initial_costate.values()]) * abs(units[5])
    assert costate / units[: len(costate)] == pytest.approx(
        [*plain.initial_costate.values()], rel=1e-7
    )


@pytest.mark.parametrize("seed", [2, 7, 185, 279, 384, 495, 1000, 1001])
def test_a_random_climb_is_an_extremal_that_no_fine_grid_beats(seed):
    result = trial(seed)
    assert result.status == "extremal"
    assert -1e-4 < result.lead <= result.allowed < 1e-5
