"""The errors that `ocp` raises."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .result.solution import Solution


class Error(Exception):
    """Base of every error that `ocp` raises. The message names the cause and what to try."""


class InputError(Error):
    """A problem, scenario, file or argument is wrong. Nothing was solved."""


class SolveError(Error):
    """The input is well formed, but no answer was found.

    attempt: the best solution that was reached, if any. Its status is "failed", but it can be
        drawn, saved, and used as a guess.
    """

    def __init__(self, message: object = "", attempt: "Solution | None" = None) -> None:
        super().__init__(message)
        self.attempt = attempt


class NoLaw(SolveError):
    """An arc has no control law that the indirect method can generate."""


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """The message for a name that is not among `known`, with the nearest ones."""
    names = list(known)
    lowered = {n.lower(): n for n in names}
    near = [lowered[n] for n in get_close_matches(str(name).lower()[:80], lowered, n=3)]
    if near:
        hint = "did you mean " + " or ".join(map(repr, near)) + "?"
    else:
        hint = "expected one of " + ", ".join(names) if names else f"no {kind} is declared"
    return f"unknown {kind} {str(name)[:80]!r}; {hint}"
