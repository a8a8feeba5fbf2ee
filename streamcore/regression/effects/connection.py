"""How the levels of absorbed factors are joined by rows, and so which effects are identified.

Two factors make a graph, whose edges are the rows. In each connected component, a constant can be
moved from one factor's effects to the other's (Abowd, Creecy and Kramarz, 2002). With three or
more there can be other such moves, which no count of components finds.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from streamcore.linalg.rows import Floats, Index
from streamcore.regression.effects.normal import Gram


@dataclass(frozen=True, eq=False)
class Factor:
    """One absorbed factor.

    Attributes
    ----------
    counts
        The rows of each level.
    partner
        The earlier factor with which it makes the most components, or None for the first.
    components, partner_components
        The component of each of its levels, and of each of that factor's.
    """

    counts: Index
    partner: int | None = None
    components: Index | None = None
    partner_components: Index | None = None

    @property
    def pieces(self) -> int:
        """The number of those components."""
        return 0 if self.components is None else int(self.components.max()) + 1

    @property
    def rank(self) -> int:
        """The independent effects that it adds."""
        return len(self.counts) - self.pieces


def describe_factors(counts: Gram, absorbed: int) -> list[Factor]:
    """Describe the first factors of the Gram matrix of unweighted rows."""
    factors, spans = [Factor(counts.diagonal.astype(np.intp))], counts.spans[: absorbed - 1]
    for number, span in enumerate(spans):
        tables = [counts.levels[:, span], *(counts.rest[one][:, span] for one in spans[:number])]
        own = counts.rest.diagonal()[span].astype(np.intp)
        each = (Factor(own, n, *_components(table)) for n, table in enumerate(tables))
        factors.append(max(each, key=lambda factor: factor.pieces))
    return factors


def components_of(factors: Sequence[Factor]) -> list[Index]:
    """Return each level's component, beside the factor that splits its own into the most."""
    found = [[np.zeros(len(factor.counts), np.intp)] for factor in factors]
    for own, factor in zip(found, factors, strict=True):
        if factor.rank and factor.components is not None and factor.partner_components is not None:
            own.append(factor.components)
            found[factor.partner or 0].append(factor.partner_components)
    return [max(choices, key=np.max) for choices in found]


def normalise(factors: Sequence[Factor], effects: list[Floats]) -> None:
    """Move constants so that, in each component, a later factor's effects average 0 over rows."""
    for factor, own in reversed(list(zip(factors, effects, strict=True))):
        if factor.partner is not None and factor.components is not None:
            sums = np.bincount(factor.components, own * factor.counts)
            means = sums / np.bincount(factor.components, factor.counts)
            own -= means[factor.components]
            effects[factor.partner] += means[factor.partner_components]


def _components(table: sparse.csr_array | Floats) -> tuple[Index, Index]:
    """Return the components of the columns, and of the rows, of a table of counts."""
    from scipy.sparse.csgraph import connected_components

    edges, (height, width) = sparse.csr_array(table), table.shape
    ends = np.pad(edges.indptr, (0, width), "edge")
    graph = sparse.csr_array((edges.data, edges.indices + height, ends), (height + width,) * 2)
    labels = connected_components(graph, directed=False)[1]
    return labels[height:], labels[:height]
