"""A zero of a shooting function, on a mesh that is fine enough, and what it says as a solution."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress, groupby

import numpy as np

from ..errors import NoLaw
from ..numerics import tolerances
from ..numerics.curve import Curve
from ..numerics.kernels import Array
from ..numerics.mesh import MOST_REFINEMENTS, MOST_STEPS, SPARE, Mesh
from ..numerics.newton import MOST_ITERATIONS, Root, newton, size
from ..result.solution import Check, Solution, abridged, check
from ..result.trajectory import from_arcs
from ..statement.model import Model
from ..statement.resolution import unresolved
from ..statement.scales import DRIFT
from ..theory.arcs import Piece, Sketch, merged
from .checks import Inspection, Watch, inspect, watch_of
from .equations import Evaluation, Shooting

CLOSE = 0.03  # a least-squares residual below this may be a coarse mesh, or a missing short arc
MOST_UNKNOWNS = 2000  # the Newton system is dense


@dataclass(frozen=True, eq=False)
class Shot:
    shooting: Shooting
    watch: Watch
    theta: Array
    root: Root[Evaluation]

    @property
    def model(self) -> Model:
        return self.shooting.model

    @property
    def y(self) -> Array:
        return self.root.y

    @property
    def durations(self) -> Array:
        return self.y[self.shooting.durations] * self.shooting.scales.time

    @property
    def structure(self) -> tuple[str, ...]:
        return tuple(name for name, _ in groupby(arc.name for arc in self.shooting.arcs))

    @cached_property
    def inspection(self) -> Inspection:
        return inspect(self.shooting, self.watch, self.y, self.root.at)

    @cached_property
    def hidden(self) -> list[Array]:
        """For each step of each arc, the size of any feature of the problem that it steps over."""
        model, shooting, inspection = self.model, self.shooting, self.inspection
        lengths = [
            abs(d) * np.diff(mesh.breaks)
            for d, mesh in zip(self.durations, shooting.meshes, strict=True)
        ]
        parts = zip(inspection.flown, inspection.watched, strict=True)
        xu = np.concatenate(
            [np.dstack([arc.curve.values[..., : model.n], q[..., : model.m]]) for arc, q in parts]
        )
        counts, breaks = [len(own) for own in lengths], np.cumsum([0, *np.concatenate(lengths)])
        sigma = np.repeat(self.sketch.sigma, counts, axis=0)
        gaps, _ = unresolved(model, self.theta, Curve(breaks, xu), sigma, shooting.scales)
        return np.split(gaps, np.cumsum(counts)[:-1])

    @property
    def resolution(self) -> Check:
        return check(-max(gaps.max() for gaps in self.hidden), tolerances.UNRESOLVED)

    @property
    def checks(self) -> dict[str, Check]:
        """With `resolution`, which costs too much to repeat at every point of a study."""
        return self.inspection.checks | {"resolution": self.resolution}

    @property
    def is_extremal(self) -> bool:
        return self.root.converged and self.inspection.passed

    @property
    def fault(self) -> str:
        """Why it is not an extremal."""
        names = abridged(tuple(arc.name for arc in self.shooting.arcs))
        if not self.root.converged:
            return (
                f"shooting on the arcs {names} stops at a residual of {self.root.history[-1]:.1e}"
            )
        failed = [name for name, result in self.checks.items() if not result.passed]
        return f"the arcs {names} fail the check of {', '.join(failed or ['cost'])}"

    @property
    def sketch(self) -> Sketch:
        parts = zip(self.shooting.arcs, self.durations.tolist(), self.inspection.flown, strict=True)
        return Sketch(
            tuple(Piece(arc, d, flown.curve) for arc, d, flown in parts), self.shooting.active
        )

    def moved(
        self, theta: Array, y: Array | None = None, iterations: int = MOST_ITERATIONS
    ) -> "Shot":
        """The same equations solved at other parameters, from `y` or from here."""
        root = newton(
            partial(self.shooting.evaluate, theta),
            self.y if y is None else y,
            self.root.inverse,
            iterations,
        )
        return replace(self, theta=theta, root=root)

    def solution(self, more_checks: dict[str, Check] | None = None) -> Solution:
        model, inspection, shooting = self.model, self.inspection, self.shooting
        columns = []
        for arc, f, values in zip(
            shooting.arcs, shooting.functions, inspection.watched, strict=True
        ):
            own = {name: values[..., rows] for name, rows in f.watched.rows.items()}
            held = np.array([name == arc.held for name in model.constraints], float)
            columns.append(
                {
                    "control": own["control"],
                    "switching": own["switching"],
                    "constraint": own["c"],
                    "multiplier": own["eta"] * held,
                }
            )
        curves = [arc.curve for arc in inspection.flown]
        path = from_arcs(model, self.theta, shooting.arcs, self.durations, curves, columns)
        checks = inspection.checks | (more_checks or {})
        objective = float(model.sign * self.root.at.cost)
        return Solution(
            "extremal",
            None,
            objective,
            model.named(self.theta),
            checks,
            None,
            self.root.history,
            path,
        )


def first_shot(
    model: Model,
    theta: Array,
    sketch: Sketch,
    meshes: list[Mesh] | None = None,
    cells: Array | None = None,
) -> Shot:
    shooting = Shooting(model, theta, sketch, meshes, cells)
    if len(shooting.guess) <= MOST_UNKNOWNS:
        root = newton(partial(shooting.evaluate, theta), shooting.guess)
    else:
        at = shooting.evaluate(theta, shooting.guess)
        root = Root(shooting.guess, at, None, (size(at.residual),), False)
    return Shot(shooting, watch_of(shooting), theta, root)


def sharpened(shot: Shot, always: bool = False) -> Shot:
    """The shot on a mesh that meets the tolerance, unless its structure is plainly wrong."""
    for _ in range(MOST_REFINEMENTS):
        if not (shot.root.history[-1] < CLOSE and _needs_a_new_mesh(shot, always)):
            break
        inspection = shot.inspection
        # Errors within the tolerance of each step can still add up to a failed check.
        too_much = inspection.error <= tolerances.STEP and not inspection.passed
        factor = 4 * tolerances.STEP / max(inspection.error, tolerances.NOISE) if too_much else 1
        pairs = zip(shot.shooting.meshes, inspection.flown, strict=True)
        meshes = [mesh.refined(arc.errors * factor) for mesh, arc in pairs]
        again = first_shot(shot.model, shot.theta, shot.sketch, meshes)
        if not (again.root.converged or again.root.history[-1] < shot.root.history[-1] / 2):
            break  # the mesh is not what is wrong
        old, new = shot.shooting.scale, again.shooting.scale
        if meshes == shot.shooting.meshes and old.shape == new.shape and size(new / old - 1) < 0.1:
            break  # it would measure the same again
        history = shot.root.history + again.root.history
        shot = replace(again, root=replace(again.root, history=history))
    return shot


def resolved(shot: Shot) -> Shot:
    """Like `sharpened`, and with steps at any narrow feature that would pass for nothing."""
    for _ in range(MOST_REFINEMENTS):
        if not (shot := sharpened(shot)).is_extremal or shot.resolution.passed:
            break
        pairs = zip(shot.shooting.meshes, shot.hidden, strict=True)
        meshes = [
            mesh.refined(np.where(gaps > tolerances.UNRESOLVED, np.inf, tolerances.STEP / SPARE))
            for mesh, gaps in pairs
        ]
        shot = first_shot(shot.model, shot.theta, shot.sketch, meshes)
    return shot


def without_empty_arcs(shot: Shot) -> Shot:
    """The same extremal on fewer arcs, if some have no length and it holds without them."""
    solid = shot.durations > tolerances.EMPTY_ARC * shot.durations.sum()
    if not solid.all() and solid.any():
        with suppress(NoLaw):
            sketch = Sketch(merged(list(compress(shot.sketch.pieces, solid))), shot.shooting.active)
            if (other := resolved(first_shot(shot.model, shot.theta, sketch))).is_extremal:
                return other
    return shot


def _needs_a_new_mesh(shot: Shot, always: bool) -> bool:
    inspection, error = shot.inspection, shot.inspection.error
    plainly_wrong = inspection.margins.min() < -max(tolerances.NEAR_ZERO, 1e3 * error)
    finest = max(len(mesh.breaks) for mesh in shot.shooting.meshes) >= MOST_STEPS
    if (
        (plainly_wrong and not always)
        or finest
        or not all(np.isfinite(arc.curve.values).all() for arc in inspection.flown)
    ):
        return False
    if not shot.root.converged:  # conditions that repeat each other disagree by the mesh's error
        return error > tolerances.STEP and shot.root.history[-1] < 1e3 * error
    inaccurate = not (inspection.violated or inspection.passed) and error > tolerances.NOISE
    return error > tolerances.STEP or inaccurate or _has_drifted(shot)


def _has_drifted(shot: Shot) -> bool:
    """Whether the scales, and so the tolerances, have become too wide or narrow for the shot."""
    scales, n = shot.shooting.scales, shot.model.n
    z = np.concatenate([arc.curve.points for arc in shot.inspection.flown])
    ratios = np.array(
        [np.abs(shot.durations).sum() / scales.time, np.abs(z[:, n:] / scales.p).max()]
    )
    grown = (np.ptp(z[:, :n], axis=0) / scales.x).max()
    at_floor = scales.leverage < DRIFT * tolerances.RESOLUTION
    shrunk = ratios[0] if at_floor else ratios[ratios > tolerances.CHECK].min(initial=1)
    return bool(max(grown, ratios.max(), 1 / shrunk) > DRIFT)
