"""The equations of one cell of length h, on which the controls are linear.

Hermite-Simpson, of order 4 (Betts 2010, section 4.5), has no inner unknowns. With f0 and f1
the rates at the cell's ends,

    xm = (x0 + x1) / 2 + h (f0 - f1) / 8,      x1 - x0 = h (f0 + 4 f(xm) + f1) / 6.       n rows

It does not damp a mode that is much quicker than the cell, and an optimiser exploits that. Radau
IIA, of order 5 (Hairer and Wanner 1996, section IV.5), does. It has two inner stages, and X3 = x1:

    sum_k D_jk (X_k - x0) = h f(X_j),   j = 1, 2, 3.                                      3n rows
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..numerics.curve import differentiation, interpolation
from ..numerics.kernels import Expression

RADAU_POINTS = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1.0])
RADAU_WEIGHTS = np.array([(16 - 6**0.5) / 36, (16 + 6**0.5) / 36, 1 / 9])
_CUBIC = np.linalg.inv(interpolation(4, np.array([0, *RADAU_POINTS])))[:, 1:]
RADAU_D = interpolation(4, RADAU_POINTS) @ differentiation(4) @ _CUBIC
Rates = Callable[[ca.SX, float], tuple[ca.SX, ca.SX]]  # (x, share of the cell) -> h f, h L


class Cell(NamedTuple):
    """What a scheme makes of one cell."""

    defects: list[ca.SX]  # each has a row for every state
    cost: ca.SX
    x: Callable[[float], ca.SX]  # at a share of the cell


def hermite(
    s: Expression, a: Expression, b: Expression, da: Expression, db: Expression
) -> Expression:
    """Return the cubic from a to b with the slopes da and db, at the share s."""
    return a + s * (b - a) + s * (1 - s) * ((1 - s) * (da - b + a) - s * (db - b + a))


def hermite_simpson(x0: ca.SX, x1: ca.SX, rates: Rates) -> Cell:
    (f0, L0), (f1, L1) = rates(x0, 0.0), rates(x1, 1.0)
    middle = (x0 + x1) / 2 + (f0 - f1) / 8
    fm, Lm = rates(middle, 0.5)
    return Cell(
        [x1 - x0 - (f0 + 4 * fm + f1) / 6],
        (L0 + 4 * Lm + L1) / 6,
        lambda s: middle if s == 0.5 else hermite(s, x0, x1, f0, f1),
    )


def radau(x0: ca.SX, stages: Sequence[ca.SX], rates: Rates) -> Cell:
    rises = ca.horzcat(*(X - x0 for X in stages))
    f, L = zip(*map(rates, stages, RADAU_POINTS.tolist()), strict=True)
    return Cell(
        [(rises @ ca.DM(RADAU_D[j]) - f[j]) * float(RADAU_WEIGHTS[j]) for j in range(3)],
        ca.horzcat(*L) @ ca.DM(RADAU_WEIGHTS),
        lambda s: x0 + rises @ ca.DM((interpolation(4, np.array([s])) @ _CUBIC)[0]),
    )
