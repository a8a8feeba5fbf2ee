"""Columns of numbers that stand for labels, as Stata's do."""

import json
from collections import Counter
from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from streamcore.sources import arrow

_LABELS = b"streamcore.labels"


def with_labels(field: pa.Field, labels: Mapping[int, str]) -> pa.Field:
    """Note the label of each code on a field. A reader gives the codes of such a column."""
    pairs = sorted((int(code), label) for code, label in labels.items())
    return field.with_metadata({_LABELS: json.dumps(pairs)})


def labels_of(field: pa.Field, are_distinct: bool = True) -> dict[int, str]:
    """Return a field's labels, in the order of their codes.

    Codes that share a label are different values, so each adds its number: ``Washington (2)``.
    """
    if not (noted := (field.metadata or {}).get(_LABELS)):
        return {}
    labels = dict(json.loads(noted))
    counts = Counter(label.strip() for label in labels.values())
    return {
        code: f"{label} ({code})" if are_distinct and counts[label.strip()] > 1 else label
        for code, label in labels.items()
    }


def as_labels(column: pa.ChunkedArray, labels: Mapping[int, str]) -> pa.Array:
    """Turn codes into text. A code that has no label is spelled out."""
    distinct, places = arrow.to_dictionary(column)
    names = [labels.get(code, str(code)) for code in distinct.to_pylist()]
    return arrow.from_codes(arrow.from_texts(names), np.ascontiguousarray(places))
