"""Decide whether fits are exact for the rows and columns that were asked, and say why if not."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streamcore.errors import listing, warn
from streamcore.fitting.regression.fit_dataset import lost_rows
from streamcore.fitting.regression.fitting import Fitter
from streamcore.models.fit import Fit
from streamcore.regression.problem import Solution

NOT_UNIQUE = "so other values fit equally well"
_CENTRE = (
    "Centre it: subtract a typical value, such as 2020 from a year, before taking powers or "
    "products, and give a difference, such as a duration, in place of an end time."
)
# A column whose terms are so many times larger than what it adds to the others is nearly dependent.
_NEARLY = 1e10


def with_caveats(
    fits: list[Fit], fitter: Fitter, solutions: Sequence[Solution], cause: str = ""
) -> list[Fit]:
    """Warn of all that keeps fits on all rows from being exact. Such fits have no proved gap.

    `cause` says why the rows cannot be read again, if they cannot.
    """
    doubtful = _nearly_dependent(fitter, fits[0], may_read=not cause)
    _warn_of_dependence(fits[0], fitter, doubtful)
    if _lacks_rows(fitter) or doubtful:
        return [replace(one, exact=False, gap=1.0) for one in fits]
    if cause and not all(one.exact for one in fits):
        warn(message := not_exact(cause))
        return [one if one.exact else replace(one, _caveats=(message,)) for one in fits]
    _warn_of_shortfall([one for one in solutions if one.gap > fitter.options.tol], fitter)
    if solutions[0].cancellation > _NEARLY and all(one.exact for one in fits):
        warn(
            f"{_worst_column(fitter, solutions[0])} is nearly a combination of other columns. The "
            "fit is exact, but its coefficients are large and offset each other, so predictions "
            f"lose about {np.log10(solutions[0].cancellation):.0f} of their 16 digits. {_CENTRE}"
        )
    return fits


def not_exact(cause: str) -> str:
    """Say that a tracked fit could not be proved without rows that cannot be read."""
    return f"The fit is not exact. Its proof needs rows that cannot be read again: {cause}"


def warn_of_approximate(fit: Fit, fitter: Fitter) -> None:
    """Give the warnings that also apply to a fit on a coreset or a sample."""
    _warn_of_dependence(fit, fitter, _nearly_dependent(fitter, fit))
    _lacks_rows(fitter)


def _lacks_rows(fitter: Fitter) -> bool:
    """Tell whether a fit that was asked to use a coreset leaves out usable rows, and warn."""
    if lost := lost_rows(fitter.dataset, fitter.options):
        warn(f"{lost} They are only in the sources. If those can still be read, give --exact.")
    return bool(lost)


def _warn_of_shortfall(short: Sequence[Solution], fitter: Fitter) -> None:
    if not short:
        return
    asked, dataset, worst = fitter.options, fitter.dataset, max(short, key=lambda one: one.gap)
    passes = dataset.passes.count
    after = f"after {passes} pass{'es' * (passes != 1)} " * bool(passes)
    if worst.rounding > worst.gap / 100:
        column = _worst_column(fitter, worst)
        advice = f"Its terms are so much larger than its residuals that rounding counts. {column} "
        advice += f"adds the most. {_CENTRE}"
        if not (asked.exact or dataset.is_whole):
            advice += " Or give --exact, which reads the rows to keep more digits."
        elif fitter.passes_left < 2 and not (dataset.held or asked.absorb):
            advice += " Or raise --max-passes, so that it can be refined."
    elif not fitter.passes_left and not dataset.held:
        advice = "Raise --max-passes or --tol."
    elif fitter.plan.budget.limit and not dataset.held:
        advice = "It stopped because it made no more progress. Raise --memory, or else --tol."
    else:
        remedy = "Raise --tol, or fit a milder loss."
        if worst.gap >= 1:
            remedy = "Its loss may be near the least, but no bound on that was found."
        advice = f"It stopped because it made no more progress. {remedy}"
    warn(
        f"The fit is not exact: {after}the proved gap is {worst.gap:.2g}, above tol = {asked.tol:g}"
        f"{', so it has no standard errors' * asked.standard_errors}. {advice}"
    )


def _worst_column(fitter: Fitter, solution: Solution) -> str:
    """Name the last feature whose term is among the largest, or else the target."""
    sizes, beta = fitter.precision.sizes, solution.coefficients
    first = len(sizes.means) - len(fitter.features)
    terms = np.abs(beta[len(beta) - len(fitter.features) :])
    terms = terms * np.hypot(sizes.means, sizes.spreads)[first:]
    if not len(terms) or terms.max() < 0.01 * abs(beta[0]):
        return "The target"
    return f"Column {str(fitter.features[np.flatnonzero(terms >= terms.max() / 100)[-1]])!r}"


def _nearly_dependent(fitter: Fitter, fit: Fit, may_read: bool = True) -> list[list[str]]:
    """Return the groups whose last column was dropped, though it is not quite dependent."""
    labels, found, asked = {str(label): label for label in fitter.features}, [], fitter.options
    for group in fit.dependent:
        own = [labels[name] for name in group if name in labels]
        if any(label.level is None for label in own):
            may_read = bool(may_read and asked.exact and fitter.passes_left)
            if not fitter.precision.is_dependent(own, may_read, bool(asked.absorb)):
                found.append(group)
    return found


def _warn_of_dependence(fit: Fit, fitter: Fitter, doubtful: list[list[str]]) -> None:
    """Name the features that the rows cannot tell apart."""
    asked, dependent = fitter.options, [group for group in fit.dependent if group not in doubtful]
    for group in doubtful[:3]:
        warn(
            f"{group[-1]!r} is so nearly a combination of {listing(group[:-1]) or 'a constant'} "
            "that double precision cannot use what it adds. It is left out, so the fit is not "
            f"exact. {_CENTRE}"
        )
    if asked.absorb:
        _warn_of_absorbed_features(dependent, asked.absorb)
    elif dependent and not asked.ridge:
        groups = "; ".join(listing(group) for group in dependent[:6])
        warn(
            f"The {len(fit.coefficients)} coefficients have rank {fit.rank}, {NOT_UNIQUE}. "
            f"These columns are linearly dependent: {groups}"
            f"{'; and more' * (len(dependent) > 6)}. Leave out one of each group."
        )


def _warn_of_absorbed_features(dependent: list[list[str]], absorb: Sequence[str]) -> None:
    if alone := [group[0] for group in dependent if len(group) == 1]:
        warn(
            f"The effects of {listing(absorb)} absorb {listing(alone)}, which cannot be told apart "
            "from them. Such a coefficient is shown as 0, and means nothing. Leave it out."
        )
    if groups := [listing(group) for group in dependent if len(group) > 1]:
        warn(
            f"Beside the effects of {listing(absorb)}, these columns are linearly dependent, "
            f"{NOT_UNIQUE}: {'; '.join(groups[:6])}"
            f"{'; and more' * (len(groups) > 6)}. The last of each group is shown as 0."
        )
