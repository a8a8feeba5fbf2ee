"""A measure of distortion that shares no code with the package."""

import numpy as np
import pytest

from streamcore.linalg.blas import single_threaded
from streamcore.linalg.moments import moments
from streamcore.linalg.points import Points
from streamcore.reducers.contract import Request
from streamcore.reducers.purposes import PURPOSES
from streamcore.reducers.registry import reduce_rows


@pytest.fixture(autouse=True, scope="module")
def _one_thread():
    with single_threaded():
        yield


@pytest.fixture(scope="session")
def reduce():
    def run(rows, p, size, method="lewis-bss", weights=None, final=True, seed=0):
        weights = np.ones(len(rows)) if weights is None else weights
        if purpose := PURPOSES.get(method):
            request = Request(p, size, seed, final, k=2)
            return purpose.select(purpose.methods[0], Points.of(rows), weights, request)
        request = Request(p, size, seed, final)
        return reduce_rows(method, rows, weights, moments(rows, weights), request)

    return run


@pytest.fixture(scope="session")
def cost_ratios():
    def extremes(rows, chosen, p, weights=None):
        """The least and greatest ratio of costs that a random local search finds."""
        weights = np.ones(len(rows)) if weights is None else weights
        centred = rows - np.median(rows, axis=0)
        reach = np.abs(centred).max(axis=0)
        design = np.c_[np.ones(len(rows)), centred[:, reach > 0] / reach[reach > 0]]
        scaled = design * (weights / weights.max())[:, None] ** (1 / p)
        left, singular, _ = np.linalg.svd(scaled, full_matrices=False)
        points = left[:, singular > 1e-7 * singular[0]]
        growth = np.zeros(len(rows))
        growth[chosen.index] = chosen.weights / weights[chosen.index]

        def ratios(directions):
            costs = np.abs(points @ directions) ** p
            return growth @ costs / costs.sum(axis=0)

        rng, rank = np.random.default_rng(1), points.shape[1]
        found = []
        for side in (-1, 1):
            trials = np.c_[rng.standard_normal((rank, 60)), points[rng.choice(len(rows), 20)].T]
            for spread in (0.5, 0.3, 0.2, 0.1, 0.05):
                trials /= np.linalg.norm(trials, axis=0)
                best = trials[:, [np.argmax(side * ratios(trials))]]
                trials = np.c_[best, best + spread * rng.standard_normal((rank, 20))]
            found.append(ratios(best)[0])
        return tuple(found)

    return extremes


@pytest.fixture(scope="session")
def distortion(cost_ratios):
    return lambda *args, **options: np.abs(np.array(cost_ratios(*args, **options)) - 1).max()
