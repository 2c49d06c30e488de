"""Reading a whole scenario, of a problem or a flight, with all of its faults reported at once."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from ..chain import MOST_STARTS
from ..errors import unknown
from ..flight.inputs import reader as flights
from ..flight.subject import FlightSubject
from ..numerics.guard import guarded
from ..scenario.document import Document, document_of, read_document
from ..scenario.fields import NUMBER
from ..scenario.general import PROBLEM_PROCEDURES, GeneralSubject
from ..scenario.problems import read_problem_keys
from ..scenario.scenario import Scenario
from ..scenario.schema import Reference
from ..scenario.studies import Study, VariableKeys, read_study
from ..scenario.subject import Subject
from ..statement.problem import Problem
from .schema import ScenarioKeys


@guarded
def read_problem(path: str | PathLike[str]) -> Problem:
    """Return the `Problem` that a scenario file states, ready for `solve`, `follow` and the rest.

    A flight has the states h, v, m and the control u, in SI. Each of its numbers is a parameter,
    named by its dotted path, such as "limits.cas".
    """
    return read_scenario(Path(path)).subject.problem()


def read_scenario(source: Path | Mapping[str, Any]) -> Scenario:
    """Return the scenario in a file or a mapping, or raise one error that lists every fault."""
    document = document_of(source) if isinstance(source, Mapping) else read_document(source)
    subjects = [
        key for key in ("problem", *flights.FLIGHT_KINDS) if document.data.get(key) is not None
    ]
    if len(subjects) != 1:
        message = "a scenario holds exactly one of problem, climb and descent"
        document.fault(tuple(subjects[1:2]), message)
    flight_kind = subjects[0] if len(subjects) == 1 and subjects[0] != "problem" else None

    # Each step adds its faults to the document and goes on, so that the user sees them together.
    if flight_kind:
        flights.supply_varied_keys(document, flight_kind)
        variable = flights.VARIABLE_KEYS
    else:
        parameters = document.get("problem", "parameters")
        variable = VariableKeys("parameter", dict.fromkeys(parameters, NUMBER))
    keys = document.validated(ScenarioKeys)
    study = read_study(document, variable) if subjects else Study()
    problem = read_problem_keys(document) if document.get("problem") else None
    fleet = flights.read_fleet(document, study, flight_kind) if flight_kind else {}
    if flight_kind:
        flights.check_choices(document, flight_kind)
    if keys:
        _check_together(document, keys, study)
    document.raise_faults()
    assert keys

    procedures = tuple(keys.procedures)
    subject: Subject
    if flight_kind and (flight_keys := keys.climb or keys.descent):
        aircraft = fleet[flight_keys.aircraft]
        flight = flights.flight_of(flight_keys, flight_kind, aircraft, study.first)
        marks = {name: quantity.value for name, quantity in keys.marks or ()}
        subject = FlightSubject(flight, procedures, study.axes, fleet, marks)
    else:
        assert problem
        subject = GeneralSubject(problem, procedures)
    digests = [table.digest for table in problem._statement.tables.values()] if problem else []
    content = repr((document.data, fleet, digests))
    return Scenario(subject, procedures, study, content, keys.reference, keys.starts)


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
            kind = "descent" if keys.descent else "climb"
            document.fault(
                where,
                f"there is no schedule to fly; under {kind}, add schedule: "
                "{cas: 290 kt, mach: 0.78}",
            )
    if (keys.starts or 0) > MOST_STARTS:
        document.fault(("starts",), f"{keys.starts} is out of range; give at most {MOST_STARTS}")
    if keys.marks and not flight:
        document.fault(("marks",), "this is for flights; remove it")
    if keys.reference:
        compared = (*(flights.COMPARED if flight else ()), "time", "objective")
        known = [f"{name}.{quantity}" for name in keys.procedures for quantity in compared]
        _check_reference(document, keys.reference, study, known)


def _check_reference(
    document: Document, reference: Reference, study: Study, known: list[str]
) -> None:
    """Check that published values fit the sweep, and that their columns are among the `known`."""
    if (
        study.kind != "sweep"
        or len(study.axes) != 1
        or len(reference.rows) != len(next(iter(study.axes.values())))
    ):
        document.fault(
            ("reference",),
            "this needs a sweep over one key, and one row for each of its points",
        )
    for k, column in enumerate(reference.columns):
        if column not in known:
            document.fault(("reference", "columns", k), unknown("column", column, known))
    for k, row in enumerate(reference.rows):
        try:
            if len([NUMBER.read(cell) for cell in row]) != len(reference.columns):
                raise ValueError(f"this row has {len(row)} values; give one for each column")
        except ValueError as error:
            document.fault(("reference", "rows", k), str(error))
