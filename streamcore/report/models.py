"""A fitted model as the tables and charts of a report."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamcore.display import APPROXIMATE, estimate, figure, supported_digits
from streamcore.models.base import Model
from streamcore.models.clusters import Clusters
from streamcore.models.columns import ColumnSelection
from streamcore.models.low_rank import LowRank
from streamcore.models.regression import Fit, Regression
from streamcore.report.charts import coefficient_chart, score_chart
from streamcore.report.data import ReportData
from streamcore.sources.blocks import INDICES, Sparse

_MOST_CHARTS, _MOST_ROWS = 36, 200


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


def sections(model: Model, report_data: ReportData) -> list[Section]:
    """Describe any kind of model."""
    if isinstance(model, Regression):
        targets = dict.fromkeys(fit.target for fit in model)
        return [_regression([fit for fit in model if fit.target == target]) for target in targets]
    if isinstance(model, LowRank):
        return [_low_rank(model, report_data)]
    if isinstance(model, Clusters):
        rows = [
            [name, *row] for name, row in zip(model.columns, model.centers.T.tolist(), strict=True)
        ]
        head = ["column", *(f"cluster {j}" for j in range(model.k))]
        lead = f"A local minimum of the sum of distances. {_loss(model)}"
        return [
            Section(
                "Clusters", lead, head, [["(weight)", *model.sizes.tolist()], *rows[:_MOST_ROWS]]
            )
        ]
    assert isinstance(model, ColumnSelection)
    rows = [[name, *fit.values()] for name, fit in model.coefficients.items()]
    lead = f"The other columns, rebuilt from {', '.join(model.columns)}. {_loss(model)}"
    head = ["rebuilt", *next(iter(model.coefficients.values()), ())]
    return [Section("Chosen columns", lead, head, rows[:_MOST_ROWS])]


def _loss(result: Any) -> str:
    how = (
        "measured on all rows"
        if result.loss_on == "all rows"
        else f"estimated from the {result.loss_on}"
    )
    return f"Its loss is {figure(result.loss)}, {how}."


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
    charts, quantiles = [], [fit.quantile or 0 for fit in fits]
    for name in names[:_MOST_CHARTS] if len(fits) > 1 else ():
        values = np.array([fit.coefficients[name] for fit in fits])
        ends = np.array([interval(fit, name) or [np.nan] * 2 for fit in fits])
        errors = np.array([(fit.approximation_errors or {}).get(name) for fit in fits], float)
        charts.append((name, coefficient_chart(quantiles, values, ends, errors)))
    if charts:
        lead += " Each chart follows one coefficient from quantile 0 to 1."
        lead += " Its bars reach two approx. errors each way." * bool(first.approximation_errors)
    head = [
        "coefficient",
        *(f"quantile {f.quantile:g}" if f.quantile else f"p = {f.p:g}" for f in fits),
    ]
    return Section(f"Regression of {first.target}", lead, head, rows, charts, first._caveats)


def _low_rank(model: LowRank, report_data: ReportData) -> Section:
    table = report_data.root.table
    if INDICES in table.column_names:
        table = Sparse.from_lists(table, report_data.info.columns).values
    outputs = model._matrix(table, "missing", {})
    known = ~np.isnan(outputs[:, -1])
    charts = []
    if known.any():
        chart = score_chart(
            outputs[known, :-1], outputs[known, -1], report_data.root.weights[known]
        )
        charts.append(("Scores of the coreset's rows; a dot's area is its weight", chart))
    largest = np.sort(np.argsort(-np.abs(model.components).max(axis=0))[:_MOST_CHARTS])
    rows = [
        [model.columns[j], float(model.center[j]), *model.components[:, j].round(4).tolist()]
        for j in largest
    ]
    kind = (
        "Exact PCA."
        if model.exact
        else f"A local minimum of the {model.loss_kind} loss at p = {model.p:g}."
    )
    head = ["column", "center", *(f"component {j}" for j in range(model.k))]
    return Section("Low rank", f"{kind} {_loss(model)}", head, rows, charts)
