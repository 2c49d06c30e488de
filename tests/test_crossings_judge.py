"""The judge of the crossings gives closed forms, and rejects wrong answers."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import crossings
import numpy as np
import pytest
from crossings.draws import (
    Cost,
    Draw,
    Event,
    Integral,
    Parameter,
    Relation,
    Sample,
    State,
    Table,
    Variable,
)
from crossings.flight import Answer
from crossings.generator import draw_of
from crossings.judge import Verdict, judge
from crossings.meaning import Case, Infeasible
from crossings.program import optimum

EFFORT = Cost((("1", "u"),))
STEP = Table("p", "step", (0, 0.8, 5), (0, 1, 1))


def line(final="3", **fields) -> Draw:
    """x' = u from 0, at the least integral of u^2."""
    return replace(Draw((State("x", "u", "0", final),), (Variable("u"),), EFFORT), **fields)


def cart(x: State, v: State) -> Draw:
    return Draw((x, v), (Variable("u"),), EFFORT)


CLOSED_FORMS = {
    "rest to rest": (cart(State("x", "v", "0", "1"), State("v", "u", "0", "0")), 12),
    "Bryson and Denham": (
        cart(State("x", "v", "0", "0", max="0.11"), State("v", "u", "1", "-1")),
        8 / (9 * 0.11),
    ),
    "regulator": (
        line(states=(State("x", "u", "1"),), running=Cost((("1", "u"), ("1", "x")))),
        np.tanh(1),
    ),
    "a bound that switches": (  # u = min(t, 1/3)
        line(None, controls=(Variable("u", max="1 / 3"),), running=Cost((("1", "u - t"),))),
        (2 / 3) ** 3 / 3,
    ),
    "a jump on a knot, to within rounding": (
        line(tables=(STEP,), events=(Event("e", "0.1 + 0.7", (("x", "x + p(t)"),)),)),
        4,
    ),
    "a limit that steps at the end": (
        line(None, tables=(STEP,), final_time="0.8", limits=(Relation("c", "x", ">=", "p(t)"),)),
        1 / 0.8,
    ),
    "a seam at a fixed end": (
        line("2", seams=(Relation("s", "x", ">=", "2"),), terminal=Cost(affine="10 * s")),
        14,
    ),
    "samples around two jumps at one time": (  # x is 1, then 2, then 6; then u = 0
        line(
            "6",
            events=(Event("e", "0.5", (("x", "x + 1"),)), Event("f", "0.5", (("x", "3 * x"),))),
            samples=(Sample("m", "0.5", "x"), Sample("n", "f", "x")),
            ends=(Relation("c", "m", "==", "1"),),
            terminal=Cost(affine="n"),
        ),
        2 + 2,
    ),
    "an unknown as a bound, and an integral": (  # u = k = 2
        line(
            None,
            controls=(Variable("u", max="k"),),
            unknowns=(Variable("k"),),
            integrals=(Integral("i", "u"),),
            ends=(Relation("c", "i", ">=", "2"),),
            terminal=Cost((("1", "k"),)),
        ),
        8,
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_the_program_gives_a_closed_form(name):
    draw, cost = CLOSED_FORMS[name]
    best = optimum(Case(draw, {}))
    assert abs(best.cost - cost) <= best.error < (2e-4 if best.switches else 1e-6) * (1 + cost)


def test_the_program_knows_what_cannot_be_done():
    with pytest.raises(Infeasible):
        optimum(Case(line(controls=(Variable("u", max="1"),)), {}))


def steady(u: float, cost: float, end: float = 1, **fields) -> Answer:
    state, control = lambda t: np.array([u * t]), lambda t: np.array([u + 0 * t])
    return replace(Answer("extremal", cost, (0, end), state, control), **fields)


def kinds(draw: Draw, answer: Answer) -> set[str]:
    return {fault.split(":")[0] for fault in judge(draw, draw.values, answer).faults}


TO_B = line("b", parameters=(Parameter("b", 3, 2, 4),))
RIGHT = steady(3, 9, sensitivities={"b": 6}, optimality="local_optimum")


def test_a_right_answer_passes():
    assert judge(TO_B, TO_B.values, RIGHT) == Verdict()
    assert not kinds(TO_B, replace(RIGHT, status="approximate", cost=9.01, error=0.02))


@pytest.mark.parametrize(
    ("changes", "kind"),
    [
        ({"cost": 9.00001}, "cost"),
        ({"cost": np.nan}, "cost"),
        ({"status": "approximate", "cost": 9.01, "error": 0.001}, "cost beyond its error"),
        ({"status": "approximate", "error": 0.5}, "error over 1 %"),
        ({"control": steady(-3, 9).control}, "flight misses an end condition"),
        ({"control": lambda t: np.array([6 * t])}, "flown cost"),
        ({"state": steady(2, 9).state}, "flight misses its own states"),
        ({"times": (0, 1.1)}, "time"),
        ({"optimality": "not_optimal"}, "verdict"),
        ({"sensitivities": {"b": 3}}, "sensitivity"),
    ],
)
def test_a_wrong_answer_is_rejected(changes, kind):
    assert kind in kinds(TO_B, replace(RIGHT, **changes))


def test_a_control_beyond_its_bound_is_rejected():
    bounded = line(controls=(Variable("u", max="4"),))
    assert "flight misses a limit" in kinds(
        bounded, steady(3, 9, control=lambda t: np.array([6 * t]))
    )


def test_a_sensitivity_may_be_left_out_only_at_a_corner():
    peak = Table("p", "linear", (2, 3, 4), (0, 1, 0), "x")
    corner = replace(TO_B, tables=(peak,), terminal=Cost(affine="p(x)"))
    assert judge(corner, corner.values, steady(3, 10)) == Verdict()
    assert kinds(corner, steady(3, 10, sensitivities={"b": 7})) == {"sensitivity"}
    assert judge(TO_B, TO_B.values, steady(3, 9)) == Verdict(omissions=("b",))


def test_a_free_time_must_be_a_minimum_on_both_sides():
    # J = 1/T + T + p(T) is level just before T = 1, and falls beyond it to a minimum at sqrt(2).
    draw = line(
        "1",
        final_time=None,
        window=(0.5, 2),
        tables=(Table("p", "linear", (0, 1, 3), (0, 0, -1)),),
        terminal=Cost(affine="t + p(t)"),
    )
    assert kinds(draw, steady(1, 2)) == {"cheaper neighbour"}
    assert not kinds(draw, steady(2**-0.5, 2**0.5 + 0.5, end=2**0.5))


def test_a_seed_always_gives_the_same_draw():
    assert draw_of(7) == draw_of(7) != draw_of(8)


def test_the_judge_imports_nothing_of_the_package():
    code = "import sys, crossings.generator, crossings.judge; print(*sys.modules)"
    scripts = Path(crossings.__file__).parents[1]
    modules = subprocess.check_output([sys.executable, "-c", code], cwd=scripts, text=True).split()
    assert "crossings.judge" in modules
    assert not {"ocp", "casadi"} & set(modules)
