"""The result of a low-rank approximation."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from streamcore.design.encoding import Encoding
from streamcore.design.scaling import divide
from streamcore.errors import InputError
from streamcore.linalg.rows import Floats
from streamcore.models.base import frame
from streamcore.models.odd_rows import Cleaning, Diagnosis
from streamcore.models.row_function import RowFunction
from streamcore.models.scaled import Scaled
from streamcore.unsupervised.approximation import LOSSES, SPARSE, SUBSPACE, Approximation
from streamcore.unsupervised.cells import CellModel
from streamcore.unsupervised.outliers import Cutoffs


@dataclass(frozen=True, eq=False, repr=False)
class LowRank(Scaled):
    """Rows are approximated by ``center + scores @ components``, the latter times any `scales`.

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
        (``"entrywise"``); or of the cells' squared errors, each capped (``"sparse"``).
    losses
        The loss if rows keep only their first 0, 1, ... k scores.
    loss_on, passes
        ``"coreset"`` or ``"sample"`` for an estimate, or ``"all rows"``; and how often all rows
        were read again.
    rows, skipped_rows
        The rows that it stands for, and those left out for a gap. None in a model of release 0.1.0.
    exact
        True only for PCA of all rows. Any other result is a local minimum.
    scale, scales
        ``"standard"`` or ``"robust"``, and what each column was divided by; or None. Components,
        scores, distances and losses are in these scales, and the centre is in the table's units.
    flagged_shares
        For the sparse loss, the share of the rows in which each column is flagged.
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
    rows: int | None = None
    skipped_rows: int | None = None
    scale: str | None = None
    scales: Floats | None = None
    losses: list[float] | None = None
    flagged_shares: list[float] | None = None
    _cells: CellModel | None = None
    _cutoffs: Cutoffs | None = None
    #: The (m, 2) score distances and distances of a few of the rows, for a report.
    _examples: Floats | None = None

    _kind = "low-rank"
    _uses_whole_rows = True
    _ranked_by = "distance"

    @property
    def k(self) -> int:
        """The number of components."""
        return len(self.components)

    def transform(self, data: Any, *, unseen: str = "error", **reading: Any) -> Floats:
        """Return each row's scores. A row with a gap gets NaN, unless the loss is sparse."""
        return self._matrix(data, unseen, reading)[:, : self.k]

    def distances(self, data: Any, *, unseen: str = "error", **reading: Any) -> Floats:
        """Return each row's distance from its approximation: Euclidean, or lp if entrywise."""
        return self._matrix(data, unseen, reading)[:, self.k]

    def outlyingness(self, data: Any, *, unseen: str = "error", **reading: Any) -> Floats:
        """Return the larger of each row's two distances over its cutoff. An outlier has over 1."""
        if not self._cutoffs:
            raise InputError("This model is from release 0.1.0, and has no cutoffs. Fit it again.")
        return Diagnosis(self, self._cutoffs, 0)._matrix(data, unseen, reading)[:, self.k + 2]

    def clean(
        self, data: Any, *, unseen: str = "error", **reading: Any
    ) -> tuple[Floats, np.ndarray]:
        """Return the encoded rows with flagged and missing cells replaced, and the flags.

        The loss must be sparse.
        """
        outputs = Cleaning(self, list(range(len(self.columns))))._matrix(data, unseen, reading)
        cleaned, flagged, _ = np.split(outputs, 3, axis=1)
        return cleaned, flagged == 1

    def inverse_transform(self, scores: Any) -> Floats:
        """Return the encoded rows that have these scores."""
        if np.shape(scores)[-1:] != (self.k,):
            raise InputError(
                f"Scores have {self.k} columns, and these have shape {np.shape(scores)}."
            )
        loadings = self.components if self.scales is None else self.components * self.scales
        return np.asarray(scores, dtype=float) @ loadings + self.center

    def to_pandas(self) -> Any:
        """Return the centre and then each component as a row."""
        names = ["center", *(f"component_{j}" for j in range(self.k))]
        return frame(np.vstack([self.center, self.components]), names, self.columns)

    def to_dict(self) -> dict[str, Any]:
        """Return what ``--json`` prints."""
        cutoffs = self._cutoffs
        return {
            "k": self.k,
            "components": self.components.tolist(),
            "center": self.center.tolist(),
            "columns": self.columns,
            **self._scales_to_json(),
            "loss": self.loss,
            "losses": self.losses,
            "loss_kind": self.loss_kind,
            "p": self.p,
            "loss_on": self.loss_on,
            "passes": self.passes,
            "rows": self.rows,
            "skipped_rows": self.skipped_rows,
            "exact": self.exact,
            "cutoffs": cutoffs
            and {"distance": cutoffs.distance, "score_distance": cutoffs.score_distance},
            "flagged_shares": self.flagged_shares,
        }

    def __repr__(self) -> str:
        return (
            f"LowRank(k={self.k}, p={self.p:g}, {self.loss_kind} loss {self.loss:.6g} "
            f"on {self.loss_on}, {len(self.columns):,} columns)"
        )

    @cached_property
    def _fit(self) -> Approximation:
        """The fit, for rows that have been divided by the scales."""
        center = divide(self.center, self.scales)
        return Approximation(self.components, center, self.loss_kind, self.p, self._cells)

    @property
    def _takes_gaps(self) -> bool:
        return self._cells is not None

    @property
    def _is_iterative(self) -> bool:
        return self.loss_kind != SUBSPACE

    @property
    def _outputs(self) -> dict[str, pa.DataType]:
        """A row's cost is the p-th power of the last."""
        names = [*(f"score_{j}" for j in range(self.k)), "distance"]
        return dict.fromkeys(names + ["capped_distance"] * self._takes_gaps, pa.float64())

    def _apply(self, rows: Any) -> Floats:
        found = self._fit.project(divide(rows, self.scales))
        capped = [np.sqrt(found.kept_distances**2 + found.penalties)] if self._cells else []
        return np.column_stack([found.scores, found.distances, *capped])

    def _for_file(self, cleaned: bool) -> RowFunction:
        if cleaned:
            return Cleaning.of_numbers(self)
        return Diagnosis(self, self._cutoffs) if self._cutoffs else self

    def _numbers(self) -> tuple[list[str], list[list[Any]]]:
        columns: dict[str, Any] = {"column": self.columns, "center": self.center.tolist()}
        if self.scales is not None:
            columns["scale"] = self.scales.tolist()
        # Adding zero drops the sign of one that rounding has left.
        loadings = (self.components.round(10) + 0).tolist()
        columns |= {f"component {j}": own for j, own in enumerate(loadings)}
        if self.flagged_shares:
            columns["flagged"] = [f"{share:.2%}" for share in self.flagged_shares]
        return list(columns), list(map(list, zip(*columns.values(), strict=True)))

    def _leading(self, count: int) -> list[int]:
        return sorted(np.argsort(-np.abs(self.components).max(axis=0), kind="stable")[:count])

    def _loss_by_rank(self) -> tuple[list[str], list[list[Any]]]:
        """Return the head and the rows of a table of `losses`."""
        losses = self.losses or []
        rows = [[k, own, f"{1 - own / (losses[0] or np.inf):.1%}"] for k, own in enumerate(losses)]
        return ["k", "loss", "explained"], rows

    def _to_json(self) -> dict[str, Any]:
        body = self.to_dict()
        if self._cutoffs:
            center, whitening = self._cutoffs.center, self._cutoffs.whitening
            body["cutoffs"] |= {
                "center": center.tolist(),
                "whitening": whitening.tolist(),
            }
        if cells := self._cells:
            body["cells"] = {
                "score_spreads": cells.score_spreads.tolist(),
                "deviation": cells.deviation,
                "medians": cells.medians.tolist(),
                "spreads": cells.spreads.tolist(),
                "noise": cells.noise.tolist(),
                "positive": cells.is_positive.tolist(),
                "tied": None if cells.is_tied is None else cells.is_tied.tolist(),
            }
        if self._examples is not None:
            body["example_distances"] = self._examples.tolist()
        return body

    @classmethod
    def _from_json(cls, body: dict[str, Any], encoding: Encoding) -> "LowRank":
        scaled, cells, cutoffs = cls._scales_from_json(body), None, None
        components, center = _floats(body["components"]), _floats(body["center"])
        if body["loss_kind"] not in LOSSES:
            raise ValueError(f"its loss {body['loss_kind']!r} is unknown")
        if body["loss_kind"] == SPARSE:
            own = body["cells"]
            cells = CellModel(
                components=components[: len(own["score_spreads"])],
                center=divide(center, scaled.get("scales")),
                score_spreads=_floats(own["score_spreads"]),
                deviation=float(own["deviation"]),
                medians=_floats(own["medians"]),
                spreads=_floats(own["spreads"]),
                noise=_floats(own["noise"]),
                is_positive=np.array(own["positive"], bool),
                is_tied=np.array(own["tied"], bool) if own.get("tied") else None,
            )
        if own := body.get("cutoffs"):
            middle, whitening = _floats(own["center"]), _floats(own["whitening"])
            cutoffs = Cutoffs(
                middle,
                whitening.reshape(len(components), -1),
                float(own["distance"]),
                float(own["score_distance"]),
            )
        examples = body.get("example_distances")
        return cls(
            components=components,
            center=center,
            columns=body["columns"],
            loss=body["loss"],
            loss_kind=body["loss_kind"],
            p=body["p"],
            loss_on=body["loss_on"],
            passes=body["passes"],
            exact=body["exact"],
            _encoding=encoding,
            rows=body.get("rows"),
            skipped_rows=body.get("skipped_rows"),
            losses=body.get("losses"),
            flagged_shares=body.get("flagged_shares"),
            _cells=cells,
            _cutoffs=cutoffs,
            _examples=None if examples is None else np.array(examples, float).reshape(-1, 2),
            **scaled,
        )


def _floats(values: Any) -> Floats:
    if not np.isfinite(array := np.array(values, dtype=float)).all():
        raise ValueError("a number is missing")
    return array
