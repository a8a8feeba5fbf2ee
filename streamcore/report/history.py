"""The coefficients and the scores of a store's models over its batches, as sections of a report."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from streamcore.display import figure, fit_title
from streamcore.report.charts import batch_chart
from streamcore.report.data import without_folders
from streamcore.report.models import Section
from streamcore.store.format import sidecars
from streamcore.store.format.snapshot import Snapshot

_MOST_ROWS, _MOST_WARNINGS = 200, 5

Body = Mapping[str, Any]


def history_sections(head: Snapshot) -> list[Section]:
    """Describe each model that a job has scored, and each other tracked fit, up to a version."""
    order = sorted(head.history, key=lambda batch: batch.first_row)
    places: dict[Any, int] = {batch.detail: place for place, batch in enumerate(order, 1)}
    places |= {batch.first_row: place for place, batch in enumerate(order, 1)}
    ledgers = [
        one.body for one in sidecars.read_sidecars(head.backend, sidecars.SCORES) if one.body
    ]
    scoring = {body["job"] for body in ledgers}
    records = [(without_folders([body["output"]])[0], body) for body in ledgers]
    records.sort(key=lambda record: record[0])
    for one in sidecars.read_sidecars(head.backend, sidecars.FIT):
        if one.body and scoring.isdisjoint(one.body["owners"]):
            records.append((f"Tracked {one.name}", {"fits": one.body["trace"]["fits"], **one.body}))
    found = (
        _section(title, body, target, places)
        for title, body in records
        for target in dict.fromkeys(fit["target"] for fit in body["fits"])
    )
    return [section for section in found if section.charts]


def _section(title: str, body: Body, target: str | None, places: Mapping[Any, int]) -> Section:
    fits = {j: fit for j, fit in enumerate(body["fits"]) if fit["target"] == target}
    scores = [one for one in body.get("scores", ()) if one["detail"] in places and one["rows"]]
    scores.sort(key=lambda one: places[one["detail"]])
    trace = body["trace"] or {"names": [], "points": []}
    points = sorted((one for one in trace["points"] if one[0] in places), key=lambda one: one[0])
    charts = list(_score_charts(body, fits, scores, places)) if len(scores) > 1 else []
    for column, name in enumerate(trace["names"] if len(points) > 1 else ()):
        lines = {
            _label(fit): np.array(
                [(own[j] + [None] * column)[column] for _, _, own in points], float
            )
            for j, fit in fits.items()
        }
        charts.append((name, batch_chart(np.array([places[one[0]] for one in points]), lines)))
    lead = "Batches are numbered in the order of their appends."
    if scores:
        lead += (
            " Each is scored by the model from before it. Dotted lines are what a right model "
            "would give, and a shaded batch passed the job's limit."
        )
    if estimated := sum(bool(one.get("estimated")) for one in scores):
        lead += (
            f" For {estimated:,} with no such model, a later one is scored on the batch's coreset."
        )
    lead += " The coefficients are those after each batch." * (len(points) > 1)
    head, rows = _score_table(fits, scores, places) if scores else _trace_table(fits, trace, points)
    name = f"{title} over the batches" + (f": {target}" if len(fits) < len(body["fits"]) else "")
    return Section(name, lead, head, rows, charts, tuple(_warnings(body, scores)), is_history=True)


def _score_charts(
    body: Body, fits: Mapping[int, Body], scores: Sequence[Body], places: Mapping[Any, int]
) -> Iterator[tuple[str, str]]:
    across = np.array([places[one["detail"]] for one in scores])
    marked = [places[one["detail"]] for one in scores if one["status"] != "ok"]

    def line(key: str, place: int) -> np.ndarray:
        return np.array([one[key][place] for one in scores], float)

    losses = {_label(fit): line("mean_loss", j) for j, fit in fits.items()}
    yield "Mean loss of each batch", batch_chart(across, losses, marked=marked, is_log=True)
    if quantiles := {j: fit for j, fit in fits.items() if fit["quantile"]}:
        shares = {_label(fit): line("below", j) for j, fit in quantiles.items()}
        nominal = [fit["quantile"] for fit in quantiles.values()]
        yield "Share of its rows below each quantile", batch_chart(across, shares, nominal, marked)
    targets = {fit["target"] for fit in fits.values()}
    if ends := {j: own for j, (target, *own) in enumerate(body["intervals"]) if target in targets}:
        shares = {f"{low:g} to {high:g}": line("coverage", j) for j, (low, high) in ends.items()}
        nominal = [high - low for low, high in ends.values()]
        title = "Coverage of " + (next(iter(shares)) if len(shares) == 1 else "the intervals")
        yield title, batch_chart(across, shares, nominal, marked)


def _score_table(
    fits: Mapping[int, Body], scores: Sequence[Body], places: Mapping[Any, int]
) -> tuple[list[str], list[list[Any]]]:
    """List the newest batches first."""
    head = ["batch", "rows", "status", *(f"loss, {_label(fit)}" for fit in fits.values())]
    rows, newest = [], scores[::-1][:_MOST_ROWS]
    for one, name in zip(newest, without_folders([one["batch"] for one in newest]), strict=True):
        status = one["status"], f"deviation {one['deviation']:.1f}" if one["deviation"] else ""
        losses = (
            (
                figure(one["mean_loss"][j], 4),
                f"{one['below'][j]:.1%} below" if fit["quantile"] else "",
            )
            for j, fit in fits.items()
        )
        rows.append([f"{places[one['detail']]}. {name}", one["rows"], status, *losses])
    return head, rows


def _trace_table(
    fits: Mapping[int, Body], trace: Body, points: Sequence[Any]
) -> tuple[list[str], list[list[Any]]]:
    newest, width = points[::-1][: _MOST_ROWS // len(fits) + 1], len(trace["names"])
    rows = [
        [
            f"{name}, {_label(fit)}",
            *(("", "") if v is None else v for v in (own[j] + [None] * width)[:width]),
        ]
        for name, (_, _, own) in zip(
            without_folders([one[1] for one in newest]), newest, strict=True
        )
        for j, fit in fits.items()
    ]
    return ["after batch", *trace["names"]], rows


def _warnings(body: Body, scores: Sequence[Body]) -> Iterator[str]:
    unusual = [(one, "is unusual") for one in scores if one["status"] == "unusual"]
    held = [(one, "is held back") for one in body.get("held", {}).values()]
    for one, state in (*unusual, *held)[-_MOST_WARNINGS:]:
        name, ratio = without_folders([one["batch"]])[0], figure(one["loss_ratio"], 3)
        fit = fit_title(**one.get("fits", body["fits"])[one["fit"]])
        yield f"{name} {state}: its mean loss ({fit}) is {ratio} times the usual."


def _label(fit: Body) -> str:
    return f"{fit['quantile']:g}" if fit["quantile"] else f"p = {fit['p']:g}"
