"""Standard output and error, which may lack letters, or have lost their reader."""

import os
import sys
from typing import TextIO


def accept_any_letter() -> None:
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", lambda errors: None)(errors="replace")


def say(text: str, stream: TextIO | None) -> None:
    """Write text. A reader that has left, as `head` does, changes neither run nor exit code."""
    if stream is None:
        return
    try:
        stream.write(text)
        stream.flush()
    except OSError as error:
        with open(os.devnull, "w") as nowhere:  # noqa: PTH123
            os.dup2(nowhere.fileno(), stream.fileno())
        if not (isinstance(error, BrokenPipeError) or os.name == "nt"):  # there it is EINVAL
            raise


def tell(message: str) -> None:
    """Write a message to standard error, with the program's name before each line."""
    for line in message.split("\n"):
        say("ocp: " + "".join(c if c.isprintable() else "?" for c in line) + "\n", sys.stderr)
