"""A small sample of the hashes of a file's rows, by which those rows are known in any other file.

A row is sampled if its *key*, a cheap hash of its values, is small. So two files sample the rows
that they share, wherever those stand. Near either end of a file more rows are sampled, since
exports most often overlap there. `overlap` compares the sketches.
"""

import base64
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from streamcore.linalg.rows import Index, strips

if TYPE_CHECKING:
    from streamcore.sources.values import Values

Hashes = NDArray[np.uint64]

#: The rows that are hashed together from each sampled row on.
RUN = 8
# A leaf samples at least this many rows, and under twice as many.
_SAMPLED = 512
# A file of many leaves keeps up to about so many.
_MOST_SAMPLED = 8192
# A row that is d rows from an end is also sampled with the probability _NEAR_END / d.
_NEAR_END = 8
# Where rows are too alike to be known singly, 2 to this power of them are hashed as one.
_DOUBLINGS = 6
# A hash starts with so many bits of its key.
_KEY_BITS = np.uint64(24)
_STORED = np.dtype([("hash", "<u8"), ("run", "<u4"), ("place", "<f4")])
_ODD, _OTHER_ODD = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xBF58476D1CE4E5B9)


@dataclass(frozen=True, eq=False)
class Sketch:
    """The sampled rows of a file, or of a part of one, that occur in it only once.

    Attributes
    ----------
    hashes
        Ascending. Their first bits are those of the keys.
    runs
        For each, a hash of the `RUN` rows that start with it, or 0 if those follow a pattern.
    places
        The number of each in its file.
    rate
        The share of all keys that are sampled wherever their rows stand.
    repeats
        The share of the sampled rows that occur more than once.
    chance
        The most that two files' rows would agree by chance. For single rows it is the share of the
        commonest value in any column that varies, since that column alone may be random.
    chance_if_moved
        The same where the rows stand in other places. Those are seldom fixed units, such as shops,
        so a column of fractions, or a second column of many values, then counts as random too.
    of_long_runs
        If many rows repeat, the sketch whose rows are long runs of them.
    """

    hashes: Hashes
    runs: NDArray[np.uint32]
    places: Index
    rate: float = 1.0
    repeats: float = 0.0
    chance: float = 0.0
    chance_if_moved: float = 1.0
    of_long_runs: "Sketch | None" = None

    @classmethod
    def join(cls, parts: Sequence["Sketch | None"]) -> "Sketch":
        """Return the sketch of a file from those of its parts."""
        known = [part for part in parts if part]
        if len(known) < 2:
            return known[0] if known else NO_SKETCH
        joined = _of_sample(
            np.concatenate([part.hashes for part in known]),
            np.concatenate([part.runs for part in known]),
            np.concatenate([part.places for part in known]),
        )
        # A long file keeps fewer of its rows, but as many near its ends.
        length = 1 + np.ptp(joined.places) if len(joined.places) else 1
        most = 2.0 ** np.floor(np.log2(_MOST_SAMPLED / length))
        rate = float(min(most, *(part.rate for part in known)))
        return replace(
            joined._thinned(rate),
            rate=rate,
            repeats=max(one.repeats for one in (joined, *known)),
            chance=max(part.chance for part in known),
            chance_if_moved=max(part.chance_if_moved for part in known),
            of_long_runs=cls.join([part.of_long_runs for part in known]),
        )

    @property
    def all_hashes(self) -> Hashes:
        """Those of its rows and of its long runs."""
        return np.append(self.hashes, (self.of_long_runs or NO_SKETCH).hashes)

    def has_any_of(self, ascending: Hashes) -> bool:
        """Tell whether it has any of some hashes, without which no file overlaps it."""
        own = self.all_hashes
        return bool((ascending.searchsorted(own) != ascending.searchsorted(own, "right")).any())

    def _thinned(self, rate: float) -> "Sketch":
        places = self.places
        ends = (places.min(), places.max()) if len(places) else (0, 0)
        kept = _is_sampled(self.hashes, rate, 1 + np.minimum(places - ends[0], ends[1] - places))
        return replace(self, hashes=self.hashes[kept], runs=self.runs[kept], places=places[kept])

    def shifted(self, rows: int) -> "Sketch":
        """Add a number to each of its `places`."""
        inner = self.of_long_runs and self.of_long_runs.shifted(rows)
        return replace(self, places=self.places + rows, of_long_runs=inner)

    def to_json(self) -> dict[str, Any]:
        """Write it for a store, with only about seven digits of each place."""
        rows = np.rec.fromarrays([self.hashes, self.runs, self.places], _STORED)
        return {
            "rows": base64.b64encode(rows.tobytes()).decode(),
            "shares": [self.rate, self.repeats, self.chance, self.chance_if_moved],
            "of_long_runs": self.of_long_runs and self.of_long_runs.to_json(),
        }

    @classmethod
    def from_json(cls, body: dict[str, Any]) -> "Sketch":
        """Reverse `to_json`."""
        rows = np.frombuffer(base64.b64decode(body["rows"]), _STORED)
        found = cls(rows["hash"], rows["run"], rows["place"].astype(np.intp), *body["shares"])
        inner = body["of_long_runs"]
        return replace(found, of_long_runs=inner and cls.from_json(inner))


NO_SKETCH = Sketch(np.empty(0, np.uint64), np.empty(0, np.uint32), np.empty(0, np.intp))


def sketch_rows(values: "Values", edges: Sequence[int], columns: Sequence[str]) -> list[Sketch]:
    """Sketch some columns of the rows between each pair of edges. `places` count from the first."""
    if not len(values):
        return [NO_SKETCH] * (len(edges) - 1)
    if len(columns) < len(values.names) + len(values.texts):
        # Sparse rows have no other column than the weights, which come last.
        is_sparse, held = values.is_sparse, values.held
        values = (
            replace(values, held=held[:, : len(columns)]) if is_sparse else values.select(columns)
        )
    keys, ends = _keys(values), np.array(edges)
    chosen, rate = _choose(keys, ends)
    following = np.minimum(chosen[:, None] + np.arange(RUN), len(keys) - 1)
    runs = (_mix(keys[following], np.arange(RUN)).sum(axis=1) >> np.uint64(32)).astype(np.uint32)
    runs *= chosen + RUN <= ends[_pieces(chosen, ends) + 1]
    runs *= _is_irregular(values, keys, following)
    hashes = _after_key(keys[chosen], row_hashes(sampled := values.take(chosen)))
    sample = Sketch(hashes, runs, chosen, rate, 0.0, *_chances(sampled))
    found = _by_piece(sample, ends)
    inner: Sequence[Sketch | None] = [None] * len(found)
    if sum(len(one.hashes) for one in found) < max(0.9 * len(chosen), len(keys) * rate / 2):
        inner = _of_long_runs(keys, ends)
    return [replace(one, of_long_runs=own) for one, own in zip(found, inner, strict=True)]


def row_hashes(values: "Values") -> Hashes:
    """Hash each row, as the sum of a hash of each cell and its column."""
    numbers = values.numbers
    if values.is_sparse:
        cells = _mix(numbers.data.astype(np.float64).view(np.uint64), numbers.indices)
        sums = np.concatenate([np.zeros(1, np.uint64), np.cumsum(cells, dtype=np.uint64)])
        return np.diff(sums[numbers.indptr])
    columns = np.arange(numbers.shape[1])
    return _with_texts(_mix(numbers.view(np.uint64), columns).sum(axis=1), values)


def _keys(values: "Values") -> Hashes:
    """One product gives the key of every row. Unlike a hash, it may agree for different rows."""
    if values.is_sparse:
        return row_hashes(values)
    factors = _mix(np.arange(1, len(values.names) + 1, dtype=np.uint64), np.array([0]))
    factors |= np.uint64(1)
    if isinstance(values.held, np.ndarray):
        keys = np.vecdot(values.held.view(np.uint64), factors)
        keys += _ODD
    else:
        keys, columns = np.full(len(values), _ODD), values.columns
        for run in strips(len(keys), 2):
            total = keys[run]
            term = np.empty_like(total)
            for column, factor in zip(columns, factors, strict=True):
                total += np.multiply(column[run].view(np.uint64), factor, out=term)
    return _with_texts(keys, values)


def _with_texts(total: Hashes, values: "Values") -> Hashes:
    for column, text in enumerate(values.texts.values(), len(values.names)):
        table = text.level_hashes() * np.uint64(2 * column + 1)
        for run in strips(len(total), 2):
            total[run] += table.take(text.codes[run])
    return total


def _mix(bits: Hashes, columns: NDArray[np.integer]) -> Hashes:
    """Scramble cells by a multiplier for each column. Zero stays zero, as in a sparse row."""
    odd = (2 * columns.astype(np.uint64) + np.uint64(1)) * _ODD
    mixed = (bits ^ (bits >> np.uint64(32))) * odd
    mixed = (mixed ^ (mixed >> np.uint64(29))) * _OTHER_ODD
    return mixed ^ (mixed >> np.uint64(32))


def _choose(keys: Hashes, ends: Index) -> tuple[Index, float]:
    """Return the sampled rows, and the share of all keys that are sampled anywhere."""
    rate = min(1.0, 2.0 ** np.ceil(np.log2(_SAMPLED / len(keys))))
    # Further from an end than this, only a row whose key is among the least 64th can be sampled.
    reach = 64 * _NEAR_END
    may_be = keys <= np.uint64(int(max(rate, 1 / 64) * 2**64) - 1)
    for end in ends.tolist():
        may_be[max(0, end - reach) : end + reach] = True
    rows = np.flatnonzero(may_be)
    pieces = _pieces(rows, ends)
    distances = np.minimum(rows + 1 - ends[pieces], ends[pieces + 1] - rows)
    rows = rows[_is_sampled(keys[rows], rate, distances)]
    if len(rows) > 16 * _SAMPLED:
        # A very common row would be sampled wherever it stands, and tells nothing.
        _, which, counts = np.unique(keys[rows], return_inverse=True, return_counts=True)
        rows = rows[counts[which] <= _SAMPLED]
    return rows, rate


def _is_sampled(keys: Hashes, rate: float, distances: Index) -> NDArray[np.bool_]:
    return keys * 2.0**-64 <= np.maximum(rate, _NEAR_END / distances)


def _pieces(rows: Index, ends: Index) -> Index:
    return np.searchsorted(ends, rows, "right") - 1


def _after_key(keys: Hashes, hashes: Hashes) -> Hashes:
    return keys & ~(~np.uint64(0) >> _KEY_BITS) | hashes >> _KEY_BITS


def _by_piece(sample: Sketch, ends: Index) -> list[Sketch]:
    """Cut the sampled rows of a leaf, which are still in their order, where its pieces end."""
    found, cuts = [], np.searchsorted(sample.places, ends)
    for (low, high), size in zip(pairwise(cuts), np.diff(ends), strict=True):
        # The middle of a short piece is near its ends.
        rate = 2.0 ** np.floor(np.log2(min(1, 2 * _NEAR_END / (size + 1))))
        own = _of_sample(sample.hashes[low:high], sample.runs[low:high], sample.places[low:high])
        own = replace(own, chance=sample.chance, chance_if_moved=sample.chance_if_moved)
        found.append(replace(own, rate=float(max(sample.rate, rate))))
    return found


def _of_sample(hashes: Hashes, runs: np.ndarray, places: Index) -> Sketch:
    _, firsts, counts = np.unique(hashes, return_index=True, return_counts=True)
    once = firsts[counts == 1]
    repeats = round(1 - len(once) / len(hashes), 4) if len(hashes) else 0.0
    return Sketch(hashes[once], runs[once], places[once], repeats=repeats)


def _of_long_runs(keys: Hashes, ends: Index) -> Sequence[Sketch | None]:
    """Sketch the runs that start at each row and change often. Others may agree by chance."""
    length = 2**_DOUBLINGS
    if len(keys) < length:
        return [None] * (len(ends) - 1)
    hashes = _mix(keys, np.array([0]))
    for step in range(_DOUBLINGS):
        hashes = hashes[: -(2**step)] * (_ODD + np.uint64(2 * step)) + hashes[2**step :]
    chosen, rate = _choose(hashes, np.minimum(ends, len(hashes)))
    windows = keys[chosen[:, None] + np.arange(length)]
    is_varied = np.count_nonzero(np.diff(windows), axis=1) >= length // 8
    chosen = chosen[is_varied & (chosen + length <= ends[_pieces(chosen, ends) + 1])]
    # A run agrees by chance if equal rows are followed by equal ones, again and again.
    order = np.argsort(keys[: min(len(keys) - 1, 8 * _SAMPLED)], kind="stable")
    followers = np.diff(keys[order + 1])[np.diff(keys[order]) == 0]
    agreement = (np.count_nonzero(followers == 0) + 1) / (len(followers) + 2)
    chance = len(keys) * float(agreement) ** (length // 2)
    none = np.zeros(len(chosen), np.uint32)
    return _by_piece(Sketch(hashes[chosen], none, chosen, rate, chance=min(1.0, chance)), ends)


@np.errstate(all="ignore")
def _is_irregular(values: "Values", keys: Hashes, runs: Index) -> Any:
    """Mark the runs whose rows all differ, and have no part that every file might have.

    Such a part is a mere count, or the zeros of a reading that is idle, as it is at night.
    `runs` has the numbers of their rows.
    """
    may_be: Any = np.diff(np.sort(keys[runs], axis=1), axis=1).all(axis=1)
    if values.is_sparse or not values.names:
        return may_be
    columns, firsts = values.columns, values.take(runs[:, 0]).numbers
    is_reading = ((np.abs(firsts) > RUN) | (firsts != np.floor(firsts))).any(axis=0)
    is_zero = (firsts == 0) & is_reading
    for place in np.flatnonzero(is_zero.any(axis=0)).tolist():
        zeros = np.flatnonzero(is_zero[:, place])
        may_be[zeros[~columns[place][runs[zeros]].any(axis=1)]] = False
    # The first columns nearly always settle it, so each next group of them is twice as large.
    unsettled, low = may_be.copy(), 0
    while unsettled.any() and low < len(values.names):
        rows = runs[unsettled]
        steps = np.diff([column[rows] for column in columns[low : 2 * low + 1]])
        bends = np.abs(np.diff(steps)) > 1e-3 * np.abs(steps[..., 1:])
        unsettled[unsettled], low = (bends.sum(axis=2) <= RUN // 2).all(axis=0), 2 * low + 1
    return may_be & ~unsettled


def _chances(rows: "Values") -> tuple[float, float]:
    """Return `Sketch.chance` and `Sketch.chance_if_moved`, from some sampled rows."""
    if rows.is_sparse or not len(rows):
        return 1.0, 1.0
    cells = np.sort(np.vstack([rows.numbers.T, *(text.codes for text in rows.texts.values())]))
    starts = np.ones(cells.shape, bool)
    # Compared by their bits, gaps are equal.
    starts[:, 1:] = np.diff(cells.view(np.uint64)) != 0
    firsts, commonest = np.flatnonzero(np.append(starts, True)), np.zeros(len(cells))
    np.maximum.at(commonest, firsts[:-1] // len(rows), np.diff(firsts) / len(rows))
    with np.errstate(invalid="ignore"):
        of_fractions = commonest[(cells % 1 > 0).any(axis=1)].min(initial=1)
    # A timetable's rows move too, and a few percent of them agree from one day to the next.
    if_moved = min(max(of_fractions, 0.04), max(np.sort(np.append(commonest, 1))[1], 0.1))
    return float(commonest[commonest < 1].max(initial=0) or 1), float(if_moved)
