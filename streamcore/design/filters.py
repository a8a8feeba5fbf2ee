"""A condition that rows must meet, and what it can rule out from the extremes of their columns."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress, permutations
from typing import Any

import numpy as np
import pyarrow as pa

from streamcore.design.expressions.columns import Column, Texts
from streamcore.design.expressions.comparisons import comparable
from streamcore.design.expressions.evaluation import Evaluator, Inputs, columns_used
from streamcore.design.expressions.operators import operate
from streamcore.design.expressions.parsing import parse_expression
from streamcore.design.expressions.tree import (
    COMPARISONS,
    Call,
    Constant,
    Items,
    Name,
    Node,
    Operation,
    names_in,
)
from streamcore.errors import InputError
from streamcore.sources.blocks import as_table, conform
from streamcore.sources.declared import Declared
from streamcore.sources.schema import Kind
from streamcore.sources.values import Values
from streamcore.sources.view import Word

# Functions that never fall as their argument rises, so that they map extremes to extremes.
_RISING = ("year", "date")
_LISTS = ("in", "%in%")


def parse_filter(text: Any, is_legacy: bool = False) -> Node:
    """Read a filter, and refuse one that depends on no column."""
    node = parse_expression(text, "filter", is_legacy)
    if not names_in(node):
        raise InputError(
            f"The filter {text!r} names no column. Quotes make text; put a name in `backticks`."
        )
    return node


def filter_columns(text: str, known: Collection[str]) -> list[str]:
    """Return the columns of a table that a filter uses."""
    return columns_used([parse_filter(text)], known, "the filter")


@dataclass(frozen=True)
class Filter:
    """A row is kept where the condition is true, and not where it is false or missing."""

    text: str
    inputs: Inputs

    @classmethod
    def of(
        cls, text: str, kinds: Mapping[str, Kind], declared: Declared, is_legacy: bool = False
    ) -> "Filter":
        """Check a filter against the kinds of its columns."""
        found = cls(text, Inputs(dict(kinds), declared.of(kinds), is_legacy))
        found.matches(found.inputs.no_rows())
        return found

    @property
    def kinds(self) -> Mapping[str, Kind]:
        """The columns that it needs."""
        return self.inputs.kinds

    @property
    def is_legacy(self) -> bool:
        """Whether it keeps the meaning that it had in release 0.2.0."""
        return self.inputs.is_legacy

    @cached_property
    def keeps_blank_rows(self) -> bool:
        """Whether it holds for a row that has no value at all."""
        return bool(self.matches(self.inputs.no_rows(blank=1))[0])

    def matches(self, values: Values) -> np.ndarray:
        """Mark the rows that are kept."""
        return np.broadcast_to(
            Evaluator(self.inputs, values)(self._node).truths() == 1, len(values)
        )

    def absent(self, values: Values) -> frozenset[Word]:
        """Return those of its words that no row has."""
        found = set[Word]()
        for name in {word.column for word in self._words}:
            words = [word for word in self._words if word.column == name]
            column = self.inputs.column(values, name)
            constants = replace(Texts.of(*(word.text for word in words)), is_constant=True)
            present = replace(column, values=Texts.of(*column.values.present()).values)
            own, wanted = comparable(present, constants, is_ordered=False)
            found.update(compress(words, ~np.isin(wanted.values, own.values)))
        return frozenset(found)

    def may_match(self, extremes: Mapping[str, pa.Array]) -> bool:
        """Tell whether any row could be kept, given the `Reader.extremes` of some columns."""
        return self._outcomes(self._node, extremes)[1]

    @cached_property
    def _node(self) -> Node:
        return parse_filter(self.text, self.inputs.is_legacy)

    @cached_property
    def _words(self) -> list[Word]:
        return [word for word in _words_in(self._node) if self.kinds.get(word.column) == "text"]

    def _outcomes(self, node: Node, extremes: Mapping[str, pa.Array]) -> tuple[bool, bool]:
        """Tell whether a condition may be false for some row, and whether it may be true."""
        if isinstance(node, Operation) and node.operators[0] in ("and", "or", "not"):
            falses, trues = zip(
                *(self._outcomes(one, extremes) for one in node.operands), strict=True
            )
            if node.operators[0] == "not":
                return trues[0], falses[0]
            return (
                (any(falses), all(trues))
                if node.operators[0] == "and"
                else (all(falses), any(trues))
            )
        # What cannot be worked out here is left to the rows themselves.
        with suppress(InputError):
            if (truths := self._possible(node, extremes)) is not None:
                return bool((truths == 0).any()), bool((truths == 1).any())
        return True, True

    def _possible(self, node: Node, extremes: Mapping[str, pa.Array]) -> np.ndarray | None:
        """Return every value that a comparison can take, if the extremes show that."""
        names = names_in(node)
        if not extremes.keys() >= set(names):
            return None
        lengths = {len(extremes[name]) for name in names}
        if lengths <= {1}:
            return self._evaluator(names, extremes)(node).truths()
        if not (isinstance(node, Operation) and node.operators[0] in (*COMPARISONS, *_LISTS)):
            return None
        varying, *others = [operand for operand in node.operands if names_in(operand)]
        is_rising = isinstance(varying, Call) and varying.function in _RISING
        column = varying.arguments[0] if isinstance(varying, Call) and is_rising else varying
        if others or not isinstance(column, Name) or self.kinds[column.name] == "text":
            return None
        evaluate = self._evaluator(names, extremes)
        ends = evaluate(varying)
        if ends.gaps.any():
            return None
        constants = [evaluate.constant(one) for one in node.operands if one is not varying]
        points = _turning_points(ends, constants)
        operands = [points if one is varying else constants.pop(0) for one in node.operands]
        # Rows may have gaps, for which R's %in% is false.
        return np.append(operate(node.operators, operands).values, [0] * ("%in%" in node.operators))

    def _evaluator(self, names: list[str], extremes: Mapping[str, pa.Array]) -> Evaluator:
        kinds = {name: self.kinds[name] for name in names}
        table, declared = pa.table([extremes[name] for name in names], names), self.inputs.declared
        table = as_table(conform(table, kinds, "", declared=declared))
        values = Values.of(table, kinds).by_value({}, declared.verbatim)
        return Evaluator(self.inputs, values.with_originals(table, names))


def filter_of_keys(text: str, kinds: Mapping[str, Kind], declared: Declared) -> Filter:
    """Return a filter that knows only some folders' keys. It can rule files out, but not match."""
    used = {name: kinds[name] for name in names_in(parse_filter(text)) if name in kinds}
    return Filter(text, Inputs(used, declared))


def _words_in(node: Node, is_negated: bool = False) -> Iterator[Word]:
    """Yield each text that a column itself is compared with for equality."""
    if not isinstance(node, Operation):
        return
    if node.operators not in (("==",), ("!=",), ("in",), ("%in%",)):
        for operand in node.operands:
            yield from _words_in(operand, is_negated != (node.operators == ("not",)))
        return
    for column, other in permutations(node.operands):
        for item in other.items if isinstance(other, Items) else [other]:
            if (
                isinstance(column, Name)
                and isinstance(item, Constant)
                and isinstance(item.value, str)
            ):
                yield Word(column.name, item.value, is_negated != (node.operators == ("!=",)))


def _turning_points(ends: Column, constants: list[Column]) -> Column:
    """Return the two ends and, between them, each constant and a value just either side of it."""
    each = [comparable(ends, one, False)[1] for one in constants]
    # Complex numbers are in the order of their real parts, and then of their imaginary ones.
    points = np.concatenate([one.values + 1j * one.rests for one in each])
    points = np.concatenate([points, points + 0.5j, points - 0.5j])
    low, high = ends.values + 1j * ends.rests
    points = np.append([low, high], points[(low <= points) & (points <= high)])
    return replace(ends, values=points.real, rest=points.imag)
