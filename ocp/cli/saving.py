"""Putting a run's files in their folder."""

from pathlib import Path

from ..errors import InputError
from ..report import files
from ..result.files import write_all
from ..scenario.reader import Scenario
from ..scenario.records import Results


def check_folder(folder: Path) -> None:
    if any(path.exists() and not path.is_dir() for path in (folder, *folder.parents)):
        raise InputError(
            f"{folder} cannot be a folder, since a file is in the way; choose another with --out"
        )


def save(scenario: Scenario, results: Results, folder: Path, figures: bool) -> str | None:
    """Returns what to tell the user, if the files are not the usual ones."""
    folder.mkdir(parents=True, exist_ok=True)
    if results.nothing_solved and (folder / "summary.json").exists():
        kept = {"failed.json": files.summary(scenario, results), **files.attempts(results)}
        write_all({folder / name: content for name, content in kept.items()})
        return "nothing was solved, so the earlier results are kept; this run is in failed.json"
    drawn = files.figure_files(scenario, results) if figures else {}
    contents = {**drawn, **files.data_files(scenario, results)}
    write_all({folder / name: content for name, content in contents.items()})
    return None
