"""Each algorithm from a paper, alone, on tables where the SVD fails and so would noise."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import streamcore
from bench.planted import against_svd, rare_directions
from streamcore.linalg.bicriteria import sample_by_leverage, sample_by_residual
from streamcore.linalg.blas import single_threaded
from streamcore.linalg.points import Points
from streamcore.unsupervised.entrywise import clipped_axes, fit_cost, reduced_rank
from streamcore.unsupervised.rank_3k import guessed_factor
from tests.tables import highs_loss

SEEDS = range(7)


@pytest.fixture(autouse=True, scope="module")
def _one_thread():
    with single_threaded():
        yield


def over_planted(find):
    """The l1 cost of some right factor over that of the planted one of rank 2, for each seed."""
    ratios = []
    for seed in SEEDS:
        table, right = against_svd(2, 4, seed)
        found = find(table, np.random.default_rng(seed))
        ratios.append(fit_cost(table, found, 1) / fit_cost(table, right, 1))
    return np.array(ratios)


def test_the_cost_that_judges_them_is_near_that_of_highs():
    table, right = against_svd(2, 4)
    # HiGHS fits an intercept, which mirrored cells make zero.
    best = sum(highs_loss(np.r_[right.T, -right.T], np.r_[row, -row]) for row in table[60:120])
    assert fit_cost(table[60:120], right, 1) == pytest.approx(best, rel=0.02)


@pytest.mark.parametrize(
    "find",
    [
        lambda table, _: np.linalg.svd(table, full_matrices=False)[2][:4],
        lambda table, _: clipped_axes(table, np.ones(len(table)), 4),
        lambda table, rng: rng.standard_normal((4, table.shape[1])),
    ],
)
def test_the_svd_the_clipped_svd_and_noise_fail_even_with_twice_the_rank(find):
    assert over_planted(find).min() > 4


def test_algorithm_8_is_within_a_small_factor_of_the_best_of_rank_k():
    ratios = over_planted(lambda table, rng: reduced_rank(table, 2, 1, rng))
    assert np.median(ratios) < 1.5 and ratios.max() < 3.5


def test_guesses_of_rank_2k_are_within_eps_of_the_best_of_rank_k():
    assert over_planted(lambda table, rng: guessed_factor(table, 4, 1, 10, rng)).max() < 1.1


@pytest.mark.parametrize(("rank", "guesses"), [(2, 0), (6, 10)])
def test_the_sketch_wins_where_the_clipped_svd_fails(rank, guesses):
    table, right = against_svd(rank, 6)
    default, sketch, clipped = (
        streamcore.low_rank(
            table, 2, 1, "entrywise", center=False, guesses=guesses, start=start
        ).loss
        for start in (None, "sketch", "clipped-svd")
    )
    assert max(default, sketch) < 1.05 * fit_cost(table, right, 1) < clipped / 4


def sample(step, seed, basis):
    table, axes = rare_directions(seed)
    points, rng = Points.of(table, recentre=False), np.random.default_rng(seed)
    found = step(points, np.ones(len(table)), np.zeros(200), axes[:basis], 3, 1, rng)
    return np.linalg.norm(axes @ found.T, axis=1) > 0.999


def test_leverage_finds_a_direction_however_small_it_is_beside_the_others():
    by_leverage, by_length = (
        np.mean([sample(step, seed, 0) for seed in range(30)], axis=0)
        for step in (sample_by_leverage, sample_by_residual)
    )
    # Three uniform rows would find each in 3% of the draws, and noise in none.
    assert by_leverage.min() > 0.25 and by_length[2] < 0.2


@pytest.mark.parametrize("known", [0, 1, 2])
def test_residuals_find_the_largest_direction_that_a_basis_lacks(known):
    assert all(sample(sample_by_residual, seed, known)[known] for seed in SEEDS)


@pytest.mark.parametrize("seed", range(3))
def test_the_bicriteria_start_wins_where_pca_is_a_local_minimum(seed):
    table, axes = rare_directions(seed)
    default, sampled, pca = (
        streamcore.low_rank(table, 3, center=False, size=3000, start=start).loss
        for start in (None, "bicriteria", "pca")
    )
    planted = np.linalg.norm(table - table @ axes.T @ axes, axis=1).sum()
    assert max(default, sampled) < 1.01 * planted < pca / 2


@pytest.mark.parametrize("seed", range(3))
def test_the_extra_coordinate_keeps_the_rows_that_the_projection_misses(seed):
    rng = np.random.default_rng(seed)
    table = 20 * rng.standard_normal((6000, 8)) @ np.eye(8, 300)
    table[:10, 8:] = 30 * rng.standard_normal((10, 292))
    core = streamcore.coreset(table, size=300, for_="low-rank", k=2)
    costs = np.linalg.norm(table[:, 8:], axis=1)
    assert core.weights @ costs[core.index] == pytest.approx(costs.sum(), rel=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_sensitivities_keep_a_small_far_cluster(seed):
    table = np.random.default_rng(seed).standard_normal((20_000, 30))
    table[:4] += 2000
    core = streamcore.coreset(table, size=200, for_="k-median", k=2, seed=seed)
    costs = cdist(table, table[-2:]).min(axis=1)
    assert core.weights @ costs[core.index] == pytest.approx(costs.sum(), rel=0.02)
    assert costs[:4].sum() > 0.2 * costs.sum()
