"""Show every row, in a design's coordinates, to any number of observers in one pass."""

from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np

from streamcore.linalg.basis import Basis
from streamcore.linalg.rows import Floats, Rows, squared_norms, strips
from streamcore.linalg.threads import each, lending
from streamcore.solvers.design import Design

T = TypeVar("T")

# Long enough that NumPy, not Python, does the work, and short enough for the shared cache.
_SLAB_CELLS = 700_000
_NARROW = 40


@dataclass(frozen=True, eq=False)
class Share:
    """A leaf's rows ``[features..., targets...]``, their weights, and the leaf's number.

    `groups` gives each row's cluster, if clusters were asked for.
    """

    rows: Rows
    weights: Floats
    number: int
    groups: np.ndarray | None = None


class Sweep(Protocol):
    """One pass: `chunk` of every leaf, wherever it is read, folded in order by `combine`."""

    def __call__(self, chunk: Callable[[Share], T], combine: Callable[[T, T], T]) -> T:
        """Make the pass."""


@dataclass(frozen=True, eq=False)
class Slab:
    """A run of rows: their coordinates as columns, and one row of `targets` for each target."""

    columns: Floats
    targets: Floats
    weights: Floats
    total_weight: float
    seed: tuple[int, ...] = ()
    groups: np.ndarray | None = None
    _scaled: dict[tuple[int, float, float], Floats] = field(default_factory=dict)

    def scaled(self, target: int, shift: float, scale: float) -> Floats:
        """Return ``(targets[target] - shift) / scale``. The caller must not change it."""
        if (key := (target, shift, scale)) not in self._scaled:
            self._scaled[key] = (self.targets[target] - shift) * (1 / scale)
        return self._scaled[key]

    @cached_property
    def reach(self) -> Floats:
        """How far each fitted value moves with the coefficients. Its mean square is 1."""
        squares = squared_norms(self.columns) * (self.total_weight / max(len(self.columns), 1))
        return np.sqrt(squares + 1e-12, out=squares)

    @cached_property
    def closeness(self) -> Floats:
        """One over the reach."""
        return 1 / self.reach

    @cached_property
    def importance(self) -> Floats:
        """What each row can add to the error of a sampled gradient or Hessian."""
        return self.weights * self.reach * (1 + self.reach)

    @cached_property
    def luck(self) -> Floats:
        """A row is drawn if this is under the rate of sampling for each unit of importance."""
        return np.random.default_rng(self.seed).random(len(self.weights)) / self.importance


class Observer(Protocol[T]):
    """A question for one pass. One kind may offer `look_together`, to share its products."""

    def look(self, slab: Slab) -> T:
        """Answer for some rows."""

    def merge(self, first: T, second: T) -> T:
        """Answer for the rows of both."""


#: Yields the observers of each pass that it needs, is sent their answers, and returns a result.
Job: TypeAlias = Generator[Sequence[Observer[Any]], Sequence[Any], T]


@dataclass(frozen=True, eq=False)
class Table:
    """All the rows of a regression, as far as they can be reached: by passes."""

    sweep: Sweep
    design: Design
    workers: int = 1

    def run(self, jobs: Sequence[Job[T]], seed: int = 0) -> list[T]:
        """Finish some jobs, which share their passes."""
        results: dict[int, T] = {}
        answers: dict[int, Any] = dict.fromkeys(range(len(jobs)))

        def advance(number: int) -> Sequence[Observer[Any]]:
            try:
                return jobs[number].send(answers[number])
            except StopIteration as finished:
                results[number] = finished.value
                return ()

        turn = 0
        # Narrow programs are mostly Python, and threads would only fight over the GIL.
        with lending(self.workers if self.design.rank > _NARROW else 1):
            while True:
                asked = dict(zip(answers, each(advance, answers), strict=True))
                observers = [observer for some in asked.values() for observer in some]
                if not observers:
                    return [results[number] for number in range(len(jobs))]
                turn += 1
                look = partial(_look, self.basis, self.design.weight, observers, (seed, turn))
                found = iter(self.sweep(look, partial(_merge, observers)))
                answers = {n: [next(found) for _ in some] for n, some in asked.items() if some}

    @cached_property
    def basis(self) -> Basis:
        """The map from a row's features to its coordinates."""
        design = self.design
        offset = design.directions[0] if design.intercept else np.zeros(design.rank)
        return Basis(design.center, design.directions[int(design.intercept) :].T.copy(), offset)


def _slabs(basis: Basis, weight: float, share: Share, seed: tuple[int, ...]) -> Iterator[Slab]:
    count, width = share.rows.shape
    features = len(basis.center)
    for run in strips(count, width + 1, _SLAB_CELLS):
        rows = share.rows[run]
        columns, targets = basis(rows[:, :features]), rows[:, features:].T
        groups = None if share.groups is None else share.groups[run]
        place = (*seed, share.number, run.start)
        yield Slab(columns, targets, share.weights[run], weight, place, groups)


def _look(
    basis: Basis,
    weight: float,
    observers: Sequence[Observer[Any]],
    seed: tuple[int, ...],
    share: Share,
) -> list[Any]:
    total: list[Any] = []
    joint = [observer for observer in observers if hasattr(observer, "look_together")]
    for slab in _slabs(basis, weight, share, seed):
        answers = iter(joint[0].look_together(joint, slab) if joint else ())
        found = [next(answers) if o in joint else o.look(slab) for o in observers]
        total = _merge(observers, total, found) if total else found
    return total


def _merge(observers: Sequence[Observer[Any]], first: list[Any], second: list[Any]) -> list[Any]:
    return [o.merge(a, b) for o, a, b in zip(observers, first, second, strict=True)]
