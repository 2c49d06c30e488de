"""`ocp.run`: what the command line does, from Python."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

from ..errors import Error, InputError, unknown
from ..numerics.guard import guarded
from ..report import printed, tables
from ..report.formats import as_markdown
from ..result.solution import Solution
from ..scenario.records import Record, Results
from ..scenario.scenario import Scenario
from ..studies.structure_map import StructureMap
from . import solving
from .reader import read_scenario
from .saving import cannot_write, check_folder, save_data, save_figures


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """What a scenario gave.

    solutions: one for each point and procedure. For one solve, `run["cas_mach"]` picks one.
    records: each solution's figures of merit, in SI, as in `summary.json`.
    changes: the changes of structure, likewise.
    map: the `StructureMap` of a map.
    """

    solutions: tuple[Solution, ...]
    records: tuple[Record, ...]
    changes: tuple[Record, ...]
    map: StructureMap | None
    _scenario: Scenario = field(kw_only=True)
    _results: Results = field(kw_only=True)

    def __getitem__(self, procedure: str) -> Solution:
        if self._scenario.study.kind:
            raise InputError("a study has a solution for each point; use solutions, or table()")
        if procedure not in self._results.solutions:
            raise InputError(unknown("procedure", procedure, self._results.solutions))
        return self._results.solutions[procedure]

    def table(self) -> dict[str, list[Any]]:
        """Return named columns in the scenario's units, as `pandas.DataFrame` takes them, with a
        row for each solution."""
        return {
            column.header: list(column.values)
            for column in tables.tidy(self._scenario, self.records)
        }

    def __repr__(self) -> str:
        shown = () if self._results.nothing_solved else printed.shown(self._scenario, self._results)
        parts = [part if isinstance(part, str) else as_markdown(part).rstrip() for part in shown]
        return "\n\n".join([*parts, *printed.complaints(self._scenario, self._results)])


@guarded
def run(
    scenario: str | PathLike[str] | Mapping[str, Any], *, out: str | PathLike[str] | None = None
) -> Run:
    """Solve a scenario: the path of a file, or a mapping with the same keys.

    Nothing is printed, and nothing is written unless `out` names a folder. A solve that fails is
    a solution with the status "failed". Bad input raises `InputError`. Files that a mapping
    names are sought in the working folder.
    """
    if not isinstance(scenario, str | PathLike | Mapping):
        raise InputError(f"a scenario is a path or a mapping, not {type(scenario).__name__}")
    read = read_scenario(scenario if isinstance(scenario, Mapping) else Path(scenario))
    solving.refuse_if_impossible(read)
    if out is not None:
        check_folder(Path(out))
    results = solving.solve(read)
    if out is not None:
        try:
            save_data(read, results, Path(out))
        except OSError as error:
            raise InputError(cannot_write(error)) from error
        try:
            save_figures(read, results, Path(out))
        except Error as error:
            warnings.warn(str(error), stacklevel=3)
    return Run(
        tuple(results.every),
        tuple(results.records),
        tuple(results.changes),
        results.structure_map,
        _scenario=read,
        _results=results,
    )
