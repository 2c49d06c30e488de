"""The standard atmosphere with a temperature offset, and airspeeds. `h` is pressure altitude.

Everything here takes numbers, NumPy arrays or CasADi expressions.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from ..numerics.kernels import Expression

T0, P0, LAPSE, TROPOPAUSE, GAMMA = 288.15, 101325.0, 0.0065, 11000.0, 1.4
SEA_LEVEL_SOUND = 340.294
# The exponent in the CAS formula. The figures of Cots et al. come out with its reciprocal.
CAS_FORMULAS = {"standard": (GAMMA - 1) / GAMMA, "cots2022": GAMMA / (GAMMA - 1)}


class Above(Protocol):
    """1 where the altitude is at or above `level + shift`, and 0 below. A law that changes at a
    level asks this, so that the level can be a seam of the problem."""

    def __call__(self, level: float, shift: Expression = 0.0, /) -> Expression: ...


def by_comparison(h: Expression) -> Above:
    return lambda level, shift=0.0: 1.0 * (h >= level + shift)


@dataclass(frozen=True)
class Air:
    """The air at one altitude."""

    altitude: Expression
    temperature: Expression
    pressure: Expression
    deviation: Expression
    R: float
    k: float
    above: Above
    warmer: Callable[[float], Expression]  # 1 where `deviation` exceeds a value, and 0 elsewhere

    @cached_property
    def density(self) -> Expression:
        return self.pressure / (self.R * self.temperature)

    @cached_property
    def sound(self) -> Expression:
        return (GAMMA * self.R * self.temperature) ** 0.5

    @cached_property
    def thickness(self) -> Expression:
        """Return the pressure altitude that is gained for each metre climbed."""
        return 1 - self.deviation / self.temperature

    def cas(self, tas: Expression) -> Expression:
        return self._convert(tas, self.temperature, self.pressure / P0, T0)

    def tas(self, cas: Expression) -> Expression:
        return self._convert(cas, T0, P0 / self.pressure, self.temperature)

    def _convert(
        self, speed: Expression, source: Expression, ratio: Expression, target: Expression
    ) -> Expression:
        """Return the speed that gives the same impact pressure in other air."""
        k = self.k
        impact = (k / (2 * self.R) * speed**2 / source + 1) ** (1 / k) - 1
        return (2 * self.R / k * target * ((ratio * impact + 1) ** k - 1)) ** 0.5


@dataclass(frozen=True)
class Atmosphere:
    g: float = 9.80665
    R: float = 287.05287
    cas_formula: str = "standard"

    def at(self, h: Expression, deviation: Expression = 0.0, above: Above | None = None) -> Air:
        above = above or by_comparison(h)
        isothermal = above(TROPOPAUSE)
        excess = isothermal * (h - TROPOPAUSE)
        standard = T0 - LAPSE * (h - excess)
        pressure = P0 * (standard / T0) ** (self.g / (LAPSE * self.R))
        if not (isinstance(isothermal, float) and isothermal == 0):
            pressure = pressure * math.e ** (
                -self.g / (self.R * (T0 - LAPSE * TROPOPAUSE)) * excess
            )
        return Air(
            h,
            standard + deviation,
            pressure,
            deviation,
            self.R,
            CAS_FORMULAS[self.cas_formula],
            above,
            lambda value: 1.0 * (deviation > value),
        )
