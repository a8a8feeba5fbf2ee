"""Search whole columns for the labels of totals, at little cost to a file that has none."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamcore.sources.formats.text.labels import TOTAL_WORDS, is_total
from streamcore.sources.formats.text.layout import Layout

_MOST_LABEL_COLUMNS, _LONGEST_CATEGORY = 6, 40
_WHOLE_LABEL, _IN_LABEL = rf"^\PL*{TOTAL_WORDS}\PL*$", rf"(?:^|\PL){TOTAL_WORDS}(?:\PL|$)"


def label_places(layout: Layout) -> list[int]:
    """Return the columns in which to look for labels, whether or not they are asked for."""
    places: list[int] = []
    for place, (name, kind) in enumerate(zip(layout.names, layout.kinds, strict=True)):
        sample = layout.samples.get(name, [])
        if kind == "text" or (kind is None and place < _MOST_LABEL_COLUMNS):
            is_short = sum(map(len, sample)) <= _LONGEST_CATEGORY * len(sample)
            wanted = place == 0 or (is_short and len(places) < _MOST_LABEL_COLUMNS)
        else:
            wanted = place == 0
        if wanted or any(is_total(cell) for cell in set(sample) if cell[:1].isalpha()):
            places.append(place)
    return places


def find_labels(texts: Mapping[int, pa.ChunkedArray], phrases: bool) -> dict[int, list[str]]:
    """Return the distinct labels in each column. With `phrases`, also such as North Total."""
    found = {}
    for place in _with_total_words(texts):
        distinct = pc.unique(texts[place])
        likely = pc.match_substring_regex(distinct, _IN_LABEL if phrases else _WHOLE_LABEL)
        found[place] = [
            word for word in distinct.filter(likely).to_pylist() if is_total(word.strip())
        ]
    return found


def _with_total_words(texts: Mapping[int, pa.ChunkedArray]) -> set[int]:
    """Search each column's characters in one go, which is far quicker than cell by cell."""
    places, joined = [], []
    for place, column in texts.items():
        for part in column.chunks:
            _, offsets, characters = part.buffers()
            if len(part) and characters is not None:
                ends = np.frombuffer(offsets, np.int32)[[part.offset, part.offset + len(part)]]
                buffers = [None, pa.py_buffer(ends), characters]
                joined.append(pa.Array.from_buffers(pa.string(), 1, buffers))
                places.append(place)
    found = pc.match_substring_regex(pa.chunked_array(joined, pa.string()), TOTAL_WORDS)
    return {place for place, has in zip(places, found.to_pylist(), strict=True) if has}
