"""Writing files so that a reader sees the old content or the new, never a part."""

import os
import secrets
from collections.abc import Mapping
from pathlib import Path


def write_all(files: Mapping[Path, str | bytes]) -> None:
    """No file is replaced until all are on the disk, so a full disk leaves the old set whole."""
    drafts = {path: path.with_name(f".ocp-{secrets.token_hex(6)}.part") for path in files}
    try:
        for path, content in files.items():
            with drafts[path].open("xb") as file:
                file.write(
                    content.encode(errors="replace") if isinstance(content, str) else content
                )
                file.flush()
                os.fsync(file.fileno())
        for path, draft in drafts.items():
            draft.replace(path)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
