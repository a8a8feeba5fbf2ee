"""The name of a category's level, which follows from its value and not from its spelling.

Only spellings that a program gives to one value are joined: ``1.0`` for ``1``, ``TRUE`` for
``true``. ``007`` and ``7``, or ``3.10`` and ``3.1``, may be different codes, and stay apart. So do
``250.0`` and ``250`` in a column that `is_verbatim`: one of text, which never was numbers.
"""

import re
import unicodedata
import warnings
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from decimal import Decimal

from streamcore.errors import InputError, StreamcoreWarning
from streamcore.relay import call_on_client

#: For one column, the level that a spelling or a `level_name` stands for, where that differs.
Aliases = Mapping[str, str]

_WHOLE = re.compile(r"(-?(?:0|[1-9]\d*))\.0+", re.ASCII)
# A bare 1E5 is more often a code than a float.
_EXPONENT = re.compile(r"-?[1-9](?:\.\d+[eE][+-]?|[eE][+-])\d{1,2}", re.ASCII)
_NUMBER = re.compile(r"[+-]?(?:\d+[.,]?\d*|\.\d+)", re.ASCII)
_TIME = re.compile(
    r"(?:(\d{4}-\d\d-\d\d)[ T])?(\d\d:\d\d:\d\d)(\.\d+)?(?:Z|([+-]\d\d):?(\d\d)?)?", re.ASCII
)
_BOOLEANS = {"true": "1", "false": "0"}
#: The words that a text file may have for a Boolean, in any case.
TRUE, FALSE = ("true", "yes", "t", "y"), ("false", "no", "f", "n")
# Joiners and variation selectors shape the letters of some scripts, and emoji.
_SHAPING = re.compile("[\u200c\u200d\ufe00-\ufe0f\U000e0020-\U000e007f]")
_IDLE_SHAPING = re.compile(rf"(?:^|(?<=[\x00-\u024f])){_SHAPING.pattern}+")
#: An integer of 64 bits, in the one plain spelling.
PLAIN_INTEGER = r"^(0|-?[1-9][0-9]{0,17})$"
#: Floats hold every integer up to this one.
LARGEST_EXACT = 2**53


def level_name(text: str, is_verbatim: bool = False) -> str:
    """Return the one name of all the spellings of a value.

    >>> [level_name(text) for text in ("1.0", "3.6e+10", "TRUE", "New\u00a0York ", "007", "3.10")]
    ['1', '36000000000', 'true', 'New York', '007', '3.10']
    """
    if not (text.isascii() and text.isprintable()):
        text = _IDLE_SHAPING.sub("", "".join(map(_visible, text)))
        text = unicodedata.normalize("NFC", text)
    text = text.strip()
    if not text or text.isdigit():
        return text
    if text[0] not in "-0123456789":
        return text.lower() if text.lower() in _BOOLEANS else text
    if time := _TIME.fullmatch(text):
        day, clock = time[1], time[2] + (time[3] or "").rstrip("0").rstrip(".")
        if time[4] and (zone := f"{time[4]}:{time[5] or '00'}") != "+00:00":
            clock += zone
        return clock if not day else day if clock == "00:00:00" else f"{day} {clock}"
    if is_verbatim:
        return text
    if whole := _WHOLE.fullmatch(text):
        text = whole[1]
    elif _EXPONENT.fullmatch(text):
        text = f"{Decimal(text).normalize():f}"
    return "0" if text == "-0" else text


def name_in(aliases: Aliases, text: str, is_verbatim: bool = False) -> str:
    """Return the level of a spelling, in a column that has these aliases."""
    if text in aliases:
        return aliases[text]
    name = level_name(text, is_verbatim)
    return aliases.get(name, name)


def aliases_for(levels: Iterable[str], is_verbatim: bool = False) -> dict[str, str]:
    """Return the aliases that keep these levels' names, and lead other spellings to them.

    >>> aliases_for(["2.0", "west"]), aliases_for(["true"])
    ({'2.0': '2.0', '2': '2.0'}, {'1': 'true', '0': 'false'})
    """
    names = {level: level_name(level, is_verbatim) for level in levels}
    aliases = {level: level for level, name in names.items() if level != name}
    for level, name in names.items():
        if name not in names:
            aliases.setdefault(name, level)
    values = set(names.values())
    for pairs in (_BOOLEANS, {digit: word for word, digit in _BOOLEANS.items()}):
        if values and values <= pairs.keys():
            aliases |= {other: aliases.get(own, own) for own, other in pairs.items()}
    return aliases


def are_codes(levels: Collection[str]) -> bool:
    """Tell whether some of a column's levels are numbers or Booleans."""
    return any(map(_is_code, levels))


def are_values(spellings: Collection[str]) -> bool:
    """Tell whether some distinct texts are all numbers or Booleans, as one program writes them."""
    return all(map(_is_code, spellings)) and not _rival_spellings(spellings)


def has_rival_words(spellings: Collection[str]) -> bool:
    """Tell whether some distinct texts are codes such as V45, 250 and 250.0."""
    return bool(_rival_spellings(spellings)) and not all(map(_is_code, spellings))


def check_spellings(name: str, spellings: Collection[str]) -> None:
    """Refuse spellings that would become one level, though they seem to be different codes."""
    if rivals := _rival_spellings(spellings):
        raise InputError(
            f"Column {name!r} has both {rivals[0]!r} and {rivals[1]!r}, and is read as "
            "numbers, so these may be one value or two codes. If they are one, spell them alike. "
            "If not, name it with --categorical and move rows with both to the top, or save it as "
            "text in Parquet."
        )
    if any(_EXPONENT.fullmatch(text) and abs(float(text)) > LARGEST_EXACT for text in spellings):
        warn_of_rounding(name)


def _is_code(text: str) -> bool:
    return (name := level_name(text)) in _BOOLEANS or bool(_NUMBER.fullmatch(name))


def _rival_spellings(spellings: Collection[str]) -> list[str]:
    """Return two spellings of a whole number that no program would write in one column.

    Among numbers, 2 and 2.0 are usual: pandas writes floats wherever a column has a gap.
    """
    padded: dict[str, list[str]] = defaultdict(list)
    for whole in filter(None, map(_WHOLE.fullmatch, spellings)):
        padded[whole[1]].append(whole[0])
    bare = set(padded).intersection(spellings)
    for digits in bare if bare and not all(map(_is_code, spellings)) else ():
        padded[digits].append(digits)
    return min((sorted(own) for own in padded.values() if len(own) > 1), default=[])


def warn_of_rounding(name: str) -> None:
    """Say that a column's codes lost digits before they were read."""
    message = (
        f"Column {name!r} has long codes that were saved as floats, so different codes may have "
        "been rounded to one. Save them as integers or as text."
    )
    call_on_client(warnings.warn, message, StreamcoreWarning)


def look_alikes(levels: Iterable[str]) -> list[list[str]]:
    """Return the groups of levels that have one value, or that read alike."""
    groups: dict[object, list[str]] = defaultdict(list)
    for level in levels:
        name = unicodedata.normalize("NFKC", _SHAPING.sub("", level_name(level)))
        name = " ".join(name.split())
        # Short codes, such as m and M, often differ by case alone.
        if len(word := name.removesuffix(".")) > 2:
            name = word.casefold()
        name = _BOOLEANS.get(name, name)
        groups[Decimal(name.replace(",", ".")) if _NUMBER.fullmatch(name) else name].append(level)
    return [group for group in groups.values() if len(group) > 1]


def _visible(character: str) -> str:
    if character.isspace() and character not in "\n\t":
        return " " if character != "\r" else ""
    hidden = unicodedata.category(character) == "Cf" and not _SHAPING.match(character)
    return "" if hidden else character
