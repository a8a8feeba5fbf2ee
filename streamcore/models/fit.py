"""One fit of a regression."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from streamcore.design.terms import Terms
from streamcore.linalg.rows import Floats
from streamcore.models.base import frame
from streamcore.pickling import Picklable
from streamcore.regression.inference.covariance import Covariance
from streamcore.regression.relations import Relation

if TYPE_CHECKING:
    from streamcore.models.regression import Regression

#: What all the fits of one result have in common, unless it is by groups.
COUNTS = ("rows", "skipped_rows", "rows_read")
_PLAIN = ("group", "p_values", "pseudo_r2", "bootstrap_errors", "bands", "withheld")


@dataclass(frozen=True)
class Fit(Picklable):
    """One target at one quantile or p.

    Attributes
    ----------
    coefficients
        Name to value. A level is ``column=level``, against the column's reference level.
    loss
        ``sum w|r|^p``, or ``sum w r(tau - [r<0])`` when there is a quantile.
    penalty
        What `ridge` and `lasso` add to the loss. The gap is that of the sum.
    loss_on
        ``"all rows"`` if the loss was measured; ``"coreset"`` or ``"sample"`` for an estimate.
    exact
        Whether this is the optimum for all rows, to within the tolerance.
    gap
        A proved limit on how far, relatively, it is above that optimum. None for a coreset fit.
    passes
        How often all rows were read, not counting a pass that built a coreset.
    rows, skipped_rows, rows_read
        The rows that it stands for, those left out for a gap, and all that were read for it and
        the fits beside it, any first summary included. None in a model of release 0.1.0.
    rank, dependent
        The rank of the design, and the groups of columns that are linearly dependent.
    approximation_errors
        For a fit on a coreset or a sample, how far each coefficient is likely to be from that of
        the exact fit, as a standard deviation. It is None for a redundant one, for one that has
        only a handful of the coreset's rows, and for a fit on all rows. It is no standard error:
        it says nothing of how another table would differ.
    standard_errors, intervals, confidence, clusters
        None unless asked for. A coefficient that is redundant, or is `withheld`, has None.
    withheld
        With standard errors, why some could not be trusted: ``"few rows"``, ``"few clusters"``,
        ``"ties"`` or ``"small levels"``, by the coefficient's name.
    p_values
        With standard errors, each coefficient's two-sided p-value against zero.
    bootstrap_errors, bands
        With a bootstrap, the standard deviation of each coefficient's draws, and an interval such
        that those of all its quantiles hold together.
    pseudo_r2
        One less the loss over that of the best constant, for p = 1 or 2, where that is known.
    group
        None, or the level of each column that the fit is `by`.
    absorbed
        None, or for each absorbed column its ``levels``, the ``singletons`` among them that have
        one row, its ``components``, and the column that it is ``spanned_by``, if any.
    """

    target: str
    quantile: float | None
    p: float
    coefficients: dict[str, float]
    loss: float
    penalty: float
    loss_on: str
    exact: bool
    gap: float | None
    passes: int
    rank: int
    dependent: list[list[str]]
    _terms: Terms = field(repr=False, compare=False)
    standard_errors: dict[str, float | None] | None = None
    intervals: dict[str, list[float] | None] | None = None
    confidence: float | None = None
    clusters: int | None = None
    absorbed: dict[str, dict[str, Any]] | None = None
    _effects: Mapping[str, Floats] | None = field(default=None, repr=False, compare=False)
    approximation_errors: dict[str, float | None] | None = None
    _caveats: tuple[str, ...] = field(default=(), repr=False, compare=False)
    rows: int | None = None
    skipped_rows: int | None = None
    rows_read: int | None = field(default=None, compare=False)
    group: dict[str, str] | None = None
    p_values: dict[str, float | None] | None = None
    pseudo_r2: float | None = None
    bootstrap_errors: dict[str, float | None] | None = None
    bands: dict[str, list[float] | None] | None = None
    _covariance: Covariance | None = field(default=None, repr=False, compare=False)
    withheld: dict[str, str] | None = None
    _relations: tuple[Relation, ...] = field(default=(), repr=False, compare=False)

    @property
    def effects(self) -> dict[str, dict[str, float]] | None:
        """For each absorbed column, the effect of each level; or None."""
        if not (self._terms.absorbed and self._effects):
            return None
        return {
            name: dict(zip(levels, self._effects[name].tolist(), strict=True))
            for name, levels in self._terms.absorbed.items()
        }

    def predict(
        self, data: Any, *, unseen: str = "error", standard_errors: bool = False, **reading: Any
    ) -> Any:
        """Return one prediction for each row, NaN where a feature is missing.

        `data` is any source, one record as a dict, or a list of records.
        A bare array has either the columns that the fit was given, or just its features.
        A row whose prediction the fit does not determine, such as one with a new category, is an
        error. With ``unseen="missing"`` it gives NaN.
        With `standard_errors`, return the predictions and then their standard errors.
        """
        return _alone(self).predict(data, unseen=unseen, standard_errors=standard_errors, **reading)

    def covariance(self) -> Floats:
        """Return the covariance matrix of its coefficients, with NaN for those with no error."""
        return _alone(self).covariance()

    def to_pandas(self) -> Any:
        """Return a row for each coefficient, with any errors and interval that it has."""
        table = frame({"coefficient": self.coefficients})
        if self.approximation_errors is not None:
            table["approximation_error"] = np.array([*self.approximation_errors.values()], float)
        if self.standard_errors is not None and self.intervals is not None:
            table["standard_error"] = np.array(list(self.standard_errors.values()), dtype=float)
            table[["lower", "upper"]] = [ends or [np.nan] * 2 for ends in self.intervals.values()]
        return table

    def to_dict(self) -> dict[str, Any]:
        """Return this fit's entry in what ``--json`` prints, and in a model file."""
        return {
            "target": self.target,
            "quantile": self.quantile,
            "p": self.p,
            "coefficients": self.coefficients,
            "loss": self.loss,
            "penalty": self.penalty,
            "loss_on": self.loss_on,
            "exact": self.exact,
            "gap": self.gap,
            "passes": self.passes,
            **{name: getattr(self, name) for name in (*COUNTS, *_PLAIN)},
            "rank": self.rank,
            "dependent": self.dependent,
            "approximation_errors": self.approximation_errors,
            "standard_errors": self.standard_errors,
            "intervals": self.intervals,
            "confidence": self.confidence,
            "clusters": self.clusters,
        } | ({"absorbed": self.absorbed} if self.absorbed else {})

    @classmethod
    def _from_json(
        cls, body: dict[str, Any], terms: Terms, relations: tuple[Relation, ...]
    ) -> "Fit":
        effects = {name: np.array(body["effects"][name], float) for name in terms.absorbed or ()}
        for name, levels in (terms.absorbed or {}).items():
            if effects[name].shape != (len(levels),) or not np.isfinite(effects[name]).all():
                raise ValueError(f"an effect of {name!r} is missing")
        return cls(
            target=body["target"],
            quantile=body["quantile"],
            p=body["p"],
            coefficients=body["coefficients"],
            loss=body["loss"],
            penalty=body["penalty"],
            loss_on=body["loss_on"],
            exact=body["exact"],
            gap=body["gap"],
            passes=body["passes"],
            rank=body["rank"],
            dependent=body["dependent"],
            approximation_errors=body.get("approximation_errors"),
            standard_errors=body.get("standard_errors"),
            intervals=body.get("intervals"),
            confidence=body.get("confidence"),
            clusters=body.get("clusters"),
            absorbed=body.get("absorbed"),
            _terms=terms,
            _relations=relations,
            _effects=effects or None,
            _caveats=tuple(map(str, body.get("caveats", ()))),
            _covariance=Covariance.from_json(body["covariance"]) if "covariance" in body else None,
            **{name: body.get(name) for name in (*COUNTS, *_PLAIN)},
        )

    def _to_state(self) -> dict[str, Any]:
        return _alone(self)._to_state()

    def _repr_html_(self) -> str:
        return _alone(self)._repr_html_()

    @cached_property
    def _own_root(self) -> Floats:
        """The narrowest root of its covariance."""
        assert self._covariance
        return self._covariance.alone().root

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> "Fit":
        from streamcore.models.regression import Regression

        return Regression._from_state(state).fits[0]


def _alone(fit: Fit) -> "Regression":
    from streamcore.models.regression import Regression

    return Regression([fit])
