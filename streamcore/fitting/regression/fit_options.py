"""What a regression is asked, checked before any row is read."""

import math
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

import numpy as np

from streamcore import options as check
from streamcore.design.constraints import constraints_on
from streamcore.design.formula.formula import Formula
from streamcore.design.formula.notation import Notation, parse_formula
from streamcore.design.formula.variables import variable_name
from streamcore.errors import InputError, listing
from streamcore.options import distinct
from streamcore.regression.loss import Loss
from streamcore.regression.problem import Problem

SOLVERS = ("coreset", "two-stage")
_FEWEST_DRAWS, _MOST_DRAWS = 20, 100_000


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """The arguments of `streamcore.fit`, which documents them."""

    targets: Any
    features: Any
    p: float | None
    quantiles: Any
    exact: bool | None
    track: Any
    tol: float
    max_passes: int
    standard_errors: bool
    cluster: Any
    confidence: float
    intercept: bool
    ridge: float
    lasso: float
    bounds: Mapping[str, Any] | None
    constraints: Iterable[str]
    non_crossing: bool
    solver: str
    seed: int
    absorb: Any
    effects: Any
    reference: Any
    #: The text of a formula gives way to its `Notation`, and that to the `Formula` of a table.
    formula: Any
    by: Any
    weights_kind: str
    bootstrap: int
    test: Any
    measure: bool

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "FitOptions":
        """Take them from all the arguments of `streamcore.fit`, by name."""
        given = {**arguments, "targets": arguments["target"], "quantiles": arguments["quantile"]}
        return cls(**{one.name: given[one.name] for one in fields(cls)})

    def __post_init__(self) -> None:
        for name in ("exact", "standard_errors", "intercept", "non_crossing", "measure"):
            check_flag(name, getattr(self, name))
        if not is_dataclass(self.track):
            # A job passes itself as the fit's owner.
            check_flag("track", self.track)
        if not isinstance(self.bounds, Mapping | None):
            raise InputError("bounds must map a coefficient's name to (lower, upper).")
        draws = 0 if self.bootstrap is None or self.bootstrap is False else self.bootstrap
        draws = check.count("bootstrap", draws, 0) and check.count(
            "bootstrap", draws, _FEWEST_DRAWS
        )
        if not isinstance(self.formula, Notation | Formula | None):
            self._take_formula(parse_formula(self.formula))
        if self.targets is None:
            raise InputError("Give a target, or a formula such as 'y ~ x + z'.")
        targets, features = distinct("target", check.names(self.targets)), self.features
        if features is not None:
            features = distinct("feature", check.names(features), least=0)
        if both := set(targets).intersection(features or ()):
            raise InputError(f"{listing(sorted(both))} cannot be both a target and a feature.")
        absorb = distinct("absorbed column", check.names(self.absorb), least=0)
        for role, names in (("a target", targets), ("a feature", features or ())):
            if both := set(absorb).intersection(names):
                raise InputError(f"{listing(sorted(both))} cannot be both absorbed and {role}.")
        by, test = distinct("group column", check.names(self.by), least=0), check.names(self.test)
        for role, names in (
            ("a target", targets),
            ("a feature", features or ()),
            ("absorbed", absorb),
        ):
            if both := set(by).intersection(names):
                raise InputError(
                    f"{listing(sorted(both))} is constant in a group, so it cannot be {role} too."
                )
        cluster = _one_cluster(self.cluster)
        p = None if self.p is None else check.power(self.p)
        checked = {
            "targets": targets,
            "features": features,
            "p": p if self.quantiles is None else 1.0,
            "quantiles": None if self.quantiles is None else _quantiles(self.quantiles, p),
            "tol": check.number("tol", self.tol, 1e-13, 1),
            "max_passes": check.count("max_passes", self.max_passes),
            "confidence": check.number("confidence", self.confidence, 0, 1, strict=True),
            "ridge": check.number("ridge", self.ridge, 0, math.inf),
            "lasso": check.number("lasso", self.lasso, 0, math.inf),
            "constraints": check.names(self.constraints),
            "solver": check.choice("solver", self.solver, SOLVERS),
            "seed": check.count("seed", self.seed, 0),
            "cluster": cluster,
            "standard_errors": bool(self.standard_errors or cluster or draws or test),
            "weights_kind": check.choice(
                "kind of weights", self.weights_kind, ("sampling", "frequency")
            ),
            "bootstrap": draws,
            "by": by,
            "test": test,
            "absorb": absorb,
            "measure": bool(self.measure and not self.track),
            "exact": (True if absorb or self.track or by else None)
            if self.exact is None
            else bool(self.exact),
            "reference": _references(self.reference, absorb),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        self._check_combination()

    @property
    def restrictions(self) -> list[str]:
        """The options in use that penalise or constrain the coefficients."""
        names = ("ridge", "lasso", "bounds", "constraints", "non_crossing")
        return [name for name in names if getattr(self, name)]

    @property
    def joined_fits(self) -> int:
        """The quantiles that are solved as one program, so that they do not cross."""
        return len(self.quantiles) if self.non_crossing else 1

    @property
    def has_frequencies(self) -> bool:
        """Whether each weight counts the rows that its own stands for."""
        return self.weights_kind == "frequency"

    def check_weights(self, column: str | None) -> None:
        """Refuse frequency weights for a table that has no weights."""
        if self.has_frequencies and not column:
            raise InputError("weights_kind says what the weights are, so it needs weights.")

    def with_exact(self, exact: bool) -> "FitOptions":
        """Return the same options, with it settled whether the fit is exact."""
        object.__setattr__(settled := copy(self), "exact", exact)
        settled._check_combination()
        return settled

    def without_inference(self) -> "FitOptions":
        """Return the options of the same fit, with no standard errors or tests."""
        return replace(self, standard_errors=False, cluster=None, bootstrap=0, test=())

    def other_columns(self, names: Iterable[str]) -> list[str]:
        """Return the default features: the columns that have no other part."""
        return [
            name
            for name in names
            if name not in (*self.targets, *self.absorb, *self.by, self.cluster)
        ]

    def losses(self, p: float) -> list[Loss]:
        """Return the loss of each quantile, or else that of p."""
        return list(map(Loss.of_quantile, self.quantiles or ())) or [Loss(p)]

    def problems(self, p: float, names: Sequence[str]) -> list[Problem]:
        """Return the problem of each quantile, for coefficients with these names."""
        held = constraints_on(names, self.bounds, list(self.constraints))
        return [
            Problem(
                loss, bool(self.intercept), ridge=self.ridge, lasso=self.lasso, constraints=held
            )
            for loss in self.losses(p)
        ]

    def _take_formula(self, notation: Notation) -> None:
        if self.targets is not None or self.features is not None:
            raise InputError("A formula names the target and the features, so leave those out.")
        given = {
            "formula": notation,
            "targets": list(map(variable_name, notation.targets)),
            "intercept": self.intercept and notation.intercept,
            "absorb": list(dict.fromkeys([*notation.absorb, *check.names(self.absorb)])),
        }
        for name, value in given.items():
            object.__setattr__(self, name, value)

    def _check_combination(self) -> None:
        if self.bootstrap and self.bootstrap > _MOST_DRAWS:
            raise InputError(
                f"bootstrap takes up to {_MOST_DRAWS:,} draws, not {self.bootstrap:,}."
            )
        if self.by and not (self.exact and self.solver == "coreset"):
            raise InputError(
                "by cannot go with --no-exact or two-stage: each group is fitted exactly."
            )
        if self.by and self.effects is not None:
            raise InputError("effects cannot go with by. Each group's effects are in the model.")
        if self.non_crossing and len(self.quantiles or ()) < 2:
            raise InputError("non_crossing needs two or more quantiles.")
        if self.effects is not None and not self.absorb:
            raise InputError("effects writes the effects of absorbed columns, so it needs absorb.")
        if self.absorb and (
            names := self.restrictions + ["two-stage"] * (self.solver != "coreset")
        ):
            raise InputError(f"absorb cannot go with {names[0]}. Leave one out.")
        if self.absorb and not self.exact:
            raise InputError("absorb cannot go with --no-exact: a coreset has no effects.")
        if self.track and not self.exact:
            raise InputError("track cannot go with --no-exact: it keeps an exact fit current.")
        if self.exact and self.solver == "two-stage":
            name = "track" if self.track else "exact"
            raise InputError(f"{name} cannot go with the solver two-stage, which fits a sample.")
        if not self.standard_errors:
            return
        if self.exact is False:
            raise InputError(
                "Standard errors need --exact: they take a pass over all rows, and would leave out "
                "any error that comes from the coreset."
            )
        if self.restrictions:
            raise InputError(
                f"Standard errors cannot go with {self.restrictions[0]}: the estimate is then "
                "biased or not normal, and the intervals would mislead."
            )


def check_flag(name: str, value: Any) -> None:
    """Refuse what is no truth value, such as the text "false"."""
    if not (value is None or (np.isscalar(value) and value in (0, 1))):
        raise InputError(f"{name} must be True or False, not {value!r}.")


def _one_cluster(given: Any) -> str | None:
    names = [] if given is None else check.several(given)
    if not all(isinstance(name, str) for name in names):
        raise InputError("cluster must be the name of a column. Put the clusters in the table.")
    if len(names) > 1:
        raise InputError(
            f"Errors can be clustered by one column, and cluster has {listing(names)}. Choose one."
        )
    return names[0] or None if names else None


def _references(given: Any, absorb: Sequence[str]) -> dict[str, str]:
    if not isinstance(given, Mapping | None):
        raise InputError(
            f"reference must map columns to levels, as {{'shop': 'west'}}, not {given!r}."
        )
    for name in set(absorb).intersection(given or ()):
        raise InputError(f"{name!r} is absorbed, so it has no reference level.")
    return {str(name): str(level) for name, level in (given or {}).items()}


def _quantiles(given: Any, p: float | None) -> tuple[float, ...]:
    if p not in (None, 1):
        raise InputError(f"A quantile has p = 1, so it cannot go with p = {p:g}. Leave one out.")
    every = (tau for one in check.several(given) for tau in check.expand_range("quantile", one))
    values = [check.number("quantile", tau, 0, 1, strict=True) for tau in every]
    return distinct("quantile", values)
