"""Each quantity of a record as a column, in the units that the scenario used."""

from collections.abc import Sequence
from typing import Any

from ..scenario.columns import Column, measured
from ..scenario.records import Record
from ..scenario.subject import Subject, Wording
from ..studies.table import final_title


def key_column(wording: Wording, key: str, values: Sequence[Any], form: str = ".6g") -> Column:
    """Return the column of a key that a study varies."""
    return measured(key, values, wording.units, wording.key(key).kind, form)


def parameter(wording: Wording, records: Sequence[Record], key: str, form: str = ".6g") -> Column:
    return key_column(wording, key, [record["parameters"][key] for record in records], form)


def quantity(subject: Subject, records: Sequence[Record], name: str) -> Column:
    """Return the column of one quantity. One that nothing here or in the subject knows is as
    saved."""
    if column := subject.column(records, name):
        return column
    wording, values = subject.wording, [record.get(name) for record in records]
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
    return Column(name.replace("_", " "), values, form=".10g")


def final_states(records: Sequence[Record]) -> list[Column]:
    """Return a column for each final state, each unknown, and each event's time."""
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
