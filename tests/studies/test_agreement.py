"""A study gives what single solves give."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import stated

import ocp

# The end x = +-1 costs 1 -+ tilt, and each is a local optimum for every tilt here.
WELLS = """
parameters: {tilt: 0}
states: {x: {initial: 0, rate: u}}
controls: {u: {min: -3, max: 3}}
time: {final: 1}
minimize: {running: u^2, terminal: 20 * (x^2 - 1)^2 - tilt * x}
"""


def least(tilt):
    x = np.roots([80, 0, -78, -tilt]).real
    return (x**2 + 20 * (x**2 - 1) ** 2 - tilt * x).min()


@pytest.mark.parametrize("workers", [1, 3])
def test_a_sweep_sees_another_family_become_cheaper(workers):
    tilts = np.linspace(-1, 0.7, 11)
    with ThreadPoolExecutor(workers) as pool:
        found = ocp.sweep(stated(WELLS), {"tilt": tilts}, executor=pool if workers > 1 else None)
    assert [s.objective for s in found.solutions] == pytest.approx(
        list(map(least, tilts)), abs=1e-9
    )
    assert [s.final_state["x"] > 0 for s in found.solutions] == list(tilts > 0)


def test_a_sweep_does_not_step_over_a_pulse_that_grows():
    pulse = stated("""
    parameters: {A: 0}
    states: {x: {initial: 0, final: 1, rate: u + A * exp(-((t - 0.25) / 0.001)^2)}}
    controls: {u: {}}
    time: {final: 1}
    minimize: {running: u^2}
    """)
    heights = [0, 50, 100, 200, 0]
    known = [(1 - A * math.sqrt(math.pi) / 1000) ** 2 for A in heights]
    found = ocp.sweep(pulse, {"A": heights}).solutions
    assert [s.objective for s in found] == pytest.approx(known, rel=1e-9)
    assert ocp.follow(pulse, "A", to=200).solutions[-1].objective == pytest.approx(
        known[3], rel=1e-9
    )


def test_every_point_of_a_study_has_the_checks_of_a_single_solve(rocket, launch):
    (name, value), *_ = launch.parameters.items()
    swept = ocp.sweep(rocket, {name: np.linspace(value, 1.02 * value, 5)}).solutions
    followed = ocp.follow(rocket, name, to=1.02 * value).solutions
    for solution in (*swept, *followed):
        assert set(solution.checks) >= set(launch.checks) - {"cost"}
        assert solution.optimality == "local_optimum"
        assert solution.sensitivities.keys() == launch.sensitivities.keys()
