"""The default limit passes a year of real storms, and stops any day in the wrong unit."""

import numpy as np
import pytest

import streamcore
from streamcore.api import demo
from streamcore.jobs.deviation import LIMIT, deviation


@pytest.mark.parametrize("features", [["dep_delay", "distance", "air_time"], ["hour", "origin"]])
def test_no_storm_of_the_flights_passes_the_limit_and_every_day_times_60_does(features):
    frame = demo.flights().to_pandas()
    # The rows are in order of time, and a day has 922 on average.
    frame["day"] = np.arange(len(frame)) // 922
    frame = frame.dropna()
    model = streamcore.fit(frame[frame.day < 20], "arr_delay", features, quantile=[0.1, 0.5, 0.9])
    wrong = frame.assign(arr_delay=60 * frame.arr_delay, dep_delay=60 * frame.dep_delay)
    usual, bad = (
        [
            [fit["mean_loss"] for fit in day["fits"]]
            for day in streamcore.score(model, rows, by="day").groups
        ]
        for rows in (frame, wrong)
    )
    found = [deviation(usual[day], 900, usual[:day], [1] * 3) for day in range(1, len(usual))]
    assert max(one.ratio for one in found) > 3 and max(one.size for one in found) < LIMIT
    assert all(deviation(bad[day], 900, usual[:day], [1] * 3).size > LIMIT for day in range(1, 365))


def test_the_scale_is_learned_and_one_wild_day_does_not_widen_it():
    rng = np.random.default_rng(0)
    steady, stormy = (np.exp(rng.normal(0, size, (60, 1))).tolist() for size in (0.01, 0.5))
    assert deviation([4], 10**5, stormy, [1]).size < LIMIT < deviation([4], 10**5, steady, [1]).size
    assert deviation([4], 10**5, [*steady, [1e6]], [1]).size > LIMIT
    assert deviation([4], 5, steady, [1]).size < LIMIT < deviation([0], 10**5, steady, [1]).size
