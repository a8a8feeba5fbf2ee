"""Take an opened input to the result of its fit, from its rows or its summary alone."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from streamcore.api.dataset import Dataset
from streamcore.api.inputs import PlainSource
from streamcore.api.regression.answering import Answered, answer
from streamcore.api.regression.fit_dataset import UNTRACKED, PlannedFit, plan_input
from streamcore.api.regression.fit_options import FitOptions
from streamcore.api.regression.plan import FitMethod
from streamcore.models.effects import Effects
from streamcore.models.regression import Regression


@dataclass(frozen=True, eq=False)
class Outcome:
    """A result, the paths that no output may overwrite, and any absorbed effects of each fit."""

    result: Regression
    inputs: Callable[[], Iterable[str | None]]
    effects: Sequence[Effects] = ()

    @classmethod
    def of(cls, answered: Answered) -> "Outcome":
        """Give some fits the counts of their rows and reads."""
        dataset, fits = answered.fitter.dataset, answered.fits
        rows = fits[0].rows or dataset.count
        counts: dict[str, Any] = {
            "passes": dataset.passes.count,
            "rows": rows,
            "skipped_rows": None
            if dataset.skipped is None
            else dataset.skipped + dataset.count - rows,
            "rows_read": dataset.passes.rows_read,
        }
        return cls(
            Regression([replace(one, **counts) for one in fits]), dataset.inputs, answered.effects
        )


def carry_out(planned: PlannedFit) -> Outcome:
    """Make an untracked fit by the method of its plan."""
    if planned.plan.method is FitMethod.GROUPS:
        from streamcore.api.groups.fitting import fit_groups

        begun = planned.begun()
        return Outcome(fit_groups(begun.table, begun.asked), begun.table.inputs)
    return Outcome.of(answer(planned.fitter()))


def answer_anew(found: Dataset | PlainSource, asked: FitOptions) -> Outcome:
    """Fit as the options ask, with no state from an earlier fit."""
    return carry_out(plan_input(found, asked, UNTRACKED))
