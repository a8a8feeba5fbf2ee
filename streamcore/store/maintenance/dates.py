"""The date of each batch, from columns or partition keys, so that a window can follow it."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from streamcore.errors import InputError, StreamcoreError, listing, warn
from streamcore.linalg.rows import Floats
from streamcore.sources.blocks import conform
from streamcore.sources.leaf import RowsGoneError
from streamcore.sources.partitions import folder_of, partition_of
from streamcore.sources.schema import Kind, kind_of
from streamcore.sources.source import Part
from streamcore.sources.values import Coded, Values
from streamcore.store.append.sidecars import Body, update_sidecar
from streamcore.store.format import sidecars
from streamcore.store.format.records import Batch
from streamcore.store.format.rereading import from_origins, reread
from streamcore.store.format.snapshot import Snapshot
from streamcore.tree.forest import Stored

_BLOCK_ROWS = 1 << 18
_EPOCH = datetime(1970, 1, 1)
# The least and the greatest year, month, day and hour.
_PARTS = ((1, 9999), (1, 12), (1, 31), (0, 24))


@dataclass(frozen=True)
class Dates:
    """The median and the latest of some rows' dates, in days since 1970 if each `is_date`.

    The median places a batch, so that one mistyped row cannot.
    """

    median: float
    latest: float
    is_date: bool


def dates_of(
    head: Snapshot, batches: Sequence[Batch], columns: Sequence[str], remember: bool
) -> dict[str, Dates | None]:
    """Return the dates of each batch, by its detail. Only a writer should `remember` them."""
    name = sidecars.name_for(sidecars.DATES, list(columns))
    known, new = sidecars.read_sidecar(head.backend, name).body.get("batches", {}), {}
    found: dict[str, Dates | None] = {}
    for batch in batches:
        if batch.detail in known:
            own = known[batch.detail]["dates"]
            found[batch.detail] = own and Dates(*own)
            continue
        try:
            found[batch.detail] = dates = _find(head, batch, columns)
        except RowsGoneError as error:
            warn(f"Batch {batch.name!r} has no known date, so windows pass it over. {error}")
            found[batch.detail] = None
            continue
        if dates is None and batch.rows:
            warn(f"Batch {batch.name!r} has no {listing(columns)}, so windows pass it over.")
        own = dates and [dates.median, dates.latest, dates.is_date]
        new[batch.detail] = {"dates": own, "version": head.manifest.version}

    def add(body: Body) -> Body:
        live, version = {batch.detail for batch in head.batches}, head.manifest.version
        every = (body.get("batches", {}) | new).items()
        return {"batches": {d: one for d, one in every if d in live or one["version"] > version}}

    if remember and new:
        with suppress(OSError, StreamcoreError):
            update_sidecar(head.backend, name, add)
    return found


def dates_in(parts: Iterable[Part], columns: Sequence[str]) -> Dates | None:
    """Read only these columns of some rows, and return their dates if they have any."""
    return _summary(one for part in parts for one in _read(part, columns))


def require_dates(found: Iterable[Dates], columns: Sequence[str]) -> None:
    """Refuse to count days by plain numbers."""
    if not all(one.is_date for one in found):
        raise InputError(
            f"{listing(columns)} holds plain numbers, so days cannot be counted by it. Give a "
            "number of batches, or name a column of dates."
        )


def _find(head: Snapshot, batch: Batch, columns: Sequence[str]) -> Dates | None:
    """Try the paths, which need no read; then the rows; and if those are gone, the coreset."""
    origins, plan = head.relocate(batch).origins, head.plan
    keys = [partition_of(folder_of(origin.location or "")) for origin in origins]
    if all(name in own for own in keys for name in columns):
        texts = {
            n: Coded([own[n] for own in keys], np.arange(len(keys), dtype="i4")) for n in columns
        }
        days = _days(Values([], np.empty((len(keys), 0)), texts), columns, {}, batch.name)
        return _summary([(*days, np.array([origin.stop - origin.start for origin in origins]))])
    is_kept = all(name in (*plan.schema.read, *plan.settings.carry) for name in columns)
    try:
        source = reread(head, batch) if is_kept else from_origins(head, batch, head.detail(batch))
    except RowsGoneError:
        if not all(name in plan.schema.kinds for name in columns):
            raise
        node = head.load(Stored(batch.node or ""))
        days = _days(
            Values.of(node.table, plan.schema.kinds), columns, plan.schema.kinds, batch.name
        )
        return _summary([(*days, node.weights)])
    return dates_in(source.parts, columns)


def _read(part: Part, columns: Sequence[str]) -> Iterator[tuple[Floats, bool, Floats]]:
    reader, own = part.reader, [part.own_name(name) for name in columns]
    kinds: dict[str, Kind] = {
        name: kind_of(reader.fields.field(name).type) or "text" for name in own
    }
    for block in reader.scan(kinds, part.start, part.stop, _BLOCK_ROWS):
        values = Values.of(conform(block, kinds, reader.name), kinds)
        yield *_days(values, own, kinds, reader.name), np.ones(len(values))


def _summary(blocks: Iterable[tuple[Floats, bool, Floats]]) -> Dates | None:
    """Take the weighted median of the blocks' medians."""
    each, are_dates = [], True
    for days, is_date, weights in blocks:
        if (known := np.isfinite(days) & (weights > 0)).any():
            days, weights, are_dates = days[known], weights[known], are_dates and is_date
            each.append((_median(days, weights), weights.sum(), days.max()))
    if not each:
        return None
    medians, weights, latest = np.array(each).T
    return Dates(_median(medians, weights), float(latest.max()), are_dates)


def _median(values: Floats, weights: Floats) -> float:
    order = np.argsort(values)
    edges = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(edges, edges[-1] / 2)]])


def _days(
    values: Values, columns: Sequence[str], kinds: Mapping[str, Kind], where: str
) -> tuple[Floats, bool]:
    """Return each row's date, or NaN, and whether those are dates and not mere numbers."""
    parts, is_date = [], False
    for name in columns:
        if text := values.texts.get(name):
            parsed = [_parse(level, name, where) for level in text.levels]
            parts.append(np.array([*(value for value, _ in parsed), np.nan])[text.codes])
            is_date = any(own for _, own in parsed)
        else:
            parts.append(values.numbers[:, list(values.names).index(name)])
            is_date = kinds[name] == "time"
    if len(parts) > 1:
        if (days := _from_parts(parts)) is None:
            raise InputError(
                f"{listing(columns)} of {where} are not a year, a month, and then any day and hour."
            )
        return days, True
    # A whole number such as 20240131 or 202401 spells a date.
    (days,) = parts
    for units in () if is_date else ((10_000, 100, 1), (100, 1)):
        spelled = [days // units[0], *(days // unit % 100 for unit in units[1:])]
        is_recent = not ((spelled[0] < 1900) | (spelled[0] > 2200)).any()
        if is_recent and (found := _from_parts(spelled)) is not None:
            return found, True
    return days, is_date


def _from_parts(parts: Sequence[Floats]) -> Floats | None:
    ranges = zip(parts, _PARTS, strict=False)
    if len(parts) > len(_PARTS) or any(((p < low) | (p > high)).any() for p, (low, high) in ranges):
        return None
    months = 12 * (parts[0] - 1970) + parts[1] - 1
    firsts = np.nan_to_num(months).astype("datetime64[M]").astype("datetime64[D]").astype(float)
    within = [
        (p - low) / per_day for p, low, per_day in zip(parts[2:], (1, 0), (1, 24), strict=False)
    ]
    return np.asarray(np.where(np.isnan(months), np.nan, firsts) + sum(within))


def _parse(text: str, column: str, where: str) -> tuple[float, bool]:
    """Return the days since 1970 of a date that starts with its year, or else a number."""
    if text.strip() in ("", "__HIVE_DEFAULT_PARTITION__", "NULL", "null", "None", "NaT"):
        return np.nan, False
    with suppress(ValueError):
        return float(text), False
    spelled = re.sub(r"^(\d{4})[/_.](\d\d)[/_.](\d\d)", r"\1-\2-\3", text.strip())
    with suppress(ValueError):
        when = datetime.fromisoformat(spelled + "-01" * bool(re.fullmatch(r"\d{4}-\d\d", spelled)))
        return (when.replace(tzinfo=None) - _EPOCH).total_seconds() / 86_400, True
    raise InputError(
        f"The date column {column!r} of {where} has {text!r}, which is neither a number nor a date "
        "such as 2024-01-31."
    )
