"""Keep fits with p above 1 exact: predict the optimum from the new rows, and prove it in a pass."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from streamcore.api.regression.exact import Optima
from streamcore.api.regression.fitting import Fitter
from streamcore.api.tracking.rows import TrackedRows, source_rows
from streamcore.linalg.rows import Floats
from streamcore.one_read.tally import Tally
from streamcore.regression.formulation import lower_median
from streamcore.regression.loss import Loss
from streamcore.tracking.metric import Metric
from streamcore.tracking.newton import MOST_CANCELLATION, SmoothFit, expand_segment, proof_reach
from streamcore.tracking.reading import Reduction
from streamcore.tracking.segments import Segment
from streamcore.tracking.union import Answer, slopes_of

# After so many of Newton's passes, those of an untracked fit take over.
_PASSES = 3


class TrackedSmooth:
    """The fit of each target of some tracked rows, whose loss has p above 1 and not 2."""

    def __init__(self, rows: TrackedRows) -> None:
        self._rows, self._question = rows, rows.question

    def optima(self) -> Optima | None:
        """Return the optima, or the best estimates if rows have gone. None is a failure."""
        rows, answers = self._rows, self._rows.state.answers
        if not answers or len(rows.new) == len(rows.batches):
            return None
        reaches = rows.state.sidecar.body["reaches"]
        can_hold = source_rows(rows.new) <= self._question.most
        rows.read(rows.new, Reduction() if can_hold else self._expanding(answers, reaches, None))
        fitter = rows.fitter()
        if not fitter.coordinates.rank or fitter.coordinates.cancellation > MOST_CANCELLATION:
            return None
        union, problem = rows.union(fitter), fitter.problems[0]
        best = [
            SmoothFit(union, fit, problem).predict(union.coefficients(answer), reach)
            for fit, (answer, reach) in enumerate(zip(answers, reaches, strict=True))
        ]
        betas = [one.coefficients for one in best if one]
        if len(betas) < len(best):
            return None
        for _ in range(min(_PASSES, rows.asked.max_passes)):
            if len(rows.reader.readable(rows.batches)) < len(rows.batches):
                return Optima(fitter, best)
            answers, reaches = list(map(union.answer, betas)), self.reaches(fitter, betas)
            rows.read(rows.batches, self._expanding(answers, reaches, union.metric))
            if rows.cause:
                return Optima(fitter, best)
            union = rows.union(fitter)
            steps = [
                SmoothFit(union, j, problem).judge(betas[j], reaches[j]) for j in range(len(betas))
            ]
            best, betas = [step[0] for step in steps if step], [step[1] for step in steps if step]
            if len(best) < len(steps):
                return None
            if all(one and one.gap <= rows.asked.tol / 2 for one in best):
                return Optima(fitter, best)
        return None if fitter.passes_left else Optima(fitter, best)

    def settle(self, answers: Sequence[Answer], reaches: Sequence[float]) -> None:
        """Expand the segments that are still whole."""
        rows, expand = (
            self._rows,
            partial(_expand, self._question.losses[0], answers, reaches, None),
        )
        for batch, state in rows.states:
            if any(segment.rows is not None for segment in state.segments):
                segments = [expand(segment, batch.detail) for segment in state.segments]
                rows.state.batches[batch.detail] = state.with_segments(segments)

    def start_over(
        self, fitter: Fitter, answers: Sequence[Answer], reaches: Sequence[float]
    ) -> None:
        """Read every batch, and expand its loss around some answers."""
        rows, dataset = self._rows, fitter.dataset
        labels = rows.question.labels_among(dataset.summary.labels)
        tally = Tally(dataset.count, labels, dataset.select(labels).measure_moments())
        rows.state.batches.clear()
        rows.read(rows.batches, self._expanding(answers, reaches, Metric(tally, len(answers))))

    def reaches(self, fitter: Fitter, betas: Sequence[Floats]) -> list[float]:
        """Return, for each target, the reach within which the curvature is bounded."""
        found = []
        for sample, beta in zip(fitter.samples, betas, strict=True):
            sizes = np.abs(sample.target - sample.matrix.matvec(sample.point(beta)))
            typical = sample.scale * lower_median(sizes)
            found.append(proof_reach(self._question.losses[0], self._rows.asked.tol, typical))
        return found

    def _expanding(
        self, answers: Sequence[Answer], reaches: Sequence[float], of_all: Metric | None
    ) -> Reduction:
        return Reduction(partial(_expand, self._question.losses[0], answers, reaches, of_all), 1e-3)


def _expand(
    loss: Loss,
    answers: Sequence[Answer],
    reaches: Sequence[float],
    of_all: Metric | None,
    segment: Segment,
    _: str,
) -> Segment:
    centres = [slopes_of(answer, segment.metric.features) for answer in answers]
    return expand_segment(segment, range(len(answers)), loss, centres, reaches, of_all)
