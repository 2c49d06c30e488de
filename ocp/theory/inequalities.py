"""The inequalities that must hold along an arc with a given active set.

    where                          what is not negative                       check
    a control is on its max        dH/du                                      switching
    a control is on its min        -dH/du                                     switching
    a control is free              u - min, and max - u                       control_bounds
    any control is free            the law's determinant, with a fixed sign   legendre_clebsch
    a constraint is active         -eta                                       multipliers
    a constraint is not active     -c                                         limits
    there is a seam or a knot      its guard g, signed for the arc's side     seams

With the costate (`indirect.monitors`) all of them apply. Without it (`fixed_structure.program`)
only those on u, c and g do. An arc may then hold a constraint at a level other than zero, so -c
applies to active constraints too, and an equality has both c and -c.

The verifier keeps a list of its own, so that a mistake here cannot make a wrong answer pass. See
Hartl, Sethi and Vickson 1995 (SIAM Review 37).
"""

from dataclasses import dataclass

import numpy as np

from ..numerics.kernels import Array
from ..statement.model import Model
from ..statement.scales import Scales
from .arcs import BANGS, Arc


@dataclass(frozen=True)
class Inequality:
    """`factor * quantity[index] >= 0` along an arc."""

    check: str  # as in the module's table
    quantity: str  # switching, above_min, below_max, slope, multiplier, c or g
    index: int  # of the control, the constraint or the event
    factor: float  # the sign, over the quantity's scale


def inequalities_along(
    model: Model, scales: Scales, arc: Arc, sigma: Array, *, with_costate: bool
) -> list[Inequality]:
    """Return an arc's inequalities: each control's, the law's, each constraint's, and each seam's.

    `sigma` holds the arc's side of each event.
    """
    found = []
    controls = zip(arc.controls, model.control_variables.values(), strict=True)
    for j, (mode, control) in enumerate(controls):
        if mode not in BANGS:
            for quantity, bound in (("above_min", control.min), ("below_max", control.max)):
                if bound is not None:
                    found.append(Inequality("control_bounds", quantity, j, 1 / scales.u[j]))
        elif with_costate:
            sign = 1 if mode == "max" else -1
            found.append(Inequality("switching", "switching", j, sign / scales.switching[j]))
    if with_costate and arc.free:
        found.append(Inequality("legendre_clebsch", "slope", 0, 1.0))
    for i, is_equality in enumerate(model.equalities):
        if not with_costate:
            signs = (-1, 1) if is_equality else (-1,)
            found += [Inequality("limits", "c", i, sign / scales.c[i]) for sign in signs]
        elif is_equality:
            continue  # it is part of the law, and its multiplier may have either sign
        elif i in arc.limits:
            found.append(Inequality("multipliers", "multiplier", i, -1 / scales.multiplier[i]))
        else:
            found.append(Inequality("limits", "c", i, -1 / scales.c[i]))
    for i in np.flatnonzero(sides := model.timeline.signs(sigma)).tolist():
        found.append(Inequality("seams", "g", i, sides[i] / scales.g[i]))
    return found
