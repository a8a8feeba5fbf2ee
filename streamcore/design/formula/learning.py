"""Learn a formula's state, in passes over just the columns that it depends on.

A transform learns from every row that the filter keeps and that has its argument, as R's do from
a whole column. So the state depends on no other column's gaps.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamcore.design.expressions.tree import Call, names_in, walk
from streamcore.design.formula.derivation import Derivation
from streamcore.design.formula.formula import Formula, cells_key
from streamcore.design.formula.statistics import Statistic
from streamcore.design.formula.variables import Factor, name_of, split_cell
from streamcore.design.limits import MAX_LEVELS
from streamcore.errors import InputError
from streamcore.linalg.aggregation import Aggregation
from streamcore.sources.leaf import LARGEST, Leaf
from streamcore.sources.schema import Kind

_Found = dict[Any, Any]


@dataclass(frozen=True, eq=False)
class Lesson(Aggregation[Leaf, _Found, _Found]):
    """One pass: the `statistics` of some transforms, and the `cells` of some text.

    It takes every row, gaps and all. Rows count by the column of their `frequencies`, if any.
    """

    formula: Formula
    statistics: Mapping[Call, Statistic]
    cells: Mapping[str, tuple[Factor, ...]]
    frequencies: str | None

    @property
    def kinds(self) -> dict[str, Kind]:
        """The columns that it needs."""
        nodes = [*self.statistics, *(factor.node for own in self.cells.values() for factor in own)]
        kinds = {n: self.formula.kinds[n] for n in names_in(*nodes) if n in self.formula.kinds}
        return kinds | ({self.frequencies: "number"} if self.frequencies else {})

    def chunk(self, leaf: Leaf) -> _Found:
        """Summarise one leaf."""
        formula, values, found = self.formula, leaf.values, _Found()
        evaluate, weights = formula.evaluator(values), np.ones(len(values))
        if self.frequencies:
            weights = values.column(self.frequencies)
        for call, statistic in self.statistics.items():
            own = np.broadcast_to(
                evaluate(formula.transforms[call].arguments.column).numbers(), len(values)
            )
            is_valid = (np.abs(own) <= LARGEST) & (weights > 0)
            found[call] = statistic.chunk(
                (own, weights) if is_valid.all() else (own[is_valid], weights[is_valid])
            )
        for key, factors in self.cells.items():
            found[key] = self._few(key, set(Derivation(formula, values).joint(factors).present()))
        return found

    def combine(self, first: _Found, second: _Found) -> _Found:
        """Combine each summary."""
        found: _Found = {c: one.combine(first[c], second[c]) for c, one in self.statistics.items()}
        return found | {key: self._few(key, first[key] | second[key]) for key in self.cells}

    def _few(self, key: str, cells: set[str]) -> set[str]:
        if len(cells) > MAX_LEVELS:
            raise InputError(
                f"{name_of(self.cells[key])} has over {MAX_LEVELS:,} levels, and each would "
                "get its "
                "own slope. To fit each level by itself, use --by."
            )
        return cells


def learn(
    formula: Formula, run: Callable[[Lesson], _Found | None], frequencies: str | None
) -> Formula:
    """Return a formula with its state. `run` makes a pass, or returns None if there is no row."""
    state, statistics = dict[str, Any](), dict[Call, Statistic]()
    for call, transform in formula.transforms.items():
        if transform.statistic:
            statistics[call] = transform.statistic
        else:
            state[str(call)] = transform.state(None)
    cells = {
        cells_key(term): term.texts for term in formula.terms if term.texts and not term.is_coded
    }
    for key, factors in list(cells.items()):
        if len(factors) == 1 and factors[0].is_closed:
            state[key] = [[level] for level in cells.pop(key)[0].order]
    while statistics or cells:
        lesson = Lesson(
            replace(formula, state=dict(state)),
            {
                c: one
                for c, one in statistics.items()
                if statistics.keys().isdisjoint(list(walk(c))[:-1])
            },
            {key: own for key, own in cells.items() if statistics.keys().isdisjoint(_nodes(own))},
            frequencies,
        )
        if (found := run(lesson)) is None:
            raise InputError(
                "No row is left to fit: the source has none, or none matches the filter."
            )
        for key in lesson.cells:
            count = len(cells.pop(key))
            state[key] = [list(split_cell(level, count)) for level in sorted(found[key])]
        for call, statistic in lesson.statistics.items():
            transform = formula.transforms[call]
            if (result := statistic.finalise(found[call])) is None:
                raise transform.arguments.error("no row has a value")
            if isinstance(result, Statistic):
                statistics[call] = result
            else:
                state[str(call)] = transform.state(result)
                del statistics[call]
    return replace(formula, state=state)


def moving_transform(formula: Formula, needs_basis: bool) -> Call | None:
    """Return a transform whose state, as rows come and go, changes what the formula can fit.

    A centre, a scale or a polynomial does not, if each of its terms has its margin beside it.
    It does for a question that `needs_basis`, such as one with a penalty on the coefficients.
    """
    products = {frozenset(v.name for v in t.variables) for t in formula.terms}
    if formula.intercept or formula.absorb:
        products.add(frozenset())
    variables = [one for term in formula.terms for one in term.variables]
    for call, transform in formula.transforms.items():
        inside = any(call in walk(one.node) and one.node != call for one in variables)
        is_target = any(call in walk(one.node) for one in formula.targets)
        has_margins = all(own - {str(call)} in products for own in products)
        if transform.statistic and (
            needs_basis or inside or is_target or not (transform.has_fixed_span and has_margins)
        ):
            return call
    return None


def _nodes(factors: Sequence[Factor]) -> list[object]:
    return [node for factor in factors for node in walk(factor.node)]
