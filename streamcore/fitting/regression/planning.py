"""Gather the facts that the plan of a regression needs, and hold a run to that plan."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

from streamcore.design.encoding import Encoding
from streamcore.design.expressions.tree import walk
from streamcore.design.formula.formula import Formula
from streamcore.design.formula.statistics import Quantiles
from streamcore.design.labels import Label
from streamcore.design.terms import Terms
from streamcore.display import as_list, shell_word
from streamcore.engine.plan import FitPlan, Storage
from streamcore.engine.reading import Reading
from streamcore.errors import InputError, listing, unknown
from streamcore.execution.memory import Estimate, cores, usable_memory, workers_within
from streamcore.execution.passes import Passes
from streamcore.filesystem import files
from streamcore.fitting.dataset import Dataset
from streamcore.fitting.regression.budget import Budget
from streamcore.fitting.regression.facts import FirstRead, Reads, RootFacts, Shape, SourceFacts
from streamcore.fitting.regression.fit_options import FitOptions
from streamcore.fitting.regression.plan import Facts, plan_regression
from streamcore.memory import BASE
from streamcore.options import distinct
from streamcore.sources.reader import Reader
from streamcore.tree.memory import (
    GRAPH,
    buffer_bytes,
    estimate_memory,
    leaf_row_bytes,
    shrink_plan,
    smallest_plan,
)
from streamcore.tree.planning import pass_leaf_rows
from streamcore.tree.settings import Plan, round_rows

# A leaf is shortened until it takes so many bytes, or has so many rows.
_SHORTEST_BYTES, _SHORTEST_ROWS = 16e6, 1_000
# Each read narrows a spline's knots a thousandfold, of the 2^64 floats that there are.
_KNOTS = Reads(2, 7)
# A cell of a typical text file, with its separator.
_TEXT_CELL_BYTES = 7


def facts_of(table: Plan, passes: Passes, asked: FitOptions, features: Sequence[str]) -> Facts:
    """Return the facts of a table that need no source to be opened."""
    runtime, kinds = passes.runtime, table.schema.kinds
    return Facts(
        features=features,
        p=asked.p or table.settings.p,
        has_text=any(kinds.get(name) == "text" for name in features),
        limit=runtime.memory,
        workers=runtime.workers or cores(),
    )


def with_source(facts: Facts, table: Plan, passes: Passes, is_plain: bool) -> Facts:
    """Open the sources, and add what their metadata show. Only a plain source's leaves are free."""
    readers, rows, row_bytes = passes.readers, passes.rows, leaf_row_bytes(table)
    if is_plain:
        lengths = [pass_leaf_rows(table)]
        shortest = max(_SHORTEST_BYTES / row_bytes, _SHORTEST_ROWS)
        while lengths[-1] > shortest and not table.settings.leaf_rows:
            lengths.append(round_rows(lengths[-1] - 1))
    else:
        lengths = [max(min(one.leaf_rows, one.rows or one.leaf_rows) for one in passes.sources)]
    source = SourceFacts(
        storage=_storage(readers, 8 * (len(facts.features) + 1) * (rows or 0)),
        rows=rows,
        likely_rows=_likely_rows(readers) if rows is None and facts.has_text else rows,
        leaf_lengths=tuple(lengths),
        row_bytes=row_bytes,
        buffer_bytes=buffer_bytes(readers),
    )
    if facts.limit or (rows or math.inf) <= lengths[0]:
        return replace(facts, source=source)
    estimate = Estimate(BASE, source.worker_bytes(lengths[0]), 0, 0, 0)
    workers = workers_within(None, passes.runtime.workers, estimate)
    return replace(facts, source=source, workers=workers)


def with_tree(facts: Facts, table: Plan, passes: Passes, is_plain: bool) -> Facts:
    """Add the memory of a build to the facts of a source."""
    assert facts.source
    readers = passes.readers
    tree = estimate_memory(shrink_plan(table, readers, facts.limit if is_plain else None), readers)
    least = estimate_memory(smallest_plan(table) if is_plain else table, readers).peak(1)
    source = replace(facts.source, tree=tree, smallest_tree=min(least, tree.peak(1)))
    return replace(facts, source=source)


def with_summary(facts: Facts, dataset: Dataset, features: Sequence[Label]) -> Facts:
    """Add what a dataset's root or first read shows of some encoded features."""
    summary, count = dataset.summary, len(features)
    shape = shape_of(features, dataset.count)
    if facts.has_text:
        # One numeric column stands for the targets.
        target = next(label for label in reversed(summary.labels) if label.level is None)
        layout = dataset.select([*features, target]).layout
        shape = replace(shape, cells=layout.cells, is_coded=layout.is_coded)
    else:
        shape = replace(shape, cells=count + 1, is_coded=False)
    if isinstance(summary, Reading):
        read = FirstRead(
            plan=summary.plan, is_held=bool(summary.held), has_summaries=bool(summary.summaries)
        )
        return replace(facts, shape=shape, read=read, learning=Reads())
    root = RootFacts(
        rows=len(summary),
        nbytes=3 * (summary.table.nbytes + summary.moments.factor.nbytes),
        is_whole=summary.is_whole,
    )
    return replace(facts, shape=shape, root=root, learning=Reads())


def shape_of(features: Sequence[Label], rows: int) -> Shape:
    """Return the shape of so many rows whose text is held as codes."""
    columns = len({label.column for label in features})
    return Shape(rows=rows, width=len(features), columns=columns, cells=columns + 1, is_coded=True)


def learning_reads(formula: Formula) -> Reads:
    """Return the reads that a formula takes to learn its state. Transforms share their reads."""
    ends: dict[object, Reads] = {}

    def after(nodes: Iterable[object]) -> Reads:
        own = [ends[node] for node in nodes if node in ends] or [Reads()]
        return Reads(max(one.usual for one in own), max(one.most for one in own))

    for call, transform in formula.transforms.items():
        if statistic := transform.statistic:
            has_knots = isinstance(statistic, Quantiles)
            ends[call] = after(walk(call)) + (_KNOTS if has_knots else Reads(1, 1))
    for term in (term for term in formula.terms if term.texts and not term.is_coded):
        if not (len(term.texts) == 1 and term.texts[0].is_closed):
            ends[term] = after(x for one in term.texts for x in walk(one.node)) + Reads(1, 1)
    return after(ends)


def keep_to(budget: Budget, passes: Passes, is_plain: bool, sets_workers: bool = True) -> None:
    """Give some passes the leaves and the workers of a budget, if there is a limit."""
    if not budget.limit or not budget.reading:
        return
    estimate = Estimate(BASE + GRAPH, budget.reading / budget.workers, 0, 0, 0)
    passes.estimate = lambda _: estimate
    if sets_workers and not passes.runtime.cluster:
        passes.runtime = replace(passes.runtime, workers=budget.workers)
    if is_plain:
        sources = [replace(source, leaf_rows=budget.leaf_rows) for source in passes.sources]
        passes.expect(lambda: sources)


def plan_of(passes: Passes | None, asked: FitOptions, features: Sequence[str], p: float) -> FitPlan:
    """Plan the engine's part of an exact fit. Rows that are already held need no `passes`."""
    source, limit = SourceFacts(storage=Storage.MEMORY, rows=0), None
    if passes:
        readers, rows, limit = passes.readers, passes.rows, passes.runtime.memory
        source = SourceFacts(
            storage=_storage(readers, 8 * (len(features) + 1) * (rows or 0)),
            rows=rows,
            buffer_bytes=passes.estimate(readers).worker,
        )
    made = Reads(passes.count, passes.count) if passes else Reads()
    facts = Facts(features=features, p=p, source=source, limit=limit, learning=made, is_store=True)
    return plan_regression(asked.with_exact(True), facts).engine


def _likely_rows(readers: Sequence[Reader]) -> int | None:
    """Guess the rows of some text files from the size of the first. A stream has none."""
    if not (location := readers[0].location):
        return None
    size = files.size_in_stamp(files.stamp(location)) * len(readers)
    return size // (_TEXT_CELL_BYTES * len(readers[0].fields)) or None


def _storage(readers: Sequence[Reader], size: float) -> Storage:
    """Files of more bytes than the page cache can hold come from the disk in every pass."""
    if not all(reader.typed and reader.rows is not None for reader in readers):
        return Storage.DEAR
    if not (locations := [reader.location for reader in readers if reader.location]):
        return Storage.MEMORY if all(reader.is_steady for reader in readers) else Storage.DEAR
    is_dear = any(map(files.is_remote, locations)) or size > usable_memory()
    return Storage.DEAR if is_dear else Storage.LOCAL


def terms_of(encoding: Encoding, asked: FitOptions) -> Terms:
    """Return the terms of some features, and refuse a reference or a test that they cannot serve.

    One group's rows are let off: the terms of all groups together have been checked.
    """
    references = asked.reference
    if asked.by:
        references = {n: x for n, x in references.items() if encoding.has_level(n, x)}
    if asked.formula and not asked.by:
        asked.formula.check_references(encoding)
    encoding = encoding if asked.formula else encoding.with_references(references)
    terms = Terms(encoding, bool(asked.intercept or asked.absorb), formula=asked.formula)
    distinct("coefficient", terms.names, 0)
    for text in () if asked.by else asked.test:
        from streamcore.models.hypotheses import read_hypothesis

        read_hypothesis(
            text, terms.absorbing({"": []}) if asked.absorb else terms, len(asked.quantiles or ())
        )
    return terms


def features_of(plan: Plan, asked: FitOptions) -> Sequence[str]:
    """Return the columns that are features, once every column has been checked for its part."""
    chosen, targets, kinds = asked.features, asked.targets, plan.schema.kinds
    own = [*kinds, *plan.settings.carry, *plan.settings.exclude]
    for name in set(asked.absorb).difference(own):
        if name.casefold() in map(str.casefold, own):
            raise unknown("column", name, own)
    for name in (set(plan.settings.carry) - kinds.keys()).intersection([*targets, *(chosen or ())]):
        raise InputError(
            f"The store only carries {name!r}, so it can be no feature or target. For an effect of "
            f"each level, give --absorb {shell_word(as_list([name]))}"
        )
    for name in (*targets, *(chosen or ())):
        if name not in kinds:
            raise unknown("column", name, kinds)
    if text := [name for name in targets if kinds[name] == "text"]:
        raise InputError(
            f"The target {listing(text)} holds text, and a target must be numeric. If that text is "
            f"numbers, build or fit with --numeric {shell_word(as_list(text), True)}"
        )
    return asked.other_columns(kinds) if chosen is None else chosen
