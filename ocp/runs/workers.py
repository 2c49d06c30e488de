"""The executors behind `--workers` and `--scheduler`."""

import multiprocessing
import multiprocessing.connection
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any

from ..errors import SolveError
from .cluster import cluster_at

MOST_ON_WINDOWS = 61  # that a pool can wait for


class _Pool(ProcessPoolExecutor):
    """If a worker dies while it sends a result, the standard pool waits for the rest for ever."""

    def submit(self, work: Callable[..., Any], /, *arguments: Any, **named: Any) -> Future[Any]:
        """This may start a worker, which inherits the mask and so meets no Ctrl-C as it starts."""
        if not hasattr(signal, "pthread_sigmask"):
            return super().submit(work, *arguments, **named)
        before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            return super().submit(work, *arguments, **named)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)

    def lanes(self) -> int:
        """Return the number of workers. Raises `BrokenExecutor` if one has died."""
        sentinels = [process.sentinel for process in list(self._processes.values())]
        if multiprocessing.connection.wait(sentinels, timeout=0):
            raise BrokenExecutor
        return self._max_workers  # type: ignore[attr-defined]

    def abandon(self) -> None:
        """Stop the workers at once, without waiting for the batches in hand."""
        for process in multiprocessing.active_children():
            process.terminate()
        # With no writer left, the read of half a result ends.
        self._result_queue._writer.close()  # type: ignore[attr-defined]
        self.shutdown(cancel_futures=True)


@contextmanager
def executor_for(
    workers: int, scheduler: str | None
) -> Iterator[tuple[Executor | None, Callable[[], int]]]:
    """Yield an executor, or None to work in this process, and a function that counts its
    workers."""
    workers = min(workers, MOST_ON_WINDOWS) if sys.platform == "win32" else workers
    if scheduler:
        with cluster_at(scheduler) as cluster:
            yield cluster, cluster.lanes
    elif workers > 1:
        pool = _Pool(workers, multiprocessing.get_context("spawn"), _start_worker)
        try:
            yield pool, pool.lanes
        except BrokenExecutor as error:
            raise SolveError("a worker died.") from error
        finally:
            pool.abandon()
    else:
        yield None, lambda: 1


def _start_worker() -> None:
    """Leave Ctrl-C to the parent, and never outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            multiprocessing.connection.wait([parent.sentinel])
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
