"""A draw: one small problem and one way to solve it, as plain data.

Expressions are Python text in short names, which `Draw.names` may replace with awkward ones. Once
the times are fixed, each expression is affine in the states, controls and unknowns.
"""

from dataclasses import dataclass
from functools import lru_cache


@dataclass(frozen=True)
class Parameter:
    name: str
    value: float
    low: float  # studies move it from low to high
    high: float


@dataclass(frozen=True)
class Table:
    name: str
    kind: str
    x: tuple[float, ...]
    y: tuple[float, ...]
    argument: str = "t"  # affine in t, or a state whose final value is fixed
    in_file: bool = False

    @property
    def call(self) -> str:
        return f"{self.name}({self.argument})"


@dataclass(frozen=True)
class Relation:
    """A limit, an end condition, or a seam. A seam's left side is like a table's argument."""

    name: str
    left: str
    sense: str
    right: str

    @property
    def text(self) -> str:
        return f"{self.left} {self.sense} {self.right}"

    @property
    def excess(self) -> str:
        """Positive where an inequality fails."""
        big, small = (self.right, self.left) if self.sense == ">=" else (self.left, self.right)
        return f"({big}) - ({small})"


@dataclass(frozen=True)
class Variable:
    """A control or an unknown."""

    name: str
    min: str | None = None
    max: str | None = None


@dataclass(frozen=True)
class State:
    name: str
    rate: str
    initial: str | None = None  # None is free
    final: str | None = None
    min: str | None = None
    max: str | None = None


@dataclass(frozen=True)
class Event:
    name: str
    time: str | None  # None is the best time
    set: tuple[tuple[str, str], ...] = ()


@dataclass(frozen=True)
class Sample:
    name: str
    when: str  # a time, an event's name, or "initial"
    value: str


@dataclass(frozen=True)
class Integral:
    name: str
    integrand: str


@dataclass(frozen=True)
class Cost:
    """A sum of `weight * residual**2`, and one affine term."""

    squares: tuple[tuple[str, str], ...] = ()
    affine: str = "0"

    @property
    def text(self) -> str:
        return " + ".join([*(f"({w}) * ({r})**2" for w, r in self.squares), self.affine])


@dataclass(frozen=True)
class Draw:
    states: tuple[State, ...]
    controls: tuple[Variable, ...]
    running: Cost
    terminal: Cost = Cost()
    final_time: str | None = "1"  # None is free
    window: tuple[float, float] | None = None  # of the one free time: the final one or an event's
    parameters: tuple[Parameter, ...] = ()
    unknowns: tuple[Variable, ...] = ()
    tables: tuple[Table, ...] = ()
    seams: tuple[Relation, ...] = ()
    events: tuple[Event, ...] = ()
    samples: tuple[Sample, ...] = ()
    integrals: tuple[Integral, ...] = ()
    limits: tuple[Relation, ...] = ()
    ends: tuple[Relation, ...] = ()
    # The rest changes how the problem is stated and solved, and must not change its answer.
    names: tuple[tuple[str, str], ...] = ()
    vectors: bool = False
    maximize: bool = False  # minus the cost
    running_as_integral: bool = False
    way: str = "solve"
    varied: str = "a"  # the parameter that a study moves

    def stated(self, name: str) -> str:
        return dict(self.names).get(name, name)

    @property
    def values(self) -> dict[str, float]:
        return {p.name: p.value for p in self.parameters}


@lru_cache(maxsize=4096)
def _compiled(text: str):
    return compile(text, "<draw>", "eval")


def evaluate(text: str, scope: dict):
    """The generator's own text, on whatever `scope` holds: numbers, arrays or symbols."""
    return eval(_compiled(text), {"__builtins__": {}}, scope)


def names_in(text: str) -> set[str]:
    return set(_compiled(text).co_names)
