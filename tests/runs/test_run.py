"""`ocp.run`, and the habits of a Python user."""

import json

import numpy as np
import pandas as pd
import pytest
import yaml
from support import CART, SCENARIOS, scenario_of, stated

import ocp


def test_run_gives_the_best_schedule_and_writes_nothing(tmp_path, monkeypatch, cli, capfd):
    monkeypatch.chdir(tmp_path)
    run = ocp.run(SCENARIOS / "airline.yaml")
    assert (list(tmp_path.iterdir()), capfd.readouterr().out) == ([], "")
    assert json.loads(json.dumps(run.records)) == cli(SCENARIOS / "airline.yaml").solutions
    best = pd.DataFrame(run.table()).set_index("procedure").loc["cas_mach"]
    assert best["CAS (kt)"] == pytest.approx(run.records[1]["cas"] * 3600 / 1852)
    assert best["schedule"] in repr(run)
    assert run["cas_mach"].objective == best["objective"] > run["optimal"].objective


def test_run_takes_a_mapping_with_arrays(tmp_path):
    scenario = yaml.safe_load(scenario_of(CART)) | {"sweep": {"V": np.array([0.4, 0.5])}}
    run = ocp.run(scenario, out=tmp_path / "out")
    assert [s.objective for s in run.solutions] == pytest.approx([2.9, 2.5])
    assert run.table()["V"] == [0.4, 0.5]
    assert (tmp_path / "out" / "sweep.png").exists()
    with pytest.raises(ocp.InputError, match=r"^sweep.W: unknown parameter 'W'"):
        ocp.run(scenario | {"sweep": {"W": [1]}})


def test_a_solution_as_a_table_a_figure_and_html(tmp_path):
    problem = stated(CART)
    slow, fast = (ocp.solve(problem, parameters={"V": V}, starts=1) for V in (0.5, 2))
    table = pd.DataFrame(slow.table())
    assert list(table) == ["t", "arc", "x", "v", "u", "costate of x", "costate of v"]
    assert list(table[np.isclose(table.t, 0.5, atol=1e-9)].arc)[-1] == "speed"
    assert slow.table([0.25])["v"] == pytest.approx([0.25])
    figure = slow.plot(
        tmp_path / "a.png", names=["v", "speed", "costate of x"], overlay={"fast": fast}
    )
    assert [ax.get_ylabel() for ax in figure.axes] == ["v", "constraint speed", "costate of x"]
    assert [line.get_ydata().max() for line in figure.axes[0].lines] == pytest.approx([0.5, 1])
    with pytest.raises(ocp.InputError, match="unknown name 'w'"):
        slow.plot(names=["w"])
    assert "max speed min</td>" in slow._repr_html_()
    path = ocp.follow(problem, "V", to=0.6, starts=1).table()
    assert path["objective"] == pytest.approx([V + 1 / V for V in path["V"]])


@pytest.mark.parametrize(
    "guess", [pd.Series([0, 0.4, 1], index=[7, 8, 9]), range(2), np.array(0.5)]
)
def test_a_guess_is_any_sequence_and_a_symbol_picks_its_state(guess):
    problem = ocp.Problem()
    x, u = problem.state("x", initial=0, final=1, guess=guess), problem.control("u")
    problem.dynamics(x=u)
    problem.time(final=1)
    problem.minimize(running=u**2)
    solution = ocp.solve(problem)
    assert (solution.state(0.3, x), solution.control(0.3, u)) == pytest.approx((0.3, 1))


def test_the_version_is_that_of_the_command(capfd):
    from ocp.cli.main import main

    main(["--version"])
    assert capfd.readouterr().out == f"ocp-toolkit {ocp.__version__}\n"
