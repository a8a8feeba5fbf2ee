"""Read a text file as releases 0.1.0 and 0.2.0 read it, for the stores and pickles that they made.

They guessed its encoding, its header, the order of its dates and its totals, and did not record
their guesses. Each guess is an option now, so options are tried until the stored checksums agree.
"""

import codecs
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from itertools import combinations, product
from typing import Any

import numpy as np

from streamcore.errors import InputError
from streamcore.filesystem import files
from streamcore.sources.blocks import as_table
from streamcore.sources.leaf import Piece
from streamcore.sources.opening import open_location
from streamcore.sources.read_options import ReadOptions
from streamcore.sources.reader import Reader
from streamcore.sources.schema import Schema
from streamcore.sources.source import Part
from streamcore.store.format.checksums import first_misfit

_HEADERS = [(None, None), (False, None), *product((False, True), range(4))]
_LABEL_COLUMNS, _MOST_LABELS, _MOST_REMEMBERED = 8, 3, 10_000
# Confirming takes a read of the file, so each answer is kept for as long as the file is unchanged.
_confirmed: dict[object, ReadOptions] = {}


def _as_windows_1252(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("streamcore-1252", _as_windows_1252)


@dataclass(frozen=True, kw_only=True)
class GuessedOptions(ReadOptions):
    """The options of a batch that an earlier release read, and what that release took for granted.

    Any byte that was not UTF-8 was Windows-1252, and times ended at the microsecond.
    """

    decoding_errors = "streamcore-1252"
    time_unit = "us"
    total_rows: frozenset[int] = frozenset()  # type: ignore[misc]


def stated(options: ReadOptions) -> ReadOptions:
    """Return the options that a user can give."""
    return ReadOptions(**{one.name: getattr(options, one.name) for one in fields(ReadOptions)})


def guessed(options: ReadOptions) -> GuessedOptions:
    """Mark options as leaving something to a guess."""
    return GuessedOptions(**vars(stated(options)))


def options_to_record(given: ReadOptions, readers: Sequence[Reader]) -> ReadOptions:
    """Return the options of a new batch, which may continue files that were read by a guess."""
    used = {recipe.options for one in readers if one.location and (recipe := one.recipe())}
    if not any(isinstance(options, GuessedOptions) for options in used):
        return given
    options = used.pop() if len(used) == 1 else given
    # The rows of totals are found again, since they move as a file grows.
    return guessed(replace(options, totals=given.totals))


def migrate(
    location: str, options: ReadOptions, schema: Schema, pieces: Sequence[Piece]
) -> ReadOptions:
    """Return the options under which a file has these pieces. If none do, the stated ones."""
    if not isinstance(options, GuessedOptions) or not files.is_file(location):
        return stated(options)
    with suppress(InputError):
        if open_location(location, stated(options)).typed:
            return stated(options)
    pieces = [piece for piece in pieces if piece.is_read]
    key = location, files.stamp(location), options, *pieces
    if key not in _confirmed:
        if len(_confirmed) > _MOST_REMEMBERED:
            _confirmed.clear()
        candidates = _candidates(location, options, schema, max((0, *(p.stop for p in pieces))))
        agreeing = (one for one in candidates if _agrees(location, one, schema, pieces))
        _confirmed[key] = next(agreeing, stated(options))
    return _confirmed[key]


def _agrees(location: str, options: ReadOptions, schema: Schema, pieces: list[Piece]) -> bool:
    try:
        part = Part.of(0, open_location(location, options), schema)
        return first_misfit(part, pieces, schema) is None
    except InputError:
        return False


def _candidates(
    location: str, given: GuessedOptions, schema: Schema, rows: int
) -> Iterator[ReadOptions]:
    """Yield today's reading, and then each that an earlier release may have guessed."""
    yield stated(given)
    encoding, year = given.encoding or _wide_encoding(location), given.latest_year or 2068
    is_open = "time" in schema.read.values() and not given.date_order
    for header, skip_rows in _HEADERS:
        options = replace(
            given,
            encoding=encoding,
            latest_year=year,
            header=header if given.header is None else given.header,
            skip_rows=skip_rows if given.skip_rows is None else given.skip_rows,
        )
        if not _agrees(location, options, schema, []):
            continue
        for totals in _totals(location, options, rows):
            for order in (given.date_order, *("dmy", "mdy") * is_open):
                yield replace(totals, date_order=order)


def _wide_encoding(location: str) -> str | None:
    """UTF-32 was known by its mark, and UTF-16 also by the zeros in every other byte."""
    from streamcore.sources.formats.text.decoding import decompress

    top = b""
    with suppress(InputError, OSError), files.open_file(location) as file:
        magic = file.read(8)
        file.seek(0)
        top = next(decompress(file, magic, location), b"")[:2000]
    if top.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    even, odd = top[::2].count(0), top[1::2].count(0)
    if max(even, odd) > max(len(top) / 4, 10 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _totals(location: str, options: GuessedOptions, rows: int) -> Iterator[GuessedOptions]:
    """Yield the sets of rows that may have been taken for totals, where the store has so many rows.

    A total was passed over if it stood under its rows, so the first with its label may have stayed.
    """
    yield options
    if options.totals is not None or options.skip_footer == 0:
        return
    options = replace(options, totals=("none",))
    labelled, summaries = _labelled_rows(location, options)
    sizes = range(min(len(labelled), _MOST_LABELS) + 1)
    chosen = [some for size in sizes for some in combinations(labelled, size)]
    for some in (*chosen, labelled):
        numbers = sorted(number for own in some for number in own)
        for kept in {0, min(1, len(numbers)), max(len(numbers) - 1, 0)}:
            closing = (number for number in summaries if number >= rows + len(numbers[kept:]))
            yield replace(options, total_rows=frozenset([*numbers[kept:], *closing]))


def _labelled_rows(location: str, options: ReadOptions) -> tuple[list[list[int]], list[int]]:
    """Return the rows of each label, and those that end the file with a word for a summary."""
    from streamcore.sources.formats.text.labels import SUMMARY_LABEL, find_labels

    found, count = defaultdict[str, list[int]](list), 0
    with suppress(InputError):
        reader = open_location(location, options)
        columns: Any = dict.fromkeys(reader.fields.names[:_LABEL_COLUMNS], "text")
        for table in map(as_table, reader.scan(columns, 0, None, 1 << 16)):
            texts = {j: column.fill_null("") for j, column in enumerate(table.columns)}
            for label, marked in find_labels(texts, list(texts)[:3], (), True).items():
                found[label] += (count + np.flatnonzero(marked)).tolist()
            count += len(table)
    summaries = {n for label in filter(SUMMARY_LABEL.fullmatch, found) for n in found[label]}
    first = next(n for n in range(count, -1, -1) if n - 1 not in summaries)
    return sorted(found.values(), key=len)[: 2 * _MOST_LABELS], list(range(first, count))
