"""The optimum of a case, as a dense quadratic program.

The variables are each control's values at the Gauss nodes of each cell, the unknowns, and the free
initial states. Whatever is affine in them is held as rows: its value with all of them zero, and
then with each one in turn set to 1. So a draw's expressions are evaluated just as they are written.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls

from .draws import Cost, evaluate
from .meaning import BESIDE, Case, Infeasible, edges_of, limits_of, scope_at, walk

ORDER = 5
_x, _w = np.polynomial.legendre.leggauss(ORDER)
NODES, WEIGHTS = (_x + 1) / 2, _w / 2
_powers = np.arange(ORDER)
# From a function's values at the nodes, its integral from 0 to each node.
INTEGRATE = (NODES[:, None] ** (_powers + 1) / (_powers + 1)) @ np.linalg.inv(
    NODES[:, None] ** _powers
)
COARSE = tuple(np.arange(1, 15) / 5)


@dataclass(frozen=True)
class Optimum:
    cost: float
    error: float
    cuts: tuple[float, ...]  # of the mesh. Differences on one mesh are far better than `error`
    switches: bool  # a limit starts or stops being active, so the accuracy is not spectral


def optimum(case: Case) -> Optimum:
    """Halve every cell, and go on refining where a limit switches."""
    cuts = COARSE
    cost, switching = on_mesh(case, cuts)
    cuts += tuple((t0 + t1) / 2 for t0, t1 in pairwise(edges_of(case, cuts)))
    for _ in range(3):
        previous, (cost, switching) = cost, on_mesh(case, cuts)
        size, used = 1 + abs(cost), cuts
        if not switching or (len(cuts) > 40 and abs(cost - previous) < 1e-6 * size):
            break
        cuts += tuple(t0 + (t1 - t0) * share for t0, t1 in switching for share in (1 / 3, 2 / 3))
    # Two meshes can agree by luck, hence the floor.
    floor = 3e-6 if switching else 3e-8
    return Optimum(cost, 3 * abs(cost - previous) + floor * size, used, bool(switching))


def on_mesh(case: Case, cuts, room: float = 0.0) -> tuple[float, list[tuple[float, float]]]:
    """The least cost with `room` to spare in each inequality, and the cells with a switch."""
    draw, edges = case.draw, edges_of(case, cuts)
    constants = [k.name for k in draw.unknowns] + [x.name for x in draw.states if not x.initial]
    count = len(constants) + (len(edges) - 1) * ORDER * len(draw.controls)
    variables = iter(np.eye(count + 1)[1:, :, None])
    zero = np.zeros((count + 1, 1))
    pure, mixed = limits_of(draw)
    squares, affine, along = [], [], {text: [] for text in pure + mixed}

    def add(cost: Cost, scope: dict, weights) -> None:
        for weight, residual in cost.squares:
            root = np.sqrt(weights * evaluate(weight, scope))
            squares.append(zero + root * evaluate(residual, scope))
        affine.append(zero + weights * evaluate(cost.affine, scope))

    def advance(t0: float, t1: float, known: dict) -> dict:
        times, weights = t0 + (t1 - t0) * NODES, (t1 - t0) * WEIGHTS
        controls = {u.name: np.hstack([next(variables) for _ in NODES]) for u in draw.controls}
        scope = scope_at(case, times, known | controls)
        scope |= _states_at_nodes(case, scope, t1 - t0, zero)
        add(draw.running, scope, weights)
        rates = {x.name: x.rate for x in draw.states}
        rates |= {integral.name: integral.integrand for integral in draw.integrals}
        after = {
            name: known[name] + (zero + weights * evaluate(rate, scope)).sum(1, keepdims=True)
            for name, rate in rates.items()
        }
        sides = scope_at(case, t0 + BESIDE, known), scope_at(case, t1 - BESIDE, known | after)
        for text, found in along.items():
            scopes = (sides[0], scope, sides[1]) if text in pure else (scope,)
            found.append(np.hstack([zero + evaluate(text, at_point) for at_point in scopes]))
        return after

    start = {name: next(variables) for name in constants}
    first = scope_at(case, 0.0, start)
    start |= {x.name: zero + evaluate(x.initial, first) for x in draw.states if x.initial}
    ending = walk(case, edges, start, advance)
    add(draw.terminal, ending.scope, 1.0)

    def stacked(parts) -> np.ndarray:
        return _coefficients(np.hstack([zero[:, :0], *(zero + part for part in parts)]))

    excesses = stacked(ending.excesses + [part for found in along.values() for part in found])
    excesses[:, 0] += room
    cost, point = _least(stacked(squares), stacked(affine).sum(0), stacked(ending.zeros), excesses)
    switching = set()
    for found in along.values():
        tight = stacked(found) @ point > -1e-6
        for k in np.flatnonzero(tight[1:] != tight[:-1]):
            switching |= {k // found[0].shape[1], (k + 1) // found[0].shape[1]}
    return cost, [(edges[k], edges[k + 1]) for k in sorted(switching)]


def _states_at_nodes(case: Case, scope: dict, width: float, zero: np.ndarray) -> dict:
    """Gauss collocation of `x' = A(t) x + drive` on one cell, from the states in `scope`."""
    states = case.draw.states
    at_rest = scope | {x.name: 0.0 for x in states}
    blocks, sides = [], []
    for x in states:
        drive = zero + np.zeros(ORDER) + evaluate(x.rate, at_rest)
        slopes = [(zero + evaluate(x.rate, at_rest | {y.name: 1.0}) - drive)[0] for y in states]
        blocks.append([width * INTEGRATE * slope for slope in slopes])
        sides.append(scope[x.name] + width * drive @ INTEGRATE.T)
    values = np.hstack(sides) @ np.linalg.inv(np.eye(ORDER * len(states)) - np.block(blocks)).T
    return dict(zip((x.name for x in states), np.hsplit(values, len(states)), strict=True))


def _coefficients(values: np.ndarray) -> np.ndarray:
    """One row for each affine function: its constant, and then its gradient."""
    return np.vstack([values[:1], values[1:] - values[0]]).T


def _least(squares, affine, zeros, excesses) -> tuple[float, np.ndarray]:
    """Minimise `|squares z|^2 + affine z` with `zeros z = 0`, `excesses z <= 0` and `z[0] = 1`."""
    # In y = root (z - centre) the cost is |y|^2 and a constant.
    hessian = squares[:, 1:].T @ squares[:, 1:]
    root = cholesky(hessian + np.diag(np.diag(hessian) == 0))  # an unused unknown has no square
    back = solve_triangular(root, np.eye(len(root)))
    centre = -back @ (back.T @ (squares[:, 1:].T @ squares[:, 0] + affine[1:] / 2))
    if len(zeros):
        left, sizes, right = np.linalg.svd(zeros[:, 1:] @ back)
        if sizes.min() < 1e-4:
            raise Infeasible("the equalities are not independent")
        miss = zeros[:, 0] + zeros[:, 1:] @ centre
        centre = centre - back @ (right[: len(zeros)].T @ (left.T @ miss / sizes))
        back = back @ right[len(zeros) :].T
    step = _shortest(excesses[:, 1:] @ back, excesses[:, 0] + excesses[:, 1:] @ centre)
    point = np.r_[1.0, centre + back @ step]
    return float(np.sum((squares @ point) ** 2) + affine @ point), point


def _shortest(slopes: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The shortest y with `slopes y + offsets <= 0`, from its dual: nonnegative least squares."""
    norms = np.linalg.norm(slopes, axis=1)
    moves = norms > 1e-8
    if np.any(offsets[~moves] > 1e-7):
        raise Infeasible("a fixed value breaks a limit")
    if not np.any(offsets[moves] > 0):
        return np.zeros(slopes.shape[1])
    matrix = np.vstack([-slopes[moves].T, offsets[moves]]) / norms[moves]
    target = np.r_[np.zeros(slopes.shape[1]), 1.0]
    residual = matrix @ nnls(matrix, target, maxiter=50 * moves.sum())[0] - target
    if -residual[-1] < 1e-8:
        raise Infeasible("the limits cannot all be met")
    return -residual[:-1] / residual[-1]
