"""One BLAS thread while ocp works, where threadpoolctl is installed.

The matrices are small, so threads gain nothing. Where processes share the cores, the threads spin
waiting for each other, and a factorisation takes up to thirty times as long.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

# The limit is the process's, so the first caller sets it and the last one lifts it.
_lock = threading.Lock()
_callers = 0
_limit = ExitStack()


@cache
def _controller() -> Any:
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:
        return None
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    global _callers
    with _lock:
        if not _callers and (controller := _controller()):
            _limit.enter_context(controller.limit(limits=1, user_api="blas"))
        _callers += 1
    try:
        yield
    finally:
        with _lock:
            _callers -= 1
            if not _callers:
                _limit.close()
