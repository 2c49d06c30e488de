"""Work is counted. The one clock is the user's time limit, and a spent budget is called that."""

from functools import partial
from itertools import count
from types import SimpleNamespace

import pytest
from indirect.forcing import forced, line
from support import CART, stated

import ocp
from ocp.bridge.search import Search
from ocp.indirect import bvp_solution
from ocp.numerics import budget
from ocp.result.storage import to_json
from ocp.verification.verifier import verify

WAVE = line("u + sin(12 * t) / 2", "initial: 0, final: 1", "minimize: {running: u^2}")
CALLS = {
    "solve": ocp.solve,
    "collocate": ocp.collocate,
    "shoot": ocp.shoot,
    "fly": partial(ocp.fly, structure=["max", "speed", "min"]),
}


@pytest.fixture(scope="module")
def cart():
    return stated(CART)


def tick(monkeypatch, seconds):
    """A clock that moves by `seconds` at each reading. Returns its count of readings."""
    readings = count()
    monkeypatch.setattr(budget, "time", SimpleNamespace(monotonic=lambda: seconds * next(readings)))
    return readings


@pytest.mark.parametrize("call", CALLS)
def test_a_spent_time_limit_is_named_wherever_it_runs_out(monkeypatch, cart, call):
    readings = tick(monkeypatch, 1)
    whole = CALLS[call](cart, time_limit=1e9)
    needed = next(readings)
    for limit in (0.5, needed // 2, needed - 3):
        tick(monkeypatch, 1)
        with pytest.raises(ocp.SolveError, match=f"^the time limit of {limit:g} s was spent while"):
            CALLS[call](cart, time_limit=limit)
    assert whole.objective == pytest.approx(2.5, rel=1e-5)
    assert not budget.must_stop()  # the limit ends with its call


@pytest.mark.parametrize("call", CALLS)
def test_with_no_time_limit_a_slow_machine_gives_the_same_bits(monkeypatch, cart, call):
    expected = to_json(CALLS[call](cart))
    readings = tick(monkeypatch, 5 * 3600)
    assert to_json(CALLS[call](cart)) == expected
    assert next(readings) > 0


@pytest.mark.parametrize("limit", [0, -1, float("nan"), float("inf"), "1"])
def test_a_time_limit_must_be_a_positive_number(cart, limit):
    with pytest.raises(ocp.InputError, match="time_limit"):
        ocp.solve(cart, time_limit=limit)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_search_that_spends_its_work_says_so():
    wrong = forced(CART, ["max", "min"], [0, 1, 2], [[-1, -0.5, 0], [0, 1, 0]])
    guess = wrong.structure_guess.of(p.part(0, 0.9) for p in wrong.structure_guess.arc_guesses)
    search = Search(wrong.instance, verify, work=budget.Budget(1, "unknowns"))
    assert search.run([guess]) is None
    assert search.tried == 1
    assert search.why_not == (
        "the arcs max min fail the check of limits; "
        "the search for other arcs spent its budget of 1 unknowns"
    )


def test_a_spent_search_is_the_reason_for_an_approximate_answer(monkeypatch, cart):
    monkeypatch.setattr("ocp.bridge.search.SEARCH_WORK", 0)
    solution = ocp.solve(cart)
    assert solution.status == "approximate"
    assert "spent its budget of 0 unknowns" in solution.reason
    with pytest.raises(ocp.SolveError, match="spent its budget of 0 unknowns"):
        ocp.shoot(cart)


def test_a_system_that_is_too_large_is_not_said_to_diverge(monkeypatch):
    problem = stated(WAVE)
    guess = ocp.collocate(problem, intervals=10)
    monkeypatch.setattr(bvp_solution, "MOST_UNKNOWNS", 50)
    for structure in (None, ["regular"]):
        with pytest.raises(
            ocp.SolveError, match=r"needs [\d,]+ unknowns, over its budget of 50"
        ) as e:
            ocp.shoot(problem, guess=guess, structure=structure)
        assert not any(word in str(e.value) for word in ("converge", "diverge", "residual"))
