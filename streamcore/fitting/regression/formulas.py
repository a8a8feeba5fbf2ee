"""Join a fit's formula to its table, and learn the formula's state."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from streamcore.design.expressions.evaluation import columns_used
from streamcore.design.expressions.tree import Call, Name, names_in
from streamcore.design.formula.formula import Formula
from streamcore.design.formula.learning import Lesson, learn
from streamcore.design.formula.notation import Notation, parse_formula
from streamcore.design.formula.variables import FACTORS
from streamcore.design.limits import for_formula, has_too_many_levels
from streamcore.design.row_map import RowMap
from streamcore.execution.passes import Passes
from streamcore.fitting.regression.fit_options import FitOptions
from streamcore.fitting.table import Table
from streamcore.sources.source import Source
from streamcore.sources.unusable import UnusableColumnsError


def expand_dot(asked: FitOptions, defaults: Collection[str]) -> tuple[Notation, tuple[str, ...]]:
    """Let a dot stand for those of a table's columns that have no other part."""
    taken = {*names_in(*asked.formula.targets), *asked.absorb, *asked.by, asked.cluster}
    others = tuple(name for name in defaults if name not in taken) if asked.formula.has_dot else ()
    return parse_formula(asked.formula.text, others), others


def formula_columns(notation: Notation, known: Collection[str]) -> list[str]:
    """Return the columns that a formula's terms use. One that it takes away must be known too."""
    columns_used(notation.mentioned, known, "the formula")
    return columns_used(
        [*notation.targets, *(v for term in notation.terms for v in term)], known, "the formula"
    )


def formula_for(table: Table, asked: FitOptions) -> Formula:
    """Check a formula against a table's columns. It has no state yet."""
    notation, others = expand_dot(asked, table.plan.schema.kinds)
    inputs = table.inputs_of(partial(formula_columns, notation))
    table.refuse_carried(list(inputs.kinds), inputs)
    formula = Formula(notation.text, inputs, others, asked.intercept, asked.absorb, asked.reference)
    formula.check()
    return formula


def learn_state(table: Table, formula: Formula, asked: FitOptions) -> Formula:
    """Give a formula its state, from as many passes over a few columns as that takes."""
    frequencies = table.plan.schema.weights if asked.has_frequencies else None
    return learn(formula, partial(_run, table), frequencies)


def with_formula(table: Table, asked: FitOptions, formula: Formula) -> tuple[Table, FitOptions]:
    """Return the table of a formula's columns, and the options that make them the features."""
    if not (formula.is_plain and formula.kinds.keys() <= table.plan.schema.kinds.keys()):
        table = table.derived(formula)
    return table, replace(asked, formula=formula, features=list(formula.features))


@contextmanager
def advising_on_terms(asked: FitOptions) -> Iterator[None]:
    """Where a formula's term has too many levels, advise what works with a formula."""
    try:
        yield
    except UnusableColumnsError as error:
        if not (asked.formula and has_too_many_levels(error)):
            raise
        variables = (variable for term in asked.formula.terms for variable in term)
        calls = (one for one in variables if isinstance(one, Call) and one.function in FACTORS)
        inner = (call.arguments[0] for call in calls if call.arguments)
        named = {f"C({one})": one.name for one in inner if isinstance(one, Name)}
        named |= {name: name for name in names_in(*asked.formula.mentioned)}
        if asked.formula.has_dot:
            named = {name: name for name in error.reasons if name.isidentifier()} | named
        raise for_formula(error, {name: named.get(name) for name in error.reasons}) from None


def _run(table: Table, lesson: Lesson) -> Any:
    sources = [_narrow(source, lesson) for source in table.passes.open_sources()]
    passes = Passes(lambda: sources, table.passes.estimate, table.passes.runtime)
    found = passes.aggregate_leaves(RowMap((), inputs=lesson.kinds), lesson)
    table.passes.count, table.passes.runtime = table.passes.count + 1, passes.runtime
    table.passes.rows_read += passes.rows_read
    return found


def _narrow(source: Source, lesson: Lesson) -> Source:
    """Read only the columns that a lesson learns from. The fit's read compares the checksums."""
    schema, view = source.schema, source.schema.view
    wanted = {
        *lesson.kinds,
        *(view.kinds if view else ()),
        *(schema.where.kinds if schema.where else ()),
    }
    kinds = {n: kind for n, kind in schema.read.items() if n in wanted and n != schema.weights}
    # Some column must count the rows. The weights stay, so that rows of weight zero are left out.
    schema = replace(schema, kinds=kinds or dict([next(iter(schema.kinds.items()))]))
    return source.unchecked(schema)
