"""The kinds of value that a key can have, as pydantic types."""

import math
import re
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    GetCoreSchemaHandler,
    PlainValidator,
    WithJsonSchema,
)
from pydantic_core import core_schema

from ..errors import InputError, unknown
from ..inputs import limits
from .quantities import EXAMPLES, Quantity, read_quantity
from .units import Units

SCALAR = {"type": ["string", "number"]}


@dataclass(frozen=True)
class Measured:
    """A kind of quantity, and the range in SI outside which it can only be a mistake."""

    kind: str
    least: float = -math.inf
    greatest: float = math.inf
    open_below: bool = False

    def read(self, text: object) -> Quantity:
        try:
            quantity = read_quantity(text, self.kind)
        except InputError as error:
            raise ValueError(str(error)) from error
        units = Units({self.kind: quantity.unit} if quantity.unit else {})
        if quantity.value < self.least or (self.open_below and quantity.value == self.least):
            bound = "above" if self.open_below else "at least"
            raise ValueError(
                f"{text} is out of range; give a value {bound} {units.show(self.least, self.kind)}"
            )
        if quantity.value > self.greatest:
            raise ValueError(
                f"{text} is out of range; give at most {units.show(self.greatest, self.kind)}"
            )
        return quantity

    def __get_pydantic_core_schema__(self, source: Any, handler: GetCoreSchemaHandler) -> Any:
        return core_schema.no_info_plain_validator_function(self.read)

    def __get_pydantic_json_schema__(self, schema: Any, handler: Any) -> dict[str, Any]:
        return SCALAR | {"description": f"As in {EXAMPLES[self.kind]}."}


NUMBER = Measured("number")
POSITIVE = Measured("number", 0, open_below=True)


def _text(value: object) -> str:
    if not isinstance(value, str) or not value:
        raise ValueError("this has no value; give one" if not value else "expected one value")
    return value


def _given(value: object) -> object:
    return value if isinstance(value, list) else _text(value)


def _name(value: str) -> str:
    if not 0 < len(value) <= limits.NAME_LENGTH or re.search(
        r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", value
    ):
        raise ValueError(f"a name needs 1 to {limits.NAME_LENGTH} printable characters")
    return value


def listed(value: object) -> object:
    return [value] if isinstance(value, str) else value


def _count(value: object) -> int:
    number = NUMBER.read(value).value
    if number != int(number) or number < 1:
        raise ValueError(f"{value} is not a count; give a whole number, at least 1")
    return int(number)


def choice(kind: str, *options: str) -> BeforeValidator:
    def read(value: object) -> str:
        if (word := _text(value).lower()) not in options:
            raise ValueError(unknown(kind, value, options))
        return word

    return BeforeValidator(read)


Text = Annotated[str, PlainValidator(_text), WithJsonSchema(SCALAR)]
NameText = Annotated[
    str, PlainValidator(lambda value: _name(_text(value))), WithJsonSchema({"type": "string"})
]
Number = Annotated[Quantity, NUMBER]
Positive = Annotated[Quantity, POSITIVE]
Count = Annotated[int, PlainValidator(_count), WithJsonSchema({"type": "integer", "minimum": 1})]
GuessValues = Annotated[
    list[Text],
    BeforeValidator(listed),
    WithJsonSchema({"anyOf": [SCALAR, {"type": "array", "items": SCALAR}]}),
]
ROW = {"type": "array", "items": SCALAR}
Values = Annotated[
    Any,
    BeforeValidator(_given),
    WithJsonSchema({"anyOf": [SCALAR, ROW, {"type": "array", "items": ROW}]}),
]
NOT_TOO_MANY = Field(max_length=limits.VARIABLES)


class Keys(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)
