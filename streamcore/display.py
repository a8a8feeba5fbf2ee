"""Values as they are shown: in a terminal, on a page, or as strict JSON."""

import math
import shlex
from collections.abc import Iterable, Mapping
from typing import Any

#: What is said wherever a root of release 0.1.0 is used or described.
OUTDATED = (
    "This coreset was made by release 0.1.0, and its answers for small groups can be far off. "
    "In a store, `streamcore check STORE --repair` or the next append makes a new version with a "
    "new one, and reads no source for it."
)
#: What a table of coefficients says of their approximation errors.
APPROXIMATE = (
    "Approx. error is the likely distance from the exact fit, not a standard error. "
    "For the exact fit, add --exact."
)


def plain(text: object) -> str:
    """Spell out every character that a terminal or a browser would act on."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def as_list(names: Iterable[str]) -> str:
    """Join names into the value of a list option."""
    return ",".join(
        '"{}"'.format(name.replace('"', '""'))
        if not name or name[0] in ' "' or any(mark in name for mark in ",\r\n")
        else name
        for name in names
    )


def shell_word(text: str, always: bool = False) -> str:
    """Quote text for a shell, if it needs it or `always`, with no control character in sight."""
    if not text.isprintable():
        return "$'{}'".format("".join(map(_escaped, text)))
    quoted = shlex.quote(text)
    return f"'{text}'" if always and quoted == text else quoted


def _escaped(character: str) -> str:
    if character.isprintable() and character not in "\\'":
        return character
    return "".join(f"\\x{byte:02x}" for byte in character.encode(errors="surrogateescape"))


def figure(value: object, digits: int = 6) -> str:
    """Format a value for a table."""
    if value is None or isinstance(value, bool):
        return {None: "-", True: "yes", False: "no"}[value]
    if isinstance(value, float):
        large = 10 ** (digits - 1) <= abs(value) < 1e13
        return f"{value:,.{int(digits > 4)}f}" if large else f"{value + 0.0:.{digits}g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def estimate(value: float) -> str:
    """Format an estimated loss, of which three digits mean something."""
    return figure(float(f"{value:.3g}"), 3)


def supported_digits(value: float, error: float | None) -> tuple[str, str]:
    """Format a value to the place of its error's first digit, and the error to that one digit.

    >>> supported_digits(1.23456, 0.028), supported_digits(-12345.6, 412.0)
    (('1.23', '0.03'), ('-12,300', '400'))
    """
    if not error or not math.isfinite(error + value):
        return figure(value), figure(error)
    error = float(f"{error:.0e}")
    places = -math.floor(math.log10(error))
    value = round(value, places) + 0.0
    if -9 < places < 8:
        return f"{value:,.{max(places, 0)}f}", f"{error:,.{max(places, 0)}f}"
    digits = math.floor(math.log10(abs(value))) + places + 1 if value else 1
    return f"{value:.{min(digits, 12)}g}", f"{error:.0e}"


def finite(value: Any) -> Any:
    """Return JSON values with None for every number that is not finite."""
    if isinstance(value, dict):
        return {key: finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def group_title(group: Mapping[str, str]) -> str:
    """Name one group by its levels."""
    return ", ".join(f"{name}={level}" for name, level in group.items())


def fit_title(target: str | None, quantile: float | None, p: float) -> str:
    """Name one fit. A model of whole rows has no target."""
    return f"{target or 'distance'}, {loss_title(quantile, p)}"


def loss_title(quantile: float | None, p: float) -> str:
    """Name a loss."""
    return f"quantile {quantile:g}" if quantile else f"p = {p:g}"
