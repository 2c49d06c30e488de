"""Each column that a climb's scenario writes, against pybada, in SI and in a pilot's units."""

import csv
from functools import cache

import numpy as np
import pytest
from pyBADA import atmosphere, trajectorySegments
from pyBADA.bada3 import Bada3Aircraft
from support import AIRLINE, DUMMIES, edited

FT, KT, LB, NM = 0.3048, 1852 / 3600, 0.45359237, 1852
SI = {
    "altitude": ("m", 1),
    "distance": ("km", 1000),
    "speed": ("m/s", 1),
    "mass": ("kg", 1),
    "angle": ("rad", 1),
    "rate": ("m/s", 1),
}
PILOT = {
    "altitude": ("FL", 100 * FT),
    "distance": ("NM", NM),
    "speed": ("kt", KT),
    "mass": ("lb", LB),
    "angle": ("deg", np.pi / 180),
    "rate": ("ft/min", FT / 60),
}
SYSTEMS = pytest.mark.parametrize("units", [SI, PILOT], ids=["si", "pilot"])
MASS, LOW, HIGH, CAS, MACH = 56000, 10000 * FT, 33000 * FT, 290 * KT, 0.74
HEAT, WIND, COST_INDEX = 15, 20, 0.5  # K, m/s and kg/s
J2M = Bada3Aircraft(badaVersion="DUMMY", acName="J2M")


def scenario(units):
    def typed(value, kind):
        return f"{value / units[kind][1]:.15e} {units[kind][0]}"

    return f"""
climb:
  aircraft: {DUMMIES / "J2M___.OPF"}
  start:
    altitude: {typed(LOW, "altitude")}
    cas: {typed(CAS, "speed")}
    mass: {typed(MASS, "mass")}
  end: {{altitude: {typed(HIGH, "altitude")}, mach: {MACH}}}
  limits: {{path_angle: [{typed(0, "angle")}, {typed(0.25, "angle")}]}}
  isa_deviation: {HEAT} K
  headwind: {typed(WIND, "speed")}
  cost_index: {60 * COST_INDEX} kg/min
  schedule: {{cas: {typed(CAS, "speed")}, mach: {MACH}}}
"""


class Written:
    """A CSV file, whose columns are taken one by one and turned back into SI."""

    def __init__(self, path, units):
        with path.open() as file:
            self.left = {header: cells for header, *cells in zip(*csv.reader(file), strict=True)}
        self.units = units

    def take(self, name, kind=None):
        unit, size = self.units[kind] if kind else ("", 1)
        cells = self.left.pop(f"{name} ({unit})" if kind else name)
        return size * np.array([cell or "nan" for cell in cells], float)


@cache
def flown_by_pybada():
    """The time, the fuel and the distance over the ground."""
    crossover, mass, time, distance = atmosphere.crossOver(CAS, MACH), MASS, 0, 0
    for kind, speed, start, end in (
        ("CAS", CAS / KT, LOW, crossover),
        ("M", MACH, crossover, HIGH),
    ):
        last = trajectorySegments.constantSpeedRating(
            J2M, kind, speed, start / FT, end / FT, mass, HEAT,
            reducedPower=False, Hp_step=50, config="CR", ROCD_min=1, applyFlightEnvelope=False,
        ).iloc[-1]  # fmt: skip
        time, distance, mass = time + last["time"], distance + last["dist"], last["mass"]
    return time, MASS - mass, distance * NM - WIND * time


def row_by_pybada(arc, h, v, mass):
    theta, delta, sigma = atmosphere.atmosphereProperties(h, HEAT)
    mach = atmosphere.tas2Mach(v, theta)
    thrust = J2M.Thrust(h=h, deltaTemp=HEAT, rating="MCMB", v=v, config="CR")
    drag = J2M.D(
        sigma=sigma, tas=v, CD=J2M.CD(CL=J2M.CL(sigma=sigma, mass=mass, tas=v), config="CR")
    )
    held = {"cas": "constCAS", "mach": "constM"}[arc]
    share = J2M.esf(h=h, deltaTemp=HEAT, flightEvolution=held, M=mach)
    return {
        "CAS": atmosphere.tas2Cas(v, delta, sigma),
        "Mach": mach,
        "path angle": (thrust - drag) * share / (mass * 9.80665),  # small, so its own sine
        "rate of climb": J2M.ROCD(T=thrust, D=drag, v=v, mass=mass, ESF=share, h=h, deltaTemp=HEAT),
        "thrust": thrust,
        "fuel flow": J2M.ff(h=h, v=v, T=thrust, config="CR", flightPhase="Climb"),
    }


@SYSTEMS
def test_a_trajectory(cli, units):
    run = cli(scenario(units) + "procedures: [schedule]")
    flow = f"{units['mass'][0]}/min", units["mass"][1] / 60
    table = Written(run.folder / "trajectory_schedule.csv", units | {"flow": flow})
    t, arcs = table.take("t (s)"), table.left.pop("arc")
    h, v, mass = (
        table.take("altitude", "altitude"),
        table.take("TAS", "speed"),
        table.take("mass", "mass"),
    )
    time, fuel, _ = flown_by_pybada()
    assert (h[0], h[-1], mass[0]) == pytest.approx((LOW, HIGH, MASS), rel=1e-9)
    assert (t[-1], MASS - mass[-1]) == pytest.approx((time, fuel), rel=1e-4)
    flown = np.cumsum([0, *np.diff(t) * ((v[1:] + v[:-1]) / 2 - WIND)])
    assert table.take("distance", "distance") == pytest.approx(flown, rel=1e-5, abs=1e-6)
    ours = {
        "CAS": table.take("CAS", "speed"),
        "Mach": table.take("Mach"),
        "path angle": table.take("path angle", "angle"),
        "rate of climb": table.take("rate of climb", "rate"),
        "thrust": table.take("thrust (N)"),
        "fuel flow": table.take("fuel flow", "flow"),
    }
    theirs = [row_by_pybada(*row) for row in zip(arcs, h, v, mass, strict=True)]
    for name, values in ours.items():
        assert values == pytest.approx([row[name] for row in theirs], rel=1e-5), name
    assert table.left == {}


@SYSTEMS
@pytest.mark.parametrize("study", ["", "sweep: {isa_deviation: [15 K]}"], ids=["once", "sweep"])
def test_the_totals(cli, units, study):
    run = cli(scenario(units) + "procedures: [optimal, schedule]\n" + study)
    table = Written(run.folder / ("sweep.csv" if study else "table.csv"), units)
    time, fuel = table.take("time (s)"), table.take("fuel", "mass")
    their_time, their_fuel, their_distance = flown_by_pybada()
    assert (time[1], fuel[1]) == pytest.approx((their_time, their_fuel), rel=1e-4)
    # pybada takes the cosine of the path angle, which the reduced model leaves out.
    assert table.take("distance", "distance")[1] == pytest.approx(their_distance, rel=5e-3)
    crossover = atmosphere.crossOver(CAS, MACH)
    assert table.take("crossover", "altitude")[1] == pytest.approx(crossover, rel=1e-6)
    # A cost index is the price of time in fuel.
    in_fuel = fuel + COST_INDEX * time
    assert in_fuel[1] - in_fuel[0] > 1
    assert table.take("above optimum", "mass") == pytest.approx(in_fuel - in_fuel[0], abs=1e-6)
    if study:
        assert table.take("objective") == pytest.approx(in_fuel / (1 + COST_INDEX), rel=1e-9)
        assert (table.take("CAS", "speed")[1], table.take("Mach")[1]) == pytest.approx((CAS, MACH))
    assert table.left["schedule"] == ["", "290/.74" if units is PILOT else "149.19/.74"]


def test_what_each_change_is_worth_is_what_it_costs(cli):
    def fuel_at_the_index(text):
        return cli(text).solutions[0]["objective"] * 1.5  # alpha is 1/3

    lines = cli(AIRLINE).out.splitlines()
    for name, old, low, high in (
        ("start mass", "66 t", "65.5 t", "66.5 t"),
        (
            "temperature",
            "distance:",
            "isa_deviation: -0.5 K\n  distance:",
            "isa_deviation: 0.5 K\n  distance:",
        ),
        (
            "headwind",
            "distance:",
            "headwind: -0.5 kt\n  distance:",
            "headwind: 0.5 kt\n  distance:",
        ),
        ("CAS limit below FL100", "250 kt", "249.5 kt", "250.5 kt"),
    ):
        (line,) = (line for line in lines if line.startswith(name))
        less, more = (fuel_at_the_index(edited(AIRLINE, old, new)) for new in (low, high))
        assert float(line.split()[-1]) == pytest.approx(more - less, rel=2e-3)
    assert not any(line.startswith("CAS limit  ") for line in lines)
