import numpy as np
import pytest

from streamcore.reducers import balancing, calibration
from streamcore.reducers.contract import EXACT, Selection
from streamcore.reducers.proofs import hoelder_bounds


def circle(count):
    angles = np.arange(count) * np.pi / count
    return np.c_[np.cos(angles), np.sin(angles)]


def test_matching_second_moments_does_not_match_the_l1_cost():
    rows = circle(2000)
    full, axes = rows.T @ rows, 1000 * np.eye(2)
    assert np.allclose(full, axes)
    ratios = 1000 * np.abs(rows).sum(axis=1) / np.abs(rows @ rows.T).sum(axis=0)
    assert 1 - ratios.min() == pytest.approx(0.2146, abs=1e-3)
    bounds = hoelder_bounds(axes, full, p=1)
    assert bounds.spectral < 1e-9
    assert bounds.lower <= ratios.min() and ratios.max() <= bounds.upper


def test_the_circle_is_summarised_well_all_the_same(reduce, distortion):
    rows = circle(10_000)
    assert distortion(rows, reduce(rows, 1, 1000), 1) < 0.01


@pytest.mark.parametrize("p", [1, 1.5, 3, 4])
def test_distortion_is_under_half_that_of_lewis_sampling(reduce, distortion, p):
    rows = np.random.default_rng(0).standard_t(5, (8000, 5))
    rivals = [distortion(rows, reduce(rows, p, 500, "lewis-sample", seed=s), p) for s in range(3)]
    assert distortion(rows, reduce(rows, p, 500), p) < 0.5 * np.median(rivals)


@pytest.mark.parametrize("p", [1, 2, 3])
@pytest.mark.parametrize("final", [False, True])
def test_a_category_of_three_rows_keeps_its_cost(reduce, p, final):
    rows = np.c_[np.random.default_rng(0).standard_normal((200_000, 3)), np.zeros(200_000)]
    rows[[17, 90_001, 199_998], 3] = 1
    chosen = reduce(rows, p, 300, final=final)
    assert chosen.weights @ rows[chosen.index, 3] == pytest.approx(3)


@pytest.mark.parametrize("final", [False, True])
@pytest.mark.parametrize("period", [None, 8, 24, 40])
def test_sorted_and_periodic_rows_do_as_well_as_shuffled(reduce, distortion, period, final):
    rng = np.random.default_rng(0)
    steps = np.arange(9600.0)
    pattern = steps if period is None else steps % period
    rows = np.c_[pattern, np.sin(pattern * 0.002 if period is None else pattern), rng.random(9600)]
    shuffled = [rng.permutation(rows) for _ in range(5)]
    usual = max(distortion(each, reduce(each, 1, 400, final=final), 1) for each in shuffled)
    assert distortion(rows, reduce(rows, 1, 400, final=final), 1) < 1.5 * usual


def test_a_calibration_in_blocks_matches_the_second_moments(reduce, distortion, monkeypatch):
    rows = np.random.default_rng(0).standard_normal((10_000, 4))
    monkeypatch.setattr(calibration, "_CELLS", 1500)
    chosen = reduce(rows, 1, 1000)
    assert chosen.bounds.spectral < 0.0005
    assert distortion(rows, chosen, 1) < 0.03


def test_fourth_moments_lower_the_distortion(reduce, distortion, monkeypatch):
    rows = np.random.default_rng(0).standard_normal((8000, 9))
    balanced = distortion(rows, reduce(rows, 4, 500), 4)
    monkeypatch.setattr(balancing, "HIGHEST_RANK", 0)
    assert balanced < 0.5 * distortion(rows, reduce(rows, 4, 500), 4)


@pytest.mark.parametrize("per_column", [4, 10, 30])
def test_small_coresets_beat_lewis_sampling(reduce, per_column):
    rows, size = np.random.default_rng(0).standard_t(4, (6000, 19)), 20 * per_column
    rivals = [reduce(rows, 1, size, "lewis-sample", seed=s).bounds.spectral for s in range(3)]
    assert reduce(rows, 1, size).bounds.spectral < 0.5 * np.median(rivals)


@pytest.mark.parametrize("final", [False, True])
@pytest.mark.parametrize("size", [40, 500, 1900, 1999])
@pytest.mark.parametrize("p", [1, 3])
def test_every_row_that_is_allowed_is_used(reduce, p, size, final):
    rows = np.random.default_rng(0).standard_t(2, (2000, 3)).round()
    assert len(reduce(rows, p, size, final=final).index) == size


@pytest.mark.parametrize("width", [40, 110])
def test_wide_tables_get_a_small_spectral_error(reduce, width):
    rows = np.random.default_rng(0).standard_normal((400 * width, width))
    assert reduce(rows, 1, 200 * width).bounds.spectral < 0.02


def test_a_big_leaf_is_never_held_whole(reduce):
    class Watched:
        def __init__(self, rows):
            self.rows, self.shape, self.most = rows, rows.shape, 0

        def __getitem__(self, which):
            block = self.rows[which]
            self.most = max(self.most, len(block))
            return block

    rows = Watched(np.random.default_rng(0).standard_normal((400_000, 10)))
    reduce(rows, 1, 500, weights=np.ones(400_000))
    assert rows.most < 40_000


def test_bounds_compose_over_two_reductions(reduce, cost_ratios):
    rows = np.random.default_rng(0).standard_t(4, (5000, 2))
    first = reduce(rows, 4, 400, "lifted-bss", final=False)
    second = reduce(rows[first.index], 4, 100, "lifted-bss", first.weights)
    bounds = EXACT.then(first.bounds).then(second.bounds)
    low, high = cost_ratios(rows, Selection(first.index[second.index], second.weights, bounds), 4)
    assert 0.98 < bounds.lower <= low and high <= bounds.upper < 1.02
