"""The error for columns that cannot be used, with the options that make the command work."""

from collections.abc import Collection, Iterable, Mapping
from itertools import islice

from streamcore.display import as_list, shell_word
from streamcore.errors import InputError, listing

_SHOWN = 12


class UnusableColumnsError(InputError):
    """`reasons` has a sentence for each column. `numeric` ones need only be read as numbers."""

    reasons: Mapping[str, str]
    numeric: Collection[str]

    @classmethod
    def of(
        cls,
        reasons: Mapping[str, str],
        numeric: Collection[str] = (),
        excluded: Iterable[str] = (),
        needed: Collection[str] = (),
    ) -> "UnusableColumnsError":
        """Write the message. Advice keeps what is already `excluded`, and all that is `needed`."""
        sentences = list(dict.fromkeys(reasons.values()))
        more = [f"There are {len(sentences) - _SHOWN:,} more."] * (len(sentences) > _SHOWN)
        left_out = [name for name in reasons if name not in numeric]
        lists = {"--exclude": left_out and [*excluded, *left_out], "--numeric": list(numeric)}
        flags = {flag: as_list(dict.fromkeys(names)) for flag, names in lists.items() if names}
        if set(left_out) & set(needed):
            flags, advice = {}, "Choose other columns."
        else:
            words = " ".join(f"{flag} {shell_word(value, True)}" for flag, value in flags.items())
            advice = f"Build or fit with {words}"
        error = cls(" ".join([*islice(sentences, _SHOWN), *more, advice]))
        error.reasons, error.numeric, error.flags = reasons, numeric, flags
        return error


def every_row_has_a_gap(name: str, skipped: int, missing: Mapping[str, int]) -> InputError:
    """Advise leaving out the empty columns, or else a few that surely free half of the rows."""
    start = f"{name} has no usable rows: {skipped:,} have a missing value"
    sparse = "`low-rank --loss sparse` keeps rows with gaps."
    worst = [column for column, count in missing.items() if count == skipped]
    if worst:
        reason = f"{start}, most often in {listing(worst)}."
        return UnusableColumnsError.of(dict.fromkeys(worst, reason))
    rest = sum(missing.values())
    for column in sorted(missing, key=lambda column: -missing[column]):
        if 2 * rest > skipped:
            worst.append(column)
            rest -= missing[column]
    if len(worst) > _SHOWN:
        return InputError(
            f"{start}, and the gaps are scattered over {len(missing):,} columns. {sparse} For "
            "anything else, fill them in, or choose a few columns with --columns."
        )
    reason = f"{start}, most often in {listing(worst)}. {sparse}"
    return UnusableColumnsError.of(dict.fromkeys(worst, reason))
