"""Reconcile a job's [build] with its store, whose settings are fixed by its first rows."""

from contextlib import suppress
from dataclasses import replace

from streamcore.errors import InputError
from streamcore.jobs import checks
from streamcore.jobs.definition import Job
from streamcore.store.append.append import Append
from streamcore.store.format.manifest import Manifest
from streamcore.store.format.snapshot import Snapshot


def blank_of(job: Job) -> Manifest:
    """Return the empty store that a job asks for."""
    return Manifest(job.settings, job.build.get("keep_rows", False))


def require_settings(job: Job, head: Snapshot) -> None:
    """Refuse a store whose settings are not those that the job names."""
    blank = blank_of(job)
    for key in job.build:
        name = _setting(key)
        asked, built = (
            getattr(one.settings, name) if name else one.keep_rows for one in (blank, head.manifest)
        )
        if asked != built:
            raise InputError(
                f"{job.path.name} has {key} = {asked!r} in [build], and {head.name} was built with "
                f"{built!r}. A store keeps its settings: name a new store, or change the job back."
            )


def choose_settings(
    job: Job, head: Snapshot, work: Append, is_new: bool, may_set: bool
) -> tuple[Snapshot, Append]:
    """Give a store that has never had rows, and the append to it, the settings to use."""
    if not is_new and (kept := _with_kept_settings(job, head, work)):
        return kept
    head = _with_settings(head, blank_of(job)) if may_set else head
    checks.check_purposes(job, head.manifest.settings)
    return head, replace(work, blank=head.manifest)


def _with_kept_settings(job: Job, head: Snapshot, work: Append) -> tuple[Snapshot, Append] | None:
    """An empty store keeps the settings that the job does not name, if the job works with them."""
    named = {name: getattr(job.settings, name) for name in map(_setting, job.build) if name}
    with suppress(InputError):
        settings = replace(head.manifest.settings, **named)
        checks.check_purposes(job, settings)
        keep_rows = job.build.get("keep_rows", head.manifest.keep_rows)
        head = _with_settings(head, Manifest(settings, keep_rows))
        work = replace(work, blank=head.manifest)
        if not checks.unservable_outputs(job, head, work):
            return head, work
    return None


def _with_settings(head: Snapshot, blank: Manifest) -> Snapshot:
    manifest = replace(head.manifest, settings=blank.settings, keep_rows=blank.keep_rows)
    return Snapshot(head.backend, manifest)


def _setting(key: str) -> str | None:
    """Return the field of `Settings` that a key of [build] sets."""
    return {"for": "for_", "keep_rows": None}.get(key, key)
