"""Open the rows of a fit, plan it, and make the first read that the plan calls for."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

from streamcore.design.formula.formula import Formula
from streamcore.design.formula.notation import Notation
from streamcore.design.lost_rows import LostRows
from streamcore.errors import InputError
from streamcore.fitting.building import build_planned
from streamcore.fitting.dataset import Dataset, require_purpose
from streamcore.fitting.plain import OF_CORESET, PlainSource
from streamcore.fitting.regression.fit_options import FitOptions
from streamcore.fitting.regression.fitting import Fitter
from streamcore.fitting.regression.formulas import (
    expand_dot,
    formula_columns,
    formula_for,
    learn_state,
    with_formula,
)
from streamcore.fitting.regression.plan import (
    FitMethod,
    Pilot,
    RegressionPlan,
    plan_regression,
    settled,
)
from streamcore.fitting.regression.planning import (
    facts_of,
    features_of,
    keep_to,
    learning_reads,
    terms_of,
    with_source,
    with_summary,
    with_tree,
)
from streamcore.fitting.regression.reading import (
    hold_dataset,
    read_dataset,
    read_table,
    terms_so_far,
)
from streamcore.fitting.regression.recording import recorded
from streamcore.fitting.table import Table
from streamcore.options import names
from streamcore.regression.loss import Loss
from streamcore.sources.leaf import RowsGoneError
from streamcore.sources.reader import common_fields
from streamcore.sources.schema import ROW, WEIGHT
from streamcore.tree.memory import shrink_plan
from streamcore.tree.planning import plan_for
from streamcore.tree.screening import screening

#: Rules out tracking, for a tracked fit that starts from the rows.
UNTRACKED = {FitMethod.TRACKED: "The tracked state cannot serve."}


@dataclass(frozen=True, eq=False)
class PlannedFit:
    """A fit of which no row has been read: its `table`, its settled options, and its plan.

    The table is that of what was `found`, in the columns of any formula that is not `unlearnt`.
    """

    found: Dataset | PlainSource | None
    table: Table
    asked: FitOptions
    plan: RegressionPlan
    unlearnt: Formula | None = None

    def begun(self) -> "PlannedFit":
        """Hold the run to the plan. Learn any formula, and plan again with its columns."""
        table, asked, plan = self.table, self.asked, self.plan
        if isinstance(self.found, PlainSource) and table.is_stream and self._is_read_again:
            others = [*(table.plan.settings.columns or ()), *asked.absorb, *asked.by, asked.cluster]
            table = recorded(table, list(filter(None, others)), self.found.cleanup)
        if self.unlearnt:
            keep_to(plan.budget, table.passes, bool(table.opened), plan.exact)
            table, asked = with_formula(table, asked, learn_state(table, self.unlearnt, asked))
            plan = plan_table(self.found, table, asked, plan.facts.ruled_out).plan
        keep_to(plan.budget, table.passes, bool(table.opened), plan.exact)
        return PlannedFit(self.found, table, asked, plan)

    def fitter(self) -> Fitter:
        """Get the pilot that the plan calls for, and return the fitter of its rows."""
        begun = self.begun()
        table, asked, plan, found = begun.table, begun.asked, begun.plan, begun.found
        if plan.pilot is Pilot.NEW_CORESET:
            fitter = fitter_of(self._build(table), asked, plan)
        elif isinstance(found, Dataset) and plan.facts.root:
            fitter = fitter_of(found, asked, plan)
        else:
            terms = terms_so_far(table.plan.schema, asked, plan)
            if not isinstance(found, Dataset) or table.view:
                return fitter_of(read_table(table, asked, plan, terms), asked, plan)
            with _needing_lost_rows(found, asked):
                dataset = read_dataset(found, plan.engine, plan.budget, asked, terms)
            return fitter_of(dataset, asked, plan)
        plan, dataset, terms = fitter.plan, fitter.dataset, fitter.known_terms
        if plan.pilot is Pilot.WHOLE_ROOT:
            return fitter_of(hold_dataset(dataset, plan.engine, terms), asked, plan)
        if plan.pilot is Pilot.FIRST_READ:
            dataset = read_dataset(dataset, plan.engine, plan.budget, asked, terms)
            return fitter_of(dataset, asked, plan)
        return fitter

    @property
    def _is_read_again(self) -> bool:
        return self.plan.exact or bool(self.asked.formula)

    def _build(self, table: Table) -> Dataset:
        runtime, opened = table.passes.runtime, table.opened
        if opened and not self.asked.formula:
            (source,) = table.passes.sources
            dataset = Dataset.of(build_planned(opened, source, table.plan, runtime, False), runtime)
            dataset.passes.rows_read = dataset.count + (dataset.skipped or 0)
            return dataset
        if opened:
            table = replace(table, plan=shrink_plan(table.plan, opened.readers, runtime.memory))
        return table.summarise()


def plan_input(
    found: Dataset | PlainSource, asked: FitOptions, ruled_out: Mapping[FitMethod, str] = {}
) -> PlannedFit:
    """Plan the fit of an opened input, from its metadata alone."""
    if isinstance(found, Dataset):
        table = Table.of_dataset(found)
    else:
        asked = settled(asked, not found.given.keys().isdisjoint(OF_CORESET))
        settings, needed = found.settings(_settings(found, asked)), _needed(asked)
        table = Table.of_source(
            found.opened, plan_for(settings, [found.opened], None, needed), found.runtime
        )
    if not isinstance(asked.formula, Notation):
        return plan_table(found, table, asked, ruled_out)
    if learning_reads(formula := formula_for(table, asked)).most:
        return plan_table(found, table, asked, ruled_out, formula)
    table, asked = with_formula(table, asked, learn_state(table, formula, asked))
    return plan_table(found, table, asked, ruled_out)


def plan_table(
    found: Dataset | PlainSource | None,
    table: Table,
    asked: FitOptions,
    ruled_out: Mapping[FitMethod, str],
    unlearnt: Formula | None = None,
) -> PlannedFit:
    """Plan the fit of a table, and refuse it if it cannot be made. Open only what it will read."""
    asked.check_weights(table.plan.schema.weights)
    columns = table.plan
    if unlearnt:
        # Until the formula has learnt its columns, each term counts as one.
        kinds = {term.name: "text" if term.texts else "number" for term in unlearnt.terms}
        facts = facts_of(columns, table.passes, asked, list(kinds))
        facts = replace(facts, has_text="text" in kinds.values(), learning=learning_reads(unlearnt))
        columns = replace(columns, cells=columns.cells + len(kinds))
    else:
        facts = facts_of(columns, table.passes, asked, features_of(columns, asked))
    stored = found.stored if isinstance(found, Dataset) else None
    facts = replace(facts, is_store=bool(stored and stored.window), ruled_out=ruled_out)
    own = found if isinstance(found, Dataset) and not (table.view or unlearnt) else None
    lost = own and lost_rows(own, asked)
    if lost and asked.exact is None and asked.solver == "two-stage":
        raise lost.refusal("The solver two-stage cannot use them, as the default solver does.")
    asked = settled(asked, prefers_coreset=bool(own and not lost))
    is_tracked = asked.track and FitMethod.TRACKED not in ruled_out
    if own and not (is_tracked or asked.by or (lost and asked.exact)):
        require_regression(own, asked)
        facts = with_summary(facts, own, terms_of(own.encoding(facts.features), asked).labels)
    elif isinstance(found, Dataset) and not asked.exact and not Loss(facts.p).is_quadratic:
        require_regression(found, asked)
    # A store's sources may be gone, or slow to open, so they are left alone if it can do without.
    plan = plan_regression(asked, facts) if facts.root or is_tracked else None
    if not plan or (plan.method is not FitMethod.TRACKED and _opens_sources(plan, asked)):
        with _needing_lost_rows(own, asked) if own and asked.exact else nullcontext():
            facts = with_source(facts, columns, table.passes, bool(table.opened))
        if not (asked.exact or facts.root):
            facts = with_tree(facts, columns, table.passes, bool(table.opened))
        plan = plan_regression(asked, facts)
    plan.require_memory()
    return PlannedFit(found, table, asked, plan, unlearnt)


def _opens_sources(plan: RegressionPlan, asked: FitOptions) -> bool:
    """Least squares from a root reads rows only in the rare case that it must be refined."""
    return bool(plan.reads or (asked.standard_errors and plan.most_reads))


def open_fitter(found: Dataset | PlainSource, asked: FitOptions) -> Fitter:
    """Return the fitter of a fit that does without tracked state."""
    return plan_input(found, asked, UNTRACKED).fitter()


def fitter_of(dataset: Dataset, asked: FitOptions, earlier: RegressionPlan | None = None) -> Fitter:
    """Return the fitter of a dataset as it is, which any `earlier` plan has led to."""
    asked.check_weights(dataset.plan.schema.weights)
    terms = terms_of(dataset.encoding(features_of(dataset.plan, asked)), asked)
    if not terms.names:
        raise InputError("There is nothing to fit: no features and no intercept.")
    problems = asked.problems(asked.p or dataset.plan.settings.p, terms.names)
    return Fitter(dataset, terms, problems, asked, earlier)


def screened(found: Dataset | PlainSource, asked: FitOptions) -> AbstractContextManager[None]:
    """Let a refusal of a plain source's columns name them all, with advice that suits the fit."""
    if isinstance(found, Dataset):
        return nullcontext()
    return screening(found.settings(_settings(found, asked)), [found.opened], _needed(asked))


def require_regression(dataset: Dataset, asked: FitOptions) -> None:
    """Refuse a fit that would rest on a coreset for another purpose."""
    loss = Loss(asked.p or dataset.plan.settings.p)
    is_least_squares = loss.is_quadratic and asked.solver == "coreset"
    if not asked.absorb and not (is_least_squares and dataset.has_factor):
        require_purpose(dataset, "regression", ["regression"])


def lost_rows(dataset: Dataset, asked: FitOptions) -> LostRows:
    """Return the rows that a dataset's summary lacks, and that the fit could use."""
    if dataset.view and dataset.view.formula:
        return LostRows(0, {})
    features = features_of(dataset.plan, asked)
    used = {*features, *asked.targets, *asked.absorb, dataset.plan.schema.weights}
    return LostRows.of(dataset.skipped or 0, dataset.missing, used)


@contextmanager
def _needing_lost_rows(dataset: Dataset, asked: FitOptions) -> Iterator[None]:
    """If the rows that a summary lacks have gone, say how to do without them."""
    try:
        yield
    except RowsGoneError as error:
        if lost := lost_rows(dataset, asked):
            raise lost.refusal(str(error)) from error
        raise


def _needed(asked: FitOptions) -> list[str]:
    return [] if asked.formula else list(asked.targets)


def _settings(plain: PlainSource, asked: FitOptions) -> dict[str, Any]:
    """Take just the columns in use of a plain source."""
    wanted: dict[str, Any] = {"p": asked.p, "seed": asked.seed, "carry": (*asked.absorb, *asked.by)}
    if asked.formula:
        wanted["columns"] = columns = _formula_columns(plain, asked)
        wanted["carry"] = [name for name in wanted["carry"] if name not in columns]
    elif asked.features is not None:
        wanted["columns"] = (*asked.features, *asked.targets)
    elif asked.cluster and asked.cluster not in asked.targets:
        wanted["exclude"] = [asked.cluster]
    if asked.solver == "two-stage":
        wanted["method"] = "well-conditioned"
    elif asked.exact or Loss(asked.p or 1).is_quadratic:
        wanted["method"] = "uniform"
    return wanted


def _formula_columns(plain: PlainSource, asked: FitOptions) -> list[str]:
    known, given = common_fields(plain.opened.readers).names, plain.given
    others = {
        ROW,
        WEIGHT,
        given["weights"],
        *names(given.get("exclude")),
        *plain.opened.readers[0].optional,
    }
    defaults = [name for name in names(given.get("columns")) or known if name not in others]
    if not (used := formula_columns(expand_dot(asked, defaults)[0], known)):
        raise InputError("The formula names no column.")
    return used
