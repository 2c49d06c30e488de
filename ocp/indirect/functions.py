"""The numerical functions of each kind of arc, built once for a model."""

from functools import cached_property

import casadi as ca

from ..numerics.flows import Flow
from ..numerics.kernels import Array, Kernel, Quantities, column, differentiated, function
from ..statement.model import Model
from ..theory.arcs import Arc
from ..theory.laws import constant_symbols, kinds, law_of


class ArcFunctions:
    def __init__(self, model: Model, arc: Arc) -> None:
        self._model, self._kinds, self.law = model, kinds(arc), law_of(model, arc)
        law = self.law
        _, bang, other = constant_symbols(model)
        # Where H is convex in a control, its two bounds compete, and the secant slope decides.
        bend = [
            ca.fmax(model.H_uu[j, j], 0) * (other[j] - bang[j]) / 2 if kind == "bang" else 0
            for j, kind in enumerate(self._kinds)
        ]
        on_arc = [model.L, model.H_u + column(bend), model.c, _concavity(model, self._kinds)]
        L, self._switching, self._c, self._concavity = ca.substitute(on_arc, [model.u], [law.u])
        self._H = ca.substitute(model.H, model.u, law.u0)
        self.flow = Flow(model.z, law.w, law.field, L)
        self.conditions = Quantities(
            H=self._H, switching=self._switching, c=model.pure_c, g=model.g, entry=law.entry
        )

    @cached_property
    def _conditions(self) -> Kernel:
        return differentiated(self.conditions.stacked, self._model.z, self.law.w)

    @cached_property
    def _c_rates(self) -> Kernel:
        z = self._model.z
        return differentiated(ca.jtimes(self._model.pure_c, z, self.law.field), z, self.law.w)

    def at_junction(self, z: Array, w: Array, rates: bool = False) -> tuple[Array, Array]:
        """`conditions`, or the constraints' time derivatives, and their Jacobian in z."""
        values, jacobian = (self._c_rates if rates else self._conditions)(z, w)
        return values, jacobian.reshape(len(values), len(z))

    def at_each(self, z: Array, w: Array) -> tuple[Array, Array]:
        """`conditions` and their Jacobian at each row of `z`."""
        values, jacobians = self._conditions.at_each(z, w)
        return values, jacobians.reshape(*values.shape, z.shape[1])

    @cached_property
    def watched(self) -> Quantities:
        model, law = self._model, self.law
        _, low, high = constant_symbols(model)  # the bounds, for a control that is not bang
        bangs = column(
            [self._switching[j] if k == "bang" else 0 for j, k in enumerate(self._kinds)]
        )
        return Quantities(
            control=law.u,
            switching=self._switching,
            switching_rate=ca.jtimes(bangs, model.z, law.field),
            above_min=law.u - low,
            below_max=high - law.u,
            c=self._c,
            c_rate=ca.jtimes(model.pure_c, model.z, law.field),
            g=model.g,
            H=self._H,
            entry=law.entry,
            eta=law.eta,
            regularity=law.regularity,
            concavity=self._concavity,
        )

    @cached_property
    def along(self) -> Kernel:
        return Kernel(function([self._model.z, self.law.w], [self.watched.stacked]))


def _concavity(model: Model, laws: tuple[str, ...]) -> ca.SX:
    """Positive where H is strictly concave in the controls that need it to be."""
    quadratic = [j for j in range(model.m) if model.degrees[j] == 2]
    coupled = [
        j for j in quadratic if any(not model.H_uu[j, k].is_zero() for k in quadratic if k != j)
    ]
    chosen = [j for j in quadratic if laws[j] != "bang" or j in coupled]
    pivots = [ca.det(-model.H_uu[chosen[:k], chosen[:k]]) for k in range(1, len(chosen) + 1)]
    return column(pivots)


def functions_of(model: Model, arc: Arc) -> ArcFunctions:
    return model.cached(("arc functions", kinds(arc)), lambda: ArcFunctions(model, arc))


def curvature(model: Model, x: Array, w: Array, row: int) -> Array:
    """The Hessian of one of the constraints, or then of the seams."""

    def build() -> Kernel:
        hessian, _ = ca.hessian(ca.vertcat(model.c, model.g)[row], model.x)
        return Kernel(function([model.x, constant_symbols(model)[0]], [hessian]))

    return model.cached(("curvature", row), build)(x, w)[0]
