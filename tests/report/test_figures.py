"""What a figure must not do to its numbers."""

import numpy as np
import pytest

from ocp.report.map_figures import round_levels
from ocp.result.plotting import panels, style, without_noise


@pytest.mark.parametrize("power", [1, 6])
def test_a_colour_bar_has_round_levels_that_span_its_values(power):
    values = 658.376 + 93.9 * np.linspace(0, 1, 50) ** power
    levels = round_levels(values)
    assert levels[0] <= values.min() < values.max() <= levels[-1]
    assert levels == pytest.approx(np.round(levels), abs=1e-9)
    assert 6 <= len(levels) <= 14


def test_noise_is_not_magnified_but_a_small_change_is():
    _, axes = panels(2)
    for ax, change in zip(axes, (1e-8, 1e-3), strict=True):
        ax.plot([1, 1 - change])
        without_noise(ax)
    assert [np.ptp(ax.get_ylim()) for ax in axes] == pytest.approx([0.1, 1.1e-3], rel=1e-3)


def test_curves_can_be_told_apart():
    assert len({style(k)["color"] for k in range(10)}) == 10
    assert len({tuple(style(k).values()) for k in range(40)}) == 40
