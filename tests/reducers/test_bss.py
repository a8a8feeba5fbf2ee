"""The spectrum is between the barriers for any rows, and for any proposal."""

from itertools import pairwise

import numpy as np
import pytest
import scipy.linalg

from streamcore.linalg.lewis import lewis_form
from streamcore.linalg.model_matrix import DenseMatrix
from streamcore.linalg.moments import moments
from streamcore.linalg.orthonormal import orthonormal_basis
from streamcore.reducers import balancing, lewis_bss
from streamcore.reducers.bss import bss_steps, within_barriers


def spectrum(rows, index, weights):
    """The coreset's second moments over those of all rows, with no code of the package."""
    design = np.c_[np.ones(len(rows)), rows]
    return scipy.linalg.eigvalsh((design[index].T * weights) @ design[index], design.T @ design)


def is_between_barriers(values, size):
    epsilon = np.sqrt(len(values) / size)
    return (1 - epsilon) ** 2 <= values[0] and values[-1] <= (1 + epsilon) ** 2


def hidden_groups(groups=40, count=6000, seed=0):
    """Groups of equal size, turned so that no column shows them and no sort can find them."""
    rng = np.random.default_rng(seed)
    rows = np.eye(groups)[rng.integers(groups, size=count)] + rng.normal(0, 0.01, (count, groups))
    return rows[:, 1:] @ np.linalg.qr(rng.standard_normal((groups - 1, groups - 1)))[0]


@pytest.mark.parametrize("queue", [np.arange(3000), np.zeros(1, int)], ids=["all", "one row"])
@pytest.mark.parametrize(("rank", "count"), [(1, 10), (6, 24), (6, 400), (15, 600)])
def test_potentials_never_rise_and_the_barriers_end_where_bss_says(queue, rank, count):
    vectors = np.linalg.qr(np.random.default_rng(0).standard_t(3, (3000, rank)))[0] * np.sqrt(3000)
    total, potentials, taken = np.zeros((rank, rank)), [], 0
    for step in bss_steps(DenseMatrix(vectors), queue, count):
        assert (step.weights > 0).all()
        taken += len(step.rows)
        total += (vectors[step.rows].T * step.weights) @ vectors[step.rows]
        values = np.linalg.eigvalsh(total)
        assert step.lower < values[0] and values[-1] < step.upper
        potentials.append([(1 / (values - step.lower)).sum(), (1 / (step.upper - values)).sum()])
    for before, after in pairwise(np.array(potentials)):
        assert (after <= before * (1 + 1e-10)).all()
    assert taken == count
    root = np.sqrt(count / rank)
    assert step.upper / step.lower == pytest.approx(((root + 1) / (root - 1)) ** 2)


@pytest.mark.parametrize("per_column", [4, 10, 30])
def test_a_proposal_that_misses_some_groups_is_refused(per_column):
    rows, size = hidden_groups(), 40 * per_column
    form = lewis_form(rows, np.ones(6000), 2, orthonormal_basis(moments(rows)))
    proposed, mass = np.sort(np.argsort(rows[:, 0])[:size]), np.full(size, 40 / size)
    assert spectrum(rows, proposed, mass / form.mass[proposed])[0] < 0.01
    index, mass = within_barriers(form, proposed, mass, size)
    assert len(index) <= size
    assert is_between_barriers(spectrum(rows, index, mass / form.mass[index]), size)


@pytest.mark.parametrize("final", [False, True])
@pytest.mark.parametrize("per_column", [4, 10])
def test_selection_fails_on_hidden_groups_without_the_barriers(
    reduce, monkeypatch, per_column, final
):
    rows, size = hidden_groups(), 40 * per_column

    def found():
        chosen = reduce(rows, 2, size, final=final)
        return spectrum(rows, chosen.index, chosen.weights)

    with_both = found()
    barriers = balancing.Barriers
    monkeypatch.setattr(balancing, "Barriers", lambda *given: barriers(*given[:-1], 0.0))
    monkeypatch.setattr(balancing, "_DISTRIBUTION_WEIGHT", 0.0)
    monkeypatch.setattr(lewis_bss, "calibrate_rows", lambda form, index, mass, fixed: mass)
    with_the_steps = found()
    monkeypatch.setattr(lewis_bss, "within_barriers", lambda form, index, mass, _: (index, mass))
    without = found()
    assert is_between_barriers(with_both, size) and is_between_barriers(with_the_steps, size)
    assert not is_between_barriers(without, size)
    assert np.abs(with_both - 1).max() < 0.5 * np.abs(without - 1).max()


@pytest.mark.parametrize("seed", range(12))
def test_any_rows_end_between_the_barriers(reduce, seed):
    rng = np.random.default_rng(seed)
    width, count = rng.integers(1, 25), rng.integers(200, 3000)
    rows = rng.standard_t(rng.choice([1, 3, 30]), (count, width))
    rows *= rng.random((count, width)) < rng.choice([0.05, 0.5, 1])
    size = min(int(rng.integers(4, 30) * (width + 1)), count - 1)
    chosen = reduce(rows, 2, size, final=bool(seed % 2))
    assert is_between_barriers(spectrum(rows, chosen.index, chosen.weights), size)
