"""Optimal control with CasADi: state the problem, get the exact extremal."""

from .errors import Error, InputError, SolveError
from .problem import Problem
from .solution import Check, Solution, load
from .solve import collocate, shoot, solve
