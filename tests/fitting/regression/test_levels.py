"""Text columns as codes: the answers are those of their dummies, which are never written out."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import streamcore
from streamcore import InputError
from streamcore.design.matrix import EncodedMatrix
from streamcore.fitting.regression import plan
from streamcore.linalg.coded import CodedMatrix
from streamcore.linalg.coded_coordinates import CodedCoordinates
from streamcore.regression.effects import interior
from streamcore.sources import arrow
from tests.tables import IGNORE_WARNINGS, highs_loss, panel, parquet, pinball, with_dummies


def as_numbers(frame):
    return pd.get_dummies(frame, drop_first=True, prefix_sep="=", dtype=float)


@pytest.fixture
def written_out(monkeypatch):
    """The most rows that were ever written out at once."""
    most = [0]
    for kind in (EncodedMatrix, CodedMatrix, CodedCoordinates):

        def toarray(matrix, which=slice(None), original=kind.toarray):
            rows = original(matrix, which)
            most[0] = max(most[0], len(rows) * (rows.shape[1] > 100))
            return rows

        monkeypatch.setattr(kind, "toarray", toarray)
    return most


@pytest.mark.parametrize("by_levels", [False, True])
def test_a_build_its_check_and_its_fits_write_out_few_rows(written_out, by_levels, monkeypatch):
    monkeypatch.setattr(plan, "_ROWS_PER_PAIR", 100 * by_levels)
    frame = panel(20_000, (100, 8))
    core = streamcore.coreset(frame, size=3000, leaf_rows=8000)
    assert streamcore.verify(core).distortion < 0.3
    with pytest.warns(streamcore.StreamcoreWarning, match="'f1=L0001'.* too few clusters"):
        exact = streamcore.fit(
            core, "y", quantile=0.3, exact=True, cluster="f1", features=list(frame)[:4]
        )
    rough = streamcore.fit(core, "y", quantile=0.3, measure=True)
    assert exact.exact and exact.loss < rough.loss < 1.03 * exact.loss
    assert written_out[0] <= 500


@pytest.mark.filterwarnings(IGNORE_WARNINGS)
@pytest.mark.parametrize(
    "options",
    [
        {"quantile": 0.3, "standard_errors": True},
        {"p": 1.5, "standard_errors": True},
        {"p": 3, "standard_errors": True},
        {"p": 2, "cluster": "g"},
        {"p": 1, "lasso": 3, "bounds": {"a": (None, 0.9)}},
        {"quantile": [0.4, 0.45], "non_crossing": True},
    ],
)
def test_codes_give_the_fit_and_the_errors_of_dummies(options):
    frame = panel(2500, (24, 5)).assign(g=np.arange(2500) % 50)
    options |= {"exact": True, "size": 600, "weights": np.random.default_rng(0).uniform(1, 2, 2500)}
    coded, dense = (streamcore.fit(data, "y", **options)[0] for data in (frame, as_numbers(frame)))
    assert coded.loss + coded.penalty == pytest.approx(dense.loss + dense.penalty, rel=1e-6)
    assert coded.coefficients == pytest.approx(dense.coefficients, abs=1e-3)
    if dense.standard_errors:
        assert coded.standard_errors == pytest.approx(dense.standard_errors, rel=1e-2)


@pytest.mark.filterwarnings(IGNORE_WARNINGS)
@pytest.mark.parametrize("size", [None, 600])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("is_dependent", [False, True])
def test_many_levels_are_solved_by_level_and_read_back(
    size, intercept, is_dependent, monkeypatch, hold_at_most
):
    monkeypatch.setattr(plan, "WIDEST", 20)
    hold_at_most(size or 10_000, 6)
    frame = panel(1500, (4, 70))
    if is_dependent:
        frame = frame.assign(f2=frame.f1.str[:-1], c=frame.f1.str[1:].astype(float))
    fit = streamcore.fit(frame, "y", quantile=0.9, exact=True, leaf_rows=500, intercept=intercept)
    best = highs_loss(with_dummies(frame), frame.y.to_numpy(), 0.9)
    assert fit.exact and pinball(frame.y - fit.predict(frame), 0.9) == pytest.approx(best, 1e-9)
    plain = streamcore.fit(frame, "y", p=2, intercept=intercept)
    assert (fit.rank, fit.dependent) == (plain.rank, plain.dependent)
    assert len(fit.dependent) == 7 * is_dependent
    assert all(fit.coefficients[group[-1]] == 0 for group in fit.dependent)
    assert fit.passes == 1 + (1 + is_dependent) * bool(size)


def test_a_fit_by_levels_that_is_not_proved_gives_way_to_the_passes(monkeypatch):
    monkeypatch.setattr(interior, "_ITERATIONS", 3)
    frame = panel(1500, (4, 70))
    for size in (None, 600):
        fit = streamcore.fit(frame, "y", quantile=0.5, exact=True, size=size)
        assert fit.exact and fit.loss == pytest.approx(highs_loss(with_dummies(frame), frame.y))


@pytest.mark.parametrize("weights", [None, 0.1, "wide"])
def test_least_squares_on_codes_keeps_the_digits_of_a_qr_decomposition(weights):
    rng, frame = np.random.default_rng(0), panel(6000, (30, 4))
    levels = frame.f0.str[1:].astype(int)
    # Nearly a function of the levels, and far from zero. Every value here is exact.
    a = 2.0**30 + 1024 * levels**2 + rng.integers(-99, 99, 6000) / 1024
    b = a + rng.integers(-99, 99, 6000) / 1024
    frame = frame.assign(a=a, b=b, y=3 * a - 2 * b + levels)
    assert Fraction(frame.y[0]) == 3 * Fraction(a[0]) - 2 * Fraction(b[0]) + int(levels[0])
    if weights:
        weights = 10 ** rng.uniform(-6, 6, 6000) if weights == "wide" else np.full(6000, weights)
    options = {"p": 2, "weights": weights, "leaf_rows": 2000}
    errors = [
        abs(streamcore.fit(data, "y", **options).coefficients["a"] - 3)
        for data in (frame, as_numbers(frame))
    ]
    assert errors[0] < max(3 * errors[1], 1e-9)


def test_a_link_between_two_factors_that_weighs_almost_nothing_still_counts():
    frame = panel(3000, (20,))
    frame["f1"] = frame.f0.where(frame.f0 < "L0018", "L0018").where(frame.index > 0, "other")
    frame.loc[1, "f1"] = "L0001" if frame.f1[1] != "L0001" else "L0002"
    options = {"p": 2, "weights": np.where(frame.index == 1, 1e-12, 0.1)}
    with pytest.warns(streamcore.StreamcoreWarning, match="dependent"):
        coded, dense = (streamcore.fit(data, "y", **options) for data in (frame, as_numbers(frame)))
    assert coded.rank == dense.rank == np.linalg.matrix_rank(with_dummies(frame).toarray())
    assert coded.predict(frame)[1] == pytest.approx(frame.y[1], abs=1e-3)


def test_dictionaries_are_never_turned_into_strings(monkeypatch):
    frame = panel(3000, (30,))
    expected = streamcore.coreset(frame, size=500).digest
    path = parquet("t.parquet", pa.Table.from_pandas(frame), row_group_size=700)
    unused = pd.Categorical(frame.f0, ["unused", *sorted(set(frame.f0), reverse=True)])
    monkeypatch.setattr("streamcore.sources.conversion.as_text", None)
    for data in (path, frame.assign(f0=unused)):
        assert streamcore.coreset(data, size=500).digest == expected


def test_chunks_may_have_their_own_dictionaries_with_nulls_and_repeats():
    first = pa.DictionaryArray.from_arrays([0, 2, None, 3, 1], ["x", None, "y", "x", "unused"])
    second = pa.DictionaryArray.from_arrays([1, 0, None], ["z", "y", *"abcdefgh"])
    column = pa.chunked_array([first.slice(1), second, first, first.slice(0, 0)])
    levels, codes = arrow.to_codes(column.cast(arrow.CODED))
    assert sorted(levels) == ["x", "y", "z"]
    assert [[*levels, None][code] for code in codes] == column.to_pylist()


def test_a_reference_level_moves_the_coefficients_and_no_prediction(cli):
    frame = panel(600, (3, 2)).assign(f1=np.arange(600) % 2 * 8 + 2)
    frame["f0"] = frame.f0.map({"L0000": "north", "L0001": "West, far", "L0002": "a=b"})
    frame.to_csv("t.csv", index=False)
    line = "fit t.csv --target y --p 2 --categorical f1"
    plain = cli.json(line)["fits"][0]["coefficients"]
    assert list(plain)[3:] == ["f0=a=b", "f0=north", "f1=2"]
    moved = cli.json(f"{line} --out m.json --reference f0=a=b,f1=2.0")["fits"][0]["coefficients"]
    assert moved["f0=West, far"] == pytest.approx(-plain["f0=a=b"])
    assert moved["f1=10"] == pytest.approx(-plain["f1=2"])
    assert cli.json(line, "--reference", "f0=West, far")["fits"][0]["coefficients"] == plain
    expected = streamcore.fit(frame, "y", p=2, categorical="f1").predict(frame)
    np.testing.assert_allclose(streamcore.load_model("m.json").predict(frame), expected)
    cli.refuses(f"{line} --reference f0=nroth", "Did you mean 'north'")
    cli.refuses(f"{line} --reference a=1", "--categorical a")
    cli.refuses(f"{line} --reference f0", "like shop=west")
    with pytest.raises(InputError, match="must map columns to levels"):
        streamcore.fit(frame, "y", reference="f0=north")
