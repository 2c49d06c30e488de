"""States and limits that are far smaller than their scales, and errors that are large."""

import math

import pytest
from support import stated

import ocp

DIP = """
parameters: {k: 0}
states: {x: {initial: 1, rate: k * (t - 0.5) * x}, y: {initial: 0, rate: u}}
controls: {u: {}}
time: {final: 1}
minimize: {running: u^2, terminal: (y - x)^2}
"""
FLOOR = math.log(1e12)
# Each has this optimum. A failure is honest; any other value is not.
HARD = {
    "a state that dips to 1e-13": (DIP.replace("k: 0", "k: 240"), 0.5),
    "a floor of 1e-12": ("""
        states: {x: {initial: 1, rate: -u * x, min: 1.0e-12}, z: {initial: 0, rate: u}}
        controls: {u: {}}
        time: {final: 1}
        minimize: {running: u^2, terminal: -80 * z}""", FLOOR**2 - 80 * FLOOR),
    "a limit in an exponential": ("""
        states: {x: {initial: 0, rate: u}}
        controls: {u: {}}
        constraints: {c: exp(-15 * x) >= exp(-30)}
        time: {final: 1}
        minimize: {running: u^2, terminal: -6 * x}""", -8),
    "an end condition in an exponential": ("""
        states: {x: {initial: 0, rate: u}}
        controls: {u: {}}
        end_conditions: {c: exp(-15 * x) >= exp(-30)}
        time: {final: 1}
        minimize: {running: u^2, terminal: -6 * x}""", -8),
    "a tiny limit under a steep cost": ("""
        states: {x: {initial: 0, rate: u, max: 1.0e-12}}
        controls: {u: {}}
        time: {final: 1}
        minimize: {running: u^2, terminal: -1.0e12 * x}""", -1),
    "a pole that must be passed": ("""
        states: {x: {initial: 0, final: 2, rate: u}}
        controls: {u: {}}
        time: {final: 1}
        minimize: {running: u^2 + 1 / (x - 0.7)^2}""", math.inf),
    "the foot of a logarithm": ("""
        states: {x: {initial: 1, rate: -u * x}}
        controls: {u: {}}
        time: {final: 1}
        minimize: {running: u^2, terminal: 40 * log(x)}""", -400),
    "the logarithm of a decay": ("""
        states: {x: {initial: 1, rate: -u * x}}
        controls: {u: {min: 0, max: 1}}
        time: {final: 25}
        minimize: {terminal: log(x)}""", -25),
}  # fmt: skip


@pytest.mark.parametrize("name", HARD)
@pytest.mark.parametrize("method", [ocp.solve, ocp.collocate])
def test_the_answer_is_right_or_there_is_none(name, method):
    text, objective = HARD[name]
    try:
        found = method(stated(text), starts=1)
    except ocp.SolveError as error:
        assert "is not usable" in str(error)
    else:
        allowed = found.error or 1e-7 * abs(found.objective)
        assert abs(found.objective - objective) <= allowed


def test_a_dip_to_3e_7_is_exact():
    solution = ocp.solve(stated(DIP), parameters={"k": 120}, starts=1)
    assert (solution.status, solution.objective) == ("extremal", pytest.approx(0.5, rel=1e-9))
    assert solution.checks["growth"].passed


@pytest.mark.parametrize(
    ("text", "objective"),
    [
        ("states: {x: {initial: 1, rate: x + u}}\ncontrols: {u: {}}\ntime: {final: 60}\n"
         "minimize: {running: x^2 + u^2}", 1 + math.sqrt(2)),
        ("states: {x: {initial: 1, final: 0, rate: v}, v: {rate: 1.0e4 * x}}\ntime: {final: 1}\n"
         "minimize: {running: x^2}", 1 / 200),
    ],
)  # fmt: skip
def test_growth_that_a_control_or_a_free_start_takes_out_is_harmless(text, objective):
    solution = ocp.solve(stated(text), starts=1)
    assert (solution.status, solution.objective) == ("extremal", pytest.approx(objective, rel=1e-9))


@pytest.mark.parametrize("offset", [0, 1e-6])
def test_a_state_that_hardly_moves_leaves_the_verdict_clear(offset):
    problem = stated(f"""
        states: {{x: {{initial: 0.1, rate: u}}, y: {{initial: {offset}, rate: w}}}}
        controls: {{u: {{guess: -1.1}}, w: {{}}}}
        end_conditions: {{c: x^2 + y^2 == 1}}
        time: {{final: 1}}
        minimize: {{running: u^2 + w^2}}""")
    solution = ocp.solve(problem)
    assert solution.objective == pytest.approx((1 - math.hypot(0.1, offset)) ** 2, rel=1e-9)
    assert solution.optimality == "local_optimum"
