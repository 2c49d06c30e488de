"""A trust-region SQP method for programs with few degrees of freedom.

It stays on the equalities and steps in their null space, so it needs only as many Hessian
products as there are free times. IPOPT would need the Hessian of every flow, at every iteration.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np

from .. import tolerances
from ..newton import Root, newton, pseudo_inverse, size
from ..numeric import Array, Kernel
from .program import Evaluation

MOST_ITERATIONS = 60
RESTORATIONS = 12
FIRST_RADIUS = 0.3
KEEP_HESSIAN = 1e-3  # after a step this short
_solvers = threading.local()


@dataclass(frozen=True, eq=False)
class Optimum:
    y: Array
    at: Evaluation
    optimal: bool
    pressed: Array  # the multiplier of each inequality


def minimise(evaluate: Callable[[Array, bool], Evaluation], y: Array) -> Optimum:
    root = newton(evaluate, y)
    y, at = root.y, root.at
    pressed, radius, penalty = np.zeros(len(at.room)), FIRST_RADIUS, 1.0
    hessian: Array | None = None
    if not root.converged:
        return Optimum(y, at, False, pressed)
    for _ in range(MOST_ITERATIONS):
        at = at if at.jacobian is not None else evaluate(y, True)
        if (
            at.jacobian is None
            or not np.isfinite([at.jacobian.sum(), at.room_jacobian.sum()]).all()
        ):
            break
        left, values, right = np.linalg.svd(at.jacobian)
        rank = int((values > tolerances.REDUNDANT * values[0]).sum())
        free, inverse = right[rank:].T, right[:rank].T @ (left[:, :rank] / values[:rank]).T
        if not free.size:
            return Optimum(y, at, True, pressed)
        if hessian is None:
            hessian = _hessian(evaluate, y, at, free, inverse, pressed)
        H, gradient, slopes = free.T @ hessian @ free, at.gradient @ free, at.room_jacobian @ free
        movable = np.abs(slopes).max(axis=1) > tolerances.REDUNDANT
        while True:
            pressed[:] = 0
            d, pressed[movable] = _step(H, gradient, at.room[movable], slopes[movable], radius)
            penalty = max(penalty, 2 * pressed.max())
            if size(d) < tolerances.NEWTON:
                return Optimum(y, at, radius > tolerances.OPTIMAL_TIMES, pressed)
            trial = _restored(evaluate, y, at, free @ d, inverse, pressed > 0)
            gain = _merit(at, movable, penalty) - _merit(trial.at.whole, movable, penalty)
            # Near the optimum the gain is rounding, and the exact gradient is the better guide.
            if trial.converged and gain > -10 * tolerances.NEWTON * penalty * (
                size(d) < KEEP_HESSIAN
            ):
                break
            radius = size(d) / 4
        y, at, interior = trial.y, trial.at.whole, size(d) < radius / 2
        if interior and size(d) < tolerances.OPTIMAL_TIMES:
            return Optimum(y, at, True, pressed)
        radius = radius if interior else min(2 * radius, 1.0)
        hessian = hessian if size(d) < KEEP_HESSIAN else None
    return Optimum(y, at, False, pressed)


@dataclass(frozen=True, eq=False)
class _Held:
    residual: Array
    jacobian: Array | None
    whole: Evaluation


def _restored(
    evaluate: Callable[[Array, bool], Evaluation],
    y: Array,
    at: Evaluation,
    step: Array,
    inverse: Array | None,
    active: Array,
) -> Root[_Held]:
    """The point after a step, brought back to the equalities, and to the `active` inequalities:
    left off a curved one, every long step would look like a loss."""
    target = (at.room + at.room_jacobian @ step)[active]

    def held(e: Evaluation) -> _Held:
        jacobian = None if e.jacobian is None else np.vstack([e.jacobian, e.room_jacobian[active]])
        return _Held(np.concatenate([e.residual, e.room[active] - target]), jacobian, e)

    inverse = pseudo_inverse(held(at).jacobian) if active.any() else inverse
    return newton(
        lambda point, jacobian: held(evaluate(point, jacobian)), y + step, inverse, RESTORATIONS
    )


def _merit(at: Evaluation, movable: Array, penalty: float) -> float:
    return at.cost - penalty * float(at.room[movable].clip(max=0).sum())


def _hessian(
    evaluate: Callable[[Array, bool], Evaluation],
    y: Array,
    at: Evaluation,
    free: Array,
    inverse: Array,
    pressed: Array,
) -> Array:
    """The Lagrangian's curvature on the null space, from differences of exact gradients, made
    positive. It is returned in the full space, since the next null space has another basis."""
    duals = -(at.gradient - pressed @ at.room_jacobian) @ inverse

    def gradient(e: Evaluation) -> Array:
        assert e.jacobian is not None
        return (e.gradient - pressed @ e.room_jacobian + duals @ e.jacobian) @ free

    step = tolerances.DIFFERENCE
    H = np.nan_to_num(
        [(gradient(evaluate(y + step * v, True)) - gradient(at)) / step for v in free.T]
    )
    values, vectors = np.linalg.eigh((H + H.T) / 2)
    basis = free @ vectors
    return np.asarray(basis * np.maximum(np.abs(values), tolerances.REDUNDANT) @ basis.T)


def _step(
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
