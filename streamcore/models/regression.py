"""The results of a regression."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from streamcore.design.encoding import Encoding
from streamcore.design.labels import Label
from streamcore.design.terms import Terms
from streamcore.linalg.rows import Floats
from streamcore.models.base import Model, frame
from streamcore.pickling import Picklable

# What all the fits of one result have in common.
_COUNTS = ("rows", "skipped_rows", "rows_read")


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
        the exact fit, as a standard deviation. It is None for a redundant one, and for a fit on
        all rows. It is no standard error: it says nothing of how another table would differ.
    standard_errors, intervals, confidence, clusters
        None unless asked for. A coefficient that is redundant, or rests on very few rows, has None.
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

    @property
    def effects(self) -> dict[str, dict[str, float]] | None:
        """For each absorbed column, the effect of each level; or None."""
        if not (self._terms.absorbed and self._effects):
            return None
        return {
            name: dict(zip(levels, self._effects[name].tolist(), strict=True))
            for name, levels in self._terms.absorbed.items()
        }

    def predict(self, data: Any, *, unseen: str = "error", **reading: Any) -> Floats:
        """Return one prediction for each row, NaN where a feature is missing.

        `data` is any source, one record as a dict, or a list of records.
        A bare array has either the columns that the fit was given, or just its features.
        With ``unseen="missing"``, a category that the fit never saw gives NaN, not an error.
        """
        return Regression([self]).predict(data, unseen=unseen, **reading)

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
            **{name: getattr(self, name) for name in _COUNTS},
            "rank": self.rank,
            "dependent": self.dependent,
            "approximation_errors": self.approximation_errors,
            "standard_errors": self.standard_errors,
            "intervals": self.intervals,
            "confidence": self.confidence,
            "clusters": self.clusters,
        } | ({"absorbed": self.absorbed} if self.absorbed else {})

    @classmethod
    def _from_json(cls, body: dict[str, Any], terms: Terms) -> "Fit":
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
            _effects=effects or None,
            _caveats=tuple(map(str, body.get("caveats", ()))),
            **{name: body.get(name) for name in _COUNTS},
        )

    def _to_state(self) -> dict[str, Any]:
        return Regression([self])._to_state()

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> "Fit":
        return Regression._from_state(state).fits[0]


@dataclass(frozen=True, repr=False)
class Regression(Model):
    """One `Fit` for each target and quantile. With only one, it has that fit's attributes too.

    It always has their `rows`, `skipped_rows` and `rows_read`.
    """

    fits: list[Fit]

    _kind = "regression"

    def predict(self, data: Any, *, unseen: str = "error", **reading: Any) -> Floats:
        """Predict as `Fit.predict` does, with a column for each fit if there are several."""
        result = self._matrix(data, unseen, reading)
        return result[:, 0] if len(self.fits) == 1 else result

    def to_pandas(self) -> Any:
        """Return `Fit.to_pandas` or, for several fits, a column of coefficients for each."""
        if len(self.fits) == 1:
            return self.fits[0].to_pandas()
        return frame(self._beta, self.fits[0]._terms.names, list(self._outputs), copy=True)

    def to_dict(self) -> dict[str, Any]:
        """Return what ``--json`` prints."""
        counts = {name: getattr(self, name) for name in _COUNTS}
        return {"fits": [fit.to_dict() for fit in self.fits], **counts}

    def __post_init__(self) -> None:
        object.__setattr__(self, "_encoding", self.fits[0]._terms.inputs)

    @property
    def _labels(self) -> list[Label]:
        return self.fits[0]._terms.labels

    @property
    def _outputs(self) -> dict[str, pa.DataType]:
        if len(self.fits) == 1:
            return {"prediction": pa.float64()}
        names = (f"{f.target}_{f'q{f.quantile}' if f.quantile else 'prediction'}" for f in self)
        return dict.fromkeys(names, pa.float64())

    @cached_property
    def _beta(self) -> Floats:
        values = [[fit.coefficients[name] for fit in self] for name in self.fits[0]._terms.names]
        return np.array(values, dtype=float).reshape(-1, len(self))

    @cached_property
    def _effects(self) -> dict[str, Floats]:
        each = [fit._effects or {} for fit in self]
        return {name: np.column_stack([own[name] for own in each]) for name in each[0]}

    def _apply(self, rows: Any) -> Floats:
        beta = self._beta
        return rows @ beta[1:] + beta[0] if self.fits[0]._terms.intercept else rows @ beta

    def _to_json(self) -> dict[str, Any]:
        body = {"intercept": self.fits[0]._terms.intercept, **self.to_dict()}
        for entry, fit in zip(body["fits"], self, strict=True):
            if fit._caveats:
                entry["caveats"] = list(fit._caveats)
            if fit._effects:
                entry["effects"] = {name: own.tolist() for name, own in fit._effects.items()}
        return body

    @classmethod
    def _from_json(cls, body: dict[str, Any], encoding: Encoding) -> "Regression":
        absorbed = {name: encoding.levels[name] for name in body["fits"][0].get("absorbed") or ()}
        features = Encoding(
            {name: kind for name, kind in encoding.kinds.items() if name not in absorbed},
            {name: levels for name, levels in encoding.levels.items() if name not in absorbed},
        )
        terms = Terms(features, bool(body["intercept"]), absorbed or None)
        return cls([Fit._from_json(entry, terms) for entry in body["fits"]])

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in (*Fit.__dataclass_fields__, "effects"):
            raise AttributeError(f"A regression has no attribute {name!r}.")
        if len(self.fits) > 1 and name not in _COUNTS:
            raise AttributeError(f"There are {len(self.fits)} fits. Use .fits[i].{name}.")
        return getattr(self.fits[0], name)

    def __getitem__(self, position: int) -> Fit:
        return self.fits[position]

    def __iter__(self) -> Iterator[Fit]:
        return iter(self.fits)

    def __len__(self) -> int:
        return len(self.fits)

    def __repr__(self) -> str:
        return repr(self.fits[0]) if len(self.fits) == 1 else f"Regression(fits={self.fits!r})"
