"""One table, as CSV, Markdown, LaTeX or terminal text. A user's names stay text in each."""

import csv
import io
import re
from collections.abc import Callable, Iterator
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from ..scenario.columns import Column, ReportTable

LATEX = {c: "\\" + c for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


def cells(column: Column) -> list[str]:
    """Return a column's values as they are printed."""

    def shown(value: Any) -> str:
        if value is None or isinstance(value, str):
            return printable(value or "")
        text = format(value, column.form)
        return text.removeprefix("-") if re.fullmatch(r"-0\.?0*", text) else text

    return [shown(value) for value in column.values]


def printable(text: str) -> str:
    """Return the text without the characters that steer a terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff]", "?", text)


def as_csv(table: ReportTable) -> str:
    def safe(value: Any) -> Any:
        # A spreadsheet would run text that starts like a formula.
        return "'" + value if isinstance(value, str) and value[:1] in tuple("=+-@\t\r") else value

    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow([safe(column.header) for column in table])
    writer.writerows(
        zip(*(map(safe, c.values) if c.is_text else c.values for c in table), strict=True)
    )
    return stream.getvalue()


def _rows(table: ReportTable, escape: Callable[[str], str]) -> list[list[str]]:
    texts = [[escape(c.header), *(map(escape, cells(c)) if c.is_text else cells(c))] for c in table]
    return [list(row) for row in zip(*texts, strict=True)]


def as_markdown(table: ReportTable) -> str:
    head, *rows = _rows(
        table, lambda text: re.sub(r"([\\`*\[\]<>|&$~!]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", text)
    )
    rule = [":--" if column.is_text else "--:" for column in table]
    return "".join(f"| {' | '.join(row)} |\n" for row in (head, rule, *rows))


def as_latex(table: ReportTable) -> str:
    head, *rows = (
        " & ".join(row) + r" \\"
        for row in _rows(table, lambda text: "".join(LATEX.get(c, c) for c in text))
    )
    alignment = "".join("l" if column.is_text else "r" for column in table)
    return "\n".join(
        [
            rf"\begin{{tabular}}{{{alignment}}}",
            r"\hline",
            head,
            r"\hline",
            *rows,
            r"\hline",
            r"\end{tabular}",
            "",
        ]
    )


def for_terminal(table: ReportTable, console: Console) -> Iterator[RichTable]:
    """Yield the table in as many parts as it takes to cut no number. Each has the first column."""
    unlimited, part = console.options.update_width(10_000), table[:1]
    if console.measure(whole := _rich(table), options=unlimited).maximum <= console.width:
        yield whole
        return
    for column in table[1:]:
        too_wide = (
            console.measure(_rich([*part, column]), options=unlimited).maximum > console.width
        )
        if too_wide and len(part) > 1:
            yield _rich(part)
            part = table[:1]
        part.append(column)
    yield _rich(part)


def _rich(table: ReportTable) -> RichTable:
    shown = RichTable(
        box=box.SIMPLE_HEAD,
        show_edge=False,
        pad_edge=False,
        collapse_padding=True,
        padding=(0, 1, 0, 0),
    )
    for column in table:
        words = (
            column.name.split() if not column.is_text and len(column.name) > 9 else [column.name]
        )
        lines = [
            *([column.group] if column.group else ()),
            *words,
            *([f"({column.unit})"] if column.unit else []),
        ]
        shown.add_column(
            Text(printable("\n".join(lines))),
            justify="left" if column.is_text else "right",
            overflow="fold",
            no_wrap=not column.is_text,
        )
    for row in zip(*map(cells, table), strict=True):
        shown.add_row(*map(Text, row))
    return shown
