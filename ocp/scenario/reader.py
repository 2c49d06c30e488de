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
from .climbs import aircraft_at, check_choices, climb_of
from .document import Document, document_of, read_document
from .problems import read_problem_keys
from .schema import CLIMB_KEYS, NUMBER, Reference, ScenarioKeys
from .studies import STUDIES, WORDS, Study, read_study
from .subjects.base import Subject
from .subjects.climb import ClimbSubject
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

    A climb has the states h, v, m and the control u, in SI. Each of its numbers is a parameter,
    named by its dotted path, such as "limits.cas".
    """
    return read_scenario(Path(path)).subject.problem()


def read_scenario(source: Path | Mapping[str, Any]) -> Scenario:
    document = document_of(source) if isinstance(source, Mapping) else read_document(source)
    subjects = [key for key in ("problem", "climb") if document.data.get(key) is not None]
    if len(subjects) != 1:
        document.fault(tuple(subjects[1:]), "a scenario holds exactly one of problem and climb")
    is_climb = subjects == ["climb"]
    if is_climb:
        _supply_varied_keys(document)
    keys = document.validated(ScenarioKeys)
    study = (
        read_study(document, None if is_climb else list(document.get("problem", "parameters")))
        if subjects
        else Study()
    )
    problem = read_problem_keys(document) if document.get("problem") else None
    fleet = _fleet(document, study) if is_climb else {}
    if is_climb:
        check_choices(document)
    if keys:
        _check_together(document, keys, study)
    document.raise_faults()
    assert keys
    procedures = tuple(keys.procedures)
    subject: Subject
    if keys.climb:
        climb = climb_of(keys.climb, fleet[keys.climb.aircraft], study.first)
        marks = {name: quantity.value for name, quantity in keys.marks or ()}
        subject = ClimbSubject(climb, procedures, study.axes, fleet, marks)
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


def _supply_varied_keys(document: Document) -> None:
    """A key that a study varies need not be under `climb` too."""
    if not isinstance(document.data["climb"], dict):
        return
    document.data["climb"] = copy.deepcopy(document.data["climb"])  # an alias may share its parts
    for kind in STUDIES:
        for key, value in document.get(kind).items():
            first = _first_value(value)
            try:
                if key not in WORDS:
                    CLIMB_KEYS[key].read(first)
            except (KeyError, ValueError):
                continue
            *groups, last = key.split(".")
            owner = document.data["climb"]
            for group in groups if "path_angle" not in key else ():
                owner = owner.setdefault(group, {}) if isinstance(owner, dict) else None
            if isinstance(owner, dict) and "path_angle" not in key and last not in owner:
                owner[last] = first
                document.lines["climb", *groups, last] = document.lines.get((kind, key), 1)


def _first_value(axis: Any) -> Any:
    if isinstance(axis, dict):
        return axis.get("from")
    return axis[0] if isinstance(axis, list) and axis else axis


def _fleet(document: Document, study: Study) -> dict[str, Aircraft]:
    names = {
        name: ("sweep", "aircraft", k) for k, name in enumerate(study.axes.get("aircraft", ()))
    }
    own = document.get("climb").get("aircraft")
    places = ({own: ("climb", "aircraft")} if isinstance(own, str) else {}) | names
    for k, formula in enumerate(study.axes.get("cas_formula", ())):
        if formula not in CAS_FORMULAS:
            document.fault(("sweep", "cas_formula", k), unknown("formula", formula, CAS_FORMULAS))
    return {
        name: found
        for name, where in places.items()
        if (found := aircraft_at(document, where, name))
    }


def _check_together(document: Document, keys: ScenarioKeys, study: Study) -> None:
    for k, name in enumerate(keys.procedures):
        where = "procedures", k
        if name in keys.procedures[:k]:
            document.fault(where, f"{name} is repeated; keep one")
        elif keys.problem and name not in PROBLEM_PROCEDURES:
            document.fault(
                where, f"{name} is for climbs; a problem has {' and '.join(PROBLEM_PROCEDURES)}"
            )
        elif name != "optimal" and study.kind in ("follow", "map"):
            document.fault(
                where,
                f"{study.kind} is for the optimal procedure alone; remove {name}, or use sweep",
            )
        elif name == "schedule" and keys.climb and not keys.climb.schedule:
            document.fault(
                where,
                "there is no schedule to fly; under climb, add schedule: {cas: 290 kt, mach: 0.78}",
            )
    if (keys.starts or 0) > MOST_STARTS:
        document.fault(("starts",), f"{keys.starts} is out of range; give at most {MOST_STARTS}")
    if keys.marks and not keys.climb:
        document.fault(("marks",), "this is for climbs; remove it")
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
            for what in (COMPARED if keys.climb else COMPARED[-2:])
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
