"""Carry out the plan of a fit that has no tracked state, and give the result its errors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from streamcore.errors import warn
from streamcore.fitting.regression.caveats import warn_of_approximate, with_caveats
from streamcore.fitting.regression.exact import Optima, find_optima
from streamcore.fitting.regression.fit_dataset import PlannedFit
from streamcore.fitting.regression.fitting import Fitter
from streamcore.fitting.regression.plan import FitMethod
from streamcore.fitting.regression.refinement import refine
from streamcore.fitting.regression.results import null_losses, results, with_errors, with_pseudo_r2
from streamcore.linalg.threads import meanwhile
from streamcore.models.effects import Effects
from streamcore.models.fit import Fit
from streamcore.models.regression import Regression
from streamcore.regression.problem import Solution

if TYPE_CHECKING:
    from streamcore.fitting.regression.absorbing import Start

#: A regression, and any absorbed effects of each of its fits.
Result = tuple[Regression, Sequence[Effects]]


@dataclass(frozen=True, eq=False)
class Answered:
    """The fits of a fitter, and the effects of each if they absorb any."""

    fitter: Fitter
    fits: list[Fit]
    effects: list[Effects] = field(default_factory=list)

    def result(self) -> Result:
        """Give the fits the counts of their rows, and of the reads up to now."""
        dataset = self.fitter.dataset
        rows, skipped = self.fits[0].rows or dataset.count, dataset.skipped
        counts: dict[str, Any] = {
            "passes": dataset.passes.count,
            "rows": rows,
            "skipped_rows": None if skipped is None else skipped + dataset.count - rows,
            "rows_read": dataset.passes.rows_read,
        }
        return Regression([replace(one, **counts) for one in self.fits]), self.effects


def carry_out(planned: PlannedFit) -> Result:
    """Make a fit by the method of its plan."""
    if planned.plan.method is not FitMethod.GROUPS:
        return answer(planned.fitter()).result()
    from streamcore.fitting.groups.fitting import fit_groups

    begun = planned.begun()
    return fit_groups(begun.table, begun.asked), ()


def answer(fitter: Fitter, starts: Sequence["Start"] = ()) -> Answered:
    """Fit by the method of the plan. Fits with absorbed effects may be given `starts`."""
    plan = fitter.plan
    with plan.budget.allowance().in_force():
        if plan.method is FitMethod.FIXED_EFFECTS:
            return _fit_absorbing(fitter, starts)
        if not plan.exact:
            return Answered(fitter, _fit_approximately(fitter))
        # The solver leaves a thread idle between its passes over rows in memory.
        is_long = fitter.dataset.held and not fitter.dataset.is_whole
        threads = fitter.dataset.passes.runtime.threads if is_long else 1
        with meanwhile(partial(null_losses, fitter), threads) as nulls:
            return conclude(find_optima(fitter), nulls=nulls)


def conclude(
    optima: Optima, cause: str = "", nulls: Callable[[], list[float | None]] | None = None
) -> Answered:
    """Refine some optima, and add their caveats and errors.

    Given the `cause` for which the rows cannot be read again, nothing reads them. `nulls` waits for
    the `null_losses`, if they are under way.
    """
    fitter = optima.fitter
    asked, dataset = fitter.options, fitter.dataset
    may_read = bool(asked.exact or dataset.row_map.columns) and not cause
    solutions = refine(fitter, optima.solutions, may_read)
    fits = results(fitter, fitter.terms, solutions, "all rows")
    fits = with_caveats(fits, fitter, solutions, cause)
    if asked.standard_errors and not any(one.gap > asked.tol for one in solutions):
        fits = _with_uncertainty(fits, optima, solutions, cause)
    return Answered(fitter, with_pseudo_r2(fits, nulls() if nulls else null_losses(fitter)))


def _with_uncertainty(
    fits: list[Fit], optima: Optima, solutions: Sequence[Solution], cause: str
) -> list[Fit]:
    from streamcore.fitting.regression.uncertainty import uncertainties

    fitter = optima.fitter
    asked, loss = fitter.options, fitter.problems[0].loss
    is_by_sample = loss.is_piecewise_linear and not fitter.dataset.held
    near = optima.near if is_by_sample and not (asked.cluster or asked.bootstrap) else None
    if cause and not near:
        warn(f"These standard errors need all rows, so the fit has none. {cause}")
        return fits
    return with_errors(fits, fitter, uncertainties(fitter, solutions, near))


def _fit_approximately(fitter: Fitter) -> list[Fit]:
    from streamcore.fitting.regression.approximation import approximate

    solutions, fits = approximate(fitter, fitter.terms)
    warn_of_approximate(fits[0], fitter)
    if not fitter.options.measure:
        return fits
    losses = zip(fits, fitter.measure(solutions), strict=True)
    return [replace(one, loss=loss, loss_on="all rows") for one, loss in losses]


def _fit_absorbing(fitter: Fitter, starts: Sequence["Start"]) -> Answered:
    from streamcore.fitting.regression.absorbing import fit_absorbing

    losses = [problem.loss for problem in fitter.problems]
    found = fit_absorbing(fitter.dataset, fitter.terms, losses, fitter.options, starts)
    solutions = [
        fitter.allow_for_rounding(one, place, effects.typical())
        for place, (one, effects) in enumerate(zip(found.solutions, found.effects, strict=True))
    ]
    fits = [
        replace(one, absorbed=effects.summary(), _effects=effects.values, rows=found.count)
        for one, effects in zip(
            results(fitter, found.terms, solutions, "all rows"), found.effects, strict=True
        )
    ]
    fits = with_pseudo_r2(with_caveats(fits, fitter, solutions), found.null_losses)
    if len(found.uncertainties) == len(fits) and all(
        one.gap <= fitter.options.tol for one in solutions
    ):
        fits = with_errors(fits, fitter, found.uncertainties)
    return Answered(fitter, fits, found.effects)
