"""Fitting multipliers that have a sign."""

import numpy as np
import pytest

from ocp.verification.multipliers import fit


def fitted(target, free=(), signed=()):
    return fit(
        *(
            np.array(a, float).reshape(*shape, 3)
            for a, shape in ((target, ()), (free, (-1,)), (signed, (-1,)))
        )
    )


@pytest.mark.parametrize(
    ("target", "free", "signed", "miss", "least"),
    [
        ([1, -2, 0], [], [], 2, None),
        ([-1, 2, 0.5], [[1e200, 0, 0], [0, 1e-200, 0]], [], 0.5, None),
        ([1, 1, 0], [[1, 1, 0], [2, 2, 0], [0, 0, 0]], [], 0, None),
        ([3, 4, 0], [], [[0.3, 0.4, 0]], 0, 5),
        ([7, -2, 3], [[1, 0, 0]], [[0, 1, 0], [0, 0, 1]], 0, -2),
        ([-7, 0, 0], [[1, 0, 0]], [[1, 0, 0]], 0, 0),  # the equality takes it all
        ([2, 0, 0], [], [[-1, 0, 0], [1, 0, 0]], 0, 2),  # so does the one of the right sign
        ([-1e-12, 2, 0], [], [[1, 0, 0], [0, 1, 0]], 0, 2),  # rounding has no sign
    ],
)
def test_a_fit(target, free, signed, miss, least):
    assert fitted(target, free, signed) == pytest.approx((miss, least), abs=1e-12)


@pytest.mark.parametrize("broken", range(3))
def test_nan_in_any_part_is_a_miss_of_nan(broken):
    parts = np.eye(3)
    parts[broken, 0] = np.nan
    assert np.isnan(fitted(*parts)).all()
