"""The text of docs/api.md, from the docstrings of the public names."""

import inspect
import re
from collections.abc import Iterator
from typing import Any

import ocp

HEAD = """# Python reference

Every public name. This page is made from the docstrings by `python scripts/regenerate.py`.
The [tutorial](tutorial.md) shows them in use.
"""
GROUPS = {
    "Stating": ("Problem", "read_problem"),
    "Solving": ("solve", "run", "collocate", "shoot", "fly"),
    "Answers": ("Solution", "Check", "Run", "load"),
    "Studies": ("sweep", "Sweep", "follow", "Path", "Change"),
    "Maps": ("structure_map", "StructureMap", "Border"),
    "Theory": ("Geometry",),
    "Errors": ("Error", "InputError", "SolveError"),
}


def _call(name: str, function: Any) -> str:
    """Without the annotations, which the text says in words."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    return f"{name}{inspect.Signature(parameters)}"


def _text(item: Any) -> str:
    """A paragraph of `name: meaning` becomes a list, and an example a block of code."""
    paragraphs = []
    for text in inspect.cleandoc(item.__doc__).split("\n\n"):
        if text.startswith(">>>"):
            text = f"```pycon\n{text}\n```"
        elif re.match(r"\w+: ", text):
            text = re.sub(r"(?m)^(\w+): ", r"- `\1`: ", text).replace("\n    ", "\n  ")
        paragraphs.append(text)
    return "\n\n".join(paragraphs)


def _entries(name: str) -> Iterator[str]:
    public = getattr(ocp, name)
    yield f"### `ocp.{name}`"
    if not inspect.isclass(public):
        yield f"`{_call(name, public)}`"
    elif name == "Geometry":  # the only class that is called with arguments
        yield f"`{_call(name, public.__init__)}`"
    yield _text(public)
    for attribute, member in vars(public).items() if inspect.isclass(public) else ():
        if attribute[0] != "_" and (inspect.isfunction(member) or isinstance(member, property)):
            yield f"#### `{name}.{attribute}`"
            if inspect.isfunction(member):
                yield f"`{_call(attribute, member)}`"
            yield _text(member)


def page() -> str:
    parts = [HEAD.rstrip()]
    for title, names in GROUPS.items():
        parts += [f"## {title}", *(text for name in names for text in _entries(name))]
    return "\n\n".join(parts) + "\n"
