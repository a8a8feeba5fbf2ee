"""The row map: how a checked leaf becomes the rows that a model sees."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from streamcore.design.labels import Label
from streamcore.design.matrix import EncodedMatrix
from streamcore.design.rows import Rows
from streamcore.design.substitution import Combination, substitute
from streamcore.errors import InputError
from streamcore.linalg.aggregation import LeafRows
from streamcore.sources.leaf import Leaf
from streamcore.sources.levels import aliases_for
from streamcore.sources.schema import Kind
from streamcore.sources.source import Source
from streamcore.sources.view import Unchanged, View

_DIGITS = aliases_for(["0", "1"])


@dataclass(frozen=True)
class RowMap:
    """How to turn a leaf into rows.

    Attributes
    ----------
    labels, cluster
        The encoded columns in use, and the column of the rows' clusters.
    columns
        If any, the only columns that are kept, and that a row must be complete in.
    needed
        Other columns that a row must be complete in.
    substitutes
        New values for some of the columns that are kept.
    also
        Other columns that are read, for an aggregation that takes whole leaves.
    inputs
        The columns of any formula that such an aggregation applies. No gap then skips a row.
    """

    labels: tuple[Label, ...]
    cluster: str | None = None
    columns: tuple[str, ...] = ()
    needed: tuple[str, ...] = ()
    substitutes: Mapping[str, Combination] = field(default_factory=dict)
    also: tuple[str, ...] = ()
    inputs: Mapping[str, Kind] | None = None

    @property
    def carried(self) -> tuple[str, ...]:
        """The columns that must be read beside those of the table."""
        return (self.cluster, *self.also) if self.cluster else self.also

    def prepare(self, source: Source) -> Source:
        """Return a source whose leaves have the rows that it needs."""
        if self.inputs is not None:
            source = source.viewing(
                replace(source.schema.view or View(), formula=Unchanged(self.inputs))
            )
        return source.needing((*self.columns, *self.needed))

    def __call__(self, leaf: Leaf) -> LeafRows[EncodedMatrix]:
        """Encode a leaf."""
        return self.rows(leaf).encode(self.labels)

    def rows(self, leaf: Leaf) -> Rows:
        """Return a leaf's rows, not yet encoded. Without weights, all rows view a single 1."""
        weights = np.broadcast_to(1.0, len(leaf.values)) if leaf.weights is None else leaf.weights
        groups = _groups(leaf, self.cluster) if self.cluster else None
        values = leaf.values.select(self.columns) if self.columns else leaf.values
        return Rows(substitute(values, self.substitutes), weights, leaf.number, groups)


def _groups(leaf: Leaf, name: str) -> np.ndarray:
    """Hash the name of each row's cluster, which is the same in every format."""
    coded = leaf.levels(name, _DIGITS)
    check_clusters_are_known(name, coded.codes)
    return coded.hashes()


def check_clusters_are_known(name: str, codes: np.ndarray) -> None:
    """Refuse rows that have no cluster."""
    if missing := int(np.count_nonzero(codes < 0)):
        raise InputError(
            f"The cluster column {name!r} is missing in at least {missing:,} rows that the fit "
            "uses. Give every row a cluster."
        )
