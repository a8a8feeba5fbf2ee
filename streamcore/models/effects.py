"""The absorbed effects of a fit."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from streamcore.linalg.rows import Floats, Index
from streamcore.sources import arrow


@dataclass(frozen=True, eq=False)
class Effects:
    """For each absorbed column, the effect, the rows and the component of each level.

    Effects of one column can be compared within a component. `spanned` leads from a column that
    adds nothing to the one whose levels are nested in its own.
    """

    values: Mapping[str, Floats]
    rows: Mapping[str, Index]
    components: Mapping[str, Index]
    spanned: Mapping[str, str]

    def typical(self) -> float:
        """Return the size of a typical row's effects together, with the sign of their mean."""
        each = [(values, self.rows[name]) for name, values in self.values.items()]
        size = sum(np.sqrt(np.average(values**2, weights=counts)) for values, counts in each)
        return float(np.copysign(size, sum(np.average(v, weights=counts) for v, counts in each)))

    def summary(self) -> dict[str, dict[str, Any]]:
        """Return `Fit.absorbed`."""
        return {
            name: {
                "levels": len(rows),
                "singletons": int(np.count_nonzero(rows == 1)),
                "components": int(self.components[name].max()) + 1,
                "spanned_by": self.spanned.get(name),
            }
            for name, rows in self.rows.items()
        }


def effects_table(
    levels: Mapping[str, Sequence[str]], outputs: Sequence[str], fits: Sequence[Effects]
) -> pa.Table:
    """Return a row for each level, with a column for each fit, named as its prediction is."""
    titles = [re.sub("prediction$", "effect", name) for name in outputs]
    first, tables = fits[0], []
    for name, rows in first.rows.items():
        columns = {
            "column": arrow.from_texts([name]).take(arrow.from_numpy(0 * rows)),
            "level": arrow.from_texts(levels[name]),
            "rows": arrow.from_numpy(rows),
            "component": arrow.from_numpy(first.components[name].astype(np.int64)),
            **{
                title: arrow.from_numpy(fit.values[name])
                for title, fit in zip(titles, fits, strict=True)
            },
        }
        tables.append(pa.Table.from_arrays(list(columns.values()), list(columns)))
    return pa.concat_tables(tables)
