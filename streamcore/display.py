"""Values as they are shown: in a terminal, on a page, or as strict JSON."""

import math
from typing import Any


def plain(text: object) -> str:
    """Spell out every character that a terminal or a browser would act on."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def figure(value: object, digits: int = 6) -> str:
    """Format a value for a table."""
    if value is None or isinstance(value, bool):
        return {None: "-", True: "yes", False: "no"}[value]
    if isinstance(value, float):
        large = 10 ** (digits - 1) <= abs(value) < 1e13
        return f"{value:,.{int(digits > 4)}f}" if large else f"{value + 0.0:.{digits}g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def finite(value: Any) -> Any:
    """Return JSON values with None for every number that is not finite."""
    if isinstance(value, dict):
        return {key: finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
