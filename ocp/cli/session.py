"""One run of a scenario: read, solve, save, show."""

import logging
import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rich.console import Console
from rich.text import Text

from ..errors import Error
from ..numerics.budget import log
from ..numerics.guard import guarded
from ..report import printed
from ..report.formats import for_terminal, printable
from ..runs import solving
from ..runs.journal import Journal
from ..runs.reader import read_scenario
from ..runs.saving import cannot_write, check_folder, save_data, save_figures
from ..scenario.records import Results
from ..scenario.scenario import Scenario
from .streams import say, tell

PIPE_WIDTH = 200


@guarded
def run(options: Namespace) -> bool:
    """Run the scenario that the options name, and return whether nothing failed."""
    scenario = read_scenario(options.scenario)
    solving.refuse_if_impossible(scenario)
    if options.check:
        say(printable(f"{options.scenario} is valid.") + "\n", sys.stdout)
        return True
    stem = options.scenario.stem
    folder = options.out or Path("results", stem if stem.strip(".") else "scenario")
    check_folder(folder)
    journal = Journal(folder, scenario) if scenario.study.kind == "sweep" else None
    try:
        try:
            results = _solve(scenario, options, journal)
            remark = save_data(scenario, results, folder)
        except OSError as error:
            raise Error(f"{cannot_write(error)}.") from error
    except (Error, KeyboardInterrupt) as error:
        if journal and journal.path.exists():
            error.add_note("The finished points are saved: run the same command to go on.")
        raise
    if journal:
        journal.remove()
    for line in (*[remark] * bool(remark), *printed.complaints(scenario, results)):
        tell(printable(str(line)))
    if not results.nothing_solved:
        _show(scenario, results)
    is_drawn = options.no_figures or _drawn(scenario, results, folder)
    tell(printable(f"results are in {folder}"))
    return is_drawn and not results.failures


def _show(scenario: Scenario, results: Results) -> None:
    is_a_terminal = sys.stdout is not None and sys.stdout.isatty()
    console = Console(highlight=False, width=None if is_a_terminal else PIPE_WIDTH)
    console.begin_capture()
    for part in printed.shown(scenario, results):
        for item in (
            [Text(printable(part))] if isinstance(part, str) else for_terminal(part, console)
        ):
            console.print(item, soft_wrap=isinstance(part, str))
            console.print()
    say(console.end_capture(), sys.stdout)


def _drawn(scenario: Scenario, results: Results, folder: Path) -> bool:
    """Save the figures, and return whether that succeeded."""
    # Matplotlib checks this as it is imported, and a notebook passes on one that only it has.
    backend = os.environ.pop("MPLBACKEND", None)
    try:
        save_figures(scenario, results, folder)
    except Error as error:
        tell(str(error))
        return False
    except KeyboardInterrupt as stop:
        stop.add_note(f"The data are saved in {folder}.")
        raise
    finally:
        os.environ.update({"MPLBACKEND": backend} if backend else {})
    return True


def _solve(scenario: Scenario, options: Namespace, journal: Journal | None) -> Results:
    if scenario.study.kind is None:
        with _stages_shown():
            return solving.solve(scenario)
    if journal is None:
        with _progress_bar(str(scenario.study.kind)) as progress:
            return solving.solve(scenario, progress)
    from ..runs.workers import executor_for

    job, done = solving.SweepJob(scenario), journal.read()
    if done:
        tell(f"going on from {len(done)} saved points of {len(job.grid)}")
    with executor_for(min(options.workers, len(job.grid)), options.scheduler) as (executor, lanes):
        journal.path.parent.mkdir(parents=True, exist_ok=True)
        with _progress_bar("sweep", len(done) / len(job.grid)) as progress, journal.writing():
            for index, solved in job.solve_remaining(done, executor, lanes):
                journal.add(index, solved)
                done[index] = solved
                progress(len(done) / len(job.grid))
    return job.results(done)


@contextmanager
def _stages_shown() -> Iterator[None]:
    """On a terminal, show what a slow solve is doing, on one line that is cleared at the end."""
    if not sys.stderr.isatty():
        yield
        return
    status, level = Console(stderr=True).status(""), log.level

    class Shown(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            status.update(record.getMessage())
            status.start()

    log.addHandler(handler := Shown(logging.INFO))
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        status.stop()
        log.removeHandler(handler)
        log.setLevel(level)


@contextmanager
def _progress_bar(title: str, done: float = 0.0) -> Iterator[solving.Progress]:
    if not sys.stderr.isatty():
        yield lambda share: None
        return
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeRemainingColumn

    columns = title, BarColumn(), TaskProgressColumn(), TimeRemainingColumn(), "left"
    with Progress(
        *columns, console=Console(stderr=True), transient=True, refresh_per_second=4
    ) as bar:
        task = bar.add_task(title, total=1.0, completed=done)  # type: ignore[arg-type]
        yield lambda share: bar.update(task, completed=share)
