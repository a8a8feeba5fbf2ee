"""Calibrate positive masses by exponential tilting, to match their second moments to a target.

The masses become ``m exp(u' T u)`` for a symmetric T, the closest match in relative entropy.
T minimises the convex function ``sum m exp(u' T u) - <T, target>``, by Newton steps that are
solved with conjugate gradients. The Hessian has rank^4 / 4 entries and is never formed.
"""

from math import ceil

import numpy as np

from streamcore.linalg.basis import inverse_root
from streamcore.linalg.lewis import LewisForm
from streamcore.linalg.model_matrix import ModelMatrix
from streamcore.linalg.rows import Floats, Index
from streamcore.linalg.systematic import interleaved_blocks
from streamcore.linalg.threads import parallel_map

# No mass moves by more than this in the logarithm: uneven weights harm the lp cost.
_LIMIT = 1.0
_NEWTON_STEPS = 4
_GRADIENT_STEPS = 8
# Multiplications in one Gram matrix, beyond which a wide table gets fewer steps.
_WORK = 1e9
# For each pair of cells, coded rows take about as long as this many multiplications in BLAS.
_CODED_COST = 100
# The spectral error at which it stops.
_GOAL = 1e-4
# A block holds so many coordinates, and stays in cache with so many rows for each coordinate.
_CELLS, _BLOCK_PER_RANK, _SHORTEST_BLOCK = 4_000_000, 400, 2_500
# With fewer, a block could not hold the spectrum, whatever memory it saved.
_FEWEST_PER_RANK = 8


def calibrate_rows(form: LewisForm, index: Index, mass: Floats, fixed: Floats) -> Floats:
    """Calibrate the (m,) masses of chosen rows, in blocks that each stand for all of them."""
    rank, count, calibrated = form.basis.rank, len(index), np.empty(len(index))

    def calibrate_block(part: Index) -> None:
        share = mass[part].sum() / mass.sum()
        directions = form.directions(index[part])
        calibrated[part] = share * calibrate(
            directions, mass[part] / share, fixed, form.gram, _GOAL
        )

    # Coded rows are small, and each block would cost the cube of the rank again.
    for_memory = 1 if form.rows.is_coded else ceil(count * rank / _CELLS)
    for_cache = count // max(_BLOCK_PER_RANK * rank, _SHORTEST_BLOCK)
    blocks = max(min(for_memory, count // (_FEWEST_PER_RANK * rank)), for_cache, 1)
    parallel_map(calibrate_block, map(np.sort, interleaved_blocks(count, blocks)))
    return calibrated


def calibrate(
    directions: ModelMatrix, mass: Floats, fixed: Floats, target: Floats, goal: float
) -> Floats:
    """Return (m,) masses with ``fixed + sum mass u u'`` nearer to `target`, stopping at `goal`.

    `directions` is (m, r), and `fixed` and `target` are (r, r). A step is accepted only if it
    lowers the spectral error, so the result is never worse.
    """
    whiten = inverse_root(target)
    vectors = directions.times(whiten)
    wanted = np.eye(len(whiten)) - whiten @ fixed @ whiten.T
    exponent, calibrated = np.zeros(len(mass)), mass
    residual = wanted - vectors.gram(mass)
    error = _spectral_norm(residual)
    by_row = _CODED_COST * vectors.cells**2 if vectors.is_coded else len(whiten) ** 2
    affordable = _WORK / (len(mass) * by_row + 4 * len(whiten) ** 3 * vectors.is_coded)
    for _ in range(int(np.clip(affordable, 1, _NEWTON_STEPS))):
        if error <= max(goal, 1e-12):
            break
        step = _newton_step(vectors, calibrated, residual, _GRADIENT_STEPS if affordable > 2 else 3)
        for length in (1.0, 0.5, 0.2):
            trial = np.clip(exponent + length * step, -_LIMIT, _LIMIT)
            trial_mass = mass * np.exp(trial)
            trial_residual = wanted - vectors.gram(trial_mass)
            trial_error = _spectral_norm(trial_residual)
            if trial_error < error:
                break
        else:
            break
        exponent, calibrated, residual, error = trial, trial_mass, trial_residual, trial_error
    return calibrated


def _newton_step(vectors: ModelMatrix, mass: Floats, residual: Floats, steps: int) -> Floats:
    """Solve ``sum m (v' T v) v v' = residual`` roughly, and return each ``v' T v``."""
    # Cross moments that no chosen row has cannot be matched; the ridge keeps them harmless.
    ridge = 1e-3 / len(residual)
    step, search = np.zeros(len(mass)), residual
    size = first = np.vdot(residual, residual)
    for _ in range(steps):
        forms = vectors.forms(search)
        image = vectors.signed_gram(mass * forms) + ridge * search
        length = size / np.vdot(search, image)
        step += length * forms
        residual = residual - length * image
        size, before = np.vdot(residual, residual), size
        if size < 1e-3 * first:
            break
        search = residual + size / before * search
    return step


def _spectral_norm(matrix: Floats) -> float:
    return float(np.abs(np.linalg.eigvalsh(matrix)).max())
