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

FORMAT = 1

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

# A module, or one name in it, as release 0.1.0 had it, and its place now.
_OLD_NAMES = {
    "sources.arrays": "sources.formats.arrays",
    "sources.arrays:NpyReader": "sources.formats.npy:NpyReader",
    "sources.design": "design.labels",
    "sources.parquet": "sources.formats.parquet",
    "sources.s3": "filesystem.s3",
    "sources.sparse": "sources.formats.sparse",
    "sources.streams": "sources.formats.streams",
    "sources.tables": "sources.formats.tables",
    "sources.text": "sources.formats.text",
    "sources.text.layout": "sources.formats.text.layout",
    "sources.text.reader": "sources.formats.text.reader",
    "sources.xarray_encoding": "sources.formats.zarr.xarray_encoding",
    "sources.zarr_arrays": "sources.formats.zarr.reader",
    "store.backend": "store.backends.local",
    "store.garbage": "store.maintenance.garbage",
    "store.manifest": "store.format.manifest",
    "store.records": "store.format.records",
    "store.s3_backend": "store.backends.s3",
    "store.snapshot": "store.format.snapshot",
    "tasks": "api",
    "tasks.accumulator": "api.accumulator",
    "tasks.cluster": "models.clusters",
    "tasks.coreset": "models.coreset",
    "tasks.coreset:_again": "models.provenance:PlainRows",
    "tasks.encoding": "design.encoding",
    "tasks.info": "models.info",
    "tasks.job": "jobs",
    "tasks.job.running": "jobs.running",
    "tasks.low_rank": "models.low_rank",
    "tasks.regression": "models.regression",
    "tasks.regression:Terms": "design.terms:Terms",
    "tasks.select_columns": "models.columns",
    "tasks.store": "api.store",
    "tasks.stored": "models.stored",
    "tasks.stored:_locations": "models.provenance:StoredRows",
    "tasks.stored:_reread": "models.provenance:StoredRows",
    "tasks.verify": "models.verification",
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
        known = package == "streamcore" and old in _OLD_NAMES
        return ModuleSpec(name, loader, is_package=True) if known else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(_old_name, module.__name__.partition(".")[2])


def _old_name(module: str, name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    return _look_up(_OLD_NAMES.get(f"{module}:{name}", f"{_OLD_NAMES[module]}:{name}"))


def _look_up(home: str) -> Any:
    module, name = home.split(":")
    return getattr(import_module(f"streamcore.{module}"), name)
