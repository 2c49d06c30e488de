"""The inequalities of the maximum principle, on a solution of the boundary value problem.

Each is a *monitor* with a signed, scaled *margin*: `solve` repairs a negative one, and `follow`
finds where it changes sign. They steer the search; the verifier decides the status. There are three
kinds, listed in this order:

1. Along an arc (`theory.inequalities`). Each gives four monitors: its values at the arc's start,
   end and middle, and its lowest local minimum inside.
2. At a point: a duration, the sign of a jump or of an end's multiplier, or an end inequality.
3. For each arc, that no admissible control has a higher H.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..numerics import tolerances
from ..numerics.curve import Curve, differentiation
from ..numerics.gauss import NODES
from ..numerics.kernels import Array
from ..numerics.minima import PLACES, lowest
from ..statement.coincidences import Neighbour, beside_a_junction
from ..statement.control_set import Best, best_controls, is_affine, is_concave
from ..statement.instance import Instance
from ..theory.arcs import OPPOSITE
from ..theory.inequalities import Inequality, inequalities_along
from .bvp import Bvp
from .dense_output import DenseOutput

# The checks, in the order in which their failures are best repaired.
REPAIR_ORDER = (
    *("durations", "seams", "A2", "control_bounds", "multipliers", "jumps", "limits"),
    *("switching", "end_conditions", "legendre_clebsch", "corners", "maximum"),
)
SEARCHED = slice(None, None, 2)  # the nodes at which a higher H is sought
LEAST_GAIN = tolerances.CHECK / 10  # a search that raises H by less has found only rounding


@dataclass(frozen=True)
class Monitor:
    """One inequality at one place."""

    check: str  # one of `REPAIR_ORDER`
    arc: int
    quantity: str  # of `ArcFunctions.watched`; or duration, jump, psi, lambda, c_bend, gain, order
    index: int = 0  # of the control, the constraint, the event or the end condition
    place: str = "start"  # one of `PLACES`
    row: int = 0  # among its arc's inequalities; or among the jumps, or the ends' multipliers


class MonitorSet:
    """All the `monitors` of a list of arcs, in the module's order."""

    def __init__(self, bvp: Bvp) -> None:
        arcs = range(len(bvp.arcs))
        self.along = [_along_arc(bvp, k) for k in arcs]
        self.at_points = [Monitor("durations", k, "duration") for k in arcs]
        self.at_points += [*_at_junctions(bvp), *_at_ends(bvp)]
        self.monitors = [
            Monitor(inequality.check, k, inequality.quantity, inequality.index, place, row)
            for k, inequalities in enumerate(self.along)
            for row, inequality in enumerate(inequalities)
            for place in PLACES
        ]
        self.monitors += self.at_points
        if not is_affine(bvp.model):
            self.monitors += [Monitor("maximum", k, "gain") for k in arcs]


def _along_arc(bvp: Bvp, k: int) -> list[Inequality]:
    """Return the inequalities of arc k, under the names of the verifier's checks."""
    model, arc = bvp.model, bvp.arcs[k]
    holds_a_state = any(not model.mixed[i] for i in arc.limits)
    found = []
    for inequality in inequalities_along(model, bvp.scales, arc, bvp.sigma[k], with_costate=True):
        if inequality.check == "switching" and bvp.pinned[k, inequality.index]:
            continue  # a control whose bounds are equal is right for either sign
        is_a2 = inequality.check == "control_bounds" and holds_a_state
        found.append(replace(inequality, check="A2") if is_a2 else inequality)
    return found


def _at_junctions(bvp: Bvp) -> list[Monitor]:
    """Return the monitors where arcs meet. Where an inequality is zero by construction, its first
    derivative that is not zero takes its place."""
    model, found = bvp.model, []
    for k, (before, arc) in enumerate(pairwise(bvp.arcs), 1):
        for j, mode in enumerate(arc.controls):
            switches = model.linear[j] and before.controls[j] == OPPOSITE.get(mode)
            if switches and not bvp.junctions[k].jumps:
                found.append(Monitor("switching", k, "switching_rate", j))
        if arc.touch_start is not None and before.plain == arc.plain:
            found.append(Monitor("limits", k, "c_bend", arc.touch_start))
        crossed = np.not_equal(before.sides, arc.sides)
        if crossed.sum() > 1 and not model.timeline.is_timed[crossed].all():
            found.append(Monitor("corners", k, "order"))
    jumps = [(k, term) for k, junction in enumerate(bvp.junctions) for term in junction.jumps]
    return found + [
        Monitor("jumps", k, "jump", term.index, row=row)
        for row, (k, term) in enumerate(jumps)
        if term.quantity == "c"
    ]


def _at_ends(bvp: Bvp) -> list[Monitor]:
    """Return the monitor of each end inequality: its multiplier if it is active, else its value."""
    found = []
    for i, end in enumerate(bvp.model.ends):
        if i in bvp.priced and not end.equality:
            found.append(Monitor("multipliers", 0, "lambda", i, row=bvp.priced.index(i)))
        elif i not in bvp.imposed and end.constraint is None:
            found.append(Monitor("end_conditions", 0, "psi", i))
    return found


@dataclass(frozen=True, eq=False)
class Inspection:
    """The monitors, evaluated on one solution."""

    monitors: list[Monitor]
    curves: list[Curve]  # for each arc, the margins of its inequalities along it
    margins: Array  # of each monitor
    places: Array  # where on its arc each is
    best: Best | None  # by step and searched node, where H was searched

    @cached_property
    def violated(self) -> list[int]:
        """The indices of the monitors that fail, the first to repair first.

        On an arc of negative duration the other monitors mean nothing, and are left out.
        """
        monitors = self.monitors
        failing = np.flatnonzero(~(self.margins >= -tolerances.CHECK)).tolist()
        backward = {monitors[i].arc for i in failing if monitors[i].check == "durations"}
        failing = [
            i
            for i in failing
            if monitors[i].check == "durations" or monitors[i].arc not in backward
        ]
        return sorted(
            failing, key=lambda i: (REPAIR_ORDER.index(monitors[i].check), self.margins[i])
        )


def inspect(
    instance: Instance, watch: MonitorSet, dense: DenseOutput, y: Array, psi: Array
) -> Inspection:
    """Return the margins at the scaled unknowns `y`, where the end conditions are `psi`."""
    bvp = dense.bvp
    curves = [_monitored(dense, k, inequalities) for k, inequalities in enumerate(watch.along)]
    found, where = zip(*map(lowest, curves), strict=True)
    at_points = [_at_point(instance, dense, y, psi, monitor) for monitor in watch.at_points]
    margins = np.concatenate([*map(np.ravel, found), at_points])
    gains, best = np.full(len(watch.monitors) - len(margins), np.inf), None
    # The search is dear, and would only repeat what a failed sign has shown.
    if gains.size and margins.min() >= -tolerances.CHECK and (best := _search(instance, dense)):
        by_step = best.gain.max(axis=1)
        highest = np.maximum.reduceat(by_step, bvp.steps.first[:-1])
        gains = np.where(highest > LEAST_GAIN, -highest, np.inf)
    places = np.concatenate([*map(np.ravel, where), np.zeros(len(at_points) + len(gains))])
    return Inspection(watch.monitors, curves, np.concatenate([margins, gains]), places, best)


def _monitored(dense: DenseOutput, k: int, inequalities: list[Inequality]) -> Curve:
    """Return the margins along arc k, with a component for each inequality."""
    bvp, watched = dense.bvp, dense.watched[k]
    quantities, weight = bvp.functions[k].watched, bvp.local.weight[dense.steps_of(k)]
    values = watched[
        ..., [quantities.row(inequality.quantity, inequality.index) for inequality in inequalities]
    ]
    for row, inequality in enumerate(inequalities):
        if inequality.quantity in ("switching", "multiplier"):
            values[..., row] /= weight[:, None]
        elif (
            inequality.quantity == "slope"
        ):  # the law stays regular: its determinant keeps its sign
            slopes = watched[..., quantities.rows["slope"]]
            count = round(slopes.shape[2] ** 0.5)
            determinant = np.linalg.det(slopes.reshape(-1, NODES, count, count))
            middle = determinant[:, NODES // 2, None]
            sign = np.sign(middle[len(middle) // 2])
            values[..., row] = (determinant / np.abs(middle) * sign).min()
    return Curve(bvp.meshes[k], values * [inequality.factor for inequality in inequalities])


def arcs_within(instance: Instance, dense: DenseOutput, k: int) -> list[Neighbour]:
    """Return the arcs that could part the events where arc k starts, the most gainful first."""
    sides = dense.point(k - 1, -1), dense.point(k, 0)
    found = beside_a_junction(instance, dense.bvp.scales, *sides)
    return sorted(found, key=lambda arc: -arc.H)


def _at_point(
    instance: Instance, dense: DenseOutput, y: Array, psi: Array, monitor: Monitor
) -> float:
    """Return the margin of a monitor at a point."""
    bvp, scales, k, i = dense.bvp, dense.bvp.scales, monitor.arc, monitor.index
    duration, first = y[bvp.durations][k], dense.watched[k][0]
    match monitor.quantity:
        case "switching_rate":
            rate = first[0, bvp.functions[k].watched.row("switching_rate", i)]
            size = bvp.local.weight[bvp.steps.first[k]] * scales.switching[i]
            return (1 if bvp.arcs[k].controls[i] == "max" else -1) * rate * scales.time / size
        case "c_bend":
            bend = differentiation(NODES)[0] @ first[:, bvp.functions[k].watched.row("c_rate", i)]
            return -bend / (bvp.meshes[k][1] * duration) * scales.time / scales.c[i]
        case "order":
            return min((-arc.H for arc in arcs_within(instance, dense, k)), default=np.inf)
        case "jump":
            return -y[bvp.jumps][monitor.row]
        case "lambda":
            return y[bvp.multipliers][monitor.row]
        case "psi":
            return -psi[i] / bvp.psi_scale[i]
    return duration


def _search(instance: Instance, dense: DenseOutput) -> Best | None:
    """Return the control with the highest H at each searched node, and its scaled gain in H.

    Return None if H is concave, so that no search is needed.
    """
    bvp = dense.bvp
    count = len(range(NODES)[SEARCHED])
    z, u, mu = (
        values[:, SEARCHED].reshape(len(values) * count, values.shape[2])
        for values in (dense.z, dense.shared["control"], dense.shared["multiplier"])
    )
    sigma = np.repeat(bvp.sigma[bvp.steps.chain], count, axis=0)
    if is_concave(instance, bvp.scales, z, mu, sigma):
        return None
    gain, best = best_controls(instance, bvp.scales, z, u, sigma)
    return Best(gain.reshape(-1, count) / bvp.local.H[:, None], best.reshape(-1, count, u.shape[1]))
