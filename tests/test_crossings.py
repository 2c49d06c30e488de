"""A quick sample of the crossings. `python scripts/cross_features.py --seed S` shows one."""

from functools import cache
from itertools import count

import pytest
from crossings.generator import SHARES, draw_of, way_of
from crossings.trial import WRONG, trial
from crossings.ways import WAYS


def _first_seed_of(way: str) -> int:
    return next(seed for seed in count() if way_of(seed) == way)


SEEDS = sorted({*range(90), *map(_first_seed_of, SHARES)})  # the rarer ways in too
trial = cache(trial)


@pytest.mark.parametrize("seed", SEEDS)
def test_no_false_answer_and_no_traceback(seed):
    result = trial(seed)
    assert result.outcome not in WRONG, "\n".join(result.notes)


def test_most_draws_are_answered():
    """Refusing everything would pass the test above."""
    outcomes = [trial(seed).outcome for seed in SEEDS[:12]]
    assert sum(map(outcomes.count, ["failure", "out of time", "refused"])) <= 4


def test_the_sample_takes_every_way_in():
    assert {draw_of(_first_seed_of(way)).way for way in SHARES} == set(SHARES) == set(WAYS)
