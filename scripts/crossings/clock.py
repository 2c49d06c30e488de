"""A limit on processor time, since studies take no `time_limit`. Windows has no such timer."""

import signal
import time
from contextlib import contextmanager

LIMIT = 12  # seconds


class OutOfTime(BaseException):
    """Not an `Exception`, so that the package does not catch it."""


def _ring(*_) -> None:
    raise OutOfTime


def start_clock() -> None:
    if hasattr(signal, "setitimer"):
        signal.signal(signal.SIGPROF, _ring)
        # Again and again, since IPOPT swallows what is raised while it runs.
        signal.setitimer(signal.ITIMER_PROF, LIMIT, 0.1)


@contextmanager
def clock():
    began = time.process_time()
    start_clock()
    try:
        yield
    finally:
        if hasattr(signal, "setitimer"):
            signal.setitimer(signal.ITIMER_PROF, 0)
        # CasADi turns an interruption into an error or a failed run, so that outcome means nothing.
        if time.process_time() - began >= LIMIT:
            raise OutOfTime
