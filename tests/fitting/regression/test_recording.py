import errno
import io
import tempfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import sparse

import streamcore
from streamcore.errors import InputError, StreamcoreError
from streamcore.fitting.regression import recording


def table(rows=6000):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=rows), "kind": rng.choice(list("abc"), rows)})
    frame["firm"] = rng.integers(40, size=rows)
    frame["y"] = frame.x + rng.normal(size=rows)
    return frame.sort_values("y", ignore_index=True)


def batches(frame):
    return (frame[start : start + 700] for start in range(0, len(frame), 700))


STREAMS = {
    "iterator": batches,
    "csv": lambda frame: io.BytesIO(frame.to_csv(index=False).encode()),
    "json": lambda frame: io.BytesIO(
        frame.to_json(orient="records", lines=True, double_precision=15).encode()
    ),
    "arrow": lambda frame: pa.table(frame).to_reader(700),
}


@pytest.fixture
def copies(monkeypatch, hold_at_most):
    """The temporary files that fits make. Every table is too large for memory."""
    made, make = [], tempfile.TemporaryFile

    def spy(*arguments, **options):
        made.append(make(*arguments, **options))
        return made[-1]

    hold_at_most(1500, 3)
    monkeypatch.setattr(recording, "_HELD_BYTES", 1000)
    monkeypatch.setattr(tempfile, "TemporaryFile", spy)
    return made


@pytest.mark.parametrize("stream", STREAMS)
@pytest.mark.parametrize(
    "options",
    [
        {"formula": "y ~ x + kind", "quantile": 0.9},
        {"formula": "y ~ x", "p": 1.5, "lasso": 30},
        {"formula": "y ~ x", "p": 2, "cluster": "firm"},
        {"formula": "y ~ x | firm", "p": 2},
        {"formula": "y ~ poly(x, 2) + x:kind", "p": 2, "where": "firm > 3"},
        {"formula": "y ~ center(x)", "by": "kind"},
    ],
)
@pytest.mark.filterwarnings("ignore:.*linearly dependent")
def test_a_stream_is_fitted_as_its_table_is(copies, stream, options):
    found = streamcore.fit(STREAMS[stream](table()), leaf_rows=500, **options)
    assert copies and all(file.closed for file in copies)
    for one, expected in zip(found, streamcore.fit(table(), **options), strict=True):
        assert one.exact and one.rows == expected.rows
        assert one.loss + one.penalty == pytest.approx(expected.loss + expected.penalty, rel=1e-9)
        assert (one.standard_errors or {}) == pytest.approx(expected.standard_errors or {})


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_a_stream_of_matrices_is_read_again_in_fewer_columns(copies, form):
    rows = table()[["x", "firm", "y"]].to_numpy()
    options = {"formula": "x2 ~ scale(x0)", "p": 2, "cluster": "x1", "leaf_rows": 500}
    found = streamcore.fit(map(form, np.split(rows, 10)), **options)
    assert found.standard_errors == pytest.approx(streamcore.fit(rows, **options).standard_errors)


def test_the_copy_is_removed_when_the_fit_fails(copies):
    with pytest.raises(InputError, match="must be finite"):
        streamcore.fit(iter([table(), table().assign(x=np.inf)]), "y", ["x"], leaf_rows=500)
    assert copies and all(file.closed for file in copies)


def test_a_full_disk_stops_only_a_fit_that_needs_the_copy(copies, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile, "TemporaryFile", full)
    assert streamcore.fit(batches(table()), "y", ["x"], p=2, leaf_rows=500).exact
    with pytest.raises(StreamcoreError, match="No space left on device. Set TMPDIR"):
        streamcore.fit(batches(table()), "y", ["x"], p=3, leaf_rows=500)
