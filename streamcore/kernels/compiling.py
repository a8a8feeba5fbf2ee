"""Compile a kernel when it is first called, for its one signature, and cache it on disk."""

import threading
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numba

P = ParamSpec("P")
T = TypeVar("T")

# The other flags of fast arithmetic assume that there is no NaN or infinity.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
_lock = threading.Lock()


def kernel(signature: Any) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Make a function that Python calls into a serial kernel, which releases the GIL."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        compiled: list[Callable[P, T]] = []

        @wraps(function)
        def call(*arguments: P.args, **named: P.kwargs) -> T:
            if not compiled:
                with _lock:
                    if not compiled:
                        jit = numba.njit(signature, nogil=True, cache=True, **_OPTIONS)
                        compiled.append(jit(function))
            return compiled[0](*arguments, **named)

        return call

    return decorate


def subroutine(function: Callable[P, T]) -> Callable[P, T]:
    """Let the kernels of the same file call a function. Python can still call it as it is."""
    return numba.extending.register_jitable(**_OPTIONS)(function)
