"""Hold a run to its limit on memory, where the need is known only once the rows are seen.

A run first sets aside what it can estimate from the columns. Work that grows with the levels, the
quantiles or the like then reserves its bytes from what is left. It waits while other threads hold
too much, and is refused if even all that is left would not do.
"""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from streamcore.errors import InputError

#: The bytes of the interpreter and its libraries.
BASE = 170e6
#: What Numba and the compiled kernels add to that. Plain least squares needs neither.
KERNELS = 100e6


class Allowance:
    """A `limit` in bytes, or None, of which `planned` are set aside."""

    def __init__(self, limit: int | None, planned: float = BASE) -> None:
        self.limit, self.planned = limit or math.inf, planned
        self.held, self._freed = 0.0, threading.Condition()

    @contextmanager
    def in_force(self) -> Iterator[None]:
        """Apply it to the present thread, and to those of any `parallel_map` in it."""
        token = _allowance.set(self)
        try:
            yield
        finally:
            _allowance.reset(token)

    @contextmanager
    def hold(self, size: float) -> Iterator[None]:
        """Wait until so many bytes are free, and hold them."""
        with self._freed:
            self._freed.wait_for(
                lambda: not self.held or self.planned + self.held + size <= self.limit
            )
            self.held += size
        try:
            yield
        finally:
            with self._freed:
                self.held -= size
                self._freed.notify_all()


class OverMemoryError(InputError):
    """The work does not fit in the memory that is left for it."""


_UNLIMITED = Allowance(None)
_allowance = ContextVar("allowance", default=_UNLIMITED)


def held_memory() -> float:
    """Return the bytes that the present work holds, beside the interpreter's."""
    allowance = _allowance.get()
    return 0.0 if allowance is _UNLIMITED else allowance.planned - BASE + allowance.held


def spare_memory() -> float:
    """Return the bytes that may be reserved, which are infinite if there is no limit."""
    allowance = _allowance.get()
    return max(allowance.limit - allowance.planned, 0.0)


def require_memory(size: float, what: str, advice: str) -> None:
    """Refuse work of `size` bytes that would pass the limit. `what` begins the message."""
    allowance = _allowance.get()
    if size > spare_memory():
        raise OverMemoryError(
            f"{what} about {size / 1e6:,.0f} MB, beside {allowance.planned / 1e6:,.0f} MB for the "
            f"rest of the run, and the limit is {allowance.limit / 1e6:,.0f} MB. Raise --memory, "
            f"or {advice}."
        )


@contextmanager
def reserve_memory(size: float, what: str, advice: str) -> Iterator[None]:
    """Do as `require_memory` does, and hold the bytes against other threads. It does not nest."""
    require_memory(size, what, advice)
    with _allowance.get().hold(round(size)):
        yield
