"""Solving one point after another, each from the last."""

from contextlib import suppress
from dataclasses import dataclass, field

from ..chain import answer
from ..direct.diagnosis import check_ends
from ..errors import SolveError
from ..indirect.repair import repairs
from ..indirect.search import Search
from ..indirect.shot import Shot, sharpened
from ..numerics.kernels import Array
from ..result.solution import Solution
from ..statement.model import Model
from .continuation import Crossing, Line
from .predictor import Trail

JUMP_ITERATIONS = 14
LONGEST_STEP = 1 / 12  # of a sweep's range, when changes are sought


@dataclass
class Walker:
    model: Model
    shot: Shot | None = None
    _trail: Trail = field(default_factory=Trail)
    _rough: Solution | None = None

    def __post_init__(self) -> None:
        self._arrive(self.shot)

    def go(self, theta: Array, share: float | None = None) -> tuple[Solution, list[Crossing]]:
        """Solve at `theta`. With `share`, the part of a sweep's range that this step is, follow
        the way there and locate its changes. Raises if the point has no answer."""
        check_ends(self.model, theta)
        crossings: list[Crossing] = []
        shot = self.shot and self._continued(self.shot, theta, share, crossings)
        if shot is None:
            cold = answer(self.model, theta, self._rough)
            self._rough = None if cold.shot else cold.solution
            self._arrive(cold.shot)
            return cold.solution, crossings
        self._arrive(shot)
        return shot.solution(), crossings

    def _arrive(self, shot: Shot | None) -> None:
        self.shot = shot
        if shot:
            self._trail.add(shot.shooting, shot.theta, shot.y)

    def _continued(
        self, last: Shot, theta: Array, share: float | None, crossings: list[Crossing]
    ) -> Shot | None:
        if (theta == last.theta).all():
            return last
        if share is None or share <= LONGEST_STEP:
            jumped = sharpened(last.moved(theta, self._trail.predict(theta), JUMP_ITERATIONS))
            if jumped.is_extremal:
                return jumped
            if share is None:
                sketches = repairs(jumped) if jumped.root.converged else [last.sketch]
                if shot := Search(self.model, theta, budget=8).run(sketches):
                    return shot
                return None  # a direct solve is quicker than following through several changes
        with suppress(SolveError):
            for event in Line(last, theta, LONGEST_STEP / share):
                if isinstance(event, Crossing):
                    crossings.append(event)
                else:
                    last = event
            return last
        return None
