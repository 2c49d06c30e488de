"""Invented results, and the text that they must give, worked out by hand. Nothing is solved."""

import numpy as np
import pytest
from support import CART, PAPER, edited, scenario_of

import ocp
from ocp.flight.notation import Schedule, roundings, written
from ocp.report import files, printed, tables
from ocp.report.formats import as_csv, cells
from ocp.runs.reader import read_scenario
from ocp.scenario.records import Results

PROBLEM = scenario_of(CART)
PILOT = """
climb:
  aircraft: medium-haul
  start: {altitude: 3000 ft, cas: 230 kt, mass: 150000 lb}
  end: {altitude: FL330, mach: 0.78}
  limits: {cas_below_fl100: 250 kt}
  alpha: 0.2
"""
METRIC = edited(
    PILOT, "FL330", "10 km", "230 kt", "400 km/h", "250 kt", "463 km/h", "150000 lb", "68 t"
)
SI = edited(
    PILOT, "FL330", "10000 m", "230 kt", "118 m/s", "250 kt", "128 m/s", "150000 lb", "68000 kg"
)
# 250 kt, 300 kt, FL300, 2000 lb, 100 NM; and 8 lb of cost, which at alpha 0.2 is 10 lb of fuel,
# and 100 times that in all; 300 and 4000 ft/min.
SCHEDULE = {
    "cas_below_fl100": 463 / 3.6,
    "cas": 555.6 / 3.6,
    "mach": 0.78,
    "crossover": 9144,
    "flies_cas": True,
    "flies_mach": True,
    "objective": 362.873896,
    "least_rate_of_climb": 1.524,
    "greatest_rate_of_climb": 20.32,
    "fuel": 907.18474,
    "distance": 185200,
    "above_optimum": 3.62873896,
}


@pytest.fixture
def read(tmp_path):
    def scenario(text):
        (tmp_path / "case.yaml").write_text(text)
        return read_scenario(tmp_path / "case.yaml")

    return scenario


def record(procedure="optimal", parameters=None, **values):
    return {
        "procedure": procedure,
        "parameters": {"alpha": 0.2} | (parameters or {}),
        "status": "extremal" if procedure == "optimal" else "procedure",
        "reason": None,
        "optimality": "undecided",
        "structure": ["min", "max"],
        "times": [0, 100, 654.321987654],
        "objective": 1.23456789012,
        "error": None,
        "final_state": {"x": 3, "v": 4},
    } | values


def failed(procedure="optimal", parameters=None):
    empty = {"structure": [], "times": [], "objective": None, "final_state": {}}
    return record(procedure, parameters, status="failed", reason="too high", **empty)


def text_of(table):
    return {column.header: cells(column) for column in table}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            PILOT,
            {
                "schedule": "250/300/.78",
                "crossover (FL)": "300",
                "time (s)": "654.3",
                "fuel (lb)": "2000.0",
                "distance (NM)": "100.0",
                "above optimum (lb)": "10.00",
                "total cost (lb)": "1000.0",
                "least rate (ft/min)": "300",
                "greatest rate (ft/min)": "4000",
            },
        ),
        (
            METRIC,
            {
                "schedule": "463/556/.78",
                "crossover (km)": "9.14",
                "time (s)": "654.3",
                "fuel (kg)": "907.2",
                "distance (km)": "185.2",
                "above optimum (kg)": "4.54",
                "total cost (kg)": "453.6",
                "least rate (m/s)": "1.5",
                "greatest rate (m/s)": "20.3",
            },
        ),
        (
            SI,
            {
                "schedule": "128.6/154.3/.78",
                "crossover (m)": "9144",
                "time (s)": "654.3",
                "fuel (kg)": "907.2",
                "distance (km)": "185.2",
                "above optimum (kg)": "4.54",
                "total cost (kg)": "453.6",
                "least rate (m/s)": "1.5",
                "greatest rate (m/s)": "20.3",
            },
        ),
    ],
    ids=["pilot", "metric", "si"],
)
def test_one_climb(read, text, expected):
    scenario = read(text + "procedures: [optimal, cas_mach]")
    speeds = Schedule(*(SCHEDULE[key] for key in ("cas", "mach", "cas_below_fl100")))
    flight = scenario.subject.flight.changed({"limits.cas_below_fl100": speeds.low})
    typed = written(next(roundings(speeds, flight)), flight)
    records = [record(), record("cas_mach", schedule=typed, **SCHEDULE)]
    table = text_of(tables.comparison(scenario, records))
    assert [(header, column[1]) for header, column in table.items()] == [
        ("procedure", "cas_mach"),
        ("status", "procedure"),
        *expected.items(),
    ]


def test_one_problem(read):
    rough = record("direct", status="approximate", error=3.2e-7)
    assert text_of(tables.comparison(read(PROBLEM), [rough])) == {
        "procedure": ["direct"],
        "status": ["approximate"],
        "objective": ["1.23456789"],
        "error": ["3e-07"],
        "final time": ["654.321988"],
    }


@pytest.mark.parametrize(
    ("alphas", "header", "expected"),
    [
        ([0, 0.75, 1], "direct above optimum (kg)", ["3.00", "12.00", ""]),
        ([1], "direct above optimum (s)", ["3.00"]),
    ],
)
def test_above_optimum_is_in_fuel_unless_only_time_counts(read, alphas, header, expected):
    scenario = read(PAPER + f"procedures: [optimal, direct]\nsweep: {{alpha: {alphas}}}")
    records = [
        record(name, {"alpha": alpha}, above_optimum=excess)
        for alpha in alphas
        for name, excess in (("optimal", 0), ("direct", 3))
    ]
    assert text_of(tables.side_by_side(scenario, records))[header] == expected


def test_a_sweep_of_climbs(read):
    scenario = read(
        PILOT
        + "  distance: 300 NM\nprocedures: [optimal, cas_mach, throttle]\n"
        + "sweep: {end.altitude: [FL300, FL350]}"
    )
    low, high = {"end.altitude": 9144}, {"end.altitude": 10668}
    records = [
        record("optimal", low, fuel=453.59237, above_optimum=0),
        record("cas_mach", low, schedule="250/300/.78", **SCHEDULE | {"objective": 8.0}),
        record("throttle", low, mean_throttle=0.98765432),
        record("optimal", high, status="approximate", error=0.002, reason="rough"),
        failed("cas_mach", high),
        record("throttle", high, mean_throttle=1),
    ]
    assert text_of(tables.side_by_side(scenario, records)) == {
        "end.altitude (FL)": ["300", "350"],
        "optimal fuel (lb)": ["1000.0", ""],
        "optimal time (s)": ["654.3", "654.3"],
        "optimal status": ["extremal", "approximate"],
        "cas_mach CAS (kt)": ["300.0", ""],
        "cas_mach Mach": ["0.7800", ""],
        "cas_mach fuel (lb)": ["2000.0", ""],
        "cas_mach time (s)": ["654.3", ""],
        "cas_mach above optimum (lb)": ["10.00", ""],
        "cas_mach status": ["procedure", "failed"],
        "throttle time (s)": ["654.3", "654.3"],
        "throttle mean throttle": ["0.987654", "1.000000"],
    }
    cost = f"{1.23456789012 / 0.8 / 0.45359237:.15g}"
    assert as_csv(tables.tidy(scenario, records[1:5])).splitlines() == [
        "end.altitude (FL),procedure,status,objective,time (s),schedule,CAS below FL100 (kt),"
        "CAS (kt),Mach,crossover (FL),fuel (lb),distance (NM),above optimum (lb),mean throttle,"
        "error,structure,reason,optimality,total cost (lb),least rate (ft/min),"
        "greatest rate (ft/min)",
        "300.0,cas_mach,procedure,8.0,654.321987654,250/300/.78,250.0,300.0,0.78,300.0,"
        f"2000.0,100.0,10.0,,,min max,,undecided,{8 / 0.8 / 0.45359237:.15g},300.0,4000.0",
        "300.0,throttle,procedure,1.23456789012,654.321987654,,,,,,,,,0.98765432,,min max,,"
        f"undecided,{cost},,",
        "350.0,optimal,approximate,1.23456789012,654.321987654,,,,,,,,,,0.002,min max,rough,"
        f"undecided,{cost},,",
        "350.0,cas_mach,failed,,,,,,,,,,,,,,too high,undecided,,,",
    ]


@pytest.mark.parametrize(
    ("axis", "si", "header", "shown"),
    [
        ("limits.path_angle.max: [9 deg]", np.pi / 20, "limits.path_angle.max (deg)", "9"),
        ("start.mass: [60 t]", 60000, "start.mass (t)", "60"),
        ("distance: [200 NM]", 370400, "distance (NM)", "200"),
        ("headwind: [36 kt]", 18.52, "headwind (kt)", "36"),
        ("isa_deviation: [ISA+10]", 10, "isa_deviation (K)", "10"),
        ("alpha: [0.25]", 0.25, "alpha", "0.250"),
        ("cas_formula: [standard]", "standard", "cas_formula", "standard"),
    ],
)
def test_a_varied_key_is_shown_as_it_was_typed(read, axis, si, header, shown):
    table = tables.side_by_side(
        read(PILOT + f"sweep: {{{axis}}}"), [record(parameters={axis.split(":")[0]: si})]
    )
    assert text_of(table) == {header: [shown], "time (s)": ["654.3"], "structure": ["min max"]}


def test_changes_of_structure(read):
    scenario = read(PILOT + "follow: {limits.cas: {from: 340 kt, to: 280 kt}}")
    change = {"parameters": {"limits.cas": 160}, "before": ["min"], "after": ["min", "cas"]}
    assert text_of(tables.changes(scenario, [change])) == {
        "limits.cas (kt)": ["311.0151188"],  # 576 / 1.852
        "before": ["min"],
        "after": ["min cas"],
    }


def test_checks():
    checks = {
        "limits": ocp.Check(True, -2.34e-12, 1e-9),
        "legendre_clebsch": ocp.Check(True, 0.5, 0),
        "jumps": ocp.Check(False, -0.03, 1e-6),
    }
    assert text_of(tables.checks(ocp.Solution("approximate", "", 1, {}, checks))) == {
        "check": ["limits", "legendre_clebsch", "jumps"],
        "margin": ["-2.3e-12", "+5.0e-01", "-3.0e-02"],
        "must be": [">= -1e-09", "> 0", ">= -1e-06"],
        "result": ["ok", "ok", "FAILED"],
    }


def test_a_map_s_borders_and_meeting_points(read):
    scenario = read(
        PILOT + "map: {limits.mach: {from: 0.7, to: 0.8}, limits.cas: {from: 250 kt, to: 360 kt}}"
    )
    points = np.array([[0.7, 463 / 3.6], [0.72, 150], [0.75, 185.2]])
    border = ocp.Border((("min", "max"), ("min", "cas")), points)
    axes = {"limits.mach": np.array([0.7, 0.8]), "limits.cas": np.array([463 / 3.6, 185.2])}
    structure_map = ocp.StructureMap(axes, (), (border,), points[-1:], None)
    *_, count, _, regions, _, meeting, _, borders = printed.shown(
        scenario, Results([record(), failed(), record()], structure_map=structure_map)
    )
    assert (count, regions) == ("3 solutions: 2 extremal, 1 failed.", "Regions: min cas; min max.")
    assert text_of(meeting) == {"limits.mach": ["0.75"], "limits.cas (kt)": ["360"]}
    assert text_of(borders) == {
        "between": ["min max | min cas"],
        "from limits.mach": ["0.7"],
        "from limits.cas (kt)": ["250"],
        "to limits.mach": ["0.75"],
        "to limits.cas (kt)": ["360"],
    }


def test_published_values_are_compared_in_their_last_digit(read):
    scenario = read(
        PROBLEM
        + "sweep: {V: [0.5, 0.6, 0.7]}\n"
        + "reference: {source: a book, columns: [optimal.objective], rows: [[2.50], [1.2e2], [7]]}"
    )
    costs = {0.5: 2.5055, 0.6: 143, 0.7: 6.35}  # 0.55, 2.3 and 0.65 of a digit away
    records = [record(parameters={"V": V}, objective=cost) for V, cost in costs.items()]
    assert list(printed.shown(scenario, Results(records)))[-1] == (
        "Against a book: 1 of 3 values are within 0.6 of the last printed digit. The largest "
        "difference is 2.3 of that digit (optimal.objective at V = 0.6: 143 against 1.2e2)."
    )
    records[0] = failed(parameters={"V": 0.5})
    assert "V = 0.5: no value against 2.50" in list(printed.shown(scenario, Results(records)))[-1]


def test_failures_are_placed_in_the_user_s_units(read):
    scenario = read(PILOT + "sweep: {end.altitude: [FL300]}")
    lines = list(
        printed.complaints(scenario, Results([failed("optimal", {"end.altitude": 9144})] * 12))
    )
    assert lines == [
        *["optimal failed at end.altitude (FL) = 300: too high"] * 10,
        "and 2 more failed; each row has its reason",
    ]


def test_a_climb_with_no_cruise_is_remarked_on(read):
    scenario = read(PILOT + "  distance: 100 NM")
    records = [record("optimal", {"distance": 185200}, distance=d) for d in (185199.99, 185190)]
    first, _, last, _ = printed.shown(scenario, Results(records))
    assert "Costs are counted to 100.0 NM;" in first
    assert last == "1 of these climbs take the whole distance, with no cruise."


@pytest.mark.parametrize(("points", "has_table"), [(60, True), (61, False)])
def test_a_long_sweep_is_only_in_its_csv(read, points, has_table):
    scenario = read(
        PROBLEM
        + f"procedures: [direct, optimal]\nsweep: {{V: {{from: 1, to: 2, points: {points}}}}}"
    )
    records = [record(name, {"V": 1}) for name in ("direct", "optimal")] * points
    names = {*files.data_files(scenario, Results(records))}
    assert names - {"table.csv", "table.md", "table.tex"} == {"summary.json", "sweep.csv"}
    assert ("table.csv" in names) == has_table


def test_a_problems_own_alpha_keeps_its_digits(read):
    text = edited(PROBLEM, "V: 0.5", "alpha: 0.5", "v <= V", "v <= alpha")
    scenario = read(text + "sweep: {alpha: [0.0001, 0.0002]}\n")
    records = [record(parameters={"alpha": alpha}) for alpha in (1e-4, 2e-4)]
    assert text_of(tables.side_by_side(scenario, records))["alpha"] == ["0.0001", "0.0002"]
