"""The two-stage sampling algorithm of Dasgupta, Drineas, Harb, Kumar and Mahoney (Figure 1).

Stage 1 samples rows by their norms in a well-conditioned basis of the features, by equation
(11), and fits them. Stage 2 samples again, by the larger of that probability and the row's share
of the first fit's loss, which is equation (12).

Departures from the paper, which holds the matrix in memory:

- The basis, and the sums that turn norms and residuals into probabilities, come from the coreset.
- Both stages take about `size` rows. The sizes of Theorem 7 are in the millions for ten columns,
  so its guarantee is not claimed.
- The paper's section 5 covers constraints, weights and several targets. A quantile takes the
  place of p = 1 with its own loss.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamcore.linalg.aggregation import Aggregate, PoissonSample
from streamcore.linalg.basis import Basis
from streamcore.linalg.conditioned import row_powers, well_conditioned_basis
from streamcore.linalg.lewis import lewis_form
from streamcore.linalg.model_matrix import ModelMatrix
from streamcore.linalg.moments import moments
from streamcore.linalg.orthonormal import orthonormal_basis
from streamcore.linalg.rows import Floats
from streamcore.regression.problem import Problem, Solution

#: Fits every model to weighted rows ``[features..., targets...]``, a list for each target.
FitRows = Callable[[ModelMatrix, Floats], list[list[Solution]]]


@dataclass(frozen=True, eq=False)
class _Stage:
    """A rule for the probability of each row. `fits` pairs a target's number with a fit of it."""

    basis: Basis
    p: float
    factor: float
    seed: tuple[int, int]
    fits: Sequence[tuple[int, Problem, Floats]] = ()
    factors: Sequence[float] = ()

    def costs(self, rows: ModelMatrix) -> list[Floats]:
        (features, targets), found = rows.split(len(self.basis.center)), []
        for column, problem, beta in self.fits:
            level = beta[0] if problem.intercept else 0.0
            residuals = targets[column] - level - features.matvec(beta[int(problem.intercept) :])
            found.append(residuals * problem.loss.derivative(residuals))
        return found

    def rates(self, rows: ModelMatrix, weights: Floats) -> Floats:
        """Return the (n,) rates of equation (11), or with `fits` those of (12)."""
        features = rows.split(len(self.basis.center))[0]
        rates = self.factor * row_powers(features, self.basis, self.p)
        for costs, factor in zip(self.costs(rows), self.factors, strict=True):
            rates = np.maximum(rates, factor * costs)
        return weights * rates

    def sample(self, aggregate: Aggregate) -> tuple[ModelMatrix, Floats]:
        return aggregate(PoissonSample(self.rates, self.seed))


def two_stage(
    rows: ModelMatrix,
    weights: Floats,
    features: int,
    problems: Sequence[Problem],
    fit_rows: FitRows,
    aggregate: Aggregate,
    seed: int,
) -> tuple[ModelMatrix, Floats]:
    """Draw the second stage's weighted rows, in two passes.

    `rows` and `weights` are a coreset, whose size each stage takes.
    """
    p, size, design = problems[0].loss.p, len(weights), rows.split(features)[0]
    form = lewis_form(design, weights, p, orthonormal_basis(moments(design, weights)))
    basis = well_conditioned_basis(form, weights, p)
    stage = _Stage(basis.basis, p, size / basis.alpha**p, (seed, 1))
    fits = [
        (target, problem, solution.coefficients)
        for target, solutions in enumerate(fit_rows(*stage.sample(aggregate)))
        for problem, solution in zip(problems, solutions, strict=True)
    ]
    stage = replace(stage, seed=(seed, 2), fits=fits)
    totals = [float(weights @ costs) for costs in stage.costs(rows)]
    factors = [size / total if total > 1e-300 else 0.0 for total in totals]
    return replace(stage, factors=factors).sample(aggregate)
