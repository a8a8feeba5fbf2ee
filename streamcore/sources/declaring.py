"""Find out what a source's types declare of its columns."""

from collections.abc import Mapping, Sequence

import pyarrow as pa

from streamcore.sources.declared import CODES, TEXT, Declared
from streamcore.sources.labelled import labels_of
from streamcore.sources.levels import are_values, level_name
from streamcore.sources.reader import Reader, common_fields
from streamcore.sources.schema import Kind, kind_of
from streamcore.sources.times import time_type

# More levels than this are identifiers, whose order is not kept.
_MOST_ORDERED = 2_000


def declared_by(
    readers: Sequence[Reader], kinds: Mapping[str, Kind], categorical: Sequence[str] = ()
) -> Declared:
    """Return the types and zones of all columns, and the levels of those whose `kinds` are text.

    Columns that the user calls `categorical` may be numbers, though they come as text. The first
    reader decides, but any other may add labels, or show the type of a column that is empty.
    """
    orders, zones, types, codes = {}, {}, {}, {}
    reader = readers[0]
    for field in common_fields(readers):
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
            each = (f for one in readers[::-1] for f in one.coded_fields if f.name == name)
            codes[name] = {level_name(x): code for f in each for code, x in labels_of(f).items()}
    return Declared(orders, zones, types, codes)


def _has_values(reader: Reader, field: pa.Field, is_judged: bool) -> bool:
    """Tell whether categories are numbers or Booleans: by their type, or by their first rows."""
    kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
    is_typed_so = kind_of(kind) != "text"
    if not is_judged or (is_typed_so and reader.typed):
        return is_typed_so
    texts = reader.first_texts(field.name)
    return is_typed_so if texts is None else are_values(texts)
