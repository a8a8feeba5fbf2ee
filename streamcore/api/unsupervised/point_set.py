"""What low rank, column selection and clustering share: every column of the rows, as points."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeVar, cast

import numpy as np

from streamcore import options as check
from streamcore.api.inputs import open_dataset
from streamcore.design.encoding import Encoding
from streamcore.design.limits import MAX_WIDTH
from streamcore.design.matrix import EncodedMatrix
from streamcore.design.scaling import NONE, ROBUST, check_scale, divide, scales_of
from streamcore.errors import InputError, UnitsWarning, warn
from streamcore.filesystem.outputs import check_output
from streamcore.fitting.dataset import Dataset, require_purpose
from streamcore.linalg.aggregation import LeafRows, Sum
from streamcore.linalg.moments import Moments
from streamcore.linalg.orthonormal import column_norms
from streamcore.linalg.rows import Floats, strips
from streamcore.linalg.spread import means_and_deviations, robust_scales
from streamcore.models.scaled import Scaled
from streamcore.options import distinct
from streamcore.sources.reader import Reader

M = TypeVar("M", bound=Scaled)

# Up to this width the default coreset, which serves every k, is also about as fast to build.
_NARROW = 40
# One column that holds this share of the variance decides the answer, and so do k with the second.
_DOMINANT, _JOINTLY = 0.95, 0.9999


def low_rank_settings(
    k: int, p: float | None, seed: int, scale: str | None, width: int, dense: bool
) -> dict[str, Any]:
    """Choose how to summarise a plain source."""
    if dense and width <= _NARROW:
        return {"p": p, "seed": seed}
    return {"p": p, "seed": seed, "for_": "low-rank", "k": k, "scale": scale}


def check_cells(question: str, width: int) -> None:
    """Refuse a table too wide for a question that costs every cell."""
    if width > MAX_WIDTH:
        raise InputError(
            f"{question} fits every cell, and takes at most {MAX_WIDTH:,} columns, not "
            f"{width:,}. Choose fewer with --columns, or use --loss subspace."
        )


@dataclass(frozen=True)
class Asked:
    """The checked options that every question about points has."""

    k: int
    seed: int = 0
    scale: str | None = None
    measure: bool = False
    out: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "k", check.count("k", self.k))
        object.__setattr__(self, "seed", check.count("seed", self.seed, 0))
        check_scale(self.scale)
        if self.out is not None:
            check_output(self.out)


@dataclass(frozen=True, eq=False)
class PointSet:
    """A coreset with every encoded column, in the scale that a question asks for."""

    dataset: Dataset
    asked: Asked

    #: Whether it is a sample that keeps rows with gaps, and not a coreset.
    has_gaps = False

    @classmethod
    def of(
        cls,
        data: Any,
        asked: Asked,
        options: dict[str, Any],
        wanted: Callable[[int, bool], dict[str, Any]],
    ) -> "PointSet":
        """Open the data. A plain source is summarised as `wanted` says.

        That is given the number of columns, and whether they are dense.
        """

        def settings(reader: Reader) -> dict[str, Any]:
            return wanted(len(reader.fields), reader.entries is None)

        return cls(open_dataset(data, options, settings), asked)

    @cached_property
    def encoding(self) -> Encoding:
        """How to encode more rows."""
        return self.dataset.encoding(self.dataset.plan.schema.names)

    @cached_property
    def names(self) -> list[str]:
        """The names of the encoded columns."""
        return list(distinct("column", [str(label) for label in self.dataset.labels]))

    @property
    def weights(self) -> Floats:
        """The weights of the coreset's rows."""
        return self.dataset.weights

    @property
    def scale(self) -> str | None:
        """The scale that was asked for, or else that of the store, if either has one."""
        scale = self.asked.scale or self.dataset.plan.settings.scale
        return None if scale == NONE else scale

    @cached_property
    def scales(self) -> Floats | None:
        """The (d,) scales. Standard ones are exact if the moments are known."""
        if not self.scale:
            return None
        robust = robust_scales(self._usual, self.weights) if self.scale == ROBUST else None
        return np.where(self._is_number, scales_of(*self._means_and_deviations, robust), 1.0)

    @property
    def moments(self) -> Moments:
        """The exact moments of all rows, scaled."""
        own = self.dataset.moments
        return Moments(own.weight, divide(own.mean, self.scales), divide(own.factor, self.scales))

    @cached_property
    def matrix(self) -> Any:
        """The coreset's rows, scaled, and dense or sparse."""
        return divide(self._rows, self.scales)

    def cells(self, question: str) -> Floats:
        """Return the coreset's rows filled in, for a question that costs every cell."""
        check_cells(question, len(self.names))
        return divide(self.dataset.pilot.toarray(), self.scales)

    def in_units(self, points: Floats) -> Floats:
        """Take scaled points back to the table's own units."""
        return points if self.scales is None else points * self.scales

    def check_k(self) -> None:
        """Refuse more components or columns than there are columns."""
        if (k := self.asked.k) > len(self.names):
            raise InputError(f"k is {k}, and the table has only {len(self.names)} columns.")

    def require_purpose(self, question: str, purposes: Sequence[str]) -> None:
        """Refuse a question that the coreset was not built for, or not in this scale."""
        settings = self.dataset.plan.settings
        require_purpose(self.dataset, question, purposes, self.asked.k)
        if not settings.serves_scale(self.asked.scale):
            built = f"--scale {settings.scale}" if settings.scale else "with no --scale"
            cure = f"--scale {self.scale}" if self.scale else "with no --scale"
            raise InputError(
                f"This coreset was built {built}, and its rows were chosen by their distances in "
                f"that scale. It promises nothing about --scale {self.asked.scale}. Build one "
                f"--for {settings.for_} --k {settings.k} {cure}."
            )

    def warn_of_units(self) -> None:
        """Say so if no scale was chosen, and one column or a few have nearly all the variance."""
        if self.asked.scale or self.scale or len(self.encoding.kinds) < 2:
            return
        deviations = self._means_and_deviations[1]
        order = np.argsort(-deviations, kind="stable")
        shares = np.cumsum((deviations[order] / (deviations.max() or 1)) ** 2)
        shares /= shares[-1] or 1
        count = 1 if shares[0] > _DOMINANT else int(np.searchsorted(shares, _JOINTLY)) + 1
        names, is_number = [self.names[j] for j in order[:count]], self._is_number[order[:count]]
        if count <= min(self.asked.k, np.count_nonzero(deviations) / 2) and is_number.all():
            warn(UnitsWarning.of(names, min(shares[count - 1], 0.9999)))

    def sums(self, costs: Callable[[Any], Floats]) -> tuple[Any, dict[str, Any]]:
        """Add up the costs of rows: of all if that was asked for, or else of the coreset's.

        Return that, and a result's `loss_on` and `passes`.
        """
        measure, whole = self.asked.measure, self.dataset.is_whole
        total = self.total(costs) if measure and not whole else self.weights @ costs(self.matrix)
        on = "all rows" if measure or whole else "sample" if self.has_gaps else "coreset"
        return total, {"loss_on": on, "passes": self.dataset.passes.count}

    def total(self, costs: Callable[[Any], Floats]) -> Any:
        """Add up weighted costs over all rows, in one pass. Those of n rows are (n,) or (n, j)."""
        return self.add_up(partial(_weighted, costs))

    def add_up(self, function: Callable[[Any, Floats], Floats]) -> Any:
        """Add up a function of scaled rows and their weights over all rows, in one pass."""
        cells = len(self.names) if self.has_gaps else self.dataset.plan.cells
        return self.dataset.aggregate(
            Sum(partial(_of_leaf, function, cells, self.scales, self.has_gaps))
        )

    def finish(self, model: M) -> M:
        """Note in a model its scales and which rows it stands for, and save it if asked to."""
        counts: dict[str, Any] = {"rows": self.dataset.count, "skipped_rows": self.dataset.skipped}
        model = replace(cast(Any, model), scale=self.scale, scales=self.scales, **counts)
        self.warn_of_units()
        if self.asked.out is not None:
            model.save(check_output(self.asked.out, self.dataset.inputs()))
        return model

    @cached_property
    def _is_number(self) -> np.ndarray:
        return np.array([label.level is None for label in self.dataset.labels])

    @cached_property
    def _rows(self) -> Any:
        return self.dataset.pilot.dense_or_sparse()

    @property
    def _usual(self) -> Any:
        """The rows that the scales come from."""
        return self._rows

    @cached_property
    def _means_and_deviations(self) -> tuple[Floats, Floats]:
        if self.has_gaps or not self.dataset.has_factor:
            return means_and_deviations(self._usual, self.weights)
        exact = self.dataset.moments
        return exact.mean, column_norms(exact.factor) / np.sqrt(exact.weight)


def _weighted(costs: Callable[[Any], Floats], rows: Any, weights: Floats) -> Floats:
    return weights @ costs(rows)


def _of_leaf(
    function: Callable[[Any, Floats], Floats],
    cells: int,
    scales: Floats | None,
    with_gaps: bool,
    leaf: LeafRows[EncodedMatrix],
) -> Any:
    return sum(
        function(divide(leaf.matrix.dense_or_sparse(run, with_gaps), scales), leaf.weights[run])
        for run in strips(len(leaf.weights), cells, 1_000_000)
    )
