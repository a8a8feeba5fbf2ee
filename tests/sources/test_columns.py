import pickle

import numpy as np
import pyarrow as pa
import pytest

from streamcore.sources import arrow
from streamcore.sources.columns import Columns
from streamcore.sources.values import Coded, Values

ROWS = np.random.default_rng(0).normal(size=(50, 3))
NAMES = ["a", "b", "c"]


def within(width, order="C"):
    wide = np.full((len(ROWS), width), np.nan, order=order)
    wide[:, [3, 0, 2]] = ROWS
    return Columns.of(wide).select([3, 0, 2])


LAYOUTS = {
    "matrix": lambda: ROWS,
    "fortran": lambda: Columns.of(np.asfortranarray(ROWS)),
    "vectors": lambda: Columns.of_vectors([column.copy() for column in ROWS.T], len(ROWS)),
    "most of a matrix": lambda: within(4),
    "few of a matrix": lambda: within(100),
    "some of a fortran matrix": lambda: within(4, "F"),
    "matrix and vector": lambda: Columns.of(ROWS[:, :2].copy()).beside([ROWS[:, 2]]),
}


@pytest.fixture(params=LAYOUTS)
def values(request):
    return Values(NAMES, LAYOUTS[request.param](), {})


def assert_holds(values, rows):
    assert len(values) == len(rows)
    np.testing.assert_array_equal(np.column_stack(values.columns), rows)
    np.testing.assert_array_equal(values.numbers, rows)
    assert values.numbers.flags.c_contiguous
    assert values.numbers is values.numbers


def test_every_layout_gives_the_same_rows(values):
    index = np.array([4, 1, -1, 4])
    assert_holds(values.take(index), ROWS[index])
    assert_holds(values.take(index).take(np.array([2, 0])), ROWS[[-1, 4]])
    assert_holds(values.take(index[:0]), ROWS[:0])
    assert_holds(values.take(slice(5, 9)), ROWS[5:9])
    assert_holds(values.select(["c", "a"]), ROWS[:, [2, 0]])
    assert_holds(values.select(["b"]).beside(values.select(["a"])), ROWS[:, [1, 0]])
    parts = [values.take(index), values, Values(NAMES, ROWS, {})]
    assert_holds(Values.concatenate(parts), np.vstack([ROWS[index], ROWS, ROWS]))
    assert_holds(Values.concatenate(parts[:1] * 2), np.vstack([ROWS[index]] * 2))
    assert_holds(pickle.loads(pickle.dumps(values)), ROWS)
    assert values.checksum() == Values(NAMES, ROWS, {}).checksum()
    with pytest.raises(IndexError):
        values.take(np.array([50]))


def test_choosing_columns_or_a_run_of_rows_copies_nothing(values):
    some = values.select(["c", "a"]).take(slice(3, 20)).beside(values.select(["b"]).take(slice(17)))
    for name, column in zip(some.names, some.columns, strict=True):
        assert np.shares_memory(column, values.column(name))


def test_text_is_joined_by_its_levels():
    levels = [["x", "y"], ["x", "y"], ["z", "x"]]
    joined = Coded.concatenate([Coded(own, np.array([1, -1, 0], np.int32)) for own in levels])
    assert joined.levels == ["x", "y", "z"]
    assert joined.codes.tolist() == [1, -1, 0, 1, -1, 0, 0, -1, 2]


@pytest.mark.parametrize("count", [3, 40])
def test_a_dictionary_gives_just_the_levels_that_some_row_has(count):
    entries = [f"level {n}" for n in range(count)]
    codes = np.zeros(100_000, np.int8)
    codes[77_777] = 2
    chunks = [
        pa.DictionaryArray.from_arrays(codes, entries),
        pa.DictionaryArray.from_arrays(pa.array([0, 1, None, 2], "int8"), ["new", None, "level 0"]),
    ]
    coded = Coded(*arrow.to_codes(column := pa.chunked_array(chunks)))
    assert sorted(coded.levels) == sorted(coded.present()) == ["level 0", "level 2", "new"]
    assert [[*coded.levels, None][code] for code in coded.codes] == column.to_pylist()


@pytest.mark.parametrize("kind", ["float64", "int64", "int32"])
def test_long_chunks_give_the_floats_of_the_whole_column(kind):
    numbers = np.random.default_rng(0).integers(2**62, size=9000).astype(kind)
    whole = pa.array(numbers, mask=np.arange(9000) % 4001 == 7)
    chunked = pa.chunked_array([whole[:3003], whole[3003:3003], whole[3003:]])
    assert arrow.to_floats(chunked).tobytes() == arrow.to_floats(whole).tobytes()
