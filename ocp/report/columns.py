"""Each quantity of a record as a column, in the units that the scenario used."""

from collections.abc import Sequence
from typing import Any

from ..flight.units import Units
from ..scenario.columns import Column, measured
from ..scenario.records import Record
from ..scenario.subjects.base import Wording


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
        case "schedule":
            return Column(name, [schedule_text(record, units) for record in records])
        case "fuel":
            return measured(name, values, units.for_fuel, "mass", ".1f")
        case "cas":
            return measured("CAS", values, units, "speed", ".1f")
        case "cas_below_fl100":
            return measured("CAS below FL100", values, units, "speed", ".1f")
        case "mach":
            return Column("Mach", values, form=".4f")
        case "crossover":
            form = ".2f" if units.of("altitude") == "km" else ".0f"
            return measured(name, values, units, "altitude", form)
        case "distance":
            return measured(name, values, units, "distance", ".1f")
        case "above_optimum":
            return _above_optimum(records, units)
        case "mean_throttle":
            return Column("mean throttle", values, form=".6f")
    return Column(name.replace("_", " "), values, form=".10g")


def final_states(records: Sequence[Record]) -> list[Column]:
    """And the unknowns, and the times of the events."""
    titles = {"final_state": "final {}", "unknowns": "best {}", "events": "time of {}"}
    return [
        Column(title.format(name), [record.get(key, {}).get(name) for record in records])
        for key, title in titles.items()
        for name in dict.fromkeys(name for record in records for name in record.get(key, ()))
    ]


def _above_optimum(records: Sequence[Record], units: Units) -> Column:
    """In fuel, with time priced at the cost index. If only time counts there is no such price.

    The cost is alpha time + (1 - alpha) fuel, so a kg of fuel costs 1 - alpha.
    """
    pairs = [(record.get("above_optimum"), record["parameters"]["alpha"]) for record in records]
    if all(alpha == 1 for _, alpha in pairs):
        return Column("above optimum", [excess for excess, _ in pairs], "s", ".2f")
    values = [
        None if excess is None or alpha == 1 else excess / (1 - alpha) for excess, alpha in pairs
    ]
    return measured("above optimum", values, units.for_fuel, "mass", ".2f")


def schedule_text(record: Record, units: Units) -> str | None:
    """As pilots write it: 250/290/.78."""
    if "cas" not in record:
        return None
    form = ".1f" if units.of("speed") == "m/s" else ".0f"
    speeds = [
        format(record[key] / units.size("speed"), form)
        for key in ("cas_below_fl100", "cas")
        if key in record
    ]
    return "/".join([*speeds, f"{record['mach']:.3f}".removeprefix("0").removesuffix("0")])
