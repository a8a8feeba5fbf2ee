"""How often the test of equal slopes rejects, and bands cover, where the truth is known."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from scipy import stats

import streamcore
from bench.harness import Bench
from bench.page import table

_TAUS = np.arange(1, 20) / 20
_NOISES = {"normal": stats.norm(), "Student, 3": stats.t(3), "lognormal": stats.lognorm(0.7)}
# The rows, the noise, and the rows of a cluster.
_CASES = [
    (500, "normal", 1),
    (2_000, "Student, 3", 1),
    (2_000, "lognormal", 1),
    (10_000, "normal", 1),
    (4_000, "normal", 10),
]


def run(bench: Bench) -> str:
    """Return the section."""
    count, rows = bench.pick(1_000, 30), []
    with ProcessPoolExecutor() as pool:
        for case in _CASES:
            found = np.mean(list(pool.map(partial(_trial, *case), range(count), chunksize=10)), 0)
            size, noise, cluster = case
            name = f"{size:,}, {noise}" + f", in clusters of {cluster}" * (cluster > 1)
            rows.append([name, *(f"{share:.1%}" for share in found)])
    return (
        f"{count:,} seeded tables of each kind, with two features. The test is at 5%, in tables "
        "with equal slopes, over 3 quantiles from 0.25 to 0.75 and over 9 from 0.1 to 0.9. Bands "
        "are at 95% over 19 quantiles, from 500 draws, in tables whose noise widens with one "
        "feature. A band covers if it holds the true coefficient at all 19; the last column is "
        "that of the plain intervals.\n\n"
        + table(["rows, noise", "rejects, 3", "rejects, 9", "bands cover", "intervals cover"], rows)
    )


def _trial(size: int, noise: str, cluster: int, seed: int) -> list[float]:
    generator, groups = np.random.default_rng([seed, size]), np.arange(size) // cluster
    x, z = generator.uniform(0, 2, size)[groups], generator.normal(size=size)
    normal = (generator.normal(size=size) + generator.normal(size=size)[groups]) / np.sqrt(2)
    errors = _NOISES[noise].ppf(stats.norm.cdf(normal))
    fit = partial(
        streamcore.fit,
        target="y",
        cluster="g" if cluster > 1 else None,
        features=["x", "z"],
        workers=1,
    )
    with warnings.catch_warnings(action="ignore"):
        rows = {"x": x, "z": z, "g": groups, "y": 1 + x - z + errors}
        tests = [
            fit(rows, quantile=taus, test="equal slopes") for taus in (_TAUS[4:15:5], _TAUS[1::2])
        ]
        fits = fit(
            rows | {"y": 1 + x - z + errors * (1 + x / 2)}, quantile=_TAUS, bootstrap=500, seed=seed
        )
    shifts = _NOISES[noise].ppf(_TAUS)
    truth = np.column_stack([1 + shifts, 1 + shifts / 2, -np.ones(len(shifts))])
    shares = []
    for key in ("bands", "intervals"):
        ends = np.array(
            [[own or [-np.inf, np.inf] for own in getattr(one, key).values()] for one in fits]
        )
        shares.append(((ends[..., 0] <= truth) & (truth <= ends[..., 1])).all(axis=0).mean())
    return [*(one.tests[0]["p_value"] < 0.05 for one in tests), *shares]
