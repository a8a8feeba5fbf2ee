"""Make the dataset of an exact fit, by reading its rows once."""

from collections.abc import Sequence
from dataclasses import replace

from streamcore.api.coreset import warn_of_gaps
from streamcore.api.dataset import Dataset
from streamcore.api.regression.fit_options import FitOptions
from streamcore.api.table import Table
from streamcore.design.labels import levels_of
from streamcore.design.row_map import RowMap
from streamcore.design.rows import Rows
from streamcore.design.substitution import substitute
from streamcore.design.suspects import warn_of_levels
from streamcore.execution.passes import Passes
from streamcore.linalg.blas import single_threaded
from streamcore.linalg.threads import thread_budget
from streamcore.memory import BASE, Allowance
from streamcore.one_read import staging
from streamcore.one_read.reading import WIDEST, Question, Reading
from streamcore.sources.reader import NoRowsError
from streamcore.tree.batch import add_counts, no_usable_rows

#: The most bytes of rows that a fit holds, with the vectors that its solver has for each.
HELD_BYTES = 256e6
_VECTORS = 8
# Under a limit on memory, those rows are held this many times over while they are split and solved.
_COPIES = 4


def question_of(
    passes: Passes | None, asked: FitOptions, features: Sequence[str], p: float
) -> Question:
    """Say what a read must keep for a fit. Rows that are already held need no `passes`."""
    # Fixed effects have their own read, which keeps the rows in its own way.
    room, cells = 0 if asked.absorb else HELD_BYTES, len(features) + len(asked.targets)
    if passes and (limit := passes.runtime.memory):
        room = min(room, (limit - passes.estimate(passes.readers).peak(1)) / _COPIES)
    is_plain = p != 2 and not asked.restrictions
    by_levels = is_plain and not asked.standard_errors
    return Question(
        features=features,
        targets=asked.targets,
        losses=[] if p == 2 or asked.absorb else asked.losses(p),
        intercept=bool(asked.intercept),
        keeps_band=is_plain and p == 1,
        most=max(int(room / (8 * (cells + _VECTORS))), 10 * cells),
        factor_width=0 if asked.absorb else WIDEST if by_levels else None,
        counts_targets=p == 1 and asked.standard_errors and not asked.absorb,
    )


def read_table(table: Table, asked: FitOptions, features: Sequence[str]) -> Dataset:
    """Read a table that has no summary. A later pass over a plain source expects the same rows."""
    passes, plan, opened = table.passes, table.plan, table.opened
    if asked.absorb and passes.runtime.memory and not passes.runtime.cluster:
        # What a second thread frees here is of no use to the read of the levels that follows.
        passes.runtime = replace(passes.runtime, workers=1)
    question = question_of(passes, asked, features, asked.p or plan.settings.p)
    row_map = RowMap((), asked.cluster if not asked.absorb else None, tuple(question.columns))
    reading = _read(passes, row_map, question)
    if reading is None:
        raise NoRowsError(f"{table.name} has no rows.")
    leaves = table.note_read(reading.tally.records)
    dataset = _with_gaps(Dataset(plan, passes, row_map, 0, table.inputs, reading), reading)
    skipped, filtered = dataset.skipped or 0, sum(leaf.filtered for leaf in leaves)
    if not reading.tally.count:
        raise no_usable_rows(table.name, skipped, dataset.missing, filtered)
    warn_of_gaps(table.name, dataset.count, skipped, dataset.missing)
    if opened:
        own = {
            n: levels
            for n, levels in levels_of(reading.labels).items()
            if n in opened.readers[0].fields.names
        }
        factors = asked.formula.named_factors if asked.formula else ()
        warn_of_levels(own, (*plan.settings.categorical, *factors), opened.readers)
    return replace(dataset, view=table.view)


def read_dataset(dataset: Dataset, question: Question, asked: FitOptions) -> Dataset:
    """Read the rows behind a dataset that are complete in a question's columns."""
    cluster = None if asked.absorb else asked.cluster
    row_map = replace(dataset.row_map, cluster=cluster, columns=tuple(question.columns))
    reading = _read(dataset.passes, row_map, question)
    assert reading
    return _with_gaps(replace(dataset, row_map=row_map), reading)


def hold_dataset(dataset: Dataset, question: Question) -> Dataset:
    """Do as `read_dataset` does, for a dataset whose rows are all in memory."""
    columns, substitutes = tuple(question.columns), dataset.row_map.substitutes
    parts = [
        replace(rows, values=substitute(rows.values.select(columns), substitutes))
        for rows in dataset.held or [Rows(dataset.pilot.values, dataset.weights)]
    ]
    with thread_budget(dataset.passes.runtime.threads):
        reading = staging.hold(parts, question)
    row_map = replace(dataset.row_map, labels=reading.labels, columns=columns)
    return replace(dataset, row_map=row_map, summary=reading, is_outdated=False)


def _read(passes: Passes, row_map: RowMap, question: Question) -> Reading | None:
    runtime, planned = passes.runtime, BASE
    if runtime.memory:
        # Half of the room for rows is kept from further workers. Solves wait until they are idle.
        held = _COPIES * 8 * question.most * (len(question.columns) + _VECTORS)
        planned += max(min(held, runtime.memory - passes.estimate(passes.readers).peak(1)), 0) / 2
    allowance = Allowance(runtime.memory, planned)
    with single_threaded(), thread_budget(runtime.threads), allowance.in_force():
        return staging.read(passes, row_map, question)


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
