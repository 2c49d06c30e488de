"""Finding the multipliers that a condition only says exist."""

from typing import NamedTuple

import numpy as np

from ..numerics import tolerances
from ..numerics.kernels import Array


class Fit(NamedTuple):
    miss: float  # the largest part of the target that the gradients leave unexplained
    least: float | None  # of the multipliers that have a sign and are not zero; None if none has


def fit(target: Array, free: Array, signed: Array) -> Fit:
    """Write `target` as a sum of gradients, with no negative multiple of a `signed` one.

    Gradients are rows, and are scaled like the target. Where they depend on each other the
    multipliers are not unique, so one of the wrong sign is left out if the rest can do without it.
    """
    if not np.isfinite(target.sum() + free.sum() + signed.sum()):
        return Fit(np.nan, np.nan if len(signed) else None)
    has_signs, signed = len(signed) > 0, _unit_rows(signed)
    left = beyond(np.vstack([target, signed]), free)
    target, signed = left[0], left[1:]
    signed, best = signed[np.linalg.norm(signed, axis=1) > tolerances.INDEPENDENT], None
    while True:
        multipliers = np.linalg.lstsq(signed.T, target)[0] if len(signed) else np.zeros(0)
        miss = float(np.abs(target - multipliers @ signed).max())
        if best and miss > tolerances.CHECK:
            return best
        sizeable = multipliers[np.abs(multipliers) > tolerances.CHECK]
        least = float(sizeable.min()) if sizeable.size else 0.0
        best = Fit(miss, least if has_signs else None)
        if least >= 0:
            return best
        signed = np.delete(signed, multipliers.argmin(), axis=0)


def beyond(rows: Array, free: Array) -> Array:
    """Return what is left of `rows` outside the span of `free`. Both may be stacks."""
    if not free.size:
        return rows
    _, values, Vt = np.linalg.svd(_unit_rows(free), full_matrices=False)
    span = Vt * (values > tolerances.RANK)[..., None]
    return rows - rows @ span.mT @ span


def _unit_rows(rows: Array) -> Array:
    rows = rows / np.abs(rows).max(axis=-1, keepdims=True, initial=1e-300)  # squares may overflow
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True).clip(1)
