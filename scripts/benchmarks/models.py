"""What the peers' set-ups share: the two models, and reading switching times off a grid."""

import json
import time
from collections.abc import Callable
from typing import Any

import numpy as np

START, END, GUESSED_END = (3480, 128.6, 69000), (9144, 191), (9144, 191, 68100)
STEEPEST, VMO, MMO = 0.262, 180, 0.82
CLIMB_SCALES, ROCKET_SCALES = (5000.0, 100.0, 1000.0), (0.01, 0.1, 1.0)
ALPHAS, MANY_ALPHAS = np.linspace(0, 1, 20), np.linspace(0, 1, 1000)
TOLERANCE = 1e-10

# The cost and the switching times. The climb's were computed apart from this package, by shooting.
# Goddard's times are those that CTProblems.jl records.
KNOWN = {
    "climb": (658.375865689, (72.0753435825, 645.436947419)),
    "goddard": (1.012576324657, (0.023509684041475, 0.059737380900899, 0.101571348424609)),
}
Answer = tuple[float, Any]  # the cost; then the switching times, or a grid's times and controls


def climb(h: Any, v: Any, m: Any, u: Any) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """The rates of the paper's aircraft, and its CAS and Mach."""
    g, R = 9.81, 287.058
    theta = 1 - 0.0065 / 288.15 * h
    delta = theta ** (g / (0.0065 * R))
    mach_squared = v**2 / (1.4 * R * 288.15 * theta)
    force = 0.7 * 101325 * 122.6 * delta * mach_squared
    thrust = 141040 * (1 - h / 14909.9 + 6.997e-10 * h**2)
    drag = 0.0242 * force + 0.0469 * (m * g) ** 2 / force
    impact = delta * ((1 + mach_squared / 5) ** 3.5 - 1)
    cas = (7 * R * 288.15 * ((1 + impact) ** (2 / 7) - 1)) ** 0.5
    burn = 1.055e-5 * (1 + v / 441.54) * thrust
    return (v * u, (thrust - drag) / m - g * u, -burn), (cas, mach_squared**0.5)


def rocket(r: Any, v: Any, m: Any, u: Any, exp: Callable[[Any], Any]) -> tuple[Any, ...]:
    return v, (3.5 * u - 310 * v**2 * exp(500 - 500 * r)) / m - r**-2, -7 * u


def read_switches(t: np.ndarray, u: np.ndarray, known: tuple[float, ...]) -> list[float]:
    """Where a grid's control passes halfway between two arcs. The known times say where to look,
    which favours the peers."""
    edges, found = [t[0], *known, t[-1]], []
    for before, at, after in zip(edges, edges[1:], edges[2:], strict=False):
        levels = []
        for a, b in ((before, at), (at, after)):
            inner = np.abs(t - (a + b) / 2) <= 0.4 * (b - a)
            degree = min(3, inner.sum() // 4)
            levels.append(np.polyval(np.polyfit(t[inner] - at, u[inner], degree), 0))
        gap = u - np.mean(levels)
        k = np.flatnonzero(gap[:-1] * gap[1:] < 0)
        crossings = t[k] + gap[k] / (gap[k] - gap[k + 1]) * (t[k + 1] - t[k])
        found.append(crossings[np.abs(crossings - at).argmin()])
    return found


def one_more_point(sweep: Callable[[Any], object], count: int) -> None:
    """Time the first `count` of the long sweep's points, less the first two, and print that for
    each point as JSON. The first run only loads the libraries."""
    seconds = []
    for alphas in (MANY_ALPHAS[:2], MANY_ALPHAS[:2], MANY_ALPHAS[:count]):
        started = time.perf_counter()
        sweep(alphas)
        seconds.append(time.perf_counter() - started)
    print(json.dumps({"seconds": (seconds[2] - seconds[1]) / (count - 2)}))


def measure(name: str, work: Callable[[], Answer]) -> None:
    """Time one piece of work, building included, and print its errors as JSON."""
    started = time.perf_counter()
    cost, times = work()
    seconds = time.perf_counter() - started
    known_cost, known = KNOWN["goddard" if name == "goddard" else "climb"]
    times = read_switches(*times, known) if np.ndim(times) == 2 else times
    errors = {"cost": abs(cost / known_cost - 1), "switch": np.abs(np.subtract(times, known)).max()}
    print(json.dumps({"seconds": seconds, **errors}))
