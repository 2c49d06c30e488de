"""Climb every OpenAP type at three masses and three cost indices, and check the order of costs:
optimum <= best schedule <= the schedules 5 kt to either side.

python scripts/openap_fleet.py [TYPE ...]
"""

import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np

from ocp.flight.aircraft.from_openap import USUAL_VMO, openap_aircraft
from ocp.flight.procedures import FlightSolver
from ocp.flight.request import Flight
from ocp.numerics.guard import guarded
from ocp.scenario.units import FOOT, KNOT, NAUTICAL_MILE, Units

LOADS = (0.4, 0.65, 0.9)  # of the way from empty to the greatest mass
COST_INDICES = (0, 30, 100)  # kg/min
ROUNDING = 1e-9


def climb_of(code: str, load: float, cost_index: float) -> Flight:
    aircraft = openap_aircraft(code)
    given = {
        "start.altitude": 3000 * FOOT,
        "start.cas": min(245 * KNOT, aircraft.vmo or USUAL_VMO),
        "start.mass": float(np.interp(load, [0, 1], aircraft.masses)),
        "end.altitude": 33000 * FOOT,
        "end.mach": aircraft.mmo - 0.05,
        "limits.cas": aircraft.vmo or USUAL_VMO,
        "limits.cas_below_fl100": 250 * KNOT,
        "cost_index": cost_index / 60,
        "distance": 600 * NAUTICAL_MILE,
    }
    return Flight(aircraft, given, units=Units({"altitude": "FL", "speed": "kt", "distance": "NM"}))


@guarded
def trials(code: str) -> list[tuple[str, str]]:
    """The verdict on each climb of one type, and what there is to say of it."""
    best, given, found = FlightSolver(["optimal", "cas_mach"]), FlightSolver(["schedule"]), []
    for load, cost_index in product(LOADS, COST_INDICES):
        climb = climb_of(code, load, cost_index)
        optimal, schedule = best.solve(climb)[0]
        label = f"{code} {climb.given['start.mass'] / 1000:.1f} t CI {cost_index}"
        if failed := [o for o in (optimal, schedule) if o.solution.status == "failed"]:
            verdict = "refused" if failed[0].refused else "FAILED"
            found.append((verdict, f"{label}: {failed[0].solution.reason}"))
            continue
        cas, mach, cost = schedule.schedule.cas, schedule.schedule.mach, schedule.solution.objective
        beside = (
            given.solve(climb.changed({"schedule.cas": cas + step * KNOT, "schedule.mach": mach}))
            for step in (-5, 5)
        )
        # A neighbour beyond a limit cannot be flown.
        others = [o.solution.objective for (o,), _ in beside if o.solution.status != "failed"]
        slack = ROUNDING * cost + (optimal.solution.error or 0)
        ordered = others and optimal.solution.objective - slack <= cost <= min(others) + slack
        verdict = optimal.solution.status if ordered else "OUT OF ORDER"
        found.append((verdict, f"{label}: {cas / KNOT:.0f} kt, M{mach:.3f}"))
    return found


def main(codes: list[str]) -> int:
    import openap

    with ProcessPoolExecutor() as pool:
        results = pool.map(trials, codes or [c.upper() for c in openap.prop.available_aircraft()])
        found = [row for rows in results for row in rows]
    for verdict, text in found:
        if codes or verdict != "extremal":
            print(f"{verdict}: {text}")
    counts = Counter(verdict for verdict, _ in found)
    print(dict(counts))
    return int(bool(counts["FAILED"] or counts["OUT OF ORDER"]))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
