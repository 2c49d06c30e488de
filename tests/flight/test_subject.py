"""What the subjects record and draw, against closed forms and pybada."""

import numpy as np
import pytest
from pyBADA import atmosphere
from support import AIRLINE, CART, SCENARIOS, stated

import ocp
from ocp.flight.notation import Schedule
from ocp.flight.procedures import ScheduleOutcome
from ocp.numerics.guard import guarded
from ocp.result.solution import failure
from ocp.runs import solving
from ocp.runs.reader import read_scenario
from ocp.scenario.records import samples_of
from ocp.scenario.subject import Outcome

KT = 1852 / 3600


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    path = tmp_path_factory.mktemp("airline") / "case.yaml"
    path.write_text(
        AIRLINE
        + "  schedule: {cas: 290 kt, mach: 0.76}\nprocedures: [schedule]\n"
        + "marks: {cas: 280 kt, mach: 0.7}"
    )
    return read_scenario(path)


@pytest.fixture(scope="module")
def invented():
    """For 4 s at 100 m/s, with full throttle for the first second, which burns 30 kg."""
    problem = stated("""
        states:
          h: {initial: 0, rate: 1}
          v: {initial: 100, rate: 0}
          m: {initial: 66000, rate: -30 * throttle}
        controls: {u: {}, throttle: {min: 0, max: 1}}
        time: {final: 4}
        minimize: {running: (t - 1) * throttle + u^2}
        """)
    return ocp.solve(problem)


def test_the_totals_of_a_flight(scenario, invented):
    (record,) = scenario.subject.records([Outcome("throttle", invented)], {"headwind": 10})
    totals = record["fuel"], record["distance"], record["mean_throttle"]
    assert totals == pytest.approx((30, 360, 0.25))
    assert "above_optimum" not in record


@pytest.mark.parametrize(("cas", "mach"), [(290, 0.78), (240, 0.82), (40, 0.15)])
def test_the_crossover_of_a_schedule(scenario, invented, cas, mach):
    outcome = ScheduleOutcome("schedule", invented, Schedule(cas * KT, mach))
    (record,) = scenario.subject.records([outcome], {})
    assert record["crossover"] == pytest.approx(atmosphere.crossOver(cas * KT, mach), rel=1e-6)


@pytest.mark.parametrize(
    ("typed", "printed", "low"),
    [
        ("290/.76", "250/290/.76", 250),
        ("240/.76", "240/240", 240),
        ("M.76/290/235", "235/290/.76", 235),
    ],
)
def test_the_cas_below_fl100(cli, typed, printed, low):
    (record,) = cli(AIRLINE + f"  schedule: {typed}\nprocedures: [schedule]").solutions
    assert (record["schedule"], record["cas_below_fl100"]) == (printed, pytest.approx(low * KT))


def test_speeds_that_never_agree_have_no_crossover(scenario, invented):
    outcome = ScheduleOutcome("schedule", invented, Schedule(350 * KT, 0.1))
    assert scenario.subject.records([outcome], {})[0]["crossover"] is None


def test_samples_span_the_solution_and_show_both_sides_of_a_switch():
    samples = samples_of(ocp.solve(stated(CART)))
    t, u = np.array(samples["t"]), np.array(samples["u"])
    assert list(samples) == ["t", "x", "v", "u"]
    assert (t[0], t[-1]) == pytest.approx((0, 2.5))
    assert np.diff(t).max() < 0.01
    assert samples["v"] == pytest.approx(np.minimum(np.minimum(t, 2.5 - t), 0.5), abs=1e-9)
    assert u[abs(t - 0.5) < 1e-9] == pytest.approx([1, 0])
    assert u[abs(t - 2) < 1e-9] == pytest.approx([0, -1])
    assert samples_of(failure("no answer", {})) == {}


def test_a_climb_s_charts_show_its_limits_in_its_units(scenario):
    solutions = solving.solve(scenario).solutions
    charts = scenario.subject.charts(solutions, solutions["schedule"])
    _, rate, cas, mach = charts["speeds"].panels
    assert rate.y.header == "rate of climb (ft/min)"
    flown, limit, mark = cas.lines
    assert (cas.x.header, cas.y.header) == ("t (s)", "CAS (kt)")
    assert (flown.y[0], limit.y[0], limit.y[-1], *mark.y) == pytest.approx((230, 250, 345, 280))
    assert [line.y[-1] for line in mach.lines] == pytest.approx([0.78, 0.82, 0.7])
    cas, mach = charts["envelope"].panels
    fast, slow, flown = cas.lines
    assert (flown.y[0], flown.y[-1], cas.y.header) == pytest.approx((30, 330, "altitude (FL)"))
    assert np.interp([50, 150], fast.y, fast.x) == pytest.approx([250, 345])
    assert slow.x[0] == pytest.approx(1.3 * 148 * (66 / 65) ** 0.5)
    assert mach.lines[0].x[-1] == pytest.approx(0.82)
    assert charts["profile"].panels[0].x.header == "ground distance (NM)"


def test_thrust_and_fuel_flow_follow_the_throttle(scenario, invented):
    table = scenario.subject.trajectory(invented, np.array([0.0, 2.0]))
    values = {column.header: column.values for column in table}
    assert values["throttle"] == pytest.approx([1, 0])
    # At sea level the thrust is the file's c1, and each kN burns cf1 (1 + v / cf2).
    assert values["thrust (N)"] == pytest.approx([145000, 0])
    assert values["fuel flow (kg/min)"] == pytest.approx([145 * 0.7 * (1 + 100 / KT / 1100), 0])


def test_descents_are_drawn_from_their_tops_to_one_end():
    scenario = read_scenario(SCENARIOS / "descent.yaml")
    solutions = guarded(solving.solve)(scenario).solutions
    lines = scenario.subject.charts(solutions, solutions["optimal"])["profile"].panels[0].lines
    assert [line.x[-1] for line in lines] == pytest.approx([300] * 3)
    assert all(200 < line.x[0] < 220 for line in lines)
