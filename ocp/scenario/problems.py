"""A `problem:` as a `Problem`. It reads the raw keys, so that it finds faults beside pydantic's."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import casadi as ca

from ..errors import InputError, unknown
from ..inputs.limits import VARIABLES
from ..inputs.text import Faults, beside
from ..statement.declarations import unused_name
from ..statement.model import model_of
from ..statement.problem import Problem
from ..statement.tables import KINDS
from .document import Document
from .expressions import CONSTANTS, NAME, Function, names_in, read_expression, read_relations
from .fields import NUMBER

GROUPS = ("parameters", "tables", "unknowns", "states", "events", "seams", "controls", "define")
RELATIONS = ("constraints", "end_conditions")
USABLE_IN = {
    "events": "only states, t, constants, seams and earlier events can",
    "seams": "only states, t and constants can",
    "controls": "only constants, events and seams can",
}


class _Reported(InputError):
    """It uses something whose own fault is already listed."""


class _Scope:
    def __init__(self, document: Document) -> None:
        self.document, self.problem = document, Problem()
        self.known: dict[str, ca.SX | None] = {"t": self.problem.t}
        self.declared: dict[str, str] = {}
        self.declaring = ""  # the group
        self.tables: dict[str, Function] = {}
        self.reading: list[str] = []

    @contextmanager
    def at(self, *where: str) -> Iterator[None]:
        """Record what goes wrong, and go on."""
        try:
            yield
        except _Reported:
            pass
        except Faults as error:  # of a table's own file
            self.document.faults += error.faults
        except InputError as error:
            self.document.fault(("problem", *where), str(error))
        except RecursionError:
            self.document.fault(
                ("problem", *where), "the definitions nest too deeply; simplify them"
            )

    def group(self, name: str) -> dict[str, Any]:
        return self.document.get("problem", name)

    def functions(self) -> dict[str, Function]:
        problem = self.problem
        built_in: dict[str, Function] = {
            "initial": (1, problem.initial),
            "at": (2, problem.at),
            "integral": (1, problem.integral),
        }
        return built_in | self.tables

    def value(self, name: str) -> ca.SX:
        """Return a name's value. Definitions are read when first used, so their order is free."""
        if name not in self.known and self.declared.get(name) == "define":
            if name in self.reading:
                raise InputError(f"{name} is defined by itself, through {', '.join(self.reading)}")
            self._define(name)
        if name not in self.known and (self.declared.get(name), self.declaring) == (
            "seams",
            "events",
        ):
            _declare_symbol(self, name, "seams")  # ahead of its turn
            self.declaring = "events"
        if name in self.known:
            if (value := self.known[name]) is None:
                raise _Reported
            return value
        if name in self.tables:
            raise InputError(f"{name} is a table; give its argument, as in {name}(t)")
        if name in self.declared:
            raise InputError(
                f"{name} cannot be used here; "
                + USABLE_IN.get(self.declaring, "only numbers and parameters can")
            )
        if name in CONSTANTS:
            return ca.SX(CONSTANTS[name])
        raise InputError(unknown("name", name, [*self.declared, "t", *CONSTANTS]))

    def _define(self, name: str) -> None:
        """Read a definition after those that it uses, without recursion, so a chain may be long."""
        texts, outer = self.group("define"), len(self.reading)
        self.reading.append(name)
        while len(self.reading) > outer:
            text = texts[self.reading[-1]]
            used = names_in(text) if isinstance(text, str) else []
            waiting = (other for other in used if self.declared.get(other) == "define")
            if needed := next(
                (n for n in waiting if n not in self.known and n not in self.reading), None
            ):
                self.reading.append(needed)
            else:
                value = self.read(text, "define", self.reading[-1])
                self.known[self.reading.pop()] = value

    def read(self, text: Any, *where: str) -> Any:
        """Return an expression, a list of them, or None if it is absent, free or faulty."""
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
        """Yield the key, the name and the relation of each comparison in a group."""
        for key, text in self.group(group).items():
            found = []
            with self.at(group, key):
                found = read_relations(text, self) if isinstance(text, str) else []
            both = (unused_name(f"{key}_{side}", self.group(group)) for side in ("min", "max"))
            names = [key] if len(found) == 1 else both
            yield from ((key, name, relation) for name, relation in zip(names, found, strict=False))


def read_problem_keys(document: Document) -> Problem:
    """Return the problem, which is whole only if the document has no faults afterwards."""
    scope = _Scope(document)
    problem = scope.problem
    if any(len(scope.group(name)) > VARIABLES for name in (*GROUPS, *RELATIONS)):
        return problem  # that fault is listed, and would only bring false ones after it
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
        if group == "tables":
            _declare_table(scope, name)
        elif group != "define" and name not in scope.known:
            _declare_symbol(scope, name, group)
    for name in scope.group("states"):  # last, since a limit may differ after an event
        bounds, state = scope.options(("min", "max"), "states", name), scope.known.get(name)
        for key, compare in (("min", ca.ge), ("max", ca.le)):
            if scope.declared.get(name) == "states" and not (state is None or bounds[key] is None):
                with scope.at("states", name):
                    problem._derived_constraint(f"{name}_{key}", compare(state, bounds[key]))


def _declare_symbol(scope: _Scope, name: str, group: str) -> None:
    problem = scope.problem
    symbol, scope.declaring = None, group
    with scope.at(group, name):
        text = scope.group(group)[name]
        if group == "states":
            symbol = problem.state(
                name, **scope.options(("initial", "final", "guess"), group, name)
            )
        elif group in ("controls", "unknowns"):
            declare = problem.control if group == "controls" else problem.unknown
            symbol = declare(name, **scope.options(("min", "max", "guess"), group, name))
        elif group == "events":
            symbol = _event(scope, name)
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


def _event(scope: _Scope, name: str) -> ca.SX:
    where, when = ("events", name), None
    given = scope.document.get("problem", *where)
    if isinstance(text := given.get("when"), str):
        with scope.at(*where, "when"):
            when, *more = read_relations(text, scope)
            if more:
                raise InputError("expected one equation, as in m == 0.6")
    values = scope.document.get("problem", *where, "set").items()
    resets = {state: scope.read(text, *where, "set", state) for state, text in values}
    return scope.problem.event(
        name,
        when=when,
        set={state: value for state, value in resets.items() if value is not None},
        **{key: scope.read(given.get(key), *where, key) for key in ("time", "guess")},
    )


def _declare_table(scope: _Scope, name: str) -> None:
    def reported(*_: ca.SX) -> ca.SX:
        raise _Reported

    def numbers(value: Any, *where: str | int) -> Any:
        if isinstance(value, list):
            return [numbers(item, *where, k) for k, item in enumerate(value)]
        try:
            return NUMBER.read(value).value
        except ValueError as error:
            scope.document.fault(("problem", "tables", name, *where), str(error))
            raise _Reported from None

    given = scope.document.get("problem", "tables", name)
    count = 1 + (given.get("z") is not None)
    scope.tables[name], file, kind = (count, reported), given.get("file"), given.get("kind")
    if None in (given.get("x"), given.get("y")) or not isinstance(file, str | None):
        return  # pydantic has listed it
    if kind is not None and str(kind).lower() not in KINDS:
        return
    with scope.at("tables", name):
        data = [given.get(key) for key in "xyz"]
        data = [
            numbers(v, key) if isinstance(v, list) else v
            for key, v in zip("xyz", data, strict=True)
        ]
        path = beside(scope.document.path, file) if file else None
        scope.tables[name] = (
            count,
            scope.problem.table(name, *data, kind=kind and kind.lower(), file=path),
        )
