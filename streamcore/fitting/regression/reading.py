"""Make the dataset of an exact fit, by its first read."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from streamcore.design.encoding import Encoding
from streamcore.design.labels import Label, levels_of
from streamcore.design.row_map import RowMap
from streamcore.design.rows import Rows
from streamcore.design.substitution import substitute
from streamcore.design.suspects import warn_of_levels
from streamcore.engine import stages
from streamcore.engine.plan import FitPlan
from streamcore.engine.reading import Reading
from streamcore.errors import InputError
from streamcore.execution.passes import Passes
from streamcore.fitting.building import warn_of_gaps
from streamcore.fitting.dataset import Dataset
from streamcore.fitting.regression.budget import Budget
from streamcore.fitting.regression.fit_options import FitOptions
from streamcore.fitting.regression.plan import RegressionPlan, levels_obstacle
from streamcore.fitting.regression.planning import shape_of, terms_of
from streamcore.fitting.table import Table
from streamcore.linalg.blas import single_threaded
from streamcore.linalg.threads import thread_budget
from streamcore.regression.loss import Loss
from streamcore.regression.problem import Problem
from streamcore.sources.reader import NoRowsError
from streamcore.sources.schema import Schema
from streamcore.tree.batch import add_counts, no_usable_rows


def terms_so_far(schema: Schema, asked: FitOptions, plan: RegressionPlan) -> stages.Terms:
    """Return what gives a read the terms of the levels that it has seen, to steer by."""
    question, loss, source = plan.engine.question, Loss(plan.facts.p), plan.facts.source
    # By levels, 3 million rows of CSV with 280 levels take half as long, in spite of a second read.
    rows = source.likely_rows if source else None

    def terms(labels: Sequence[Label]) -> tuple[Sequence[Label], Problem] | None:
        if rows is not None and not levels_obstacle(asked, loss, shape_of(labels, rows)):
            return None
        # A reference or a constraint may name a level that is yet to come.
        for own in (asked, replace(asked, bounds=None, constraints=(), reference={}, test=())):
            with suppress(InputError):
                found = terms_of(Encoding.of(schema, labels, question.features), own)
                return found.labels, own.problems(loss.p, found.names)[0]
        return labels, Problem(intercept=question.intercept)

    return terms


def read_table(
    table: Table, asked: FitOptions, plan: RegressionPlan, terms: stages.Terms
) -> Dataset:
    """Read a table that has no summary. A later pass over a plain source expects the same rows."""
    passes, opened, columns = table.passes, table.opened, tuple(plan.engine.question.columns)
    row_map = RowMap((), asked.cluster if not asked.absorb else None, columns)
    reading = _read(passes, row_map, plan.engine, plan.budget, terms)
    if reading is None:
        raise NoRowsError(f"{table.name} has no rows.")
    leaves = table.note_read(reading.tally.records)
    dataset = _with_gaps(Dataset(table.plan, passes, row_map, 0, table.inputs, reading), reading)
    skipped, filtered = dataset.skipped or 0, sum(leaf.filtered for leaf in leaves)
    if not reading.tally.count:
        raise no_usable_rows(table.name, skipped, dataset.missing, filtered)
    warn_of_gaps(table.name, dataset.count, skipped, dataset.missing)
    if opened and (levels := levels_of(reading.labels)):
        own = {n: x for n, x in levels.items() if n in opened.readers[0].fields.names}
        factors = asked.formula.named_factors if asked.formula else ()
        warn_of_levels(own, (*table.plan.settings.categorical, *factors), opened.readers)
    return replace(dataset, view=table.view)


def read_dataset(
    dataset: Dataset, plan: FitPlan, budget: Budget, asked: FitOptions, terms: stages.Terms
) -> Dataset:
    """Read the rows behind a dataset that are complete in a plan's columns."""
    cluster = None if asked.absorb else asked.cluster
    row_map = replace(dataset.row_map, cluster=cluster, columns=tuple(plan.question.columns))
    reading = _read(dataset.passes, row_map, plan, budget, terms)
    assert reading
    return _with_gaps(replace(dataset, row_map=row_map), reading)


def hold_dataset(dataset: Dataset, plan: FitPlan, terms: stages.Terms) -> Dataset:
    """Do as `read_dataset` does, for a dataset whose rows are all in memory."""
    columns, substitutes = tuple(plan.question.columns), dataset.row_map.substitutes
    parts = [
        replace(rows, values=substitute(rows.values.select(columns), substitutes))
        for rows in dataset.held or [Rows(dataset.pilot.values, dataset.weights)]
    ]
    with thread_budget(dataset.passes.runtime.threads):
        reading = stages.hold(parts, plan, terms)
    row_map = replace(dataset.row_map, labels=reading.labels, columns=columns)
    return replace(dataset, row_map=row_map, summary=reading, is_outdated=False)


def _read(
    passes: Passes, row_map: RowMap, plan: FitPlan, budget: Budget, terms: stages.Terms
) -> Reading | None:
    with single_threaded(), thread_budget(passes.runtime.threads), budget.allowance().in_force():
        return stages.read(passes, row_map, plan, terms)


def _with_gaps(dataset: Dataset, reading: Reading) -> Dataset:
    """Take the counts from a reading. Rows of weight zero count nowhere."""
    leaves = [record for _, record in reading.tally.records]
    skipped = sum(leaf.skipped for leaf in leaves)
    return replace(
        dataset,
        row_map=replace(dataset.row_map, labels=reading.labels, cluster=None),
        summary=reading,
        count=reading.tally.count,
        skipped=skipped,
        missing=add_counts((leaf.missing for leaf in leaves), dataset.plan.schema.read),
        is_outdated=False,
    )
