"""JSON records, a line each or in one list."""

import gzip
import io
import json
from pathlib import Path

import pyarrow as pa
import pytest

import streamcore
from streamcore import InputError, Store, StreamcoreWarning
from streamcore.sources.formats import json_lines
from tests.tables import sales

TABLE = sales(30_000)
LINES = [json.dumps(record) for record in TABLE.to_pylist()]


def digest(data, **options):
    return streamcore.coreset(data, size=60, leaf_rows=7000, **options).digest


def saved(lines, name="a.jsonl"):
    Path(name).write_text("\n".join(lines))
    return name


FORMS = {
    "lines": lambda text: text.encode(),
    "Windows": lambda text: ("\ufeff" + text.replace("\n", "\r\n\r\n")).encode(),
    "UTF-16": lambda text: text.encode("utf-16"),
    "gzip": lambda text: gzip.compress(text.encode(), 1),
    "a list": lambda text: "[\n{}\n]".format(text.replace("\n", ",\n")).encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_file_or_a_stream_gives_the_digest_of_the_table(form):
    content = FORMS[form]("\n".join(LINES))
    Path("a").write_bytes(content)
    assert digest("a") == digest(io.BytesIO(content)) == digest(TABLE)


def test_types_may_change_far_down_the_file():
    top = ['{"x": 1, "g": 1, "day": "2024-01-31"}', '{"x": 2, "g": 2, "day": "2024-02-01"}']
    end = ['{"g": "1", "day": "2024-03-01T12:00:00", "x": 0.5}', top[1].replace("2,", '"2",')]
    core = streamcore.coreset(saved(top * 30_000 + end), categorical="g")
    assert set(core.rows["g"].to_pylist()) == {"1", "2"}
    assert {"x": 0.5, "g": "1"} in core.rows.select(["x", "g"]).to_pylist()
    assert list(streamcore.fit(core, "x").coefficients) == ["(intercept)", "g=2", "day"]


def test_a_key_that_is_left_out_is_missing():
    with pytest.warns(StreamcoreWarning, match="Skipped 1 "):
        info = Store.create("s").append(saved([*LINES, '{"area": 1}']))
    assert (info.rows, info.skipped_rows) == (30_000, 1)


@pytest.mark.parametrize("key", ["refund", 'a "b"', "r\u00e9f (1)"])
@pytest.mark.filterwarnings("ignore:Skipped")
def test_a_late_key_is_a_column_as_an_early_one_is(key):
    late = [json.dumps(json.loads(line) | {key: n % 7}) for n, line in enumerate(LINES[:50])]
    rows = [streamcore.coreset(saved(lines)).rows for lines in (late + LINES, LINES + late)]
    assert rows[0][key].to_pylist() == rows[1][key].to_pylist() == [n % 7 for n in range(50)]


@pytest.mark.filterwarnings("ignore:Skipped")
def test_a_late_key_in_a_stream_is_refused_until_the_keys_are_named():
    content = "\n".join(['{"x": 1, "y": 2}'] * 90_000 + ['{"x": 1, "y": 2, "z": 5}']).encode()
    with pytest.raises(InputError, match="'z'.* --names x,y,z"):
        streamcore.coreset(io.BytesIO(content))
    rows = streamcore.coreset(io.BytesIO(content), names=["x", "y", "z"]).rows
    assert rows.to_pylist() == [{"x": 1, "y": 2, "z": 5}]
    assert streamcore.coreset(io.BytesIO(content), names=["y"]).rows.column_names == ["y"]


def test_bytes_that_are_not_utf_8_are_refused_until_the_encoding_is_named():
    Path("a.jsonl").write_bytes('{"a": "x"}\n{"a": "K\xf6ln"}\n'.encode("cp1252"))
    with pytest.raises(InputError, match="Line 2 .* --encoding cp1252"):
        digest("a.jsonl")
    assert streamcore.coreset("a.jsonl", encoding="cp1252").rows["a"][1].as_py() == "K\xf6ln"


def test_blank_lines_have_a_limit():
    with pytest.raises(InputError, match="empty lines .* limit"):
        digest(saved([LINES[0], "\n" * 2_200_000, LINES[1]]))


def test_a_key_that_is_null_at_the_top_takes_its_kind_from_further_down():
    table = pa.concat_tables([TABLE.set_column(3, "shop", pa.nulls(30_000, "string")), TABLE[:90]])
    with pytest.warns(StreamcoreWarning, match="Skipped 30,000"):
        assert digest(saved(map(json.dumps, table.to_pylist()))) == digest(table)


def test_a_file_that_has_grown_adds_its_new_rows():
    store = Store.create("s")
    store.append(saved(LINES[:100]))
    assert store.append(saved(LINES[:150])).rows == 150


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([*LINES, LINES[0][:20]], "Line 30,001 of a.jsonl is not one JSON record"),
        ([*LINES, "[1, 2]"], "Line 30,001 of a.jsonl is not one JSON record"),
        (
            [*LINES, LINES[0].replace('"rooms": ', '"rooms": "many", "r": ')],
            "'rooms' of a.jsonl has 'many'",
        ),
        (['{"a": 1, "b": {"c": 2}}'] * 2, "--exclude 'b'"),
        (['{"a": {"0": 1, "1": 2}, "b": {"0": 3, "1": 4}}'], "not a list of records"),
        (['[{"a": 1},'], "not whole JSON"),
    ],
)
def test_what_is_not_a_table_is_named(lines, message):
    with pytest.raises(InputError, match=message):
        digest(saved(lines))


def test_a_line_over_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(json_lines, "MAX_LINE", 1 << 20)
    with pytest.raises(InputError, match="Line 2 of a.jsonl is over the limit of 1 MB"):
        digest(saved([LINES[0], json.dumps({"shop": "x" * (3 << 20)}), LINES[1]]))
