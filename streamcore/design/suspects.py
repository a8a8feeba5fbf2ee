"""Warn of levels that are probably not what the user means: numbers as text, and look-alikes."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence

import pyarrow as pa

from streamcore.display import as_list, shell_word
from streamcore.errors import listing, warn
from streamcore.sources.conversion import non_numbers
from streamcore.sources.levels import look_alikes
from streamcore.sources.reader import Reader

# A code with a leading zero, such as 02134, is no amount.
_NUMBER = r"[-+(]?[$\u20ac\u00a3]?(?!0\d)(?:\d[\d,. ']*\d|\d|\.\d+)(?:[eE][-+]?\d+)?%?\)?"
_AMOUNT = re.compile(rf"(?P<before>[^\W\d]{{1,4}} ?)?(?P<number>{_NUMBER})(?P<after>\D{{1,12}})?")
_DECIMAL = re.compile(r"[-+]?\d*\.\d+(?:[eE][-+]?\d+)?|[-+]?\d+")
# Fewer levels make the same fit as a number would; and with a unit, fewer are usually classes.
_FEWEST, _FEWEST_WITH_UNIT = 3, 10
_SHARE = 0.8


def warn_of_levels(
    levels: Mapping[str, Sequence[str]], categorical: Collection[str], readers: Sequence[Reader]
) -> None:
    """Warn of a new table's levels, except of those that were plainly meant as categories."""
    warn_of_look_alikes(levels)
    if not levels:
        return
    coded = {field.name for field in readers[0].fields if pa.types.is_dictionary(field.type)}
    for name in levels:
        if name in (*categorical, *coded, *readers[0].spelled):
            continue
        word = shell_word(as_list([name]))
        if "" in levels[name]:
            warn(
                f"Column {name!r} has empty text, which is a level here, though in CSV it is "
                f"missing. Make it null to skip those rows, or keep it with --categorical {word}"
            )
        if (unit := _unit_of(levels[name])) is not None:
            cure = f"take {unit!r} out of them" if unit else f"give --numeric {word}"
            if not unit and (others := non_numbers(levels[name])):
                cure = f"rewrite or empty those such as {listing(others[:2])}, and {cure}"
            warn(
                f"Column {name!r} holds numbers as text, such as {listing(levels[name][:2])}, so "
                f"each of its {len(levels[name]):,} values is a category. To use them as numbers, "
                f"{cure}. If they are codes, say so with --categorical {word}"
            )


def warn_of_look_alikes(levels: Mapping[str, Sequence[str]]) -> None:
    """Warn of levels that are kept apart, though they have one value or print alike."""
    for name, known in levels.items():
        if groups := look_alikes(known):
            shown = "; ".join(" and ".join(map(ascii, group)) for group in groups[:3])
            warn(
                f"Column {name!r} has separate levels that look like one value: {shown}"
                f"{'; and more' * (len(groups) > 3)}. If they are one, spell them alike, and "
                "build or fit again."
            )


def are_decimals(levels: Sequence[str]) -> bool:
    """Tell whether every level is a plain number, and not all are whole as identifiers are."""
    return all(map(_DECIMAL.fullmatch, levels)) and any("." in level for level in levels)


def _unit_of(levels: Sequence[str]) -> str | None:
    """Return the one unit of levels that are mostly amounts, which may be empty; or else None."""
    amounts = [match for level in levels if (match := _AMOUNT.fullmatch(level))]
    if len(amounts) < max(_FEWEST, _SHARE * len(levels)):
        return None
    units = Counter((match["before"] or "", (match["after"] or "").strip()) for match in amounts)
    (before, after), count = units.most_common(1)[0]
    has_decimals = any(re.search("[.,]", match["number"]) for match in amounts)
    if not before and not after:
        return "" if count >= _SHARE * len(levels) or has_decimals else None
    # Whole numbers after a word, as in shop7, are names.
    is_measure = has_decimals or (not before and count >= _SHARE * len(levels))
    return (before + after).strip() if is_measure and len(amounts) >= _FEWEST_WITH_UNIT else None
