"""Problems with closed forms, and the first steps of the direct method on them."""

from functools import cache

import numpy as np
from support import stated

from ocp.direct.meshes import MeshPlan, grid_for
from ocp.direct.starts import starts_for
from ocp.statement.instance import instance_of

# x = cosh(1 - t) / cosh(1) and p = u = x'. The cost is tanh(1) / 2.
REGULATOR = """
states: {x: {initial: 1, rate: u}}
controls: {u: {}}
time: {final: 1}
minimize: {running: (x^2 + u^2) / 2}
"""
# x = max(1 - t, 1/2). On the limit u = 0 and p = 0, so eta = -1. The cost is 7/8.
FLOOR = """
states: {x: {initial: 1, rate: u}}
controls: {u: {min: -1, max: 1}}
constraints: {floor: x >= 0.5}
time: {final: 1.5}
minimize: {running: x}
"""
# The cost is -6.25 for u = 1, and -2.25 for u = -1, which the guess leads to.
TWO_WELLS = """
states: {x: {initial: 0, rate: u}}
controls: {u: {min: -1, max: 1, guess: -0.9}}
time: {final: 2}
maximize: {terminal: (x + 0.5)^2}
"""


@cache
def instance(text):
    return instance_of(stated(text))


def first_guess(text):
    return next(starts_for(instance(text))).guess(np.ones(instance(text).model.m))


def first_grid(text, cells, stiff=False):
    """Return the first start on equal cells."""
    return grid_for(instance(text), first_guess(text), MeshPlan(cells, halvings=0, stiff=stiff))
