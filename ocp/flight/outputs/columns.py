"""The quantities that only a flight's records have, as columns in the scenario's units."""

from collections.abc import Sequence
from typing import Any

from ...scenario.columns import Column, measured
from ...scenario.records import Record
from ...scenario.units import Units


def fuel_units(units: Units) -> Units:
    """Return the units for fuel: pounds if masses are in pounds, else kg, and never tonnes."""
    return Units({"mass": "lb" if units.of("mass") == "lb" else "kg"})


def flight_column(units: Units, records: Sequence[Record], name: str) -> Column | None:
    """Return the column of one quantity, or None if it is not particular to flights."""
    values = [record.get(name) for record in records]
    match name:
        case "fuel":
            return measured(name, values, fuel_units(units), "mass", ".1f")
        case "cas":
            return measured("CAS", values, units, "speed", ".1f")
        case "cas_below_fl100":
            return measured("CAS below FL100", values, units, "speed", ".1f")
        case "mach":
            return Column("Mach", _if_flown(records, values, "mach"), form=".4f")
        case "crossover":
            form = ".2f" if units.of("altitude") == "km" else ".0f"
            return measured(
                name, _if_flown(records, values, "cas", "mach"), units, "altitude", form
            )
        case "distance" | "top_of_descent":
            return measured(name.replace("_", " "), values, units, "distance", ".1f")
        case "least_rate_of_climb" | "greatest_rate_of_climb":
            form = ".0f" if units.of("rate") == "ft/min" else ".1f"
            return measured(name.split("_")[0] + " rate", values, units, "rate", form)
        case "above_optimum":
            return _priced("above optimum", values, records, units, ".2f")
        case "cost":
            return _priced("total cost", [r["objective"] for r in records], records, units, ".1f")
        case "mean_throttle":
            return Column("mean throttle", values, form=".6f")
    return None


def _if_flown(records: Sequence[Record], values: Sequence[Any], *speeds: str) -> list[Any]:
    """Return the values, with None for each schedule that does not fly all of the `speeds`."""
    return [
        value if all(record.get(f"flies_{name}") for name in speeds) else None
        for record, value in zip(records, values, strict=True)
    ]


def _priced(
    name: str, costs: Sequence[Any], records: Sequence[Record], units: Units, form: str
) -> Column:
    """Return costs as a column of fuel, with time priced at the cost index.

    The cost is alpha time + (1 - alpha) fuel, so a kg of fuel costs 1 - alpha. If only time counts
    there is no such price, and the column is in seconds.
    """
    alphas = [record["parameters"]["alpha"] for record in records]
    if all(alpha == 1 for alpha in alphas):
        return Column(name, costs, "s", form)
    pairs = zip(costs, alphas, strict=True)
    values = [None if cost is None or alpha == 1 else cost / (1 - alpha) for cost, alpha in pairs]
    return measured(name, values, fuel_units(units), "mass", form)
