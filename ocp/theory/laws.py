"""The control law of an active set: a square system in the free controls and the multipliers.

With `H = p.f - L`, adjoin each active constraint directly (Hartl, Sethi and Vickson 1995, SIAM
Review 37, section 4):

    K = H + sum_i mu_i c_i,     mu_i <= 0,     x' = K_p,     p' = -K_x.

The unknowns `v` are the free controls and one multiplier for each active constraint. There are
as many conditions: `K_u = 0` in each free control, and each `c_i = 0`. Some hold no unknown of
their own, so they are conditions on (x, p). Each of those is imposed where the arc is entered, and
replaced by its derivative in time, until the system can be solved for v (Pantelides 1988):

    arc                                          entry conditions     solved for u, then mu
    regular, or on a mixed constraint            none                 K_u, c
    singular                                     H1, H01              H001 + u H101
    state constraint of order q, linear control  c, H1 and q - 1      c^(q), H1^(q)
                                                 derivatives of each
    state constraint of order q, other control   c, ..., c^(2q - 1)   K_u, c^(2q)

Any mixture of these follows by the same rule. The system is left implicit, and is solved together
with the dynamics; `explicit` solves it where it is linear.
"""

from dataclasses import dataclass
from functools import partial

import casadi as ca
import numpy as np

from ..errors import NoLaw
from ..numerics.kernels import Array, column, pattern
from ..statement.instance import Instance
from ..statement.model import Model, action_on, per_model
from .arcs import Arc, curved
from .matching import augment

FAR = 1e20  # stands for a missing bound, where infinity would make NaN
HIGHEST_ORDER = 2  # of a state constraint; beyond, arcs are reached by touches that accumulate


@dataclass(frozen=True, eq=False)
class Law:
    """Expressions in `z = (x, p)`, the k unknowns `v`, and the arc's constants `w`."""

    free: tuple[int, ...]
    limits: tuple[int, ...]
    v: ca.SX  # the free controls, then the multipliers
    w: ca.SX
    u: ca.SX  # all m controls
    mu: ca.SX  # a multiplier for every constraint
    field: ca.SX  # z', 2n
    switching: ca.SX  # K_u, m
    equations: ca.SX  # k, zero all along the arc
    entry: ca.SX  # zero at the start of the arc, and so all along it
    flat: tuple[int, ...]  # the free controls whose K_u is among the entry conditions


@per_model
def constant_symbols(model: Model) -> tuple[ca.SX, ca.SX, ca.SX]:
    """Return the symbols of `w`, and those of its last two parts."""
    bang, other = ca.SX.sym("bang", model.m), ca.SX.sym("other", model.m)
    return ca.vertcat(model.theta, model.sigma, bang, other), bang, other


class Constants:
    """`w` for some arcs: the parameters, the sides, each control's bang value, and its other
    bound. A free control has its min and its max there."""

    def __init__(self, model: Model, arcs: tuple[Arc, ...]) -> None:
        self.sigma = model.sigma_of(arcs)
        self._at_max = np.array([arc.controls for arc in arcs], str) == "max"
        self._latest: tuple[Instance, Array] | None = None

    def __call__(self, instance: Instance) -> Array:
        """Return `w`, with a row for each arc."""
        if self._latest is None or self._latest[0] is not instance:
            low, high = np.clip(instance.bounds_on(self.sigma), -FAR, FAR)
            theta = np.ones((len(self.sigma), 1)) * instance.theta
            bounds = np.where(self._at_max, high, low), np.where(self._at_max, low, high)
            self._latest = instance, np.concatenate([theta, self.sigma, *bounds], axis=1)
        return self._latest[1]


def require_smooth(model: Model) -> None:
    if model.kinks:
        raise NoLaw(f"H is not smooth in the control {model.kinks[0]}")


def law_of(model: Model, arc: Arc) -> Law:
    """Return the law of an arc. Raise `NoLaw` if its active set does not determine the controls."""
    found = _law(model, arc.free, tuple(sorted(arc.limits)))
    if isinstance(found, str):
        raise NoLaw(found)
    return found


@per_model
def _law(model: Model, free: tuple[int, ...], limits: tuple[int, ...]) -> Law | str:
    """Return the law, or why there is none."""
    for i in limits:
        if (action := action_on(model, i)).order > HIGHEST_ORDER and action.controls:
            name = model.constraints[i]
            return f"the constraint {name} is active along an arc and has order {action.order}"
    w, bang, _ = constant_symbols(model)
    u = column([model.u[j] if j in free else bang[j] for j in range(model.m)])
    mu = column([ca.SX.sym(f"mu{i}") if i in limits else 0 for i in range(model.c.numel())])
    v = column([*(u[j] for j in free), *(mu[i] for i in limits)])
    K_x, K_u = model.H_x, model.H_u
    for i in limits:
        K_x = K_x + mu[i] * ca.gradient(model.c[i], model.x)
        K_u = K_u + mu[i] * ca.gradient(model.c[i], model.u)
    field, switching, c = ca.substitute([ca.vertcat(model.f, -K_x), K_u, model.c], [model.u], [u])
    system = _System(model, free, limits, v, field)
    system.rows = [*(c[i] for i in limits), *(switching[j] for j in free)]
    if why_not := system.reduce():
        return why_not
    flat = tuple(j for j, times in zip(free, system.times[len(limits) :], strict=True) if times)
    rows, entry = column(system.rows), column(system.entry)
    return Law(free, limits, v, w, u, mu, field, switching, rows, entry, flat)


class _System:
    """The conditions of an arc, the constraints first, while they are being differentiated."""

    def __init__(
        self, model: Model, free: tuple[int, ...], limits: tuple[int, ...], v: ca.SX, field: ca.SX
    ) -> None:
        self.model, self.free, self.limits, self.v, self.field = model, free, limits, v, field
        self.rows: list[ca.SX] = []
        self.entry: list[ca.SX] = []
        self.times = [0] * v.numel()  # that each row was differentiated
        self.solver: dict[int, int] = {}  # unknown: the row that determines it
        self.linear = [k for k, j in enumerate(free) if not curved(model, frozenset(limits))[j]]
        pinned = {j for i in limits if model.mixed[i] for j in action_on(model, i).controls}
        self.singular = [k for k in self.linear if free[k] not in pinned]

    def reduce(self) -> str | None:
        """Differentiate until each row determines an unknown. Return why not, if that fails."""
        while True:
            choices = partial(self._unknowns_of, self._involvement())
            rows = (r for r in range(len(self.rows)) if r not in self.solver.values())
            if not (idle := [r for r in rows if not augment(self.solver, r, choices)]):
                return None
            for r in idle:
                if why_not := self._exhausted(r):
                    return why_not
            self.entry += [self.rows[r] for r in idle]
            for r, derivative in [(r, self._derivative(r)) for r in idle]:
                self.rows[r] = derivative
                self.times[r] += 1

    def _involvement(self) -> Array:
        """Return whether each row holds each unknown, leaving out what is zero on an optimal arc.

        K_uu has no entry in the row or column of a singular control, or H would have a saddle.
        And the first derivative of a linear control's K_u holds no linear control: that is Goh's
        condition, and an identity for the control itself.
        """
        involves, first = pattern(column(self.rows), self.v), len(self.limits)
        for k in range(len(self.free)):
            if self.times[first + k] == 0:
                involves[
                    first + k, range(len(self.free)) if k in self.singular else self.singular
                ] = 0
            elif self.times[first + k] == 1 and k in self.linear:
                involves[first + k, self.linear] = False
        return involves

    def _unknowns_of(self, involves: Array, row: int) -> list[int]:
        """Return the unknowns that a row could determine. K_u prefers the control that it is the
        derivative in, and then any row prefers a linear control."""
        control = row - len(self.limits)
        unknowns = np.flatnonzero(involves[row]).tolist()
        return sorted(unknowns, key=lambda k: (k != control, k not in self.linear))

    def _exhausted(self, row: int) -> str | None:
        """Return why a row may not be differentiated again, or None if it may."""
        if row < len(self.limits):
            order = action_on(self.model, self.limits[row]).order
            if self.times[row] < 2 * order and order <= HIGHEST_ORDER:
                return None
            return (
                f"no free control holds the constraint {self.model.constraints[self.limits[row]]}"
            )
        if self.times[row] < 2:
            return None
        control = self.model.controls[self.free[row - len(self.limits)]]
        return (
            f"the singular arc of {control} is not of order one, so the control chatters or is "
            "not unique"
        )

    def _derivative(self, r: int) -> ca.SX:
        """`E' = E_z z' + E_a a'`, where the rows G that are solved give `G_z z' + G_a a' = 0`.

        The other unknowns may be held still, since E does not depend on them where G = 0.
        """
        z, row, field = self.model.z, self.rows[r], self.field
        known, rows = list(self.solver), column([self.rows[k] for k in self.solver.values()])
        a = column([self.v[k] for k in known])
        waiting = column([self.v[k] for k in self.linear if k not in self.solver])
        cancels = r - len(self.limits) in self.linear and self.times[r] == 0
        if cancels and not pattern(rows, waiting).any():  # a far smaller expression
            field = ca.substitute(field, waiting, ca.SX.zeros(waiting.numel()))
        derivative = ca.jtimes(row, z, field)
        if pattern(row, a).any():
            rates = -ca.solve(ca.jacobian(rows, a), ca.jtimes(rows, z, field))
            derivative += ca.jtimes(row, a, rates)
        return derivative


def explicit(law: Law) -> tuple[ca.SX, ca.SX]:
    """Return the controls and the multipliers as functions of (z, w), if the system is linear."""
    if not law.v.numel():
        return law.u, law.mu
    slope = ca.jacobian(law.equations, law.v)
    if ca.depends_on(slope, law.v):
        raise NoLaw("the control on an arc has no formula")
    v = -ca.solve(slope, ca.substitute(law.equations, law.v, ca.SX.zeros(law.v.numel())))
    u, mu = ca.substitute([law.u, law.mu], [law.v], [v])
    return u, mu
