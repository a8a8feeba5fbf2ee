"""Columns that are spelled in a file's folders, as in ``sales/year=2024/part-0.parquet``."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from urllib.parse import unquote

import pyarrow as pa

from streamcore.errors import InputError
from streamcore.sources import arrow
from streamcore.sources.blocks import Block, as_table, dense
from streamcore.sources.declared import CODES, OFFSETS, TEXT, Declared
from streamcore.sources.levels import level_name
from streamcore.sources.reader import Reader, Recipe
from streamcore.sources.schema import HOLDS, Kind, kind_of
from streamcore.sources.times import field_of, iso_times, time_type

#: The field of each key.
KeyTypes = Mapping[str, pa.Field]

_NULLS = ("__HIVE_DEFAULT_PARTITION__", "NULL")
# These are levels among words, and gaps among anything else.
_GAPS = (*_NULLS, "", "nan", "NaN", "NaT", "None", "null", "<NA>")
_SHARED = ("name", "location", "rows", "unit", "typed", "optional", "fills_gaps", "reorders")
_TYPES = (pa.int64(), pa.uint64(), pa.float64(), pa.bool_())
_SERVING = {"time": ("time",), "number": ("number", "boolean"), "boolean": ("number", "boolean")}
_LONG_INTEGER = re.compile(r"-?\d{16,}")


def partition_of(folder: str) -> dict[str, str]:
    """Return the keys and values of a path's ``key=value`` folders."""
    pairs = (step.partition("=") for step in re.split(r"[/\\]", folder))
    return {unquote(key): unquote(value) for key, equals, value in pairs if key and equals}


def key_types(locations: Iterable[str]) -> KeyTypes:
    """Return the type of each key, from its values in all these files' folders."""
    values = defaultdict(set)
    for folder in set(map(folder_of, locations)):
        for key, text in partition_of(folder).items():
            values[key].add(text)
    return {key: _field_of(key, texts) for key, texts in values.items()}


def key_readings(types: KeyTypes) -> list[tuple[dict[str, Kind], Declared]]:
    """Return the kinds and types that the keys may be read in: their own, and as categories."""
    kinds = {key: kind_of(field.type) or "text" for key, field in types.items()}
    as_text = {key: TEXT if kind == "text" else CODES for key, kind in kinds.items()}
    own = {key: time_type(field) or as_text[key] for key, field in types.items()}
    zones = {key: field.type.tz for key, field in types.items() if own[key] == OFFSETS}
    return [
        (kinds, Declared(zones=zones, types=own)),
        (dict.fromkeys(types, "text"), Declared(types=as_text)),
    ]


def folder_of(location: str) -> str:
    """Return the folder of a path or an address."""
    return re.sub(r"[/\\][^/\\]*$", "", location)


def key_extremes(partition: Mapping[str, str], names: Collection[str]) -> dict[str, pa.Array]:
    """Return the `Reader.extremes` of some of a folder's keys, but for words that may be gaps."""
    return {
        key: pa.nulls(1) if text in _NULLS else arrow.from_texts([text])
        for key, text in partition.items()
        if key in names and (text in _NULLS or text not in _GAPS)
    }


class PartitionedReader(Reader):
    """A file's rows, with a constant column for each key that the file itself lacks."""

    def __init__(self, reader: Reader, partition: Mapping[str, str], types: KeyTypes) -> None:
        self._reader, self.fields = reader, reader.fields
        self._texts = {k: v for k, v in partition.items() if k not in reader.fields.names}
        self.spelled = list(self._texts)
        for name in _SHARED:
            setattr(self, name, getattr(reader, name))
        for key, text in self._texts.items():
            self.fields = self.fields.append(types.get(key) or _field_of(key, [text]))
        self.is_steady, self.streams_units = reader.is_steady, reader.streams_units

    def scan(
        self, columns: Mapping[str, Kind], start: int, stop: int | None, step: int
    ) -> Iterator[Block]:
        """Add the constants to each block."""
        inner = {name: kind for name, kind in columns.items() if name not in self._texts}
        constants = {key: self._value(key, columns[key]) for key in columns.keys() - inner.keys()}
        # Something must be read, to count the rows.
        for block in self._reader.scan(inner or {self.fields.names[0]: "text"}, start, stop, step):
            table = as_table(dense(block))
            for key, value in constants.items():
                table = table.append_column(key, pa.repeat(value, table.num_rows))
            yield table.select(list(columns))

    @property
    def folder_keys(self) -> Collection[str]:
        """The keys that the file itself lacks."""
        return self._texts.keys()

    def level_order(self, name: str) -> list[str]:
        """Ask the file."""
        return [] if name in self._texts else self._reader.level_order(name)

    def first_texts(self, name: str) -> Collection[str] | None:
        """Ask the file. Only the type of a key tells of all its values."""
        return None if name in self._texts else self._reader.first_texts(name)

    def extremes(self, names: Collection[str]) -> Iterator[tuple[range, dict[str, pa.Array]]]:
        """Add the keys to what the file gives."""
        keys = key_extremes(self._texts, names)
        runs = list(
            self._reader.extremes([n for n in names if n not in self._texts])
            if set(names) - keys.keys()
            else ()
        )
        for rows, found in runs or [(range(self.rows or 0), {})]:
            yield rows, found | keys

    def stamp(self, start: int, stop: int | None) -> str | None:
        """Return the file's stamp."""
        return self._reader.stamp(start, stop)

    def has_changed(self) -> bool:
        """Ask the file."""
        return self._reader.has_changed()

    def is_untouched(self, start: int, stop: int, stamp: str | None) -> bool:
        """Ask the file."""
        return self._reader.is_untouched(start, stop, stamp)

    def held_bytes(self) -> int:
        """Ask the file."""
        return self._reader.held_bytes()

    def file_to_probe(self) -> str | None:
        """Ask the file."""
        return self._reader.file_to_probe()

    def recipe(self) -> Recipe | None:
        """Ask the file."""
        return self._reader.recipe()

    def _value(self, key: str, kind: Kind) -> pa.Scalar:
        text = self._texts[key]
        if text in (_NULLS if kind == "text" else _GAPS):
            return pa.nulls(1)[0]
        value = arrow.from_texts([text]) if kind == "text" else _values_of([text])
        if kind != "text" and kind_of(value.type) not in _SERVING[kind]:
            raise InputError(
                f"{self.name} is in a folder with {key} = {text!r}, where the store or the model "
                f"has {HOLDS[kind]}. To take any word, build or fit with --categorical {key}."
            )
        return value[0]


def _field_of(key: str, texts: Collection[str]) -> pa.Field:
    known = sorted(text for text in texts if text not in _GAPS)
    if not known:
        return pa.field(key, pa.null() if set(texts) <= set(_NULLS) else pa.string())
    return field_of(key, _values_of(known))


def _values_of(texts: Sequence[str]) -> pa.Array:
    """Read distinct texts as the first type that holds them all, and keeps them apart."""
    words = arrow.from_texts(texts)
    if (times := iso_times(words)) is not None:
        return times
    # Arrow would read the word Inf, or the code 0x1F, as a number.
    for kind in () if any(re.match(r"(?i)inf|nan|0x", text) for text in texts) else _TYPES:
        with suppress(pa.ArrowInvalid):
            values = words.cast(kind)
            is_rounded = kind == pa.float64() and any(map(_LONG_INTEGER.fullmatch, texts))
            if not is_rounded and len(values.unique()) == len(set(map(level_name, texts))):
                return values
    return words
