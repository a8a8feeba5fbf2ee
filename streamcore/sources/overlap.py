"""Tell from their sketches which files share more rows than chance explains.

Two files overlap if they share most rows of either; or far more rows than the commonest value of
any column could make agree; or runs of rows, far more often than their single rows would give.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from streamcore.linalg.rows import Floats, Index
from streamcore.sources.sketch import NO_SKETCH, RUN, Sketch

# A file with this share of another's rows is a copy with corrections.
_MOST = 0.8
# Files that are the same throughout are copies if they have so many different rows; or twice as
# many, if some column has a value twice.
_FEWEST = 4
# A row that is within this share of the file from its old place has not moved.
_DRIFT = 0.05
# Agreement is no chance if chance gives it less than once in e to this power: about 1e-8.
_SURPRISE = 18.0


@dataclass(frozen=True, eq=False)
class Overlap:
    """Rows that a later file shares with an earlier one. Both are known by their numbers.

    `share` estimates how much of the earlier file they are.
    """

    later: int
    earlier: int
    share: float


def find_overlaps(sketches: Sequence[Sketch], first: int = 1) -> Iterator[Overlap]:
    """Compare each file, from the `first` on, with all those before it."""
    families = [_Index(sketches), _Index([one.of_long_runs or NO_SKETCH for one in sketches])]
    for later in range(first, len(sketches)):
        found = {one.earlier: one for family in families[::-1] for one in family.overlaps(later)}
        yield from (found[earlier] for earlier in sorted(found))


class _Index:
    """The hashes of all sketches, in one ascending array."""

    def __init__(self, sketches: Sequence[Sketch]) -> None:
        self._sketches, every = sketches, [NO_SKETCH, *sketches]
        self._sizes = np.array([len(one.hashes) for one in sketches], np.intp)
        order = np.argsort(hashes := np.concatenate([one.hashes for one in every]), kind="stable")
        self._hashes = hashes[order]
        self._files = np.repeat(np.arange(len(sketches)), self._sizes)[order]
        self._runs = np.concatenate([one.runs for one in every])[order]
        self._places = np.concatenate([one.places for one in every])[order]
        self._rates = np.array([one.rate for one in sketches])
        self._chances = np.array([(s.repeats, s.chance, s.chance_if_moved) for s in sketches])
        self._sampled_at = cache(self._count_sampled)
        # Equal hashes stand in the order of their files.
        self._with_matches = set(self._files[1:][np.diff(self._hashes) == 0].tolist())

    def overlaps(self, later: int) -> Iterator[Overlap]:
        """Yield the overlaps of one file with those before it."""
        if later not in self._with_matches:
            return
        own, (mine, theirs) = self._sketches[later], self._matches(later)
        files, places = self._files[theirs], self._places[theirs]
        rates, positions = np.minimum(self._rates[:later], own.rate), own.hashes * 2.0**-64
        count = partial(np.bincount, files, minlength=later)
        earlier_rows, matched = self._sampled_at(own.rate)[:later], count()
        evidence = _Evidence(
            rows=np.minimum(earlier_rows, np.searchsorted(positions, rates, "right")),
            shared=count(positions[mine] <= rates[files]),
            matched=matched,
            irregular=count(own.runs[mine] != 0),
            runs=count((own.runs[mine] == self._runs[theirs]) & (own.runs[mine] != 0)),
            moved=count(np.abs(places - own.places[mine]) > _DRIFT * np.ptp(own.places)),
            are_same=(matched == self._sizes[:later]) & (matched == len(own.hashes)),
        )
        chances = np.maximum(self._chances[:later], self._chances[later]).T
        for earlier in np.flatnonzero(evidence.is_beyond(*chances)).tolist():
            yield Overlap(later, earlier, evidence.shared[earlier] / max(earlier_rows[earlier], 1))

    def _matches(self, later: int) -> tuple[Index, Index]:
        """Return the places of equal hashes in one sketch, and among those of earlier files."""
        own = self._sketches[later]
        low, high = (np.searchsorted(self._hashes, own.hashes, side) for side in ("left", "right"))
        mine = np.repeat(np.arange(len(own.hashes)), counts := high - low)
        theirs = np.arange(len(mine)) + np.repeat(high - np.cumsum(counts), counts)
        is_earlier = self._files[theirs] < later
        return mine[is_earlier], theirs[is_earlier]

    def _count_sampled(self, rate: float) -> np.ndarray:
        """Count each file's rows that it samples anywhere, and that one of this rate would too."""
        limits = np.minimum(self._rates, rate)[self._files]
        return np.bincount(self._files, self._hashes * 2.0**-64 <= limits, len(self._sketches))


@dataclass(frozen=True, kw_only=True)
class _Evidence:
    """What one sketch has in common with each of some others.

    Attributes
    ----------
    rows, shared
        The rows of the shorter file that both would sample anywhere, and how many both have.
    matched
        All sampled rows that both have, those near the ends too.
    irregular, runs
        How many of the matched rows start an irregular run, and the same one in both files.
    moved
        How many of them stand in another part of the other file.
    """

    rows: np.ndarray
    shared: np.ndarray
    matched: np.ndarray
    irregular: np.ndarray
    runs: np.ndarray
    moved: np.ndarray
    are_same: np.ndarray

    def is_beyond(self, repeats: Floats, chance: Floats, if_moved: Floats) -> np.ndarray:
        """Mark the files whose agreement these shares, from `Sketch`, do not explain."""
        matched, trials = self.matched, self.rows + self.matched - self.shared
        # Files that list the same units do so in about the same places.
        chance = np.where(2 * self.moved > matched, np.minimum(chance, if_moved), chance)
        chance = np.maximum(chance, np.maximum(repeats, 1e-12))
        is_copy = self.are_same & (
            matched >= np.where(chance * matched < 1.5, _FEWEST, 2 * _FEWEST)
        )
        # A column of mostly one value explains a near copy only if the other columns just count.
        of_copy = np.where(2 * self.irregular > matched, np.clip(repeats, 0.4, chance), chance)
        is_near_copy = (self.shared >= _MOST * self.rows) & _is_surprising(matched, trials, of_copy)
        shares_rows = (matched >= 2 * chance * trials) & _is_surprising(matched, trials, chance)
        of_row = np.clip(self.shared / (self.rows + RUN), np.maximum(repeats / 2, 0.05), chance)
        shares_runs = _is_surprising(self.runs, matched, of_row ** (RUN - 1))
        return is_copy | is_near_copy | shares_rows | shares_runs


def _is_surprising(hits: Floats, trials: Floats, chance: Floats) -> np.ndarray:
    """Tell whether independent trials would hardly ever give so many hits, by Chernoff's bound."""
    with np.errstate(all="ignore"):
        share = hits / trials
        misses = np.where(share < 1, (trials - hits) * np.log((1 - share) / (1 - chance)), 0)
        return (share > chance) & (hits * np.log(share / chance) + misses > _SURPRISE)
