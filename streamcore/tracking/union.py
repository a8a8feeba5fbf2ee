"""The segments of a fit together, in the coordinates of all their rows."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from streamcore.design.labels import Label
from streamcore.design.rows import Rows
from streamcore.linalg.rows import Floats, Index
from streamcore.one_read.programs import Encoded, encode_rows
from streamcore.one_read.reading import Question
from streamcore.one_read.tally import Tally
from streamcore.regression.coordinates import Coordinates, design_factor
from streamcore.tracking.metric import Metric
from streamcore.tracking.segments import Segment

#: An intercept, under the key None, and a slope for each label. One that is absent is 0.
Answer = dict[Label | None, float]


def slopes_of(answer: Answer, features: Sequence[Label]) -> Floats:
    """Return the (1 + F,) intercept and slopes of some features."""
    return np.array([answer.get(label, 0.0) for label in (None, *features)])


class Union:
    """Some segments whose `tally` this is, for a model of some `features` in these `coordinates`.

    A *full* vector has the intercept and a slope for every label, reference levels too. It keeps
    its meaning when levels come and go.
    """

    def __init__(
        self,
        segments: Sequence[Segment],
        tally: Tally,
        question: Question,
        features: Sequence[Label],
        coordinates: Coordinates,
    ) -> None:
        self.segments, self.question = segments, question
        self.features, self.coordinates = features, coordinates
        self.metric = Metric(tally, len(question.targets))
        self._place = {label: j for j, label in enumerate((None, *self.metric.features))}
        first = 1 - int(coordinates.intercept)
        #: The places, in a full vector, of the model's coefficients and of each segment's.
        self.model = self._places(features)[first:]
        self.places = [self._places(segment.metric.features) for segment in segments]

    @cached_property
    def whole(self) -> list[Encoded]:
        """The rows of the segments that hold them all."""
        return self.encode([one.rows for one in self.segments if one.rows is not None])

    def encode(self, parts: Sequence[Rows]) -> list[Encoded]:
        """Put some rows into the coordinates."""
        return encode_rows(self.features, self.question, self.coordinates, parts)

    def full(self, beta: Floats) -> Floats:
        """Return the full vector of the model's coefficients."""
        full = np.zeros(len(self._place))
        full[self.model] = beta
        return full

    def answer(self, beta: Floats) -> Answer:
        """Return the model's coefficients by label."""
        return dict(zip(self._place, self.full(beta).tolist(), strict=True))

    def coefficients(self, answer: Answer) -> Floats:
        """Return the coefficients whose fitted values are nearest to those of an earlier answer."""
        full, coordinates = slopes_of(answer, self.metric.features), self.coordinates
        if not np.delete(full, self.model).any():
            return full[self.model]
        moments, first = (
            self.metric.tally.moments_of(self.metric.features),
            1 - coordinates.intercept,
        )
        factor, gamma = design_factor(moments, coordinates.intercept), full[first:].copy()
        gamma[: 1 - first] += moments.mean @ full[1:]
        z = (factor @ gamma) @ (factor[:, self.model - first] @ coordinates.directions)
        return coordinates.uncentre(coordinates.directions @ z)

    def lift(self, number: int, rows: Floats) -> Floats:
        """Map (..., 1 + F) combinations of one segment's rows u to the (..., r) coordinates."""
        return self._centred(number, rows) @ self.coordinates.directions

    def lift_sum(self, sums: dict[int, Floats]) -> Floats:
        """Add up one such combination for each of some segments, and map it."""
        total = sum((self._centred(*one) for one in sums.items()), np.zeros(len(self.model)))
        return total @ self.coordinates.directions

    def _centred(self, number: int, rows: Floats) -> Floats:
        places, size = self.places[number], len(self._place)
        full, shift = np.zeros((*rows.shape[:-1], size)), np.zeros(size)
        full[..., places], shift[places[1:]] = rows, self.segments[number].metric.origin
        shift[self.model[int(self.coordinates.intercept) :]] -= self.coordinates.center
        return (full + rows[..., :1] * shift)[..., self.model]

    def _places(self, labels: Sequence[Label]) -> Index:
        return np.array([0, *(self._place[label] for label in labels)], np.intp)
