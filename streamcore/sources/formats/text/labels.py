"""The words that start a note or label a total."""

import re
from enum import Enum, auto


class Label(Enum):
    """How surely a cell says that its row sums up others."""

    #: Subtotal, Grand Total: seldom a category.
    CERTAIN = auto()
    #: Total, Sum, All: sometimes a category.
    TOTAL = auto()
    #: Mean, Max: often a category, and a summary only under the table.
    STATISTIC = auto()
    #: North Total, Total 2024: also a name, such as Total Recall.
    COMPOUND = auto()


_CERTAIN = (
    "(?:grand|sub)[ _-]?totals?|sous[ -]total|total g[e\u00e9]n[e\u00e9]ral|totale complessivo"
    "|total geral|(?:gesamt|zwischen|end)summe|(?:gesamt|teil)ergebnis|(?:eind|sub)totaal"
    "|\u5c0f\u8a08|\u5c0f\u8ba1|\u7dcf\u8a08|\u603b\u8ba1"
)
_TOTAL = (
    "total(?:s|e|es|t|i)?|totaux|totaal|sums?|summ[ae]|somm[ae]|s[uo]ma|gesamt|insgesamt"
    "|ergebnis|razem|celkem|toplam|yhteens\u00e4|i alt|overall|\u0438\u0442\u043e\u0433\u043e"
    "|\u0432\u0441\u0435\u0433\u043e|\u5408\u8a08|\u5408\u8ba1|\ud569\uacc4"
)
_STATISTIC = (
    r"mean|average|avg|median|min(?:imum)?|max(?:imum)?|count|std|st\.? ?dev|mittelwert"
    r"|durchschnitt|moyenne|gemiddelde|promedio|standard (?:deviation|error)|variance"
    r"|trailer|eof|(?:row|record) count"
)
_PATTERNS = {
    Label.CERTAIN: rf"\W*(?:{_CERTAIN})\W*",
    Label.TOTAL: rf"\W*(?:{_TOTAL}|all)\W*",
    Label.STATISTIC: rf"\W*(?:{_STATISTIC})\W*",
    Label.COMPOUND: rf"\W*(?:{_CERTAIN}|{_TOTAL}|all)\W.*|.*\W(?:{_CERTAIN}|{_TOTAL})\W*",
}
_COMPILED = {label: re.compile(pattern, re.IGNORECASE) for label, pattern in _PATTERNS.items()}
#: Any of the words of a total, in a syntax that Arrow reads too.
TOTAL_WORDS = f"(?i:{_CERTAIN}|{_TOTAL}|all)"
_ANY = re.compile(f"{TOTAL_WORDS}|(?i:{_STATISTIC})")
_LONGEST_LABEL = 80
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


def label_of(cell: str) -> Label | None:
    """Return the kind of summary that a cell names, if any.

    >>> [label and label.name for label in map(label_of, ["TOTAL:", "East Total", "Totally"])]
    ['TOTAL', 'COMPOUND', None]
    """
    if len(cell) > _LONGEST_LABEL or not _ANY.search(cell):
        return None
    return next((label for label, words in _COMPILED.items() if words.fullmatch(cell)), None)


def is_total(cell: str) -> bool:
    """Tell whether a cell has a word for a total."""
    return label_of(cell) not in (None, Label.STATISTIC)


def is_note(cell: str) -> bool:
    """Tell whether a cell starts as notes under a table do.

    >>> [is_note(cell) for cell in ("Source: ONS", "(60 rows)", "* estimate", "North")]
    [True, True, True, False]
    """
    return bool(_NOTE.match(cell[:1000]))


def is_caption(cell: str) -> bool:
    """Tell whether a cell starts as only a note does, and not as a film's title may."""
    return bool(_CAPTION.match(cell[:1000]))
