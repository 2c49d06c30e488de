"""The paper's climb, the air, and what is refused."""

import csv
import re

import numpy as np
import pytest
from scipy.integrate import trapezoid
from support import AIRLINE, DUMMIES, PAPER, SCENARIOS, edited

import ocp
from ocp.flight.air import Atmosphere
from ocp.scenario.units import FOOT, KNOT


def test_table_3(cli):
    run = cli(SCENARIOS / "alpha_sweep.yaml")
    assert run.code == 0
    assert "119 of 120 values are within 0.6" in run.out
    assert "cas_mach.mach at alpha = 0.526" in run.out
    assert "Not the defaults: cas_formula: cots2022" in run.out
    rows = list(csv.DictReader((run.folder / "table.csv").read_text().splitlines()))
    assert len(rows) == 20
    assert float(rows[0]["cas_mach CAS (m/s)"]) == pytest.approx(128.9, abs=0.05)
    for optimal, singular in zip(run.solutions[::3], run.solutions[1::3], strict=True):
        assert (optimal["status"], singular["status"]) == ("extremal", "procedure")
        assert singular["objective"] == pytest.approx(optimal["objective"], rel=1e-8)
        assert singular["times"] == pytest.approx(optimal["times"], rel=1e-6)
    assert run.solutions[2]["times"][1:4] == pytest.approx([32, 450, 676], abs=0.5)


def test_the_printed_values_are_never_used_to_compute(cli):
    text = (SCENARIOS / "section_5_3.yaml").read_text()
    first = cli(text)
    results, other = first.solutions, cli(edited(text, "[658, 882, 660, 884]", "[1, 2, 3, 4]"))
    assert ("8 of 8" in first.out, "4 of 8" in other.out) == (True, True)
    assert other.solutions == results


def test_the_direct_solution_agrees_at_every_alpha(climb):
    alphas = np.linspace(0, 1, 20)
    for alpha, exact in zip(alphas, ocp.sweep(climb, {"alpha": alphas}).solutions, strict=True):
        direct = ocp.collocate(climb, parameters={"alpha": alpha}, tolerance=1e-5)
        assert direct.objective == pytest.approx(exact.objective, rel=1e-5)


def test_true_cas_narrows_the_gap(cli):
    solutions = cli(SCENARIOS / "alpha_sweep_standard.yaml").solutions
    gaps = [
        100 * s["above_optimum"] / (s["objective"] - s["above_optimum"]) for s in solutions[2::3]
    ]
    assert (min(gaps), max(gaps), np.mean(gaps)) == pytest.approx((0.074, 0.140, 0.092), abs=6e-4)
    assert (solutions[-1]["cas"], 1000 * solutions[-1]["mach"]) == pytest.approx(
        (154.45, 706.6), abs=0.006
    )


@pytest.mark.parametrize(
    ("limits", "end", "structure", "times"),
    [
        ("{}", "", "min singular max", [72.0753435825, 645.436947419, 658.375865689]),
        (
            "{mach: 0.7}", ", mass: 68100 kg", "min singular mach max",
            [88.6107505507, 455.704774109, 651.462637781, 661.367687866],
        ),
        (
            "{cas: 150 m/s, mach: 0.69}", "", "min cas singular mach max",
            [53.7512845952, 454.619240752, 487.237847116, 652.572833684, 661.045800044],
        ),
        (
            "{cas: 140 m/s, mach: 0.67}", "", "min cas mach max",
            [40.0649769065, 540.408970762, 668.449708486, 674.075130826],
        ),
    ],
)  # fmt: skip
def test_known_climbs(cli, limits, end, structure, times):
    (solution,) = cli(edited(PAPER, "191 m/s", f"191 m/s{end}") + f"  limits: {limits}").solutions
    assert (solution["status"], solution["structure"]) == ("extremal", structure.split())
    assert solution["times"][1:] == pytest.approx(times, rel=1e-9)


def test_the_air():
    air = Atmosphere().at(30000 * FOOT, 15.0)
    assert (air.pressure, air.tas(290 * KNOT) / KNOT) == pytest.approx(
        (30089.56, 466.287), abs=5e-3
    )
    air = Atmosphere().at(39000 * FOOT)
    tas = air.tas(250 * KNOT)
    assert (tas / KNOT, 100 * tas / air.sound) == pytest.approx((462.314, 80.603), abs=6e-4)
    assert air.cas(tas) == pytest.approx(250 * KNOT)
    assert Atmosphere(9.81, 287.058, "cots2022").at(3480.0).cas(128.6) == pytest.approx(
        105.855, abs=5e-4
    )


def test_the_four_state_model_approaches_the_reduced_one(cli):
    study = "procedures: [optimal, small_angle]\nsweep: {epsilon: [1, 0.3]}"
    first, second = (s["above_optimum"] for s in cli(PAPER + study).solutions[1::2])
    assert 0 < second < first / 2 < 0.5


def test_the_small_angle_approximation_leaves_a_gap(cli):
    _, limit, four = cli(PAPER + "procedures: [optimal, quasi_steady, four_state]").solutions
    assert limit["status"] == "extremal"
    assert four["final_state"]["gamma"] == pytest.approx(0, abs=1e-9)
    assert -4 < limit["above_optimum"] < -3 < four["above_optimum"] < 0.1


def test_throttling_does_not_pay(cli):
    _, throttled = cli(
        edited(PAPER, "alpha: 1", "alpha: 0") + "procedures: [optimal, throttle]"
    ).solutions
    assert throttled["mean_throttle"] == pytest.approx(1, abs=1e-5)
    assert abs(throttled["above_optimum"]) <= throttled["error"]


J2M = edited(AIRLINE, str(SCENARIOS / "aircraft" / "narrowbody.yaml"), str(DUMMIES / "J2M___.OPF"))
IMPOSSIBLE = {
    "FL350, is above the ceiling of J2M, FL348 at 64.26 t and ISA+0": edited(J2M, "FL330", "FL350"),
    # From the file: 33448 - 38.85 * (30 - 9.527) + 0.36172 * (68000 - 62500) = 34642 ft.
    "FL346 at about 62.50 t and ISA+30": edited(J2M, "FL330", "FL350") + "  isa_deviation: 30 K",
    "thrust is below drag at 1": edited(PAPER, "9144 m, tas: 191", "14000 m, tas: 230"),
    "175000 lb, is above the greatest mass of narrowbody, 171961 lb": edited(
        AIRLINE, "66 t", "175000 lb"
    ),
    "is below the least mass": edited(AIRLINE, "66 t", "30 t"),
    "the start CAS, 260 kt, is above the limit of 250 kt": edited(AIRLINE, "230 kt", "260 kt"),
    "the start CAS, 150 kt, is below the least CAS, 194 kt": edited(AIRLINE, "230 kt", "150 kt"),
    "the end Mach, M0.850, is above the limit of M0.820": edited(AIRLINE, "0.78", "0.85"),
    "the end, 2000 ft, is not above the start, 3000 ft": edited(AIRLINE, "FL330", "2000 ft"),
    "the distance, 30.0 NM, is shorter than the climb": edited(AIRLINE, "400 NM", "30 NM"),
    "the distance, 80.0 NM, is shorter than the climb, which takes 8": edited(
        AIRLINE, "400 NM", "80 NM"
    ),
    "needs a path angle of 7.": edited(
        AIRLINE, "230 kt", "250 kt", "fl100: 250 kt", "fl100: 250 kt, path_angle: [0 deg, 5 deg]"
    ),
    "the schedule's CAS, 360 kt, is above": AIRLINE
    + "  schedule: {cas: 360 kt, mach: 0.78}\nprocedures: [schedule]",
    "the schedule's CAS, 150 kt, is below the least CAS": AIRLINE
    + "  schedule: {cas: 150 kt, mach: 0.78}\nprocedures: [optimal, schedule]",
    "at FL330 its Mach is too slow: the CAS, 137 kt": AIRLINE
    + "  schedule: {cas: 250 kt, mach: 0.4}\nprocedures: [schedule]",
    "at climb thrust and 69 kg": edited(PAPER, "69000 kg", "69 kg"),
    "the end mass, 68500 kg, is above the 68140 kg that the least fuel leaves": edited(
        PAPER, "191 m/s", "191 m/s, mass: 68500 kg"
    ),
}


@pytest.mark.parametrize("message", IMPOSSIBLE)
def test_an_impossible_climb_is_refused_with_its_number(cli, message):
    run = cli(IMPOSSIBLE[message])
    assert (run.code, run.out) == (2, "")
    assert message in run.err
    assert not run.folder.exists()


def test_a_followed_climb_stops_where_it_becomes_impossible(cli):
    run = cli(AIRLINE + "follow: {start.mass: {from: 70 t, to: 95 t}}")
    *flown, refused = run.solutions
    assert (run.code, {s["status"] for s in flown}) == (1, {"extremal"})
    assert flown[-1]["parameters"]["start.mass"] == pytest.approx(78000)
    assert "78.25 t, is above the greatest mass" in refused["reason"]


def trajectory(run, procedure):
    rows = list(
        csv.DictReader((run.folder / f"trajectory_{procedure}.csv").read_text().splitlines())
    )
    return {
        re.sub(r" \(.*", "", k): np.array([float(r[k]) for r in rows])
        for k in rows[0]
        if k != "arc"
    }


def test_an_airline_climb(cli):
    run = cli(SCENARIOS / "airline.yaml")
    optimal, best, given = run.solutions
    assert optimal["status"] == "extremal"
    assert 0 < best["above_optimum"] < given["above_optimum"]
    assert "250/290/.78" in run.out
    assert (given["cas"], given["parameters"]["alpha"]) == pytest.approx((290 * KNOT, 1 / 3))
    flown = trajectory(run, "schedule")
    low, high = flown["altitude"] < 99.9, flown["altitude"] > 100.1
    assert (flown["CAS"][low].max(), flown["CAS"][high].max()) == pytest.approx((250, 290))
    assert flown["Mach"].max() == pytest.approx(0.78)
    for rate, total in (("rate of climb", 34000), ("fuel flow", given["fuel"])):
        assert trapezoid(flown[rate], flown["t"] / 60) == pytest.approx(total, rel=1e-4)


def test_the_crossover(cli):
    (flown,) = cli(
        AIRLINE + "  schedule: {cas: 300 kt, mach: 0.78}\nprocedures: [schedule]"
    ).solutions
    assert flown["crossover"] / FOOT == pytest.approx(29314.1, abs=0.06)


def test_a_climb_is_never_slower_than_the_least_cas(cli):
    # With only the fuel to the top of climb counted, this turboprop would rather crawl.
    slow = edited(AIRLINE, "30 kg/min", "0 kg/min", "  distance: 400 NM\n", "")
    run = cli(
        edited(
            slow,
            str(SCENARIOS / "aircraft" / "narrowbody.yaml"),
            str(DUMMIES / "TP2M__.OPF"),
            "66 t",
            "20 t",
            "230 kt",
            "160 kt",
            "FL330, mach: 0.78",
            "FL180, cas: 160 kt",
        )
    )
    flown = trajectory(run, "optimal")
    assert "least_cas" in run.solutions[0]["structure"]
    assert (flown["CAS"] / (1.3 * 104 * np.sqrt(flown["mass"] / 19))).min() == pytest.approx(
        1, abs=1e-9
    )


SHAPES = {
    "starts on the limit": ("230 kt", "250 kt"),
    "ends on the limit": ("mach: 0.78", "mach: 0.82"),
    "starts at FL100": ("3000 ft, cas: 230 kt", "FL100, cas: 280 kt"),
    "ends at FL100": ("FL330, mach: 0.78", "FL100, cas: 250 kt", "400 NM", "30 NM"),
    "speeds up along FL100": ("FL330, mach: 0.78", "FL100, cas: 290 kt", "400 NM", "30 NM"),
    "ends at the tropopause": ("FL330", "11000 m"),
    "above the tropopause": ("FL330", "FL390", "66 t", "55 t", "30 kg/min", "0 kg/min"),
    "begins with a pull-up": (
        "3000 ft, cas: 230 kt",
        "FL120, cas: 335 kt",
        "30 kg/min",
        "0 kg/min",
    ),
    "no Mach arc": ("FL330, mach: 0.78", "FL200, mach: 0.7"),
    "no CAS arc": ("3000 ft, cas: 230 kt", "FL340, mach: 0.7", "FL330", "FL380", "66 t", "58 t"),
    "too much thrust to hold 250 kt": (
        "fl100: 250 kt",
        "fl100: 250 kt, path_angle: [0 rad, 0.125 rad]",
    ),
    "the distance binds": ("400 NM", "92 NM"),
    "may dive, but not from FL100": (
        "fl100: 250 kt",
        "fl100: 250 kt, path_angle: [-2 deg, 15 deg]",
    ),
    "may dive": (
        "fl100: 250 kt",
        "fl100: 250 kt, path_angle: [-2 deg, 15 deg]",
        "3000 ft",
        "FL150",
    ),
}


@pytest.mark.parametrize("name", SHAPES)
def test_the_best_schedule_lies_between_the_optimum_and_its_neighbours(cli, name):
    text = edited(AIRLINE, *SHAPES[name])
    optimal, best = cli(text + "procedures: [optimal, cas_mach]").solutions
    assert (optimal["status"], best["status"]) == ("extremal", "procedure")
    rounding = 1e-9 * best["objective"]
    assert best["above_optimum"] > -rounding
    cas, mach = best["cas"], best["mach"]
    speeds = [f"{cas + step} m/s" for step in (-2, 0, 2)]
    grid = f"sweep: {{schedule.cas: {speeds}, schedule.mach: {[mach - 0.01, mach, mach + 0.01]}}}"
    others = cli(text + "procedures: [schedule]\n" + grid).solutions
    assert others[4]["objective"] == pytest.approx(best["objective"], rel=1e-8)
    assert min(s["objective"] for s in others if s["objective"]) > best["objective"] - rounding
