"""Keep a job's outputs up to date.

A hidden file beside each output says what it was made from. So an output is made again after a
crash, an edit of the job, or a change by another writer, and otherwise is left alone.
"""

import hashlib
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import streamcore
from streamcore.api.predict import write_predictions
from streamcore.api.tracking import Owner
from streamcore.execution.runtime import Progress
from streamcore.filesystem import files
from streamcore.filesystem.outputs import remove_leftovers, write_text
from streamcore.jobs.definition import CHOOSING, Job, Output
from streamcore.jobs.discovery import settled_sources
from streamcore.jobs.tracking import is_tracked
from streamcore.models.stored import coreset_of
from streamcore.report import require_report_extra
from streamcore.sources.opening import OpenedSource
from streamcore.sources.partitions import key_types
from streamcore.store.append.empty import open_file, with_rows
from streamcore.store.format import sidecars
from streamcore.store.format.records import Batch
from streamcore.store.format.snapshot import Snapshot


@dataclass(frozen=True, eq=False)
class Making:
    """One output of a job, as one version of its store would give it."""

    job: Job
    output: Output
    head: Snapshot

    @property
    def is_due(self) -> bool:
        """Whether there is something to make it from, and it was not made from that."""
        return self._has_inputs() and not self._is_current()

    def make(self, progress: Progress | None) -> dict[str, Any] | None:
        """Write the output, and then its note. Of an exact fit, return what it read."""
        job, output = self.job, self.output
        for path in output.paths:
            if not files.is_remote(path):
                Path(path).parent.mkdir(parents=True, exist_ok=True)
        # The inputs are noted as they are now, since they may change while it is made.
        facts, found, is_final = self._facts, None, True
        if output.task == "predict":
            self._predict(progress)
        elif output.task == "report":
            require_report_extra()
            from streamcore.report.page import write_report

            at = self.head.manifest.version
            write_report(
                job.store,
                output.path,
                **output.arguments,
                at=at,
                progress=progress,
                **job.resources,
            )
        elif output.task == "export":
            coreset_of(self.head, job.window_of(output)).export(output.path)
        else:
            found, is_final = self._solve(progress)
        # An overlapping run may be swapping the folder, and then writes the note itself.
        with suppress(FileNotFoundError):
            mark = _checksum(output.path) if is_final else None
            write_text(_note(output), self._provenance(facts, mark))
        return found

    def _solve(self, progress: Progress | None) -> tuple[dict[str, Any] | None, bool]:
        """A fit that lacked some rows is not final: it is tried again, in case they are back."""
        job, output, notes = self.job, self.output, list[str]()
        arguments = {key: value for key, value in output.arguments.items() if key not in CHOOSING}
        if is_tracked(output):
            arguments["track"] = Owner(job.owner, notes.append)
        core, solver = (
            coreset_of(self.head, job.window_of(output)),
            getattr(streamcore, output.task),
        )
        model = solver(core, **arguments, **job.resources, out=output.path, progress=progress)
        if output.task != "fit" or not (is_tracked(output) or arguments.get("exact")):
            return None, True
        caveats = list(dict.fromkeys(caveat for fit in model for caveat in fit._caveats[:1]))
        found = {"exact": all(fit.exact for fit in model), "rows_read": model.rows_read}
        return found | {"notes": notes + caveats}, not caveats

    def _predict(self, progress: Progress | None) -> None:
        job, given, keys = self.job, self.output.arguments, key_types(self._sources)
        each = (
            OpenedSource(job.shown(place), [open_file(place, job.options, pattern, keys)])
            for place, pattern in self._sources.items()
        )
        sources = [opened for opened in map(with_rows, each) if opened.readers]
        keep, unseen = given.get("keep", ()), given.get("unseen", "error")
        write_predictions(given["model"], sources, self.output.path, keep, unseen, progress)

    def _has_inputs(self) -> bool:
        """The last batches may be all gaps, and there may be nothing yet to predict for."""
        model = self.output.arguments.get("model")
        if any(model == one.path and not files.is_file(one.path) for one in self.job.models):
            return False
        if self.output.task == "predict":
            return bool(self._sources)
        return self.head.manifest.root is not None and any(batch.rows for batch in self._batches)

    def _is_current(self) -> bool:
        output = self.output
        if self.head.has_outdated_root:
            return False
        with suppress(OSError):
            noted = _note(output).read_bytes().decode(errors="replace")
            # Release 0.1.0 knew an output by its stamp, which a copy does not keep.
            marks = (mark(output.path) for mark in (_checksum, files.stamp))
            is_whole = all(Path(path).exists() for path in output.paths)
            return is_whole and any(noted == self._provenance(self._facts, mark) for mark in marks)
        return False

    @cached_property
    def _batches(self) -> list[Batch]:
        return self.job.window_of(self.output).choose(self.head)

    @cached_property
    def _sources(self) -> dict[str, str]:
        return settled_sources(self.job, self.output.arguments["sources"])

    @cached_property
    def _facts(self) -> list[object]:
        """What it is made from, beside its arguments."""
        output, head, model = self.output, self.head, self.output.arguments.get("model")
        facts: list[object] = [] if output.task == "predict" else [b.node for b in head.batches]
        if model:
            facts.append(files.stamp(model) if files.is_remote(model) else _checksum(model))
        if output.task == "predict":
            facts += [self.job.options, *((place, _stamp(place)) for place in self._sources)]
        elif output.task == "report":
            facts.append(
                sorted((name, n[-1]) for name, n in sidecars.numbers(head.backend).items())
            )
        elif "days" in output.arguments or self.job.window_of(output).to_json().get("date_column"):
            facts.append([batch.node for batch in self._batches])
        return facts

    def _provenance(self, inputs: list[object], mark: str | None) -> str:
        output, root = self.output, self.head.manifest.root
        facts: tuple[object, ...] = (output.task, sorted(output.arguments.items()), inputs, mark)
        # A root of release 0.1.0 is made again from the same batches. Its notes have no such number.
        if root and (version := root.certificate.get("reducer_version")):
            facts += (version,)
        return hashlib.sha256(repr(facts).encode()).hexdigest()


def clear_up(output: Output) -> None:
    """Remove what killed runs left of an output and its note."""
    for path in (*output.paths, str(_note(output))):
        remove_leftovers(path)


def _stamp(location: str) -> object:
    """A folder's own stamp does not show a change of its files."""
    return files.stamp(location), files.modified_time(location)


def _note(output: Output) -> Path:
    path = Path(output.path)
    return path.with_name(f".{path.name}.made")


def _checksum(location: str) -> str:
    """Hash the bytes of a file, or of all files in a folder."""
    path, total = Path(location), hashlib.sha256()
    for one in sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]:
        with one.open("rb") as file:
            total.update(hashlib.file_digest(file, "sha256").digest())
    return total.hexdigest()
