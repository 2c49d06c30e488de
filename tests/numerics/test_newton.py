"""Newton's method on systems with known roots, and each way in which it ends."""

from types import SimpleNamespace

import numpy as np
import pytest

from ocp.numerics.factor import dense_factor
from ocp.numerics.newton import bracketed_root, newton


def solved(residual, jacobian, y, **options):
    with np.errstate(all="ignore"):
        return newton(
            lambda y: SimpleNamespace(residual=np.array(residual(*y), float)),
            lambda y: dense_factor(np.array(jacobian(*y), float)),
            np.array(y, float),
            **options,
        )


CIRCLE = lambda x, y: [x**2 + y**2 - 4, x - y], lambda x, y: [[2 * x, 2 * y], [1, -1]]


def test_it_converges_fast_to_a_simple_root():
    root = solved(*CIRCLE, [2, 1])
    assert root.converged
    assert root.y == pytest.approx([2**0.5] * 2, abs=1e-12)
    assert root.history[0] == 1
    assert root.jacobians <= 4 < len(root.history) <= 10


def test_the_factor_of_a_nearby_jacobian_is_enough():
    near = dense_factor(np.array(CIRCLE[1](1.41, 1.41)))
    root = solved(*CIRCLE, [1.42, 1.41], factor=near)
    assert (root.converged, root.jacobians) == (True, 0)
    assert root.y == pytest.approx([2**0.5] * 2, abs=1e-11)


def test_a_misleading_factor_is_replaced():
    root = solved(*CIRCLE, [2, 1], factor=dense_factor(-np.array(CIRCLE[1](2.0, 1.0))))
    assert root.y == pytest.approx([2**0.5] * 2, abs=1e-12)


@pytest.mark.parametrize(
    ("residual", "slope", "start", "expected"),
    [
        (np.arctan, lambda x: 1 / (1 + x**2), 10, 0),  # whole steps diverge beyond 1.39
        (np.log, lambda x: 1 / x, 2.9, 1),  # a whole step leaves the domain
        (lambda x: x - 1e4, lambda x: 1, 0, 1e4),  # far beyond the first reach
    ],
)
def test_damping_reaches_a_far_root(residual, slope, start, expected):
    root = solved(lambda x: [residual(x)], lambda x: [[slope(x)]], [start])
    assert root.converged
    assert root.y == pytest.approx([expected], abs=1e-11)


def test_rows_that_repeat_each_other_do_no_harm():
    root = solved(
        lambda x, y: [*CIRCLE[0](x, y), x**2 - y**2, 3 * (x - y)],
        lambda x, y: [*CIRCLE[1](x, y), [2 * x, -2 * y], [3, -3]],
        [2, 1],
    )
    assert root.converged
    assert root.y == pytest.approx([2**0.5] * 2, abs=1e-12)


def test_a_root_that_is_not_unique_is_the_nearest():
    root = solved(lambda x, y: [x + y - 2, 2 * x + 2 * y - 4], lambda *_: [[1, 1], [2, 2]], [1, 0])
    assert root.y == pytest.approx([1.5, 0.5], abs=1e-12)


def test_rows_that_disagree_settle_but_do_not_converge():
    root = solved(lambda x: [x - 1, x - 2], lambda x: [[1], [1]], [0])
    assert (root.ending, root.converged) == ("settled", False)
    assert (*root.y, root.history[-1]) == pytest.approx((1.5, 0.5))


def test_a_system_with_no_root_diverges():
    root = solved(lambda x: [x**2 + 1], lambda x: [[2 * x]], [0.7])
    assert (root.ending, root.converged) == ("diverged", False)


def test_spent_iterations_are_not_divergence():
    root = solved(*CIRCLE, [2, 1], iterations=2)
    assert (root.ending, root.converged, len(root.history)) == ("out of iterations", False, 3)


@pytest.mark.parametrize(("residual", "slope"), [(np.nan, 1), (np.inf, 1), (1, np.nan)])
def test_what_is_not_finite_has_no_jacobian(residual, slope):
    root = solved(lambda x: [residual], lambda x: [[slope]], [0])
    assert (root.ending, root.converged) == ("no Jacobian", False)


@pytest.mark.parametrize("known", [True, False])
def test_a_bracketed_root(known):
    f = lambda x: x**3 - 2 if known or x < 1.5 else np.inf
    assert bracketed_root(f, 0, f(0), 4, f(4), 1e-13) == pytest.approx(2 ** (1 / 3), abs=1e-12)
