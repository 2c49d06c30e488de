"""The table of an arc's inequalities, against lists made by hand."""

from types import SimpleNamespace

import numpy as np
import pytest
from support import stated

from ocp.statement.model import model_of
from ocp.theory.arcs import FREE, Arc
from ocp.theory.inequalities import inequalities_along

PROBLEM = """
states: {x: {initial: 0, rate: u + w * (1 + high)}}
controls: {u: {min: -1, max: 1}, w: {min: 0}}
constraints: {top: x <= 2}
seams: {high: x >= 1}
time: {final: 1}
minimize: {running: w^2 - x}
"""
SCALES = SimpleNamespace(
    u=np.array([2.0, 4.0]), switching=np.array([5.0, 10.0]), c=[8.0], multiplier=[20.0], g=[0.5]
)
BELOW = Arc(("max", "min"), sides=(0,))
ON_TOP = Arc((FREE, "min"), frozenset({0}), sides=(1,))
U_BOUNDS = [("above_min", 0, 0.5), ("below_max", 0, 0.5)]
W_SIGN = ("switching", 1, -0.1)


@pytest.mark.parametrize(
    ("arc", "with_costate", "expected"),
    [
        (BELOW, True, [("switching", 0, 0.2), W_SIGN, ("c", 0, -0.125), ("g", 0, -2)]),
        (BELOW, False, [("c", 0, -0.125), ("g", 0, -2)]),
        (ON_TOP, True, [*U_BOUNDS, W_SIGN, ("slope", 0, 1), ("multiplier", 0, -0.05), ("g", 0, 2)]),
        (ON_TOP, False, [*U_BOUNDS, ("c", 0, -0.125), ("g", 0, 2)]),
    ],
)
def test_an_arc_has_the_inequalities_of_its_active_set(arc, with_costate, expected):
    model = model_of(stated(PROBLEM))
    sigma = model.sigma_of([arc])[0]
    found = inequalities_along(model, SCALES, arc, sigma, with_costate=with_costate)
    assert [(row.quantity, row.index, row.factor) for row in found] == expected
