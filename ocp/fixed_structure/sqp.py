"""An SQP method for programs with few degrees of freedom.

It works in the null space of the equalities, so it needs only as many Hessian products as there
are free times. IPOPT would need the Hessian of every flow, at every iteration.

With r the equalities' residual, J their Jacobian and Z its null space, a step is `-J^+ r + Z d`,
where d minimises a quadratic model of the Lagrangian within the linearised inequalities and a trust
region (Nocedal and Wright 2006, 18.5). Unlike there, every iterate is brought back onto the
equalities, so the merit function is only the cost and a penalty on the inequalities.

1. Solve the equalities by Newton's method.
2. Build the quadratic model, with its Hessian from differences of exact gradients.
3. Take its step along the equalities, and restore those and the active inequalities. If the merit
   function has not fallen, shrink the trust region and try again.
4. Once the steps are short, try *full steps*: Newton's method on the optimality conditions, with no
   restoration and no merit function. If they do not converge fast, go back to step 2.

From a neighbouring program's optimum, full steps are tried first.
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

MOST_SQP_ITERATIONS = 60  # a program with so few degrees of freedom that needs more has no minimum
RESTORATION_ITERATIONS = 12  # a shorter step is cheaper than more of them
PENALTY_FACTOR = 2  # over the largest multiplier, above which the penalty is exact
MERIT_ROUNDING = 10 * tolerances.NEWTON  # times the penalty: a smaller loss is only rounding
MENDED_SHARES = (1.0, 0.5, 0.1, 0.0)  # of each violation that a step must undo, until one can

# The trust region, in scaled unknowns.
FIRST_RADIUS, LARGEST_RADIUS = 0.3, 1.0  # 1 is a variable's whole range
RADIUS_CUT, RADIUS_GROWTH = 4, 3  # over the last step, after it has failed or succeeded

# Full steps.
TRY_FULL_STEPS = 0.1  # after a step this short, if it is well inside the trust region
RETRY_FULL_STEPS = 30  # after they have failed, once the steps are this many times shorter
MOST_FULL_STEPS = 8  # Newton's method needs fewer where it converges
FULL_STEP_RATIO = 0.6  # each must be this much shorter than the last, or they are not converging
KEEP_HESSIAN = 0.03  # while each step is this much shorter than the last
OLD_HESSIAN = 1e-5  # a step this short may use a neighbour's Hessian

# The program at y, with its derivatives if the second argument is true.
Evaluate = Callable[[Array, bool], Evaluation]
_solvers = threading.local()


@dataclass(frozen=True, eq=False)
class Minimum:
    """Where the method has ended, which is a minimum only if it is `optimal`."""

    y: Array
    at: Evaluation
    optimal: bool
    multipliers: Array  # of the inequalities
    curvature: Array | None = None  # a recent `_Quadratic.curvature`, for a neighbour to use


class _Quadratic:
    """The program near a point, with linear constraints and a quadratic cost."""

    def __init__(self, at: Evaluation, factor: DenseFactor) -> None:
        self.at, self.factor, self.free = at, factor, factor.null_space
        self.slopes = at.room_jacobian @ self.free
        # The equalities fix the value of any other inequality, so no step can mend it.
        self.movable = np.abs(self.slopes).max(axis=1, initial=0) > tolerances.REDUNDANT

    def curvature(self, evaluate: Evaluate, y: Array, multipliers: Array) -> Array:
        """Return the null space's projector times the Lagrangian's Hessian, a square matrix."""
        duals = -self.factor.solve_transposed(
            self.at.gradient - multipliers @ self.at.room_jacobian
        )

        def gradient(e: Evaluation) -> Array:
            return e.gradient - multipliers @ e.room_jacobian + duals @ e.jacobian

        step, here = tolerances.DIFFERENCE, gradient(self.at)
        products = [(gradient(evaluate(y + step * v, True)) - here) / step for v in self.free.T]
        return np.asarray(self.free @ np.nan_to_num(products).reshape(-1, len(y)))

    def step(self, curvature: Array, radius: float) -> tuple[Array, Array, Array]:
        """Return the steps onto and along the equalities, and the inequalities' multipliers."""
        at, free, multipliers = self.at, self.free, np.zeros(len(self.at.room))
        onto = -self.factor.solve(at.residual)
        if not free.size:
            return onto, 0 * onto, multipliers
        H = free.T @ curvature @ free
        values, vectors = np.linalg.eigh((H + H.T) / 2)
        # Negative curvature is turned positive, so that the model is convex.
        H = vectors * np.maximum(np.abs(values), tolerances.REDUNDANT) @ vectors.T
        gradient, room = (at.gradient + curvature @ onto) @ free, at.room + at.room_jacobian @ onto
        d, multipliers[self.movable] = _quadratic_minimum(
            H, gradient, room[self.movable], self.slopes[self.movable], radius
        )
        return onto, free @ d, multipliers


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
    """Return the minimum from the guess `y`. `near` is that of a neighbouring program, if any."""
    if near and (found := _by_full_steps(evaluate, y, near.multipliers, near.curvature)):
        return found
    root = newton(
        lambda at: evaluate(at, False), lambda at: dense_factor(evaluate(at, True).jacobian), y
    )
    y, at, radius, penalty, try_below = root.y, root.at, FIRST_RADIUS, 1.0, TRY_FULL_STEPS
    multipliers = np.zeros(len(at.room))
    for _ in range(MOST_SQP_ITERATIONS * root.converged):
        if not (model := _model(evaluate, y)):
            break
        at, curvature = model.at, model.curvature(evaluate, y, multipliers)
        while True:
            _, step, multipliers = model.step(curvature, radius)
            length, penalty = size(step), max(penalty, PENALTY_FACTOR * multipliers.max(initial=0))
            if min(length, radius) < tolerances.OPTIMAL_TIMES / 10:
                return Minimum(y, at, radius > tolerances.OPTIMAL_TIMES, multipliers)
            trial = _restored(evaluate, y, model, step, multipliers > 0)
            room = [e.room[model.movable].clip(max=0).sum() for e in (at, trial.at.whole)]
            gain = at.cost - trial.at.whole.cost + penalty * (room[1] - room[0])
            if trial.converged and gain > -MERIT_ROUNDING * penalty:
                break
            radius = min(length, radius) / RADIUS_CUT
        y, at = trial.y, trial.at.whole
        if length < min(try_below, radius / RADIUS_CUT):
            if found := _by_full_steps(evaluate, y, multipliers):
                return found
            try_below = length / RETRY_FULL_STEPS
        radius = min(max(radius, RADIUS_GROWTH * length), LARGEST_RADIUS)
    return Minimum(y, at, False, multipliers)


def _by_full_steps(
    evaluate: Evaluate, y: Array, multipliers: Array, curvature: Array | None = None
) -> Minimum | None:
    """Return the minimum that full steps reach, or None as soon as they stop converging fast."""
    last, inherited = 2 * FIRST_RADIUS, curvature
    for _ in range(MOST_FULL_STEPS):
        if not (model := _model(evaluate, y)):
            break
        if curvature is not None and curvature is inherited:
            onto, along, _ = model.step(curvature, FIRST_RADIUS)
            is_quick = size(onto + along) < min(OLD_HESSIAN, KEEP_HESSIAN * last)
            curvature = curvature if is_quick else None
        if fresh := curvature is None:
            curvature = model.curvature(evaluate, y, multipliers)
        assert curvature is not None
        onto, along, multipliers = model.step(curvature, FIRST_RADIUS)
        feasible = (
            max(size(model.at.residual), -model.at.room[model.movable].min(initial=0))
            < tolerances.STEP
        )
        if (length := size(onto + along)) < tolerances.OPTIMAL_TIMES and feasible:
            return Minimum(y, model.at, True, multipliers, curvature)
        if not length < FULL_STEP_RATIO * last:
            break
        if not (fresh or curvature is inherited or length < KEEP_HESSIAN * last):
            curvature = None
        y, last = y + onto + along, length
    return None


@dataclass(frozen=True, eq=False)
class _Restoration:
    residual: Array
    whole: Evaluation


def _restored(
    evaluate: Evaluate, y: Array, model: _Quadratic, step: Array, active: Array
) -> Root[_Restoration]:
    """Return the point after a step, brought back to the equalities and the `active` inequalities.

    If it were left off a curved inequality, every long step would look like a loss.
    """
    target = (model.at.room + model.at.room_jacobian @ step)[active]

    def held(point: Array) -> _Restoration:
        e = evaluate(point, False)
        return _Restoration(np.concatenate([e.residual, e.room[active] - target]), e)

    def factor(e: Evaluation) -> DenseFactor | None:
        return dense_factor(np.vstack([e.jacobian, e.room_jacobian[active]]))

    first = factor(model.at) if active.any() else model.factor
    return newton(
        held, lambda point: factor(evaluate(point, True)), y + step, first, RESTORATION_ITERATIONS
    )


def _quadratic_minimum(
    H: Array, gradient: Array, room: Array, slopes: Array, radius: float
) -> tuple[Array, Array]:
    """Return the d that minimises `gradient.d + d.H.d / 2` within `room + slopes d >= 0` and
    `|d| <= radius`, and the multipliers of those inequalities."""
    d = -np.linalg.solve(H, gradient)
    if size(d) <= radius and (room + slopes @ d >= 0).all():
        return d, np.zeros(len(room))
    shape = slopes.shape
    if shape not in _solvers.__dict__.setdefault("by_shape", {}):
        pattern = {"h": ca.Sparsity.dense(len(d), len(d)), "a": ca.Sparsity.dense(*shape)}
        options = {"error_on_fail": False, "daqp": {"primal_tol": tolerances.NOISE}}
        _solvers.by_shape[shape] = Kernel(ca.conic("step", "daqp", pattern, options))
    solver, scale, norms = _solvers.by_shape[shape], np.abs(H).max(), np.abs(slopes).max(axis=1)
    for mended in MENDED_SHARES:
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
