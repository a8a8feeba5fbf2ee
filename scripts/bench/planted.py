"""Tables whose low-rank answer is known, and the rivals to judge ours by. Tests use them too."""

import numpy as np
from scipy.linalg import subspace_angles
from sklearn.decomposition import PCA
from sklearn.ensemble import IsolationForest
from sklearn.metrics import average_precision_score


def degrees(one: np.ndarray, other: np.ndarray) -> float:
    """The largest angle between the spans of two sets of rows."""
    return float(np.degrees(subspace_angles(one.T, other.T).max()))


def bad_cells(
    rows: int,
    width: int = 20,
    rank: int = 3,
    share: float = 0.05,
    value: float | None = None,
    missing: float = 0.0,
    noise: float = 0.1,
    seed: int = 0,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """A table, its low-rank part, that part's axes, and marks on the bad cells.

    A bad cell is set to `value`, or else moved by up to 50. The axes do not depend on the seed.
    """
    axes, generator = (
        np.random.default_rng(99).standard_normal((rank, width)),
        np.random.default_rng(seed),
    )
    clean = generator.standard_normal((rows, rank)) @ axes
    table = clean + noise * generator.standard_normal(clean.shape)
    is_bad, is_missing = (generator.random(clean.shape) < own for own in (share, missing))
    moved = table[is_bad] + generator.uniform(-50, 50, is_bad.sum())
    table[is_bad], table[is_missing] = moved if value is None else value, np.nan
    return table, clean, axes, is_bad & ~is_missing


def principal_component_pursuit(table: np.ndarray) -> np.ndarray:
    """The low-rank part, by the inexact augmented Lagrangian method of Lin, Chen and Ma (2010).

    The weight of the sparse part is that of Candes, Li, Ma and Wright (2011).
    """
    weight, top = 1 / np.sqrt(max(table.shape)), np.linalg.norm(table, 2)
    dual, sparse = table / max(top, np.abs(table).max() / weight), np.zeros(table.shape)
    penalty, size = 1.25 / top, np.linalg.norm(table)
    while True:
        shifted = table + dual / penalty
        left, singular, right = np.linalg.svd(shifted - sparse, full_matrices=False)
        live = singular > 1 / penalty
        low = left[:, live] * (singular[live] - 1 / penalty) @ right[live]
        shifted -= low
        sparse = shifted - np.clip(shifted, -weight / penalty, weight / penalty)
        rest = table - low - sparse
        if np.linalg.norm(rest) < 1e-7 * size:
            return low
        dual, penalty = dual + penalty * rest, 1.5 * penalty


def bad_rows(clean: np.ndarray, k: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Standardise a table and move a tenth of its rows. Return it, and marks on those.

    They move along a random direction outside the first k components, and give it twice the
    variance of the k-th. So PCA takes that direction for one of its k.
    """
    generator, clean = np.random.default_rng(seed), clean[:, clean.std(axis=0) > 0]
    table = (clean - clean.mean(axis=0)) / clean.std(axis=0)
    pca, direction = PCA(k, svd_solver="full").fit(table), generator.standard_normal(table.shape[1])
    direction -= pca.components_ @ direction @ pca.components_
    is_bad = generator.random(len(table)) < 0.1
    sizes = generator.choice([-1, 1], is_bad.sum()) * generator.uniform(0.7, 1.3, is_bad.sum())
    length = np.sqrt(20 * pca.explained_variance_[-1]) / np.linalg.norm(direction)
    table[is_bad] += length * np.outer(sizes, direction)
    return table, is_bad


def rival_precisions(table: np.ndarray, is_bad: np.ndarray, k: int) -> list[float]:
    """The average precisions of PCA's distances, of its likelihoods, and of `IsolationForest`."""
    pca = PCA(k, svd_solver="full").fit(table)
    scores = (
        np.linalg.norm(table - pca.inverse_transform(pca.transform(table)), axis=1),
        -pca.score_samples(table),
        -IsolationForest(random_state=0).fit(table).score_samples(table),
    )
    return [float(average_precision_score(is_bad, own)) for own in scores]


def against_svd(rank: int, decoys: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """A matrix on which the SVD and the clipped SVD both fail in l1, and a good right factor.

    The signal lies in a few rows, so clipping removes it and finds a faint background. Single
    cells, which cost little in l1, take the SVD. There are `decoys` of both kinds.
    """
    generator = np.random.default_rng(seed)
    table, right = 0.01 * generator.standard_normal((600, 48)), np.zeros((rank, 48))
    right[:, :24] = generator.standard_normal((rank, 24))
    table[:90] += 30 * generator.standard_normal((90, rank)) @ right
    background = generator.standard_normal((600, decoys)) @ generator.standard_normal((decoys, 16))
    table[:, 24:40] += 0.1 * background
    table[100 + np.arange(decoys), 40 + np.arange(decoys)] = 2500
    return table, right


def rare_directions(seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Rows whose best subspace of 3 dimensions rests on 90 of 3,000, and that subspace.

    Its directions differ tenfold in size. Three single rows take the SVD from the smallest.
    """
    generator = np.random.default_rng(seed)
    axes = np.linalg.qr(generator.standard_normal((200, 6)))[0].T
    table = 0.001 * generator.standard_normal((3000, 200))
    sizes = np.repeat([1e4, 1e3, 1e2], 30) * generator.choice([-1, 1], 90)
    table[:90] += sizes[:, None] * np.repeat(axes[:3], 30, axis=0)
    table[90:93] += 600 * axes[3:]
    return generator.permutation(table), axes[:3]
