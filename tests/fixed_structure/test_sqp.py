"""The SQP method on small programs whose minima and multipliers are known."""

import casadi as ca
import numpy as np
import pytest

from ocp.fixed_structure.program import Evaluation
from ocp.fixed_structure.sqp import Minimum, minimise


def program(count, formulas):
    """`formulas` gives the cost, what must be zero, and what must not be negative."""
    y = ca.SX.sym("y", count)
    cost, *rows = formulas(*ca.vertsplit(y))
    parts = [cost, *(ca.vertcat(ca.SX(0, 1), *group) for group in rows)]
    f = ca.Function("f", [y], [*parts, *(ca.jacobian(part, y) for part in parts)])

    def evaluate(at, _):
        cost, residual, room, gradient, *jacobians = (value.full() for value in f(at))
        values = cost.item(), residual.ravel(), room.ravel()
        return Evaluation(*values, [], np.zeros(0), gradient.ravel(), *jacobians)

    return evaluate


R = 0.5**0.5
# The program, the start, the minimum, and the inequalities' multipliers.
KNOWN = {
    "on a circle": (lambda x, y: (x + y, [x**2 + y**2 - 1], []), [1, -0.5], [-R, -R], []),
    "from near the maximum": (
        lambda x, y: (x + y, [x**2 + y**2 - 1], []),
        [0.7, 0.72],
        [-R, -R],
        [],
    ),
    "with a repeated equality": (
        lambda x, y: (x**2 + 2 * y**2, [x + y - 3, 2 * x + 2 * y - 6], []),
        [0, 0],
        [2, 1],
        [],
    ),
    "Rosenbrock's valley": (
        lambda x, y, z: ((1 - x) ** 2 + 100 * z**2, [z - y + x**2], []),
        [-1.2, 1, 0],
        [1, 1, 0],
        [],
    ),
    "in a disc": (
        lambda x, y, z: (z, [z - x - y], [1 - x**2 - y**2, x + 5]),
        [0.2, 0, 0],
        [-R, -R, -2 * R],
        [R, 0],
    ),
    "from outside the limits": (
        lambda x, y: ((x - 2) ** 2 + y**2, [x - y], [0.5 - x]),
        [3, 3],
        [0.5, 0.5],
        [2],
    ),
    "with an idle limit": (
        lambda x, y: ((x - 2) ** 2 + y**2, [x - y], [1.5 - x]),
        [1.5, 1.5],
        [1, 1],
        [0],
    ),
    "with no freedom": (lambda x, y: (x, [x * y - 2, x - 2 * y], [x]), [3, 2], [2, 1], [0]),
}


@pytest.mark.parametrize("name", KNOWN)
def test_a_known_minimum_is_found(name):
    formulas, start, expected, multipliers = KNOWN[name]
    found = minimise(program(len(start), formulas), np.array(start, float))
    assert found.optimal
    assert found.y == pytest.approx(expected, abs=1e-8)
    assert found.multipliers == pytest.approx(multipliers, abs=1e-6)


def test_hock_and_schittkowski_71():
    def formulas(a, b, c, d):
        bounds = [room for y in (a, b, c, d) for room in (y - 1, 5 - y)]
        sphere = a**2 + b**2 + c**2 + d**2 - 40
        return a * d * (a + b + c) + c, [sphere], [a * b * c * d - 25, *bounds]

    found = minimise(program(4, formulas), np.array([1.0, 5, 5, 1]))
    assert found.optimal
    assert found.at.cost == pytest.approx(17.0140173, abs=1e-7)
    assert found.y == pytest.approx([1, 4.7429996, 3.8211500, 1.3794083], abs=1e-6)


def test_a_neighbouring_optimum_saves_work():
    formulas, _, expected, multipliers = KNOWN["in a disc"]
    evaluate, calls = program(3, formulas), []

    def work(near):
        calls.clear()
        counted = lambda y, derivatives: calls.append(y) or evaluate(y, derivatives)
        found = minimise(counted, np.array([-0.72, -0.69, -1.4]), near)
        assert found.optimal
        assert found.y == pytest.approx(expected, abs=1e-8)
        return len(calls)

    assert work(Minimum(None, None, True, np.array(multipliers))) < work(None)


@pytest.mark.parametrize(
    "formulas",
    [lambda x, y: (x, [x**2 + y**2 + 1], []), lambda x, y: (x, [x - y], [])],
    ids=["equalities with no root", "no lower bound"],
)
def test_a_program_with_no_minimum_is_not_called_optimal(formulas):
    assert not minimise(program(2, formulas), np.array([1.0, 0.5])).optimal
