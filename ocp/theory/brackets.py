"""Lie and Poisson brackets, and the singular control as a feedback.

See Bonnard and Chyba 2003, Singular Trajectories and their Role in Control Theory, chapter 3.
"""

import casadi as ca

from ..errors import NoLaw
from ..numerics.kernels import column
from ..statement.model import Model


def lie_bracket(F: ca.SX, G: ca.SX, x: ca.SX) -> ca.SX:
    """Return `[F, G] = G' F - F' G`."""
    return ca.jtimes(G, x, F) - ca.jtimes(F, x, G)


def poisson_bracket(H: ca.SX, G: ca.SX, z: ca.SX) -> ca.SX:
    """Return `{H, G}`, the derivative of G along the Hamiltonian field of H, where `z = (x, p)`."""
    H_x, H_p = ca.vertsplit_n(ca.gradient(H, z), 2)
    return ca.jtimes(G, z, ca.vertcat(H_p, -H_x))


def singular_feedback(model: Model, j: int, others: ca.SX) -> tuple[ca.SX, ca.SX]:
    """Return the singular control j from the state alone, and what must vanish on its arc.

    The costate annihilates F1, F01 and F001 + u F101. If those span three directions, a
    determinant gives u; if two, the arc lies where F1 and F01 are parallel.
    """
    x = ca.vertcat(model.x, ca.SX.sym("cost"))
    rate, u = ca.vertcat(model.f, model.L), ca.SX(others)
    u[j] = 0
    F0, F1 = ca.substitute(rate, model.u, u), ca.jacobian(rate, model.u[j])
    F01 = lie_bracket(F0, F1, x)
    fields = ca.sparsify(ca.horzcat(F1, F01, lie_bracket(F0, F01, x), lie_bracket(F1, F01, x)))
    rows = sorted(set(fields.sparsity().row()))
    if len(rows) == 3:
        D001, D101 = (ca.det(ca.densify(fields[rows, [0, 1, k]])) for k in (2, 3))
        if not D101.is_zero():
            return -D001 / D101, column([])
    if len(rows) == 2:
        D = ca.det(ca.densify(fields[rows, :2]))
        if not (slope := ca.jtimes(D, x, F1)).is_zero():
            return -ca.jtimes(D, x, F0) / slope, D
    raise NoLaw(f"the singular control {model.controls[j]} is not a function of the state alone")
