"""Problems that call CasADi functions, against closed forms."""

import pickle

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

import ocp
from ocp.statement.expansion import expanded
from ocp.statement.graph import KINKS, Graph
from ocp.statement.interpolants import MOST_VALUES
from ocp.statement.model import model_of

GRID = np.linspace(-3, 3, 7)
LONG = np.linspace(-3, 3, MOST_VALUES + 1)
A, B = ca.SX.sym("a"), ca.SX.sym("b")
X, Y = ca.MX.sym("X"), ca.MX.sym("Y")
CLOSED = {"never_inline": True}


def interpolant(kind, f, count=1, **options):
    values = f(*np.meshgrid(*[GRID] * count, indexing="ij")).ravel(order="F")
    return ca.interpolant("table", kind, [GRID] * count, values, options)


class Square(ca.Callback):
    def __init__(self, **options):
        super().__init__()
        self.construct("square", options)

    def eval(self, arguments):
        return [arguments[0] ** 2]


def steered(running=lambda x, u: 0, terminal=lambda x: 0, initial=1, limit=2):
    """x' = u over a unit of time, with its cost weighted by a parameter."""
    problem = ocp.Problem()
    x, u = problem.state("x", initial=initial), problem.control("u", min=-limit, max=limit)
    problem.dynamics(x=u)
    problem.time(final=1)
    weight = problem.parameter("weight", 1)
    problem.minimize(running=weight * running(x, u), terminal=weight * terminal(x))
    return problem


def squares(x, u):
    """Each is x^2 + u^2, whose least integral from x = 1 is tanh(1)."""
    spline = interpolant("bspline", lambda a, b, c: a**2 + b**2 * c, 3)
    both = ca.Function("both", [A, B], [A - B, ca.vertcat(A**2, B**2)], CLOSED)
    inner = ca.Function("inner", [X, Y], [ca.vertcat(X, both(X, Y)[1])], CLOSED)
    root = ca.rootfinder("root", "newton", ca.Function("g", [A, B], [A - B**2]))
    flow = ca.integrator("flow", "rk", {"x": A, "p": B, "ode": B**2}, 0, 1)
    solved = ca.solve(ca.diag(ca.vertcat(1 / (1 + X**2), 1)), ca.MX.ones(2), "qr")
    return {
        "spline": spline(ca.vertcat(x, u, 1)),
        "two splines": interpolant("bspline", np.square)(x)
        + interpolant("bspline", lambda a: 2 * a**2)(u) / 2,
        "sx": ca.sum1(both(x, u)[1]),
        "mx": ca.sum1(inner(x, u)[1:]),
        "rootfinder": root(0, x) + u**2,
        "integrator": flow(x0=u**2, p=x)["xf"],
        "linear solve": ca.Function("solved", [X], [solved], CLOSED)(x)[0] - 1 + u**2,
        "a norm under a spline": spline(ca.vertcat(ca.hypot(x, u), 0, 1)),
    }


@pytest.mark.parametrize("kind", squares(A, B))
def test_a_smooth_call_gives_the_exact_extremal(kind):
    solution = ocp.solve(steered(lambda x, u: squares(x, u)[kind]), starts=1)
    assert (solution.status, solution.optimality) == ("extremal", "local_optimum")
    assert solution.objective == pytest.approx(np.tanh(1), rel=1e-8)


@pytest.mark.parametrize("kind", ["spline", "rootfinder"])
def test_such_a_problem_is_pickled_swept_and_saved(kind, tmp_path):
    problem = pickle.loads(pickle.dumps(steered(lambda x, u: squares(x, u)[kind])))
    found = ocp.sweep(problem, {"weight": [1, 2, 3]}).solutions
    assert [s.objective for s in found] == pytest.approx(np.tanh(1) * np.array([1, 2, 3]))
    found[1].save(tmp_path / "solution.json")
    assert ocp.load(tmp_path / "solution.json").objective == found[1].objective


KINKED = {  # each is abs(a) on the grid
    "linear": lambda a: interpolant("linear", np.abs)(a),
    "linear in three": lambda a: interpolant("linear", lambda a, b, c: abs(c) * b, 3)(
        ca.vertcat(0, 1, a)
    ),
    "linear and long": ca.interpolant("long", "linear", [LONG], np.abs(LONG)),
    "a spline of degree one": lambda a: interpolant("bspline", np.abs, degree=[1])(a),
    "sx": ca.Function("kinked", [A], [ca.fabs(A)], CLOSED),
    "mx": ca.Function("kinked", [X], [ca.fabs(X)], CLOSED),
    "rootfinder": lambda a: ca.rootfinder(
        "root", "newton", ca.Function("g", [A, B], [A - ca.fabs(B)])
    )(0, a),
    "hypot": lambda a: ca.hypot(a, 0),
}


@pytest.mark.parametrize("kind", KINKED)
def test_a_kink_under_a_call_is_not_taken_for_smooth(kind):
    model = model_of(steered(lambda x, u: KINKED[kind](u) + x))
    assert model.kinks == ("u",)
    assert not model.linear.any()
    assert not model.has_kink_in_a_state
    assert model_of(steered(lambda x, u: KINKED[kind](x) + u)).has_kink_in_a_state


@pytest.mark.parametrize("kind", ["linear", "sx"])
def test_a_kink_in_a_control_is_approximate(kind):
    # The costate is 2 (1 - t), so u is -1 until t = 1/2 and then rests on the kink.
    solution = ocp.solve(steered(lambda x, u: KINKED[kind](u) + 2 * x, limit=1), starts=1)
    assert solution.status == "approximate"
    assert solution.objective == pytest.approx(1.75, abs=max(1e-4, solution.error))


@pytest.mark.parametrize(
    ("kind", "verdict"), [("linear", "local_optimum"), ("linear and long", "undecided")]
)
def test_a_kink_in_a_state_is_crossed(kind, verdict):
    # x falls from 0.1 through the kink at time s, with u' = 1/2 before it and -1/2 after.
    def cost(s):
        a, b = -0.1 / s - s / 4, 1 - s
        before = ((a + s / 2) ** 3 - a**3) * 2 / 3 + 0.1 * s + a * s**2 / 2 + s**3 / 12
        v = -1.5 + b / 2
        return (
            before + (v**3 + 1.5**3) * 2 / 3 - (v * b**2 / 2 - b**3 / 12) + 3 * (v * b - b**2 / 4)
        )

    best = minimize_scalar(cost, bounds=(0.01, 0.5), options={"xatol": 1e-12}).fun
    problem = steered(lambda x, u: KINKED[kind](x) + u**2, lambda x: 3 * x, initial=0.1)
    solution = ocp.solve(problem, starts=1)
    assert solution.objective == pytest.approx(best, abs=max(1e-7, solution.error or 0))
    assert solution.optimality == verdict  # it needs the kink's curvature


@pytest.mark.parametrize("kink", [ca.fabs, KINKED["sx"], KINKED["linear and long"]])
def test_the_top_of_a_kink_in_the_terminal_cost_is_no_optimum(kink):
    problem = steered(lambda x, u: u**2, lambda x: -kink(x), initial=0)
    solution = ocp.solve(problem, starts=1)
    assert solution.optimality != "local_optimum" or solution.objective == pytest.approx(-0.25)


def test_hypot_is_a_norm():
    found = [
        ocp.solve(steered(lambda x, u, norm=norm: norm(x, u), initial=0), starts=1)
        for norm in (ca.hypot, lambda x, u: ca.norm_2(ca.vertcat(x, u)))
    ]
    assert (found[0].status, found[0].objective) == (found[1].status, found[1].objective)


def test_remainder_is_a_step():
    assert model_of(steered(lambda x, u: ca.remainder(u, 1))).kinks == ("u",)
    assert model_of(steered(lambda x, u: ca.remainder(x, 1) + u**2)).has_step


def test_a_call_is_taken_in_limits_and_at_the_end():
    cube = interpolant("bspline", lambda a, b, c: a**3 + b * c, 3)
    problem = ocp.Problem()
    x, u = problem.state("x", initial=0), problem.control("u")
    problem.dynamics(x=u)
    problem.time(final=1)
    problem.constraint("speed", cube(ca.vertcat(u, u, 1)) <= 1)
    problem.minimize(running=u**2, terminal=cube(ca.vertcat(0, x, -2)))
    most = brentq(lambda u: u**3 + u - 1, 0, 1)
    solution = ocp.solve(problem, starts=1)
    assert (solution.status, solution.structure) == ("extremal", ("speed",))
    assert solution.objective == pytest.approx(most**2 - 2 * most)


def test_expansion_keeps_values_and_untouched_nodes():
    sparse = ca.SX.sym("s", ca.Sparsity.lower(2))
    table, kept = interpolant("linear", np.square), ca.sin(A * B)
    f = ca.Function("f", [sparse, B], [sparse @ sparse, 3, B, ca.hypot(table(B), B)], CLOSED)
    given = ca.SX(sparse.sparsity(), ca.vertcat(A, kept, 2))
    stated = ca.vertcat(kept, *map(ca.vec, f(given, A)), table(ca.hypot(A, B)))
    found = expanded(stated, "it")
    assert ca.is_equal(found[0], kept)
    assert expanded(kept, "it") is kept
    assert ca.OP_HYPOT not in Graph(found).operations
    values = ca.Function("values", [A, B], [stated, found])(0.7, 1.9)
    assert values[1].full() == pytest.approx(values[0].full())


@pytest.mark.parametrize("sizes", [(2,), (9,), (3, 5), (4, 2, 3)])
def test_a_linear_interpolant_is_written_out_with_its_values_inside_and_outside(sizes):
    random, x = np.random.default_rng(0), ca.SX.sym("x", len(sizes))
    axes = [np.cumsum(random.uniform(0.1, 1, size)) for size in sizes]
    table = ca.interpolant("table", "linear", axes, random.normal(size=2 * np.prod(sizes)))
    found = expanded(table(x), "it")
    assert ca.OP_CALL not in Graph(found).operations
    points = random.uniform(-1, 5, (len(sizes), 200))
    assert ca.Function("f", [x], [found])(points).full() == pytest.approx(table(points).full())


def test_a_spline_is_smooth_only_if_it_is_cubic():
    for degree, has_kinks in ((1, True), (3, False), (5, False)):
        spline = interpolant("bspline", np.sin, degree=[degree])
        assert Graph(expanded(spline(A), "it")).applies(KINKS, A) == has_kinks


def test_a_callback_needs_derivatives_and_stays_in_its_process():
    without, with_differences = Square(), Square(enable_fd=True)
    with pytest.raises(ocp.InputError, match=r"running cost calls the function 'square', which"):
        steered(lambda x, u: without(x))
    problem = steered(lambda x, u: with_differences(x) + u**2)
    found = ocp.collocate(problem, starts=1, intervals=10)
    assert found.objective == pytest.approx(np.tanh(1), rel=1e-4)
    with pytest.raises(ocp.InputError, match="cannot be sent to another process"):
        pickle.dumps(problem)


def test_a_call_that_fails_is_named():
    equation = ca.Function("g", [A, B], [A**2 + B**2 + 1])
    root = ca.rootfinder("root", "newton", equation, {"max_iter": 2, "error_on_fail": True})
    with pytest.raises(ocp.SolveError, match="the function 'root' failed"):
        ocp.solve(steered(lambda x, u: root(0.3, x) + u**2), starts=1)


@pytest.mark.parametrize(
    "use",
    [
        lambda p: p.dynamics(x=X),
        lambda p: p.minimize(running=X),
        lambda p: p.constraint("c", X <= 1),
        lambda p: p.state("y", guess=X),
        lambda p: p.state("y", size=2, initial=ca.vertcat(X, Y)),
        lambda p: p.integral(X),
    ],
)
def test_mx_is_refused_with_its_remedy(use):
    with pytest.raises(ocp.InputError, match=r"is an MX expression.*never_inline"):
        use(steered())
