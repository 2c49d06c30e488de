"""Each kind of arc as a flow of the state alone."""

from functools import cached_property

import casadi as ca

from ..errors import NoLaw
from ..numerics.flows import Flow
from ..numerics.kernels import Kernel, Quantities, column, differentiated, function
from ..statement.model import Model, per_model
from ..theory.arcs import FREE, Arc, laws_of, name_of
from ..theory.brackets import singular_feedback
from ..theory.laws import constant_symbols, explicit, law_of


class Feedback:
    """An arc whose control is a function of the state. Raises `NoLaw` if it needs the costate.

    `flow` integrates it. `along` evaluates the quantities that `watched` names, from the state and
    the arc's constants, and `linearised` gives their Jacobian too. `locus` is what must be zero for
    a singular arc to be possible.
    """

    def __init__(self, model: Model, arc: Arc) -> None:
        self._x, laws = model.x, laws_of(model, arc)
        self._w, low, high = constant_symbols(model)  # the bounds, for a control that is not bang
        u, locus = ca.SX(low), column([])
        if "singular" in laws and len(arc.free) == 1:
            j = laws.index("singular")
            u[j], locus = singular_feedback(model, j, low)
        else:
            u = explicit(law_of(model, arc))[0]
        if ca.depends_on(u, model.p):
            raise NoLaw(
                f"the control on the arc {name_of(model, arc)} is not a function of the state alone"
            )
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
    return _feedback(model, arc.free, arc.limits)


@per_model
def _feedback(model: Model, free: tuple[int, ...], limits: frozenset[int]) -> Feedback:
    """Return one feedback for both bounds of a bang control, whose value is only a constant."""
    return Feedback(model, Arc(tuple(FREE if j in free else "min" for j in range(model.m)), limits))
