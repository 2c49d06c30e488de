"""Aircraft from OpenAP, an optional extra.

Its climb thrust has a step at FL300 and depends on the rate of climb, and a singular control
needs second derivatives. So thrust and fuel flow are fitted by polynomials, and the error is told.
"""

import warnings
from dataclasses import dataclass, replace
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from ...errors import InputError, unknown
from ...numerics.kernels import Array, Expression
from ..air import Air, Atmosphere
from ..units import FOOT, KNOT
from .base import Aircraft, Ceiling

GREATEST_LIFT = 1.5  # clean; OpenAP has no stall speed, and BADA's airliners have 1.4 to 1.7
# In Mach and altitude; more would follow the step, and make the arcs ripple.
THRUST_DEGREES = (1, 3)
FUEL_DEGREE = 4
USUAL_VMO = 350 * KNOT  # the edge of the fit, for a type that has none


@dataclass(frozen=True)
class FittedEngine:
    """Polynomials: thrust in altitude and Mach, and fuel flow in thrust."""

    thrust_terms: tuple[tuple[float, ...], ...]  # by power of Mach, then of altitude
    fuel_terms: tuple[float, ...]
    cruise_factor: float = 1.0

    def thrust(self, h: Expression, v: Expression, air: Air) -> Expression:
        return _polynomial([_polynomial(terms, h) for terms in self.thrust_terms], v / air.sound)

    def fuel_flow(self, thrust: Expression, v: Expression) -> Expression:
        return _polynomial(self.fuel_terms, thrust)


def _polynomial(terms: Expression, x: Expression) -> Expression:
    value = terms[-1]
    for term in reversed(terms[:-1]):
        value = value * x + term
    return value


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
    sheet, polar, atmosphere = fuel.aircraft, fuel.drag.polar["clean"], Atmosphere()
    area, masses = float(sheet["wing"]["area"]), (float(sheet["oew"]), float(sheet["mtow"]))
    stall = (
        2 * masses[1] * atmosphere.g / (atmosphere.at(0.0).density * area * GREATEST_LIFT)
    ) ** 0.5
    airframe = Aircraft(
        code,
        f"OpenAP {version('openap')}, {sheet['aircraft']} with {fuel.engine_type}",
        area,
        float(polar["cd0"]),
        float(polar["k"]),
        FittedEngine((), ()),
        sheet["vmo"] and sheet["vmo"] * KNOT,
        sheet["mmo"],
        masses,
        (stall, masses[1]),
        Ceiling(float(sheet["ceiling"])),
    )
    h, v, drag = _envelope(airframe)
    air, mass = atmosphere.at(h), _usual_mass(airframe)
    thrust = drag
    for _ in range(6):  # the thrust at the rate of climb that it gives
        climb = ((thrust - drag) * v / (mass * atmosphere.g)).clip(0, 4000 * FOOT / 60)
        thrust = fuel.thrust.climb(v / KNOT, h / FOOT, climb / FOOT * 60)
    basis = polynomial.polyvander2d(v / air.sound, h, THRUST_DEGREES)
    terms = _relative_fit(basis, thrust).reshape(THRUST_DEGREES[0] + 1, -1)
    thrusts = np.linspace(0.6 * drag.min(), thrust.max(), 200)
    flows = fuel.at_thrust(thrusts)
    fuel_terms = _relative_fit(polynomial.polyvander(thrusts, FUEL_DEGREE), flows)
    engine = FittedEngine(tuple(map(tuple, terms.tolist())), tuple(fuel_terms.tolist()))
    errors = {
        "thrust": engine.thrust(h, v, air) / thrust - 1,
        "fuel flow": engine.fuel_flow(thrusts, v) / flows - 1,
    }
    fit = "; ".join(
        f"{name} {100 * np.sqrt(np.mean(e**2)):.1f} % rms, {100 * np.abs(e).max():.1f} % at worst"
        for name, e in errors.items()
    )
    return replace(
        airframe,
        engine=engine,
        notes=(f"Error of the smooth fit: {fit}.", _provenance(code, fuel, data)),
    )


def _usual_mass(aircraft: Aircraft) -> float:
    assert aircraft.masses
    return 0.3 * aircraft.masses[0] + 0.7 * aircraft.masses[1]


def _envelope(aircraft: Aircraft) -> tuple[Array, Array, Array]:
    """Altitude, speed and drag on a grid of the flight envelope."""
    assert aircraft.ceiling
    h, share = (
        a.ravel()
        for a in np.meshgrid(np.linspace(0, aircraft.ceiling.highest, 60), np.linspace(0, 1, 12))
    )
    air, mass = aircraft.atmosphere.at(h), _usual_mass(aircraft)
    fast = np.minimum(air.tas(aircraft.vmo or USUAL_VMO), (aircraft.mmo or 0.85) * air.sound)
    slow = np.minimum(air.tas(aircraft.least_cas(mass)), 0.9 * fast)
    v = slow + share * (fast - slow)
    return h, v, aircraft.drag(v, mass, air)


def _relative_fit(basis: Array, values: Array) -> Array:
    norms = np.abs(basis).max(axis=0)
    return np.asarray(
        np.linalg.lstsq(basis / norms / values[:, None], np.ones(len(values)), rcond=None)[0]
        / norms
    )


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
