"""Close points of a sweep, which are solved together, against closed forms and single solves."""

from dataclasses import replace

import numpy as np
import pytest
from support import CART, stated

import ocp
from ocp.numerics.curve import Curve
from ocp.statement.instance import instance_of
from ocp.studies import blocks
from ocp.verification.samples import Samples
from ocp.verification.verifier import verify, verify_all

SPRING = """
parameters: {T: 1}
states: {x: {initial: 0, final: 1, rate: u}}
controls: {u: {}}
time: {final: T}
minimize: {running: u^2 - x^2}
"""


def in_blocks(sweep):
    return [solution for solution in sweep.solutions if not solution.residuals]


def test_a_change_of_structure_lies_between_two_blocks():
    speeds = np.linspace(1.3, 0.4, 300)
    sweep = ocp.sweep(stated(CART), {"V": speeds})
    V = speeds.clip(max=1)
    assert len(in_blocks(sweep)) > 200
    assert [s.objective for s in sweep.solutions] == pytest.approx(V + 1 / V, rel=1e-11)
    slopes = [s.sensitivities["V"] for s in sweep.solutions]
    assert slopes == pytest.approx(1 - 1 / V**2, abs=1e-8)
    assert [change.parameters["V"] for change in sweep.changes] == pytest.approx([1])


def test_each_point_has_the_checks_and_the_margin_of_a_single_solve():
    problem, horizons = stated(SPRING), np.linspace(1, 1.5, 80)
    sweep = ocp.sweep(problem, {"T": horizons})
    assert [s.objective for s in sweep.solutions] == pytest.approx(1 / np.tan(horizons), abs=1e-10)
    assert [s.times[-1] for s in sweep.solutions] == horizons.tolist()
    member = in_blocks(sweep)[20]
    alone = ocp.solve(problem, parameters=member.parameters)
    assert set(member.checks) == set(alone.checks) - {"cost"}
    assert (member.optimality, alone.optimality) == ("local_optimum",) * 2
    # The margin is scaled by sizes that are measured where the block starts.
    assert member.optimality_margin == pytest.approx(alone.optimality_margin, rel=0.5)


def test_the_verifier_judges_each_member_alone(rocket):
    sweep = ocp.sweep(rocket, {"v_max": np.linspace(0.1, 0.102, 40)})
    members = in_blocks(sweep)[:6]
    path = members[2]._trajectory
    costate = Curve(path.breaks, path.curves["costate"].values * (1 + 1e-6))
    members[2] = replace(
        members[2], _trajectory=replace(path, curves=path.curves | {"costate": costate})
    )
    members[4] = replace(members[4], objective=members[4].objective + 1e-6)
    instances = [instance_of(rocket, member.parameters) for member in members]
    together = verify_all(Samples(instances, [member._path() for member in members]), members)
    assert [member.status == "extremal" for member in together] == [
        True,
        True,
        False,
        True,
        False,
        True,
    ]
    assert [member.reason for member in together] == [
        verify(*pair).reason for pair in zip(instances, members, strict=True)
    ]


def test_a_series_that_is_wrong_gives_no_answer(monkeypatch):
    monkeypatch.setattr(blocks, "NODE_COUNTS", (3,))
    monkeypatch.setattr(blocks, "_has_converged", lambda nodes: True)
    horizons = np.linspace(1, 1.5, 40)
    sweep = ocp.sweep(stated(SPRING), {"T": horizons})
    assert [s.objective for s in sweep.solutions] == pytest.approx(1 / np.tan(horizons), abs=1e-10)


NARROW = """
parameters: {a: 0, b: 0}
define: {bump: 'max(0, 1 - abs(a - 0.431) / 0.008)'}
states: {x: {initial: 0, rate: u}}
controls: {u: {}}
time: {final: 1}
"""


def test_a_saddle_between_the_nodes_is_left():
    cost = "minimize: {running: u^2, terminal: x^4 - 3 * bump * x^2}"
    sweep = ocp.sweep(stated(NARROW + cost), {"a": np.linspace(0, 1, 101)})
    assert len(in_blocks(sweep)) > 40
    assert sweep.solutions[43].objective == pytest.approx(-((3 * 0.875 - 1) ** 2) / 4, rel=1e-9)


@pytest.mark.parametrize(
    "term", ["running: u^2 + b * bump", "running: u^2 + 0 * b, terminal: b * bump"]
)
def test_a_sensitivity_between_the_nodes_is_its_own(term):
    text = NARROW.replace("initial: 0,", "initial: 0, final: 1,") + f"minimize: {{{term}}}"
    sweep = ocp.sweep(stated(text), {"a": np.linspace(0, 1, 101)})
    assert len(in_blocks(sweep)) > 40
    slopes = [solution.sensitivities["b"] for solution in sweep.solutions]
    assert slopes == pytest.approx(0.875 * (np.arange(101) == 43), abs=1e-9)
