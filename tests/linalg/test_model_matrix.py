from dataclasses import dataclass

import numpy as np
import pytest
from scipy import sparse

from streamcore.design.labels import Label
from streamcore.design.matrix import EncodedMatrix
from streamcore.linalg.coded import CodedMatrix
from streamcore.linalg.coded_columns import CodedColumns
from streamcore.linalg.model_matrix import DenseMatrix, ModelMatrix
from streamcore.linalg.moments import moments
from streamcore.linalg.orthonormal import orthonormal_basis
from streamcore.regression.loss import Loss
from streamcore.regression.optimize.minimise import minimise
from streamcore.regression.optimize.program import LossRows, Program
from streamcore.sources.values import Coded, Values
from tests.tables import highs_loss, matrix


def basis_of(features):
    return orthonormal_basis(moments(features))


def coded(kind, values):
    codes = np.random.default_rng(0).integers([[30], [4], [9]], size=(3, 3000), dtype=np.int32)
    rows = CodedMatrix(values.T.copy(), codes, (30, 4, 9))
    cells = np.column_stack([values, *(np.eye(own.max() + 1)[own] for own in codes)])
    if kind == "coded":
        return rows, cells
    columns = np.random.default_rng(0).permutation(47)[:40]
    rows, cells = CodedColumns(rows, columns), cells[:, columns]
    if kind == "coded columns":
        return rows, cells
    basis = basis_of(cells)
    rows, cells = rows.transform(basis), basis(cells).T
    if kind == "coded, with other rows":
        return rows.take(slice(2997)).with_rows(cells[2997:]), cells
    return rows.unit_rows(), cells / np.linalg.norm(cells, axis=1)[:, None]


def implementation(kind):
    """A model matrix, and its cells worked out without it."""
    values = matrix(3000)
    if kind == "rows":
        return DenseMatrix(values), values
    if kind == "columns":
        return DenseMatrix.of_columns(values.T.copy()), values
    if kind == "encoded":
        codes = np.arange(3000, dtype=np.int32) % 3
        rows = Values(list("abcd"), values, {"t": Coded(["z", "x", "y"], codes)})
        labels = [Label("c"), Label("t", "x"), Label("t", "z")]
        return EncodedMatrix(rows, labels), np.column_stack([values[:, 2], codes == 1, codes == 0])
    return coded(kind, values)


@pytest.mark.parametrize(
    "kind",
    [
        "rows",
        "columns",
        "encoded",
        "coded",
        "coded columns",
        "coded, with other rows",
        "coded units",
    ],
)
def test_every_operation_agrees_with_the_cells(kind):
    (rows, cells), rng = implementation(kind), np.random.default_rng(0)
    right, left = rng.standard_normal((3, cells.shape[1])), rng.standard_normal((3, 3000))
    basis = basis_of(cells[:, -2:] @ rng.standard_normal((2, cells.shape[1])))
    mapped = (cells - basis.center) @ basis.matrix.T + basis.offset
    square = right.T @ right - np.eye(cells.shape[1])
    assert rows.shape == cells.shape
    for found, expected in [
        (rows.matvec(right), right @ cells.T),
        (rows.matvec(right[0]), cells @ right[0]),
        (rows.rmatvec(left), left @ cells),
        (rows.rmatvec(left[0]), left[0] @ cells),
        (rows.gram(left[0] ** 2), cells.T * left[0] ** 2 @ cells),
        (rows.quadratic_forms(), (cells**2).sum(axis=1)),
        (rows.signed_gram(left[0]), cells.T * left[0] @ cells),
        (rows.forms(square), (cells @ square * cells).sum(axis=1)),
        (
            rows.take(slice(9)).cross_gram(rows.take(slice(1, 10)), left[0, :9]),
            cells[:9].T * left[0, :9] @ cells[1:10],
        ),
        (rows.times(right).toarray(), cells @ right.T),
        (rows.transform(basis).toarray(), mapped),
        (rows.take(np.array([7, 2])).toarray(), cells[[7, 2]]),
        (rows.take(slice(5, 9)).toarray(), cells[5:9]),
    ]:
        np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-11)


@dataclass
class SparseRows(ModelMatrix):
    rows: sparse.csr_array

    @property
    def shape(self):
        return self.rows.shape

    def toarray(self, which=slice(None)):
        assert self.shape[0] < 1000, "Only the few rows that screening keeps may be made dense."
        return self.rows[which].toarray()

    def take(self, which):
        return SparseRows(self.rows[which])

    def matvec(self, vector):
        return self.rows @ vector

    def rmatvec(self, vector):
        return vector @ self.rows

    def gram(self, weights):
        return ((self.rows.T * weights) @ self.rows).toarray()

    def times(self, change):
        return SparseRows(self.rows @ sparse.csr_array(change.T))

    def quadratic_forms(self):
        return self.rows.power(2).sum(axis=1)


def test_a_quantile_program_needs_only_the_operations():
    values = matrix(3000)
    rows = SparseRows(sparse.csr_array(np.column_stack([np.ones(3000), values[:, :3]])))
    terms = LossRows(rows, np.eye(4), values[:, 3], Loss.of_quantile(0.3).times(np.ones(3000)))
    found = minimise(Program(4, (terms,)), np.zeros(4))
    assert found.objective == pytest.approx(highs_loss(values[:, :3], values[:, 3], 0.3), rel=1e-9)
