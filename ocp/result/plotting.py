"""The look of every figure, and the figure of one solution. Imported only to draw."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from typing import Any

import casadi as ca
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.patches import Patch

from ..errors import InputError, unknown
from ..numerics.curve import Curve
from ..numerics.kernels import Array
from .solution import picked
from .trajectory import Trajectory

# Okabe and Ito's colours for lines and Paul Tol's light ones for areas, both colour-blind safe.
LINES: tuple[str, ...] = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#000000",
)
LINES += ("#882255", "#999933", "#332288", "#888888")  # from his muted ones
AREAS = (
    "#77AADD",
    "#EE8866",
    "#EEDD88",
    "#44BB99",
    "#BBBBBB",
    "#FFAABB",
    "#99DDFF",
    "#BBCC33",
    "#AAAA00",
)
DASHES = ("-", "--", ":", "-.")
KNOWN_ARCS = {"min": 0, "max": 1, "singular": 2, "regular": 2}
TITLES = {
    "state": "{}",
    "costate": "costate of {}",
    "control": "{}",
    "switching": "switching function of {}",
    "constraint": "constraint {}",
    "multiplier": "multiplier of {}",
}
SHADE = 0.3
PANEL = (3.4, 2.3)  # inches
CURVE_SAMPLES = 400
FLAT = 1e-4  # of its size: a curve that varies by less is drawn flat


def plain(text: str) -> str:
    """Return a user's text, kept from being read as mathematics."""
    return text.replace("$", r"\$")


def labelled(name: str, unit: str | None) -> str:
    return plain(f"{name} ({unit})" if unit else name)


def panels(
    count: int, columns: int = 3, size: tuple[float, float] = PANEL, pyplot: bool = False
) -> tuple[Figure, list[Axes]]:
    columns = min(columns, count) if count != 4 or columns > 3 else 2
    rows = -(-count // columns)
    options: dict[str, Any] = {
        "figsize": (size[0] * columns, size[1] * rows + 0.4),
        "layout": ConstrainedLayoutEngine(w_pad=0.08, h_pad=0.06),
        "dpi": 130,
    }
    if pyplot:
        import matplotlib.pyplot as plt

        figure = plt.figure(**options)
    else:
        figure = Figure(**options)
    axes = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=8)
        ax.ticklabel_format(useOffset=False, scilimits=(-3, 6))
    return figure, axes


def style(k: int, width: float = 1.5) -> dict[str, Any]:
    """Return the style of a line. Lines differ in dash as well as colour, for print."""
    return {
        "color": LINES[k % len(LINES)],
        "linestyle": DASHES[k % len(DASHES)],
        "linewidth": width,
    }


def without_noise(ax: Axes) -> None:
    """Draw a constant as one: do not magnify how far a grid stays from a bound."""
    low, high = ax.get_ylim()
    if high - low < FLAT * abs(high):
        ax.set_ylim(low - abs(low) / 20, high + abs(high) / 20)


def legend(figure: Figure, entries: dict[str, Any]) -> None:
    """Above the panels, where it covers nothing."""
    names = [plain(name if not name.startswith("_") else f" {name}") for name in entries]
    fit = int(figure.get_figwidth() / (0.65 + 0.08 * sum(map(len, names)) / max(len(names), 1)))
    if entries:
        figure.legend(
            list(entries.values()),
            names,
            loc="outside upper center",
            ncols=max(1, min(fit, len(names))),
            frameon=False,
            fontsize=9,
        )


def arc_colours(names: Iterable[str]) -> dict[str, str]:
    distinct = list(dict.fromkeys(names))
    others = [name for name in distinct if name not in KNOWN_ARCS]
    first = 3 if len(others) < len(distinct) else 0
    return {
        name: AREAS[
            KNOWN_ARCS[name]
            if name in KNOWN_ARCS
            else first + others.index(name) % (len(AREAS) - first)
        ]
        for name in distinct
    }


def shade_arcs(axes: Sequence[Axes], path: Trajectory) -> dict[str, Any]:
    """Shade each arc's time, and return the legend's entries."""
    colours = arc_colours(arc.name for arc in path.arcs)
    spans: dict[str, list[tuple[float, float]]] = {name: [] for name in colours}
    for name, group in groupby(range(len(path.arcs)), lambda k: path.arcs[k].name):
        first, *others = group
        spans[name].append(
            (path.times[first], path.times[first + len(others) + 1] - path.times[first])
        )
    for ax in axes:
        for name, intervals in spans.items():
            shade: dict[str, Any] = {"color": colours[name], "alpha": SHADE, "linewidth": 0}
            corners = [[(a, 0), (a, 1), (a + b, 1), (a + b, 0)] for a, b in intervals]
            ax.add_collection(
                PolyCollection(corners, transform=ax.get_xaxis_transform(), **shade), autolim=False
            )
        ax.set_xlim(path.times[0], path.times[-1])
    return {
        f"{name} arc": Patch(color=colour, alpha=SHADE, linewidth=0)
        for name, colour in colours.items()
    }


def sample_times(curve: Curve) -> Array:
    """Return times that show both sides of every break."""
    breaks = curve.breaks
    return np.unique(
        [
            *np.linspace(breaks[0], breaks[-1], CURVE_SAMPLES),
            *breaks,
            *np.nextafter(breaks[1:], -np.inf),
        ]
    )


def _no_pull(path: Trajectory, control: str) -> float:
    """Return the size below which a switching function is zero: a small share of the terms of H."""
    u = path.curves["control"].values[..., path.names["control"].index(control)]
    terms = path.curves["costate"].values * path.curves["state"].derivative().values
    return float(FLAT**2 * np.abs(terms).max() / (np.abs(u).max() or 1))


def _panels_of(path: Trajectory, quantities: Iterable[str]) -> list[tuple[str, str]]:
    return [(q, name) for q in quantities if q in path.curves for name in path.names[q]]


def chosen_panels(path: Trajectory, names: Any) -> list[tuple[str, str]]:
    """Return each quantity and component that some names or symbols stand for."""
    known = _panels_of(path, TITLES)
    titles, found = tuple(TITLES[q].format(name) for q, name in known), []
    for name in [names] if isinstance(names, str | ca.SX) else names:
        if not (places := picked(name, titles) or picked(f"constraint {name}", titles)):
            raise InputError(unknown("name", name, titles))
        found += [known[k] for k in places]
    if not found:
        raise InputError("names is empty; give the states or controls to draw")
    return found


def solution_figure(
    path: Trajectory,
    others: Mapping[str, Trajectory] | None = None,
    residuals: Sequence[float] = (),
    pyplot: bool = False,
    wanted: list[tuple[str, str]] | None = None,
    label: str = "solution",
    units: Mapping[str, tuple[str, float]] | None = None,
) -> Figure:
    """Return a figure of the states, costates, controls and switching functions, or of the `wanted`
    ones, with `others` drawn over them.

    `units` gives some states and controls another unit, with its size in their own.
    """
    wanted = wanted or _panels_of(path, ("state", "costate", "control", "switching"))
    figure, axes = panels(len(wanted) + bool(residuals), pyplot=pyplot)
    entries, every = shade_arcs(axes[: len(wanted)], path), [(label, path), *(others or {}).items()]
    for ax, (quantity, name) in zip(axes, wanted, strict=False):
        stated_unit, size = (units or {}).get(name, (path.units.get(name), 1.0))
        factor = size if quantity in ("costate", "switching") else 1 / size
        for number, (drawn_label, drawn) in enumerate(every):
            if name in drawn.names.get(quantity, ()):
                t, k = sample_times(drawn.curves[quantity]), drawn.names[quantity].index(name)
                (line,) = ax.plot(t, drawn.curves[quantity](t)[:, k] * factor, **style(number))
                entries |= {drawn_label: line} if others else {}
        ax.set_xlim(min(p.times[0] for _, p in every), max(p.times[-1] for _, p in every))
        for time in path.events.values():
            entries["event"] = ax.axvline(time, color="0.3", linewidth=0.7, linestyle=":")
        without_noise(ax)
        if quantity == "switching" and np.abs(ax.get_ylim()).max() < _no_pull(path, name) * size:
            ax.set_ylim(-1, 1)
        unit = stated_unit if quantity in ("state", "control") else None
        if quantity in ("costate", "switching") and stated_unit:
            unit = f"cost per {stated_unit}" + (
                f" {path.units.get('t', '')}".rstrip() if quantity == "switching" else ""
            )
        ax.set_ylabel(
            labelled(TITLES[quantity].format(name), unit).replace(" (cost", "\n(cost"), fontsize=9
        )
        ax.set_xlabel(labelled("t", path.units.get("t")), fontsize=9)
    if residuals:
        axes[-1].semilogy(np.maximum(residuals, 1e-16), marker="o", markersize=4, **style(0))
        axes[-1].xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        axes[-1].set_xlabel("Newton iteration", fontsize=9)
        axes[-1].set_ylabel("scaled shooting residual", fontsize=9)
    legend(figure, entries)
    return figure
