"""A formula that knows its table's columns, and turns their rows into those of its terms.

A term of text alone becomes one text column, whose levels are its cells. Any other becomes numbers:
a column for each function of a basis, and for each cell that has a coefficient.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from streamcore.design.encoding import Encoding
from streamcore.design.expressions.columns import Column
from streamcore.design.expressions.evaluation import Evaluator, Inputs
from streamcore.design.expressions.tree import Call, Name, Node, names_in, walk
from streamcore.design.formula.contrasts import Contrasts
from streamcore.design.formula.derivation import derive
from streamcore.design.formula.notation import Notation, parse_formula
from streamcore.design.formula.transforms import TRANSFORMS, Transform
from streamcore.design.formula.variables import (
    FACTORS,
    Cell,
    Factor,
    Number,
    Term,
    factor_of,
    join_cell,
    name_of,
    split_cell,
    variable_name,
)
from streamcore.design.labels import Label
from streamcore.design.limits import MAX_WIDTH
from streamcore.errors import InputError, unknown
from streamcore.linalg.rows import Floats, Index
from streamcore.options import distinct
from streamcore.sources.declared import Declared
from streamcore.sources.schema import Kind
from streamcore.sources.values import Values


class Slope(NamedTuple):
    """A numeric column of a term: which function it takes of each number, in which cell."""

    name: str
    functions: tuple[int, ...]
    cell: Cell


@dataclass(frozen=True, eq=False)
class Formula:
    """The text of a formula, and all else that its columns depend on.

    Attributes
    ----------
    others
        The columns that a dot stands for.
    intercept, absorb, references
        What options have added to the text.
    state
        What each transform has learnt, by its call; and the cells of text that multiplies numbers.
    """

    text: str
    inputs: Inputs
    others: tuple[str, ...] = ()
    intercept: bool = True
    absorb: tuple[str, ...] = ()
    references: Mapping[str, str] = field(default_factory=dict)
    state: Mapping[str, Any] = field(default_factory=dict)

    @property
    def kinds(self) -> Mapping[str, Kind]:
        """The columns of the table that it needs."""
        return self.inputs.kinds

    @cached_property
    def notation(self) -> Notation:
        """The text, parsed."""
        return parse_formula(self.text, self.others, self.inputs.is_legacy)

    @cached_property
    def transforms(self) -> dict[Call, Transform]:
        """Every call of a transform, each after those that stand inside it."""
        found: dict[Call, Transform] = {}
        variables = [*self.notation.targets, *(v for term in self.notation.terms for v in term)]
        for call in (node for variable in variables for node in walk(variable)):
            if isinstance(call, Call) and call.function in TRANSFORMS and call not in found:
                found[call] = TRANSFORMS[call.function](call, self._checker)
        return found

    @cached_property
    def targets(self) -> list[Number]:
        """The variables of the left side."""
        for node in self.notation.targets:
            self._checker(node).numbers()
        return [Number(variable_name(node), node) for node in self.notation.targets]

    @cached_property
    def terms(self) -> list[Term]:
        """The terms of the right side, in order."""
        variables, found = self._variables(), dict[frozenset[str], Term]()
        for nodes in self.notation.terms:
            own = list(dict.fromkeys(variables[node] for node in nodes))
            numbers = tuple(one for one in own if isinstance(one, Number))
            term = Term(numbers, tuple(one for one in own if isinstance(one, Factor)))
            found.setdefault(frozenset(one.name for one in own), term)
        return list(found.values())

    @cached_property
    def slopes(self) -> dict[Term, list[Slope]]:
        """The columns of each term that is not coded. The state must have been learnt."""
        found = {term: list(self._slopes(term)) for term in self.terms if not term.is_coded}
        if sum(map(len, found.values())) > MAX_WIDTH:
            raise _too_wide()
        return found

    @cached_property
    def features(self) -> dict[str, Kind]:
        """The columns that the right side makes, and whether each is a number or text."""
        columns: list[tuple[str, Kind]] = []
        for term in self.terms:
            columns += [(term.name, "text")] * term.is_coded
            columns += [(slope.name, "number") for slope in self.slopes.get(term, ())]
        distinct("column of the formula", [name for name, _ in columns], 0)
        return dict(columns)

    @cached_property
    def feature_inputs(self) -> dict[str, Kind]:
        """The columns of the table that a prediction needs."""
        nodes = (one.node for term in self.terms for one in term.variables)
        return {name: self.kinds[name] for name in names_in(*nodes) if name in self.kinds}

    @property
    def named_factors(self) -> list[str]:
        """The columns that the formula itself calls factors."""
        calls = (v for term in self.notation.terms for v in term if isinstance(v, Call))
        return names_in(*(call for call in calls if call.function in FACTORS))

    @property
    def slope_levels(self) -> dict[str, list[str]]:
        """The cells of each text that multiplies numbers, by the name of that text."""
        terms = (term for term in self.slopes if term.texts)
        return {name_of(t.texts): list(map(join_cell, self.known_cells(t))) for t in terms}

    @property
    def is_plain(self) -> bool:
        """Whether its columns are some of the table's own, as they are."""
        variables: list[Number | Factor] = [
            *self.targets,
            *(one for term in self.terms for one in term.variables),
        ]
        return (
            all(one.node == Name(one.name) and one.name in self.kinds for one in variables)
            and not any(isinstance(one, Factor) and one.is_closed for one in variables)
            and all(len(term.variables) == 1 for term in self.terms)
            and self.features.keys() <= self.kinds.keys()
        )

    def check(self) -> None:
        """Refuse whatever is wrong with it that no row is needed to see."""
        for transform in self.transforms.values():
            self._checker(transform.arguments.column).numbers()
        for one in (*self.targets, *(one for term in self.terms for one in term.variables)):
            if not self.kinds.keys() & names_in(one.node):
                raise InputError(f"{one.name} depends on no column, so it cannot be in a formula.")
        for place, term in enumerate(self.terms):
            _check_margins(term, self.terms[:place])

    def evaluator(self, values: Values) -> Evaluator:
        """Return the evaluator of some rows, which knows the transforms that give one column."""
        return Evaluator(self.inputs, values, dict.fromkeys((*TRANSFORMS, *FACTORS), self._inner))

    def functions(self, number: Number, evaluate: Evaluator) -> Sequence[Floats]:
        """Return each column of a numeric variable."""
        if not (isinstance(number.node, Call) and number.node in self.transforms):
            return [evaluate(number.node).numbers()]
        transform = self.transforms[number.node]
        return transform.apply(
            evaluate(transform.arguments.column).numbers(), self.state[str(number.node)]
        )

    def known_cells(self, term: Term) -> list[Cell]:
        """Return the cells of the text in a term that is not coded."""
        if not term.texts:
            return [()]
        return [tuple(cell) for cell in self.state[cells_key(term)]]

    def derive(self, values: Values) -> tuple[Values, dict[str, Index]]:
        """Return the features and targets of some rows, and the rows that lack some."""
        return derive(self, values)

    def labels(self, encoding: Encoding) -> dict[Term, list[Label]]:
        """Return the encoded columns that get coefficients, given the levels that the rows have."""
        levels, found = self.levels(encoding), {}
        for term in self.terms:
            if term.is_coded:
                cells = self._contrasts.cells(term, _cells_of(term, encoding), levels)
                found[term] = [Label(term.name, join_cell(cell)) for cell in cells]
                continue
            own = {factor.name: levels.get(factor.name, ()) for factor in term.texts}
            kept = set(self._contrasts.cells(term, self._cells(term), own))
            found[term] = [Label(slope.name) for slope in self.slopes[term] if slope.cell in kept]
        return found

    def levels(self, encoding: Encoding) -> dict[str, set[str]]:
        """Return the levels that some rows have of each factor that is in a coded term."""
        found: dict[str, set[str]] = {}
        for term in (term for term in self.terms if term.is_coded):
            for cell in _cells_of(term, encoding):
                for factor, level in zip(term.factors, cell, strict=True):
                    found.setdefault(factor.name, set()).add(level)
        return found

    def references_in(self, encoding: Encoding) -> dict[str, str]:
        """Return the reference level of each factor that is in a coded term."""
        levels = self.levels(encoding)
        factors = (factor for term in self.terms if term.is_coded for factor in term.factors)
        return {factor.name: factor.sort(levels[factor.name])[0] for factor in factors}

    def check_references(self, encoding: Encoding) -> None:
        """Refuse a chosen reference that no row has."""
        levels = self.levels(encoding)
        for term in self.terms:
            for place, factor in enumerate(term.factors):
                own = levels.get(factor.name) or {cell[place] for cell in self._cells(term)}
                if (reference := factor.reference_among(own)) not in (None, *own):
                    raise unknown(
                        "level", str(reference), factor.sort(own), f"the column {factor.name!r}"
                    )

    def to_json(self) -> dict[str, Any]:
        """Write it for a model file."""
        return {
            "text": self.text,
            "columns": list(self.kinds.items()),
            "declared": self.inputs.declared.to_json(),
            "others": list(self.others),
            "intercept": self.intercept,
            "absorb": list(self.absorb),
            "references": dict(self.references),
            "state": dict(self.state),
            "legacy": self.inputs.is_legacy,
        }

    @classmethod
    def from_json(cls, body: dict[str, Any]) -> "Formula":
        """Reverse `to_json`."""
        declared = Declared.from_json(body["declared"])
        inputs = Inputs(dict(body["columns"]), declared, body.get("legacy", True))
        others, absorb = tuple(body["others"]), tuple(body["absorb"])
        found = cls(
            body["text"],
            inputs,
            others,
            body["intercept"],
            absorb,
            body["references"],
            body["state"],
        )
        if not inputs.is_legacy:
            return found
        each = found.transforms.items()
        migrated = {str(call): own.migrated(found.state[str(call)]) for call, own in each}
        return replace(found, state={**found.state, **migrated})

    def __getstate__(self) -> dict[str, Any]:
        """Send a worker the text, and not what has been worked out from it."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def _checker(self) -> Evaluator:
        """An evaluator of no rows, which needs no state."""

        def check(evaluate: Evaluator, call: Call) -> Column:
            if call.function in FACTORS or TRANSFORMS[call.function].is_basis:
                raise InputError(
                    f"{call} can only be a whole variable of a term, on the right side."
                )
            return Column("number", np.empty(0))

        return Evaluator(
            self.inputs, self.inputs.no_rows(), dict.fromkeys((*TRANSFORMS, *FACTORS), check)
        )

    def _inner(self, evaluate: Evaluator, call: Call) -> Column:
        return Column("number", self.functions(Number("", call), evaluate)[0])

    def _variables(self) -> dict[Node, Number | Factor]:
        """Let every mention of a factor share the options that any of them gives."""
        found: dict[Node, Number | Factor] = {}
        factors: dict[str, Factor] = {}
        for node in dict.fromkeys(node for term in self.notation.terms for node in term):
            factor = None if node in self.transforms else factor_of(node, self._checker)
            found[node] = factor or Number(variable_name(node), node)
            if factor:
                factors[factor.name] = _merged(factors.get(factor.name, factor), factor)
        for name, level in self.references.items():
            if (own := next((n for n in (name, f"C({Name(name)})") if n in factors), None)) is None:
                raise unknown("factor", name, factors or ["none"], "reference")
            factors[own] = _merged(factors[own], replace(factors[own], reference=level))
        return {
            node: factors[one.name] if isinstance(one, Factor) else one
            for node, one in found.items()
        }

    @cached_property
    def _contrasts(self) -> Contrasts:
        return Contrasts(self.terms, self.intercept or bool(self.absorb), self.absorb)

    def _cells(self, term: Term) -> Iterator[Cell]:
        """Yield every cell of a term that is not coded, with both values of each Boolean."""
        booleans = len(term.factors) - len(term.texts)
        if 2**booleans > MAX_WIDTH:
            raise _too_wide()
        for cell, truths in product(
            self.known_cells(term), product(("false", "true"), repeat=booleans)
        ):
            texts, others = iter(cell), iter(truths)
            yield tuple(next(others if factor.is_boolean else texts) for factor in term.factors)

    def _slopes(self, term: Term) -> Iterator[Slope]:
        """A Boolean that is true in every kept cell is named alone."""
        cells, evaluate = (
            self._contrasts.cells(term, self._cells(term)),
            self.evaluator(self.inputs.no_rows()),
        )
        widths = [len(self.functions(number, evaluate)) for number in term.numbers]
        if np.prod(widths, dtype=float) * len(cells) > MAX_WIDTH:
            raise _too_wide()
        is_bare = [
            f.is_boolean and all(c[j] == "true" for c in cells) for j, f in enumerate(term.factors)
        ]
        bare, named = (
            [f for f, own in zip(term.factors, is_bare, strict=True) if own == side]
            for side in (True, False)
        )
        for cell, backwards in product(cells, product(*map(range, widths[::-1]))):
            each = zip(term.numbers, backwards[::-1], widths, strict=True)
            parts = [number.name + f"[{j + 1}]" * (width > 1) for number, j, width in each]
            parts += [factor.name for factor in bare]
            if levels := tuple(x for x, own in zip(cell, is_bare, strict=True) if not own):
                parts.append(f"{name_of(named)}={join_cell(levels)}")
            yield Slope(":".join(parts), backwards[::-1], cell)


def cells_key(term: Term) -> str:
    """Return the key in the state of the cells of a term's text."""
    return f"levels of {name_of(term.texts)}"


def _cells_of(term: Term, encoding: Encoding) -> Iterable[Cell]:
    return [split_cell(level, len(term.factors)) for level in encoding.levels[term.name]]


def _merged(first: Factor, second: Factor) -> Factor:
    references = {first.reference, second.reference} - {None}
    if len(references) > 1 or (
        first.is_closed and second.is_closed and first.order != second.order
    ):
        raise InputError(f"{first.name} is given two references, or two lists of levels.")
    return replace(second if second.is_closed else first, reference=next(iter(references), None))


def _check_margins(term: Term, earlier: Sequence[Term]) -> None:
    """Refuse a term that R would give too few columns.

    R leaves out a level of a factor if any earlier term has all the other variables, even where
    that term multiplies them by a number, and so does not stand in for them.
    """
    for factor in term.factors:
        margin = [one for one in term.variables if one != factor]
        holding = [one for one in earlier if margin and set(margin) <= set(one.variables)]
        if holding and not any(set(one.numbers) <= set(margin) for one in holding):
            raise InputError(
                f"Beside {holding[0].name}, R would leave a level of {factor.name} out of "
                f"{term.name}, and fit a smaller model. Add the term {name_of(margin)}."
            )


def _too_wide() -> InputError:
    return InputError(f"The formula has over {MAX_WIDTH:,} columns, which is the limit.")
