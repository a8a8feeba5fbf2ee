"""A fitted model as the tables and charts of a report."""

from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np

from streamcore.display import (
    APPROXIMATE,
    estimate,
    figure,
    group_title,
    loss_title,
    supported_digits,
)
from streamcore.models.base import Model
from streamcore.models.clusters import Clusters
from streamcore.models.columns import ColumnSelection
from streamcore.models.fit import Fit
from streamcore.models.low_rank import LowRank
from streamcore.models.presentation.layout import (
    brackets_note,
    by_target,
    fits_as_rows,
    tests_table,
)
from streamcore.models.regression import Regression
from streamcore.report.charts import (
    coefficient_chart,
    groups_chart,
    outlier_chart,
    score_chart,
    scree_chart,
)
from streamcore.report.data import ReportData
from streamcore.sources.blocks import INDICES, Sparse

_MOST_CHARTS, _MOST_ROWS, _MOST_FITS = 36, 200, 2_000


@dataclass(frozen=True)
class Section:
    """A heading, a sentence, titled charts and a table. A cell may have a second line."""

    title: str
    lead: str
    head: list[str]
    rows: list[list[Any]]
    charts: list[tuple[str, str]] = field(default_factory=list)
    warnings: tuple[str, ...] = ()
    #: Whether it follows a model over the batches, so that its charts are wide and its table shut.
    is_history: bool = False
    #: How many of the first cells name a row.
    labels: int = 1
    has_large_charts: bool = False


def sections(model: Model, report_data: ReportData | None) -> list[Section]:
    """Describe any kind of model, with the store that it came from or without."""
    if isinstance(model, Regression):
        describe = _groups if model[0].group else _regression
        return [*map(describe, by_target(model.fits)), *_tests(model)]
    if isinstance(model, LowRank):
        return [_low_rank(model, report_data)]
    head, rows = model._numbers()
    if isinstance(model, Clusters):
        lead = f"A local minimum of the sum of distances. {_loss(model)}"
        return [Section("Clusters", lead, head, rows[: 1 + _MOST_ROWS])]
    assert isinstance(model, ColumnSelection)
    lead = f"The other columns, rebuilt from {', '.join(model.columns)}. {_loss(model)}"
    return [Section("Chosen columns", lead, head, rows[:_MOST_ROWS])]


def _groups(fits: list[Fit]) -> Section:
    shown, first = fits[:_MOST_FITS], fits[0]
    table, count = (
        fits_as_rows(shown, with_errors=True),
        len({tuple((f.group or {}).values()) for f in fits}),
    )
    lead = f"Each of {count:,} groups by {', '.join(first.group or ())} is fitted by itself"
    lead += f", and {sum(fit.exact for fit in fits):,} of the {len(fits):,} fits are proved exact. "
    lead += brackets_note(first) + f" The table has the first {_MOST_FITS:,} fits." * (
        len(fits) > _MOST_FITS
    )
    names = table.head[table.labels :][:_MOST_CHARTS]
    each = ((name, [fit for fit in fits if name in fit.coefficients]) for name in names)
    charts = [(name, groups_chart(own, name)) for name, own in each if own]
    several = len({fit.quantile for fit in fits}) > 1
    lead += (
        " Each chart has a line for each group, across the quantiles."
        if several
        else " Each chart shows how one coefficient is spread over the groups."
    )
    notes = (f"{group_title(fit.group or {})}: {note}" for fit in fits for note in fit._caveats)
    return Section(
        f"Regression of {table.title}",
        lead,
        table.head,
        table.body,
        charts,
        tuple(islice(notes, 3)),
        labels=table.labels,
    )


def _tests(model: Regression) -> list[Section]:
    if not model.tests:
        return []
    table = tests_table(model.tests[:_MOST_FITS])
    return [
        Section(
            "Wald tests",
            "A small p speaks against the hypothesis.",
            table.head,
            table.body,
            labels=table.labels,
        )
    ]


def _loss(result: Any) -> str:
    how = (
        "measured on all rows"
        if result.loss_on == "all rows"
        else f"estimated from the {result.loss_on}"
    )
    scaled = f", in {result.scale} scales" if result.scale else ""
    return f"Its loss is {figure(result.loss)}{scaled}, {how}."


def _regression(fits: list[Fit]) -> Section:
    fits = sorted(fits, key=lambda fit: fit.quantile or 0)
    first, names = fits[0], list(fits[0].coefficients)
    lead = "Fitted on a summary of the rows, so it is near the optimum and has no intervals."
    if first.approximation_errors:
        lead = f"Fitted on a summary of the rows. {APPROXIMATE}"
    if first.gap is not None:
        gap = max(fit.gap or 0 for fit in fits)
        lead = f"Fitted on all rows, and proved to be within {gap:.0e} of the least loss."
    if first.absorbed:
        effects = (f"{own['levels']:,} levels of {name}" for name, own in first.absorbed.items())
        lead += f" It has fixed effects for the {' and the '.join(effects)}."
    if first.confidence:
        kind = (
            f"clustered in {first.clusters:,} groups"
            if first.clusters
            else "robust to unequal variances"
        )
        lead += f" Intervals are {100 * first.confidence:g}%, {kind}."

    def interval(fit: Fit, name: str) -> list[float] | None:
        return (fit.intervals or {}).get(name)

    def cell(fit: Fit, name: str) -> Any:
        if fit.approximation_errors:
            value, error = supported_digits(fit.coefficients[name], fit.approximation_errors[name])
            return value, f"approx. error {error}"
        ends = interval(fit, name)
        return (
            (fit.coefficients[name], " to ".join(figure(end, 3) for end in ends))
            if ends
            else fit.coefficients[name]
        )

    rows = [[name, *(cell(fit, name) for fit in fits)] for name in names[:_MOST_ROWS]]
    losses = (fit.loss if fit.loss_on == "all rows" else (estimate(fit.loss), "") for fit in fits)
    rows.append([f"loss ({first.loss_on})", *losses])
    if any(fit.pseudo_r2 is not None for fit in fits):
        rows.append(
            ["R2" if first.p == 2 else "pseudo R2", *(figure(f.pseudo_r2, 3) for f in fits)]
        )
    charts = [
        (name, coefficient_chart(fits, name)) for name in names[: _MOST_CHARTS * (len(fits) > 1)]
    ]
    if charts:
        lead += " Each chart follows one coefficient from quantile 0 to 1."
        lead += " Its bars reach two approx. errors each way." * bool(first.approximation_errors)
        lead += " The wider band holds for all quantiles at once." * bool(first.bands)
    head = [
        "coefficient",
        *(loss_title(fit.quantile, fit.p) for fit in fits),
    ]
    return Section(f"Regression of {first.target}", lead, head, rows, charts, first._caveats)


def _low_rank_charts(model: LowRank, report_data: ReportData | None) -> list[tuple[str, str]]:
    charts = [("The loss against k", scree_chart(model.losses))] if model.losses else []
    distances, whose = model._examples, "a sample of the rows, and its worst"
    if report_data:
        table, weights, k = report_data.root.table, report_data.root.weights, model.k
        if INDICES in table.column_names:
            table = Sparse.from_lists(table, report_data.info.columns).values
        outputs = model._matrix(table, "missing", {})
        if (known := ~np.isnan(outputs[:, k])).any():
            scores, away = outputs[known, :k], outputs[known, k]
            title = "Scores of the coreset's rows; a dot's area is its weight"
            charts.append((title, score_chart(scores, away, weights[known])))
            if model._cutoffs:
                distances = np.column_stack([model._cutoffs.within(scores), away])
                whose = "the coreset's rows, which favours odd ones"
    if model._cutoffs and distances is not None:
        cutoffs = model._cutoffs.score_distance, model._cutoffs.distance
        title = f"Outlier map of {whose}; outliers are beyond a dotted line"
        charts.append((title, outlier_chart(distances, cutoffs)))
    return charts


def _low_rank(model: LowRank, report_data: ReportData | None) -> Section:
    head, rows = model._numbers()
    largest = model._leading(_MOST_CHARTS)
    kind = f"A local minimum of the {model.loss_kind} loss at p = {model.p:g}."
    if model.exact or model._cells:
        kind = "Exact PCA." if model.exact else "A local minimum of low rank plus sparse errors."
    lead, charts = f"{kind} {_loss(model)}", _low_rank_charts(model, report_data)
    return Section(
        "Low rank", lead, head, [rows[j] for j in largest], charts, has_large_charts=True
    )
