"""A store as users see it."""

import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from functools import partial
from typing import Any

from streamcore.errors import InputError, unknown
from streamcore.reducers.certificate import Certificate
from streamcore.sources.opening import open_source
from streamcore.sources.reader import ReadOptions
from streamcore.sources.source import Source
from streamcore.store import append as appending
from streamcore.store.backend import Backend, open_backend
from streamcore.store.manifest import FORMAT, Manifest
from streamcore.store.records import Batch
from streamcore.store.snapshot import Snapshot, latest
from streamcore.tasks.coreset import Coreset, warn_of_gaps, warn_of_missed_eps
from streamcore.tree.batch import add_counts
from streamcore.tree.runtime import Progress, Runtime
from streamcore.tree.settings import Settings

Path = str | os.PathLike[str]


@dataclass(frozen=True)
class BatchInfo:
    """One batch. Its source rows are numbered from `first_row`, skipped ones included."""

    name: str
    rows: int
    skipped_rows: int
    first_row: int
    time: str


@dataclass(frozen=True, repr=False)
class Info:
    """One version of a store. `rows` leaves out the skipped ones, and `missing` is by column."""

    rows: int
    skipped_rows: int
    missing: dict[str, int]
    coreset_rows: int
    columns: list[str]
    batches: list[BatchInfo]
    version: int
    digest: str | None
    certificate: Certificate | None
    settings: dict[str, Any]
    format: int = FORMAT

    @classmethod
    def of(cls, head: Snapshot) -> "Info":
        """Describe a version."""
        manifest, batches = head.manifest, head.batches
        plan, root = manifest.plan, manifest.root
        settings = asdict(manifest.settings) | {"keep_rows": manifest.keep_rows}
        settings["for"] = settings.pop("for_")
        return cls(
            manifest.rows,
            sum(batch.skipped_rows for batch in batches),
            add_counts((batch.missing for batch in batches), plan.schema.read if plan else ()),
            root.rows if root else 0,
            plan.schema.names if plan else [],
            [BatchInfo(b.name, b.rows, b.skipped_rows, b.first_row, b.time) for b in batches],
            manifest.version,
            root.digest if root else None,
            Certificate.from_dict(root.certificate) if root else None,
            settings | ({"leaf_rows": plan.leaf_rows} if plan else {}),
        )

    def to_dict(self) -> dict[str, Any]:
        """Return what ``--json`` prints."""
        certificate, eps = self.certificate, self.settings["eps"]
        result = asdict(self) | {"certificate": certificate and certificate.to_dict(), "eps": None}
        if eps and certificate:
            reached = certificate.distortion if certificate.distortion < float("inf") else None
            result["eps"] = {"requested": eps, "reached": reached, "kind": certificate.kind}
        return result

    def __getitem__(self, key: str) -> Any:
        return self.to_dict()[key]

    def __repr__(self) -> str:
        return (
            f"Info(version {self.version}, {self.rows:,} rows in {len(self.batches):,} batches, "
            f"{self.skipped_rows:,} skipped, {self.coreset_rows:,} in the coreset)"
        )


class Store:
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
            As for `streamcore.coreset`: also `eps`, `method`, `for_`, `k`, `columns`, `exclude`,
            `categorical`, `weights` (a column's name), `leaf_rows` and `seed`.
        keep_rows
            Copy every batch into the store, so that full passes need no source.
        """
        backend = open_backend(path)
        blank = Manifest(settings_from({"p": p, "size": size, **settings}), bool(keep_rows))
        appending.create(backend, blank)
        return cls(backend)

    @classmethod
    def open(cls, path: Path) -> "Store":
        """Open an existing store."""
        return cls(latest(open_backend(path)).backend)

    @property
    def path(self) -> str:
        """Where the store is."""
        return self._backend.location

    def append(
        self,
        *data: Any,
        batch: str | None = None,
        workers: int | None = None,
        memory: int | str | None = None,
        progress: Progress | None = None,
        **reading: Any,
    ) -> Info:
        """Add each source as one batch, all in one atomic commit.

        Parameters
        ----------
        *data, workers, memory, progress, **reading
            As for `streamcore.coreset`.
        batch
            A name for the batch. By default it is the source's path.
        """
        runtime = Runtime.of(workers, memory, progress)
        return _add(latest(self._backend), data, ReadOptions.of(reading), runtime, batch)

    def info(self) -> Info:
        """Describe the store."""
        return Info.of(latest(self._backend))

    def coreset(self) -> Coreset:
        """Return the root coreset."""
        head = latest(self._backend)
        again, locations = partial(_reread, head), partial(_locations, head)
        return Coreset(head.root(), head.plan, again, locations, head.manifest.rows)

    def export(self, path: Path) -> None:
        """Write the coreset's rows; see `Coreset.export`."""
        self.coreset().export(path)

    def __repr__(self) -> str:
        return f"Store({self.path!r})"


def build(
    path: Path,
    data: Sequence[Any],
    keep_rows: bool = False,
    batch: str | None = None,
    workers: int | None = None,
    memory: int | str | None = None,
    progress: Progress | None = None,
    **given: Any,
) -> Info:
    """Make a store and its first batches in one commit, so that a failed build leaves no store."""
    options = ReadOptions.of({f.name: given.pop(f.name, None) for f in fields(ReadOptions)})
    blank, runtime = (
        Manifest(settings_from(given), keep_rows),
        Runtime.of(workers, memory, progress),
    )
    backend = open_backend(path)
    appending.require_vacant(backend)
    return _add(Snapshot(backend, blank), data, options, runtime, batch, first=True)


def settings_from(given: dict[str, Any]) -> Settings:
    """Check the names of settings, as well as their values."""
    known = [field.name for field in fields(Settings)]
    given = {"for_" if name == "for" else name: value for name, value in given.items()}
    for name in given.keys() - known:
        raise unknown("setting", name, known)
    return Settings(**given)


def _add(
    head: Snapshot,
    data: Sequence[Any],
    options: ReadOptions,
    runtime: Runtime,
    name: str | None,
    first: bool = False,
) -> Info:
    if not data:
        raise InputError("Give at least one source to append.")
    if name is not None and (len(data) > 1 or not isinstance(name, str) or not name):
        raise InputError("A batch name is some text, and goes with exactly one source.")
    sources = [open_source(one, options) for one in data]
    head = appending.append(head, sources, options, runtime, name, first)
    info = Info.of(head)
    for batch in head.batches[len(head.batches) - len(head.manifest.added) :]:
        warn_of_gaps(batch.name, batch.rows, batch.skipped_rows, batch.missing)
    if info.certificate:
        warn_of_missed_eps(head.manifest.settings, info.certificate)
    return info


def _reread(head: Snapshot, batches: Sequence[Batch] | None = None) -> list[Source]:
    from streamcore.store.rereading import reread

    return [reread(head, batch) for batch in batches or head.batches]


def _locations(head: Snapshot) -> list[str | None]:
    origins = (origin.location for batch in head.batches for origin in batch.origins)
    return [head.backend.location, *origins]
