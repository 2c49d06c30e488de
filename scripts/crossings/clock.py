"""A limit on processor time, since studies take no `time_limit`. Windows has no such timer."""

import signal
from contextlib import contextmanager

LIMIT = 12  # seconds


class OutOfTime(BaseException):
    """Not an `Exception`, so that the package does not catch it."""


_rings: list[None] = []


def _ring(*_) -> None:
    _rings.append(None)
    raise OutOfTime


def start_clock() -> None:
    if hasattr(signal, "setitimer"):
        signal.signal(signal.SIGPROF, _ring)
        # Again and again, since IPOPT swallows what is raised while it runs.
        signal.setitimer(signal.ITIMER_PROF, LIMIT, 0.1)


@contextmanager
def clock():
    _rings.clear()
    start_clock()
    try:
        yield
    finally:
        if hasattr(signal, "setitimer"):
            signal.setitimer(signal.ITIMER_PROF, 0)
        # CasADi turns an interruption into an error or a failed run, so that outcome means nothing.
        if _rings:
            raise OutOfTime
