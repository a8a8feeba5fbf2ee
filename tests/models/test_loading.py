"""A large file is read as a model only if it is one."""

import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import streamcore
from streamcore import InputError
from streamcore.models import loading
from tests.tables import parquet, sales

pytest_plugins = ["tests.s3_server"]
START = b'{"format": 3, "kind": "regression"'


def huge(start, end=b"", size=1 << 30):
    """Write a file with a hole, which takes no room."""
    with Path("huge").open("wb") as file:
        file.write(start)
        file.seek(size)
        file.write(end or b"\0")


@pytest.mark.parametrize(("start", "end"), [(b"PAR1", b""), (b'{"x": 1}\n', b"}\n"), (START, b"")])
@pytest.mark.parametrize("line", ["predict huge a.parquet", "score huge a.parquet", "report huge"])
def test_a_large_file_of_another_kind_is_refused_unread(cli, line, start, end):
    parquet("a.parquet", sales(10))
    huge(start, end)
    tracemalloc.start()
    try:
        cli.refuses(line, "huge is not a streamcore model", "1,074 MB")
        assert tracemalloc.get_traced_memory()[1] < 200e6
    finally:
        tracemalloc.stop()


def test_a_model_larger_than_memory_is_refused():
    huge(START, b"}", 1 << 41)
    with pytest.raises(InputError, match="too large for the memory"):
        streamcore.load_model("huge")


@pytest.mark.parametrize("ask", [{"absorb": "shop"}, {"by": "shop"}])
def test_a_large_model_loads_from_a_disk_and_from_s3(bucket, monkeypatch, ask):
    monkeypatch.setattr(loading, "_SMALL_BYTES", 500)
    model = streamcore.fit(table := sales(300), "price", ["area"], out="m.json", **ask)
    assert json.loads(Path("m.json").read_text())["format"] == 3
    for path in ("m.json", bucket.upload("m.json")):
        np.testing.assert_allclose(streamcore.load_model(path).predict(table), model.predict(table))
    with pytest.raises(InputError, match="do not start and end as a model"):
        streamcore.load_model(bucket.put("rows.csv", b"x\n" + b"1\n" * 500))
