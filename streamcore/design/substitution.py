"""Replace numeric columns by combinations of encoded ones, in compensated arithmetic."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from streamcore.design.labels import Label
from streamcore.linalg.compensated import compensated_dot
from streamcore.linalg.rows import Floats, strips
from streamcore.sources.columns import Columns
from streamcore.sources.values import Values

# A strip's dozen vectors fit in a core's cache.
_VECTORS = 6


@dataclass(frozen=True, eq=False)
class Combination:
    """A constant, plus a multiple of each of some encoded columns."""

    constant: float
    multiples: Mapping[Label, float]

    def __call__(self, values: Values) -> Floats:
        """Return its (n,) values, each correct to its last digit or so."""
        result = np.empty(len(values))
        for run in strips(len(values), _VECTORS):
            result[run] = compensated_dot(self._terms(values.take(run)), len(result[run]))
        return result

    def _terms(self, values: Values) -> Iterator[tuple[float, Floats]]:
        yield 1, np.array(self.constant)
        for name, column in zip(values.names, values.columns, strict=True):
            if multiple := self.multiples.get(Label(name)):
                yield multiple, column.copy()
        for name, text in values.texts.items():
            by_level = [self.multiples.get(Label(name, level), 0.0) for level in text.levels]
            if any(by_level):
                yield 1, np.array(by_level)[text.codes]


def substitute(values: Values, columns: Mapping[str, Combination]) -> Values:
    """Give some numeric columns new values, each a combination of the old ones."""
    if not columns:
        return values
    each = zip(values.names, values.columns, strict=True)
    vectors = [columns[name](values) if name in columns else old for name, old in each]
    return replace(values, held=Columns.of_vectors(vectors, len(values)))
