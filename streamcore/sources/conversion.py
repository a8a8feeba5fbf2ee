"""Give a column the kind that the table has for it, whatever type its source gave it."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa

from streamcore.display import as_list, shell_word
from streamcore.errors import InputError
from streamcore.sources import arrow
from streamcore.sources.levels import warn_of_rounding
from streamcore.sources.schema import HOLDS, Kind, kind_of
from streamcore.sources.times import duration_name, iso_times, to_seconds, without_offsets


def as_kind(column: pa.ChunkedArray, name: str, kind: Kind, where: str) -> pa.ChunkedArray:
    """Return `as_codes` for text, and for the other kinds anything that `to_floats` takes."""
    own = kind_of(column.type)
    if own != kind and arrow.is_blank(column):
        return pa.chunked_array([pa.nulls(len(column), pa.string() if kind == "text" else None)])
    if own is None and kind != "text":
        raise InputError(f"Column {name!r} of {where} has {column.type} values, not {HOLDS[kind]}.")
    if kind == "text":
        return as_codes(column, name)
    return _parse(as_text(column, name), name, kind, where) if own == "text" else column


def non_numbers(texts: Sequence[str]) -> list[str]:
    """Return the texts that `as_kind` would refuse as numbers."""
    return _read_words(pa.chunked_array([arrow.from_texts(texts)]), "number")[1].to_pylist()


def as_codes(column: pa.ChunkedArray, name: str) -> pa.ChunkedArray:
    """Return categories of any type as strings, or as `arrow.CODED`.

    Dictionaries are kept, and of integers only the distinct ones are spelled out.
    """
    if column.type == arrow.CODED:
        return column
    if pa.types.is_integer(column.type):
        column = column.dictionary_encode()
    if pa.types.is_dictionary(column.type) and _is_spelled_plainly(column.type.value_type):
        return column.cast(arrow.CODED)
    column = as_text(column, name)
    return column.dictionary_encode() if column.nbytes > arrow.LONG_TEXT * len(column) else column


def _is_spelled_plainly(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string()) or pa.types.is_integer(kind)


def as_text(column: pa.ChunkedArray, name: str) -> pa.ChunkedArray:
    """Return plain strings for codes of any type."""
    import pyarrow.compute as pc

    if pa.types.is_dictionary(column.type) and pa.types.is_string_view(column.type.value_type):
        column = column.cast(pa.dictionary(column.type.index_type, pa.string()))
    column = without_offsets(column)
    if pa.types.is_duration(column.type):
        distinct, codes = arrow.to_dictionary(column)
        names = arrow.from_texts(list(map(duration_name, *to_seconds(distinct))))
        column = pa.chunked_array([arrow.from_codes(names, codes)])
    if column.type == pa.float32() and (np.abs(arrow.to_floats(column)) > 2**24).any():
        warn_of_rounding(name)
    if pa.types.is_floating(column.type):
        column = pc.if_else(pc.is_nan(column), pa.scalar(None, column.type), column)
    try:
        return column.cast(pa.string())
    except pa.ArrowException as error:
        raise InputError(f"Column {name!r} cannot be read as categories: {error}") from error


def _parse(column: pa.ChunkedArray, name: str, kind: Kind, where: str) -> pa.ChunkedArray:
    """Read text as a CSV file's cells, but only where no option is needed to settle them."""
    values, others = _read_words(column, kind)
    if len(others):
        raise InputError(
            f"Column {name!r} of {where} has {others[0].as_py()[:60]!r}, and must hold "
            f"{HOLDS[kind]}. Correct it; or to take any word, build or fit with --categorical "
            + shell_word(as_list([name]))
        )
    return pa.chunked_array([values])


def _read_words(column: pa.ChunkedArray, kind: Kind) -> tuple[pa.Array, pa.Array]:
    """Return the values, and the words that gave none though they are not missing."""
    import pyarrow.compute as pc

    from streamcore.sources.formats.text import cells

    words = cells.clean_cells(column, cells.MISSING)
    values = {"boolean": cells.booleans, "number": _numbers, "time": _times}[kind](words)
    return values, words.filter(pc.is_null(values)).drop_null()


def _numbers(words: pa.Array) -> pa.Array:
    import pyarrow.compute as pc

    from streamcore.sources.formats.text import numbers

    for kind in (pa.int64(), pa.float64()):
        with suppress(pa.ArrowInvalid):
            words[:16].cast(kind)
            return words.cast(kind)
    # Without a decimal point in sight, 1,234 may have decimals.
    if numbers.evidence(pc.unique(words).drop_null()[:5000].to_pylist())[0] != ".":
        words = pc.if_else(pc.match_substring(words, ","), None, words)
    return numbers.parse(words, ".")


def _times(words: pa.Array) -> pa.Array:
    import pyarrow.compute as pc

    from streamcore.sources.formats.text import times

    if (values := iso_times(words)) is not None:
        return values
    return times.parse(pc.if_else(pc.match_substring_regex(words, r"^\d{4}-"), words, None), "ymd")
