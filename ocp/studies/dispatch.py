"""Running a grid of points, here or on an executor, so that each worker warm-starts.

A point is cheap only if its worker has just solved a neighbour. So the work is shared out in runs
of neighbours, with work stealing:

1. Cut the list of points into one *assignment* for each worker.
2. Submit each assignment in batches, one at a time. A batch grows until it takes `BATCH_SECONDS`.
3. A worker that has finished takes the far half of the assignment with the most batches left.
"""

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
MOST_SWEEP_POINTS = 1_000_000  # every point's solution is kept, so more is surely a mistake
BATCH_SECONDS = 0.5  # the most work that an interruption loses, on each worker
LOOK_SECONDS = 1.0  # between two counts of the workers, at most
_local = threading.local()  # its `worker` lasts from one batch to the next


@dataclass(frozen=True)
class Lattice:
    """Every combination of some keys' values. Points are numbered with the last key fastest."""

    axes: Mapping[str, Sequence[Any]]

    def __post_init__(self) -> None:
        if not 0 < (count := prod(self.shape)) <= MOST_SWEEP_POINTS:
            raise InputError(f"the sweep has {count} points; expected 1 to {MOST_SWEEP_POINTS}")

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
        """Return the points' numbers, in an order in which each is one step from the last.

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
        while numbers.ndim > 1:  # back and forth: every other row is reversed
            numbers = numbers.copy()
            numbers[1::2] = numbers[1::2, ::-1]
            numbers = numbers.reshape(-1, *numbers.shape[2:])
        order: list[int] = numbers.ravel().tolist()
        return order

    def along_one_key(self, indices: Sequence[int]) -> int:
        """Return how many of these points of the tour, from the first, lie along one key."""
        steps = np.diff(indices)
        return 1 + int(np.cumprod(steps == steps[:1]).sum())

    def share(self, index: int) -> float | None:
        """Return the distance between a point and the one before, over the key's range.

        Return None unless the grid has one key, and that a number: only then are changes located.
        """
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
        """Return a function of a point's number and `Lattice.share`, which solves that point
        and keeps what it has built."""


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


def _solve_batch(job: Job[R], indices: list[int]) -> tuple[list[R], float]:
    """Return the results at these points, and the seconds that they took. It runs on a worker."""
    worker: _Worker | None = getattr(_local, "worker", None)
    if worker is None or worker.token != job.token:
        worker = _local.worker = _Worker(job)
    started = time.perf_counter()
    return [worker(index) for index in indices], time.perf_counter() - started


@dataclass
class _Assignment:
    waiting: deque[int]  # the points that have not been submitted
    batch_size: int = 2  # small at first, since a point's time is not known

    def next_batch(self) -> list[int]:
        return [self.waiting.popleft() for _ in range(min(self.batch_size, len(self.waiting)))]


def _stolen_from(assignments: list[_Assignment]) -> _Assignment | None:
    """Remove and return the far half of the longest; or None, if that is not worth a cold start."""
    longest = max(assignments, key=lambda a: len(a.waiting) / a.batch_size, default=None)
    if not longest or len(longest.waiting) <= 2 * longest.batch_size:
        return None
    far_half = [longest.waiting.pop() for _ in range(len(longest.waiting) // 2)]
    return _Assignment(deque(reversed(far_half)))


def dispatch(
    job: Job[R],
    indices: list[int],
    executor: Executor | None,
    lanes: Callable[[], int] | None = None,
) -> Iterator[tuple[int, R]]:
    """Yield each point's number and result, as they come.

    `lanes` returns the number of workers, which may change. No more batches than that are run at
    once, since two assignments on one worker would spoil the warm starts of both.
    """
    if executor is None:
        worker = _Worker(job)
        yield from ((index, worker(index)) for index in indices)
        return
    lanes = lanes or (lambda: getattr(executor, "_max_workers", None) or os.cpu_count() or 1)
    parts = np.array_split(np.array(indices, int), max(lanes(), 1))
    idle = [_Assignment(deque(part.tolist())) for part in parts if len(part)]
    running: dict[Future[tuple[list[R], float]], tuple[_Assignment, list[int]]] = {}
    try:
        while idle or running:
            for _ in range(max(lanes(), 1) - len(running)):
                busy = [assignment for assignment, _ in running.values()]
                if assignment := idle.pop() if idle else _stolen_from(busy):
                    batch = assignment.next_batch()
                    running[executor.submit(_solve_batch, job, batch)] = assignment, batch
            for future in wait(running, LOOK_SECONDS, FIRST_COMPLETED).done:
                assignment, batch = running.pop(future)
                results, seconds = future.result()
                fits = BATCH_SECONDS * len(batch) / max(seconds, 1e-6)
                assignment.batch_size = int(np.clip(fits, 1, 2 * len(batch)))
                if assignment.waiting:
                    idle.append(assignment)
                yield from zip(batch, results, strict=True)
    finally:
        for future in running:
            future.cancel()
