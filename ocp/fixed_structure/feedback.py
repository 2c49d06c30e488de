"""Each kind of arc as a flow of the state alone."""

from functools import cached_property

import casadi as ca

from ..errors import NoLaw
from ..numerics.flows import Flow
from ..numerics.kernels import Kernel, Quantities, column, differentiated, function
from ..statement.model import Model
from ..theory.arcs import Arc
from ..theory.geometry import singular_feedback
from ..theory.laws import constant_symbols, kinds, law_of


class Feedback:
    def __init__(self, model: Model, arc: Arc) -> None:
        self._x, laws = model.x, kinds(arc)
        self._w, low, high = constant_symbols(model)  # the bounds, for a control that is not bang
        u, locus = ca.SX(low), column([])
        if "singular" in laws and laws.count("bang") == model.m - 1:
            j = laws.index("singular")
            u[j], locus = singular_feedback(model, j, low)
        else:
            u = law_of(model, arc).u
        if ca.depends_on(u, model.p):
            raise NoLaw(f"the control on the arc {arc.name} is not a function of the state alone")
        f, L, c = ca.substitute([model.f, model.L, model.c], [model.u], [u])
        self.flow = Flow(model.x, self._w, f, L)
        self.watched = Quantities(
            control=u, above_min=u - low, below_max=high - u, c=c, g=model.g, locus=locus
        )

    @cached_property
    def along(self) -> Kernel:
        return Kernel(function([self._x, self._w], [self.watched.stacked]))

    @cached_property
    def linearised(self) -> Kernel:
        return differentiated(self.watched.stacked, self._x, self._w)


def feedback_of(model: Model, arc: Arc) -> Feedback:
    return model.cached(("feedback", kinds(arc)), lambda: Feedback(model, arc))
