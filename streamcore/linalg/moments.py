"""Exact, mergeable first and second moments of weighted rows.

For rows x with weights w and weighted mean m, the factor R satisfies
``R'R = sum w (x - m)(x - m)'``. Keeping R rather than R'R keeps least squares accurate to
the condition number instead of its square, and centring keeps columns far from zero accurate.
R is triangular, as in a QR decomposition, unless it comes straight from coded rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamcore.linalg.coded import CodedMatrix
from streamcore.linalg.coded_columns import CodedColumns
from streamcore.linalg.dummies import factor_dummies
from streamcore.linalg.model_matrix import DenseMatrix, ModelMatrix, as_matrix
from streamcore.linalg.rows import LONG_STRIP, STRIP, Floats, Index, inner_products, strips

# Cholesky loses as many digits as the Gram matrix's condition number has.
_CHOLESKY_CONDITION = 1e3
_STACK_CELLS = 2_000_000


@dataclass(frozen=True, eq=False)
class Moments:
    """The total weight, the (d,) mean and the centred factor of some rows, of d columns.

    Where the factor would be too large to keep, it has no rows.
    """

    weight: float
    mean: Floats
    factor: Floats

    @property
    def has_factor(self) -> bool:
        """Whether the second moments are known."""
        return len(self.factor) > 0 or not len(self.mean)

    def select(self, columns: Sequence[int] | Index) -> "Moments":
        """Return the moments of some of the columns, in the order given."""
        index = np.asarray(columns, dtype=np.intp)
        return Moments(self.weight, self.mean[index], qr_r(self.factor[:, index]))

    def weighing(self, weight: float) -> "Moments":
        """Return the moments of the same rows, with their weights scaled to another total."""
        return (
            Moments(weight, self.mean, self.factor * np.sqrt(weight / self.weight))
            if self.weight
            else self
        )

    def widen(self, positions: Index, width: int) -> "Moments":
        """Place the columns at sorted `positions` among `width` that are otherwise zero."""
        if width == len(positions):
            return self
        mean, factor = np.zeros(width), np.zeros((len(self.factor), width))
        mean[positions], factor[:, positions] = self.mean, self.factor
        return Moments(self.weight, mean, factor)


def qr_r(matrix: Floats) -> Floats:
    """Return the (d, d) R factor of the QR decomposition of an (n, d) array, for any n."""
    width = matrix.shape[1]
    square = np.zeros((width, width))
    if matrix.size:
        factor = np.linalg.qr(matrix, mode="r")
        square[: len(factor)] = factor
    return square


def moments(rows: ModelMatrix | Floats, weights: Floats | None = None) -> Moments:
    """Measure the moments of (n, d) rows. The (n,) weights are positive, or all 1 when None."""
    rows = as_matrix(rows)
    count, width = rows.shape
    if count == 0:
        return Moments(0.0, np.zeros(width), np.zeros((width, width)))
    coded = rows.for_moments()
    if isinstance(coded, CodedColumns) and (found := _by_codes(coded.rows, weights)):
        return Moments(found.weight, found.mean[coded.columns], found.factor[:, coded.columns])
    shift = _shift(rows)
    factor = _by_cholesky(rows, weights, shift)
    if factor is None:
        factor = _by_householder(rows, weights, shift)
    weight = float(count if weights is None else weights.sum())
    return Moments(weight, shift + factor[0, 1:] / factor[0, 0], factor[1:, 1:].copy())


def first_moments(matrix: Any, weights: Floats) -> Moments:
    """Measure only the weight and the mean of an (n, d) array or model matrix."""
    shares = weights / ((total := float(weights.sum())) or 1)
    mean = matrix.rmatvec(shares) if isinstance(matrix, ModelMatrix) else matrix.T @ shares
    return Moments(total, mean, np.empty((0, matrix.shape[1])))


def merge(parts: Sequence[Moments]) -> Moments:
    """Return the moments of the union of disjoint sets of rows."""
    live = [part for part in parts if part.weight > 0]
    if not all(part.has_factor for part in live or parts):
        means, shares = np.array([p.mean for p in parts]), np.array([p.weight for p in parts])
        return first_moments(means, shares)
    if len(live) <= 1:
        only = (live or parts)[0]
        return Moments(only.weight, only.mean, qr_r(only.factor))
    weights = np.array([part.weight for part in live])
    origin = live[int(weights.argmax())].mean
    offsets = np.array([part.mean - origin for part in live])
    mean_offset = weights @ offsets / weights.sum()
    between = np.sqrt(weights)[:, None] * (offsets - mean_offset)
    # Large factors are taken two at a time, so that no more are ever copied.
    factor, step = between[:0], max(_STACK_CELLS // max(len(origin), 1) ** 2, 1)
    for start in range(0, len(live), step):
        some = [part.factor for part in live[start : start + step]]
        if start + step >= len(live):
            some.append(between)
        factor = np.vstack([factor, *some])
        factor = qr_r(factor) if start or step > 1 else factor
    return Moments(float(weights.sum()), origin + mean_offset, factor)


def _shift(rows: ModelMatrix) -> Floats:
    """Return a typical value of each column, less which a constant column is exactly zero."""
    count = rows.shape[0]
    sample = np.sort(rows.toarray(np.arange(0, count, max(1, count // 127))), axis=0)
    # Where a column straddles zero, a shift would save no digits.
    quarter = len(sample) // 4
    straddles = (sample[quarter] < 0) & (sample[-1 - quarter] > 0)
    return np.where(straddles, 0.0, sample[len(sample) // 2])


def _by_codes(rows: CodedMatrix, weights: Floats | None) -> Moments | None:
    """Factor the dummies from their Gram matrix, and the numbers from what the dummies leave.

    Those residuals are worked out row by row, so the numbers lose no more digits than in a QR
    decomposition. Return None if the weights leave the dummies too near to dependent.
    """
    k, count = len(rows.numbers), rows.shape[0]
    dummies = replace(rows, numbers=rows.numbers[:0])
    if (found := factor_dummies(dummies, weights)) is None:
        return None
    shift = _shift(DenseMatrix(rows.numbers.T))
    left, fit = rows.numbers - shift[:, None], np.zeros((k, dummies.shape[1]))
    for _ in range(2 if k else 0):
        step = found.solve(dummies.rmatvec(left if weights is None else left * weights))
        left -= dummies.matvec(step)
        fit += step
    rest = moments(DenseMatrix.of_columns(left), weights).factor if k else np.empty((0, 0))
    factor = np.block([[found.root @ fit.T, found.root], [rest, np.zeros((k, fit.shape[1]))]])
    # The dummies of one factor add up to the column of ones, which centring takes out.
    ones = factor[:, rows.spans[int(np.argmax(rows.sizes))]].sum(axis=1)
    mean = ones @ factor / (ones @ ones)
    factor -= np.outer(ones, mean)
    constant = k + np.flatnonzero(found.counts == count)
    mean[:k] += shift
    mean[constant], factor[:, constant] = 1, 0
    return Moments(float(count if weights is None else weights.sum()), mean, factor)


def _by_cholesky(rows: ModelMatrix, weights: Floats | None, shift: Floats) -> Floats | None:
    """Factor ``[1, x - shift]`` from its Gram matrix, unless that would cost accuracy."""
    count, width = rows.shape
    total = np.zeros((width + 1, width + 1))
    tiled = buffer = ones = np.empty(0)
    moved = bool(weights is not None or shift.any())
    with np.errstate(over="ignore", invalid="ignore"):
        for strip in strips(count, width, LONG_STRIP):
            block = rows.toarray(strip)
            if len(block) != len(ones):
                # NumPy subtracts equal shapes several times faster than it broadcasts short rows.
                tiled, ones = np.tile(shift, (len(block) * moved, 1)), np.ones(len(block))
                buffer = np.empty_like(tiled)
            centred = np.subtract(block, tiled, out=buffer) if moved else block
            root = ones
            if weights is not None:
                root = np.sqrt(weights[strip])
                centred *= root[:, None]
            total[0, 0] += root @ root
            total[1:, 0] += root @ centred
            total[1:, 1:] += inner_products(centred)
    if not np.isfinite(total).all() or total.diagonal().min() < 1e-250:
        return None
    scale = np.sqrt(total.diagonal())
    total = total / scale / scale[:, None]
    spectrum = np.linalg.eigvalsh(total)
    if spectrum[0] * _CHOLESKY_CONDITION < spectrum[-1]:
        return None
    return np.linalg.cholesky(total).T * scale


def _by_householder(rows: ModelMatrix, weights: Floats | None, shift: Floats) -> Floats:
    """Factor ``[1, x - shift]`` strip by strip, stacking each under the factor so far."""
    count, width = rows.shape
    factor = np.zeros((width + 1, width + 1))
    # A strip much shorter than the factor would spend its time on the factor.
    for strip in strips(count, width, max(STRIP, 2 * width**2)):
        block = np.empty((strip.stop - strip.start + width + 1, width + 1), order="F")
        block[: width + 1] = factor
        fresh = block[width + 1 :]
        fresh[:, 0] = 1
        np.subtract(rows.toarray(strip), shift, out=fresh[:, 1:])
        if weights is not None:
            fresh *= np.sqrt(weights[strip])[:, None]
        factor = qr_r(block)
    return factor
