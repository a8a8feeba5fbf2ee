import os

import numpy as np
import pytest
from scipy.optimize import minimize

import streamcore
from streamcore.fitting.regression import levels
from streamcore.regression.effects import blocks, interior, normal, screening
from tests.tables import IGNORE_WARNINGS, highs_loss, panel, pinball, with_dummies

pytestmark = pytest.mark.filterwarnings(IGNORE_WARNINGS)
# In 175 the tree keeps every edge, and rounding made the weight of the others negative.
SEEDS = range(600) if os.environ.get("STREAMCORE_SOAK") else [*range(40), 175]


def hard_panel(seed):
    """A table with some of what real ones have, its weights, and a quantile."""
    rng = np.random.default_rng(seed)
    sizes = [int(rng.choice([2, 9, 60, 400])) for _ in range(rng.integers(1, 4))]
    frame, weights = panel(int(rng.choice([500, 2500])), sizes, seed), np.ones(2500)
    scales = np.exp(2 * rng.normal(size=400))[frame.f0.str[1:].astype(int)]
    changes = {
        "ties": lambda: frame.assign(y=frame.y.round(), a=frame.a.round(), b=frame.b > 0),
        "mostly zeros": lambda: frame.assign(y=np.maximum(frame.y - 3, 0)),
        "scales": lambda: frame.assign(y=frame.y * scales),
        "outliers": lambda: frame.assign(y=frame.y + 1e6 * (rng.random(len(frame)) < 0.004)),
        "offset": lambda: frame.assign(a=frame.a + 1e5, y=frame.y + 1e4),
        "absorbed": lambda: frame.assign(c=np.log(scales)),
        "nested": lambda: frame.assign(f9=frame.f0.str[:-1]),
        "sorted": lambda: frame.sort_values("y", ignore_index=True),
        "text": lambda: frame.assign(t=rng.choice(list("pqr"), len(frame), p=[0.7, 0.29, 0.01])),
    }
    for name in rng.choice(list(changes), 2, replace=False):
        frame = changes[name]()
    if rng.random() < 0.3:
        weights = np.exp(1.5 * rng.normal(size=2500))
    return frame, weights[: len(frame)], float(rng.choice([0.02, 0.25, 0.5, 0.5, 0.9]))


def absorbing(frame, **options):
    return streamcore.fit(frame, "y", absorb=[n for n in frame if n[0] == "f"], **options)


@pytest.mark.parametrize("seed", SEEDS)
def test_hard_quantile_fits_reach_the_optimum_of_highs(seed, monkeypatch):
    monkeypatch.setattr(screening, "_FEWEST_ROWS", 0)
    if seed % 2:
        monkeypatch.setattr(blocks, "_BLOCK_ROWS", 900)
    if seed % 5 == 0:
        monkeypatch.setattr(normal, "MOST_DIRECT", 8)
    frame, weights, tau = hard_panel(seed)
    fit = absorbing(frame, quantile=tau, weights=weights)
    centred = frame.assign(a=frame.a - frame.a.mean().round())
    best = highs_loss(with_dummies(centred), (frame.y - frame.y.median()).to_numpy(), tau, weights)
    # Effects that offset a feature far from zero are rounded more coarsely than the tolerance.
    assert fit.exact or (frame.a.mean() > 1e4 and fit.gap < 1e-6)
    assert fit.loss == pytest.approx(best, rel=1e-8, abs=1e-13 * frame.y.abs().max())
    found = pinball(frame.y - fit.predict(frame), tau, weights)
    assert found == pytest.approx(best, rel=1e-8, abs=1e-6)


@pytest.mark.parametrize("p", [1.05, 1.5, 2, 3, 8])
@pytest.mark.parametrize("most_direct", [3, 3000])
def test_other_powers_are_no_worse_than_a_general_minimiser(p, most_direct, monkeypatch):
    monkeypatch.setattr(normal, "MOST_DIRECT", most_direct)
    frame, weights = panel(400, (12, 6)), np.random.default_rng(0).uniform(0.2, 3, 400)
    design = np.linalg.svd(with_dummies(frame).toarray(), full_matrices=False)[0][:, :19]

    def norm(z):
        residuals = frame.y.to_numpy() - design @ z
        scores = weights * np.sign(residuals) * np.abs(residuals) ** (p - 1)
        loss = scores @ residuals
        return loss ** (1 / p), -(loss ** (1 / p - 1)) * scores @ design

    best = minimize(norm, design.T @ frame.y, jac=True, options={"gtol": 1e-9}).fun ** p
    fit = absorbing(frame, p=p, weights=weights)
    assert fit.exact and best * (1 - 1e-6) < fit.loss < best * (1 + 1e-10)
    assert weights @ np.abs(frame.y - fit.predict(frame)) ** p == pytest.approx(fit.loss, rel=1e-9)


@pytest.mark.parametrize("tau", [0.5, 0.9])
def test_a_long_table_is_solved_on_a_short_band_with_the_same_answer(tau, monkeypatch):
    frame, lengths, start = panel(40_000, (300, 7)), [], interior.Path.__init__

    def note(path, problem, *others):
        lengths.append(problem.design.blocks.count)
        start(path, problem, *others)

    monkeypatch.setattr(interior.Path, "__init__", note)
    screened = absorbing(frame, quantile=tau)
    assert max(lengths) < 5000
    monkeypatch.setattr(screening, "_FEWEST_ROWS", 10**9)
    assert screened.loss == pytest.approx(absorbing(frame, quantile=tau).loss, rel=1e-10)
    assert lengths[-1] == 40_000


def test_a_band_that_is_too_narrow_costs_only_time(monkeypatch):
    frame = panel(21_000, (200, 30))
    expected = absorbing(frame).loss
    monkeypatch.setattr(screening, "_WIDTHS", (0.02,))
    fit = absorbing(frame)
    assert fit.exact and fit.loss == pytest.approx(expected, rel=1e-10)


def test_a_path_that_is_cut_short_states_a_gap_that_holds(monkeypatch):
    frame = panel()
    best = highs_loss(with_dummies(frame), frame.y.to_numpy())
    monkeypatch.setattr(interior, "_ITERATIONS", 5)
    with pytest.warns(streamcore.StreamcoreWarning, match="not exact"):
        fit = absorbing(frame, quantile=0.5)
    assert not fit.exact and 1e-7 < 1 - best / fit.loss <= fit.gap < 0.5


def test_threads_and_a_temporary_file_change_no_bit(monkeypatch):
    monkeypatch.setattr(blocks, "_BLOCK_ROWS", 300)
    frame, options = panel(3000, (50, 8)), {"leaf_rows": 500, "cluster": "f1"}
    expected = absorbing(frame, workers=1, **options)
    monkeypatch.setattr(levels, "_HELD", 50_000)
    found = absorbing(frame, workers=3, **options)
    assert found.to_dict() == expected.to_dict() and found.effects == expected.effects


def test_no_room_for_the_temporary_file_is_explained(monkeypatch):
    monkeypatch.setattr(levels, "_HELD", 0)
    monkeypatch.setattr("tempfile.tempdir", "absent")
    with pytest.raises(streamcore.StreamcoreError, match="Set TMPDIR"):
        absorbing(panel())


@pytest.mark.parametrize("p", [1, 1.5, 2, 4])
def test_a_perfect_fit_is_exact(p):
    fit = absorbing(panel(600, (30, 5), noise=0), p=p)
    assert fit.exact and fit.coefficients == pytest.approx({"a": 1, "b": 2}, rel=1e-10)
