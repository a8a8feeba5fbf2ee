"""The columns of a table, and how a source's columns are matched to them."""

import warnings
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import pyarrow as pa

from streamcore.errors import InputError, StreamcoreWarning, listing, unknown
from streamcore.sources.levels import Aliases, aliases_for

Kind = Literal["number", "boolean", "time", "text"]

ROW, WEIGHT = "_row", "_weight"

_HOLDS = {"number": "numbers", "boolean": "true and false", "time": "times", "text": "text"}
# Yes and no are Booleans in a text file, and the same table in Parquet has them as words.
_CONVERTED = {("number", "boolean"), ("boolean", "number"), ("text", "boolean")}


@dataclass(frozen=True)
class Schema:
    """The kind of each column, in order, and the name of the column of row weights.

    `carried` columns are read beside the others, and are neither checked nor summarised.
    `sparse` rows stay sparse, whatever form they come in.
    `numeric` columns are numbers even where they come as text.
    `aliases` lead some spellings to levels of other names. With None, as in release 0.1.0, every
    spelling is a level.
    """

    kinds: Mapping[str, Kind]
    weights: str | None = None
    carried: tuple[str, ...] = ()
    sparse: bool = False
    numeric: tuple[str, ...] = ()
    aliases: Mapping[str, Aliases] | None = None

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
        """Every column to read, the weights last."""
        return {**self.kinds, self.weights: "number"} if self.weights else dict(self.kinds)

    def with_levels(self, levels: Mapping[str, Collection[str]]) -> "Schema":
        """Keep the names of levels that are already known, however they come to be spelled."""
        aliases = {name: aliases_for(known) for name, known in levels.items()}
        return replace(self, aliases={name: found for name, found in aliases.items() if found})


def kind_of(arrow_type: pa.DataType) -> Kind | None:
    """Return what a column of this type holds, or None if it cannot be used."""
    types = pa.types
    if types.is_boolean(arrow_type):
        return "boolean"
    for test in (types.is_integer, types.is_floating, types.is_decimal, types.is_null):
        if test(arrow_type):
            return "number"
    for test in (types.is_timestamp, types.is_date, types.is_time, types.is_duration):
        if test(arrow_type):
            return "time"
    for test in (types.is_string, types.is_large_string, types.is_string_view, types.is_dictionary):
        if test(arrow_type):
            return "text"
    return None


def choose_schema(
    fields: pa.Schema,
    where: str,
    columns: Sequence[str] | None = None,
    exclude: Collection[str] = (),
    categorical: Collection[str] = (),
    weights: str | None = None,
    optional: Collection[str] = (),
) -> Schema:
    """Make the schema of a table from its first source and the user's choices."""
    present = fields.names
    for name in (*(columns or ()), *exclude, *categorical, *([weights] if weights else [])):
        if name not in present:
            raise unknown("column", name, present, where)
    left_out = {*exclude, weights}
    if columns is None:
        if WEIGHT in present and WEIGHT not in left_out:
            raise InputError(
                f"{where} has a column {WEIGHT!r}, as an exported coreset does. Use it with "
                f"--weights {WEIGHT}, or leave it out with --exclude {WEIGHT}."
            )
        left_out |= {ROW, *set(optional).difference(categorical)}
    names = [name for name in columns or present if name not in left_out]
    _refuse_repeats(names, where if columns is None else "--columns")
    if reserved := {ROW, WEIGHT}.intersection(names):
        raise InputError(f"The column name {listing(sorted(reserved))} is reserved. Rename it.")
    if not names:
        raise InputError(f"{where} has no columns to use.")
    types = dict(zip(present, fields.types, strict=True))
    kinds = {name: _usable_kind(name, types[name], where) for name in names}
    if weights and _usable_kind(weights, types[weights], where) not in ("number", "boolean"):
        raise InputError(f"The weights column {weights!r} of {where} does not hold numbers.")
    # True and 1 are one level, which is named as the first source has it.
    codes = {"boolean": ("false", "true"), "number": ("0", "1")}
    levels = {name: codes.get(kinds[name], ()) for name in categorical if name in kinds}
    kinds = {name: "text" if name in categorical else kind for name, kind in kinds.items()}
    return Schema(kinds, weights).with_levels(levels)


def match_columns(
    schema: Schema, fields: pa.Schema, where: str, typed: bool, categorical: Collection[str] = ()
) -> dict[str, str]:
    """Return the source's name for each column, matched exactly or else regardless of case.

    A source that is not `typed` is text to be parsed, and takes its kinds from the schema.
    """
    types = dict(zip(fields.names, fields.types, strict=True))
    spare: dict[str, list[str]] = {}
    wanted = schema.read
    for name in types.keys() - wanted.keys():
        spare.setdefault(name.casefold(), []).append(name)
    found = {}
    for name in wanted:
        options = [name] if name in types else spare.pop(name.casefold(), [])
        if len(options) == 1:
            found[name] = options[0]
    if missing := [name for name in wanted if name not in found]:
        raise InputError(
            f"{where} lacks the column{'s' * (len(missing) > 1)} {listing(missing)}. "
            f"Its columns are {listing(types)}."
        )
    used = set(found.values())
    _refuse_repeats([name for name in fields.names if name in used], where)
    for name, kind in schema.kinds.items() if typed else ():
        given = types[found[name]]
        actual = _usable_kind(found[name], given, where)
        alike = actual == kind or (actual, kind) in _CONVERTED
        if not alike and not pa.types.is_null(given) and name not in categorical:
            raise InputError(
                f"Column {found[name]!r} of {where} holds {_HOLDS[actual]}, "
                f"where the store or the model has {_HOLDS[kind]}."
            )
    return found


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


def _usable_kind(name: str, arrow_type: pa.DataType, where: str) -> Kind:
    kind = kind_of(arrow_type)
    if kind is None:
        raise InputError(
            f"Column {name!r} of {where} has type {arrow_type}, which is not a number, text, "
            f"a Boolean or a time. Leave it out with --exclude."
        )
    return kind


def _refuse_repeats(names: Sequence[str], where: str) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{where} names the column {listing(repeated)} more than once.")
