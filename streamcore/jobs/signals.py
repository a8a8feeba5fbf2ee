"""Let a run that is told to stop record that first."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


class Terminated(KeyboardInterrupt):
    """A signal has asked the process to end. It unwinds a run as Ctrl-C does."""


@contextmanager
def deferred_termination() -> Iterator[None]:
    """Raise `Terminated` for SIGTERM and SIGHUP, and end by that signal after the block.

    A handler that the program has set is left in charge.
    """
    received: list[int] = []

    def interrupt(number: int, frame: FrameType | None) -> None:
        received.append(number)
        if len(received) == 1:
            raise Terminated(f"Stopped by {signal.Signals(number).name}.")

    is_main = threading.current_thread() is threading.main_thread()
    known = (getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name))
    ours = [number for number in known if is_main and signal.getsignal(number) == signal.SIG_DFL]
    for number in ours:
        signal.signal(number, interrupt)
    try:
        yield
    finally:
        for number in ours:
            signal.signal(number, signal.SIG_DFL)
        if received:
            signal.raise_signal(received[0])
