"""Solve seeded random climbs from the statement alone, and try to beat each with a fine grid.

python scripts/random_climbs.py [COUNT]
"""

import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache

import numpy as np

import ocp
from ocp.flight.aircraft.built_in import BUILT_IN
from ocp.flight.feasibility import check_flight
from ocp.flight.request import Flight
from ocp.flight.shape import shape_of
from ocp.flight.statement import problem_of

INTERVALS = 600


@dataclass(frozen=True)
class Trial:
    status: str
    structure: tuple[str, ...]
    lead: float  # of the fine grid over the extremal, relative to the cost
    allowed: float  # that grid's own error, likewise
    optimality: str = ""


def random_climb(seed: int) -> Flight:
    """Both end speeds fall on either side of the singular arc. Limits are often barely met."""
    rng, aircraft = np.random.default_rng(seed), BUILT_IN["medium-haul"]
    h0, hf = rng.uniform(1500, 5000), rng.uniform(7000, 10500)
    low, high = aircraft.atmosphere.at(h0), aircraft.atmosphere.at(hf)
    v0, vf = low.tas(rng.uniform(105, 175)), rng.uniform(0.56, 0.8) * high.sound
    given = {
        "start.altitude": h0,
        "start.tas": v0,
        "start.mass": rng.uniform(52e3, 76e3),
        "end.altitude": hf,
        "end.tas": vf,
        "alpha": rng.uniform(),
        "limits.cas": max(low.cas(v0), high.cas(vf)) * (1 + 0.25 * rng.uniform() ** 2),
        "limits.mach": max(v0 / low.sound, vf / high.sound) * (1 + 0.2 * rng.uniform() ** 2),
    }
    return Flight(aircraft, given)


@cache
def _problem() -> ocp.Problem:
    climb = random_climb(0)
    return problem_of(climb, shape_of([climb]))


def trial(seed: int) -> Trial:
    climb = random_climb(seed)
    try:
        check_flight(climb)
    except ocp.InputError:
        return Trial("impossible", (), 0, 0)
    try:
        exact = ocp.solve(_problem(), parameters=climb.parameters)
        grid = ocp.collocate(_problem(), parameters=climb.parameters, intervals=INTERVALS, starts=1)
    except ocp.Error:
        return Trial("failed", (), 0, 0)
    cost = exact.objective
    return Trial(
        exact.status,
        exact.structure,
        1 - grid.objective / cost,
        grid.error / cost,
        exact.optimality,
    )


def main(count: int) -> int:
    with ProcessPoolExecutor() as pool:
        trials = list(pool.map(trial, range(count), chunksize=10))
    extremals = [t for t in trials if t.status == "extremal"]
    beaten = [t for t in extremals if t.lead > t.allowed]
    print(dict(Counter(t.status for t in trials)))
    print(dict(Counter(t.optimality for t in extremals)))
    for structure, n in Counter(t.structure for t in extremals).most_common():
        print(f"{n:5} {' '.join(structure)}")
    leads = [t.lead for t in extremals]
    print(f"Beaten by more than the grid's error: {len(beaten)}")
    print(f"The grid's lead in cost, relatively: from {min(leads):.1e} to {max(leads):.1e}")
    feasible = sum(t.status != "impossible" for t in trials)
    return int(bool(beaten) or len(extremals) < 0.99 * feasible)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if len(sys.argv) > 1 else 500))
