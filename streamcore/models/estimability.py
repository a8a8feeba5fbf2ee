"""Find the rows whose prediction a fit does not determine, and say why."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from streamcore.design.matrix import EncodedMatrix
from streamcore.design.terms import Terms
from streamcore.errors import listing
from streamcore.linalg.rows import Floats, Index, strips
from streamcore.regression.relations import OF_SIZE, Relation
from streamcore.sources.values import Values


@dataclass(frozen=True, eq=False)
class Estimability:
    """The m relations that hold among some terms in every fitted row."""

    terms: Terms
    relations: Sequence[Relation]

    def broken(self, values: Values, levels: dict[str, Index]) -> Index:
        """Return the first relation that each row breaks, or -1. It has these absorbed `levels`."""
        matrix, first = EncodedMatrix(values, self.terms.labels), int(self.terms.intercept)
        slopes, constants = self._vectors[first:], self._vectors[:first].sum(axis=0)
        tolerances = np.array([one.tolerance for one in self.relations])
        found = np.empty(len(values), np.intp)
        for strip in strips(len(values), matrix.cells + len(self.relations)):
            rows = matrix.dense_or_sparse(strip)
            sums = _dense(rows @ slopes) + constants
            sizes = _dense(abs(rows) @ abs(slopes)) + np.abs(constants)
            for j, relation in enumerate(self.relations):
                for name, effects in relation.effects.items():
                    sums[:, j] += (own := effects[levels[name][strip]])
                    sizes[:, j] += np.abs(own)
            is_broken = np.abs(sums) > tolerances + OF_SIZE * sizes
            found[strip] = np.where(is_broken.any(axis=1), is_broken.argmax(axis=1), -1)
        return found

    def cause(self, number: int, row: Values) -> str:
        """Say how one row breaks a relation."""
        relation, terms, first = self.relations[number], self.terms, int(self.terms.intercept)
        labels = [terms.labels[j - first] for j in relation.columns if j >= first]
        texts = ((name, row.texts[name]) for name in relation.effects)
        levels = [f"{name}={text.levels[text.codes[0]]}" for name, text in texts]
        if not labels:
            return f"{listing(levels)}, whose effects no fitted rows connect"
        each = zip(labels, EncodedMatrix(row, labels).toarray()[0].tolist(), strict=True)
        cells = listing(f"{label} = {value:.15g}" for label, value in each)
        if levels:
            return f"{cells} beside {listing(levels)}, which the fitted rows cannot tell apart"
        if len(labels) > 1:
            return f"{cells}, which breaks a linear dependence that every fitted row has"
        usual = 0.0 - relation.multiples[:-1].sum() / relation.multiples[-1]
        return f"{cells}, where every fitted row has {usual:.15g}"

    def check(self) -> None:
        """Raise a ValueError if it was read from a file whose relations do not suit its terms."""
        sizes = {name: (len(own),) for name, own in (self.terms.absorbed or {}).items()}
        effects = [pair for one in self.relations for pair in one.effects.items()]
        numbers = [self._vectors.data, [one.tolerance for one in self.relations]]
        if any(own.shape != sizes.get(name) for name, own in effects) or not all(
            np.isfinite(own).all() for own in (*numbers, *(own for _, own in effects))
        ):
            raise ValueError("a number of a relation is missing")

    @cached_property
    def _vectors(self) -> Any:
        """The sparse (d, m) multiples of the coefficients' columns."""
        from scipy import sparse

        relations = self.relations
        ends = np.cumsum([0, *(len(one.columns) for one in relations)])
        columns = np.array([j for one in relations for j in one.columns], np.intp)
        parts = np.concatenate([one.multiples for one in relations]), columns, ends
        vectors = sparse.csc_array(parts, (len(self.terms.names), len(relations)))
        vectors.check_format(full_check=True)
        return vectors.tocsr()


def _dense(product: Any) -> Floats:
    return product if isinstance(product, np.ndarray) else product.toarray()
