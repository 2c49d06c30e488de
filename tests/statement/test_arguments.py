"""Arguments of the wrong type are refused by name."""

import numpy as np
import pytest
from support import CART, stated

import ocp

REFUSED = {
    "parameters is \\[1\\]; give values by name": lambda p: ocp.solve(p, parameters=[1]),
    "parameters is array": lambda p: ocp.solve(p, parameters=np.ones(2)),
    "structure is 3; expected names": lambda p: ocp.shoot(p, structure=3),
    "hold is None; expected names": lambda p: ocp.fly(p, structure=["max"], hold=None),
    "the name of one parameter": lambda p: ocp.follow(p, ["V"], to=1),
    "initial y is 1000.*expected a finite number": lambda p: p.state("y", initial=10**400),
    "points is True": lambda p: ocp.structure_map(p, {"V": (1, 2), "W": (1, 2)}, points=True),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_wrong_type_is_named(message):
    with pytest.raises(ocp.InputError, match=message):
        REFUSED[message](stated(CART))
