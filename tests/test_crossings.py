"""A quick sample of the crossings. `python scripts/cross_features.py --seed S` shows one."""

from functools import cache

import pytest
from crossings.generator import SHARES, draw_of
from crossings.trial import OUTCOMES, WRONG, trial
from crossings.ways import WAYS

SEEDS = range(90)
trial = cache(trial)


@pytest.mark.parametrize("seed", SEEDS)
def test_no_false_answer_and_no_traceback(seed):
    result = trial(seed)
    assert result.outcome not in WRONG, "\n".join(result.notes)


def test_most_draws_are_answered():
    """Refusing everything would pass the test above."""
    assert sum(trial(seed).outcome in OUTCOMES[:2] for seed in SEEDS[:12]) >= 8


def test_the_sample_takes_every_way_in():
    assert {draw_of(seed).way for seed in SEEDS} == set(SHARES) == set(WAYS)
