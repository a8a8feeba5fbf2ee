"""The warnings of one reader, each given once however often and wherever its file is read."""

import uuid
import warnings
from collections.abc import Iterable
from weakref import WeakValueDictionary

from streamcore.errors import StreamcoreWarning
from streamcore.relay import call_on_client

_ORIGINALS: "WeakValueDictionary[str, Notices]" = WeakValueDictionary()


class Notices:
    """A copy on a worker reports to its original on the client, which knows what has been said."""

    def __init__(self) -> None:
        self._id = uuid.uuid4().hex
        self._sent: set[str] = set()
        self._shown: set[str] = set()
        _ORIGINALS[self._id] = self

    def warn(self, topic: str, message: str) -> None:
        """Warn, unless this reader has already warned on this topic."""
        if topic not in self._sent:
            self._sent.add(topic)
            call_on_client(_show, self._id, topic, message)


def _show(reader: str, topic: str, message: str) -> None:
    if original := _ORIGINALS.get(reader):
        if topic in original._shown:
            return
        original._shown.add(topic)
    warnings.warn(message, StreamcoreWarning, stacklevel=2)


def line_range(first: int, last: int) -> str:
    """Name one line, or a run of them."""
    return f"line {first:,}" if first == last else f"lines {first:,} to {last:,}"


def excerpt(cells: Iterable[str]) -> str:
    """Quote the start of a record."""
    return repr(", ".join(cell[:60] for cell in cells if cell)[:60])
