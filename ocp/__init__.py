"""Optimal control with CasADi: state the problem, get the exact extremal.

State a `Problem`, and call `solve`. The stages are `collocate`, `shoot` and `fly`; the studies
are `follow`, `sweep` and `structure_map`. `run` solves a scenario.
Only the names in `__all__` are public.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.2.0"

if TYPE_CHECKING:
    from .chain import solve
    from .errors import Error, InputError, SolveError
    from .result.solution import Check, Solution
    from .result.storage import load
    from .runs.reader import read_problem
    from .runs.run import Run, run
    from .stages import collocate, fly, shoot
    from .statement.problem import Problem
    from .studies.changes import Change
    from .studies.follow import Path, follow
    from .studies.structure_map import Border, StructureMap, structure_map
    from .studies.sweep import Sweep, sweep
    from .theory.geometry import Geometry

# Loaded on first use: solving needs no pydantic, and the command line sets up BLAS before NumPy.
_HOMES = {
    "chain": ("solve",),
    "runs.run": ("Run", "run"),
    "errors": ("Error", "InputError", "SolveError"),
    "stages": ("collocate", "fly", "shoot"),
    "theory.geometry": ("Geometry",),
    "statement.problem": ("Problem",),
    "runs.reader": ("read_problem",),
    "result.solution": ("Check", "Solution"),
    "result.storage": ("load",),
    "studies.structure_map": ("Border", "StructureMap", "structure_map"),
    "studies.changes": ("Change",),
    "studies.follow": ("Path", "follow"),
    "studies.sweep": ("Sweep", "sweep"),
}
__all__ = [
    "Border", "Change", "Check", "Error", "Geometry", "InputError", "Path", "Problem", "Run",
    "Solution", "SolveError", "StructureMap", "Sweep", "collocate", "fly", "follow", "load",
    "read_problem", "run", "shoot", "solve", "structure_map", "sweep",
]  # fmt: skip

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f".{home}", __name__), name)
        raise AttributeError(f"module 'ocp' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
