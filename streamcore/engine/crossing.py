"""The rows at which two quantile fits cross, or come closest to it."""

from dataclasses import dataclass

import numpy as np

from streamcore.design.rows import Rows
from streamcore.engine.question import Model
from streamcore.linalg.aggregation import Aggregation
from streamcore.linalg.model_matrix import ALL
from streamcore.linalg.rows import Floats, strips
from streamcore.regression.coordinates import nonzero_norms

_STRIP_CELLS = 700_000


@dataclass(frozen=True, eq=False)
class NearestCrossings(Aggregation[Rows, Floats, Floats]):
    """Up to `size` unit rows u in a model's coordinates, as (r, size), of least ``u . difference``.

    `difference` is (r,): the point of the higher quantile less that of the lower.
    """

    model: Model
    difference: Floats
    size: int

    def chunk(self, rows: Rows) -> Floats:
        """Choose among the rows of one leaf."""
        features, found = (
            rows.encode(self.model.coding.features).matrix,
            self.difference[:, None][:, :0],
        )
        for run in strips(len(rows), features.cells, _STRIP_CELLS):
            matrix = self.model.coordinates.transform(features.take(run))
            gaps = matrix.matvec(self.difference) / (matrix.lengths + 1e-100)
            columns = matrix.take(ALL).toarray(np.argsort(gaps, kind="stable")[: 4 * self.size]).T
            found = self.combine(found, columns / nonzero_norms(columns))
        return found

    def combine(self, first: Floats, second: Floats) -> Floats:
        """Choose among the rows of two choices."""
        return self.choose(np.hstack([first, second]))

    def choose(self, units: Floats) -> Floats:
        """Choose distinct columns of (r, m) `units`. A row of zeros constrains nothing."""
        units = np.unique(units[:, units.any(axis=0)], axis=1)
        return units[:, np.argsort(self.difference @ units, kind="stable")[: self.size]]
