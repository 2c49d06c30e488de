"""A Dask cluster as an executor, whose every worker must have this same code.

Work goes out and comes back as bytes, through functions that are sent whole. So the scheduler needs
no `ocp`, and a worker that lacks it, or has another, can say so.
"""

import logging
import pickle
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor, Future, InvalidStateError
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from ..errors import InputError, SolveError

CONNECT_SECONDS = 10  # for a scheduler to answer, so that a wrong address fails soon
ALONE_SECONDS = 20  # with no worker; long enough for Dask to start a dead one again


class Portable(NamedTuple):
    code_hash: Callable[[], str]
    fault: Callable[[str], str | None]
    run: Callable[[str, bytes], bytes | str]


def portable() -> Portable:
    """Return the functions that workers run. Inner functions are pickled by value, so they use
    nothing of this module."""

    def code_hash() -> str:
        """Return a hash of the package that this process imports, whatever its line ends."""
        import hashlib
        from pathlib import Path

        import ocp

        digest, root = hashlib.sha256(), Path(ocp.__file__).parent
        for source in sorted(root.rglob("*.py"), key=Path.as_posix):
            digest.update(source.read_bytes().replace(b"\r\n", b"\n"))
        return digest.hexdigest()

    def fault(expected: str) -> str | None:
        try:
            import ocp
            import ocp.runs.solving
        except Exception as error:
            return f"cannot import ocp ({error}); install this version there"
        # What it has loaded is what it had at its first task, even if the files have changed.
        if {now := code_hash(), vars(ocp).setdefault("_first_hash", now)} != {expected}:
            return "has other code than this ocp; install this version there, and start it again"
        return None

    def run(expected: str, payload: bytes) -> bytes | str:
        import pickle

        from distributed import get_worker

        if found := fault(expected):
            return f"the Dask worker {get_worker().address} {found}"
        work, arguments = pickle.loads(payload)
        return pickle.dumps(work(*arguments))

    return Portable(code_hash, fault, run)


class Cluster(Executor):
    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address, self._portable = client, address, portable()
        self._executor, self._code = client.get_executor(pure=False), self._portable.code_hash()
        self._last_seen = time.monotonic()

    @contextmanager
    def _talking(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # Dask has many kinds for a connection that is gone
            raise SolveError(f"the Dask scheduler at {self._address} was lost.") from error

    def check_workers(self) -> None:
        with self._talking():
            faults = self._client.run(self._portable.fault, self._code, on_error="ignore")
        if not self.lanes():
            raise InputError(f"the Dask scheduler at {self._address} has no workers; start some")
        for address, fault in faults.items():
            if fault:
                raise InputError(f"the Dask worker {address} {fault}")

    def lanes(self) -> int:
        """Return the present number of the workers' threads."""
        with self._talking():
            count = sum(self._client.nthreads().values())
        if count:
            self._last_seen = time.monotonic()
        elif time.monotonic() > self._last_seen + ALONE_SECONDS:
            raise SolveError(
                f"the Dask scheduler at {self._address} has had no worker for {ALONE_SECONDS} s."
            )
        return int(count)

    def submit(self, work: Callable[..., Any], /, *arguments: Any, **_: Any) -> Future[Any]:
        payload, outer = pickle.dumps((work, arguments)), Future[Any]()
        with self._talking():
            inner = self._executor.submit(self._portable.run, self._code, payload)

        def finish(done: Future[bytes | str]) -> None:
            with suppress(InvalidStateError):  # the sweep has ended
                try:
                    outer.set_result(self._unpacked(done))
                except Exception as error:
                    outer.set_exception(error)

        inner.add_done_callback(finish)
        return outer

    def _unpacked(self, done: Future[bytes | str]) -> Any:
        from distributed import KilledWorker

        try:
            result = done.result()
        except KilledWorker as error:
            raise SolveError("several Dask workers died on the same points.") from error
        except (CancelledError, OSError) as error:
            raise SolveError(f"the Dask scheduler at {self._address} was lost.") from error
        if isinstance(result, str):
            raise SolveError(f"{result}.")
        return pickle.loads(result)


@contextmanager
def cluster_at(address: str) -> Iterator[Cluster]:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            '--scheduler needs Dask; in your clone, run: pip install ".[dask]"'
        ) from error
    with _quiet("distributed", "distributed.client", "tornado", "asyncio"):
        try:
            client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"no Dask scheduler answers at {address} ({error}); check the address"
            ) from error
        try:
            (cluster := Cluster(client, address)).check_workers()
            yield cluster
        finally:
            with suppress(Exception):
                client.close(timeout=CONNECT_SECONDS)


@contextmanager
def _quiet(*names: str) -> Iterator[None]:
    """Silence some loggers, since Dask logs a traceback for what is told here in one line."""
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    for logger in levels:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
