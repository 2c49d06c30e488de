"""Fly seeded random climbs and descents of BADA 3, BADA 4 and OpenAP aircraft, in winds. Check that
optimum <= best schedule <= its neighbours, and that the printed schedule costs what was printed.

python scripts/random_flights.py [COUNT [FIRST SEED]]

It needs the `test` extra, for pybada's dummy aircraft.
"""

import importlib.util
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import ocp
from ocp.flight.inputs.aircraft_files import find_aircraft
from ocp.flight.procedures import FlightSolver
from ocp.numerics.guard import guarded
from ocp.runs.reader import read_scenario
from ocp.scenario.units import FOOT, KNOT

DUMMIES = Path(importlib.util.find_spec("pyBADA").origin).parent / "aircraft"
FLEETS = {
    "BADA 3": [f"{DUMMIES}/BADA3/DUMMY/{n}.OPF" for n in ("J2M___", "J2H___", "J4H___", "TP2M__")],
    "BADA 4": [f"{DUMMIES}/BADA4/DUMMY/{n}/{n}.xml" for n in ("Dummy-TWIN", "Dummy-TWIN-plus")],
    "OpenAP": [f"openap:{code}" for code in ("A320", "B738", "A333", "B789", "E190")],
}
NEIGHBOURS = ((-2, 0), (2, 0), (0, -0.005), (0, 0.005))  # kt and Mach
ROUNDING = 1e-9  # of a cost
TYPED = 3e-4  # of a cost: what half a knot and half a thousandth of Mach may change, beside a limit


@dataclass(frozen=True)
class Trial:
    seed: int
    verdict: str
    text: str = ""
    optimality: str = ""
    seconds: float = 0.0


def random_flight(seed: int) -> dict[str, Any]:
    """A scenario. Half have a wind by level, and a third a limit on the rate."""
    rng, model = np.random.default_rng(seed), list(FLEETS)[seed % 3]
    name, kind = str(rng.choice(FLEETS[model])), ("climb", "descent")[seed // 3 % 2]
    aircraft = find_aircraft(name, Path("scenario"))
    mass = float(np.interp(rng.uniform(0.35, 0.85), [0, 1], aircraft.masses))
    highest = aircraft.ceiling(mass, 10.0) / FOOT / 100
    top, bottom = 10 * int(rng.uniform(0.7, 0.95) * highest / 10), rng.choice([30, 60, 100, 120])
    air, least = aircraft.atmosphere.at(top * 100 * FOOT), aircraft.least_cas(mass)
    fastest = min(aircraft.mmo, air.tas(0.9 * aircraft.vmo) / air.sound)
    low_cas = rng.uniform(0.93, 1) * min(250 * KNOT, 1.4 * least)
    ends = [
        {"altitude": f"FL{bottom}", "cas": f"{max(low_cas, least + KNOT / 2) / KNOT:.1f} kt"},
        {"altitude": f"FL{top}", "mach": round(rng.uniform(0.85, 0.98) * fastest, 3)},
    ]
    start, end = ends if kind == "climb" else ends[::-1]

    def by_level(unit: str, first: float, step: float) -> dict[str, str]:
        levels = np.sort(
            rng.choice([0, 50, 100, 180, 240, 300, 340, 390], rng.integers(2, 5), False)
        )
        values = first + np.cumsum(
            rng.normal(0, step, len(levels)) * np.diff(levels, prepend=levels[0])
        )
        return {f"FL{h}": f"{value:.0f} {unit}" for h, value in zip(levels, values, strict=True)}

    wind, heat = rng.uniform(-30, 30), rng.uniform(-10, 20)
    flight = {
        "aircraft": name,
        "start": start | {"mass": f"{mass:.0f} kg"},
        "end": end,
        "limits": {"cas_below_fl100": "250 kt", "buffet": model != "OpenAP" and rng.random() < 0.5},
        "cost_index": f"{rng.choice([0, 10, 30, 60, 100])} kg/min",
        "headwind": by_level("kt", wind, 0.15) if rng.random() < 0.5 else f"{wind:.0f} kt",
        "isa_deviation": by_level("K", heat, 0.03) if rng.random() < 0.25 else f"{heat:.0f} K",
        "reduced_power": model == "BADA 3" and kind == "climb" and rng.random() < 0.3,
        "wave_drag": model == "OpenAP" and rng.random() < 0.5,
    }
    if rng.random() < 0.8:
        flight["distance"] = f"{rng.integers(300, 600)} NM"
    if rng.random() < 1 / 3:
        flight["limits"]["rate_of_climb"] = [
            "300 ft/min",
            f"{rng.choice([4000, 5000, 6000])} ft/min",
        ]
    return {kind: flight, "procedures": ["optimal", "cas_mach"]}


@guarded
def trial(seed: int) -> Trial:
    scenario, started = random_flight(seed), time.perf_counter()
    try:
        optimal, best = ocp.run(scenario).records
    except ocp.InputError as error:
        return Trial(seed, "refused", str(error))
    seconds = time.perf_counter() - started

    def verdict(word: str, text: str) -> Trial:
        return Trial(seed, word, text, optimal["optimality"], seconds)

    if optimal["status"] != "extremal":
        return verdict(optimal["status"], optimal["reason"])
    if best["status"] == "failed":
        return verdict("no schedule", best["reason"])
    cost, text = best["objective"], best["schedule"]
    if best["above_optimum"] < -ROUNDING * cost:
        return verdict("out of order", f"{text} beats the optimum by {-best['above_optimum']:.3g}")
    kind, keys = next(iter(scenario.items()))
    flight = read_scenario({kind: keys | {"schedule": text}}).subject.flight
    solver = FlightSolver(["schedule"])
    typed = solver.solve(flight)[0][0].solution
    if typed.objective is None or abs(typed.objective / cost - 1) > TYPED:
        why = typed.reason or f"it costs {typed.objective}, not {cost}"
        return verdict("not as printed", f"{text}: {why}")
    flight = read_scenario(scenario).subject.flight
    for knots, mach in NEIGHBOURS:  # one beyond a limit cannot be flown
        speeds = {"schedule.cas": best["cas"] + knots * KNOT, "schedule.mach": best["mach"] + mach}
        other = solver.solve(flight.changed(speeds))[0][0].solution.objective
        if other and other < cost * (1 - ROUNDING):
            return verdict("out of order", f"{speeds} beats {text} by {cost - other:.3g}")
    return verdict("extremal", text)


def main(count: int = 300, first: int = 0) -> int:
    trials = []
    with ProcessPoolExecutor() as pool:
        for outcome in pool.map(trial, range(first, first + count)):
            trials.append(outcome)
            if outcome.verdict != "extremal":
                print(f"{outcome.seed}: {outcome.verdict}: {outcome.text}", flush=True)
    flown = [outcome for outcome in trials if outcome.verdict != "refused"]
    print(dict(Counter(outcome.verdict for outcome in trials)))
    print(dict(Counter(outcome.optimality for outcome in flown)))
    middle, most, longest = np.quantile([outcome.seconds for outcome in flown], [0.5, 0.9, 1])
    print(f"Seconds: median {middle:.2f}, nine in ten {most:.2f}, longest {longest:.1f}")
    return int(sum(outcome.verdict == "extremal" for outcome in flown) < 0.99 * len(flown))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
