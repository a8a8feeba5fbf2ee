"""Record each run for whoever watches: a line of JSON, and a Prometheus textfile."""

import json
import os
import re
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from streamcore.errors import StreamcoreError
from streamcore.filesystem.outputs import write_text
from streamcore.jobs.destinations import Destinations
from streamcore.store.format.manifest import now

_GAUGES = {
    "run_success": "Whether the last run did all its work. NaN until a run has ended.",
    "last_success_timestamp_seconds": "When a run last succeeded, or 0 if none has.",
    "run_start_timestamp_seconds": "When the last run started.",
    "run_timestamp_seconds": "When the last run ended.",
    "run_duration_seconds": "How long the last run took.",
    "run_appended_rows": "Rows that it appended.",
    "run_refused_sources": "Sources that it refused.",
    "rows": "Rows in the store.",
    "version": "The version of the store.",
}
_LAST_SUCCESS = "last_success_timestamp_seconds"


class Monitor:
    """Reports one run."""

    def __init__(self, to: Destinations) -> None:
        self._to, self._started, self._clock = to, round(time.time()), time.monotonic()
        self._before = self._read_gauges()

    def start(self) -> None:
        """Withdraw the last run's success, which would outlive this run if it were killed."""
        success = 0 if self._before.get("run_success") == "0" else "NaN"
        started = {"run_success": success, "run_start_timestamp_seconds": self._started}
        self._write_gauges({_LAST_SUCCESS: 0} | self._before | started)

    def finish(self, facts: dict[str, Any], error: str | None) -> dict[str, str]:
        """Write both files, and say why either could not be written. The other then tells of it."""
        seconds = round(time.monotonic() - self._clock, 3)
        ok = error is None and not facts["refused"]
        known = self._before | self._read_gauges()
        failed = {
            "run_success": 0,
            _LAST_SUCCESS: known.get(_LAST_SUCCESS, 0),
            "run_start_timestamp_seconds": self._started,
            "run_timestamp_seconds": round(time.time()),
            "run_duration_seconds": seconds,
            "run_appended_rows": facts["appended_rows"],
            "run_refused_sources": len(facts["refused"]),
        } | {
            name: known.get(name) if facts[name] is None else facts[name]
            for name in ("rows", "version")
        }
        succeeded = failed | {"run_success": 1, _LAST_SUCCESS: round(time.time())}
        problems = self._write_gauges(succeeded if ok else failed)
        error = error or next(iter(problems.values()), None)
        head = {"time": now(), "job": self._to.name, "ok": ok and not problems, "seconds": seconds}
        if unlogged := self._write_line(head | facts | {"error": error}):
            self._write_gauges(failed)
        return problems | unlogged

    def _read_gauges(self) -> dict[str, Any]:
        with suppress(OSError):
            if self._to.prometheus and Path(self._to.prometheus).is_file():
                text = Path(self._to.prometheus).read_text("utf-8", "replace")
                return dict(re.findall(r"^streamcore_(\w+)\{.*\} ([\d.]+|NaN)\n", text, re.M))
        return {}

    def _write_gauges(self, values: dict[str, Any]) -> dict[str, str]:
        if not (path := self._to.prometheus):
            return {}
        label = self._to.name.replace("\\", r"\\").replace('"', r"\"").replace("\n", r"\n")
        text = "".join(
            f"# HELP streamcore_{name} {meaning}\n# TYPE streamcore_{name} gauge\n"
            f'streamcore_{name}{{name="{label}"}} {values[name]}\n'
            for name, meaning in _GAUGES.items()
            if values.get(name) is not None
        )
        try:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            write_text(path, text)
        except (OSError, StreamcoreError):
            try:
                _overwrite(Path(path), text.encode())
            except OSError as error:
                _withdraw(Path(path))
                return {path: _unwritten(path, error)}
        return {}

    def _write_line(self, line: dict[str, Any]) -> dict[str, str]:
        try:
            if path := self._to.log:
                _append(Path(path), json.dumps(line).encode() + b"\n")
        except OSError as error:
            return {str(path): _unwritten(str(path), error)}
        return {}


def _overwrite(path: Path, data: bytes) -> None:
    """Write in place, which needs no new space and no right to the folder."""
    with path.open("r+b") as file:
        file.write(data)
        file.truncate()


def _withdraw(path: Path) -> None:
    """No gauges are better than those of an earlier success."""
    try:
        os.truncate(path, 0)
    except OSError:
        with suppress(OSError):
            path.unlink()


def _append(path: Path, line: bytes) -> None:
    """Add a line in one write, so that those of overlapping runs do not mix."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as earlier:
                earlier.seek(-1, os.SEEK_END)
                line = b"\n" * (earlier.read() != b"\n") + line
    with path.open("ab", buffering=0) as file:
        written = file.write(line)
        try:
            while written < len(line):
                written += file.write(line[written:])
        except OSError:
            if file.tell() == os.fstat(file.fileno()).st_size:
                file.truncate(file.tell() - written)
            raise


def _unwritten(path: str, error: OSError) -> str:
    return f"Cannot write {path}: {error.strerror or error}."
