"""Find out what a source's types declare of its columns."""

from collections.abc import Mapping, Sequence

import pyarrow as pa

from streamcore.sources.declared import CODES, TEXT, Declared
from streamcore.sources.labelled import labels_of
from streamcore.sources.levels import are_values, level_name
from streamcore.sources.reader import Reader
from streamcore.sources.schema import Kind, kind_of
from streamcore.sources.times import time_type

# More levels than this are identifiers, whose order is not kept.
_MOST_ORDERED = 2_000


def declared_by(
    reader: Reader,
    kinds: Mapping[str, Kind],
    categorical: Sequence[str] = (),
    fields: pa.Schema | None = None,
) -> Declared:
    """Return the types and zones of all columns, and the levels of those whose `kinds` are text.

    Columns that the user calls `categorical` may be numbers, though they come as text. Other
    `fields` than the reader's own give the types of columns that are empty there.
    """
    orders, zones, types, codes = {}, {}, {}, {}
    for field in fields or reader.fields:
        name, labels = field.name, labels_of(field)
        is_judged = name in categorical
        is_text = is_judged or kinds.get(name, kind_of(field.type)) == "text"
        if own := time_type(field):
            types[name] = own
        elif is_text:
            types[name] = CODES if labels or _has_values(reader, field, is_judged) else TEXT
        if zone := getattr(field.type, "tz", None):
            zones[name] = zone
        if kinds.get(name) != "text":
            continue
        order = reader.level_order(name)
        if len(order) <= _MOST_ORDERED and order != sorted(order):
            names = (level_name(level, types[name] == TEXT) for level in order)
            orders[name] = list(dict.fromkeys(names))
        if labels:
            codes[name] = {level_name(label): code for code, label in labels.items()}
    return Declared(orders, zones, types, codes)


def _has_values(reader: Reader, field: pa.Field, is_judged: bool) -> bool:
    """Tell whether categories are numbers or Booleans: by their type, or by their first rows."""
    kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
    is_typed_so = kind_of(kind) != "text"
    if not is_judged or (is_typed_so and reader.typed):
        return is_typed_so
    texts = reader.first_texts(field.name)
    return is_typed_so if texts is None else are_values(texts)
