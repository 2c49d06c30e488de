"""A `problem:` as a `Problem`. It reads the raw keys, so that it finds faults beside pydantic's."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import casadi as ca

from ..errors import InputError, unknown
from ..statement.model import model_of
from ..statement.problem import Problem
from .document import Document
from .expressions import CONSTANTS, NAME, read_expression, read_relations
from .limits import VARIABLES

GROUPS = ("parameters", "states", "controls", "seams", "define")


class _Reported(InputError):
    """It uses something whose own fault is already listed."""


class _Scope:
    def __init__(self, document: Document) -> None:
        self.document, self.problem = document, Problem()
        self.known: dict[str, ca.SX | None] = {"t": self.problem.t}
        self.declared: dict[str, str] = {}
        self.reading: list[str] = []

    @contextmanager
    def at(self, *where: str) -> Iterator[None]:
        """Record what goes wrong, and go on."""
        try:
            yield
        except _Reported:
            pass
        except InputError as error:
            self.document.fault(("problem", *where), str(error))
        except RecursionError:
            self.document.fault(
                ("problem", *where), "the definitions nest too deeply; simplify them"
            )

    def group(self, name: str) -> dict[str, Any]:
        found = self.document.get("problem", name)
        return found if len(found) <= VARIABLES else {}

    def initial(self, variable: ca.SX) -> ca.SX:
        return self.problem.initial(variable)

    def value(self, name: str) -> ca.SX:
        """A name's value. Definitions are read when first used, so their order is free."""
        if name not in self.known and self.declared.get(name) == "define":
            if name in self.reading:
                raise InputError(f"{name} is defined by itself, through {', '.join(self.reading)}")
            self.reading.append(name)
            value = self.read(self.group("define")[name], "define", name)
            self.known[self.reading.pop()] = value
        if name in self.known:
            if (value := self.known[name]) is None:
                raise _Reported
            return value
        if name in self.declared:
            raise InputError(f"{name} cannot be used here; only numbers and parameters can")
        if name in CONSTANTS:
            return ca.SX(CONSTANTS[name])
        raise InputError(unknown("name", name, [*self.declared, "t", *CONSTANTS]))

    def read(self, text: Any, *where: str) -> Any:
        """An expression, a list of them, or None if it is absent, free or faulty."""
        if isinstance(text, list) and where[-1] == "guess":
            return [value for item in text if (value := self.read(item, *where)) is not None]
        if isinstance(text, str) and not (
            where[-1] in ("initial", "final") and text.lower() == "free"
        ):
            if where[-1] in ("min", "max") and re.fullmatch(
                f"{'-' if where[-1] == 'min' else '[+]?'}\\.?inf", text.lower()
            ):
                return None
            with self.at(*where):
                return read_expression(text, self)
        return None

    def options(self, keys: tuple[str, ...], *where: str) -> dict[str, Any]:
        given = self.document.get("problem", *where)
        unit = given.get("unit")
        return {key: self.read(given.get(key), *where, key) for key in keys} | {
            "unit": unit if isinstance(unit, str) else ""
        }

    def relations(self, group: str) -> Iterator[tuple[str, str, ca.SX]]:
        """Each key, and the name and relation of each of its comparisons."""
        for key, text in self.group(group).items():
            found = []
            with self.at(group, key):
                found = read_relations(text, self) if isinstance(text, str) else []
            names = [key] if len(found) == 1 else [f"{key}_min", f"{key}_max"]
            yield from ((key, name, relation) for name, relation in zip(names, found, strict=False))


def read_problem_keys(document: Document) -> Problem:
    """The problem; it is whole only if the document has no faults afterwards."""
    scope = _Scope(document)
    problem = scope.problem
    _declare(scope)
    for name in scope.group("define"):
        with scope.at("define", name):
            scope.value(name) if name in scope.declared else None
    for name in scope.group("states"):
        rate = scope.read(
            document.get("problem", "states", name).get("rate"), "states", name, "rate"
        )
        if (
            rate is not None
            and scope.declared.get(name) == "states"
            and scope.known.get(name) is not None
        ):
            problem.dynamics(**{name: rate})
    for group, add in (
        ("constraints", problem.constraint),
        ("end_conditions", problem.end_condition),
    ):
        for key, name, relation in scope.relations(group):
            with scope.at(group, key):
                add(name, relation)
    times = scope.options(("initial", "final", "guess"), "time")
    if "initial" not in document.get("problem", "time"):
        del times["initial"]
    problem.time(**times)
    senses = [
        sense
        for sense in ("minimize", "maximize")
        if document.get("problem").get(sense) is not None
    ]
    if len(senses) != 1:
        document.fault(("problem", *senses[1:]), "give exactly one of minimize and maximize")
    for sense in senses:
        terms = {
            key: scope.read(document.get("problem", sense).get(key), sense, key)
            for key in ("terminal", "running")
        }
        if not document.faults:
            with scope.at(sense):
                getattr(problem, sense)(**terms)
    if not document.faults:
        with scope.at():
            model_of(problem)
    return problem


def _declare(scope: _Scope) -> None:
    problem = scope.problem
    for group in GROUPS:
        for name in scope.group(group):
            with scope.at(group, name):
                if not re.fullmatch(NAME, name):
                    raise InputError(
                        "this name is used in expressions, so it needs letters, digits and _ "
                        "only, with no digit first"
                    )
                if name == "t" or name in scope.declared:
                    raise InputError(
                        f"{name} is already "
                        f"{'time' if name == 't' else 'under ' + scope.declared[name]}; rename it"
                    )
                scope.declared[name] = group
    for name, group in scope.declared.items():
        if group == "define":
            continue
        symbol = None
        with scope.at(group, name):
            text = scope.group(group)[name]
            if group == "states":
                symbol = problem.state(
                    name, **scope.options(("initial", "final", "min", "max", "guess"), group, name)
                )
            elif group == "controls":
                symbol = problem.control(
                    name, **scope.options(("min", "max", "guess"), group, name)
                )
            elif group == "seams" and isinstance(text, str):
                region, *more = read_relations(text, scope)
                if more:
                    raise InputError("a seam is one comparison; declare two seams")
                symbol = problem.seam(name, region)
            elif (value := scope.read(text, group, name)) is not None:
                if not value.is_constant():
                    raise InputError(
                        "a parameter is a number; put an expression in others under define"
                    )
                symbol = problem.parameter(name, float(value))
        scope.known[name] = symbol
