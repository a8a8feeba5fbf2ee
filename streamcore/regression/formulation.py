"""Write a regression as a program, and read its coefficients back.

The unknowns z are chosen so that the data, the penalties and the constraints together are
orthonormal in them. A penalty in original units may outweigh its column by many orders, and it
may decide a coefficient that the data cannot, so the design's own coordinates would not do.

The target is centred and divided by a power of two, so that high powers stay in range.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamcore.linalg.compensated import compensated_dot
from streamcore.linalg.model_matrix import DenseMatrix, ModelMatrix
from streamcore.linalg.rows import Floats, Index
from streamcore.regression.coordinates import Coordinates, independent_columns, nonzero_norms
from streamcore.regression.feasibility import (
    implied_constraints,
    nearest_feasible,
    require_feasible,
)
from streamcore.regression.loss import Loss, weighted_quantiles
from streamcore.regression.optimize.interior import interior_point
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
# Flat directions are bounded at this many times the size of the fit and of its violations.
_BOX = 100.0
# To meet a constraint, a coefficient leaves its bound only if moving others costs so much more.
_STAY = 1e3
# A start is given up if its penalty is this many times its loss.
_MOSTLY = 1e3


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
        largest = max(centred.max(initial=0), -centred.min(initial=0))
        if not largest:
            return cls(coordinates, matrix, centred, weights, shift, 1.0, 1.0)
        scale, sizes = float(2.0 ** np.floor(np.log2(largest))), spaced(centred)
        sizes = sizes if np.count_nonzero(sizes) > len(sizes) / 100 else centred
        spread = lower_median(np.abs(sizes[sizes != 0])) / scale
        return cls(coordinates, matrix, centred / scale, weights, shift, scale, spread)

    def take(self, index: Index, factors: Floats) -> "Sample":
        """Return some of the rows, with their weights times these factors."""
        weights = self.weights[index] * factors
        return replace(
            self, matrix=self.matrix.take(index), target=self.target[index], weights=weights
        )

    def first(self, matrix: ModelMatrix) -> "Sample":
        """Return the first rows, which have this matrix."""
        some = slice(matrix.shape[0])
        return replace(self, matrix=matrix, target=self.target[some], weights=self.weights[some])

    def point(self, beta: Floats) -> Floats:
        """Return the (r,) z whose fitted values are those of these coefficients."""
        gamma = self.coordinates.centre(beta - _origin(self))
        return self.coordinates.root @ gamma / self.scale

    def coefficients(self, z: Floats) -> Floats:
        """Reverse `point`. Redundant columns get 0."""
        gamma = self.scale * (self.coordinates.directions @ z)
        return self.coordinates.uncentre(gamma) + _origin(self) + 0.0


@dataclass(frozen=True, eq=False)
class NearRows:
    """A sample that has most rows near a quantile's fit, and the (m,) probability of each."""

    sample: Sample
    probability: Floats


@dataclass(frozen=True, eq=False)
class Formulation:
    """A program whose point z stands for ``gamma = scale * directions @ z``, plus the shift."""

    sample: Sample
    problem: Problem
    program: Program
    directions: Floats
    #: (k, d): the rows of the data's root and the penalties, in gamma, and their (d,) lengths.
    metric: Floats
    scales: Floats
    start: Floats
    #: (size, k): orthonormal directions in which nothing but a constraint changes.
    flat: Floats

    def least_flat(self, z: Floats) -> tuple[Floats, bool]:
        """Go along the flat directions until the redundant coefficients are as small as allowed.

        Also tell whether that is well inside the box, which then has no part in the optimum.
        """
        if not self.flat.size:
            return z, True
        coordinates, (*held, box) = self.sample.coordinates, self.program.constraints
        redundant = [group[-1] for group in coordinates.dependent]
        rows = coordinates.scales[redundant, None] * self.directions[redundant]
        rows /= np.linalg.norm(rows @ self.flat)
        along, identity = rows @ self.flat, np.eye(self.flat.shape[1])
        first = z - self.flat @ np.linalg.lstsq(along, rows @ z)[0]
        moves = tuple(replace(one.shift(first), lift=self.flat) for one in held)
        size = AffineRows(DenseMatrix(along), identity, np.zeros(len(along)))
        program = Program(len(identity), (), moves, (size,))
        if not program.feasible(np.zeros(len(identity))):
            first = first + self.flat @ interior_point(program).point
        z = first if all(one.are_met(first) for one in held) else z
        return z, bool((box.residuals(z) < box.target / 100).all())

    def read(self, z: Floats) -> tuple[Floats, float]:
        """Return beta, and how far its fit moved as it was made to meet the constraints."""
        sample, coordinates = self.sample, self.sample.coordinates
        held_z = self._on_constraints(z)
        beta, distance = self._on_bounds(held_z)
        distance += self._length(held_z - z)
        if (held := self.problem.constraints) is not None:
            lengths = np.abs(coordinates.centre(np.eye(len(beta)))).T @ self.scales
            is_free = np.isnan(self.problem.touched_bounds(beta, 0 * beta))
            met = nearest_feasible(held, beta, lengths * np.where(is_free, 1, _STAY))
            distance += float(self.scales @ np.abs(coordinates.centre(met - beta))) / sample.scale
            beta = met
        return beta + 0.0, distance * sample.scale / float(np.sqrt(coordinates.weight))

    def _length(self, step: Floats) -> float:
        """Return the length of a step in the data and the penalties, without the constraints."""
        return float(np.linalg.norm(self.metric @ (self.directions @ step)))

    def _on_constraints(self, z: Floats) -> Floats:
        """Take away what the solver's tolerance has left of a violation.

        Where columns nearly cancel, that moves the fit far less than a change of one coefficient.
        """
        for block in self.program.constraints[:1]:
            residuals = block.residuals(z)
            missed = np.where(block.equal, residuals, np.maximum(residuals, 0))
            if missed.any():
                near = block.equal | (residuals > -np.abs(missed).max())
                z = z + np.linalg.lstsq(block.columns().T[near], missed[near], rcond=1e-6)[0]
        return z

    def _on_bounds(self, z: Floats) -> tuple[Floats, float]:
        """Put coefficients on the bounds that they all but touch, and say how far z moved."""
        sample, coordinates = self.sample, self.sample.coordinates
        beta, distance = self.coefficients(z), 0.0
        rows = sample.scale * coordinates.uncentre(self.directions)
        norms = nonzero_norms(rows.T)
        radius = _SNAP * (sample.spread * np.sqrt(coordinates.weight) + self._length(z))
        # Where only a weak penalty holds a direction, a short way in z is a long way in beta.
        for slack in (norms, np.minimum(norms, sample.scale / coordinates.scales)):
            bounds = self.problem.touched_bounds(beta, radius * slack)
            if not (active := ~np.isnan(bounds)).any():
                break
            # The other coefficients must follow, or correlated columns would magnify the move.
            units, moves = (rows / norms[:, None])[active], ((bounds - beta) / norms)[active]
            moved = z + np.linalg.lstsq(units, moves, rcond=1e-6)[0]
            forced = np.where(active, bounds - self.coefficients(moved), 0)
            shift = np.linalg.norm(coordinates.root @ coordinates.centre(forced)) / sample.scale
            if shift + np.linalg.norm(moved - z) <= 10 * radius * np.sqrt(active.sum()):
                beta = np.where(active, bounds, self.coefficients(moved))
                distance = float(shift) + self._length(moved - z)
                break
        return beta, distance

    def coefficients(self, z: Floats) -> Floats:
        """Return the beta that a point stands for."""
        gamma = self.sample.scale * (self.directions @ z)
        return self.sample.coordinates.uncentre(gamma) + _origin(self.sample)


def lower_median(values: Floats) -> float:
    """Return the lower median, which is one of the values."""
    half = (len(values) - 1) // 2
    return float(np.partition(values, half)[half])


def typical_spread(values: Floats) -> float:
    """Return the typical distance from the median of the values that differ from it, or 0."""
    sizes = np.abs(spaced(values) - lower_median(spaced(values)))
    return lower_median(sizes[sizes > 0]) if sizes.any() else 0.0


def spaced(values: Floats) -> Floats:
    """Return evenly spaced values, which are enough to show a typical one."""
    return values[:: len(values) // 50_000 + 1]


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


def formulate(sample: Sample, problem: Problem, near: Floats | None = None) -> Formulation:
    """Return the program of a problem, whose objective is the problem's over ``scale^p``.

    It starts from coefficients that are `near` the optimum, if there are any.
    """
    coordinates, p = sample.coordinates, problem.loss.p
    lasso = problem.lasso and problem.lasso * sample.scale ** (1 - p)
    ridge = problem.ridge and problem.ridge * sample.scale ** (2 - p)
    penalty_scale = lasso / np.sqrt(coordinates.weight) + np.sqrt(ridge)
    penalised, zeros = _penalised(sample, problem)
    metric, scales, held = coordinates.root, coordinates.scales, None
    if penalty_scale or problem.constraints is not None:
        metric = np.vstack([metric, penalty_scale * penalised])
        scales = nonzero_norms(metric)
    if problem.constraints is not None:
        held = _on_gamma(sample, problem.constraints, scales)
    directions, inverse, lift = _unknowns(coordinates, penalty_scale * penalised, held, scales)
    size = directions.shape[1]
    identity, slopes = np.eye(size), directions[int(coordinates.intercept) :]
    slopes = _accurate_product(penalised, directions) if problem.penalised else slopes

    loss = problem.loss.times(sample.weights)
    data = LossRows(sample.matrix, lift, sample.target, loss)
    terms, squares = [data], []
    if lasso and len(slopes):
        norms = nonzero_norms(slopes.T)
        units = DenseMatrix.of_columns(slopes.T / norms)
        terms.append(LossRows(units, identity, zeros / norms, Loss().times(lasso * norms)))
    if ridge and len(slopes):
        rows = DenseMatrix.of_columns(np.sqrt(ridge) * slopes.T)
        squares.append(AffineRows(rows, identity, np.sqrt(ridge) * zeros))

    if near is not None:
        start = inverse @ coordinates.centre(near - _origin(sample)) / sample.scale
    # Coefficients that were fitted with no penalty may be far from the optimum with one.
    if near is None or (penalty_scale and _is_mostly_penalty(terms, squares, start)):
        start = _start(sample, problem.loss, data, penalty_scale * slopes)
    linear_constraints = _linear_constraints(sample, held, directions)
    radius, spread = float(np.linalg.norm(start)), sample.spread
    for block in linear_constraints:
        violation, root = block.violation(start), float(np.sqrt(coordinates.weight))
        # Constraints may hold the fit so far from the targets that every residual is large.
        radius, spread = radius + violation + spread * root, max(spread, violation / root)
    flat = np.empty((size, 0))
    if size > coordinates.rank and not penalty_scale:
        flat = np.linalg.svd(lift)[2][coordinates.rank :].T
        linear_constraints += (_box(flat, _BOX * radius, constraint_tolerance(sample)),)
    # A penalty can make z long in a direction that hardly moves the fit.
    fitted = float(np.linalg.norm(np.abs(lift) @ np.abs(start)))
    noise = ROUNDING * sample.matrix.lengths * fitted
    program = Program(
        size,
        tuple(terms),
        linear_constraints,
        tuple(squares),
        resolution=float(np.minimum(loss.above, loss.below) @ noise**p),
        outlier=OUTLIER * spread,
    )
    return Formulation(sample, problem, program, directions, metric, scales, start, flat)


def constraint_tolerance(sample: Sample) -> float:
    """Return by how much a constraint of unit length may be missed."""
    return 1e-11 * sample.spread * float(np.sqrt(sample.coordinates.weight))


def _origin(sample: Sample) -> Floats:
    """Return beta at z = 0."""
    beta = np.zeros(len(sample.coordinates.scales))
    beta[: int(sample.coordinates.intercept)] = sample.shift
    return beta


def _penalised(sample: Sample, problem: Problem) -> tuple[Floats, Floats]:
    """Return the rows that map gamma to what is penalised, and their values where that is zero."""
    identity = np.eye(len(sample.coordinates.scales))
    if problem.penalised is None:
        rows = identity[int(problem.intercept) :]
        return rows, np.zeros(len(rows))
    matrix, offset = problem.penalised
    zeros = -(matrix @ _origin(sample) + offset) / sample.scale
    return matrix @ sample.coordinates.uncentre(identity), zeros


def _is_mostly_penalty(terms: list[LossRows], squares: list[AffineRows], z: Floats) -> bool:
    penalty = Program(len(z), tuple(terms[1:]), (), tuple(squares)).objective(z)
    return penalty > _MOSTLY * Program(len(z), (terms[0],)).objective(z)


def _accurate_product(matrix: Floats, other: Floats) -> Floats:
    """Multiply a sparse matrix by another, though the terms may cancel by many orders."""
    each = ([(row[j], other[j]) for j in np.flatnonzero(row)] for row in matrix)
    rows = [compensated_dot(terms, other.shape[1]) for terms in each]
    return np.array(rows).reshape(len(matrix), other.shape[1])


def _on_gamma(sample: Sample, constraints: Constraints, scales: Floats) -> Constraints:
    """Restate feasible constraints for ``directions @ z``, with those that they imply."""
    require_feasible(constraints)
    to_beta, origin = sample.coordinates.uncentre(np.eye(len(scales))), _origin(sample)
    limiting = np.isfinite(constraints.lower) | np.isfinite(constraints.upper)
    matrix = constraints.matrix[limiting] @ to_beta
    lower, upper = constraints.lower[limiting], constraints.upper[limiting]
    if (np.count_nonzero(matrix, axis=1) > 1).any():
        center = np.append([0.0] * sample.coordinates.intercept, sample.coordinates.center)
        rows, floors = implied_constraints(constraints, center, scales)
        matrix, lower = np.vstack([matrix, rows]), np.append(lower, floors)
        upper = np.append(upper, np.full(len(floors), np.inf))
    there = matrix @ origin
    return Constraints(matrix, (lower - there) / sample.scale, (upper - there) / sample.scale)


def _unknowns(
    coordinates: Coordinates, penalties: Floats, constraints: Constraints | None, scales: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return the maps from z to gamma, from gamma to z, and from z to the design's coordinates."""
    if constraints is None and not penalties.any():
        return coordinates.directions, coordinates.root, np.eye(coordinates.rank)
    stack = np.vstack([coordinates.root, penalties])
    if constraints is not None:
        rows = constraints.matrix
        stack = np.vstack([stack, rows / nonzero_norms((rows / scales).T)[:, None]])
    directions = independent_columns(stack / scales)[1] / scales[:, None]
    return directions, (stack @ directions).T @ stack, coordinates.root @ directions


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
    columns = (matrix @ directions).T
    norms = nonzero_norms(columns)
    target = bounds / norms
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


def _box(flat: Floats, size: float, tolerance: float) -> LinearConstraints:
    """Bound some directions, along which an interior point would otherwise run off."""
    rows, count = DenseMatrix.of_columns(np.hstack([flat, -flat])), 2 * flat.shape[1]
    sides = np.full(count, -size)
    return LinearConstraints(rows, np.eye(len(flat)), sides, np.zeros(count, bool), tolerance)


def _start(sample: Sample, loss: Loss, data: LossRows, shrinkage: Floats) -> Floats:
    """Return the better of the least-squares fits to the target and to its winsorised form.

    The first is already optimal for an exactly linear target; the second ignores outliers.
    """
    stack = np.vstack([data.lift, shrinkage])
    is_plain = is_identity(data.lift) and not shrinkage.any()
    solver = data.lift if is_plain else np.linalg.pinv(stack, rcond=1e-8)[:, : len(data.lift)]
    outlier = OUTLIER * sample.spread
    starts = []
    winsorised = np.clip(sample.target, -outlier, outlier)
    for target in (sample.target, winsorised)[: 1 + (winsorised != sample.target).any()]:
        z = solver @ sample.matrix.rmatvec(sample.weights * target)
        if not shrinkage.any():
            z += solver @ sample.matrix.rmatvec(sample.weights * (target - data.fitted(z)))
        starts.append(z)
    z = min(starts, key=lambda z: loss.total(data.residuals(z), sample.weights))
    if loss.quantile is not None and sample.coordinates.intercept:
        level = weighted_quantiles(data.residuals(z), sample.weights, [loss.quantile])[0]
        z = z + solver[:, 0] * (level * np.sqrt(sample.coordinates.weight))
    return z
