"""Each row of the table of junctions."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import ocp
from ocp.statement.instance import instance_of
from ocp.theory.arcs import FREE, Arc
from ocp.theory.junctions import AFTER, BEFORE, Term, junction

MIXED, FIRST, SECOND, FLOOR = range(4)


@cache
def cart(regular, reset=False):
    """A limit on the control, two on the speed and one on the place; and one seam."""
    problem = ocp.Problem()
    x, v, u = problem.state("x"), problem.state("v"), problem.control("u", min=-1, max=1)
    problem.dynamics(x=v, v=u + problem.seam("far", x >= 5) / 10)
    for name, relation in {"a": u + v <= 1, "b": v <= 1, "c": x <= 1, "d": v >= -1}.items():
        problem.constraint(name, relation)
    problem.time(final=1)
    problem.minimize(running=x**2 + v**2 + (u**2 if regular else 0))
    if reset:
        events = problem._statement.events
        events["far"] = replace(events["far"], reset={"v": v / 2})
    return instance_of(problem)


def arc(mode, **marks):
    """A bang, a free arc, or one that holds the constraint of that number."""
    if isinstance(mode, int):
        return Arc((FREE,), frozenset({mode}), **{"sides": (False,), **marks})
    return Arc((mode,), **{"sides": (False,), **marks})


def before(quantity, index=0):
    return Term(BEFORE, quantity, index)


def after(quantity, index=0):
    return Term(AFTER, quantity, index)


def entry(count):
    return [after("entry", i) for i in range(count)]


LINEAR, REGULAR, BEYOND = False, True, {"sides": (True,)}
# The control, the two arcs, the conditions and the jumps.
TABLE = {
    "a bound comes": (REGULAR, arc(FREE), arc("max"), [after("switching")], []),
    "a bound goes": (REGULAR, arc("min"), arc(FREE), [before("switching")], []),
    "a mixed limit comes": (REGULAR, arc(FREE), arc(MIXED), [after("multiplier", MIXED)], []),
    "a mixed limit goes": (REGULAR, arc(MIXED), arc(FREE), [before("multiplier", MIXED)], []),
    "a mixed limit takes over": (LINEAR, arc("max"), arc(MIXED), [before("c", MIXED)], []),
    "a bound takes over": (REGULAR, arc(MIXED), arc("max"), [before("below_max")], []),
    "a switch": (LINEAR, arc("max"), arc("min"), [after("switching")], []),
    "onto a singular arc": (LINEAR, arc("max"), arc(FREE), entry(2), []),
    "off a singular arc": (LINEAR, arc(FREE), arc("max"), [], []),
    "a jump between bounds": (REGULAR, arc("max"), arc("min"), [after("H")], []),
    "a jump between maxima": (REGULAR, arc(FREE), arc(FREE, control_jumps=True), [after("H")], []),
    "onto order 2": (REGULAR, arc(FREE), arc(SECOND), entry(4), [after("c", SECOND)]),
    "off order 2": (REGULAR, arc(SECOND), arc(FREE), [], [before("c", SECOND)]),
    "a bang onto order 2": (LINEAR, arc("min"), arc(SECOND), entry(4), [after("c", SECOND)]),
    "onto order 1": (REGULAR, arc(FREE), arc(FIRST), entry(2), []),
    "off order 1": (REGULAR, arc(FIRST), arc(FREE), [], []),
    "a bang onto order 1": (LINEAR, arc("max"), arc(FIRST), entry(2), []),
    "a bang off order 1": (LINEAR, arc(FIRST), arc("min"), [], []),
    "a bang onto a floor": (LINEAR, arc("min"), arc(FLOOR), entry(2), []),
    "a bang that drives away arrives": (
        LINEAR, arc("min"), arc(FIRST), [*entry(2), before("c_rate", FIRST)], [after("c", FIRST)],
    ),
    "a bang that drives in leaves": (
        LINEAR, arc(FIRST), arc("max"), [after("c_rate", FIRST)], [before("c", FIRST)],
    ),
    "a bang that drives away meets a floor": (
        LINEAR, arc("max"), arc(FLOOR), [*entry(2), before("c_rate", FLOOR)], [after("c", FLOOR)],
    ),
    "a touch": (
        REGULAR, arc(FREE), arc(FREE, touch_start=SECOND),
        [after("c", SECOND), before("c_rate", SECOND)], [after("c", SECOND)],
    ),
    "a touch at a switch": (
        LINEAR, arc("max", touch_end=FIRST), arc("min"),
        [before("c", FIRST), after("H")], [before("c", FIRST)],
    ),
    "an event": (
        LINEAR, arc("max"), arc("max", **BEYOND), [before("g"), after("H")], [before("g")],
    ),
    "an event on a limit": (
        LINEAR, arc(FIRST), arc(FIRST, **BEYOND),
        [*entry(2), before("g"), after("H")], [before("g"), before("c", FIRST)],
    ),
    "an event on a mixed limit": (
        REGULAR, arc(MIXED), arc(MIXED, **BEYOND), [before("g"), after("H")], [before("g")],
    ),
}  # fmt: skip


def between(instance, a, b):
    return junction(instance, a, b, np.array([0.5, 1.0, 0.3]), np.zeros(1))


@pytest.mark.parametrize("row", TABLE)
def test_a_junction_has_the_conditions_and_jumps_of_its_row(row):
    regular, a, b, conditions, jumps = TABLE[row]
    found = between(cart(regular), a, b)
    assert sorted(found.conditions, key=repr) == sorted(conditions, key=repr)
    assert sorted(found.jumps, key=repr) == sorted(jumps, key=repr)
    assert found.resets == ()


def test_only_an_event_resets_the_state():
    instance = cart(LINEAR, reset=True)
    assert between(instance, arc("max"), arc("max", **BEYOND)).resets == (0,)
    assert between(instance, arc("max"), arc("min")).resets == ()
