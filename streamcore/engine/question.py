"""What the engine is asked: tasks on some columns, and the model that their levels give."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streamcore.design.labels import Label, ordered_labels
from streamcore.linalg.rows import Floats, Index
from streamcore.regression.coordinates import Coordinates
from streamcore.regression.loss import Loss
from streamcore.regression.problem import Problem

#: An intercept, under the key None, and a slope for each label. One that is absent is 0. Unlike a
#: vector, it keeps its meaning when levels come and go.
Answer = dict[Label | None, float]


@dataclass(frozen=True)
class Task:
    """One fit: the loss of one target."""

    target: str
    loss: Loss


@dataclass(frozen=True, kw_only=True)
class Question:
    """The fits that a read is for. With no losses it only counts, measures and samples the rows.

    Attributes
    ----------
    non_crossing
        Whether the quantiles of a target must not cross.
    wants_errors
        Whether standard errors will follow. They need a wide sample.
    factor_width
        Beyond so many encoded columns, no second moments are taken.
    """

    features: Sequence[str]
    targets: Sequence[str]
    losses: Sequence[Loss]
    intercept: bool
    tolerance: float = 1e-9
    non_crossing: bool = False
    wants_errors: bool = False
    factor_width: int | None = None

    @property
    def columns(self) -> list[str]:
        """The features, and then the targets."""
        return [*self.features, *self.targets]

    @cached_property
    def tasks(self) -> list[Task]:
        """Each target with each loss, in the order of the results."""
        return [Task(target, loss) for target in self.targets for loss in self.losses]

    @property
    def has_radius(self) -> bool:
        """Whether a summary can prove a fit other than the one that it was made around."""
        return bool(self.losses) and self.losses[0].is_piecewise_linear and not self.non_crossing

    def together(self, tasks: Iterable[Task]) -> list[list[Task]]:
        """Return the sets in which some tasks are solved: alone, or with all of their target's."""
        if not self.non_crossing:
            return [[task] for task in tasks]
        rising = sorted(self.tasks, key=lambda task: task.loss.tau)
        targets = dict.fromkeys(task.target for task in tasks)
        return [[task for task in rising if task.target == target] for target in targets]

    def labels_among(self, labels: Iterable[Label]) -> tuple[Label, ...]:
        """Return the labels that belong to its columns, the targets last."""
        columns = self.columns
        return ordered_labels(columns, (label for label in labels if label.column in columns))


@dataclass(frozen=True, eq=False)
class Coding:
    """All D `labels` of some rows' features, and the `features` among them that have a slope.

    A *full* vector has the intercept and an entry for every label, reference levels too.
    """

    labels: Sequence[Label]
    features: Sequence[Label]

    @cached_property
    def place(self) -> dict[Label | None, int]:
        """The entry of each label in a full vector."""
        return {label: j for j, label in enumerate((None, *self.labels))}

    @cached_property
    def places(self) -> Index:
        """The entries of the intercept and the features."""
        return np.array([0, *map(self.place.__getitem__, self.features)], np.intp)

    @cached_property
    def is_number(self) -> np.ndarray:
        """(1 + D,): the entries of numeric columns."""
        return np.array([False, *(label.level is None for label in self.labels)])

    def full(self, answer: Answer) -> Floats:
        """Return the full vector of some coefficients."""
        return np.array([answer.get(label, 0.0) for label in self.place])

    def rebased(self, full: Floats) -> Floats:
        """Return a full vector of the same fitted values, with 0 for each reference level."""
        full = full.copy()
        for reference, levels in self._references:
            full[0] += (shift := full[reference])
            full[levels] -= shift
        return full

    @cached_property
    def _references(self) -> list[tuple[int, Index]]:
        levels: dict[str, list[int]] = {}
        for place, label in enumerate(self.labels, 1):
            if label.level is not None:
                levels.setdefault(label.column, []).append(place)
        used = set(self.places.tolist())
        each = ((next((j for j in own if j not in used), 0), own) for own in levels.values())
        return [(reference, np.array(own, np.intp)) for reference, own in each if reference]


@dataclass(frozen=True, eq=False)
class Model:
    """The coefficients of every task, with their penalties and constraints as a `problem`.

    The `coordinates` are those of the features in `count` rows, or in a sample of them.
    """

    coding: Coding
    problem: Problem
    coordinates: Coordinates
    count: int

    def problem_of(self, task: Task) -> Problem:
        """Return the problem with a task's loss."""
        return replace(self.problem, loss=task.loss)

    def answer(self, beta: Floats) -> Answer:
        """Name some coefficients by their labels."""
        labels = (None, *self.coding.features)[1 - self.coordinates.intercept :]
        return dict(zip(labels, beta.tolist(), strict=True))

    def coefficients(self, answer: Answer) -> Floats:
        """Return the coefficients of an answer that may have had other reference levels."""
        coding = self.coding
        return coding.rebased(coding.full(answer))[coding.places[1 - self.coordinates.intercept :]]
