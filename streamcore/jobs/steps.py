"""The steps of a run: take in what is new, apply retention, write what is out of date."""

import errno
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

from streamcore import options as check
from streamcore.api.store import report_append
from streamcore.errors import DamagedStoreError, InputError, StreamcoreError, unknown
from streamcore.execution.runtime import Progress, Runtime
from streamcore.filesystem import files
from streamcore.jobs import checks, outputs, settings
from streamcore.jobs.definition import HOLD, Job, Output, locate
from streamcore.jobs.discovery import expand, find_sources
from streamcore.jobs.scoring import Scoring
from streamcore.jobs.tracking import is_exact, let_go
from streamcore.sources.source import Part
from streamcore.store.append import creation
from streamcore.store.append.append import Append
from streamcore.store.append.creation import StoreExistsError
from streamcore.store.append.decision import Policy
from streamcore.store.append.empty import with_rows
from streamcore.store.append.revision import has_moved
from streamcore.store.backends.opening import open_backend
from streamcore.store.format.manifest import now
from streamcore.store.format.records import Batch
from streamcore.store.format.snapshot import Snapshot, is_store, latest, read_version
from streamcore.store.maintenance import selection
from streamcore.store.maintenance.dates import dates_in, dates_of
from streamcore.store.maintenance.garbage import collect_leftovers

if TYPE_CHECKING:
    from streamcore.jobs.running import Run

_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class Steps:
    """One run of a job, which notes in `done` what it does."""

    def __init__(self, job: Job, done: "Run", accept: Any, progress: Progress | None) -> None:
        self._job, self._done, self._progress = job, done, progress
        self._backend = open_backend(job.store)
        self._runtime = Runtime.of(**job.resources, progress=progress)
        accepted = [_source_named(job, name) for name in check.names(accept)]
        self._scoring = Scoring(job, self._backend, self._runtime, accepted, done.dry_run)

    def run(self) -> None:
        """Do the work."""
        job, backend, done = self._job, self._backend, self._done
        for output in job.outputs:
            outputs.clear_up(output)
        try:
            try:
                self._append(may_set=True)
            except StoreExistsError:
                # Another writer has just made the store, and its settings stand.
                self._append(may_set=False)
            if not is_store(backend):
                return
            read_version(backend, self._scoring.report_new)
            self._apply_retention()
            failures = self._write_outputs()
        except (OSError, StreamcoreError) as error:
            # After any other failure, the next run can reuse the leaves of this one.
            if getattr(error.__cause__ or error, "errno", None) in _DISK_FULL:
                with suppress(OSError, StreamcoreError):
                    collect_leftovers(backend, job.versions)
            raise
        finally:
            done.scores, done.held = self._scoring.reports, self._scoring.held
        collect_leftovers(backend, job.versions)
        self._describe(latest(backend))
        if failures:
            raise failures[0]

    def preview(self) -> None:
        """Say what a run would do, and change nothing."""
        job, done = self._job, self._done
        head, work = self._prepare(not is_store(self._backend), may_set=True)
        self._describe(head)
        appended = work.preview(head) if work.sources else []
        done.scores, done.held = self._scoring.reports, self._scoring.held
        reasons = checks.unservable_outputs(job, head, work, appended)
        done.refused |= work.outcome.refused | reasons
        if reasons and not head.manifest.plan:
            return
        expired = [] if "date_column" in reasons else self._would_expire(head, work, appended)
        done.appended, done.dropped = appended, [batch.name for batch in expired]
        for output in (output for output in job.outputs if job.shown(output.path) not in reasons):
            model = job.shown(output.arguments.get("model", ""))
            is_changed = (appended or expired) and (output.task != "predict")
            with suppress(InputError):
                if is_changed or model in done.written or outputs.is_due(job, output, head):
                    done.written.append(job.shown(output.path))

    def _would_expire(self, head: Snapshot, work: Append, appended: Sequence[str]) -> list[Batch]:
        kept = self._job.retention
        dates = dict(kept.dates(head, head.batches, remember=False))
        for opened in map(with_rows, work.sources) if kept.date_columns and kept.is_limited else ():
            parts = (Part(0, reader, {}, 0, reader.rows) for reader in opened.readers)
            dates[opened.name] = (
                dates_in(parts, kept.date_columns) if opened.name in appended else None
            )
        coming = [Batch(name, -1, now(), 0, 0, 0, {}, (), None, name) for name in appended]
        return kept.expired([*head.batches, *coming], dates)

    def _append(self, may_set: bool) -> None:
        """Take in what is new. A first run that fails makes no store."""
        done, is_new = self._done, not is_store(self._backend)
        head, work = self._prepare(is_new, may_set)
        if not head.manifest.plan and (reasons := checks.unservable_outputs(self._job, head, work)):
            done.refused |= reasons
            return
        if work.sources and head.manifest.root and self._job.action == HOLD:
            self._renew_models(head)
        if work.sources or has_moved(head) or head.has_outdated_root:
            head = work.create_and_extend(head) if is_new else work.extend(head)
            done.appended = report_append(work, head).appended
            done.appended_rows = sum(batch.rows for batch in work.outcome.added)
            done.refused |= work.outcome.refused
        if is_new and not done.appended and not done.refused:
            creation.create(self._backend, head.manifest)

    def _renew_models(self, head: Snapshot) -> None:
        """A model that is missing or out of date would hold back the wrong sources, or none."""
        for output in self._job.models:
            # Any failure comes again, and is reported, once the new rows are in.
            with suppress(OSError, StreamcoreError):
                if outputs.is_due(self._job, output, head):
                    self._make(output, head)

    def _prepare(self, is_new: bool, may_set: bool) -> tuple[Snapshot, Append]:
        """Open the store, or a blank one, and the sources. The first rows fix its settings."""
        job, head = self._job, Snapshot(self._backend, settings.blank_of(self._job))
        if is_new:
            creation.require_vacant(self._backend)
        else:
            head = latest(self._backend)
            if head.manifest.plan or not may_set:
                settings.require_settings(job, head)
        found = find_sources(job, head)
        self._done.waiting, self._done.refused = found.waiting, found.refused
        policy, sources = Policy(replace=job.replace, revive=False), list(found.sources.values())
        gate = partial(self._scoring.gate, head)
        work = Append(sources, job.options, self._runtime, policy, lenient=True, gate=gate)
        if head.manifest.plan:
            return head, work
        return settings.choose_settings(job, head, work, is_new, may_set)

    def _apply_retention(self) -> None:
        """Dates that cannot be read evict nothing, and hold up no output that does without them."""
        kept = self._job.retention
        try:
            if kept.is_limited:
                self._done.dropped = selection.drop(self._backend, [], kept)[1]
            elif kept.date_columns:
                # The outputs' windows need the dates that a drop would have stored.
                read_version(
                    self._backend, lambda h: dates_of(h, h.batches, kept.date_columns, True)
                )
        except InputError as error:
            self._done.refused["date_column"] = f"{self._job.path.name}: date_column: {error}"

    def _write_outputs(self) -> list[Exception]:
        """Make the outputs that are out of date, and return the failures that are no bad input."""
        job, backend, failures = self._job, self._backend, list[Exception]()

        def write(head: Snapshot) -> int:
            self._describe(head)
            for output in (output for output in job.outputs if output.task != "report"):
                self._write(output, head, failures)
            if head.manifest.plan:
                self._scoring.record_models(head, self._done.appended)
                self._done.untracked += let_go(job, head)
            for output in (output for output in job.outputs if output.task == "report"):
                self._write(output, head, failures)
            return head.manifest.version

        # An overlapping run may have written newer outputs, which this one has just overwritten.
        if read_version(backend, write) != latest(backend).manifest.version:
            read_version(backend, write)
        return failures

    def _write(self, output: Output, head: Snapshot, failures: list[Exception]) -> None:
        done, name = self._done, self._job.shown(output.path)
        model = self._job.shown(output.arguments.get("model", ""))
        try:
            if not outputs.is_due(self._job, output, head):
                return
            if model in done.fits and not done.fits[model]["exact"]:
                raise InputError(f"It is left as it was, since {model} could not be made.")
            self._make(output, head)
        except InputError as error:
            done.refused[name] = f"{name}: {error}"
        except DamagedStoreError:
            raise
        except (OSError, StreamcoreError) as error:
            failures.append(error)

    def _make(self, output: Output, head: Snapshot) -> None:
        done, name = self._done, self._job.shown(output.path)
        facts = {
            "exact": False,
            "rows_read": done.fits.get(name, {}).get("rows_read", 0),
            "notes": [],
        }
        if is_exact(output):
            done.fits[name] = facts
        outputs.make(self._job, output, head, self._progress, facts)
        done.written += [name] * (name not in done.written)

    def _describe(self, head: Snapshot) -> None:
        manifest, done = head.manifest, self._done
        done.rows, done.version = manifest.rows, manifest.version
        done.digest = manifest.root.digest if manifest.root else None


def _source_named(job: Job, name: str) -> str:
    """Return the job's name for a source that is given as the job names it, or as a path."""
    known = list[str]()
    for pattern in job.sources:
        with suppress(InputError, OSError):
            known += expand(job, pattern)
    for location in (locate(job.path, "accept", name), files.resolve(name)):
        if location in known:
            return job.shown(location)
    if not known:
        raise InputError(f"{name} cannot be accepted: {job.path.name} has no sources.")
    raise unknown("source", name, map(job.shown, known), job.path.name)
