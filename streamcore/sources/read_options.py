"""The options that settle what a file leaves open."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

from streamcore import options
from streamcore.errors import InputError, unknown


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Answers to what a file leaves open. A store remembers them for each batch."""

    allow_absent_chunks: bool = False
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_rows: int | None = None
    skip_footer: int | None = None
    names: tuple[str, ...] | None = None
    missing: tuple[str, ...] | None = None
    date_order: str | None = None
    latest_year: int | None = None
    totals: tuple[str, ...] | None = None
    #: It changes no row, so a store does not remember it.
    allow_repeated_rows: bool = field(default=False, compare=False)

    # No user sets these. The migration of a released store does, in a subclass.
    #: The codecs' handler of bytes that are not in the encoding. Only "strict" text is checked.
    decoding_errors: ClassVar[str] = "strict"
    #: The finest unit that a time keeps.
    time_unit: ClassVar[str] = "ns"
    #: The numbers of rows to pass over beside those that `totals` names.
    total_rows: ClassVar[frozenset[int]] = frozenset()

    def __post_init__(self) -> None:
        checks: dict[str, Callable[[Any], Any]] = {
            "delimiter": _delimiter,
            "decimal": lambda value: options.choice("decimal mark", value, ".,"),
            "encoding": _encoding,
            "header": _yes_or_no,
            "skip_rows": lambda value: options.count("skip_rows", value, 0),
            "skip_footer": lambda value: options.count("skip_footer", value, 0),
            "names": options.names,
            "missing": options.names,
            "date_order": lambda value: options.choice("date order", value, ("dmy", "mdy", "ymd")),
            "latest_year": _year,
            "totals": options.names,
        }
        for name, check in checks.items():
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, check(value))

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "ReadOptions":
        """Check the user's options. None stands for the default."""
        known = [one.name for one in fields(cls)]
        for name in given.keys() - known:
            raise unknown("option", name, known)
        return cls(**{name: value for name, value in given.items() if value is not None})


def _delimiter(value: Any) -> str:
    value = {"tab": "\t", r"\t": "\t", "space": " "}.get(str(value), value)
    if not isinstance(value, str) or len(value.encode()) != 1 or value in '"\r\n\0':
        raise InputError(f"delimiter must be one ASCII character, tab or space, not {value!r}.")
    return value


def _encoding(value: Any) -> str:
    try:
        "".encode(value)
        b"x".decode(value, "ignore")
    except (LookupError, TypeError, ValueError):
        raise InputError(f"Unknown encoding {value!r}. Give one such as utf-8 or cp1250.") from None
    return str(value)


def _year(value: Any) -> int:
    if not 1000 <= (year := options.count("latest_year", value, 0)) <= 9999:
        raise InputError(f"latest_year must have four digits, such as 2030, not {value!r}.")
    return year


def _yes_or_no(value: Any) -> bool:
    return (
        value
        if isinstance(value, bool)
        else options.choice("header", value, ("yes", "no")) == "yes"
    )
