"""Aircraft by name, from a YAML file of coefficients, from a BADA 3 OPF file, or from BADA 4."""

import math
from pathlib import Path
from typing import get_args

from ...errors import InputError, unknown
from ...inputs.text import Fault, Faults, beside, read_text
from ...scenario.document import read_document
from ...scenario.quantities import Quantity
from ...scenario.units import FOOT, KNOT
from ..aircraft.bada3 import (
    APPROACH,
    CLEAN_MARGIN,
    POWER_REDUCTION,
    SLOWEST,
    Bada3Buffet,
    Bada3Engine,
    Bada3Idle,
    EngineKind,
    in_si,
)
from ..aircraft.base import STALL_MARGIN, Aircraft, Ceiling, Parabolic
from ..aircraft.built_in import BUILT_IN
from ..aircraft.from_openap import openap_aircraft
from .aircraft_keys import AircraftKeys
from .bada4_files import read_bada4

OPF_LINES = 22
# The data line, the words to skip on it, and what its numbers are. A name with ! must be positive.
OPF_FIELDS = {
    2: (0, "reference_mass! least_mass! greatest_mass! payload Gw"),
    3: (0, "VMO! MMO! hMO! Hmax Gt"),
    4: (1, "wing_area! Clbo k"),
    5: (-4, "Vstall! CD0! CD2! unused"),
    8: (-4, "Vstall_AP CD0_AP CD2_AP unused"),
    9: (-4, "Vstall_LD CD0_LD CD2_LD unused"),
    13: (-3, "CD0_gear"),
    16: (0, "c1! c2! c3 c4 c5"),
    17: (0, "Clow Chigh Hdes"),
    19: (0, "Cf1! Cf2"),
    20: (0, "Cf3 Cf4"),
    21: (0, "Cfcr!"),
}


# Only a descent or a buffet limit needs these, so a file that lacks them still flies a climb.
OPTIONAL = {"Clbo", "k"} | {name for k in (8, 9, 13, 17, 20) for name in OPF_FIELDS[k][1].split()}


def find_aircraft(name: str, scenario: Path) -> Aircraft:
    """Return the aircraft of a name, or of a file that is sought beside the `scenario`."""
    scheme, _, code = name.partition(":")
    if scheme.strip().lower() == "openap":
        return openap_aircraft(code.strip().upper())
    if name.lower() in BUILT_IN:
        return BUILT_IN[name.lower()]
    readers = {
        ".opf": read_opf,
        ".xml": read_bada4,
        ".yaml": read_coefficients,
        ".yml": read_coefficients,
    }
    if (suffix := Path(name).suffix.lower()) not in readers:
        hint = "other aircraft are given as a .yaml, .OPF or .xml file, or as openap:TYPE"
        raise InputError(f"{unknown('aircraft', name, BUILT_IN)} ({hint})")
    return readers[suffix](beside(scenario, name))


def read_coefficients(path: Path) -> Aircraft:
    document = read_document(path)
    keys = document.validated(AircraftKeys)
    if keys and keys.engine.type != "piston" and keys.engine.cf2 is None:
        document.fault(("engine", "cf2"), f"this is missing; a {keys.engine.type} needs it")
    if keys and keys.mass and keys.mass.min.value >= keys.mass.max.value:
        document.fault(("mass",), "min must be below max")
    document.raise_faults()
    assert keys

    def value(quantity: Quantity | None, default: float = 0.0) -> float:
        return quantity.value if quantity else default

    engine_keys = keys.engine
    engine = Bada3Engine(
        engine_keys.type,
        engine_keys.c1.value,
        engine_keys.c2.value,
        engine_keys.c3.value,
        engine_keys.cf1.value,
        value(engine_keys.cf2),
        value(engine_keys.c4),
        value(engine_keys.c5),
        value(engine_keys.cruise_factor, 1.0),
    )
    engine, idle = in_si(engine) if engine_keys.units == "bada" else engine, None
    if idle_keys := keys.idle:
        minute, foot = (60, FOOT) if engine_keys.units == "bada" else (1, 1)
        shares = idle_keys.low.value, idle_keys.high.value, idle_keys.level.value
        idle = Bada3Idle(engine, *shares, idle_keys.cf3.value / minute, value(idle_keys.cf4) * foot)
    return Aircraft(
        keys.name,
        f"{engine_keys.type} with BADA 3's laws, coefficients from a YAML file",
        keys.wing_area.value,
        Parabolic(keys.cd0.value, keys.cd2.value),
        engine,
        value(keys.vmo) or None,
        value(keys.mmo) or None,
        (keys.mass.min.value, keys.mass.max.value) if keys.mass else None,
        (STALL_MARGIN * keys.stall.cas.value, keys.stall.mass.value) if keys.stall else None,
        Ceiling(keys.ceiling.value) if keys.ceiling else None,
        idle,
        Bada3Buffet(keys.buffet.clbo.value, keys.buffet.k.value) if keys.buffet else None,
        power_reduction=POWER_REDUCTION[engine_keys.type],
        slowest_climb=SLOWEST[engine_keys.type],
    )


def read_opf(path: Path) -> Aircraft:
    lines = [(k, line.strip()) for k, line in enumerate(read_text(path).split("\n"), 1)]
    data = [(k, line[2:].rstrip("/ \t").split()) for k, line in lines if line[:2].upper() == "CD"]
    if len(data) != OPF_LINES:
        message = (
            f"found {len(data)} data lines (CD), and a BADA 3 OPF file has {OPF_LINES}; check "
            "that the file is whole"
        )
        raise Faults([Fault(path, data[-1][0] if data else 1, "", message)])
    first, words = data[0]
    kind = next((k for k in get_args(EngineKind) if k in map(str.lower, words)), None)
    faults = (
        [] if kind else [Fault(path, first, "engine type", "expected Jet, Turboprop or Piston")]
    )
    numbers: dict[str, float] = {}
    for index, (skip, names) in OPF_FIELDS.items():
        line, found = data[index - 1]
        for name, word in zip(names.split(), [*found[skip:], *[""] * 5], strict=False):
            key = name.rstrip("!")
            positive = key != name or (key == "Cf2" and kind != "piston")
            try:
                numbers[key] = float(word.upper().replace("D", "E"))
            except ValueError:
                numbers[key] = math.nan
            if key not in OPTIONAL and (
                not math.isfinite(numbers[key]) or (positive and numbers[key] <= 0)
            ):
                faults.append(
                    Fault(
                        path,
                        line,
                        key,
                        f"found {word[:20]!r}; expected a {'positive ' * positive}number, as in "
                        ".58000E+02",
                    )
                )
    if faults or not kind:
        raise Faults(faults)
    return _bada3("".join(c for c in words[0][:20] if c.isprintable()).rstrip("_"), kind, numbers)


def _bada3(name: str, kind: EngineKind, numbers: dict[str, float]) -> Aircraft:
    """Return the aircraft with the numbers of an OPF file, which are in BADA's units."""
    terms = (numbers[key] for key in ("c1", "c2", "c3", "Cf1", "Cf2", "c4", "c5", "Cfcr"))
    engine, greatest = in_si(Bada3Engine(kind, *terms)), 1000 * numbers["greatest_mass"]
    has_flaps = all(numbers[key] for key in ("CD0_AP", "CD2_AP", "CD0_LD", "CD2_LD", "CD0_gear"))
    level = max(numbers["Hdes"] * FOOT, APPROACH) if has_flaps else numbers["Hdes"] * FOOT
    idle = (
        numbers["Clow"],
        numbers["Chigh"],
        level,
        numbers["Cf3"] / 60,
        numbers["Cf4"] * FOOT * (kind != "piston"),
    )
    buffet = (0.0, 0.0) if kind == "piston" else (numbers["Clbo"], numbers["k"])
    per_kg = max(numbers["Gw"], 0) * FOOT  # BADA takes a gradient of the wrong sign as zero
    return Aircraft(
        name or "aircraft",
        f"BADA 3 {kind}, from an OPF file",
        numbers["wing_area"],
        Parabolic(numbers["CD0"], numbers["CD2"]),
        engine,
        numbers["VMO"] * KNOT,
        numbers["MMO"],
        (1000 * numbers["least_mass"], greatest),
        (STALL_MARGIN * numbers["Vstall"] * KNOT, 1000 * numbers["reference_mass"]),
        Ceiling(
            highest=numbers["hMO"] * FOOT,
            at_no_mass=numbers["Hmax"] and numbers["Hmax"] * FOOT + per_kg * greatest,
            per_kg=per_kg,
            per_kelvin=min(numbers["Gt"], 0) * FOOT,
            heat_from=numbers["c4"],
        ),
        Bada3Idle(engine, *idle) if math.isfinite(sum(idle)) else None,
        Bada3Buffet(*buffet) if math.isfinite(sum(buffet)) else None,
        power_reduction=POWER_REDUCTION[kind],
        slowest_climb=SLOWEST[kind],
        flaps=(APPROACH, CLEAN_MARGIN) if has_flaps else None,
    )
