"""The user's own expressions, compiled for the check against the statement."""

import casadi as ca
import numpy as np

from ..numerics.kernels import Kernel, column, function
from ..statement.declarations import Statement
from ..statement.model import Model, per_model


class Expressions:
    """The statement's expressions, in a point `v = (states, unknowns, t)` and in its `sides`: the
    events that have happened, the seams, and the row of each table's piece."""

    def __init__(self, s: Statement) -> None:
        assert s.time
        assert s.cost
        self.statement, self.names = s, [*s.states, *s.unknowns, "t"]
        x = column([state.symbol for state in s.states.values()])
        v = column([x, *(k.symbol for k in s.unknowns.values()), s.t])
        u = column([control.symbol for control in s.controls.values()])
        theta = column([parameter.symbol for parameter in s.parameters.values()])
        seams = [event for event in s.events.values() if event.kind == "seam"]
        self.calls = [call for call in s.lookups if call.piece is not None]
        self.seams, pieces = len(seams), column([call.piece for call in self.calls])
        sides = column([*(e.indicator for e in (*map(s.events.get, s.once), *seams) if e), pieces])
        self._v, self._theta, self._sides = v, theta, sides

        if self.calls:
            self.arguments = _kernel([v, theta], [c.arguments[0] for c in self.calls])
        self.is_strict = np.array([seam.is_strict for seam in seams], bool)
        if seams:  # each guard is not negative on the side that holds the surface
            self.guards = _kernel(
                [v, theta, pieces], [column([a.guard for a in seams]) * (1 - 2 * self.is_strict)]
            )
        limits = [relation.residual for relation in s.constraints.values()]
        self.limits = [f"the constraint {name}" for name in s.constraints]
        self.is_pure = np.array([not ca.depends_on(limit, u) for limit in limits], bool)
        self.is_equality = np.array([r.equality for r in s.constraints.values()], bool)
        self.path = _kernel(
            [v, u, theta, sides],
            [s.rates[name] for name in s.states],
            [s.cost.running, *(term.integrand for term in s.integrals)],
            limits,
            [-np.inf if a.min is None else a.min for a in s.controls.values()],
            [np.inf if a.max is None else a.max for a in s.controls.values()],
        )
        self.events = {
            name: self.of_a_point(
                [0 if s.events[name].guard is None else s.events[name].guard],
                [s.events[name].reset.get(state, x[i]) for i, state in enumerate(s.states)],
            )
            for name in s.once
        }
        self._add_samples()
        self._add_ends()

    def of_a_point(self, *outputs: list[ca.SX]) -> Kernel:
        return _kernel([self._v, self._theta, self._sides], *outputs)

    def _add_samples(self) -> None:
        """Samples that have the same value, and the same event or none, share a kernel."""
        samples, groups = self.statement.samples, dict[tuple[int, str | None], list[int]]()
        for k, (_, when, value) in enumerate(samples):
            event = when if isinstance(when, str) else None
            groups.setdefault((value.element_hash(), event), []).append(k)
        self.samples = [
            (event, places, self.of_a_point([samples[places[0]].value]))
            for (_, event), places in groups.items()
        ]
        if samples:
            times = [np.nan if isinstance(when, str) else when for _, when, _ in samples]
            self.sample_times = _kernel([self._v, self._theta], times)

    def _add_ends(self) -> None:
        s, rows = self.statement, list[tuple[str, ca.SX, bool]]()
        assert s.time
        assert s.cost
        for name, state in (s.states | {"t": s.time}).items():
            if state.initial is not None:
                rows.append((f"the initial {name}", s.initial[name] - state.initial, True))
            if state.final is not None:
                rows.append((f"the final {name}", state.symbol - state.final, True))
        for name, k in s.unknowns.items():
            bounds = ((-1, k.min), (1, k.max))
            part = f"a bound of {name}"
            rows += [(part, a * (k.symbol - b), False) for a, b in bounds if b is not None]
        rows += [(f"the end condition {n}", r.residual, r.equality) for n, r in s.ends.items()]
        self.end_parts = [part for part, _, _ in rows]
        self.end_is_equality = np.array([is_equality for _, _, is_equality in rows], bool)
        first = [s.initial.get(name, ca.SX.sym(name)) for name in self.names]
        records = [*(a.symbol for a in s.samples), *(a.symbol for a in s.integrals)]
        values, residuals = column([*first, self._v, *records]), column([r for _, r, _ in rows])
        sizes = ca.SX.sym("sizes", values.numel())
        moved = ca.fabs(ca.jacobian(residuals, values)) @ sizes
        inputs = [values, sizes, self._theta, self._sides]
        self.ends = _kernel(inputs, [s.cost.terminal], [residuals], [moved])


def _kernel(inputs: list[ca.SX], *outputs: list[ca.SX]) -> Kernel:
    return Kernel(function(inputs, [column(rows) for rows in outputs]))


@per_model
def expressions_of(model: Model) -> Expressions:
    return Expressions(model.stated)
