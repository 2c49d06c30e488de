"""What the solvers return, and its file format."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from html import escape
from itertools import groupby
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, SolveError, unknown
from ..numerics import tolerances
from ..numerics.kernels import Array
from ..statement.arguments import shape_as_given
from ..statement.declarations import unused_name
from .files import write_all
from .trajectory import Trajectory

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LARGEST = 1e300  # JSON has no infinity
Name = Any  # a name, a CasADi symbol, or None for every component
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
    component, as SciPy's solutions do (`r, v, m = solution.state(t)`), or those that a name or a
    symbol picks. At a junction they give the value just after it.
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

    @property
    def unknowns(self) -> dict[str, float]:
        """The best value of each unknown constant, by name."""
        return dict(self._trajectory.unknowns) if self._trajectory else {}

    @property
    def events(self) -> dict[str, float]:
        """The time of each event, by name."""
        return dict(self._trajectory.events) if self._trajectory else {}

    @property
    def warnings(self) -> tuple[str, ...]:
        """What is true of the answer, but may not be meant: it leaves a table's range."""
        return self._trajectory.warnings if self._trajectory else ()

    def state(self, t: ArrayLike, name: Name = None) -> Array:
        """Return the states at `t`."""
        return self._evaluate("state", t, name)

    def costate(self, t: ArrayLike, name: Name = None) -> Array:
        """Return the costates at `t`. `H = p.f - L` is maximised for a minimum."""
        return self._evaluate("costate", t, name)

    def control(self, t: ArrayLike, name: Name = None) -> Array:
        """Return the controls at `t`."""
        return self._evaluate("control", t, name)

    def switching(self, t: ArrayLike, name: Name = None) -> Array:
        """Return the switching function dH/du of each control at `t`."""
        return self._evaluate("switching", t, name)

    def constraint(self, t: ArrayLike, name: Name = None) -> Array:
        """Return each constraint at `t`, written as `c <= 0`."""
        return self._evaluate("constraint", t, name)

    def multiplier(self, t: ArrayLike, name: Name = None) -> Array:
        """Return each constraint's multiplier `eta <= 0` at `t`, where `p' = -dH/dx - eta
        dc/dx`."""
        return self._evaluate("multiplier", t, name)

    def hamiltonian(self, t: ArrayLike) -> Array:
        """`H = p.f - L` at `t`."""
        return self._evaluate("hamiltonian", t, "H")

    def table(self, t: ArrayLike | None = None) -> dict[str, Array]:
        """Named columns, as `pandas.DataFrame` takes them: `t`, `arc`, the states and controls, and
        any costates. By default there are 201 even times, and both sides of each junction."""
        path = self._path()
        times, at = path.rows() if t is None else (np.ravel(np.asarray(t, float)),) * 2
        taken = {*path.names["state"], *path.names["control"]}  # the user's names come first
        columns = {"t": times, unused_name("arc", taken): np.array(path.arc_names(at))}
        for quantity, title in (("state", "{}"), ("control", "{}"), ("costate", "costate of {}")):
            if quantity in path.curves:
                names = (title.format(name) for name in path.names[quantity])
                if quantity == "costate":
                    names = (unused_name(name, taken) for name in names)
                columns |= dict(zip(names, self._evaluate(quantity, at, None), strict=True))
        return columns

    def plot(
        self,
        path: str | PathLike[str] | None = None,
        *,
        names: "Iterable[Name] | Name" = None,
        overlay: "Solution | Iterable[Solution] | Mapping[str, Solution]" = (),
    ) -> "Figure":
        """Draw the states, controls, costates and switching functions, with the arcs named.

        `names` picks the panels: states, controls and constraints by name or symbol, or as in
        "costate of x". `overlay` has other solutions to draw, by their labels if it is a mapping.
        With `path` the figure is saved; without, it is a pyplot figure, for `pyplot.show()`.
        """
        from .plotting import chosen_panels, solution_figure

        if not isinstance(overlay, Mapping):
            others = [overlay] if isinstance(overlay, Solution) else overlay
            overlay = {f"overlay {k}": other for k, other in enumerate(others, 1)}
        if not all(isinstance(other, Solution) for other in overlay.values()):
            raise InputError("overlay takes solutions, in a list or by their labels")
        figure = solution_figure(
            self._path(),
            {str(label): other._path() for label, other in overlay.items()},
            pyplot=path is None,
            wanted=None if names is None else chosen_panels(self._path(), names),
        )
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

    def _facts(self) -> list[tuple[str, str]]:
        facts = []
        if self._trajectory and self.objective is not None:
            error = "" if self.error is None else f" +- {self.error:.1g}"
            facts += [
                ("objective", f"{self.objective:.12g}{error}"),
                ("structure", abridged(self.structure)),
                ("times", abridged(tuple(f"{t:.9g}" for t in self.times))),
            ]
        for title, values in (("unknowns", self.unknowns), ("events", self.events)):
            if values:
                facts.append((title, abridged(tuple(f"{n}={v:.9g}" for n, v in values.items()))))
        if self.checks:
            passed = sum(check.passed for check in self.checks.values())
            facts.append(("checks", f"{passed} of {len(self.checks)} passed"))
        if self.status == "extremal":
            why = f" ({self.optimality_reason})" if self.optimality_reason else ""
            facts.append(("optimality", f"{self.optimality}{why}"))
        if self.other_optima:
            facts.append(("also met", abridged(tuple(f"{v:.4g}" for v in self.other_optima))))
        return facts + [("warning", warning) for warning in self.warnings]

    def __repr__(self) -> str:
        head = f"Solution: {self.status}" + (f" ({self.reason})" if self.reason else "")
        return "\n".join([head, *(f"  {title:10} {text}" for title, text in self._facts())])

    def _repr_html_(self) -> str:
        status = self.status + (f" ({self.reason})" if self.reason else "")
        cell = 'style="text-align: left"'
        rows = (
            f"<tr><th {cell}>{title}</th><td {cell}>{escape(text)}</td></tr>"
            for title, text in [("status", status), *self._facts()]
        )
        return f"<table>{''.join(rows)}</table>"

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

    def _evaluate(self, quantity: str, t: ArrayLike, name: Name) -> Array:
        path = self._path()
        try:
            times = np.asarray(t, float)
        except (TypeError, ValueError):
            raise InputError(f"t is {t!r}; expected times, as in {quantity}(0.5, name)") from None
        if quantity not in path.curves:
            raise InputError(f"a procedure has no {quantity}; ocp.solve gives one")
        start, end = path.times[0], path.times[-1]
        allowance = tolerances.CHECK * (end - start)
        outside = times[~((times >= start - allowance) & (times <= end + allowance))]
        if outside.size:
            raise InputError(f"t = {outside[0]:.9g} is outside [{start:.9g}, {end:.9g}]")
        names = path.names[quantity]
        values = path.curves[quantity](times.ravel()).T.reshape(len(names), *times.shape)
        if name is None:
            return values
        if rows := picked(name, names):
            return (
                values[rows[0]]
                if isinstance(name, str) and name in names
                else _shaped(name, values[rows], [names[k] for k in rows])
            )
        raise InputError(unknown(quantity, name, names))


def picked(name: Name, names: tuple[str, ...]) -> list[int]:
    """Return the places in `names` of a name, of a vector's components, or of symbols; none if one
    of them is not there."""
    if isinstance(name, ca.SX):
        wanted = [str(component) for component in ca.vertsplit(ca.vec(name.T))]
    else:
        wanted = (
            [name]
            if name in names
            else [component for component in names if component.startswith(f"{name}[")]
        )
    return [names.index(component) for component in wanted] if {*wanted} <= {*names} else []


def _shaped(name: Name, rows: Array, components: list[str]) -> Array:
    """As the variable is: a scalar's one row, a vector's rows, or a matrix's."""
    if isinstance(name, ca.SX):
        shape = shape_as_given(name)
    else:
        shape = tuple(int(k) + 1 for k in components[-1].rpartition("[")[2][:-1].split(","))
    return rows.reshape((*shape, *rows.shape[1:]))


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
    """Return what a solver hands to the verifier, which alone can give it another status."""
    reason = "it is not verified"
    return Solution("failed", reason, float(objective), parameters, {}, None, residuals, path)
