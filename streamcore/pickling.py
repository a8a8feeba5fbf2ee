"""Pickles that outlive a move of the code.

An object is pickled as a call of `restore` with its kind, a format number and a state of plain
values, so a pickle names no other module of ours. Release 0.1.0 pickled the classes themselves;
`_OLD_NAMES` says where each of them is now.
"""

import sys
from dataclasses import fields
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, Self, SupportsIndex

from streamcore.errors import StreamcoreError

FORMAT = 2

# The keys are part of the format. The values follow the code.
_KINDS = {
    "accumulator": "api.accumulator:Accumulator",
    "batch": "models.info:BatchInfo",
    "bounds": "reducers.contract:Bounds",
    "certificate": "reducers.certificate:Certificate",
    "clusters": "models.clusters:Clusters",
    "collection": "store.maintenance.garbage:Collection",
    "columns": "models.columns:ColumnSelection",
    "coreset": "models.coreset:Coreset",
    "fit": "models.fit:Fit",
    "grouped-regression": "models.groups:GroupedRegression",
    "health": "models.info:Health",
    "info": "models.info:Info",
    "low-rank": "models.low_rank:LowRank",
    "measurement": "reducers.certificate:Measurement",
    "regression": "models.regression:Regression",
    "run": "jobs.running:Run",
    "scores": "models.scores:Scores",
    "store": "api.store:Store",
    "tracked": "models.info:TrackedFit",
    "verification": "models.verification:Verification",
    "version": "models.info:Version",
}

# Each class or function that a pickle of release 0.1.0 can name and that has moved, and its place.
_OLD_NAMES = {
    "sources.arrays:ArrayReader": "sources.formats.arrays:ArrayReader",
    "sources.arrays:DaskArrayReader": "sources.formats.arrays:DaskArrayReader",
    "sources.arrays:NpyReader": "sources.formats.npy:NpyReader",
    "sources.design:Label": "design.labels:Label",
    "sources.parquet:ParquetReader": "sources.formats.parquet:ParquetReader",
    "sources.sparse:NpzReader": "sources.formats.sparse:NpzReader",
    "sources.sparse:SparseReader": "sources.formats.sparse:SparseReader",
    "sources.streams:BatchReader": "sources.formats.streams:BatchReader",
    "sources.streams:IpcReader": "sources.formats.streams:IpcReader",
    "sources.tables:IteratorReader": "sources.formats.tables:IteratorReader",
    "sources.tables:TableReader": "sources.formats.tables:TableReader",
    "sources.tables:WeightedReader": "sources.formats.tables:WeightedReader",
    "sources.text.layout:Layout": "sources.formats.text.layout:Layout",
    "sources.text.reader:TextFileReader": "sources.formats.text.reader:TextFileReader",
    "sources.text.reader:TextStreamReader": "sources.formats.text.reader:TextStreamReader",
    "sources.xarray_encoding:Decoding": "sources.formats.zarr.xarray_encoding:Decoding",
    "sources.zarr_arrays:ZarrArrayReader": "sources.formats.zarr.reader:ZarrArrayReader",
    "sources.zarr_arrays:ZarrGroupReader": "sources.formats.zarr.reader:ZarrGroupReader",
    "store.backend:LocalBackend": "store.backends.local:LocalBackend",
    "store.garbage:Collection": _KINDS["collection"],
    "store.manifest:Manifest": "store.format.manifest:Manifest",
    "store.manifest:RootRecord": "store.format.manifest:RootRecord",
    "store.records:Batch": "store.format.records:Batch",
    "store.records:Origin": "store.format.records:Origin",
    "store.s3_backend:S3Backend": "store.backends.s3:S3Backend",
    "store.snapshot:Snapshot": "store.format.snapshot:Snapshot",
    "tasks.accumulator:Accumulator": _KINDS["accumulator"],
    "tasks.cluster:Clusters": _KINDS["clusters"],
    "tasks.coreset:Coreset": _KINDS["coreset"],
    "tasks.coreset:_again": "models.provenance:PlainRows",
    "tasks.encoding:Encoding": "design.encoding:Encoding",
    "tasks.info:BatchInfo": _KINDS["batch"],
    "tasks.info:Health": _KINDS["health"],
    "tasks.info:Info": _KINDS["info"],
    "tasks.info:Version": _KINDS["version"],
    "tasks.job.running:Run": _KINDS["run"],
    "tasks.low_rank:LowRank": _KINDS["low-rank"],
    "tasks.regression:Fit": _KINDS["fit"],
    "tasks.regression:Regression": _KINDS["regression"],
    "tasks.regression:Terms": "design.terms:Terms",
    "tasks.select_columns:ColumnSelection": _KINDS["columns"],
    "tasks.store:Store": _KINDS["store"],
    "tasks.stored:_locations": "models.provenance:StoredRows",
    "tasks.stored:_reread": "models.provenance:StoredRows",
    "tasks.verify:Verification": _KINDS["verification"],
}


class Picklable:
    """A class that is listed in `_KINDS`. By default its state is its public dataclass fields."""

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        home = f"{type(self).__module__.removeprefix('streamcore.')}:{type(self).__name__}"
        kind = next((kind for kind in _KINDS if _KINDS[kind] == home), None)
        if kind is None:
            # A user's subclass keeps its type and its own attributes.
            return super().__reduce_ex__(protocol)
        return restore, (kind, FORMAT, self._to_state())

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def _to_state(self) -> dict[str, Any]:
        record: Any = self
        return {field.name: getattr(self, field.name) for field in fields(record)}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return cls(**state)


def restore(kind: str, version: int, state: dict[str, Any]) -> Any:
    """Make an object from its pickled state. Pickles name this function, so it must stay here."""
    if version > FORMAT or kind not in _KINDS:
        raise StreamcoreError(
            f"This pickled {kind} has format {version}, and comes from a newer streamcore. "
            "Upgrade streamcore."
        )
    return _look_up(_KINDS[kind])._from_state(state)


def serve_old_names() -> None:
    """Let the modules that old pickles name be imported."""
    sys.meta_path.append(_OldModules())


class _OldModules:
    """A finder and loader of empty modules, which look their names up in `_OLD_NAMES`."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        loader: Any = self
        known = package == "streamcore" and any(
            key.startswith((f"{old}:", f"{old}.")) for key in _OLD_NAMES
        )
        return ModuleSpec(name, loader, is_package=True) if known else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(_old_name, module.__name__.partition(".")[2])


def _old_name(module: str, name: str) -> Any:
    if (home := _OLD_NAMES.get(f"{module}:{name}")) is None:
        raise AttributeError(f"module 'streamcore.{module}' has no attribute {name!r}")
    return _look_up(home)


def _look_up(home: str) -> Any:
    module, name = home.split(":")
    return getattr(import_module(f"streamcore.{module}"), name)
