"""Steer a Dubins car to seeded targets, from time guesses of half to three times the answer.

Paths with a needless loop are extremals too, so this tries the search over starts.

python scripts/dubins.py [COUNT]
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from math import acos, atan2, hypot, pi, sqrt

import casadi as ca
import numpy as np

import ocp


def shortest(x: float, y: float) -> float:
    """From the origin, heading along x, with a turning radius of 1 and any final heading.

    The path is a turn and a line, or two opposite turns (Bui and Boissonnat 1994).
    """
    lengths = []
    for side in (y, -y):  # a right turn is the mirror image of a left one, about (0, 1)
        far, bearing = hypot(x, side - 1), atan2(side - 1, x) + pi / 2
        if far >= 1:
            lengths.append((bearing - acos(1 / far)) % (2 * pi) + sqrt(far**2 - 1))
        if 1 <= far <= 3:  # the second circle's centre is 2 from the first's, and 1 from the target
            at_first, at_second = acos((3 + far**2) / (4 * far)), acos((5 - far**2) / 4)
            lengths.append((bearing - at_first) % (2 * pi) + at_second)
            lengths.append((bearing + at_first) % (2 * pi) + 2 * pi - at_second)
    return min(lengths)


def trial(seed: int) -> tuple[float, float]:
    """The time that was found, and the geometric optimum."""
    rng = np.random.default_rng(seed)
    target = rng.uniform(-4, 4, 2)
    best, car = shortest(*target), ocp.Problem()
    for name, value in zip("xy", target, strict=True):
        car.state(name, initial=0, final=value)
    heading, u = car.state("heading", initial=0), car.control("u", min=-1, max=1)
    car.dynamics(x=ca.cos(heading), y=ca.sin(heading), heading=u)
    car.time(final="free", guess=best * 0.5 * 6 ** rng.uniform())
    car.minimize(terminal=car.t)
    try:
        return ocp.solve(car).objective, best
    except ocp.SolveError:
        return np.inf, best


def main(count: int) -> int:
    with ProcessPoolExecutor() as pool:
        found, best = np.array(list(pool.map(trial, range(count)))).T
    wrong = np.flatnonzero(~(np.abs(found / best - 1) < 1e-8))
    for seed in wrong:
        print(f"seed {seed}: {found[seed]:.9g} against {best[seed]:.9g}")
    print(f"{count - len(wrong)} of {count} match the geometric optimum to 1e-8")
    return int(len(wrong) > count / 50)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if len(sys.argv) > 1 else 50))
