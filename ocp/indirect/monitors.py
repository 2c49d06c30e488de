"""The inequalities of the maximum principle on a zero of the shooting function.

Each is a monitor with a signed margin: `solve` repairs a negative one, and `follow` finds where it
changes sign. They steer the search; the verifier decides the status.
"""

from dataclasses import dataclass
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
from ..theory.arcs import BANGS, OPPOSITE
from .bvp import Bvp
from .dense_output import DenseOutput

# In the order in which a failure is best repaired.
INEQUALITIES = (
    *("durations", "seams", "A2", "control_bounds", "multipliers", "jumps", "limits"),
    *("switching", "end_conditions", "legendre_clebsch", "corners", "maximum"),
)
SEARCHED = slice(None, None, 2)  # the nodes at which a higher H is sought


@dataclass(frozen=True)
class Monitor:
    check: str
    arc: int
    quantity: str  # of `ArcFunctions.watched`; or duration, jump, psi, lambda, c_bend, gain, order
    index: int = 0
    place: str = "start"
    row: int = 0  # in its arc's curve of monitors


@dataclass(frozen=True)
class Watched:
    """`factor * quantity[index]` must not be negative along an arc."""

    check: str
    quantity: str
    index: int
    factor: float


class Watch:
    """What to monitor on a structure: along each arc, and then at single points."""

    def __init__(self, bvp: Bvp) -> None:
        model, arcs = bvp.model, bvp.arcs
        self.along = [_along_arc(bvp, k) for k in range(len(arcs))]
        self.monitors = [
            Monitor(own.check, k, own.quantity, own.index, place, row)
            for k, wanted in enumerate(self.along)
            for row, own in enumerate(wanted)
            for place in PLACES
        ]
        self.at_points = [Monitor("durations", k, "duration") for k in range(len(arcs))]
        # Where a monitor is zero by construction, its first derivative that is not takes its place.
        for k, (before, arc) in enumerate(pairwise(arcs), 1):
            for j, mode in enumerate(arc.controls):
                switches = model.linear[j] and before.controls[j] == OPPOSITE.get(mode)
                if switches and not bvp.junctions[k].jumps:
                    self.at_points.append(Monitor("switching", k, "switching_rate", j))
            if arc.touch_start is not None and before.plain == arc.plain:
                self.at_points.append(Monitor("limits", k, "c_bend", arc.touch_start))
            crossed = np.not_equal(before.sides, arc.sides)
            if crossed.sum() > 1 and not model.timeline.is_timed[crossed].all():
                self.at_points.append(Monitor("corners", k, "order"))
        jumps = [(k, term) for k, plan in enumerate(bvp.junctions) for term in plan.jumps]
        self.at_points += [
            Monitor("jumps", k, "jump", term.index, row=row)
            for row, (k, term) in enumerate(jumps)
            if term.quantity == "c"
        ]
        for i, end in enumerate(model.ends):
            if i in bvp.priced and not end.equality:
                row = bvp.priced.index(i)
                self.at_points.append(Monitor("multipliers", 0, "lambda", i, row=row))
            elif i not in bvp.imposed and end.constraint is None:
                self.at_points.append(Monitor("end_conditions", 0, "psi", i))
        self.monitors += self.at_points
        if not is_affine(model):
            self.monitors += [Monitor("maximum", k, "gain") for k in range(len(arcs))]


def _along_arc(bvp: Bvp, k: int) -> list[Watched]:
    model, scales, arc = bvp.model, bvp.scales, bvp.arcs[k]
    bounds = "A2" if any(not model.mixed[i] for i in arc.limits) else "control_bounds"
    wanted = []
    for j, (mode, control) in enumerate(
        zip(arc.controls, model.control_variables.values(), strict=True)
    ):
        if mode in BANGS and bvp.pinned[k, j]:
            continue
        if mode in BANGS:
            sign = 1 if mode == "max" else -1
            wanted.append(Watched("switching", "switching", j, sign / scales.switching[j]))
            continue
        for quantity, bound in (("above_min", control.min), ("below_max", control.max)):
            if bound is not None:
                wanted.append(Watched(bounds, quantity, j, 1 / scales.u[j]))
    if arc.free:
        wanted.append(Watched("legendre_clebsch", "slope", 0, 1.0))
    for i in np.flatnonzero(~model.equalities).tolist():
        if i in arc.limits:
            wanted.append(Watched("multipliers", "multiplier", i, -1 / scales.multiplier[i]))
        else:
            wanted.append(Watched("limits", "c", i, -1 / scales.c[i]))
    for i in np.flatnonzero(signs := model.timeline.signs(bvp.sigma[k])).tolist():
        wanted.append(Watched("seams", "g", i, signs[i] / scales.g[i]))
    return wanted


@dataclass(frozen=True, eq=False)
class Inspection:
    monitors: list[Monitor]
    curves: list[Curve]  # arc: its monitors
    margins: Array  # of each monitor
    places: Array  # where on its arc each is
    best: Best | None  # by step and searched node, where H was searched

    @cached_property
    def violated(self) -> list[int]:
        """The monitors that fail, the first to repair first."""
        monitors = self.monitors
        failing = np.flatnonzero(~(self.margins >= -tolerances.CHECK)).tolist()
        backward = {monitors[i].arc for i in failing if monitors[i].check == "durations"}
        failing = [
            i
            for i in failing
            if monitors[i].check == "durations" or monitors[i].arc not in backward
        ]
        return sorted(
            failing, key=lambda i: (INEQUALITIES.index(monitors[i].check), self.margins[i])
        )


def inspect(
    instance: Instance, watch: Watch, dense: DenseOutput, y: Array, psi: Array
) -> Inspection:
    bvp = dense.bvp
    curves = [_monitored(dense, k, wanted) for k, wanted in enumerate(watch.along)]
    found, where = zip(*map(lowest, curves), strict=True)
    at_points = [_at_point(instance, dense, y, psi, monitor) for monitor in watch.at_points]
    margins = np.concatenate([*map(np.ravel, found), at_points])
    gains, best = np.full(len(watch.monitors) - len(margins), np.inf), None
    # The search is dear, and would only repeat what a failed sign has shown.
    if gains.size and margins.min() >= -tolerances.CHECK and (best := _search(instance, dense)):
        by_step = best.gain.max(axis=1)
        highest = np.maximum.reduceat(by_step, bvp.steps.first[:-1])
        gains = np.where(highest > tolerances.CHECK / 10, -highest, np.inf)
    places = np.concatenate([*map(np.ravel, where), np.zeros(len(at_points) + len(gains))])
    return Inspection(watch.monitors, curves, np.concatenate([margins, gains]), places, best)


def _monitored(dense: DenseOutput, k: int, wanted: list[Watched]) -> Curve:
    bvp, watched = dense.bvp, dense.watched[k]
    quantities, weight = bvp.functions[k].watched, bvp.local.weight[dense.steps_of(k)]
    values = watched[..., [quantities.row(own.quantity, own.index) for own in wanted]]
    for row, own in enumerate(wanted):
        if own.quantity in ("switching", "multiplier"):
            values[..., row] /= weight[:, None]
        elif own.quantity == "slope":  # the law stays regular: its determinant keeps its sign
            slopes = watched[..., quantities.rows["slope"]]
            count = round(slopes.shape[2] ** 0.5)
            determinant = np.linalg.det(slopes.reshape(-1, NODES, count, count))
            middle = determinant[:, NODES // 2, None]
            values[..., row] = (
                determinant / np.abs(middle) * np.sign(middle[len(middle) // 2])
            ).min()
    return Curve(bvp.meshes[k], values * [own.factor for own in wanted])


def arcs_within(instance: Instance, dense: DenseOutput, k: int) -> list[Neighbour]:
    """Return the arcs that could part the events where arc k starts, the most gainful first."""
    sides = dense.point(k - 1, -1), dense.point(k, 0)
    found = beside_a_junction(instance, dense.bvp.scales, *sides)
    return sorted(found, key=lambda arc: -arc.H)


def _at_point(
    instance: Instance, dense: DenseOutput, y: Array, psi: Array, monitor: Monitor
) -> float:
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
    """The highest H over the control set, with scaled gains; None where H is concave."""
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
