"""The figures of a structure map."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator

from ..numerics.kernels import Array
from ..result.plotting import AREAS, labelled, legend, panels, plain
from ..scenario.records import Record
from ..scenario.scenario import Scenario
from ..studies.structure_map import Structure, StructureMap
from .columns import quantity
from .figures import axis_label, numbers

SIZE = (6.6, 4.8)
CHARACTER, LINE = 0.0115, 0.036  # of the axes: the room that a label's text takes
LABEL_REACH = 40  # places for a label are sought on a grid with so many each side of its centre
FLAT_SURFACE = 1e-9  # relative; a surface that varies less is rounding, and gets no contours


def _sizes(scenario: Scenario) -> Array:
    wording = scenario.subject.wording
    return np.array([wording.units.size(wording.key(key).kind) for key in scenario.study.axes])


def _frame(ax: Axes, scenario: Scenario, structure_map: StructureMap) -> None:
    wording, sizes = scenario.subject.wording, _sizes(scenario)
    for border in structure_map.borders:
        ax.plot(*(border.points / sizes).T, color="black", linewidth=1.1)
    ax.plot(*(structure_map.meeting_points / sizes).T, "o", color="black", markersize=4)
    x, y = (values / size for values, size in zip(structure_map.axes.values(), sizes, strict=True))
    labels = [
        labelled(key.title, wording.units.of(key.kind))
        for key in map(wording.key, structure_map.axes)
    ]
    ax.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()), xlabel=labels[0], ylabel=labels[1])


def _trapezoids(structure_map: StructureMap) -> dict[Structure | None, list[Array]]:
    """Return each region, cut along its borders into trapezoids: closed outlines of shape (5,
    2)."""
    x, y = (np.sort(values) for values in structure_map.axes.values())
    segments = [
        np.array([a, b] if a[0] < b[0] else [b, a])
        for border in structure_map.borders
        for a, b in pairwise(border.points)
    ]
    cuts, floors = (
        [x[0], x[-1], *(end[0] for segment in segments for end in segment)],
        [y[0], y[-1]],
    )
    # Points without an extremal have no border, so they are cut off halfway to their neighbours.
    if any(s.status != "extremal" for row in structure_map.solutions for s in row):
        cuts, floors = [*cuts, *(x[1:] + x[:-1]) / 2], [*floors, *(y[1:] + y[:-1]) / 2]
    trapezoids: dict[Structure | None, list[Array]] = {}
    for a, b in pairwise(np.unique(np.clip(cuts, x[0], x[-1]))):
        across = [np.interp([a, b], *s.T) for s in segments if s[0, 0] <= a and b <= s[1, 0]]
        lines = sorted([*across, *(np.array([floor, floor]) for floor in floors)], key=np.sum)
        for low, high in pairwise(lines):
            structure = structure_map.structure_at(
                (a + b) / 2, float(np.clip((low + high).sum() / 4, y[0], y[-1]))
            )
            trapezoids.setdefault(structure, []).append(
                np.array([[a, low[0]], [b, low[1]], [b, high[1]], [a, high[0]], [a, low[0]]])
            )
    return trapezoids


def map_figure(scenario: Scenario, structure_map: StructureMap) -> Figure:
    figure, (ax,) = panels(1, size=SIZE)
    sizes, unlabelled = _sizes(scenario), {}
    low, high = (
        np.array([end(values) for values in structure_map.axes.values()])
        for end in (np.min, np.max)
    )
    for structure, trapezoids in _trapezoids(structure_map).items():
        colour = (
            AREAS[structure_map.structures.index(structure) % len(AREAS)] if structure else "white"
        )
        outline = Path.make_compound_path(
            *(Path(corners / sizes, closed=True) for corners in trapezoids)
        )
        ax.add_patch(PathPatch(outline, facecolor=colour, linewidth=0, alpha=0.75))
        name = " ".join(structure) if structure else "no extremal"
        if (
            place := _room_for(name, [(corners - low) / (high - low) for corners in trapezoids])
        ) is None:
            unlabelled[name] = Patch(facecolor=colour, edgecolor="0.5", alpha=0.75)
        else:
            ax.text(
                place[0],
                place[1],
                plain(name),
                transform=ax.transAxes,
                ha="center",
                va="center",
                fontsize=9,
            )
    _frame(ax, scenario, structure_map)
    legend(figure, unlabelled)
    return figure


def _room_for(name: str, trapezoids: list[Array]) -> Array | None:
    """Return the most central point of a region at which its name fits, or None."""
    ticks = np.linspace(0.004, 0.996, 2 * LABEL_REACH + 1)
    grid = np.stack(np.meshgrid(ticks, ticks, indexing="ij"), axis=2)
    inside = np.any(
        [Path(corners).contains_points(grid.reshape(-1, 2)) for corners in trapezoids], axis=0
    ).reshape(len(ticks), len(ticks))
    best = None
    for margin in range(LABEL_REACH):
        rx, ry = (
            int(np.ceil(half / (ticks[1] - ticks[0]))) + margin
            for half in (len(name) * CHARACTER / 2, LINE / 2)
        )
        if max(rx, ry) >= LABEL_REACH:
            break
        fits = np.lib.stride_tricks.sliding_window_view(inside, (2 * rx + 1, 2 * ry + 1)).all(
            axis=(2, 3)
        )
        if not fits.any():
            break
        places = grid[rx:-rx, ry:-ry][fits]
        best = places[np.linalg.norm(places - places.mean(axis=0), axis=1).argmin()]
    return best


def round_levels(values: Array) -> Array:
    """Return round contour levels that span the values.

    They crowd near the least if most values lie there, as at a flat optimum.
    """
    least = values.min()
    greatest = max(values.max(), least + max(FLAT_SURFACE * np.abs(values).max(), 1e-12))
    even = MaxNLocator(10, steps=[1, 2, 5, 10]).tick_values(least, greatest)
    if np.median(values) - least > (greatest - least) / 4:
        return np.asarray(even)
    levels, step = (
        {*even[even > least][1::2], even[-1]},
        10 ** np.floor(np.log10(even[1] - even[0])),
    )
    for fine in step * np.array([1, 0.5, 0.1]):
        levels |= {*(np.floor(least / fine) + np.arange(1, 3)) * fine}
    levels.add(np.floor(least / fine) * fine)
    return np.unique(
        [float(f"{level:.12g}") for level in np.round(np.array([*levels]) / fine) * fine]
    )


def surfaces_figure(
    scenario: Scenario, structure_map: StructureMap, records: Sequence[Record]
) -> Figure:
    """Return contour plots of the subject's two main quantities over the plane."""
    figure, axes = panels(2, size=(5.2, 4.0))
    x, y = (
        values / size
        for values, size in zip(structure_map.axes.values(), _sizes(scenario), strict=True)
    )
    for ax, name in zip(axes, scenario.subject.layout.map_figure, strict=True):
        column = quantity(scenario.subject, records, name)
        values = numbers(column).reshape(len(x), len(y)).T
        if np.isfinite(values).any():
            levels = round_levels(values[np.isfinite(values)])
            filled = ax.contourf(
                x,
                y,
                values,
                levels=levels,
                cmap="YlGnBu",
                alpha=0.8,
                norm=BoundaryNorm(levels, 256),
            )
            bar = figure.colorbar(
                filled, ax=ax, label=axis_label(column), format="%.12g", ticks=levels
            )
            bar.ax.tick_params(labelsize=8)
        _frame(ax, scenario, structure_map)
    return figure
