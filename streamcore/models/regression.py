"""The result of a regression: its fits, its file, and its predictions."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from typing import Any, Self

import numpy as np
import pyarrow as pa

from streamcore.design.encoding import Encoding
from streamcore.design.formula.derivation import Derivation
from streamcore.design.formula.formula import Formula
from streamcore.design.labels import Label
from streamcore.design.terms import Terms
from streamcore.errors import InputError
from streamcore.linalg.rows import Floats
from streamcore.models.base import Model, frame
from streamcore.models.estimability import Estimability
from streamcore.models.fit import COUNTS, Fit
from streamcore.models.prediction import level_numbers, level_places, without_prediction
from streamcore.options import names
from streamcore.regression.inference.covariance import block_diagonal, joint_covariance
from streamcore.regression.relations import Relation
from streamcore.sources.values import Values

# The most numbers of covariances that a file keeps, and the most coefficients of a whole matrix.
_SAVED_CELLS, _LARGEST_COVARIANCE = 250_000, 10_000


@dataclass(frozen=True, repr=False)
class Regression(Model):
    """One `Fit` for each target and quantile. With only one, it has that fit's attributes too.

    It always has their `rows`, `skipped_rows` and `rows_read`, the `formula` and the filter `where`
    if there were any, and the results of the `tests` that were asked for.
    """

    fits: list[Fit]
    tests: list[dict[str, Any]] = field(default_factory=list)
    where: str | None = None
    _adds_errors: bool = field(default=False, compare=False)
    _kind = "regression"

    @property
    def formula(self) -> str | None:
        """The formula as it was written."""
        return self._formula.text if self._formula else None

    def predict(
        self, data: Any, *, unseen: str = "error", standard_errors: bool = False, **reading: Any
    ) -> Any:
        """Predict as `Fit.predict` does, with a column for each fit if there are several."""
        result = (self._with_errors() if standard_errors else self)._matrix(data, unseen, reading)
        parts = [
            own[:, 0] if own.shape[1] == 1 else own
            for own in np.hsplit(result, 1 + standard_errors)
        ]
        return tuple(parts) if standard_errors else parts[0]

    def covariance(self) -> Floats:
        """Return the covariance matrix of all coefficients, in the order of the rows of `tidy`.

        It has NaN for a coefficient with no standard error, between targets, and between groups
        whose errors are clustered. Other groups are independent.
        """
        self._require_covariances("A covariance matrix")
        if (size := sum(len(fit.coefficients) for fit in self)) > _LARGEST_COVARIANCE:
            raise InputError(f"There are {size:,} coefficients in all. Use .fits[i].covariance().")
        groups = (
            block_diagonal(
                [_covariance(list(own)) for _, own in groupby(run, lambda f: f.target)], np.nan
            )
            for _, run in groupby(self.fits, lambda fit: fit.group)
        )
        return block_diagonal(list(groups), np.nan if any(fit.clusters for fit in self) else 0.0)

    def test(self, hypothesis: str | Iterable[str]) -> list[dict[str, Any]]:
        """Make the Wald tests that the option `test` would, and return them as `tests` has them."""
        from streamcore.models.hypotheses import wald_tests

        self._require_covariances("A test")
        return wald_tests(self.fits, names(hypothesis))

    def tidy(self) -> Any:
        """Return a DataFrame with a row for each group, target, quantile and coefficient."""
        from streamcore.models.presentation.tidy import tidy_frame

        return tidy_frame(self.fits)

    def plot(self, coefficients: str | Iterable[str] | None = None) -> Any:
        """Draw some coefficients, by default the first 24, and return matplotlib's figure."""
        from streamcore.models.presentation.plots import coefficient_figure

        return coefficient_figure(self.fits, names(coefficients))

    def save_table(self, path: str | os.PathLike[str]) -> None:
        """Write the coefficients as ``.csv``, ``.parquet``, ``.zarr``, ``.md`` or ``.tex``."""
        from streamcore.models.presentation.documents import write_coefficients

        write_coefficients(path, self)

    def to_pandas(self) -> Any:
        """Return `Fit.to_pandas` or, for several fits, a column of coefficients for each."""
        if len(self.fits) == 1:
            return self.fits[0].to_pandas()
        return frame(self._beta, self.fits[0]._terms.names, list(self._outputs), copy=True)

    def to_dict(self) -> dict[str, Any]:
        """Return what ``--json`` prints."""
        facts = {name: getattr(self, name) for name in (*COUNTS, "formula", "where", "tests")}
        return {"fits": [fit.to_dict() for fit in self.fits], **facts}

    def __post_init__(self) -> None:
        object.__setattr__(self, "_encoding", self.fits[0]._terms.inputs)

    @property
    def _formula(self) -> Formula | None:  # type: ignore[override]
        return self.fits[0]._terms.formula

    @property
    def _keys(self) -> list[str]:
        return list(self.fits[0]._terms.absorbed or ())

    @property
    def _labels(self) -> list[Label]:
        return self.fits[0]._terms.labels

    @cached_property
    def _places(self) -> dict[str, dict[str, int]]:
        return level_places(self.fits[0]._terms.levels)

    @property
    def _outputs(self) -> dict[str, pa.DataType]:
        own = [f"{f.target}_{f'q{f.quantile}' if f.quantile else 'prediction'}" for f in self]
        own = own if len(own) > 1 else ["prediction"]
        return dict.fromkeys(
            [*own, *(f"{name}_se" for name in own if self._adds_errors)], pa.float64()
        )

    @cached_property
    def _beta(self) -> Floats:
        values = [[fit.coefficients[name] for fit in self] for name in self.fits[0]._terms.names]
        return np.array(values, dtype=float).reshape(-1, len(self))

    @cached_property
    def _effects(self) -> dict[str, Floats]:
        each = [fit._effects or {} for fit in self]
        return {name: np.column_stack([own[name] for own in each]) for name in each[0]}

    def _with_errors(self) -> Self:
        self._require_covariances("The standard error of a prediction")
        if self.fits[0].absorbed:
            raise InputError("Absorbed effects have no standard errors, so predictions have none.")
        return replace(self, _adds_errors=True)

    def _prepare(
        self, values: Values, with_targets: bool = False
    ) -> tuple[Values, np.ndarray | None]:
        if not (formula := self._formula):
            return values, None
        derivation = Derivation(formula, values)
        own = derivation.columns(with_targets)
        keys = {
            n: values.texts.get(n) or formula.inputs.column(values, n).levels() for n in self._keys
        }
        is_complete = np.all(
            [~derivation.is_bad, *(key.codes >= 0 for key in keys.values())], axis=0
        )
        return replace(own, texts={**derivation.cells, **own.texts, **keys}), is_complete

    @cached_property
    def _estimability(self) -> Estimability | None:
        first = self.fits[0]
        return Estimability(first._terms, first._relations) if first._relations else None

    def _without_relations(self) -> Self:
        """Return a model that predicts every row whose levels it knows, from its coefficients."""
        return replace(self, fits=[replace(fit, _relations=()) for fit in self])

    def _evaluate(self, values: Values, cells: int, where: str | None) -> Floats:
        found = super()._evaluate(values, cells, where)
        if not (estimability := self._estimability):
            return found
        levels = {n: level_numbers(n, values.texts[n], self._places[n], None) for n in self._keys}
        broken = estimability.broken(values, levels)
        if len(rows := np.flatnonzero(broken >= 0)) and where:
            cause = estimability.cause(broken[rows[0]], values.take(rows[:1]))
            raise without_prediction(
                f"A row of {where} has {cause}. So the fit does not determine its prediction."
            )
        found[rows] = np.nan
        return found

    def _check(self) -> None:
        super()._check()
        if self._estimability:
            self._estimability.check()

    def _apply(self, rows: Any) -> Floats:
        first = int(self.fits[0]._terms.intercept)
        found = rows @ self._beta[first:] + self._beta[:first].sum(axis=0)
        if not self._adds_errors:
            return found
        return np.column_stack([found, *(_prediction_errors(fit, rows, first) for fit in self)])

    def _require_covariances(self, what: str) -> None:
        if any(fit._covariance for fit in self):
            return
        if any(fit.standard_errors for fit in self):
            raise InputError(
                f"{what} needs covariances, which this model was too large, or too old, to save. "
                "Fit again."
            )
        raise InputError(f"{what} needs a fit with --standard-errors.")

    def _to_json(self) -> dict[str, Any]:
        """Only the first of the fits that share their terms lists their levels.

        Likewise, only the first fit of a group has its relations.
        """
        body, before = {"intercept": self.fits[0]._terms.intercept, **self.to_dict()}, None
        roots = [fit._covariance.root for fit in self if fit._covariance]
        is_whole = sum(root.size for root in roots) <= _SAVED_CELLS
        is_saved = is_whole or sum(len(root) ** 2 for root in roots) <= _SAVED_CELLS
        if self._formula:
            body["formula_state"] = self._formula.to_json()
        for place, (entry, fit) in enumerate(zip(body["fits"], self, strict=True)):
            if fit._relations and (not place or fit.group != self[place - 1].group):
                entry["relations"] = [one.to_json() for one in fit._relations]
            if (self._formula or fit.group) and fit._terms is not before:
                before = fit._terms
                entry["terms"] = {
                    "features": before.encoding.to_json(),
                    "absorbed": before.absorbed,
                }
            if fit._caveats:
                entry["caveats"] = list(fit._caveats)
            if fit._effects:
                entry["effects"] = {name: own.tolist() for name, own in fit._effects.items()}
            if fit._covariance and is_saved:
                entry["covariance"] = (
                    fit._covariance if is_whole else fit._covariance.alone()
                ).to_json()
        return body

    @classmethod
    def _from_json(cls, body: dict[str, Any], encoding: Encoding) -> "Regression":
        formula = Formula.from_json(body["formula_state"]) if "formula_state" in body else None
        intercept, fits = bool(body["intercept"]), list[Fit]()
        terms = None if "terms" in body["fits"][0] else _plain_terms(body, encoding)
        for entry in body["fits"]:
            if own := entry.get("terms"):
                terms = Terms(
                    replace(Encoding.from_json(own["features"]), declared=encoding.declared),
                    intercept,
                    own["absorbed"],
                    formula,
                )
            assert terms
            if not fits or entry.get("group") != fits[-1].group:
                relations = tuple(map(Relation.from_json, entry.get("relations", ())))
            fits.append(Fit._from_json(entry, terms, relations))
        return Regression(fits, body.get("tests", []), body.get("where"))

    def __getattr__(self, name: str) -> Any:
        if name == "tests":
            # Release 0.1.0 pickled none.
            return []
        if name.startswith("_") or name not in (*Fit.__dataclass_fields__, "effects"):
            raise AttributeError(f"A regression has no attribute {name!r}.")
        if len(self.fits) > 1 and name not in COUNTS:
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


def _plain_terms(body: dict[str, Any], encoding: Encoding) -> Terms:
    absorbed = {name: encoding.levels[name] for name in body["fits"][0].get("absorbed") or ()}
    features = Encoding(
        {name: kind for name, kind in encoding.kinds.items() if name not in absorbed},
        {name: levels for name, levels in encoding.levels.items() if name not in absorbed},
        encoding.declared,
    )
    return Terms(features, bool(body["intercept"]), absorbed or None)


def _covariance(fits: list[Fit]) -> Floats:
    """Return that of the fits of one group and target."""
    errors = np.array(
        [(fit.standard_errors or {}).get(n) for fit in fits for n in fit.coefficients], float
    )
    if len(own := [fit._covariance for fit in fits if fit._covariance]) < len(fits):
        return np.full((len(errors), len(errors)), np.nan)
    found = joint_covariance(own, [fit.quantile or 0.5 for fit in fits])
    found[np.isnan(errors)] = found[:, np.isnan(errors)] = np.nan
    return found


def _prediction_errors(fit: Fit, rows: Any, first: int) -> Floats:
    """A row has none if it uses a coefficient whose error is withheld."""
    if not (fit._covariance and fit.standard_errors):
        return np.full(rows.shape[0], np.nan)
    root = fit._own_root
    errors = np.linalg.norm(rows @ root[first:] + root[:first].sum(axis=0), axis=1)
    redundant = {group[-1] for group in fit.dependent}
    each = fit.standard_errors.items()
    is_unsupported = np.array([error is None and name not in redundant for name, error in each])
    errors[abs(rows) @ is_unsupported[first:].astype(float) + is_unsupported[:first].sum() > 0] = (
        np.nan
    )
    return errors
