"""Turn what a file stores into the values that it stands for: periods, labels and zones.

A column whose type is not declared belongs to a store or a model of release 0.2.0 or before, which
took periods and durations for counts, and joined the codes that share a label.
"""

from collections.abc import Callable, Mapping
from functools import partial

import pyarrow as pa

from streamcore.errors import InputError
from streamcore.sources import arrow
from streamcore.sources.declared import ZONED
from streamcore.sources.labelled import as_labels, labels_of
from streamcore.sources.levels import level_name
from streamcore.sources.pandas_types import frequency_of, period_counts, period_starts
from streamcore.sources.reader import Reader
from streamcore.sources.schema import Kind, Schema
from streamcore.sources.times import time_type, without_offsets

Decoder = Callable[[pa.ChunkedArray], pa.Array]


def decoders_for(
    reader: Reader, names: Mapping[str, str], kinds: Mapping[str, Kind], schema: Schema
) -> dict[str, Decoder]:
    """Return what decodes each of a reader's columns that needs it.

    `names` has the reader's name for each of the table's, and `kinds` says how those are read.
    """
    special = {field.name: field for field in reader.coded_fields}
    found: dict[str, Decoder] = {}
    for name, own in (pair for pair in names.items() if pair[1] in special):
        field, kind, is_declared = special[own], kinds[own], name in schema.declared.types
        if name not in schema.read or kind == "text":
            # Times that serve as levels must be of one type, and are named in one zone.
            schema.declared.check_type(name, time_type(field), reader.name)
            zone = schema.declared.zones.get(name)
            is_zoned = reader.typed and schema.declared.types.get(name) == ZONED
            if is_zoned and getattr(field.type, "tz", zone) != zone:
                found[own] = partial(_in_zone, zone=zone)
        if frequency := frequency_of(field):
            dated = partial(period_starts, frequency=frequency, where=reader.name)
            found[own] = dated if kind == "time" or is_declared else period_counts
        elif kind == "text" and (labels := labels_of(field, is_declared)):
            if name in schema.compared:
                _check_codes(name, labels, schema.declared.codes.get(name, {}), reader.name)
            found[own] = partial(as_labels, labels=labels)
        elif kind == "text" and pa.types.is_duration(field.type) and reader.typed:
            found |= {} if is_declared else {own: _as_counts}
    return found


def _in_zone(times: pa.ChunkedArray, zone: str | None) -> pa.Array:
    instants = arrow.whole(without_offsets(times))
    is_zoned = pa.types.is_timestamp(instants.type)
    return instants.cast(pa.timestamp(instants.type.unit, zone)) if is_zoned else instants


def _as_counts(durations: pa.ChunkedArray) -> pa.Array:
    return arrow.whole(durations).cast(pa.int64())


def _check_codes(
    name: str, labels: Mapping[int, str], codes: Mapping[str, int], where: str
) -> None:
    for code, label in labels.items():
        if (earlier := codes.get(level_name(label), code)) != code:
            raise InputError(
                f"In column {name!r} of {where}, the label {label!r} has the code {code}, and in "
                f"earlier rows {earlier}. Recode one of the files."
            )
