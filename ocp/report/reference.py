"""How a sweep differs from published values."""

import math
from collections.abc import Sequence

from ..scenario.records import Record
from ..scenario.scenario import Scenario
from .columns import parameter, quantity
from .formats import cells

AGREES = 0.6  # of the last printed digit: rounding gives 0.5, and the source has errors of its own


def reference_line(scenario: Scenario, records: Sequence[Record]) -> str:
    reference, wording = scenario.reference, scenario.subject.wording
    assert reference
    (key,) = scenario.study.axes
    gaps = []
    for k, name in enumerate(reference.columns):
        procedure, what = name.split(".")
        of_procedure = [record for record in records if record["procedure"] == procedure]
        values = quantity(scenario.subject, of_procedure, what).values
        places = cells(parameter(wording, of_procedure, key, ".3g"))
        for value, row, place in zip(values, reference.rows, places, strict=True):
            if value is None:
                gap, ours = math.inf, "no value"
            else:
                gap, ours = abs(value - float(row[k])) / _last_digit(row[k]), f"{value:.6g}"
            gaps.append((gap, f"{name} at {key} = {place}: {ours} against {row[k]}"))
    worst, where = max(gaps)
    close = sum(gap <= AGREES for gap, _ in gaps)
    return (
        f"Against {reference.source}: {close} of {len(gaps)} values are within {AGREES} of the "
        f"last printed digit. The largest difference is {worst:.1f} of that digit ({where})."
    )


def _last_digit(printed: str) -> float:
    """Return the size of a unit in the last place: 0.01 for 1.25, and 10 for 1.25e3."""
    mantissa, _, exponent = printed.lower().partition("e")
    return 10.0 ** (int(exponent or 0) - len(mantissa.partition(".")[2]))
