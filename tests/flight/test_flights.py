"""Whole climbs and descents, against pybada's own and against another integrator."""

import numpy as np
import pytest
import random_flights
from scipy.integrate import solve_ivp
from support import BADA4, DUMMIES, SCENARIOS

import ocp
from ocp.flight.air import Atmosphere
from ocp.flight.outputs.values import in_units
from ocp.indirect.bvp_solution import solve_bvp
from ocp.scenario.units import FOOT, KNOT, NAUTICAL_MILE, Units

J2M, TWIN = str(DUMMIES / "J2M___.OPF"), str(BADA4 / "Dummy-TWIN" / "Dummy-TWIN.xml")
NARROWBODY = str(SCENARIOS / "aircraft" / "narrowbody.yaml")


def flown(kind, aircraft, start, end, procedures=("schedule",), out=None, **keys):
    """Each end is an altitude, and a CAS in kt or a Mach; the start has a mass in kg too."""

    def level(altitude, speed, mass=None):
        given = {"mach": speed} if speed < 1 else {"cas": f"{speed} kt"}
        return {"altitude": altitude} | given | ({"mass": f"{mass} kg"} if mass else {})

    flight = {"aircraft": str(aircraft), "start": level(*start), "end": level(*end)}
    flight |= {} if "cost_index" in keys else {"alpha": 1}
    return ocp.run({kind: flight | keys, "procedures": list(procedures)}, out=out)


def totals(record):
    return record["times"][-1], record["fuel"]


# By pybada 0.1.14's constantSpeedRating, in steps of 20 ft.
PYBADA = {
    "descent": (623.381, 90.7062, "descent", J2M, ("FL350", 0.74, 58000), ("FL100", 290), {}),
    "hot descent": (
        658.893, 150.849, "descent", DUMMIES / "J2H___.OPF", ("FL390", 0.78, 115000),
        ("FL100", 300), {"isa_deviation": "15 K"},
    ),
    "reduced power": (
        690.577, 931.279, "climb", J2M, ("FL100", 290, 58000), ("FL330", 0.74),
        {"reduced_power": True},
    ),
    "above the ceiling of its start mass": (
        1004.7, 1272.31, "climb", J2M, ("FL100", 290, 64000), ("FL350", 0.76), {},
    ),
    "BADA 4": (593.725, 779.066, "climb", TWIN, ("FL100", 290, 60000), ("FL330", 0.76), {}),
}  # fmt: skip


@pytest.mark.parametrize("name", PYBADA)
def test_a_schedule_takes_pybada_s_time_and_fuel(name):
    time, fuel, kind, aircraft, start, end, keys = PYBADA[name]
    (record,) = flown(kind, aircraft, start, end, schedule=f"{start[1]}/{end[1]}", **keys).records
    assert totals(record) == pytest.approx((time, fuel), rel=1e-4)
    assert record["schedule"] == f"{start[1]}/{end[1]}".replace("0.", ".")


def test_a_bada_4_descent_takes_pybada_s_time_and_fuel():
    from pyBADA import trajectorySegments
    from pyBADA.bada4 import Bada4Aircraft

    aircraft = Bada4Aircraft(badaVersion="DUMMY", acName="Dummy-TWIN")
    last = trajectorySegments.constantSpeedRating(
        aircraft, "CAS", 280, 28000, 12000, 55000, 12, initRating="LIDL", config="CR", Hp_step=50
    ).iloc[-1]
    ends = ("FL280", 280, 55000), ("FL120", 280)
    (record,) = flown("descent", TWIN, *ends, schedule="280", isa_deviation="12 K").records
    assert totals(record) == pytest.approx((last["time"], 55000 - last["mass"]), rel=1e-4)


def test_a_descent_cruises_first_as_pybada_does():
    # Its constantSpeedLevel takes 4182.20 s and 2882.47 kg over 500 NM.
    ends, keys = (("FL330", 0.74, 58000), ("FL100", 290)), {"schedule": ".74/290"}
    after = ("FL330", 0.74, 58000 - 2882.47)
    (alone,) = flown("descent", J2M, after, ends[1], **keys).records
    far = f"{500 + alone['distance'] / NAUTICAL_MILE} NM"
    (whole,) = flown("descent", J2M, *ends, distance=far, **keys).records
    assert whole["top_of_descent"] == pytest.approx(500 * NAUTICAL_MILE, rel=1e-6)
    assert totals(whole) == pytest.approx(totals(alone), rel=1e-5)
    cruise = whole["objective"] - whole["times"][-1], whole["total_fuel"] - whole["fuel"]
    assert cruise == pytest.approx((4182.20, 2882.47), rel=1e-5)
    assert whole["total_time"] == pytest.approx(whole["objective"], rel=1e-12)


def test_wind_and_temperature_by_level_against_another_integrator():
    levels, winds, heats = np.array([12000, 18000, 24000]) * FOOT, [5, 40, 20], [0, 18, 6]

    def air(h):
        return Atmosphere().at(h, np.interp(h, levels, heats))

    def slope(f, h):
        return (f(h + 1e-3) - f(h - 1e-3)) / 2e-3

    def rates(h, y):  # of time, mass and distance with altitude, for the J2M at 280 kt
        tas, wind = lambda h: air(h).tas(280 * KNOT), lambda h: np.interp(h, levels, winds) * KNOT
        v, m, here, feet = tas(h), y[1], air(h), h / FOOT
        thrust = 138990 * (1 - feet / 45045 + 1.0941e-10 * feet**2)
        thrust *= 1 - 0.0073089 * max(here.deviation - 9.527, 0)
        force = 91.09 / 2 * here.density * v**2
        drag = 0.025953 * force + 0.044644 * (m * 9.80665) ** 2 / force
        k = 1 - here.deviation / here.temperature
        time = (9.80665 / (k * v) + slope(tas, h) - slope(wind, h)) * m / (thrust - drag)
        flow = 0.7595 * (1 + v / KNOT / 989.32) * thrust / 60000
        return time, -flow * time, (v - wind(h)) * time

    span = 10000 * FOOT, 26000 * FOOT
    time, mass, distance = solve_ivp(rates, span, [0, 58000, 0], rtol=1e-9, max_step=50).y[:, -1]
    tables = {
        key: {f"FL{h}": f"{value} {unit}" for h, value in zip((120, 180, 240), values, strict=True)}
        for key, values, unit in (("headwind", winds, "kt"), ("isa_deviation", heats, "K"))
    }
    ends = ("FL100", 280, 58000), ("FL260", 280)
    (record,) = flown("climb", J2M, *ends, schedule="280", **tables).records
    assert (*totals(record), record["distance"]) == pytest.approx(
        (time, 58000 - mass, distance), rel=1e-5
    )


def test_a_degree_at_every_level_costs_what_it_says_across_bada_4_s_kink():
    def optimum(shift):
        heat = {"FL100": f"{4 + shift} K", "FL300": f"{16 + shift} K"}
        ends = ("FL120", 280, 58000), ("FL280", 0.72)
        return flown("climb", TWIN, *ends, ["optimal"], isa_deviation=heat).records[0]

    slope = (optimum(0.01)["objective"] - optimum(-0.01)["objective"]) / 0.02
    assert optimum(0)["sensitivities"]["isa_deviation.offset"] == pytest.approx(slope, rel=1e-5)


def test_a_best_schedule_that_is_all_mach_has_a_cas_above_the_flight():
    ends, keys = (("FL300", 0.82, 60000), ("FL360", 0.82)), {"cost_index": "100 kg/min"}
    run = flown("climb", "medium-haul", *ends, ["cas_mach"], distance="200 NM", **keys)
    (best,) = run.records
    assert (best["schedule"], best["structure"]) == ("313/.82", ["mach"])
    assert best["cas"] == pytest.approx(313 * KNOT)
    assert "crossover" in best
    assert "crossover" not in repr(run)


def test_a_mach_that_is_never_flown_is_not_printed():
    run = flown("climb", J2M, ("FL100", 250, 58000), ("FL200", 280), schedule="280/.78")
    assert (run.records[0]["schedule"], run.records[0]["mach"]) == ("280", 0.78)
    assert run.table()["Mach"] == run.table()["crossover (FL)"] == [None]


@pytest.mark.parametrize("seed", [3, 7, 50, 96, 129, 1214, 1260])
def test_a_random_flight_is_in_order_and_costs_what_is_printed(seed):
    assert random_flights.trial(seed).verdict == "extremal"


def test_a_schedule_at_the_least_cas_can_be_typed_back():
    ends = ("FL60", 150, 19000), ("FL180", 0.3)
    aircraft, keys = DUMMIES / "TP2M__.OPF", {"cost_index": 0}
    (best,) = flown("climb", aircraft, *ends, ["cas_mach"], **keys).records
    (typed,) = flown("climb", aircraft, *ends, schedule=best["schedule"], **keys).records
    assert best["cas"] / KNOT < 1.3 * 104
    assert typed["objective"] == pytest.approx(best["objective"], abs=0.05)


def test_a_late_top_of_climb_dodges_no_cruise_factor(tmp_path):
    text = (DUMMIES / "TP2M__.OPF").read_text()
    (tmp_path / "plain.OPF").write_text(text.replace(".12154E+01", ".10000E+01"))
    ends, keys = (("FL100", 170, 19000), ("FL200", 0.45)), {"cost_index": 0, "distance": "400 NM"}
    varied, plain = (
        flown("climb", aircraft, *ends, ["optimal"], **keys).records[0]
        for aircraft in (DUMMIES / "TP2M__.OPF", tmp_path / "plain.OPF")
    )
    assert varied["distance"] == pytest.approx(plain["distance"], rel=0.02)
    cruises = [record["total_fuel"] - record["fuel"] for record in (varied, plain)]
    assert cruises[0] / cruises[1] == pytest.approx(1.2154, rel=0.01)


def test_a_heavy_jet_flies_its_least_cas_below_fl100():
    ends, limits = (("3000 ft", 253, 396000), ("FL200", 300)), {"cas_below_fl100": "250 kt"}
    keys = {"limits": limits, "schedule": "250/300"}
    run = flown("climb", DUMMIES / "J4H___.OPF", *ends, ["optimal", "schedule"], **keys)
    least = 1.3 * 165 * (396 / 285.7) ** 0.5
    assert 252 < least < 253
    assert [record["status"] for record in run.records] == ["extremal", "procedure"]
    assert run.records[1]["schedule"] == "253/300"
    assert "so 253 kt is flown there" in repr(run)


@pytest.mark.parametrize(
    ("kind", "rates", "schedule"),
    [
        ("climb", (500, 2900), "250/300/.78"),
        ("descent", (-2300, -500), ".78/310/250"),
        ("descent", (500, 2300), ".78/310/250"),
    ],
)
def test_limits_on_the_rate_hold_and_the_schedule_is_never_passed(kind, rates, schedule):
    ends = [("3000 ft", 220), ("FL350", 0.76)][:: 1 if kind == "climb" else -1]
    limits = {"cas_below_fl100": "250 kt", "rate_of_climb": [f"{r} ft/min" for r in rates]}
    keys = {"limits": limits, "cost_index": "60 kg/min", "distance": "300 NM", "schedule": schedule}
    run = flown(kind, NARROWBODY, (*ends[0], 68000), ends[1], ["optimal", "schedule"], **keys)
    assert [record["status"] for record in run.records] == ["extremal", "procedure"]
    for solution in run.solutions:
        t = np.linspace(0, solution.times[-1], 4001)
        h, v = solution.state(t)[:2]
        rate = np.abs(np.diff(h) / np.diff(t)) * 60 / FOOT
        assert (rate.min(), rate.max()) == pytest.approx(sorted(np.abs(rates)), rel=1e-6)
    air = Atmosphere().at(h)
    assert (air.cas(v) / KNOT).max() <= max(map(float, schedule.split("/"))) + 1e-6
    assert (v / air.sound).max() <= 0.78 + 1e-9
    assert run.records[1]["above_optimum"] > 0


SLOW = "climb", J2M, ("FL150", 230, 58000), ("FL330", 0.62)
WARNINGS = {
    "rate of climb reaches": ({}, {"rate_of_climb": ["0 ft/min", "6000 ft/min"]}),
    "limits.cas, 360 kt, is above the VMO of J2M, 340 kt": ({"cas": "360 kt"}, {}),
}


@pytest.mark.parametrize("warning", WARNINGS)
def test_a_warning_names_the_key_that_prevents_it(warning):
    keys = {"cost_index": 0}
    told, mended = (
        flown(*SLOW, ["optimal"], limits=limits, **keys).records[0] for limits in WARNINGS[warning]
    )
    assert any(warning in line for line in told["warnings"])
    assert not any(warning in line for line in mended["warnings"])
    assert mended["status"] == "extremal"
    assert mended["objective"] >= told["objective"] * (1 - 1e-9)


def test_flight_in_buffet_is_told_unless_it_is_limited():
    ends, keys = (("FL250", 215, 58000), ("FL350", 0.7)), {"cost_index": 0}
    (told,) = flown("climb", J2M, *ends, schedule="215/.7", **keys).records
    assert any(
        "kt below its buffet speed; limits.buffet" in warning for warning in told["warnings"]
    )
    limits = {"buffet": True}
    (best,) = flown("climb", J2M, *ends, ["optimal"], limits=limits, **keys).records
    assert best["status"] == "extremal"
    assert not any("buffet" in warning for warning in best["warnings"])


def test_a_crawl_and_a_hard_cruise_are_told():
    ends, keys = (("FL250", 280, 67000), ("FL335", 0.815)), {"distance": "400 NM"}
    keys |= {"schedule": "310/.815", "factors": {"drag": 1.125}}
    (record,) = flown("climb", J2M, *ends, **keys).records
    rate = record["least_rate_of_climb"] * 60 / FOOT
    assert f"falls to {rate:.0f} ft/min; limits.rate_of_climb" in record["warnings"][0]
    assert "of climb thrust, which is over 0.95" in record["warnings"][1]


REFUSED = {
    "medium-haul has no law of idle thrust": {"aircraft": "medium-haul"},
    "J2M has no law of wave drag": {"wave_drag": True},
    "the end, FL360, is not below the start, FL350": {"end": ("FL360", 0.74)},
    "the start, FL350, is above the ceiling of J2M, FL338": {"start": ("FL350", 0.74, 67000)},
    "beyond the buffet limit, which leaves M0.6": {
        "start": ("FL350", 0.62, 58000),
        "limits": {"buffet": True},
    },
    "is shorter than the descent": {"distance": "30 NM"},
    "the greatest rate of descent, 0 ft/min, must be above zero": {
        "limits": {"rate_of_climb": ["0 ft/min", "0 ft/min"]}
    },
    "schedule's CAS below FL100 is a limit there, and then the end CAS, 250 kt, is above": {
        "end": ("FL050", 250),
        "schedule": "290/240",
        "limits": {"cas_below_fl100": "250 kt"},
    },
    "needs a rate of descent of .* beyond the limit of 900 ft/min": {
        "limits": {"rate_of_climb": ["0 ft/min", "900 ft/min"]}
    },
    "the least path angle, 0 rad, must be below zero": {"limits": {"path_angle": [0, "0.1 rad"]}},
    "is not a schedule": {"schedule": "250/290/.78/.8"},
    "the level 10000 ft is given twice": {"headwind": {"FL100": "1 kt", "10000 ft": "2 kt"}},
    "at FL100: '20' has no unit": {"headwind": {"FL100": 20}},
    "expected true or false": {"reduced_power": "maybe"},
    "CAS below FL100, 260 kt, is above the limit of 250 kt": {
        "schedule": "290/260",
        "limits": {"cas_below_fl100": "250 kt"},
    },
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_flown_is_refused(message):
    keys = {"aircraft": J2M, "start": ("FL350", 0.74, 58000), "end": ("FL100", 290)}
    with pytest.raises(ocp.InputError, match=message):
        flown("descent", **keys | {"schedule": ".74/290"} | REFUSED[message])


def test_a_schedule_that_misses_a_fixed_end_mass_says_what_it_leaves():
    ends = ("FL350", 0.74, 58000), ("FL100", 290, 57850)
    run = flown("descent", J2M, *ends, schedule=".74/290")
    left = 58000 - PYBADA["descent"][1]
    assert f"the schedule leaves {left:.0f} kg, not the end mass" in run.records[0]["reason"]


def test_a_seam_is_told_in_the_user_s_units():
    told = in_units("it grazes the seam 9144.0 m", Units({"altitude": "FL"}))
    assert told == "it grazes the seam FL300"


def test_the_general_solver_s_amounts_are_in_the_user_s_units():
    limits = {"cas": "260 kt"}
    ends = ("FL100", 250, 58000), ("FL330", 0.7)
    run = flown("climb", J2M, *ends, ["optimal", "singular_arc"], limits=limits)
    amount, unit = run.records[1]["reason"].split("passes the limit cas by ")[1].split()
    in_si = float(run.solutions[1].reason.split()[-1])
    assert (float(amount), unit) == (pytest.approx(in_si / KNOT, rel=1e-5), "kt")


HIDDEN = {
    "a limit that is touched at a seam": (J2M, "30 kg/min", {}),
    "a bang between a limit and a singular arc": (
        TWIN,
        "100 kg/min",
        {"cas_below_fl100": "250 kt"},
    ),
}


@pytest.mark.parametrize("name", HIDDEN)
def test_what_lies_within_one_cell_is_read_from_the_first_grid(name, monkeypatch):
    solved = []

    def counted(*arguments, **options):
        solved.append(arguments)
        return solve_bvp(*arguments, **options)

    monkeypatch.setattr("ocp.bridge.search.solve_bvp", counted)
    aircraft, cost_index, limits = HIDDEN[name]
    keys = {"cost_index": cost_index, "limits": limits, "distance": "200 NM"}
    run = flown("descent", aircraft, ("FL350", 0.78, 60000), ("3000 ft", 220), ["optimal"], **keys)
    assert run.records[0]["status"] == "extremal"
    assert len(solved) == 1
