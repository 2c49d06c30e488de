"""Aircraft from OpenAP, an optional extra.

Its climb thrust depends on the rate of climb, and a singular control needs second derivatives. So
thrust is fitted by a polynomial on each side of its step at FL300, and the error is told. A climb
hangs on the excess of thrust over drag, so that is what the fit keeps close.
"""

import warnings
from dataclasses import dataclass, replace
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyvander, polyvander2d

from ...errors import InputError, unknown
from ...numerics.kernels import Array, Expression
from ...scenario.units import FOOT, KNOT
from ..air import P0, SEA_LEVEL_SOUND, Air, Atmosphere
from .base import (
    FL100,
    SLOWEST_CLIMB,
    STALL_MARGIN,
    Aircraft,
    Ceiling,
    Parabolic,
    PolynomialTerms,
    Power,
    larger,
    polynomial,
)

STALL_LIFT = 1.5  # clean; OpenAP has no stall speed, and BADA's airliners have 1.4 to 1.7
THRUST_STEP_LEVEL = 30000 * FOOT
THRUST_DEGREES = (2, 3)  # in Mach and altitude; with more, the arcs ripple
FUEL_DEGREE = 4
USUAL_VMO = 350 * KNOT  # the edge of the fit, for a type that has none
USUAL_THICKNESS = 0.12  # of the wing, likewise
IDLE_SHARE = 0.07  # of take-off thrust
LOADS = (0.4, 0.7, 0.9)  # of the way from empty to the greatest mass; the fit is at the middle one


@dataclass(frozen=True)
class FittedEngine:
    """Polynomials: thrust in Mach and the height over the step, and fuel flow in thrust."""

    below: tuple[PolynomialTerms, ...]  # by power of Mach, then of height
    above: tuple[PolynomialTerms, ...]
    fuel_terms: PolynomialTerms
    cruise_factor: float = 1.0

    def thrust(self, v: Expression, air: Air) -> Expression:
        side, height = air.above(THRUST_STEP_LEVEL), air.altitude - THRUST_STEP_LEVEL
        rows = [
            polynomial([a + side * (b - a) for a, b in zip(low, high, strict=True)], height)
            for low, high in zip(self.below, self.above, strict=True)
        ]
        return polynomial(rows, v / air.sound)

    def fuel_flow(self, thrust: Expression, v: Expression, air: Air) -> Expression:
        return polynomial(self.fuel_terms, thrust)


@dataclass(frozen=True)
class OpenapIdle:
    """A share of take-off thrust, whose law is smooth. Fuel flow is a polynomial in thrust."""

    static: float  # thrust of all engines
    bypass: float
    fuel_terms: PolynomialTerms

    def __call__(self, v: Expression, air: Air) -> Power:
        b, delta, M = self.bypass, air.pressure / P0, v / SEA_LEVEL_SOUND
        A = polynomial((0.0472, 1.3855, -0.4327), delta)
        Z = polynomial((0, 1.8697, -1.7736, 0.9106), delta)
        X = polynomial((0, 1.3003, -0.4374, 0.1377), delta)
        ram = 0.377 * (1 + b) / ((1 + 0.82 * b) * (0.0606 * b + 0.6337)) ** 0.5
        thrust = IDLE_SHARE * self.static * (A - ram * Z * M + (0.23 + 0.19 * b**0.5) * X * M**2)
        return Power(thrust, polynomial(self.fuel_terms, thrust))


@dataclass(frozen=True)
class WavePolar:
    """Lock's rise, `20 (M - Mcrit)^4`, from the critical Mach of Korn's equation."""

    subsonic: Parabolic
    cosine: float  # of the sweep
    thickness: float

    def __call__(self, lift: Expression, mach: Expression) -> Expression:
        c = self.cosine
        critical = 0.95 / c - self.thickness / c**2 - 0.1 * lift / c**3 - 0.108
        return self.subsonic(lift, mach) + 20 * larger(mach - critical, 0.0) ** 4


@cache
def openap_aircraft(code: str) -> Aircraft:
    # OpenAP changes the warning filters on import, and warns of each table that it borrows.
    with warnings.catch_warnings(record=True):
        try:
            import openap
        except ImportError as error:
            raise InputError(
                f'openap:{code} needs OpenAP; in your clone, run: pip install ".[openap]"'
            ) from error
        warnings.simplefilter("ignore")
        known = [name.upper() for name in openap.prop.available_aircraft()]
        if code.upper() not in known:
            raise InputError(unknown("OpenAP type", code, known))
        try:
            fuel = openap.FuelFlow(code.lower(), use_synonym=True)
        except (ValueError, LookupError) as error:
            raise InputError(f"OpenAP cannot load its type {code}: {error}") from error
        return _fitted(code.upper(), fuel, Path(openap.__file__).parent / "data")


def _fitted(code: str, fuel: Any, data: Path) -> Aircraft:
    sheet, clean, atmosphere = fuel.aircraft, fuel.drag.polar["clean"], Atmosphere()
    wing, polar = sheet["wing"], Parabolic(float(clean["cd0"]), float(clean["k"]))
    area, masses = float(wing["area"]), (float(sheet["oew"]), float(sheet["mtow"]))
    stall = (2 * masses[1] * atmosphere.g / (atmosphere.at(0.0).density * area * STALL_LIFT)) ** 0.5
    airframe = Aircraft(
        code,
        f"OpenAP {version('openap')}, {sheet['aircraft']} with {fuel.engine_type}",
        area,
        polar,
        FittedEngine((), (), ()),
        sheet["vmo"] and sheet["vmo"] * KNOT,
        sheet["mmo"],
        masses,
        (STALL_MARGIN * stall, masses[1]),
        Ceiling(float(sheet["ceiling"])),
        _idle(fuel),
        wave_polar=WavePolar(
            polar, float(np.cos(np.radians(wing["sweep"]))), wing["t/c"] or USUAL_THICKNESS
        ),
    )
    aircraft = replace(airframe, engine=_engine(airframe, fuel))
    note = (
        f"Its smooth fit moves a climb's time by {100 * _error_in_time(aircraft, fuel):.1f} % at "
        "most, in trials from FL100 at three masses while the rate is over 300 ft/min."
    )
    return replace(aircraft, notes=(note, _provenance(code, fuel, data)))


def _idle(fuel: Any) -> OpenapIdle:
    static = float(fuel.thrust.eng_max_thrust * fuel.thrust.eng_number)
    terms = _fuel_terms(fuel, 0.0, IDLE_SHARE * static, 2 * FUEL_DEGREE)
    return OpenapIdle(static, float(fuel.thrust.eng_bpr), terms)


def _fuel_terms(fuel: Any, least: float, greatest: float, degree: int) -> PolynomialTerms:
    thrusts = np.linspace(least, greatest, 200)
    flows = fuel.at_thrust(thrusts)
    return tuple(_fit(polyvander(thrusts, degree), flows, flows).tolist())


def _engine(aircraft: Aircraft, fuel: Any) -> FittedEngine:
    assert aircraft.ceiling
    mass, top = _mass(aircraft, LOADS[1]), max(aircraft.ceiling.highest, 1.1 * THRUST_STEP_LEVEL)
    layers, forces = [], list[float]()
    for low, high in ((0.0, THRUST_STEP_LEVEL - FOOT), (THRUST_STEP_LEVEL + FOOT, top)):
        grid = np.meshgrid(np.linspace(low, high, 40), np.linspace(0, 1, 12))
        air = aircraft.atmosphere.at(grid[0].ravel())
        v = _speed(aircraft, air, mass, grid[1].ravel())
        drag = _drag(aircraft, air, v, mass)
        thrust = _openap_thrust(aircraft, fuel, air, v, mass)
        # Where there is no excess to speak of, an error counts as it does in the slowest climb.
        excess = np.maximum(np.abs(thrust - drag), mass * aircraft.atmosphere.g * SLOWEST_CLIMB / v)
        basis = polyvander2d(v / air.sound, air.altitude - THRUST_STEP_LEVEL, THRUST_DEGREES)
        terms = _fit(basis, thrust, excess).reshape(THRUST_DEGREES[0] + 1, -1)
        layers.append(tuple(map(tuple, terms.tolist())))
        forces += [0.6 * drag.min(), thrust.max()]
    fuel_terms = _fuel_terms(fuel, min(forces), max(forces), FUEL_DEGREE)
    return FittedEngine(layers[0], layers[1], fuel_terms)


def _error_in_time(aircraft: Aircraft, fuel: Any) -> float:
    """Return the fit's largest relative error in the time to climb from FL100 to FL200 or higher.

    The climb is flown halfway across the envelope.
    """
    assert aircraft.ceiling
    air, worst = aircraft.atmosphere.at(np.linspace(FL100, aircraft.ceiling.highest, 200)), 0.0
    for mass in (_mass(aircraft, load) for load in LOADS):
        v = _speed(aircraft, air, mass, 0.5)
        thrusts = [_openap_thrust(aircraft, fuel, air, v, mass), aircraft.engine.thrust(v, air)]
        rates = (thrusts - _drag(aircraft, air, v, mass)) * v / (mass * aircraft.atmosphere.g)
        climbs = np.logical_and.accumulate(rates[0] > SLOWEST_CLIMB)
        exact, fitted = np.cumsum(1 / rates[:, climbs], axis=1)
        worst = max(
            worst, np.abs(fitted / exact - 1)[air.altitude[climbs] > 2 * FL100].max(initial=0)
        )
    return worst


def _mass(aircraft: Aircraft, load: float) -> float:
    assert aircraft.masses
    return float(np.interp(load, [0, 1], aircraft.masses))


def _speed(aircraft: Aircraft, air: Air, mass: float, share: Array | float) -> Array:
    """Return the true airspeed at a share of the way across the envelope."""
    fast = np.minimum(air.tas(aircraft.vmo or USUAL_VMO), (aircraft.mmo or 0.85) * air.sound)
    slow = np.minimum(air.tas(aircraft.least_cas(mass)), 0.9 * fast)
    return slow + share * (fast - slow)


def _drag(aircraft: Aircraft, air: Air, v: Array, mass: float) -> Array:
    force = aircraft.wing_area / 2 * air.density * v**2
    return force * aircraft.polar(mass * aircraft.atmosphere.g / force, v / air.sound)


def _openap_thrust(aircraft: Aircraft, fuel: Any, air: Air, v: Array, mass: float) -> Array:
    """Return OpenAP's climb thrust, at the rate of climb that this thrust gives."""
    thrust = drag = _drag(aircraft, air, v, mass)
    for _ in range(6):
        climb = ((thrust - drag) * v / (mass * aircraft.atmosphere.g)).clip(0, 4000 * FOOT / 60)
        thrust = fuel.thrust.climb(v / KNOT, air.altitude / FOOT, climb / FOOT * 60)
    return thrust


def _fit(basis: Array, values: Array, sizes: Array) -> Array:
    """Return the coefficients of a least-squares fit, with each error taken over its size."""
    norms = np.abs(basis).max(axis=0)
    return np.linalg.lstsq(basis / norms / sizes[:, None], values / sizes, rcond=None)[0] / norms


def _provenance(code: str, fuel: Any, data: Path) -> str:
    borrowed = []
    if not (data / "dragpolar" / f"{code.lower()}.yml").exists():
        borrowed.append(f"its drag polar is that of the {fuel.drag.polar['aircraft']}")
    fits = (data / "fuel" / "fuel_models.csv").read_text().splitlines()
    if not any(line.startswith(f"{code},") for line in fits):
        borrowed.append("its fuel law is OpenAP's generic one")
    if not borrowed:
        return f"The {code} has a drag polar and a fuel law of its own."
    return f"The {code} lacks data of its own: {' and '.join(borrowed)}."
