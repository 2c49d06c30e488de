"""The executors behind `--workers` and `--scheduler`."""

import multiprocessing
import multiprocessing.connection
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, ProcessPoolExecutor
from contextlib import contextmanager

from ..errors import InputError, SolveError

CONNECT_SECONDS = 10


@contextmanager
def executor_for(workers: int, scheduler: str | None) -> Iterator[tuple[Executor | None, int]]:
    """An executor, or None to work in this process, and its number of workers."""
    if scheduler:
        with _dask(scheduler) as found:
            yield found
    elif workers > 1:
        pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _start_worker)
        try:
            yield pool, workers
        except BrokenExecutor as error:
            raise SolveError("a worker died") from error
        finally:
            for (
                process
            ) in multiprocessing.active_children():  # a batch in hand is not worth the wait
                process.terminate()
            pool.shutdown(cancel_futures=True)
    else:
        yield None, 1


def _start_worker() -> None:
    """Leave Ctrl-C to the parent, and never outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            multiprocessing.connection.wait([parent.sentinel])
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _dask(address: str) -> Iterator[tuple[Executor, int]]:
    try:
        from distributed import Client, KilledWorker
    except ImportError as error:
        raise InputError(
            '--scheduler needs Dask; in your clone, run: pip install ".[dask]"'
        ) from error
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address} ({error}); check the address"
        ) from error
    with client:
        if not (threads := sum(client.nthreads().values())):
            raise InputError(f"the Dask scheduler at {address} has no workers; start some")
        try:
            yield client.get_executor(pure=False), threads
        except (KilledWorker, CancelledError) as error:
            raise SolveError(
                f"a worker or the scheduler was lost ({type(error).__name__})"
            ) from error
