import numpy as np

from streamcore.design.labels import labels_of
from streamcore.design.matrix import EncodedMatrix
from streamcore.linalg.moments import moments
from streamcore.sources.values import Coded, Values


def test_nested_text_columns_of_many_rows_stay_exactly_dependent():
    rng, count = np.random.default_rng(0), 1_000_000
    region, size = rng.integers(4, size=count, dtype="i4"), rng.integers(2, size=count, dtype="i4")
    codes = {"region": region, "size": size, "both": 2 * region + size}
    texts = {name: Coded(list("abcdefgh"[: own.max() + 1]), own) for name, own in codes.items()}
    values = Values(["x"], rng.uniform(0, 45, (count, 1)), texts)
    factor = moments(EncodedMatrix(values, labels_of(values, ["x", *texts]))).factor
    sizes = np.linalg.svd(factor[:, 1:], compute_uv=False)
    # Eight cells, less the constant, span all 14 dummies.
    assert sizes[6] > 0.1 * sizes[0] and sizes[7] < 2e-15 * sizes[0]
