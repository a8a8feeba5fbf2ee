"""Choose the rows of a fit: a coreset's, or every row that is complete in the columns it uses."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from streamcore.api.dataset import Dataset
from streamcore.api.fit_options import FitOptions
from streamcore.api.fitting import Fitter
from streamcore.api.inputs import OF_CORESET, PlainSource, require_purpose
from streamcore.api.reading import hold_dataset, question_of, read_dataset, read_source
from streamcore.design.terms import Terms
from streamcore.display import as_list, shell_word
from streamcore.errors import InputError, listing, unknown
from streamcore.one_read.reading import WIDEST
from streamcore.options import distinct
from streamcore.tree.planning import plan_for
from streamcore.tree.screening import screening
from streamcore.tree.settings import Plan


def open_fitter(found: Dataset | PlainSource, asked: FitOptions) -> Fitter:
    """Settle whether a fit is exact, and read the rows if it is."""
    if asked.exact is None:
        asked = replace(asked, exact=_is_exact_by_default(found, asked))
    if isinstance(found, PlainSource):
        wanted = _settings(asked)
        if asked.exact or (asked.p == 2 and asked.solver == "coreset"):
            return fitter_of(_read(found, wanted, asked), asked)
        found = found.summarise(wanted, asked.targets)
    p = asked.p or found.plan.settings.p
    require_regression(found, asked)
    if asked.exact and lost_rows(found, asked)[0] and _can_be_read(found):
        question = question_of(found.passes, asked, features_of(found.plan, asked), p)
        return fitter_of(read_dataset(found, question, asked), asked)
    fitter = fitter_of(found, asked)
    return fitter_of(dataset, asked) if (dataset := _all_rows(fitter)) else fitter


def require_regression(dataset: Dataset, asked: FitOptions) -> None:
    """Refuse a fit that would rest on a coreset for another purpose."""
    is_least_squares = (asked.p or dataset.plan.settings.p) == 2 and asked.solver == "coreset"
    if not asked.absorb and not (is_least_squares and dataset.has_factor):
        require_purpose(dataset, "regression", ["regression"])


def lost_rows(dataset: Dataset, asked: FitOptions) -> tuple[int, dict[str, int]]:
    """Return the most rows that a summary lacks only for gaps in unused columns, and those gaps."""
    features = features_of(dataset.plan, asked)
    used = {*features, *asked.targets, *asked.absorb, dataset.plan.schema.weights}
    others = {name: count for name, count in dataset.missing.items() if name not in used}
    anyway = max((dataset.missing.get(name or "", 0) for name in used), default=0)
    return min((dataset.skipped or 0) - anyway, sum(others.values())), others


def _is_exact_by_default(found: Dataset | PlainSource, asked: FitOptions) -> bool:
    if isinstance(found, Dataset) or asked.solver != "coreset":
        return False
    is_repeatable = all(reader.repeatable for reader in found.opened.readers)
    return is_repeatable and found.given.keys().isdisjoint(OF_CORESET)


def _settings(asked: FitOptions) -> dict[str, Any]:
    """Take just the columns in use of a plain source."""
    wanted: dict[str, Any] = {"p": asked.p, "seed": asked.seed, "carry": asked.absorb}
    if asked.features is not None:
        wanted["columns"] = (*asked.features, *asked.targets)
    elif asked.cluster and asked.cluster not in asked.targets:
        wanted["exclude"] = [asked.cluster]
    if asked.solver == "two-stage":
        wanted["method"] = "well-conditioned"
    elif asked.exact or asked.p == 2:
        wanted["method"] = "uniform"
    return wanted


def _read(plain: PlainSource, wanted: dict[str, Any], asked: FitOptions) -> Dataset:
    settings, opened = plain.settings(wanted), plain.opened
    with screening(settings, [opened], asked.targets):
        plan = plan_for(settings, [opened], plain.runtime.memory, asked.targets)
        return read_source(opened, plan, plain.runtime, asked, features_of(plan, asked))


def _all_rows(fitter: Fitter) -> Dataset | None:
    """Return the rows behind a root as a reading, where the fit needs one or gains by it."""
    dataset, asked, p = fitter.dataset, fitter.options, fitter.problems[0].loss.p
    if asked.absorb or p == 2:
        return None
    if dataset.is_whole:
        return hold_dataset(dataset, question_of(None, asked, fitter.columns, p))
    if not asked.exact or fitter.suits_levels:
        return None
    question = question_of(dataset.passes, asked, fitter.columns, p)
    if dataset.count <= question.most or (question.keeps_band and len(fitter.features) < WIDEST):
        return read_dataset(dataset, question, asked)
    return None


def _can_be_read(dataset: Dataset) -> bool:
    with suppress(InputError):
        return bool(dataset.passes.readers)
    return False


def fitter_of(dataset: Dataset, asked: FitOptions) -> Fitter:
    """Return the fitter of a dataset as it is."""
    encoding = dataset.encoding(features_of(dataset.plan, asked)).with_references(asked.reference)
    terms = Terms(encoding, bool(asked.intercept or asked.absorb))
    if not terms.names:
        raise InputError("There is nothing to fit: no features and no intercept.")
    distinct("coefficient", terms.names)
    problems = asked.problems(asked.p or dataset.plan.settings.p, terms.names)
    return Fitter(dataset, terms, problems, asked)


def features_of(plan: Plan, asked: FitOptions) -> Sequence[str]:
    """Return the columns that are features, once every column has been checked for its part."""
    chosen, targets, kinds = asked.features, asked.targets, plan.schema.kinds
    own = [*kinds, *plan.settings.carry, *plan.settings.exclude]
    for name in set(asked.absorb).difference(own):
        if name.casefold() in map(str.casefold, own):
            raise unknown("column", name, own)
    for name in set(plan.settings.carry).intersection([*targets, *(chosen or ())]):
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
