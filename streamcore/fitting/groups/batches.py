"""Fit many groups at once, where their loss and their size allow it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from streamcore.design.labels import Label
from streamcore.design.matrix import EncodedMatrix
from streamcore.design.terms import Terms
from streamcore.fitting.regression.fit_options import FitOptions
from streamcore.fitting.regression.results import fit_of, pseudo_r2
from streamcore.linalg.rows import Floats, Index
from streamcore.linalg.threads import parallel_map
from streamcore.models.fit import Fit
from streamcore.regression.batched.solve import solve_groups
from streamcore.regression.loss import Loss
from streamcore.regression.problem import Solution
from streamcore.sources.schema import WEIGHT
from streamcore.sources.values import Values

# Beyond so many encoded columns, or numbers in a group, its own solver is quicker.
_WIDEST, _MOST_CELLS = 80, 2_000_000
# A batch has about so many numbers. Its groups differ in length by at most this factor.
_BATCH_CELLS, _RAGGED = 1_500_000, 1.3
#: The levels that a group has of each text feature.
Presence = tuple[tuple[str, ...], ...]


@dataclass(frozen=True, eq=False)
class GroupBatches:
    """Rows in the order of their groups, with every one of the `labels` that any has.

    `terms_of` gives a group's terms.
    """

    values: Values
    counts: Index
    labels: Sequence[Label]
    asked: FitOptions
    losses: Sequence[Loss]
    terms_of: Callable[[Presence], Terms]

    def fits(self) -> dict[int, list[Fit]]:
        """Return the fits of each group for which all are proved, by its place."""
        asked = self.asked
        is_plain = not (asked.restrictions or asked.absorb or asked.standard_errors)
        has_solver = self.losses[0].is_piecewise_linear or self.losses[0].is_quadratic
        if not (is_plain and has_solver) or len(self.labels) > _WIDEST:
            return {}
        return {
            place: fits
            for found in parallel_map(self._solve, self._batches())
            for place, fits in found
        }

    def _batches(self) -> Iterator[Index]:
        order, width = np.argsort(self.counts, kind="stable"), len(self.labels) + 2
        sizes = self.counts[order]
        first, last = 0, np.searchsorted(sizes, _MOST_CELLS / width)
        while first < last:
            longest = int(_RAGGED * sizes[first]) + 4
            most = _BATCH_CELLS // (width * (longest + 4 * width))
            stop = min(
                int(np.searchsorted(sizes, longest, "right")), first + max(most, 1), int(last)
            )
            yield order[first:stop]
            first = stop

    def _solve(self, places: Index) -> list[tuple[int, list[Fit]]]:
        asked, counts = self.asked, self.counts[places]
        is_real = (offsets := np.arange(counts.max())) < counts[:, None]
        starts = (np.cumsum(self.counts) - self.counts)[places]
        rows = self.values.take((starts[:, None] + offsets * is_real).reshape(-1))
        weights = is_real * (_columns(rows, [WEIGHT], counts)[0] if WEIGHT in rows.names else 1.0)
        columns, terms = self._columns(rows, len(counts))
        targets = _columns(rows, asked.targets, counts)
        coordinates, found = solve_groups(columns, targets, weights, self.losses, asked.intercept)
        ranks, done = coordinates.kept.sum(axis=1).tolist(), []
        for g in np.flatnonzero(np.all([one.gaps <= asked.tol for one in found], axis=0)).tolist():
            if not (width := len(terms[g].names)):
                continue
            dependent = coordinates.dependent(g, width, asked.intercept) if ranks[g] < width else ()
            relations = tuple(coordinates.relation(g, own, asked.intercept) for own in dependent)
            fits = []
            for (target, loss), one in zip(product(asked.targets, self.losses), found, strict=True):
                own, null = float(one.losses[g]), float(one.null_losses[g])
                solution = Solution(
                    one.coefficients[g, :width],
                    own,
                    0.0,
                    float(one.gaps[g]),
                    ranks[g],
                    dependent,
                    relations=relations,
                )
                more = {"rows": int(counts[g]), "pseudo_r2": pseudo_r2(own, null)}
                fits.append(fit_of(terms[g], target, loss, solution, "all rows", asked.tol, **more))
            done.append((int(places[g]), fits))
        return done

    def _columns(self, rows: Values, count: int) -> tuple[Floats, list[Terms]]:
        """Return the (G, k, m) columns of each group's own terms, padded with zeros; and those."""
        first, width = int(self.asked.intercept), len(self.labels)
        every = np.empty((count, first + width + 1, len(rows) // count))
        every[:, :first], every[:, -1] = 1, 0
        encoded = EncodedMatrix(rows, self.labels).toarray().reshape(count, every.shape[2], width)
        every[:, first:-1] = encoded.mT
        texts = dict.fromkeys(label.column for label in self.labels if label.level is not None)
        dummies = [j for j, label in enumerate(self.labels) if label.level is not None]
        patterns, kinds = (
            np.unique(
                every[:, first + np.array(dummies, int)].any(axis=2), axis=0, return_inverse=True
            )
            if dummies
            else (np.zeros((1, 0), bool), np.zeros(count, int))
        )
        places, terms = {label: first + j for j, label in enumerate(self.labels)}, []
        for pattern in patterns:
            own = [self.labels[j] for j, is_there in zip(dummies, pattern, strict=True) if is_there]
            terms.append(
                self.terms_of(
                    tuple(tuple(str(x.level) for x in own if x.column == n) for n in texts)
                )
            )
        chosen = np.full((len(terms), max(1, *(len(one.names) for one in terms))), first + width)
        for line, one in zip(chosen, terms, strict=True):
            line[: len(one.names)] = [*range(first), *map(places.__getitem__, one.labels)]
        kinds = kinds.reshape(-1)
        return every[np.arange(count)[:, None], chosen[kinds]], [
            terms[kind] for kind in kinds.tolist()
        ]


def _columns(rows: Values, names: Sequence[str], counts: Index) -> Floats:
    return np.ascontiguousarray(rows.select(names).numbers.T).reshape(len(names), len(counts), -1)
