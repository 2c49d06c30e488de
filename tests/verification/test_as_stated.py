"""The lowering is broken in one way after another, and the check of the statement catches each."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from support import stated

import ocp
from ocp.statement import instants, lowering, model

PROBLEM = """
parameters: {a: 0.5}
unknowns: {k: {min: 0, max: 0.1}}
tables: {p: {x: [0, 0.5, 1], y: [1, 2, 3], kind: step}}
seams: {late: t >= 0.75}
events: {kick: {time: a, set: {x: x + p(t) / 10}}}
states: {x: {initial: 0, rate: u + k + late / 2}, y: {initial: 0, final: 0.5, rate: w}}
controls: {u: {max: 0.6}, w: {}}
constraints: {cap: w <= 0.55}
end_conditions: {mean: integral(y) >= 0.26}
time: {final: 1}
minimize: {running: p(t) * u^2 + w^2, terminal: '(x - p(t))^2 + (at(0.25, x) - 1)^2'}
"""


def changed(group, name, **changes):
    def edit(s):
        items = getattr(s, group)
        items[name] = replace(items[name], **{k: new(s) for k, new in changes.items()})

    return edit


def without_the_jump(s):
    s.events["kick"] = replace(s.events["kick"], reset={})


def with_another_cost(s):
    s.cost = replace(s.cost, running=1.1 * s.cost.running)


def with_the_pieces_shifted(s):
    ((name, ladder),) = s.ladders.items()
    table = replace(ladder.table, coefficients=np.roll(ladder.table.coefficients, 1))
    s.ladders[name] = ladder._replace(table=table)


def scaled_rate(name):
    return lambda s: s.rates.update({name: 1.2 * s.rates[name]})


def at_time(time):
    return lambda s: s.t - time


BREAKS = {
    "a rate": (scaled_rate("x"), "the rate of x"),
    "an integrand": (scaled_rate("integral 1"), "the end condition mean"),
    "a limit": (lambda s: s.constraints.pop("cap"), "the constraint cap"),
    "a bound": (changed("controls", "u", max=lambda s: None), "a bound of u"),
    "an unknown's bound": (lambda s: s.ends.pop("k_max"), "a bound of k"),
    "an end condition": (lambda s: s.ends.pop("mean"), "the end condition mean"),
    "a final value": (changed("states", "y", final=lambda s: ca.SX(0.52)), "the final y"),
    "an initial value": (changed("states", "x", initial=lambda s: ca.SX(0.3)), "the initial x"),
    "a jump": (without_the_jump, "the jump of event kick"),
    "an event's time": (changed("events", "kick", guard=at_time(0.6)), "condition of event kick"),
    "a seam": (changed("events", "late", guard=at_time(0.6)), "the rate of x"),
    "a sample's time": (changed("events", "at(0.25)", guard=at_time(0.3)), "the cost"),
    "a table": (with_the_pieces_shifted, "the cost"),
    "the cost": (with_another_cost, "the cost"),
}


@pytest.fixture
def broken(monkeypatch):
    def problem(edit):
        def lowered(statement):
            edit(s := lowering.lowered(statement))
            return s

        monkeypatch.setattr(model, "lowered", lowered)
        return stated(PROBLEM)

    return problem


def test_the_problem_itself_passes():
    problem = stated(PROBLEM)
    for solution in (ocp.solve(problem), ocp.collocate(problem)):
        assert solution.checks["statement"].passed


@pytest.mark.parametrize("name", BREAKS)
def test_a_direct_solution_of_a_wrong_model_fails(name, broken):
    edit, part = BREAKS[name]
    with pytest.raises(ocp.SolveError, match=rf"check of statement \(.*{part}\)") as caught:
        ocp.collocate(broken(edit), starts=1, tolerance=1e-4)
    checks = caught.value.attempt.checks
    assert [name for name, check in checks.items() if not check.passed] == ["statement"]


@pytest.mark.parametrize("name", BREAKS)
def test_an_extremal_of_a_wrong_model_fails(name, broken):
    edit, part = BREAKS[name]
    with pytest.raises(ocp.SolveError, match=rf"fail the check of statement \(.*{part}\)"):
        ocp.shoot(broken(edit))


def test_a_table_that_takes_its_arc_s_piece_at_an_instant_is_caught(monkeypatch):
    monkeypatch.setattr(instants, "read_at", lambda s, instant, value: value)
    with pytest.raises(ocp.SolveError, match=r"statement \(the (cost|jump of event kick)\)"):
        ocp.shoot(stated(PROBLEM))


LINE = """
parameters: {a: 0}
states: {x: {initial: 0, rate: u}}
controls: {u: {min: 0, max: 1}}
constraints: {wall: x <= 1.5 - a}
time: {final: 1}
maximize: {running: 3 * u - u^2}
"""


def test_a_procedure_and_each_point_of_a_study_are_checked(monkeypatch):
    def lowered(statement):
        (s := lowering.lowered(statement)).constraints.clear()
        return s

    monkeypatch.setattr(model, "lowered", lowered)
    with pytest.raises(ocp.SolveError, match="the constraint wall"):
        ocp.fly(stated(LINE), structure=["max"], parameters={"a": 0.6})
    values = np.append(np.linspace(0, 0.45, 60), [0.6, 0.4])
    statuses = [s.status for s in ocp.sweep(stated(LINE), {"a": values}).solutions]
    assert statuses == ["extremal"] * 60 + ["failed", "extremal"]


def test_a_path_that_is_held_on_a_seam_is_on_its_closed_side():
    # Just below x = 1 the cost would be 0. The limit forbids that.
    problem = stated("""
        seams: {high: x >= 1}
        states: {x: {initial: 1, final: 1, min: 1, rate: u}}
        controls: {u: {}}
        time: {final: 1}
        minimize: {running: u^2 + x - 1 + high}""")
    assert ocp.solve(problem).objective == pytest.approx(1, abs=1e-6)
