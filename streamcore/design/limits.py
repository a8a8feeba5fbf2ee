"""How wide a model matrix may be. Work on a row grows with the square of its encoded width."""

from collections.abc import Mapping, Sequence

from streamcore.design.labels import Label, levels_of
from streamcore.design.suspects import are_decimals
from streamcore.display import as_list, shell_word
from streamcore.errors import InputError
from streamcore.sources.limits import MAX_WIDE_WIDTH
from streamcore.sources.unusable import UnusableColumnsError

MAX_LEVELS = 2_000

MAX_WIDTH = 5_000

# Text this varied, in this many rows or more, names rows instead of grouping them.
_IDENTIFIER_SHARE, _IDENTIFIER_LEVELS = 0.9, 200
_EACH = "Each would become a column."
_ABSORB = " For an effect of each in a regression,"


def check_levels(levels: Mapping[str, Sequence[str]], rows: int | None = None) -> None:
    """Refuse text columns with too many distinct values, in all or for so few `rows`."""
    reasons, numeric = {}, []
    for name, known in levels.items():
        if (count := len(known)) > MAX_LEVELS:
            reason = f"at least {count:,} distinct values, and the limit is {MAX_LEVELS:,}"
        elif rows and count >= max(_IDENTIFIER_LEVELS, _IDENTIFIER_SHARE * rows):
            reason = f"{count:,} distinct values in {rows:,} rows"
        else:
            continue
        if are_decimals(known):
            numeric.append(name)
        seems = "holds numbers as text" if name in numeric else "looks like an identifier"
        reasons[name] = f"Column {name!r} {seems}: it has {reason}. {_EACH}"
        if name not in numeric:
            word = shell_word(as_list([name]))
            reasons[name] += (
                f"{_ABSORB} leave it out of --features and fit with --absorb {word} (and build "
                f"with --carry {word})."
            )
    if reasons:
        raise UnusableColumnsError.of(reasons, numeric)


def has_too_many_levels(error: UnusableColumnsError) -> bool:
    """Tell whether a refusal is that of `check_levels`."""
    return any(_EACH in reason for reason in error.reasons.values())


def for_formula(error: UnusableColumnsError, columns: Mapping[str, str | None]) -> InputError:
    """Word a refusal of a formula's terms. `columns` has the column of each that is just one."""
    sentences = []
    for name, reason in error.reasons.items():
        sentences.append(reason.partition(_ABSORB)[0])
        if (column := columns[name]) is None:
            sentences.append(f"Take {name} out of the formula, or give it fewer levels.")
        elif name not in error.numeric:
            sentences.append(
                f"Take {name} out of the formula. For an effect of each level, then give --absorb "
                f"{shell_word(as_list([column]))}"
            )
        elif name == column:
            sentences.append(f"Build or fit with --numeric {shell_word(as_list([name]), True)}")
        else:
            sentences.append(f"For one slope, write {column} in place of {name}.")
    return InputError(" ".join(sentences))


def check_width(labels: Sequence[Label], square: bool = True) -> None:
    """Refuse encoded columns that are too many, with or without a square matrix of them."""
    check_levels(levels_of(labels))
    limit = MAX_WIDTH if square else MAX_WIDE_WIDTH
    if len(labels) > limit:
        raise InputError(
            f"The table has {len(labels):,} columns once text is encoded, and the limit is "
            f"{limit:,}. Choose fewer with --columns or --exclude"
            f"{', or build with --for low-rank or --for k-median' * square}."
        )
