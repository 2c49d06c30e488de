"""What every public function runs under: no NumPy warning, no lost Ctrl-C, no memory traceback.

CasADi swallows a KeyboardInterrupt that is raised while it converts arguments, and inside IPOPT
it turns one into a printed warning. So the signal is also remembered, and raised again.
"""

import re
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import ParamSpec, TypeVar

import numpy as np

from ..errors import SolveError
from .threads import one_blas_thread

OUT_OF_MEMORY = "the memory ran out"
# How CasADi reports that a function which the problem calls, such as an integrator, has failed.
FAILED_CALL = re.compile(r"Error in Function::operator\(\) for '(\w+)'")
P = ParamSpec("P")
T = TypeVar("T")


class _State(threading.local):
    interrupted = False
    deferred = False


_state = _State()


def interrupted() -> bool:
    return _state.interrupted


def stop_if_interrupted() -> None:
    if _state.interrupted:
        raise KeyboardInterrupt


@contextmanager
def deferring_ctrl_c() -> Iterator[None]:
    """Hold Ctrl-C back, for code that polls `interrupted` itself."""
    _state.deferred = True
    try:
        yield
    finally:
        _state.deferred = False
    stop_if_interrupted()


def _on_ctrl_c(*_: object) -> None:
    _state.interrupted = True
    if not _state.deferred:
        raise KeyboardInterrupt


@contextmanager
def _remembering_ctrl_c() -> Iterator[None]:
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield  # the caller, or an outer call, has a handler of its own
        return
    signal.signal(signal.SIGINT, _on_ctrl_c)
    try:
        yield
        stop_if_interrupted()
    except Exception:
        stop_if_interrupted()
        raise
    finally:
        _state.interrupted = False
        signal.signal(signal.SIGINT, signal.default_int_handler)


def guarded(run: Callable[P, T]) -> Callable[P, T]:
    @wraps(run)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        # Trial points overflow as a matter of course, and are tested for it.
        with np.errstate(all="ignore"), _remembering_ctrl_c(), one_blas_thread():
            try:
                return run(*args, **kwargs)
            except (MemoryError, RuntimeError) as error:
                # CasADi passes C++'s exception on as text.
                if isinstance(error, MemoryError) or "bad_alloc" in str(error):
                    raise SolveError(OUT_OF_MEMORY) from error
                if names := FAILED_CALL.findall(str(error)):
                    cause = str(error).strip().splitlines()[-1].rsplit(": ", 1)[-1]
                    raise SolveError(
                        f"the function {names[-1]!r} failed at a trial point ({cause}); "
                        "give a guess, or bounds, where it is defined"
                    ) from error
                raise

    return wrapper
