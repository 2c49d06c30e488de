"""Where a trajectory leaves the range of a table."""

import casadi as ca
import numpy as np

from ..numerics import tolerances
from ..numerics.curve import Curve
from ..numerics.kernels import Array, Kernel, column, function
from ..numerics.minima import least_on_pieces
from ..statement.instance import Instance
from ..statement.model import Model, per_model


@per_model
def _arguments(model: Model) -> Kernel:
    """(x, u, theta, sigma, first x, last x) -> the arguments of each reading of a table."""
    last = ca.SX.sym("last", model.n)
    rows = [
        ca.substitute(arguments, model.x, last) if is_final else arguments
        for _, arguments, is_final in model.statement.readings
    ]
    inputs = [model.x, model.u, model.theta, model.sigma, model.x0, last]
    return Kernel(function(inputs, [column(rows)]))


def excursions(
    instance: Instance, sigma: Array, times: tuple[float, ...], xu: Curve
) -> tuple[str, ...]:
    """Return a warning for each table that is read outside its range. `sigma` is by arc, and `xu`
    has (x, t, u)."""
    model, n, (pieces, count, _) = instance.model, instance.model.n, xu.values.shape
    arcs = np.searchsorted(times[1:-1], (xu.breaks[1:] + xu.breaks[:-1]) / 2, "right")
    x, u, sides = xu.points[:, :n], xu.points[:, n:], np.repeat(sigma[arcs], count, axis=0)
    (values,) = _arguments(model).at_each(x, u, instance.theta, sides, x[0], x[-1])
    values = values.reshape(pieces, count, -1)
    least, greatest = (sign * least_on_pieces(sign * values).min(axis=0) for sign in (1, -1))
    axes = [(table, k) for table, *_ in model.statement.readings for k in range(len(table.axes))]
    found = []
    for (table, k), low, high in zip(axes, least, greatest, strict=True):
        (first, last), axis = table.ranges[k], table.axes[k]
        allowance = tolerances.IN_RANGE * (np.ptp(axis) or 1.0)
        for value, is_out in ((low, low < first - allowance), (high, high > last + allowance)):
            if is_out:
                found.append(
                    f"table {table.name} is read at {'xy'[k]} = {value:.6g}, outside its range of "
                    f"{axis[0]:.6g} to {axis[-1]:.6g}; its end piece is continued there"
                )
    return tuple(dict.fromkeys(found))
