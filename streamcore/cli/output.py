"""Write to the terminal. Text from the user's data is never passed on as a control."""

import json
import sys
from collections.abc import Iterable, Sequence
from typing import Any

import click

from streamcore.display import figure, finite, plain


def say(text: str = "") -> None:
    """Print a line of the result."""
    _write(text, sys.stdout)


def note(text: str) -> None:
    """Print a line that is not part of the result."""
    _write(text, sys.stderr)


def say_json(value: Any) -> None:
    """Print one object of strict JSON, with null for a number that is not finite."""
    click.echo(json.dumps(finite(value), indent=2))


def say_table(rows: Iterable[Sequence[object]], numeric: bool = True) -> None:
    """Print aligned columns: the first to the left, and the others, if `numeric`, to the right."""
    cells = [[plain(figure(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*filter(None, cells), strict=True)]
    for row in cells:
        padded = (
            cell.rjust(width) if numeric and place else cell.ljust(width)
            for place, (cell, width) in enumerate(zip(row, widths, strict=False))
        )
        say("  ".join(padded).rstrip())


def _write(text: str, stream: Any) -> None:
    encoding = getattr(stream, "encoding", None) or "utf-8"
    click.echo(plain(text).encode(encoding, "backslashreplace").decode(encoding), file=stream)
