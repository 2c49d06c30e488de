"""Unknowns, integrals, inner times, events and tables, against closed forms."""

import math
import pickle

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.interpolate import CubicSpline, RectBivariateSpline
from scipy.linalg import expm, solve_continuous_are
from scipy.optimize import linprog
from support import SCENARIOS, edited, scenario_of, stated

import ocp

CUBIC = CubicSpline([0, 0.2, 0.5, 0.7, 1], [1, 2, 1.2, 3, 2])
# The statement, its objective, and any unknowns and times of events.
KNOWN = {
    "a frequency, with no control": ("""
        unknowns: {w: {min: 0, guess: 1}}
        states: {x: {initial: 1, final: 0, rate: v}, v: {initial: 0, rate: -w^2 * x}}
        time: {final: 1}
        minimize: {terminal: w^2}""", math.pi**2 / 4, {"w": math.pi / 2}),
    "an unknown on its bound": ("""
        unknowns: {k: {min: 0, max: 0.5}}
        states: {x: {initial: 0, final: 1, rate: u + k}}
        controls: {u: {}}
        time: {final: 1}
        minimize: {running: u^2}""", 0.25, {"k": 0.5}),
    "an unknown bound of a control": ("""
        unknowns: {peak: {guess: 1}}
        states: {x: {initial: 0, final: 1, rate: v}, v: {initial: 0, final: 0, rate: u}}
        controls: {u: {min: -peak, max: peak}}
        time: {final: 1}
        minimize: {terminal: peak}""", 4, {"peak": 4}),
    "an unknown start, fitted exactly": ("""
        unknowns: {k: , c: {guess: 1}}
        states: {x: {initial: c, rate: -k * x}}
        time: {final: 2}
        minimize:
          terminal: 1 + (at(0, x) - 3)^2 + (at(0.5, x) - 3 / exp(1))^2
            + (at(2, x) - 3 / exp(4))^2""",
        1, {"k": 2, "c": 3}),
    "Dido's area": ("""
        states: {y: {initial: 0, final: 0, rate: u}}
        controls: {u: {}}
        end_conditions: {rope: integral(sqrt(1 + u^2)) <= pi / 3}
        time: {final: 1}
        maximize: {terminal: integral(y)}""", math.pi / 6 - math.sqrt(3) / 4, {}),
    "a ratio of integrals": ("""
        states: {x: {initial: 0, final: 0, rate: u, guess: sin(3 * t)}}
        controls: {u: {}}
        end_conditions: {size: 'at(0.5, x) == 1'}
        time: {final: 1}
        minimize: {terminal: integral(u^2) / integral(x^2)}""", math.pi**2, {}),
    "an inequality at a time": ("""
        states: {x: {initial: 0, final: 0, rate: u}}
        controls: {u: {}}
        end_conditions: {high: 'at(0.25, x) >= 1', slack: 'at(0.5, x) <= 5'}
        time: {final: 1}
        minimize: {running: u^2}""", 16 / 3, {}),
    "a sample under a free final time": ("""
        states: {x: {initial: 0, final: 0, rate: u}}
        controls: {u: {}}
        end_conditions: {high: 'at(5, x) == 1'}
        time: {final: free}
        minimize: {running: 1 + u^2}""", 7.2, {}),
    "a gate at the best time": ("""
        events: {gate: {}}
        states: {x: {initial: 0, final: 0, rate: u}}
        controls: {u: {}}
        end_conditions: {through: 'at(gate, x) == 1'}
        time: {final: 3}
        minimize: {running: 'if_else(gate, 4, 1) * u^2'}""", 3, {"gate": 1}),
    "three gates in the least time": ("""
        events: {a: , b: , c: }
        states: {x: {initial: 0, final: 0, rate: cos(u)}, y: {initial: 0, final: 0, rate: sin(u)}}
        controls: {u: {}}
        end_conditions:
          ax: at(a, x) == 3
          ay: at(a, y) == 0
          bx: at(b, x) == 3
          by: at(b, y) == 4
          cx: at(c, x) == 0
          cy: at(c, y) == 4
        time: {final: free, guess: 10}
        minimize: {terminal: t}""", 14, {"a": 3, "b": 7, "c": 10}),
    "two stages": ("""
        events: {staging: {when: m == 0.6, set: {m: m - 0.2}}}
        states: {v: {initial: 0, rate: 3 * u / m - 1}, m: {initial: 1, final: 0.2, rate: -u}}
        controls: {u: {min: 0, max: 'if_else(staging, 1, 2)'}}
        time: {final: free, guess: 1}
        maximize: {terminal: v}""", 3 * math.log(2 / 0.6) - 0.4, {"staging": 0.2}),
    "a coast": ("""
        events: {off: {time: 1}, on: {time: 2}}
        states: {x: {initial: 0, final: 4, rate: u}}
        controls: {u: {min: 0, max: 5 * (1 - off + on)}}
        time: {final: 3}
        minimize: {running: u^2}""", 8, {"off": 1, "on": 2}),
    "two bounces": ("""
        unknowns: {e: {min: 0, max: 1, guess: 0.7}}
        events:
          first: {when: h == 0, set: {v: -e * v}}
          second: {when: h == 0, set: {v: -e * v}}
        states: {h: {initial: 1, final: 1 / 16, rate: v}, v: {initial: 0, final: 0, rate: -2}}
        time: {final: free, guess: 3}
        minimize: {terminal: t}""", 2.25, {"e": 0.5, "first": 1, "second": 2}),
    "an impulse of the best size and time": ("""
        unknowns: {kick: }
        events: {burn: {set: {v: v + kick}}}
        states: {x: {initial: 0, final: 1, rate: v}, v: {initial: 0, rate: 0}}
        time: {final: 2}
        minimize: {terminal: 'kick^2 - 2 * at(burn, t)'}""", -1, {"kick": 1, "burn": 1}),
    "a limit that falls at an event": ("""
        events: {zone: {when: x == 1}}
        states:
          x: {initial: 0, final: 3, rate: v}
          v: {initial: 0, rate: u, max: 'if_else(zone, 1, 5)'}
        controls: {u: {min: -1, max: 1}}
        time: {final: free}
        minimize: {terminal: t}""", 2 * math.sqrt(1.5) + 1, {"zone": 2 * math.sqrt(1.5) - 1}),
    "a sample and a jump at one time": ("""
        events: {halving: {time: 1, set: {x: x / 2}}}
        states: {x: {initial: 0, final: 2, rate: u}}
        controls: {u: {}}
        end_conditions: {before: 'at(1, x) == 2'}
        time: {final: 2}
        minimize: {running: u^2}""", 5, {"halving": 1}),
    "a linear table in time": ("""
        tables: {load: {x: [0, 0.3, 0.6, 1], y: [0, 1, 0.5, 2]}}
        states: {x: {initial: 0, final: 1, rate: v}, v: {initial: 0, final: 0, rate: u - load(t)}}
        controls: {u: {}}
        time: {final: 1}
        minimize: {running: u^2}""", 10.270825, {}),
    "a step table in hours": ("""
        tables: {price: {x: [0, 1, 2, 3], y: [1, 4, 2, 8], kind: step}}
        states: {x: {initial: 0, final: 1, rate: u}}
        controls: {u: {}}
        time: {final: 240}
        minimize: {running: 60 * price(t / 60) * u^2}""", 1 / 1.875, {}),
    "a bang that follows a linear price": ("""
        tables: {price: {x: [0, 1, 2, 3, 4], y: [-1, 1, -1, 3, 1]}}
        states: {x: {initial: 0, rate: u}}
        controls: {u: {min: 0, max: 1}}
        time: {final: 4}
        maximize: {running: price(t) * u}""", 0.5 + 1.125 + 2, {}),
    "a table in time, with a free final time": ("""
        tables:
          top:
            x: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12]
            y: [1, 2, 1, 2, 1, 2, 1, 2, 1, 2, 1, 2, 1]
        states: {x: {initial: 0, final: 3.625, rate: top(t) * u}}
        controls: {u: {min: 0, max: 1}}
        time: {final: free, guess: 11.5}
        minimize: {terminal: t}""", 2.5, {}),
    "a linear table in a state": ("""
        tables: {push: {x: [0, 1, 2, 4], y: [1, 2, 1, 3]}}
        states: {v: {initial: 0, final: 3, rate: push(v) * u}}
        controls: {u: {min: 0, max: 1}}
        time: {final: free}
        minimize: {terminal: t}""", 3 * math.log(2), {}),
    "a linear table in a state that turns back": ("""
        tables:
          well: {x: [-9, -1, -0.5, 0, 0.5, 1, 1.2, 9], y: [9, 1, 0.5, 0, -0.5, -1, -1.2, -9]}
        states: {x: {initial: -0.75, final: -0.75, rate: u}}
        controls: {u: {}}
        time: {final: 6}
        minimize: {running: u^2 + well(x)}""", 4.5 - 4.5, {}),
    "a step table in a state": ("""
        tables: {speed: {x: [0, 1, 2], y: [1, 2, 4], kind: step}}
        states: {x: {initial: 0, final: 3, rate: speed(x) * u}}
        controls: {u: {}}
        time: {final: 1}
        minimize: {running: u^2}""", 1.75**2, {}),
    "a cubic table in a state": ("""
        tables: {speed: {x: [0, 0.2, 0.5, 0.7, 1], y: [1, 2, 1.2, 3, 2], kind: cubic}}
        states: {x: {initial: 0, final: 1, rate: speed(x) * u}}
        controls: {u: {}}
        time: {final: 1}
        minimize: {running: u^2}""",
        quad(lambda x: 1 / CUBIC(x), 0, 1, points=CUBIC.x)[0] ** 2, {}),
    "a cubic table in time": ("""
        tables: {gain: {x: [0, 0.2, 0.5, 0.7, 1], y: [1, 2, 1.2, 3, 2], kind: cubic}}
        states: {x: {initial: 0, final: 1, rate: gain(t) * u}}
        controls: {u: {}}
        time: {final: 1}
        minimize: {running: u^2}""",
        1 / quad(lambda t: CUBIC(t) ** 2, 0, 1, points=CUBIC.x)[0], {}),
    "a cubic table in a control": ("""
        tables: {fuel: {x: [0, 1, 2, 3, 4], y: [0, 2, 12, 36, 80], kind: cubic}}
        states: {x: {initial: 0, final: 1.5, rate: u}}
        controls: {u: {min: 0, max: 4}}
        time: {final: 1}
        minimize: {running: fuel(u)}""", 1.5**2 + 1.5**3, {}),
}  # fmt: skip


@pytest.mark.parametrize("name", KNOWN)
def test_a_closed_form(name):
    text, objective, values = KNOWN[name]
    solution = ocp.solve(stated(text))
    assert solution.status == "extremal", solution
    assert solution.objective == pytest.approx(objective, rel=1e-9, abs=1e-10)
    assert solution.unknowns | solution.events == pytest.approx(values, abs=1e-7)
    assert solution.optimality == "local_optimum", solution
    assert solution.warnings == ()


def test_a_table_in_two_variables_is_the_bicubic_spline():
    x, y = np.array([0, 0.3, 0.5, 0.8, 1.0]), np.array([-1, 0, 0.4, 1, 1.5, 2.0])
    z = 2 + np.random.default_rng(3).uniform(size=(5, 6))
    problem = ocp.Problem()
    speed, known = problem.table("speed", x, y, z), RectBivariateSpline(x, y, z)
    s, u = problem.state("s", initial=0, final=1), problem.control("u")
    problem.dynamics(s=speed(s, 2 - 3 * s) * u)
    problem.time(final=1)
    problem.minimize(running=u**2)
    length = quad(lambda s: 1 / known(s, 2 - 3 * s)[0, 0], 0, 1, points=[*x, *(2 - y) / 3])[0]
    solution = ocp.solve(problem, starts=1)
    assert (solution.status, solution.warnings) == ("extremal", ())
    assert solution.objective == pytest.approx(length**2, rel=1e-9)


def test_hourly_prices_give_the_linear_programme():
    hours = 72
    prices = np.random.default_rng(1).uniform(20, 90, hours).round()
    problem = ocp.Problem()
    price = problem.table("price", range(hours), pd.Series(prices), kind="step")
    problem.state("E", initial=0, min=0, max=100)
    c, d = problem.control("c", min=0, max=50), problem.control("d", min=0, max=30)
    problem.dynamics(E=0.9 * c - d)
    problem.time(final=hours)
    problem.maximize(running=price(problem.t) * (d - c))
    stored = np.kron([0.9, -1], np.tri(hours))
    limits = {"A_ub": np.vstack([stored, -stored]), "b_ub": np.repeat([100, 0], hours)}
    known = linprog([*prices, *-prices], **limits, bounds=[(0, 50)] * hours + [(0, 30)] * hours)
    assert ocp.solve(problem).objective == pytest.approx(-known.fun, rel=1e-6)


def test_leaving_a_table_is_told_and_saved(cli, tmp_path):
    text = edited(KNOWN["a linear table in a state"][0], "final: 3", "final: 5")
    run = cli(scenario_of("\n" + text))
    (warning,) = run.solutions[0]["warnings"]
    assert warning.startswith("table push is read at x = 5, outside its range of 0 to 4")
    assert (run.code, warning in run.err) == (0, True)
    assert ocp.load(run.folder / "solution_optimal.json").warnings == (warning,)
    assert run.solutions[0]["objective"] == pytest.approx(4 * math.log(2), rel=1e-9)


MOVING = """
parameters: {s: 0.5, r: 2, T: 2}
unknowns: {k: }
tables: {price: {x: [0, 0.8, 1.6], y: [1, 3, 2], kind: step}}
events: {cut: {time: s, set: {x: x / r}}}
states: {x: {initial: 1, rate: u + k}}
controls: {u: {min: -0.3 - cut * r}}
end_conditions: {late: 'at(T - 0.9, x) == 0.2'}
time: {final: T}
minimize: {running: price(t) * u^2 + x^2, terminal: 'k^2 + integral(x) + at(cut, x)'}
"""


def test_sensitivities_reach_through_events_tables_and_samples():
    problem = stated(MOVING)
    solution = ocp.solve(problem, starts=1)
    for name, value in solution.parameters.items():
        low, high = (
            ocp.solve(problem, guess=solution, parameters={name: value + h}) for h in (-1e-4, 1e-4)
        )
        difference = (high.objective - low.objective) / 2e-4
        assert solution.sensitivities[name] == pytest.approx(difference, rel=1e-6)


@pytest.mark.parametrize(("name", "to"), [("s", 1.3), ("T", 1.5), ("T", 2.7)])
def test_a_study_carries_an_event_past_a_knot_or_a_sample(name, to):
    problem = stated(MOVING)
    path, alone = (
        ocp.follow(problem, name, to=to, starts=1),
        ocp.solve(problem, parameters={name: to}),
    )
    if path.stopped is None:
        assert path.solutions[-1].objective == pytest.approx(alone.objective, rel=1e-9)
    else:  # the cost jumps where the sample passes the cut
        assert path.values[-1] == pytest.approx(1.1, abs=1e-6)
    values = np.linspace(path.values[0], to, 4)
    swept = ocp.sweep(pickle.loads(pickle.dumps(problem)), {name: values}, starts=1)
    assert swept.solutions[-1].objective == pytest.approx(alone.objective, rel=1e-9)
    table = pd.DataFrame(swept.table())
    assert list(table["status"]) == ["extremal"] * 4
    assert table["best k"].iloc[-1] == pytest.approx(alone.unknowns["k"])
    assert list(table["time of cut"]) == pytest.approx(values if name == "s" else [0.5] * 4)


def test_each_stage_and_file_takes_such_a_problem(tmp_path):
    problem = stated(MOVING)
    direct = ocp.collocate(problem, starts=1)
    exact = ocp.shoot(problem, guess=direct)
    assert direct.objective == pytest.approx(exact.objective, rel=1e-6)
    assert (list(exact.final_state), list(exact.initial_costate)) == (["x"], ["x"])
    exact.save(tmp_path / "a.json")
    again = ocp.load(tmp_path / "a.json")
    assert (again.unknowns, again.events) == (exact.unknowns, {"cut": pytest.approx(0.5)})
    assert ocp.shoot(problem, guess=again).objective == pytest.approx(exact.objective, rel=1e-12)
    staged = ocp.fly(stated(KNOWN["two stages"][0]), structure=["max"])
    assert staged.objective == pytest.approx(KNOWN["two stages"][1], rel=1e-9)
    text, objective, _ = KNOWN["a bang that follows a linear price"]
    flown = ocp.fly(stated(text), structure=["min", "max", "min", "max"])
    assert flown.objective == pytest.approx(objective, rel=1e-9)


def test_vectors_and_matrices():
    A, B = np.array([[0, 1], [-2, -0.3]]), np.array([[0.0, 0.5], [1, 0]])
    problem = ocp.Problem()
    x, u = problem.state("x", size=2, initial=[1, 0]), problem.control("u", size=2, min=-9)
    P = problem.state("P", size=(2, 2), initial=np.array([[1, 2], [3, 4]]))
    shift = problem.unknown("shift", size=2, guess=np.zeros(2))
    problem.dynamics(x=A @ x + B @ u, P=A @ P)
    problem.constraint("box", x <= 5)
    problem.end_condition("same", shift == problem.at(1, x) - problem.initial(x))
    problem.time(final=40 / 3)
    S = solve_continuous_are(A, B, np.eye(2), np.eye(2))
    problem.minimize(running=ca.sumsqr(x) + ca.sumsqr(u), terminal=x.T @ S @ x)
    solution = ocp.solve(problem, starts=1)
    assert solution.objective == pytest.approx(S[0, 0], rel=1e-9)
    at_1 = expm(A - B @ B.T @ S)[:, 0]
    assert solution.state(1, x) == pytest.approx(at_1, abs=1e-8)
    assert solution.state([0, 1], "x")[:, 1] == pytest.approx(at_1, abs=1e-8)
    assert solution.state(1, x[1]) == solution.state(1, "x[1]") == pytest.approx(at_1[1])
    assert solution.state(1, P) == pytest.approx(expm(A) @ [[1, 2], [3, 4]], abs=1e-8)
    assert solution.state(1, "P").shape == (2, 2)
    assert solution.constraint(0, "box") == pytest.approx([-4, -5])
    assert solution.unknowns == pytest.approx({"shift[0]": at_1[0] - 1, "shift[1]": at_1[1]})


def test_the_examples_have_their_published_values():
    rocket, jet = (
        ocp.read_problem(SCENARIOS / f"{n}.yaml") for n in ("delta_iii", "supersonic_climb")
    )
    assert ocp.solve(rocket, starts=1).objective == pytest.approx(7529.712287, rel=1e-8)
    climb = ocp.solve(jet, starts=1)
    assert (climb.status, climb.optimality) == ("extremal", "local_optimum")
    assert climb.objective == pytest.approx(
        320.45, rel=2e-3
    )  # its tables are interpolated otherwise


BASE = """
states: {x: {initial: 0, final: 1, rate: u}}
controls: {u: {}}
time: {final: 1}
minimize: {running: u^2}
"""
REFUSED = [
    ("rate: u", "rate: 'u + if_else(t == 0.3, 1, 0)'", r"put at\(time, value\)"),
    ("time:", "constraints: {c: t == 0.3}\ntime:", r"put at\(time, value\)"),
    ("rate: u", "rate: u + integral(x)", r"the rate of x uses integral\(\)"),
    ("time:", "end_conditions: {c: 'at(0.5, u) == 1'}\ntime:", r"at\(\) uses u"),
    ("time:", "end_conditions: {c: 'at(x, x) == 1'}\ntime:", r"the time of at\(\) uses x"),
    ("time:", "end_conditions: {c: 'at(2, x) == 1'}\ntime:", "not before the final time 1"),
    ("time:", "events: {e: {time: -1}}\ntime:", "event e is at t = -1, which is not after"),
    ("time:", "events: {a: {time: 0.6}, b: {time: 0.3}}\ntime:", "b at t = 0.3 is listed after a"),
    ("time:", "events: {e: {time: 0.5, when: x == 1}}\ntime:", "both time and when"),
    ("time:", "events: {e: {when: x >= 1}}\ntime:", "needs an equation"),
    ("time:", "events: {e: {set: {y: 1}}}\ntime:", "unknown state 'y'"),
    ("time:", "events: {e: {set: {x: u}}}\ntime:", "u cannot be used here"),
    ("time:", "unknowns: {k: {min: 2, max: 1}}\ntime:", "unknown k has min 2 above its max 1"),
    ("time:", "tables: {f: {x: [0, 1, 1], y: [1, 2, 3]}}\ntime:", "x = 1 repeats"),
    ("time:", "tables: {f: {x: [0, 1], y: [1, 2, 3]}}\ntime:", "y has 3 values; expected 2"),
    ("time:", "tables: {f: {x: [0, 1], y: [1, a]}}\ntime:", "tables.f.y.1"),
    ("time:", "tables: {f: {x: a, y: b}}\ntime:", "x must be a list of numbers"),
    ("time:", "tables: {f: {x: [0, 1], y: [0, 1], z: [[1, 2], [3]]}}\ntime:", "all of one length"),
    ("time:", "tables: {f: {x: [0, 1], y: [0, 1], kind: spline}}\ntime:", "unknown kind"),
    ("time:", "tables: {f: {file: no.csv, x: a, y: b}}\ntime:", "cannot read"),
    ("u^2}", "u^2 + f}\ntables: {f: {x: [0, 1], y: [0, 1]}}", "f is a table"),
]


@pytest.mark.parametrize(("old", "new", "message"), REFUSED)
def test_a_wrong_statement_is_refused(old, new, message):
    with pytest.raises(ocp.InputError, match=message):
        ocp.solve(stated(edited(BASE, old, new)))


def test_an_instant_is_refused_in_python_too():
    problem = ocp.Problem()
    problem.state("x", initial=0)
    problem.dynamics(x=problem.control("u") + (problem.t == 0.3))
    problem.time(final=1)
    problem.minimize(running=1)
    with pytest.raises(ocp.InputError, match=r"put at\(time, value\)"):
        ocp.solve(problem)


def test_a_user_s_own_at_or_integral_stays_theirs():
    text = edited(BASE, "u^2}", "at * integral}\nparameters: {at: 3}\ndefine: {integral: u^2}")
    assert ocp.solve(stated(text)).objective == pytest.approx(3)
