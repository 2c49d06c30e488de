"""A solution's functions of time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..numerics import tolerances
from ..numerics.curve import Curve
from ..numerics.kernels import Array
from ..statement.model import Model
from ..theory.arcs import Arc


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A solution's functions of time. `curves` share their breaks, which include `times`."""

    arcs: tuple[Arc, ...]
    times: tuple[float, ...]
    curves: Mapping[str, Curve]
    names: Mapping[str, tuple[str, ...]]  # of each curve's components
    units: Mapping[str, str]
    on_grid: bool = False  # from the direct method: its arcs are read, not solved for


def trajectory(
    model: Model,
    arcs: tuple[Arc, ...],
    times: tuple[float, ...],
    breaks: Array,
    z: Array,
    others: Mapping[str, Array],
    on_grid: bool = False,
) -> Trajectory:
    """From arrays by piece, node and component; `z` is (x, t), or (x, t, p, p_t)."""
    n = model.n
    values = {"state": z[..., : n - 1], **others}
    if z.shape[2] > n:
        values |= {"costate": z[..., n:-1], "hamiltonian": -z[..., -1:]}
    names: dict[str, tuple[str, ...]] = {"hamiltonian": ("H",)}
    names |= dict.fromkeys(("state", "costate"), model.states)
    names |= dict.fromkeys(("control", "switching"), model.controls)
    names |= dict.fromkeys(("constraint", "multiplier"), model.constraints)
    curves = {quantity: Curve(breaks, array) for quantity, array in values.items()}
    return Trajectory(arcs, times, curves, {q: names[q] for q in curves}, model.units, on_grid)


def from_arcs(
    model: Model,
    theta: Array,
    arcs: Sequence[Arc],
    durations: Array,
    z: Sequence[Curve],
    others: Sequence[Mapping[str, Array]],
) -> Trajectory:
    """From each arc's own curves, over fractions of it. Empty arcs are left out."""
    kept = np.flatnonzero(durations > tolerances.EMPTY_ARC * durations.sum()).tolist()
    starts = z[0].values[0, 0, model.n - 1] + np.cumsum([0, *durations])
    times = [starts[0], *starts[kept[1:]], starts[-1]]
    # A fixed time is known exactly, and users will ask for the solution at it.
    for end, known in zip((0, -1), model.fixed_ends(theta), strict=True):
        times[end] = times[end] if np.isnan(known[-1]) else known[-1]
    breaks = [
        a + (b - a) * z[k].breaks[:-1] for k, a, b in zip(kept, times, times[1:], strict=False)
    ]
    return trajectory(
        model,
        tuple(arcs[k] for k in kept),
        tuple(map(float, times)),
        np.concatenate([*breaks, times[-1:]]),
        np.concatenate([z[k].values for k in kept]),
        {name: np.concatenate([others[k][name] for k in kept]) for name in others[0]},
    )
