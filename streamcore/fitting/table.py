"""The rows of one question before any is read: sources, seen through a filter and a formula."""

from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

from streamcore.design.expressions.evaluation import Inputs
from streamcore.design.filters import Filter, filter_columns
from streamcore.design.formula.formula import Formula
from streamcore.design.row_map import RowMap
from streamcore.display import shell_word
from streamcore.errors import InputError
from streamcore.execution.passes import Passes
from streamcore.execution.runtime import Runtime
from streamcore.fitting.building import warn_of_gaps
from streamcore.fitting.dataset import Dataset
from streamcore.linalg.blas import single_threaded
from streamcore.models.provenance import PlainRows
from streamcore.sources.declared import Declared
from streamcore.sources.declaring import declared_by
from streamcore.sources.opening import OpenedSource
from streamcore.sources.pruning import prune, view_of
from streamcore.sources.reader import Reader
from streamcore.sources.repeats import refuse_repeats, sketches_by_part
from streamcore.sources.schema import Schema
from streamcore.sources.sketch import Sketch
from streamcore.sources.source import Source
from streamcore.sources.view import View
from streamcore.store.format.rereading import reread
from streamcore.tree.batch import (
    BuiltBatch,
    LeafRecord,
    Subtree,
    add_counts,
    build_batch,
    no_usable_rows,
    parts_as_read,
    warn_of_absent_words,
)
from streamcore.tree.memory import estimate_memory, estimate_pass
from streamcore.tree.node import Node
from streamcore.tree.planning import pass_leaf_rows, source_for
from streamcore.tree.reduction import inner_node, root_of
from streamcore.tree.settings import Plan, kinds_in


@dataclass(frozen=True, eq=False)
class Table:
    """Rows whose columns are those of `plan`, once `passes` have laid any `view` over them.

    Attributes
    ----------
    inputs
        Lists the paths that no output may overwrite.
    last_reader
        Opens one reader, which shows the columns that the plan leaves out.
    opened
        The plain source, if that is what it is.
    """

    name: str
    plan: Plan
    passes: Passes
    inputs: Callable[[], Iterable[str | None]]
    last_reader: Callable[[], Reader]
    view: View | None = None
    opened: OpenedSource | None = None

    @classmethod
    def of_source(cls, opened: OpenedSource, plan: Plan, runtime: Runtime) -> "Table":
        """Return the rows of a plain source."""
        source = prune(source_for(opened, plan), plan.schema.where)
        source = replace(source, leaf_rows=pass_leaf_rows(plan))
        passes = Passes(lambda: [source], partial(estimate_pass, plan), runtime)
        locations = [reader.location for reader in opened.readers]
        return cls(
            opened.name, plan, passes, lambda: locations, lambda: opened.readers[-1], None, opened
        )

    @classmethod
    def of_dataset(cls, dataset: Dataset) -> "Table":
        """Return the rows behind a store or a coreset."""

        def last_reader() -> Reader:
            if stored := dataset.stored:
                return reread(stored.head, stored.batches[-1]).parts[-1].reader
            return dataset.passes.readers[-1]

        name = dataset.stored.head.name if dataset.stored else "the coreset's table"
        return cls(name, dataset.plan, dataset.passes, dataset.inputs, last_reader, dataset.view)

    @property
    def is_stream(self) -> bool:
        """Whether its rows can be read only once."""
        return bool(self.opened) and not all(reader.repeatable for reader in self.passes.readers)

    def inputs_of(self, used: Callable[[Collection[str]], list[str]]) -> Inputs:
        """Describe the columns that are `used` among the plan's, or else the source's."""
        schema = self.plan.schema
        with suppress(InputError):
            if "pi" not in (names := used({*schema.read, "pi"})) or "pi" in schema.read:
                return Inputs(
                    {name: schema.read[name] for name in names}, schema.declared.of(names)
                )
        try:
            reader = self.last_reader()
        except InputError:
            used(schema.read)
            raise
        names = used(dict.fromkeys([*schema.read, *reader.fields.names]))
        others = kinds_in(
            reader.fields, reader.name, set(names) - schema.read.keys(), self.plan.settings
        )
        if not reader.location and not self.opened:
            # A store's own copy holds what it only carries as categories.
            others |= dict.fromkeys(others.keys() & set(self.plan.carried), "text")
        found = declared_by([reader], others, self.plan.settings.categorical).of(others)
        # The table's own types decide how rows are read, even where it declared none.
        kinds, declared = schema.read | others, replace(found, types={}) | schema.declared
        return Inputs({name: kinds[name] for name in names}, declared.of(names))

    def declared_of(self, names: Sequence[str]) -> Declared:
        """Return what the table, or else its source, declares of some columns of categories."""
        own = self.plan.schema.declared
        if others := {name for name in names if name not in self.plan.schema.read}:
            with suppress(InputError):
                own |= declared_by([self.last_reader()], dict.fromkeys(others, "text")).of(others)
        return own.of(names)

    def filtered(self, text: str) -> "Table":
        """Keep only the rows that meet a condition."""
        inputs = self.inputs_of(partial(filter_columns, text))
        return self._viewed(View(Filter.of(text, inputs.kinds, inputs.declared)), self.plan)

    def derived(self, formula: Formula) -> "Table":
        """Give the rows the columns of a formula."""
        kinds = dict(formula.features)
        kinds.update({target.name: "number" for target in formula.targets})
        if (weights := self.plan.schema.weights) in kinds:
            raise InputError(
                f"The formula uses the column {weights!r}, so it cannot be the weights."
            )
        plan = replace(
            self.plan,
            schema=Schema(kinds, weights, declared=self.plan.schema.declared),
            cells=self.plan.cells + len(kinds),
        )
        return self._viewed(replace(self.view or View(), formula=formula), plan)

    def as_dataset(self, dataset: Dataset) -> Dataset:
        """Lay its view over the dataset that it came from, whose summary then no longer serves."""
        return replace(dataset, plan=self.plan, passes=self.passes, view=self.view)

    def summarise(self) -> Dataset:
        """Read all rows, and reduce them to a coreset."""
        plan, runtime, sources = self.plan, self.passes.runtime, self.passes.open_sources()
        tops, built, readers, first = list[Node](), list[BuiltBatch[Any]](), self.passes.readers, 0
        with runtime.graph(readers, estimate_memory(plan, readers)) as graph, single_threaded():
            for own in sources:
                rows = own.leaf_rows if own.expected else plan.leaf_rows
                source = replace(own, leaf_rows=rows, is_summed=False)
                one = build_batch(self.name, source, plan, graph, _top, progress=runtime.progress)
                top, sketches = one.result
                tops += [top.renumber(first)] * bool(len(top))
                tops = [inner_node(tops, plan)] if len(tops) > plan.arity else tops
                refuse_repeats(source, sketches)
                built.append(replace(cast(Any, one), result=None))
                first += one.rows + one.skipped + one.filtered
            rows, skipped = sum(one.rows for one in built), sum(one.skipped for one in built)
            missing = add_counts((one.missing for one in built), plan.schema.read)
            warn_of_absent_words(built, readers)
            if not tops:
                raise no_usable_rows(self.name, skipped, missing, first - rows - skipped)
            node = root_of(tops, plan, False).node
        warn_of_gaps(self.name, rows, skipped, missing)
        self.passes.rows_read += first - sum(source.unread_rows for source in sources)
        summary = rows, self.inputs, node, skipped, missing
        return Dataset(plan, self.passes, RowMap(node.labels), *summary, view=self.view)

    def note_read(self, records: Iterable[tuple[int, LeafRecord]]) -> list[LeafRecord]:
        """Take the numbered records of a first pass, and return them in order.

        A later pass over a plain source then expects the same rows.
        """
        leaves = [record for _, record in sorted(records, key=lambda pair: pair[0])]
        warn_of_absent_words(leaves, self.passes.readers)
        if self.opened:
            (source,) = self.passes.open_sources()
            refuse_repeats(source, sketches_by_part(p for leaf in leaves for p in leaf.pieces))
            parts, pieces = parts_as_read(source, leaves), [leaf.pieces for leaf in leaves]
            self.passes.expect(PlainRows(replace(source, parts=parts, expected=pieces)).sources)
        return leaves

    def refuse_carried(self, names: Sequence[str], inputs: Inputs) -> None:
        """Refuse columns that may be numbers, and that a store has kept only as categories."""
        for name in (name for name in names if name in self.plan.carried and not self.opened):
            if inputs.kinds[name] == "text" and not self.last_reader().location:
                raise InputError(
                    f"The store only carries {name!r}, so a formula cannot use it. "
                    "For an effect of "
                    f"each level, add {shell_word('| ' + name)}"
                )

    def _viewed(self, view: View, plan: Plan) -> "Table":
        before = self.passes

        def sources() -> list[Source]:
            return [view_of(source, view) for source in before.open_sources()]

        passes = replace(before, open_sources=sources, estimate=partial(estimate_pass, plan))
        return replace(self, plan=plan, passes=passes, view=view)


def _top(node: Node, tree: Subtree) -> tuple[Node, dict[int, Sketch]]:
    return node, tree.take_sketches()
