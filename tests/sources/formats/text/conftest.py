import gzip
import io
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from streamcore.sources.formats.text import decoding, footer
from streamcore.sources.opening import open_source
from streamcore.sources.read_options import ReadOptions
from streamcore.sources.schema import kind_of


@dataclass
class Reading:
    blocks: list[pa.Table]
    warnings: list[str]

    @property
    def rows(self):
        return [tuple(row.values()) for block in self.blocks for row in block.to_pylist()]

    @property
    def names(self):
        return self.blocks[0].column_names

    def column(self, name):
        return [value for block in self.blocks for value in block[name].to_pylist()]

    def warns(self, *words):
        return len(self.warnings) == 1 and all(word in self.warnings[0] for word in words)


def scan(data, columns=None, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        [reader] = open_source(data, ReadOptions(**options)).readers
        kinds = {field.name: kind_of(field.type) for field in reader.fields}
        blocks = list(reader.scan({name: kinds[name] for name in columns or kinds}, 0, None, 1000))
    return Reading(blocks, [str(warning.message) for warning in caught])


@pytest.fixture
def read_file():
    def read(text, columns=None, **options):
        Path("a.csv").write_bytes(text.encode())
        return scan("a.csv", columns, **options)

    return read


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(decoding, "_FIRST_BYTES", 401)
    monkeypatch.setattr(decoding, "_MOST_BYTES", 131)
    monkeypatch.setattr(footer, "_HELD_LINES", 16)


@pytest.fixture(params=["a file", "a compressed stream in small chunks"])
def read(request, read_file):
    if request.param == "a file":
        return read_file
    request.getfixturevalue("small_chunks")
    return lambda text, *columns, **options: scan(
        io.BytesIO(gzip.compress(text.encode())), *columns, **options
    )


@dataclass
class Sales:
    rows: list[tuple]
    header = "town,units,price\n"

    @property
    def body(self):
        return self.lines(self.rows)

    @property
    def text(self):
        return self.header + self.body

    @staticmethod
    def lines(rows):
        return "".join(",".join(map(str, row)) + "\n" for row in rows)

    @staticmethod
    def sums(rows):
        return f"{sum(row[1] for row in rows)},{sum(row[2] for row in rows):.2f}"


@pytest.fixture
def sales():
    """Eighty rows, on lines 2 to 81."""
    rng = np.random.default_rng(5)
    towns = np.repeat(["Leeds", "York", "Bath", "Hull"], 20).tolist()
    units, prices = rng.integers(1, 50, 80).tolist(), rng.uniform(5, 90, 80).round(2).tolist()
    return Sales(list(zip(towns, units, prices, strict=True)))
