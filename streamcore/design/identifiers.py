"""Number the levels of a column that is not encoded, such as an identifier, as leaves are read."""

import threading
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamcore.design.suspects import warn_of_look_alikes
from streamcore.linalg.rows import Index
from streamcore.memory import spare_memory
from streamcore.sources import arrow
from streamcore.sources.leaf import Leaf
from streamcore.sources.levels import (
    PLAIN_INTEGER,
    aliases_for,
    check_spellings,
    has_rival_words,
    level_name,
)

_BOOLEANS = {"true", "false", "0", "1"}


class Identifiers:
    """The spellings of one column so far. They stay in Arrow, since there may be millions."""

    def __init__(self, name: str) -> None:
        self.name, self._lock = name, threading.Lock()
        self._spellings, self._is_verbatim = arrow.from_texts([]), False

    def codes(self, leaf: Leaf) -> np.ndarray:
        """Return the code of each usable row, or -1. Codes depend on the order of the calls."""
        spellings, codes = leaf.categories(self.name)
        with self._lock:
            known, self._is_verbatim = len(self._spellings), leaf.is_verbatim(self.name)
            both = pa.concat_arrays([self._spellings, spellings])
            self._spellings, numbers = arrow.to_dictionary(both)
        if spare_memory() < np.inf:
            # Each leaf's hash table is larger than the last, so Arrow could not use that again.
            pa.default_memory_pool().release_unused()
        return np.append(numbers[known:], np.int32(-1)).take(codes)

    def levels(self, counts: Index | None = None) -> tuple[list[str], Index]:
        """Return the levels, sorted by value if all are integers, and the level of each code.

        Given the `counts` of the codes, those that no row has are left out.
        """
        recoding = np.zeros(len(self._spellings), np.intp)
        used = np.arange(len(recoding)) if counts is None else np.flatnonzero(counts)
        names = self._spellings.take(arrow.from_numpy(used))
        if (keys := _as_integers(names)) is None:
            names = arrow.from_texts(_by_value(self.name, names.to_pylist(), self._is_verbatim))
            keys = _as_integers(names)
        ranks = pc.rank(names if keys is None else keys, tiebreaker="dense")
        recoding[used] = places = arrow.to_numpy(ranks, np.int64) - 1
        first = np.empty(places.max() + 1, np.intp)
        first[places] = np.arange(len(places))
        levels = names.take(arrow.from_numpy(first)).to_pylist()
        if keys is None:
            warn_of_look_alikes({self.name: levels})
        return levels, recoding


def _as_integers(names: pa.Array) -> pa.Array | None:
    """Return the values of names that are all integers, each spelled in the one plain way."""
    if not pc.all(pc.match_substring_regex(names, PLAIN_INTEGER)).as_py():
        return None
    return names.cast(pa.int64())


def _by_value(column: str, spellings: Sequence[str], is_verbatim: bool) -> list[str]:
    # All spellings are known here, and may show that the column is text.
    is_verbatim |= has_rival_words(spellings)
    names = [level_name(text, is_verbatim) for text in spellings]
    if names != spellings and not is_verbatim:
        check_spellings(column, set(spellings))
    if set(names) <= _BOOLEANS and not set(names) <= {"true", "false"}:
        digits = aliases_for(["0", "1"])
        return [digits.get(name, name) for name in names]
    return names
