"""Write a regression as a program, and read its coefficients back.

The unknowns z are chosen so that the data, the penalties and the constraints together are
orthonormal in them. A penalty in original units may outweigh its column by many orders, and it
may decide a coefficient that the data cannot, so the design's own coordinates would not do.

The target is centred and divided by a power of two, so that high powers stay in range.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamcore.linalg.model_matrix import DenseMatrix, ModelMatrix
from streamcore.linalg.rows import Floats
from streamcore.regression.coordinates import Coordinates, independent_columns, nonzero_norms
from streamcore.regression.loss import Loss
from streamcore.regression.optimize.program import (
    AffineRows,
    LinearConstraints,
    LossRows,
    Program,
    is_identity,
)
from streamcore.regression.problem import Constraints, Problem

ROUNDING = 4 * float(np.finfo(float).eps)
# A target this many typical deviations from the centre is an outlier.
OUTLIER = 100.0
# A coefficient this near a bound, or the lasso's zero, in units of z, is put on it.
_SNAP = 1e-10


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows in a design's coordinates, with targets ``shift + scale * target``.

    `matrix` is (m, r), and `target` and `weights` are (m,). `spread` is the typical size of a
    target that is not zero.
    """

    coordinates: Coordinates
    matrix: ModelMatrix
    target: Floats
    weights: Floats
    shift: float
    scale: float
    spread: float

    @classmethod
    def of(
        cls,
        coordinates: Coordinates,
        matrix: ModelMatrix,
        centred: Floats,
        weights: Floats,
        shift: float,
    ) -> "Sample":
        """Scale a target from which `shift` has been taken."""
        sizes = np.abs(centred[centred != 0])
        if not sizes.size:
            return cls(coordinates, matrix, centred, weights, shift, 1.0, 1.0)
        scale = float(2.0 ** np.floor(np.log2(sizes.max())))
        return cls(
            coordinates,
            matrix,
            centred / scale,
            weights,
            shift,
            scale,
            lower_median(sizes) / scale,
        )


@dataclass(frozen=True, eq=False)
class Formulation:
    """A program whose point z stands for ``gamma = scale * directions @ z``, plus the shift."""

    sample: Sample
    problem: Problem
    program: Program
    directions: Floats
    start: Floats

    def read(self, z: Floats) -> tuple[Floats, Floats]:
        """Return beta, and the residuals in units of the sample's scale."""
        sample, coordinates = self.sample, self.sample.coordinates
        beta = self._coefficients(z)
        rows = sample.scale * coordinates.uncentre(self.directions)
        norms = nonzero_norms(rows.T)
        radius = _SNAP * (sample.spread * np.sqrt(coordinates.weight) + np.linalg.norm(z))
        # Where only a weak penalty holds a direction, a short way in z is a long way in beta.
        for slack in (norms, np.minimum(norms, sample.scale / coordinates.scales)):
            bounds = _active_bounds(beta, radius * slack, self.problem)
            if not (active := ~np.isnan(bounds)).any():
                break
            # The other coefficients must follow, or correlated columns would magnify the move.
            units, moves = (rows / norms[:, None])[active], ((bounds - beta) / norms)[active]
            moved = z + np.linalg.lstsq(units, moves, rcond=1e-6)[0]
            forced = np.where(active, bounds - self._coefficients(moved), 0)
            shift = np.linalg.norm(coordinates.root @ coordinates.centre(forced)) / sample.scale
            if shift + np.linalg.norm(moved - z) <= 10 * radius * np.sqrt(active.sum()):
                z, beta = moved, np.where(active, bounds, self._coefficients(moved))
                break
        return beta + 0.0, self.program.terms[0].residuals(z)

    def _coefficients(self, z: Floats) -> Floats:
        gamma = self.sample.scale * (self.directions @ z)
        return self.sample.coordinates.uncentre(gamma) + _origin(self.sample)


def lower_median(values: Floats) -> float:
    """Return the lower median, which is one of the values."""
    half = (len(values) - 1) // 2
    return float(np.partition(values, half)[half])


def complete_rank(sample: Sample, rows: int) -> Sample:
    """Add a made-up row for each direction of the table's `rows` that the sample has missed.

    A fit of the sample then stays at the shift in those directions, instead of running off.
    """
    values, vectors = np.linalg.eigh(sample.matrix.gram(sample.weights))
    missed, usual = vectors[:, values < 1e-3], sample.coordinates.weight / rows
    return replace(
        sample,
        matrix=sample.matrix.with_rows(missed.T / np.sqrt(usual)),
        target=np.pad(sample.target, (0, missed.shape[1])),
        weights=np.pad(sample.weights, (0, missed.shape[1]), constant_values=usual),
    )


def formulate(sample: Sample, problem: Problem) -> Formulation:
    """Return the program of a problem, whose objective is the problem's over ``scale^p``."""
    coordinates, p = sample.coordinates, problem.loss.p
    lasso = problem.lasso and problem.lasso * sample.scale ** (1 - p)
    ridge = problem.ridge and problem.ridge * sample.scale ** (2 - p)
    penalty_scale = lasso / np.sqrt(coordinates.weight) + np.sqrt(ridge)
    directions, lift = _unknowns(coordinates, penalty_scale, problem.constraints)
    size, slopes = directions.shape[1], directions[int(coordinates.intercept) :]
    identity, zeros = np.eye(size), np.zeros(len(slopes))

    loss = problem.loss.times(sample.weights)
    data = LossRows(sample.matrix, lift, sample.target, loss)
    terms, squares = [data], []
    if lasso and len(slopes):
        norms = nonzero_norms(slopes.T)
        units = DenseMatrix.of_columns(slopes.T / norms)
        terms.append(LossRows(units, identity, zeros, Loss().times(lasso * norms)))
    if ridge and len(slopes):
        squares.append(
            AffineRows(DenseMatrix.of_columns(np.sqrt(ridge) * slopes.T), identity, zeros)
        )

    start = _start(sample, problem, data, penalty_scale * slopes)
    linear_constraints = _linear_constraints(sample, problem.constraints, directions)
    radius = float(np.linalg.norm(start))
    radius += sum(
        block.violation(start) + sample.spread * np.sqrt(coordinates.weight)
        for block in linear_constraints
    )
    noise = ROUNDING * data.lengths * radius
    program = Program(
        size,
        tuple(terms),
        linear_constraints,
        tuple(squares),
        resolution=float(np.minimum(loss.above, loss.below) @ noise**p),
        outlier=OUTLIER * sample.spread,
    )
    return Formulation(sample, problem, program, directions, start)


def constraint_tolerance(sample: Sample) -> float:
    """Return by how much a constraint of unit length may be missed."""
    return 1e-11 * sample.spread * float(np.sqrt(sample.coordinates.weight))


def _origin(sample: Sample) -> Floats:
    """Return beta at z = 0."""
    beta = np.zeros(len(sample.coordinates.scales))
    beta[: int(sample.coordinates.intercept)] = sample.shift
    return beta


def _unknowns(
    coordinates: Coordinates, penalty_scale: float, constraints: Constraints | None
) -> tuple[Floats, Floats]:
    """Return the maps from z to gamma and to the design's coordinates."""
    if not penalty_scale and constraints is None:
        return coordinates.directions, np.eye(coordinates.rank)
    identity = np.eye(len(coordinates.scales))
    stack = np.vstack([coordinates.root, penalty_scale * identity[int(coordinates.intercept) :]])
    scales = nonzero_norms(stack)
    if constraints is not None:
        limiting = np.isfinite(constraints.lower) | np.isfinite(constraints.upper)
        rows = constraints.matrix[limiting] @ coordinates.uncentre(identity)
        stack = np.vstack([stack, rows / nonzero_norms((rows / scales).T)[:, None]])
    directions = independent_columns(stack / scales)[1] / scales[:, None]
    return directions, coordinates.root @ directions


def _linear_constraints(
    sample: Sample, constraints: Constraints | None, directions: Floats
) -> tuple[LinearConstraints, ...]:
    if constraints is None:
        return ()
    equal = constraints.lower == constraints.upper
    floors, ceilings = np.isfinite(constraints.lower), np.isfinite(constraints.upper) & ~equal
    matrix = np.vstack([constraints.matrix[floors], -constraints.matrix[ceilings]])
    if not len(matrix):
        return ()
    bounds = np.append(constraints.lower[floors], -constraints.upper[ceilings])
    columns = (matrix @ sample.coordinates.uncentre(directions)).T
    norms = nonzero_norms(columns)
    target = (bounds - matrix @ _origin(sample)) / sample.scale / norms
    equal = np.append(equal[floors], equal[ceilings])
    return (
        LinearConstraints(
            DenseMatrix.of_columns(columns / norms),
            np.eye(len(columns)),
            target,
            equal,
            constraint_tolerance(sample),
        ),
    )


def _start(sample: Sample, problem: Problem, data: LossRows, shrinkage: Floats) -> Floats:
    """Return the better of the least-squares fits to the target and to its winsorised form.

    The first is already optimal for an exactly linear target; the second ignores outliers.
    """
    stack = np.vstack([data.lift, shrinkage])
    is_plain = is_identity(data.lift) and not shrinkage.any()
    solver = data.lift if is_plain else np.linalg.pinv(stack, rcond=1e-8)[:, : len(data.lift)]
    outlier = OUTLIER * sample.spread
    starts = []
    for target in (sample.target, np.clip(sample.target, -outlier, outlier)):
        z = solver @ sample.matrix.rmatvec(sample.weights * target)
        if not shrinkage.any():
            z += solver @ sample.matrix.rmatvec(sample.weights * (target - data.fitted(z)))
        starts.append(z)
    z = min(starts, key=lambda z: data.loss.value(data.residuals(z)).sum())
    if problem.loss.quantile is not None and problem.intercept:
        residuals = data.residuals(z)
        order = np.argsort(residuals)
        mass = np.cumsum(sample.weights[order])
        level = residuals[order[np.searchsorted(mass, problem.loss.quantile * mass[-1])]]
        z = z + solver[:, 0] * (level * np.sqrt(sample.coordinates.weight))
    return z


def _active_bounds(beta: Floats, slack: Floats, problem: Problem) -> Floats:
    """Return the bound, or the lasso's zero, that each coefficient all but touches; else NaN."""
    bounds = np.full(len(beta), np.nan)
    if problem.lasso:
        bounds[(np.abs(beta) <= slack) & (np.arange(len(beta)) >= problem.intercept)] = 0.0
    if (constraints := problem.constraints) is not None:
        for row in np.flatnonzero(np.count_nonzero(constraints.matrix, axis=1) == 1):
            (column,) = np.flatnonzero(constraints.matrix[row])
            for side in (constraints.lower[row], constraints.upper[row]):
                bound = side / constraints.matrix[row, column]
                if abs(beta[column] - bound) <= slack[column]:
                    bounds[column] = bound
    return bounds
