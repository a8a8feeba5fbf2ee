import numpy as np
import pandas as pd
import pytest

import streamcore
from tests.tables import IGNORE_WARNINGS, panel, with_dummies

pytestmark = pytest.mark.filterwarnings(IGNORE_WARNINGS)


@pytest.mark.parametrize(("cluster", "counted"), [(None, 3 + 35), ("f0", 3 + 6), ("g", 3 + 35)])
def test_least_squares_errors_are_those_of_the_dummies_without_singletons(cluster, counted):
    frame, rng = panel(900, (30, 6)), np.random.default_rng(1)
    frame = frame.assign(t=rng.choice(["no", "yes"], 900), y=frame.y * (1 + frame.a**2))
    groups, weights = rng.integers(45, size=900), rng.uniform(0.5, 2, 900)
    design = np.column_stack([frame.t == "yes", with_dummies(frame.drop(columns="t")).toarray()])
    influence = np.linalg.pinv(design * np.sqrt(weights)[:, None], 1e-10) * np.sqrt(weights)
    scores = pd.DataFrame((influence[:3] * (frame.y - design @ (influence @ frame.y)).values).T)
    correction = 900 / (900 - counted)
    if cluster:
        scores = scores.groupby(groups if cluster == "g" else frame.f0).sum()
        correction *= len(scores) / (len(scores) - 1) * 899 / 900
    alone = frame[:5].assign(f0=list("vwxyz"), g=99, w=1.0)
    table = pd.concat([frame.assign(g=groups, w=weights), alone], ignore_index=True)
    options = {"absorb": ["f0", "f1"], "cluster": cluster, "weights": "w", "standard_errors": True}
    fit = streamcore.fit(table, "y", ["t", "a", "b"], p=2, **options)
    np.testing.assert_allclose(list(fit.coefficients.values()), influence[:3] @ frame.y, 1e-10)
    expected = np.sqrt((scores**2).sum() * correction)
    np.testing.assert_allclose(list(fit.standard_errors.values()), expected, 1e-7)
    assert fit.clusters == (len(scores) if cluster else None)


@pytest.mark.parametrize(
    ("options", "levels"),
    [
        ({"quantile": 0.5}, 200),
        ({"quantile": 0.2}, 10),
        ({"quantile": 0.5, "cluster": "unit"}, 60),
        ({"p": 1.4}, 100),
    ],
)
def test_errors_match_the_spread_of_the_estimates(options, levels):
    found = []
    for seed in range(60):
        rng, unit = np.random.default_rng(seed), np.arange(1400) % levels
        x, effects = rng.uniform(-1, 1, 1400), rng.normal(size=levels)
        slopes = 1 + 0.7 * rng.normal(size=levels) * ("cluster" in options)
        y = slopes[unit] * x + effects[unit] + (0.5 + x**2) * rng.normal(size=1400)
        table = {"x": x + effects[unit], "unit": unit, "y": y}
        fit = streamcore.fit(table, "y", absorb="unit", standard_errors=True, workers=1, **options)
        found.append([fit.coefficients["x"], fit.standard_errors["x"]])
    estimates, errors = np.transpose(found)
    assert 0.78 < np.median(errors) / estimates.std() < 1.28
