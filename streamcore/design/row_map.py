"""The row map: how a checked leaf becomes the rows that a model sees."""

from dataclasses import dataclass

import numpy as np

from streamcore.design.labels import Label
from streamcore.design.matrix import EncodedMatrix
from streamcore.errors import InputError
from streamcore.linalg.aggregation import LeafRows
from streamcore.sources.leaf import Leaf
from streamcore.sources.levels import aliases_for, check_spellings
from streamcore.sources.values import Coded

_DIGITS = aliases_for(["0", "1"])


@dataclass(frozen=True)
class RowMap:
    """The encoded columns in use, and the column of the rows' clusters. It keeps every row."""

    labels: tuple[Label, ...]
    cluster: str | None = None

    @property
    def carried(self) -> tuple[str, ...]:
        """The columns that must be read beside those of the table."""
        return (self.cluster,) if self.cluster else ()

    def __call__(self, leaf: Leaf) -> LeafRows[EncodedMatrix]:
        """Encode a leaf."""
        weights = np.ones(len(leaf.values)) if leaf.weights is None else leaf.weights
        groups = _groups(leaf, self.cluster) if self.cluster else None
        return LeafRows(EncodedMatrix(leaf.values, self.labels), weights, leaf.number, groups)


def _groups(leaf: Leaf, name: str) -> np.ndarray:
    """Hash the name of each row's cluster, which is the same in every format."""
    spellings, codes = leaf.categories(name)
    spelled = Coded(spellings.to_pylist(), codes)
    coded = spelled.by_value(_DIGITS)
    if coded is not spelled:
        check_spellings(name, spelled.levels)
    check_clusters_are_known(name, coded.codes)
    return coded.hashes()


def check_clusters_are_known(name: str, codes: np.ndarray) -> None:
    """Refuse rows that have no cluster."""
    if missing := int(np.count_nonzero(codes < 0)):
        raise InputError(
            f"The cluster column {name!r} is missing in at least {missing:,} rows that the fit "
            "uses. Give every row a cluster."
        )
