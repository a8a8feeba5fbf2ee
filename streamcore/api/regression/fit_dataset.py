"""Choose the rows of a fit: a coreset's, or every row that is complete in the columns it uses."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

from streamcore.api.dataset import Dataset
from streamcore.api.inputs import OF_CORESET, PlainSource, require_purpose
from streamcore.api.regression.fit_options import FitOptions
from streamcore.api.regression.fitting import Fitter
from streamcore.api.regression.formulas import (
    expand_dot,
    formula_columns,
    formula_for,
    learn_state,
    with_formula,
)
from streamcore.api.regression.planning import plan_of, terms_of
from streamcore.api.regression.reading import hold_dataset, read_dataset, read_table, terms_so_far
from streamcore.api.regression.recording import recorded
from streamcore.api.table import Table
from streamcore.design.formula.notation import Notation
from streamcore.design.lost_rows import LostRows
from streamcore.display import as_list, shell_word
from streamcore.engine.plan import WIDEST, Method
from streamcore.errors import InputError, listing, unknown
from streamcore.options import names
from streamcore.sources.leaf import RowsGoneError
from streamcore.sources.reader import common_fields
from streamcore.sources.schema import ROW, WEIGHT
from streamcore.tree.planning import plan_for
from streamcore.tree.screening import screening
from streamcore.tree.settings import Plan


def open_fitter(found: Dataset | PlainSource, asked: FitOptions) -> Fitter:
    """Settle whether a fit is exact, and read the rows if it is."""
    if isinstance(found, PlainSource):
        return _fitter_of_source(found, asked)
    table, asked = open_table(found, asked)
    lost = None if table.view else lost_rows(found, asked)
    if asked.exact is None:
        if lost and asked.solver == "two-stage":
            raise lost.refusal("The solver two-stage cannot use them, as the default solver does.")
        asked = replace(asked, exact=bool(table.view or lost) and asked.solver == "coreset")
    if table.view:
        return _fitter_of_table(table, asked)
    if not (lost and asked.exact):
        return _fitter_of_summary(found, asked)
    try:
        p = asked.p or found.plan.settings.p
        plan = plan_of(found.passes, asked, features_of(found.plan, asked), p)
        terms = terms_so_far(found.plan.schema, asked, plan)
        return fitter_of(read_dataset(found, plan, asked, terms), asked)
    except RowsGoneError as error:
        raise lost.refusal(str(error)) from error


def open_table(found: Dataset | PlainSource, asked: FitOptions) -> tuple[Table, FitOptions]:
    """Return the rows of a fit, in the columns of any formula, and the options for those."""
    if isinstance(found, Dataset):
        table = Table.of_dataset(found)
    else:
        wanted, needed = _settings(found, asked), () if asked.formula else asked.targets
        plan = plan_for(found.settings(wanted), [found.opened], found.runtime.memory, needed)
        table = Table.of_source(found.opened, plan, found.runtime)
        if table.is_stream:
            others = [*wanted.get("columns", ()), *asked.absorb, *asked.by, asked.cluster]
            table = recorded(table, list(filter(None, others)), found.cleanup)
    if not isinstance(asked.formula, Notation):
        return table, asked
    return with_formula(table, asked, learn_state(table, formula_for(table, asked), asked))


def _fitter_of_source(plain: PlainSource, asked: FitOptions) -> Fitter:
    if asked.exact is None:
        wants_sample = asked.solver != "coreset" or not plain.given.keys().isdisjoint(OF_CORESET)
        asked = replace(asked, exact=not wants_sample)
    if not (_reads_all(asked) or asked.formula):
        return _fitter_of_summary(plain.summarise(_settings(plain, asked), asked.targets), asked)
    with screened(plain, asked):
        return _fitter_of_table(*open_table(plain, asked))


def screened(found: Dataset | PlainSource, asked: FitOptions) -> AbstractContextManager[None]:
    """Let a refusal of a plain source's columns name them all, with advice that suits the fit."""
    if isinstance(found, Dataset):
        return nullcontext()
    settings = found.settings(_settings(found, asked))
    return screening(settings, [found.opened], () if asked.formula else asked.targets)


def _fitter_of_table(table: Table, asked: FitOptions) -> Fitter:
    asked = replace(asked, p=asked.p or table.plan.settings.p)
    if _reads_all(asked):
        return fitter_of(read_table(table, asked, features_of(table.plan, asked)), asked)
    return _fitter_of_summary(table.summarise(), asked)


def _fitter_of_summary(found: Dataset, asked: FitOptions) -> Fitter:
    require_regression(found, asked)
    fitter = fitter_of(found, asked)
    return fitter_of(dataset, asked) if (dataset := _all_rows(fitter)) else fitter


def _reads_all(asked: FitOptions) -> bool:
    return bool(asked.exact or (asked.p == 2 and asked.solver == "coreset"))


def require_regression(dataset: Dataset, asked: FitOptions) -> None:
    """Refuse a fit that would rest on a coreset for another purpose."""
    is_least_squares = (asked.p or dataset.plan.settings.p) == 2 and asked.solver == "coreset"
    if not asked.absorb and not (is_least_squares and dataset.has_factor):
        require_purpose(dataset, "regression", ["regression"])


def lost_rows(dataset: Dataset, asked: FitOptions) -> LostRows:
    """Return the rows that a dataset's summary lacks, and that the fit could use."""
    if dataset.view and dataset.view.formula:
        return LostRows(0, {})
    features = features_of(dataset.plan, asked)
    used = {*features, *asked.targets, *asked.absorb, dataset.plan.schema.weights}
    return LostRows.of(dataset.skipped or 0, dataset.missing, used)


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
    elif asked.exact or asked.p == 2:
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


def _all_rows(fitter: Fitter) -> Dataset | None:
    """Return the rows behind a root as a reading, where the fit needs one or gains by it."""
    dataset, asked, p = fitter.dataset, fitter.options, fitter.problems[0].loss.p
    if asked.absorb or p == 2:
        return None
    if dataset.is_whole:
        return hold_dataset(dataset, plan_of(None, asked, fitter.columns, p), fitter.known_terms)
    if not asked.exact or fitter.suits_levels:
        return None
    plan = fitter.plan
    is_one_read = plan.method is Method.ONE_READ and plan.question.has_radius
    if plan.method is Method.IN_MEMORY or (is_one_read and len(fitter.features) < WIDEST):
        return read_dataset(dataset, plan, asked, fitter.known_terms)
    return None


def fitter_of(dataset: Dataset, asked: FitOptions) -> Fitter:
    """Return the fitter of a dataset as it is."""
    asked.check_weights(dataset.plan.schema.weights)
    terms = terms_of(dataset.encoding(features_of(dataset.plan, asked)), asked)
    if not terms.names:
        raise InputError("There is nothing to fit: no features and no intercept.")
    problems = asked.problems(asked.p or dataset.plan.settings.p, terms.names)
    return Fitter(dataset, terms, problems, asked)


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
