"""What a `Problem` records. Every value is a CasADi expression."""

from collections.abc import Container, Mapping
from copy import copy
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import casadi as ca

from ..numerics.kernels import symbols_in
from .tables import Table

UNCONTROLLED = "uncontrolled"  # the one arc of a problem with no control
ARC_NAMES = ("min", "max", "singular", "regular")  # no constraint may take these


@dataclass(frozen=True)
class State:
    """A state, or time. An end that is None is free."""

    symbol: ca.SX
    initial: ca.SX | None
    final: ca.SX | None
    guess: tuple[ca.SX, ...]
    unit: str


@dataclass(frozen=True)
class Control:
    """A control, or an unknown constant."""

    symbol: ca.SX
    min: ca.SX | None
    max: ca.SX | None
    guess: tuple[ca.SX, ...]
    unit: str


@dataclass(frozen=True)
class Parameter:
    symbol: ca.SX
    value: float


@dataclass(frozen=True)
class Relation:
    """`residual <= 0`, or `residual == 0`."""

    residual: ca.SX
    equality: bool


@dataclass(frozen=True)
class Event:
    """An instant at which `guard` is zero, and the states named in `reset` jump.

    `timeline` says what `indicator` is for each kind. With no guard, the time is the best one.
    """

    indicator: ca.SX
    guard: ca.SX | None
    reset: Mapping[str, ca.SX] = field(default_factory=dict)
    kind: Literal["seam", "once", "sample", "knot", "ladder"] = "seam"
    guess: ca.SX | None = None  # of its time
    is_strict: bool = False  # a seam that does not hold its own surface


class Ladder(NamedTuple):
    """A table whose argument rises with time alone. `data` stands for its present piece."""

    table: Table
    argument: ca.SX
    data: ca.SX


@dataclass(frozen=True)
class Lookup:
    """A call of a table. `piece` stands for the row of `Table.pieces` that the argument is in;
    without one, `value` finds its own."""

    table: Table
    arguments: tuple[ca.SX, ...]
    value: ca.SX
    piece: ca.SX | None
    place: int  # how many events were declared before it


class TableRead(NamedTuple):
    """Where a table is read: all along the path, or only at its end."""

    table: Table
    arguments: ca.SX
    is_final: bool


class Sample(NamedTuple):
    """`symbol` stands for `value` at a time, or just before the event of that name."""

    symbol: ca.SX
    when: ca.SX | str
    value: ca.SX


class Integral(NamedTuple):
    symbol: ca.SX
    integrand: ca.SX


@dataclass(frozen=True)
class Cost:
    sign: float  # 1 to minimise, -1 to maximise
    terminal: ca.SX
    running: ca.SX


@dataclass
class Statement:
    """What has been declared so far."""

    t: ca.SX = field(default_factory=lambda: ca.SX.sym("t"))
    time: State | None = None
    states: dict[str, State] = field(default_factory=dict)
    controls: dict[str, Control] = field(default_factory=dict)
    parameters: dict[str, Parameter] = field(default_factory=dict)
    initial: dict[str, ca.SX] = field(default_factory=lambda: {"t": ca.SX.sym("initial(t)")})
    rates: dict[str, ca.SX] = field(default_factory=dict)
    constraints: dict[str, Relation] = field(default_factory=dict)
    ends: dict[str, Relation] = field(default_factory=dict)
    events: dict[str, Event] = field(default_factory=dict)
    cost: Cost | None = None
    unknowns: dict[str, Control] = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)
    lookups: list[Lookup] = field(default_factory=list)
    integrals: list[Integral] = field(default_factory=list)
    samples: list[Sample] = field(default_factory=list)
    shapes: dict[str, tuple[int, ...]] = field(default_factory=dict)  # of vectors and matrices
    derived: set[str] = field(default_factory=set)  # the constraints that the user did not name
    # Lowering adds these.
    ladders: dict[str, Ladder] = field(default_factory=dict)  # by the names of their events
    readings: list[TableRead] = field(default_factory=list)
    on_a_grid: ca.SX = field(default_factory=lambda: ca.SX.sym("on a grid"))  # see `instants`

    @property
    def once(self) -> list[str]:
        """The names of the events that happen once, in their order."""
        return [name for name, event in self.events.items() if event.kind == "once"]

    @property
    def constants(self) -> set[int]:
        """The hashes of the parameters' symbols."""
        return {parameter.symbol.element_hash() for parameter in self.parameters.values()}

    def is_constant(self, value: ca.SX) -> bool:
        """Return whether an expression holds no symbol but parameters."""
        return symbols_in(value) <= self.constants

    def add_state(self, name: str, state: State, rate: ca.SX) -> None:
        self.states[name], self.rates[name] = state, rate
        self.initial[name] = ca.SX.sym(f"initial({name})")

    def copy(self) -> "Statement":
        """Return one with the same expressions, in collections of its own."""
        found = copy(self)
        for name, value in vars(self).items():
            if isinstance(value, dict | list | set):
                setattr(found, name, copy(value))
        return found


def unused_name(name: str, taken: Container[str]) -> str:
    """Return the name, or if it is taken, the first of NAME_2, NAME_3 and so on that is not."""
    found, number = name, 1
    while found in taken:
        found = f"{name}_{(number := number + 1)}"
    return found
