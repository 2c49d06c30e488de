"""The units that a scenario may use: their sizes in SI, and how a number is shown in each.
One table serves every subject, so that a unit in the wrong place is named in the message.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

FOOT, KNOT, POUND, NAUTICAL_MILE = 0.3048, 1852 / 3600, 0.45359237, 1852.0

# The kind of quantity, then each unit's size. The first is SI.
SIZES: dict[str, dict[str, float]] = {
    "altitude": {"m": 1.0, "ft": FOOT, "FL": 100 * FOOT, "km": 1000.0},
    "distance": {"m": 1.0, "km": 1000.0, "NM": NAUTICAL_MILE, "ft": FOOT},
    "speed": {"m/s": 1.0, "kt": KNOT, "km/h": 1 / 3.6},
    "rate": {"m/s": 1.0, "ft/min": FOOT / 60},
    "mass": {"kg": 1.0, "t": 1000.0, "lb": POUND},
    "angle": {"rad": 1.0, "deg": math.pi / 180},
    "temperature": {"K": 1.0},
    "cost index": {"kg/s": 1.0, "kg/min": 1 / 60, "100 lb/h": 100 * POUND / 3600},
    "area": {"m2": 1.0, "ft2": FOOT**2},
    "mach": {"": 1.0},
    "number": {"": 1.0},
}
DECIMALS = {
    "m": 0,
    "ft": 0,
    "km": 2,
    "NM": 1,
    "m/s": 1,
    "kt": 0,
    "ft/min": 0,
    "km/h": 0,
    "kg": 0,
    "t": 2,
    "lb": 0,
}


@dataclass(frozen=True)
class Units:
    """The unit in which to show each kind of quantity; SI unless `chosen`."""

    chosen: Mapping[str, str] = field(default_factory=dict)

    def of(self, kind: str) -> str:
        """Return the name of the unit for a kind of quantity."""
        return self.chosen.get(kind, next(iter(SIZES[kind])))

    def size(self, kind: str) -> float:
        """Return the size of that unit in SI."""
        return SIZES[kind][self.of(kind)]

    def show(self, value: float, kind: str, extra: int = 0) -> str:
        """Return a value in SI as text with its unit, with `extra` more decimals than usual."""
        unit, number = self.of(kind), value / self.size(kind)
        if unit == "FL":
            return f"FL{number:0{3 + extra + bool(extra)}.{extra}f}"
        if kind == "mach":
            return f"M{number:.{3 + extra}f}"
        if unit in DECIMALS:
            return f"{number:.{DECIMALS[unit] + extra}f} {unit}"
        return f"{number:.6g} {unit}".strip()

    def apart(self, a: float, b: float, kind: str) -> tuple[str, str]:
        """Return two values as text, with as many decimals as it takes to tell them apart."""
        extra = next((e for e in range(6) if self.show(a, kind, e) != self.show(b, kind, e)), 0)
        return self.show(a, kind, extra), self.show(b, kind, extra)
