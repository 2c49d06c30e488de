"""A problem, validated and put in the one symbolic form that feeds every method.

Time is the last state, so the system is autonomous, its Hamiltonian is zero, and the costate of
time is minus the usual H. The cost is always minimised.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from ..errors import InputError, unknown
from ..numerics.kernels import Array, Kernel, column, function
from .problem import Problem, Statement, Variable, finite

T = TypeVar("T")
STEPS = {
    *(ca.OP_SIGN, ca.OP_COPYSIGN, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD),
    *(ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_NOT),
}
NOT_SMOOTH = {ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX, *STEPS}


@dataclass(frozen=True)
class End:
    """One row of `Model.psi`."""

    name: str
    equality: bool
    constraint: int | None = None  # the state constraint that this row applies at one end
    final: bool = True


@dataclass(frozen=True, eq=False)
class AtEnds:
    """Derivatives are in the initial and then the final (x, t)."""

    phi: float
    psi: Array
    jacobian: Array  # of psi
    gradient: Array  # of phi + multipliers . psi
    hessian: Array

    def sizes(self, x: Array) -> Array:
        """How much each end condition moves when the states move by `x`; 1 if it does not."""
        moved = np.abs(self.jacobian) @ np.tile(x, 2)
        return np.where(np.isfinite(moved) & (moved > 0), moved, 1.0)


def model_of(problem: Problem) -> "Model":
    if not isinstance(problem, Problem):
        raise InputError(f"expected an ocp.Problem, not {type(problem).__name__}")
    if not hasattr(problem._built, "model"):
        problem._built.model = Model(problem._statement)
    model: Model = problem._built.model
    return model


class Model:
    """`x' = f(x, u)`, `c <= 0` and seams `g`, with cost `phi + int L` and end conditions `psi`.

    `theta` holds the parameters, and `sigma` the side of each seam: 1 where `g >= 0`.
    """

    def __init__(self, s: Statement) -> None:
        _check_complete(s)
        assert s.time is not None
        assert s.cost is not None
        self.states, self.controls = tuple(s.states), tuple(s.controls)
        self.constraints, self.seams = tuple(s.constraints), tuple(s.seams)
        self.defaults = {name: value for name, (_, value) in s.parameters.items()}
        self.variables = {**s.states, "t": s.time}
        self.control_variables = dict(s.controls)
        self.units = {n: v.unit for n, v in (self.variables | s.controls).items() if v.unit}
        self.n, self.m = len(self.variables), len(s.controls)

        self.x = column([v.symbol for v in self.variables.values()])
        self.x0 = column([s.initial[name] for name in self.variables])
        self.u = column([v.symbol for v in s.controls.values()])
        self.p = ca.SX.sym("p", self.n)
        self.z = ca.vertcat(self.x, self.p)
        self.theta = column([symbol for symbol, _ in s.parameters.values()])
        self.sigma = column([symbol for symbol, _ in s.seams.values()])
        self.sigma0 = ca.SX.sym("sigma0", len(s.seams))
        self._check_symbols(s)

        self.sign, terminal, running = s.cost
        self.phi, self.L = self.sign * terminal, self.sign * running
        self.f = column([*(s.rates[name] for name in s.states), 1])
        self.H = ca.dot(self.p, self.f) - self.L
        self.c = column([r.residual for r in s.constraints.values()])
        self.g = column([g for _, g in s.seams.values()])
        self.equalities = np.array([r.equality for r in s.constraints.values()], bool)
        on_control = [ca.depends_on(r.residual, self.u) for r in s.constraints.values()]
        self.mixed = np.array(on_control, bool) | self.equalities
        self.ends, self.psi = self._end_conditions(s)
        self._cache: dict[Hashable, Any] = {}

    def cached(self, key: Hashable, build: Callable[[], T]) -> T:
        """What `build` returns, built once for this model."""
        if key not in self._cache:
            self._cache[key] = build()
        built: T = self._cache[key]
        return built

    def values(self, parameters: Mapping[str, float] | None) -> Array:
        """`theta`: the declared values, with `parameters` in place of some."""
        merged = dict(self.defaults)
        for name, value in (parameters or {}).items():
            if name not in merged:
                raise InputError(unknown("parameter", name, merged))
            merged[name] = finite(value, f"parameter {name}")
        return np.array(list(merged.values()), float)

    def named(self, theta: Array) -> dict[str, float]:
        return dict(zip(self.defaults, theta.tolist(), strict=True))

    def bounds(self, theta: Array) -> tuple[Array, Array]:
        """The least and greatest controls."""
        low, high = self._bounds(theta)
        return low, high

    def fixed_ends(self, theta: Array) -> tuple[Array, Array]:
        """The initial and final states and time, with NaN where they are free."""
        start, end = self._fixed_ends(theta)
        return start, end

    @cached_property
    def _bounds(self) -> Kernel:
        return self._lows_and_highs(self.control_variables, np.inf)

    @cached_property
    def _fixed_ends(self) -> Kernel:
        return self._lows_and_highs(self.variables, np.nan)

    def _lows_and_highs(self, variables: Mapping[str, Variable], absent: float) -> Kernel:
        low = column([-absent if v.low is None else v.low for v in variables.values()])
        high = column([absent if v.high is None else v.high for v in variables.values()])
        return Kernel(function([self.theta], [low, high]))

    @cached_property
    def point(self) -> Kernel:
        """(x, u, theta, sigma) -> f, L, c, g."""
        inputs = [self.x, self.u, self.theta, self.sigma]
        return Kernel(function(inputs, [self.f, self.L, self.c, self.g]))

    @cached_property
    def gradients(self) -> Kernel:
        """(x, u, theta, sigma) -> the flat row-major Jacobians in (x, u) of f, L, c and g."""
        xu = ca.vertcat(self.x, self.u)
        rows = [ca.vec(ca.jacobian(e, xu).T) for e in (self.f, self.L, self.c, self.g)]
        return Kernel(function([self.x, self.u, self.theta, self.sigma], rows))

    @cached_property
    def pure_c(self) -> ca.SX:
        """`c`, with 0 for each constraint that is not an inequality of the state alone."""
        return column([0 if mixed else self.c[i] for i, mixed in enumerate(self.mixed)])

    @cached_property
    def H_x(self) -> ca.SX:
        return ca.gradient(self.H, self.x)

    @cached_property
    def H_u(self) -> ca.SX:
        return ca.gradient(self.H, self.u)

    @cached_property
    def H_uu(self) -> ca.SX:
        return ca.jacobian(self.H_u, self.u)

    @cached_property
    def degrees(self) -> tuple[int, ...]:
        """How each control enters H: 1 linearly, 2 quadratically, 3 otherwise."""
        smooth = self.H.is_smooth() and self.H_u.is_smooth()

        def degree(j: int) -> int:
            if not smooth and self.has_kink_in(j):
                return 3
            if not ca.depends_on(self.H_u[j], self.u):
                return 1
            return 3 if self.H_uu[j, j].is_zero() or ca.depends_on(self.H_uu[j, :], self.u) else 2

        return tuple(map(degree, range(self.m)))

    def has_kink_in(self, j: int) -> bool:
        """Derivatives miss a kink: to them `abs(u)` is linear."""
        return _applies(NOT_SMOOTH, self.H, self.u[j])

    @cached_property
    def has_step(self) -> bool:
        """Whether the rates or the running cost may jump with the states, other than at a seam."""
        return _applies(STEPS, self.H, self.x[:-1])

    def at_ends(
        self,
        first: Array,
        last: Array,
        theta: Array,
        sigma: Array,
        multipliers: Array | None = None,
    ) -> AtEnds:
        """From the two ends, which start with (x, t). `sigma` has rows of sides."""
        both = np.concatenate([first[: self.n], last[: self.n]])
        weights = np.zeros(len(self.ends)) if multipliers is None else multipliers
        phi, psi, jacobian, gradient, hessian = self._at_ends(
            both, theta, sigma[0], sigma[-1], weights
        )
        return AtEnds(float(phi[0]), psi, jacobian.reshape(-1, 2 * self.n), gradient, hessian)

    @cached_property
    def _at_ends(self) -> Kernel:
        both = ca.vertcat(self.x0, self.x)
        multipliers = ca.SX.sym("lambda", len(self.ends))
        hessian, gradient = ca.hessian(self.phi + ca.dot(multipliers, self.psi), both)
        outputs = [self.phi, self.psi, ca.vec(ca.jacobian(self.psi, both).T), gradient, hessian]
        return Kernel(function([both, self.theta, self.sigma0, self.sigma, multipliers], outputs))

    def _end_conditions(self, s: Statement) -> tuple[tuple[End, ...], ca.SX]:
        rows: list[tuple[End, ca.SX]] = []
        for name, v in self.variables.items():
            label = "time" if name == "t" else name
            if v.low is not None:
                rows.append((End(f"initial {label}", True, final=False), s.initial[name] - v.low))
            if v.high is not None:
                rows.append((End(f"final {label}", True), v.symbol - v.high))
        rows += [(End(name, r.equality), r.residual) for name, r in s.ends.items()]
        now, start = ca.vertcat(self.x, self.sigma), ca.vertcat(self.x0, self.sigma0)
        for i, (name, r) in enumerate(s.constraints.items()):
            if not self.mixed[i]:
                at_start = ca.substitute(r.residual, now, start)
                rows.append((End(f"{name} at the start", False, i, final=False), at_start))
                rows.append((End(f"{name} at the end", False, i), r.residual))
        return tuple(end for end, _ in rows), column([row for _, row in rows])

    def _check_symbols(self, s: Statement) -> None:
        assert s.cost is not None
        fixed = {f"an end or bound of {n}": (v.low, v.high) for n, v in self.variables.items()}
        fixed |= {f"a bound of {n}": (v.low, v.high) for n, v in s.controls.items()}
        guesses = {f"the guess for {n}": v.guess for n, v in (self.variables | s.controls).items()}
        running = {f"the rate of {n}": (e,) for n, e in s.rates.items()}
        running |= {f"constraint {n}": (r.residual,) for n, r in s.constraints.items()}
        running["the running cost"] = (s.cost[2],)
        terminal = {f"end condition {n}": (r.residual,) for n, r in s.ends.items()}
        terminal["the terminal cost"] = (s.cost[1],)
        seams = {f"seam {n}": (g,) for n, (_, g) in s.seams.items()}
        rules: list[tuple[Mapping[str, tuple[Any, ...]], list[ca.SX], str]] = [
            (fixed, [], "parameters; for more, use a constraint or an end condition"),
            (guesses, [s.t], "t and parameters"),
            (running, [self.x, self.u, self.sigma], "this problem's states, controls, t, seams"),
            (terminal, [self.x0, self.x, self.sigma], "states, t and their initial values"),
            (seams, [self.x], "states, t and parameters"),
        ]
        for group, symbols, expected in rules:
            allowed = {v.element_hash() for v in ca.symvar(column([self.theta, *symbols]))}

            def strangers(items: Any, allowed: set[int] = allowed) -> list[str]:
                found = ca.symvar(column([e for e in items if e is not None]))
                return [v.name() for v in found if v.element_hash() not in allowed]

            if strangers(e for items in group.values() for e in items):
                what, names = next((k, n) for k, v in group.items() if (n := strangers(v)))
                raise InputError(f"{what} uses {', '.join(names)}, but may use only {expected}")


def _applies(operations: set[int], expression: ca.SX, symbols: ca.SX) -> bool:
    """Whether one of `operations` is applied to anything that depends on `symbols`."""
    leaves = ca.symvar(expression)
    f = ca.Function("f", leaves, [expression])
    depends: dict[int, bool] = {}
    for k in range(f.n_instructions()):
        op, inputs = f.instruction_id(k), f.instruction_input(k)
        if op == ca.OP_OUTPUT:
            continue
        if op == ca.OP_INPUT:
            hit = ca.depends_on(leaves[inputs[0]], symbols)
        else:
            hit = any(depends[i] for i in inputs)
        if hit and op in operations:
            return True
        depends[f.instruction_output(k)[0]] = hit
    return False


def _check_complete(s: Statement) -> None:
    if not s.states or not s.controls:
        raise InputError("a problem needs at least one state and one control")
    if missing := [name for name in s.states if name not in s.rates]:
        raise InputError(f"state {missing[0]} has no rate; give it with dynamics({missing[0]}=...)")
    if s.time is None:
        raise InputError('the problem has no final time; call time(final=...), a value or "free"')
    if s.cost is None:
        raise InputError("the problem has no cost; call minimize or maximize")
