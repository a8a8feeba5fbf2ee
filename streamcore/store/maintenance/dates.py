"""The date of each batch, from columns or partition keys, so that a window can follow it."""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from streamcore.errors import InputError, StreamcoreError, listing, warn
from streamcore.linalg.rows import Floats
from streamcore.regression.formulation import lower_median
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
_GAPS = ("", "__HIVE_DEFAULT_PARTITION__", "NULL", "null", "None", "NaT", "nan", "NaN")

# Some dates or NaN, whether they are dates and not mere numbers, and their weights.
_Days = tuple[Floats, bool, Floats]


@dataclass(frozen=True)
class Dates:
    """The median and the latest of some rows' dates, in days since 1970 if each `is_date`.

    The median places a batch, so that one mistyped row cannot.
    """

    median: float
    latest: float
    is_date: bool


def dates_of(
    head: Snapshot,
    batches: Sequence[Batch],
    columns: Sequence[str],
    remember: bool,
    strict: bool = False,
) -> dict[str, Dates | None]:
    """Return the dates of each batch, by its detail. Only a writer should `remember` them.

    If `strict`, refuse a batch whose dates cannot be read, since a window may well need its rows.
    """
    name = sidecars.name_for(sidecars.DATES, list(columns))
    known, new = sidecars.read_sidecar(head.backend, name).body.get("batches", {}), {}
    found: dict[str, Dates | None] = {}
    errors: dict[str, InputError] = {}
    for batch in batches:
        if batch.detail in known:
            own = known[batch.detail]["dates"]
            found[batch.detail] = own and Dates(*own)
            continue
        try:
            found[batch.detail] = dates = _find(head, batch, columns)
        except InputError as error:
            found[batch.detail], errors[batch.name] = None, error
            continue
        if dates is None and batch.rows:
            warn(f"Batch {batch.name!r} has no {listing(columns)}, so windows pass it over.")
        own = dates and [dates.median, dates.latest, dates.is_date]
        new[batch.detail] = {"dates": own, "version": head.manifest.version}
    for undated, problem in errors.items():
        if not any(found.values()):
            raise problem
        if strict:
            raise InputError(
                f"Batch {undated!r} may be in the window, but its dates cannot be read. {problem} "
                "Or drop it, or choose the others with --batches."
            ) from problem
        warn(f"Batch {undated!r} has no known date, so it is not dropped for its age. {problem}")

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
    return _summary([one for part in parts for one in _read(part, columns)])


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
    except RowsGoneError as error:
        if head.manifest.keep_rows:
            raise InputError(
                f"The store has not kept {listing(columns)}, and the source of batch "
                f"{batch.name!r} cannot be read. Build with --carry, to keep such a column."
            ) from error
        if not all(name in plan.schema.kinds for name in columns):
            raise
        node = head.load(Stored(batch.node or ""))
        days = _days(
            Values.of(node.table, plan.schema.kinds), columns, plan.schema.kinds, batch.name
        )
        return _summary([(*days, node.weights)])
    return dates_in(source.parts, columns)


def _read(part: Part, columns: Sequence[str]) -> list[_Days]:
    """A text file with a cell that is no date is read as text, so that only that cell is lost."""
    reader, own = part.reader, [part.own_name(name) for name in columns]

    def read(kinds: Mapping[str, Kind]) -> list[_Days]:
        blocks = reader.scan(kinds, part.start, part.stop, _BLOCK_ROWS)
        each = (Values.of(conform(block, kinds, reader.name), kinds) for block in blocks)
        return [_ends(*_days(values, own, kinds, reader.name)) for values in each]

    try:
        return read({name: kind_of(reader.fields.field(name).type) or "text" for name in own})
    except InputError:
        if reader.typed:
            raise
        return read(dict.fromkeys(own, "text"))


def _ends(days: Floats, is_date: bool) -> _Days:
    """Keep of a block only its median, with the weight of all its rows, and its latest date."""
    known = days[np.isfinite(days)]
    ends = np.array([lower_median(known), known.max()] if len(known) else [np.nan] * 2)
    return ends, is_date, np.array([len(known), 1e-9])


def _summary(blocks: Sequence[_Days]) -> Dates | None:
    """Return the dates of some blocks of rows, if any has one."""
    blocks = [block for block in blocks if np.isfinite(block[0]).any()]
    if not blocks:
        return None
    is_date = any(own for _, own, _ in blocks)
    days, weights = np.hstack([[days, weights] for days, own, weights in blocks if own == is_date])
    order = np.argsort(days)[: np.count_nonzero(np.isfinite(days))]
    edges = np.cumsum(weights[order])
    median = days[order[np.searchsorted(edges, edges[-1] / 2)]]
    return Dates(float(median), float(days[order[-1]]), is_date)


def _days(
    values: Values, columns: Sequence[str], kinds: Mapping[str, Kind], where: str
) -> tuple[Floats, bool]:
    """Return each row's date, and whether those are dates and not mere numbers.

    Most rows decide what a column holds. A row that holds anything else gets NaN.
    """
    parts = [
        _from_text(values.texts[name], name, where)
        if name in values.texts
        else (values.numbers[:, list(values.names).index(name)], kinds[name] == "time")
        for name in columns
    ]
    first, is_date = parts[0]
    if len(parts) > 1:
        days = _from_parts([numbers for numbers, _ in parts[: len(_PARTS)]])
        if len(parts) > len(_PARTS) or not _holds_most(days, first):
            raise InputError(
                f"{listing(columns)} of {where} are not a year, a month, and then any day and hour."
            )
        return days, True
    # A whole number such as 20240131 or 202401 spells a date.
    for units in () if is_date else ((10_000, 100, 1), (100, 1)):
        years = np.where((first >= 1900 * units[0]) & (first < 2300 * units[0]), first, np.nan)
        days = _from_parts([years // units[0], *(years // unit % 100 for unit in units[1:])])
        if _holds_most(days, first):
            return days, True
    return np.where(np.isinf(first), np.nan, first), is_date


def _holds_most(days: Floats, given: Floats) -> bool:
    return bool(2 * np.isfinite(days).sum() >= np.isfinite(given).sum())


def _from_parts(parts: Sequence[Floats]) -> Floats:
    ranges = zip(parts, _PARTS, strict=False)
    is_valid = np.all([(part >= low) & (part <= high) for part, (low, high) in ranges], axis=0)
    year, month, *rest = (np.where(is_valid, part, 1) for part in parts)
    firsts = (12 * (year - 1970) + month - 1).astype("datetime64[M]").astype("datetime64[D]")
    within = zip(rest, (1, 0), (1, 24), strict=False)
    days = firsts.astype(float) + sum((part - low) / per_day for part, low, per_day in within)
    return np.where(is_valid, days, np.nan)


def _from_text(text: Coded, column: str, where: str) -> tuple[Floats, bool]:
    """Read text as dates or as numbers, whichever more rows are."""
    levels = [level.strip() for level in text.levels]
    numbers, dates = (
        np.array([*map(parse, levels), np.nan])[text.codes] for parse in (_number, _date)
    )
    is_given = np.array([*(level not in _GAPS for level in levels), False])[text.codes]
    for found, is_date in ((numbers, False), (dates, True)):
        if _holds_most(found, np.where(is_given, 0, np.nan)):
            return found, is_date
    example = levels[text.codes[is_given & np.isnan(dates)][0]]
    raise InputError(
        f"The date column {column!r} of {where} has {example!r}, which is neither a number nor a "
        "date such as 2024-01-31."
    )


def _number(text: str) -> float:
    with suppress(ValueError):
        return float(text)
    return np.nan


def _date(text: str) -> float:
    """Return the days since 1970 of a date that starts with its year, or NaN."""
    spelled = re.sub(r"^(\d{4})[/_.](\d\d)[/_.](\d\d)", r"\1-\2-\3", text)
    with suppress(ValueError):
        when = datetime.fromisoformat(spelled + "-01" * bool(re.fullmatch(r"\d{4}-\d\d", spelled)))
        return (when.replace(tzinfo=None) - _EPOCH).total_seconds() / 86_400
    return np.nan
