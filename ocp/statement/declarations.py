"""What a `Problem` records. Every value is a CasADi expression."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import casadi as ca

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
    """An instant at which `guard` passes through zero, and the states named in `reset` jump.

    `indicator` is 1 where the guard is not negative. A seam is an event that resets nothing.
    """

    indicator: ca.SX
    guard: ca.SX
    reset: Mapping[str, ca.SX] = field(default_factory=dict)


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
