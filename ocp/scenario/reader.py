"""A scenario file, read whole, with all of its faults reported at once."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from ..chain import MOST_STARTS
from ..errors import unknown
from ..flight.air import CAS_FORMULAS
from ..flight.aircraft.base import Aircraft
from ..numerics.guard import guarded
from ..statement.problem import Problem
from .document import Document, document_of, read_document
from .fields import NUMBER
from .flight_keys import FLIGHT_KEYS
from .flights import KINDS, aircraft_at, check_choices, flight_of
from .problems import read_problem_keys
from .schema import Reference, ScenarioKeys
from .studies import STUDIES, WORDS, Study, read_study
from .subjects.base import Subject
from .subjects.flight import FlightSubject
from .subjects.general import GeneralSubject

PROBLEM_PROCEDURES = ("optimal", "direct")
COMPARED = ("cas", "mach", "fuel", "time", "objective")


@dataclass(frozen=True)
class Scenario:
    subject: Subject
    procedures: tuple[str, ...]
    study: Study
    content: str  # all that decides the results, whatever the file's form
    reference: Reference | None = None
    starts: int | None = None


@guarded
def read_problem(path: str | PathLike[str]) -> Problem:
    """The `Problem` that a scenario file states, ready for `solve`, `follow` and the rest.

    A flight has the states h, v, m and the control u, in SI. Each of its numbers is a parameter,
    named by its dotted path, such as "limits.cas".
    """
    return read_scenario(Path(path)).subject.problem()


def read_scenario(source: Path | Mapping[str, Any]) -> Scenario:
    document = document_of(source) if isinstance(source, Mapping) else read_document(source)
    subjects = [key for key in ("problem", *KINDS) if document.data.get(key) is not None]
    if len(subjects) != 1:
        message = "a scenario holds exactly one of problem, climb and descent"
        document.fault(tuple(subjects[1:2]), message)
    kind = subjects[0] if len(subjects) == 1 and subjects[0] in KINDS else None
    if kind:
        _supply_varied_keys(document, kind)
    keys = document.validated(ScenarioKeys)
    study = (
        read_study(document, None if kind else list(document.get("problem", "parameters")))
        if subjects
        else Study()
    )
    problem = read_problem_keys(document) if document.get("problem") else None
    fleet = _fleet(document, study, kind) if kind else {}
    if kind:
        check_choices(document, kind)
    if keys:
        _check_together(document, keys, study)
    document.raise_faults()
    assert keys
    procedures = tuple(keys.procedures)
    subject: Subject
    if kind and (own := keys.climb or keys.descent):
        flight = flight_of(own, kind, fleet[own.aircraft], study.first)
        marks = {name: quantity.value for name, quantity in keys.marks or ()}
        subject = FlightSubject(flight, procedures, study.axes, fleet, marks)
    else:
        assert problem
        subject = GeneralSubject(problem, procedures)
    tables = [own.digest for own in problem._statement.tables.values()] if problem else []
    return Scenario(
        subject,
        procedures,
        study,
        repr((document.data, fleet, tables)),
        keys.reference,
        keys.starts,
    )


def _supply_varied_keys(document: Document, kind: str) -> None:
    """A key that a study varies need not be under the flight too."""
    if not isinstance(document.data[kind], dict):
        return
    document.data[kind] = copy.deepcopy(document.data[kind])  # an alias may share its parts
    for study in STUDIES:
        for key, value in document.get(study).items():
            first = _first_value(value)
            try:
                if key not in WORDS:
                    FLIGHT_KEYS[key].read(first)
            except (KeyError, ValueError):
                continue
            *groups, last = key.split(".")
            if last in ("min", "max"):  # one of a pair
                continue
            owner = document.data[kind]
            for group in groups:
                owner = owner.setdefault(group, {}) if isinstance(owner, dict) else None
            if isinstance(owner, dict) and last not in owner:
                owner[last] = first
                document.lines[kind, *groups, last] = document.lines.get((study, key), 1)


def _first_value(axis: Any) -> Any:
    if isinstance(axis, dict):
        return axis.get("from")
    return axis[0] if isinstance(axis, list) and axis else axis


def _fleet(document: Document, study: Study, kind: str) -> dict[str, Aircraft]:
    names = {
        name: ("sweep", "aircraft", k) for k, name in enumerate(study.axes.get("aircraft", ()))
    }
    own = document.get(kind).get("aircraft")
    places = ({own: (kind, "aircraft")} if isinstance(own, str) else {}) | names
    for k, formula in enumerate(study.axes.get("cas_formula", ())):
        if formula not in CAS_FORMULAS:
            document.fault(("sweep", "cas_formula", k), unknown("formula", formula, CAS_FORMULAS))
    return {
        name: found
        for name, where in places.items()
        if (found := aircraft_at(document, where, name))
    }


def _check_together(document: Document, keys: ScenarioKeys, study: Study) -> None:
    flight = keys.climb or keys.descent
    for k, name in enumerate(keys.procedures):
        where = "procedures", k
        if name in keys.procedures[:k]:
            document.fault(where, f"{name} is repeated; keep one")
        elif keys.problem and name not in PROBLEM_PROCEDURES:
            document.fault(
                where, f"{name} is for flights; a problem has {' and '.join(PROBLEM_PROCEDURES)}"
            )
        elif name != "optimal" and study.kind in ("follow", "map"):
            document.fault(
                where,
                f"{study.kind} is for the optimal procedure alone; remove {name}, or use sweep",
            )
        elif name == "schedule" and flight and not flight.schedule:
            document.fault(
                where,
                f"there is no schedule to fly; under {KINDS[bool(keys.descent)]}, add schedule: "
                "{cas: 290 kt, mach: 0.78}",
            )
    if (keys.starts or 0) > MOST_STARTS:
        document.fault(("starts",), f"{keys.starts} is out of range; give at most {MOST_STARTS}")
    if keys.marks and not flight:
        document.fault(("marks",), "this is for flights; remove it")
    if reference := keys.reference:
        if (
            study.kind != "sweep"
            or len(study.axes) != 1
            or len(reference.rows) != len(next(iter(study.axes.values())))
        ):
            document.fault(
                ("reference",),
                "this needs a sweep over one key, and one row for each of its points",
            )
        known = [
            f"{name}.{what}"
            for name in keys.procedures
            for what in (COMPARED if flight else COMPARED[-2:])
        ]
        for k, column in enumerate(reference.columns):
            if column not in known:
                document.fault(("reference", "columns", k), unknown("column", column, known))
        for k, row in enumerate(reference.rows):
            try:
                if len([NUMBER.read(cell) for cell in row]) != len(reference.columns):
                    raise ValueError(f"this row has {len(row)} values; give one for each column")
            except ValueError as error:
                document.fault(("reference", "rows", k), str(error))
