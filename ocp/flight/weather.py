"""A wind or a temperature that varies with altitude."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..numerics.kernels import Expression
from .air import Above
from .tolerances import CONVERSION


@dataclass(frozen=True)
class ByLevel:
    """Lines between the values at some rising levels, and constant beyond them."""

    levels: tuple[float, ...]
    values: tuple[float, ...]

    @cached_property
    def _bends(self) -> list[tuple[float, float]]:
        """Return each level at which the slope changes, and by how much."""
        slopes = np.array([0, *np.diff(self.values) / np.diff(self.levels), 0])
        least = CONVERSION * np.abs(slopes).max()
        changes = zip(self.levels, np.diff(slopes).tolist(), strict=True)
        return [(level, change) for level, change in changes if abs(change) > least]

    def at(self, h: Expression, above: Above) -> Expression:
        bends = (change * above(level) * (h - level) for level, change in self._bends)
        return sum(bends, self.values[0])

    def slope(self, above: Above) -> Expression:
        return sum((change * above(level) for level, change in self._bends), 0.0)

    def exceeds(self, threshold: float, offset: Expression, above: Above) -> Expression:
        """Return 1 where the value is above `threshold`, and else 0.

        A small `offset` of the values moves the levels at which they cross it.
        """
        found = float(self.values[0] > threshold)
        for (low, a), (high, b) in pairwise(zip(self.levels, self.values, strict=True)):
            if turn := (b > threshold) - (a > threshold):
                run = (high - low) / (b - a)
                found = found + turn * above(low + (threshold - a) * run, -offset * run)
        return found
