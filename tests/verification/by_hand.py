"""Problems and their solutions written from closed forms, so that no solver is involved.

Formulas of a problem take `v`, which has its symbols by name. Those of a solution take the time.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

import ocp
from ocp.numerics.curve import Curve, nodes
from ocp.result.solution import unverified
from ocp.result.trajectory import NamedArc, Trajectory
from ocp.statement.instance import instance_of
from ocp.verification.verifier import verify

FREE, NODES = None, 11
REPEATING = {"statement", "growth", "accuracy"}


class Units(NamedTuple):
    """What every time, state, control, cost and relation is multiplied by."""

    t: float = 1.0
    x: float = 1.0
    u: float = 1.0
    cost: float = 1.0
    c: float = 1.0


PLAIN = Units()


@dataclass(frozen=True)
class Stretch:
    """An arc that lasts until `end`. Each function is a list of constants, or makes one of t."""

    name: str
    end: float
    x: object
    u: object
    p: object = None
    mu: object = None
    sides: tuple = ()
    H_error: float = 0.0


@dataclass(frozen=True)
class Case:
    arcs: list
    objective: float
    states: dict = field(default_factory=lambda: {"x": (0, FREE)})
    controls: dict = field(default_factory=lambda: {"u": (-1, 1)})
    rates: Callable = lambda v: [v.u]
    running: Callable = lambda v: 0
    terminal: Callable = lambda v: 0
    maximize: bool = False
    final_time: float | None = 2
    # By name, what must not be positive, or must be zero.
    limits: dict = field(default_factory=dict)
    equalities: dict = field(default_factory=dict)
    ends: dict = field(default_factory=dict)
    seams: dict = field(default_factory=dict)  # inside, it is not negative
    reset: Callable | None = None  # of every state; it makes the one seam an event
    pieces: int = 3

    def but(self, **changes):
        return replace(self, **changes)

    def with_arc(self, k, **changes):
        return self.but(
            arcs=[*self.arcs[:k], replace(self.arcs[k], **changes), *self.arcs[k + 1 :]]
        )

    def problem(self, units=PLAIN):
        problem, times = ocp.Problem(), lambda a, unit: None if a is None else a * unit
        v = SimpleNamespace(t=problem.t / units.t)
        for name, ends in self.states.items():
            initial, final = (times(end, units.x) for end in ends)
            setattr(v, name, problem.state(name, initial=initial, final=final) / units.x)
        for name, bounds in self.controls.items():
            low, high = (times(bound, units.u) for bound in bounds)
            setattr(v, name, problem.control(name, min=low, max=high) / units.u)
        for name, guard in self.seams.items():
            if self.reset:
                jump = {x: R * units.x for x, R in zip(self.states, self.reset(v), strict=True)}
                setattr(v, name, problem.event(name, when=guard(v) * units.c == 0, set=jump))
            else:
                setattr(v, name, problem.seam(name, guard(v) * units.c >= 0))
        rates = zip(self.states, self.rates(v), strict=True)
        problem.dynamics(**{x: rate * units.x / units.t for x, rate in rates})
        for name, c in self.limits.items():
            problem.constraint(name, c(v) * units.c <= 0)
        for name, c in self.equalities.items():
            problem.constraint(name, c(v) * units.c == 0)
        for name, psi in self.ends.items():
            problem.end_condition(name, psi(v) * units.c <= 0)
        problem.time(final=times(self.final_time, units.t))
        (problem.maximize if self.maximize else problem.minimize)(
            terminal=self.terminal(v) * units.cost, running=self.running(v) * units.cost / units.t
        )
        return problem

    def candidate(self, units=PLAIN):
        """The instance, and the solution as a solver would hand it over."""
        instance = instance_of(self.problem(units))
        model, times = instance.model, [0.0, *(arc.end for arc in self.arcs)]
        breaks, z, u, mu = [0.0], [], [], []
        for arc, span in zip(self.arcs, pairwise(times), strict=True):
            for a, b in pairwise(np.linspace(*span, self.pieces + 1)):
                t = a + (b - a) * nodes(NODES)
                own = np.column_stack([_at(arc.x, t) * units.x, t * units.t])
                breaks.append(b)
                u.append(_at(arc.u, t) * units.u)
                mu.append(np.zeros((NODES, len(model.constraints))))
                if arc.mu is not None:
                    mu[-1] += _at(arc.mu, t) * units.cost / units.t / units.c
                if arc.p is not None:
                    p = _at(arc.p, t) * units.cost / units.x
                    f, L, _, _ = instance.values(own, u[-1], np.array(arc.sides, float))
                    H = (p * f[:, :-1]).sum(axis=1) - L + arc.H_error * units.cost / units.t
                    own = np.column_stack([own, p, -H])
                z.append(own)
        z, n = np.array(z), model.n
        values = {"state": z[..., : n - 1], "control": np.array(u), "multiplier": np.array(mu)}
        if z.shape[2] > n:
            values |= {"costate": z[..., n:-1], "hamiltonian": -z[..., -1:]}
        path = Trajectory(
            tuple(NamedArc(tuple(arc.name.split("/")), arc.sides) for arc in self.arcs),
            tuple(t * units.t for t in times),
            {name: Curve(np.array(breaks) * units.t, own) for name, own in values.items()},
            names={},
            units={},
            events=dict.fromkeys(self.seams, times[1] * units.t) if self.reset else {},
        )
        return instance, unverified({}, self.objective * units.cost, path)

    def verified(self, units=PLAIN, verifier=verify):
        with np.errstate(all="ignore"):  # as under the public functions
            return verifier(*self.candidate(units))


def _at(formula, t):
    return np.column_stack([a + 0 * t for a in (formula(t) if callable(formula) else formula)])


def failed(solution):
    """The checks of the lowered model. Those that repeat their findings have their own tests."""
    return {name for name, check in solution.checks.items() if not check.passed} - REPEATING
