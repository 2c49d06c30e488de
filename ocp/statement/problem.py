"""The statement of an optimal control problem."""

import io
import math
import pickle
import threading
from collections.abc import Callable, Collection, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import casadi as ca

from ..errors import InputError, unknown
from ..numerics.kernels import Expression
from . import arguments as given
from .arguments import (
    Size,
    component_names,
    components,
    finite_number,
    scalar,
    shape_as_given,
    shaped,
)
from .declarations import (
    ARC_NAMES,
    Control,
    Cost,
    Event,
    Integral,
    Parameter,
    Sample,
    State,
    Statement,
    unused_name,
)
from .lookups import looked_up
from .serialization import deserialized, serialized
from .tables import table_of


class Problem:
    """An optimal control problem, stated with CasADi expressions.

    Declare states, controls and parameters, which return symbols; then give `dynamics`, `time`
    and `minimize` or `maximize`. Wherever a number goes, an expression in the parameters may.

    >>> cart = ocp.Problem()
    >>> x = cart.state("x", initial=-1, final=0)
    >>> v = cart.state("v", initial=0, final=0)
    >>> u = cart.control("u", min=-1, max=1)
    >>> cart.dynamics(x=v, v=u)
    >>> cart.time(final="free")
    >>> cart.minimize(terminal=cart.t)
    >>> ocp.solve(cart).structure
    ('max', 'min')
    """

    def __init__(self) -> None:
        self._statement = Statement()
        self._built = threading.local()  # functions own buffers, so each thread builds its own

    @property
    def t(self) -> ca.SX:
        """Time. In a terminal cost or an end condition it is the final time."""
        return self._statement.t

    def state(
        self,
        name: str,
        *,
        initial: Expression = "free",
        final: Expression = "free",
        min: Expression = None,
        max: Expression = None,
        guess: Expression = None,
        unit: str = "",
        size: Size = None,
    ) -> ca.SX:
        """Declare a state and return its symbol.

        `initial` and `final` are values or "free". `min` and `max` add the constraints
        `NAME_min` and `NAME_max`. `guess` is a value, an expression in `t`, or values spread
        evenly over time. `unit` labels figures.

        With a `size` it is a column, or with two a matrix, of the states `NAME[0]` and so on.
        Each option is then one value for all, or one for each.
        """
        if size is not None:
            options = {"initial": initial, "final": final, "min": min, "max": max, "guess": guess}
            return self._several(self.state, name, size, unit=unit, **options)
        symbol = self._symbol(name)
        ends = given.end(initial, f"initial {name}"), given.end(final, f"final {name}")
        self._edit().states[name] = State(symbol, *ends, given.guess(guess, name), unit)
        self._statement.initial[name] = ca.SX.sym(f"initial({name})")
        if (low := given.bound(min, -math.inf, f"min of {name}")) is not None:
            self._derived_constraint(f"{name}_min", symbol >= low)
        if (high := given.bound(max, math.inf, f"max of {name}")) is not None:
            self._derived_constraint(f"{name}_max", symbol <= high)
        return symbol

    def control(
        self,
        name: str,
        *,
        min: Expression = None,
        max: Expression = None,
        guess: Expression = None,
        unit: str = "",
        size: Size = None,
    ) -> ca.SX:
        """Declare a control, unbounded unless `min` or `max` is given, and return its symbol.

        A bound may differ across events and seams. The other options are those of `state`.
        """
        if size is not None:
            return self._several(self.control, name, size, min=min, max=max, guess=guess, unit=unit)
        self._edit().controls[name] = control = self._bounded(name, min, max, guess, unit)
        return control.symbol

    def unknown(
        self,
        name: str,
        *,
        min: Expression = None,
        max: Expression = None,
        guess: Expression = None,
        unit: str = "",
        size: Size = None,
    ) -> ca.SX:
        """Declare a constant that is optimised, and return its symbol. Its value will be in
        `Solution.unknowns`."""
        if size is not None:
            return self._several(self.unknown, name, size, min=min, max=max, guess=guess, unit=unit)
        if len((unknown := self._bounded(name, min, max, guess, unit)).guess) > 1:
            raise InputError(f"the guess for {name} has {len(unknown.guess)} values; expected one")
        self._edit().unknowns[name] = unknown
        return unknown.symbol

    def _bounded(self, name: str, min: Any, max: Any, guess: Any, unit: str) -> Control:
        low = given.bound(min, -math.inf, f"min of {name}")
        high = given.bound(max, math.inf, f"max of {name}")
        return Control(self._symbol(name), low, high, given.guess(guess, name), unit)

    def _several(
        self, declare: Callable[..., ca.SX], name: str, size: Size, **options: Any
    ) -> ca.SX:
        self._symbol(name)
        shape = given.shape_of(size, name)
        each = {key: components(v, shape, f"the {key} of {name}") for key, v in options.items()}
        symbols = [
            declare(component, **{key: values[k] for key, values in each.items()})
            for k, component in enumerate(component_names(name, shape))
        ]
        self._statement.shapes[name] = shape
        return shaped(symbols, shape)

    def parameter(self, name: str, value: float) -> ca.SX:
        """Declare a number that `parameters=`, `follow` and `sweep` can change with no rebuild."""
        symbol = self._symbol(name)
        self._edit().parameters[name] = Parameter(symbol, finite_number(value, f"parameter {name}"))
        return symbol

    def seam(self, name: str, region: Expression) -> ca.SX:
        """Declare a surface across which the dynamics, running cost or constraints change.

        `region` is an inequality in the states and time, such as `h >= 11000`. The symbol that
        is returned is 1 inside it and 0 outside: use it in `casadi.if_else` or as a factor.
        """
        symbol = self._symbol(name)
        relation = given.relation(region, f"seam {name}")
        if relation.equality:
            raise InputError(f"seam {name} is an equality; give one side of it, such as x >= 1")
        self._edit().events[name] = Event(
            symbol, -relation.residual, is_strict=region.op() == ca.OP_LT
        )
        return symbol

    def event(
        self,
        name: str,
        *,
        time: Expression = None,
        when: Expression = None,
        set: Mapping[str, Expression] | None = None,
        guess: Expression = None,
    ) -> ca.SX:
        """Declare something that happens once, after the events that are already declared.

        It happens at a given `time`, `when` an equation such as `m == 0.6` holds, or with neither
        at the best time. `guess` is a guess of that time. `set` gives the states that jump, by
        name, in the values just before. The symbol that is returned is 0 before it and 1 after.
        """
        symbol, guard = self._symbol(name), None
        if time is not None and when is not None:
            raise InputError(f"event {name} has both time and when; keep one")
        if time is not None:
            guard = self.t - scalar(time, f"the time of event {name}")
        elif when is not None:
            if not (relation := given.relation(when, f"event {name}")).equality:
                raise InputError(f"event {name} needs an equation, such as x == 1; or use a seam")
            guard = relation.residual
        if not isinstance(set, Mapping | None):
            raise InputError(f'event {name}: set must give values by name, as in {{"x": x / 2}}')
        reset = self._by_state(set or {}, f"event {name}", "the new value of")
        about = None if guess is None else scalar(guess, f"the guess for event {name}")
        self._edit().events[name] = Event(symbol, guard, reset, "once", about)
        return symbol

    def table(
        self,
        name: str,
        x: Any,
        y: Any,
        z: Any = None,
        *,
        kind: str | None = None,
        file: str | PathLike[str] | None = None,
    ) -> Callable[..., ca.SX]:
        """Declare a table, and return it as a function of expressions.

        `y[i]` is its value at `x[i]`. The `kind` is "linear" (the default), "step" or "cubic". With
        `z` it is cubic in two variables, and `z[i][j]` is its value at `x[i]`, `y[j]`. With a CSV
        `file`, `x`, `y` and `z` name its columns.
        """
        self._symbol(name)
        if not isinstance(file, str | PathLike | None):
            raise InputError(f"the file of table {name} is {file!r}; expected a path")
        table = table_of(name, x, y, z, kind, None if file is None else Path(file))
        self._edit().tables[name] = table
        return lambda *arguments: looked_up(self._edit(), table, arguments)

    def dynamics(self, /, **rates: Expression) -> None:
        """Give the time derivative of states, by name."""
        self._edit().rates |= self._by_state(rates, "dynamics", "the rate of")

    def _by_state(self, values: Mapping[str, Any], where: str, what: str) -> dict[str, ca.SX]:
        s, found = self._statement, {}
        for key, value in values.items():
            for name, entry in self._each(str(key), value, s.shapes.get(str(key), ()), what):
                if name not in s.states:
                    raise InputError(f"{where}: " + unknown("state", name, s.states))
                found[name] = scalar(entry, f"{what} {name}")
        return found

    @staticmethod
    def _each(name: str, value: Any, shape: tuple[int, ...], what: str) -> list[tuple[str, Any]]:
        if not shape:
            return [(name, value)]
        parts = components(value, shape, f"{what} {name}")
        return list(zip(component_names(name, shape), parts, strict=True))

    def constraint(self, name: str, relation: Expression) -> None:
        """Require a relation, such as `v <= v_max`, at all times. Its arcs are called `name`.

        A relation between vectors makes the constraints `NAME[0]` and so on.
        """
        if isinstance(name, str) and name in ARC_NAMES:
            raise InputError(f"a constraint cannot be called {name!r}, which names a kind of arc")
        s = self._edit()
        if isinstance(name, str) and name in s.derived:  # the user's own name comes first
            other = unused_name(name, s.constraints)
            s.constraints = {other if n == name else n: r for n, r in s.constraints.items()}
            s.derived = s.derived - {name} | {other}
        self._relate(s.constraints, name, relation, "constraint")

    def _derived_constraint(self, name: str, relation: ca.SX) -> None:
        """Add one that the user did not name. It gives way to any that the user names alike."""
        name = unused_name(name, self._statement.constraints)
        self.constraint(name, relation)
        self._statement.derived.add(name)

    def end_condition(self, name: str, relation: Expression) -> None:
        """Require an equality or inequality of the final states and time. It may also use what
        `initial`, `at` and `integral` return."""
        self._relate(self._edit().ends, name, relation, "end condition")

    def _relate(self, group: dict[str, Any], name: str, relation: Expression, what: str) -> None:
        self._check_name(name, group)
        for label, one in self._each(name, relation, shape_as_given(relation), what):
            self._check_name(label, group)
            group[label] = given.relation(one, f"{what} {label}")

    def initial(self, variable: ca.SX) -> ca.SX:
        """Return the initial value of a state or of `t`, for an end condition or the terminal
        cost."""
        if shape := shape_as_given(variable):
            return shaped([*map(self.initial, components(variable, shape, ""))], shape)
        symbols = {"t": self.t} | {n: s.symbol for n, s in self._statement.states.items()}
        for name, symbol in symbols.items():
            if isinstance(variable, ca.SX) and ca.is_equal(variable, symbol):
                return self._statement.initial[name]
        raise InputError(f"initial() takes a state or t, not {variable}")

    def integral(self, integrand: Expression) -> ca.SX:
        """Return an integral over the whole horizon, for an end condition or the terminal cost."""
        if shape := shape_as_given(integrand):
            return shaped([*map(self.integral, components(integrand, shape, ""))], shape)
        expression, integrals = scalar(integrand, "an integrand"), self._edit().integrals
        if not (known := [a for a in integrals if ca.is_equal(a.integrand, expression, 20)]):
            integrals += (known := [Integral(ca.SX.sym("integral()"), expression)])
        return known[0].symbol

    def at(self, when: Expression, value: Expression) -> ca.SX:
        """Return an expression in the states at a time, or just before an event, for an end
        condition or the terminal cost. An event is given by its symbol or its name."""
        if shape := shape_as_given(value):
            return shaped(
                [self.at(when, component) for component in components(value, shape, "")], shape
            )
        events = {name: e for name, e in self._statement.events.items() if e.kind == "once"}
        if isinstance(when, str) and when not in events:
            raise InputError("at(): " + unknown("event", when, events))
        if not isinstance(when, str):
            when = scalar(when, "the time of at()")
            when = next((n for n, e in events.items() if ca.is_equal(when, e.indicator)), when)
        sample = Sample(ca.SX.sym("at()"), when, scalar(value, "the value of at()"))
        self._edit().samples.append(sample)
        return sample.symbol

    def time(
        self,
        *,
        initial: Expression = 0,
        final: Expression,
        guess: Expression = None,
        unit: str = "",
    ) -> None:
        """Set the initial and final times, each a value or "free"; `guess` is a final time."""
        ends = given.end(initial, "the initial time"), given.end(final, "the final time")
        self._edit().time = State(self.t, *ends, given.guess(guess, "the final time"), unit)

    def minimize(self, *, terminal: Expression = None, running: Expression = None) -> None:
        """Minimise `terminal`, taken at the final time, plus the integral of `running`.

        A later call of this or of `maximize` replaces the whole cost.
        """
        self._set_cost(1.0, terminal, running)

    def maximize(self, *, terminal: Expression = None, running: Expression = None) -> None:
        """Maximise `terminal`, taken at the final time, plus the integral of `running`."""
        self._set_cost(-1.0, terminal, running)

    def _set_cost(self, sign: float, terminal: Expression, running: Expression) -> None:
        if terminal is None and running is None:
            raise InputError("the cost is empty; give terminal, running or both")
        self._edit().cost = Cost(
            sign,
            scalar(0 if terminal is None else terminal, "the terminal cost"),
            scalar(0 if running is None else running, "the running cost"),
        )

    def _edit(self) -> Statement:
        self._built = threading.local()
        return self._statement

    def _symbol(self, name: str) -> ca.SX:
        s = self._statement
        groups = s.states, s.controls, s.parameters, s.events, s.unknowns, s.tables, s.shapes
        for taken in (["t"], *groups):
            self._check_name(name, taken)
        return ca.SX.sym(name)

    @staticmethod
    def _check_name(name: str, taken: Collection[str]) -> None:
        if not isinstance(name, str) or not name:
            raise InputError(f"a name must be text, not {name!r}")
        if name in taken:
            raise InputError(f"the name {name!r} is already in use; choose another")

    def __repr__(self) -> str:
        s = self._statement
        parts: dict[str, Any] = {
            "states": s.states,
            "controls": s.controls,
            "unknowns": s.unknowns,
            "constraints": s.constraints,
        }
        return "Problem(" + "; ".join(f"{k}: {', '.join(v)}" for k, v in parts.items() if v) + ")"

    # SX does not pickle. Serialising all expressions together keeps their symbols shared.
    def __getstate__(self) -> tuple[bytes, str]:
        expressions: list[ca.SX] = []

        class Pickler(pickle.Pickler):
            def persistent_id(self, item: Any) -> int | None:
                if not isinstance(item, ca.SX):
                    return None
                expressions.append(item)
                return len(expressions) - 1

        stream = io.BytesIO()
        Pickler(stream).dump(self._statement)
        return stream.getvalue(), serialized(expressions)

    def __setstate__(self, state: tuple[bytes, str]) -> None:
        expressions = deserialized(state[1])

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, index: int) -> ca.SX:
                return expressions[index]

        self._statement = Unpickler(io.BytesIO(state[0])).load()
        self._built = threading.local()
