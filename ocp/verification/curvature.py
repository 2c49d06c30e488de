"""The conditions on the second derivatives of H in the controls.

Let K be H with the active constraints adjoined, and take only the changes of the free controls
that keep those constraints. In the controls that enter nonlinearly, `-K_uu` must be positive
definite (Legendre and Clebsch). In those that enter linearly it is zero, and its place is taken by

    S_ij = d/du_j (d/dt)^2 K_ui = {K_uj, {K, K_ui}},

which is H101 for one control (Kelley; Goh 1966). With both kinds, `S - E^T (-K_uu)^-1 E` must be
positive definite, where `E = d/du (d/dt) K_ui` in the nonlinear controls. In the singular ones E is
`{K_uj, K_ui}`, and must vanish: otherwise small, quick loops in two controls lower the cost.
"""

import casadi as ca
import numpy as np

from ..numerics import tolerances
from ..numerics.kernels import Array, Kernel, column, finite, function, pattern
from ..statement.model import Model, action_on, per_model
from .samples import Samples, lagrangian


@per_model
def _gains(model: Model, limits: tuple[int, ...]) -> Kernel:
    """Return the derivative in u of each constraint, or of its first derivative in time that has
    one."""
    rows = column([action_on(model, i).derivative for i in limits])
    return Kernel(function(lagrangian(model).inputs, [ca.vec(ca.jacobian(rows, model.u).T)]))


@per_model
def control_hessian(model: Model) -> Kernel:
    """The Lagrangian's inputs -> K_uu, flat."""
    terms = lagrangian(model)
    return Kernel(function(terms.inputs, [ca.vec(ca.hessian(terms.K, model.u)[0])]))


@per_model
def _brackets(model: Model, linear: tuple[int, ...]) -> Kernel:
    """Return a kernel for S, and for E in every control, as flat rows."""
    terms = lagrangian(model)

    def field(H: ca.SX) -> ca.SX:
        H_x, H_p = ca.vertsplit_n(ca.gradient(H, model.z), 2)
        return ca.vertcat(H_p, -H_x)

    slopes = ca.gradient(terms.K, model.u)[list(linear)]
    rates = ca.jtimes(slopes, model.z, field(terms.K))
    S = ca.jtimes(rates, model.z, ca.horzcat(*(field(slopes[k]) for k in range(len(linear)))))
    others = ca.SX(1, 1) if model.m == 1 else ca.jacobian(rates, model.u)
    return Kernel(function(terms.inputs, [ca.vec(S), ca.vec(others.T)]))


@per_model
def _enters_linearly(model: Model, limits: tuple[int, ...]) -> Array:
    linear = ~pattern(ca.gradient(model.H, model.u), model.u).diagonal()
    for i in limits:
        linear &= ~pattern(ca.gradient(model.c[i], model.u), model.u).any(axis=1)
    return linear


def curvature_margins(s: Samples) -> dict[str, Array]:
    """Return the margins of `legendre_clebsch` and `A1`, each over its largest value along the arcs
    of one name."""
    found: dict[str, list[Array]] = {"legendre_clebsch": [], "A1": []}
    names = np.array([arc.name for arc in s.arcs])[s.arc]
    for name in dict.fromkeys(names[s.free.any(axis=1)].tolist()):
        group = _Group(s, np.flatnonzero(names == name))
        found["A1"] += group.regularity()
        found["legendre_clebsch"] += group.convexity()
    return {name: np.min(margins, axis=0) for name, margins in found.items() if margins}


class _Group:
    """The pieces that share their laws. Their end points are left out: a free end can bring the
    costate, and H's curvature with it, to zero at that one instant."""

    def __init__(self, s: Samples, pieces: Array) -> None:
        self.s, self.pieces, self.model = s, pieces, s.model
        self.free, self.holds = s.free[pieces[0]], s.holds[pieces[0]]
        self.limits = tuple(np.flatnonzero(s.held[pieces[0]]).tolist())
        if self.limits:
            gains = self._at(_gains(self.model, self.limits))[0]
            self.gains = gains.reshape(len(gains), -1, self.model.m) * s.scales.u * self.free

    def _at(self, kernel: Kernel) -> list[Array]:
        s, pieces = self.s, self.pieces
        z, u, mu = (s.rows(values[pieces, 1:-1]) for values in (s.z, s.u, s.mu))
        sigma = np.repeat(s.sigma[pieces], len(z) // len(pieces), axis=0)
        return [finite(rows) for rows in kernel.at_each(z, u, mu, s.stack.theta, sigma)]

    def regularity(self) -> list[Array]:
        """Return the margins by which the free controls never lose their hold on the state
        constraints: the gains keep their rank, and their orientation from each point to the
        next."""
        rows = [k for k, i in enumerate(self.limits) if not self.model.mixed[i]]
        if not rows:
            return []
        gains = self.gains[:, rows]
        arc = np.repeat(self.s.arc[self.pieces], len(gains) // len(self.pieces))
        gains, arc = self.s.by_member(gains), self.s.by_member(arc)[0]
        turns = np.linalg.det(gains[:, :-1] @ gains[:, 1:].mT)
        return [_relative_least(turns[:, arc[:-1] == arc[1:]])]

    def _directions(self, controls: Array, holders: Array) -> Array:
        """Return the changes of `controls` that keep the limits which `holders` hold: point,
        control, direction."""
        basis = np.eye(self.model.m)[None, :, controls]
        kept = [k for k, i in enumerate(self.limits) if self.holds[holders, i].any()]
        if len(kept) >= controls.sum():
            return basis[..., :0]
        if not kept:
            return basis
        Vt = np.linalg.svd(self.gains[:, kept][..., controls])[2]
        return basis @ Vt[:, len(kept) :].transpose(0, 2, 1)

    def convexity(self) -> list[Array]:
        model, m, size = self.model, self.model.m, self.s.scales.u
        linear = self.free & _enters_linearly(model, self.limits)
        on_mixed = (self.holds & model.mixed).any(axis=1)
        regular = self._directions((self.free & ~linear) | on_mixed, on_mixed)
        singular = self._directions(linear, linear)[:, linear]
        margins, W = [], None
        if regular.shape[2]:
            W = -self._at(control_hessian(model))[0].reshape(-1, m, m) * np.outer(size, size)
            W = regular.transpose(0, 2, 1) @ W @ regular
            margins.append(self._least_eigenvalue(W))
        if singular.shape[2]:
            S, E = self._at(_brackets(model, tuple(np.flatnonzero(linear).tolist())))
            count = int(linear.sum())
            S = S.reshape(-1, count, count) * np.outer(size[linear], size[linear])
            if singular.shape[2] > 1:
                margins += self._goh(E.reshape(-1, count, m)[..., linear], linear, singular)
            if W is not None and model.mixed[list(self.limits)].all():
                is_definite = np.repeat(margins[0] > 0, len(W) // self.s.count)[:, None, None]
                W = np.where(is_definite, W, np.eye(W.shape[1]))  # where it is not, it has failed
                E = (E.reshape(-1, count, m) * np.outer(size[linear], size)) @ regular
                S = S - E @ np.linalg.solve(W, E.transpose(0, 2, 1))
            margins.append(self._least_eigenvalue(singular.transpose(0, 2, 1) @ S @ singular))
        return margins

    def _goh(self, brackets: Array, linear: Array, singular: Array) -> list[Array]:
        """Return a negative margin if two singular controls do not commute."""
        scales, weight = self.s.scales, self.s.local.weight[self.pieces]
        brackets = brackets * np.outer(scales.u[linear], scales.u[linear]) * scales.time / scales.H
        worst = np.abs(singular.transpose(0, 2, 1) @ brackets @ singular).max(axis=(1, 2))
        error = self.s.worst(worst / np.repeat(weight, len(worst) // len(weight)))
        return [np.where(error >= -tolerances.ACTIVE, np.inf, error)]

    def _least_eigenvalue(self, matrices: Array) -> Array:
        values = matrices[:, 0, 0] if matrices.shape[1] == 1 else np.linalg.eigvalsh(matrices)[:, 0]
        weight = self.s.local.weight[self.pieces]
        values = values / np.repeat(weight, len(values) // len(weight))
        return _relative_least(self.s.by_member(values))


def _relative_least(rows: Array) -> Array:
    largest = np.abs(rows).max(axis=1)
    return rows.min(axis=1) / np.where(largest, largest, 1.0)
