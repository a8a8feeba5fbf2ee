"""Turn whatever a solver was given into a coreset."""

import warnings
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from streamcore.errors import InputError, StreamcoreWarning, listing, unknown
from streamcore.options import names
from streamcore.sources import files
from streamcore.sources.opening import is_path
from streamcore.sources.reader import ReadOptions
from streamcore.store.backend import open_backend
from streamcore.store.snapshot import is_store
from streamcore.tasks.coreset import Coreset, Footing, build_coreset, split_weights
from streamcore.tasks.store import Store
from streamcore.tree.runtime import Runtime
from streamcore.tree.settings import Settings

_RUNNING = ("workers", "memory", "progress")
_BUILDING = ("size", "eps", "method", "leaf_rows", "columns", "exclude", "categorical", "weights")
_READING = tuple(field.name for field in fields(ReadOptions))


def footing_for(
    data: Any,
    options: dict[str, Any],
    needed: Sequence[str] = (),
    plain: bool = True,
    **wanted: Any,
) -> Footing:
    """Open a store or a coreset, or summarise a plain source with the `wanted` settings.

    `options` are the user's: limits on the run and, for a plain source, how to read and reduce it.
    A source that lacks one of the `needed` columns is refused before it is read.
    The `wanted` columns to `exclude` add to the user's; any other setting gives way to theirs.
    """
    for name in options.keys() - {*_RUNNING, *_BUILDING, *_READING}:
        raise unknown("option", name, (*_RUNNING, *_BUILDING, *_READING))
    runtime = Runtime.of(*(options.get(name) for name in _RUNNING))
    given = {k: v for k, v in options.items() if k not in _RUNNING and not _is_unset(v)}
    if is_path(data) and is_store(backend := open_backend(data)):
        data = Store(backend)
    if isinstance(data, Store | Coreset):
        footing = Footing.of(data.coreset() if isinstance(data, Store) else data, runtime)
        if (
            isinstance(given.get("weights"), str)
            and given["weights"] == footing.plan.schema.weights
        ):
            del given["weights"]
        if given:
            raise InputError(
                f"{listing(given)} can be set only for a plain source. A store or a coreset "
                "keeps the settings that it was built with."
            )
        return footing
    if not plain:
        where = files.display(files.resolve(data)) if is_path(data) else "what was given"
        raise InputError(f"There is no store at {where}. Make one with `streamcore build`.")
    given["exclude"] = (*names(given.get("exclude")), *wanted.pop("exclude", ()))
    reading = ReadOptions.of({name: given.pop(name) for name in _READING if name in given})
    given["weights"], vector = split_weights(given.get("weights"))
    if "eps" in given:
        wanted.pop("method", None)
    settings = Settings(**{k: v for k, v in wanted.items() if v is not None} | given)
    core = build_coreset(data, settings, vector, reading, runtime, needed, measure=False)
    return Footing.of(core, runtime)


def warn_of_other_p(footing: Footing, p: float) -> None:
    """Warn that an answer rests on a coreset that was built for another norm."""
    built = footing.plan.settings.p
    if p != built:
        warnings.warn(
            f"The coreset was built for p = {built:g}, so its certificate says nothing about "
            f"p = {p:g}, and this answer may be further from the best. Build with --p {p:g}.",
            StreamcoreWarning,
            stacklevel=3,
        )


def _is_unset(value: Any) -> bool:
    return value is None or value is False or (isinstance(value, tuple | list) and not value)
