import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.metrics import average_precision_score

import streamcore
from bench.planted import bad_cells, bad_rows, degrees, rival_precisions
from streamcore import InputError, StreamcoreWarning
from streamcore.estimators import RobustPCA
from streamcore.models import prediction
from tests.tables import IGNORE_WARNINGS, parquet, sales


def odd_table(rows=5000):
    """Row 10 is off the subspace in two columns, and row 20 is far along it."""
    table, _, axes, _ = bad_cells(rows, share=0)
    table[10, [7, 2]] += [9, -6]
    table[20] += 15 * axes[0]
    return table, axes


def predicted(model, table, **options):
    streamcore.predict(model, table, out="p.parquet", **options)
    return pd.read_parquet("p.parquet")


@pytest.mark.parametrize("loss", ["subspace", "entrywise", "sparse"])
def test_both_kinds_of_odd_row_are_flagged_with_their_columns_and_few_others(loss):
    table, axes = odd_table()
    model = streamcore.low_rank(table, 3, loss=loss)
    rows, cutoffs = predicted(model, table), model.to_dict()["cutoffs"]
    assert rows.distance[10] > 5 * cutoffs["distance"] > rows.distance[20] * 4
    assert rows.score_distance[20] > 2 * cutoffs["score_distance"] > 2 * rows.score_distance[10]
    assert rows.outlier[[10, 20]].all() and 2 < rows.outlier.sum() < 30
    assert rows.loc[10, ["top_column_0", "top_column_1"]].tolist() == ["x7", "x2"]
    assert int(rows.top_column_0[20][1:]) in np.argsort(-np.abs(axes[0]))[:2]
    ratios = rows[list(cutoffs)] / list(cutoffs.values())
    np.testing.assert_allclose(model.outlyingness(table), ratios.max(axis=1))


def test_the_score_distance_is_the_mahalanobis_distance_of_gaussian_scores():
    table, clean, *_ = bad_cells(20_000, share=0, noise=0.01)
    wanted = np.sqrt(np.sum(clean @ np.linalg.pinv(np.cov(clean.T), 1e-9) * clean, axis=1))
    found = predicted(streamcore.low_rank(table, 3, p=2), table).score_distance
    assert np.abs(found - wanted).mean() < 0.04


def test_the_cutoffs_withstand_a_fifth_of_bad_rows():
    table, _ = odd_table()
    table[:1000] += np.random.default_rng(0).standard_normal((1000, 20))
    sizes = streamcore.low_rank(table, 3).outlyingness(table)
    assert (sizes[:1000] > 1).all() and (sizes[1000:] > 1).mean() < 0.005


@pytest.mark.parametrize("share", [0.3, 0.55, 0.85])
def test_a_heap_of_equal_rows_does_not_make_outliers_of_the_others(share):
    table, _ = odd_table()
    table[-int(share * 5000) :] = 0
    sizes = streamcore.low_rank(table, 3).outlyingness(table)
    assert (sizes[[10, 20]] > 1).all() and (sizes > 1).mean() < 0.01


def test_a_table_of_mostly_outliers_is_warned_of():
    table, _ = odd_table(1000)
    with pytest.warns(StreamcoreWarning, match="1,000 of 1,000 rows are beyond the cutoffs"):
        predicted(streamcore.low_rank(table, 3), table + 1)


def test_a_long_table_of_loadings_shows_the_largest(cli):
    table = 0.01 * np.random.default_rng(0).standard_normal((300, 60))
    table[:, 50:] += np.arange(300)[:, None]
    assert "x59" in cli(f"low-rank {parquet('a.parquet', table)} --k 1").out


def test_rows_that_lie_in_the_subspace_are_not_flagged_for_rounding():
    table = np.random.default_rng(0).uniform(-1, 1, (2000, 2)) @ [[1, 2, 3, 0], [0, 1, 5, 1]]
    assert streamcore.low_rank(table, 2).outlyingness(table).max() < 1


@pytest.mark.parametrize(("load", "k"), [(load_wine, 3), (load_breast_cancer, 3)])
def test_scores_find_the_rows_that_turn_pca_better_than_its_own_and_a_forests(load, k):
    table, is_bad = bad_rows(load().data, k)
    plain, clean = (streamcore.low_rank(own, k, p=2) for own in (table, table[~is_bad]))
    assert degrees(plain.components, clean.components) > 45
    ours = average_precision_score(is_bad, -RobustPCA(k).fit(table).score_samples(table))
    assert ours > max(rival_precisions(table, is_bad, k))


@pytest.mark.parametrize("solve", [streamcore.low_rank, streamcore.cluster])
def test_the_worst_rows_are_numbered_through_blocks_files_and_gaps(monkeypatch, solve):
    monkeypatch.setattr(prediction, "_BLOCK_CELLS", 1)
    table, _ = odd_table()
    model = solve(table, 3)
    table[3, 0] = np.nan
    sizes = model.outlyingness(table) if solve is streamcore.low_rank else model.distances(table)
    sources = parquet("a.parquet", table[:2500]), parquet("b.parquet", table[2500:])
    with pytest.warns(StreamcoreWarning, match="1 of 5,000 rows .* cannot be ranked"):
        assert streamcore.predict(model, *sources, out="w.csv", worst=40, keep="x1") == 40
    worst = pd.read_csv("w.csv")
    assert worst["_row"].tolist() == np.argsort(-sizes)[:40].tolist()
    np.testing.assert_allclose(worst.x1, table[worst["_row"], 1])


def test_a_text_column_contributes_as_one_and_a_kept_name_stays(cli):
    table = sales(2000).to_pandas().assign(outlier=7)
    table.loc[0, "shop"] = "=new"
    table.to_parquet("a.parquet")
    cli.json("low-rank a.parquet --k 5 --scale robust --exclude outlier --out m.json")
    cli.json("predict m.json a.parquet --worst 1 --keep outlier --out w.csv")
    worst = pd.read_csv("w.csv").iloc[0]
    assert worst[["_row", "outlier", "outlier_", "top_column_0"]].tolist() == [0, 7, True, "shop"]


def test_in_a_very_wide_table_only_outliers_have_their_columns_named():
    table = sparse.lil_array((400, 1500))
    table[:, :20], table[5, 1400] = bad_cells(400, share=0)[0], 9
    rows = predicted(streamcore.low_rank(table, 3), table)
    assert rows.top_column_0[5] == "x1400"
    assert rows.top_column_0.notna().tolist() == rows.outlier.tolist()


@pytest.mark.parametrize("loss", ["subspace", "entrywise", "sparse"])
def test_the_loss_against_k_has_its_elbow_at_the_rank(cli, loss):
    table = bad_cells(3000, share=0.02 * (loss == "sparse"))[0]
    cli.json(f"build {parquet('a.parquet', table)} --store s")
    found = cli.json(f"low-rank s --k 6 --loss {loss} --out m.json")
    gains = -np.diff(found["losses"])
    assert found["losses"][-1] == found["loss"] and gains[:3].min() > 10 * gains[3:].max()
    for k in (1, 2, 3) if loss != "sparse" else ():
        own = streamcore.low_rank("s", k, loss=loss).loss
        assert 0.999 * own <= found["losses"][k] < 1.1 * own
    assert "explained" in cli(f"low-rank s --k 2 --loss {loss}").out


@pytest.mark.parametrize("line", ["m.json", "s --model m.json"])
def test_the_report_has_a_scree_plot_and_an_outlier_map(cli, line):
    cli.json(f"build {parquet('a.parquet', odd_table()[0])} --store s")
    cli.json("low-rank s --k 3 --out m.json")
    cli.json(f"report {line}")
    page = Path("report.html").read_text()
    assert 'alt="The loss against k"' in page and 'alt="Outlier map' in page
    body = json.loads(Path("m.json").read_text())
    assert np.max(body["example_distances"], axis=0) == pytest.approx([15, 10], rel=0.25)


@pytest.mark.filterwarnings(IGNORE_WARNINGS)
def test_a_model_without_cutoffs_gives_what_it_did_and_ranks_by_distance(cli):
    table, _ = odd_table(500)
    streamcore.low_rank(table, 3, out="m.json")
    body = json.loads(Path("m.json").read_text())
    Path("m.json").write_text(json.dumps({k: v for k, v in body.items() if k != "cutoffs"}))
    worst = predicted("m.json", table, worst=1)
    assert list(worst) == ["_row", "score_0", "score_1", "score_2", "distance"]
    assert worst["_row"][0] == 10
    with pytest.raises(InputError, match="Fit it again"):
        streamcore.load_model("m.json").outlyingness(table)
    with pytest.raises(InputError, match="low-rank model or clusters"):
        predicted(streamcore.fit(table, "x0"), table, worst=1)
