"""Named columns of numbers from a CSV file, however a spreadsheet or a person saved it."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ..errors import unknown
from . import limits
from .text import Fault, Faults, read_text

SEPARATORS = (";", "\t", ",", "|", " ")
PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
IN_THREES = r"[-+]?[1-9]\d{{0,2}}({0}\d{{3}})+"


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Columns:
    path: Path
    lines: list[int]
    values: list[list[float]]  # by column

    def refuse(self, row: int, message: str) -> Faults:
        return _fault(self.path, self.lines[row], message)


def _fault(path: Path, line: int, message: str) -> Faults:
    return Faults([Fault(path, line, "", message)])


def _key(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).lstrip("#").casefold().split())


def _rows(path: Path, text: str, separator: str) -> Iterator[Row]:
    """All but the blank ones."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                yield Row(reader.line_num, cells)
    except csv.Error as error:
        raise _fault(path, reader.line_num, f"this is not a CSV file ({error})") from None


def _header(path: Path, text: str, names: Sequence[str]) -> tuple[str, Row]:
    """The separator, and the first row that has every name. A title may stand above it."""
    wanted, best = {*map(_key, names)}, (0, 0, Row(1, []))
    for separator in SEPARATORS:
        for _, row in zip(range(limits.TITLE_ROWS), _rows(path, text, separator), strict=False):
            if (found := len(wanted & {*map(_key, row.cells)})) == len(wanted):
                return separator, row
            words = sum(not PLAIN.fullmatch(cell.replace(",", ".")) for cell in row.cells)
            if separator != " " and (found, words) > best[:2]:
                best = found, words, row
    missing = next(name for name in names if _key(name) not in map(_key, best[2].cells))
    known = [cell[: limits.NAME_LENGTH] for cell in best[2].cells[:20] if cell]
    raise _fault(path, best[2].line, unknown("column", missing, known) if known else "it is empty")


def read_columns(path: Path, names: Sequence[str]) -> Columns:
    text = read_text(path, limits.TABLE_BYTES)
    separator, header = _header(path, text, names)
    keys = [*map(_key, header.cells)]
    for name in names:
        if keys.count(_key(name)) > 1:
            raise _fault(path, header.line, f"two columns are called {name!r}; rename one")
    places, rows = [keys.index(_key(name)) for name in names], list[Row]()
    for line, cells in _rows(path, text, separator):
        if line <= header.line or cells[0].startswith("#") or cells == header.cells:
            continue
        if any(cells[len(keys) :]):
            message = f"this row has {len(cells)} cells, and the header {len(keys)}"
            raise _fault(path, line, message + "; is there a decimal comma?" * (separator == ","))
        rows.append(Row(line, [cells[k] if k < len(cells) else "" for k in places]))
        if "" in rows[-1].cells:
            name = names[rows[-1].cells.index("")]
            raise _fault(
                path, line, f"there is a gap in the column {name!r}; fill it, or drop the row"
            )
        if len(rows) > limits.TABLE_ROWS:
            raise _fault(path, line, f"the table is over the limit of {limits.TABLE_ROWS:,} rows")
    if not rows:
        raise _fault(path, header.line, "there are no rows under this header")
    mark = _decimal_mark(path, rows, separator)
    values = [
        [_number(path, row.line, row.cells[k], mark) for row in rows] for k in range(len(names))
    ]
    return Columns(path, [row.line for row in rows], values)


def _decimal_mark(path: Path, rows: list[Row], separator: str) -> str:
    """A file has one. `1,234` and `1.234` do not show which, so another number must."""
    unclear: tuple[int, str] | None = None
    for line, cells in rows:
        for cell in cells:
            if not (marks := re.findall(r"[.,]", cell)):
                continue
            if len(marks) > 1:
                return marks[-1] if marks[0] != marks[-1] else ".,"[marks[0] == "."]
            if not re.fullmatch(IN_THREES.format("[.,]"), cell):
                return marks[0]
            unclear = unclear or (line, cell)
    if unclear is None:
        return "."
    line, cell = unclear
    if ("," in cell) == (separator == ";"):  # as each separator's own custom has it
        return "," if separator == ";" else "."
    raise _fault(
        path,
        line,
        f"{cell} may have decimals or thousands; save the numbers with no thousands mark",
    )


def _number(path: Path, line: int, cell: str, mark: str) -> float:
    whole, point, rest = cell.partition(mark)
    if re.fullmatch(IN_THREES.format("[ '\u2019.,]"), whole):
        whole = re.sub(r"[^-+\d]", "", whole)
    text = whole + "." * bool(point) + rest
    if not re.search(r"[.,]", whole) and PLAIN.fullmatch(text) and math.isfinite(float(text)):
        return float(text)
    raise _fault(path, line, f"{cell[:40]!r} is not a number with {mark!r} as its decimal mark")
