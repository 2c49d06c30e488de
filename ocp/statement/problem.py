"""The statement of an optimal control problem."""

import io
import math
import numbers
import pickle
import threading
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from ..errors import InputError, unknown
from ..numerics.kernels import Expression
from .declarations import (
    ARC_NAMES,
    Control,
    Cost,
    Event,
    Parameter,
    Relation,
    State,
    Statement,
)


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
    ) -> ca.SX:
        """Declare a state and return its symbol.

        `initial` and `final` are values or "free". `min` and `max` add the constraints
        `NAME_min` and `NAME_max`. `guess` is a value, an expression in `t`, or values spread
        evenly over time. `unit` labels figures.
        """
        symbol = self._symbol(name)
        ends = _end(initial, f"initial {name}"), _end(final, f"final {name}")
        self._edit().states[name] = State(symbol, *ends, _guess(guess, name), unit)
        self._statement.initial[name] = ca.SX.sym(f"initial({name})")
        if (low := _bound(min, -math.inf, f"min of {name}")) is not None:
            self.constraint(f"{name}_min", symbol >= low)
        if (high := _bound(max, math.inf, f"max of {name}")) is not None:
            self.constraint(f"{name}_max", symbol <= high)
        return symbol

    def control(
        self,
        name: str,
        *,
        min: Expression = None,
        max: Expression = None,
        guess: Expression = None,
        unit: str = "",
    ) -> ca.SX:
        """Declare a control, unbounded unless `min` or `max` is given, and return its symbol."""
        symbol = self._symbol(name)
        bounds = _bound(min, -math.inf, f"min of {name}"), _bound(max, math.inf, f"max of {name}")
        self._edit().controls[name] = Control(symbol, *bounds, _guess(guess, name), unit)
        return symbol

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
        relation = _relation(region, f"seam {name}")
        if relation.equality:
            raise InputError(f"seam {name} is an equality; give one side of it, such as x >= 1")
        self._edit().events[name] = Event(symbol, -relation.residual)
        return symbol

    def dynamics(self, /, **rates: Expression) -> None:
        """Give the time derivative of states, by name."""
        for name, rate in rates.items():
            if name not in self._statement.states:
                raise InputError("dynamics: " + unknown("state", name, self._statement.states))
            self._edit().rates[name] = _scalar(rate, f"the rate of {name}")

    def constraint(self, name: str, relation: Expression) -> None:
        """Require a relation, such as `v <= v_max`, at all times. Its arcs are called `name`."""
        if name in ARC_NAMES:
            raise InputError(f"a constraint cannot be called {name!r}, which names a kind of arc")
        self._check_name(name, [*self._statement.constraints])
        self._edit().constraints[name] = _relation(relation, f"constraint {name}")

    def end_condition(self, name: str, relation: Expression) -> None:
        """Require an equality or inequality of the final states and time, and of `initial` ones."""
        self._check_name(name, [*self._statement.ends])
        self._edit().ends[name] = _relation(relation, f"end condition {name}")

    def initial(self, variable: ca.SX) -> ca.SX:
        """The initial value of a state or of `t`, for an end condition or the terminal cost."""
        symbols = {"t": self.t} | {n: s.symbol for n, s in self._statement.states.items()}
        for name, symbol in symbols.items():
            if isinstance(variable, ca.SX) and ca.is_equal(variable, symbol):
                return self._statement.initial[name]
        raise InputError(f"initial() takes a state or t, not {variable}")

    def time(
        self,
        *,
        initial: Expression = 0,
        final: Expression,
        guess: Expression = None,
        unit: str = "",
    ) -> None:
        """Set the initial and final times, each a value or "free"; `guess` is a final time."""
        ends = _end(initial, "the initial time"), _end(final, "the final time")
        self._edit().time = State(self.t, *ends, _guess(guess, "the final time"), unit)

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
            _scalar(0 if terminal is None else terminal, "the terminal cost"),
            _scalar(0 if running is None else running, "the running cost"),
        )

    def _edit(self) -> Statement:
        self._built = threading.local()
        return self._statement

    def _symbol(self, name: str) -> ca.SX:
        s = self._statement
        self._check_name(name, ["t", *s.states, *s.controls, *s.parameters, *s.events])
        return ca.SX.sym(name)

    @staticmethod
    def _check_name(name: str, taken: Sequence[str]) -> None:
        if not isinstance(name, str) or not name:
            raise InputError(f"a name must be text, not {name!r}")
        if name in taken:
            raise InputError(f"the name {name!r} is already in use; choose another")

    def __repr__(self) -> str:
        s = self._statement
        parts: dict[str, Any] = {
            "states": s.states,
            "controls": s.controls,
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

        stream, serializer = io.BytesIO(), ca.StringSerializer()
        Pickler(stream).dump(self._statement)
        serializer.pack(expressions)
        return stream.getvalue(), serializer.encode()

    def __setstate__(self, state: tuple[bytes, str]) -> None:
        expressions = ca.StringDeserializer(state[1]).unpack()

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, index: int) -> ca.SX:
                return expressions[index]

        self._statement = Unpickler(io.BytesIO(state[0])).load()
        self._built = threading.local()


def finite_number(value: object, what: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{what} is {value!r}; expected a finite number")
    return float(value)


def _scalar(value: Expression, what: str) -> ca.SX:
    if isinstance(value, ca.SX | ca.DM):
        if value.numel() != 1:
            raise InputError(f"{what} has {value.numel()} elements; expected one")
        return ca.densify(ca.SX(value))
    if isinstance(value, numbers.Real) and math.isnan(value):
        raise InputError(f"{what} is NaN; on symbols, use casadi's functions and not math's")
    if not isinstance(value, numbers.Real):
        raise InputError(f"{what} is {value!r}; expected a number or an SX expression")
    return ca.SX(finite_number(value, what))


def _end(value: Expression, what: str) -> ca.SX | None:
    free = value is None or (isinstance(value, str) and value == "free")
    return None if free else _scalar(value, what)


def _bound(value: Expression, absent: float, what: str) -> ca.SX | None:
    missing = value is None or (isinstance(value, numbers.Real) and value == absent)
    return None if missing else _scalar(value, what)


def _guess(value: Expression, name: str) -> tuple[ca.SX, ...]:
    if value is None:
        return ()
    values = value if isinstance(value, list | tuple | np.ndarray) else [value]
    return tuple(_scalar(v, f"the guess for {name}") for v in values)


def _relation(value: Expression, what: str) -> Relation:
    comparisons = (ca.OP_LE, ca.OP_LT, ca.OP_EQ)
    if not (isinstance(value, ca.SX) and value.numel() == 1 and value.op() in comparisons):
        raise InputError(f"{what} is {value}; expected one comparison of symbols, such as v <= 1")
    return Relation(value.dep(0) - value.dep(1), value.op() == ca.OP_EQ)
