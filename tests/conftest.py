import json
import os
from dataclasses import dataclass
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the tests run in parallel
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from support import SCENARIOS

import ocp
from ocp.cli.main import main


@dataclass
class Run:
    code: int
    out: str
    err: str
    folder: Path

    @property
    def summary(self):
        return json.loads((self.folder / "summary.json").read_text())

    @property
    def solutions(self):
        return self.summary["solutions"]


@pytest.fixture
def cli(tmp_path, capfd):
    """Runs the command line on a scenario: a path, or the text or bytes of one."""

    def run(scenario, *options, figures=False):
        if not isinstance(scenario, Path):
            path = tmp_path / "case.yaml"
            path.write_bytes(scenario.encode() if isinstance(scenario, str) else scenario)
            scenario = path
        folder = tmp_path / "out"
        quiet = [] if figures else ["--no-figures"]
        code = main([str(scenario), "--out", str(folder), *quiet, *options])
        return Run(code, *capfd.readouterr(), folder)

    return run


@pytest.fixture(scope="session")
def rocket():
    return ocp.read_problem(SCENARIOS / "goddard.yaml")


@pytest.fixture(scope="session")
def launch(rocket):
    return ocp.solve(rocket)


@pytest.fixture(scope="session")
def climb():
    """The paper's climb, for least fuel unless alpha is given."""
    return ocp.read_problem(SCENARIOS / "warm_start.yaml")
