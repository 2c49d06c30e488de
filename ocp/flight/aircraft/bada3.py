"""BADA 3's engines: climb thrust and fuel flow of jets, turboprops and pistons."""

from dataclasses import dataclass, replace
from typing import Literal

from ...numerics.kernels import Expression
from ..air import Air
from ..units import FOOT, KNOT

EngineKind = Literal["jet", "turboprop", "piston"]
GREATEST_HEAT_LOSS = 0.4  # of thrust


def _positive_part(value: Expression) -> Expression:
    return (value > 0) * value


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


def in_si(engine: Bada3Engine) -> Bada3Engine:
    """From BADA's units: ft, kt, N, and kg/min for each kN."""
    c1, c3, f1 = {
        "jet": (engine.c1, engine.c3 / FOOT**2, engine.f1 / 1e3),
        "turboprop": (engine.c1 * KNOT, engine.c3, engine.f1 / 1e6 / KNOT),
        "piston": (engine.c1, engine.c3 * KNOT, engine.f1),
    }[engine.kind]
    return replace(engine, c1=c1, c2=engine.c2 * FOOT, c3=c3, f1=f1 / 60, f2=engine.f2 * KNOT)
