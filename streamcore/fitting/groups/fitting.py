"""Fit each group by itself, from one read of the table."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import accumulate

from streamcore.design.encoding import Encoding
from streamcore.design.expressions.columns import level_key
from streamcore.design.labels import Label
from streamcore.design.suspects import warn_of_look_alikes
from streamcore.design.terms import Terms
from streamcore.display import group_title
from streamcore.errors import InputError, StreamcoreWarning, listing, warn
from streamcore.execution.runtime import RowCounter, Runtime
from streamcore.fitting.building import warn_of_gaps
from streamcore.fitting.groups.batches import GroupBatches, Presence
from streamcore.fitting.groups.rows import Grouping, GroupRows
from streamcore.fitting.regression.answering import answer
from streamcore.fitting.regression.budget import COPIES
from streamcore.fitting.regression.caveats import NOT_UNIQUE
from streamcore.fitting.regression.fit_dataset import UNTRACKED, plan_table
from streamcore.fitting.regression.fit_options import FitOptions
from streamcore.fitting.regression.plan import FitMethod, plan_regression
from streamcore.fitting.regression.planning import facts_of, features_of, terms_of, with_source
from streamcore.fitting.table import Table
from streamcore.linalg.threads import thread_budget
from streamcore.memory import BASE, Allowance, OverMemoryError, require_memory
from streamcore.models.fit import Fit
from streamcore.models.groups import GroupedRegression
from streamcore.regression.effects.scratch import Scratch
from streamcore.sources.formats.tables import TableReader
from streamcore.sources.opening import OpenedSource
from streamcore.sources.reader import Reader
from streamcore.sources.schema import WEIGHT, Schema
from streamcore.tree.batch import add_counts, no_usable_rows

# The groups that a warning names, and the kinds of warning that are given.
_NAMED, _KINDS = 3, 6
# The memory of a fit, with its share of what is printed or saved.
_FIT_BYTES, _COEFFICIENT_BYTES = 2_500, 300
_ONE_GROUP = UNTRACKED | {FitMethod.GROUPS: "These are the rows of one group."}


def fit_groups(table: Table, asked: FitOptions) -> GroupedRegression:
    """Read a table, and fit each of its groups."""
    with open_groups(table, asked) as groups:
        groups.rows.read(table, groups.most)
        groups.fit()
    return groups.result()


@contextmanager
def open_groups(table: Table, asked: FitOptions, is_weighted: bool = False) -> Iterator["Groups"]:
    """Yield groups that have no rows yet. If it `is_weighted`, all get weights, if only of 1."""
    asked.check_weights(table.plan.schema.weights)
    features, p = features_of(table.plan, asked), asked.p or table.plan.settings.p
    asked = replace(asked, features=features, p=p)
    columns, runtime = [*asked.features, *asked.targets], table.passes.runtime
    keys = [n for n in dict.fromkeys([*asked.absorb, asked.cluster]) if n and n not in columns]
    facts = replace(facts_of(table.plan, table.passes, asked, features), ruled_out=UNTRACKED)
    if runtime.memory:
        facts = with_source(facts, table.plan, table.passes, bool(table.opened))
    room = plan_regression(asked, facts).budget.rows / COPIES
    most = max(int(room / 4 / (8 * (len(columns) + len(keys) + 1))), 1_000)
    grouping = Grouping(columns, asked.by, keys, asked.cluster, is_weighted)
    with Scratch(room / 2) as scratch, thread_budget(runtime.threads):
        yield Groups(table, asked, GroupRows(scratch, grouping), most, room)


@dataclass(eq=False)
class Groups:
    """The `fits` of each group by its number, their warnings, and why some have none.

    Up to `most` rows are in memory at once, and all rows take up to `room` bytes there.
    """

    table: Table
    asked: FitOptions
    rows: GroupRows
    most: int
    room: float
    fits: dict[int, list[Fit]] = field(default_factory=dict)
    notes: dict[int, list[str]] = field(default_factory=dict)
    failures: dict[int, str] = field(default_factory=dict)

    @property
    def usable(self) -> int:
        """The rows that were not skipped or filtered out."""
        return sum(one.usable for one in self.rows.records)

    @property
    def gaps(self) -> tuple[int, dict[str, int]]:
        """The rows that were skipped, and the gaps in each column."""
        records, order = self.rows.records, [*self.table.plan.schema.read, *self.asked.by]
        return sum(one.skipped for one in records), add_counts((r.missing for r in records), order)

    def fit(self) -> None:
        """Fit all groups. Those of one batch go together."""
        asked, rows, most = self.asked, self.rows, self.most
        self.table.note_read(enumerate(rows.records))
        if not len(rows.counts):
            filtered = sum(one.filtered for one in rows.records)
            raise no_usable_rows(self.table.name, *self.gaps, filtered)
        self._check_memory(labels := self._encoding.labels())
        terms_of(self._encoding, replace(asked, by=()))
        warn_of_look_alikes({**self._encoding.levels, **self._by_levels})
        counter = RowCounter(self.table.passes.runtime.progress, "groups", int(rows.counts.sum()))
        own_terms = cache(self._terms)
        for batch in rows.batches(most):
            counts = rows.counts[batch.start : batch.stop]
            if counts.sum() > most:
                self._fit_alone(batch.start, rows.reader(batch.start))
            else:
                values = rows.take(batch)
                found = GroupBatches(
                    values, counts, labels, asked, asked.losses(asked.p or 1), own_terms
                ).fits()
                self.fits |= {batch[place]: fits for place, fits in found.items()}
                table = values.to_table() if len(found) < len(batch) else None
                for group, end, count in zip(
                    batch, accumulate(counts.tolist()), counts, strict=True
                ):
                    if table is not None and group not in self.fits:
                        self._fit_alone(
                            group, TableReader(table.slice(end - count, count), "the group")
                        )
            counter.advance(int(counts.sum()))

    def result(self) -> GroupedRegression:
        """Put the groups in the order of their levels, and warn of those that need it."""
        orders, (skipped, missing) = self.table.declared_of(self.asked.by).orders, self.gaps
        firsts = (fits[0] for fits in self.fits.values())
        count = sum(fit.rows or 0 for fit in firsts)
        usable = int(self.rows.counts[list(self.failures)].sum()) + count
        warn_of_gaps(self.table.name, usable, skipped, missing)
        ranks = [{x: j for j, x in enumerate(orders.get(name, ()))} for name in self.asked.by]
        cells, passes = self.rows.cells, self.table.passes

        def key(number: int) -> list[object]:
            return [
                (own.get(x, len(own)), level_key(x))
                for own, x in zip(ranks, cells[number], strict=True)
            ]

        order = sorted(range(len(cells)), key=key)
        groups = {number: dict(zip(self.asked.by, cells[number], strict=True)) for number in order}
        unfitted = [
            {"group": groups[n], "reason": self.failures[n]} for n in order if n in self.failures
        ]
        if not self.fits:
            raise InputError(
                f"No group can be fitted. In {group_title(groups[order[0]])}: "
                f"{self.failures[order[0]]}"
            )
        for message in self._warnings(groups):
            warn(message)
        fits = [
            replace(
                fit, group=groups[n], passes=passes.count, _caveats=tuple(self.notes.get(n, ()))
            )
            for n in order
            for fit in self.fits.get(n, ())
        ]
        return GroupedRegression(
            fits, rows=count, skipped_rows=skipped, rows_read=passes.rows_read, unfitted=unfitted
        )

    def _check_memory(self, labels: Sequence[Label]) -> None:
        asked, each = self.asked, _FIT_BYTES + _COEFFICIENT_BYTES * len(labels)
        fits = len(self.rows.counts) * len(asked.targets) * len(asked.losses(asked.p or 1))
        size = fits * each * (1 + 2 * asked.standard_errors)
        with Allowance(self.table.passes.runtime.memory, BASE + 2 * self.room).in_force():
            require_memory(size, f"The {fits:,} fits need", "fit fewer groups or quantiles")

    @cached_property
    def _encoding(self) -> Encoding:
        kinds, levels = self.table.plan.schema.kinds, self.rows.levels
        own = {name: kinds[name] for name in self.asked.features}
        texts = {name: sorted(levels[name]) for name in own if own[name] == "text"}
        return Encoding(own, texts, self.table.plan.schema.declared)

    @property
    def _by_levels(self) -> dict[str, list[str]]:
        each = zip(self.asked.by, zip(*self.rows.cells, strict=True), strict=True)
        return {name: list(set(levels)) for name, levels in each}

    def _terms(self, levels: Presence) -> Terms:
        own = dict(zip(self._encoding.levels, map(list, levels), strict=True))
        return terms_of(replace(self._encoding, levels=own), self.asked)

    def _fit_alone(self, group: int, reader: Reader) -> None:
        """Fit one group as a table of its own. If only its errors fail, do without them."""
        asked, notes = self.asked, []
        for options in [asked, asked.without_inference()][: 1 + asked.standard_errors]:
            with warnings.catch_warnings(
                record=True, action="always", category=StreamcoreWarning
            ) as given:
                try:
                    fitter = plan_table(None, self._table_of(reader), options, _ONE_GROUP).fitter()
                    fits = answer(fitter).fits
                except OverMemoryError:
                    raise
                except InputError as error:
                    notes.append(str(error))
                    continue
            said = [str(one.message) for one in given or () if one.category is StreamcoreWarning]
            # Dependent columns get one warning for all groups.
            said = [message for message in said if NOT_UNIQUE not in message]
            self.notes[group] = list(dict.fromkeys([*notes, *said]))
            self.fits[group] = [replace(one, rows=one.rows or fitter.dataset.count) for one in fits]
            return
        self.failures[group] = notes[-1]

    def _table_of(self, reader: Reader) -> Table:
        plan, runtime = self.table.plan, self.table.passes.runtime
        kinds = {
            name: plan.schema.kinds[name] for name in (*self.asked.features, *self.asked.targets)
        }
        kinds |= {name: "number" for name, kind in kinds.items() if kind != "text"}
        schema = Schema(
            kinds, WEIGHT if WEIGHT in reader.fields.names else None, declared=plan.schema.declared
        )
        settings = replace(
            plan.settings, columns=tuple(kinds), carry=(), categorical=tuple(schema.texts)
        )
        local = Runtime(workers=runtime.threads, memory=runtime.memory)
        return Table.of_source(
            OpenedSource("the group", [reader]),
            replace(plan, schema=schema, settings=settings),
            local,
        )

    def _warnings(self, groups: Mapping[int, Mapping[str, str]]) -> Iterator[str]:
        """Name a few groups for each kind of trouble."""

        def named(numbers: Sequence[int]) -> str:
            titles = "; ".join(group_title(groups[number]) for number in numbers[:_NAMED])
            more = f"; and {len(numbers) - _NAMED:,} more" * (len(numbers) > _NAMED)
            return f"{len(numbers):,} of {len(groups):,} groups ({titles}{more})"

        if failed := [number for number in groups if number in self.failures]:
            yield f"There is no fit for {named(failed)}. In the first: {self.failures[failed[0]]}"
        firsts = {number: self.fits[number][0] for number in groups if number in self.fits}
        if tiny := [
            n
            for n, fit in firsts.items()
            if 1 < len(fit.coefficients) >= (fit.rows or 0) and not self.asked.has_frequencies
        ]:
            yield f"{named(tiny)} have no more rows than coefficients, so their fits say little."
        others = firsts.keys() - set(tiny) if not self.asked.ridge else ()
        if singular := [n for n, fit in firsts.items() if fit.dependent and n in others]:
            yield (
                f"Columns are linearly dependent in {named(singular)}, {NOT_UNIQUE}. "
                f"In the first they are {listing(firsts[singular[0]].dependent[0])}."
            )
        references = terms_of(self._encoding, self.asked).references
        if moved := [n for n, fit in firsts.items() if fit._terms.references != references]:
            yield (
                f"{named(moved)} lack a reference level, so their coefficients are measured "
                "against the first level that they have."
            )
        kinds: dict[str, list[int]] = {}
        for number in groups:
            for note in self.notes.get(number, ()):
                kinds.setdefault(note[-30:], []).append(number)
        for ending, numbers in list(kinds.items())[:_KINDS]:
            note = next(note for note in self.notes[numbers[0]] if note.endswith(ending))
            yield f"In {named(numbers)}: {note}"
