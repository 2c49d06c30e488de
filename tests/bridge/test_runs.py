"""Tidying runs of cells, on controls that are written out cell by cell."""

import numpy as np
import pytest

from ocp.bridge.runs import CellRun, with_hidden_bangs, without_short_runs, without_transitions

MIN, MAX = ("min", [0] * 4), ("max", [1] * 4)


def tidied(tidy, *runs):
    """Return the laws and the inner junctions after tidying runs of cells of length 1."""
    made, start = [], 0
    for law, levels in runs:
        made.append(CellRun(law, start + np.arange(len(levels) + 1.0), np.array(levels, float)))
        start += len(levels)
    result = tidy(made)
    assert [run.start for run in result] + [start] == [0] + [run.end for run in result]
    changes = [k for k in range(1, len(result)) if result[k].law != result[k - 1].law]
    return " ".join(result[k].law for k in [0, *changes]), [result[k].start for k in changes]


def singular(*levels):
    return "singular", levels


CASES = {
    "a switch keeps the mean of its cell": (
        without_transitions,
        [MAX, singular(0.3), MIN],
        ("max min", [4.3]),
    ),
    "a dip between equal bangs is a pulse": (
        without_transitions,
        [MAX, singular(0.8), MAX],
        ("max min max", [4.4, 4.6]),
    ),
    "a last cell that falls holds the other bang": (
        without_transitions,
        [MAX, singular(0.75)],
        ("max min", [4.75]),
    ),
    "three cells are an arc": (
        without_transitions,
        [MAX, singular(0.5, 0.5, 0.5), MIN],
        ("max singular min", [4, 7]),
    ),
    "long runs meet halfway": (
        without_short_runs,
        [MAX, singular(0.9, 0.8), MIN],
        ("max min", [5]),
    ),
    "a short bang at an end stays": (
        without_short_runs,
        [("min", [0]), MAX, singular(0.5)],
        ("min max", [1]),
    ),
    "an abrupt end cell hides a bang": (
        with_hidden_bangs,
        [singular(0.6, 0.5, 0.5, 0.5, 0.5, 0.5)],
        ("max singular", [0.2]),
    ),
    "a steady slope hides none": (
        with_hidden_bangs,
        [singular(0.7, 0.6, 0.5, 0.4, 0.3)],
        ("singular", []),
    ),
    "a switch moves into the singular cell": (
        with_hidden_bangs,
        [MAX, singular(0.7, 0.5, 0.5, 0.5, 0.5)],
        ("max singular", [4.4]),
    ),
    "an overshoot beside a limit hides a bang": (
        with_hidden_bangs,
        [("speed", [0.6] * 4), singular(0.25, 0.5, 0.5, 0.5, 0.5)],
        ("speed min singular", [4, 4.5]),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_tidying(name):
    tidy, runs, (laws, junctions) = CASES[name]
    assert tidied(tidy, *runs) == (laws, pytest.approx(junctions))
