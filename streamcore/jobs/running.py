"""Run a job: take in what is new, apply retention, write what is out of date."""

import os
import time
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from streamcore.api.store import Store, report_append
from streamcore.errors import InputError, StreamcoreError
from streamcore.execution.runtime import Progress, Runtime
from streamcore.filesystem import files, listing
from streamcore.jobs import monitoring, outputs
from streamcore.jobs.definition import Job, check_purposes, read_job
from streamcore.pickling import Picklable
from streamcore.sources.opening import OpenedSource, open_location
from streamcore.sources.partitions import key_types
from streamcore.store.append import append as appending
from streamcore.store.append.append import Append
from streamcore.store.append.deduplication import Policy
from streamcore.store.backends.base import Backend
from streamcore.store.backends.opening import open_backend
from streamcore.store.format.manifest import Manifest, now
from streamcore.store.format.records import Batch
from streamcore.store.format.snapshot import Snapshot, is_store, latest, read_version
from streamcore.store.maintenance import selection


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
    checked, done, started, error = read_job(job), Run(dry_run), time.monotonic(), None
    try:
        _run_steps(checked, done, progress)
    except BaseException as failure:
        error = str(failure) if isinstance(failure, StreamcoreError) else type(failure).__name__
        raise
    finally:
        if not dry_run:
            monitoring.record(checked, done.to_dict(), time.monotonic() - started, error)
    return done


def _run_steps(job: Job, done: Run, progress: Progress | None) -> None:
    backend, runtime = open_backend(job.store), Runtime.of(**job.resources, progress=progress)
    head = _open(job, backend, done.dry_run)
    policy = Policy(replace=job.replace, revive=False)
    work = Append(_sources(job, done, head), job.options, runtime, policy, lenient=True)
    if done.dry_run:
        _preview(job, done, work, head)
        return
    if work.sources:
        done.appended = report_append(work, work.extend(head)).appended
        done.appended_rows = sum(batch.rows for batch in work.outcome.added)
        done.refused |= work.outcome.refused
    if any(job.retention):
        done.dropped = selection.drop(backend, [], *job.retention)[1]

    def write(head: Snapshot) -> int:
        _describe(done, head)
        for output in job.outputs if head.manifest.root else ():
            if not outputs.is_current(output, head):
                try:
                    outputs.make(job, output, head, progress)
                    done.written.append(job.shown(output.path))
                except InputError as error:
                    done.refused[job.shown(output.path)] = f"{job.shown(output.path)}: {error}"
        return head.manifest.version

    # An overlapping run may have written newer outputs, which this one has just overwritten.
    if read_version(backend, write) != latest(backend).manifest.version:
        read_version(backend, write)
    if job.versions and (done.appended or done.dropped):
        Store(backend).gc(job.versions)


def _open(job: Job, backend: Backend, dry_run: bool) -> Snapshot:
    """Open the store, or make it, and refuse one whose settings are not the job's."""
    blank = Manifest(job.settings, job.build.get("keep_rows", False))
    if not is_store(backend):
        check_purposes(job)
        if dry_run:
            appending.require_vacant(backend)
            return Snapshot(backend, blank)
        try:
            appending.create(backend, blank)
        except InputError:
            if not is_store(backend):
                raise
    head = latest(backend)
    for key in job.build:
        asked, built = (
            m.keep_rows if key == "keep_rows" else getattr(m.settings, key + "_" * (key == "for"))
            for m in (blank, head.manifest)
        )
        if asked != built:
            raise InputError(
                f"{job.path.name} has {key} = {asked!r} in [build], and {head.name} was built with "
                f"{built!r}. A store keeps its settings: name a new store, or change the job back."
            )
    return head


def _sources(job: Job, done: Run, head: Snapshot) -> list[OpenedSource]:
    """Open each file or array on its own, so that each is a batch. Our own files are no source."""
    own = [job.store, str(job.path), job.log, job.prometheus, *(o.path for o in job.outputs)]
    origins = (origin for batch in head.history for origin in batch.origins)
    known = {(origin.location, origin.stamp) for origin in origins}
    opened = {}
    for pattern in job.sources:
        found = listing.expand(pattern)
        keys = key_types(found)
        # A folder that is absent, unlike one that is empty, is a mistake or an unmounted disk.
        folder = "/".join(listing.fixed_steps(pattern))
        if not found and not files.is_remote(pattern) and not Path(folder or "/").is_dir():
            done.refused[job.shown(pattern)] = str(listing.not_found(folder))
        for location in found:
            name = job.shown(location)
            if name in opened or any(f"{location}/".startswith(f"{path}/") for path in own):
                continue
            if (location, files.stamp(location)) in known:
                continue
            with suppress(FileNotFoundError):
                if (
                    job.settle_seconds
                    and time.time() - files.modified_time(location) < job.settle_seconds
                ):
                    done.waiting.append(name)
                    continue
                try:
                    reader = open_location(location, job.options, pattern, keys)
                    opened[name] = OpenedSource(name, [reader])
                except InputError as error:
                    done.refused[name] = str(error)
    return list(opened.values())


def _preview(job: Job, done: Run, work: Append, head: Snapshot) -> None:
    done.appended = work.preview(head) if work.sources else []
    done.refused |= work.outcome.refused
    coming = [Batch(name, -1, now(), 0, 0, 0, {}, (), None, "") for name in done.appended]
    done.dropped = [
        b.name for b in selection.expired_batches([*head.batches, *coming], *job.retention)
    ]
    changes = bool(done.appended or done.dropped)
    stale = [
        o for o in job.outputs if changes or (head.batches and not outputs.is_current(o, head))
    ]
    done.written = [job.shown(output.path) for output in stale]
    _describe(done, head)


def _describe(done: Run, head: Snapshot) -> None:
    manifest = head.manifest
    done.rows, done.version = manifest.rows, manifest.version
    done.digest = manifest.root.digest if manifest.root else None
