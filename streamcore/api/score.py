"""Stream rows through a model, and measure how well it does on them."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from streamcore.api.inputs import open_input
from streamcore.errors import InputError, listing, warn
from streamcore.execution.passes import Passes
from streamcore.filesystem.files import natural
from streamcore.fitting.dataset import Dataset
from streamcore.fitting.plain import PlainSource
from streamcore.fitting.table import Table
from streamcore.models.base import Model
from streamcore.models.loading import load_model
from streamcore.models.scores import Scores
from streamcore.models.scoring import Scorer, Sums, can_score
from streamcore.sources.declaring import declared_by
from streamcore.sources.schema import Schema, kind_of
from streamcore.sources.source import Part, Source
from streamcore.tree.memory import estimate_pass
from streamcore.tree.settings import Plan, Settings

_BLOCK_CELLS = 1 << 22


def score(model: Any, *data: Any, by: str | None = None, **options: Any) -> Scores:
    """Measure a model's loss on some rows, and how many lie under and between its quantiles.

    Parameters
    ----------
    model
        A regression, a low-rank model or clusters; or the path of a saved one.
    *data
        Sources, each of which is one batch; or stores, whose batches are read again.
    by
        Give the scores for each value of this column, in place of each batch.
    **options
        `where`, `workers`, `memory`, `scheduler` and `progress`; for a store, the options of
        `Store.coreset`; for a plain source, `weights` and how to read it.

    Examples
    --------
    >>> import streamcore
    >>> model = streamcore.fit({"x": [0, 1, 2], "y": [1, 3, 5]}, "y", quantile=0.5)
    >>> scores = streamcore.score(model, {"x": [3, 4], "y": [6, 12]})
    >>> round(scores.loss, 6), scores.fits[0]["below"]
    (2.0, 0.5)
    """
    model = model if isinstance(model, Model) else load_model(model)
    if not can_score(model):
        raise InputError("A choice of columns cannot be scored: its file lacks the other columns.")
    if not data:
        raise InputError("Give at least one source to score.")
    if by is not None and not isinstance(by, str):
        raise InputError(f"by must be the name of one column, not {by!r}.")
    scorer, found = Scorer(model, by), Sums()
    for number, one in enumerate(data, 1):
        for name, sums in _sums(scorer, open_input(one, options), number):
            # A source that is given twice is two batches.
            found = scorer.combine(
                found, {name if by or name not in found else f"{name}#{number}": sums}
            )
    total = scorer.describe(np.sum(list(found.values()), axis=0) if found else None)
    _warn_of_rows(total)
    groups = [{"name": name} | scorer.describe(sums) for name, sums in found.items()]
    if by:
        groups = [g | {"skipped_rows": None} for g in groups if g["rows"] or g["unseen_rows"]]
        groups.sort(key=lambda group: _order(group["name"]))
    return Scores(**total, by=by, groups=groups)


def _sums(scorer: Scorer, found: Dataset | PlainSource, number: int) -> Iterator[tuple[Any, Any]]:
    if isinstance(found, PlainSource):
        passes, schema = _passes(scorer, found)
        has_name = found.opened.readers[0].location
        for name, sums in scorer.run(passes, schema).items():
            yield name if scorer.by else found.opened.name if has_name else f"batch-{number}", sums
        return
    names = [batch.name for batch in found.stored.batches] if found.stored else [f"batch-{number}"]
    sources = found.passes.open_sources()
    found.passes.expect(lambda: sources)
    counts = zip(names, sources, strict=False)
    owners = [name for name, source in counts for _ in range(source.leaves or 0)]
    each = Scorer(scorer.model, scorer.by, owners).run(found.passes, found.plan.schema)
    yield from each.items() if scorer.by else ((name, each[name]) for name in names if name in each)


def _passes(scorer: Scorer, plain: PlainSource) -> tuple[Passes, Schema]:
    """Read a plain source in the model's own kinds."""
    given, encoding, readers = dict(plain.given), scorer.model._encoding, plain.opened.readers
    weights, where = given.pop("weights"), given.pop("where", None)
    if given:
        raise InputError(
            f"{listing(given)} cannot be set here: the model says how to use its columns."
        )
    types = {field.name.casefold(): kind_of(field.type) for field in readers[0].fields}
    kinds = scorer.inputs
    for name in () if scorer.model._formula else scorer.targets:
        own = types.get(name.casefold())
        kinds[name] = own if own in ("boolean", "time") else "number"
    if weights in kinds:
        raise InputError(f"The model uses the column {weights!r}, so it cannot be the weights.")
    entries = readers[0].entries
    is_sparse = (
        entries is not None
        and "text" not in kinds.values()
        and not (scorer.by or where or scorer.model._formula)
    )
    declared = declared_by(readers, kinds if where else {})
    schema = encoding.laid_on(Schema(kinds, weights, sparse=is_sparse, declared=declared))
    cells = int(entries or 0) + 1 if is_sparse else len(kinds)
    rows = max(1000, _BLOCK_CELLS // (cells + 3 * len(scorer.fits)))
    source = Source([Part.of(n, reader, schema) for n, reader in enumerate(readers)], schema, rows)
    plan = Plan(settings=Settings(), schema=schema, leaf_rows=rows, arity=2, cells=cells)
    passes = Passes(lambda: [source], partial(estimate_pass, plan), plain.runtime)
    table = Table(plain.opened.name, plan, passes, list, lambda: readers[-1], opened=plain.opened)
    return (table.filtered(where) if where else table).passes, schema


def _warn_of_rows(total: dict[str, Any]) -> None:
    skipped, unseen = total["skipped_rows"], total["unseen_rows"]
    causes = [f"{skipped:,} have a missing value"] * bool(skipped)
    causes += [f"{unseen:,} have a category, or a combination, that the model never saw"] * bool(
        unseen
    )
    if not total["rows"]:
        raise InputError(f"No row can be scored: {' and '.join(causes) or 'there are none'}.")
    if causes:
        warn(
            f"Of {total['rows'] + skipped + unseen:,} rows, {' and '.join(causes)}. "
            "They have no score."
        )


def _order(name: str | None) -> tuple[int, float, Any]:
    """Numbers come by value, then text, and then the rows that have no group."""
    if name is None:
        return 2, 0, ()
    try:
        return 0, float(name), ()
    except ValueError:
        return 1, 0, natural(name)
