"""Newton's method for a smooth loss, from an expansion of each segment.

An expansion's Hessian takes each row's least curvature within a reach rho of the centre. So within
that reach the loss lies above the quadratic, and if the quadratic's level set through the centre
lies well inside it, the quadratic's minimum is a lower bound on the optimum.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamcore.linalg.model_matrix import DenseMatrix
from streamcore.linalg.rows import Floats
from streamcore.regression.formulation import Sample
from streamcore.regression.loss import Loss
from streamcore.regression.problem import Problem, Solution
from streamcore.regression.solve import solve_sample
from streamcore.tracking.metric import Metric, summed
from streamcore.tracking.segments import Expansion, Segment
from streamcore.tracking.union import Union

#: Hessians have the square of this in their condition numbers.
MOST_CANCELLATION = 1e4
# A margin for the rounding of a Hessian.
_MARGIN = 0.999
_STEPS = 12


def proof_reach(loss: Loss, tolerance: float, typical: float) -> float:
    """Return a rho that covers any step within the tolerance, given a typical residual."""
    return float(15 * np.sqrt(tolerance / (loss.p - 1)) * typical)


def expand_segment(
    segment: Segment,
    targets: Sequence[int],
    loss: Loss,
    centres: Sequence[Floats],
    reaches: Sequence[float],
    of_all: Metric | None = None,
) -> Segment:
    """Give a segment an expansion for each target, in place of its rows.

    Reaches are in the metric `of_all` rows. Without that the expansions prove nothing.
    """
    metric, rows, expansions = segment.metric, segment.rows, []
    assert rows is not None
    features, values = metric.encode(rows)
    lengths = of_all.lengths(of_all.encode(rows)[0]) if of_all else 1.0
    for target, centre, reach in zip(targets, centres, reaches, strict=True):
        residuals = values[target] - metric.fitted(features, centre)
        moves = reach * lengths + 1e-100
        sizes = np.abs(residuals) + np.sign(2 - loss.p) * moves
        with np.errstate(over="ignore", invalid="ignore"):
            curvature = rows.weights * loss.curvature(np.maximum(sizes, 0), 1e-100)
            scores = summed(features, rows.weights * loss.derivative(residuals))
            hessian = np.empty((len(centre), len(centre)))
            hessian[0] = hessian[:, 0] = summed(features, curvature)
            hessian[1:, 1:] = features.gram(curvature)
            sums = np.append(loss.total(residuals, rows.weights), scores)
            rises = loss.derivative(residuals + moves) - loss.derivative(residuals - moves)
            excess = rows.weights @ (rises / moves) / (2 * hessian[0, 0] + 1e-300)
        expansions.append(
            Expansion(centre, sums, hessian, float(excess) if 1 < excess < 10 else 1.0)
        )
    return replace(segment, rows=None, expansions=expansions)


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The loss near beta, after a move d in the coordinates: ``loss - score . d + d' H d / 2``."""

    beta: Floats
    loss: float
    score: Floats
    hessian: Floats

    def __add__(self, other: "Quadratic") -> "Quadratic":
        parts = self.loss + other.loss, self.score + other.score, self.hessian + other.hessian
        return Quadratic(self.beta, *parts)


class SmoothFit:
    """One of the fits of a union's question, whose loss has p above 1."""

    def __init__(self, union: Union, fit: int, problem: Problem) -> None:
        self._union, self._fit, self._problem = union, fit, problem

    def predict(self, beta: Floats, reach: float) -> Solution | None:
        """Minimise the loss of the segments that are whole, plus the quadratics of the others."""
        here = self._quadratic(beta, reach)
        for _ in range(_STEPS):
            if not (step := self._step(here)):
                return None
            found, decrease = step
            for share in 0.5 ** np.arange(6):
                after = self._quadratic(here.beta + share * (found.coefficients - here.beta), reach)
                if self._objective(after) < self._objective(here) or self._problem.constraints:
                    break
            here = after
            if decrease < 1e-12 * self._objective(here):
                break
        return self._solution(here, found, 1.0, is_measured=False)

    def judge(self, beta: Floats, reach: float) -> tuple[Solution, Floats] | None:
        """Return the fit at the centre of all expansions, with its gap, and the next centre."""
        here = self._quadratic(beta, reach, is_bound=True)
        bound, step = self._step(here), self._step(self._quadratic(beta, reach))
        if not (bound and step):
            return None
        found, decrease, union = step[0], bound[1], self._union
        # The level set lies within this of the centre, by the strong convexity of the quadratic.
        dual = np.linalg.inv(np.linalg.cholesky(here.hessian))
        moves = union.coordinates.uncentre(union.coordinates.directions @ dual.T)
        full = np.array([union.full(move) for move in moves.T])
        widest = 2 * np.sqrt(2 * decrease) * union.metric.largest_reach(full)
        is_proved = widest + 2 * union.metric.rounding(union.full(beta)) < reach
        gap = float(min(decrease / self._objective(here), 1.0)) if is_proved else 1.0
        return self._solution(here, found, gap), found.coefficients

    def _objective(self, here: Quadratic) -> float:
        return here.loss + self._problem.penalty(here.beta)

    def _solution(
        self, here: Quadratic, like: Solution, gap: float, is_measured: bool = True
    ) -> Solution:
        penalty = self._problem.penalty(here.beta)
        found = replace(
            like, coefficients=here.beta, loss=float(max(here.loss, 0)), penalty=penalty
        )
        return replace(found, gap=gap, is_measured=is_measured)

    def _quadratic(self, beta: Floats, reach: float, is_bound: bool = False) -> Quadratic:
        union, rank = self._union, self._union.coordinates.rank
        full, total = union.full(beta), Quadratic(beta, 0.0, np.zeros(rank), np.zeros((rank, rank)))
        for number, segment in enumerate(union.segments):
            centre = full[union.places[number]]
            if segment.rows is None:
                own = segment.expansions[self._fit]
            else:
                target, loss = union.question.fits[self._fit]
                own = expand_segment(segment, [target], loss, [centre], [reach]).expansions[0]
            move = segment.metric.gamma(centre - own.centre)
            with np.errstate(over="ignore", invalid="ignore"):
                hessian = own.hessian * (_MARGIN if is_bound else own.excess)
                score = own.sums[1:] - hessian @ move
                value = own.sums[0] - (own.sums[1:] + score) @ move / 2
                hessian = union.lift(number, union.lift(number, hessian).T)
                total += Quadratic(beta, value, union.lift(number, score), hessian)
        return total

    def _step(self, here: Quadratic) -> tuple[Solution, float] | None:
        """Minimise a quadratic as least squares, and bound how far that is under its value here."""
        coordinates, problem = self._union.coordinates, self._problem
        if not (np.isfinite(here.hessian).all() and 0 < here.loss < np.inf):
            return None
        values = np.linalg.eigvalsh(here.hessian)
        if not values[0] > 1e-10 * values[-1]:
            return None
        # A row of the factor is about as large as those of least squares, whatever p is.
        unit = float(values.mean())
        rows = np.asarray(np.linalg.cholesky(here.hessian / unit).T, float)
        offsets = np.linalg.solve(rows.T, here.score / unit)
        shift = float(coordinates.centre(here.beta)[0]) if coordinates.intercept else 0.0
        gamma = coordinates.centre(here.beta)
        gamma[: int(coordinates.intercept)] = 0
        target = rows @ (coordinates.root @ gamma) + offsets
        weights = np.ones(len(rows))
        sample = Sample.of(coordinates, DenseMatrix(rows), target, weights, shift)
        sample = replace(sample, spread=coordinates.weight**-0.5)
        penalties = {name: 2 * getattr(problem, name) / unit for name in ("ridge", "lasso")}
        scaled = replace(problem, loss=Loss(2), **penalties)
        found = solve_sample(sample, scaled)
        lower = found.objective * (1 - found.gap)
        decrease = (offsets @ offsets + scaled.penalty(here.beta) - lower) * unit / 2
        return found, max(float(decrease), 0.0)
