"""Reading known structures from collocation solutions on the first mesh."""

from functools import cache

import numpy as np
import pytest
from bridge.by_hand import ends, instance_named, names

from ocp.bridge.reading import missing_law, readings
from ocp.bridge.runs import contacts, runs_of
from ocp.direct.multistart import first_solution

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

KNOWN = {
    "cart": ("max speed min", [0.5, 2, 2.5]),
    "turnpike": ("min singular max", [1, 2.5, 3]),
    "wall": ("regular | regular", [0.5, 1]),
    "saturated": ("max regular", [1, 2]),
}


@cache
def collocated(name):
    return first_solution(instance_named(name))


@pytest.mark.parametrize("name", KNOWN)
def test_the_first_reading_has_the_arcs_to_within_a_cell(name):
    collocation, (arcs, times) = collocated(name), KNOWN[name]
    guess = next(readings(collocation))
    assert missing_law(collocation) is None
    assert names(collocation.instance, guess) == arcs
    assert ends(guess) == pytest.approx(times, abs=np.diff(collocation.t).max())


def test_a_reading_has_the_costate():
    regular = next(readings(collocated("saturated"))).arc_guesses[1]
    _, t, p, _, u = regular.at(np.linspace(0.2, 1, 5)).T
    assert p == pytest.approx(2 - t, abs=1e-6)
    assert u == pytest.approx(2 - t, abs=1e-3)


def test_runs_cover_the_cells_and_a_contact_spans_the_boundary_arc():
    collocation = collocated("cart")
    ((runs,),) = runs_of(collocation)
    assert sum(run.cells for run in runs) == len(collocation.u)
    levels = {run.law: run.level for run in runs if run.cells > 2}
    assert levels == pytest.approx({"max": 1, "speed": 0.5, "min": 0}, abs=1e-3)
    (contact,) = contacts(collocation)
    assert collocation.t[[contact.first, contact.last]] == pytest.approx([0.5, 2], abs=0.07)
