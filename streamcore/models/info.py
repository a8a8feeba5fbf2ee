"""What a store says of itself."""

from dataclasses import asdict, dataclass, field
from typing import Any

from streamcore.pickling import Picklable
from streamcore.reducers.certificate import Certificate
from streamcore.store.format import sidecars
from streamcore.store.format.serialisers import settings_to_json
from streamcore.store.format.snapshot import Snapshot
from streamcore.tree.batch import add_counts


@dataclass(frozen=True)
class BatchInfo(Picklable):
    """One batch. Its source rows are numbered from `first_row`, skipped ones included."""

    name: str
    rows: int
    skipped_rows: int
    first_row: int
    time: str


@dataclass(frozen=True)
class TrackedFit(Picklable):
    """A fit whose state the store keeps, as of one `version`.

    It has `kept_rows` of its `rows`, in so many `bytes`. `jobs` are those that track it, and
    `note` says why it must read all rows each time, if it must.
    """

    name: str
    targets: list[str]
    features: list[str]
    quantiles: list[float] | None
    p: float
    window: dict[str, Any]
    version: int
    rows: int
    kept_rows: int
    bytes: int
    jobs: list[str]
    note: str | None
    formula: str | None = None
    where: str | None = None
    by: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, sidecar: sidecars.Sidecar, live: set[str]) -> "TrackedFit":
        """Describe a sidecar, counting only the batches whose details are `live`."""
        body, question = sidecar.body, sidecar.body["question"]
        entries = [entry for detail, entry in body["batches"].items() if detail in live]
        return cls(
            name=sidecar.name,
            **{key: question[key] for key in ("targets", "features", "quantiles", "p", "window")},
            version=body["version"],
            rows=body["rows"],
            kept_rows=sum(entry["kept_rows"] for entry in entries) + body.get("kept_rows", 0),
            bytes=sum(entry["bytes"] for entry in entries) + body.get("bytes", 0),
            jobs=[owner for owner in body["owners"] if owner],
            note=body["note"],
            **{key: question[key] for key in question.keys() & {"formula", "where", "by"}},
        )


@dataclass(frozen=True, repr=False)
class Info(Picklable):
    """One version of a store. `rows` leaves out the skipped ones, and `missing` is by column.

    After a change, `appended` and `dropped` name its batches, and `unchanged` says of each source
    that added nothing why not. `tracked` are the fits that the store tracks now.
    """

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
    format: int = 1
    appended: list[str] = field(default_factory=list)
    dropped: list[str] = field(default_factory=list)
    unchanged: dict[str, str] = field(default_factory=dict)
    tracked: list[TrackedFit] = field(default_factory=list)

    @classmethod
    def of(cls, head: Snapshot) -> "Info":
        """Describe a version."""
        manifest, batches = head.manifest, head.batches
        plan, root = manifest.plan, manifest.root
        settings = settings_to_json(manifest.settings) | {"keep_rows": manifest.keep_rows}
        settings["for"], settings["where"] = settings.pop("for_"), manifest.settings.where
        settings["scale"] = manifest.settings.scale
        live, fits = {b.detail for b in batches}, sidecars.read_sidecars(head.backend, sidecars.FIT)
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
            manifest.format,
            tracked=[TrackedFit.of(sidecar, live) for sidecar in fits if sidecar.body],
        )

    def to_dict(self) -> dict[str, Any]:
        """Return what ``--json`` prints."""
        certificate, eps = self.certificate, self.settings["eps"]
        result = asdict(self) | {"certificate": certificate and certificate.to_dict(), "eps": None}
        if eps and certificate:
            reached = certificate.distortion if certificate.distortion < float("inf") else None
            result["eps"] = {"requested": eps, "reached": reached, "kind": certificate.kind}
        return result

    def __setstate__(self, old: dict[str, Any]) -> None:
        """Take a pickle of release 0.1.0."""
        vars(self).update({"tracked": []} | old)

    def __getitem__(self, key: str) -> Any:
        return self.to_dict()[key]

    def _repr_html_(self) -> str:
        from streamcore.models.presentation.notebook import info_html

        return info_html(self)

    def __repr__(self) -> str:
        return (
            f"Info(version {self.version}, {self.rows:,} rows in {len(self.batches):,} batches, "
            f"{self.skipped_rows:,} skipped, {self.coreset_rows:,} in the coreset)"
        )


@dataclass(frozen=True)
class Version(Picklable):
    """One line of a store's log. A `freed` version can no longer be read."""

    version: int
    time: str | None
    action: str | None
    added: list[str]
    dropped: list[str]
    rows: int | None
    digest: str | None
    freed: bool


@dataclass(frozen=True)
class Health(Picklable):
    """What a check found: each bad file with its `problem`, and the files that were repaired."""

    ok: bool
    files: int
    damaged: list[dict[str, str]]
    repaired: list[str]

    def to_dict(self) -> dict[str, Any]:
        """Return what ``--json`` prints."""
        return asdict(self)
