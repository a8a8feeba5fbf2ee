"""The columns of a table, and how a source's columns are matched to them."""

import warnings
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import pyarrow as pa

from streamcore.errors import InputError, StreamcoreWarning, listing, unknown
from streamcore.sources.declared import NOTHING_DECLARED, Declared
from streamcore.sources.levels import Aliases, aliases_for
from streamcore.sources.unusable import UnusableColumnsError
from streamcore.sources.view import RowFilter, View

Kind = Literal["number", "boolean", "time", "text"]

ROW, WEIGHT = "_row", "_weight"

HOLDS = {"number": "numbers", "boolean": "true and false", "time": "times", "text": "text"}

#: Marks on a field: row labels that are used only if asked for; an index with a value for each
#: row; and values of no one type, which have been turned into text.
OPTIONAL, INDEX, MIXED = b"optional", b"index", b"mixed"
_MARK = b"streamcore"
#: The parts of a time that has its own offset from UTC.
OFFSET_FIELDS = ("instant", "offset")

_TYPES: dict[Kind, str] = {
    "boolean": "BOOL",
    "number": "INT8 INT16 INT32 INT64 UINT8 UINT16 UINT32 UINT64 HALF_FLOAT FLOAT DOUBLE "
    "DECIMAL32 DECIMAL64 DECIMAL128 DECIMAL256 NA",
    "time": "TIMESTAMP DATE32 DATE64 TIME32 TIME64 DURATION",
    "text": "STRING LARGE_STRING STRING_VIEW DICTIONARY",
}
_KINDS = {int(pa.types.TypesEnum[n]): kind for kind, own in _TYPES.items() for n in own.split()}


@dataclass(frozen=True)
class Schema:
    """The kind of each column, in order, and the name of the column of row weights.

    `carried` columns are read beside the others, and are neither checked nor summarised.
    If some columns are `needed`, a gap in any other but the weights skips no row.
    `sparse` rows stay sparse, whatever form they come in.
    `aliases` lead some spellings to levels of other names. With None, as in release 0.1.0, every
    spelling is a level.
    Only the rows `where` a filter holds belong to the table. A `view` is one question's own.
    """

    kinds: Mapping[str, Kind]
    weights: str | None = None
    carried: tuple[str, ...] = ()
    sparse: bool = False
    aliases: Mapping[str, Aliases] | None = None
    needed: tuple[str, ...] | None = None
    declared: Declared = NOTHING_DECLARED
    where: RowFilter | None = None
    view: View | None = None

    @property
    def names(self) -> list[str]:
        """The columns, without the weights."""
        return list(self.kinds)

    @property
    def texts(self) -> list[str]:
        """The columns of categories."""
        return [name for name, kind in self.kinds.items() if kind == "text"]

    @property
    def read(self) -> dict[str, Kind]:
        """Every column to read and check: its own, its filter's, and last the weights."""
        kinds = {**self.kinds, **(self.where.kinds if self.where else {})}
        if self.weights:
            kinds.pop(self.weights, None)
            kinds[self.weights] = "number"
        return kinds

    @property
    def others(self) -> list[str]:
        """The columns that are read beside those of `read`."""
        wanted, read = (*self.carried, *(self.view.kinds if self.view else ())), self.read
        return [name for name in dict.fromkeys(wanted) if name not in read]

    @property
    def compared(self) -> dict[str, Kind]:
        """The columns that a filter or a formula works on."""
        return {n: k for one in (self.where, self.view) if one for n, k in one.kinds.items()}

    def with_levels(self, levels: Mapping[str, Collection[str]]) -> "Schema":
        """Keep the names of levels that are already known, however they come to be spelled."""
        aliases, verbatim = dict(self.aliases or {}), self.declared.verbatim
        for name, known in levels.items():
            aliases[name] = {**aliases_for(known, name in verbatim), **aliases.get(name, {})}
        return replace(self, aliases={name: found for name, found in aliases.items() if found})


def kind_of(arrow_type: pa.DataType) -> Kind | None:
    """Return what a column of this type holds, or None if it cannot be used."""
    if kind := _KINDS.get(arrow_type.id):
        return kind
    has_offsets = pa.types.is_struct(arrow_type) and arrow_type.names == list(OFFSET_FIELDS)
    return "time" if has_offsets else None


def marked(field: pa.Field, mark: bytes) -> pa.Field:
    """Put a mark on a field."""
    return field.with_metadata({**(field.metadata or {}), _MARK: mark})


def with_mark(fields: pa.Schema, mark: bytes) -> frozenset[str]:
    """Return the names of the fields that have a mark."""
    return frozenset(field.name for field in fields if (field.metadata or {}).get(_MARK) == mark)


def choose_schema(
    fields: pa.Schema,
    where: str,
    *,
    columns: Sequence[str] | None = None,
    exclude: Collection[str] = (),
    categorical: Collection[str] = (),
    numeric: Collection[str] = (),
    weights: str | None = None,
    optional: Collection[str] = (),
) -> Schema:
    """Make the schema of a table from its first source and the user's choices."""
    types = dict(zip(fields.names, fields.types, strict=True))
    declared, weighing = {*categorical, *numeric}, [weights] if weights else []
    for name in (*(columns or ()), *exclude, *categorical, *numeric, *weighing):
        if name not in types:
            raise unknown("column", name, types, where)
    if both := set(categorical) & set(numeric):
        raise InputError(f"{listing(sorted(both))} cannot be both categorical and numeric.")
    left_out = {*exclude, weights}
    if columns is None:
        if WEIGHT in types and WEIGHT not in left_out:
            raise InputError(
                f"{where} has a column {WEIGHT!r}, as an exported coreset does. Use it with "
                f"--weights {WEIGHT}, or leave it out with --exclude {WEIGHT}."
            )
        left_out |= {ROW, *set(optional) - declared}
    names = [name for name in dict.fromkeys(columns or types) if name not in left_out]
    if reserved := {ROW, WEIGHT}.intersection(names):
        raise InputError(f"The column name {listing(sorted(reserved))} is reserved. Rename it.")
    if not names:
        raise InputError(f"{where} has no columns to use.")
    _refuse_unusable(fields, [*names, *weighing], where, declared)
    kinds: dict[str, Kind] = {name: kind_of(types[name]) or "text" for name in (*names, *weighing)}
    kinds |= {name: "number" for name in numeric if kinds.get(name) == "text"}
    if weights and kinds.pop(weights) not in ("number", "boolean"):
        raise InputError(f"The weights column {weights!r} of {where} does not hold numbers.")
    for name in with_mark(fields, INDEX).intersection(names) if columns is None else ():
        warnings.warn(
            f"The index {name!r} is used as a column, as it would be in a file. If it only labels "
            f"the rows, give exclude={name!r}; if not, call reset_index().",
            StreamcoreWarning,
            stacklevel=2,
        )
    # True and 1 are one level, which is named as the first source has it.
    codes = {"boolean": ("false", "true"), "number": ("0", "1")}
    levels = {name: codes.get(kinds[name], ()) for name in categorical if name in kinds}
    kinds |= dict.fromkeys(levels, "text")
    return Schema(kinds, weights).with_levels(levels)


def match_columns(schema: Schema, fields: pa.Schema, where: str) -> dict[str, str]:
    """Return the source's name for each column, matched exactly or else regardless of case."""
    present, wanted = dict.fromkeys(fields.names), schema.read
    spare: dict[str, list[str]] = {}
    for name in present.keys() - wanted.keys():
        spare.setdefault(name.casefold(), []).append(name)
    found = {}
    for name in wanted:
        options = [name] if name in present else spare.pop(name.casefold(), [])
        if len(options) == 1:
            found[name] = options[0]
    if missing := [name for name in wanted if name not in found]:
        raise InputError(
            f"{where} lacks the column{'s' * (len(missing) > 1)} {listing(missing)}. "
            f"Its columns are {listing(present)}."
        )
    if len(present) < len(fields):
        counts = Counter(fields.names)
        if repeated := [name for name in found.values() if counts[name] > 1]:
            raise InputError(f"{where} names the column {listing(repeated)} more than once.")
    return found


def can_convert(given: pa.DataType, kind: Kind, is_code: bool) -> bool:
    """Tell whether a source's type can serve for a kind. Text is parsed, and may fail then."""
    own = kind_of(given)
    if own in (kind, "text") or pa.types.is_null(given):
        return True
    return own is not None and (is_code if kind == "text" else {own, kind} == {"number", "boolean"})


def report_extra(extra: Sequence[str], where: str, positional: bool) -> None:
    """Say which columns of a source go unused. Columns without names must agree in number."""
    if extra and positional:
        raise InputError(
            f"{where} has {len(extra)} more column{'s' * (len(extra) > 1)} than earlier rows, "
            "and no column names to match them by."
        )
    if extra:
        message = f"Ignored {listing(extra)} in {where}: earlier rows have no such column."
        warnings.warn(message, StreamcoreWarning, stacklevel=2)


def _refuse_unusable(
    fields: pa.Schema, names: Sequence[str], where: str, declared: Collection[str]
) -> None:
    counts, mixed = Counter(fields.names), with_mark(fields, MIXED)
    types, reasons = dict(zip(fields.names, fields.types, strict=True)), {}
    for name in names:
        if counts[name] > 1:
            reasons[name] = f"{where} names the column {name!r} more than once."
        elif kind_of(types[name]) is None:
            reasons[name] = (
                f"Column {name!r} of {where} has type {str(types[name])[:60]}, which is not a "
                "number, text, a Boolean or a time."
            )
        elif name in mixed and name not in declared:
            reasons[name] = (
                f"Column {name!r} of {where} has values of several types, or of none that can be "
                "used; if they are categories or numbers, name it as categorical or numeric."
            )
    if reasons:
        raise UnusableColumnsError.of(reasons)
