"""A solution's functions of time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..numerics import tolerances
from ..numerics.curve import Curve, crossings
from ..numerics.kernels import Array
from ..statement.declarations import UNCONTROLLED
from ..statement.instance import Instance
from .ranges import excursions

ROWS = 200  # intervals of a table


@dataclass(frozen=True)
class NamedArc:
    """An arc as users see it, and as it is saved."""

    laws: tuple[str, ...]  # of each control: min, max, singular, regular, or the limit it holds
    sides: tuple[int, ...] = ()
    touch_start: int | None = None  # a constraint that is active at that one point
    touch_end: int | None = None

    @property
    def name(self) -> str:
        return "/".join(self.laws) or UNCONTROLLED


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A solution's functions of time. `curves` share their breaks, which include `times`."""

    arcs: tuple[NamedArc, ...]
    times: tuple[float, ...]
    curves: Mapping[str, Curve]
    names: Mapping[str, tuple[str, ...]]  # of each curve's components
    units: Mapping[str, str]
    on_grid: bool = False  # from the direct method: its arcs are read, not solved for
    unknowns: Mapping[str, float] = field(default_factory=dict)
    events: Mapping[str, float] = field(default_factory=dict)  # the time of each
    warnings: tuple[str, ...] = ()

    @property
    def breaks(self) -> Array:
        return self.curves["state"].breaks

    @cached_property
    def arc_of_piece(self) -> Array:
        middles = (self.breaks[1:] + self.breaks[:-1]) / 2
        return np.searchsorted(self.times[1:-1], middles, "right")

    def rows(self) -> tuple[Array, Array]:
        """Return the times of a table's rows, and where to evaluate each: even times, and both
        sides of each junction. The row before a junction shows the old arc at that same time."""
        t = np.unique([*np.linspace(self.times[0], self.times[-1], ROWS + 1), *self.times])
        inner = self.times[1:-1]
        return np.sort([*t, *inner]), np.sort([*t, *np.nextafter(inner, -np.inf)])

    def arc_names(self, t: Array) -> list[str]:
        return [self.arcs[k].name for k in np.searchsorted(self.times[1:-1], t, "right")]

    @property
    def z(self) -> Array:
        """(x, t, p, p_t) by piece, node and component. A missing costate is zero."""
        grid = self.curves["state"].grid[..., None]
        x = [self.curves[q].values for q in ("state", "auxiliary") if q in self.curves]
        if "costate" not in self.curves:
            return np.concatenate([*x, grid, *(0 * part for part in (*x, grid))], axis=2)
        p = [self.curves[q].values for q in ("costate", "auxiliary_costate") if q in self.curves]
        return np.concatenate([*x, grid, *p, -self.curves["hamiltonian"].values[..., :1]], axis=2)


def trajectory(
    instance: Instance,
    arcs: tuple[NamedArc, ...],
    times: tuple[float, ...],
    breaks: Array,
    z: Array,
    others: Mapping[str, Array],
    on_grid: bool = False,
) -> Trajectory:
    """Return the trajectory from arrays by piece, node and component; `z` is (x, t), or (x, t, p,
    p_t)."""
    model, n, shown = instance.model, instance.model.n, instance.model.shown
    values = {"state": z[..., :shown], **others}
    if z.shape[2] > n:
        values |= {"costate": z[..., n : n + shown], "hamiltonian": -z[..., -1:]}
    if shown < n - 1:  # the states that stand for unknowns, integrals and samples
        values["auxiliary"] = z[..., shown : n - 1]
        values |= {"auxiliary_costate": z[..., n + shown : -1]} if z.shape[2] > n else {}
    names: dict[str, tuple[str, ...]] = {"hamiltonian": ("H",)}
    names |= dict.fromkeys(("state", "costate"), model.states[:shown])
    names |= dict.fromkeys(("auxiliary", "auxiliary_costate"), model.states[shown:])
    names |= dict.fromkeys(("control", "switching"), model.controls)
    names |= dict.fromkeys(("constraint", "multiplier"), model.constraints)
    curves = {quantity: Curve(breaks, array) for quantity, array in values.items()}
    for j, period in instance.turns.items():
        curves = _wrapped(curves, j, period, *(bound[j] for bound in instance.stated_bounds))
    return Trajectory(
        arcs,
        times,
        curves,
        {quantity: names[quantity] for quantity in curves},
        model.units,
        on_grid,
        {name: float(z[0, 0, model.states.index(name)]) for name in model.statement.unknowns},
        {model.events[i]: times[sum(not a.sides[i] for a in arcs)] for i in model.timeline.once},
        excursions(
            instance,
            model.sigma_of(arcs),
            times,
            Curve(breaks, np.dstack([z[..., :n], others["control"]])),
        )
        if model.statement.readings
        else (),
    )


def _wrapped(
    curves: dict[str, Curve], j: int, period: float, low: float, high: float
) -> dict[str, Curve]:
    """Return the curve with angle j within its bounds: by whole turns if that is enough, or else by
    a jump there."""
    u = curves["control"]
    angle = u.values[..., j]
    fitting = np.ceil((low - angle.min()) / period), np.floor((high - angle.max()) / period)
    turns = np.clip(-np.round(angle.mean() / period), *fitting)
    if fitting[0] > fitting[1]:
        passed = (np.array([angle.min(), angle.max()]) - low) // period
        levels = low + period * np.arange(passed[0], passed[1] + 2)
        cuts = [t for level in levels for t in crossings(u, j, level)]
        curves = {name: curve.cut(cuts) for name, curve in curves.items()}
        u = curves["control"]
        turns = -((u.values[..., j].mean(axis=1, keepdims=True) - low) // period)
    values = u.values.copy()
    values[..., j] += period * turns
    return curves | {"control": Curve(u.breaks, values)}


def has_length(durations: Array) -> Array:
    """Return whether each arc is more than rounding. The longest always is."""
    solid: Array = durations > tolerances.EMPTY_ARC * np.abs(durations).sum()
    solid[durations.argmax()] = True
    return solid


def from_arcs(
    instance: Instance,
    arcs: Sequence[NamedArc],
    durations: Array,
    meshes: Sequence[Array],
    z: Array,
    others: Mapping[str, Array],
) -> Trajectory:
    """Return the trajectory from arrays by step, where each arc has the steps of its mesh. Empty
    arcs are left out."""
    solid = has_length(durations)
    kept = np.flatnonzero(solid).tolist()
    starts = z[0, 0, instance.model.n - 1] + np.cumsum([0, *durations])
    times = [starts[0], *starts[kept[1:]], starts[-1]]
    # A fixed time is known exactly, and users will ask for the solution at it.
    for end, known in zip((0, -1), instance.fixed, strict=True):
        times[end] = times[end] if np.isnan(known[-1]) else known[-1]
    breaks = [a + (b - a) * meshes[k][:-1] for k, a, b in zip(kept, times, times[1:], strict=False)]
    steps = slice(None) if solid.all() else np.repeat(solid, [len(mesh) - 1 for mesh in meshes])
    return trajectory(
        instance,
        tuple(arcs[k] for k in kept),
        tuple(map(float, times)),
        np.concatenate([*breaks, times[-1:]]),
        z[steps],
        {name: values[steps] for name, values in others.items()},
    )
