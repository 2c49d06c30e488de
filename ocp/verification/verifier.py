"""The verifier. It takes the statement and a finished `Solution`, and decides the status.

It knows nothing of how the solution was found: it samples the saved polynomials, takes the arcs'
names as claims, and finds the multipliers of the jumps and of the ends for itself. It holds
the solution to the lowered model (`conditions`), and to the user's own expressions (`as_stated`).
A procedure has no costate, and is held to the conditions on the states and controls alone.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..numerics import tolerances
from ..numerics.curve import integration
from ..numerics.minima import least_on_pieces
from ..numerics.tolerances import CHECKED_POINTS
from ..result.solution import Check, Solution, Status, abridged, check
from ..statement.instance import Instance
from .as_stated import Worst, worst_misses
from .conditions import conditions_of, end_margins, growth_margins, order_margins, side_margins
from .samples import Samples
from .small_values import small_limits_crossed

# What arcs that are prescribed, and flown with a costate, need not meet.
OF_OPTIMALITY = ("switching", "multipliers", "jumps", "A3", "maximum", "corners")


def verify(instance: Instance, solution: Solution) -> Solution:
    """Return the solution with its checks: "extremal" if all of them hold, and "failed" if not."""
    return verify_all(Samples([instance], [solution._path()]), [solution])[0]


def verify_all(s: Samples, solutions: Sequence[Solution]) -> list[Solution]:
    """Return each of some neighbours along a line of parameters, which have the same arcs and
    steps, as `verify` does. `s` has their trajectories."""
    found = conditions_of(s, solutions)
    for checks in found if not s.has_costate else ():
        checks["hamiltonian"] = check(np.nan)
    return _judged(s, solutions, found, "extremal")


def verify_procedure(instance: Instance, solution: Solution) -> Solution:
    """Return a solution on prescribed arcs with its checks: "procedure" if all of them hold, and
    "failed" if not."""
    s = Samples([instance], [solution._path()])
    (checks,) = conditions_of(s, [solution], resolution=False)
    checks = {name: found for name, found in checks.items() if name not in OF_OPTIMALITY}
    return _judged(s, [solution], [checks], "procedure")[0]


def verify_approximate(instance: Instance, solution: Solution, tolerance: float) -> Solution:
    """Return a direct solution as "approximate" if it is usable: within `tolerance`, its control
    follows its states on each piece, and it keeps the limits, seams and end conditions. Otherwise
    it has failed. The checks are added to its own."""
    assert solution.objective is not None
    s = Samples([instance], [solution._path()])
    defects = s.x - s.x[:, :1] - s.h[:, None, None] * (integration(CHECKED_POINTS) @ s.f)
    flown = s.worst(np.abs(defects).max(axis=1) / s.defect_sizes)
    c = np.where(instance.model.equalities, np.abs(s.c), s.c) / s.scales.c
    small_limits, small_ends = small_limits_crossed(s)
    margins = {
        "reintegration": min(flown[0], growth_margins(s, flown, tolerance)[0]),
        "end_conditions": min(end_margins(s)[0], -small_ends[0]),
    }
    if c.size:
        margins["limits"] = min(-float(c.max()), -small_limits[0] or np.inf)
    if s.sigma.size:
        margins["seams"] = min(float(least_on_pieces(side_margins(s)).min()), order_margins(s)[0])
    # The cost of the trajectory may differ from the objective by the objective's own error.
    size = abs(solution.objective) + (solution.error or 0) / tolerance + _least_cost(s, tolerance)
    objectives = np.array([solution.objective])
    (worst,) = worst_misses(s, objectives, np.array([size]), tolerance)
    margins["statement"] = worst.margin
    checks = {name: check(margin, tolerance) for name, margin in margins.items()}
    solution = replace(solution, checks={**checks, **solution.checks})
    if failed := [name for name, result in checks.items() if not result.passed]:
        listed = ", ".join(f"{_titled(name, worst)} by {-margins[name]:.1g}" for name in failed)
        return replace(solution, status="failed", reason=f"it fails the check of {listed}")
    return replace(solution, status="approximate")


def _least_cost(s: Samples, tolerance: float) -> float:
    return tolerances.NLP / tolerance * s.scales.cost


def _titled(name: str, worst: Worst) -> str:
    return f"{name} ({worst.part})" if name == "statement" else name


def _judged(
    s: Samples, solutions: Sequence[Solution], found: list[dict[str, Check]], status: Status
) -> list[Solution]:
    """Return each solution with its checks, and that of the statement, and with its status."""
    objectives = np.array([solution.objective for solution in solutions], float)
    sizes = s.scales.cost + tolerances.RESOLUTION * np.abs(objectives)
    judged, misses = [], worst_misses(s, objectives, sizes, tolerances.AS_STATED)
    for solution, checks, worst in zip(solutions, found, misses, strict=True):
        checks["statement"], reason = check(worst.margin, tolerances.AS_STATED), None
        if failed := [_titled(name, worst) for name, c in checks.items() if not c.passed]:
            reason = (
                f"the arcs {abridged(solution.structure)} fail the check of {', '.join(failed)}"
            )
        judged.append(
            replace(solution, status="failed" if failed else status, reason=reason, checks=checks)
        )
    return judged
