"""Text as people save it, and faults as they need to read them."""

import codecs
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

from ..errors import InputError
from . import limits

UNREADABLE = "\ufffd"
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# How workbooks begin, whatever their files are called.
WORKBOOK = re.compile(
    rb"PK\x03\x04.*?(xl/|opendocument\.spreadsheet|\.iwa)"  # xlsx, ods and Numbers are archives
    rb"|\xd0\xcf\x11\xe0"  # xls
    rb"|(\xef\xbb\xbf)?<\?xml.{,4000}?(office:spreadsheet|opendocument\.spreadsheet)",
    re.DOTALL,
)
# What word processors put in place of spaces, hyphens and quotation marks.
LOOKALIKES = str.maketrans(
    {
        **dict.fromkeys("\u00a0\u2007\u2009\u202f", " "),
        **dict.fromkeys("\ufeff\u200b\x1a\x0c", ""),
        **dict.fromkeys("\u201c\u201d", '"'),
        "\u2212": "-",
        # YAML would take these for line ends, even in a comment.
        **dict.fromkeys("\x85\u2028\u2029", " "),
    }
)


@dataclass(frozen=True)
class Fault:
    path: Path
    line: int
    key: str
    message: str

    def __str__(self) -> str:
        key = (
            self.key
            if len(self.key) < 2 * limits.NAME_LENGTH
            else self.key[: limits.NAME_LENGTH] + "..."
        )
        place = f"{self.path}:{self.line}: " if self.line else ""  # a mapping has no lines
        return place + (f"{key}: " if key else "") + self.message


class Faults(InputError):
    """All that is wrong with a file."""

    def __init__(self, faults: list[Fault]) -> None:
        self.faults = sorted(dict.fromkeys(faults), key=lambda fault: (str(fault.path), fault.line))
        lines = [str(fault) for fault in self.faults[: limits.FAULTS]]
        more = len(self.faults) - len(lines)
        super().__init__("\n".join(lines + [f"and {more} more faults"] * bool(more)))

    def __reduce__(self) -> tuple[type, tuple[list[Fault]]]:
        return Faults, (self.faults,)


def read_text(path: Path, most: int = limits.FILE_BYTES) -> str:
    """Return a file's text with plain line ends, whatever its encoding."""
    try:
        if path.exists() and not (path.is_file() or path.is_fifo()):
            raise InputError(f"{path} is not a file; give the path of one")
        with path.open("rb") as file:
            data = file.read(most + 1)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot read {path}: {getattr(error, 'strerror', error)}; check the path"
        ) from error
    if WORKBOOK.match(data):
        message = "this is a spreadsheet's workbook, not a text file; save the sheet as CSV"
        raise Faults([Fault(path, 1, "", message)])
    if len(data) > most:
        raise Faults(
            [
                Fault(
                    path,
                    1,
                    "",
                    f"the file is over the limit of {most} bytes; shorten it",
                )
            ]
        )
    return re.sub(r"\r+\n|\r", "\n", _decoded(data)).translate(LOOKALIKES)


def _decoded(data: bytes) -> str:
    for mark, encoding in MARKS:
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    if data[:200].count(0) > len(data[:200]) / 4:  # UTF-16 with no mark: half of ASCII text is 0
        return data.decode(
            "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be",
            "replace",
        )
    return "".join(map(_decoded_line, data.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)))


def _decoded_line(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        # Some code page. Accents among plain letters are Western; anything else cannot be known,
        # which matters only outside comments.
        return re.sub(r"[^\x00-\x7f\xa0]{3,}", UNREADABLE, line.decode("cp1252", "replace"))


def beside(scenario: Path, name: str) -> Path:
    """Return a file that a scenario names, however its slashes and accents were typed."""
    spellings = [unicodedata.normalize(form, name.replace("\\", "/")) for form in ("NFC", "NFD")]
    paths = [scenario.parent / spelling for spelling in (name, *spellings)]
    try:
        return next((path for path in paths if path.exists()), paths[0])
    except (OSError, ValueError):
        return paths[0]
