"""Check every split of some real fits against rows that are written out in full."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import streamcore
from streamcore.engine.splitting import Splitter

ROWS = 30_000


def table(kind):
    rng = np.random.default_rng(0)
    numbers = rng.standard_t(3, (ROWS, 11)) * 10.0 ** rng.integers(-3, 4, 11) + np.arange(11)
    numbers[:, -1] = numbers[:, :-1] @ rng.normal(size=10) + rng.standard_t(2, ROWS)
    if kind in "CF":
        return np.asarray(numbers, order=kind), {}
    frame = pd.DataFrame(numbers).add_prefix("x")
    frame["shop"] = rng.choice(list("abcde"), ROWS, p=[0.6, 0.2, 0.15, 0.045, 0.005])
    frame["day"], frame["w"] = rng.choice(list("mtw"), ROWS), rng.lognormal(0, 1, ROWS)
    return frame, {"weights": "w"}


@pytest.fixture
def splits(force, monkeypatch):
    """Fit a table, and return each splitter with the rows that it was given."""

    def run(kind, **options):
        seen, chunk, (data, own) = [], Splitter.chunk, table(kind)
        force(direct=0)
        with monkeypatch.context() as patch:
            patch.setattr(Splitter, "chunk", lambda *both: seen.append(both) or chunk(*both))
            streamcore.fit(data, target="x10", **own, **options)
        assert seen
        return seen

    return run


def written_out(metric, rows):
    matrix = rows.encode(metric.coding.labels).matrix.toarray()
    return np.column_stack([np.ones(len(rows)), matrix])


def sums(metric, rule, rows):
    """Return the score, the loss and the residuals of some rows."""
    full, loss = written_out(metric, rows), rule.task.loss
    residuals = (rows.values.column("x10") - full @ rule.centre) / rule.unit
    score = (rows.weights * loss.derivative(residuals)) @ (full - metric.origin)
    return score, rows.weights @ loss.value(residuals), residuals


def lengths_of(splitter, rows):
    rules = [replace(splitter.rules[0], radius=np.inf, tie_rate=np.inf, most=ROWS)]
    ((_, everything),) = replace(splitter, rules=rules, share=1.0).chunk(rows)
    assert len(everything) == len(rows)
    return everything.kept[0].lengths


@pytest.mark.parametrize("options", [{"quantile": [0.1, 0.5]}, {"p": 1.5}, {"p": 3}])
@pytest.mark.parametrize("kind", ["C", "F", "text"])
@pytest.mark.parametrize("share", [0.0, 1.0])
def test_each_row_is_kept_or_summed_and_every_near_one_is_kept(splits, kind, options, share):
    for splitter, rows in splits(kind, **options):
        metric, lengths = splitter.metric, lengths_of(splitter, rows)
        # With a share of 0 a bound on the lengths rules out most rows first.
        for rule, summary in replace(splitter, share=share).chunk(rows):
            (kept,), tangents = summary.kept, summary.tangents
            score, loss, residuals = sums(metric, rule, rows)
            own_score, own_loss, own = sums(metric, rule, kept.rows)
            scale = rows.weights @ np.abs(written_out(metric, rows) - metric.origin)
            assert tangents.score / scale == pytest.approx((score - own_score) / scale, abs=1e-7)
            assert tangents.loss == pytest.approx(loss - own_loss, abs=1e-10 * loss)
            assert kept.residuals == pytest.approx(own, abs=1e-9)

            is_near = np.abs(residuals) < 0.999 * rule.radius * lengths
            certain = kept.rows.values.column("x10")[kept.probability >= 1]
            assert np.isin(rows.values.column("x10")[is_near], certain).all()
            assert tangents.mass >= 0.999 * (
                rows.weights @ lengths - kept.rows.weights @ kept.lengths
            )


@pytest.mark.parametrize("kind", ["C", "text"])
def test_no_move_changes_a_fitted_value_by_more_than_its_length_times_the_reach(splits, kind):
    splitter, rows = splits(kind)[-1]
    metric, start, rng = splitter.metric, splitter.rules[0].centre, np.random.default_rng(1)
    full, lengths = written_out(metric, rows), lengths_of(splitter, rows)
    moves = rng.standard_normal((300, len(start))) / np.abs(full).mean(axis=0)
    shares = [np.abs(full @ move) / lengths / metric.reach(start, start + move) for move in moves]
    assert 0.5 < np.max(shares) <= 1


def test_the_kept_rows_stand_for_all(splits):
    splitter, rows = splits("text")[0]
    totals = []
    for seed in range(200):
        ((_, summary),) = replace(splitter, seed=seed).chunk(rows)
        totals.append(summary.kept[0].weighted.weights.sum())
    assert abs(np.mean(totals) - rows.weights.sum()) < 4 * np.std(totals) / np.sqrt(len(totals))
