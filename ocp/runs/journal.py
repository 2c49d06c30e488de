"""The finished points of a sweep, saved as they come, so that the same command can go on."""

import hashlib
import json
import os
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import casadi

from ..scenario.scenario import Scenario
from .cluster import portable

SYNC_SECONDS = 2.0  # the most that a power cut loses


def fingerprint(scenario: Scenario) -> str:
    """Return a hash of the scenario, the files that it names, CasADi's version and this code."""
    job = f"{scenario.content} {casadi.__version__} {portable().code_hash()}"
    return hashlib.sha256(job.encode(errors="replace")).hexdigest()[:24]


class Journal:
    """One line for each point: a checksum, then JSON. A damaged line is solved again."""

    def __init__(self, folder: Path, scenario: Scenario) -> None:
        self.path = folder / f".ocp-progress-{fingerprint(scenario)}"
        self._file: BinaryIO | None = None
        self._synced = time.monotonic()

    def read(self) -> dict[int, Any]:
        """Return the saved result of each finished point, by its index."""
        done = {}
        if self.path.exists():
            with self.path.open("rb") as file:
                for line in file:
                    checksum, _, body = line.rstrip(b"\n").partition(b" ")
                    if body and checksum == b"%08x" % zlib.crc32(body):
                        index, result = json.loads(body)
                        done[index] = result
        return done

    @contextmanager
    def writing(self) -> Iterator[None]:
        with self.path.open("ab", buffering=0) as self._file:
            yield

    def add(self, index: int, result: Any) -> None:
        assert self._file
        body = json.dumps([index, result]).encode()
        # A line starts with its break, so that it never runs on from one that was cut short.
        self._file.write(b"\n%08x %s" % (zlib.crc32(body), body))
        if time.monotonic() > self._synced + SYNC_SECONDS:
            os.fsync(self._file.fileno())
            self._synced = time.monotonic()

    def remove(self) -> None:
        self.path.unlink(missing_ok=True)
