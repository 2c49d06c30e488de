"""Putting a run's files in their folder: the data first, so that no figure can lose them."""

from pathlib import Path

from ..errors import Error, InputError
from ..report import files
from ..result.files import write_all
from ..scenario.records import Results
from ..scenario.scenario import Scenario


def check_folder(folder: Path) -> None:
    if any(path.exists() and not path.is_dir() for path in (folder, *folder.parents)):
        raise InputError(
            f"{folder} cannot be a folder, since a file is in the way; choose another with --out"
        )


def save_data(scenario: Scenario, results: Results, folder: Path) -> str | None:
    """Write the data files. Return what to tell the user, if they are not the usual ones."""
    folder.mkdir(parents=True, exist_ok=True)
    if results.nothing_solved and (folder / "summary.json").exists():
        kept = {"failed.json": files.summary(scenario, results), **files.attempts(results)}
        write_all({folder / name: content for name, content in kept.items()})
        return "nothing was solved, so the earlier results are kept; this run is in failed.json"
    contents = files.data_files(scenario, results)
    write_all({folder / name: content for name, content in contents.items()})
    return None


def save_figures(scenario: Scenario, results: Results, folder: Path) -> None:
    """Write the figures, and raise `Error` for whatever goes wrong."""
    if results.nothing_solved:
        return
    try:
        drawn = files.figure_files(scenario, results)
        write_all({folder / name: content for name, content in drawn.items()})
    except Exception as error:
        cause = f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"
        if isinstance(error, OSError) and error.filename:
            cause = cannot_write(error)
        raise Error(
            f"the data are saved, but not the figures ({cause}); any in {folder} are older"
        ) from error


def cannot_write(error: OSError) -> str:
    hint = "; close it, if another program has it open" * isinstance(error, PermissionError)
    return f"cannot write {error.filename or 'the results'}: {error.strerror}{hint}"
