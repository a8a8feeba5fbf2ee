"""What low rank, column selection and clustering share: every column of the rows, as points."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeVar, cast

from streamcore import options as check
from streamcore.api.dataset import Dataset
from streamcore.api.inputs import open_dataset
from streamcore.design.encoding import Encoding
from streamcore.design.limits import MAX_WIDTH
from streamcore.design.matrix import total_cost
from streamcore.errors import InputError
from streamcore.filesystem.outputs import check_output
from streamcore.linalg.aggregation import Sum
from streamcore.linalg.rows import Floats
from streamcore.models.base import Model
from streamcore.options import distinct
from streamcore.sources.reader import Reader

M = TypeVar("M", bound=Model)

# Up to this width the default coreset, which serves every k, is also about as fast to build.
_NARROW = 40


def low_rank_settings(
    k: int, p: float | None, seed: int, width: int, dense: bool
) -> dict[str, Any]:
    """Choose how to summarise a plain source."""
    if dense and width <= _NARROW:
        return {"p": p, "seed": seed}
    return {"p": p, "seed": seed, "for_": "low-rank", "k": k}


@dataclass(frozen=True, eq=False)
class PointSet:
    """A coreset with every encoded column, and the checked options of a question about it."""

    dataset: Dataset
    k: int
    seed: int
    out: str | os.PathLike[str] | None

    @classmethod
    def of(
        cls,
        data: Any,
        k: Any,
        seed: Any,
        out: str | os.PathLike[str] | None,
        options: dict[str, Any],
        wanted: Callable[[int, int, int, bool], dict[str, Any]],
    ) -> "PointSet":
        """Open the data. A plain source is summarised as `wanted` says.

        That is given k, the seed, the number of columns, and whether they are dense.
        """
        k, seed = check.count("k", k), check.count("seed", seed, 0)
        if out is not None:
            check_output(out)

        def settings(reader: Reader) -> dict[str, Any]:
            return wanted(k, seed, len(reader.fields), reader.entries is None)

        return cls(open_dataset(data, options, settings), k, seed, out)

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

    def matrix(self) -> Any:
        """Return the coreset's rows, dense or sparse."""
        return self.dataset.pilot.dense_or_sparse()

    def cells(self, question: str) -> Floats:
        """Return the coreset's rows filled in, for a question that costs every cell."""
        if len(self.names) > MAX_WIDTH:
            raise InputError(
                f"{question} fits every cell, and takes at most {MAX_WIDTH:,} columns, not "
                f"{len(self.names):,}. Choose fewer with --columns, or use --loss subspace."
            )
        return self.dataset.pilot.toarray()

    def check_k(self) -> None:
        """Refuse more components or columns than there are columns."""
        if self.k > len(self.names):
            raise InputError(f"k is {self.k}, and the table has only {len(self.names)} columns.")

    def loss(
        self, estimate: float, costs: Callable[[Any], Floats], measure: bool
    ) -> dict[str, Any]:
        """Return a result's `loss`, `loss_on` and `passes`. `costs` gives the cost of each row."""
        whole = self.dataset.is_whole
        if measure and not whole:
            estimate = float(self.total(costs))
        on = "all rows" if measure or whole else "coreset"
        return {"loss": estimate, "loss_on": on, "passes": self.dataset.passes.count}

    def total(self, costs: Callable[[Any], Floats]) -> Any:
        """Add up weighted costs over all rows, in one pass."""
        return self.dataset.aggregate(Sum(partial(total_cost, costs, self.dataset.plan.cells)))

    def finish(self, model: M) -> M:
        """Note in a model which rows it stands for, and save it if that was asked for."""
        counts: dict[str, Any] = {"rows": self.dataset.count, "skipped_rows": self.dataset.skipped}
        model = replace(cast(Any, model), **counts)
        if self.out is not None:
            model.save(check_output(self.out, self.dataset.inputs()))
        return model
