"""Each quantity of a record as a column, in the units that the scenario used."""

from collections.abc import Sequence
from typing import Any

from ..flight.units import Units
from ..scenario.columns import Column, measured
from ..scenario.records import Record
from ..scenario.subjects.base import Wording
from ..studies.table import final_title


def key_column(wording: Wording, key: str, values: Sequence[Any], form: str = ".6g") -> Column:
    """Values of a key that a study varies."""
    return measured(key, values, wording.units, wording.key(key).kind, form)


def parameter(wording: Wording, records: Sequence[Record], key: str, form: str = ".6g") -> Column:
    return key_column(wording, key, [record["parameters"][key] for record in records], form)


def quantity(wording: Wording, records: Sequence[Record], name: str) -> Column:
    """One of the quantities of a record. Any that is not named here is shown as it is saved."""
    units, values = wording.units, [record.get(name) for record in records]
    match name:
        case "time":
            ends = [record["times"][-1] if record["times"] else None for record in records]
            if wording.time_unit:
                return Column(name, ends, wording.time_unit, ".1f")
            return Column("final time", ends)
        case "structure":
            return Column(name, [" ".join(value or ()) for value in values])
        case "error":
            return Column(name, values, form=".1g")
        case "fuel":
            return measured(name, values, units.for_fuel, "mass", ".1f")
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
    return Column(name.replace("_", " "), values, form=".10g")


def final_states(records: Sequence[Record]) -> list[Column]:
    """And the unknowns, and the times of the events."""
    titles = {
        "final_state": final_title,
        "unknowns": "best {}".format,
        "events": "time of {}".format,
    }
    return [
        Column(title(name), [record.get(key, {}).get(name) for record in records])
        for key, title in titles.items()
        for name in dict.fromkeys(name for record in records for name in record.get(key, ()))
    ]


def _if_flown(records: Sequence[Record], values: Sequence[Any], *speeds: str) -> list[Any]:
    return [
        value if all(record.get(f"flies_{name}") for name in speeds) else None
        for record, value in zip(records, values, strict=True)
    ]


def _priced(
    name: str, costs: Sequence[Any], records: Sequence[Record], units: Units, form: str
) -> Column:
    """In fuel, with time priced at the cost index. If only time counts there is no such price.

    The cost is alpha time + (1 - alpha) fuel, so a kg of fuel costs 1 - alpha.
    """
    alphas = [record["parameters"]["alpha"] for record in records]
    if all(alpha == 1 for alpha in alphas):
        return Column(name, costs, "s", form)
    pairs = zip(costs, alphas, strict=True)
    values = [None if cost is None or alpha == 1 else cost / (1 - alpha) for cost, alpha in pairs]
    return measured(name, values, units.for_fuel, "mass", form)
