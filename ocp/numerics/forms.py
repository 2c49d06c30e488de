"""The least eigenvalue of a quadratic form along a chain, in work that is linear in its links.

Link i has a state s_i and unknowns a_i of its own. With v = (s_i, a_i),

    s_(i+1) = onward v,    rows v = 0,    form += v.Q v,    norm += v.G v,

and a last term joins the chain's two ends. The least of form / norm is wanted.

A basis of all that the links so far allow is carried along. When it gets large, the directions
that vanish at both of its ends are diagonalised, and all but the lowest are dropped, after the
rest is made orthogonal to them in the form (component mode synthesis; Craig and Bampton 1968).
What is dropped is positive and decoupled, so the sign of the result is exact, and so is its zero.
Its value can only be too high.
"""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from . import tolerances
from .budget import checkpoint
from .kernels import Array

MODES = 10  # that are kept
SPARE_DIRECTIONS = 70  # directions that may gather before some are dropped
GROWTH = 100.0  # of the state, after which the basis is made orthonormal again


class Link(NamedTuple):
    forms: Array  # Q and G, each n + k by n + k
    onward: Array  # n by n + k
    rows: Array  # each of n + k


class Ends(NamedTuple):
    """In the first state and then the last."""

    forms: Array
    rows: Array


@dataclass(frozen=True, eq=False)
class Least:
    value: float  # infinite if the rows leave nothing free
    repeats: int  # rows that follow from the others
    _weights: Array
    _history: list[int | Array]  # the unknowns that each link added, and each change of basis

    def unknowns(self) -> list[Array]:
        """Return the parts of the eigenvector: the first state, and then each link's unknowns."""
        v, found = self._weights, []
        for entry in reversed(self._history):
            if isinstance(entry, int):
                v, entered = v[: len(v) - entry], v[len(v) - entry :]
                found.append(entered)
            else:
                v = entry @ v
        return [v, *reversed(found)]


class _Span:
    """The first and the latest state, the forms and the rows, in a basis of d directions."""

    def __init__(self, n: int) -> None:
        self.first, self.last, self.forms = np.eye(n), np.eye(n), np.zeros((2, n, n))
        self.rows: list[Array] = []
        self.history: list[int | Array] = []
        self.repeats = 0

    def add(self, link: Link) -> None:
        (n, d), k = self.last.shape, link.onward.shape[1] - len(self.last)
        v = self.last
        if k:
            v = np.zeros((n + k, d + k))
            v[:n, :d], v[n:, d:] = self.last, np.eye(k)
        forms = v.T @ link.forms @ v
        forms[:, :d, :d] += self.forms
        self.forms, self.last = forms, link.onward @ v
        self.history.append(k)
        if len(link.rows):
            self.rows.append(_unit_rows(link.rows) @ v)

    @property
    def ends(self) -> Array:
        both = np.zeros((2 * len(self.last), self.last.shape[1]))
        both[: len(self.last), : self.first.shape[1]] = self.first
        both[len(self.last) :] = self.last
        return both

    @property
    def is_due(self) -> bool:
        """To be reduced."""
        n, d = self.last.shape
        return bool(d > 2 * n + SPARE_DIRECTIONS or np.abs(self.last).max(initial=0) > GROWTH)

    def change(self, basis: Array) -> None:
        self.first, self.last = self.first @ basis[: self.first.shape[1]], self.last @ basis
        self.forms = basis.T @ self.forms @ basis
        self.history.append(basis)

    def constrain(self) -> None:
        """Keep only what the rows allow."""
        if not self.rows or not (d := self.last.shape[1]):
            self.repeats, self.rows = self.repeats + sum(map(len, self.rows)), []
            return
        rows, k = np.zeros((sum(map(len, self.rows)), d)), 0
        for block in self.rows:
            rows[k : (k := k + len(block)), : block.shape[1]] = block
        _, values, Vt = np.linalg.svd(rows)
        rank = int((values > tolerances.INDEPENDENT).sum())
        self.repeats, self.rows = self.repeats + len(rows) - rank, []
        self.change(Vt[rank:].T)

    def reduce(self) -> None:
        checkpoint()
        self.constrain()
        ends = self.ends
        basis = np.eye(ends.shape[1])
        if len(basis) > len(ends) + MODES:
            Vt = np.linalg.svd(ends)[2]
            outer, inner = Vt[: len(ends)].T, Vt[len(ends) :].T
            values, modes = _modes(*(inner.T @ self.forms @ inner))
            modes, Q = inner @ modes, self.forms[0]
            # If one of these is not positive, a lower one is kept, which settles the sign.
            dropped = modes[:, MODES:][:, values[MODES:] > tolerances.CHECK]
            pulled = dropped.T @ Q
            outer = outer - dropped @ (pulled @ outer / (pulled * dropped.T).sum(axis=1)[:, None])
            basis = np.hstack([outer, modes[:, :MODES]])
        if basis.size:
            self.change(np.linalg.qr(np.vstack([basis, ends @ basis]))[0][: len(basis)])


def _unit_rows(rows: Array) -> Array:
    return rows / np.abs(rows).max(axis=1, keepdims=True).clip(1e-300)


def _modes(Q: Array, G: Array) -> tuple[Array, Array]:
    """Return the values of `Q v = value G v`, the lowest first, and their vectors in columns.

    G may be singular. So this takes the least shift for which `Q + shift G = L L^T`, and the
    eigenvalues `1 / (value + shift)` of `L^-1 G L^-T`.
    """
    for shift in 30.0 ** np.arange(11):
        try:
            back = np.linalg.inv(np.linalg.cholesky(Q + shift * G))
        except np.linalg.LinAlgError:
            continue
        inverses, vectors = np.linalg.eigh(back @ G @ back.T)
        return 1 / inverses[::-1].clip(1e-300) - shift, back.T @ vectors[:, ::-1]
    return np.linalg.eigh(Q)  # a direction with no norm is not positive


class Whole(NamedTuple):
    """A short chain in all of its unknowns. Both fields may be stacks."""

    forms: Array  # Q and G
    rows: Array


def assembled(n: int, links: Iterable[Link], ends: Ends) -> Whole | None:
    """Return the chain's form as one matrix; or None if the chain is too long, or grows too much,
    for one basis."""
    span = _Span(n)
    for link in links:
        span.add(link)
        if span.is_due:
            return None
    both = span.ends
    rows = [*span.rows, _unit_rows(ends.rows) @ both]
    padded = [np.pad(block, ((0, 0), (0, both.shape[1] - block.shape[1]))) for block in rows]
    return Whole(span.forms + both.T @ ends.forms @ both, np.vstack(padded))


def least_eigenvalues(stack: Whole) -> Array:
    """Return the least eigenvalue of each form of a stack, as in `_modes`; all are NaN if one is
    below -1, or their ranks differ."""
    _, values, Vt = np.linalg.svd(stack.rows)
    ranks = (values > tolerances.INDEPENDENT).sum(axis=1)
    if not (free := Vt[:, None, ranks[0] :]).size:
        return np.where(ranks == ranks[0], np.inf, np.nan)
    Q, G = np.moveaxis(free @ stack.forms @ free.mT, 1, 0)
    with suppress(np.linalg.LinAlgError):
        if (ranks == ranks[0]).all():
            back = np.linalg.inv(np.linalg.cholesky(Q + G))
            return 1 / np.linalg.eigvalsh(back @ G @ back.mT)[:, -1].clip(1e-300) - 1
    return np.full(len(Q), np.nan)


def least_eigenvalue(n: int, links: Iterable[Link], ends: Ends) -> Least:
    """Return the least eigenvalue of the chain's form. States have n components, and everything is
    scaled to be near 1."""
    span, is_early = _Span(n), ~ends.rows[:, n:].any(axis=1)
    span.rows.append(_unit_rows(ends.rows[is_early, :n]))
    span.rows = span.rows * bool(is_early.any())
    span.constrain()
    for link in links:
        span.add(link)
        if span.is_due:
            span.reduce()
    both = span.ends
    span.forms = span.forms + both.T @ ends.forms @ both
    if not is_early.all():
        span.rows.append(_unit_rows(ends.rows[~is_early]) @ both)
    span.constrain()
    if not span.last.shape[1]:
        return Least(np.inf, span.repeats, np.zeros(0), span.history)
    values, vectors = _modes(*span.forms)
    return Least(float(values[0]), span.repeats, vectors[:, 0], span.history)
