import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import streamcore
from streamcore import InputError, Store, StreamcoreWarning
from tests.tables import IGNORE_WARNINGS, highs_loss, panel, with_dummies


def fit_and_warnings(frame, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = streamcore.fit(frame, "y", **{"p": 2} | options)
    assert all(one.filename == __file__ for one in caught if "Skipped" not in str(one.message))
    return fit, " ".join(str(one.message) for one in caught)


def test_with_no_features_the_effects_are_each_levels_quantile():
    frame = panel(3001, (9,))[["f0", "y"]]
    fit = streamcore.fit(frame, "y", absorb="f0", quantile=0.3141)
    expected = frame.groupby("f0").y.apply(np.quantile, 0.3141, method="inverted_cdf")
    assert fit.coefficients == {} and fit.effects == {"f0": pytest.approx(dict(expected), abs=1e-7)}
    np.testing.assert_allclose(fit.predict(frame), expected[frame.f0], atol=1e-7)


def test_the_effects_file_and_a_saved_model_give_the_fitted_values(cli):
    frame = panel(4000, (20, 5))
    frame.to_csv("t.csv", index=False)
    line = "fit t.csv --target y --absorb f1,f0 --quantile 0.25,0.5 --effects e.csv --out m.json"
    fits, effects = cli.json(line)["fits"], pd.read_csv("e.csv").set_index(["column", "level"])
    assert list(fits[0]["coefficients"]) == ["a", "b"] and fits[0]["rank"] == 2 + 20 + 4
    assert list(effects) == ["rows", "component", "y_q0.25", "y_q0.5"]
    assert effects.rows["f0"].to_dict() == frame.f0.value_counts().to_dict()
    assert effects.rows["f1"] @ effects["y_q0.5"]["f1"] == pytest.approx(0, abs=1e-9)
    fitted = frame[["a", "b"]] @ pd.Series(fits[1]["coefficients"])
    fitted += sum(effects["y_q0.5"][name][frame[name]].to_numpy() for name in ("f0", "f1"))
    assert np.abs(frame.y - fitted).sum() / 2 == pytest.approx(fits[1]["loss"], rel=1e-10)
    model = streamcore.load_model("m.json")
    for same in (model, pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(same.predict("t.csv")[:, 1], fitted, atol=1e-10)
    assert json.loads(Path("m.json").read_text())["format"] == 3
    assert "effects of f0" in cli(line).out

    new = frame[:3].assign(f0=["L0001", "other", None])
    with pytest.raises(InputError, match="'other', which the model never saw"):
        model.predict(new)
    assert np.isnan(model.predict(new, unseen="missing")[:, 0]).tolist() == [False, True, True]


def test_a_model_that_lacks_an_effect_is_refused():
    streamcore.fit(panel(), "y", absorb="f0", p=2, out="m.json")
    body = json.loads(Path("m.json").read_text())
    body["fits"][0]["effects"]["f0"].pop()
    Path("m.json").write_text(json.dumps(body))
    with pytest.raises(InputError, match="an effect of 'f0' is missing"):
        streamcore.load_model("m.json")


@pytest.mark.parametrize("how", ["--carry f0", "--carry f0 --keep-rows", "--exclude f0", ""])
def test_a_store_gives_the_fit_of_its_files(cli, how):
    frame = panel(2400, (30,))
    frame[:1000].to_csv("a.csv", index=False)
    frame[1000:].astype({"f0": "category"}).to_parquet("b.parquet")
    built = cli.json(f"build a.csv --store s --size 200 {how}")
    assert ("f0" in built["columns"]) == (not how) and cli("append s b.parquet").err == ""
    if "keep" in how:
        for kept in Path("s/objects").glob("*.zip"):
            kept.unlink()
        assert cli("check s --repair").status == 0
        Path("a.csv").unlink()
    (fit,) = cli.json("fit s --target y --absorb f0 --quantile 0.5 --cluster f0")["fits"]
    assert fit["loss"] == pytest.approx(highs_loss(with_dummies(frame), frame.y.values), rel=1e-9)
    assert fit["clusters"] == fit["absorbed"]["f0"]["levels"] == 30
    assert cli.json("fit s --target y --exact")["fits"][0]["exact"]


def test_a_source_that_lacks_a_carried_column_is_refused():
    store = Store.create("s", carry="f0")
    store.append(panel())
    with pytest.raises(InputError, match="lacks the column 'f0'"):
        store.append(panel().drop(columns="f0"))


def test_an_identifier_is_one_level_however_each_file_spells_it():
    frame = panel(1500, (12,))
    frame["f0"], folder = frame.f0.str[1:].astype(int), Path("t")
    folder.mkdir()
    for number, kind in enumerate([int, float, str]):
        frame[500 * number :][:500].astype({"f0": kind}).to_parquet(folder / f"{number}.parquet")
    fit, expected = (streamcore.fit(data, "y", absorb="f0", p=2) for data in ("t", frame))
    assert list(fit.effects["f0"]) == list(map(str, range(12)))
    assert fit.loss == pytest.approx(expected.loss, rel=1e-12)
    np.testing.assert_allclose(fit.predict("t"), expected.predict(frame), atol=1e-10)


def test_rows_without_a_level_are_skipped_and_counted():
    frame = panel()
    frame.loc[:9, "f0"], frame.loc[5:19, "a"] = None, np.nan
    fit, said = fit_and_warnings(frame, absorb="f0")
    assert "'a' in 15" in said and "Skipped 5 of 1,985 rows that have no level" in said
    assert fit.loss == pytest.approx(streamcore.fit(frame[20:], "y", p=2).loss, rel=1e-12)


def test_singletons_nesting_and_components_are_reported():
    frame = panel(2000, (40, 6))
    frame.loc[:1, "f0"] = ["alone", "apart"]
    fit, said = fit_and_warnings(frame, absorb=["f0", "f1"])
    assert "2 of the 42 levels of 'f0' have only one row" in said
    assert fit.absorbed["f0"] == {
        "levels": 42,
        "singletons": 2,
        "components": 1,
        "spanned_by": None,
    }

    frame = panel(2000, (40, 6))
    fit, said = fit_and_warnings(frame.assign(f1=frame.f0.str[:-1]), absorb=["f1", "f0"])
    assert "Each level of 'f0' lies within one level of 'f1'" in said
    assert fit.absorbed["f1"]["spanned_by"] == "f0" and fit.rank == 42
    assert list(fit.effects["f1"].values()) == pytest.approx([0] * 4, abs=1e-12)

    frame["f1"] += np.where(frame.f0 < "L0010", "a", "b")
    fit, said = fit_and_warnings(frame, absorb=["f0", "f1"])
    assert "fall into 2 groups" in said and fit.absorbed["f1"]["components"] == 2
    assert fit.rank == np.linalg.matrix_rank(with_dummies(frame).toarray())


def test_features_that_the_effects_absorb_or_make_dependent_are_named():
    frame = panel(2000, (40, 6))
    size, expected = frame.f0.str[1:].astype(float), streamcore.fit(frame, "y", p=2)
    frame = frame.assign(size=1e6 + size / 7, big=np.where(size > 9, "yes", "no"), c=frame.a - size)
    fit, said = fit_and_warnings(frame, absorb="f0", standard_errors=True)
    assert sorted(fit.dependent) == [["a", "c"], ["big=yes"], ["size"]]
    assert "absorb 'big=yes', 'size'" in said and "equally well: 'a', 'c'" in said
    for name in ("size", "big=yes", "c"):
        assert fit.coefficients[name] == 0 and fit.standard_errors[name] is None
    for name in ("a", "b", "f1=L0003"):
        assert fit.coefficients[name] == pytest.approx(expected.coefficients[name], rel=1e-10)


def test_a_feature_of_which_only_its_rounding_is_left_is_warned_of():
    frame = panel(2000, (40, 6))
    age = frame.f0.str[1:].astype(int) / 12 + frame.f1.str[1:].astype(int) / 7
    said = fit_and_warnings(frame.assign(age=age.astype("f4")), absorb=["f0", "f1"])[1]
    assert "leave under 1e-5 of 'age'" in said


def test_a_coefficient_that_rests_on_one_row_has_no_standard_error():
    frame = panel().assign(once=np.arange(2000) == 7)
    fit, said = fit_and_warnings(frame, absorb="f0", standard_errors=True)
    assert fit.standard_errors["once"] is None and "'once' in the fit of 'y' rests" in said


def test_a_column_that_is_named_in_two_letter_cases_is_one_column(cli):
    panel().to_csv("t.csv", index=False)
    assert "carried" in cli("build t.csv --store s --carry f0").out
    for data in ("t.csv", "s"):
        line = f"fit {data} --target y --features a,b --p 2 --absorb f0 --cluster"
        assert cli.json(f"{line} F0") == cli.json(f"{line} f0")
    cli.refuses("fit s --target y --absorb f0,F0", "Did you mean 'f0'")
    cli.refuses("fit s --target y --absorb A", "Did you mean 'a'")
    cli.refuses("fit s --target y --features f0", "only carries 'f0'")
    assert (
        cli.json("fit s --target y --features b --exact --cluster A")["fits"][0]["clusters"] == 2000
    )


@pytest.mark.filterwarnings(IGNORE_WARNINGS)
@pytest.mark.parametrize(("light", "offset"), [(1e-8, 0), (1, 1.7e9)])
def test_a_light_reference_level_is_proved_and_a_huge_target_to_its_rounding(light, offset):
    frame = panel(2500, (60, 15))
    weights, expected = np.where(frame.f1 == "L0000", light, 1), frame.y + offset - offset
    fit = streamcore.fit(frame.assign(y=frame.y + offset), "y", absorb="f0", weights=weights)
    dummies = pd.get_dummies(frame.assign(y=expected), drop_first=True, dtype=float)
    best = streamcore.fit(dummies, "y", weights=weights).loss
    assert fit.exact != bool(offset) and fit.loss == pytest.approx(best, rel=1e-8)
    predicted = fit.predict(frame) - offset
    assert 1 - best / (weights @ np.abs(expected - predicted)) <= fit.gap + 1e-13 < 1e-5


@pytest.mark.parametrize(
    ("rows", "options", "is_warned"),
    [
        (5, {"p": 1}, True),
        (5, {}, False),
        (40, {"p": 1}, False),
        (40, {"quantile": 0.9, "p": 1}, True),
    ],
)
def test_few_rows_for_a_quantile_are_warned_of(rows, options, is_warned):
    frame = panel(2000).assign(f0=np.arange(2000) // rows)
    assert ("can bias" in fit_and_warnings(frame, absorb="f0", **options)[1]) == is_warned


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--absorb f00", "Did you mean 'f0'"),
        ("--absorb y", "both absorbed and a target"),
        ("--absorb f0 --features a,f0", "both absorbed and a feature"),
        ("--absorb f0 --lasso 1", "cannot go with lasso"),
        ("--absorb a", "a level of its own for each"),
        ("--effects e.csv", "needs absorb"),
        ("--absorb f0 --effects e.txt", "must end in"),
        ("--absorb f0 --effects t.csv", "t.csv"),
        ("--absorb f0 --reference f0=L0001", "no reference level"),
    ],
)
def test_what_cannot_be_absorbed_is_refused(cli, flags, words):
    panel().to_csv("t.csv", index=False)
    cli.refuses(f"fit t.csv --target y --p 2 {flags}", words)


def test_a_column_with_too_many_levels_names_absorb_which_works(cli):
    panel(9000).assign(f0=[f"u{j % 2001}" for j in range(9000)]).to_parquet("t.parquet")
    cli.refuses("fit t.parquet --target y", "--absorb f0")
    cli.refuses("build t.parquet --store s", "--absorb f0", "--carry f0")
    assert cli.json("fit t.parquet --target y --absorb f0")["fits"][0]["exact"]


@pytest.mark.filterwarnings(IGNORE_WARNINGS)
def test_a_job_writes_effects_beside_itself_and_again_if_they_are_lost(cli):
    Path("job").mkdir()
    panel().to_csv("job/a.csv", index=False)
    Path("job/j.toml").write_text(
        'store = "s"\nsources = ["*.csv"]\n[build]\ncarry = ["f0"]\n'
        '[[fit]]\ntarget = "y"\nabsorb = ["f0"]\neffects = "e.csv"\nout = "m.json"\n'
    )
    for _ in range(2):
        assert cli("run job/j.toml").status == cli("run job/j.toml").status == 0
        assert len(pd.read_csv("job/e.csv")) == 40 and Store.open("job/s").info().rows == 2000
        Path("job/e.csv").unlink()


def test_a_report_takes_a_model_with_effects(cli):
    panel().to_csv("t.csv", index=False)
    cli("build t.csv --store s --carry f0")
    with pytest.warns(StreamcoreWarning):
        streamcore.fit("s", "y", absorb="f0", quantile=[0.05, 0.5], out="m.json")
    outcome = cli("report s --model m.json --out r.html")
    assert (outcome.status, outcome.err) == (0, "")
    assert "f0" in Path("r.html").read_text()
