"""The control, multiplier and Hamiltonian field on each kind of arc, derived by CasADi."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ..errors import NoLaw
from ..numerics.kernels import Array, column
from ..statement.model import Model
from ..statement.problem import ARC_NAMES
from .arcs import BANGS, Arc

FAR = 1e20  # stands for a missing bound, where infinity would make NaN


@dataclass(frozen=True)
class Law:
    """Expressions in `z = (x, p)` and in the arc's constants `w`."""

    w: ca.SX
    u: ca.SX
    u0: ca.SX  # with 0 for a control whose factor in H vanishes on the arc; H is the same
    eta: ca.SX
    field: ca.SX  # z'
    entry: ca.SX  # zero at the start of the arc, and so all along it
    entry_orders: tuple[int, ...]  # each is that derivative of the switching function or of c
    on_switching: tuple[bool, ...]  # which of the two
    regularity: ca.SX  # H101 on a singular arc; the factor of A1 on a boundary arc
    order: int  # of the constraint that is held


def kinds(arc: Arc) -> tuple[str, ...]:
    """What decides an arc's equations. The value of a bang control is only a constant."""
    return tuple("bang" if law in BANGS else law for law in arc.laws)


def constants(model: Model, arc: Arc, theta: Array) -> Array:
    """`w`: the parameters, the sides, each control's bang value, and its other bound."""
    latest: dict[Arc | None, Any] = model.cached("latest constants", dict)
    if latest.get(None) != (key := theta.tobytes()):  # each Newton iteration asks again
        latest.clear()
        latest[None] = key
    if arc not in latest:
        low, high = np.clip(model.bounds(theta), -FAR, FAR)
        at_max = np.array([law == "max" for law in arc.laws])
        bang, other = np.where(at_max, high, low), np.where(at_max, low, high)
        latest[arc] = np.concatenate([theta, arc.sides, bang, other])
    w: Array = latest[arc]
    return w


def constant_symbols(model: Model) -> tuple[ca.SX, ca.SX, ca.SX]:
    """The symbols of `w`, and those of its last two parts."""

    def build() -> tuple[ca.SX, ca.SX, ca.SX]:
        bang, other = ca.SX.sym("bang", model.m), ca.SX.sym("other", model.m)
        return ca.vertcat(model.theta, model.sigma, bang, other), bang, other

    return model.cached("constants", build)


def law_of(model: Model, arc: Arc) -> Law:
    return model.cached(("law", kinds(arc)), lambda: _derive(model, kinds(arc)))


def require_laws(model: Model) -> None:
    """Raise unless H is linear or quadratic in every control."""
    for name, degree in zip(model.controls, model.degrees, strict=True):
        if degree > 2:
            raise NoLaw(f"the control {name} enters neither linearly nor quadratically")


def acting_controls(model: Model, constraint: int) -> tuple[int, tuple[int, ...]]:
    """How many derivatives of a constraint it takes for controls to appear, and which do."""

    def build() -> tuple[int, tuple[int, ...]]:
        c = model.c[constraint]
        for order in range(model.n + 1):
            if found := tuple(j for j in range(model.m) if ca.depends_on(c, model.u[j])):
                return order, found
            c = ca.jtimes(c, model.x, model.f)
        return model.n + 1, ()

    return model.cached(("order", constraint), build)


def implied_ends(model: Model, arcs: Sequence[Arc]) -> frozenset[int]:
    """The end inequalities that are active because the first or last arc holds their limit."""
    return frozenset(
        k
        for k, end in enumerate(model.ends)
        if end.constraint is not None
        and model.constraints[end.constraint] == arcs[-1 if end.final else 0].held
    )


def _derive(model: Model, laws: tuple[str, ...]) -> Law:
    w, bang, _ = constant_symbols(model)
    special = [j for j, law in enumerate(laws) if law not in ("bang", "regular")]
    if len(special) > 1:
        raise NoLaw("two controls are singular or on a limit at the same time")
    regular = [j for j, law in enumerate(laws) if law != "bang" and model.degrees[j] == 2]
    u = column([bang[j] if law == "bang" else 0 for j, law in enumerate(laws)])
    if regular:
        slope = ca.substitute(model.H_u[regular], model.u, u)
        u[regular] = -ca.solve(model.H_uu[regular, regular], slope)
    free = ca.vertcat(model.f, -model.H_x)

    def field(control: ca.SX) -> ca.SX:
        return ca.substitute(free, model.u, control)

    if not special:
        return Law(w, u, u, ca.SX(0), field(u), column([]), (), (), ca.SX(1), 0)

    # The special control is 0 in `drift`, so a derivative along it is a bracket with H0.
    (j,) = special
    drift, u0 = field(u), ca.SX(u)
    if laws[j] in ARC_NAMES:
        H1 = model.H_u[j]
        H01 = ca.jtimes(H1, model.z, drift)
        H001, H101 = ca.vertsplit(ca.jtimes(H01, model.z, ca.horzcat(drift, _lift(model, H1))).T)
        if H101.is_zero():
            raise NoLaw(
                f"the singular arc of {model.controls[j]} is not of order one, so the control "
                "chatters or is not unique"
            )
        u[j] = -H001 / H101
        return Law(w, u, u0, ca.SX(0), field(u), column([H1, H01]), (0, 1), (True, True), H101, 0)

    i = model.constraints.index(laws[j])
    order = _order_with_law(model, i, j)
    c = model.c[i]
    normal = ca.vertcat(ca.SX(model.n, 1), ca.gradient(c, model.x))
    if model.degrees[j] == 1:
        H1 = model.H_u[j]
        F1c = ca.jtimes(H1, model.z, normal)
        u[j] = -ca.jtimes(c, model.z, drift) / F1c
        eta = ca.jtimes(H1, model.z, drift) / F1c
        return Law(
            w, u, u0, eta, field(u) - eta * normal, column([c, H1]), (0, 0), (False, True), F1c, 1
        )

    # dH/du = 0 gives the control, and eta first appears in the derivative 2 * order of c.
    chain = [c]
    while len(chain) < 2 * order:
        chain.append(ca.jtimes(chain[-1], model.z, drift))
    gain = ca.jtimes(chain[-1], model.z, normal)
    eta = ca.jtimes(chain[-1], model.z, drift) / gain
    orders, on_c = tuple(range(len(chain))), (False,) * len(chain)
    return Law(w, u, u0, eta, drift - eta * normal, column(chain), orders, on_c, gain, order)


def _lift(model: Model, H: ca.SX) -> ca.SX:
    return ca.vertcat(ca.gradient(H, model.p), -ca.gradient(H, model.x))


def _order_with_law(model: Model, i: int, j: int) -> int:
    name = model.constraints[i]
    if model.mixed[i]:
        kind = "is an equality" if model.equalities[i] else "involves a control"
        raise NoLaw(f"the constraint {name} is active and {kind}")
    order, _ = acting_controls(model, i)
    if order > model.degrees[j]:
        raise NoLaw(f"the constraint {name} is active along an arc and has order {order}")
    return order
