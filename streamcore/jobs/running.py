"""Run a job: take in what is new, apply retention, write what is out of date."""

import errno
import os
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from typing import Any

from streamcore.api.store import report_append
from streamcore.errors import DamagedStoreError, InputError, StreamcoreError
from streamcore.execution.runtime import Progress, Runtime
from streamcore.jobs import checks, destinations, outputs, settings
from streamcore.jobs.definition import Job, job_file, read_job
from streamcore.jobs.discovery import find_sources
from streamcore.jobs.monitoring import Monitor
from streamcore.jobs.signals import deferred_termination
from streamcore.pickling import Picklable
from streamcore.store.append import creation
from streamcore.store.append.append import Append
from streamcore.store.append.creation import StoreExistsError
from streamcore.store.append.decision import Policy
from streamcore.store.append.revision import has_moved
from streamcore.store.backends.base import Backend
from streamcore.store.backends.opening import open_backend
from streamcore.store.format.manifest import now
from streamcore.store.format.records import Batch
from streamcore.store.format.snapshot import Snapshot, is_store, latest, read_version
from streamcore.store.maintenance import selection
from streamcore.store.maintenance.garbage import collect_leftovers

_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@dataclass
class Run(Picklable):
    """What a run did or, with `dry_run`, would do.

    Attributes
    ----------
    appended, dropped, written
        The batches that it added and removed, and the outputs that it wrote.
    waiting
        Sources that were written too recently to be read.
    refused
        For each bad source, and each output that cannot be made, why. The rest was still done.
    rows, version, digest
        The store afterwards.
    """

    dry_run: bool
    appended: list[str] = field(default_factory=list)
    appended_rows: int = 0
    dropped: list[str] = field(default_factory=list)
    written: list[str] = field(default_factory=list)
    waiting: list[str] = field(default_factory=list)
    refused: dict[str, str] = field(default_factory=dict)
    rows: int | None = None
    version: int | None = None
    digest: str | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return what ``--json`` prints."""
        return asdict(self)


def run(
    job: str | os.PathLike[str], *, dry_run: bool = False, progress: Progress | None = None
) -> Run:
    """Run a job file; see docs/jobs.md. It is safe to repeat, to overlap and to kill.

    Examples
    --------
    >>> import pathlib, streamcore
    >>> _ = pathlib.Path("day1.csv").write_text("x,y\\n1,2\\n2,4\\n")
    >>> _ = pathlib.Path("job.toml").write_text('store = "s"\\nsources = ["day*.csv"]')
    >>> streamcore.run("job.toml").appended, streamcore.run("job.toml").appended
    (['day1.csv'], [])
    """
    done, monitor = Run(dry_run), None
    if dry_run:
        _preview(read_job(job), done)
        return done
    with deferred_termination():
        try:
            checked = read_job(job)
            monitor = Monitor(destinations.remember(checked))
            monitor.start()
            _run_steps(checked, done, progress)
        except BaseException as failure:
            monitor = monitor or Monitor(destinations.recover(job_file(job)))
            for problem in monitor.finish(done.to_dict(), _message(failure)).values():
                failure.add_note(problem)
            raise
        problems = monitor.finish(done.to_dict(), None)
    if problems and not done.refused:
        raise StreamcoreError(" ".join(["The run did its work.", *problems.values()]))
    done.refused |= problems
    return done


def _message(failure: BaseException) -> str:
    if isinstance(failure, StreamcoreError):
        return str(failure)
    return f"{type(failure).__name__}: {failure}".removesuffix(": ")


def _run_steps(job: Job, done: Run, progress: Progress | None) -> None:
    backend = open_backend(job.store)
    for output in job.outputs:
        outputs.clear_up(output)
    try:
        try:
            _append(job, backend, done, progress, may_set=True)
        except StoreExistsError:
            # Another writer has just made the store, and its settings stand.
            _append(job, backend, done, progress, may_set=False)
        if not is_store(backend):
            return
        if any(job.retention):
            done.dropped = selection.drop(backend, [], *job.retention)[1]
        failures = _write_outputs(job, backend, done, progress)
    except (OSError, StreamcoreError) as error:
        # After any other failure, the next run can reuse the leaves of this one.
        if getattr(error.__cause__ or error, "errno", None) in _DISK_FULL:
            with suppress(OSError, StreamcoreError):
                collect_leftovers(backend, job.versions)
        raise
    collect_leftovers(backend, job.versions)
    _describe(done, latest(backend))
    if failures:
        raise failures[0]


def _append(
    job: Job, backend: Backend, done: Run, progress: Progress | None, may_set: bool
) -> None:
    """Take in what is new. A first run that fails makes no store."""
    is_new = not is_store(backend)
    head, work = _prepare(job, backend, done, progress, is_new, may_set)
    if not head.manifest.plan and (reasons := checks.unservable_outputs(job, head, work)):
        done.refused |= reasons
        return
    if work.sources or has_moved(head) or head.has_outdated_root:
        head = work.create_and_extend(head) if is_new else work.extend(head)
        done.appended = report_append(work, head).appended
        done.appended_rows = sum(batch.rows for batch in work.outcome.added)
        done.refused |= work.outcome.refused
    if is_new and not done.appended and not done.refused:
        creation.create(backend, head.manifest)


def _prepare(
    job: Job, backend: Backend, done: Run, progress: Progress | None, is_new: bool, may_set: bool
) -> tuple[Snapshot, Append]:
    """Open the store, or a blank one, and the sources. The first rows fix a store's settings."""
    head = Snapshot(backend, settings.blank_of(job))
    if is_new:
        creation.require_vacant(backend)
    else:
        head = latest(backend)
        if head.manifest.plan or not may_set:
            settings.require_settings(job, head)
    found = find_sources(job, head)
    done.waiting, done.refused = found.waiting, found.refused
    runtime = Runtime.of(**job.resources, progress=progress)
    policy = Policy(replace=job.replace, revive=False)
    work = Append(list(found.sources.values()), job.options, runtime, policy, lenient=True)
    if head.manifest.plan:
        return head, work
    return settings.choose_settings(job, head, work, is_new, may_set)


def _write_outputs(
    job: Job, backend: Backend, done: Run, progress: Progress | None
) -> list[Exception]:
    """Make the outputs that are out of date, and return the failures that are no bad input."""
    failures: list[Exception] = []

    def write(head: Snapshot) -> int:
        _describe(done, head)
        for output in job.outputs:
            if outputs.has_rows(output, head) and not outputs.is_current(output, head):
                try:
                    outputs.make(job, output, head, progress)
                    done.written.append(job.shown(output.path))
                except InputError as error:
                    done.refused[job.shown(output.path)] = f"{job.shown(output.path)}: {error}"
                except DamagedStoreError:
                    raise
                except (OSError, StreamcoreError) as error:
                    failures.append(error)
        return head.manifest.version

    # An overlapping run may have written newer outputs, which this one has just overwritten.
    if read_version(backend, write) != latest(backend).manifest.version:
        read_version(backend, write)
    return failures


def _preview(job: Job, done: Run) -> None:
    backend = open_backend(job.store)
    head, work = _prepare(job, backend, done, None, not is_store(backend), may_set=True)
    _describe(done, head)
    appended = work.preview(head) if work.sources else []
    reasons = checks.unservable_outputs(job, head, work, appended)
    done.refused |= work.outcome.refused | reasons
    if reasons and not head.manifest.plan:
        return
    coming = [Batch(name, -1, now(), 0, 0, 0, {}, (), None, "") for name in appended]
    expired = selection.expired_batches([*head.batches, *coming], *job.retention)
    done.appended, done.dropped = appended, [batch.name for batch in expired]
    for output in (output for output in job.outputs if job.shown(output.path) not in reasons):
        is_stale = outputs.has_rows(output, head) and not outputs.is_current(output, head)
        if appended or expired or is_stale:
            done.written.append(job.shown(output.path))


def _describe(done: Run, head: Snapshot) -> None:
    manifest = head.manifest
    done.rows, done.version = manifest.rows, manifest.version
    done.digest = manifest.root.digest if manifest.root else None
