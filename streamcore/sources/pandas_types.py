"""What pandas leaves in an Arrow table or file: row labels, ordered levels, and periods."""

import json

import pyarrow as pa

from streamcore.errors import reader_extra
from streamcore.sources import arrow

_FREQUENCY = b"streamcore.frequency"


def usable_fields(fields: pa.Schema) -> pa.Schema:
    """Drop the unnamed row labels that pandas and Dask save as a column, and date any periods.

    The levels of pandas and R have an order, so their dictionaries are marked as ordered.
    """
    labels = ("__index_level_", "__null_dask_index__")
    kept = [_as_dated(field) for field in fields if not field.name.startswith(labels)]
    has_factors = (fields.metadata or {}).keys() & {b"pandas", b"r"}
    return pa.schema(map(_as_ordered, kept) if has_factors else kept)


def frequency_of(field: pa.Field) -> str | None:
    """Return the frequency of a column of periods. A reader gives the counts of such a column."""
    return (field.metadata or {}).get(_FREQUENCY, b"").decode() or None


def period_counts(column: pa.ChunkedArray) -> pa.Array:
    """Return the integers that periods are stored as."""
    return getattr(array := arrow.whole(column), "storage", array)


def period_starts(column: pa.ChunkedArray, frequency: str, where: str) -> pa.Array:
    """Return the time at which each period starts."""
    pandas = reader_extra("pandas", f"{where}, which has pandas's periods,", "pandas", "all")
    counts = period_counts(column).fill_null(pandas.NaT.value).to_numpy()
    return pa.array(pandas.PeriodIndex.from_ordinals(counts, freq=frequency).to_timestamp())


def _as_ordered(field: pa.Field) -> pa.Field:
    if not pa.types.is_dictionary(kind := field.type):
        return field
    return field.with_type(pa.dictionary(kind.index_type, kind.value_type, ordered=True))


def _as_dated(field: pa.Field) -> pa.Field:
    """Arrow shows periods as a type of their own only once pandas has registered that type."""
    notes = field.metadata or {}
    if getattr(field.type, "extension_name", None) == "pandas.period":
        frequency = field.type.freq
    elif notes.get(b"ARROW:extension:name") == b"pandas.period":
        frequency = json.loads(notes[b"ARROW:extension:metadata"])["freq"]
    else:
        return field
    return pa.field(field.name, pa.timestamp("us"), metadata={_FREQUENCY: frequency})
