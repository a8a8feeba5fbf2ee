"""The two small programs of some summaries, and the proof of the gap.

Write ``f_i`` for row i's weighted loss, ``t_i`` for its tangent, and K for the kept rows::

    objective  F = sum_all f_i
    bound      B = sum_K f_i + sum_others t_i                                       (1)
    estimate   E = B + sum_K (f_i - t_i) (1 / probability_i - 1)                    (2)

E is an unbiased estimate of F, so its minimum shows where to go. No convex loss is under its
tangent, so B <= F everywhere, and multipliers that are feasible for B bound the optimum from below.
From above, F - B is the slack of the tangents at their centre. For a piecewise linear loss it grows
only once a move reaches beyond the radius, and then by no more than the mass times that excess.
Where nothing else is added, F is known. The gap is the difference of the two bounds.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streamcore.design.rows import Rows, join_rows
from streamcore.engine.question import Answer, Model, Task
from streamcore.engine.summary import Summary, Tangents
from streamcore.linalg.model_matrix import ALL, DenseMatrix, ModelMatrix
from streamcore.linalg.rows import Floats
from streamcore.regression.formulation import OUTLIER, Sample, complete_rank
from streamcore.regression.loss import weighted_quantiles
from streamcore.regression.optimize.minimise import minimise_bounded
from streamcore.regression.optimize.program import LinearConstraints, LossRows, Program
from streamcore.regression.rounding import EPSILON
from streamcore.regression.solve import sample_in

# A loss that has fallen to this share of its value at the centres is mostly their rounding.
_STEEPEST_FALL = 0.01
# The reach of a level that a metric does not know is not measured, so none is taken to be zero.
_LEAST_REACH = 1e-50


@dataclass(frozen=True, eq=False)
class Band:
    """The rows that one task's summaries keep, in a model's coordinates and in a sample's units.

    The `sample` has the weights that the rows stand for. If it `is_bound`, every other row is among
    the `tangents`.
    """

    model: Model
    task: Task
    sample: Sample
    probability: Floats
    psi: Floats
    tangents: Sequence[Tangents]
    is_bound: bool

    @classmethod
    def of(
        cls, model: Model, task: Task, summaries: Sequence[Summary], like: Sample | None = None
    ) -> "Band":
        """Encode the rows, with the target shifted and scaled as in a sample `like` them."""
        kept = [(one, summary.unit) for summary in summaries for one in summary.kept]
        rows = join_rows([one.rows for one, _ in kept])
        probability = np.concatenate([one.probability for one, _ in kept])
        matrix, target = encode(model, rows), rows.values.column(task.target)
        weights = rows.weights / probability
        if like is None:
            sample = sample_in(model.coordinates, matrix, target, weights)
        else:
            target = (target - like.shift) / like.scale
            sample = replace(like, matrix=matrix, target=target, weights=weights)
        with np.errstate(over="ignore", invalid="ignore"):
            powers = [np.float64(unit / sample.scale) ** (task.loss.p - 1) for _, unit in kept]
            psi = np.concatenate([one.psi * x for (one, _), x in zip(kept, powers, strict=True)])
        tangents = [one.tangents for one in summaries if one.tangents and one.tangents.mass]
        is_bound = not any(summary.is_sample for summary in summaries)
        return cls(model, task, sample, probability, np.nan_to_num(psi), tangents, is_bound)

    def completed(self) -> "Band":
        """Add a made-up row for each direction that the rows lack. It then proves nothing."""
        if self.is_bound and not self.tangents:
            return self
        some = slice(None, None, step := len(self.psi) // (60 * self.model.coordinates.rank) + 1)
        gram = self.sample.matrix.take(some).gram(self.sample.weights[some] * step)
        if np.linalg.eigvalsh(gram)[0] > 1e-3 * step:
            return self
        sample = complete_rank(self.sample, self.model.count)
        if not (added := len(sample.target) - len(self.psi)):
            return self
        vectors = np.append(self.probability, np.ones(added)), np.pad(self.psi, (0, added))
        return replace(self, sample=sample, probability=vectors[0], psi=vectors[1], is_bound=False)

    def without_tangents(self) -> "Band":
        """Return the rows as a plain sample."""
        return replace(self, psi=0 * self.psi, tangents=(), is_bound=False)

    @cached_property
    def weights(self) -> Floats:
        """The rows' own weights."""
        return self.sample.weights * self.probability

    @cached_property
    def score(self) -> Floats:
        """The (r,) ``sum w psi a`` of the tangents."""
        coordinates, features = self.model.coordinates, self.model.coding.features
        total, center = np.zeros(1 + len(features)), np.append(0, coordinates.center)
        for one in self.tangents:
            place = one.metric.coding.place
            places = [0, *(place.get(label, -1) for label in features)]
            score, origin = (np.append(x, 0)[places] for x in (one.score, one.metric.origin))
            total += (score + score[0] * (origin - center)) * self._unit(one, -1)
        return total[1 - coordinates.intercept :] @ coordinates.directions

    def beside(self, answer: Answer) -> tuple[float, float, float]:
        """Return the other rows' loss at some coefficients, and what `gap` needs to know of it.

        That is by how much the tangents lie under it for certain, and by how much more they may.
        """
        loss, total, slack, excess = self.task.loss, 0.0, 0.0, 0.0
        for one in self.tangents:
            metric, unit = one.metric, self._unit(one)
            full = metric.coding.full(answer)
            move = metric.gamma(full - one.centre) / one.unit
            total += (one.loss - float(one.score @ move)) * unit
            slack += one.slack * unit
            if loss.is_piecewise_linear:
                reach = one.reach(answer) + _LEAST_REACH
                if move.any():
                    reach += metric.rounding(full) / one.unit * (one.radius > 0)
                jump = float(loss.above + loss.below)
                excess += jump * one.mass * max(reach - one.radius, 0) * unit
            elif move.any() or not answer.keys() <= metric.coding.place.keys():
                excess = np.inf
        return total, slack, excess if self.is_bound else np.inf

    @property
    def loss_at_centres(self) -> float:
        """The loss of the other rows, each at the centre of its tangent."""
        return sum(one.loss * self._unit(one) for one in self.tangents)

    def _unit(self, tangents: Tangents, less: int = 0) -> float:
        with np.errstate(over="ignore"):
            return float(np.float64(tangents.unit / self.sample.scale) ** (self.task.loss.p + less))


def encode(model: Model, rows: Rows) -> ModelMatrix:
    """Return the (n, r) coordinates of some rows."""
    matrix = rows.encode(model.coding.features).matrix
    # Dummies that are not kept as codes are written out a strip at a time.
    return model.coordinates.transform(matrix.take(ALL) if matrix.is_coded else matrix)


@dataclass(frozen=True, eq=False)
class Step:
    """A (size,) step `dz`, multipliers for the bound, and the decrease that its program promises.

    `psi` has, for each task, the slope that the program's multipliers give to each kept row. A
    step `runs_away` if only the limit on its gain has stopped it.
    """

    dz: Floats
    duals: tuple[Floats, ...]
    psi: list[Floats]
    decrease: float
    runs_away: bool


@dataclass(frozen=True, eq=False)
class Iterate:
    """A point z with the losses of all rows, which is within `gap` of the optimum.

    `size` is the winsorised objective, which the gap is compared with.
    """

    z: Floats
    losses: list[float]
    objective: float
    size: float
    gap: float


class Programs:
    """The programs of some tasks' bands, in the step from z.

    `rest` has the penalties and constraints, and each (r, size) lift leads to one task's point.
    """

    def __init__(
        self, bands: Sequence[Band], lifts: Sequence[Floats], rest: Program, z: Floats
    ) -> None:
        self.bands, self._lifts, self.z = bands, lifts, z
        each = zip(bands, lifts, strict=True)
        self.residuals = [b.sample.target - b.sample.matrix.matvec(lift @ z) for b, lift in each]
        self.rest = replace(rest.shift(z), outlier=self._outlier(rest.outlier))

    @cached_property
    def bound(self) -> Program:
        """The program (1), up to a constant."""
        return self._program([band.weights for band in self.bands])

    @cached_property
    def estimate(self) -> Program:
        """The program (2), up to a constant."""
        return self._program([band.sample.weights for band in self.bands])

    def minimise_estimate(self, limits: Floats | None = None) -> Step:
        """Minimise (2), and carry its multipliers over to (1).

        Where a sample has few rows in some direction, (2) may fall along it far past the optimum.
        So the `moves` of the step can be held within some `limits`.
        """
        program, count = self.estimate, len(self.estimate.terms) + len(self.estimate.constraints)
        if limits is not None:
            box = _box(np.vstack(self._lifts), limits)
            program = replace(program, constraints=(*program.constraints, box))
        step = self._minimise(program)
        duals = list(step.duals[:count])
        for number, band in enumerate(self.bands):
            duals[number] = duals[number] - (band.sample.weights - band.weights) * band.psi
        return replace(step, duals=tuple(duals))

    def moves(self, step: Step) -> Floats:
        """Return how far a step moves each coordinate of each task's point."""
        return np.abs(np.vstack(self._lifts) @ step.dz)

    def minimise_bound(self) -> Step:
        """Minimise (1)."""
        return self._minimise(self.bound)

    def depth(self, step: Step | None) -> float:
        """Prove how far (1) is above its minimum at z, from a step. It is infinite if unknown."""
        if step is None or not all(band.is_bound for band in self.bands):
            return np.inf
        return self.bound.decrease(step.dz) + self.bound.gap(step.dz, step.duals) * (1 + 1e-9)

    def iterate(self, dz: Floats, answers: Sequence[Answer], tolerance: float) -> Iterate | None:
        """Return the point after a step, if the loss of all rows is known there.

        Its gap is measured from (1) at z, and so lacks the `depth`.
        """
        besides = [band.beside(answer) for band, answer in zip(self.bands, answers, strict=True)]
        others, slack, excess = (list(values) for values in zip(*besides, strict=True))
        if not np.isfinite(sum(others) + sum(excess)):
            return None
        size = self.estimate.winsorised(dz)
        if sum(excess) > max(tolerance * size / 100, self.rest.resolution):
            return None
        data = self.bound.terms[: len(self.bands)]
        own = [float(terms.loss.value(terms.residuals(dz)).sum()) for terms in data]
        losses = [a + b for a, b in zip(own, others, strict=True)]
        objective = sum(losses) + self.rest.objective(dz)
        if objective < _STEEPEST_FALL * sum(band.loss_at_centres for band in self.bands):
            return None
        decrease = self.bound.decrease(dz) if dz.any() else 0.0
        # The depth is added to this, and after a steep fall their sum is mostly their rounding.
        gap = sum(slack) + sum(excess) - decrease + 64 * EPSILON * abs(decrease)
        return Iterate(self.z + dz, losses, objective, min(size, objective), gap)

    def _outlier(self, of_targets: float) -> float:
        """Return the residual beyond which a row's cost says nothing of how good a step is."""
        band, some = self.bands[0], slice(None, None, len(self.residuals[0]) // 1000 + 1)
        residuals = self.residuals[0][some]
        if not (band.task.loss.is_piecewise_linear and len(residuals)):
            return np.inf
        fitted = np.abs(band.sample.target[some] - residuals).max()
        typical = weighted_quantiles(np.abs(residuals), band.sample.weights[some], [0.5])[0]
        return float(max(of_targets, OUTLIER * typical, fitted))

    def _program(self, weights: Sequence[Floats]) -> Program:
        terms, linear = [], np.zeros(len(self.z))
        for band, lift, residuals, own in zip(
            self.bands, self._lifts, self.residuals, weights, strict=True
        ):
            matrix, surplus = band.sample.matrix, (own - band.weights) * band.psi
            terms.append(LossRows(matrix, lift, residuals, band.task.loss.times(own)))
            linear += ((matrix.rmatvec(surplus) if surplus.any() else 0) - band.score) @ lift
        return replace(self.rest, terms=(*terms, *self.rest.terms), linear=linear)

    def _minimise(self, program: Program) -> Step:
        # No step gains more than the whole objective.
        most = 2 * self.estimate.winsorised(0 * self.z)
        if not self.bands[0].task.loss.is_piecewise_linear:
            # A few rows that were not kept may have most of it.
            others = sum(band.loss_at_centres for band in self.bands)
            most += 2 * others if others < np.inf else 0
        optimum = minimise_bounded(program, most)
        each = zip(optimum.duals, self.bands, strict=False)
        psi = [duals / band.sample.weights for duals, band in each]
        runs_away = -program.linear_cost(optimum.point) > 0.99 * most
        return Step(optimum.point, optimum.duals, psi, program.decrease(optimum.point), runs_away)


def _box(lift: Floats, limits: Floats) -> LinearConstraints:
    rows = DenseMatrix(np.vstack([np.eye(len(lift)), -np.eye(len(lift))]))
    sides = -np.tile(limits, 2)
    return LinearConstraints(rows, lift, sides, sides > 0, 1e-9 * float(limits.min()))
