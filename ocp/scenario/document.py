"""YAML as nested dicts, lists and strings, with the line of each key.

Scalars stay text. YAML's own typing misreads `1e-5`, `010`, `1:30` and a state called `no`.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ValidationError

from ..errors import InputError, unknown
from ..inputs import limits
from ..inputs.text import UNREADABLE, Fault, Faults, read_text

Location = tuple[str | int, ...]
KeysT = TypeVar("KeysT", bound=BaseModel)
NULLS = ("", "~", "null", "Null", "NULL")
NO_VALUE = "this has no value; give one, or remove the key"
MAY_BE_BARE = [("problem", group) for group in ("controls", "unknowns", "events")]
PLAIN_TAGS = {
    None,
    "!",
    *(f"tag:yaml.org,2002:{t}" for t in ("str", "int", "float", "map", "seq", "null")),
}
EXPECTED = {
    "model_type": "expected keys with values, as in {key: value}",
    "dict_type": "expected keys with values, as in {key: value}",
    "list_type": "expected a list, as in [a, b]",
    "tuple_type": "expected a list, as in [a, b]",
    "string_type": "expected one value",
}


@dataclass
class Document:
    """A file's data, with the faults that have been found in it so far."""

    path: Path
    data: Any = None
    lines: dict[Location, int] = field(default_factory=dict)
    faults: list[Fault] = field(default_factory=list)
    blanks: list[Location] = field(default_factory=list)  # keys with nothing after them

    def fault(self, where: Location, message: str) -> None:
        """Record a fault, at the line of the nearest key that the file has."""
        line = next(
            (self.lines[where[:k]] for k in range(len(where), 0, -1) if where[:k] in self.lines),
            int(bool(self.lines)),
        )
        self.faults.append(Fault(self.path, line, ".".join(map(str, where)), message))

    def get(self, *where: str) -> dict[str, Any]:
        """Return the mapping at a location, or an empty one."""
        found = self.data
        for key in where:
            found = found.get(key) if isinstance(found, dict) else None
        return found if isinstance(found, dict) else {}

    def validated(self, model: type[KeysT]) -> KeysT | None:
        """Return the data as a pydantic model; or record its faults, and return None."""
        try:
            return model.model_validate(self.data)
        except ValidationError as error:
            for found in error.errors(include_url=False, include_input=True)[: 4 * limits.FAULTS]:
                where = tuple(part for part in found["loc"] if part != "[key]")
                self.fault(where, _explained(model, where, dict(found)))
        return None

    def raise_faults(self) -> None:
        listed = {fault.key for fault in self.faults}
        for where in self.blanks:  # even where the key is optional: the file may be cut short
            if ".".join(map(str, where)) not in listed:
                self.fault(where, NO_VALUE)
        if self.faults:
            raise Faults(self.faults)


def _explained(model: type[BaseModel], where: Location, error: dict[str, Any]) -> str:
    kind = error["type"]
    if kind == "extra_forbidden":
        if ":" in str(where[-1]):
            return "a colon ends a key only before a space; add one"
        return unknown("key", where[-1], _keys_at(model, where[:-1]))
    if kind == "missing":
        return "this is missing; add it (or is the file cut short?)"
    if kind == "value_error":
        return str(error["ctx"]["error"])
    if kind == "too_long":
        count, most = len(error["input"]), error["ctx"]["max_length"]
        return f"there are {count} of these, over the limit of {most}; use fewer"
    if kind == "too_short":
        return "this is empty; give its values"
    if error["input"] is None:
        return NO_VALUE
    if kind == "model_type" and (keys := _keys_at(model, where)):
        return f"{EXPECTED[kind]}; the keys here are {', '.join(keys)}"
    return EXPECTED.get(kind) or str(error["msg"]).replace("Input should be", "expected")


def _keys_at(model: type[BaseModel], where: Location) -> list[str]:
    """Return the keys that a model allows at a location, from its JSON Schema."""
    root = model.model_json_schema()

    def resolved(schema: dict[str, Any]) -> dict[str, Any]:
        schema = root["$defs"][schema["$ref"].split("/")[-1]] if "$ref" in schema else schema
        options = (resolved(option) for option in schema.get("anyOf", ()))
        return next((option for option in options if option.get("type") == "object"), schema)

    schema = root
    for key in where:
        schema = resolved(
            schema.get("properties", {}).get(key) or schema.get("additionalProperties") or {}
        )
    return list(schema.get("properties", ()))


def _without_tabs(text: str) -> str:
    """Return the text with spaces for tabs, which PyYAML refuses. In an indent a tab is one
    level."""
    level = min(map(len, re.findall(r"(?m)^( +)[^\s#]", text)), default=2)
    return re.sub(r"(?m)^[ \t]+", lambda indent: indent[0].expandtabs(level), text).replace(
        "\t", " "
    )


def document_of(scenario: Mapping[str, Any]) -> Document:
    """Return a mapping as a document, as if it were read from a file in the working folder."""

    def text(value: Any, depth: int) -> Any:
        if depth > limits.YAML_DEPTH:
            raise InputError(f"the scenario is over the limit of {limits.YAML_DEPTH} levels")
        if isinstance(value, Mapping):
            return {str(key): text(item, depth + 1) for key, item in value.items()}
        if (
            isinstance(value, Iterable)
            and not isinstance(value, str)
            and getattr(value, "shape", None) != ()
        ):
            return [text(item, depth + 1) for item in value]
        return None if value is None else str(value).strip()

    return Document(Path("scenario"), text(scenario, 0))


def read_document(path: Path) -> Document:
    document = Document(path)
    text = _without_tabs(read_text(path))
    builder = _Builder(document, yaml.parse(text, yaml.SafeLoader))
    try:
        builder.read()
    except yaml.MarkedYAMLError as error:
        mark = (
            error.context_mark
            if "stream end" in str(error.problem) and error.context_mark
            else error.problem_mark
        )
        builder.stop(
            mark.line + 1 if mark else 1,
            f"this is not valid YAML ({error.problem}); check the brackets, quotes and "
            "indentation, and that the file is whole",
        )
    except yaml.reader.ReaderError as error:
        builder.stop(
            text.count("\n", 0, error.position) + 1, "this is not text; save the file as plain text"
        )
    if not isinstance(document.data, dict):
        builder.stop(
            1,
            "the file is empty; write its keys"
            if document.data is None
            else "expected keys with values, one 'key: value' on each line",
        )
    return document


@dataclass
class _Builder:
    document: Document
    events: Iterator[Any]
    anchors: dict[str, tuple[Any, int, int]] = field(default_factory=dict)  # value, size, height
    values: int = 0
    aliases: int = 0
    deepest: int = 0
    where: Location = ()

    def stop(self, line: int, message: str) -> None:
        fault = Fault(self.document.path, line, ".".join(map(str, self.where)), message)
        raise Faults([*self.document.faults, fault])

    def read(self) -> None:
        for event in self.events:
            if isinstance(event, yaml.NodeEvent):
                value = self._value(event, ())
                if value is not None and self.document.data is not None:
                    self.stop(
                        _line(event),
                        "a second document starts here; keep one in a file",
                    )
                self.document.data = self.document.data if value is None else value
                self.where = ()

    def _value(self, event: Any, where: Location) -> Any:
        line, first, self.where = _line(event), self.values, where
        anchor: str = event.anchor
        self.document.lines.setdefault(where, line)
        if isinstance(event, yaml.AliasEvent):
            if anchor not in self.anchors:
                self.stop(line, f"*{anchor[:40]} has no anchor before it; define it with &")
            value, size, height = self.anchors[anchor]
            self.aliases += 1
            self._count(line, size, len(where) + height)
            return value
        if event.tag not in PLAIN_TAGS:
            self.stop(line, f"the tag {event.tag[:60]} is not allowed; remove it")
        outer, self.deepest = self.deepest, 0
        self._count(line, 1, len(where))
        if isinstance(event, yaml.ScalarEvent):
            value = None if event.value in NULLS and not event.style else event.value.strip()
            if UNREADABLE in event.value:
                self.document.fault(
                    where, "this has letters in an unknown code page; save the file as UTF-8"
                )
        elif isinstance(event, yaml.SequenceStartEvent):
            value = self._sequence(where)
        else:
            value = self._mapping(where, event.flow_style)
        if anchor:
            self.anchors[anchor] = value, self.values - first, self.deepest - len(where)
        self.deepest = max(outer, self.deepest)
        return value

    def _count(self, line: int, size: int, depth: int) -> None:
        self.values, self.deepest = self.values + size, max(self.deepest, depth)
        for what, count, limit in (
            ("values, with its aliases expanded", self.values, limits.YAML_VALUES),
            ("aliases", self.aliases, limits.YAML_ALIASES),
            ("levels of nesting", depth, limits.YAML_DEPTH),
        ):
            if count > limit:
                self.stop(line, f"the file is over the limit of {limit} {what}; simplify it")

    def _items(self) -> Iterator[Any]:
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            yield event

    def _sequence(self, where: Location) -> list[Any]:
        values, gaps, end = list[Any](), list[int](), 0
        for event in self._items():
            gaps.append(event.start_mark.index - end)
            end = event.end_mark.index
            values.append(self._value(event, (*where, len(values))))
        # [1,2,3] is three values, but [0,5, 1] and [69,000 kg] have a comma inside one.
        spaced = max(gaps[1:], default=0) > 1
        for k in reversed(range(1, len(values))):
            before, after = values[k - 1 : k + 1]
            if gaps[k] == 1 and isinstance(before, str) and isinstance(after, str):
                has_unit = re.search(r"[^-+\d.eE]", after) and before.strip("0")
                if _continues(before, after) and (spaced or has_unit):
                    values[k - 1 : k + 1] = [f"{before},{after}"]
        return values

    def _mapping(self, where: Location, in_braces: bool) -> dict[str, Any]:
        written: dict[str, Any] = {}
        inherited: dict[str, Any] = {}
        last = ""
        for event in self._items():
            line = _line(event)
            if not isinstance(event, yaml.ScalarEvent):
                self.stop(line, "a key must be a plain name")
            key = event.value.strip()
            first_line = self.document.lines.setdefault((*where, key), line)
            value = self._value(follows := next(self.events), (*where, key))
            before = written.get(last)
            if in_braces and value is None and isinstance(before, str) and _continues(before, key):
                written[last] = f"{before},{key}"
            elif key == "<<":
                for source in reversed(value if isinstance(value, list) else [value]):
                    if not isinstance(source, dict):
                        self.stop(line, "<< merges mappings only; give it an alias of one")
                    inherited |= source
            elif key in written:
                message = f"this key is repeated, from line {first_line}; keep one"
                self.document.faults.append(
                    Fault(self.document.path, line, ".".join(map(str, (*where, key))), message)
                )
            else:
                written[key], last = value, key
                if (
                    isinstance(follows, yaml.ScalarEvent)
                    and not follows.value
                    and where not in MAY_BE_BARE
                ):
                    self.document.blanks.append((*where, key))
        return inherited | written


def _line(event: Any) -> int:
    return event.start_mark.line + 1


def _continues(value: str, after: str) -> bool:
    """Return whether a comma split one value in two, as in `69,000 kg` or `max(a, b)` in braces."""
    return value.count("(") > value.count(")") or (value[-1:].isdigit() and after[:1].isdigit())
