"""Say when a cluster has no workers. Its tasks then wait, and Dask itself says nothing."""

import threading
import warnings
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

from streamcore.errors import StreamcoreWarning

_POLL_SECONDS = 2.0
_EMPTY_POLLS = 5


class WorkerWatch:
    """A thread that warns once each time that a cluster has been without workers for a while.

    The run goes on waiting, since an adaptive cluster or a batch queue may yet start one. If
    warnings are errors, the warning is kept as `error` and `give_up` is called.
    """

    def __init__(self, client: Any, give_up: Callable[[], None]) -> None:
        self.error: StreamcoreWarning | None = None
        self._client, self._give_up, self._stopped = client, give_up, threading.Event()
        threading.Thread(target=self._watch, name="streamcore-watch", daemon=True).start()

    def stop(self) -> None:
        """Let the thread end."""
        self._stopped.set()

    def _watch(self) -> None:
        empty = 0
        while not self._stopped.wait(_POLL_SECONDS):
            try:
                empty = 0 if self._client.nthreads() else empty + 1
                if self.error:
                    self._give_up()
                elif empty == _EMPTY_POLLS and not self._stopped.is_set():
                    self._warn()
            except StreamcoreWarning as error:
                self.error = error
            except (OSError, RuntimeError, AttributeError, CancelledError):
                # The client has lost its scheduler, which whoever waits for a task will hear.
                empty = 0

    def _warn(self) -> None:
        address = self._client.scheduler.address
        warnings.warn(
            f"The cluster at {address} has no workers, so this run is waiting for one. Start one "
            f"with `dask worker {address}`, or stop and run without the cluster.",
            StreamcoreWarning,
            stacklevel=1,
        )
