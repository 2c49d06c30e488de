"""BADA 4's laws for a jet in clean configuration.

delta and theta are the pressure and the temperature over those at sea level in ISA. A table of
coefficients has a row for each power of its first variable.
"""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from math import comb

from ...numerics.kernels import Expression
from ..air import GAMMA, P0, SEA_LEVEL_SOUND, T0, Air
from .base import BUFFET_LOAD, PolynomialTerms, Power, larger, polynomial, smaller

Rows = tuple[PolynomialTerms, ...]
CENTRE = 1.5  # of B in cruise
LAST_STRETCH = 0.01  # of Mach, from which the drag beyond M_max is extrapolated


def _surface(rows: Rows, x: Expression, y: Expression) -> Expression:
    """Return the sum of `rows[i][j] x^i y^j`. Many of the last rows are zero."""
    count = max((i + 1 for i, row in enumerate(rows) if any(row)), default=1)
    return polynomial([polynomial(row, y) for row in rows[:count]], x)


def _about(terms: PolynomialTerms, centre: float) -> list[float]:
    """Return the same polynomial in `x - centre`. The given terms nearly cancel, and would
    round."""
    exact, c = [Fraction(term) for term in terms], Fraction(centre)
    return [
        float(sum(comb(i, k) * exact[i] * c ** (i - k) for i in range(k, len(terms))))
        for k in range(len(terms))
    ]


@dataclass(frozen=True)
class Bada4Polar:
    """`CD = scalar (C0 + C2 CL^2 + C6 CL^6)`, with `B = (1 - M^2)^(-1/2)` and

    C0 = d0 + d1 B + ... + d4 B^4
    C2 = d5 + d6 B^3 + ... + d9 B^12
    C6 = d10 + d11 B^14 + ... + d14 B^17
    """

    scalar: float
    d: PolynomialTerms

    @cached_property
    def _centred(self) -> tuple[list[float], list[float], list[float]]:
        d = self.d
        return _about(d[:5], CENTRE), _about(d[5:10], CENTRE**3), _about(d[11:], CENTRE)

    def __call__(self, lift: Expression, mach: Expression) -> Expression:
        B, (c0, c2, c6) = (1 - mach**2) ** -0.5, self._centred
        C0, C2 = polynomial(c0, B - CENTRE), polynomial(c2, B**3 - CENTRE**3)
        C6 = self.d[10] + B**14 * polynomial(c6, B - CENTRE)
        return self.scalar * (C0 + C2 * lift**2 + C6 * lift**6)


@dataclass(frozen=True)
class ExtendedPolar:
    """Above M_max, with M1 just below it, `CD(M1) + ((M - M1) / (M_max - M1))^1.5 rise`."""

    within: Bada4Polar
    M_max: float

    def __call__(self, lift: Expression, mach: Expression) -> Expression:
        M1 = self.M_max - LAST_STRETCH
        rise = self.within(lift, self.M_max) - self.within(lift, M1)
        growth = ((larger(mach, self.M_max) - M1) / LAST_STRETCH) ** 1.5
        return self.within(lift, smaller(mach, self.M_max)) + (growth - 1) * rise


@dataclass(frozen=True)
class Bada4Engine:
    """Thrust is `delta W CT`, and fuel flow `delta^p_delta theta^p_theta W a0 CF / LHV`."""

    weight: float  # W
    heating_value: float  # LHV
    p_delta: float
    p_theta: float
    CT: Rows  # in the throttle and M
    CF: Rows  # in M and CT
    kink: float  # the temperature above ISA up to which the throttle is flat rated
    flat: Rows  # the throttle, in delta and M
    hot: Rows  # in the total temperature ratio and M; then, from the power 1, in delta and M
    cruise_factor: float = 1.0

    def thrust(self, v: Expression, air: Air) -> Expression:
        delta, mach = air.pressure / P0, v / air.sound
        total = air.temperature / T0 * (1 + (GAMMA - 1) / 2 * mach**2)
        hot = _surface(self.hot[:5], total, mach) + delta * _surface(self.hot[5:], delta, mach)
        is_hot = air.warmer(self.kink)
        throttle = is_hot * hot + (1 - is_hot) * _surface(self.flat, delta, mach)
        return delta * self.weight * _surface(self.CT, throttle, mach)

    def fuel_flow(self, thrust: Expression, v: Expression, air: Air) -> Expression:
        CT = thrust / (air.pressure / P0 * self.weight)
        return self.flow_for(_surface(self.CF, v / air.sound, CT), air)

    def flow_for(self, CF: Expression, air: Air) -> Expression:
        ratios = (air.pressure / P0) ** self.p_delta * (air.temperature / T0) ** self.p_theta
        return ratios * (self.weight * SEA_LEVEL_SOUND / self.heating_value) * CF


@dataclass(frozen=True)
class Bada4Idle:
    engine: Bada4Engine
    CT: Rows  # times delta; in M and delta
    CF: Rows  # times delta and a power of theta; in M and delta
    p_theta: float  # that power: 0.5 in BADA 4.2, and 0 since

    def __call__(self, v: Expression, air: Air) -> Power:
        delta, mach = air.pressure / P0, v / air.sound
        CF = _surface(self.CF, mach, delta) / (delta * (air.temperature / T0) ** self.p_theta)
        thrust = self.engine.weight * _surface(self.CT, mach, delta)
        return Power(thrust, self.engine.flow_for(CF, air))


@dataclass(frozen=True)
class Bada4Buffet:
    """Buffet begins at a lift coefficient that is a polynomial from Mach `low` to `high`. Below,
    it is a line to `at_rest`; above, the tangent."""

    terms: PolynomialTerms
    low: float
    high: float
    at_rest: float

    def __call__(self, lift: Expression, mach: Expression, air: Air) -> Expression:
        slow = (polynomial(self.terms, self.low) - self.at_rest) / self.low
        fast = polynomial([i * term for i, term in enumerate(self.terms)][1:], self.high)
        at_least, at_most = larger(mach, self.low), smaller(mach, self.high)
        within = polynomial(self.terms, at_least + at_most - mach)
        return BUFFET_LOAD * lift - (within + slow * (mach - at_least) + fast * (mach - at_most))
