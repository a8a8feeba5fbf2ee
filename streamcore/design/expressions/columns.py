"""The value of an expression for some rows: numbers, Booleans or text. Times have their own module.

A float cannot hold a long integer, or a time to the nanosecond. So each value is a pair: a float,
and the `rest` that it lacks. Pairs compare exactly, by their floats and then by their rests.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from streamcore.errors import InputError
from streamcore.linalg.rows import Floats
from streamcore.sources import arrow
from streamcore.sources.conversion import as_codes
from streamcore.sources.levels import LARGEST_EXACT, level_name
from streamcore.sources.schema import HOLDS, Kind
from streamcore.sources.values import Coded

_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_INTEGER = re.compile(r"[+-]?\d{16,300}", re.ASCII)
_BOOLEANS = {"false": 0.0, "true": 1.0}


@dataclass(frozen=True, eq=False)
class Column:
    """Numbers or Booleans, as floats with NaN for a gap. They are (n,), or (1,) for a constant.

    Attributes
    ----------
    rest
        What each float lacks of a long integer, or NaN where that has been lost. None if no value
        is such an integer.
    source
        What a message calls the expression.
    is_constant
        Whether it depends on no column of the table.
    is_legacy
        Whether release 0.2.0 stored the expression, which then keeps the meaning that it had.
    """

    kind: Kind
    values: Any
    rest: Floats | None = None
    source: object = ""
    is_constant: bool = False
    is_legacy: bool = False

    @property
    def gaps(self) -> np.ndarray:
        """Mark the rows that have no value."""
        return np.isnan(self.values)

    @property
    def holds(self) -> str:
        """What a message says that it holds."""
        return HOLDS[self.kind]

    @property
    def rests(self) -> Floats:
        """The `rest`, with zeros in place of None."""
        return np.zeros(len(self.values)) if self.rest is None else self.rest

    def wrong_kind(self, wanted: str, cure: str = "") -> InputError:
        """Report that something else is needed in its place."""
        return InputError(
            f"{self.source} holds {self.holds}, where {wanted} is needed. {cure}".strip()
        )

    def too_long(self) -> InputError:
        """Report integers that have lost their last digits."""
        return InputError(
            f"{self.source} has numbers so long that their last digits are not known, so they "
            "cannot be told apart. Save them as integers of up to 30 digits, or read their column "
            "with --categorical."
        )

    def numbers(self) -> Floats:
        """Return the floats that a model takes."""
        return self.values

    def as_numbers(self) -> "Column":
        """Return it as exact numbers, as ``number( )`` does."""
        return Column("number", self.values, self.rest)

    def truths(self) -> Floats:
        """Return 1 for true and 0 for false."""
        if self.kind != "boolean":
            raise self.wrong_kind("true or false", "Compare it with ==, <, > or in.")
        return self.values

    def levels(self) -> Coded:
        """Return it as categories, named as those of a column of codes are."""
        if self.kind == "boolean":
            return Coded(list(_BOOLEANS), np.fmax(self.values, -1).astype(np.int32))
        values, rests, codes = self.distinct()
        is_long = np.abs(values) >= LARGEST_EXACT
        if is_long.any() and (self.rest is None or np.isnan(rests).any()):
            raise self.too_long()
        short = pa.chunked_array([arrow.from_numpy(_as_written(values))])
        names = as_codes(short, str(self.source)).to_pylist()
        for place in np.flatnonzero(is_long).tolist():
            names[place] = str(int(values[place]) + int(rests[place]))
        return Coded(names, codes).by_value({})

    def distinct(self) -> tuple[Floats, Floats, np.ndarray]:
        """Return the distinct finite values, their rests, and each row's place there or -1."""
        finite = np.where(np.isfinite(self.values), self.values + 0.0, np.nan)
        values, codes = arrow.to_dictionary(arrow.with_nulls(finite))
        if self.rest is None or not self.rest.any():
            return arrow.to_floats(values), np.zeros(len(values)), codes
        rests, others = arrow.to_dictionary(arrow.from_numpy(self.rest + 0.0))
        pairs = np.where(codes < 0, np.nan, codes * float(len(rests)) + others)
        pairs, codes = arrow.to_dictionary(arrow.with_nulls(pairs))
        first, second = np.divmod(arrow.to_floats(pairs).astype(np.intp), len(rests))
        return arrow.to_floats(values)[first], arrow.to_floats(rests)[second], codes


@dataclass(frozen=True, eq=False)
class Texts(Column):
    """Text as it is written. Its `values` are `Coded`.

    Attributes
    ----------
    is_verbatim
        False if it spells numbers or Booleans that are read as categories.
    order, codes
        The order of its levels and the number of each label, if its table declared them.
    named
        Its levels, if it is a column of the table.
    """

    is_verbatim: bool = True
    order: Sequence[str] = ()
    codes: Mapping[str, int] = field(default_factory=dict)
    named: Coded | None = None

    @classmethod
    def of(cls, *texts: str) -> "Texts":
        """Return one constant, or a list of them."""
        return cls("text", Coded(list(texts), np.arange(len(texts), dtype=np.int32)))

    @property
    def gaps(self) -> np.ndarray:
        """Mark the rows that have no value."""
        return self.values.codes < 0

    def numbers(self) -> Floats:
        """Refuse: text must be converted in so many words."""
        raise self.wrong_kind("a number", f"If it is numbers, write number({self.source}).")

    def number_of(self, text: str) -> float | None:
        """Return the code of a label, or else the number that a text spells."""
        name = level_name(text)
        return float(self.codes[name]) if name in self.codes else number_of(name)

    def as_numbers(self, other: float = np.nan) -> Column:
        """Return the number of each text. A word that has none gives `other`."""
        coded = self.values
        numbers = [other if x is None else x for x in map(self.number_of, coded.levels)]
        for text in coded.present() if self.codes else ():
            if self.number_of(text) is None:
                raise InputError(
                    f"The code of the label {text!r} in {self.source} is not known, since the "
                    "first files lack it. Compare labels, or read the codes with --numeric."
                )
        found = Column("number", np.array([*numbers, np.nan])[coded.codes])
        if self.is_legacy or not any(abs(x) >= LARGEST_EXACT for x in numbers):
            return found
        names = map(level_name, coded.levels)
        rests = [rest_of(int(name)) if _INTEGER.fullmatch(name) else 0.0 for name in names]
        return replace(found, rest=np.array([*rests, 0.0])[coded.codes])

    def levels(self) -> Coded:
        """Return it as categories."""
        return self.named or self.values.by_value({}, self.is_verbatim)

    def with_values(self, values: Coded) -> "Texts":
        """Return other text of the same type."""
        return replace(self, values=values, named=None)


def rest_of(integer: int) -> float:
    """Return what the nearest float lacks of an integer, or NaN if no float holds that either."""
    rest = integer - int(float(integer))
    return float(rest) if abs(rest) <= LARGEST_EXACT else np.nan


def number_of(level: str) -> float | None:
    """Return the value of a level that is a number or a Boolean."""
    return float(level) if _NUMBER.fullmatch(level) else _BOOLEANS.get(level)


def level_key(level: str) -> tuple[bool, float, int, str]:
    """Sort numbers by their values, and after them words by their code points."""
    number = number_of(level)
    return number is None, number or 0.0, int(level) if _INTEGER.fullmatch(level) else 0, level


def _as_written(distinct: Floats) -> Floats:
    """Give a fraction that was stored in single precision its short spelling again."""
    singles = distinct.astype(np.float32)
    is_single = (singles == distinct) & (distinct % 1 != 0)
    return np.where(is_single, singles.astype(str).astype(float), distinct)
