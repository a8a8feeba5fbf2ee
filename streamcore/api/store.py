"""A store as users see it."""

import dataclasses
import math
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import fields
from typing import Any

from streamcore import options
from streamcore.design.suspects import warn_of_levels, warn_of_look_alikes
from streamcore.errors import DamagedStoreError, InputError, unknown
from streamcore.execution.runtime import RUNNING, Progress, Runtime
from streamcore.fitting.building import warn_of_gaps, warn_of_missed_eps
from streamcore.models.coreset import Coreset
from streamcore.models.info import Health, Info, Version
from streamcore.models.stored import coreset_of
from streamcore.pickling import Picklable
from streamcore.sources.read_options import ReadOptions
from streamcore.store.append import creation
from streamcore.store.append.append import Append
from streamcore.store.append.decision import Policy
from streamcore.store.append.empty import open_any, with_rows
from streamcore.store.append.sidecars import remove_sidecar
from streamcore.store.backends.base import Backend
from streamcore.store.backends.opening import open_backend
from streamcore.store.format import manifest as manifests
from streamcore.store.format import sidecars
from streamcore.store.format.manifest import Manifest
from streamcore.store.format.snapshot import Snapshot, latest, read_version
from streamcore.store.maintenance import selection
from streamcore.store.maintenance.garbage import IDLE_HOURS, Collection, collect
from streamcore.store.maintenance.selection import Window
from streamcore.tree.settings import Settings

Path = str | os.PathLike[str]


class Store(Picklable):
    """A coreset on disk, kept current as rows are appended. Each call sees the newest version.

    Examples
    --------
    >>> import numpy as np, streamcore
    >>> rng = np.random.default_rng(0)
    >>> store = streamcore.Store.create("example.store", p=1, size=200)
    >>> store.append(rng.standard_normal((3000, 4))).rows
    3000
    >>> store.append(rng.standard_normal((500, 4))).rows
    3500
    >>> len(streamcore.Store.open("example.store").coreset())
    200
    """

    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    @classmethod
    def create(
        cls,
        path: Path,
        p: float = 1,
        size: int | None = None,
        *,
        keep_rows: bool = False,
        **settings: Any,
    ) -> "Store":
        """Make an empty store. Its first rows fix its columns.

        Parameters
        ----------
        path
            A new or empty folder.
        p, size, **settings
            As for `streamcore.coreset`: also `eps`, `method`, `for_`, `k`, `scale`, `columns`,
            `exclude`, `categorical`, `carry`, `where`, `weights` (a column's name), `leaf_rows`
            and `seed`.
        keep_rows
            Copy every batch into the store, so that full passes need no source.
        """
        backend = open_backend(path)
        blank = Manifest(settings_from({"p": p, "size": size, **settings}), bool(keep_rows))
        creation.create(backend, blank)
        return cls(backend)

    @classmethod
    def open(cls, path: Path) -> "Store":
        """Open an existing store. One whose newest version is damaged can still be checked."""
        backend = open_backend(path)
        with suppress(DamagedStoreError):
            latest(backend)
        return cls(backend)

    @property
    def path(self) -> str:
        """Where the store is."""
        return self._backend.location

    def append(
        self,
        *data: Any,
        batch: str | None = None,
        replace: bool = False,
        workers: int | None = None,
        memory: int | str | None = None,
        scheduler: Any = None,
        progress: Progress | None = None,
        **reading: Any,
    ) -> Info:
        """Add the new rows of each source as one batch, all in one atomic commit.

        A file or Zarr array that is already in the store adds nothing, and one that has grown
        adds its new rows. Rows in memory or from a stream are added unless `batch` repeats. A
        source with no rows adds nothing.

        Parameters
        ----------
        *data, workers, memory, scheduler, progress, **reading
            As for `streamcore.coreset`.
        batch
            A name for the batch. By default it is the source's path.
        replace
            Swap the batch of that name, or the batch of a source that has changed.
        """
        runtime = Runtime.of(workers=workers, memory=memory, progress=progress, scheduler=scheduler)
        head = latest(self._backend)
        work = _prepare(
            data, ReadOptions.of(reading), runtime, Policy(name=batch, replace=bool(replace)), head
        )
        return report_append(work, work.extend(head))

    def drop(
        self,
        *batches: str,
        keep_last: int | None = None,
        keep_days: float | None = None,
        date_column: Any = None,
    ) -> Info:
        """Remove batches, without reading any row but for its date.

        Parameters
        ----------
        *batches
            Names, or ranges of them such as ``"jan..mar"``.
        keep_last, keep_days
            Also remove all but the last so many batches, and those appended longer ago.
        date_column
            Let those two follow this column or partition key, as in `coreset`.
        """
        names = [name for some in batches for name in options.names(some)]
        if not names and keep_last is None and keep_days is None:
            raise InputError("Name the batches to drop, or give keep_last or keep_days.")
        kept = Window.of(None, keep_last, keep_days, date_column, prefix="keep_")
        head, dropped = selection.drop(self._backend, names, _with_limit(kept))
        return dataclasses.replace(_describe(head), dropped=dropped)

    def info(self, at: int | None = None) -> Info:
        """Describe the store, now or `at` an earlier version."""
        return read_version(self._backend, Info.of, _version(at))

    def log(self) -> list[Version]:
        """List every version, oldest first."""
        latest(self._backend)
        lines = [manifests.log_line(self._backend, v) for v in manifests.versions(self._backend)]
        for line in lines:
            del line["writer"]
            line.update(added=line["added"] or [], dropped=line["dropped"] or [])
        return [Version(**line) for line in lines]

    def coreset(
        self,
        at: int | None = None,
        batches: Any = None,
        last: int | None = None,
        *,
        days: float | None = None,
        date_column: Any = None,
    ) -> Coreset:
        """Return the root coreset, or make one for some batches without reading their rows.

        Parameters
        ----------
        at
            An earlier version, from `log`.
        batches, last
            Use only these names or ranges, such as ``"jan..mar"``, or the last so many.
        days
            Use only the batches of so many days, up to now.
        date_column
            A column or partition key of dates, or those of the year, the month and the day.
            `last` and `days` then follow it, and not the appends.
        """
        window = _with_limit(Window.of(batches, last, days, date_column))
        return read_version(self._backend, lambda head: coreset_of(head, window), _version(at))

    def untrack(self, *names: str) -> list[str]:
        """Remove the state of some tracked fits, or by default of all, and return their names.

        Parameters
        ----------
        *names
            As `info` lists them under ``tracked``.
        """
        latest(self._backend)
        known = [one.name for one in sidecars.read_sidecars(self._backend, sidecars.FIT)]
        for name in set(names).difference(known):
            if not known:
                raise InputError(f"The store tracks no fit, so it has no {name!r}.")
            raise unknown("tracked fit", name, known)
        for name in (removed := list(dict.fromkeys(names)) or known):
            remove_sidecar(self._backend, name)
        return removed

    def check(self, repair: bool = False) -> Health:
        """Read every file, and name those that are damaged or missing.

        With `repair`, make those again, and also a root that release 0.1.0 made.
        """
        from streamcore.store.maintenance import damage
        from streamcore.store.maintenance import repair as repairing

        before = after = damage.inspect_store(self._backend)
        reasons = {}
        if repair and before.problems:
            reasons = repairing.repair(self._backend, before)
            after = damage.inspect_store(self._backend)
        damaged = [
            {"file": file, "problem": f"{problem}. {reasons.get(file, '')}".strip()}
            for file, problem in sorted(after.problems.items())
        ]
        repaired = sorted(before.problems.keys() - after.problems.keys())
        repaired += repairing.renew_root(self._backend) if repair else []
        return Health(not damaged, after.files, damaged, repaired)

    def gc(
        self, keep_versions: int = 1, idle_hours: float = IDLE_HOURS, dry_run: bool = False
    ) -> Collection:
        """Free earlier versions, and whatever no kept version needs. Writers may carry on.

        Parameters
        ----------
        keep_versions
            How many of the newest versions stay readable.
        idle_hours
            A writer that has stored nothing for this long is taken to have crashed.
        """
        idle = 3600 * options.number("idle_hours", idle_hours, 0, math.inf)
        return collect(
            self._backend, options.count("keep_versions", keep_versions), idle, bool(dry_run)
        )

    def export(self, path: Path, **which: Any) -> None:
        """Write the rows of ``coreset(**which)``; see `Coreset.export`."""
        self.coreset(**which).export(path)

    def _to_state(self) -> dict[str, Any]:
        return {"path": self.path}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> "Store":
        return cls(open_backend(state["path"]))

    def _repr_html_(self) -> str:
        return self.info()._repr_html_()

    def __repr__(self) -> str:
        return f"Store({self.path!r})"


def build(
    path: Path, data: Sequence[Any], keep_rows: bool = False, batch: str | None = None, **given: Any
) -> Info:
    """Make a store and its first batches in one commit, so that a failed build leaves no store."""
    chosen = ReadOptions.of({f.name: given.pop(f.name, None) for f in fields(ReadOptions)})
    runtime = Runtime.of(**{name: given.pop(name, None) for name in RUNNING})
    blank, backend = Manifest(settings_from(given), keep_rows), open_backend(path)
    creation.require_vacant(backend)
    work = _prepare(data, chosen, runtime, Policy(name=batch))
    return report_append(work, work.build(Snapshot(backend, blank)))


def settings_from(given: dict[str, Any]) -> Settings:
    """Check the names of settings, as well as their values."""
    known = [field.name for field in fields(Settings)]
    given = {"for_" if name == "for" else name: value for name, value in given.items()}
    for name in given.keys() - known:
        raise unknown("setting", name, known)
    return Settings(**given)


def _with_limit(window: Window) -> Window:
    if window.date_columns and not window.is_limited:
        raise InputError("date_column orders a window, so give its length too, in batches or days.")
    return window


def report_append(work: Append, head: Snapshot) -> Info:
    """Warn of what an append skipped or missed, and describe the version that it left."""
    info, outcome = _describe(head), work.outcome
    for batch in outcome.added:
        warn_of_gaps(batch.name, batch.rows, batch.skipped_rows, batch.missing)
    if info.certificate and outcome.added:
        warn_of_missed_eps(head.manifest.settings, info.certificate)
        _warn_of_levels(work, head)
    appended = [batch.name for batch in outcome.added]
    return dataclasses.replace(
        info, appended=appended, dropped=outcome.dropped, unchanged=outcome.left
    )


def _warn_of_levels(work: Append, head: Snapshot) -> None:
    """A column's kind can be questioned only at the first rows, and a spelling at any."""
    # Another writer may already have freed this version.
    with suppress(DamagedStoreError):
        if len(work.outcome.added) < len(head.history):
            warn_of_look_alikes(head.levels)
        else:
            readers = [reader for opened in work.sources for reader in with_rows(opened).readers]
            warn_of_levels(head.levels, head.manifest.settings.categorical, readers)


def _describe(head: Snapshot) -> Info:
    """Describe a version just written or, if it has already been freed, the newest."""
    try:
        return Info.of(head)
    except DamagedStoreError:
        return read_version(head.backend, Info.of)


def _prepare(
    data: Sequence[Any],
    options: ReadOptions,
    runtime: Runtime,
    policy: Policy,
    head: Snapshot | None = None,
) -> Append:
    name = policy.name
    if not data:
        raise InputError("Give at least one source to append.")
    if name is not None and (len(data) > 1 or not isinstance(name, str) or not name):
        raise InputError("A batch name is some text, and goes with exactly one source.")
    sources = [open_any(one, options, head) for one in data]
    if policy.replace and name is None and not all(s.readers[0].location for s in sources):
        raise InputError("Rows from memory or a stream can replace a batch only by its name.")
    return Append(sources, options, runtime, policy)


def _version(at: Any) -> int | None:
    return None if at is None else options.count("at", at, 0)
