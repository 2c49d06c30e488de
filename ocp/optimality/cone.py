"""Which variations of an extremal leave its cost unchanged to first order: the critical cone.

A bound or limit with a multiplier that is not zero must be kept, so it makes an equation. One that
is active with no multiplier may be left to one side, so it makes an inequality. Then there are two
subspaces. The extended critical subspace ignores such weakly active limits, and holds the cone: if
the second variation is positive on it, the extremal is a minimum. The critical subspace keeps them
all, and lies in the cone: if the second variation is negative anywhere there, the extremal is none.
"""

from dataclasses import dataclass, field

import numpy as np

from ..indirect.bvp_solution import BvpSolution
from ..numerics import tolerances
from ..numerics.kernels import column, pattern
from ..statement.model import Model, limit_dependence, per_model
from ..theory.arcs import FREE


@dataclass
class WeaklyActive:
    """What is active with no multiplier, and so is left out of the extended subspace."""

    limits: set[tuple[int, int]] = field(default_factory=set)  # arc, constraint
    bounds: set[tuple[int, int]] = field(default_factory=set)  # arc, control
    jumps: set[tuple[int, int]] = field(default_factory=set)  # junction, constraint
    ends: set[int] = field(default_factory=set)  # rows of psi
    switches: set[tuple[int, int]] = field(default_factory=set)  # the end (0 or -1), and control
    doubt: str | None = None  # why not even the extended subspace holds the cone
    grazes: bool = False  # an inequality is active that the arcs ignore, as both subspaces do
    rests_on_a_seam: bool = False  # as an unknown on a knot does

    def __bool__(self) -> bool:
        return bool(self.limits or self.bounds or self.jumps or self.ends or self.switches)


def weakly_active_in(bvp_solution: BvpSolution) -> WeaklyActive:
    """Return the weakly active set, from the margins of the extremal's monitors."""
    weak, model, inspection = WeaklyActive(), bvp_solution.model, bvp_solution.inspection
    arcs = bvp_solution.bvp.arcs
    for i in np.flatnonzero(inspection.margins <= tolerances.CHECK).tolist():
        monitor, s = inspection.monitors[i], inspection.places[i]
        k, j = monitor.arc, monitor.index
        within = (
            monitor.place in ("middle", "inside")
            and tolerances.NEAR_AN_END < s < 1 - tolerances.NEAR_AN_END
        )
        match monitor.quantity:
            case "multiplier" if within:
                weak.limits.add((k, j))
            case "jump":
                weak.jumps.add((k, j))
            case "lambda":
                weak.ends.add(j)
            case "switching" if within and not model.linear[j]:
                weak.bounds.add((k, j))
            case "switching" if within:
                weak.doubt = f"the switching function of {model.controls[j]} is zero on a bang arc"
            case "switching" if model.linear[j] and monitor.place in ("start", "end"):
                other = k - 1 if monitor.place == "start" else k + 1
                if not 0 <= other < len(arcs):
                    weak.switches.add((0 if other < 0 else -1, j))
                elif not _is_its_own_switch(bvp_solution, j, k, other):
                    weak.doubt = (
                        f"the switching function of {model.controls[j]} is zero at a junction "
                        "that has another cause"
                    )
            case "psi":
                weak.grazes = True
            case "above_min" | "below_max":
                weak.grazes |= within and monitor.place == "middle"
            case "c":
                weak.grazes |= within or _is_grazed_at(bvp_solution, j, k, monitor.place)
            case "g" if within:
                weak.grazes = True
                if changes_there(model, j, arcs[k].limits):
                    weak.doubt = f"it grazes the seam {model.events[j]}"
                    weak.rests_on_a_seam |= monitor.place == "middle"
            case "switching_rate":
                weak.doubt = f"the switching function of {model.controls[j]} is flat at a switch"
    return weak


def _is_grazed_at(bvp_solution: BvpSolution, i: int, k: int, place: str) -> bool:
    """Return whether limit i, which is zero at that end of arc k, restricts the variations
    there."""
    if place not in ("start", "end"):
        return False
    model, bvp, end = bvp_solution.model, bvp_solution.bvp, 0 if place == "start" else -1
    if 0 <= (other := k + (1 if end else -1)) < len(bvp.arcs):
        jumps = bvp.junctions[max(k, other)].jumps
        has_a_jump = any((term.quantity, term.index) == ("c", i) for term in jumps)
        return not (has_a_jump or i in bvp.arcs[other].limits)
    if model.mixed[i]:
        return False
    rate = bvp_solution.dense.watched[k][end, end, bvp.functions[k].watched.row("c_rate", i)]
    is_fixed = not (limit_dependence(model)[i] & np.isnan(bvp_solution.instance.fixed[end])).any()
    is_kept = any(
        (model.ends[row].constraint, model.ends[row].final) == (i, bool(end)) for row in bvp.priced
    )
    is_flat = abs(rate) * bvp.scales.time < tolerances.INDEPENDENT * bvp.scales.c[i]
    return is_flat or not (is_fixed or is_kept)


@per_model
def changes_there(model: Model, event: int, limits: frozenset[int]) -> bool:
    """Return whether the other side of a seam has other rates, or other values of those limits."""
    rows = column([model.f, model.L, *(model.c[i] for i in limits)])
    return bool(model.timeline.is_ladder[event] or pattern(rows, model.sigma[event]).any())


def _is_its_own_switch(bvp_solution: BvpSolution, j: int, k: int, other: int) -> bool:
    a, b = bvp_solution.bvp.arcs[k], bvp_solution.bvp.arcs[other]
    return a.controls[j] != b.controls[j] and (a.sides == b.sides or b.controls[j] == FREE)
