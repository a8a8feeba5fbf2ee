"""Record each run for whoever watches: a line of JSON, and a Prometheus textfile."""

import json
import os
import re
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from streamcore.display import plain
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
    "run_unusual_batches": "Batches that it appended although their scores passed the limit.",
    "run_held_sources": "Sources that it held back for their scores.",
    "run_rows_read": "Rows that its exact fits read.",
    "run_inexact_fits": "Exact fits that it could not give. Their last models are kept.",
    "rows": "Rows in the store.",
    "version": "The version of the store.",
}
# These have more labels. They stay until another batch is scored.
_SCORES = {
    "batch_deviation": "How unusual the last batch's loss was, in units of the learned scale.",
    "batch_mean_loss": "Its mean loss under the model from before it.",
    "batch_share_below": "The share of its rows below that model's fit.",
    "batch_coverage": "The share of its rows between two of that model's quantiles.",
}
_LAST_SUCCESS = "last_success_timestamp_seconds"


class Monitor:
    """Reports one run."""

    def __init__(self, to: Destinations) -> None:
        self._to, self._started, self._clock = to, round(time.time()), time.monotonic()
        self._before, self._scores = self._read_gauges(), self._read_scores()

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
        self._scores = (
            list(self._score_lines(facts["scores"])) or self._read_scores() or self._scores
        )
        failed = {
            "run_success": 0,
            _LAST_SUCCESS: known.get(_LAST_SUCCESS, 0),
            "run_start_timestamp_seconds": self._started,
            "run_timestamp_seconds": round(time.time()),
            "run_duration_seconds": seconds,
            "run_appended_rows": facts["appended_rows"],
            "run_refused_sources": len(facts["refused"]),
            "run_unusual_batches": len(
                {s["batch"] for s in facts["scores"] if s["status"] == "unusual"}
            ),
            "run_held_sources": len(facts["held"]),
            "run_rows_read": sum(fit["rows_read"] for fit in facts["fits"].values()),
            "run_inexact_fits": sum(not fit["exact"] for fit in facts["fits"].values()),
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
        return dict(re.findall(r"^streamcore_(\w+)\{.*\} ([\d.]+|NaN)\n", self._read_text(), re.M))

    def _read_scores(self) -> list[str]:
        lines = re.findall(r"^streamcore_batch_\w+\{.*\} [\d.e+-]+\n", self._read_text(), re.M)
        return [line for line in lines if line[:-1].isprintable()]

    def _read_text(self) -> str:
        with suppress(OSError):
            if self._to.prometheus and Path(self._to.prometheus).is_file():
                return Path(self._to.prometheus).read_text("utf-8", "replace")
        return ""

    def _score_lines(self, scores: list[dict[str, Any]]) -> Iterator[str]:
        """Give, for each model, the scores of the run's most unusual batch."""
        ranked = sorted(
            (one for one in scores if one["rows"]), key=lambda one: one["deviation"] or 0
        )
        for model, one in {one["model"]: one for one in ranked}.items():
            line = partial(self._line, model=model)
            yield from line("batch_deviation", one["deviation"])
            for fit in one["fits"]:
                # Prometheus keeps the label "quantile" for its summaries.
                labels = {"target": fit["target"], "tau": fit["quantile"]}
                yield from line("batch_mean_loss", fit["mean_loss"], **labels)
                yield from line("batch_share_below", fit["below"], **labels)
            for interval in one["intervals"]:
                labels = {key: interval[key] for key in ("target", "lower", "upper")}
                yield from line("batch_coverage", interval["coverage"], **labels)

    def _line(self, gauge: str, value: Any, **labels: Any) -> Iterator[str]:
        given = {"name": self._to.name} | {k: v for k, v in labels.items() if v is not None}
        text = ",".join(f'{key}="{_escaped(str(label))}"' for key, label in given.items())
        if value is not None:
            yield f"streamcore_{gauge}{{{text}}} {value}\n"

    def _write_gauges(self, values: dict[str, Any]) -> dict[str, str]:
        if not (path := self._to.prometheus):
            return {}
        text = ""
        for name, meaning in (_GAUGES | _SCORES).items():
            lines = [line for line in self._scores if line.startswith(f"streamcore_{name}{{")]
            if lines := lines if name in _SCORES else list(self._line(name, values.get(name))):
                text += f"# HELP streamcore_{name} {meaning}\n# TYPE streamcore_{name} gauge\n"
                text += "".join(lines)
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


def _escaped(label: str) -> str:
    """Prometheus has an escape for a line feed. Any other control is spelled out."""
    lines = (plain(line).replace("\\", r"\\").replace('"', r"\"") for line in label.split("\n"))
    return r"\n".join(lines)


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
