"""The numerical functions of each kind of arc, built once for a model."""

from functools import cached_property

import casadi as ca

from ..numerics.gauss import Dae
from ..numerics.kernels import Array, Kernel, Quantities, column, differentiated, function
from ..statement.model import Model, per_model
from ..theory.arcs import Arc
from ..theory.laws import Law, constant_symbols, law_of


class ArcFunctions:
    """One law's functions of `zv = (x, p, v)` and of an arc's constants `w`.

    v is the law's unknowns: the free controls, and the active constraints' multipliers. `dae` is
    the arc's equations. `along` evaluates the quantities that `watched` names, as one column.
    """

    def __init__(self, model: Model, law: Law) -> None:
        self.law, self._zv = law, ca.vertcat(model.z, law.v)
        _, low, high = constant_symbols(model)  # the bounds, for a control that is free
        L, c, H = ca.substitute([model.L, model.c, model.H], [model.u], [law.u])
        self.dae = Dae(model.z, law.v, law.w, law.field, law.equations, L)
        self._c_rate = ca.jtimes(model.pure_c, model.z, law.field)
        # What a junction can ask to be zero; `watched` starts with the same rows.
        conditions = {
            "H": H,
            "switching": law.switching,
            "multiplier": law.mu,
            "c": c,
            "g": model.g,
            "entry": law.entry,
            "equations": law.equations,
            "above_min": law.u - low,
            "below_max": high - law.u,
        }
        self._conditions = Quantities(**conditions)
        switches = [model.linear[j] and j not in law.free for j in range(model.m)]
        bangs = column([law.switching[j] if bang else 0 for j, bang in enumerate(switches)])
        self.watched = Quantities(
            **conditions,
            c_rate=self._c_rate,
            control=law.u,
            switching_rate=ca.jtimes(bangs, model.z, law.field),
            slope=ca.vec(ca.jacobian(law.equations, law.v)),
            field=law.field,
            L=L,
        )
        self.along = Kernel(function([self._zv, law.w], [self.watched.stacked]))

    @cached_property
    def _of_conditions(self) -> Kernel:
        return differentiated(self._conditions.stacked, self._zv, self.law.w)

    @cached_property
    def _of_rates(self) -> Kernel:
        return differentiated(self._c_rate, self._zv, self.law.w)

    def gradients(self, zv: Array, w: Array, rates: bool = False) -> Array:
        """Return the conditions' Jacobian in zv; or with `rates`, that of the state constraints'
        derivatives in time."""
        return (self._of_rates if rates else self._of_conditions)(zv, w)[1].reshape(-1, len(zv))


@per_model
def _functions(model: Model, law: Law) -> ArcFunctions:
    return ArcFunctions(model, law)


def functions_of(model: Model, arc: Arc) -> ArcFunctions:
    return _functions(model, law_of(model, arc))


@per_model
def normal_of(model: Model, quantity: str, index: int) -> Kernel:
    """Return the kernel (x, w) -> (gradient, Hessian) of a state constraint "c" or a guard "g"."""
    hessian, gradient = ca.hessian((model.c if quantity == "c" else model.g)[index], model.x)
    return Kernel(function([model.x, constant_symbols(model)[0]], [gradient, hessian]))
