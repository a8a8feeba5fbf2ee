"""Pin BLAS to one thread, because its sums differ in the last bit between thread counts."""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limits = ExitStack()
_holders = 0
_covers_scipy = False


@cache
def _controller(has_scipy: bool) -> ThreadpoolController:
    """Looking for the libraries takes longer than a small fit."""
    return ThreadpoolController()


@contextmanager
def single_threaded() -> Iterator[None]:
    """Hold the limit until the last of any overlapping callers leaves.

    The limit belongs to the process and covers only the libraries loaded when it is set.
    SciPy brings its own BLAS, so the limit is set again once SciPy has appeared.
    """
    global _holders, _covers_scipy
    with _lock:
        has_scipy = "scipy.linalg" in sys.modules
        if _holders == 0 or has_scipy != _covers_scipy:
            _limits.enter_context(_controller(has_scipy).limit(limits=1, user_api="blas"))
            _covers_scipy = has_scipy
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _limits.close()
