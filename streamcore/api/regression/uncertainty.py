"""Work out the covariances of exact fits: from the rows near each, or in a pass."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from streamcore.api.regression.fitting import Fitter
from streamcore.errors import InputError
from streamcore.regression.formulation import NearRows, Sample
from streamcore.regression.inference.covariance import MOST_JOINT, root_of
from streamcore.regression.inference.sandwich import Sandwich, Uncertainty, band_size
from streamcore.regression.inference.scores import JointScatter
from streamcore.regression.memory import Need
from streamcore.regression.problem import Solution

Near = Callable[[int], NearRows]


def uncertainties(
    fitter: Fitter, solutions: Sequence[Solution], near: Near | None
) -> list[Uncertainty]:
    """Return that of every fit. The rows `near` them serve neither clusters nor a bootstrap."""
    asked, rows, rank = fitter.options, fitter.dataset.count, fitter.coordinates.rank
    count, places = len(fitter.problems), range(len(solutions))
    observations = fitter.coordinates.weight if asked.has_frequencies else rows
    if observations <= rank:
        raise InputError("Standard errors need more rows than coefficients.")
    if not rank:
        raise InputError("Every feature is zero, so no coefficient has a standard error.")

    def sandwich(place: int, sample: Sample) -> Sandwich:
        loss, beta = fitter.problems[place % count].loss, solutions[place].coefficients
        sizes = {"rows": rows, "fits": len(solutions)}
        return Sandwich(sample, place // count, loss, beta, asked.has_frequencies, **sizes)

    def from_band(place: int, band: NearRows) -> Uncertainty:
        (own := sandwich(place, band.sample)).take_sample(band.probability, band.spread)
        return own.result()

    if near:
        return [from_band(place, near(place)) for place in places]
    needs_scatter = asked.cluster or (asked.bootstrap and fitter.problems[0].loss.p == 1)
    step = joint_fits(count, rank, bool(asked.bootstrap))
    sets = [places[first : first + step] for first in places[::step]] if needs_scatter else []
    each = [sandwich(place, fitter.samples[place // count]) for place in places]
    starts: list[Any] = [partial(each.__getitem__, place) for place in places]
    coordinates = fitter.coordinates if asked.cluster else None
    for own in sets:
        bands = [each[place].band for place in own]
        starts.append(partial(JointScatter, bands, coordinates, asked.has_frequencies, len(places)))
    need = Need.of_passes(fitter.rows, band_size(fitter.samples[0].matrix, rows, len(places)))
    need = replace(need, shared=need.shared + 48 * (step * rank) ** 2 * bool(sets))
    found = fitter.solve_together(starts, need, asked.cluster, seed=1)
    for own, (scatter, clusters) in zip(sets, found[len(places) :], strict=True):
        if clusters:
            clusters = clusters.with_freedom(clusters.observations - rank)
            scatter = scatter * clusters.correction
        for place, root in zip(own, root_of(scatter).reshape(step, rank, -1), strict=True):
            found[place] = found[place].with_scatter(root, step == count, clusters)
    return found[: len(places)]


def joint_fits(count: int, rank: int, is_needed: bool) -> int:
    """Return how many of a target's fits have their scores summed together: all, or one."""
    if count == 1 or count * rank <= MOST_JOINT:
        return count
    if is_needed:
        raise InputError(
            f"A bootstrap takes up to {MOST_JOINT:,} coefficients of all quantiles together, and "
            f"there are {count * rank:,}. Fit fewer quantiles."
        )
    return 1
