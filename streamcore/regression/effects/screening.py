"""Solve a quantile fit on a band of rows near the fit in every level.

The other rows enter only through the sum of their scores, as in Portnoy and Koenker (1997). The
band is chosen by rank within each level of the first factor, so no level's scale matters. Given
the other unknowns, a level's best effect is the quantile of its residuals, which a sort finds.
A few Newton steps on those other unknowns then come close to the optimum.

The answer counts only if its multipliers prove it for every row, so a poor band costs time alone.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from streamcore.linalg.rows import Floats, Index
from streamcore.regression.effects.blocks import Block, Sums
from streamcore.regression.effects.interior import Outside, Path, best_proved
from streamcore.regression.effects.normal import Gram, GramPart, NormalEquations
from streamcore.regression.effects.problem import Answer, Duals, EffectsProblem

_FEWEST_ROWS, _LARGEST_SHARE = 20_000, 0.5
_NEWTON_STEPS, _ROUNDS = 10, 3
# The band's half width, in standard errors: of a quantile that is found from only a part of its
# level's rows; of a fitted value, by the size of a residual; and of the same by rank. The last two
# are multiplied by the second width if the first fails. They were tuned on the flights and panels.
_PART, _BY_SIZE = 3.5, 2.0
_WIDTHS = (1.0, 5.0)


@dataclass(frozen=True, eq=False)
class _Ranks:
    """A block's rows, by their places among the residuals of their levels.

    `shifts` is each level's quantile, and `density` that of its residuals there. The others are
    (n,): the score, and the distance from the quantile in rank and in size.
    """

    shifts: Floats
    density: Floats
    scores: Floats
    distance: Floats
    gaps: Floats

    @classmethod
    def of(cls, block: Block, residuals: Floats, tau: float) -> "_Ranks":
        order, starts, counts = _order_by_level(block, residuals), block.starts, block.counts
        values, weights = residuals[order], block.rows.weights[order]
        mass, totals, last = np.cumsum(weights), block.by_level(weights), starts + counts - 1
        before = mass[starts] - weights[starts]

        def place(share: float | Floats) -> Index:
            return np.clip(np.searchsorted(mass, before + share * totals), starts, last)

        middle, half = place(tau - 1e-9), _window(tau, counts)
        low = np.maximum(np.minimum(place(tau - half), middle - 2), starts)
        high = np.minimum(np.maximum(place(tau + half), middle + 2), last)
        deviations = block.by_level(np.abs(values - np.repeat(values[middle], counts))) / counts
        # Ties, or a few rows that happen to be close, would give a density without limit.
        sparsity = (values[high] - values[low]) / np.maximum(
            (mass[high] - mass[low]) / totals, 1e-9
        )
        density = 1 / (np.maximum(sparsity, deviations / 10) + 1e-30)
        density[deviations == 0] = 1 / (4 * deviations.mean() + 1e-30)

        beyond = mass - np.repeat(before + tau * totals, counts)
        found = np.empty((2, len(order)))
        found[0, order] = np.clip(beyond, 0, weights) - (1 - tau) * weights
        found[1, order] = np.maximum(beyond - weights, -beyond) / np.repeat(totals, counts)
        # Whatever the rounding, every level keeps a row.
        found[1, order[middle]] = 0
        # Any value between two rows may be the quantile.
        lowest, highest = (np.repeat(values[end], counts) for end in (middle, place(tau + 1e-9)))
        gaps = np.maximum(lowest - residuals, residuals - highest)
        return cls(values[middle], density, found[0], found[1], gaps)


def minimise_with_screening(problem: EffectsProblem, z: Floats, tolerance: float) -> Answer | None:
    """Minimise a loss of power 1 from z, unless no short band gives a proof."""
    for width in _WIDTHS:
        screen = _Screen(problem, width)
        if not screen.is_worthwhile:
            break
        z, is_settled = screen.approach(z)
        found = _solve_near(problem, screen, z, tolerance) if is_settled else None
        if found and found.gap <= tolerance * found.objective:
            return found
    return None


def _solve_near(
    problem: EffectsProblem, screen: "_Screen", z: Floats, tolerance: float
) -> Answer | None:
    """Solve on the band, and again with any row that turns out to be on the wrong side."""
    blocks = problem.design.blocks
    for _ in range(_ROUNDS):
        screen.wrong = 0
        with blocks.subset(lambda block: screen.sides(block) == 0) as (band, place):
            inner = replace(problem, design=replace(problem.design, blocks=band))
            path = Path(inner, z, inner.costs(z), screen.outside(z))
            duals = partial(screen.duals, path, place)
            if found := best_proved(path, tolerance, partial(screen.prove, duals)):
                return replace(found, duals=blocks.keep("duals", duals))
        if not 0 < screen.wrong < band.count:
            break
    return None


class _Screen:
    """Keeps each row's side of the fit in the scratch: 1 above, -1 below, and 0 in the band."""

    def __init__(self, problem: EffectsProblem, width: float) -> None:
        self._width = width
        self._problem, self._blocks, loss = problem, problem.design.blocks, problem.loss
        self._tau = float(loss.above / (loss.above + loss.below))
        self._spread = np.sqrt(self._tau * (1 - self._tau))
        counts = problem.design.counts
        self._first_counts, rest = np.split(counts, [self._blocks.levels])
        # What each level of the other factors adds to the leverage of its rows.
        self._leverages = np.where(
            np.arange(len(rest)) < self._blocks.numbers, 0, 1 / (rest + 1e-9)
        )
        self.wrong = 0

    @property
    def is_worthwhile(self) -> bool:
        """Whether the rows that each level needs in the band leave most rows out."""
        if len(self._problem.design.weighted.large_factors) > 1:
            return False
        count, others = self._blocks.count, np.count_nonzero(self._leverages)
        share = 2 * self._width * _BY_SIZE * self._spread * np.sqrt(others / count)
        return count >= _FEWEST_ROWS and share + 1.5 * self._blocks.levels / count < _LARGEST_SHARE

    def sides(self, block: Block) -> np.ndarray:
        """Return the (n,) sides of a block's rows."""
        return self._blocks.get("sides", block)[0]

    def approach(self, z: Floats) -> tuple[Floats, bool]:
        """Take Newton steps, and tell whether the last moved hardly a row across a short band."""
        blocks, best, start, step = self._blocks, np.inf, z, 0 * z
        for turn in range(_NEWTON_STEPS):
            z, descent, (loss, band, crossed), gram = self._sweep(start + step, not turn)
            if turn and crossed <= band / 1000 and loss <= best * (1 + 1e-5):
                return z, band < _LARGEST_SHARE * blocks.count
            if not loss <= best:
                step = step / 3
                continue
            equations = NormalEquations(
                gram, self._problem.design.free, self._damping(gram, descent)
            )
            best, start, step = loss, z, equations.solve(descent, 1e-3)
        return start, False

    def _damping(self, gram: Gram, descent: Floats) -> Floats:
        """Keep a level that has no row near the fit from moving further than its tail is long."""
        design, first = self._problem.design, self._blocks.levels
        density = np.median(gram.diagonal / design.weighted.gram.diagonal)
        weights = design.weighted.gram.rest.diagonal() / np.sqrt(design.counts[first:] + 1)
        damping = density * (weights / 3 + np.abs(descent[first:]) / min(self._tau, 1 - self._tau))
        damping[: self._blocks.numbers] = 0
        return damping

    def outside(self, z: Floats) -> Outside:
        """Add up the rows that are not in the band."""

        def loss(block: Block) -> float:
            residuals = self._problem.residuals(block, z) * (self.sides(block) != 0)
            return self._problem.winsorised(block, residuals)

        return Outside(self._blocks.rmatvec(self._scores), sum(self._blocks.sweep(loss)))

    def duals(self, path: Path, place: list[tuple[int, slice]], block: Block) -> Floats:
        """Return a block's multipliers: those of the path in the band, and otherwise the scores."""
        duals, (number, run) = self._scores(block), place[block.number]
        duals[self.sides(block) == 0] = path.duals_of(number)[run]
        return duals

    def prove(self, duals: Duals, z: Floats) -> Answer | None:
        """Prove z for all rows, or else put the rows that are on the wrong side into the band."""

        def check(block: Block) -> int:
            sides = self.sides(block)
            wrong = self._problem.residuals(block, z) * sides < -1e-11 * self._problem.spread
            self._blocks.put("sides", block, [sides * ~wrong])
            return int(np.count_nonzero(wrong))

        self.wrong = sum(self._blocks.sweep(check))
        return None if self.wrong else self._problem.prove(z, duals)

    def _scores(self, block: Block) -> Floats:
        loss = self._problem.loss
        return np.array([0, loss.above, -loss.below]).take(self.sides(block)) * block.rows.weights

    def _sweep(self, z: Floats, is_first: bool) -> tuple[Floats, Floats, Floats, Gram]:
        """Return z with its first factor centred, the gradient, three totals, and the Hessian."""
        blocks, centred = self._blocks, z.copy()
        descent, totals = np.zeros(blocks.size), np.zeros(3)

        def parts() -> Iterator[GramPart]:
            for part, sums, moves, own in blocks.sweep(partial(self._visit, z, is_first)):
                sums.add_to(descent)
                centred[sums.span] += moves
                totals[:] += own
                yield part

        gram = Gram.of(blocks, parts())
        return centred, descent, totals, gram

    def _visit(
        self, z: Floats, is_first: bool, block: Block
    ) -> tuple[GramPart, Sums, Floats, list[float]]:
        tau, counts, weights = self._tau, block.counts, block.rows.weights
        residuals = self._problem.residuals(block, z)
        ranks, shares = _Ranks.of(block, residuals, tau), counts / self._first_counts[block.span]
        leverages = block.rest.matvec(self._leverages) + weights * block.rest.number_forms()
        errors = self._width * self._spread * np.sqrt(leverages)
        widths = errors + np.repeat(_PART * self._spread * np.sqrt((1 - shares) / counts), counts)
        sparsity = 1 / max(np.median(np.repeat(ranks.density, counts)[::16]), 1e-30)
        far = (ranks.distance > widths) & (ranks.gaps > _BY_SIZE * sparsity * errors)
        sides, crossed = np.sign(ranks.scores).astype(np.int8), 0
        if not is_first:
            moved = self.sides(block) * sides < 0
            far, crossed = far & ~moved, int(np.count_nonzero(moved))
        self._blocks.put("sides", block, [sides * far])

        # Powell's estimate of the Hessian, in a window that is at least as wide as the band.
        widths = np.maximum(widths, np.repeat(_window(tau, counts), counts))
        inside = ranks.distance <= widths
        window, widths = block.take(inside), widths[inside]
        covered = np.minimum(widths, tau) + np.minimum(widths, 1 - tau)
        theta = window.rows.weights * np.repeat(ranks.density, window.counts) / covered
        loss = ranks.scores @ (residuals - np.repeat(ranks.shifts, counts))
        totals = [float(loss), len(far) - int(np.count_nonzero(far)), crossed]
        return (
            GramPart.of(window, theta),
            block.rmatvec(ranks.scores),
            ranks.shifts * shares,
            totals,
        )


def _window(tau: float, counts: Index) -> Floats:
    """Return the half width, in rank, over which to estimate the density of so many rows."""
    return np.cbrt((tau * (1 - tau)) ** 2 / counts)


def _order_by_level(block: Block, residuals: Floats) -> Index:
    """Sort by level and then by residual, to about five digits, as one sort of integers."""
    bits = residuals.astype(np.float32).view(np.int32)
    rising = (bits ^ (bits >> 31 | np.int32(-(2**31)))).view(np.uint32) >> 6
    keys = np.repeat(np.arange(len(block.counts), dtype=np.uint64) << 45, block.counts)
    keys |= rising.astype(np.uint64) << 19
    keys |= np.arange(len(keys), dtype=np.uint64)
    keys.sort()
    return (keys & (1 << 19) - 1).view(np.int64)
