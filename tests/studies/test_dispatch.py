"""A worker goes along one stretch, however many workers there are at the time."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pytest

from ocp.studies.dispatch import Lattice, dispatch


@dataclass
class Job:
    token: str
    grid: Lattice

    def solver(self):
        seen = [-9]

        def is_cold(index, share):
            seen.append(index)
            return seen[-2] != index - 1

        return is_cold


@pytest.mark.parametrize("counts", [(2, 1), (3, 0), (1, 2)])
def test_few_points_start_cold_when_the_workers_change(counts):
    job, done = Job(str(counts), Lattice({"a": ["x"] * 3000})), {}
    with ThreadPoolExecutor(1 if counts[1] < 2 else 2) as pool:
        lanes = lambda: counts[len(done) > 0]
        for index, is_cold in dispatch(job, list(range(3000)), pool, lanes):
            assert index not in done
            done[index] = is_cold
    assert sorted(done) == list(range(3000))
    assert counts[1] == 2 or np.sum([*done.values()]) <= 2 * counts[0]
