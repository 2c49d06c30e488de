"""Exit codes, files, and sweeps that lose nothing."""

import csv
import errno
import io
import json
import os
import pty
import re
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import pytest
from support import AIRLINE, CART, ROOT, SCENARIOS, edited, scenario_of

import ocp
from ocp.cli.main import main
from ocp.runs import journal

PROBLEM = scenario_of(CART)
TABLE = (
    AIRLINE
    + """procedures: [optimal, cas_mach]
sweep:
  start.mass: {from: 56 t, to: 80 t, points: 4}
  cost_index: [10 kg/min, 60 kg/min]
"""
)
LONG = PROBLEM + "sweep: {V: {from: 1.4, to: 0.3, points: 1200}}"


def command(folder, text, *options):
    (folder / "case.yaml").write_text(text)
    script = ROOT / "scripts" / "solve.py"
    return [
        sys.executable,
        script,
        folder / "case.yaml",
        "--out",
        folder / "out",
        "--no-figures",
        *options,
    ]


def on_a_terminal(arguments, stream, **variables):
    ours, theirs = pty.openpty()
    streams = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, stream: theirs}
    shown = b""
    with subprocess.Popen(arguments, env=os.environ | {"TERM": "xterm"} | variables, **streams):
        os.close(theirs)
        with suppress(OSError):  # how Linux says that the other end is closed
            while more := os.read(ours, 4096):
                shown += more
    os.close(ours)
    return shown.decode()


def assert_same(ours, theirs):
    assert [(s["parameters"], s["status"], s["structure"]) for s in ours] == [
        (s["parameters"], s["status"], s["structure"]) for s in theirs
    ]
    for key in ("objective", "fuel", "cas", "mach"):
        assert [s.get(key) or 0 for s in ours] == pytest.approx(
            [s.get(key) or 0 for s in theirs], rel=1e-8
        )


def test_summary_is_as_promised(cli):
    run = cli(PROBLEM + "follow: {V: {from: 1.4, to: 0.5}}")
    assert (run.code, run.summary["format"]) == (0, 1)
    assert run.summary["changes"] == [
        {
            "parameters": {"V": pytest.approx(1)},
            "before": ["max", "min"],
            "after": ["max", "speed", "min"],
        }
    ]
    last = run.solutions[-1]
    assert last["initial_costate"] == pytest.approx({"x": 2, "v": 1})
    assert (last["procedure"], last["reason"], last["checks"]["limits"]["passed"]) == (
        "optimal",
        None,
        True,
    )


def test_checks_are_shown_with_their_margins(cli):
    run = cli(SCENARIOS / "goddard.yaml")
    assert all(word in run.out for word in ("legendre_clebsch", "margin", "0.0597373809"))
    assert run.err == f"ocp: results are in {run.folder}\n"


def test_a_narrow_terminal_cuts_no_number(tmp_path):
    text = AIRLINE + "procedures: [optimal, cas_mach]\nsweep: {start.mass: [60 t, 70 t]}"
    shown = on_a_terminal(command(tmp_path, text), "stdout", COLUMNS="50", NO_COLOR="1")
    numbers = re.findall(r"\d+\.\d+", (tmp_path / "out" / "table.md").read_text())
    assert len(numbers) > 10
    assert [number for number in numbers if number not in shown] == []


def test_a_failed_point_is_a_row_and_the_rest_are_saved(cli):
    run = cli(TABLE)
    rows = list(csv.DictReader(io.StringIO((run.folder / "sweep.csv").read_text())))
    assert (run.code, len(rows)) == (1, 16)
    assert [row["status"] for row in rows[:2]] == ["extremal", "procedure"]
    assert {row["start.mass (t)"] for row in rows if row["status"] == "failed"} == {"80.0"}
    assert "above the greatest mass" in rows[-1]["reason"]
    assert rows[1]["schedule"].startswith("250/")
    alone = run.solutions
    assert_same(cli(TABLE, "--workers", "2").solutions, alone)


def saved_points(folder):
    return sum(path.read_bytes().count(b"\n") for path in folder.glob("out/.ocp-progress-*"))


@pytest.mark.parametrize("blow", ["kill", "ctrl-c", "dead worker"])
def test_an_interrupted_sweep_goes_on_to_the_same_table(cli, tmp_path, blow):
    with subprocess.Popen(
        command(tmp_path, LONG, "--workers", "2"), stderr=subprocess.PIPE, text=True
    ) as child:
        while saved_points(tmp_path) < 10:
            assert child.poll() is None
            time.sleep(0.01)
        workers = [
            p for p in psutil.Process(child.pid).children() if "spawn_main" in str(p.cmdline())
        ]
        if blow == "dead worker":
            workers[0].kill()
        else:
            child.send_signal(signal.SIGKILL if blow == "kill" else signal.SIGINT)
        error = child.communicate(timeout=60)[1]  # it returns only once no worker holds the pipe
    assert child.returncode == {"kill": -9, "ctrl-c": 130, "dead worker": 1}[blow]
    assert blow == "kill" or ("run the same command to go on" in error and "Traceback" not in error)
    (progress,) = tmp_path.glob("out/.ocp-progress-*")
    progress.write_bytes(progress.read_bytes()[:-20])  # as if cut in the middle of a line
    resumed = cli(LONG)
    assert "going on from" in resumed.err
    solutions, changes = resumed.solutions, resumed.summary["changes"]
    shutil.rmtree(resumed.folder)
    assert_same(solutions, cli(LONG).solutions)
    assert [change["parameters"]["V"] for change in changes] == pytest.approx([1])


def test_a_full_disk_loses_nothing(cli, monkeypatch):
    sweep = PROBLEM + "sweep: {V: [0.5, 0.6, 0.7]}"
    folder = cli(PROBLEM).folder
    (folder / "notes.txt").write_text("mine")
    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    calls = []

    def fsync(descriptor):
        calls.append(descriptor)
        if len(calls) == 3:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        patch.setattr(journal, "SYNC_SECONDS", 1e9)
        run = cli(sweep)
    assert run.code == 1
    assert "No space left" in run.err
    assert {p.name: p.read_bytes() for p in folder.iterdir() if "progress" not in p.name} == before
    assert "going on from 3 saved points" in cli(sweep).err
    assert (folder / "notes.txt").read_text() == "mine"
    assert not list(folder.glob(".ocp*"))


@pytest.mark.parametrize("changed", ["nothing", "scenario", "aircraft", "version"])
def test_saved_points_serve_only_the_same_job(cli, tmp_path, monkeypatch, changed):
    shipped = SCENARIOS / "aircraft" / "narrowbody.yaml"
    text = edited(AIRLINE, str(shipped), "own.yaml") + "sweep: {start.mass: [60 t, 61 t]}"
    shutil.copy(shipped, tmp_path / "own.yaml")
    with monkeypatch.context() as patch:
        patch.setattr(journal.Journal, "remove", lambda self: None)
        cli(text)
    if changed == "aircraft":
        (tmp_path / "own.yaml").write_text(edited(shipped.read_text(), "0.023", "0.024"))
    if changed == "version":
        monkeypatch.setattr(journal.casadi, "__version__", "0")
    run = cli(edited(text, "FL330", "FL320") if changed == "scenario" else text + "  # a comment")
    assert ("going on from" in run.err) == (changed == "nothing")


def test_a_failed_run_leaves_earlier_results(cli):
    good = cli(PROBLEM).summary
    run = cli(edited(PROBLEM, "final: free", "final: 1"))
    assert (run.code, run.summary) == (1, good)
    assert (
        "out of reach"
        in json.loads((run.folder / "failed.json").read_text())["solutions"][0]["reason"]
    )


def test_a_progress_bar_on_a_terminal_and_none_in_a_pipe(tmp_path):
    arguments = command(tmp_path, edited(LONG, "1200", "30"))
    assert subprocess.run(arguments, capture_output=True, text=True).stderr.count("\n") == 1
    shown = on_a_terminal(arguments, "stderr")
    assert "%" in shown
    assert "left" in shown


def test_names_stay_text(cli):
    name = r"=1+[red]$\frac{a_$|<b>%/../x"
    run = cli(edited(PROBLEM, "speed:", f"'{name}':") + "sweep: {V: [0.5, 0.6]}", figures=True)
    assert run.code == 0
    assert name in run.out
    assert (
        r"=1+{[}red{]}\$\textbackslash{}frac\{a\_\$\textbar{}"
        in (run.folder / "table.tex").read_text()
    )
    assert r"\[red\]\$\\frac{a\_\$\|\<b\>" in (run.folder / "table.md").read_text()
    run = cli(edited(PROBLEM, "speed:", f"'{name}':"), figures=True)
    cells = {
        cell
        for row in csv.reader(io.StringIO((run.folder / "trajectory_optimal.csv").read_text()))
        for cell in row
    }
    assert f"'{name}" in cells
    assert all(path.is_file() and "x." not in path.name for path in run.folder.iterdir())


@pytest.mark.parametrize(
    ("text", "figures"),
    [
        (
            AIRLINE + "procedures: [direct, optimal, cas_mach]",
            ["envelope", "profile", "solution", "speeds"],
        ),
        (PROBLEM + "follow: {V: {from: 1.4, to: 0.5}}", ["follow"]),
        (
            edited(PROBLEM, "0.5", "0.5, A: 1", "-1, max: 1", "-A, max: A")
            + "map: {A: {from: 2, to: 0.5, points: 3}, V: {from: 0.5, to: 1.3}}",
            ["map", "surfaces"],
        ),
    ],
    ids=["climb", "follow", "map"],
)
def test_figures_come_as_png_and_pdf(cli, text, figures):
    folder = cli(text, figures=True).folder
    for kind, mark in (("png", b"\x89PNG"), ("pdf", b"%PDF")):
        assert (
            sorted(p.stem for p in folder.glob(f"*.{kind}") if p.read_bytes().startswith(mark))
            == figures
        )


def test_examples_never_overwrite(tmp_path, capsys):
    (tmp_path / "goddard.yaml").write_text("mine")
    assert main(["--examples", str(tmp_path)]) == 0
    assert "Kept your own goddard.yaml" in capsys.readouterr().out
    assert (tmp_path / "goddard.yaml").read_text() == "mine"
    assert main([str(tmp_path / "airline.yaml"), "--check"]) == 0


def test_a_failure_after_the_direct_solution_keeps_it(cli, monkeypatch):
    def runs_away(collocation):
        raise ocp.SolveError("the final time grows")

    monkeypatch.setattr("ocp.studies.sweep.answer_from", runs_away)
    run = cli(PROBLEM + "procedures: [direct, optimal]\nsweep: {V: [0.5, 0.6]}")
    assert [s["status"] for s in run.solutions] == ["approximate", "failed"] * 2
    assert (run.code, run.solutions[1]["reason"]) == (1, "the final time grows")
