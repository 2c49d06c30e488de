"""Expressions, read by a whitelist over Python's syntax tree. Nothing is ever evaluated as code."""

import ast
import math
import operator
import re
import warnings
from collections.abc import Callable
from typing import Any, Protocol

import casadi as ca

from ..errors import InputError, unknown
from ..inputs import limits
from ..statement.validation import ONLY_AT_AN_INSTANT

NAME = r"[^\W\d]\w*"
TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|(?P<name>{NAME})|(?P<other>[<>=!]=|\S)"
)
SYMBOLS = {s: s for s in ("+", "-", "*", "/", "(", ")", ",", "<", ">", "<=", ">=", "==")} | {
    "^": "**", "=": "==",
    "\u2264": "<=", "\u2265": ">=", "\u00d7": "*", "\u00b7": "*", "\u2212": "-",
}  # fmt: skip
CONSTANTS = {"pi": math.pi}
OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: lambda value: value,
}
COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
}
OF_ONE = (
    "sin",
    "cos",
    "tan",
    "asin",
    "acos",
    "atan",
    "sinh",
    "cosh",
    "tanh",
    "exp",
    "log",
    "log10",
    "sqrt",
    "sign",
    "erf",
)
Function = tuple[int, Callable[..., Any]]  # with the number of its arguments
FUNCTIONS: dict[str, Function] = {name: (1, getattr(ca, name)) for name in OF_ONE} | {
    "ln": (1, ca.log),
    "abs": (1, ca.fabs),
    "atan2": (2, ca.atan2),
    "min": (2, ca.fmin),
    "max": (2, ca.fmax),
    "if_else": (3, ca.if_else),
}


class Scope(Protocol):
    def value(self, name: str) -> ca.SX: ...
    def functions(self) -> dict[str, Function]:
        """Return the scope's functions, which take the place of any other of the same name."""


def read_expression(text: str, scope: Scope) -> ca.SX:
    tree, names = _parsed(text)
    if isinstance(tree, ast.Compare):
        is_an_instant = isinstance(tree.ops[0], ast.Eq) and "t" in names
        raise InputError(
            ONLY_AT_AN_INSTANT if is_an_instant else "expected a value, not a comparison"
        )
    return _Reader(names, scope).value(tree, 0)


def read_relations(text: str, scope: Scope) -> list[ca.SX]:
    """Return one relation, or the two of `a <= x <= b` with the lower first."""
    tree, names = _parsed(text)
    if not isinstance(tree, ast.Compare) or len(tree.ops) > 2:
        raise InputError("expected a comparison, as in v <= 1 or 0 <= x <= 2")
    sides = [_Reader(names, scope).value(side, 1) for side in (tree.left, *tree.comparators)]
    relations = [
        COMPARISONS[type(op)](a, b) for op, a, b in zip(tree.ops, sides, sides[1:], strict=False)
    ]
    if any(relation.is_constant() for relation in relations):
        raise InputError("this comparison is always true or always false; remove or correct it")
    return relations[::-1] if isinstance(tree.ops[0], ast.Gt | ast.GtE) else relations


def names_in(text: str) -> list[str]:
    """Return the names in an expression that stand for values, not functions."""
    tokens = [*TOKEN.finditer(text[: limits.EXPRESSION_LENGTH])]
    pairs = zip(tokens, [*(token[0] for token in tokens[1:]), ""], strict=False)
    return [token[0] for token, following in pairs if token["name"] and following != "("]


def _parsed(text: str) -> tuple[ast.expr, list[str]]:
    """Return the syntax tree and its names. In the tree they are n0, n1, ..., so `lambda` can be
    one."""
    if len(text) > limits.EXPRESSION_LENGTH:
        raise InputError(
            f"the expression is over the limit of {limits.EXPRESSION_LENGTH} characters; name "
            "its parts under define"
        )
    names, words = list[str](), []
    for token in TOKEN.finditer(text.replace("**", "^")):
        if token["name"]:
            words.append(f"n{len(names)}")
            names.append(token[0])
        elif token["number"] and math.isfinite(float(token[0])):
            words.append(repr(float(token[0])))
        elif token[0] in SYMBOLS:
            words.append(SYMBOLS[token[0]])
        else:
            raise InputError(
                f"{token[0][:20]!r} is not allowed in an expression; use finite numbers, names, "
                "functions and + - * / ^"
            )
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(" ".join(words), mode="eval").body, names
    except (RecursionError, MemoryError) as error:
        raise _too_deep() from error
    except SyntaxError as error:
        if "too many nested" in error.msg:
            raise _too_deep() from error
        raise InputError(
            f"{text[:60]!r} is not a whole expression; check its brackets, write * in products, "
            "and leave out units"
        ) from error


def _too_deep() -> InputError:
    return InputError(
        f"the expression is over the limit of {limits.EXPRESSION_DEPTH} levels; name its parts "
        "under define"
    )


class _Reader:
    def __init__(self, names: list[str], scope: Scope) -> None:
        self.names, self.scope = names, scope

    def value(self, node: ast.expr, depth: int) -> ca.SX:
        if depth > limits.EXPRESSION_DEPTH:
            raise _too_deep()
        match node:
            case ast.Constant(value=float(number)):
                result = ca.SX(number)
            case ast.Name(id=name):
                result = self.scope.value(self.names[int(name[1:])])
            case ast.UnaryOp(op=op, operand=operand) if type(op) in OPERATORS:
                result = OPERATORS[type(op)](self.value(operand, depth + 1))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in OPERATORS:
                result = OPERATORS[type(op)](
                    self.value(left, depth + 1), self.value(right, depth + 1)
                )
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                result = self._call(
                    self.names[int(name[1:])], [self.value(a, depth + 1) for a in arguments]
                )
            case ast.Compare(ops=[ast.Eq()]) if "t" in self.names:
                raise InputError(ONLY_AT_AN_INSTANT)
            case ast.Compare():
                raise InputError(
                    "a comparison cannot be part of a value; declare it under seams, and use "
                    "its name"
                )
            case ast.Tuple():
                raise InputError(
                    "a comma is out of place; write decimals with a point, and no marks for "
                    "thousands"
                )
            case _:
                raise InputError("this is not an arithmetic expression; write * in products")
        if result.is_constant() and not math.isfinite(float(result)):
            raise InputError("a part of this expression is not a finite number; correct it")
        return result

    def _call(self, name: str, arguments: list[ca.SX]) -> ca.SX:
        functions = FUNCTIONS | self.scope.functions()
        if name not in functions:
            raise InputError(unknown("function", name, functions))
        count, apply = functions[name]
        if len(arguments) != count:
            raise InputError(
                f"{name} takes {count} argument{'s' * (count > 1)}, not {len(arguments)}"
            )
        return apply(*arguments)
