"""The checks of the maximum principle on a zero of the shooting function.

Each inequality is a monitor with a signed margin: `solve` repairs a negative one, and `follow`
finds where it changes sign.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..numerics import tolerances
from ..numerics.curve import Curve
from ..numerics.flows import Reintegration
from ..numerics.kernels import Array
from ..numerics.minima import PLACES, lowest
from ..result.solution import Check, check
from ..theory.arcs import BANGS, OPPOSITE
from ..theory.junctions import AFTER, Term
from .equations import Evaluation, Shooting

# In the order in which a failure is best repaired.
INEQUALITIES = (
    *("durations", "seams", "A2", "control_bounds", "multipliers", "jumps", "limits"),
    *("switching", "end_conditions", "legendre_clebsch", "A1"),
)


@dataclass(frozen=True)
class Monitor:
    check: str
    arc: int
    quantity: str  # a row of `ArcFunctions.watched`; or duration, jump, psi, lambda
    index: int = 0
    place: str = "start"
    row: int = 0  # in its arc's curve of monitors


@dataclass(frozen=True, eq=False)
class Watch:
    """What to monitor on a structure."""

    monitors: list[Monitor]
    rows: list[list[int]]  # arc: the watched quantities that must not be negative...
    factors: list[Array]  # ...once multiplied by these; 0 stands for "over its middle value"
    members: dict[str, list[int]]  # check: its monitors
    rates: list[tuple[int, int, float, int]]  # arc, row, factor, derivative: at the arc's start


def watch_of(shooting: Shooting) -> Watch:
    model, scales, arcs = shooting.model, shooting.scales, shooting.arcs
    monitors, rows, factors = [], [], []
    for k, f in enumerate(shooting.functions):
        wanted = _along_arc(shooting, k)
        rows.append([f.watched.row(quantity, i) for _, quantity, i, _ in wanted])
        factors.append(np.array([factor for *_, factor in wanted], float))
        for row, (name, quantity, i, _) in enumerate(wanted):
            monitors += [Monitor(name, k, quantity, i, place, row) for place in PLACES]
    # Where a monitor vanishes by construction, its first derivative that does not takes its place.
    rates = []
    for k, (before, arc) in enumerate(pairwise(arcs), 1):
        row_of = shooting.functions[k].watched.row
        for j, law in enumerate(arc.laws):
            if before.laws[j] == OPPOSITE.get(law) and not shooting.junctions[k].jumps:
                monitors.append(Monitor("switching", k, "switching_rate", j))
                factor = (1 if law == "max" else -1) * scales.time / scales.switching[j]
                rates.append((k, row_of("switching_rate", j), factor, 0))
        touch, goes_on = arc.touch_start, (before.laws, before.sides) == (arc.laws, arc.sides)
        if touch is not None and goes_on:
            monitors.append(Monitor("limits", k, "c_bend", touch))
            rates.append((k, row_of("c_rate", touch), -scales.time / scales.c[touch], 1))
    monitors += [Monitor("durations", k, "duration") for k in range(len(arcs))]
    for k, plan in enumerate(shooting.junctions):
        monitors += [Monitor("jumps", k, "jump", t.index) for t in plan.jumps if t.quantity == "c"]
    monitors += [
        Monitor("multipliers", 0, "lambda", k)
        for k in shooting.priced
        if not model.ends[k].equality
    ]
    monitors += [Monitor("end_conditions", 0, "psi", k) for k in _slack_ends(shooting)]
    members = {c: [i for i, m in enumerate(monitors) if m.check == c] for c in INEQUALITIES}
    return Watch(
        monitors, rows, factors, {c: found for c, found in members.items() if found}, rates
    )


def _slack_ends(shooting: Shooting) -> list[int]:
    ends = enumerate(shooting.model.ends)
    return [k for k, end in ends if k not in shooting.imposed and end.constraint is None]


def _along_arc(shooting: Shooting, k: int) -> list[tuple[str, str, int, float]]:
    """Check, quantity, index and factor of each function that must not be negative on arc k."""
    model, scales, arc = shooting.model, shooting.scales, shooting.arcs[k]
    wanted = []
    for j, law in enumerate(arc.laws):
        if law in BANGS:
            wanted.append(
                ("switching", "switching", j, (1 if law == "max" else -1) / scales.switching[j])
            )
            continue
        variable = model.control_variables[model.controls[j]]
        for quantity, bound in (("above_min", variable.low), ("below_max", variable.high)):
            if bound is not None:
                wanted.append(
                    ("A2" if law == arc.held else "control_bounds", quantity, j, 1 / scales.u[j])
                )
        if law == "singular":
            wanted.append(("legendre_clebsch", "regularity", 0, 0))
    concavity = shooting.functions[k].watched.rows["concavity"]
    wanted += [
        ("legendre_clebsch", "concavity", i, 0) for i in range(concavity.stop - concavity.start)
    ]
    for i, name in enumerate(model.constraints):
        if name == arc.held:
            wanted += [
                ("multipliers", "eta", 0, -scales.c[i] / scales.H),
                ("A1", "regularity", 0, 0),
            ]
        else:
            wanted.append(("limits", "c", i, -1 / scales.c[i]))
            if model.equalities[i]:
                wanted.append(("limits", "c", i, 1 / scales.c[i]))
    wanted += [
        ("seams", "g", i, (1 if side else -1) / scales.g[i]) for i, side in enumerate(arc.sides)
    ]
    return wanted


@dataclass(frozen=True, eq=False)
class Inspection:
    shooting: Shooting
    watch: Watch
    at: Evaluation
    flown: list[Reintegration]
    watched: list[Array]  # arc: step, node, quantity
    curves: list[Curve]  # arc: its monitors
    margins: Array  # of each monitor
    places: Array  # where on its arc each is

    @property
    def error(self) -> float:
        """The worst step's error."""
        return max(float(arc.errors.max()) for arc in self.flown)

    @cached_property
    def violated(self) -> list[int]:
        """The monitors that fail, the first to repair first."""
        monitors = self.watch.monitors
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

    @cached_property
    def checks(self) -> dict[str, Check]:
        margins = {"reintegration": -sum(float(arc.errors.sum()) for arc in self.flown)}
        errors = np.abs(self.at.residual)
        row = 0
        for label, count in self.at.labels:
            margins[label] = np.minimum(
                margins.get(label, 0), -errors[row : row + count].max(initial=0)
            )
            row += count
        # At the edge of what can be reached, a tiny miss buys a large part of the cost.
        for label in ("end_conditions", "reintegration"):
            margins[label] *= max(1.0, self.shooting.scales.leverage / tolerances.LEVERAGE)
        for k, (f, values) in enumerate(zip(self.shooting.functions, self.watched, strict=True)):
            worst = np.abs(values).max(axis=(0, 1))
            H = worst[f.watched.row("H")] / self.shooting.scales.H
            margins["hamiltonian"] = np.minimum(margins["hamiltonian"], -H)
            for i, drift in enumerate(worst[f.watched.rows["entry"]]):
                size = self.shooting.scale_of(k, Term(AFTER, "entry", i))
                margins["junctions"] = np.minimum(margins["junctions"], -drift / size)
        for name, members in self.watch.members.items():
            values = self.margins[members]
            if name == "switching":  # it is zero at a switch, which says nothing of its room
                values = values[~(np.abs(values) <= tolerances.CHECK)]
            least = float(values.min()) if values.size else 0.0
            margins[name] = np.minimum(least, margins.get(name, np.inf))
        margins["durations"] = min(margins["durations"], self._least_motion())
        checks = {name: check(margin) for name, margin in margins.items()}
        if inner := [
            i
            for i in self.watch.members.get("A2", ())
            if self.watch.monitors[i].place in PLACES[2:]
        ]:
            checks["A3"] = check(self.margins[inner].min(), 0.0)
        for strict in {"A1", "legendre_clebsch"} & checks.keys():
            checks[strict] = check(margins[strict], 0.0)
        return checks

    def _least_motion(self) -> float:
        """Under a huge control, an arc of no length, or less, can still move the state."""
        n, scales = self.shooting.model.n, self.shooting.scales
        margin = np.inf
        for arc in self.flown:
            moved = (arc.curve.values[-1, -1, :n] - arc.curve.values[0, 0, :n]) / scales.x
            if moved[-1] <= tolerances.EMPTY_ARC and np.abs(moved).max() > tolerances.NEAR_ZERO:
                margin = min(margin, -float(np.abs(moved).max()))
        return margin

    @property
    def passed(self) -> bool:
        return all(result.passed for result in self.checks.values())


def inspect(shooting: Shooting, watch: Watch, y: Array, at: Evaluation) -> Inspection:
    scales, durations = shooting.scales, y[shooting.durations]
    size = np.append(scales.z, scales.cost)
    flown, watched, curves, margins, places = [], [], [], [], []
    for k, (f, mesh) in enumerate(zip(shooting.functions, shooting.meshes, strict=True)):
        arc = f.flow.reintegrate(
            at.paths[k], mesh.breaks, at.w[k], durations[k] * scales.time, size
        )
        values = arc.curve.through(f.along, at.w[k])
        rows, factors = values[:, :, watch.rows[k]], watch.factors[k].copy()
        for row in np.flatnonzero(factors == 0):
            middle = rows[len(rows) // 2, rows.shape[1] // 2, row]
            either_sign = shooting.arcs[k].held and watch.rows[k][row] == f.watched.row(
                "regularity"
            )
            factors[row] = 1 / (middle if either_sign else abs(middle))
        curves.append(Curve(mesh.breaks, rows * factors))
        found, where = lowest(curves[-1])
        flown.append(arc)
        watched.append(values)
        margins.append(found.ravel())
        places.append(where.ravel())

    def at_start(k: int, row: int, order: int) -> float:
        curve = Curve(shooting.meshes[k].breaks[:2] * durations[k], watched[k][:1, :, [row]])
        return float((curve.derivative() if order else curve).values[0, 0, 0])

    jumps = [term for plan in shooting.junctions for term in plan.jumps]
    slack = _slack_ends(shooting)
    others = [
        *(at_start(k, row, order) * factor for k, row, factor, order in watch.rates),
        *durations,
        *(-nu for nu, term in zip(y[shooting.jumps], jumps, strict=True) if term.quantity == "c"),
        *(
            lam
            for lam, k in zip(y[shooting.multipliers], shooting.priced, strict=True)
            if not shooting.model.ends[k].equality
        ),
        *(-at.psi[slack] / shooting.psi_scale[slack]),
    ]
    return Inspection(
        shooting,
        watch,
        at,
        flown,
        watched,
        curves,
        np.concatenate([*margins, others]),
        np.concatenate([*places, np.zeros(len(others))]),
    )
