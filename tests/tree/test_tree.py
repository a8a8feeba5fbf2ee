import threading

import numpy as np
import pyarrow as pa
import pytest

import streamcore
from streamcore import InputError
from streamcore.execution.memory import workers_within
from streamcore.sources.formats.arrays import ArrayReader
from streamcore.tree.memory import estimate_memory, shrink_plan
from streamcore.tree.settings import Plan, Settings
from tests.tables import as_table, matrix, sales


def worst_error(values, core, p):
    design = np.column_stack([np.ones(len(values)), values])
    basis = np.linalg.qr(design)[0]
    costs = np.abs(basis @ np.random.default_rng(1).standard_normal((basis.shape[1], 200))) ** p
    ratios = core.weights @ costs[core.index] / costs.sum(axis=0)
    return ratios.min(), ratios.max()


@pytest.mark.parametrize(
    ("method", "p"),
    [("lewis-bss", 1), ("lewis-bss", 2), ("lewis-bss", 3), ("lifted-bss", 4), ("lewis-sample", 1)],
)
def test_proved_bounds_hold_through_three_levels(method, p):
    values = matrix(20_000, 2)
    core = streamcore.coreset(values, p, size=100, leaf_rows=1000, method=method)
    low, high = worst_error(values, core, p)
    assert core.certificate.proved.lower <= low <= high <= core.certificate.proved.upper
    assert len(core) <= 100
    assert max(1 - low, high - 1) < (0.4 if method == "lewis-sample" else 0.1)


@pytest.mark.parametrize("order", ["shuffled", "sorted", "periodic"])
def test_the_order_of_rows_does_not_matter_much(order):
    values = matrix(32_000, 4)
    rising = np.argsort(values[:, 0])
    index = {
        "shuffled": slice(None),
        "sorted": rising,
        "periodic": rising.reshape(16, -1).T.ravel(),
    }
    values = values[index[order]]
    low, high = worst_error(values, streamcore.coreset(values, size=400, leaf_rows=2000), 1)
    assert max(1 - low, high - 1) < 0.025


def test_the_default_size_follows_the_encoded_columns():
    assert len(streamcore.coreset(matrix(2500))) == 2000
    assert 2800 < len(streamcore.coreset(sales(3500, shops=list("abcdefghijk")))) <= 3000


@pytest.mark.parametrize(("p", "kind"), [(1, "measured"), (2, "proved")])
def test_eps_is_reached_and_labelled(p, kind):
    values = matrix(20_000, 3)
    core = streamcore.coreset(values, p, eps=0.05)
    low, high = worst_error(values, core, p)
    assert core.certificate.kind == kind
    assert max(1 - low, high - 1, core.certificate.distortion) <= 0.05
    assert len(core) < 5000


def test_a_stream_is_never_read_far_ahead():
    pulled, finished, ahead = [], [0], []

    def batches():
        for seed in range(80):
            pulled.append(threading.current_thread().name)
            ahead.append(100 * len(pulled) - finished[0])
            yield matrix(100, 2, seed)

    def progress(label, done, total):
        finished[0] = max(done, finished[0])

    streamcore.coreset(batches(), size=50, leaf_rows=100, workers=2, progress=progress)
    assert finished == [8000]
    assert max(ahead) <= 400


def test_seeds_change_samples_and_nothing_else():
    def digest(method, seed):
        return streamcore.coreset(matrix(), size=50, method=method, seed=seed).digest

    assert digest("uniform", 1) == digest("uniform", 1) != digest("uniform", 2)
    assert digest("lewis-bss", 1) == digest("lewis-bss", 2)


def test_memory_limits_the_workers_and_then_the_leaves():
    reader = ArrayReader(np.broadcast_to(1.0, (20_000_000, 21)), "large")
    plan = Plan.of(Settings(), [reader])
    estimate = estimate_memory(plan, [reader])
    workers = workers_within(10**9, 64, estimate)
    assert estimate.peak(workers) <= 10**9 < estimate.peak(workers + 1)
    smaller = shrink_plan(plan, [reader], 400 * 10**6)
    assert smaller.leaf_rows < plan.leaf_rows
    assert estimate_memory(smaller, [reader]).peak(1) <= 400 * 10**6


def test_the_estimate_counts_the_large_nodes_that_wait_in_a_wide_tree():
    def estimate(rows):
        reader = ArrayReader(np.broadcast_to(1.0, (rows, 210)), "wide")
        return estimate_memory(Plan.of(Settings(), [reader]), [reader])

    one_group, three_levels = estimate(200_000), estimate(4_000_000)
    assert three_levels.peak(1) - one_group.peak(1) > 3 * 42_000 * 210 * 8
    assert workers_within(int(three_levels.peak(1)) + 1, 2, three_levels) == 1


def test_too_little_memory_is_refused_with_figures():
    with pytest.raises(InputError, match=r"needs about \d+ MB .* limit is 10 MB"):
        streamcore.coreset(as_table(matrix()), memory="10MB")


@pytest.mark.parametrize("p", [1, 2])
def test_merges_that_share_threads_give_the_digest_of_one(p):
    values = matrix(40_000, 3)
    one, three = (streamcore.coreset(values, p, 5200, workers=n).digest for n in (1, 3))
    assert one == three


def test_long_chunks_of_a_table_give_the_rows_and_digest_of_a_matrix():
    values = matrix(30_000, 30)
    chunks = [as_table(part) for part in np.split(values, [2001, 2001, 19_000])]
    core = streamcore.coreset(pa.concat_tables(chunks), size=300)
    assert np.array_equal(np.column_stack(core.rows.columns), values[core.index])
    assert core.digest == streamcore.coreset(values, size=300).digest


@pytest.mark.parametrize(
    ("settings", "least"),
    [
        (Settings(), 1 / 4),
        (Settings(for_="k-median", k=5), 2),
        (Settings(p=2, method="lifted-bss"), 2),
    ],
)
def test_late_nodes_of_a_wide_table_shrink_only_where_errors_cancel(settings, least):
    plan = Plan.of(settings, [ArrayReader(np.broadcast_to(1.0, (10**7, 300)), "wide")])
    root = plan.root_size(300)
    for size in (plan.leaf_size, plan.inner_size):
        assert size(300, 0) >= 2 * root
        assert size(300, 1000) == int(least * root)
