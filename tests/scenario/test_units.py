"""Every unit and every spelling, against its definition in SI."""

import pytest

import ocp
from ocp.scenario.quantities import UNITS, Quantity, read_quantity
from ocp.scenario.units import SIZES, Units

# The international foot is 0.3048 m, the pound 0.45359237 kg and the nautical mile 1852 m.
# For each kind and unit: its size, worked out from those, and its other spellings.
METRE = 1, "metre, metres, meter, meters"
FOOT = 0.3048, "feet, foot, '"
KILOMETRE = 1000, "kilometre, kilometres, kilometer, kilometers"
DEFINED = {
    ("altitude", "m"): METRE,
    ("altitude", "ft"): FOOT,
    ("altitude", "km"): KILOMETRE,
    ("altitude", "FL"): (30.48, ""),
    ("distance", "m"): METRE,
    ("distance", "ft"): FOOT,
    ("distance", "km"): KILOMETRE,
    ("distance", "NM"): (1852, "nmi, nautical mile, nautical miles"),
    ("speed", "m/s"): (1, "mps, m/sec, m s-1, m.s-1, m s^-1"),
    ("speed", "kt"): (0.514444444444444, "kts, kn, knot, knots"),
    ("speed", "km/h"): (0.277777777777778, "kph, kmh"),
    ("rate", "m/s"): (1, "mps, m/sec, m s-1, m.s-1, m s^-1"),
    ("rate", "ft/min"): (0.00508, "fpm, ft/minute, feet/min, feet/minute"),
    ("mass", "kg"): (1, "kgs, kilogram, kilograms"),
    ("mass", "t"): (1000, "tonne, tonnes"),
    ("mass", "lb"): (0.45359237, "lbs, pound, pounds"),
    ("angle", "rad"): (1, "radian, radians"),
    ("angle", "deg"): (0.0174532925199433, "degree, degrees, °, º"),
    ("temperature", "K"): (1, "kelvin, C, °C, ºC, deg C"),  # a difference, so with no offset
    ("cost index", "kg/s"): (1, ""),
    ("cost index", "kg/min"): (0.0166666666666667, "kg/minute"),
    ("cost index", "100 lb/h"): (
        0.0125997880555556,
        "100 lb/hr, 100 lbs/h, 100 lbs/hr, x100 lb/h, hlb/h, boeing",
    ),
    ("area", "m2"): (1, "m^2, m²"),
    ("area", "ft2"): (0.09290304, "ft^2, ft²"),
    ("mach", ""): (1, "M, Mach"),
    ("number", ""): (1, ""),
}


def spellings(kind, unit):
    return [unit, *filter(None, DEFINED[kind, unit][1].split(", "))]


def test_no_unit_or_spelling_is_left_out_here():
    assert {(kind, unit) for kind in SIZES for unit in SIZES[kind]} == set(DEFINED)
    listed = {
        (kind, word.lower().replace(" ", ""))
        for kind, unit in DEFINED
        for word in spellings(kind, unit)
    }
    assert {(kind, word) for kind in UNITS for word in UNITS[kind]} == listed


@pytest.mark.parametrize(("kind", "unit"), DEFINED)
def test_each_spelling_has_its_size(kind, unit):
    size = DEFINED[kind, unit][0]
    assert Units({kind: unit}).size(kind) == pytest.approx(size, rel=1e-14, abs=0)
    for word in spellings(kind, unit):
        read = read_quantity(f"7 {word}", kind)
        assert read == Quantity(pytest.approx(7 * size, rel=1e-14, abs=0), unit), word


def test_units_are_si_unless_chosen():
    assert [Units().size(kind) for kind in SIZES] == [1] * len(SIZES)


@pytest.mark.parametrize(
    ("text", "kind", "value", "unit"),
    [
        ("FL100", "altitude", 3048, "FL"),
        ("M.78", "mach", 0.78, ""),
        ("Mach 0.78", "mach", 0.78, ""),
        ("ISA", "temperature", 0, "K"),
        ("ISA+15", "temperature", 15, "K"),
        ("ISA - 5 °C", "temperature", -5, "K"),
        ("0", "speed", 0, ""),
    ],
)
def test_units_that_come_first_or_not_at_all(text, kind, value, unit):
    assert read_quantity(text, kind) == Quantity(pytest.approx(value), unit)


@pytest.mark.parametrize(
    ("text", "kind", "message"),
    [
        ("5 kt", "mass", "'5 kt' is a speed, the wrong kind"),
        ("5 deg", "mass", "'5 deg' is an angle, the wrong kind"),
        ("5 ft", "mass", "'5 ft' is a length, the wrong kind"),
        ("M0.5", "speed", "'M0.5' is a Mach number, the wrong kind"),
        ("5 stone", "mass", "has an unknown unit"),
        ("5", "mass", "has no unit"),
        ("heavy", "mass", "is not a number with a unit; write it as in 69000 kg"),
        ("fast", "mach", "is not a number; write"),
        ("69.000 kg", "mass", "thousands or decimals"),
        ("1e308 t", "mass", "is too large"),
        (None, "mass", "this has no value"),
        (["1 t"], "mass", "expected one value"),
    ],
)
def test_what_is_not_plainly_one_quantity_is_refused(text, kind, message):
    with pytest.raises(ocp.InputError, match=message):
        read_quantity(text, kind)


@pytest.mark.parametrize(
    ("value", "kind", "unit", "shown"),
    [
        (1524, "altitude", "m", "1524 m"),
        (1524, "altitude", "ft", "5000 ft"),
        (1524, "altitude", "FL", "FL050"),
        (1524, "altitude", "km", "1.52 km"),
        (4630, "distance", "NM", "2.5 NM"),
        (128.61, "speed", "m/s", "128.6 m/s"),
        (128.61, "speed", "kt", "250 kt"),
        (128.61, "speed", "km/h", "463 km/h"),
        (45359.237, "mass", "kg", "45359 kg"),
        (45359.237, "mass", "t", "45.36 t"),
        (45359.237, "mass", "lb", "100000 lb"),
        (1, "angle", "deg", "57.2958 deg"),
        (0.78, "mach", "", "M0.780"),
        (0.25, "number", "", "0.25"),
    ],
)
def test_a_value_is_shown_in_its_unit(value, kind, unit, shown):
    assert Units({kind: unit}).show(value, kind) == shown


@pytest.mark.parametrize(
    ("a", "b", "kind", "unit", "shown"),
    [
        (100, 101, "mass", "kg", ("100 kg", "101 kg")),
        (100, 100.02, "mass", "kg", ("100.00 kg", "100.02 kg")),
        (100, 100.00001, "mass", "kg", ("100.00000 kg", "100.00001 kg")),
        (100, 100.000001, "mass", "kg", ("100 kg", "100 kg")),  # too near to matter
        (1524, 1527.048, "altitude", "FL", ("FL050.0", "FL050.1")),
        (0.78, 0.7801, "mach", "", ("M0.7800", "M0.7801")),
    ],
)
def test_near_values_are_told_apart(a, b, kind, unit, shown):
    assert Units({kind: unit}).apart(a, b, kind) == shown


def test_a_long_text_is_refused_rather_than_cut():
    assert read_quantity("0" * 99 + "7", "number").value == 7
    with pytest.raises(ocp.InputError, match="is not a number"):
        read_quantity("0" * 100 + "7", "number")
