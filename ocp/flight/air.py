"""The standard atmosphere with a temperature offset, and airspeeds. `h` is pressure altitude.

Everything here takes numbers, NumPy arrays or CasADi expressions.
"""

import math
from dataclasses import dataclass

from ..numerics.kernels import Expression

T0, P0, LAPSE, TROPOPAUSE, GAMMA = 288.15, 101325.0, 0.0065, 11000.0, 1.4
# The exponent in the CAS formula. The figures of Cots et al. come out with its reciprocal.
CAS_FORMULAS = {"standard": (GAMMA - 1) / GAMMA, "cots2022": GAMMA / (GAMMA - 1)}


@dataclass(frozen=True)
class Air:
    """The air at one altitude."""

    temperature: Expression
    pressure: Expression
    deviation: Expression
    R: float
    k: float

    @property
    def density(self) -> Expression:
        return self.pressure / (self.R * self.temperature)

    @property
    def sound(self) -> Expression:
        return (GAMMA * self.R * self.temperature) ** 0.5

    @property
    def thickness(self) -> Expression:
        """Pressure altitude gained for each metre climbed."""
        return 1 - self.deviation / self.temperature

    def cas(self, tas: Expression) -> Expression:
        return self._convert(tas, self.temperature, self.pressure / P0, T0)

    def tas(self, cas: Expression) -> Expression:
        return self._convert(cas, T0, P0 / self.pressure, self.temperature)

    def _convert(
        self, speed: Expression, source: Expression, ratio: Expression, target: Expression
    ) -> Expression:
        """The speed that gives the same impact pressure in other air."""
        k = self.k
        impact = (k / (2 * self.R) * speed**2 / source + 1) ** (1 / k) - 1
        return (2 * self.R / k * target * ((ratio * impact + 1) ** k - 1)) ** 0.5


@dataclass(frozen=True)
class Atmosphere:
    g: float = 9.80665
    R: float = 287.05287
    cas_formula: str = "standard"

    def at(self, h: Expression, deviation: Expression = 0.0, above: Expression = None) -> Air:
        """`above` is 1 in the isothermal layer and 0 below it; by default `h` decides."""
        excess = (h >= TROPOPAUSE if above is None else above) * (h - TROPOPAUSE)
        standard = T0 - LAPSE * (h - excess)
        pressure = P0 * (standard / T0) ** (self.g / (LAPSE * self.R))
        if not (isinstance(above, float) and above == 0):
            pressure = pressure * math.e ** (
                -self.g / (self.R * (T0 - LAPSE * TROPOPAUSE)) * excess
            )
        return Air(
            standard + deviation, pressure, deviation, self.R, CAS_FORMULAS[self.cas_formula]
        )
