"""Writing a set of files so that a reader sees the old ones or the new, never a part."""

import os
import secrets
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path


def write_all(files: Mapping[Path, str | bytes]) -> None:
    """If one cannot be written or replaced, all stay as they were. The error names that one."""
    drafts, spares = ({path: _temporary(path) for path in files} for _ in range(2))
    replaced: list[Path] = []
    try:
        for path, content in files.items():
            with _blaming(path):
                _write(drafts[path], content)
                _keep(path, spares[path])
        for path, draft in drafts.items():
            with _blaming(path):
                draft.replace(path)
            replaced.append(path)
    except BaseException:
        for path in replaced:
            spare = spares.pop(path)  # if it cannot be put back, it is at least not deleted
            with suppress(OSError):
                spare.replace(path) if os.path.lexists(spare) else path.unlink()
        raise
    finally:
        for path in (*drafts.values(), *spares.values()):
            with suppress(OSError):
                path.unlink()


def _temporary(path: Path) -> Path:
    return path.with_name(f".ocp-{secrets.token_hex(6)}.part")


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error


def _write(path: Path, content: str | bytes) -> None:
    with path.open("xb") as file:
        file.write(content.encode(errors="replace") if isinstance(content, str) else content)
        file.flush()
        os.fsync(file.fileno())


def _keep(path: Path, spare: Path) -> None:
    if os.path.lexists(path):
        try:
            os.link(path, spare, follow_symlinks=False)
        except (OSError, NotImplementedError):  # not every file system has links
            shutil.copy2(path, spare, follow_symlinks=False)
