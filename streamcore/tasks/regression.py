"""The results of a regression."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from streamcore.linalg.rows import Floats
from streamcore.sources.design import Label
from streamcore.sources.reader import ReadOptions
from streamcore.tasks.encoding import Encoding

INTERCEPT = "(intercept)"


@dataclass(frozen=True)
class Terms:
    """What the coefficients multiply."""

    encoding: Encoding
    intercept: bool = True

    @property
    def labels(self) -> list[Label]:
        """The encoded features. Without an intercept, the first text column keeps every level."""
        kept = set(self.encoding.labels(references=False))
        whole = None if self.intercept else next(iter(self.encoding.levels), None)
        return [label for label in self.encoding.labels() if label in kept or label.column == whole]

    @property
    def names(self) -> list[str]:
        """The name of each coefficient."""
        return [INTERCEPT] * self.intercept + [str(label) for label in self.labels]

    def predictions(
        self, data: Any, fits: Sequence["Fit"], options: ReadOptions
    ) -> Iterator[Floats]:
        """Yield blocks with one row for each input row, and one column for each fit."""
        beta = np.array([[fit.coefficients[name] for fit in fits] for name in self.names])
        offset, slopes = (beta[0], beta[1:]) if self.intercept else (0.0, beta)
        return self.encoding.apply(data, self.labels, lambda rows: rows @ slopes + offset, options)


@dataclass(frozen=True)
class Fit:
    """One target at one quantile or p.

    Attributes
    ----------
    coefficients
        Name to value. A level is ``column=level``, against the column's first level.
    loss
        ``sum w|r|^p``, or ``sum w r(tau - [r<0])`` when there is a quantile.
    loss_on
        ``"coreset"`` if the loss is an estimate, and ``"all rows"`` if it was measured.
    exact
        Whether this is the optimum for all rows, to within the tolerance.
    gap
        A proved limit on how far, relatively, it is above that optimum. None for a coreset fit.
    passes
        How often all rows were read, not counting the pass that built the coreset.
    rank, dependent
        The rank of the design, and the groups of columns that are linearly dependent.
    """

    target: str
    quantile: float | None
    p: float
    coefficients: dict[str, float]
    loss: float
    loss_on: str
    exact: bool
    gap: float | None
    passes: int
    rank: int
    dependent: list[list[str]]
    _terms: Terms = field(repr=False, compare=False)

    def predict(self, data: Any, **reading: Any) -> Floats:
        """Return one prediction for each row, NaN where a feature is missing.

        A bare array has either the columns that the fit was given, or just its features.
        """
        return Regression([self]).predict(data, **reading)

    def to_dict(self) -> dict[str, Any]:
        """Return this fit's entry in what ``--json`` prints."""
        return {f.name: getattr(self, f.name) for f in fields(self) if not f.name.startswith("_")}


@dataclass(frozen=True, repr=False)
class Regression:
    """One `Fit` for each target and quantile. With only one, it has that fit's attributes too."""

    fits: list[Fit]

    def predict(self, data: Any, **reading: Any) -> Floats:
        """Predict as `Fit.predict` does, with a column for each fit if there are several."""
        blocks = self.fits[0]._terms.predictions(data, self.fits, ReadOptions.of(reading))
        result = np.concatenate(list(blocks))
        return result[:, 0] if len(self.fits) == 1 else result

    def to_dict(self) -> dict[str, Any]:
        """Return what ``--json`` prints."""
        return {"fits": [fit.to_dict() for fit in self.fits]}

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in Fit.__dataclass_fields__:
            raise AttributeError(f"A regression has no attribute {name!r}.")
        if len(self.fits) > 1:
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
