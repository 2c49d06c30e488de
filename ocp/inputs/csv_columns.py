"""Named columns of numbers from a CSV file, however a spreadsheet or a person saved it."""

import csv
import math
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ..errors import unknown
from . import limits
from .text import Fault, Faults, read_text

SEPARATORS = (";", "\t", ",", "|", " ")
PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
IN_THREES = r"[-+]?[1-9]\d{{0,2}}({0}\d{{3}})+"

NUMERIC = re.compile(r"[-+]?[.,]?\d[\d.,'\u2019 ]*([eE][-+]?\d+)?", re.ASCII)  # with any marks
CELL_ERROR = re.compile(r"#(N/[A-Z]\b.*|NV|[^\sa-z]+[!?])")  # #N/A, #DIV/0!, #NAME? and the like
TOTAL = re.compile(r"(grand |sub-?)?totals?:?|sum:?", re.IGNORECASE)
STRAY_QUOTE = "close the quote, or remove it"


class Row(NamedTuple):
    line: int  # the first, since a quoted cell may hold line breaks
    cells: list[str]
    last_line: int
    is_closed: bool = True  # whether each quote is


@dataclass(frozen=True)
class RowFormat:
    """What the header says of the rows under it."""

    separator: str
    width: int
    places: list[int]  # of the columns that are read

    def read(self, cells: list[str]) -> list[str]:
        return [cells[k] if k < len(cells) else "" for k in self.places]

    def has_numbers(self, cells: list[str]) -> bool:
        return all(map(NUMERIC.fullmatch, self.read(cells)))

    def is_a_comment(self, line: str) -> bool:
        """Return whether a line starts with `#` and cannot be a row, as `#N/A,1` and `#1,0,3`
        can."""
        if not line.lstrip(" ").startswith("#"):
            return False
        cells = _cells(line, self.separator)
        if _starts_as_a_remark(line, self.separator):
            return any(cells[self.width :]) or not self.has_numbers(cells)
        is_a_label = re.fullmatch(r"#\S*\d\S*", cells[0]) and len(cells) == self.width
        values = (NUMERIC.fullmatch(c) or CELL_ERROR.fullmatch(c) for c in self.read(cells))
        return not (is_a_label or CELL_ERROR.fullmatch(cells[0]) or any(values))

    def resembles_a_row(self, line: str) -> bool:
        """Return whether a line would be a row if it stood alone, with no stray quote."""
        return any(
            self.has_numbers(cells)
            or (len(cells) == self.width and any(map(NUMERIC.fullmatch, self.read(cells))))
            for cells in (_cells(text, self.separator) for text in (line, line.replace('"', "")))
        )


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


def _starts_as_a_remark(line: str, separator: str) -> bool:
    """Return whether `#` and a blank begin it. A tab between cells is no blank."""
    return bool(re.match(r" *#+ " if separator == "\t" else r"\s*#+\s", line))


def _cells(line: str, separator: str) -> list[str]:
    return _row([line], 0, separator).cells


def _row(lines: list[str], start: int, separator: str) -> Row:
    """Return the row that begins at `lines[start]`. If a quote is never closed, it is that line
    alone."""
    is_closed = True

    def following() -> Iterator[str]:
        nonlocal is_closed
        yield from (lines[k].rstrip(" ") + "\n" for k in range(start, len(lines)))
        is_closed = False  # the reader asks for more only from within a quote

    reader = csv.reader(following(), delimiter=separator, skipinitialspace=True)
    with suppress(csv.Error):  # a cell is too long for the reader
        cells = next(reader)
        if is_closed:
            return Row(start + 1, [cell.strip() for cell in cells], start + reader.line_num)
    cells = lines[start].replace('"', "").split(None if separator == " " else separator)
    return Row(start + 1, [cell.strip() for cell in cells], start + 1, '"' not in lines[start])


def _rows(
    lines: list[str],
    separator: str,
    start: int = 0,
    is_a_comment: Callable[[str], bool] = lambda _: False,
) -> Iterator[Row]:
    """Yield all but blank ones and comments. A quote in a comment opens nothing."""
    while start < len(lines):
        if not lines[start] or is_a_comment(lines[start]):
            start += 1
            continue
        row = _row(lines, start, separator)
        start = row.last_line
        if any(row.cells) or not row.is_closed:
            yield row


def _header(path: Path, lines: list[str], names: Sequence[str]) -> tuple[str, Row]:
    """Return the separator, and the first row that has every name. A title may stand above it."""
    wanted, best = {*map(_key, names)}, (0, 0, Row(1, [], 1))
    for separator in SEPARATORS:
        for _, row in zip(range(limits.TITLE_ROWS), _rows(lines, separator), strict=False):
            if (found := len(wanted & {*map(_key, row.cells)})) == len(wanted):
                return separator, row
            words = sum(not PLAIN.fullmatch(cell.replace(",", ".")) for cell in row.cells)
            if separator != " " and (found, words) > best[:2]:
                best = found, words, row
    missing = next(name for name in names if _key(name) not in map(_key, best[2].cells))
    known = [cell[: limits.NAME_LENGTH] for cell in best[2].cells[:20] if cell]
    raise _fault(path, best[2].line, unknown("column", missing, known) if known else "it is empty")


def _layout(
    path: Path, lines: list[str], separator: str, header: Row, names: Sequence[str]
) -> RowFormat:
    keys = [*map(_key, header.cells)]
    for name in names:
        if keys.count(_key(name)) > 1:
            raise _fault(path, header.line, f"two columns are called {name!r}; rename one")
    if separator == " " and header.cells[0] == "#":
        # NumPy writes `# hour price`. Only the rows tell that from a column that is called `#`.
        rows = _rows(lines, separator, header.last_line, lambda line: line.lstrip().startswith("#"))
        if len(next(rows, header).cells) < len(keys):
            keys = keys[1:]
    return RowFormat(separator, len(keys), [keys.index(_key(name)) for name in names])


def _check_above(path: Path, lines: list[str], header: Row, layout: RowFormat) -> None:
    """Refuse a row that would be taken for a title."""
    for number, line in enumerate(lines[: header.line - 1], 1):
        cells = _cells(line, layout.separator)
        if len(cells) == layout.width and layout.has_numbers(cells) and cells[0][:1] != "#":
            message = f"this row is above the header on line {header.line}; move it, or drop it"
            raise _fault(path, number, message)


def _check_quotes(path: Path, lines: list[str], row: Row, layout: RowFormat, most: int) -> None:
    """Refuse an open quote, and a pair that joins more than `most` rows of numbers into one."""
    if not row.is_closed:
        raise _fault(path, row.line, f"a quote opens here and is never closed; {STRAY_QUOTE}")
    joined = lines[row.line - 1 : row.last_line]
    if len(joined) > 1 and sum(map(layout.resembles_a_row, joined)) > most:
        message = f"a quote opens here and takes in the rows up to line {row.last_line}"
        raise _fault(path, row.line, f"{message}; {STRAY_QUOTE}")


def _check_cells(path: Path, text: str, row: Row, layout: RowFormat) -> None:
    """Refuse a row whose cells may not be under their names, or that may be no data."""
    counts = f"this row has {len(row.cells)} cells, and the header {layout.width}"
    if any(row.cells[layout.width :]):
        hint = "; is there a decimal comma?" * (layout.separator == ",")
        raise _fault(path, row.line, counts + hint)
    if layout.separator == " " and len(row.cells) < layout.width:
        hint = "; spaces do not show where a gap is, so fill it, or put commas between the cells"
        raise _fault(path, row.line, counts + hint)
    if _starts_as_a_remark(text, layout.separator):
        raise _fault(path, row.line, "this may be a row or a comment; remove the # or the line")
    if TOTAL.fullmatch(row.cells[0]):
        raise _fault(path, row.line, "this row is a total of the others; drop it")


def read_columns(path: Path, names: Sequence[str]) -> Columns:
    lines = read_text(path, limits.TABLE_BYTES).split("\n")
    separator, header = _header(path, lines, names)
    layout, rows = _layout(path, lines, separator, header, names), list[Row]()
    _check_above(path, lines, header, layout)
    _check_quotes(path, lines, header, layout, most=0)
    for row in _rows(lines, separator, header.last_line, layout.is_a_comment):
        if row.cells == header.cells:
            continue
        line = row.line
        _check_quotes(path, lines, row, layout, most=1)
        _check_cells(path, lines[line - 1], row, layout)
        rows.append(row._replace(cells=layout.read(row.cells)))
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
    """Return the one decimal mark of a file. `1,234` and `1.234` do not show which, so another
    number must."""
    unclear: tuple[int, str] | None = None
    for line, cells, *_ in rows:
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
