from itertools import pairwise

import numpy as np
import pytest

from streamcore.linalg.model_matrix import DenseMatrix
from streamcore.linalg.systematic import golden_ratio_order
from streamcore.reducers.barrier import FirstFeasible, barrier_steps
from streamcore.reducers.herding import Herding


class Idle:
    """Proposes nothing, which leaves the one-row steps of the original method."""

    def propose(self, prices, count):
        return np.empty(0, dtype=np.intp)

    def accept(self, rows, weights):
        pass


@pytest.mark.parametrize("chooser", ["cursor", "herding", "idle"])
@pytest.mark.parametrize("kept_share", [0, 0.6])
@pytest.mark.parametrize(("rank", "count"), [(1, 10), (6, 24), (6, 400), (15, 600)])
def test_potentials_never_rise_and_the_spectrum_ends_between_the_barriers(
    chooser, kept_share, rank, count
):
    rng = np.random.default_rng(0)
    points = rng.standard_t(3, (3000, rank))
    kept = np.diag(np.linspace(0, kept_share, rank))
    vectors = np.sqrt(np.eye(rank) - kept) @ np.linalg.qr(points)[0].T * np.sqrt(3000)
    choosers = {
        "cursor": FirstFeasible(golden_ratio_order(3000)),
        "herding": Herding(vectors / np.linalg.norm(vectors, axis=0), np.full(3000, 1 / 3000)),
        "idle": Idle(),
    }

    total, potentials, taken = np.zeros((rank, rank)), [], set()
    for step in barrier_steps(DenseMatrix(vectors.T), kept, count, choosers[chooser]):
        assert (step.weights > 0).all()
        taken.update(step.rows.tolist())
        for row, weight in zip(step.rows, step.weights, strict=True):
            total += weight * (kept + np.outer(vectors[:, row], vectors[:, row]))
        spectrum, lower, upper = np.linalg.eigvalsh(total), step.barrier.lower, step.barrier.upper
        assert lower < spectrum[0] and spectrum[-1] < upper
        potentials.append([(1 / (spectrum - lower)).sum(), (1 / (upper - spectrum)).sum()])

    for before, after in pairwise(np.array(potentials)):
        assert (after <= before * (1 + 1e-10)).all()
    assert len(taken) <= count
    if count >= 40 * rank:
        assert lower > 0
