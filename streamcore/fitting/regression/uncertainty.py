"""Work out the covariances of exact fits: from the rows near each, or in a pass."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from streamcore.design.labels import Label
from streamcore.design.rows import Rows
from streamcore.engine.near import near_rows, splitter_near
from streamcore.engine.question import Task
from streamcore.engine.summary import Summary
from streamcore.errors import InputError
from streamcore.fitting.regression.fitting import Fitter
from streamcore.fitting.regression.plan import ERRORS_BAND
from streamcore.linalg.aggregation import Aggregation, Listing, Mapped, Together
from streamcore.linalg.rows import Floats
from streamcore.regression.formulation import NearRows
from streamcore.regression.inference.covariance import MOST_JOINT, root_of
from streamcore.regression.inference.sandwich import Sandwich, Uncertainty, band_size
from streamcore.regression.inference.scores import JointScatter, Scatter
from streamcore.regression.inference.strips import FitPoint, OnStrips
from streamcore.regression.memory import Need
from streamcore.regression.problem import Solution

Near = Callable[[int], NearRows]


def uncertainties(
    fitter: Fitter, solutions: Sequence[Solution], near: Near | None
) -> list[Uncertainty]:
    """Return the uncertainty of every fit: from the rows `near` them, or else from a pass."""
    asked, rows, rank = fitter.options, fitter.dataset.count, fitter.coordinates.rank
    count, places = len(fitter.problems), range(len(solutions))
    observations = fitter.coordinates.weight if asked.has_frequencies else rows
    if observations <= rank:
        raise InputError("Standard errors need more rows than coefficients.")
    if not rank:
        raise InputError("Every feature is zero, so no coefficient has a standard error.")

    coordinates, frequencies = fitter.coordinates, asked.has_frequencies
    size, budget = band_size(fitter.rows, rows, len(places)), fitter.plan.budget
    if budget.limit:
        most = Need.rows_within(budget.solving / len(places), fitter.rows.cells)
        size = min(size, max(most, ERRORS_BAND * rank))
    fits = [
        FitPoint.of(fitter.samples[j // count], j // count, fitter.problems[j % count].loss, beta)
        for j, beta in enumerate(one.coefficients for one in solutions)
    ]
    sandwiches = [Sandwich(coordinates, fit, frequencies) for fit in fits]
    if near:
        return [sandwiches[place].of_sample(near(place), size) for place in places]
    needs_scatter = asked.cluster or (asked.bootstrap and fits[0].loss.is_piecewise_linear)
    step = joint_fits(count, rank, bool(asked.bootstrap))
    sets = [places[first : first + step] for first in places[::step]] if needs_scatter else []
    of_clusters = coordinates if asked.cluster else None
    joints = [
        JointScatter([fits[j] for j in own], of_clusters, frequencies, len(places)) for own in sets
    ]
    need = fitter.plan.need
    replace(need, shared=need.shared + 48 * (step * rank) ** 2 * bool(sets)).require()

    tasks = [Task(asked.targets[fit.target], fit.loss) for fit in fits]
    betas = {task: one.coefficients for task, one in zip(tasks, solutions, strict=True)}
    splitter = splitter_near(fitter.model, betas, fitter.pilot, size) if rows > size else None
    sums = [Scatter(fit, frequencies) for fit in fits]
    kept, found_sums = _passes(fitter, splitter or Listing(), sums, joints)

    def errors(place: int) -> Uncertainty:
        summary = kept[place] if splitter else Summary.of(kept)
        rows = near_rows(fitter.model, tasks[place], [summary])
        return sandwiches[place].result(rows, found_sums[place])

    found = list(map(errors, places))
    for own, (scatter, clusters) in zip(sets, (one.result() for one in joints), strict=True):
        if clusters:
            clusters = clusters.with_freedom(clusters.observations - rank)
            scatter = scatter * clusters.correction
        for place, root in zip(own, root_of(scatter).reshape(step, rank, -1), strict=True):
            found[place] = found[place].with_scatter(root, step == count, clusters)
    return found


def _passes(
    fitter: Fitter,
    keeping: Aggregation[Rows, Any, Any],
    sums: Sequence[Scatter],
    joints: Sequence[JointScatter],
) -> tuple[Any, list[Floats]]:
    """Return the rows that one pass keeps, and its sums. Very many clusters take more passes."""
    labels = [*fitter.features, *map(Label, fitter.options.targets)]

    def on_strips(parts: Sequence[Any]) -> Aggregation[Rows, Any, list[Any]]:
        inner = OnStrips(fitter.coordinates, Together(parts))
        return Mapped(partial(Rows.encode, labels=labels), inner)

    aggregate = partial(fitter.aggregate_rows, cluster=fitter.options.cluster)
    first = on_strips([*sums, *(one.request() for one in joints)])
    kept, found = aggregate(Together([keeping, first]))
    found, answered = found[: len(sums)], found[len(sums) :]
    while joints:
        for one, own in zip(joints, answered, strict=True):
            one.update(own)
        if joints := [one for one in joints if one.request()]:
            answered = aggregate(on_strips([one.request() for one in joints]))
    return kept, found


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
