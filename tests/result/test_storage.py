"""Problems and solutions survive pickling and saving."""

import json
import pickle
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from support import CART, stated

import ocp

FUNCTIONS = ("state", "costate", "control", "switching", "constraint", "multiplier", "hamiltonian")
STORED = Path(__file__).parents[1] / "stored"


def assert_same(a, b):
    for name in ("status", "reason", "objective", "parameters", "checks", "error", "residuals"):
        assert getattr(a, name) == getattr(b, name)
    assert (a.structure, a.times, repr(a)) == (b.structure, b.times, repr(b))
    for name in FUNCTIONS if a.initial_costate else FUNCTIONS[:1] if a.times else ():
        t = np.linspace(a.times[0], a.times[-1], 17)
        assert np.array_equal(getattr(a, name)(t), getattr(b, name)(t))


def test_every_kind_of_solution_comes_back_whole(rocket, launch, tmp_path):
    failed = ocp.sweep(rocket, {"v_max": [-1]}).solutions[0]
    flown = ocp.fly(rocket, structure=launch.structure)
    for solution in (launch, ocp.collocate(rocket, intervals=20), flown, failed):
        solution.save(tmp_path / "solution.json")
        assert_same(solution, ocp.load(tmp_path / "solution.json"))
        assert_same(solution, pickle.loads(pickle.dumps(solution)))


def test_a_solved_problem_pickles(rocket, launch):
    assert ocp.solve(pickle.loads(pickle.dumps(rocket))).times == pytest.approx(launch.times)


def test_a_solution_stored_in_format_1_opens():
    solution = ocp.load(STORED / "cart_format_1.json")
    assert solution.structure == ("max", "speed", "min")
    assert solution.state(0.25) == pytest.approx([-1 + 0.25**2 / 2, 0.25])
    assert solution.costate(0) == pytest.approx([2, 1])
    moved = ocp.shoot(stated(CART), guess=solution, parameters={"V": 0.8})
    assert moved.objective == pytest.approx(0.8 + 1 / 0.8)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "not a whole file"),
        (lambda text: "[]", "not a whole file"),
        (lambda text: json.dumps(json.loads(text) | {"format": 2}), "has format 2.*upgrade"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(tmp_path, damage, message):
    (tmp_path / "s.json").write_text(damage((STORED / "cart_format_1.json").read_text()))
    with pytest.raises(ocp.InputError, match=message):
        ocp.load(tmp_path / "s.json")


def places(value, where=()):
    """Of a document's values; in a list, only the first and the last."""
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else {0, -1} if value else ():
            yield (*where, key)
            yield from places(value[key], (*where, key))


def test_no_value_may_be_null_unless_it_is_optional(launch, tmp_path):
    launch.save(path := tmp_path / "s.json")
    text, accepted = path.read_text(), set()
    for *parents, key in places(json.loads(text)):
        owner = document = json.loads(text)
        for parent in parents:
            owner = owner[parent]
        owner[key] = None
        path.write_text(json.dumps(document))
        with suppress(ocp.InputError):
            ocp.load(path)
            accepted.add(key)
    optional = {"reason", "error", "optimality_margin", "optimality_reason"}
    assert accepted == optional | {"touch_start", "touch_end"}


@pytest.mark.parametrize(
    ("key", "change", "message"),
    [
        ("breaks", lambda own: own[::-1], "breaks do not rise"),
        ("times", lambda own: own[::-1], "times do not rise"),
        ("times", lambda own: [2 * t for t in own], "end apart"),
        ("arcs", lambda own: own[1:], "2 arcs between 4 times"),
        ("curves", lambda own: own | {"costate": own["costate"][1:]}, "costate has the wrong"),
        ("curves", lambda own: {"state": own["state"]}, "it lacks"),
    ],
)
def test_parts_that_disagree_are_refused(tmp_path, key, change, message):
    document = json.loads((STORED / "cart_format_1.json").read_text())
    document["trajectory"][key] = change(document["trajectory"][key])
    (tmp_path / "s.json").write_text(json.dumps(document))
    with pytest.raises(ocp.InputError, match=message):
        ocp.load(tmp_path / "s.json")


def test_a_binary_file_is_not_quoted(tmp_path):
    (tmp_path / "s.json").write_bytes(b"\x89PNG" + bytes(range(256)) * 400)
    with pytest.raises(ocp.InputError, match=r"Solution\.save: it is not text$"):
        ocp.load(tmp_path / "s.json")


def test_functions_of_time_have_scipy_s_shapes(launch):
    assert launch.state(0.1).shape == (3,)
    assert launch.state([0.1, 0.2]).shape == (3, 2)
    assert launch.control(np.zeros((4, 5)), "u").shape == (4, 5)
    assert launch.control(launch.times[3], "u") == 0  # the value after a junction
    assert launch.hamiltonian([0, 0.1, 0.2]) == pytest.approx(0, abs=1e-10)
