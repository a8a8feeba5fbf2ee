"""The words that start a note or label a total, and the search of whole columns for them."""

import re
from collections.abc import Collection, Iterator, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamcore.sources import arrow

#: The label of a row with an empty key, which is how SQL's ROLLUP writes a total.
EMPTY = "(empty)"
_SURE = (
    "(?:grand|sub)[ _-]?totals?|sous[ -]total|total g[e\u00e9]n[e\u00e9]ral|totale complessivo"
    "|total geral|(?:gesamt|zwischen|end)summe|(?:gesamt|teil)ergebnis|(?:eind|sub)totaal"
    "|\u5c0f\u8a08|\u5c0f\u8ba1|\u7dcf\u8a08|\u603b\u8ba1"
)
_TOTAL = (
    f"{_SURE}|total(?:s|e|es|t|i)?|totaux|totaal|sums?|summ[ae]|somm[ae]|s[uo]ma|gesamt|insgesamt"
    "|ergebnis|razem|celkem|toplam|yhteens\u00e4|i alt|overall|\u0438\u0442\u043e\u0433\u043e"
    "|\u0432\u0441\u0435\u0433\u043e|\u5408\u8a08|\u5408\u8ba1|\ud569\uacc4"
)
_MEAN = "mean|average|avg|mittelwert|durchschnitt|moyenne|gemiddelde|promedio"
_STATISTIC = (
    rf"{_MEAN}|median|min(?:imum)?|max(?:imum)?|count|std|st\.? ?dev"
    r"|standard (?:deviation|error)|variance|trailer|eof|(?:row|record) count"
)
_NO_PHRASE = r"(?!\* |.* \*$)"
#: Subtotal, Grand Total: never taken for a category.
SURE_LABEL = re.compile(rf"(?i){_NO_PHRASE}\W*(?:{_SURE})\W*")
#: Total, Sum, All: a category if it recurs. ALL is also a currency, and Somme a place.
TOTAL_LABEL = re.compile(
    rf"{_NO_PHRASE}(?!(?:ALL|SUM|all|sum|Somme|S[ou]ma)$)(?i:\W*(?:{_TOTAL}|all)\W*)"
)
#: Also Mean and Max, which suggest a summary only under the table.
SUMMARY_LABEL = re.compile(rf"(?i){_NO_PHRASE}\W*(?:{_TOTAL}|all|{_STATISTIC})\W*")
#: Mean, Average: a summary anywhere else too, if the row has the means.
MEAN_LABEL = re.compile(rf"(?i)\W*(?:{_MEAN})\W*")
# North Total, Total 2024: also a name, such as Total Recall.
_PHRASE = re.compile(rf"(?i)\W*(?:{_TOTAL}|all)\W.*|.*\W(?:{_TOTAL})\W*")
_LONGEST_LABEL, _MOST_LABELS = 80, 20
_NOTE_WORDS = (
    r"(?:data )?(?:sources?|notes?|footnotes?|quelle|fuente|fonte|bron|copyright|generated|exported"
    r"|downloaded|printed|last updated)\b"
)
_CAPTION = re.compile(
    rf"{_NOTE_WORDS}[\w ]{{0,12}}:|\u00a9|[-=_`~*]{{3,}}$|end of (?:file|report|data|table)"
    r"|\(?\d[\d,.]* (?:rows?|records?)\b",
    re.IGNORECASE,
)
_NOTE = re.compile(
    rf"{_CAPTION.pattern}|{_NOTE_WORDS}|[*\u2020\u2021]|\(.*\)\.?$|[(\[]\w{{1,2}}[)\]] "
    r"|[^\W\d][\w .()/-]{0,40}:(?: |$)",
    re.IGNORECASE,
)


def is_summary(cell: str) -> bool:
    """Tell whether a cell has a word for a total, or is the name of a statistic.

    >>> [is_summary(cell) for cell in ("TOTAL:", "East Total", "Mean", "Totally")]
    [True, True, True, False]
    """
    patterns = (SUMMARY_LABEL, _PHRASE) if len(cell) <= _LONGEST_LABEL else ()
    return any(pattern.fullmatch(cell) for pattern in patterns)


def find_labels(
    texts: Mapping[int, pa.ChunkedArray],
    keys: Collection[int],
    named: Collection[str],
    is_last: bool,
    is_first: bool = False,
) -> dict[str, np.ndarray]:
    """Mark the rows of each label in some columns. A row has only the first that is found.

    Those like North Total are all "* Total". The columns at the places `keys` may have `EMPTY`.
    The user's labels are `named`. Those of statistics are looked for only if the chunk `is_last`,
    and those of means also if it `is_first`.
    """
    words = f"{_TOTAL}|all" + f"|{_STATISTIC}" * is_last + f"|{_MEAN}" * is_first
    found = [
        (label, pc.equal(pc.utf8_trim_whitespace(column), label).to_numpy())
        for label in sorted(named)
        for column in texts.values()
    ]
    found += [pair for column in texts.values() for pair in _labels_in(column, words)]
    found += [(EMPTY, arrow.to_numpy(pc.binary_length(texts[j]), np.int32) == 0) for j in keys]
    labels: dict[str, np.ndarray] = {}
    taken = np.zeros(1, bool)
    for label, marked in found:
        if (new := marked & ~taken).any():
            labels[label], taken = new | labels.get(label, False), taken | new
    return labels


def _labels_in(column: pa.ChunkedArray, words: str) -> Iterator[tuple[str, np.ndarray]]:
    # Searching all characters in one go is far quicker than searching cell by cell.
    joined = pa.chunked_array(map(_as_one_cell, column.chunks), pa.string())
    if not pc.any(pc.match_substring_regex(joined, f"(?i){words}")).as_py():
        return
    distinct, codes = arrow.to_dictionary(column)
    cells = pc.utf8_trim_whitespace(distinct)
    for pattern, label in (
        (rf"(?is)^([^\pL\pN]*(?:{words})[^\pL\pN]*)$", r"\1"),
        (rf"(?is)^[^\pL\pN]*({_TOTAL}|all)[^\pL\pN].*", r"\1 *"),
        (rf"(?is)^.*?[^\pL\pN]({_TOTAL})[^\pL\pN]*$", r"* \1"),
    ):
        places = pc.indices_nonzero(pc.match_substring_regex(cells, pattern))
        labels = pc.replace_substring_regex(cells.take(places), pattern, label)
        for one in pc.unique(labels)[:_MOST_LABELS].to_pylist():
            yield (
                one,
                np.isin(codes, arrow.to_numpy(places.filter(pc.equal(labels, one)), np.int64)),
            )


def _as_one_cell(cells: pa.Array) -> pa.Array:
    _, offsets, characters = cells.buffers()
    ends = np.frombuffer(offsets, np.int32)[[cells.offset, cells.offset + len(cells)]]
    return pa.Array.from_buffers(pa.string(), 1, [None, pa.py_buffer(ends), characters])


def is_note(cell: str) -> bool:
    """Tell whether a cell starts as notes under a table do.

    >>> [is_note(cell) for cell in ("Source: ONS", "(60 rows)", "* estimate", "North")]
    [True, True, True, False]
    """
    return bool(_NOTE.match(cell[:1000]))


def is_caption(cell: str) -> bool:
    """Tell whether a cell starts as only a note does, and not as a film's title may."""
    return bool(_CAPTION.match(cell[:1000]))
