"""A progress bar on stderr, when that is a terminal."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from streamcore.display import plain


@contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int | None], None] | None]:
    """Yield a callback that draws the bar, or None if nobody is watching."""
    if not sys.stderr.isatty():
        yield None
        return
    bar = _Bar()
    try:
        yield bar.update
    finally:
        bar.close()


class _Bar:
    """Starts on the first report, so that a command that reads nothing draws nothing."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._started = 0.0

    def update(self, label: str, done: int, total: int | None) -> None:
        with self._lock:
            if not self._started:
                self._open()
            if done == 0:
                self._started = time.monotonic()
                for task in self._view.task_ids:
                    self._view.remove_task(task)
                self._task = self._view.add_task(plain(label)[-40:], total=total, rate=0)
            rate = done / max(time.monotonic() - self._started, 1e-3)
            self._view.update(self._task, completed=done, rate=rate, refresh=True)

    def close(self) -> None:
        if self._started:
            self._view.stop()

    def _open(self) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

        self._view = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(bar_width=20),
            TextColumn("{task.completed:,} rows  {task.fields[rate]:,.0f} rows/s"),
            TimeRemainingColumn(),
            TextColumn("left"),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
        )
        self._view.start()
