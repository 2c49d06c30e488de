"""Compare the climb's map with cold solves at seeded random points.

python scripts/map_check.py [COUNT]
"""

import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np

import ocp

SCENARIO = Path(__file__).parents[1] / "scenarios" / "map.yaml"
RANGES = {"limits.mach": (0.63, 0.82), "limits.cas": (121, 180)}


def compare(problem: ocp.Problem, found_map: ocp.StructureMap, count: int) -> tuple[int, float]:
    """How many structures differ, and the largest relative difference in cost."""
    differing, gap = 0, 0.0
    for point in np.random.default_rng(0).uniform(*zip(*RANGES.values(), strict=True), (count, 2)):
        cold = ocp.solve(problem, parameters=dict(zip(RANGES, point, strict=True)))
        differing += cold.status != "extremal" or cold.structure != found_map.structure_at(*point)
        gap = max(gap, abs(found_map.solution_at(*point).objective / cold.objective - 1))
    return differing, gap


def main(count: int) -> int:
    started, problem = time.perf_counter(), ocp.read_problem(SCENARIO)
    found_map = ocp.structure_map(problem, RANGES)
    print(f"The map took {time.perf_counter() - started:.1f} s")
    for structure in found_map.structures:
        alike = [s for row in found_map.solutions for s in row if s.structure == structure]
        margins = [s.optimality_margin for s in alike if s.optimality == "local_optimum"]
        verdicts = dict(Counter(s.optimality for s in alike))
        print(f"{' '.join(structure)}: {verdicts}, least margin {min(margins, default=0):.2g}")
    differing, gap = compare(problem, found_map, count)
    print(f"At {count} points, {differing} structures differ, and costs by at most {gap:.1e}")
    return int(differing > 0 or gap > 1e-8)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if len(sys.argv) > 1 else 200))
