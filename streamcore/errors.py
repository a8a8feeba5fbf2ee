"""The errors and warnings that streamcore raises on purpose."""

import shlex
import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from importlib import import_module
from typing import Any


class StreamcoreError(Exception):
    """A failure whose message is written for the user. The command line exits with 1."""


class InputError(StreamcoreError, ValueError):
    """Bad data or a bad option. The command line exits with 2."""

    #: Options, with their values, that would make the command work.
    flags: Mapping[str, str] = {}


class DamagedStoreError(StreamcoreError):
    """A file of a store is missing, or is not what was written."""

    def __init__(self, message: str, file: str = "", problem: str = "") -> None:
        super().__init__(message)
        self.file, self.problem = file, problem


class MissingExtraError(StreamcoreError, ImportError):
    """An optional package is not installed."""


class MissingReaderError(MissingExtraError, InputError):
    """One source needs an optional package. A job goes on with its other sources."""


class StreamcoreWarning(UserWarning):
    """The work was done, but the result needs a caveat."""


class UnitsWarning(StreamcoreWarning):
    """One column or a few decide an answer, perhaps only because of their units."""

    columns: Sequence[str]
    share: float

    @classmethod
    def of(cls, columns: Sequence[str], share: float) -> "UnitsWarning":
        """Write the message."""
        verb, those = ("holds", "that column") if len(columns) == 1 else ("hold", "those columns")
        warning = cls(
            f"{listing(columns)} {verb} {share:.2%} of the variance, so the answer is mostly about "
            f"{those}. If the columns differ in their units, give --scale robust or --scale "
            "standard. To keep them as they are, give --scale none."
        )
        warning.columns, warning.share = columns, share
        return warning


def warn(message: str | StreamcoreWarning) -> None:
    """Give a warning, as from the first caller outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("streamcore."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, StreamcoreWarning, stacklevel=level)


def listing(names: Iterable[object], most: int = 8) -> str:
    """Quote the first few names, and count the others."""
    quoted = [repr(name) for name in names]
    more = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more


def unknown(kind: str, name: str, choices: Iterable[str], where: str = "") -> InputError:
    """Report a name that is not one of `choices`, with the nearest one that is."""
    known = list(choices)
    folded = {choice.casefold(): choice for choice in known}
    whole = next((choice for choice in known if choice.startswith(f"{name},")), None)
    nearest = get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    hint = f"Did you mean {folded[nearest[0]]!r}?" if nearest else f"Choose from {listing(known)}."
    if whole:
        quoted = shlex.quote('"{}"'.format(whole.replace('"', '""')))
        hint = f"A comma separates names on the command line, so quote {whole!r} as {quoted}"
    return InputError(f"Unknown {kind} {name!r}{f' in {where}' if where else ''}. {hint}")


def optional(module: str, feature: str, package: str, extra: str) -> Any:
    """Import a module that an extra provides."""
    try:
        return import_module(module)
    except ImportError:
        raise missing_extra(feature, package, extra) from None


def reader_extra(module: str, source: str, package: str, extra: str) -> Any:
    """Import a module that reads one format."""
    try:
        return optional(module, source, package, extra)
    except MissingExtraError as error:
        raise MissingReaderError(str(error)) from None


def missing_extra(feature: str, package: str, extra: str) -> MissingExtraError:
    """Report an optional package that is not installed."""
    return MissingExtraError(
        f"{feature} needs {package}. Install it with `pip install {package}`, or from a checkout "
        f"of streamcore with `pip install '.[{extra}]'`."
    )
