"""Robust low-rank approximation: of rows by a subspace, or of cells by a matrix."""

import os
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from streamcore import options as check
from streamcore.errors import InputError, StreamcoreWarning
from streamcore.linalg.blas import single_threaded
from streamcore.linalg.points import Points, filled
from streamcore.linalg.rows import Floats
from streamcore.solvers.entrywise import Cells, cell_scores
from streamcore.solvers.guessing import widened
from streamcore.solvers.subspace import Subspace, fit_subspace, padded, principal
from streamcore.tasks.data import require_purpose, warn_of_other_p
from streamcore.tasks.encoding import Encoding
from streamcore.tasks.geometry import Geometry, low_rank_settings
from streamcore.tasks.model import Model, frame


@dataclass(frozen=True, eq=False, repr=False)
class LowRank(Model):
    """Rows are approximated by ``center + scores @ components``.

    Attributes
    ----------
    components
        Orthonormal rows, the most used first, each with its largest entry positive.
    center
        A point of the subspace, or zeros if it is not centred.
    columns
        The name of each encoded column.
    loss, loss_kind, p
        The sum of p-th powers of the rows' distances (``"subspace"``) or of the cells' errors
        (``"entrywise"``).
    loss_on, passes
        ``"coreset"`` for an estimate, or ``"all rows"``; and how often all rows were read again.
    exact
        True only for PCA of all rows. Any other result is a local minimum.
    """

    components: Floats
    center: Floats
    columns: list[str]
    loss: float
    loss_kind: str
    p: float
    loss_on: str
    passes: int
    exact: bool
    _encoding: Encoding

    _kind = "low-rank"

    @property
    def k(self) -> int:
        """The number of components."""
        return len(self.components)

    def transform(self, data: Any, *, unseen: str = "error", **reading: Any) -> Floats:
        """Return each row's scores, NaN where a value is missing."""
        return self._matrix(data, unseen, reading)[:, :-1]

    def distances(self, data: Any, *, unseen: str = "error", **reading: Any) -> Floats:
        """Return each row's distance from its approximation: Euclidean, or lp if entrywise."""
        return self._matrix(data, unseen, reading)[:, -1]

    def inverse_transform(self, scores: Any) -> Floats:
        """Return the encoded rows that have these scores."""
        if np.shape(scores)[-1:] != (self.k,):
            raise InputError(
                f"Scores have {self.k} columns, and these have shape {np.shape(scores)}."
            )
        return np.asarray(scores, dtype=float) @ self.components + self.center

    def to_pandas(self) -> Any:
        """Return the centre and then each component as a row."""
        names = ["center", *(f"component_{j}" for j in range(self.k))]
        return frame(np.vstack([self.center, self.components]), names, self.columns)

    def to_dict(self) -> dict[str, Any]:
        """Return what ``--json`` prints."""
        return {"k": self.k, **super().to_dict()}

    def __repr__(self) -> str:
        return (
            f"LowRank(k={self.k}, p={self.p:g}, {self.loss_kind} loss {self.loss:.6g} "
            f"on {self.loss_on}, {len(self.columns):,} columns)"
        )

    @property
    def _outputs(self) -> dict[str, pa.DataType]:
        return dict.fromkeys([*(f"score_{j}" for j in range(self.k)), "distance"], pa.float64())

    def _apply(self, rows: Any) -> Floats:
        return np.column_stack(_split(self.components, self.center, self.loss_kind, self.p, rows))

    @classmethod
    def _from_json(cls, body: dict[str, Any], encoding: Encoding) -> "LowRank":
        return cls(**cls._fields_in(body, ("components", "center")), _encoding=encoding)


def low_rank(
    data: Any,
    k: int,
    p: float | None = None,
    loss: str = "subspace",
    *,
    center: bool = True,
    guesses: int = 0,
    seed: int = 0,
    measure: bool = False,
    out: str | os.PathLike[str] | None = None,
    **options: Any,
) -> LowRank:
    """Find k components that a few bad rows, or a few bad cells, do not turn.

    Only p = 2, which is PCA, has a known optimum. For any other p the problem is not convex,
    and the result is the best of a few local minima.

    Parameters
    ----------
    data, measure, out, **options
        As for `streamcore.fit`.
    k
        The number of components.
    p
        From 1 to 20, or to 2 if entrywise: by default the store's, or 1 for a plain source.
    loss
        ``"subspace"`` sums the p-th powers of the rows' distances, and withstands bad rows.
        ``"entrywise"`` sums those of the cells' errors, and withstands bad cells.
    center
        Whether the subspace may miss the origin.
    guesses
        For the entrywise loss, add up to 2k more components, from this many guesses.
    seed
        The seed of the sketches and samples.

    Examples
    --------
    >>> import numpy as np, streamcore
    >>> rows = np.outer(np.linspace(-1, 1, 1000), [0.6, 0.8, 0])
    >>> rows[::50, 2] = 10
    >>> (streamcore.low_rank(rows, k=1).components.round(2) + 0).tolist()
    [[0.6, 0.8, 0.0]]
    """
    loss = check.choice("loss", loss, ("subspace", "entrywise"))
    p, guesses = None if p is None else check.power(p), check.count("guesses", guesses, 0)
    if guesses and loss != "entrywise":
        raise InputError("guesses goes with --loss entrywise.")
    table = Geometry.of(
        data, k, seed, out, options, lambda k, *more: low_rank_settings(k, p, *more)
    )
    footing, k = table.footing, table.k
    p = p or footing.plan.settings.p
    if loss == "entrywise" and p > 2:
        raise InputError(f"The entrywise loss takes p from 1 to 2, not {p:g}.")
    table.check_k()
    exact = p == 2 and footing.node.moments.has_factor and not guesses
    with single_threaded():
        if exact:
            found = principal(footing.node.moments, k, center)
            measured = {"loss": found.loss, "loss_on": "all rows", "passes": 0}
        else:
            require_purpose(footing, f"rank {k}", ["low-rank", "regression"], k)
            found = _local_minimum(table, p, loss, center, guesses)
            costs = partial(_costs, found.components, found.center, loss, p)
            measured = table.loss(found.loss, costs, measure)
        components = padded(found.components, k)
    if len(found.components) < k:
        message = f"The rows span only {len(found.components)} dimensions, so any other "
        warnings.warn(message + "components are arbitrary.", StreamcoreWarning, stacklevel=2)
    more: dict[str, Any] = {"loss_kind": loss, "p": p, "exact": exact, **measured}
    return table.saved(
        LowRank(components, found.center, table.names, **more, _encoding=table.encoding)
    )


def _local_minimum(table: Geometry, p: float, loss: str, centred: bool, guesses: int) -> Subspace:
    if not table.footing.node.is_whole:
        warn_of_other_p(table.footing, p)
    if loss == "subspace":
        points = Points.of(table.matrix(), centred)
        return fit_subspace(points, table.weights, table.k, p, centred, table.seed)
    cells = Cells(table.cells("The entrywise loss"), table.weights, p, centred)
    generator = np.random.default_rng(table.seed)
    found = cells.fit(table.k, generator)
    return widened(cells, found, guesses, generator) if guesses else found


def _split(
    components: Floats, center: Floats, loss: str, p: float, rows: Any
) -> tuple[Floats, Floats]:
    if loss == "subspace":
        return Points.of(rows, recentre=False).split(components, center)
    scores, costs = cell_scores(filled(rows), components, center, p)
    return scores, costs ** (1 / p)


def _costs(components: Floats, center: Floats, loss: str, p: float, rows: Any) -> Floats:
    return _split(components, center, loss, p, rows)[1] ** p
