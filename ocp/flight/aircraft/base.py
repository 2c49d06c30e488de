"""What every aircraft model gives: a drag polar, an engine and an envelope, in SI."""

from dataclasses import dataclass
from typing import Protocol

from ...numerics.kernels import Expression
from ..air import Air, Atmosphere
from ..units import FOOT

FL100 = 10000 * FOOT
STALL_MARGIN = 1.3  # the least speed, over the stall speed


class Engine(Protocol):
    """All of an aircraft's engines together. It must be hashable, as a frozen dataclass is.

    The laws take numbers, NumPy arrays or CasADi expressions. A singular control needs their
    second derivatives in altitude `h` and true airspeed `v`.
    """

    @property
    def cruise_factor(self) -> float:
        """Fuel flow in cruise, over that of a climb at the same thrust."""

    def thrust(self, h: Expression, v: Expression, air: Air) -> Expression:
        """At climb power, in N."""

    def fuel_flow(self, thrust: Expression, v: Expression) -> Expression:
        """In kg/s."""


@dataclass(frozen=True)
class Ceiling:
    """`min(highest, at_greatest_mass + per_kelvin * heat + per_kg * lightness)`."""

    highest: float
    at_greatest_mass: float = 0.0
    per_kelvin: float = 0.0
    per_kg: float = 0.0
    heat_from: float = 0.0  # heat is the temperature above ISA, less this


@dataclass(frozen=True)
class Aircraft:
    """With a parabolic polar. A model with another law of drag overrides `drag`."""

    name: str
    model: str  # where its numbers come from, for the output
    wing_area: float
    cd0: float
    cd2: float
    engine: Engine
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
        if ceiling is None:
            return None
        if not ceiling.at_greatest_mass or not self.masses:
            return ceiling.highest
        heat = max(deviation - ceiling.heat_from, 0)
        reached = (
            ceiling.at_greatest_mass
            + ceiling.per_kelvin * heat
            + ceiling.per_kg * (self.masses[1] - mass)
        )
        return min(ceiling.highest, reached)
