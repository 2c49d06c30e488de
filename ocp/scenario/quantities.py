"""Numbers with units, as people type them."""

import math
import re
from dataclasses import dataclass

from ..errors import InputError
from .units import SIZES

LONGEST_QUANTITY = 100  # characters; it bounds the work of the patterns below
NUMERAL = r"[+-]?(?:(?:\d{1,3}(?:[ _]\d{3})+|\d+)(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?"
# Each unit's other spellings, in lower case and without spaces.
SPELLINGS = {
    "m": "metre metres meter meters",
    "ft": "feet foot '",
    "km": "kilometre kilometres kilometer kilometers",
    "NM": "nmi nauticalmile nauticalmiles",
    "m/s": "mps m/sec ms-1 m.s-1 ms^-1",
    "kt": "kts kn knot knots",
    "km/h": "kph kmh",
    "ft/min": "fpm ft/minute feet/min feet/minute",
    "kg": "kgs kilogram kilograms",
    "t": "tonne tonnes",
    "lb": "lbs pound pounds",
    "rad": "radian radians",
    "deg": "degree degrees ° º",
    "K": "kelvin c °c ºc degc",
    "kg/min": "kg/minute",
    "100 lb/h": "100lb/hr 100lbs/h 100lbs/hr x100lb/h hlb/h boeing",
    "m2": "m^2 m²",
    "ft2": "ft^2 ft²",
}
PREFIXES = {
    "fl": ("altitude", "FL"),
    "mach": ("mach", ""),
    "m": ("mach", ""),
    "isa": ("temperature", "K"),
}
EXAMPLES = {
    "altitude": "3480 m, 11000 ft or FL330",
    "distance": "300 NM or 550 km",
    "speed": "250 kt or 128.6 m/s",
    "rate": "300 ft/min or 1.5 m/s",
    "mass": "69000 kg, 69 t or 152000 lb",
    "angle": "0.262 rad or 15 deg",
    "temperature": "15 K",
    "cost index": "30 kg/min or 40 boeing (100 lb/h)",
    "area": "122.6 m2",
    "mach": "0.78 or M0.78",
    "number": "0.5 or 1e-5",
}


@dataclass(frozen=True)
class Quantity:
    value: float  # SI
    unit: str


def _units(kind: str) -> dict[str, str]:
    units = {"m": "", "mach": ""} if kind == "mach" else {}
    for unit in SIZES[kind]:
        units |= dict.fromkeys(
            [unit.lower().replace(" ", ""), *SPELLINGS.get(unit, "").split()], unit
        )
    return units


UNITS = {kind: _units(kind) for kind in SIZES}


def read_quantity(text: object, kind: str) -> Quantity:
    """Return one finite value of this kind, or raise `InputError` if the text is not plainly
    one."""
    remedy = f"write it as in {EXAMPLES[kind]}"
    if text is None or isinstance(text, dict | list):
        raise InputError(
            f"{'this has no value' if text is None else 'expected one value'}; {remedy}"
        )
    shown = repr(str(text)[:40])
    typed = " ".join(
        str(text)[: LONGEST_QUANTITY + 1]
        .lower()
        .replace("\u2212", "-")
        .replace("\u2013", "-")
        .split()
    )
    if re.search(r"\d,\d", typed):
        raise InputError(f"{shown} has a comma, which could mark thousands or decimals; {remedy}")
    if re.match(r"[+-]?\.?(nan|inf)", typed):
        raise InputError(f"{shown} is not a finite number; {remedy}")
    digits, unit, found = (
        _split(typed, kind) if len(typed) <= LONGEST_QUANTITY else (None, "", kind)
    )
    if digits is None:
        raise InputError(
            f"{shown} is not a number{'' if kind in ('number', 'mach') else ' with a unit'}; "
            f"{remedy}"
        )
    number = float(re.sub("[ _]", "", digits))
    if found != kind:
        what = {"mach": "a Mach number", "altitude": "a length"}.get(
            found or "", f"{'an' if str(found)[0] == 'a' else 'a'} {found}"
        )
        raise InputError(
            f"{shown} "
            f"{f'is {what}, the wrong kind of quantity' if found else 'has an unknown unit'}; "
            f"{remedy}"
        )
    if unit not in SIZES[kind]:
        if number:  # zero is the same in every unit
            raise InputError(f"{shown} has no unit; {remedy}")
        return Quantity(0.0, "")
    if unit in ("m", "ft", "kg", "lb") and re.fullmatch(r"[1-9]\d?\.\d{3}", digits):
        raise InputError(f"in {shown} the point could mark thousands or decimals; {remedy}")
    if not math.isfinite(value := number * SIZES[kind][unit]):
        raise InputError(f"{shown} is too large; {remedy}")
    return Quantity(value, unit)


def _split(typed: str, kind: str) -> tuple[str | None, str, str | None]:
    """Return the number, its unit, and the kind of that unit if it is known."""
    if match := re.fullmatch(
        rf"(fl|mach|m|isa) ?([+-]? ?)({NUMERAL})( ?k| ?°?c)?", typed, re.ASCII
    ):
        found, unit = PREFIXES[match[1]]
        if (found == "temperature" or not match[4]) and match[3][0] not in "+-":
            return match[2].strip() + match[3], unit, found
    if typed == "isa":
        return "0", "K", "temperature"
    # In "30 100 lb/h" the 100 belongs to the unit.
    match = re.fullmatch(rf"({NUMERAL}) (100 ?lbs?/hr?)", typed, re.ASCII) or re.fullmatch(
        rf"({NUMERAL}) ?(.*)", typed, re.ASCII
    )
    if not match or (re.match(r"[\d.]", match[2]) and not match[2].startswith("100")):
        return None, "", kind
    spelled = match[2].replace(" ", "")
    for candidate in (kind, *UNITS):
        if spelled in UNITS[candidate] or not spelled:
            return match[1], UNITS[candidate].get(spelled, ""), candidate
    return match[1], "", None
