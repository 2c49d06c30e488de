"""Limits on a solve. Work is counted, so the same input gives the same answer on any machine.

The one clock is the `time_limit` that a user asks for.
"""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from ..errors import SolveError
from .guard import interrupted

log = logging.getLogger("ocp")
QUIET = 1.0  # seconds, after which a solve logs its stages at INFO and not at DEBUG


@dataclass
class Budget:
    """So much work, in a `unit` such as "structures"."""

    limit: float
    unit: str
    used: float = 0.0

    @property
    def spent(self) -> bool:
        return self.used >= self.limit

    def __str__(self) -> str:
        return f"its budget of {self.limit:,.0f} {self.unit}"


class _OutOfTime(Exception):
    """Not an `Error`, so that no stage takes it for its own failure and tries something else."""


class _Clock(threading.local):
    deadline = float("inf")
    stage = "setting up"
    started = float("inf")


_clock = _Clock()


def must_stop() -> bool:
    """After Ctrl-C, or at the user's time limit."""
    return interrupted() or time.monotonic() > _clock.deadline


def checkpoint() -> None:
    """Called between units of work."""
    if must_stop():
        raise KeyboardInterrupt if interrupted() else _OutOfTime


def begin(stage: str) -> None:
    """Name what a solve is doing now, as in "shooting on 3 arcs"."""
    checkpoint()
    _clock.stage = stage
    log.log(logging.INFO if time.monotonic() > _clock.started + QUIET else logging.DEBUG, stage)


@contextmanager
def time_limited(seconds: float | None) -> Iterator[None]:
    """Around each solve."""
    outer, now = (_clock.deadline, _clock.started), time.monotonic()
    _clock.started = min(now, _clock.started)
    if seconds is not None:
        _clock.deadline, _clock.stage = now + seconds, _Clock.stage
    try:
        yield
    except _OutOfTime:
        if seconds is None:
            raise
        raise SolveError(
            f"the time limit of {seconds:g} s was spent while {_clock.stage}; allow more"
        ) from None
    finally:
        _clock.deadline, _clock.started = outer
