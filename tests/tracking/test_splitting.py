"""The inequality and the sums that every tracked proof rests on, checked row by row."""

import numpy as np
import pytest

from streamcore.design.rows import Rows
from streamcore.regression.loss import Loss
from streamcore.sources.values import Coded, Values
from streamcore.tracking.packing import get_segment, put_segment
from streamcore.tracking.segments import Segment
from streamcore.tracking.splitting import Sizing, split_segment
from tests.tables import pinball

FITS = [(0, Loss.of_quantile(0.3))]


def segment_of(kind, count=6000):
    rng = np.random.default_rng(0)
    a, b = rng.standard_t(3, (2, count))
    numbers = {
        "dependent": [a, b, a + b],
        "constant": [a, np.full(count, 0.1), np.zeros(count)],
        "far from zero": [1.7e12 + 1e6 * a, 2000 + b, (2000 + b) ** 2],
        "one huge row": [np.append(a[1:], 1e9), b * 1e-8],
        "few values": [np.sign(a), np.sign(b)],
    }.get(kind, [a, b])
    y = np.round(3 * a) if kind == "few values" else a + rng.standard_t(3, count)
    levels = 60 if kind == "many levels" else 3
    codes = (levels * rng.random(count) ** 4).astype(np.int32)
    names = [f"x{j}" for j in range(len(numbers))]
    text = {"t": Coded([f"L{j:02d}" for j in range(levels)], codes)}
    values = Values([*names, "y"], np.column_stack([*numbers, y]), text)
    weights = rng.lognormal(0, 2, count) if kind == "weighted" else np.ones(count)
    return Segment.of(Rows(values, weights), [*names, "t", "y"], 1)


def written_out(segment, rows):
    table = rows.encode(segment.tally.labels).matrix.toarray()
    return np.column_stack([np.ones(len(table)), table[:, :-1]]), table[:, -1]


KINDS = ["plain", "dependent", "constant", "far from zero", "one huge row", "many levels"]


@pytest.mark.parametrize("kind", [*KINDS, "weighted"])
def test_no_move_changes_a_fitted_value_by_more_than_its_length_times_the_reach(kind):
    segment, rng = segment_of(kind), np.random.default_rng(1)
    design, metric = written_out(segment, segment.rows)[0], segment.metric
    lengths, zero = metric.lengths(metric.encode(segment.rows)[0]), np.zeros(design.shape[1])
    # The worst move for a row is the one that fits that row alone.
    root = np.sqrt(segment.rows.weights)[:, None]
    worst = np.linalg.pinv(design * root / np.abs(design).max(axis=0, initial=1e-300)).T[::50]
    moves = np.vstack([worst, rng.standard_normal((50, len(zero)))])
    moves /= np.abs(design).max(axis=0, initial=1e-9)
    shares = [np.max(np.abs(design @ m) / lengths) / metric.reach(zero, m) for m in moves]
    assert max(shares) <= 1
    assert kind == "far from zero" or max(shares) > 0.95


@pytest.mark.parametrize("kind", ["plain", "many levels", "weighted", "few values"])
@pytest.mark.parametrize("is_narrowed", [False, True])
def test_each_ring_and_its_sums_give_the_whole_loss_within_its_radius(kind, is_narrowed):
    whole, rng = segment_of(kind, 40_000), np.random.default_rng(2)
    design, y = written_out(whole, whole.rows)
    centre = np.linalg.lstsq(design, y)[0]
    segment = split_segment(whole, FITS, [centre], Sizing(10**6, 5, wide=0.4 * is_narrowed))
    if is_narrowed:
        centre = centre + np.eye(len(centre))[0] * 0.01
        segment = split_segment(segment, FITS, [centre], Sizing(10**6, 5))
    objects = {}
    name = put_segment(segment, lambda data: objects.setdefault(data, data).hex())
    segment = get_segment(name, bytes.fromhex)
    (band,), metric = segment.bands, segment.metric
    np.testing.assert_array_equal(band.centre, centre)
    assert sum(ring.count for ring in band.rings) < 0.075 * len(y)
    assert len(band.rings) > 1 or kind == "few values"
    for level, radius in enumerate(np.minimum(band.radii, 50)):
        move = rng.standard_normal(len(centre))
        beta = centre + 0.99 * radius * move / metric.reach(0 * move, move)
        total = band.beyond[level, 0] - band.beyond[level, 1:] @ metric.gamma(beta - centre)
        for rows in (ring.load().weighted for ring in band.rings[: level + 1]):
            own, target = written_out(segment, rows)
            total += pinball(target - own @ beta, 0.3, rows.weights)
        assert total == pytest.approx(pinball(y - design @ beta, 0.3, whole.rows.weights), 1e-11)
