"""BADA 3's laws for jets, turboprops and pistons, in clean configuration."""

from dataclasses import dataclass, replace
from typing import Literal

from ...numerics.kernels import Expression
from ...scenario.units import FOOT, KNOT
from ..air import Air
from .base import BUFFET_LOAD, SLOWEST_CLIMB, Power

EngineKind = Literal["jet", "turboprop", "piston"]
GREATEST_HEAT_LOSS = 0.4  # of thrust
POWER_REDUCTION = {"jet": 0.15, "turboprop": 0.25, "piston": 0.0}  # Cred
SLOWEST = {"jet": SLOWEST_CLIMB, "turboprop": SLOWEST_CLIMB, "piston": 100 * FOOT / 60}
BUFFET_FROM = 15000 * FOOT
APPROACH, CLEAN_MARGIN = 8000 * FOOT, 10 * KNOT  # lower and slower, a descent has its flaps down


@dataclass(frozen=True)
class Bada3Engine:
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

    def thrust(self, v: Expression, air: Air) -> Expression:
        h = air.altitude
        lapse = 1 - h / self.c2
        if self.kind == "jet":
            standard = self.c1 * (lapse + self.c3 * h**2)
        elif self.kind == "turboprop":
            standard = self.c1 * lapse / v + self.c3
        else:
            standard = self.c1 * lapse + self.c3 / v
        if self.c5 <= 0:  # heat never adds thrust
            return standard
        loss, worst = self.c5 * (air.deviation - self.c4), self.c4 + GREATEST_HEAT_LOSS / self.c5
        return standard * (
            1 - air.warmer(self.c4) * loss + air.warmer(worst) * (loss - GREATEST_HEAT_LOSS)
        )

    def fuel_flow(self, thrust: Expression, v: Expression, air: Air) -> Expression:
        if self.kind == "jet":
            return self.f1 * (1 + v / self.f2) * thrust
        if self.kind == "turboprop":
            return self.f1 * (1 - v / self.f2) * v * thrust
        return self.f1 + 0 * thrust


@dataclass(frozen=True)
class Bada3Idle:
    """Thrust is a share of climb thrust, which steps at a level. The flow is `f3 (1 - h / f4)`."""

    engine: Bada3Engine
    low: float
    high: float
    level: float
    f3: float
    f4: float  # or 0, for a flow that is the same at every level

    def __call__(self, v: Expression, air: Air) -> Power:
        share = self.low
        if self.high != self.low:
            share = share + (self.high - self.low) * air.above(self.level)
        flow = self.f3 * (1 - (air.altitude / self.f4 if self.f4 else 0))
        return Power(share * self.engine.thrust(v, air), flow)


@dataclass(frozen=True)
class Bada3Buffet:
    """Buffet begins at a lift coefficient of `clbo - k M`, from 15,000 ft up. Zeros mean never."""

    clbo: float
    k: float

    def __call__(self, lift: Expression, mach: Expression, air: Air) -> Expression:
        applies = air.above(BUFFET_FROM) if self.clbo else 0.0
        return applies * (BUFFET_LOAD * lift - self.clbo + self.k * mach) - (1 - applies)


def in_si(engine: Bada3Engine) -> Bada3Engine:
    """Return the engine in SI, from BADA's units: ft, kt, N, and kg/min for each kN."""
    c1, c3, f1 = {
        "jet": (engine.c1, engine.c3 / FOOT**2, engine.f1 / 1e3),
        "turboprop": (engine.c1 * KNOT, engine.c3, engine.f1 / 1e6 / KNOT),
        "piston": (engine.c1, engine.c3 * KNOT, engine.f1),
    }[engine.kind]
    return replace(engine, c1=c1, c2=engine.c2 * FOOT, c3=c3, f1=f1 / 60, f2=engine.f2 * KNOT)
