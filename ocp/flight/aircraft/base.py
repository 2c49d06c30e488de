"""Aircraft: a drag polar, an engine and an envelope, in SI."""

from dataclasses import dataclass
from typing import Literal

from ...numerics.kernels import Expression
from ..air import Air, Atmosphere
from ..units import FOOT

EngineKind = Literal["jet", "turboprop", "piston"]
STALL_MARGIN = 1.3
GREATEST_HEAT_LOSS = 0.4  # of thrust, in BADA 3


def _positive_part(value: Expression) -> Expression:
    return (value > 0) * value


@dataclass(frozen=True)
class BadaEngine:
    """BADA 3's laws for all engines together, with coefficients converted to m, m/s, N and kg/s."""

    kind: EngineKind
    c1: float
    c2: float
    c3: float
    f1: float
    f2: float
    c4: float = 0.0  # the temperature above ISA at which thrust starts to fall
    c5: float = 0.0
    cruise_factor: float = 1.0

    def thrust(self, h: Expression, v: Expression, air: Air) -> Expression:
        lapse = 1 - h / self.c2
        if self.kind == "jet":
            standard = self.c1 * (lapse + self.c3 * h**2)
        elif self.kind == "turboprop":
            standard = self.c1 * lapse / v + self.c3
        else:
            standard = self.c1 * lapse + self.c3 / v
        loss = self.c5 * (air.deviation - self.c4)
        return standard * (1 - _positive_part(loss) + _positive_part(loss - GREATEST_HEAT_LOSS))

    def fuel_flow(self, thrust: Expression, v: Expression) -> Expression:
        if self.kind == "jet":
            return self.f1 * (1 + v / self.f2) * thrust
        if self.kind == "turboprop":
            return self.f1 * (1 - v / self.f2) * v * thrust
        return self.f1 + 0 * thrust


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


@dataclass(frozen=True)
class Ceiling:
    """`min(highest, at_greatest_mass + per_kelvin * heat + per_kg * lightness)`."""

    highest: float
    at_greatest_mass: float = 0.0
    per_kelvin: float = 0.0
    per_kg: float = 0.0


@dataclass(frozen=True)
class Aircraft:
    name: str
    model: str  # where its numbers come from, for the output
    wing_area: float
    cd0: float
    cd2: float
    engine: BadaEngine | FittedEngine
    vmo: float | None = None
    mmo: float | None = None
    masses: tuple[float, float] | None = None
    stall: tuple[float, float] | None = None  # a CAS, and the mass at which it holds
    ceiling: Ceiling | None = None
    atmosphere: Atmosphere = Atmosphere()  # noqa: RUF009
    notes: tuple[str, ...] = ()

    def drag(self, v: Expression, m: Expression, air: Air, load: Expression = 1.0) -> Expression:
        """`load` is the square of lift over weight."""
        force = self.wing_area / 2 * air.density * v**2
        return self.cd0 * force + self.cd2 * load * (m * self.atmosphere.g) ** 2 / force

    def least_cas(self, m: Expression) -> Expression:
        return STALL_MARGIN * self.stall[0] * (m / self.stall[1]) ** 0.5 if self.stall else 0 * m

    def highest_altitude(self, mass: float, deviation: float) -> float | None:
        ceiling = self.ceiling
        if ceiling is None or not ceiling.at_greatest_mass or not self.masses:
            return ceiling.highest if ceiling else None
        heat = max(deviation - getattr(self.engine, "c4", 0.0), 0)
        reached = (
            ceiling.at_greatest_mass
            + ceiling.per_kelvin * heat
            + ceiling.per_kg * (self.masses[1] - mass)
        )
        return min(ceiling.highest, reached)


FL100 = 10000 * FOOT
BUILT_IN = {
    "medium-haul": Aircraft(
        "medium-haul",
        "built in, Table 1 of Cots et al. (2022)",
        wing_area=122.6,
        cd0=0.0242,
        cd2=0.0469,
        engine=BadaEngine("jet", 141040.0, 14909.9, 6.997e-10, 1.055e-5, 441.54),
        vmo=180.0,
        mmo=0.82,
        atmosphere=Atmosphere(g=9.81, R=287.058),
    )
}
