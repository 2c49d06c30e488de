"""Aircraft from each source, against pybada and OpenAP themselves."""

import sys

import numpy as np
import openap_fleet
import pytest
from support import AIRLINE, DUMMIES, PAPER, edited

from ocp.flight.air import Atmosphere
from ocp.flight.aircraft import from_openap
from ocp.scenario.units import FOOT, KNOT, NAUTICAL_MILE

# Mass in kg, first and last altitude in ft, CAS in kt, and Mach.
FLIGHTS = {
    "J2M___": (56000, 10000, 37000, 290, 0.74),
    "J2H___": (140000, 10000, 35000, 310, 0.79),
    "J4H___": (300000, 10000, 35000, 330, 0.85),
    "BZJT__": (6300, 10000, 39000, 240, 0.6),
    "TP2M__": (18000, 6000, 20000, 180, 0.37),
    "GA____": (1000, 3000, 9000, 80, 0.135),
}


def flown_by_pybada(name, deviation):
    from pyBADA import atmosphere, trajectorySegments
    from pyBADA.bada3 import Bada3Aircraft

    aircraft = Bada3Aircraft(badaVersion="DUMMY", acName=name.rstrip("_"))
    mass, low, high, cas, mach = FLIGHTS[name]
    crossover = atmosphere.crossOver(cas * KNOT, mach) / FOOT
    time = distance = 0.0
    for kind, speed, start, end in (("CAS", cas, low, crossover), ("M", mach, crossover, high)):
        last = trajectorySegments.constantSpeedRating(
            aircraft, kind, speed, start, end, mass, deviation,
            reducedPower=False, Hp_step=20, config="CR", ROCD_min=1, applyFlightEnvelope=False,
        ).iloc[-1]  # fmt: skip
        assert last["Hp"] == pytest.approx(end)
        time, distance, mass = time + last["time"], distance + last["dist"], last["mass"]
    return time, FLIGHTS[name][0] - mass, distance * NAUTICAL_MILE


@pytest.mark.parametrize("name", FLIGHTS)
@pytest.mark.parametrize("deviation", [0, 15])
def test_a_schedule_against_pybada(cli, name, deviation):
    mass, low, high, cas, mach = FLIGHTS[name]
    (ours,) = cli(f"""
        climb:
          aircraft: {DUMMIES / name}.OPF
          start: {{altitude: {low} ft, cas: {cas} kt, mass: {mass} kg}}
          end: {{altitude: {high} ft, mach: {mach}}}
          isa_deviation: {deviation} K
          alpha: 1
          schedule: {{cas: {cas} kt, mach: {mach}}}
        procedures: [schedule]
        """).solutions
    time, fuel, distance = flown_by_pybada(name, deviation)
    assert ours["structure"] == ["cas", "mach"]
    assert (ours["times"][-1], ours["fuel"]) == pytest.approx((time, fuel), rel=1e-4)
    assert ours["distance"] == pytest.approx(distance, rel=5e-3)


def test_the_cruise_to_a_distance_has_its_closed_form(cli):
    # A jet's m' = -(a + b m^2) integrates to a tangent.
    (climb,) = cli(AIRLINE + "  headwind: 30 kt").solutions
    v, m, air = climb["final_state"]["v"], climb["final_state"]["m"], Atmosphere().at(33000 * FOOT)
    flow, force = 0.97 * 0.7 / 60000 * (1 + v / KNOT / 1100), 62 * air.density * v**2
    a, b = flow * 0.023 * force, flow * 0.039 * 9.80665**2 / force
    time = (400 * NAUTICAL_MILE - climb["distance"]) / (v - 30 * KNOT)
    left = np.sqrt(a / b) * np.tan(np.arctan(m * np.sqrt(b / a)) - np.sqrt(a * b) * time)
    cost = (climb["times"][-1] + time) / 3 + 2 / 3 * (66000 - left)
    assert climb["objective"] == pytest.approx(cost, rel=1e-10)


def test_a_file_of_coefficients_in_si(cli, tmp_path):
    (tmp_path / "own.yaml").write_text("""
        name: own
        wing_area: 122.6 m2
        cd0: 0.0242
        cd2: 0.0469
        engine: {type: jet, units: si, c1: 141040, c2: 14909.9, c3: 6.997e-10,
          cf1: 1.055e-5, cf2: 441.54}
        vmo: 180 m/s
        mmo: 0.82
        """)
    run = cli(edited(PAPER, "medium-haul", "own.yaml"))
    assert "Aircraft: own (jet" in run.out
    # The built-in aircraft differs only in g, by 3e-4.
    assert run.solutions[0]["objective"] == pytest.approx(658.376, rel=1e-3)


@pytest.mark.parametrize(
    ("code", "tonnes", "top"), [("A320", 68.728, 330), ("A359", 240, 290), ("A388", 430, 310)]
)
def test_a_climb_takes_the_time_of_openap_s_own_thrust(cli, code, tonnes, top):
    run = cli(f"""
        climb:
          aircraft: openap:{code}
          start: {{altitude: FL150, cas: 280 kt, mass: {tonnes} t}}
          end: {{altitude: FL{top}, cas: 280 kt}}
          alpha: 1
          schedule: 280
        procedures: [schedule]
        """)
    reported = float(run.out.split("climb's time by ")[1].split(" %")[0]) / 100
    fuel, tas = sys.modules["openap"].FuelFlow(code, use_synonym=True), 280 * KNOT
    time, mass, rate = 0.0, 1000 * tonnes, 1000.0
    for feet in np.arange(15025, 100 * top, 50):
        v, above = (Atmosphere().at(feet * FOOT + rise).tas(tas) for rise in (0, 1))
        for _ in range(3):
            thrust = fuel.thrust.climb(v / KNOT, feet, rate)
            excess = (thrust - fuel.drag.clean(mass, v / KNOT, feet)) / mass
            rate = excess / (9.80665 / v + above - v) * 60 / FOOT
        time, mass = time + 50 * 60 / rate, mass - 50 * 60 / rate * fuel.at_thrust(thrust)
    (ours,) = run.solutions
    assert (ours["times"][-1], ours["fuel"]) == pytest.approx(
        (time, 1000 * tonnes - mass), rel=reported
    )
    assert reported < 0.06


def test_a_type_with_borrowed_data_says_so():
    assert (
        "its drag polar is that of the Airbus A320neo"
        in from_openap.openap_aircraft("A21N").notes[1]
    )


@pytest.mark.parametrize(
    ("name", "hint"), [("openap:A32O", "'A320'"), ("medium-hual", "'medium-haul'")]
)
def test_an_unknown_type_is_never_replaced(cli, name, hint):
    run = cli(edited(PAPER, "medium-haul", name))
    assert run.code == 2
    assert hint in run.err


def test_openap_is_only_an_extra(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "openap", None)
    assert 'pip install ".[openap]"' in cli(edited(PAPER, "medium-haul", "openap:B739")).err


def test_costs_are_in_order_for_a_type(monkeypatch):
    monkeypatch.setattr(openap_fleet, "LOADS", (0.65,))
    assert {verdict for verdict, _ in openap_fleet.trials("B738")} == {"extremal"}
