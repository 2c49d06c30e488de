"""Each law of an aircraft, at seeded points, against pybada and OpenAP themselves."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import BADA4, DUMMIES, edited

from ocp.flight.inputs.aircraft_files import find_aircraft
from ocp.flight.laws import Laws, Options
from ocp.scenario.units import FOOT, KNOT

TOLERANCE = 1e-4


def laws_of(name, deviation=0.0, fastest=0.0, **options):
    aircraft = find_aircraft(str(name), Path("scenario"))
    return Laws(aircraft, Options(**options), {"isa_deviation": deviation}, fastest)


def points(name, count=12, highest=11800, machs=(0.3, 0.8), **options):
    """The laws, the air, the speed and the mass; and pybada's theta, delta and sigma."""
    from pyBADA import atmosphere

    rng, base = np.random.default_rng(15), laws_of(name, **options)
    for _ in range(count):
        deviation, h = rng.uniform(-15, 30), rng.uniform(0, highest)
        laws = replace(base, values={"isa_deviation": deviation})
        air, mass = laws.air(h), rng.uniform(*base.aircraft.masses)
        ratios = atmosphere.atmosphereProperties(h=h, deltaTemp=deviation)
        yield laws, air, rng.uniform(*machs) * air.sound, mass, ratios


def bada3(name):
    from pyBADA.bada3 import Bada3Aircraft

    return Bada3Aircraft(badaVersion="DUMMY", acName=name.rstrip("_"))


def bada4(name):
    from pyBADA.bada4 import Bada4Aircraft

    return Bada4Aircraft(badaVersion="DUMMY", acName=name)


@pytest.mark.parametrize("name", ["J2M___", "J2H___", "J4H___", "BZJT__", "TP2M__", "GA____"])
def test_bada_3_idle_reduced_power_and_ceiling(name):
    theirs, path = bada3(name), DUMMIES / f"{name}.OPF"
    for laws, air, v, m, _ in points(path, highest=theirs.hmo * FOOT, descends=True):
        h, deviation = air.altitude, air.deviation
        thrust = theirs.Thrust(h=h, deltaTemp=deviation, rating="LIDL", v=v, config="CR")
        flow = theirs.ff(h=h, v=v, T=thrust, config="CR", flightPhase="Descent")
        assert laws.power(v, air) == pytest.approx((thrust, flow), rel=TOLERANCE)
        reduced = replace(laws, options=Options(reduced_power=True))
        assert reduced.push(m, h, m) == pytest.approx(
            theirs.reducedPower(h=h, mass=m, deltaTemp=deviation), rel=TOLERANCE
        )
        assert laws.aircraft.ceiling(m, deviation) == pytest.approx(
            theirs.flightEnvelope.maxAltitude(mass=m, deltaTemp=deviation), rel=TOLERANCE
        )


@pytest.mark.parametrize("name", ["J2M___", "J2H___", "J4H___"])
def test_bada_3_buffet(name):
    theirs, laws = bada3(name), laws_of(DUMMIES / f"{name}.OPF", 12.0)
    for feet in (15001, 25000, 33000):
        air, mass = laws.air(feet * FOOT), np.mean(laws.aircraft.masses)
        mach = theirs.flightEnvelope.lowSpeedBuffetLimit(h=feet * FOOT, mass=mass, deltaTemp=12)
        slow, fast = (mach * air.sound * (1 + sign * TOLERANCE) for sign in (-1, 1))
        assert laws.buffet(slow, mass, air) > 0 > laws.buffet(fast, mass, air)
    assert laws.buffet(50.0, mass, laws.air(14999 * FOOT)) < 0


def test_bada_3_takes_gradients_of_the_wrong_sign_as_zero(tmp_path):
    text = (DUMMIES / "J2M___.OPF").read_text()
    pairs = ".36172E+00", "-.3617E+00", "-.3885E+02", ".38850E+02", ".73089E-02", "-.7309E-02"
    (tmp_path / "own.OPF").write_text(edited(text, *pairs))
    cold, hot = (laws_of(tmp_path / "own.OPF", deviation) for deviation in (-20.0, 30.0))
    assert hot.aircraft.ceiling(50000.0, 30.0) == pytest.approx(33448 * FOOT)
    standard = 138990 * (1 - 10000 / 45045 + 1.0941e-10 * 10000**2)
    for laws in (cold, hot):
        assert laws.climb_thrust(150.0, laws.air(10000 * FOOT)) == pytest.approx(standard)


@pytest.mark.parametrize("name", ["Dummy-TWIN", "Dummy-TWIN-plus"])
def test_bada_4(name):
    theirs, path = bada4(name), BADA4 / name / f"{name}.xml"
    for laws, air, v, m, (theta, delta, _) in points(path, 30, machs=(0.25, 0.86), fastest=0.9):
        M = v / air.sound
        at = {"delta": delta, "theta": theta, "M": M, "deltaTemp": air.deviation}
        lift = theirs.CL(delta=delta, mass=m, M=M)
        drag = theirs.D(delta=delta, M=M, CD=theirs.CD(HLid=0, LG="LGUP", CL=lift, M=M))
        assert laws.drag(v, m, air) == pytest.approx(drag, rel=TOLERANCE)
        for rating in ("MCMB", "LIDL"):
            rated = replace(laws, options=Options(descends=rating == "LIDL"))
            expected = theirs.Thrust(rating=rating, **at), theirs.ff(rating=rating, **at)
            assert rated.power(v, air) == pytest.approx(expected, rel=TOLERANCE)
        greatest = theirs.CLmax(M=M, HLid=0, LG="LGUP")
        assert 1.2 * lift - laws.buffet(v, m, air) == pytest.approx(greatest, rel=TOLERANCE)


def test_bada_4_2_has_its_own_fuel_law(tmp_path):
    theirs, text = bada4("Dummy-TWIN"), (BADA4 / "Dummy-TWIN" / "Dummy-TWIN.xml").read_text()
    gone = "<p_delta>0.94018</p_delta>", "", "<p_theta>0.64707</p_theta>", ""
    (tmp_path / "old.xml").write_text(edited(text, *gone))
    theirs.BADAVersion = "4.2"
    for laws, air, v, _, (theta, delta, _) in points(tmp_path / "old.xml", 4):
        at = {"delta": delta, "theta": theta, "M": v / air.sound, "deltaTemp": air.deviation}
        for rating in ("MCMB", "LIDL"):
            flow = replace(laws, options=Options(descends=rating == "LIDL")).power(v, air).flow
            assert flow == pytest.approx(theirs.ff(rating=rating, **at), rel=TOLERANCE)


@pytest.mark.parametrize(
    ("index", "mach", "flow"), [(0, 0.698582, 0.578078), (30, 0.757390, 0.644049)]
)
def test_bada_4_has_pybada_s_economy_mach(index, mach, flow):
    from scipy.optimize import minimize_scalar

    laws = laws_of(BADA4 / "Dummy-TWIN" / "Dummy-TWIN.xml")
    air = laws.air(33000 * FOOT)
    burn = lambda M: laws.cruise_flow(M * air.sound, 60000.0, air)
    best = minimize_scalar(lambda M: (burn(M) + index / 60) / M, (0.6, 0.72, 0.81)).x
    assert (best, burn(best)) == pytest.approx((mach, flow), rel=TOLERANCE)


def test_openap_s_wave_drag_and_idle():
    # From OpenAP 2.6.2. Its air differs from BADA's by a little, which the drag rise magnifies.
    laws = laws_of("openap:A320", wave_drag=True, descends=True)
    air = laws.air(35000 * FOOT)
    drags = laws.drag(np.array([0.70, 0.78, 0.80, 0.82]) * air.sound, 66000.0, air)
    assert drags == pytest.approx([34363.8, 35866.5, 36866.8, 38482.6], rel=TOLERANCE)
    for knots, feet, thrust, flow in (
        (290, 10000, 8918.84, 0.245033),
        (400, 25000, 4718.38, 0.201012),
        (450, 35000, 2968.21, 0.188351),
    ):
        power = laws.power(knots * KNOT, laws.air(feet * FOOT))
        assert power == pytest.approx((thrust, flow), rel=3e-4)


def test_factors_multiply_each_law():
    plain = laws_of(DUMMIES / "J2M___.OPF")
    factors = {"factors.thrust": 1.1, "factors.drag": 0.9, "factors.fuel": 1.03}
    scaled, air = replace(plain, values={**plain.values, **factors}), plain.air(7000.0)
    assert np.divide(scaled.power(200.0, air), plain.power(200.0, air)) == pytest.approx(
        [1.1, 1.133]
    )
    assert scaled.drag(200.0, 6e4, air) / plain.drag(200.0, 6e4, air) == pytest.approx(0.9)
    cruises = [laws.cruise_flow(200.0, 6e4, air) for laws in (scaled, plain)]
    assert cruises[0] / cruises[1] == pytest.approx(0.9 * 1.03)
