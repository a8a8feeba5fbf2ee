"""Number the levels of a column that is not encoded, such as an identifier, as leaves are read."""

import threading
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from streamcore.design.suspects import warn_of_look_alikes
from streamcore.linalg.rows import Index
from streamcore.sources import arrow
from streamcore.sources.leaf import Leaf
from streamcore.sources.levels import aliases_for, check_spellings, level_name

_BOOLEANS = {"true", "false", "0", "1"}


class Identifiers:
    """The spellings of one column so far. They stay in Arrow, since there may be millions."""

    def __init__(self, name: str) -> None:
        self.name, self._lock = name, threading.Lock()
        self._spellings = arrow.from_texts([])

    def codes(self, leaf: Leaf) -> np.ndarray:
        """Return the code of each usable row, or -1. Codes depend on the order of the calls."""
        spellings, codes = leaf.categories(self.name)
        with self._lock:
            known = len(self._spellings)
            both = pa.concat_arrays([self._spellings, spellings])
            self._spellings, numbers = arrow.to_dictionary(both)
        return np.append(numbers[known:], np.int32(-1)).take(codes)

    def levels(self, counts: Index | None = None) -> tuple[list[str], Index]:
        """Return the sorted levels, and the level of each code.

        Given the `counts` of the codes, those that no row has are left out.
        """
        spellings = self._spellings.to_pylist()
        used = range(len(spellings)) if counts is None else np.flatnonzero(counts).tolist()
        names = own = [spellings[code] for code in used]
        if not all(map(_is_integer, own)):
            names = _by_value(self.name, own)
        are_integers = all(map(_is_integer, names))
        levels = sorted(set(names), key=int) if are_integers else sorted(set(names))
        if not are_integers:
            warn_of_look_alikes({self.name: levels})
        place = dict(zip(levels, range(len(levels)), strict=True))
        recoding = np.zeros(len(spellings), np.intp)
        recoding[used] = [place[name] for name in names]
        return levels, recoding


def _is_integer(text: str) -> bool:
    return text.isascii() and text.isdigit() and len(text) < 40 and (text[0] != "0" or text == "0")


def _by_value(column: str, spellings: Sequence[str]) -> list[str]:
    names = list(map(level_name, spellings))
    if names != spellings:
        check_spellings(column, set(spellings))
    if set(names) <= _BOOLEANS and not set(names) <= {"true", "false"}:
        digits = aliases_for(["0", "1"])
        return [digits.get(name, name) for name in names]
    return names
