"""Running a grid of points, here or on an executor, so that each worker warm-starts."""

import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any, Protocol, TypeVar

import numpy as np

from ..errors import InputError
from ..numerics.guard import guarded

R_co = TypeVar("R_co", covariant=True)
R = TypeVar("R")
MOST_POINTS = 1_000_000
BATCH_SECONDS = 0.5  # the most work that an interruption loses, on each worker
LOOK_SECONDS = 1.0  # between two counts of the workers, at most
_worker = threading.local()


@dataclass(frozen=True)
class Lattice:
    """Every combination of some keys' values. Points are numbered with the last key fastest."""

    axes: Mapping[str, Sequence[Any]]

    def __post_init__(self) -> None:
        if not 0 < (count := prod(self.shape)) <= MOST_POINTS:
            raise InputError(f"the sweep has {count} points; expected 1 to {MOST_POINTS}")

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(values) for values in self.axes.values())

    def __len__(self) -> int:
        return prod(self.shape)

    def point(self, index: int) -> dict[str, Any]:
        places = np.unravel_index(index, self.shape)
        return {
            key: values[int(k)] for (key, values), k in zip(self.axes.items(), places, strict=True)
        }

    def tour(self) -> list[int]:
        """An order in which each point is one step from the last.

        The key with the smallest relative steps changes most often, since those are the cheapest
        to take. A key that is not a number needs another problem, so it changes least.
        """

        def gentleness(values: Sequence[Any]) -> float:
            if isinstance(values[0], str) or len(values) == 1:
                return -np.inf
            return float(-np.abs(np.diff(values)).mean() / (np.abs(values).max() or 1))

        rank = [gentleness(values) for values in self.axes.values()]
        numbers = np.arange(len(self)).reshape(self.shape)
        numbers = numbers.transpose(sorted(range(len(rank)), key=rank.__getitem__))
        while numbers.ndim > 1:
            numbers = numbers.copy()
            numbers[1::2] = numbers[1::2, ::-1]
            numbers = numbers.reshape(-1, *numbers.shape[2:])
        order: list[int] = numbers.ravel().tolist()
        return order

    def along_one_key(self, indices: Sequence[int]) -> int:
        """How many of some points of the tour, from the first, differ in one and the same key."""
        steps = np.diff(indices)
        return 1 + int(np.cumprod(steps == steps[:1]).sum())

    def share(self, index: int) -> float | None:
        """On one numeric key, the part of its range that lies between a point and the last."""
        if len(self.axes) != 1 or index == 0:
            return None
        (values,) = self.axes.values()
        if isinstance(values[0], str) or values[index] == values[index - 1]:
            return None
        return float(abs(values[index] - values[index - 1]) / self._span)

    @cached_property
    def _span(self) -> float:
        return float(np.ptp(next(iter(self.axes.values()))))


class Job(Protocol[R_co]):
    """What a worker needs. It pickles, and `token` tells it from any other job."""

    @property
    def token(self) -> str: ...
    @property
    def grid(self) -> Lattice: ...
    def solver(self) -> Callable[[int, float | None], R_co]:
        """A function of a point's number and `Lattice.share`, which keeps what it has built."""


class _Worker:
    def __init__(self, job: Job[Any]) -> None:
        self.token, self.grid, self.solve, self.last = job.token, job.grid, job.solver(), -1

    @guarded
    def __call__(self, index: int) -> Any:
        share = self.grid.share(index)
        if share and self.last != index - 1:  # changes lie between points, so start one before
            self.solve(index - 1, None)
        self.last = index
        return self.solve(index, share)


def _batch(job: Job[R], indices: list[int]) -> tuple[list[R], float]:
    if getattr(_worker, "own", None) is None or _worker.own.token != job.token:
        _worker.own = _Worker(job)
    started = time.perf_counter()
    return [_worker.own(index) for index in indices], time.perf_counter() - started


@dataclass
class _Stretch:
    left: deque[int]
    batch: int = 2


def _half_of(stretches: list[_Stretch]) -> _Stretch | None:
    """Taken from the end of the longest, if that is worth a cold start."""
    longest = max(stretches, key=lambda own: len(own.left) / own.batch, default=None)
    if not longest or len(longest.left) <= 2 * longest.batch:
        return None
    return _Stretch(deque([longest.left.pop() for _ in range(len(longest.left) // 2)][::-1]))


def dispatch(
    job: Job[R],
    indices: list[int],
    executor: Executor | None,
    lanes: Callable[[], int] | None = None,
) -> Iterator[tuple[int, R]]:
    """Each point's number and result, as they come.

    Each worker goes along a stretch of its own, since it starts each point from the last. `lanes`
    gives their number, which may change: two stretches on one worker would spoil both.
    """
    if executor is None:
        worker = _Worker(job)
        yield from ((index, worker(index)) for index in indices)
        return
    lanes = lanes or (lambda: getattr(executor, "_max_workers", None) or os.cpu_count() or 1)
    parts = np.array_split(np.array(indices, int), max(lanes(), 1))
    idle = [_Stretch(deque(part.tolist())) for part in parts if len(part)]
    running: dict[Future[tuple[list[R], float]], tuple[_Stretch, list[int]]] = {}
    try:
        while idle or running:
            for _ in range(max(lanes(), 1) - len(running)):
                if own := idle.pop() if idle else _half_of([own for own, _ in running.values()]):
                    batch = [own.left.popleft() for _ in range(min(own.batch, len(own.left)))]
                    running[executor.submit(_batch, job, batch)] = own, batch
            for future in wait(running, LOOK_SECONDS, FIRST_COMPLETED).done:
                own, batch = running.pop(future)
                results, seconds = future.result()
                fits = BATCH_SECONDS * len(batch) / max(seconds, 1e-6)
                own.batch = int(np.clip(fits, 1, 2 * len(batch)))
                idle += [own] if own.left else []
                yield from zip(batch, results, strict=True)
    finally:
        for future in running:
            future.cancel()
