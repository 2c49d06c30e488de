"""What the solvers return, and its file format."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import groupby
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, SolveError, unknown
from ..numerics import tolerances
from ..numerics.kernels import Array
from .files import write_all
from .trajectory import Trajectory

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LARGEST = 1e300  # JSON has no infinity
Optimality = Literal["local_optimum", "not_optimal", "undecided"]
Status = Literal["extremal", "procedure", "approximate", "failed"]


@dataclass(frozen=True)
class Check:
    """One test of a solution. It has `passed` when `margin >= -tolerance`.

    The margin is scaled: for an inequality, the least room left; for an equality, minus the
    largest error.
    """

    passed: bool
    margin: float
    tolerance: float


def check(margin: float, tolerance: float = tolerances.CHECK) -> Check:
    """With no tolerance the margin must be positive. NaN fails."""
    margin = -LARGEST if math.isnan(margin) else float(min(max(margin, -LARGEST), LARGEST))
    return Check(
        bool(margin >= -tolerance if tolerance else margin > 0), margin + 0.0, float(tolerance)
    )


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """An answer, with what was checked. It can be pickled, saved, and used as a guess.

    status: "extremal" (every check of the maximum principle holds), "procedure" (prescribed
        arcs, flown exactly and within the limits), "approximate" (from a grid), or "failed".
    reason: why it is approximate or failed.
    objective: the cost as stated, so the maximum of a maximised one.
    parameters: the value of each of the problem's parameters.
    checks: each `Check` that was made, by name.
    error: for an approximate solution, the estimated error of `objective`.
    other_optima: the objectives of other local optima that the starts met, the best first. They
        are from a coarse mesh, so good to about three digits.
    optimality: "local_optimum" if the second variation is positive, "not_optimal" if a nearby
        trajectory is better, and otherwise "undecided". `optimality_reason` says why it is not
        the first, and `optimality_margin` is the second variation's least eigenvalue, scaled.
    sensitivities: for an extremal, the derivative of `objective` in each parameter.
    residuals: the scaled shooting residual at each Newton iteration.

    The functions of time take a time or an array of times. They return one row for each
    component, as SciPy's solutions do (`r, v, m = solution.state(t)`), or the one that is named.
    At a junction they give the value just after it.
    """

    status: Status
    reason: str | None
    objective: float | None
    parameters: Mapping[str, float]
    checks: Mapping[str, Check] = field(default_factory=dict)
    error: float | None = None
    residuals: tuple[float, ...] = ()
    _trajectory: Trajectory | None = None
    other_optima: tuple[float, ...] = ()
    optimality: Optimality = "undecided"
    optimality_margin: float | None = None
    optimality_reason: str | None = "only an extremal is tested"
    sensitivities: Mapping[str, float] = field(default_factory=dict)

    @property
    def structure(self) -> tuple[str, ...]:
        """The arcs' names. With several controls an arc names each one's law, as "max/min"."""
        arcs = self._trajectory.arcs if self._trajectory else ()
        return tuple(name for name, _ in groupby(arc.name for arc in arcs))

    @property
    def times(self) -> tuple[float, ...]:
        """The initial time, each switching time and the final time."""
        if not self._trajectory:
            return ()
        names = [None, *(arc.name for arc in self._trajectory.arcs), None]
        return tuple(t for k, t in enumerate(self._trajectory.times) if names[k] != names[k + 1])

    @property
    def final_state(self) -> dict[str, float]:
        """Each state at the final time, by name."""
        return self._at_end("state", -1)

    @property
    def initial_costate(self) -> dict[str, float]:
        """Each costate at the initial time, by name; empty for a procedure."""
        return self._at_end("costate", 0)

    def state(self, t: ArrayLike, name: str | None = None) -> Array:
        """The states at `t`."""
        return self._evaluate("state", t, name)

    def costate(self, t: ArrayLike, name: str | None = None) -> Array:
        """The costates at `t`. `H = p.f - L` is maximised for a minimum."""
        return self._evaluate("costate", t, name)

    def control(self, t: ArrayLike, name: str | None = None) -> Array:
        """The controls at `t`."""
        return self._evaluate("control", t, name)

    def switching(self, t: ArrayLike, name: str | None = None) -> Array:
        """The switching function dH/du of each control at `t`."""
        return self._evaluate("switching", t, name)

    def constraint(self, t: ArrayLike, name: str | None = None) -> Array:
        """Each constraint at `t`, written as `c <= 0`."""
        return self._evaluate("constraint", t, name)

    def multiplier(self, t: ArrayLike, name: str | None = None) -> Array:
        """Each constraint's multiplier `eta <= 0` at `t`, where `p' = -dH/dx - eta dc/dx`."""
        return self._evaluate("multiplier", t, name)

    def hamiltonian(self, t: ArrayLike) -> Array:
        """`H = p.f - L` at `t`."""
        return self._evaluate("hamiltonian", t, "H")

    def plot(self, path: str | PathLike[str] | None = None) -> "Figure":
        """Draw the states, controls, costates and switching functions, with the arcs named.

        With `path` the figure is saved; without, it is a pyplot figure, for `pyplot.show()`.
        """
        from .plotting import solution_figure

        figure = solution_figure(self._path(), pyplot=path is None)
        if path is not None:
            try:
                figure.savefig(path)
            except (OSError, ValueError) as error:  # the latter for an unknown format
                cause = getattr(error, "strerror", None) or error
                raise InputError(f"cannot write {path}: {cause}") from error
        return figure

    def save(self, path: str | PathLike[str]) -> None:
        """Write the whole solution as versioned JSON, for `ocp.load`."""
        from .storage import to_json

        try:
            write_all({Path(path): to_json(self)})
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from error

    def __repr__(self) -> str:
        lines = [f"Solution: {self.status}" + (f" ({self.reason})" if self.reason else "")]
        if self._trajectory and self.objective is not None:
            error = "" if self.error is None else f" +- {self.error:.1g}"
            lines += [
                f"  objective  {self.objective:.12g}{error}",
                f"  structure  {abridged(self.structure)}",
                f"  times      {abridged(tuple(f'{t:.9g}' for t in self.times))}",
            ]
        if self.checks:
            passed = sum(check.passed for check in self.checks.values())
            lines.append(f"  checks     {passed} of {len(self.checks)} passed")
        if self.status == "extremal":
            why = f" ({self.optimality_reason})" if self.optimality_reason else ""
            lines.append(f"  optimality {self.optimality}{why}")
        if self.other_optima:
            lines.append(f"  also met   {abridged(tuple(f'{v:.4g}' for v in self.other_optima))}")
        return "\n".join(lines)

    def _path(self) -> Trajectory:
        if self._trajectory is None:
            raise SolveError(f"a failed solution has no trajectory: {self.reason}")
        return self._trajectory

    def _at_end(self, quantity: str, end: int) -> dict[str, float]:
        path = self._trajectory
        if path is None or quantity not in path.curves:
            return {}
        values = path.curves[quantity].values[end, end].tolist()
        return dict(zip(path.names[quantity], values, strict=True))

    def _evaluate(self, quantity: str, t: ArrayLike, name: str | None) -> Array:
        path = self._path()
        try:
            times = np.asarray(t, float)
        except (TypeError, ValueError):
            raise InputError(f"t is {t!r}; expected times, as in {quantity}(0.5, name)") from None
        if quantity not in path.curves:
            raise InputError(f"a procedure has no {quantity}; ocp.solve gives one")
        start, end = path.times[0], path.times[-1]
        slack = tolerances.CHECK * (end - start)
        outside = times[~((times >= start - slack) & (times <= end + slack))]
        if outside.size:
            raise InputError(f"t = {outside[0]:.9g} is outside [{start:.9g}, {end:.9g}]")
        names = path.names[quantity]
        values = path.curves[quantity](times.ravel()).T.reshape(len(names), *times.shape)
        if name is None:
            return values
        if name not in names:
            raise InputError(unknown(quantity, name, names))
        row: Array = values[names.index(name)]
        return row


def failure(reason: str, parameters: Mapping[str, float]) -> Solution:
    return Solution("failed", reason, None, dict(parameters))


def abridged(words: tuple[str, ...], most: int = 12) -> str:
    return " ".join(words if len(words) <= most else (*words[: most - 2], "...", words[-1]))


def unverified(
    parameters: Mapping[str, float],
    objective: float,
    path: Trajectory,
    residuals: tuple[float, ...] = (),
) -> Solution:
    """What a solver hands to the verifier, which alone can give it another status."""
    reason = "it is not verified"
    return Solution("failed", reason, float(objective), parameters, {}, None, residuals, path)
