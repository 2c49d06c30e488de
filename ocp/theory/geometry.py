"""Brackets, control laws, the order of a constraint, and the kind of a switching point."""

from collections.abc import Mapping
from itertools import product
from typing import TYPE_CHECKING, Literal

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, SolveError, unknown
from ..numerics import tolerances
from ..numerics.kernels import Array, Kernel, column, function
from ..statement.instance import Instance, instance_of
from ..statement.problem import Problem
from .arcs import arc_named
from .brackets import lie_bracket, poisson_bracket, singular_feedback
from .laws import explicit, law_of

if TYPE_CHECKING:
    from ..result.solution import Solution

Kind = Literal["ordinary", "hyperbolic", "parabolic", "elliptic"]
BOX_POINTS = 20_000  # at which a constraint's order is tested: 27 a side in three dimensions


class Geometry:
    """The geometry of a problem whose one control enters linearly: `x' = F0 + u F1`.

    Methods return CasADi expressions in the problem's own symbols and in the costate `p`;
    `evaluate` turns them into numbers. Brackets are named by their indices, as in the
    literature: "01" is [F0, F1], and "101" is [F1, [F0, F1]].
    """

    def __init__(self, problem: Problem, *, parameters: Mapping[str, float] | None = None) -> None:
        self._instance = instance_of(problem, parameters)
        self._model = model = self._instance.model
        if model.linear.tolist() != [True]:
            raise InputError("Geometry needs exactly one control, which enters linearly")
        self.x, self.p = model.x[:-1], model.p[:-1]

    def F(self, indices: str) -> ca.SX:
        """Return a vector field or Lie bracket, with `[F0, F1] = F1' F0 - F0' F1`."""
        model = self._model
        fields = {"0": ca.substitute(model.f, model.u, 0), "1": ca.jacobian(model.f, model.u)}
        result = fields[_checked(indices)[-1]]
        for index in reversed(indices[:-1]):
            result = lie_bracket(fields[index], result, model.x)
        return result[:-1]

    def H(self, indices: str) -> ca.SX:
        """Return a Hamiltonian or Poisson bracket, where `H = p.f - L = H0 + u H1`."""
        model = self._model
        lifts = {"0": ca.substitute(model.H, model.u, 0), "1": model.H_u}
        result = lifts[_checked(indices)[-1]]
        for index in reversed(indices[:-1]):
            result = poisson_bracket(lifts[index], result, model.z)
        return ca.substitute(result, model.p[-1], 0)

    def singular_control(self) -> ca.SX:
        """Return `-H001 / H101`, in the state and the costate."""
        return self._law("singular")[0]

    def singular_feedback(self) -> ca.SX:
        """Return the singular control in the state alone: `-D001 / D101` in three dimensions."""
        return singular_feedback(self._model, 0, ca.SX(1, 1))[0]

    def boundary_control(self, constraint: str) -> ca.SX:
        """Return the control that holds a first-order constraint: `-(F0.c) / (F1.c)`."""
        self._constraint(constraint)
        return self._law(constraint)[0]

    def boundary_multiplier(self, constraint: str) -> ca.SX:
        """Return the multiplier on its boundary arc: `eta = H01 / (F1.c)`."""
        self._constraint(constraint)
        return self._law(constraint)[1]

    def evaluate(
        self, expression: ca.SX, state: ArrayLike, costate: ArrayLike | None = None, t: float = 0.0
    ) -> Array:
        """Return an expression's value at one point; a scalar comes as an array with no axis."""
        model = self._model
        if costate is None and ca.depends_on(expression, model.p):
            raise InputError("this expression needs a costate")
        x, p = np.ravel(state), np.zeros(model.n - 1) if costate is None else np.ravel(costate)
        if not len(x) == len(p) == model.n - 1:
            raise InputError(f"expected one value for each of {', '.join(model.states)}")
        z = np.concatenate([x, [t], p, [0]])
        return self._kernel(expression)(z, self._instance.theta)[0].squeeze()

    def order(self, constraint: str, box: Mapping[str, tuple[float, float]]) -> int:
        """Return the order m of a constraint, if `F1.(F0^(m-1).c)` has one sign on a box of states.

        `box` gives the range of each state, or of `t`, that this involves. The sign is tested on
        a dense grid, which is evidence and not proof. Raises `SolveError` where it fails.
        """
        model, c = self._model, self._constraint(constraint)
        for name in box:
            if name not in model.variables:
                raise InputError("box: " + unknown("state", name, model.variables))
        side = max(2, int(BOX_POINTS ** (1 / max(len(box), 1))))
        axes = [
            np.linspace(*box[name], side) if name in box else [np.nan] for name in model.variables
        ]
        points = np.array(list(product(*axes, *[[0.0]] * model.n)))
        for order in range(model.n + 1):
            (gain,) = self._kernel(ca.substitute(ca.jacobian(c, model.u), model.u, 0)).at_each(
                points, self._instance.theta
            )
            if np.isnan(gain).any():
                raise InputError(
                    f"the order of {constraint} is not defined on all of the box; give each "
                    "state's range"
                )
            if gain.min() > 0 or gain.max() < 0:
                return order
            if gain.any():
                at = zip(model.variables, points[np.abs(gain).argmin()], strict=False)
                where = ", ".join(f"{name} = {value:.6g}" for name, value in at if name in box)
                raise SolveError(
                    f"{constraint} has no single order on the box: the control loses its effect "
                    f"near {where}"
                )
            c = ca.jtimes(c, model.x, model.f)
        raise SolveError(f"the control has no effect on {constraint}")

    def switch_kind(self, solution: "Solution", t: float) -> Kind:
        """Return the kind of the switching point of an extremal at time `t`; see `kind_at`."""
        return self._kind(
            np.r_[solution.state(t), t, solution.costate(t), 0],
            self._instance.changed(solution.parameters),
            solution.times[-1] - solution.times[0],
        )

    def kind_at(self, state: ArrayLike, costate: ArrayLike, t: float = 0.0) -> Kind:
        """Return the kind of a point where H1 = 0.

        It is ordinary if H01 is not 0. Otherwise the signs of `H001 + u H101` at the least and
        greatest u decide: hyperbolic for (-, +), elliptic for (+, -), parabolic if they agree.
        """
        self.evaluate(self.H("1"), state, costate, t)
        return self._kind(np.r_[np.ravel(state), t, np.ravel(costate), 0], self._instance, 1.0)

    def _kind(self, z: Array, instance: Instance, horizon: float) -> Kind:
        brackets = column([self.H(indices) for indices in ("1", "01", "001", "101")])
        H1, H01, H001, H101 = self._kernel(brackets)(z, instance.theta)[0]
        low, high = (H001 + bound[0] * H101 if H101 else H001 for bound in instance.bounds)
        bend = abs(H001) + abs(H101) if np.isinf([low, high]).any() else max(abs(low), abs(high))
        if abs(H1) > tolerances.SWITCH * horizon * (abs(H01) + horizon * bend):
            raise InputError(f"this is not a switching point: H1 is {H1:.6g}, not 0")
        if abs(H01) > tolerances.SWITCH * horizon * bend:
            return "ordinary"
        if low == 0 or high == 0:
            raise SolveError("the switching point is degenerate: the contact has order above two")
        return "parabolic" if low * high > 0 else "hyperbolic" if high > 0 else "elliptic"

    def _law(self, name: str) -> tuple[ca.SX, ca.SX]:
        u, mu = explicit(law_of(self._model, arc_named(self._model, [name])))
        return u, ca.sum1(mu)

    def _constraint(self, name: str) -> ca.SX:
        if name not in self._model.constraints:
            raise InputError(unknown("constraint", name, self._model.constraints))
        return self._model.c[self._model.constraints.index(name)]

    def _kernel(self, expression: ca.SX) -> Kernel:
        model = self._model
        if not model.timeline.is_seam.all():
            raise InputError("Geometry takes seams, but no events and no tables in time")
        if model.events:
            expression = ca.substitute(expression, model.sigma, model.g >= 0)
        return Kernel(function([model.z, model.theta], [expression]))


def _checked(indices: str) -> str:
    if not isinstance(indices, str) or not indices or set(indices) - {"0", "1"}:
        raise InputError(f"a bracket is named by 0s and 1s, such as '101', not {indices!r}")
    return indices
