"""The coefficients of some fits as one long table."""

from collections.abc import Iterator, Sequence
from typing import Any

from streamcore.models.base import frame
from streamcore.models.fit import Fit

# Each attribute of a fit that has a value, or two, for each coefficient; and its columns.
_FIELDS = {
    "coefficients": ("estimate",),
    "approximation_errors": ("approximation_error",),
    "standard_errors": ("standard_error",),
    "p_values": ("p_value",),
    "intervals": ("lower", "upper"),
    "bootstrap_errors": ("bootstrap_error",),
    "bands": ("band_lower", "band_upper"),
}
_OWN = {"target", "quantile", "p", "term", *(name for own in _FIELDS.values() for name in own)}


def tidy_columns(fits: Sequence[Fit]) -> dict[str, list[Any]]:
    """Return the columns, with None for a gap. Those that no fit has are left out."""
    fields = {key: own for key, own in _FIELDS.items() if any(getattr(fit, key) for fit in fits)}
    rows = [row for fit in fits for row in _rows(fit, fields)]
    groups = [f"group_{name}" if name in _OWN else name for name in fits[0].group or ()]
    loss = "quantile" if fits[0].quantile else "p"
    names = [*groups, "target", loss, "term", *(name for own in fields.values() for name in own)]
    return dict(zip(names, map(list, zip(*rows, strict=True)), strict=False))


def tidy_frame(fits: Sequence[Fit]) -> Any:
    """Return them as a DataFrame."""
    columns = tidy_columns(fits)
    return frame(columns).astype(
        {name: float for name in columns if name in _OWN - {"target", "term"}}
    )


def _rows(fit: Fit, fields: dict[str, tuple[str, ...]]) -> Iterator[list[Any]]:
    for term in fit.coefficients:
        row = [*(fit.group or {}).values(), fit.target, fit.quantile or fit.p, term]
        for key, names in fields.items():
            value = (getattr(fit, key) or {}).get(term)
            row += value if isinstance(value, list) else [value] * len(names)
        yield row
