"""Arguments and exit codes."""

import argparse
import gc
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from .. import __version__
from ..errors import Error, InputError
from .streams import accept_any_letter, say, tell

OK, FAILED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130
MOST_WORKERS = 256


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ocp",
        description="Solve the optimal control problem or aircraft's flight in a scenario file.",
        epilog=(
            "Exit codes: 0, nothing failed; 1, something did, and the rest is saved; 2, bad input."
        ),
    )
    add = parser.add_argument
    add("scenario", nargs="?", type=Path, help="a YAML file")
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="where to write (default: results/<scenario's stem>/)",
    )
    add("--no-figures", action="store_true", help="write tables and data only")
    add("--workers", type=int, default=1, metavar="N", help="processes for a sweep (default: 1)")
    add("--scheduler", metavar="ADDRESS", help="run a sweep on this Dask scheduler")
    add("--check", action="store_true", help="validate the scenario, and solve nothing")
    add("--examples", type=Path, metavar="DIR", help="write the shipped scenarios to DIR")
    add("--version", action="store_true", help="print the version")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    accept_any_letter()
    parser = _parser()
    options = parser.parse_args(arguments)
    if bool(options.scenario) == bool(options.examples) and not options.version:
        parser.error("give either a scenario, or --examples DIR to get some")
    if not 1 <= options.workers <= MOST_WORKERS:
        parser.error(f"--workers is {options.workers}; expected 1 to {MOST_WORKERS}")
    # The matrices are small, so threads in BLAS only cost. This must precede NumPy's import.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    try:
        if options.version:
            say(f"ocp-toolkit {__version__}\n", sys.stdout)
            return OK
        if options.examples:
            from .examples import write_examples

            say(write_examples(options.examples) + "\n", sys.stdout)
            return OK
        from .session import run

        return OK if run(options) else FAILED
    except KeyboardInterrupt as stop:
        tell(" ".join(["interrupted.", *getattr(stop, "__notes__", ())]))
        return INTERRUPTED
    except (Error, OSError) as error:
        tell(" ".join([str(error), *getattr(error, "__notes__", ())]))
        return BAD_INPUT if isinstance(error, InputError) else FAILED


def process() -> NoReturn:
    """`main` as a whole process, which may tune the interpreter."""
    gc.set_threshold(100_000, 20, 20)  # collecting during the imports costs a tenth of a short run
    try:
        code = main()
    finally:
        with suppress(OSError):
            say("", sys.stdout)  # what argparse has left in the buffer
    gc.freeze()  # and so does collecting at exit
    sys.exit(code)
