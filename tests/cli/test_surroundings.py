"""What is around the command cannot lose its results, or give a traceback."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from support import AIRLINE, CART, ROOT, SCENARIOS, edited, scenario_of

from ocp.runs import workers

PROBLEM = scenario_of(CART)
OCP = sys.executable, ROOT / "scripts" / "solve.py"


def started(folder, text, *options, **popen):
    (folder / "case.yaml").write_text(text)
    command = [*OCP, folder / "case.yaml", "--out", folder / "out", *options]
    return subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **popen)


def test_figures_are_drawn_whatever_the_user_s_backend_settings_and_names(tmp_path):
    (tmp_path / "matplotlibrc").write_text("text.usetex: True")
    shutil.copy(SCENARIOS / "aircraft" / "narrowbody.yaml", tmp_path / "a$^$.yaml")
    text = AIRLINE + "  schedule: 290/.78\nprocedures: [schedule]\nsweep: {aircraft: [a$^$.yaml]}"
    variables = {"MPLBACKEND": "module://matplotlib_inline.backend_inline", "PATH": ""}
    variables["MATPLOTLIBRC"] = str(tmp_path)
    with started(tmp_path, text, env=os.environ | variables) as child:
        assert (child.communicate()[1].count("Traceback"), child.returncode) == (0, 0)
    assert (tmp_path / "out" / "sweep.png").read_bytes().startswith(b"\x89PNG")


def test_a_figure_that_fails_loses_no_data(cli, monkeypatch):
    monkeypatch.setattr("ocp.report.figures.rendered", lambda *_: 1 / 0)
    run = cli(PROBLEM, figures=True)
    assert (run.code, run.solutions[0]["objective"]) == (1, pytest.approx(2.5))
    assert "the data are saved, but not the figures (ZeroDivisionError" in run.err
    assert "extremal" in run.out


def test_a_file_that_cannot_be_replaced_leaves_the_folder_as_it_was(cli, monkeypatch):
    folder, replace = cli(PROBLEM).folder, Path.replace
    (folder / "table.md").unlink()
    before = {path.name: path.read_bytes() for path in folder.iterdir()}

    def refuse(draft, path):
        if path.name == "trajectory_optimal.csv":
            raise PermissionError(errno.EACCES, "Permission denied", str(draft))
        return replace(draft, path)

    monkeypatch.setattr(Path, "replace", refuse)
    run = cli(edited(PROBLEM, "0.5", "0.7"))
    assert (run.code, ".part" in run.err) == (1, False)
    assert f"cannot write {folder / 'trajectory_optimal.csv'}: Permission denied" in run.err
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.parametrize("option", ["--no-figures", "--version", "--help", "--check"])
def test_a_reader_that_has_left_changes_nothing(tmp_path, option):
    reader, writer = os.pipe()
    os.close(reader)
    with started(tmp_path, PROBLEM, option, stdout=writer) as child:
        os.close(writer)
        assert (child.communicate()[1].count("Error"), child.returncode) == (0, 0)


def test_a_folder_in_letters_that_the_console_lacks(tmp_path):
    variables = os.environ | {"PYTHONIOENCODING": "cp1252"}
    command = [*OCP, "--examples", tmp_path / "\u0437\u0430\u0434\u0430\u0447\u0438"]
    done = subprocess.run(command, env=variables, capture_output=True)
    assert (done.returncode, done.stderr, b"??????" in done.stdout) == (0, b"", True)


def test_ctrl_c_while_the_workers_start(tmp_path):
    text = PROBLEM + "sweep: {V: {from: 1.4, to: 0.3, points: 5000}}"
    with started(tmp_path, text, "--workers", "3", start_new_session=True) as child:
        while len(psutil.Process(child.pid).children()) < 3:
            assert child.poll() is None
            time.sleep(0.005)
        time.sleep(0.05)
        os.killpg(child.pid, signal.SIGINT)  # as a terminal does
        error = child.communicate(timeout=60)[1]
    assert (child.returncode, error.count("\n")) == (130, 1)


def test_windows_gets_no_more_workers_than_it_allows(monkeypatch):
    monkeypatch.setattr(workers, "sys", type("Windows", (), {"platform": "win32"}))
    with workers.executor_for(200, None) as (_, lanes):
        assert lanes() == 61


DIES_WHILE_SENDING = """
import os
from multiprocessing.connection import Connection
Connection._send = lambda self, data: (os.write(self.fileno(), data[:8]), os._exit(1))
"""
WATCHES = f"""
from concurrent.futures import wait
from ocp.runs.workers import executor_for
with executor_for(2, None) as (pool, lanes):
    future = pool.submit(exec, {DIES_WHILE_SENDING!r}, {{}})
    while lanes() and not wait([future], 0.05).done:
        pass
"""


def test_a_worker_that_dies_while_it_sends_a_result_is_noticed():
    run = subprocess.run(
        [sys.executable, "-c", WATCHES], cwd=ROOT, capture_output=True, text=True, timeout=20
    )
    assert "SolveError: a worker died" in run.stderr
