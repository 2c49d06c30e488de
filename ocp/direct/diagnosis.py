"""Why a problem has no direct solution, in its own names."""

import casadi as ca
import numpy as np

from ..errors import InputError, SolveError
from ..numerics import tolerances
from ..statement.instance import Instance
from ..statement.model import Model
from ..statement.scales import Scales
from .grid import Grid
from .ipopt import INFEASIBLE, SOLVED
from .transcription import limit_dependence, transcription_of

ITERATIONS = 200  # of each solve that looks for a cause
LEAST_TIME = 0.3  # of the guess; with no time at all, nothing says which end is out of reach
SHRINKS = (
    "the final time shrinks to the initial time: the start already meets the end conditions, or "
    "nothing limits how fast they are met; bound the controls, or fix the final time"
)
GROWS = (
    "the final time grows without bound: the cost falls for ever, or the end is approached but "
    "never reached; fix or bound the final time, or loosen the end conditions"
)


def check_numbers(instance: Instance) -> None:
    """Refuse values that no trajectory can meet."""
    model = instance.model
    for name, low, high in zip(model.controls, *instance.bounds, strict=True):
        if not low <= high:
            raise InputError(f"control {name} has min {low:g} above its max {high:g}")
    start, end = instance.fixed
    for (name, variable), a, b in zip(model.variables.items(), start, end, strict=True):
        for given, value, which in ((variable.initial, a, "initial"), (variable.final, b, "final")):
            if given is not None and not np.isfinite(value):
                raise InputError(f"the {which} value of {name} is {value}; check the parameters")
    if end[-1] <= start[-1]:
        raise InputError(f"the final time {end[-1]:g} is not after the initial time {start[-1]:g}")


def check_ends(instance: Instance) -> None:
    """Refuse bad numbers, and a fixed end that is outside a constraint."""
    check_numbers(instance)
    model = instance.model
    if not model.constraints:
        return
    start, end = instance.fixed
    for x, which in ((start, "initial"), (end, "final")):
        known = ~model.mixed & ~(limit_dependence(model) & np.isnan(x)).any(axis=1)
        point, u = np.nan_to_num(x)[None], np.zeros(model.m)
        # Its own side decides, unless the point is on a seam or its side is not known.
        g = instance.guards(x[None])[0]
        sides = (np.where(np.abs(g) > 0, g > 0, side) for side in (0.0, 1.0))
        c = np.minimum(*(instance.values(point, u, sigma).c[0] for sigma in sides))
        slope = instance.gradients(point, u, instance.sides_at(point)).c[0, :, : model.n]
        for i in np.flatnonzero(
            known & (c > tolerances.ON_START * np.abs(slope) @ np.abs(point[0]))
        ):
            raise SolveError(
                f"the {which} state breaks the constraint {model.constraints[i]} by {c[i]:.6g}; "
                "change one or the other"
            )


def undefined(instance: Instance, grid: Grid) -> str | None:
    """Which function, or derivative, is not finite at a guess."""
    model, (x, u, sigma) = instance.model, grid.at_nodes
    labels = [
        [f"the rate of {name}" for name in model.variables],
        ["the running cost"],
        [f"the constraint {name}" for name in model.constraints],
        [f"the seam {name}" for name in model.events],
    ]
    names = [name for group in labels for name in group]
    values = np.column_stack(instance.values(x, u, sigma))
    (slopes,) = model.gradients.at_each(x, u, instance.theta, sigma)
    for found, rows, prefix in (
        (values, np.arange(len(names)), ""),
        (slopes, model.gradient_entries[0], "the derivative of "),
    ):
        for k, entry in np.argwhere(~np.isfinite(found)):
            point = zip([*model.variables, *model.controls], [*x[k], *u[k]], strict=True)
            where = ", ".join(f"{variable} = {value:.6g}" for variable, value in point)
            return _not_finite(model, prefix + names[rows[entry]], found[k, entry], where)
    ends = instance.at_ends(x[0], x[-1], sigma)
    names = ["the terminal cost", *(f"the end condition {end.name}" for end in model.ends)]
    for name, value in zip(names, [ends.phi, *ends.psi], strict=True):
        if not np.isfinite(value):
            point = zip(model.variables, grid.x[-1], strict=True)
            return _not_finite(model, name, value, ", ".join(f"{n} = {v:.6g}" for n, v in point))
    return None


def _not_finite(model: Model, what: str, value: float, where: str) -> str:
    if _holds_nan(model):
        return f"{what} is NaN; on symbols, use casadi's functions and not math's"
    return (
        f"{what} is {'NaN' if np.isnan(value) else 'infinite'} at the guess {where}; "
        "give a guess, or bounds, where it is defined"
    )


def _holds_nan(model: Model) -> bool:
    """`math.sin(x)` gives NaN for a symbol, and no error."""
    stated = ca.vertcat(model.f, model.L, model.c, model.g, model.phi, model.psi)
    f = ca.Function("stated", ca.symvar(stated), [stated])
    constants = (k for k in range(f.n_instructions()) if f.instruction_id(k) == ca.OP_CONST)
    return any(np.isnan(f.instruction_constant(k)) for k in constants)


def unsettled(final_time: float, objective: float, error: float) -> str:
    return (
        f"the cost does not settle as the mesh is refined: it is {objective:.3g} +- {error:.1g} at "
        f"a final time of {final_time:.3g}; the end may be approached but never reached, so loosen "
        "it, or fix or bound the final time"
    )


def explain(instance: Instance, grid: Grid, scales: Scales, statuses: list[str]) -> str:
    """The cause of IPOPT's failures, from a solve that only tries to meet the end conditions."""
    model = instance.model
    transcription = transcription_of(model)
    nearest = transcription.solve(instance, grid, scales, iterations=ITERATIONS, relaxed=LEAST_TIME)
    misses = np.abs(nearest.misses)
    if nearest.status in SOLVED and misses.max(initial=0) > tolerances.OUT_OF_REACH:
        x, sigma = nearest.grid.x, nearest.grid.sigma
        psi = instance.at_ends(x[0], x[-1], sigma).psi
        worst = [
            transcription.own_ends[k] for k in np.argsort(-misses) if misses[k] > misses.max() / 10
        ]
        missed = ", and ".join(f"{model.ends[k].name} by {abs(psi[k]):.4g}" for k in worst)
        return (
            f"an end condition is out of reach: the nearest trajectory found misses {missed}; "
            "loosen it, the bounds or the constraints, or allow more time"
        )
    if cause := next((status for status in statuses if status in (SHRINKS, GROWS)), None):
        return cause
    everyone = range(len(model.constraints))
    for without in ([[i] for i in everyone] + [list(everyone)] * (len(everyone) > 1)) * (
        nearest.status not in SOLVED
    ):
        if (
            transcription.solve(
                instance, grid, scales, iterations=ITERATIONS, relaxed=LEAST_TIME, without=without
            ).status
            in SOLVED
        ):
            names = " and ".join(model.constraints[i] for i in without)
            return (
                f"no trajectory was found that keeps the constraint {names}, even with a free end; "
                "loosen it, or the bounds of the controls"
            )
    if kinks := model.kinks:
        return (
            f"the problem has a kink in the control {kinks[0]}, on which IPOPT fails; write it as "
            "the difference of two controls that are not negative, or smooth it"
        )
    at_ends = ca.jacobian(ca.vertcat(model.phi, model.psi), ca.vertcat(model.x0, model.x))
    if not (model.H_x.is_smooth() and at_ends.is_smooth()):
        return (
            f"IPOPT fails ({statuses[0]}), most likely at a kink or step in the states; declare it "
            "as a seam, or smooth it"
        )
    if nearest.status in SOLVED and set(statuses) == {INFEASIBLE}:
        return (
            "the end conditions are at the edge of what can be reached, or just beyond; loosen "
            "them, the bounds or the constraints, or allow more time"
        )
    if nearest.status in SOLVED:
        return (
            f"the end conditions can be met, but no least cost was found (IPOPT: {statuses[0]}); "
            "the cost may be unbounded, so bound the controls or the final time, or give a guess"
        )
    return (
        f"no trajectory of the dynamics was found (IPOPT: {statuses[0]}); the states may escape "
        "to infinity, or the problem needs a guess"
    )
