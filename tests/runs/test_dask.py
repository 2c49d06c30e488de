"""Sweeps on a loopback Dask cluster whose parts are wrong, or die."""

import os
import re
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import CART, ROOT, scenario_of

from ocp.runs import cluster as client

SWEEP = scenario_of(CART) + "sweep: {V: {from: 0.9, to: 0.3, points: %d}}"
PATIENCE = 120  # s; a test that waits longer has failed


class Processes:
    """Each has its own `ocp` first on its path: this one, another, or one that cannot load."""

    def __init__(self, folder):
        self.folder, self.started = folder, []
        (folder / "none").mkdir()
        (folder / "none" / "ocp.py").write_text("raise ImportError('No module named ocp')")
        log = folder / "scheduler.log"
        local = "--host", "127.0.0.1", "--port", "0", "--dashboard-address", "127.0.0.1:0"
        self.scheduler = self._start("dask_scheduler", "none", log, *local, "--no-dashboard")
        self.address = self._until(lambda: re.search(r"tcp://127\S+", log.read_text()))[0]

    def _start(self, module, code, log, *options):
        path = ROOT if code == "same" else self.folder / code
        if code == "other":
            shutil.copytree(ROOT / "ocp", path / "ocp")
            air = path / "ocp" / "flight" / "air.py"
            air.write_text(air.read_text().replace("288.15", "298.15"))
        with log.open("w") as stream:
            command = [sys.executable, "-m", f"distributed.cli.{module}", *options]
            variables = os.environ | {"PYTHONPATH": str(path)}
            self.started.append(
                subprocess.Popen(command, cwd=self.folder, env=variables, stderr=stream)
            )
        return self.started[-1]

    def _until(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not (found := condition()):
            assert time.monotonic() < deadline
            time.sleep(0.05)
        return found

    def worker(self, code="same", threads=1):
        log = self.folder / f"worker{len(self.started)}.log"
        options = "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"
        options += "--no-nanny", "--nthreads", str(threads), self.address
        process = self._start("dask_worker", code, log, *options)
        self._until(lambda: "Registered to" in log.read_text())
        return process

    def once_under_way(self, act):
        """Does it in a thread, when some points are saved."""

        def later():
            saved = lambda: sum(p.stat().st_size for p in self.folder.glob("out/.ocp-progress-*"))
            self._until(saved)
            act()

        pool = ThreadPoolExecutor(1)
        future = pool.submit(later)
        pool.shutdown(wait=False)
        return future


@pytest.fixture
def dask(tmp_path, monkeypatch):
    monkeypatch.setattr(client, "ALONE_SECONDS", 1)
    monkeypatch.setattr(client, "CONNECT_SECONDS", 3)
    processes = Processes(tmp_path)
    yield processes
    for process in processes.started:
        process.kill()
        process.wait()


def test_a_worker_with_other_code_or_none_is_refused(cli, dask):
    assert "has no workers" in cli(SWEEP % 4, "--scheduler", dask.address).err
    for code, message in (("other", "has other code"), ("none", "cannot import ocp")):
        worker = dask.worker(code)
        run = cli(SWEEP % 4, "--scheduler", dask.address)
        assert (run.code, message in run.err, run.folder.exists()) == (2, True, False)
        worker.terminate()
        worker.wait()


def test_so_is_one_that_comes_late(cli, dask):
    dask.worker()
    late = dask.once_under_way(lambda: dask.worker("other"))
    run = cli(SWEEP % 50000, "--scheduler", dask.address)
    late.result()
    assert (run.code, "has other code" in run.err, "points are saved" in run.err) == (1, True, True)


def test_a_lost_worker_changes_nothing_and_the_scheduler_needs_no_package(cli, dask):
    dask.worker(threads=2)
    lost = dask.once_under_way(dask.worker().kill)
    run = cli(SWEEP % 200, "--scheduler", dask.address)
    lost.result()
    speeds = [s["parameters"]["V"] for s in run.solutions]
    assert (run.code, len(speeds)) == (0, 200)
    assert [s["objective"] for s in run.solutions] == pytest.approx([V + 1 / V for V in speeds])


@pytest.mark.parametrize(("victim", "message"), [(1, "has had no worker"), (0, "was lost")])
def test_the_loss_of_the_last_worker_or_the_scheduler_is_told(cli, dask, victim, message):
    dask.worker()
    lost = dask.once_under_way(dask.started[victim].kill)
    run = cli(SWEEP % 50000, "--scheduler", dask.address)
    lost.result()
    assert (run.code, run.err.count("\n")) == (1, 1)
    assert message in run.err
    assert "run the same command to go on" in run.err
