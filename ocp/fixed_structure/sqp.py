"""An SQP method for programs with few degrees of freedom.

It works in the null space of the equalities, so it needs only as many Hessian products as there
are free times. IPOPT would need the Hessian of every flow, at every iteration.

With Z that null space, a step is `-J^+ r + Z d`, where d minimises a quadratic model of the
Lagrangian within the linearised inequalities and a trust radius (Nocedal and Wright 2006, 18.5).
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ..numerics import tolerances
from ..numerics.budget import checkpoint
from ..numerics.factor import DenseFactor, dense_factor
from ..numerics.kernels import Array, Kernel
from ..numerics.newton import Root, newton, size
from .program import Evaluation

MOST_ITERATIONS = 60
FULL_STEPS = 8
RESTORATIONS = 12
FIRST_RADIUS = 0.3
NEAR = 0.1  # after a step this short, whole steps are tried, with no merit function
KEEP_HESSIAN = 0.03  # while each step is this much shorter than the last
OLD_HESSIAN = 1e-5  # a step this short may use a neighbour's
Evaluate = Callable[[Array, bool], Evaluation]
_solvers = threading.local()


@dataclass(frozen=True, eq=False)
class Minimum:
    y: Array
    at: Evaluation
    optimal: bool
    pressed: Array  # the multiplier of each inequality
    curvature: Array | None = None  # a recent `_Quadratic.curvature`, for a neighbour to use


class _Quadratic:
    """The program near a point, with linear constraints and a quadratic cost."""

    def __init__(self, at: Evaluation, factor: DenseFactor) -> None:
        self.at, self.factor, self.free = at, factor, factor.null_space
        self.slopes = at.room_jacobian @ self.free
        self.movable = np.abs(self.slopes).max(axis=1, initial=0) > tolerances.REDUNDANT

    def curvature(self, evaluate: Evaluate, y: Array, pressed: Array) -> Array:
        """The Lagrangian's Hessian times the null space's projector, from exact gradients."""
        duals = -self.factor.solve_transposed(self.at.gradient - pressed @ self.at.room_jacobian)

        def gradient(e: Evaluation) -> Array:
            return e.gradient - pressed @ e.room_jacobian + duals @ e.jacobian

        step, here = tolerances.DIFFERENCE, gradient(self.at)
        products = [(gradient(evaluate(y + step * v, True)) - here) / step for v in self.free.T]
        return np.asarray(self.free @ np.nan_to_num(products).reshape(-1, len(y)))

    def step(self, curvature: Array, radius: float) -> tuple[Array, Array, Array]:
        """The steps onto the equalities and along them, and the inequalities' multipliers."""
        at, free, pressed = self.at, self.free, np.zeros(len(self.at.room))
        onto = -self.factor.solve(at.residual)
        if not free.size:
            return onto, 0 * onto, pressed
        H = free.T @ curvature @ free
        values, vectors = np.linalg.eigh((H + H.T) / 2)
        H = vectors * np.maximum(np.abs(values), tolerances.REDUNDANT) @ vectors.T
        gradient, room = (at.gradient + curvature @ onto) @ free, at.room + at.room_jacobian @ onto
        d, pressed[self.movable] = _least(
            H, gradient, room[self.movable], self.slopes[self.movable], radius
        )
        return onto, free @ d, pressed


def _model(evaluate: Evaluate, y: Array) -> _Quadratic | None:
    checkpoint()
    at = evaluate(y, True)
    factor = dense_factor(at.jacobian, tolerances.REDUNDANT)
    return (
        _Quadratic(at, factor)
        if factor and np.isfinite(at.room_jacobian.sum() + at.residual.sum())
        else None
    )


def minimise(evaluate: Evaluate, y: Array, near: Minimum | None = None) -> Minimum:
    """From any guess. A neighbouring optimum says that the guess is close."""
    if near and (found := _by_full_steps(evaluate, y, near.pressed, near.curvature)):
        return found
    root = newton(
        lambda at: evaluate(at, False), lambda at: dense_factor(evaluate(at, True).jacobian), y
    )
    y, at, radius, penalty, try_below = root.y, root.at, FIRST_RADIUS, 1.0, NEAR
    pressed = np.zeros(len(at.room))
    for _ in range(MOST_ITERATIONS * root.converged):
        if not (model := _model(evaluate, y)):
            break
        at, curvature = model.at, model.curvature(evaluate, y, pressed)
        while True:
            _, step, pressed = model.step(curvature, radius)
            length, penalty = size(step), max(penalty, 2 * pressed.max(initial=0))
            if min(length, radius) < tolerances.OPTIMAL_TIMES / 10:
                return Minimum(y, at, radius > tolerances.OPTIMAL_TIMES, pressed)
            trial = _restored(evaluate, y, model, step, pressed > 0)
            room = [e.room[model.movable].clip(max=0).sum() for e in (at, trial.at.whole)]
            gain = at.cost - trial.at.whole.cost + penalty * (room[1] - room[0])
            if trial.converged and gain > -10 * tolerances.NEWTON * penalty:  # less is rounding
                break
            radius = min(length, radius) / 4
        y, at = trial.y, trial.at.whole
        if length < min(try_below, radius / 4):
            if found := _by_full_steps(evaluate, y, pressed):
                return found
            try_below = length / 30
        radius = min(max(radius, 3 * length), 1.0)
    return Minimum(y, at, False, pressed)


def _by_full_steps(
    evaluate: Evaluate, y: Array, pressed: Array, curvature: Array | None = None
) -> Minimum | None:
    """Newton's method on the optimality conditions, for as long as it converges fast."""
    last, inherited = 2 * FIRST_RADIUS, curvature
    for _ in range(FULL_STEPS):
        if not (model := _model(evaluate, y)):
            break
        if curvature is not None and curvature is inherited:
            onto, along, _ = model.step(curvature, FIRST_RADIUS)
            is_quick = size(onto + along) < min(OLD_HESSIAN, KEEP_HESSIAN * last)
            curvature = curvature if is_quick else None
        if fresh := curvature is None:
            curvature = model.curvature(evaluate, y, pressed)
        assert curvature is not None
        onto, along, pressed = model.step(curvature, FIRST_RADIUS)
        feasible = (
            max(size(model.at.residual), -model.at.room[model.movable].min(initial=0))
            < tolerances.STEP
        )
        if (length := size(onto + along)) < tolerances.OPTIMAL_TIMES and feasible:
            return Minimum(y, model.at, True, pressed, curvature)
        if not length < 0.6 * last:
            break
        if not (fresh or curvature is inherited or length < KEEP_HESSIAN * last):
            curvature = None
        y, last = y + onto + along, length
    return None


@dataclass(frozen=True, eq=False)
class _Held:
    residual: Array
    whole: Evaluation


def _restored(
    evaluate: Evaluate, y: Array, model: _Quadratic, step: Array, active: Array
) -> Root[_Held]:
    """The point after a step, brought back to the equalities, and to the `active` inequalities:
    left off a curved one, every long step would look like a loss."""
    target = (model.at.room + model.at.room_jacobian @ step)[active]

    def held(point: Array) -> _Held:
        e = evaluate(point, False)
        return _Held(np.concatenate([e.residual, e.room[active] - target]), e)

    def factor(e: Evaluation) -> DenseFactor | None:
        return dense_factor(np.vstack([e.jacobian, e.room_jacobian[active]]))

    first = factor(model.at) if active.any() else model.factor
    return newton(held, lambda point: factor(evaluate(point, True)), y + step, first, RESTORATIONS)


def _least(
    H: Array, gradient: Array, room: Array, slopes: Array, radius: float
) -> tuple[Array, Array]:
    """The quadratic model's minimum within the linearised inequalities, and their multipliers."""
    d = -np.linalg.solve(H, gradient)
    if size(d) <= radius and (room + slopes @ d >= 0).all():
        return d, np.zeros(len(room))
    shape = slopes.shape
    if shape not in _solvers.__dict__.setdefault("by_shape", {}):
        pattern = {"h": ca.Sparsity.dense(len(d), len(d)), "a": ca.Sparsity.dense(*shape)}
        options = {"error_on_fail": False, "daqp": {"primal_tol": tolerances.NOISE}}
        _solvers.by_shape[shape] = Kernel(ca.conic("step", "daqp", pattern, options))
    solver, scale, norms = _solvers.by_shape[shape], np.abs(H).max(), np.abs(slopes).max(axis=1)
    for mended in (1.0, 0.5, 0.1, 0.0):  # how much of each violation one step can undo
        inputs = {
            "h": H / scale,
            "g": gradient / scale,
            "a": (slopes / norms[:, None]).T,
            "lba": -np.where(room < 0, mended * room, room) / norms - tolerances.NOISE,
            "uba": np.full(len(room), np.inf),
            "lbx": np.full(len(d), -radius),
            "ubx": np.full(len(d), radius),
        }
        found = solver.by_name(inputs)
        if solver.stats()["success"]:
            return found["x"], -found["lam_a"] * scale / norms
    return np.zeros(len(d)), np.zeros(len(room))
