"""The second-order verdict and the sensitivities, against closed forms and finite differences."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq
from support import edited, stated

import ocp

HARMONIC = """
parameters: {T: 2}
states: {x: {initial: 0, final: 0, rate: u}}
controls: {u: {min: -1, max: 1}}
time: {final: T}
minimize: {running: u^2 - x^2}
"""
ALY_CHAN = """
parameters: {T: 1}
states: {x: {initial: 0, rate: v}, v: {initial: 0, rate: u}}
controls: {u: {min: -1, max: 1}}
time: {final: T}
minimize: {running: v^2 - x^2}
"""
GREAT_CIRCLE = """
parameters: {T: 2}
states:
  lat: {initial: 0, final: 0, min: -0.5, max: 0.5, rate: sin(u)}
  lon: {initial: 0, final: T, rate: cos(u) / cos(lat)}
controls: {u: {guess: 0}}
time: {final: free, guess: 2}
minimize: {terminal: t}
"""
CATENOID = """
parameters: {L: 0.5}
states: {r: {initial: 1, final: 1, rate: u, guess: GUESS}}
controls: {u: {}}
time: {initial: -L, final: L}
minimize: {running: r * sqrt(1 + u^2)}
"""
CONJUGATE = {
    "harmonic": (HARMONIC, math.pi, "regular"),
    "singular": (ALY_CHAN, math.pi / 2, "singular"),
    "great circle": (GREAT_CIRCLE, math.pi, "regular"),
}


@pytest.mark.parametrize("name", CONJUGATE)
def test_the_verdict_turns_at_a_conjugate_point(name):
    text, known, arc = CONJUGATE[name]
    problem = stated(text)
    first = ocp.solve(problem)
    for share, verdict in ((0.99, "local_optimum"), (1.01, "not_optimal")):
        found = ocp.shoot(problem, guess=first, structure=[arc], parameters={"T": share * known})
        assert (found.status, found.optimality) == ("extremal", verdict)
        assert (found.optimality_margin > 0) == (share < 1)
    at_it = ocp.shoot(problem, guess=first, structure=[arc], parameters={"T": known * (1 - 1e-10)})
    assert at_it.optimality == "undecided"
    assert "conjugate point" in at_it.optimality_reason


@pytest.mark.parametrize("name", CONJUGATE)
def test_follow_locates_a_conjugate_point(name):
    text, known, _ = CONJUGATE[name]
    path = ocp.follow(stated(text), "T", to=1.1 * known)
    assert path.changes[0].conjugate
    assert path.changes[0].parameters["T"] == pytest.approx(known, abs=1e-6)
    assert all(solution.optimality != "not_optimal" for solution in path.solutions)


def past_pi(T):
    s = brentq(lambda s: s + 1 / math.tan(s) - T / 2, 1e-3, math.pi / 2)
    return -2 / math.tan(s) ** 3 / 3


def test_follow_goes_on_along_the_branch_that_minimises():
    path = ocp.follow(stated(HARMONIC), "T", to=5)
    assert path.stopped is None
    assert "conjugate point" in repr(path)
    for T, solution in zip(path.values, path.solutions, strict=True):
        assert solution.objective == pytest.approx(past_pi(T) if math.pi < T else 0, abs=1e-9)


def test_follow_stops_at_a_conjugate_point_with_no_optimum_beyond():
    path = ocp.follow(stated(edited(HARMONIC, "{min: -1, max: 1}", "{}")), "T", to=4)
    assert "conjugate point" in path.stopped
    assert path.values[-1] == pytest.approx(math.pi, abs=1e-6)


def test_the_catenoid_folds_where_its_two_branches_meet():
    s = brentq(lambda s: s * math.tanh(s) - 1, 1, 2)
    fold = s / math.cosh(s)
    path = ocp.follow(stated(edited(CATENOID, "GUESS", "1")), "L", to=0.7)
    assert path.values[-1] == pytest.approx(fold, abs=1e-6)
    # With the waist held where it belongs, a solve gives the guess for each branch.
    for low, high, verdict in ((0.1, s, "local_optimum"), (s, 5, "not_optimal")):
        L = 0.99 * fold
        waist = L / brentq(lambda s, L=L: s / math.cosh(s) - L, low, high)
        shape = f"{waist} * cosh(t / {waist})"
        held = edited(CATENOID, "GUESS", shape, "u^2)", f"u^2) + 50 * (r - {shape})^2")
        guess = ocp.solve(stated(held), parameters={"L": L}, starts=1)
        problem = stated(edited(CATENOID, "GUESS", "1"))
        found = ocp.shoot(problem, guess=guess, structure=["regular"], parameters={"L": L})
        assert found.state(0.0, "r") == pytest.approx(waist, abs=1e-8)
        assert found.optimality == verdict


SAWTOOTH = """
parameters: {k: 0}
states: {x: {initial: 0, final: 0, rate: u}}
controls: {u: {min: -1, max: 1}}
time: {final: 4}
minimize: {running: -x^2 - k * x * sin(pi * t / 2)}
"""


def test_a_switch_too_many_is_not_optimal_and_solve_leaves_it():
    problem = stated(SAWTOOTH)
    pulled = ocp.solve(problem, parameters={"k": 30})
    extra = ocp.shoot(problem, guess=pulled, structure=["max", "min", "max"])
    assert extra.objective == pytest.approx(-4 / 3, rel=1e-10)
    assert (extra.status, extra.optimality) == ("extremal", "not_optimal")
    best = ocp.solve(problem, guess=extra)
    assert best.objective == pytest.approx(-16 / 3, rel=1e-10)
    assert best.optimality == "local_optimum"


def test_solve_leaves_a_saddle_that_it_starts_on():
    problem = stated(HARMONIC)
    found = ocp.solve(problem, parameters={"T": 3.5}, guess=ocp.solve(problem))
    assert found.objective == pytest.approx(past_pi(3.5), rel=1e-9)


# Each ends with y at the parameter `a`, and has the terminal cost END.
KINDS = {
    "bang": """
        parameters: {a: 0.3, b: 1, c: 0.5}
        states:
          y: {initial: 1, final: a, rate: v}
          v: {initial: c, rate: u - sin(y)}
        controls: {u: {min: -b, max: 1}}
        time: {final: 2.5}
        minimize: {terminal: v + END}""",
    "singular and boundary": """
        parameters: {a: 0.6, b: 0.1, c: 310}
        states:
          r: {initial: 1, rate: v}
          v: {initial: 0, max: b, rate: (3.5 * u - c * v^2 * exp(-500 * (r - 1))) / y - 1 / r^2}
          y: {initial: 1, final: a, rate: -7 * u}
        controls: {u: {min: 0, max: 1}}
        time: {final: free, guess: 0.2}
        minimize: {terminal: -r + END}""",
    "regular and saturated": """
        parameters: {a: 1, b: 1.3, c: 2}
        states: {y: {initial: 0, final: a, rate: u - y^2 / 2}}
        controls: {u: {max: b}}
        time: {initial: b - 1.3, final: c / 2}
        minimize: {running: u^2 + c * y^2, terminal: END}""",
    "mixed limit": """
        parameters: {a: 1, b: 2.3, c: 2}
        states: {y: {initial: 0, final: a, rate: u + w * cos(y)}}
        controls: {u: {}, w: {}}
        constraints: {effort: u^2 + w + y <= b}
        time: {final: 1}
        minimize: {running: u^2 + w^2 + 3 * c * y^2, terminal: END}""",
    "two limits cross": """
        parameters: {a: 1.33, b: 1, c: 0.4}
        states:
          y: {initial: 0, final: a, rate: v}
          v: {initial: 0, rate: u - v^2 / 10}
        controls: {u: {max: b}}
        constraints: {power: u * v <= c}
        time: {final: 2}
        minimize: {running: u^2 / 10, terminal: END}""",
    "a limit is left along a mixed one": """
        parameters: {a: 2.1, b: 0.8, c: 1}
        states:
          y: {initial: 0, final: a, rate: v}
          v: {initial: 0, rate: u - v / 2}
        controls: {u: {}}
        constraints: {speed: v <= b, grip: u + y^2 / 4 + v / 4 <= 1.2 * c}
        time: {final: 3.2}
        minimize: {running: u^2, terminal: END}""",
    "limit of order two": """
        parameters: {a: -1, b: 0.1, c: 1}
        states:
          x: {initial: 0, final: 0, rate: y}
          y: {initial: c, final: a, rate: u}
        controls: {u: {}}
        constraints: {wall: x + x^2 <= b}
        time: {final: 1}
        minimize: {running: u^2 / 2 - 20 * x, terminal: END}""",
    "touch": """
        parameters: {a: -1, b: 0.25, c: 0.9}
        states:
          x: {initial: 0, final: 0, rate: y}
          y: {initial: c, final: a, rate: u}
        controls: {u: {}}
        constraints: {wall: x + x^2 <= b}
        time: {final: 1}
        minimize: {running: u^2 / 2, terminal: END}""",
    "seam": """
        parameters: {a: 1, b: 0.5, c: 2}
        states:
          x: {initial: 0, final: 1, rate: 'cos(u) * if_else(fast, c, 1)'}
          y: {initial: 0, final: a, rate: 'sin(u) * if_else(fast, c, 1)'}
        controls: {u: {guess: 0.7}}
        seams: {fast: x + y^2 / 4 >= b}
        time: {final: free, guess: 1}
        minimize: {terminal: t + END}""",
    "seam in the cost": """
        parameters: {a: 1, b: 0.2, c: 2}
        states: {y: {initial: -1, final: a, rate: u}}
        controls: {u: {}}
        seams: {up: y >= b}
        time: {final: 1}
        minimize: {running: u^2 + c * (2 * up - 1) * (y - b), terminal: END}""",
    "kink": """
        parameters: {a: 1, b: 0.2, c: 2}
        states: {y: {initial: -1, final: a, rate: u}}
        controls: {u: {}}
        time: {final: 1}
        minimize: {running: u^2 + c * abs(y - b), terminal: END}""",
    "end inequality": """
        parameters: {a: 1, b: 1.1, c: 2}
        states:
          x: {rate: y}
          y: {initial: 0, final: a, rate: u}
        controls: {u: {}}
        end_conditions: {ring: x^2 + initial(x)^2 <= b}
        time: {final: 1}
        minimize: {running: u^2, terminal: -c * x + END}""",
    "two switches at once": """
        parameters: {a: 0, b: 1, c: 1}
        states:
          y: {initial: 0, final: a, rate: u + w / 2}
          x: {initial: 0, final: 0, rate: w}
        controls: {u: {min: -1, max: b}, w: {min: -1, max: 1}}
        time: {final: 2}
        minimize: {running: -c * y - x + y^2 / 10, terminal: END}""",
    "discounted": """
        parameters: {a: 1, b: 0.5, c: 2}
        states: {y: {initial: 2, final: a, rate: sqrt(y) - u}}
        controls: {u: {min: 0.1, guess: 1}}
        time: {final: 14}
        minimize: {running: -exp(-b * t) * log(c * u), terminal: END}""",
}
ARCS = {
    "singular and boundary": {"singular", "v_max"},
    "regular and saturated": {"regular", "max"},
    "mixed limit": {"regular/regular", "effort/regular"},
    "two limits cross": {"max", "power", "regular"},
    "a limit is left along a mixed one": {"speed", "grip"},
    "limit of order two": {"regular", "wall"},
    "two switches at once": {"max/max", "min/min"},
}


def nearby(problem, solution, name, step):
    values = dict(solution.parameters)
    return ocp.shoot(problem, guess=solution, parameters=values | {name: values[name] + step})


@pytest.mark.parametrize("kind", KINDS)
def test_sensitivities_agree_with_finite_differences(kind):
    problem, rng = stated(edited(KINDS[kind], "END", "0")), np.random.default_rng(13)
    declared = ocp.solve(problem, starts=1)
    assert ARCS.get(kind, set()) <= set(declared.structure)
    values = {
        name: v * rng.uniform(0.98, 1.02) + 0.01 * (not v)
        for name, v in declared.parameters.items()
    }
    solution = ocp.solve(problem, guess=declared, parameters=values)
    assert list(solution.sensitivities) == ["a", "b", "c"]
    for name, slope in solution.sensitivities.items():
        h = 1e-4 * abs(values[name])
        low, high = (nearby(problem, solution, name, step).objective for step in (-h, h))
        assert slope == pytest.approx((high - low) / (2 * h), rel=1e-6, abs=1e-8), name


@pytest.mark.parametrize("kind", KINDS)
def test_the_second_variation_is_the_curvature_of_the_least_cost(kind):
    """With V(a) the least cost to y = a, free y and add `-V'(a) (y - a) - k (y - a)^2 / 2`. The
    extremal stays, and is an optimum just while k < V''(a)."""
    problem = stated(edited(KINDS[kind], "END", "0"))
    fixed = ocp.solve(problem, starts=1)
    assert fixed.optimality == "local_optimum"
    low, high = (nearby(problem, fixed, "a", step).sensitivities["a"] for step in (-1e-4, 1e-4))
    slope, curvature = fixed.sensitivities["a"], (high - low) / 2e-4
    end = f"({-slope!r}) * (y - a) - k * (y - a)^2 / 2"
    freed = stated(edited(KINDS[kind], "END", end, "final: a, ", "", "{a:", "{k: 0, a:"))
    for share in (-0.1, -1e-4, 1e-4, 0.1):
        found = ocp.shoot(freed, guess=fixed, parameters={"k": curvature + share * abs(curvature)})
        assert found.objective == pytest.approx(fixed.objective, rel=1e-9)
        assert found.optimality_margin * share < 0
        if abs(share) == 0.1:
            assert found.optimality == ("local_optimum" if share < 0 else "not_optimal")


def at_rest(text, **parameters):
    """The verdict on x = 0, whatever the parameters make of it."""
    problem = stated(text)
    return ocp.shoot(
        problem, guess=ocp.solve(problem), structure=["regular"], parameters=parameters
    )


def test_a_narrow_well_beside_a_state_at_rest_is_seen():
    # A well of area A at the middle of [0, 1] holds a conjugate point from A = 4.
    text = edited(
        HARMONIC, "T: 2", "A: 0", "final: T", "final: 1",
        "- x^2", "- A * x^2 * exp(-((t - 0.49) / 0.001)^2) / (0.001 * sqrt(pi))",
    )  # fmt: skip
    assert at_rest(text, A=3.9).optimality == "local_optimum"
    assert at_rest(text, A=4.1).optimality == "not_optimal"


def test_a_boundary_layer_of_the_variations_is_resolved():
    # The least of the integral is sqrt(e) x(T)^2.
    text = edited(
        HARMONIC, "T: 2", "k: 0", "final: 0, ", "", "final: T", "final: 1",
        "u^2 - x^2", "1e-6 * u^2 + x^2, terminal: -k * x^2",
    )  # fmt: skip
    assert at_rest(text, k=0.99e-3).optimality == "local_optimum"
    assert at_rest(text, k=1.01e-3).optimality == "not_optimal"


def test_a_chain_of_many_steps_keeps_the_sign_of_its_least_eigenvalue():
    # The oscillator, which costs nothing, needs over a hundred steps.
    problem = stated("""
    parameters: {k: 0, w: 0}
    states:
      x: {initial: 0, final: 0, rate: u}
      y: {initial: 0, rate: w * z + x}
      z: {initial: 0, rate: -w * y}
    controls: {u: {min: -1, max: 1}}
    time: {final: pi}
    minimize: {running: u^2 - k * x^2}
    """)
    first = ocp.solve(problem)
    for k, sign in ((1 - 1e-6, 1), (1 + 1e-6, -1), (500, -1)):
        found = ocp.shoot(
            problem, guess=first, structure=["regular"], parameters={"k": k, "w": 100}
        )
        assert found.optimality_margin * sign > 0


def test_periodic_ends_are_varied_together():
    text = edited(
        HARMONIC, "T: 2", "k: -1", "initial: 0, final: 0, ", "", "- x^2}", "- k * x^2}",
        "time: {final: T}", "time: {final: 1}\nend_conditions: {loop: x == initial(x)}",
    )  # fmt: skip
    assert at_rest(text, k=-0.1).optimality == "local_optimum"
    assert at_rest(text, k=0.1).optimality == "not_optimal"
    assert at_rest(text, k=0).optimality == "undecided"


def test_a_switch_that_can_be_born_at_the_end_is_counted():
    text = """
    parameters: {k: 0}
    states: {x: {initial: 0, rate: u}}
    controls: {u: {min: -1, max: 1}}
    time: {final: 1}
    minimize: {running: -x, terminal: -k * (x - 1)^2}
    """
    # Switching for the last s costs s^2 (1 - 4 k).
    problem = stated(text)
    first = ocp.solve(problem)
    for k, verdict in ((0.24, "local_optimum"), (0.26, "undecided")):
        found = ocp.shoot(problem, guess=first, structure=["max"], parameters={"k": k})
        assert found.optimality == verdict


def test_a_limit_with_no_multiplier_leaves_a_descent_in_doubt():
    problem = stated(edited(HARMONIC, "rate: u}", "min: 0, rate: u}"))
    guess = ocp.solve(stated(edited(HARMONIC, "rate: u}", "min: -9, rate: u}")))
    found = ocp.shoot(problem, guess=guess, parameters={"T": 4})
    assert found.objective == pytest.approx(0, abs=1e-12)
    assert found.optimality == "undecided"
    assert "a limit may forbid" in found.optimality_reason


def test_only_an_extremal_has_a_verdict_and_it_is_saved(rocket, launch, tmp_path):
    grid = ocp.collocate(rocket, guess=launch, intervals=30)
    assert (grid.optimality, grid.sensitivities) == ("undecided", {})
    assert grid.optimality_reason == "only an extremal is tested"
    launch.save(tmp_path / "a.json")
    again = ocp.load(tmp_path / "a.json")
    assert (again.optimality, again.optimality_reason) == ("local_optimum", None)
    assert again.optimality_margin == launch.optimality_margin > 0
    assert again.sensitivities == launch.sensitivities != {}


def test_a_convex_problem_with_a_very_short_boundary_arc_is_no_saddle():
    solution = ocp.solve(
        stated("""
        states:
          d: {initial: 25, rate: 10 + 2 * sin(t / 2) - v}
          v: {initial: 14, min: 0, rate: u}
        controls: {u: {min: -3, max: 1.5}}
        constraints: {gap: d >= v / 2}
        time: {final: 20}
        minimize: {running: u^2 + 0.1 * (v - 14)^2}""")
    )
    assert (solution.optimality, solution.structure) == (
        "local_optimum",
        ("regular", "gap", "regular"),
    )
