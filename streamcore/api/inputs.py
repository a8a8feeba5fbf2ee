"""Turn whatever a solver was given into a coreset."""

from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any

from streamcore.api.coreset import split_weights
from streamcore.api.store import Store
from streamcore.design.filters import filter_of_keys, parse_filter
from streamcore.design.labels import levels_of
from streamcore.design.suspects import warn_of_look_alikes
from streamcore.errors import InputError, listing, unknown
from streamcore.execution.runtime import RUNNING, Runtime
from streamcore.filesystem import files
from streamcore.fitting.dataset import Dataset
from streamcore.fitting.plain import OF_CORESET, PlainSource
from streamcore.fitting.table import Table
from streamcore.models.coreset import Coreset
from streamcore.sources.opening import is_path, open_source
from streamcore.sources.read_options import ReadOptions
from streamcore.sources.reader import Reader
from streamcore.store.backends.base import Backend
from streamcore.store.backends.opening import open_backend
from streamcore.store.format.snapshot import is_store

_CHOOSING = ("at", "batches", "last", "days", "date_column")
_COLUMNS = ("columns", "exclude", "categorical", "numeric", "weights", "where")
_BUILDING = (*OF_CORESET, "leaf_rows", *_COLUMNS)
_READING = tuple(one.name for one in fields(ReadOptions))
OPTIONS = (*RUNNING, *_CHOOSING, *_BUILDING, *_READING)


def open_dataset(
    data: Any, options: dict[str, Any], wanted: Callable[[Reader], dict[str, Any]] | None = None
) -> Dataset:
    """Open a store or a coreset, or summarise a plain source with the settings `wanted` for it.

    If nothing is wanted, a plain source is refused.
    """
    found = open_input(data, options, may_be_plain=wanted is not None)
    if isinstance(found, Dataset):
        return Table.of_dataset(found).summarise() if found.view else found
    assert wanted
    return found.summarise(wanted(found.opened.readers[0]))


def open_input(
    data: Any, options: dict[str, Any], may_be_plain: bool = True
) -> Dataset | PlainSource:
    """Open a store, a coreset or a plain source, and read none of its rows.

    `options` are the user's: limits on the run and, for a plain source, how to read and reduce it.
    """
    for name in options.keys() - set(OPTIONS):
        raise unknown("option", name, OPTIONS)
    runtime = Runtime.of(**{name: options.get(name) for name in RUNNING})
    given = {k: v for k, v in options.items() if k not in RUNNING and not _is_unset(k, v)}
    if "where" in given:
        parse_filter(given["where"])
    which = {name: given.pop(name) for name in _CHOOSING if name in given}
    if is_path(data) and _holds_store(backend := open_backend(data)):
        data = Store(backend)
    if which and not isinstance(data, Store):
        raise InputError(f"{listing(which)} can be set only for a store.")
    if isinstance(data, Store | Coreset):
        dataset = Dataset.of(data.coreset(**which) if isinstance(data, Store) else data, runtime)
        if (
            isinstance(given.get("weights"), str)
            and given["weights"] == dataset.plan.schema.weights
        ):
            del given["weights"]
        where = given.pop("where", None)
        if given:
            raise InputError(
                f"{listing(given)} can be set only for a plain source. A store or a coreset "
                "keeps the settings that it was built with."
            )
        if isinstance(data, Store):
            warn_of_look_alikes(levels_of(dataset.labels))
        if where in (None, dataset.plan.settings.where):
            return dataset
        return Table.of_dataset(dataset).filtered(where).as_dataset(dataset)
    if not may_be_plain:
        shown = files.display(files.resolve(data)) if is_path(data) else "what was given"
        raise InputError(f"There is no store at {shown}. Make one with `streamcore build`.")
    reading = ReadOptions.of({name: given.pop(name) for name in _READING if name in given})
    given["weights"], vector = split_weights(given.get("weights"))
    of_keys = partial(filter_of_keys, given["where"]) if "where" in given else None
    return PlainSource(open_source(data, reading, vector, of_keys), given, runtime)


def _holds_store(backend: Backend) -> bool:
    """A source is ruled out first, since on S3 its reader may have no right to list."""
    location = backend.location
    return not (files.is_file(location) or files.is_zarr(location)) and is_store(backend)


def _is_unset(name: str, value: Any) -> bool:
    empty = value is False or (isinstance(value, tuple | list) and not value)
    return value is None or (empty and name not in ("header", "missing"))
