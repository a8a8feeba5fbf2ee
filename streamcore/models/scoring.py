"""Add up a model's loss, and the rows under and between its quantiles, by group."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile
from math import isclose
from typing import Any

import numpy as np

from streamcore.design.row_map import RowMap
from streamcore.errors import InputError, unknown
from streamcore.execution.passes import Passes
from streamcore.linalg.aggregation import Aggregation
from streamcore.linalg.rows import Floats
from streamcore.models.base import Model
from streamcore.models.clusters import Clusters
from streamcore.models.low_rank import LowRank
from streamcore.models.regression import Regression
from streamcore.regression.formulation import typical_spread
from streamcore.regression.loss import Loss
from streamcore.sources.leaf import Leaf
from streamcore.sources.levels import aliases_for
from streamcore.sources.schema import HOLDS, Kind, Schema
from streamcore.sources.values import Coded, Values

MOST_GROUPS = 100_000
# A row is on a fit if its residual is within this share of its own size and of the usual spread.
_OF_VALUE, _OF_SPREAD = 1e-14, 1e-10
# The sums that come before those of the fits: rows, weight, unseen rows and skipped rows.
_COUNTS = 4

#: The sums of each group, by its name or by its leaf's number.
Sums = dict[Any, Floats]


def can_score(model: Model) -> bool:
    """Tell whether a model's file says how to work out a row's loss."""
    return isinstance(model, Regression | LowRank | Clusters)


@dataclass(frozen=True, eq=False)
class Scorer(Aggregation[Leaf, Sums, Sums]):
    """Sums by the levels of a column or, with none, by the `owners` of the leaves or as one.

    If it `guesses`, a level that the model never saw is taken for the reference level, or in an
    absorbed column for the level of the median effect. Other rows whose prediction it does not
    determine get that of its coefficients as they are.
    """

    model: Model
    by: str | None = None
    owners: Sequence[str] = ()
    guesses: bool = False

    @cached_property
    def fits(self) -> list[dict[str, Any]]:
        """The target, the quantile and the p of each fit."""
        if isinstance(self.model, Regression):
            first = self.model[0].group
            own = takewhile(lambda fit: fit.group == first, self.model)
            return [{"target": f.target, "quantile": f.quantile, "p": f.p} for f in own]
        return [{"target": None, "quantile": None, "p": getattr(self.model, "p", 1.0)}]

    @property
    def targets(self) -> list[str]:
        """The columns that are predicted."""
        return list(dict.fromkeys(fit["target"] for fit in self.fits if fit["target"]))

    @property
    def inputs(self) -> dict[str, Kind]:
        """The columns of a table that it needs."""
        formula, kinds = self.model._formula, dict(self.model._encoding.kinds)
        kinds.update(formula.kinds if formula else dict.fromkeys(self.targets, "number"))
        return kinds

    @cached_property
    def intervals(self) -> list[tuple[int, int]]:
        """The lower and the upper fit of each interval, the widest first."""
        pairs = []
        for target in self.targets:
            own = [j for j, f in enumerate(self.fits) if f["target"] == target and f["quantile"]]
            taus = {j: self.fits[j]["quantile"] for j in own}
            own.sort(key=taus.__getitem__)
            pairs += [(own[0], own[-1])] if len(own) > 1 else []
            pairs += [
                (a, b) for a in own for b in own if taus[a] < 0.5 and isclose(taus[a] + taus[b], 1)
            ]
        return list(dict.fromkeys(pairs))

    def run(self, passes: Passes, schema: Schema) -> Sums:
        """Read the rows of some sources that have this schema, and return their sums."""
        needed, total = self._check(schema), Sums()
        others = [*(set(self.model._keys) - schema.kinds.keys()), *filter(None, [self.by])]
        inputs = self.model._formula.kinds if self.model._formula else None
        inputs = {} if self.model._takes_gaps else inputs
        row_map = RowMap(
            (), columns=tuple(needed), also=tuple(dict.fromkeys(others)), inputs=inputs
        )
        with passes.in_stages(row_map) as (stages, aggregate):
            while not stages.has_ended:
                total = self.combine(total, aggregate(self, 1 << 40) or {})
        return total

    def chunk(self, leaf: Leaf) -> Sums:
        """Add up one leaf."""
        texts = dict(leaf.values.texts)
        for name in set(self.model._keys) - texts.keys() - self._formula_inputs:
            spellings, codes = leaf.categories(name)
            texts[name] = Coded(spellings.to_pylist(), codes)
        values = replace(leaf.values, texts=texts)
        terms = self.terms(values, leaf.weights)
        if not self.by:
            sums = terms.sum(axis=1)
            sums[3] += leaf.skipped
            return {self.owners[leaf.number] if self.owners else "": sums}
        groups = leaf.levels(self.by)
        names, size = [None, *groups.levels], len(groups.levels) + 1
        sums = np.array([np.bincount(groups.codes + 1, term, size) for term in terms]).T
        sums[0, 3] += leaf.skipped
        return self.combine(
            {}, {name: own for name, own in zip(names, sums, strict=True) if own.any()}
        )

    def combine(self, first: Sums, second: Sums) -> Sums:
        """Add the sums of each group."""
        total = first | {name: first.get(name, 0) + sums for name, sums in second.items()}
        if len(total) > MOST_GROUPS:
            raise InputError(
                f"{self.by!r} has over {MOST_GROUPS:,} values. Score by a coarser column."
            )
        return total

    def terms(self, values: Values, weights: Floats | None) -> Floats:
        """Return what each of n complete rows adds to each sum, as a (sums, n) array."""
        model, count = self.model, len(self.fits)
        terms = np.zeros((_COUNTS + 3 * count + len(self.intervals), len(values)))
        if not len(values):
            return terms
        values, is_complete = model._prepare(self._renamed(values), with_targets=True)
        keys = [values.texts[name].codes >= 0 for name in model._keys]
        is_complete = np.all(
            [np.ones(len(values), bool) if is_complete is None else is_complete, *keys], axis=0
        )
        outputs = np.full((len(model._outputs), len(values)), np.nan)
        which = slice(None) if is_complete.all() else np.flatnonzero(is_complete)
        outputs[:, which] = self._outputs(values.take(which))
        is_known = ~np.isnan(outputs[-1])
        terms[0], terms[1] = is_known, is_known if weights is None else weights * is_known
        terms[2], terms[3] = is_complete & ~is_known, ~is_complete
        losses, below, on = terms[_COUNTS:][: 3 * count].reshape(3, count, -1)
        with np.errstate(over="ignore"):
            if not self.targets:
                losses[0] = np.where(is_known, outputs[-1], 0) ** self.fits[0]["p"]
            for j, fit in enumerate(self.fits if self.targets else ()):
                column = np.where(is_complete, values.select([fit["target"]]).numbers[:, 0], 0)
                residuals = np.where(is_known, column - outputs[j], 0)
                tie = _OF_VALUE * np.abs(column) + _OF_SPREAD * typical_spread(column[::8])
                on[j] = np.abs(residuals) <= tie
                below[j] = (residuals < 0) * (1 - on[j])
                loss = Loss.of_quantile(fit["quantile"]) if fit["quantile"] else Loss(fit["p"])
                losses[j] = loss.value(residuals)
        for line, (low, high) in zip(terms[_COUNTS + 3 * count :], self.intervals, strict=True):
            line[:] = (1 - below[low]) * (below[high] + on[high])
        terms[_COUNTS:] *= terms[1]
        return terms

    def describe(self, sums: Floats | None) -> dict[str, Any]:
        """Turn the sums of one group into the keys of `Scores`."""
        count = len(self.fits)
        sums = np.zeros(_COUNTS + 3 * count + len(self.intervals)) if sums is None else sums
        rows, weight, unseen, skipped, *rest = sums.tolist()
        shares = [value / weight if weight else None for value in rest]
        fits = [
            fit
            | {"loss": rest[j], "mean_loss": shares[j]}
            | {
                "below": fit["target"] and shares[count + j],
                "on": fit["target"] and shares[2 * count + j],
            }
            for j, fit in enumerate(self.fits)
        ]
        intervals = []
        for (low, high), coverage in zip(self.intervals, shares[3 * count :], strict=True):
            lower, upper = self.fits[low]["quantile"], self.fits[high]["quantile"]
            ends = {"target": fits[low]["target"], "lower": lower, "upper": upper}
            intervals.append(ends | {"nominal": round(upper - lower, 12), "coverage": coverage})
        counts = {"rows": round(rows), "skipped_rows": round(skipped), "unseen_rows": round(unseen)}
        return counts | {"fits": fits, "intervals": intervals}

    def _renamed(self, values: Values) -> Values:
        """Name the levels of some rows as the model does."""
        verbatim = self.model._encoding.declared.verbatim
        each = self._aliases.items()
        texts = {name: values.texts[name].by_value(own, name in verbatim) for name, own in each}
        return replace(values, texts={**values.texts, **texts})

    def _outputs(self, values: Values) -> Floats:
        """Return the model's (outputs, n) values for complete, prepared rows."""
        model, texts = self._predictor, dict(values.texts)
        for name, known in model._places.items() if self.guesses else ():
            effects, text = model._effects.get(name), texts[name]
            usual = 0 if effects is None else np.argsort(effects[:, 0])[len(effects) // 2]
            codes = np.array([*(known.get(level, usual) for level in text.levels), -1], np.int32)
            texts[name] = Coded(list(known), codes[text.codes])
        return model._evaluate(
            replace(values, texts=texts), len(values.names) + len(texts) + 1, None
        ).T

    @cached_property
    def _predictor(self) -> Model:
        model = self.model
        return (
            model._without_relations() if self.guesses and isinstance(model, Regression) else model
        )

    @cached_property
    def _aliases(self) -> Mapping[str, dict[str, str]]:
        levels, verbatim = self.model._encoding.levels, self.model._encoding.declared.verbatim
        return {name: aliases_for(own, name in verbatim) for name, own in levels.items()}

    @property
    def _formula_inputs(self) -> set[str]:
        return set(self.model._formula.kinds if self.model._formula else ())

    def _check(self, schema: Schema) -> list[str]:
        """Return the columns that a row must have. A store must hold them in their kinds."""
        keys, needed = set(self.model._keys) - self._formula_inputs, []
        for name, wanted in self.inputs.items():
            if wanted != "text":
                found_type = schema.declared.types.get(name)
                self.model._encoding.declared.check_type(name, found_type, "the store")
            if (found := schema.kinds.get(name)) is None:
                if name not in keys | self._formula_inputs:
                    raise unknown("column", name, schema.kinds, "the store")
            elif (wanted == "text") == (found == "text") or name in keys:
                needed.append(name)
            else:
                raise InputError(
                    f"Column {name!r} has {HOLDS[found]} in the store, and {HOLDS[wanted]} in the "
                    "model."
                )
        return needed
