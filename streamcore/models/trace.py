"""The trace of a regression: its coefficients after each batch, as plain values for the report."""

from collections.abc import Sequence
from typing import Any

from streamcore.models.regression import Regression
from streamcore.store.format.records import Batch

#: The most points that a trace, or a job's record of scores, keeps.
LONGEST = 1_000
_MOST_COEFFICIENTS = 12


def extend_trace(trace: Any, model: Regression, batches: Sequence[Batch]) -> dict[str, Any]:
    """Add a model's coefficients as of the batch that came last, in place of any earlier ones.

    Numbers come before levels, and the `names` that a trace has stay. A model by groups has no
    coefficients in it.
    """
    if group := model[0].group:
        fits = [
            {"target": f.target, "quantile": f.quantile, "p": f.p}
            for f in model
            if f.group == group
        ]
        return {"fits": fits, "names": [], "points": []}
    fits = [{"target": fit.target, "quantile": fit.quantile, "p": fit.p} for fit in model]
    if not trace or trace["fits"] != fits:
        trace = {"fits": fits, "names": [], "points": []}
    terms = model[0]._terms
    of_levels = {str(label) for label in terms.labels if label.level is not None}
    names = [*trace["names"], *sorted(terms.names, key=lambda name: name in of_levels)]
    names = list(dict.fromkeys(names))[:_MOST_COEFFICIENTS]
    values = [[_rounded(fit.coefficients.get(name)) for name in names] for fit in model]
    newest = max(batches, key=lambda batch: batch.first_row)
    earlier = [point for point in trace["points"] if point[0] != newest.first_row]
    points = [*earlier, [newest.first_row, newest.name, values]]
    return {"fits": fits, "names": names, "points": points[-LONGEST:]}


def _rounded(value: float | None) -> float | None:
    return None if value is None else float(f"{value:.7g}")
