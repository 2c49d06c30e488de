"""What every aircraft model gives: drag, engines and an envelope, in SI.

The laws take numbers, NumPy arrays or CasADi expressions. A singular control needs their second
derivatives in the altitude and the true airspeed `v`, so a law that changes at a level or a
temperature must ask `air.above` or `air.warmer`. Each part is hashable, as a frozen dataclass is.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import casadi as ca
import numpy as np

from ...numerics.kernels import Expression
from ...scenario.units import FOOT
from ..air import Air, Atmosphere

FL100 = 10000 * FOOT
STALL_MARGIN = 1.3  # the least speed, over the stall speed
BUFFET_LOAD = 1.2  # the load factor that must be left before buffet
SLOWEST_CLIMB = 300 * FOOT / 60  # where BADA ends a climb
PolynomialTerms = tuple[float, ...]  # the coefficients, from the constant up


def larger(a: Expression, b: Expression) -> Expression:
    return ca.fmax(a, b) if ca.SX in (type(a), type(b)) else np.maximum(a, b)


def smaller(a: Expression, b: Expression) -> Expression:
    return ca.fmin(a, b) if ca.SX in (type(a), type(b)) else np.minimum(a, b)


def polynomial(terms: Sequence[Expression], x: Expression) -> Expression:
    """Return the sum of `terms[i] x^i`."""
    value = terms[-1]
    for term in reversed(terms[:-1]):
        value = value * x + term
    return value


class Power(NamedTuple):
    thrust: Expression  # N
    flow: Expression  # of fuel, kg/s


class EngineLaw(Protocol):
    """All of an aircraft's engines together."""

    @property
    def cruise_factor(self) -> float:
        """Return the fuel flow in cruise, over that of a climb at the same thrust."""

    def thrust(self, v: Expression, air: Air) -> Expression:
        """Return the thrust at climb power."""

    def fuel_flow(self, thrust: Expression, v: Expression, air: Air) -> Expression: ...


class IdleLaw(Protocol):
    def __call__(self, v: Expression, air: Air) -> Power: ...


class Polar(Protocol):
    def __call__(self, lift: Expression, mach: Expression) -> Expression:
        """Return the drag coefficient at a lift coefficient and a Mach number."""


class BuffetLaw(Protocol):
    def __call__(self, lift: Expression, mach: Expression, air: Air) -> Expression:
        """Return by how much `BUFFET_LOAD` times the lift coefficient exceeds that of buffet."""


@dataclass(frozen=True)
class Parabolic:
    cd0: float
    cd2: float

    def __call__(self, lift: Expression, mach: Expression) -> Expression:
        return self.cd0 + self.cd2 * lift**2


@dataclass(frozen=True)
class Ceiling:
    """`min(highest, at_no_mass - per_kg * mass + per_kelvin * heat)`."""

    highest: float
    at_no_mass: float = 0.0  # or 0 if `highest` is all
    per_kg: float = 0.0
    per_kelvin: float = 0.0
    heat_from: float = 0.0  # heat is the temperature above ISA, less this

    def __call__(self, mass: Expression, deviation: Expression) -> Expression:
        if not self.at_no_mass:
            return self.highest
        heat = larger(deviation - self.heat_from, 0.0)
        return smaller(self.highest, self.at_no_mass - self.per_kg * mass + self.per_kelvin * heat)


@dataclass(frozen=True)
class Aircraft:
    name: str
    model: str  # where its numbers come from, for the output
    wing_area: float
    polar: Polar
    engine: EngineLaw
    vmo: float | None = None
    mmo: float | None = None
    masses: tuple[float, float] | None = None
    least: tuple[float, float] | None = None  # the least CAS, and the mass at which it holds
    ceiling: Ceiling | None = None
    idle: IdleLaw | None = None
    buffet: BuffetLaw | None = None
    wave_polar: Polar | None = None  # with wave drag
    beyond: tuple[float, Polar] | None = None  # a Mach, and the polar if it may be passed
    power_reduction: float | None = None  # BADA 3's Cred
    slowest_climb: float = SLOWEST_CLIMB
    flaps: tuple[float, float] | None = None  # down below this level, and this near the least CAS
    atmosphere: Atmosphere = Atmosphere()  # noqa: RUF009
    notes: tuple[str, ...] = ()

    def least_cas(self, m: Expression) -> Expression:
        return self.least[0] * (m / self.least[1]) ** 0.5 if self.least else 0 * m
