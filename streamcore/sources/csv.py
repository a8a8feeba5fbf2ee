"""Comma-separated text with a header."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import pyarrow as pa
from pyarrow import csv

from streamcore.errors import InputError
from streamcore.sources.blocks import Block
from streamcore.sources.reader import FileReader, clip
from streamcore.sources.schema import Kind


class CsvReader(FileReader):
    """One CSV file. Its first block decides what each column holds."""

    typed = False

    def __init__(self, location: str) -> None:
        super().__init__(location)
        with self._open(csv.ConvertOptions(strings_can_be_null=True)) as batches:
            self.fields = batches.schema

    def scan(
        self, columns: Mapping[str, Kind], start: int, stop: int | None, step: int
    ) -> Iterator[Block]:
        """Parse from the top. Numbers are floats, since decimals may first appear anywhere."""
        types = {"number": pa.float64(), "boolean": pa.bool_(), "text": pa.string()}
        convert = csv.ConvertOptions(
            include_columns=list(columns),
            column_types={name: types[kind] for name, kind in columns.items() if kind in types},
            strings_can_be_null=True,
        )
        with self._open(convert) as batches:
            yield from clip((pa.Table.from_batches([batch]) for batch in batches), 0, start, stop)

    @contextmanager
    def _open(self, convert: csv.ConvertOptions) -> Iterator[csv.CSVStreamingReader]:
        parse = csv.ParseOptions(newlines_in_values=True)
        try:
            with csv.open_csv(self.path, parse_options=parse, convert_options=convert) as batches:
                yield batches
        except pa.ArrowInvalid as error:
            raise InputError(f"{self.name} cannot be read as CSV: {error}") from error
