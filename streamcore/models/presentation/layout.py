"""Lay a regression out as tables of text, for a terminal, a notebook or a document alike."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby, product
from typing import Any

import numpy as np

from streamcore.display import estimate, figure, group_title, loss_title, supported_digits
from streamcore.models.fit import Fit

# With more fits of one target than this, each fit is a row and not a column.
MOST_COLUMNS = 5
PSEUDO_R2 = "pseudo R2"


@dataclass(frozen=True)
class TextTable:
    """A `head`, the rows of the `body` and of `facts`, whose first `labels` cells name them."""

    head: list[str]
    body: list[list[str]]
    facts: list[list[str]] = field(default_factory=list)
    labels: int = 1
    title: str = ""


def by_target(fits: Sequence[Fit]) -> list[list[Fit]]:
    """Return the fits of each target."""
    return [
        [fit for fit in fits if fit.target == target]
        for target in dict.fromkeys(f.target for f in fits)
    ]


def is_short(fits: Sequence[Fit]) -> bool:
    """Tell whether one target's fits are few enough to stand side by side."""
    return not fits[0].group and len(fits) <= MOST_COLUMNS


def fits_as_columns(
    fits: Sequence[Fit], with_errors: bool = False, is_tracked: bool = False
) -> TextTable:
    """Put one target's fits side by side, perhaps `with_errors` in brackets under the estimates."""
    first = fits[0]
    is_approximate = first.approximation_errors is not None
    head, body = [first.target], []
    for fit in fits:
        head += [loss_title(fit.quantile, fit.p), *["approx. error"] * is_approximate]
    for name in first.coefficients:
        body.append(
            [
                name,
                *(cell for fit in fits for cell in _estimate(fit, name, 4 if with_errors else 6)),
            ]
        )
        if with_errors and any(fit.standard_errors for fit in fits):
            body.append(["", *(_bracketed(fit, name) for fit in fits)])
    facts = [
        [key, *(cell for value in values for cell in [figure(value), *[""] * is_approximate])]
        for key, values in _facts(fits, is_tracked)
    ]
    return TextTable(head, body, facts)


def fits_as_rows(fits: Sequence[Fit], with_errors: bool = False) -> TextTable:
    """Give each of one target's fits a row, perhaps `with_errors` in brackets under it."""
    first, body = fits[0], []
    names = _every_name(fits)
    has_losses = len({fit.quantile for fit in fits}) > 1
    head = [*(first.group or ()), *["quantile"] * has_losses]
    facts = {
        "rows": bool(first.group),
        PSEUDO_R2: any(f.pseudo_r2 is not None for f in fits) and bool(names[1:]),
    }
    facts |= {"exact": any(fit.exact != first.exact for fit in fits)}
    for fit in fits:
        labels = [*(fit.group or {}).values(), *[figure(fit.quantile)] * has_losses]
        values = {
            "rows": figure(fit.rows),
            PSEUDO_R2: _share(fit.pseudo_r2),
            "exact": figure(fit.exact),
        }
        cells = [_estimate(fit, name, 4)[0] if name in fit.coefficients else "" for name in names]
        body.append([*labels, *cells, *(values[key] for key in facts if facts[key])])
        if with_errors and (fit.standard_errors or fit.approximation_errors):
            errors = [_bracketed(fit, name) for name in names]
            body.append([*[""] * len(labels), *errors, *[""] * sum(facts.values())])
    title = first.target if has_losses else f"{first.target}, {loss_title(first.quantile, first.p)}"
    return TextTable(
        [*head, *names, *(key for key in facts if facts[key])], body, [], len(head), title
    )


def summary_of(result: Any, is_tracked: bool = False) -> TextTable:
    """Return what is true of all the fits of a result that are laid out as rows."""
    fits, facts = result.fits, {"rows": result.rows, "skipped rows": result.skipped_rows}
    if fits[0].group:
        facts["groups"] = sum(1 for _ in groupby(fits, lambda fit: fit.group))
        facts |= {"groups with no fit": len(result.unfitted)} if result.unfitted else {}
    facts |= {"rows read": result.rows_read} if is_tracked else {}
    exact = sum(fit.exact for fit in fits)
    facts["exact"] = bool(exact) if exact in (0, len(fits)) else f"{exact:,} of {len(fits):,} fits"
    if gap := max(fit.gap or 0 for fit in fits):
        facts["largest gap"] = f"{gap:.1e}"
    facts |= {"passes": fits[0].passes} if fits[0].passes else {}
    facts |= {"clusters": fits[0].clusters} if fits[0].clusters and not fits[0].group else {}
    return TextTable([], [[key, figure(value)] for key, value in facts.items()])


def spread_of_groups(fits: Sequence[Fit]) -> TextTable:
    """Return the quartiles and the ends of each coefficient of one target, over the groups."""
    body, taus = [], dict.fromkeys(fit.quantile for fit in fits)
    for name, tau in product(_every_name(fits), taus):
        values = [
            fit.coefficients[name]
            for fit in fits
            if fit.quantile == tau and name in fit.coefficients
        ]
        quartiles = np.quantile(values, [0, 0.25, 0.5, 0.75, 1]).tolist()
        body.append(
            [name, *[figure(tau)] * (len(taus) > 1), *(figure(value, 4) for value in quartiles)]
        )
    labels = ["over the groups", *["quantile"] * (len(taus) > 1)]
    return TextTable([*labels, "least", "25%", "median", "75%", "greatest"], body, [], len(labels))


def errors_table(fit: Fit) -> TextTable:
    """Return one fit's standard errors, p-values and intervals, and any bands."""
    level = f"{100 * (fit.confidence or 0):g}%"
    head = [loss_title(fit.quantile, fit.p), "estimate", "std. error", "p", f"{level} from", "to"]
    body = [
        [
            name,
            figure(value, 4),
            figure((fit.standard_errors or {})[name], 4),
            p_value((fit.p_values or {}).get(name)),
            *_ends(fit.intervals, name),
        ]
        + _ends(fit.bands, name) * bool(fit.bands)
        for name, value in fit.coefficients.items()
    ]
    return TextTable(head + ["band from", "to"] * bool(fit.bands), body)


def bands_table(fits: Sequence[Fit]) -> TextTable:
    """Return the two ends of the bands of one target's fits, each fit in two rows."""
    table, names = fits_as_rows(fits), _every_name(fits)
    body = [
        [
            *(row[: table.labels] if not end else [""] * table.labels),
            ("from", "to")[end],
            *(_ends(fit.bands, name)[end] for name in names),
        ]
        for fit, row in zip(fits, table.body, strict=True)
        for end in range(2)
    ]
    title = (
        f"{100 * (fits[0].confidence or 0):g}% bands, each of which holds for all quantiles at once"
    )
    return TextTable([*table.head[: table.labels], "", *names], body, [], table.labels + 1, title)


def tests_table(tests: Sequence[dict[str, Any]]) -> TextTable:
    """Return a row for each Wald test."""
    columns = {
        "test": [one["test"] for one in tests],
        "group": [group_title(one["group"] or {}) for one in tests],
        "target": [one["target"] for one in tests],
        "quantile": [figure(one["quantile"] or "") for one in tests],
    }
    columns = {
        key: own
        for key, own in columns.items()
        if any(own) and (key != "target" or len(set(own)) > 1)
    }
    results = (
        [
            figure(one["statistic"], 4),
            "-" if one["df"] is None else f"{one['df']}, {one['denominator_df']:,.0f}",
            p_value(one["p_value"]),
        ]
        for one in tests
    )
    body = [
        [*labels, *own]
        for labels, own in zip(zip(*columns.values(), strict=True), results, strict=True)
    ]
    return TextTable([*columns, "F", "df", "p"], body, [], len(columns))


def publication_tables(result: Any) -> list[TextTable]:
    """Return a result's tables as a paper has them: each estimate over its error in brackets."""
    tables = [
        fits_as_columns(fits, with_errors=True) if is_short(fits) else fits_as_rows(fits, True)
        for fits in by_target(result.fits)
    ]
    tables += [summary_of(result)] * (not is_short(by_target(result.fits)[0]))
    return tables + ([tests_table(result.tests)] if result.tests else [])


def brackets_note(fit: Fit) -> str:
    """Say what the numbers in brackets are."""
    if fit.approximation_errors:
        return (
            "Approximation errors, the likely distances from the exact fit, are not "
            "standard errors."
        )
    kind = "Clustered" if fit.clusters else "Robust"
    return f"{kind} standard errors are in brackets." if fit.standard_errors else ""


def p_value(value: float | None) -> str:
    """Format a p-value."""
    return "-" if value is None else "<0.0001" if value < 1e-4 else f"{value:.4f}"


def _every_name(fits: Sequence[Fit]) -> list[str]:
    """Return the coefficients that any fit has, with those of one term together."""
    terms: dict[str, dict[str, None]] = {}
    for own in {
        id(fit._terms): fit._terms for fit in sorted(fits, key=lambda f: -len(f.coefficients))
    }.values():
        for term, labels in own.by_term.items():
            terms.setdefault(term, {}).update(dict.fromkeys(map(str, labels)))
    first = fits[0]._terms
    return [*first.names[: first.intercept], *(name for own in terms.values() for name in own)]


def _estimate(fit: Fit, name: str, digits: int) -> list[str]:
    if fit.approximation_errors is None:
        return [figure(fit.coefficients[name], digits)]
    return list(supported_digits(fit.coefficients[name], fit.approximation_errors[name]))


def _bracketed(fit: Fit, name: str) -> str:
    if name not in fit.coefficients:
        return ""
    if fit.approximation_errors:
        return f"({_estimate(fit, name, 0)[1]})"
    return f"({figure((fit.standard_errors or {}).get(name), 3)})"


def _ends(intervals: dict[str, list[float] | None] | None, name: str) -> list[str]:
    return [figure(end, 4) for end in (intervals or {}).get(name) or (None, None)]


def _share(value: float | None) -> str:
    return "-" if value is None else f"{value:.3f}"


def _facts(fits: Sequence[Fit], is_tracked: bool) -> Iterator[tuple[str, Sequence[object]]]:
    """Yield the lines under the coefficients."""
    if fits[0].loss_on == "all rows":
        yield "loss on all rows", [one.loss for one in fits]
    else:
        yield f"loss ({fits[0].loss_on} estimate)", [estimate(one.loss) for one in fits]
    if any(one.pseudo_r2 is not None for one in fits):
        yield "R2" if fits[0].p == 2 else PSEUDO_R2, [_share(one.pseudo_r2) for one in fits]
    yield "rows", [one.rows for one in fits]
    yield "skipped rows", [one.skipped_rows for one in fits]
    if is_tracked:
        yield "rows read", [one.rows_read for one in fits]
    for key in ("penalty", "exact", "gap", "passes", "rank", "clusters"):
        values = [getattr(one, key) for one in fits]
        if key == "exact" or any(values):
            yield key, [f"{v:.1e}" if key == "gap" else v for v in values]
    for name, column in (fits[0].absorbed or {}).items():
        yield f"effects of {name}", [column["levels"]] * len(fits)
