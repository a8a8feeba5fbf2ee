"""The default reducer: barrier steps in the Lewis basis, after Algorithm 5 of Chhaya et al.

Rows are masses on the unit sphere (`streamcore.linalg.lewis`). Those whose inclusion probability
is 1 are kept outright. The others are subsampled to a pool, barrier steps choose from the pool,
and a calibration matches the second moments. At the root, and where p is not 2, the steps also
balance fourth moments or, with one or two columns, take one row from each compact stratum.

A large request is dealt into blocks that each stand for all the rows. That keeps the time
linear in the size, and the memory bounded.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil

import numpy as np

from streamcore.linalg.basis import inverse_root
from streamcore.linalg.lewis import LewisForm, lewis_form
from streamcore.linalg.model_matrix import DenseMatrix, ModelMatrix
from streamcore.linalg.moments import Moments
from streamcore.linalg.orthonormal import orthonormal_basis
from streamcore.linalg.rows import Floats, Index
from streamcore.linalg.systematic import (
    golden_ratio_order,
    inclusion_probabilities,
    interleaved_blocks,
    spatial_order,
    stratified_draws,
    subsample,
)
from streamcore.linalg.threads import parallel_map
from streamcore.reducers.barrier import Chooser, FirstFeasible, barrier_steps
from streamcore.reducers.calibration import calibrate
from streamcore.reducers.contract import Request, Selection
from streamcore.reducers.herding import TENSOR_RANK, Herding
from streamcore.reducers.proofs import certify_selection

# Rows in the pool for each row to be chosen.
_FIRST_FEASIBLE_POOL, _HERDING_POOL, _STRATA_POOL = 2, 8, 16
# Up to this rank, compact strata balance all moments better than herding does the fourth.
_STRATA_RANK = 3
# Rows chosen in one block of herding, with and without the fourth-moment tensor.
_TENSOR_BLOCK, _KERNEL_BLOCK = 2_500, 500
# Beyond this rank, directions are so near perpendicular that herding does not repay its cost.
_HERDING_RANK = 100
# The most coordinates held at once.
_CELLS = 4_000_000
# The barrier holds its pool so many times over.
_COPIES = 3
# Rows chosen for each coordinate in one block of steps or of a calibration, to stay in cache.
_BLOCK_PER_RANK = 400
# With fewer, a block could not hold the spectrum, whatever memory it saved.
_FEWEST_PER_RANK = 8
# The spectral error at which a calibration stops.
_INNER_GOAL, _FINAL_GOAL = 1e-3, 1e-4


@dataclass(frozen=True, eq=False)
class _Candidates:
    """The rows that are not kept outright.

    `mass` is (n,), with 0 for the kept rows, and `kept_gram` is the (r, r) Gram matrix of those.
    """

    form: LewisForm
    mass: Floats
    total: float
    kept_gram: Floats


def reduce(rows: ModelMatrix, weights: Floats, moments: Moments, request: Request) -> Selection:
    """Choose rows deterministically, and prove a Lewis-spectral bound for them."""
    form = lewis_form(rows, weights, request.p, orthonormal_basis(moments))
    index, mass = sparsify(form, request)
    return certify_selection(form, weights, moments, request.p, index, mass)


def sparsify(form: LewisForm, request: Request) -> tuple[Index, Floats]:
    """Return the sorted positions of at most `request.size` rows, and their new masses."""
    kept = np.flatnonzero(inclusion_probabilities(form.mass, request.size) >= 1)[: request.size]
    others = form.mass.copy()
    others[kept] = 0
    count, total = request.size - len(kept), float(others.sum())
    if count == 0 or total == 0:
        return kept, form.mass[kept]
    candidates = _Candidates(form, others, total, form.gram_of(kept, form.mass[kept]))
    if request.final and request.p != 2 and form.basis.rank <= _STRATA_RANK:
        chosen, mass = _choose_by_strata(candidates, count)
    elif request.final and request.p != 2 and form.basis.rank <= _HERDING_RANK:
        chosen, mass = _choose_by_herding(candidates, count)
    else:
        chosen, mass = _choose_first_feasible(candidates, count)
    # Rows fewer than the second moments cannot match them. Coded rows have few such moments.
    if request.final or count > form.rows.cells**2:
        mass = _calibrate(candidates, chosen, mass, _FINAL_GOAL if request.final else _INNER_GOAL)
    index = np.concatenate([kept, chosen])
    order = np.argsort(index)
    return index[order], np.append(form.mass[kept], mass)[order]


def _choose_first_feasible(candidates: _Candidates, count: int) -> tuple[Index, Floats]:
    """Take barrier steps along a stratified sample of the rows, in its own order."""
    drawn = stratified_draws(candidates.mass, _FIRST_FEASIBLE_POOL * count)
    blocks = _blocks(count, _COPIES * len(drawn), candidates.form)

    def choose(part: Index, quota: int) -> tuple[Index, Floats]:
        pool, queue, times = np.unique(drawn[part], return_inverse=True, return_counts=True)
        taken = _barrier(
            candidates,
            candidates.form.directions(pool),
            times / len(part),
            quota,
            FirstFeasible(queue),
        )
        return pool, taken * (candidates.total * quota / count)

    return _in_blocks(choose, len(drawn), count, blocks)


def _choose_by_strata(candidates: _Candidates, count: int) -> tuple[Index, Floats]:
    """Take barrier steps along one draw from each compact stratum of the sphere."""
    pool, factors = subsample(candidates.mass, _STRATA_POOL * count)
    pool_mass = candidates.mass[pool] * factors
    order = spatial_order(candidates.form.directions(pool).toarray().T, count)
    drawn = pool[order[stratified_draws(pool_mass[order], count)]][golden_ratio_order(count)]
    pool, queue, times = np.unique(drawn, return_inverse=True, return_counts=True)
    taken = _barrier(
        candidates,
        candidates.form.directions(pool),
        times / count,
        count,
        FirstFeasible(queue),
        count,
    )
    return _sum_by_row([(pool, taken * candidates.total)])


def _choose_by_herding(candidates: _Candidates, count: int) -> tuple[Index, Floats]:
    """Take the barrier steps that best balance the fourth moments."""
    form, rank = candidates.form, candidates.form.basis.rank
    pool, factors = subsample(candidates.mass, _HERDING_POOL * count)
    pool_mass = _calibrate(candidates, pool, candidates.mass[pool] * factors, _INNER_GOAL)
    blocks = ceil(count / (_TENSOR_BLOCK if rank <= TENSOR_RANK else _KERNEL_BLOCK))

    def choose(part: Index, quota: int) -> tuple[Index, Floats]:
        columns, share = form.directions(pool[part]).toarray().T, pool_mass[part].sum()
        directions, shares = DenseMatrix.of_columns(columns), pool_mass[part] / share
        taken = _barrier(candidates, directions, shares, quota, Herding(columns, shares))
        return pool[part], taken * share

    return _in_blocks(choose, len(pool), count, blocks)


def _barrier(
    candidates: _Candidates,
    directions: ModelMatrix,
    shares: Floats,
    count: int,
    chooser: Chooser,
    picks: int | None = None,
) -> Floats:
    """Return new (m,) shares for a pool of (m, r) directions; at most `count` are not zero."""
    whiten = inverse_root(candidates.kept_gram + directions.gram(shares * candidates.total))
    vectors = directions.times(whiten * np.sqrt(candidates.total))
    taken = np.zeros(len(shares))
    for step in barrier_steps(
        vectors, whiten @ candidates.kept_gram @ whiten.T, count, chooser, picks
    ):
        np.add.at(taken, step.rows, step.weights)
    return taken / taken.sum()


def _calibrate(candidates: _Candidates, index: Index, mass: Floats, goal: float) -> Floats:
    """Calibrate the (m,) masses of the chosen rows, a block at a time."""
    form, calibrated = candidates.form, np.empty(len(mass))

    def calibrate_block(unsorted: Index) -> None:
        part = np.sort(unsorted)
        share = mass[part].sum() / mass.sum()
        directions = form.directions(index[part])
        calibrated[part] = share * calibrate(
            directions, mass[part] / share, candidates.kept_gram, form.gram, goal
        )

    parallel_map(
        calibrate_block,
        interleaved_blocks(len(index), _blocks(len(index), len(index), form)),
    )
    return calibrated


def _blocks(count: int, held: int, form: LewisForm) -> int:
    """Count the blocks for choosing `count` of `held` rows. Each must be able to span all rows."""
    rank = form.basis.rank
    # Coded rows are small, and each block would cost the cube of the rank again.
    for_memory = 1 if form.rows.is_coded else ceil(held * rank / _CELLS)
    for_cache = count // max(_BLOCK_PER_RANK * rank, _TENSOR_BLOCK)
    return max(min(for_memory, count // (_FEWEST_PER_RANK * rank)), for_cache, 1)


def _in_blocks(
    choose: Callable[[Index, int], tuple[Index, Floats]], pool: int, count: int, blocks: int
) -> tuple[Index, Floats]:
    """Deal a pool's positions into blocks, and choose an equal share of `count` from each."""
    quotas = [(count + block) // blocks for block in reversed(range(blocks))]
    jobs = zip(interleaved_blocks(pool, blocks), quotas, strict=True)
    return _sum_by_row(parallel_map(lambda job: choose(*job), jobs))


def _sum_by_row(picks: list[tuple[Index, Floats]]) -> tuple[Index, Floats]:
    """Add up the masses that the blocks gave to each row."""
    rows, mass = (np.concatenate(column) for column in zip(*picks, strict=True))
    index, position = np.unique(rows[mass > 0], return_inverse=True)
    return index, np.bincount(position, mass[mass > 0]).astype(float, copy=False)
